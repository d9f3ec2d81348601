"""How far the estimates move when a group is left out."""

import numpy as np
import pandas as pd

from statera._core.blas import one_blas_thread
from statera._core.errors import ConvergenceWarning, InputError, listing, warn
from statera._core.memory import require_memory
from statera._core.parallel import parallel_map, progress_bar
from statera._core.types import FloatArray
from statera._kernels.mixed_groups import order_by_group
from statera.mixed.engine.solvers.system import System
from statera.mixed.fitted import Fitted
from statera.mixed.formula.design import Grouping
from statera.mixed.inference.packing import level_ranks, unit_columns
from statera.mixed.inference.quantities import list_quantities
from statera.mixed.inference.working import Working, score_and_weight
from statera.mixed.model import refit

_REMEDY = "Fit a part of the data, or pass refit=True."
# Of the information on some coefficient. With less left, the other groups cannot estimate it.
_LEAST_SHARE = 1e-7


def _packed_inverse(system: System) -> tuple[FloatArray, np.ndarray]:
    """H^-1 and `place`: its entry for connected effects i and j is at [i, place[j]]."""
    ranks = level_ranks(system, "Influence", _REMEDY)
    place = np.empty(system.size, int)
    width = 0
    for slots, rank in zip(system.slots, ranks, strict=True):
        place[slots] = width + rank[:, None] * slots.shape[1] + np.arange(slots.shape[1])
        width = place[slots].max() + 1
    require_memory(24.0 * system.size * width, "Influence", _REMEDY)
    pairs = zip(system.slots, ranks, strict=True)
    units = [unit_columns(system.size, s, r, 0, len(r)).reshape(system.size, -1) for s, r in pairs]
    return system.solve(np.hstack(units)), place


@one_blas_thread()
def one_step_changes(fitted: Fitted, g: Grouping, progress: bool | None) -> FloatArray:
    """beta less its value without each level, by one Newton step with the variances held.

    With x~ = x - A H^-1 A'WX the coefficients and the effects are uncorrelated, and leaving a group
    out changes their information only where its rows have entries.
    """
    matrices = fitted.model.matrices
    (score, weight) = score_and_weight(fitted)
    system = fitted.mean_system(weight)
    inverse, place = _packed_inverse(system)
    x = matrices.x - system.matrix @ system.solve(system.weighted_cross(weight, matrices.x))
    information = (x.T * weight) @ matrices.x
    unit = np.linalg.inv(np.linalg.cholesky((information + information.T) / 2)).T
    x = x @ unit
    p = len(unit)
    both = np.column_stack([x * weight[:, None], score])
    order, starts = order_by_group(g.codes, len(g.levels))
    slots = system.matrix.indices.reshape(system.a.shape)
    changes = np.full((len(g.levels), p), np.nan)
    with progress_bar(len(g.levels), "Influence", progress) as bar:
        for level, rows in enumerate(np.split(order, starts[1:-1])):
            touched, local = np.unique(slots[rows].ravel(), return_inverse=True)
            a = np.zeros((len(rows), len(touched)))
            np.put_along_axis(a, local.reshape(len(rows), -1), system.a[rows], axis=1)
            block = inverse[np.ix_(touched, place[touched])]
            cross = a.T @ both[rows]
            without = np.eye(len(touched)) - block @ (a.T * weight[rows]) @ a
            own = x[rows].T @ both[rows] + cross[:, :p].T @ np.linalg.solve(without, block @ cross)
            shares, axes = np.linalg.eigh(np.eye(p) - own[:, :p])
            if shares.min(initial=1) > _LEAST_SHARE:
                changes[level] = axes @ (own[:, p] @ axes / shares)
            bar.update()
    return np.asarray(changes @ unit.T)


@one_blas_thread()
def _changes_by_solving(fitted: Fitted, g: Grouping, progress: bool | None) -> FloatArray:
    """`one_step_changes` for any terms and residuals, at the cost of a solve for every row.

    Leaving rows out is the same as giving each of them a coefficient of its own.
    """
    working = Working(fitted)
    x = working.x @ (root := np.linalg.cholesky(fitted.estimate.cov_beta))
    weighted = working.times_precision(x)
    scores = working.scores
    covariance = np.linalg.inv(x.T @ weighted)
    order, starts = order_by_group(g.codes, len(g.levels))
    require_memory(32.0 * len(x) * np.diff(starts).max(), "Influence", _REMEDY)
    changes = np.full((len(g.levels), len(root)), np.nan)
    with progress_bar(len(g.levels), "Influence", progress) as bar:
        for level, rows in enumerate(np.split(order, starts[1:-1])):
            units = np.zeros((len(x), len(rows)))
            units[rows, np.arange(len(rows))] = 1
            own = working.times_precision(units)[rows]
            cross = weighted[rows]
            solved = np.linalg.lstsq(own, cross, rcond=None)[0]
            remaining = np.eye(len(root)) - covariance @ cross.T @ solved
            if np.linalg.eigvals(remaining).real.min(initial=1) > _LEAST_SHARE:
                changes[level] = np.linalg.solve(remaining, covariance @ solved.T @ scores[rows])
            bar.update()
    return np.asarray(changes @ root.T)


def _refit_without(shared: tuple[Fitted, Grouping], level: int) -> list[float]:
    fitted, g = shared
    model = fitted.model.take(np.flatnonzero(g.codes != level))
    quantities = list_quantities(fitted.model)
    try:
        fit = refit(model, fitted.estimate, fitted.reml)
    except InputError:  # the other groups admit no fit; the caller reports it
        return [np.nan] * len(quantities)
    if not fit.converged or fit.n_parameters < fitted.estimate.n_parameters:
        return [np.nan] * len(quantities)
    return [quantity.value(fit, model.response.family) for quantity in quantities]


def influence_table(
    fitted: Fitted, g: Grouping, full: bool, n_jobs: int | None, progress: bool | None
) -> pd.DataFrame:
    """See `GlmerResult.influence`."""
    fit = fitted.estimate
    names = fitted.model.matrices.columns
    # An ordinal model's intercept only places the thresholds, and is no coefficient of its own.
    shown = slice(1 if fitted.model.response.family.categories else 0, None)
    names = names[shown]
    beta = fit.beta[shown]
    cov = fit.cov_beta[shown, shown]
    index = pd.Index(g.levels, name=g.name, tupleize_cols=False)
    rest = None
    if full:
        levels = range(len(g.levels))
        values = parallel_map(
            _refit_without, (fitted, g), levels, n_jobs=n_jobs, progress=progress, label="Influence"
        )
        refits = pd.DataFrame(values, index, [q.name for q in list_quantities(fitted.model)])
        changes = beta - refits[names].to_numpy()
        rest = refits.drop(columns=names)
    else:
        work = one_step_changes if fitted.model.has_only_groups else _changes_by_solving
        changes = work(fitted, g, progress)[:, shown]
    if (lost := np.isnan(changes).any(axis=1)).any():
        warn(
            f"The model cannot be estimated without {g.name} {listing(index[lost])}, so the "
            "influence there is NaN. Some coefficient may rest on that group alone.",
            ConvergenceWarning,
        )
    errors = np.sqrt(cov.diagonal())
    scaled = changes / errors
    correlation = cov / np.outer(errors, errors)
    cook = (scaled @ np.linalg.inv(correlation) * scaled).sum(axis=1) / max(len(names), 1)
    table = pd.DataFrame({"rows": np.bincount(g.codes), "cooks_distance": cook}, index)
    return pd.concat([table, pd.DataFrame(scaled, index, names), rest], axis=1)
