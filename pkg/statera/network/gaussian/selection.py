"""Choosing the lags and stages of a GNAR model."""

from __future__ import annotations

import copy
import itertools
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd

from statera._core.arguments import check_choice, check_int
from statera._core.blas import one_blas_thread
from statera._core.errors import InputError
from statera._core.memory import require_memory
from statera._core.parallel import parallel_map
from statera._core.results import Result
from statera._core.storage import stored
from statera._core.summary import Summary
from statera._core.types import FloatArray
from statera._inputs.seasons import Seasons
from statera._inputs.types import Matrix, Vector
from statera._r.exportable import Exportable
from statera.network.exog import Exog
from statera.network.gaussian import inputs
from statera.network.gaussian.fit import criteria, diagnostics
from statera.network.gaussian.fit.identification import checked_solution
from statera.network.gaussian.fit.least_squares import Factor, factorise, solve
from statera.network.gaussian.fit.model import GNARModel
from statera.network.gaussian.inputs import ExogLags, Intercept
from statera.network.gaussian.results import GNARResult
from statera.network.graph.matching import as_list
from statera.network.graph.stages import MOST_STAGES, check_stages
from statera.network.season import Harmonics
from statera.network.series import NetworkLike, as_network

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from statera._r.comparison import Comparison

Order: TypeAlias = tuple[int, ...]  # the deepest stage at each lag

MOST_CANDIDATES = 20_000
_PER_TASK = 32


class _Search(NamedTuple):
    """The largest model and its factor; for the full covariance, its columns and response too."""

    model: GNARModel
    factor: Factor
    columns: FloatArray | None


def _score(search: _Search, candidates: Sequence[Order]) -> list[tuple[int, float]]:
    """The number of coefficients and the log determinant of each candidate."""
    model = search.model
    terms = search.model.terms.tolist()
    depth = len(search.model.weights)
    n, n_times = model.series.shape
    scores = []
    for stages in candidates:
        kept = [
            k
            for k, (channel, lag) in enumerate(terms)
            if channel > depth or (lag <= len(stages) and channel <= stages[lag - 1])
        ]
        local = sum(k < model.n_local for k in kept)
        solution = solve(search.factor.subset(local, kept[local:]), model.codes)
        if search.columns is None:
            variance = solution.rss / solution.counts.sum()
            log_det = n * np.log(variance) if variance > 0 else np.nan
        else:
            weights = np.zeros((n, 1, len(terms) + 1))
            weights[:, 0, kept], weights[:, 0, -1] = -solution.coefficients, 1
            log_det = criteria.log_determinant((weights @ search.columns)[:, 0], n_times)
        scores.append((solution.rank, log_det))
    return scores


@stored("gnar.selection", was="network.gaussian.selection.GNARSelection")
class GNARSelection(Result, Exportable):
    """Candidate orders, ranked on one common sample.

    Attributes
    ----------
    table : DataFrame
        One row per candidate, best first: `stages`, `lags`, `n_params`, `aic` and `bic`.
    stages : tuple
        The best candidate.
    best : GNARResult
        That model, refitted on all the rows that it can use.
    criterion, covariance : str
        What ranked the candidates.
    seconds : float
        The time that the search took.
    """

    _data_attributes = ("_model",)
    seconds = 0.0

    def __init__(
        self, model: GNARModel, table: pd.DataFrame, criterion: str, covariance: str
    ) -> None:
        self._model = model
        self.criterion = criterion
        self.covariance = covariance
        self._common_times = len(model.times) - model.start
        self.table = table.sort_values(criterion, kind="stable", ignore_index=True)
        self.stages = self.table["stages"].iloc[0]
        chosen = replace(model, stages=self.stages, weights=model.weights[: max(self.stages)])
        started = time.perf_counter()
        solution = checked_solution(chosen, factorise(chosen), "raise")
        self.best = GNARResult(chosen, solution, "classical", "raise")
        self.best.seconds = time.perf_counter() - started

    def remove_data(self) -> Self:
        """Drop the data and its row labels, here and from `best`, so that this can be shared."""
        self.best = copy.copy(self.best).remove_data()
        return super().remove_data()

    def summary(self) -> Summary:
        """The chosen order and the ten best candidates."""
        facts = {
            "Chosen stages": list(self.stages),
            "Criterion": f"{self.criterion.upper()}, {self.covariance} residual covariance",
            "Candidates": len(self.table),
            "Common times": self._common_times,
        }
        top = self.table.head(10).assign(
            above_best=lambda t: t[self.criterion] - t[self.criterion].min()
        )
        return Summary("GNAR order selection", facts, {"Best candidates": top})

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each candidate's criterion against its lags on `ax`, and return the axes."""
        from statera.network.gaussian import plots

        return plots.selection(self.table, self.criterion, ax)

    def compare_r(self) -> Comparison:
        """Refit the candidates with R's `lm.fit`, and compare their criteria and ranking."""
        from statera.network.gaussian.r.check import compare_selection

        return compare_selection(self, self._model)


def _candidates(max_lag: int, max_stage: int, given: Any) -> list[Order] | None:
    """Those given, or else all up to the limits; None if those are too many to try."""
    if given is not None:
        listed = as_list(given, "candidates", "one list of stages for each model")
        check_int(len(listed), "The number of candidates", minimum=1, limit=MOST_CANDIDATES)
        if not all(map(pd.api.types.is_list_like, listed)):
            raise InputError(f"Each candidate must be a list of stages, as in [{listed}].")
        return list(dict.fromkeys(map(check_stages, listed)))
    lags = range(1, check_int(max_lag, "max_lag", minimum=1, limit=inputs.MOST_TERMS) + 1)
    depths = range(check_int(max_stage, "max_stage", limit=MOST_STAGES) + 1)
    if sum(len(depths) ** p for p in lags) > MOST_CANDIDATES:
        return None
    return [stages for p in lags for stages in itertools.product(depths, repeat=p)]


