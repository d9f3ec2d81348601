"""Spline bases and their roughness penalties.

The definitions are those of Wood (2017), Generalized Additive Models, 2nd edition, chapter 5, so
that the fits equal mgcv's. Each constructor returns a `Penalised`: a basis, and the combinations of
its columns that the penalty does and does not touch.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from scipy import linalg, sparse
from scipy.spatial.distance import cdist

from statera._core.storage import stored
from statera._core.types import FloatArray, IntArray

# The eigenproblem of a thin plate spline grows with the square of this. It is mgcv's limit too.
MOST_THIN_PLATE_KNOTS = 2_000
_CHUNK_ENTRIES = 100_000  # of a block of radial functions, which then stays in the cache


class Basis(Protocol):
    def times(self, x: FloatArray, coefficients: FloatArray) -> FloatArray:
        """The functions that have these columns of coefficients, at each row of x."""


class Penalised(NamedTuple):
    """The coefficients of `basis` are `rough @ u + free @ beta`, and the penalty is |u|^2.

    The columns of `free` are orthonormal, and orthogonal to those of `rough`.
    """

    basis: Basis
    rough: FloatArray
    free: FloatArray

    def centred(self, means: FloatArray) -> "Penalised":
        """Without the constant: every function left has mean zero, given each basis function's."""
        of_free = means @ self.free
        constant = self.free @ of_free / (of_free @ of_free)
        rough = self.rough - np.outer(constant, means @ self.rough)
        # A reflection, which leaves alone the columns whose mean is zero already.
        mirror = of_free.copy()
        mirror[0] += np.copysign(np.linalg.norm(of_free), of_free[0])
        free = self.free - np.outer(self.free @ mirror, 2 * mirror / (mirror @ mirror))
        return Penalised(self.basis, rough, free[:, 1:])


def _rough_part(penalty: FloatArray, n_free: int = 0) -> FloatArray:
    """The penalised eigenvectors, scaled to a penalty of 1."""
    values, vectors = linalg.eigh(penalty)
    values = values[n_free:].clip(values[-1] * np.finfo(float).eps)
    return np.asarray(vectors[:, n_free:] / np.sqrt(values))


# Thin plate regression splines: Wood (2003), JRSS B 65, 95-114.


def _radial(x: FloatArray, knots: FloatArray, order: int) -> FloatArray:
    """The thin plate function of each distance. Its constant factor only rescales the penalty."""
    dimension = x.shape[1]
    half_power = order - dimension // 2
    squares = cdist(x, knots, "sqeuclidean")
    if dimension % 2:
        values = np.sqrt(squares)
        half_power, sign = half_power - 1, (-1) ** half_power
    else:
        values = np.log(np.maximum(squares, np.finfo(float).tiny))
        sign = (-1) ** (half_power + 1)
    for _ in range(half_power):
        values *= squares
    return np.asarray(values if sign > 0 else -values)


def _radial_sums(
    x: FloatArray, knots: FloatArray, order: int, weights: FloatArray | None = None
) -> FloatArray:
    """The radial functions of the sorted knots at x, times the `weights` if there are any."""
    if weights is None or x.shape[1] > 1:
        out = np.empty((len(x), len(knots) if weights is None else weights.shape[1]))
        stride = _CHUNK_ENTRIES // len(knots)
        for first in range(0, len(x), stride):
            block = _radial(x[first : first + stride], knots, order)
            out[first : first + stride] = block if weights is None else block @ weights
        return out
    # On a line, |x - knot|^p is a polynomial whose sign turns at the knot. Running sums over the
    # knots give its coefficients, by Horner's rule and the binomial theorem.
    power, below = 2 * order - 1, np.searchsorted(knots[:, 0], x[:, 0])
    out = np.zeros((len(x), weights.shape[1]))
    for degree in range(power + 1):
        sums = np.pad(weights, ((1, 0), (0, 0))).cumsum(axis=0)
        out = out * x + math.comb(power, degree) * (2 * sums - sums[-1])[below]
        weights = -knots * weights
    return (-1) ** order * out


