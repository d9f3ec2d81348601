"""Quantile forecasts as long tables, in the layouts that other tools read."""

from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from statera._core.arguments import check_choice, check_probability
from statera._core.errors import InputError
from statera._core.memory import require_memory
from statera._core.types import FloatArray, IntArray
from statera.network.graph.matching import as_list

Layout: TypeAlias = Literal["hub", "nixtla"]
Probabilities: TypeAlias = float | Sequence[float]

# The 23 levels that the COVID-19 and influenza forecast hubs ask for.
HUB_LEVELS = (0.01, 0.025, *(k / 20 for k in range(1, 20)), 0.975, 0.99)


def check_levels(levels: object, name: str) -> FloatArray:
    """Distinct probabilities, in increasing order."""
    given = (
        as_list(levels, name, "probabilities") if pd.api.types.is_list_like(levels) else [levels]
    )
    if not given:
        raise InputError(f"{name} is empty; give at least one probability.")
    return np.unique([check_probability(level, name) for level in given])


class Targets(NamedTuple):
    """What was forecast. Each target has the last time seen, the steps ahead, and its own time."""

    origins: pd.Index
    steps: IntArray
    times: pd.Index
    nodes: pd.Index


def _interval_name(level: float, model: str) -> str:
    if level == 0.5:
        return f"{model}-median"
    return f"{model}-{'lo' if level < 0.5 else 'hi'}-{100 * abs(1 - 2 * level):.10g}"


def long_table(
    targets: Targets,
    levels: FloatArray,
    quantiles: FloatArray,
    means: FloatArray,
    layout: str,
    actual: FloatArray | None = None,
) -> pd.DataFrame:
    """`quantiles` is level by target by node, and `means` and `actual` are target by node.

    Targets without a forecast are left out.
    """
    hub = check_choice(layout, "layout", ("hub", "nixtla")) == "hub"
    require_memory((80.0 if hub else 24.0) * quantiles.size, "This table", "Use fewer quantiles.")
    node, target = np.nonzero(~np.isnan(means.T))
    values = quantiles[:, target, node]
    if hub:
        node = node.repeat(len(levels))
        target = target.repeat(len(levels))
        return pd.DataFrame(
            {
                "origin_date": targets.origins[target],
                "horizon": targets.steps[target],
                "target_end_date": targets.times[target],
                "location": targets.nodes[node],
                "output_type": "quantile",
                "output_type_id": np.tile(levels, values.shape[1]),
                "value": values.T.ravel(),
            }
        )
    columns = {
        "unique_id": targets.nodes[node],
        "ds": targets.times[target],
        "cutoff": targets.origins[target],
    }
    if actual is not None:
        columns["y"] = actual[target, node]
    columns["statera"] = means[target, node]
    names = (_interval_name(level, "statera") for level in levels)
    return pd.DataFrame(columns | dict(zip(names, values, strict=True)))
