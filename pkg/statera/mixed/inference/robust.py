"""Cluster-robust (CR2) standard errors, with Satterthwaite's degrees of freedom.

The estimate's error is a sum over clusters of independent scores, so the spread of those scores
gives its covariance whatever the true covariance within a cluster is. Fitted residuals are too
small, and CR2 enlarges them just enough to be unbiased if the model's covariance is right (Bell and
McCaffrey, 2002). The degrees of freedom and the joint test are those of Pustejovsky and Tipton
(2018), whose R package is clubSandwich.

Everything here is in coordinates in which the model's covariance of the coefficients is I.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from statera._core.blas import one_blas_thread
from statera._core.errors import InputError, listing
from statera._core.memory import require_memory
from statera._core.storage import stored
from statera._core.types import FloatArray, IntArray
from statera._numerics.sandwich import covariance_of_sum
from statera.mixed.fitted import Fitted
from statera.mixed.formula.columns import as_factor, read_column
from statera.mixed.inference.uncertainty import Uncertainty, quadratic
from statera.mixed.inference.working import JointWorking, Working

_NEGLIGIBLE = 1e-9  # a share that may be rounding error: of a vector's length, or of 1 - leverage
_SETTLED = 1e-7  # the change at which a Krylov space is large enough; the target is 1e-3


def _transposed(stack: FloatArray) -> FloatArray:
    return stack.transpose(0, 2, 1)


class Clusters:
    """The rows by cluster, in stacks that NumPy can work on at once.

    Clusters whose sizes are within a factor of two share a stack, padded with rows of zeros.
    """

    def __init__(self, codes: IntArray) -> None:
        self.codes = codes
        sizes = np.bincount(codes)
        self.count = len(sizes)
        order = codes.argsort(kind="stable")
        starts = sizes.cumsum() - sizes
        classes = np.ceil(np.log2(sizes))
        self.places = []  # for each stack, clusters x rows; the padding points past the last row
        for each in np.unique(classes):
            members = np.flatnonzero(classes == each)
            within = np.arange(sizes[members].max())
            rows = order.take(starts[members, None] + within, mode="clip")
            self.places.append(np.where(within < sizes[members, None], rows, len(codes)))

    def stacks(self, values: FloatArray) -> list[FloatArray]:
        """Rows x columns, as clusters x rows x columns."""
        padded = np.vstack([values, np.zeros(values.shape[1])])
        return [padded[places] for places in self.places]

    def rows(self, stacks: list[FloatArray]) -> FloatArray:
        """The reverse of `stacks`. Those with fewer columns are filled up with zeros."""
        values = np.zeros((len(self.codes) + 1, max(stack.shape[2] for stack in stacks)))
        for places, stack in zip(self.places, stacks, strict=True):
            values[places, : stack.shape[2]] = stack
        return values[:-1]

    def products(self, left: FloatArray, right: FloatArray) -> FloatArray:
        """left' right over each cluster's rows."""
        pairs = zip(self.stacks(left), self.stacks(right), strict=True)
        return np.concatenate([_transposed(a) @ b for a, b in pairs])

    def separate(self, times: Callable[[FloatArray], FloatArray], shape: tuple[int, ...]) -> bool:
        """Whether an operator on arrays of this shape keeps each cluster's rows to themselves.
        Only then does it commute with scaling each cluster by a random number."""
        rng = np.random.default_rng(0)
        probe, factors = (
            rng.standard_normal(shape),
            rng.standard_normal(self.count)[self.codes, None],
        )
        product = times(probe)
        return bool(
            np.abs(times(factors * probe) - factors * product).max() <= 1e-7 * np.abs(product).max()
        )


class _Adjusted(NamedTuple):
    """For each cluster, with G'e its adjusted score: G'e, G'VG and G'X."""

    scores: FloatArray
    own: FloatArray
    cross: FloatArray


@stored("mixed.robust_uncertainty")
@dataclass(frozen=True)
class Robust(Uncertainty):
    """`covariance` is CR2's, and `plain` the model's. `root` takes a linear combination into the
    coordinates of `own` and `cross`, which are those of `_Adjusted`."""

    cluster: str
    root: FloatArray
    own: FloatArray
    cross: FloatArray

    def of(self, rows: FloatArray) -> Self:
        return replace(super().of(rows), root=rows @ self.root)

    def expected(self, rows: FloatArray) -> FloatArray:
        """The mean of these combinations' robust covariance, if the model's covariance is right."""
        whitened = rows @ self.root
        mean = self.own.sum(axis=0) - np.einsum(
            "jab,jcb->ac", self.cross, self.cross, optimize=True
        )
        return np.asarray(whitened @ mean @ whitened.T)

    def df(self, rows: FloatArray) -> FloatArray:
        """A robust variance is a sum of squares, one for each cluster, of variables that have the
        covariance P = diag(d) - BB' under the model. It has tr(P)^2 / tr(P^2) degrees of
        freedom."""
        found = np.full(len(rows), np.inf)
        stride = max(2_000_000 // self.cross[:, 0].size, 1)  # rows at a time, to bound the memory
        for first in range(0, len(rows) if self.method != "normal" else 0, stride):
            whitened = rows[first : first + stride] @ self.root
            d = quadratic(whitened, self.own).T
            b = (whitened @ self.cross).transpose(1, 0, 2)
            lengths = (b**2).sum(axis=2)
            squares = (d * (d - 2 * lengths)).sum(axis=1) + ((_transposed(b) @ b) ** 2).sum(
                axis=(1, 2)
            )
            with np.errstate(divide="ignore", invalid="ignore"):
                found[first : first + stride] = (d - lengths).sum(axis=1) ** 2 / squares
        return found

    def f_test(self, rows: FloatArray, misses: FloatArray) -> tuple[float, float, float]:
        """NaN where the clusters are too few to test so many rows at once."""
        if len(rows) and np.isfinite(self.covariance).all():
            root = np.linalg.cholesky(rows @ self.plain @ rows.T)
            standard = np.linalg.solve(root, rows)
            if np.linalg.eigvalsh(standard @ self.covariance @ standard.T)[0] < _NEGLIGIBLE:
                return np.nan, np.nan, np.nan
        return super().f_test(rows, misses)

    def _reference(self, rows: FloatArray) -> tuple[float, float]:
        """The approximate Hotelling test (HTZ): the robust covariance is taken for a Wishart matrix
        with the same mean and total variance."""
        q = len(rows)
        whitened = np.linalg.solve(np.linalg.cholesky(self.expected(rows)), rows) @ self.root
        d = whitened @ self.own @ whitened.T
        b = whitened @ self.cross
        flat = b.reshape(len(b), -1)
        gram = (flat.T @ flat).reshape(2 * b.shape[1:])
        within = b @ _transposed(b)
        # With P_jk = d_j [j = k] - b_j b_k', the total variance is sum tr(P_jk^2) + tr(P_jk)^2.
        trace_d, trace_within = np.einsum("jss->j", d), np.einsum("jss->j", within)
        total = (d * (d - 2 * within)).sum() + trace_d @ (trace_d - 2 * trace_within)
        total += np.einsum("satb,tasb->", gram, gram) + (gram**2).sum()
        wishart_df = q * (q + 1) / total
        ddf = wishart_df - q + 1
        return (float(ddf), float(ddf / wishart_df)) if ddf > 0 else (np.nan, np.nan)


def _of_remainder(leverage: FloatArray, power: float) -> tuple[FloatArray, IntArray]:
    """(I - leverage)^power for each cluster, leaving out the directions in which it is zero; and
    the number of those. They belong to coefficients that the cluster alone determines."""
    values, axes = np.linalg.eigh(leverage)
    alone = 1 - values < 100 * _NEGLIGIBLE
    factors = np.where(alone, 0, np.where(alone, 1, 1 - values) ** power)
    return (axes * factors[:, None]) @ _transposed(axes), alone.sum(axis=1)


def _adjust_in(basis: FloatArray, precision: FloatArray, data: FloatArray) -> _Adjusted:
    """CR2 within a subspace of each cluster's rows. `precision` is V^-1 times the `basis`, whose
    columns are orthonormal or zero, and `data` holds X and then the residuals.

    G = A V^-1 X, where the symmetric A gives the residuals the covariance V again:
    A = V^1/2 (CC')^-1/2 V^1/2 with C = V (I - H)^1/2 and H = V^-1/2 XX' V^-1/2.
    """
    small = _transposed(basis) @ precision
    diagonal = np.einsum("jaa->ja", small)
    diagonal += (diagonal == 0) * np.where(diagonal.any(axis=1), diagonal.max(axis=1), 1)[:, None]
    inverse, axes = np.linalg.eigh(small)
    sd = inverse[:, :, None] ** -0.5  # in the axes of V, which is diagonal there
    rotated = _transposed(axes) @ (_transposed(basis) @ data)
    x, residuals = rotated[:, :, :-1], rotated[:, :, -1]
    whitened = x / sd
    remainder, n_alone = _of_remainder(whitened @ _transposed(whitened), 0.5)
    left, sizes, _ = np.linalg.svd(sd**2 * remainder)
    sizes[np.arange(sizes.shape[1])[::-1] < n_alone[:, None]] = np.inf
    g = sd * ((left / sizes[:, None]) @ (_transposed(left) @ whitened))
    scores = np.einsum("jap,ja->jp", g, residuals)
    return _Adjusted(scores, _transposed(g) @ (sd**2 * g), _transposed(g) @ x)


def _new_directions(block: FloatArray, basis: FloatArray) -> FloatArray:
    """Orthonormal columns for what the block adds to each cluster's basis, padded with zeros."""
    length = np.linalg.norm(block, axis=(1, 2))
    for _ in range(2):  # once is not enough where most of the block cancels
        block = block - basis @ (_transposed(basis) @ block)
    if not (np.linalg.norm(block, axis=(1, 2)) > _NEGLIGIBLE * length).any():
        return block[:, :, :0]
    left, sizes, _ = np.linalg.svd(block, full_matrices=False)
    new = sizes > _NEGLIGIBLE * length[:, None]
    return np.asarray((left * new[:, None])[:, :, : new.sum(axis=1).max()])


def _adjust_residuals(
    times_precision: Callable[[FloatArray], FloatArray], data: FloatArray, clusters: Clusters
) -> _Adjusted:
    """clubSandwich's CR2, with no matrix of a cluster's rows by its rows.

    A differs from I only on the span of X, V^-1 X, V^-2 X and so on (a block Krylov space). With
    random effects alone, that span is complete after a step or two. With correlated residuals it
    grows until the answer settles, and at the latest until it holds all of a cluster's rows.
    """
    stacks = clusters.stacks(data)
    bases = [stack[:, :, :0] for stack in stacks]
    images = list(bases)
    blocks = [_new_directions(stack[:, :, :-1], stack[:, :, :0]) for stack in stacks]
    last, step = None, 0
    while True:
        step += 1
        require_memory(
            40.0 * len(data) * max(b.shape[2] for b in bases), "cluster=", "Use smaller clusters."
        )
        products = clusters.stacks(times_precision(clusters.rows(blocks)))
        for k, block in enumerate(blocks):
            image = products[k][:, :, : block.shape[2]]
            bases[k] = np.concatenate([bases[k], block], axis=2)
            images[k] = np.concatenate([images[k], image], axis=2)
            blocks[k] = _new_directions(image, bases[k])
        complete = not any(block.size for block in blocks)
        if complete or (step > 2 and step & (step - 1) == 0):  # at steps 4, 8, 16 and so on
            parts = [_adjust_in(*each) for each in zip(bases, images, stacks, strict=True)]
            found = _Adjusted(*map(np.concatenate, zip(*parts, strict=True)))
            if complete or (last is not None and np.abs(found.scores - last).max() < _SETTLED):
                return found
            last = found.scores


def _adjust_scores(information: FloatArray, scores: FloatArray) -> _Adjusted:
    """CR2 for a model without residuals of its own (Kauermann and Carroll, 2001), from each
    cluster's share of the information. Its fitted score has the covariance I_j - I_j^2."""
    factor = _of_remainder(information, -0.5)[0]
    cross = factor @ information
    return _Adjusted(np.einsum("jab,jb->ja", factor, scores), cross @ factor, cross)


def read_clusters(fitted: Fitted, name: str, rows: IntArray) -> Clusters:
    """`rows` are the positions of the rows in use."""
    factor = as_factor(read_column(fitted.raw[name], name)).take(rows)
    if factor.missing.any():
        raise InputError(
            f"cluster={name!r} is missing in {factor.missing.sum():,} of the rows used."
        )
    clusters = Clusters(factor.without_unused().codes)
    if clusters.count < 2:
        raise InputError(
            f"cluster={name!r} has one value, and robust errors need several clusters."
        )
    return clusters


def _not_separate(fitted: Fitted, clusters: Clusters, name: str) -> InputError:
    groupings = (g for each in fitted.model.all_matrices.values() for g in each.groupings)
    crossing = [g.name for g in groupings if not g.constant_within(clusters.codes)]
    return InputError(
        f"The model links rows of different clusters of {name}"
        + f", through {listing(crossing)}" * bool(crossing)
        + ". Robust errors need independent clusters: choose clusters that contain whole groups, "
        "or make the crossing term a fixed effect."
    )


@one_blas_thread()
def cluster_robust(fitted: Fitted, name: str, rows: IntArray) -> Robust:
    """For a linear model's mean, or for all predictors of another family."""
    clusters = read_clusters(fitted, name, rows)
    size = len(fitted.estimate.all_beta)
    require_memory(80.0 * clusters.count * size**2, "cluster=", "Use fewer, larger clusters.")
    if fitted.model.response.family.is_linear:
        working = Working(fitted)
        # Rows are scaled to equal weight, so that their weights do not enlarge the Krylov space.
        scale = np.sqrt(fitted.model.response.weights)[:, None]

        def times_precision(values: FloatArray) -> FloatArray:
            return working.times_precision(values / scale) / scale

        if not clusters.separate(times_precision, (len(scale), 1)):
            raise _not_separate(fitted, clusters, name)
        plain = fitted.estimate.cov_beta
        root = np.linalg.cholesky(plain)
        data = scale * np.column_stack([working.x @ root, working.residuals])
        adjusted = _adjust_residuals(times_precision, data, clusters)
    else:
        joint = JointWorking(fitted)
        if not clusters.separate(joint.times_precision, (*joint.scores.shape, 1)):
            raise _not_separate(fitted, clusters, name)
        information, scores = joint.totals(clusters.products)
        plain = np.linalg.inv(information.sum(axis=0))
        try:
            root = np.linalg.cholesky(plain)
        except np.linalg.LinAlgError:
            raise InputError(
                "Some coefficient is not determined, so cluster= cannot be used."
            ) from None
        information, scores = root.T @ information @ root, scores @ root
        scores -= information @ scores.sum(axis=0)  # Laplace's determinant leaves a small sum
        adjusted = _adjust_scores(information, scores)
    covariance = covariance_of_sum(adjusted.scores @ root.T)
    no_slopes = np.zeros((0, *plain.shape))
    return Robust(
        "satterthwaite", covariance, plain, no_slopes, name, root, adjusted.own, adjusted.cross
    )
