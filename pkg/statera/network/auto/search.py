"""Choosing and weighting the candidates by a backtest on the last of the training rows.

Each candidate is fitted to the earlier rows, and forecasts the later ones from many origins. The
combined forecast is a weighted mean of the members' quantiles (Lichtendahl, Grushka-Cockayne and
Winkler 2013). Members are added greedily, with replacement (Caruana, Niculescu-Mizil, Crew and
Ksikes 2004), which gives few members and resists overfitting the backtest.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from statera._core.errors import InputError
from statera._core.parallel import parallel_map
from statera._core.storage import stored
from statera._core.types import FloatArray, IntArray
from statera.network.auto import candidates
from statera.network.auto.members import COUNT_PATHS, Candidate, Member, fit_candidate
from statera.network.forecasting.distributions import (
    LEVELS,
    SHARES,
    Support,
    Tabulated,
    central_interval,
    quantile_score,
)
from statera.network.forecasting.origins import spread_out
from statera.network.series import NetworkSeries

COMBINED_SCORE = "CRPS of the combination"

# The backtest takes a quarter of the rows, or up to a third if that completes a cycle.
_HELD_OUT = 1 / 4
_MOST_HELD_OUT = 1 / 3
_LEAST_ROWS = 12  # to fit to, beyond the steps ahead
# It scores up to 4 steps and 400 nodes, from 40 origins or as many as give 60,000 forecasts.
_SCORED_STEPS = 4
_SCORED_NODES = 400
_LEAST_ORIGINS = 40
_ENOUGH_FORECASTS = 60_000
_ROUNDS = 6  # of the greedy choice, so each weight is a multiple of 1/6
# The choice looks at every third quantile, which is three times as fast.
_THINNED = slice(0, None, 3)
# If the 95% intervals cover less than this in the backtest, the least of the factors that mends it
# stretches all quantiles about the median. Errors on new rows can be larger than those of the fit.
_LEAST_COVERAGE = 0.93
_STRETCHES = (1.0, 1.05, 1.1, 1.2, 1.35, 1.5, 1.75, 2.0)
# A PNAR is simulated beyond the first step. More draws than this take over 5 seconds.
_MOST_DRAWS = 30_000_000


def _stretched(tables: FloatArray, stretch: float) -> FloatArray:
    """Step-by-level-by-node quantiles, moved away from their medians."""
    middle = len(LEVELS) // 2
    medians = tables[:, middle - 1 : middle + 1].mean(axis=1, keepdims=True)
    return tables if stretch == 1 else medians + stretch * (tables - medians)


@stored("auto.combination")
class Combination(NamedTuple):
    """Fitted members by falling weight, and the factor that stretches their mean quantiles."""

    members: tuple[Member, ...]
    weights: FloatArray
    stretch: float
    support: Support

    @property
    def lags(self) -> int:
        """The most lags that any member has."""
        return max(member.lags for member in self.members)

    def from_origins(
        self, values: FloatArray, origins: Sequence[int], steps: int
    ) -> Iterator[list[Tabulated]]:
        """The distributions of the next `steps` rows, after each number of rows of `values`."""
        every_step = [*range(1, steps + 1)]
        by_member = [member.tables(values, origins, every_step) for member in self.members]
        for tables in zip(*by_member, strict=True):
            combined = _stretched(np.tensordot(self.weights, tables, 1), self.stretch)
            yield [Tabulated(table, self.support) for table in combined]


class Backtest(NamedTuple):
    """Candidates are fitted to the first `n_fitted` rows, and scored on these targets."""

    series: NetworkSeries
    n_fitted: int
    origins: IntArray
    steps: list[int]
    nodes: IntArray
    support: Support

    @property
    def actual(self) -> FloatArray:
        """Step by target, a target being an origin and a node. It is NaN beyond the data."""
        values = self.series.values[:, self.nodes]
        padded = np.vstack([values, np.full((self.steps[-1], len(self.nodes)), np.nan)])
        return np.array([padded[self.origins + step - 1].ravel() for step in self.steps])


def plan_backtest(series: NetworkSeries, periods: Sequence[float], steps: int) -> Backtest:
    """Split the rows, and pick the targets."""
    n_times, n_nodes = series.values.shape
    cycle = min(max(periods, default=0), _MOST_HELD_OUT * n_times)
    held_out = max(int(max(_HELD_OUT * n_times, cycle)), steps + 1)
    n_fitted = n_times - held_out
    if n_fitted < _LEAST_ROWS + steps:
        raise InputError(
            f"y is too short to choose a model for {steps} step(s) ahead: a backtest leaves "
            f"{max(n_fitted, 0)} of its {n_times} rows to fit, and needs {_LEAST_ROWS + steps}. "
            "Use fewer steps, or fit one model with gnar or pnar."
        )
    scored = np.unique(np.linspace(1, steps, _SCORED_STEPS).round().astype(int)).tolist()
    nodes = spread_out(0, n_nodes, _SCORED_NODES)
    count = max(_LEAST_ORIGINS, _ENOUGH_FORECASTS // (len(nodes) * len(scored)))
    origins = spread_out(n_fitted, n_times, count)
    backtest = Backtest(series, n_fitted, origins, scored, nodes, Support.of(series.values))
    if np.isnan(backtest.actual).all(axis=1).any():
        raise InputError(
            f"The last {held_out} rows of y, on which the models are compared, have too few "
            "values. Leave out the empty rows at its end."
        )
    return backtest


class Trial(NamedTuple):
    """A candidate's quantiles in the backtest, as step by level by target; or why it has none."""

    candidate: Candidate
    tables: FloatArray | None
    failure: str = ""


