"""Simulating piecewise stationary records."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from statera._core.arguments import check_choice, check_float, check_int
from statera._core.blas import one_blas_thread
from statera._core.errors import InputError, listing
from statera._core.seeds import Seed, make_rng
from statera._core.types import FloatArray
from statera._inputs.sites import METRICS, read_sites
from statera._inputs.types import Matrix, Metric
from statera.changepoint.fields import Field
from statera.changepoint.inputs import shared_places
from statera.changepoint.models import (
    Candidate,
    CovarianceName,
    Model,
    check_parameters,
    resolve_models,
)


def grid_coords(side: int, *, spacing: float = 1.0) -> FloatArray:
    """The points of a square grid.

    Parameters
    ----------
    side : int
        Points along each side, at most 10,000.
    spacing : float
        Distance between adjacent points.

    Returns
    -------
    array, side**2 x 2
    """
    side = check_int(side, "side", 2, 10_000)
    return check_float(spacing, "spacing", 0) * np.indices((side, side), float).reshape(2, -1).T


def specify(model: CovarianceName, params: Mapping[str, float]) -> Candidate:
    """The candidate that has exactly these parameters; `mu` is 0 and `sigma2` 1 by default."""
    given = {"mu": 0.0, "sigma2": 1.0} | check_parameters(params, "params")
    order = sum(str(name).startswith("phi") for name in given)
    stated = Model(
        model, ar_order=None if model == "cressie-huang" else order, nugget="nugget" in given
    )
    candidate = resolve_models(stated, Model(mean="constant", ar_order=1), ())[0]
    if unknown := [name for name in given if name not in candidate.names]:
        raise InputError(
            f"params names {listing(unknown)}; {model!r} has {listing(candidate.names, 12)}."
        )
    candidate.fixed.update(given)
    if candidate.free_names:
        raise InputError(f"params lacks {listing(candidate.free_names)}, which {model!r} needs.")
    return candidate


def simulate_field(
    lengths: int | Sequence[int],
    coords: Matrix,
    params: Mapping[str, float] | Sequence[Mapping[str, float]],
    *,
    model: CovarianceName | Sequence[CovarianceName] = "exponential",
    metric: Metric = "euclidean",
    seed: Seed = None,
) -> FloatArray:
    """Simulate a Gaussian record of independent stationary segments.

    Parameters
    ----------
    lengths : int or list of int
        Rows in each segment.
    coords : array or DataFrame, S x 2
        Where the sites are.
    params : dict or list of dict
        Each segment's parameters. "exponential" takes `rho`, and `phi` (or `phi1`, `phi2`, ...);
        "matern" also `nu`; "cressie-huang" takes `a`, `b`, `c` and optionally `nu`. All take `mu`
        (default 0), `sigma2` (default 1) and `nugget` (default 0).
    model : str or list of str
        One for all segments, or one for each.
    metric : {"euclidean", "geodesic"}
        As in `changepoints`.
    seed : int, Generator or None
        Seeds the draws.

    Returns
    -------
    array, T x S
        Add any regression mean to it.

    Examples
    --------
    >>> from statera.changepoint import grid_coords, simulate_field
    >>> simulate_field([30, 20], grid_coords(3), [{"rho": 1}, {"rho": 1, "mu": 2}]).shape
    (50, 9)
    """
    rng = make_rng(seed)
    check_choice(metric, "metric", METRICS)
    rows = [check_int(n, "Each of lengths", 1) for n in np.ravel(np.asarray(lengths, dtype=object))]
    stated: list[Any] = list(params) if isinstance(params, list | tuple) else [params]
    models: list[Any] = list(model) if isinstance(model, list | tuple) else [model] * len(rows)
    if not len(rows) == len(stated) == len(models) > 0:
        raise InputError(
            f"lengths, params and model must list the same segments, not {len(rows)}, "
            f"{len(stated)} and {len(models)}."
        )
    points, sites, _ = read_sites(coords, metric, planar=True)
    if len(points) < 2:
        raise InputError("coords must hold at least two sites.")
    parts = []
    shared = shared_places(points, sites, metric)
    with one_blas_thread():
        for n_times, name, values in zip(rows, models, stated, strict=True):
            candidate = specify(name, values)
            if shared and not candidate.fixed.get("nugget"):
                raise InputError(f"{shared} Their values can differ only by a nugget in params.")
            field = Field(candidate, candidate.fixed, points, metric)
            parts.append(candidate.fixed["mu"] + field.draw(n_times, 1, rng)[0])
    return np.vstack(parts)
