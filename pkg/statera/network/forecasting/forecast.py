"""The predictive distribution that both models return."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
from scipy import sparse

from statera._core.arguments import check_int, check_probability
from statera._core.errors import InputError
from statera._core.memory import require_memory
from statera._core.storage import stored
from statera._core.summary import Summary
from statera._core.types import FloatArray
from statera._inputs.labels import is_numbered, locate
from statera._inputs.panels import as_panel
from statera._inputs.times import forecast_index, label_times
from statera._inputs.types import Matrix, Vector
from statera._r.exportable import Exportable
from statera.network.forecasting import export
from statera.network.forecasting.distributions import Distribution, Sample, central_interval
from statera.network.forecasting.export import HUB_LEVELS, Layout, Probabilities
from statera.network.graph.matching import as_list, node_groups, node_position
from statera.network.series import ForecastInterval, NetworkSeries, node_columns, unlinked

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
        self._distributions = list(distributions)
        self._paths = paths
        shown = past.values[-max(4 * len(distributions), _SHOWN_ROWS) :].copy()
        self._shown = shown
        self._times = past.times
        future = forecast_index(past.times, len(distributions))
        self.mean = pd.DataFrame(
            np.array([distribution.mean for distribution in distributions]),
            future,
            past.network.nodes,
        )

    def _quantiles(self, levels: FloatArray) -> FloatArray:
        """Level by step by node."""
        return np.stack([each.quantiles(levels) for each in self._distributions], axis=1)

    def quantile(self, q: Probabilities = 0.5) -> pd.DataFrame:
        """Quantiles of each node's value at each step.

        Parameters
        ----------
        q : float or list of floats
            Probabilities. One gives steps by nodes; a list gives rows (quantile, time).
        """
        several = pd.api.types.is_list_like(q)
        asked = as_list(q, "q", "probabilities") if several else [q]
        levels = export.check_levels(asked, "q")
        tables = self._quantiles(levels)[np.searchsorted(levels, asked)]
        frames = [pd.DataFrame(table, self.mean.index, self.mean.columns) for table in tables]
        return pd.concat(frames, keys=asked, names=["quantile"]) if several else frames[0]

    def to_frame(
        self, quantiles: Probabilities = HUB_LEVELS, *, layout: Layout = "hub"
    ) -> pd.DataFrame:
        """The quantiles as a long table, for a forecast hub or for Nixtla's tools.

        Parameters
        ----------
        quantiles : list of floats
            By default the 23 levels from 0.01 to 0.99 that the epidemic forecast hubs use.
        layout : {"hub", "nixtla"}
            "hub" has a row for each node, step and quantile, with the columns `origin_date`,
            `horizon`, `target_end_date`, `location`, `output_type`, `output_type_id` and `value`.
            "nixtla" has a row for each node and step, with the columns `unique_id`, `ds`, `cutoff`,
            the mean as `statera`, and quantiles such as `statera-lo-95` and `statera-hi-95`.
        """
        levels = export.check_levels(quantiles, "quantiles")
        steps = np.arange(1, len(self.mean) + 1)
        origins = label_times(self._times, "y", "UTC").to_flat_index()[-1:].repeat(len(steps))
        targets = export.Targets(origins, steps, self.mean.index, self.mean.columns)
        means = self.mean.to_numpy()
        return export.long_table(targets, levels, self._quantiles(levels), means, layout)

    def interval(self, alpha: float = 0.05) -> ForecastInterval:
        """Equal-tailed prediction intervals, as the frames `lower` and `upper`.

        Parameters
        ----------
        alpha : float
            The coverage is 1 - alpha; for counts, at least that.
        """
        return intervals(self._distributions, alpha, self._times, self.mean.columns)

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
        sums = unlinked(member.categories)
        return type(self)(
            distributions, paths, NetworkSeries(self._shown @ adding, self._times, sums)
        )

    def score(self, actual: Matrix, alpha: float = 0.05) -> pd.DataFrame:
        """By step, the `rmse`, `mae`, `log_score`, `crps` and `coverage` over the nodes.

        Parameters
        ----------
        actual : DataFrame or array
            What happened, steps by nodes. Labelled rows are picked by time. Missing values are
            left out. Totals, adaptive spreads and combined forecasts have no log score.
        alpha : float
            `coverage` is that of the 1 - alpha intervals.
        """
        panel = as_panel(actual, "actual", series=True)
        times = self.mean.index
        values = node_columns(panel, self.mean.columns, "actual")
        by_label = panel.rows.is_unique and not is_numbered(panel.rows) and times.name != "step"
        at = locate(times, panel.rows) if by_label else np.arange(len(values))
        if len(at) != len(times) or (at < 0).all():
            raise InputError(
                f"actual needs the rows of the {len(times)} time(s) forecast, from {times[0]} on."
            )
        values = np.where(at[:, None] < 0, np.nan, values[at])
        alpha = check_probability(alpha, "alpha")
        scores = np.array(
            [judge(*each, alpha) for each in zip(self._distributions, values, strict=True)]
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


def intervals(
    distributions: Sequence[Distribution], alpha: float, past: pd.Index, nodes: pd.Index
) -> ForecastInterval:
    """The prediction intervals of the steps that follow the times `past`."""
    alpha = check_probability(alpha, "alpha")
    bounds = np.stack([central_interval(each, alpha) for each in distributions], axis=1)
    times = forecast_index(past, len(distributions))
    return ForecastInterval(*(pd.DataFrame(bound, times, nodes) for bound in bounds))


def check_paths(n_sim: int, steps: int, n_nodes: int) -> int:
    """The number of sample paths, if they fit in memory with the copies that are made of them."""
    n_sim = check_int(n_sim, "n_sim", 1, MOST_PATHS)
    size = 32.0 * n_sim * steps * n_nodes
    require_memory(size, f"{n_sim:,} paths", "Use a smaller n_sim or fewer steps.")
    return n_sim


def paths_to_plot(node: Hashable) -> int:
    """The plot of a total needs sample paths, and that of a single node does not."""
    return 2000 if node is None else 1


def judge(distribution: Distribution, actual: FloatArray, alpha: float) -> FloatArray:
    """Five rows: the mean, the interval's two bounds, the log score and the CRPS."""
    bounds = central_interval(distribution, alpha)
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
