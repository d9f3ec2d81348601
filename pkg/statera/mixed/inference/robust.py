"""Cluster-robust (CR2) standard errors, with Satterthwaite's degrees of freedom.

The estimate's error is a sum over clusters of independent scores, so the spread of those scores
gives its covariance whatever the true covariance within a cluster is. Fitted residuals are too
small, and CR2 enlarges them just enough to be unbiased if the model's covariance is right (Bell and
McCaffrey, 2002). The degrees of freedom and the joint test are those of Pustejovsky and Tipton
(2018), whose R package is clubSandwich.

Random effects that span several clusters, such as a smooth or a crossed factor, are treated as
further coefficients with a prior. Their share of the covariance stays the model's.

Everything here is in coordinates in which the model's covariance of the coefficients is I.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple, Self

import numpy as np

from statera._core.blas import one_blas_thread
from statera._core.errors import InputError, TooLargeError, listing
from statera._core.memory import require_memory
from statera._core.storage import stored
from statera._core.types import FloatArray, IntArray
from statera._numerics.sandwich import covariance_of_sum
from statera.mixed.fitted import Fitted
from statera.mixed.formula.columns import as_factor, read_column
from statera.mixed.inference.uncertainty import Uncertainty, quadratic
from statera.mixed.inference.working import JointWorking, Working
from statera.mixed.marginal import Part
from statera.mixed.prediction.conditional import linear_predictor

_NEGLIGIBLE = 1e-9  # a share that may be rounding error: of a vector's length, or of 1 - leverage
_SETTLED = 1e-7  # the change at which a Krylov space is large enough; the target is 1e-3
_MOST_SHARED_EFFECTS = 1_000  # their dense matrices cost the cube of this in every cluster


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

    def check_separate(
        self, times: Callable[[FloatArray], FloatArray], shape: tuple[int, ...]
    ) -> None:
        """Refuse a V^-1, on arrays of this shape, that links the rows of different clusters. Only
        one that does not commutes with scaling each cluster by a random number."""
        rng = np.random.default_rng(0)
        probe = rng.standard_normal(shape)
        factors = rng.standard_normal(self.count)[self.codes, None]
        scaled_first = times(factors * probe)
        scaled_last = factors * times(probe)
        # Woodbury's identity loses nine digits under dispformula="~ 0", hence the wide bound.
        if np.abs(scaled_first - scaled_last).max() > 1e-4 * np.abs(scaled_last).max():
            raise InputError(
                "correlation=, or a random term of ziformula or dispformula, links the rows of "
                "different clusters. Choose clusters that contain whole groups."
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
    coordinates of `own` and `cross`, which are those of `_Adjusted`. `shared` names the random
    terms that span clusters, `shares` are their parts of the covariance, and `shares_df` the
    degrees of freedom of those."""

    cluster: str
    root: FloatArray
    own: FloatArray
    cross: FloatArray
    shared: tuple[str, ...]
    shares: FloatArray
    shares_df: FloatArray

    def of(self, rows: FloatArray) -> Self:
        return replace(super().of(rows), root=rows @ self.root, shares=rows @ self.shares @ rows.T)

    def plus(self, known: FloatArray) -> Self:
        shares = np.vstack([self.shares, known[None]])
        df = np.append(self.shares_df, np.inf)
        return replace(super().plus(known), shares=shares, shares_df=df)

    def expected(self, rows: FloatArray) -> FloatArray:
        """The mean of these combinations' robust covariance, if the model's covariance is right."""
        whitened = rows @ self.root
        mean = self.own.sum(axis=0) - np.einsum(
            "jab,jcb->ac", self.cross, self.cross, optimize=True
        )
        return np.asarray(whitened @ mean @ whitened.T + rows @ self.shares.sum(axis=0) @ rows.T)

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
            shares = quadratic(rows[first : first + stride], self.shares)
            mean = (d - lengths).sum(axis=1) + shares.sum(axis=0)
            squares += (1 / self.shares_df) @ shares**2
            with np.errstate(divide="ignore", invalid="ignore"):
                found[first : first + stride] = mean**2 / squares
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
        rows = np.linalg.solve(np.linalg.cholesky(self.expected(rows)), rows)
        whitened = rows @ self.root
        d = whitened @ self.own @ whitened.T
        b = whitened @ self.cross
        flat = b.reshape(len(b), -1)
        gram = (flat.T @ flat).reshape(2 * b.shape[1:])
        within = b @ _transposed(b)
        # With P_jk = d_j [j = k] - b_j b_k', the total variance is sum tr(P_jk^2) + tr(P_jk)^2.
        trace_d = np.einsum("jss->j", d)
        trace_within = np.einsum("jss->j", within)
        total = (d * (d - 2 * within)).sum() + trace_d @ (trace_d - 2 * trace_within)
        total += np.einsum("satb,tasb->", gram, gram) + (gram**2).sum()
        shares = rows @ self.shares @ rows.T
        total += (np.einsum("kss->k", shares) ** 2 + (shares**2).sum(axis=(1, 2))) @ (
            1 / self.shares_df
        )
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


