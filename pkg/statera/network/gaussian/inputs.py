"""From a user's arguments to a checked model."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from statera._core.arguments import check_choice, check_flag, check_int
from statera._core.errors import InputError, TooLargeError
from statera._core.memory import require_memory
from statera._core.types import FloatArray
from statera._inputs.labels import match_labels
from statera._inputs.panels import warn_of_undated_rows
from statera._inputs.seasons import Seasons
from statera.network.exog import align_all, future_exog, split_exog
from statera.network.forecasting.history import ahead, extend
from statera.network.forecasting.transform import TransformName, check_transform
from statera.network.gaussian.fit.model import GNARModel
from statera.network.graph.matching import node_groups
from statera.network.graph.stages import check_stages, stage_weights
from statera.network.season import Harmonics, check_season
from statera.network.series import NetworkSeries, read_series
from statera.network.terms.extras import Averages, check_extras

Intercept: TypeAlias = Literal["node", "common"] | None
Spread: TypeAlias = Literal["constant", "adaptive"]
ExogLags: TypeAlias = int | Sequence[int] | Mapping[Any, int] | None

MOST_TERMS = 500
MOST_STEPS = 10_000_000


def _check_exog_lags(exog_lags: Any, names: list[Hashable]) -> tuple[int, ...]:
    if exog_lags is not None and not names:
        raise InputError("exog_lags is given without exog.")
    if isinstance(exog_lags, Mapping):
        keys = list(exog_lags)
        at = match_labels(pd.Index(names), pd.Index(keys), "exog", "exog_lags")
        exog_lags = [exog_lags[keys[i]] for i in at]
    elif not pd.api.types.is_list_like(exog_lags):
        exog_lags = [0 if exog_lags is None else exog_lags] * len(names)
    lags = tuple(check_int(lag, "Each entry of exog_lags", limit=MOST_TERMS) for lag in exog_lags)
    if len(lags) != len(names):
        raise InputError(f"exog_lags has {len(lags)} entries for {len(names)} exogenous series.")
    return lags


def build_model(
    y: Any,
    net: Any,
    stages: Any,
    global_alpha: bool = True,
    groups: Any = None,
    exog: Any = None,
    exog_lags: Any = None,
    intercept: Intercept = None,
    season: Seasons = None,
    harmonics: Harmonics = 1,
    *,
    profile: Seasons = None,
    overall: bool = False,
    averages: Averages = None,
    transform: TransformName = None,
    spread: Spread = "constant",
) -> GNARModel:
    """Check everything but the rank of the design."""
    stages = check_stages(stages)
    if net is None:
        stages = (0,) * len(stages)
    if not check_flag(global_alpha, "global_alpha") and groups is not None:
        raise InputError("groups needs global_alpha=True: a group shares all its coefficients.")
    if intercept is not None:
        check_choice(intercept, "intercept", ("node", "common"))
    (values, times, network), order = read_series(y, net, by_node=True)
    waves = check_season(season, harmonics, times)
    extras = check_extras(overall, averages, profile, net, waves, times)
    named = split_exog(exog)
    warn_of_undated_rows(y, "y", {f"exog {key!r}": x for key, x in named.items()})
    lags = _check_exog_lags(exog_lags, list(named))
    width = len(stages) + sum(stages) + len(lags) + sum(lags) + 2 * sum(waves.harmonics)
    if width > MOST_TERMS:
        raise TooLargeError(f"The model has {width:,} terms per node; the limit is {MOST_TERMS}.")
    start = max((len(stages), *lags))
    if len(times) <= start:
        raise InputError(f"y is too short: it has {len(times)} times, and the lags use up {start}.")
    waves.warn_if_incomplete(len(times))
    model = GNARModel(
        series=values.T,
        times=times,
        network=network,
        weights=stage_weights(network.distances(), max(stages)),
        stages=stages,
        gaps=False,
        global_alpha=bool(global_alpha),
        groups=None if groups is None else node_groups(groups, network.nodes),
        exog=tuple(align_all(named, network, times, order)),
        exog_lags=lags,
        exog_names=tuple(named),
        intercept=intercept,
        season=waves,
        transform=check_transform(transform, values),
        spread=check_choice(spread, "spread", ("constant", "adaptive")),
        extras=extras,
    )
    return model.trained()


def as_series(model: GNARModel) -> NetworkSeries:
    """The series as it was given, time by node."""
    return NetworkSeries(model.raw.T, model.times, model.network)


def check_steps(steps: int, n_nodes: int) -> int:
    """The number of times to forecast or simulate."""
    steps = check_int(steps, "steps", minimum=1, limit=MOST_STEPS)
    require_memory(48.0 * steps * n_nodes, f"{steps:,} steps", "Use fewer.")
    return steps


def read_origin(
    model: GNARModel, steps: int, history: Any, exog: Any
) -> tuple[GNARModel, list[FloatArray]]:
    """The model on all the rows up to the forecast's origin, and the exogenous values after it."""
    steps = check_steps(steps, len(model.series))
    (values, times, network), known = extend(as_series(model), history)
    if len(times) < model.start:
        raise InputError(f"history ends at row {len(times)}, but the lags need {model.start}.")
    new = future_exog(exog, model.exog_names, network, ahead(times, known, steps))
    if history is not None:
        series = np.ascontiguousarray(values.T)
        pairs = zip(model.exog, new, strict=True)
        joined = tuple(np.hstack([old[:, :known], x[:, :-steps]]) for old, x in pairs)
        model = model.following(series, times, joined)
    return model, [x[:, -steps:] for x in new]
