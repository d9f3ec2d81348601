"""Choosing the order of a PNAR."""

import time
from typing import TYPE_CHECKING, Any

import pandas as pd

from statera._core.arguments import check_choice
from statera._core.blas import one_blas_thread
from statera._core.errors import InputError
from statera._core.parallel import parallel_map
from statera._core.results import Result
from statera._core.storage import stored
from statera._core.summary import Summary
from statera.network.poisson.api import check_model, estimate, warn_of_trouble
from statera.network.poisson.inputs import read_counts
from statera.network.poisson.results import PNARResult

if TYPE_CHECKING:
    from statera._r.comparison import Comparison

CRITERIA = ("aic", "bic", "qic")


@stored("pnar.selection", was="network.poisson.selection.PNARSelection")
class PNARSelection(Result):
    """What `select_pnar` returns.

    Attributes
    ----------
    table : DataFrame
        By order: llf, aic, bic, qic and converged, all on one sample.
    criterion : str
    p : int
        The converged order with the least criterion.
    best : PNARResult
        That order, refitted on all the counts it can use.
    """

    def __init__(self, fits: list[PNARResult], criterion: str) -> None:
        self._fits, self.criterion = fits, criterion
        columns = {c: [getattr(fit, c) for fit in fits] for c in ("llf", *CRITERIA, "converged")}
        self.table = pd.DataFrame(columns, pd.RangeIndex(1, len(fits) + 1, name="p"))
        candidates = self.table.loc[self.table["converged"], criterion].dropna()
        if candidates.empty:
            raise InputError(f"No order has a converged fit with a {criterion.upper()}.")
        self.p = int(candidates.idxmin())
        chosen = fits[self.p - 1]
        self.best = estimate(chosen._data, self.p, chosen.link, chosen.constrained, skip=self.p)
        self.seconds = 0.0

    def summary(self) -> Summary:
        """The chosen order, and every order's criteria."""
        first = self._fits[0]
        facts = {
            f"Order by {self.criterion.upper()}": self.p,
            "Link": first.link,
            "Counts in the common sample": first.nobs,
            "Dropped as missing": first.n_dropped,
        }
        at_edge = self.p == len(self.table) > 1
        notes = ["The largest order tried is the best; a larger max_p may do better."] * at_edge
        return Summary("PNAR order selection", facts, {"Criteria": self.table}, notes)

    def plot(self, ax: Any = None) -> Any:
        """Each criterion against the order, as the excess over its least value."""
        from statera.network.poisson import plots

        return plots.criteria(self.table[list(CRITERIA)], self.criterion, self.p, ax)

    def compare_r(self) -> "Comparison":
        """Fit every order on the common sample with R's PNAR package, and compare."""
        from statera.network.poisson.r_check import compare_selection

        return compare_selection(self)


@one_blas_thread()
def select_pnar(
    y: Any,
    net: Any,
    max_p: int = 10,
    *,
    link: str = "identity",
    covariates: Any = None,
    constrained: bool = True,
    criterion: str = "qic",
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> PNARSelection:
    """Fit orders 1 to `max_p` to the same counts, and pick one.

    Parameters
    ----------
    y, net, link, covariates, constrained
        As in `pnar`.
    max_p : int
        The largest order, at most 100. Every order is fitted to the counts that this one can use.
    criterion : {"qic", "aic", "bic"}
        Only QIC allows for dependence between nodes and for overdispersion.
    n_jobs, progress
        Orders are fitted in parallel.

    Returns
    -------
    PNARSelection
    """
    started = time.perf_counter()
    max_p, link, constrained = check_model(max_p, link, constrained, "max_p")
    criterion = check_choice(criterion, "criterion", CRITERIA)
    fits = parallel_map(
        _fit_order,
        (read_counts(y, net, covariates, link), link, constrained, max_p),
        range(1, max_p + 1),
        n_jobs=n_jobs,
        progress=progress,
        label="Orders",
        threads=True,
    )
    for fit in fits:
        fit._data = fits[0]._data  # other processes send back a copy each
        warn_of_trouble(fit)
    selection = PNARSelection(fits, criterion)
    if not selection.best.converged:
        warn_of_trouble(selection.best)
    selection.seconds = time.perf_counter() - started
    return selection


def _fit_order(shared: tuple[Any, ...], p: int) -> PNARResult:
    data, link, constrained, max_p = shared
    return estimate(data, p, link, constrained, skip=max_p)