def _try(backtest: Backtest, candidate: Candidate) -> Trial:
    values, times, network = backtest.series
    earlier = NetworkSeries(values[: backtest.n_fitted], times[: backtest.n_fitted], network)
    draws = COUNT_PATHS * len(backtest.origins) * network.n_nodes * backtest.steps[-1]
    if candidate.function == "pnar" and backtest.steps[-1] > 1 and draws > _MOST_DRAWS:
        return Trial(candidate, None, "Simulating so many nodes and steps would take too long.")
    try:
        member = fit_candidate(candidate, earlier)
        by_origin = member.tables(values, backtest.origins.tolist(), backtest.steps)
        tables = np.concatenate([each[..., backtest.nodes] for each in by_origin], axis=2)
    except InputError as error:
        return Trial(candidate, None, str(error))
    return Trial(candidate, tables)


class Scorer:
    """The scores of quantile tables on a backtest's targets."""

    def __init__(self, backtest: Backtest) -> None:
        self.support = backtest.support
        self.actual = backtest.actual
        self.known = ~np.isnan(self.actual)

    def crps(self, tables: FloatArray, rows: slice = slice(None)) -> float:
        """The geometric mean over the steps, so that near and far steps count alike.

        `tables` holds these `rows` of `LEVELS`.
        """
        shares = SHARES[rows] / SHARES[rows].sum()
        means = [
            np.nanmean(quantile_score(self.support.nearest(table), actual, LEVELS[rows], shares))
            for table, actual in zip(tables, self.actual, strict=True)
        ]
        return float(np.prod(np.maximum(means, 0) ** (1 / len(means))))

    def coverage(self, tables: FloatArray) -> float:
        """Of the 95% intervals."""
        bounds = [central_interval(Tabulated(table, self.support), 0.05) for table in tables]
        lower, upper = np.stack(bounds, axis=1)
        return float(((lower <= self.actual) & (self.actual <= upper))[self.known].mean())


def greedy_weights(tables: Sequence[FloatArray], scorer: Scorer) -> FloatArray:
    """In each round, add once more the candidate that most improves the mean of those chosen."""
    thinned = [np.ascontiguousarray(each[:, _THINNED]) for each in tables]
    counts = np.zeros(len(tables))
    total = np.zeros(thinned[0].shape)
    for size in range(1, _ROUNDS + 1):
        best = np.argmin([scorer.crps((total + each) / size, _THINNED) for each in thinned])
        counts[best] += 1
        total += thinned[best]
    return counts / _ROUNDS


class Choice(NamedTuple):
    """The outcome of a search. `table` has a row for each candidate, and `facts` describes the
    backtest. `network_gain` is the share of the CRPS that the given network saves, and
    `unused_periods` are the cycles that are longer than the rows to fit."""

    combination: Combination
    names: list[str]
    table: pd.DataFrame
    facts: dict[str, float]
    network_gain: float | None
    unused_periods: list[float]


