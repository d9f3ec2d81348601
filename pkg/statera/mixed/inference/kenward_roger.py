"""Kenward and Roger's (1997) standard errors and degrees of freedom.

The response's covariance V is a sum of parts Z G Z', and a *direction* is the derivative Z E Z' of
V in one variance parameter. With M = Z'V^-1 Z and U = Z'V^-1 X, every trace and product in the
paper has the size of M or U, so no matrix of rows by rows is formed. Second derivatives of V are
left out. They vanish for unstructured terms, and without them the answer does not depend on how the
others are parametrised; this is the "first-order" or "linear" form of the method.

Outside linear models the method is applied to the working model of Laplace's approximation, at
REML estimates of the variances, as Stroup (2013) recommends.
"""

import numpy as np
from scipy import sparse

from statera._core.blas import one_blas_thread
from statera._core.errors import TooLargeError
from statera._core.parallel import progress_bar
from statera._core.types import FloatArray, IntArray
from statera.mixed.fitted import Fitted
from statera.mixed.inference.packing import ranks_within
from statera.mixed.inference.uncertainty import Uncertainty, inverse_root
from statera.mixed.inference.working import Working
from statera.mixed.marginal import Marginal, Part

_CHUNK_ENTRIES = 2_000_000  # of the products that are held at once
_MOST_ENTRIES = 2e10  # of all those products together, which take a few minutes
_TOO_LARGE = "This model is too large for Kenward and Roger's method; use ddf='satterthwaite'."


