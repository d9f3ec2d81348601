"""A score test for fixed slopes that vary between groups but have no random term.

Take from a column x, within each level, what that level's own effects can reproduce. The rest has
a score u_j in level j, whose variance is at most the information I_j if the model is right. A
slope variance tau^2 adds tau^2 I_j^2 to it. So the spread of the u_j tests for tau^2 (Lin, 1997)
and estimates it, as in a meta-analysis of the levels' slopes.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from statera._core.blas import one_blas_thread
from statera._core.types import FloatArray
from statera.mixed.diagnostics.standard_errors import ALPHA, MATERIAL_RATIO
from statera.mixed.engine.tall import level_totals
from statera.mixed.fitted import Fitted
from statera.mixed.formula.columns import Factor, Variable
from statera.mixed.formula.design import Grouping
from statera.mixed.inference.fixed_part import FixedPart

_NEGLIGIBLE = 1e-9  # a share of a sum of squares that may be rounding


class OmittedSlope(NamedTuple):
    """The slope in `column` varies by `grouping`, and makes some standard error `ratio` times too
    small."""

    grouping: Grouping
    column: int
    ratio: float


class _Spread(NamedTuple):
    """For each column, the sum of squares of the u_j about a common slope. Its mean is `expected`
    plus tau^2 times `gain`, and without tau^2 its variance is twice `gain`."""

    squares: FloatArray
    expected: FloatArray
    gain: FloatArray

    def pvalues(self, dispersion: float = 1.0) -> FloatArray:
        """By the scaled chi-square with those moments."""
        df = self.expected**2 / self.gain
        return np.asarray(special.chdtrc(df, df * self.squares / (dispersion * self.expected)))


class _WithinLevels:
    """The rows' scores and the fixed columns, clear of one grouping's own effects."""

    def __init__(self, g: Grouping, x: FloatArray, score: FloatArray, weight: FloatArray) -> None:
        self.g = g
        self.x = x
        self.weight = weight
        self.basis: list[FloatArray] = []  # orthonormal within each level
        for z in g.z.T:
            rest = self.cleared(z)
            size = self.sums(weight * rest**2)
            size[size <= _NEGLIGIBLE * self.sums(weight * z**2)] = np.inf
            self.basis.append(rest / np.sqrt(size)[g.codes])
        self.score = score - weight * sum(q * self.sums(q * score)[g.codes] for q in self.basis)

        whole = np.array([self.sums(weight * column * column) for column in x.T]).T
        within = whole - sum(self.totals(weight * q, x) ** 2 for q in self.basis)
        varies = within > _NEGLIGIBLE * whole
        self.columns = np.flatnonzero(varies.sum(axis=0) > 1)
        self.information = (within * varies)[:, self.columns]
        self.u = (self.totals(self.score, x) * varies)[:, self.columns]

    def sums(self, values: FloatArray) -> FloatArray:
        return np.asarray(np.bincount(self.g.codes, values, len(self.g.levels)), float)

    def totals(self, weights: FloatArray, x: FloatArray) -> FloatArray:
        return level_totals(self.g.codes, len(self.g.levels), weights, x)

    def cleared(self, values: FloatArray) -> FloatArray:
        for q in self.basis:
            values = values - q * self.sums(self.weight * q * values)[self.g.codes]
        return values

    @cached_property
    def spread(self) -> _Spread:
        total = self.information.sum(axis=0)
        shares = self.information / total
        second = (shares**2).sum(axis=0)
        third = (shares**3).sum(axis=0)
        squares = ((self.u - shares * self.u.sum(axis=0)) ** 2).sum(axis=0)
        return _Spread(squares, total * (1 - second), total**2 * (second - 2 * third + second**2))

    def dispersion(self, k: int, x: FloatArray) -> float:
        """The scores' variance about each level's own slope in the cleared column x, over the
        model's and at least 1. Overdispersion and uneven noise are thus not taken for a slope."""
        codes = self.g.codes
        weight = self.weight
        information = self.information[:, k]
        inverse = np.divide(1, information, out=np.zeros(len(information)), where=information > 0)
        rest = self.score - weight * x * (self.u[:, k] * inverse)[codes]
        leverage = weight * (x**2 * inverse[codes] + sum(q**2 for q in self.basis))
        expected = x**2 @ (weight * (1 - leverage))
        if expected <= _NEGLIGIBLE * information.sum():
            return 1.0
        return max(float(x**2 @ rest**2 / expected), 1.0)


def _pulls(fitted: Fitted, weight: FloatArray) -> FloatArray:
    """Rows x coefficients: how many standard errors each moves per unit of a row's response. The
    intercept's are left at zero."""
    matrices = fitted.model.matrices
    cov = fitted.estimate.cov_beta
    x = fitted.marginal(weight).times_precision(matrices.x)
    slopes = np.array([name != "(Intercept)" for name in matrices.columns])
    return np.asarray(x @ (cov / np.sqrt(cov.diagonal()) * slopes))


@one_blas_thread()
def omitted_slopes(fitted: Fitted, score: FloatArray, weight: FloatArray) -> list[OmittedSlope]:
    """Those that are beyond chance and matter, in the order of groupings and columns."""
    matrices = fitted.model.matrices
    n = len(fitted.model.response.y)
    # With too few rows for a further effect per level, a slope cannot be told from noise.
    roomy = [g for g in matrices.groupings if len(g.levels) * (len(g.columns) + 1) < n]
    if not roomy or matrices.columns in ([], ["(Intercept)"]):
        return []
    if fitted.model.correlation is not None:  # the test takes rows to be independent
        return []
    found = []
    pulls = None
    views = [_WithinLevels(g, matrices.x, score, weight) for g in roomy]
    alpha = ALPHA / max(sum(len(view.columns) for view in views), 1)
    for view in views:
        with np.errstate(all="ignore"):  # one level may hold all of a column's information
            spread = view.spread
            suspects = np.flatnonzero(spread.pvalues() < alpha).tolist()
        for k in suspects:
            x = view.cleared(matrices.x[:, view.columns[k]])
            dispersion = view.dispersion(k, x)
            with np.errstate(all="ignore"):
                if spread.pvalues(dispersion)[k] >= alpha:
                    continue
            variance = (spread.squares[k] - dispersion * spread.expected[k]) / spread.gain[k]
            pulls = _pulls(fitted, weight) if pulls is None else pulls
            ratio = np.sqrt(1 + variance * (view.totals(x, pulls) ** 2).sum(axis=0).max())
            if ratio > MATERIAL_RATIO:
                found.append(OmittedSlope(view.g, int(view.columns[k]), float(ratio)))
    return found


def _varies_within(variable: Variable, g: Grouping) -> bool:
    values = variable.codes if isinstance(variable, Factor) else variable.values
    return not g.constant_within(values).all()


def describe(found: list[OmittedSlope], part: FixedPart) -> str:
    """The finding, with a random term for each grouping concerned."""
    slopes: dict[str, dict[str, None]] = {}
    for g, column, _ in found:
        term = part.terms.terms[part.term_of[part.kept[column]]]
        within = [label for label in term if _varies_within(part.variables[label], g)]
        group = ":".join(part.design.bars_by_group()[g.name][0].group)
        slopes.setdefault(group, {})[":".join(within or term)] = None
    terms = " and ".join(f"({' + '.join(names)} | {group})" for group, names in slopes.items())
    return (
        "A slope varies between groups but is only fixed in the model, so standard errors are too "
        f"small, by a factor of up to {max(each.ratio for each in found):.1f}. Make it random too, "
        f"as in {terms}. Robust standard errors, by cluster=, are another remedy."
    )
