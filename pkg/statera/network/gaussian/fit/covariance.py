"""Classical and time-clustered covariances. Only `matrix` grows with the square of N."""

from collections.abc import Iterator

import numpy as np

from statera._core.memory import require_memory
from statera._core.types import FloatArray, IntArray
from statera.network.gaussian.fit.least_squares import Solution
from statera.network.gaussian.fit.model import GNARModel


def _group_positions(model: GNARModel, positions: IntArray) -> IntArray:
    """Groups by shared terms: where each stands among the parameters."""
    first = [0] if model.groups is None else np.unique(model.codes, return_index=True)[1]
    return positions[first, model.n_local :]


def _scores(model: GNARModel, solution: Solution) -> Iterator[tuple[slice, FloatArray]]:
    """Regressors times residuals, node by term by time; zero in dropped rows."""
    for nodes, channels in model.blocks():
        columns = model.columns(channels)
        fitted = solution.coefficients[nodes, None] @ columns
        scores = columns * (channels[0, :, None, model.start :] - fitted)
        yield nodes, np.where(np.isnan(scores).any(axis=1, keepdims=True), 0.0, scores)


def count_clusters(model: GNARModel, solution: Solution) -> int:
    """Times at which at least one row is used."""
    if not model.gaps:
        return model.series.shape[1] - model.start
    return int((~np.isnan(model.fitted(solution.coefficients))).any(axis=0).sum())


def influences(
    model: GNARModel, solution: Solution, positions: IntArray
) -> Iterator[tuple[IntArray, FloatArray]]:
    """Some parameters' positions, and each time's share inv(D'D) D_t' e_t of their error.

    The shared parameters come first, all together.
    """
    local = model.n_local
    codes = model.codes
    shape = (*solution.shared_inverse.shape[:2], model.series.shape[1] - model.start)
    require_memory(
        16.0 * np.prod(shape, dtype=float), "Robust standard errors", "Use fewer groups."
    )
    totals = np.zeros(shape)
    for nodes, scores in _scores(model, solution):
        net = scores[:, local:] - solution.gain[nodes].transpose(0, 2, 1) @ scores[:, :local]
        for group, members in model.members(nodes):
            totals[group] += net[members].sum(axis=0)
    shared = solution.shared_inverse @ totals
    yield _group_positions(model, positions), shared
    for nodes, scores in _scores(model, solution) if local else ():
        own = solution.local_inverse[nodes] @ scores[:, :local]
        yield (
            positions[nodes, :local],
            own - solution.gain[nodes] @ shared[0 if len(shared) == 1 else codes[nodes]],
        )


def root(model: GNARModel, solution: Solution, positions: IntArray) -> FloatArray:
    """Parameters by times; times its transpose, it is the covariance clustered by time."""
    shape = int(positions.max()) + 1, model.series.shape[1] - model.start
    require_memory(
        16.0 * shape[0] * shape[1], "The coefficients' covariance", "Use a smaller model."
    )
    out = np.empty(shape)
    for at, influence in influences(model, solution, positions):
        out[at] = influence
    return out


def variances(
    model: GNARModel, solution: Solution, positions: IntArray, clusters: int | None
) -> FloatArray:
    """The diagonal of the covariance; classical when `clusters` is None."""
    out = np.empty(positions.max() + 1)
    if clusters is not None:
        for at, influence in influences(model, solution, positions):
            out[at] = (influence**2).sum(axis=2)
        return out * clusters / (clusters - 1)
    gain = solution.gain
    shared = solution.shared_inverse
    out[_group_positions(model, positions)] = np.diagonal(shared, axis1=1, axis2=2)
    if model.n_local:
        own = np.diagonal(solution.local_inverse, axis1=1, axis2=2)
        out[positions[:, : model.n_local]] = own + (gain @ shared[model.codes] * gain).sum(axis=2)
    return out * solution.rss / solution.df_resid


def matrix(
    model: GNARModel, solution: Solution, positions: IntArray, clusters: int | None
) -> FloatArray:
    """The whole covariance; classical when `clusters` is None."""
    size = int(positions.max()) + 1
    require_memory(24.0 * size**2, f"The covariance of {size:,} coefficients", "Use bse instead.")
    if clusters is not None:
        shares = root(model, solution, positions)
        return shares @ shares.T * (clusters / (clusters - 1))
    own = positions[:, : model.n_local]
    out = np.zeros((size, size))
    for group, shared in enumerate(_group_positions(model, positions)):
        members = model.codes == group
        at = np.concatenate([own[members].ravel(), shared])
        effect = np.vstack([*-solution.gain[members], np.eye(len(shared))])
        out[np.ix_(at, at)] = effect @ solution.shared_inverse[group] @ effect.T
    out[own[:, :, None], own[:, None]] += solution.local_inverse
    return out * (solution.rss / solution.df_resid)
