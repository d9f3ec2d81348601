"""From a user's arguments to a checked model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from statera._core.arguments import check_flag, check_int
from statera._core.errors import InputError, TooLargeError, listing
from statera._core.types import FloatArray
from statera._inputs.labels import match_labels
from statera._inputs.numbers import as_numbers
from statera._inputs.panels import as_panel
from statera._inputs.times import label_times
from statera.network.gaussian.model import Model
from statera.network.graph import Network
from statera.network.matching import as_list, node_order, per_node
from statera.network.series import check_series, in_time_order
from statera.network.stages import MOST_STAGES, stage_weights

MOST_TERMS = 500
MOST_STEPS = 10_000_000


def check_stages(stages: Any) -> tuple[int, ...]:
    """The deepest stage at each lag."""
    entries = as_list(stages, "stages", "the deepest stage at each lag, such as [1, 1]")
    if not entries:
        raise InputError("stages is empty; give one entry for each lag.")
    check_int(len(entries), "The number of lags", limit=MOST_TERMS)
    return tuple(check_int(s, "Each entry of stages", limit=MOST_STAGES) for s in entries)


def _check_groups(groups: Any, network: Network) -> pd.Categorical:
    labels = pd.Series(per_node(groups, network, "groups"), dtype=object)
    if not labels.map(pd.api.types.is_hashable).all():
        raise InputError("groups must hold one label for each node.")
    if labels.isna().any():
        raise InputError(f"groups is missing for {listing(network.nodes[labels.isna()])}.")
    codes, levels = pd.factorize(labels)
    if len(set(map(str, levels))) < len(levels):
        raise InputError(f"groups has different labels that print alike, among {listing(levels)}.")
    return pd.Categorical.from_codes(codes, levels)


def split_exog(exog: Any) -> dict[object, Any]:
    """The exogenous series by name; those of a list are numbered from 1."""
    if exog is None:
        return {}
    if isinstance(exog, Mapping):
        return dict(exog)
    several = isinstance(exog, list | tuple) and not (exog and np.isscalar(exog[0]))
    return dict(enumerate(exog if several or getattr(exog, "ndim", 0) == 3 else [exog], 1))


def align_exog(
    data: Any, name: str, network: Network, times: pd.Index, order: Any = slice(None)
) -> FloatArray:
    """One exogenous series as node by time. A single series is shared by all nodes.

    Rows without labels stand beside those of y as it was given, and `order` is what sorted those.
    """
    shared = as_numbers(data, name).ndim == 1
    if shared:
        data = data.to_frame() if isinstance(data, pd.Series) else as_numbers(data, name)[:, None]
    values, rows, columns, labelled = as_panel(data, name)
    if len(rows) != len(times) or not (shared or len(columns) == network.n_nodes):
        raise InputError(
            f"{name} has {len(rows):,} rows and {len(columns):,} column(s); it needs "
            f"{len(times):,} rows (times) and {network.n_nodes:,} columns (nodes)."
        )
    rows, times = label_times(rows, name, "UTC"), label_times(times, "y", "UTC")
    if isinstance(rows, pd.RangeIndex):
        values = values[order]
    elif isinstance(times, pd.RangeIndex) or rows.equals(times):
        values = in_time_order(values, rows, name)[0]
    else:
        values = values[match_labels(times, rows, "the times", f"the rows of {name}")]
    if shared:
        return np.broadcast_to(values.T, (network.n_nodes, len(times)))
    return np.ascontiguousarray(values.T[node_order(columns, network, name) if labelled else ...])


def _check_exog_lags(exog_lags: Any, names: list[object]) -> tuple[int, ...]:
    if exog_lags is not None and not names:
        raise InputError("exog_lags is given without exog.")
    if isinstance(exog_lags, Mapping):
        match_labels(pd.Index(names), pd.Index(list(exog_lags)), "exog", "exog_lags")
        exog_lags = [exog_lags[name] for name in names]
    elif not pd.api.types.is_list_like(exog_lags):
        exog_lags = [0 if exog_lags is None else exog_lags] * len(names)
    lags = tuple(check_int(lag, "Each entry of exog_lags", limit=MOST_TERMS) for lag in exog_lags)
    if len(lags) != len(names):
        raise InputError(f"exog_lags has {len(lags)} entries for {len(names)} exogenous series.")
    return lags


def check_depth(weights: Any, remedy: str) -> None:
    """Refuse a stage that no node has."""
    deepest = sum(matrix.nnz > 0 for matrix in weights)
    if deepest < len(weights):
        raise InputError(
            f"Stage {deepest + 1} is empty: no node has neighbours {deepest + 1} link(s) away. "
            f"Use stages up to {deepest}{remedy}."
        )


def build_model(
    y: Any,
    net: Any,
    stages: Any,
    global_alpha: bool = True,
    groups: Any = None,
    exog: Any = None,
    exog_lags: Any = None,
) -> Model:
    """Check everything but the rank of the design."""
    stages = check_stages(stages)
    if not check_flag(global_alpha, "global_alpha") and groups is not None:
        raise InputError("groups needs global_alpha=True: a group shares all its coefficients.")
    values, times, network = check_series(y, net)
    values = np.ascontiguousarray(values.T)
    named = split_exog(exog)
    lags = _check_exog_lags(exog_lags, list(named))
    width = len(stages) + sum(stages) + len(lags) + sum(lags)
    if width > MOST_TERMS:
        raise TooLargeError(f"The model has {width:,} terms per node; the limit is {MOST_TERMS}.")
    start = max((len(stages), *lags))
    if len(times) <= start:
        raise InputError(f"y is too short: it has {len(times)} times, and the lags use up {start}.")
    resorted = isinstance(y, pd.DataFrame) and not y.index.equals(times)
    order = y.index.get_indexer(times) if resorted else slice(None)
    extra = tuple(align_exog(x, f"exog {key!r}", network, times, order) for key, x in named.items())
    return Model(
        series=values,
        times=times,
        network=network,
        weights=stage_weights(network.distances(), max(stages)),
        stages=stages,
        gaps=any(bool(np.isnan(x).any()) for x in (values, *extra)),
        global_alpha=bool(global_alpha),
        groups=None if groups is None else _check_groups(groups, network),
        exog=extra,
        exog_lags=lags,
        exog_names=tuple(named),
    )


def future_exog(model: Model, exog: Any, times: pd.Index) -> list[FloatArray]:
    """Values of the model's exogenous series at `times`, none missing."""
    named, names = split_exog(exog), model.exog_names
    if len(named) != len(names):
        raise InputError(
            f"The model has {len(names)} exogenous series, and exog holds {len(named)}."
            + (f" Pass their values at the {len(times)} new time(s) as exog=." if names else "")
        )
    if isinstance(exog, Mapping):
        match_labels(pd.Index(names), pd.Index(list(named)), "the model's exog", "exog")
        named = {name: named[name] for name in names}
    out = [align_exog(x, f"exog {key!r}", model.network, times) for key, x in named.items()]
    if any(np.isnan(x).any() for x in out):
        raise InputError("exog has missing values; the new times need all of them.")
    return out
