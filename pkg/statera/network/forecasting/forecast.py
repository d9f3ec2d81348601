"""The predictive distribution that both models return."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
from scipy import sparse

from statera._core.arguments import check_probability
from statera._core.errors import InputError
from statera._core.storage import stored
from statera._core.summary import Summary
from statera._core.types import FloatArray
from statera._inputs.labels import is_numbered, locate
from statera._inputs.panels import as_panel
from statera._inputs.times import forecast_index, label_times
from statera._inputs.types import Matrix, Vector
from statera._r.exportable import Exportable
from statera.network.forecasting.distributions import Distribution, Sample
from statera.network.graph.matching import as_list, node_groups, node_position
from statera.network.graph.network import Network
from statera.network.series import ForecastInterval, NetworkSeries, node_columns

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_PATHS = 1_000_000
_SHOWN_ROWS = 30  # of the past, at least


@stored("network.forecast")
class Forecast(Exportable):
    """The predictive distribution of each node at each step, with sample paths.

    Attributes
    ----------
    mean : DataFrame
        The expected values, steps by nodes.
    """

    def __init__(
        self, distributions: Sequence[Distribution], paths: FloatArray, past: NetworkSeries
    ) -> None:
        self._distributions, self._paths = list(distributions), paths
        shown = past.values[-max(4 * len(distributions), _SHOWN_ROWS) :].copy()
        self._shown, self._times = shown, past.times
        future = forecast_index(past.times, len(distributions))
        self.mean = pd.DataFrame(
            np.array([distribution.mean for distribution in distributions]),
            future,
            past.network.nodes,
        )

    def _frame(self, rows: Sequence[FloatArray]) -> pd.DataFrame:
        return pd.DataFrame(np.array(rows), self.mean.index, self.mean.columns)

    def quantile(self, q: float | Sequence[float] = 0.5) -> pd.DataFrame:
        """Quantiles of each node's value at each step.

        Parameters
        ----------
        q : float or list of floats
            Probabilities. One gives steps by nodes; a list gives rows (quantile, time).
        """
        if not pd.api.types.is_list_like(q):
            probability = check_probability(q, "q")
            return self._frame(
                [distribution.quantile(probability) for distribution in self._distributions]
            )
        levels = as_list(q, "q", "probabilities")
        if not levels:
            raise InputError("q is empty; give at least one probability.")
        return pd.concat(map(self.quantile, levels), keys=levels, names=["quantile"])

    def interval(self, alpha: float = 0.05) -> ForecastInterval:
        """Equal-tailed prediction intervals, as the frames `lower` and `upper`.

        Parameters
        ----------
        alpha : float
            The coverage is 1 - alpha; for counts, at least that.
        """
        tail = check_probability(alpha, "alpha") / 2
        return ForecastInterval(self.quantile(tail), self.quantile(1 - tail))

    def paths(self) -> pd.DataFrame:
        """The simulated futures, with rows (path, time) and a column for each node."""
        _, n_sim, n = self._paths.shape
        rows = pd.MultiIndex.from_product([pd.RangeIndex(n_sim, name="path"), self.mean.index])
        return pd.DataFrame(self._paths.transpose(1, 0, 2).reshape(-1, n), rows, self.mean.columns)

    def total(self, groups: Vector | None = None) -> Self:
        """The forecast of sums over nodes. Its quantiles come from the paths.

        Parameters
        ----------
        groups : list, Series or dict, optional
            A label for each node; each group gets a column. By default there is one, "total".
        """
        nodes = self.mean.columns
        member = node_groups(["total"] * len(nodes) if groups is None else groups, nodes)
        adding = sparse.csr_array((np.ones(len(nodes)), (np.arange(len(nodes)), member.codes)))
        paths = np.array([draws @ adding for draws in self._paths])
        distributions = list(map(Sample, paths, self.mean.to_numpy() @ adding))
        unlinked = sparse.csr_array((len(member.categories),) * 2)
        sums = Network.from_adjacency(unlinked, member.categories)
        return type(self)(
            distributions, paths, NetworkSeries(self._shown @ adding, self._times, sums)
        )

    def score(self, actual: Matrix, alpha: float = 0.05) -> pd.DataFrame:
        """By step, the `rmse`, `mae`, `log_score`, `crps` and `coverage` over the nodes.

        Parameters
        ----------
        actual : DataFrame or array
            What happened, steps by nodes. Labelled rows are picked by time. Missing values are
            left out. A total has no log score.
        alpha : float
            `coverage` is that of the 1 - alpha intervals.
        """
        panel, times = as_panel(actual, "actual", series=True), self.mean.index
        values = panel.values
        if self.mean.shape[1] > 1 or values.shape[1] > 1:
            values = node_columns(panel, self.mean.columns, "actual")
        by_label = panel.rows.is_unique and not is_numbered(panel.rows) and times.name != "step"
        at = locate(times, panel.rows) if by_label else np.arange(len(values))
        if len(at) != len(times) or (at < 0).all():
            raise InputError(
                f"actual needs the rows of the {len(times)} time(s) forecast, from {times[0]} on."
            )
        values = np.where(at[:, None] < 0, np.nan, values[at])
        tail = check_probability(alpha, "alpha") / 2
        scores = np.array(
            [judge(*each, tail) for each in zip(self._distributions, values, strict=True)]
        )
        return pd.DataFrame(accuracy(values[None], scores.transpose(1, 0, 2)[:, None]), times)

    def summary(self) -> Summary:
        """Sizes, and the mean and 95% interval of the sum over nodes."""
        steps, n_sim, n = self._paths.shape
        total = self if n == 1 else self.total()
        table = pd.concat([total.mean, *total.interval()], axis=1)
        table = table.set_axis(["mean", "2.5%", "97.5%"], axis=1)
        facts = {"Columns": n, "Steps": steps, "Paths": n_sim}
        return Summary("Forecast distribution", facts, {"Total": table})

    def plot(self, ax: Axes | None = None, *, node: Hashable = None, alpha: float = 0.05) -> Axes:
        """Draw the latest values, the forecast and its intervals, and return the axes.

        Parameters
        ----------
        ax : Axes, optional
            By default those of a new figure.
        node : label, optional
            The node to show; by default the sum over all.
        alpha : float
            The outer band has coverage 1 - alpha, and the inner one 50%.
        """
        from statera.network import plots

        if node is None and self.mean.shape[1] > 1:
            return self.total().plot(ax, alpha=alpha)
        at = 0 if node is None else node_position(node, self.mean.columns)
        bands = {1 - rate: [x.iloc[:, at] for x in self.interval(rate)] for rate in (alpha, 0.5)}
        times = label_times(self._times, "y", "UTC")[-len(self._shown) :].to_flat_index()
        past = pd.Series(self._shown[:, at], times)
        return plots.draw_forecast(past, self.mean.iloc[:, at], bands, ax)


def judge(distribution: Distribution, actual: FloatArray, tail: float) -> FloatArray:
    """Five rows: the mean, the interval's two bounds, the log score and the CRPS."""
    bounds = distribution.quantile(tail), distribution.quantile(1 - tail)
    return np.array(
        [distribution.mean, *bounds, distribution.log_score(actual), distribution.crps(actual)]
    )


def mean_by_step(values: FloatArray) -> FloatArray:
    """Over the origins and nodes of an origin by step by node array, without its NaN."""
    counts = (~np.isnan(values)).sum(axis=(0, 2))
    return np.nansum(values, axis=(0, 2)) / np.where(counts > 0, counts, np.nan)


def accuracy(actual: FloatArray, judged: FloatArray) -> dict[str, FloatArray]:
    """By step. `actual` is origin by step by node, as is each of the five parts from `judge`."""
    mean, lower, upper, log_score, crps = judged
    errors = actual - mean
    covered = np.where(np.isnan(errors + lower), np.nan, (lower <= actual) & (actual <= upper))
    return {
        "rmse": np.sqrt(mean_by_step(errors**2)),
        "mae": mean_by_step(np.abs(errors)),
        "log_score": mean_by_step(log_score),
        "crps": mean_by_step(crps),
        "coverage": mean_by_step(covered),
    }
