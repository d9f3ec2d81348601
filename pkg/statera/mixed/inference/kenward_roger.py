"""Kenward and Roger's (1997) adjustment, from matrices over the random effects alone.

The method does not change under a linear change of the variance parameters. So V itself serves
as the direction of the residual variance, and all other directions are Z E Z' for a small E.
With M = Z'V^-1 Z and U = Z'V^-1 X, every trace and product then has the size of M or U.
"""

import numpy as np
from scipy import sparse

from statera._core.blas import one_blas_thread
from statera._core.errors import InputError
from statera._core.parallel import progress_bar
from statera._core.types import FloatArray
from statera.mixed.engine.problem import Problem
from statera.mixed.engine.structures import covariance_directions
from statera.mixed.fitted import Fitted
from statera.mixed.inference.packing import level_ranks, unit_columns
from statera.mixed.inference.uncertainty import Uncertainty, inverse_root

_CHUNK_ENTRIES = 2_000_000


class _Products:
    """Products with V^-1 by Woodbury's identity, in the engine's scaled columns."""

    def __init__(self, problem: Problem, loadings: list[FloatArray], weights: FloatArray) -> None:
        self.system = system = problem.system
        system.load([np.eye(len(loading)) for loading in loadings])
        weighted = sparse.csr_array(system.weighted(weights).T)
        self.gram = sparse.csr_array(weighted @ system.matrix)
        system.load(loadings)
        system.factorise(weights)
        self.cross = sparse.csr_array(weighted @ system.matrix)
        self.u = weighted @ problem.x
        self.u -= self.cross @ system.solve(system.weighted_cross(weights, problem.x))

    def times_m(self, columns: FloatArray) -> FloatArray:
        flat = columns.reshape(len(columns), -1)
        product = self.gram @ flat - self.cross @ self.system.solve(self.cross.T @ flat)
        return np.asarray(product.reshape(columns.shape))

    def traces(self, directions: list[FloatArray]) -> tuple[FloatArray, FloatArray]:
        """tr(M E_r) and tr(M E_r M E_s), for each grouping's stack of directions E."""
        system, singles, pairs = self.system, [], []
        ranks = level_ranks(system, "Kenward and Roger's method", "Use ddf='satterthwaite'.")
        with progress_bar(sum(r.max() + 1 for r in ranks), "Kenward-Roger", None) as bar:
            for own, rank, mine in zip(system.slots, ranks, directions, strict=True):
                stride = max(_CHUNK_ENTRIES // (system.size * own.shape[1]), 1)
                single = np.zeros(len(mine))
                rows = [np.zeros((len(theirs), len(mine))) for theirs in directions]
                for first in range(0, rank.max() + 1, stride):
                    units = unit_columns(system.size, own, rank, first, first + stride)
                    m = self.times_m(units)
                    single += np.tensordot(mine, np.tensordot(units, m, ((0, 1), (0, 1))))
                    for slots, theirs, row in zip(system.slots, directions, rows, strict=True):
                        fourth = np.tensordot(m[slots], m[slots], ((0, 2), (0, 2)))
                        row += np.tensordot(
                            np.tensordot(theirs, fourth, ((1, 2), (0, 2))), mine, ((1, 2), (1, 2))
                        )
                    bar.update(m.shape[1])
                singles.append(single)
                pairs.append(np.vstack(rows))
        return np.concatenate(singles), np.hstack(pairs)


@one_blas_thread()
def kenward_roger(fitted: Fitted) -> Uncertainty:
    """P, Q and W are those of the paper's section 2, up to the sign of P."""
    if not (fitted.model.has_only_groups and fitted.model.response.family.is_linear):
        raise InputError("Kenward and Roger's method takes groups alone; use ddf='satterthwaite'.")
    fit, problem = fitted.estimate, fitted.model.problem()
    point, transform = fit.point(problem), problem.x_transform
    point[problem.all_loadings] *= np.sqrt(fit.scale)  # everything is in units of sigma
    loadings, untransform = problem.loadings(point), np.linalg.inv(transform)
    products = _Products(problem, loadings, problem.response.weights)
    phi = fit.scale * untransform @ fit.cov_beta @ untransform.T
    stacks = [
        np.array(covariance_directions(g, loading))
        for g, loading in zip(problem.groupings, loadings, strict=True)
    ]
    single, pair = products.traces(stacks)

    u, moved = products.u, []
    for slots, stack in zip(products.system.slots, stacks, strict=True):
        for direction in stack:
            moved.append(np.zeros_like(u))
            moved[-1][slots] = direction @ u[slots]
    p = np.array([u.T @ each for each in moved])
    # Q_rs - P_r Phi P_s is moved_r' rest_s. It vanishes if r or s is the direction V.
    rest = np.array([products.times_m(e) - u @ phi @ own for e, own in zip(moved, p, strict=True)])
    by_phi, phi_p = np.array(moved) @ phi, phi @ p
    information = np.empty((len(p) + 1,) * 2)
    information[0, 0] = len(problem.x) - len(phi)
    information[0, 1:] = information[1:, 0] = single - np.einsum("raa->r", phi_p)
    information[1:, 1:] = pair - 2 * np.tensordot(by_phi, rest, ((1, 2), (1, 2)))
    information[1:, 1:] -= np.einsum("rab,sba->rs", phi_p, phi_p)
    sizes = np.sqrt(np.append(len(problem.x), pair.diagonal()).clip(1e-300))
    root = inverse_root(information / np.outer(sizes, sizes) / 2) / sizes

    left, right = (np.tensordot(root[:, 1:], each, 1) for each in (by_phi, rest))
    adjusted = phi + 2 * np.tensordot(left, right, ((0, 1), (0, 1))) @ phi
    slopes = np.tensordot(root, np.vstack([phi[None], phi_p @ phi]), 1)
    adjusted, slopes = (transform @ each @ transform.T / fit.scale for each in (adjusted, slopes))
    return Uncertainty("kenward-roger", (adjusted + adjusted.T) / 2, fit.cov_beta, slopes)
