"""The result of a change-point analysis."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from statera._core.arguments import check_int, check_probability
from statera._core.errors import listing
from statera._core.results import Result
from statera._core.seeds import Seed
from statera._core.storage import stored
from statera._core.summary import Summary
from statera._core.types import IntArray
from statera.changepoint.calibration import FURTHER_CHANGE_SHARE
from statera.changepoint.intervals import Regime, location_errors
from statera.changepoint.means import mean_surface
from statera.changepoint.segments import SegmentFits
from statera.changepoint.settings import Settings

if TYPE_CHECKING:
    from statera._r.comparison import Comparison

MOST_SIM = 1_000_000


@stored("changepoint.result", was="changepoint.results.ChangePoints")
class ChangePoints(Result):
    """Changes in a spatio-temporal record, and the model fitted between them.

    Attributes
    ----------
    positions : array of int
        The number of rows before each change.
    times : Index
        The label of the last row before each change.
    pvalue : float
        For the hypothesis that nothing changes. NaN unless the penalty is "calibrated".
    step_pvalues : Series
        The calibration's p-value for a first, second, ... change, up to the one it rejected.
    mdl_positions : array of int or None
        What equation 8 chooses; None under "infill" and "none", and for given positions.
    segments : DataFrame
        `start` and `end` (rows `start:end` of the record), `model`, the parameters by name, and
        `cl`, the maximised composite log-likelihood.
    bse : DataFrame
        Sandwich standard errors by segment, taking the changes as known. NaN for a parameter
        that is fixed, at the edge of its space or not determined.
    criterion : float
        The penalised criterion at `positions`; equation 8's under "calibrated".
    penalty_weight : float
        The factor on that criterion's penalty: the paper's C, or its infill version.
    max_distance : float
        As given, or as chosen.
    min_length, nobs, n_fits : int
        The shortest segment allowed, the values used, and the segment fits of the search.
    converged : bool
    seconds : float
    """

    def __init__(
        self,
        settings: Settings,
        fits: SegmentFits,
        positions: IntArray,
        mdl_positions: IntArray | None,
        pvalues: list[float],
        n_fits: int,
        converged: bool,
        interval_seed: int,
    ) -> None:
        record, chosen = fits.record, fits.chosen(positions)
        self._record, self._settings, self._interval_seed = record, settings, interval_seed
        self._choices = [fit.index for fit in chosen]
        self._mean_neighbours = len(fits.pairs.lagged.first) / len(record.used) - 1
        self._errors: dict[int, IntArray] = {}
        self.positions, self.mdl_positions = positions, mdl_positions
        self.times = record.times[positions - 1]
        self.pvalue = pvalues[0] if pvalues else np.nan
        changes = pd.RangeIndex(1, len(pvalues) + 1, name="change")
        self.step_pvalues = pd.Series(pvalues, changes, dtype=float, name="pvalue")
        self.criterion, self.penalty_weight = fits.criterion(positions), fits.penalty.weight
        self.max_distance, self.min_length = settings.max_distance, settings.min_length
        self.nobs = int(np.sum(~np.isnan(record.values[:, record.used])))
        self.n_fits, self.converged, self.seconds = n_fits, converged, 0.0

        names = [name for each in settings.candidates for name in each.mean_names]
        for each in settings.candidates:
            names += [*each.covariance_names, *["range"] * (each.covariance == "cressie-huang")]
        names = list(dict.fromkeys(names))
        rows = [
            {"start": fit.start, "end": fit.end, "model": fit.likelihood.candidate.name}
            | fit.scores.estimates()
            | {"cl": fit.optimum.cl}
            for fit in chosen
        ]
        self.segments = pd.DataFrame(rows, columns=["start", "end", "model", *names, "cl"])
        errors = [fit.scores.standard_errors() for fit in chosen]
        self.bse = pd.DataFrame(
            [[row.get(n, np.nan) for n in names] for row in errors], None, names
        )

    def _regimes(self) -> list[Regime]:
        regimes = []
        for choice, row in zip(self._choices, self.segments.to_dict("records"), strict=True):
            candidate = self._settings.candidates[choice]
            params = {name: row[name] for name in candidate.names}
            regimes.append(Regime(row["start"], row["end"], candidate, params))
        return regimes

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """The fitted mean, by time and site; NaN for the sites left out."""
        record = self._record
        fitted = np.full(record.values.shape, np.nan)
        for start, end, _, params in self._regimes():
            fitted[start:end, record.used] = mean_surface(record, params, slice(start, end))
        return pd.DataFrame(fitted, record.times, record.sites)

    def conf_int(
        self,
        alpha: float = 0.05,
        *,
        n_sim: int = 500,
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """An interval for each change, by simulating the random walk of the paper's Theorem 4.

        The fitted models on both sides are taken as true, with the record's own gaps.

        Parameters
        ----------
        alpha : float
            One minus the coverage.
        n_sim : int
            Simulated walks for each change.
        seed : int, Generator or None
            By default, a seed drawn when the model was fitted, so that calls agree.
        n_jobs, progress
            As in `changepoints`.

        Returns
        -------
        DataFrame
            One row per change, indexed by position: `lower` and `upper` count rows as
            `positions` does, and `lower_time` and `upper_time` label them as `times` does.
        """
        alpha = check_probability(alpha, "alpha")
        n_sim = check_int(n_sim, "n_sim", int(np.ceil(2 / alpha - 1e-9)), MOST_SIM)
        errors = self._errors.get(n_sim) if seed is None else None
        if errors is None:
            stream = self._interval_seed if seed is None else seed
            errors = location_errors(
                self._record, self._settings, self._regimes(), n_sim, stream, n_jobs, progress
            )
            if seed is None:
                self._errors[n_sim] = errors
        ordered, tail = np.sort(errors, axis=1), int(alpha / 2 * n_sim)
        times = self._record.times
        starts, ends = self.segments["start"].to_numpy(), self.segments["end"].to_numpy()
        lower = np.clip(self.positions - ordered[:, -1 - tail], starts[:-1] + 1, self.positions)
        upper = np.clip(self.positions - ordered[:, tail], self.positions, ends[1:] - 1)
        # Rows without values cannot tell one side from the other, so an interval spans them.
        filled = np.flatnonzero(~np.isnan(self._record.values[:, self._record.used]).all(axis=1))
        lower = filled[np.maximum(np.searchsorted(filled, lower) - 1, 0)] + 1
        upper = filled[np.minimum(np.searchsorted(filled, upper), len(filled) - 1)]
        labels = {"lower_time": times[lower - 1], "upper_time": times[upper - 1]}
        index = pd.Index(self.positions, name="position")
        return pd.DataFrame({"lower": lower, "upper": upper} | labels, index)

    def _describe(self, positions: IntArray) -> str:
        if len(positions) == 0:
            return "none"
        times = self._record.times
        text = [f"{row:,}" for row in positions]
        if not times.equals(pd.RangeIndex(len(times))):
            labels = times[positions - 1]
            labels = labels if isinstance(labels, pd.MultiIndex) else labels.astype(str)
            text = [f"{row} ({label})" for row, label in zip(text, labels, strict=True)]
        return f"{len(positions)}, after row{'s' * (len(positions) > 1)} " + "; ".join(text)

    def _facts(self) -> dict[str, object]:
        record, settings = self._record, self._settings
        n_times, n_sites = len(record.values), len(record.used)
        facts: dict[str, object] = {"Changes": self._describe(self.positions)}
        if not settings.searched:
            facts["Search"] = "none: the positions were given"
        elif settings.penalty == "calibrated":
            facts["Penalty"] = f"calibrated at level {settings.level:g}"
            facts["p-value, no change"] = f"{self.pvalue:.3g} ({settings.n_boot:,} replicates)"
            if len(self.step_pvalues) > 1:
                further = ", ".join(f"{p:.3g}" for p in self.step_pvalues.iloc[1:])
                share = settings.level * FURTHER_CHANGE_SHARE
                facts["p-values, one more"] = f"{further} (each must be at most {share:g})"
            if self.mdl_positions is not None:
                facts['"mdl" would choose'] = self._describe(self.mdl_positions)
        else:
            facts["Penalty"] = f"{settings.penalty}, with C = {self.penalty_weight:.4g}"
        missing = n_times * n_sites - self.nobs
        facts["Record"] = f"{n_times:,} times, {n_sites:,} sites, {missing:,} values missing"
        if n_sites < len(record.sites):
            left_out = record.sites.delete(record.used)
            facts["Sites left out"] = f"{len(left_out):,} empty or constant: {listing(left_out)}"
        facts["Pairs"] = (
            f"lag up to {settings.max_lag}, distance up to {settings.max_distance:.4g}"
            + " km" * (settings.metric == "geodesic")
            + " (default)" * settings.distance_is_default
            + f", {self._mean_neighbours:.1f} neighbours a site"
        )
        if settings.searched:
            facts["Search"] = (
                settings.search
                + f" on a grid of step {settings.step}, refined" * (settings.step > 1)
                + f"; segments of {settings.min_length:,} rows or more; {self.n_fits:,} fits"
            )
        return facts | {"Criterion": self.criterion, "Converged": self.converged}

    def summary(self) -> Summary:
        """The changes, how they were chosen, and each segment's estimates and errors."""
        notes = []
        if self._settings.searched and self._settings.penalty != "calibrated":
            notes.append(
                "This penalty does not control false changes when values are strongly "
                'correlated; penalty="calibrated" does.'
            )
        if held := [n for n in self.bse if all(n in c.fixed for c in self._settings.candidates)]:
            notes.append(f"Held fixed: {', '.join(held)}.")
        errors = self.bse.drop(columns=held)
        if (errors.isna() & self.segments[errors.columns].notna()).any(axis=None):
            notes.append(
                "An estimate without an error is fixed, at the edge of its space, or not "
                "determined on its own."
            )
        tables = {"Segments": self.segments, "Sandwich standard errors": errors}
        return Summary("Spatio-temporal change points", self._facts(), tables, notes)

    def plot(self, ax: Any = None, *, alpha: float | None = 0.05) -> Any:
        """The average over sites, with the changes, their intervals and the segments' means.

        `alpha=None` leaves out the intervals, which take a simulation.
        """
        from statera.changepoint.plots import plot_changes

        return plot_changes(self, ax, alpha)

    def compare_r(self) -> "Comparison":
        """Check the segments' likelihoods, their optimality and the criterion in R.

        No R package has this method, so the counterpart is statera's own literal transcription
        of the paper, pair by pair. On a tiny record it also repeats the whole search.
        """
        from statera.changepoint.r_check import compare

        return compare(self)