class _Search:
    """The candidates tried so far, by name. One has either `tables` and a score, or a failure."""

    def __init__(self, backtest: Backtest, n_jobs: int | None, progress: bool | None) -> None:
        self.backtest = backtest
        self.scorer = Scorer(backtest)
        self.workers: dict[str, Any] = {"n_jobs": n_jobs, "progress": progress, "threads": True}
        self.candidates: dict[str, Candidate] = {}
        self.tables: dict[str, FloatArray] = {}
        self.scores: dict[str, float] = {}
        self.failures: dict[str, str] = {}

    def run(self, label: str, batch: list[Candidate]) -> None:
        """Backtest these candidates."""
        trials = parallel_map(_try, self.backtest, batch, label=label, **self.workers)
        for candidate, tables, failure in trials:
            self.candidates[candidate.name] = candidate
            if tables is None:
                self.failures[candidate.name] = failure
            else:
                self.tables[candidate.name] = tables
                self.scores[candidate.name] = self.scorer.crps(tables)
        self._require_any()

    def _require_any(self) -> None:
        if not self.tables:
            raise InputError(f"No model could be fitted. {next(iter(self.failures.values()))}")

    def refit_best(self) -> tuple[pd.Series, list[Member]]:
        """The positive weights by name, largest first, and those candidates fitted to all rows.

        A candidate that fails on all the rows is dropped, and the weights are chosen again.
        """
        members: dict[str, Member] = {}
        while True:
            self._require_any()
            found = greedy_weights(list(self.tables.values()), self.scorer)
            weights = pd.Series(found, list(self.tables))
            weights = weights[weights > 0].sort_values(ascending=False, kind="stable")
            for name in weights.index.difference(list(members)):
                try:
                    members[name] = fit_candidate(self.candidates[name], self.backtest.series)
                except InputError as error:
                    self.failures[name] = f"On all the rows: {error}"
                    del self.tables[name]
            if all(name in members for name in weights.index):
                return weights, [members[name] for name in weights.index]

    def table(self, weights: pd.Series) -> pd.DataFrame:
        """A row for each candidate, best first."""
        table = pd.DataFrame(index=pd.Index(self.candidates, name="candidate"))
        table["crps"] = pd.Series(self.scores)
        table["coverage"] = pd.Series({k: self.scorer.coverage(x) for k, x in self.tables.items()})
        table["weight"] = weights.reindex(table.index, fill_value=0.0)
        table["call"] = [candidate.call for candidate in self.candidates.values()]
        table["failure"] = [self.failures.get(name, "") for name in self.candidates]
        return table.sort_values("crps", kind="stable")


def choose(
    series: NetworkSeries,
    periods: tuple[float, ...],
    steps: int,
    n_jobs: int | None = 1,
    progress: bool | None = False,
) -> Choice:
    """Try the candidates, weight them, and refit those with a weight to all the rows."""
    backtest = plan_backtest(series, periods, steps)
    network = series.network
    seen = tuple(period for period in periods if period <= backtest.n_fitted)
    linked = network.n_edges > 0
    observed = ~np.isnan(series.values)
    counts = observed[: backtest.n_fitted, observed.any(axis=0)].sum(axis=0)
    setting = candidates.Setting(
        n_rows=backtest.n_fitted,
        fewest_values=int(counts.min()),
        observed_share=float(np.median(counts) / backtest.n_fitted),
        n_nodes=network.n_nodes,
        linked=linked,
        periods=seen,
        support=backtest.support,
    )
    search = _Search(backtest, n_jobs, progress)
    search.run("Choosing the scale", candidates.scales(setting))
    best = min(search.scores, key=search.scores.__getitem__)
    variations = candidates.variations(search.candidates[best], setting)
    search.run("Trying other models", variations)
    without_network = search.scores.get(variations[0].name) if linked else None
    gain = 1 - search.scores[best] / without_network if without_network else None

    weights, members = search.refit_best()
    scorer = search.scorer
    combined = np.tensordot(weights, [search.tables[name] for name in weights.index], 1)
    for stretch in _STRETCHES:
        coverage = scorer.coverage(_stretched(combined, stretch))
        if coverage >= _LEAST_COVERAGE:
            break
    facts: dict[str, float] = {
        "Rows in the backtest": len(series.times) - backtest.n_fitted,
        COMBINED_SCORE: scorer.crps(_stretched(combined, stretch)),
        "Coverage of its 95% intervals": coverage,
    }
    if stretch > 1:
        facts["Intervals stretched by"] = stretch
    combination = Combination(tuple(members), weights.to_numpy(), stretch, backtest.support)
    unused = [period for period in periods if period not in seen]
    return Choice(combination, list(weights.index), search.table(weights), facts, gain, unused)