def _stepwise(
    rank: Callable[[list[Order]], pd.DataFrame], criterion: str, max_lag: int, max_stage: int
) -> pd.DataFrame:
    """The table of the models that a local search visits.

    It adds one lag at a time, each with its best stage, so every number of lags is tried. From the
    best model it then changes the stage of one lag, or drops the last, for as long as that helps.
    """
    tried: dict[Order, dict[str, Any]] = {}

    def best_of(orders: list[Order]) -> Order:
        if new := [order for order in orders if order not in tried]:
            tried.update(zip(new, rank(new).to_dict("records"), strict=True))
        return min(orders, key=lambda order: np.nan_to_num(tried[order][criterion], nan=np.inf))

    depths = range(max_stage + 1)
    order: Order = ()
    for _ in range(max_lag):
        order = best_of([(*order, depth) for depth in depths])
    while len(tried) < MOST_CANDIDATES:
        order = best_of(list(tried))
        changed = [(*order[:j], d, *order[j + 1 :]) for j in range(len(order)) for d in depths]
        if best_of([order, *changed, order[:-1] or order]) == order:
            break
    return pd.DataFrame(tried.values())


def select_gnar(
    y: Matrix,
    net: NetworkLike,
    max_lag: int = 3,
    max_stage: int = 2,
    *,
    candidates: Sequence[Sequence[int]] | None = None,
    criterion: Literal["bic", "aic"] = "bic",
    covariance: Literal["auto", "full", "pooled"] = "auto",
    global_alpha: bool = True,
    groups: Vector | None = None,
    exog: Exog = None,
    exog_lags: ExogLags = None,
    intercept: Intercept = None,
    season: Seasons = None,
    harmonics: Harmonics = 1,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> GNARSelection:
    """Rank GNAR models by an information criterion, all on the rows that the largest can use.

    Every candidate's coefficients come from one factorisation of the largest model.

    Parameters
    ----------
    y, net, global_alpha, groups, exog, exog_lags, intercept, season, harmonics
        As in `gnar`.
    max_lag, max_stage : int
        Try 1 to `max_lag` lags, with every stage from 0 to `max_stage` at each lag. If that
        makes more than 20,000 models, a stepwise search tries some of them.
    candidates : list of lists, optional
        The stages of the models to try instead.
    criterion : {"bic", "aic"}
    covariance : {"auto", "full", "pooled"}
        "full" is the GNAR package's criterion, with the log determinant of the residual
        covariance. "pooled" takes one variance and no correlation, and works for any N.
        "auto" is "full" unless that covariance is singular, as with more nodes than times.
    n_jobs, progress
        Workers, and whether to show a progress bar.

    Returns
    -------
    GNARSelection

    Examples
    --------
    >>> import statera as st
    >>> net = st.Network.random_bernoulli(20, 0.2, seed=1)
    >>> y = 10 + st.network.simulate_gnar(net, 300, [0.2], [[0.5]], seed=2)
    >>> st.network.select_gnar(y, net, intercept="node").stages
    (1,)
    """
    started = time.perf_counter()
    check_choice(criterion, "criterion", ("bic", "aic"))
    check_choice(covariance, "covariance", ("auto", "full", "pooled"))
    orders = _candidates(max_lag, max_stage, candidates)
    if orders is None:
        largest = [max_stage] * max_lag
    else:
        largest = [max(depths) for depths in itertools.zip_longest(*orders, fillvalue=0)]
    options = global_alpha, groups, exog, exog_lags, intercept, season, harmonics
    model = inputs.build_model(y, as_network(net), largest, *options)
    n, n_times = model.series.shape
    with one_blas_thread():
        factor = factorise(model)
        solution = checked_solution(model, factor, "raise")
        diagnostics.warn_if_uncentred(model, solution)
        full = covariance != "pooled" and n <= n_times - model.start
        if full:
            residuals = model.residuals(solution.coefficients)
            full = not np.isnan(criteria.log_determinant(residuals, n_times))
    if covariance == "full" and not full:
        raise InputError(criteria.why_singular(n, n_times - model.start))
    columns = None
    if full:
        terms = np.vstack([model.terms, [0, 0]])
        require_memory(24.0 * n * n_times * len(terms), "This search", 'Use covariance="pooled".')
        columns = model.columns(model.channels(slice(0, n)), terms)
        columns = np.where(np.isnan(residuals)[:, None], 0.0, columns)
    search = _Search(model, factor, columns)

    def rank(orders: list[Order]) -> pd.DataFrame:
        tasks = [orders[first : first + _PER_TASK] for first in range(0, len(orders), _PER_TASK)]
        parts = parallel_map(
            _score, search, tasks, n_jobs=n_jobs, progress=progress, label="Models", threads=True
        )
        sizes, log_dets = np.array(list(itertools.chain(*parts))).T
        return pd.DataFrame(
            {
                "stages": pd.Series(orders, dtype=object),
                "lags": list(map(len, orders)),
                "n_params": sizes.astype(np.int64),
                "aic": log_dets + 2 * sizes / n_times,
                "bic": log_dets + np.log(n_times) * sizes / n_times,
            }
        )

    table = _stepwise(rank, criterion, max_lag, max_stage) if orders is None else rank(orders)
    with one_blas_thread():
        result = GNARSelection(model, table, criterion, "full" if full else "pooled")
    result.seconds = time.perf_counter() - started
    return result