def _monomials(x: FloatArray, order: int) -> FloatArray:
    """All products of x's columns with a degree below `order`, from the constant up."""
    columns = range(x.shape[1])
    choices = (itertools.combinations_with_replacement(columns, d) for d in range(order))
    return np.column_stack([x[:, list(c)].prod(axis=1) for c in itertools.chain(*choices)])


def thin_plate_null_size(dimension: int, order: int) -> int:
    """How many polynomials the penalty leaves free."""
    return math.comb(order + dimension - 1, dimension)


@stored("smooths.thin_plate")
@dataclass(frozen=True)
class ThinPlate:
    """Combinations of radial functions at the knots, then the polynomials.

    `knots` are measured from `centre`.
    """

    centre: FloatArray
    knots: FloatArray
    order: int
    combinations: FloatArray
    polynomial_sizes: FloatArray

    def times(self, x: FloatArray, coefficients: FloatArray) -> FloatArray:
        x = x - self.centre
        radial, polynomial = np.vsplit(coefficients, [self.combinations.shape[1]])
        out = _monomials(x, self.order) / self.polynomial_sizes @ polynomial
        if radial.any():
            out += _radial_sums(x, self.knots, self.order, self.combinations @ radial)
        return out


def _largest(lower: FloatArray, count: int) -> tuple[FloatArray, FloatArray]:
    """The eigenpairs largest in size, from a symmetric matrix's lower triangle."""
    values, vectors = np.linalg.eigh(np.tril(lower))
    top = np.argsort(-np.abs(values))[:count]
    return values[top], vectors[:, top]