class _Directions:
    """The directions of some parts of V, on all their effects stacked into one vector."""

    def __init__(self, marginal: Marginal, parts: list[Part]) -> None:
        self.marginal = marginal
        self.parts = parts
        ends = np.cumsum([0, *(part.z.shape[1] for part in parts)]).tolist()
        self.spans = [slice(a, b) for a, b in zip(ends[:-1], ends[1:], strict=True)]
        self.z = sparse.hstack([sparse.csr_array(part.z) for part in parts], format="csr")
        self.times_m = marginal.precision_between(self.z)
        self.count = sum(len(part.directions) for part in parts)

    def times_each(self, values: FloatArray) -> FloatArray:
        """E times a matrix, for every direction."""
        products = np.zeros((self.count, *values.shape))
        outputs = iter(products)
        for part, span in zip(self.parts, self.spans, strict=True):
            for direction in part.directions:
                next(outputs)[span] = direction(values[span])
        return products

    def traces(self) -> tuple[FloatArray, FloatArray]:
        """tr(M E_r) and tr(M E_r M E_s).

        A trace is a sum over unit vectors. M and E are zero between effects that V does not
        connect, so the units of one rank, one from each connected set, can be added into one probe.
        """
        size = self.z.shape[1]
        ranks = list(map(ranks_within, self.marginal.connected_effects(self.parts)))
        n_probes = sum(int(rank.max()) + 1 for rank in ranks)
        if n_probes * size * self.count > _MOST_ENTRIES:
            raise TooLargeError(_TOO_LARGE)
        single = np.zeros(self.count)
        pair = np.zeros((self.count, self.count))
        done = 0
        with progress_bar(n_probes, "Kenward-Roger", None) as bar:
            for part, span, rank in zip(self.parts, self.spans, ranks, strict=True):
                own = slice(done, done := done + len(part.directions))
                stride = max(_CHUNK_ENTRIES // (size * max(self.count, 1)), 1)
                if stride > (width := int(np.bincount(part.sets).max())):
                    stride -= stride % width  # so that a level's effects stay together
                for first in range(0, rank.max() + 1 if part.directions else 0, stride):
                    chosen = np.flatnonzero((first <= rank) & (rank < first + stride))
                    singles, pairs = self._probe(part, span, chosen, rank[chosen] - first)
                    single[own] += singles
                    pair[own] += pairs
                    bar.update(min(stride, rank.max() + 1 - first))
        return single, (pair + pair.T) / 2

    def _probe(
        self, part: Part, span: slice, effects: IntArray, columns: IntArray
    ) -> tuple[FloatArray, FloatArray]:
        """Some probes' share of the traces, for the directions of their own part. Each of these
        `effects` has its unit in the probe that `columns` gives."""
        probes = np.zeros((self.z.shape[1], columns.max() + 1))
        probes[span.start + effects, columns] = 1
        solved = self.times_m(probes)
        examples = np.empty(probes.shape[1], dtype=np.int64)
        examples[columns] = effects
        singles, lefts = [], []
        for direction in part.directions:
            moved = np.zeros_like(probes)
            moved[span] = direction(probes[span])
            singles.append(np.vdot(moved, solved))
            # A grouping's direction only mixes the probes, and M then needs no further solve.
            mixing, own = moved[span][examples], moved[span][effects]
            if (own != mixing[columns]).any() or np.count_nonzero(own) != np.count_nonzero(moved):
                lefts.append(self.times_m(moved))
            elif np.count_nonzero(mixing) == np.count_nonzero(mixing.diagonal()):
                lefts.append(solved * mixing.diagonal())
            else:
                lefts.append(solved @ mixing)
        rights = self.times_each(solved).reshape(self.count, -1)
        return np.array(singles), np.reshape(lefts, (len(lefts), -1)) @ rights.T


@one_blas_thread()
def kenward_roger(fitted: Fitted, zeros_are_known: bool = False) -> Uncertainty:
    """For the mean's coefficients of a REML fit. Phi, P, Q and W are those of the paper's section
    2, up to the sign of P. With `zeros_are_known`, a term without variance counts as absent."""
    model = fitted.model
    fit = fitted.estimate
    working = Working(fitted)
    if fit.monte_carlo:
        raise TooLargeError(_TOO_LARGE)
    marginal = working.marginal
    parts = marginal.parts
    if zeros_are_known:
        parts = [part for part in parts if part.covariance(np.ones((part.z.shape[1], 1))).any()]
    # A linear change of the parameters changes nothing. So where a scale is all that the residuals
    # have, V itself serves as its direction, and that needs no probes.
    has_scale = model.response.family.has_scale
    if model.is_linear and len(marginal.residual.directions) > has_scale:
        parts = [*parts, marginal.residual]
        has_scale = False

    if not parts:  # then only the scale, if any, is uncertain
        slopes = fit.cov_beta[None] * np.sqrt(2 * has_scale / (len(working.x) - len(fit.beta)))
        return Uncertainty("kenward-roger", fit.cov_beta, fit.cov_beta, slopes)

    root = np.linalg.cholesky(fit.cov_beta)  # in these coordinates Phi is near I
    weighted = marginal.times_precision(working.x @ root)
    phi = np.linalg.inv(weighted.T @ working.x @ root)
    directions = _Directions(marginal, parts)
    single, pair = directions.traces()
    u = directions.z.T @ weighted
    moved = directions.times_each(u)
    m_moved = np.reshape([directions.times_m(each) for each in moved], moved.shape)
    p = u.T @ moved
    # Q_rs - P_r Phi P_s is moved_r' rest_s. It vanishes if r or s is the direction V.
    rest = m_moved - u @ phi @ p
    by_phi = moved @ phi
    phi_p = phi @ p
    information = np.empty((len(p) + 1,) * 2)  # twice the expected one; V comes first
    information[0, 0] = len(working.x) - len(phi)
    information[0, 1:] = information[1:, 0] = single - np.einsum("raa->r", phi_p)
    information[1:, 1:] = pair - 2 * np.tensordot(by_phi, rest, ((1, 2), (1, 2)))
    information[1:, 1:] -= np.einsum("rab,sba->rs", phi_p, phi_p)
    if not has_scale:
        information[0] = information[:, 0] = 0
    sizes = np.sqrt(np.append(len(working.x), pair.diagonal()).clip(1e-300))
    w_root = inverse_root(information / np.outer(sizes, sizes) / 2) / sizes

    left, right = (np.tensordot(w_root[:, 1:], each, 1) for each in (by_phi, rest))
    added = 2 * root @ np.tensordot(left, right, ((0, 1), (0, 1))) @ phi @ root.T
    slopes = root @ np.tensordot(w_root, np.vstack([phi[None], phi_p @ phi]), 1) @ root.T
    return Uncertainty("kenward-roger", fit.cov_beta + (added + added.T) / 2, fit.cov_beta, slopes)