def _adjust_in(basis: FloatArray, precision: FloatArray, data: FloatArray, count: int) -> _Adjusted:
    """CR2 within a subspace of each cluster's rows. `precision` is V^-1 times the `basis`, whose
    columns are orthonormal or zero, and `data` holds X and then the residuals. The scores are
    those of the first `count` coefficients.

    G = A V^-1 X, where the symmetric A gives the residuals the covariance V again:
    A = V^1/2 (CC')^-1/2 V^1/2 with C = V (I - H)^1/2 and H = V^-1/2 XX' V^-1/2.
    """
    small = _transposed(basis) @ precision
    diagonal = np.einsum("jaa->ja", small)
    diagonal += (diagonal == 0) * np.where(diagonal.any(axis=1), diagonal.max(axis=1), 1)[:, None]
    inverse, axes = np.linalg.eigh(small)
    sd = inverse[:, :, None] ** -0.5  # in the axes of V, which is diagonal there
    rotated = _transposed(axes) @ (_transposed(basis) @ data)
    x = rotated[:, :, :-1]
    residuals = rotated[:, :, -1]
    whitened = x / sd
    remainder, n_alone = _of_remainder(whitened @ _transposed(whitened), 0.5)
    left, sizes, _ = np.linalg.svd(sd**2 * remainder)
    sizes[np.arange(sizes.shape[1])[::-1] < n_alone[:, None]] = np.inf
    g = sd * ((left / sizes[:, None]) @ (_transposed(left) @ whitened[:, :, :count]))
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
    times_precision: Callable[[FloatArray], FloatArray],
    data: FloatArray,
    clusters: Clusters,
    count: int,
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
    last = None
    step = 0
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
            parts = [_adjust_in(*each, count) for each in zip(bases, images, stacks, strict=True)]
            found = _Adjusted(*map(np.concatenate, zip(*parts, strict=True)))
            if complete or (last is not None and np.abs(found.scores - last).max() < _SETTLED):
                return found
            last = found.scores


def _adjust_scores(information: FloatArray, scores: FloatArray, count: int) -> _Adjusted:
    """CR2 for a model without residuals of its own (Kauermann and Carroll, 2001), from each
    cluster's share of the information. Its fitted score has the covariance I_j - I_j^2."""
    factor = _of_remainder(information, -0.5)[0][:, :count]
    cross = factor @ information
    return _Adjusted(np.einsum("jab,jb->ja", factor, scores), cross @ _transposed(factor), cross)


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


def _spans_clusters(part: Part, clusters: Clusters) -> bool:
    """Whether some set of dependent effects has rows in two clusters."""
    rows, sets = part.touches()
    codes = clusters.codes[rows]
    some_cluster = np.zeros(part.sets.max() + 1, dtype=np.int64)
    some_cluster[sets] = codes
    return bool((some_cluster[sets] != codes).any())


def _without_shared(fitted: Fitted, clusters: Clusters) -> tuple[Fitted, dict[str, FloatArray]]:
    """The fit with the mean's terms that span clusters moved into its offset, and by name the
    columns of those terms, whose coefficients have standard normal priors."""
    matrices = fitted.model.matrices
    fit = fitted.estimate
    columns: dict[str, FloatArray] = {}
    if not matrices.terms and all(g.constant_within(clusters.codes) for g in matrices.groupings):
        return fitted, columns
    parts = Working(fitted).marginal.parts
    stays = [not _spans_clusters(part, clusters) for part in parts]
    for part in compress(parts, np.logical_not(stays)):
        if sum(each.shape[1] for each in columns.values()) + part.z.shape[1] > _MOST_SHARED_EFFECTS:
            raise TooLargeError(
                f"The effects of {listing([*columns, part.name])} span clusters, and robust errors "
                f"allow at most {_MOST_SHARED_EFFECTS:,} such effects. Choose clusters that "
                "contain whole groups."
            )
        variances, axes = np.linalg.eigh(part.covariance(np.eye(part.z.shape[1])))
        columns[part.name] = part.z @ (axes * np.sqrt(variances.clip(0)))
    groups = stays[: len(matrices.groupings)]
    terms = stays[len(matrices.groupings) :]
    rest = replace(
        matrices,
        groupings=list(compress(matrices.groupings, groups)),
        terms=list(compress(matrices.terms, terms)),
    )
    rest_fit = replace(
        fit,
        loadings=list(compress(fit.loadings, groups)),
        modes=list(compress(fit.modes, groups)),
        terms=list(compress(fit.terms, terms)),
    )
    moved = linear_predictor(fit, matrices) - linear_predictor(rest_fit, rest)
    model = replace(fitted.model, matrices=replace(rest, offset=rest.offset + moved))
    return Fitted(model, rest_fit, fitted.raw, fitted.reml), columns