def _leading_eigenpairs(
    times: Callable[[FloatArray], FloatArray], size: int, count: int
) -> tuple[FloatArray, FloatArray]:
    """Those largest in size of the symmetric matrix that `times` multiplies by, from block Lanczos
    steps with full reorthogonalisation.

    Blocks turn the work into matrix products, and find the repeated eigenvalues of a regular grid.
    """
    block = min(max(count // 8, 4), 16)
    most = size // 2  # with more steps, a full decomposition is as cheap
    space, projected = np.empty((most, size)), np.empty((most, most))
    new = np.linalg.qr(np.random.default_rng(0).standard_normal((size, block)))[0].T
    next_check = 2 * count
    for end in range(block, most + 1, block):
        last, known = slice(end - block, end), space[:end]
        space[last] = new
        image = times(new.T).T
        projected[last, :end] = image @ known.T
        rest = image - projected[last, :end] @ known
        if end >= next_check:
            values, vectors = _largest(projected[:end, :end], count)
            errors = np.linalg.norm(vectors[last].T @ rest, axis=1)
            # An eigenvector is then right to about five digits, or as far as rounding allows.
            if (errors < 1e-6 * np.abs(values) + 1e-14 * abs(values[0])).all():
                return values, known.T @ vectors
            next_check = end + count // 4
        new = np.linalg.qr(rest.T)[0].T
        new = np.linalg.qr((new - new @ known.T @ known).T)[0].T  # removes the rounding errors
    return _largest(times(np.eye(size)), count)


def _spread_sample(points: FloatArray, count: int) -> FloatArray:
    """A repeatable sample of sorted points that follows their density."""
    if len(points) <= count:
        return points
    return points[((np.arange(count) + 0.5) * len(points) / count).astype(np.int64)]


def thin_plate(x: FloatArray, distinct: FloatArray, size: int, order: int) -> Penalised:
    """The best approximation of rank `size` to the spline with a knot at each distinct point.
    Those come sorted."""
    centre = x.mean(axis=0)
    knots = _spread_sample(distinct, MOST_THIN_PLATE_KNOTS) - centre
    times: Callable[[FloatArray], FloatArray] = partial(_radial_sums, knots, knots, order)
    if x.shape[1] > 1:
        times = partial(np.matmul, _radial_sums(knots, knots, order))
    values, vectors = _leading_eigenpairs(times, len(knots), size)

    # The radial coefficients must be orthogonal to the polynomials at the knots.
    n_free = thin_plate_null_size(x.shape[1], order)
    allowed = np.linalg.qr(vectors.T @ _monomials(knots, order), mode="complete")[0][:, n_free:]
    combinations = vectors @ allowed @ _rough_part((allowed.T * values) @ allowed)
    sizes = np.sqrt((_monomials(x - centre, order) ** 2).mean(axis=0))
    basis = ThinPlate(centre, knots, order, combinations, sizes)
    return Penalised(basis, *np.hsplit(np.eye(size), [size - n_free]))


# Cubic regression splines: Wood (2017), sections 5.3.1 and 5.3.2.


@stored("smooths.cubic")
@dataclass(frozen=True)
class Cubic:
    """Cubic splines whose coefficients are their values at the knots.

    `values` and `curvatures` turn coefficients into the function and its second derivative at each
    knot. Beyond the knots, a cyclic spline repeats and any other continues as a line.
    """

    knots: FloatArray
    values: FloatArray
    curvatures: FloatArray
    cyclic: bool

    def times(self, x: FloatArray, coefficients: FloatArray) -> FloatArray:
        values, curvatures = self.values @ coefficients, self.curvatures @ coefficients
        knots, x = self.knots, x[:, 0]
        if self.cyclic:
            x = knots[0] + (x - knots[0]) % (knots[-1] - knots[0])
        inside = x.clip(knots[0], knots[-1])
        left = (np.searchsorted(knots, inside, "right") - 1).clip(0, len(knots) - 2)
        width = knots[left + 1] - knots[left]
        share, beyond = (inside - knots[left]) / width, (x - inside) / width
        out = np.zeros((len(x), values.shape[1]))
        for knot, near, outward in ((left, 1 - share, -beyond), (left + 1, share, beyond)):
            bend = (near**3 - near + (3 * near**2 - 1) * outward) * width**2 / 6
            out += (near + outward)[:, None] * values[knot]
            out += bend[:, None] * curvatures[knot]
        return out


def cubic(knots: FloatArray, cyclic: bool) -> Penalised:
    """The penalty is the integral of the squared second derivative."""
    widths, size = np.diff(knots), len(knots) - cyclic
    values = np.eye(size)[np.arange(len(knots)) % size]  # a cycle's last knot is its first
    bending = values if cyclic else values[:, 1:-1]  # a natural spline is straight at its ends

    # The slope is continuous at each knot: gram @ curvatures = jumps @ coefficients.
    left, right = bending[:-1], bending[1:]
    gram = (left.T * widths) @ (left / 3 + right / 6) + (right.T * widths) @ (left / 6 + right / 3)
    jumps = (left - right).T @ (np.diff(values, axis=0) / widths[:, None])
    curvatures = np.linalg.solve(gram, jumps)
    lines = _monomials((knots[:size, None] - knots.mean()) / widths.sum(), 1 if cyclic else 2)
    free = np.linalg.qr(lines)[0]
    free *= np.sign((free * lines).sum(axis=0))
    basis = Cubic(knots, values, bending @ curvatures, cyclic)
    return Penalised(basis, _rough_part(jumps.T @ curvatures, free.shape[1]), free)


# Markov random fields: Wood (2017), section 5.8.1.


@stored("smooths.areas")
@dataclass(frozen=True)
class Areas:
    """Functions that are constant in each area. x holds the areas' positions."""

    values: FloatArray

    def times(self, x: FloatArray, coefficients: FloatArray) -> FloatArray:
        return np.asarray((self.values @ coefficients)[x[:, 0].astype(np.int64)])


def markov_field(
    laplacian: sparse.csr_array, components: IntArray, counts: IntArray, size: int
) -> Penalised:
    """The penalty sums the squared differences between neighbours, so that each connected
    component has a free level. With fewer functions than areas, the smoothest are kept, relative
    to their sum of squares over the rows; an area without rows counts as having one."""
    n_areas, n_free = len(components), int(components.max()) + 1
    penalty = laplacian.toarray()
    if size == n_areas:
        levels = np.eye(n_free)[components] / np.sqrt(np.bincount(components))
        return Penalised(Areas(np.eye(size)), _rough_part(penalty, n_free), levels)
    roots = np.sqrt(counts.clip(1))
    values, vectors = linalg.eigh(penalty / np.outer(roots, roots), subset_by_index=(0, size - 1))
    free, rough = np.hsplit(np.eye(size), [n_free])
    return Penalised(Areas(vectors / roots[:, None]), rough / np.sqrt(values[n_free:]), free)
