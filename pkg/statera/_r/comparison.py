"""The outcome of weighing a native fit against R."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from statera._core.errors import StateraError, listing
from statera._core.results import Reported
from statera._core.storage import State, migration, stored
from statera._core.summary import Summary
from statera._r.session import RRun

AGREES, R_DIFFERS, DISAGREES = "agrees", "R differs", "disagrees"
_MAIN_ROWS = 5  # printed from the top of the table, where a check names no main rows


class DisagreementError(StateraError, AssertionError):
    """A native fit and R disagree, and nothing shows R to be at fault."""


class Row(NamedTuple):
    """One quantity on both sides. `proof` says why R is at fault where it differs."""

    quantity: str
    ours: float
    r: float
    difference: float
    tolerance: float
    verdict: str
    proof: str


def weigh(
    quantity: str, ours: Any, r: Any, *, atol: Any = 0.0, rtol: float = 0.0, proof: str = ""
) -> Row:
    """Compare two numbers, or two arrays by their worst entry. NaN matches only NaN.

    `atol` may hold one value per entry, in row-major order.
    Pass `proof` only when it was established in this run: it turns a miss into "R differs".
    """
    a, b = (np.atleast_1d(np.squeeze(np.asarray(x, dtype=float))) for x in (ours, r))
    if a.shape != b.shape:
        return Row(f"{quantity} (size)", a.size, b.size, a.size - b.size, 0.0, DISAGREES, "")
    if a.size == 0:
        return Row(f"{quantity} (size)", 0, 0, 0, 0.0, AGREES, "")
    a, b = a.ravel(), b.ravel()
    tolerance = atol + rtol * np.where(np.isfinite(b), np.abs(b), 0.0)
    with np.errstate(all="ignore"):
        difference = np.where((a == b) | (np.isnan(a) & np.isnan(b)), 0.0, a - b)
        excess = np.where(difference == 0, 0.0, np.abs(difference) / tolerance)
    worst = int(np.argmax(np.where(np.isnan(excess), np.inf, excess)))
    verdict = AGREES if excess[worst] <= 1 else R_DIFFERS if proof else DISAGREES
    label = quantity if a.size == 1 else f"{quantity} (worst of {a.size:,})"
    values = (float(x[worst]) for x in (a, b, difference, tolerance))
    return Row._make((label, *values, verdict, proof if verdict == R_DIFFERS else ""))


@stored("r.comparison", was="r.comparison.Comparison")
class Comparison(Reported):
    """A native fit beside R's.

    Attributes
    ----------
    table : DataFrame
        Every quantity that was compared, in columns quantity, ours, r, difference, tolerance,
        verdict and proof. The printout shows only the main rows, and those that do not agree.
    not_checked : dict
        Each public number that is not compared, with the reason. "a.b" is the column b of a.
    counterpart : str
        What ran in R.
    r_code : str
        The short script that refits the model with its R package; `export_r` writes it to a folder,
        with the data that it reads. Where no package has the model, it is `r_source`.
    r_source : str
        All the R code of the check. The data and the formula reach it as arguments.
    r_warnings, versions
        What R said, and the versions of R and its packages.
    native_seconds, r_seconds : float
        Time of the native fit, and of all the work in R, checks included.
    notes : list of str
        What else a reader should know about this comparison.
    """

    _main: tuple[str, ...] = ()

    def __init__(
        self,
        counterpart: str,
        rows: Sequence[Row],
        runs: Sequence[RRun],
        native_seconds: float,
        notes: Sequence[str] = (),
        not_checked: Mapping[str, str] | None = None,
        main: Sequence[str] = (),
    ) -> None:
        """`main` names the quantities that are printed even when they agree."""
        self._main = tuple(main)
        self.not_checked = {"seconds": "a timing", **(not_checked or {})}
        self.counterpart = counterpart
        self.table = pd.DataFrame(rows, columns=Row._fields)
        self.r_source = "\n".join(dict.fromkeys(run.code for run in runs))
        self.r_code = self.r_source
        self.r_warnings = list(dict.fromkeys(text for run in runs for text in run.warnings))
        self.versions = {name: v for run in runs for name, v in run.versions.items()}
        self.native_seconds = native_seconds
        self.r_seconds = sum(run.seconds for run in runs)
        self.notes = list(notes)

    @property
    def verdict(self) -> str:
        """The worst verdict in the table, of "agrees", "R differs" or "disagrees"."""
        found = set(self.table["verdict"])
        return next((v for v in (DISAGREES, R_DIFFERS, AGREES) if v in found), DISAGREES)

    @property
    def ok(self) -> bool:
        """True when every quantity agrees, or R is shown to be at fault."""
        return self.verdict != DISAGREES

    def raise_if_failed(self) -> None:
        """Raise an error that names the quantities that disagree, if any do."""
        if not self.ok:
            failed = self.table[self.table["verdict"] == DISAGREES].drop(columns="proof")
            raise DisagreementError(
                f"The fit disagrees with {self.counterpart} on {listing(failed['quantity'])}.\n"
                + failed.to_string(index=False)
            )

    def _printed_rows(self) -> pd.DataFrame:
        # `weigh` adds "(worst of 12)" or "(size)" to the name of an array.
        names = self.table["quantity"].str.replace(r" \((worst of [\d,]+|size)\)$", "", regex=True)
        is_main = names.isin(self._main)
        if not is_main.any():
            is_main = self.table.index < _MAIN_ROWS
        return self.table[is_main | (self.table["verdict"] != AGREES)]

    def summary(self) -> Summary:
        """The verdict, the main quantities, every one that does not agree, and R's warnings."""
        agreeing = int((self.table["verdict"] == AGREES).sum())
        facts = {
            "Verdict": self.verdict,
            "Quantities": f"{agreeing} of {len(self.table)} agree",
            "Versions": ", ".join(f"{name} {v}" for name, v in self.versions.items()),
            "Seconds": f"{self.native_seconds:.3g} in statera, {self.r_seconds:.3g} in R",
        }
        table = self._printed_rows().set_index("quantity").rename_axis(None)
        table = table.drop(columns="proof").rename(columns={"ours": "statera", "r": "R"})
        for column in ("difference", "tolerance"):
            table[column] = [f"{value:z.1e}" for value in table[column]]
        notes = [f"R differs: {text}" for text in self.table["proof"].unique() if text]
        notes += [*self.notes, *(f"R said: {text}" for text in self.r_warnings)]
        notes.append("`.table` has every quantity, and `.not_checked` lists what was not compared.")
        caption = "The main quantities, and all that do not agree"
        return Summary(f"Comparison with {self.counterpart}", facts, {caption: table}, notes)


@migration(Comparison, 1)
def _add_not_checked(state: State) -> State:
    return state | {"not_checked": {}}


@migration(Comparison, 2)
def _add_r_source(state: State) -> State:
    return state | {"r_source": state["r_code"]}