def _root(information: FloatArray, count: int) -> FloatArray:
    """The lower Cholesky root of the covariance. The coefficients after the first `count` have
    standard normal priors."""
    information = information + np.diag(np.arange(len(information)) >= count)
    try:  # with the order reversed, the inverse of a Cholesky factor is lower triangular too
        reverse = np.linalg.cholesky(information[::-1, ::-1])
    except np.linalg.LinAlgError:
        raise InputError(
            "Some coefficient is not determined, so cluster= cannot be used."
        ) from None
    return np.asarray(np.tril(np.linalg.inv(reverse).T[::-1, ::-1]))


def _of_linear(
    fitted: Fitted, further: FloatArray, clusters: Clusters
) -> tuple[FloatArray, _Adjusted]:
    working = Working(fitted)
    count = len(fitted.estimate.beta)
    # Rows are scaled to equal weight, so that their weights do not enlarge the Krylov space.
    scale = np.sqrt(fitted.model.response.weights)[:, None]

    def times_precision(values: FloatArray) -> FloatArray:
        return working.times_precision(values / scale) / scale

    clusters.check_separate(times_precision, (len(scale), 1))
    first = np.linalg.cholesky(fitted.estimate.cov_beta)  # spares X'V^-1 X the columns' units
    x = scale * np.hstack([working.x @ first, further])
    root = _root(x.T @ times_precision(x), count)
    data = np.column_stack([x @ root, scale[:, 0] * working.residuals])
    root[:count] = first @ root[:count]
    return root, _adjust_residuals(times_precision, data, clusters, count)


def _of_other(
    fitted: Fitted, further: FloatArray, clusters: Clusters
) -> tuple[FloatArray, _Adjusted]:
    joint = JointWorking(fitted, further)
    count = len(fitted.estimate.all_beta)
    clusters.check_separate(joint.times_precision, (*joint.scores.shape, 1))
    information, scores = joint.totals(clusters.products)
    root = _root(information.sum(axis=0), count)
    information = root.T @ information @ root
    # Laplace's determinant leaves the scores a small sum, which one Newton step takes away.
    step = scores[:, :count].sum(axis=0) @ root[:count]
    return root, _adjust_scores(information, scores @ root - information @ step, count)


@one_blas_thread()
def cluster_robust(fitted: Fitted, name: str, rows: IntArray) -> Robust:
    """For a linear model's mean, or for all predictors of another family."""
    clusters = read_clusters(fitted, name, rows)
    rest, shared = _without_shared(fitted, clusters)
    further = np.hstack([np.zeros((len(rows), 0)), *shared.values()])
    size = len(fitted.estimate.all_beta)
    width = size + further.shape[1]
    if fitted.model.is_linear:
        require_memory(40.0 * clusters.count * size * width, "cluster=", "Use fewer coefficients.")
        root, adjusted = _of_linear(rest, further, clusters)
    else:
        require_memory(40.0 * clusters.count * width**2, "cluster=", "Use fewer coefficients.")
        root, adjusted = _of_other(rest, further, clusters)
    count = adjusted.scores.shape[1]
    own_root = root[:count, :count]
    smooths = {each.name for each in fitted.terms() if each.term.is_population}
    shares = np.zeros((len(shared), count, count))
    shares_df = np.full(len(shared), np.inf)
    first = count
    for k, (term, columns) in enumerate(shared.items()):
        effects = root[first : first + columns.shape[1]]
        first += len(effects)
        with_coefficients = effects[:, :count] @ own_root.T
        shares[k] = with_coefficients.T @ with_coefficients
        if term not in smooths:  # its variance rests on its effective number of effects
            shares_df[k] = max(len(effects) - (effects**2).sum(), 1)
    root = own_root
    covariance = covariance_of_sum(adjusted.scores @ root.T) + shares.sum(axis=0)
    return Robust(
        method="satterthwaite",
        covariance=covariance,
        plain=root @ root.T,
        slopes=np.zeros((0, count, count)),
        cluster=name,
        root=root,
        own=adjusted.own,
        cross=adjusted.cross,
        shared=tuple(shared),
        shares=shares,
        shares_df=shares_df,
    )
