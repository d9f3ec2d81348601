"""The result of a change-point analysis."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal, Self

import numpy as np
import pandas as pd

from statera._core.arguments import check_choice, check_int, check_probability
from statera._core.blas import one_blas_thread
from statera._core.errors import InputError
from statera._core.results import Result
from statera._core.seeds import Seed
from statera._core.storage import stored
from statera._core.summary import Summary
from statera._core.types import IntArray
from statera._r.exportable import Exportable
from statera.changepoint import tables
from statera.changepoint.calibrated.changes import what_changed
from statera.changepoint.calibrated.scan import interval
from statera.changepoint.fitting import (
    Analysis,
    Found,
    evidence_of,
    minimise_criterion,
    segment_fits,
)
from statera.changepoint.inputs import Record
from statera.changepoint.likelihood.intervals import location_errors, walk_interval
from statera.changepoint.likelihood.means import mean_surface
from statera.changepoint.likelihood.pairs import PairSet
from statera.changepoint.likelihood.segments import SegmentFits
from statera.changepoint.settings import Settings, as_published, pairs_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from statera._r.comparison import Comparison

MOST_SIM = 1_000_000


@stored("changepoint.result", was="changepoint.results.ChangePoints")
class ChangePoints(Result, Exportable):
    """Changes in a spatio-temporal record, and the model fitted between them.

    Attributes
    ----------
    positions : array of int
        The number of rows before each change of the whole network.
    times : Index
        The label of the last row before each change.
    pvalue : float
        For the hypothesis that the whole network never changes. NaN unless "calibrated".
    step_pvalues : Series
        The changes' p-values from the smallest up, and last that for one change more.
    segments : DataFrame
        `start` and `end` (rows `start:end` of the record), `model`, the parameters by name, and
        `cl`, the maximised composite log-likelihood. Local changes and site effects are taken
        out of the record first.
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
        The shortest segment allowed, the values used, and the segment fits of the paper's search.
    converged : bool
    seconds : float
    """

    _data_attributes = ("_record", "_placed", "_adjustments", "times")

    def __init__(
        self, record: Record, settings: Settings, fits: SegmentFits, found: Found, seed: int
    ) -> None:
        positions = found.positions
        chosen = fits.chosen(found.positions)
        self._record = record
        self._settings = settings
        self._interval_seed = seed
        self._adjustments = found.adjustments
        self._placed = found.changes
        self._regimes = [fit.regime() for fit in chosen]
        neighbours = len(fits.pairs.lagged.first) / len(record.used) - 1
        self._record_facts = tables.record_facts(record, settings, neighbours)
        self._errors: dict[int, IntArray] = {}
        self._tables: dict[str, pd.DataFrame] = {}
        self._mdl_positions = positions if settings.searched and settings.penalty == "mdl" else None
        self.positions = positions
        self.times = record.times[positions - 1]
        self.pvalue = found.pvalues[0] if found.pvalues else np.nan
        changes = pd.RangeIndex(1, len(found.pvalues) + 1, name="change")
        self.step_pvalues = pd.Series(found.pvalues, changes, dtype=float, name="pvalue")
        self.criterion = fits.criterion(positions)
        self.penalty_weight = fits.penalty.weight
        self.max_distance = settings.max_distance
        self.min_length = settings.min_length
        self.nobs = int(np.sum(~np.isnan(record.values[:, record.used])))
        self.n_fits = found.n_fits
        self.seconds = 0.0
        self.converged = not found.n_unconverged and all(fit.converged for fit in chosen)
        self.segments, self.bse = tables.segment_tables(chosen, settings.candidates)

    @property
    def changes(self) -> pd.DataFrame:
        """One row per change of the whole network.

        The columns are `position` and `time`; the 95% interval of `conf_int`; `pvalue`, which
        allows for every row and kind of change having been tried (NaN unless "calibrated"); and
        `changed`, which names what differs between the segments on either side.
        """
        if "changes" not in self._tables:
            record = self._adjustments.removed_from(self._record)
            settings = self._settings
            with one_blas_thread():
                evidence = evidence_of(record, settings, self._pairs())
                found_by = [x.names for x in self._placed or []] or [()] * len(self.positions)
                changed = what_changed(evidence, self.positions, found_by, settings.trend)
            pvalues = [each.pvalue for each in self._placed or []] or [np.nan] * len(changed)
            table = tables.placed(self._record.times, self.positions, *self._bounds(0.05))
            self._tables["changes"] = table.assign(
                pvalue=np.array(pvalues, float), changed=np.array(changed, object)
            )
        return self._tables["changes"].copy()

    @property
    def local_changes(self) -> pd.DataFrame:
        """One row per change in the mean of one site or one region.

        The columns are `position` and `time`; `sites`, a list of labels; `shift`, how far they
        moved against the sites around them, in the units of y; `pvalue`, which allows for every
        region and row having been tried; a 95% interval, as in `conf_int`; and `own_shift`, how
        far their own values moved.
        """
        if "local" not in self._tables:
            self._tables["local"] = tables.local_table(self._record, self._adjustments.local)
        return self._tables["local"].copy()

    @property
    def site_effects(self) -> pd.DataFrame:
        """Each site's `level` and `scale`; 0 and 1 unless site effects were fitted.

        A site's values are its level plus its scale times what `segments` describes.
        """
        if "sites" not in self._tables:
            self._tables["sites"] = tables.site_table(self._record, self._adjustments)
        return self._tables["sites"].copy()

    @property
    def mdl_positions(self) -> IntArray | None:
        """What equation 8 chooses; None under "infill" and "none", and for given positions.

        After a calibrated fit, the paper's search runs when this is first read.
        """
        if self._mdl_positions is None and self._settings.is_calibrated:
            record, settings = as_published(self._record, self._settings)
            with one_blas_thread():
                fits = segment_fits(record, settings)
                self._mdl_positions = minimise_criterion(fits, settings, None, None).positions
        return self._mdl_positions

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """The fitted mean by time and site, with site effects and local changes.

        It is NaN for the sites left out.
        """
        record = self._record
        parts = [mean_surface(record, each.params, slice(*each[:2])) for each in self._regimes]
        fitted = np.full(record.values.shape, np.nan)
        fitted[:, record.used] = self._adjustments.added_to(np.vstack(parts))
        return pd.DataFrame(fitted, record.times, record.sites)

    def _pairs(self) -> PairSet:
        return pairs_of(self._record, self._settings)

    def _bounds(
        self,
        alpha: float,
        method: str | None = None,
        n_sim: int = 500,
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> tuple[IntArray, IntArray]:
        if method != "walk" and self._placed is not None:
            ends = [
                np.add(x.first, interval(x.heights, x.position - x.first, alpha))
                for x in self._placed
            ]
            lower, upper = np.array(ends, np.int64).reshape(-1, 2).T
            return lower, upper
        if method == "profile":
            raise InputError('method="profile" needs changes that the calibration has placed.')
        n_sim = check_int(n_sim, "n_sim", int(np.ceil(2 / alpha - 1e-9)), MOST_SIM)
        errors = self._errors.get(n_sim) if seed is None else None
        if errors is None:
            stream = self._interval_seed if seed is None else seed
            errors = location_errors(
                self._record, self._settings, self._regimes, n_sim, stream, n_jobs, progress
            )
            if seed is None:
                self._errors[n_sim] = errors
        return walk_interval(self._record, self._regimes, errors, alpha)

    def conf_int(
        self,
        alpha: float = 0.05,
        *,
        method: Literal["profile", "walk"] | None = None,
        n_sim: int = 500,
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """An interval for each change of the whole network.

        Parameters
        ----------
        alpha : float
            One minus the coverage.
        method : {"profile", "walk"}, optional
            "profile", the default for calibrated changes, keeps every row that the evidence for
            the change does not rule out. "walk", the default for others, simulates the random
            walk of the paper's Theorem 4 from the fitted models, with the record's own gaps.
        n_sim : int
            Simulated walks for each change.
        seed : int, Generator or None
            Seeds the walks. By default, a seed drawn with the fit, so that calls agree.
        n_jobs, progress
            As in `changepoints`.

        Returns
        -------
        DataFrame
            One row per change, indexed by position: `lower` and `upper` count rows as
            `positions` does, and `lower_time` and `upper_time` label them as `times` does.
        """
        alpha = check_probability(alpha, "alpha")
        if method is not None:
            check_choice(method, "method", ("profile", "walk"))
        bounds = self._bounds(alpha, method, n_sim, seed, n_jobs, progress)
        table = tables.placed(self._record.times, self.positions, *bounds)
        return table.drop(columns="time").set_index("position")

    def remove_data(self) -> Self:
        """Drop the record and its times, in place, so that the fit can be shared.

        Positions, estimates, the summary and the tables of changes stay, without their columns of
        times. What needs the record raises `DataRemovedError`.
        """
        if "_record" in vars(self):
            kept = {"local": self.local_changes, "sites": self.site_effects}
            if self._placed is not None:
                self._tables = self._tables | {"changes": self.changes}
            self._tables = {
                name: table.drop(columns=tables.TIME_COLUMNS, errors="ignore")
                for name, table in (self._tables | kept).items()
            }
        return super().remove_data()

    def summary(self) -> Summary:
        """The changes, how they were chosen, and each segment's estimates and errors."""
        settings = self._settings
        has_data = "_record" in vars(self)
        dated = has_data and not self._record.times.equals(pd.RangeIndex(len(self._record.times)))
        facts = tables.search_facts(
            settings, self.step_pvalues, self.penalty_weight, self.n_fits, len(self.local_changes)
        )
        facts = {"Changes": tables.describe(self.positions, self.times if dated else None)} | facts
        facts |= self._record_facts | {"Criterion": self.criterion, "Converged": self.converged}
        shown = {}
        if len(self.positions) and settings.local is not None:
            shown["Changes of the whole network"] = tables.abridged(self.changes, dated)
        if len(self.local_changes):
            shown["Local changes"] = tables.abridged(self.local_changes, dated)
        held = [n for n in self.bse if all(n in c.fixed for c in settings.candidates)]
        shown |= {
            "Segments": self.segments,
            "Sandwich standard errors": self.bse.drop(columns=held),
        }
        notes = tables.notes(
            settings, held, self.segments, self.bse, self.site_effects, len(self.local_changes)
        )
        return Summary("Spatio-temporal change points", facts, shown, notes)

    def plot(self, ax: Axes | None = None, *, alpha: float | None = 0.05) -> Axes:
        """The average over sites, with the changes, their intervals and the fitted mean.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default, a new figure.
        alpha : float or None
            One minus the intervals' coverage; None leaves them out.
        """
        from statera.changepoint.plots import plot_changes

        intervals = None if alpha is None else (self.conf_int(alpha), alpha)
        local = self.local_changes["position"].to_numpy()
        return plot_changes(ax, self._record, self.fittedvalues, self.positions, local, intervals)

    def plot_map(self, ax: Axes | None = None) -> Axes:
        """The sites, with those that changed coloured by their shift and labelled by its time.

        A site that changed more than once shows its largest shift. Series without coordinates
        are drawn one to a line, with a mark at each of their changes.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default, a new figure.
        """
        from statera.changepoint.plots import plot_map

        return plot_map(ax, self._record, self.local_changes, self._settings.metric)

    def compare_r(self) -> Comparison:
        """Check the changes' places, the segments' estimates and their errors in R.

        No R package has this method, so the counterpart is statera's own literal transcription,
        which works from the raw data. On a tiny record it also repeats the paper's whole search.
        """
        from statera.changepoint.r.check import compare

        return compare(self, self._analysis())

    def _analysis(self) -> Analysis:
        return Analysis(
            self._record, self._settings, self._regimes, self._adjustments, self._placed
        )
