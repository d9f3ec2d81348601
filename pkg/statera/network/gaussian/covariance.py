"""Classical and time-clustered covariances. Only `matrix` grows with the square of N."""

from collections.abc import Iterator

import numpy as np

from statera._core.memory import require_memory
from statera._core.types import FloatArray, IntArray
from statera.network.gaussian.least_squares import Solution
from statera.network.gaussian.model import Model


def _group_positions(model: Model, positions: IntArray) -> IntArray:
    """Groups by shared terms: where each stands among the parameters."""
    return positions[np.unique(model.codes, return_index=True)[1], model.n_local :]


def _scores(model: Model, solution: Solution) -> Iterator[tuple[slice, FloatArray]]:
    """Regressors times residuals, node by term by time; zero in dropped rows."""
    for nodes, channels in model.blocks():
        columns = model.columns(channels)
        fitted = solution.coefficients[nodes, None] @ columns
        scores = columns * (channels[0, :, None, model.start :] - fitted)
        yield nodes, np.where(np.isnan(scores).any(axis=1, keepdims=True), 0.0, scores)


def count_clusters(model: Model, solution: Solution) -> int:
    """Times at which at least one row is used."""
    if not model.gaps:
        return model.series.shape[1] - model.start
    return int((~np.isnan(model.fitted(solution.coefficients))).any(axis=0).sum())


def _influences(
    model: Model, solution: Solution, positions: IntArray
) -> Iterator[tuple[IntArray, FloatArray]]:
    """Some parameters' positions, and each time's share inv(D'D) D_t' e_t of their error."""
    local, codes = model.n_local, model.codes
    shape = (*solution.shared_inverse.shape[:2], model.series.shape[1] - model.start)
    require_memory(16.0 * np.prod(shape, dtype=float), "Robust errors", "Use fewer groups.")
    totals = np.zeros(shape)
    for nodes, scores in _scores(model, solution):
        net = scores[:, local:] - solution.gain[nodes].transpose(0, 2, 1) @ scores[:, :local]
        for group in np.unique(codes[nodes]):
            totals[group] += net[codes[nodes] == group].sum(axis=0)
    shared = solution.shared_inverse @ totals
    yield _group_positions(model, positions), shared
    for nodes, scores in _scores(model, solution) if local else ():
        own = solution.local_inverse[nodes] @ scores[:, :local]
        yield positions[nodes, :local], own - solution.gain[nodes] @ shared[0]


def variances(
    model: Model, solution: Solution, positions: IntArray, clusters: int | None
) -> FloatArray:
    """The diagonal of the covariance; classical when `clusters` is None."""
    out = np.empty(positions.max() + 1)
    if clusters is not None:
        for at, influence in _influences(model, solution, positions):
            out[at] = (influence**2).sum(axis=2)
        return out * clusters / (clusters - 1)
    gain, shared = solution.gain, solution.shared_inverse
    out[_group_positions(model, positions)] = np.diagonal(shared, axis1=1, axis2=2)
    own = np.diagonal(solution.local_inverse, axis1=1, axis2=2)
    out[positions[:, : model.n_local]] = own + (gain @ shared[0] * gain).sum(axis=2)
    return out * solution.rss / solution.df_resid


def matrix(
    model: Model, solution: Solution, positions: IntArray, clusters: int | None
) -> FloatArray:
    """The whole covariance; classical when `clusters` is None."""
    size = int(positions.max()) + 1
    require_memory(24.0 * size**2, f"The covariance of {size:,} coefficients", "Use bse instead.")
    if clusters is not None:
        root = np.empty((size, model.series.shape[1] - model.start))
        for at, influence in _influences(model, solution, positions):
            root[at] = influence
        return root @ root.T * (clusters / (clusters - 1))
    own, shared = positions[:, : model.n_local], _group_positions(model, positions)
    if model.n_local:
        effect = np.empty((size, shared.shape[1]))
        effect[own], effect[shared[0]] = -solution.gain, np.eye(shared.shape[1])
        out = effect @ solution.shared_inverse[0] @ effect.T
        out[own[:, :, None], own[:, None]] += solution.local_inverse
    else:
        out = np.zeros((size, size))
        out[shared[:, :, None], shared[:, None]] = solution.shared_inverse
    return out * (solution.rss / solution.df_resid)
