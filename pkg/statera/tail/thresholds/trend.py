"""How the threshold moves with covariates: a quantile regression with a level for each group.

The check function of Koenker and Bassett (1978) is smoothed with a logistic kernel, so that
Newton's method applies. The groups' levels are eliminated from each step, which then costs no more
than a plain regression's.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from statera._core.errors import InputError
from statera._core.storage import stored
from statera._core.types import FloatArray, IntArray
from statera._numerics.newton import Step, newton
from statera.mixed.formula.columns import Columns
from statera.mixed.formula.design import FormulaDesign, Matrices
from statera.mixed.rank import independent_columns
from statera.mixed.terms.base import TermCall
from statera.mixed.terms.registry import term_class
from statera.tail.inference import clusters
from statera.tail.sample import Sample

BANDWIDTH = 0.35  # of the median excess
_LONGEST_STEP = 4.0  # bandwidths, beyond which the logistic kernel has almost no weight
_MOST_STEPS = 300  # short steps may be many


@stored("tail.trend")
@dataclass(frozen=True)
class Trend:
    """A row's threshold is its group's, times exp(shift) if `multiplies` and otherwise plus shift.

    `kept` are the columns that vary within groups. `means` has them by group, where each group's
    threshold is pinned. `bounds` has the least and greatest value of every column.
    """

    design: FormulaDesign
    share: float
    multiplies: bool
    kept: IntArray
    names: list[str]
    beta: FloatArray
    covariance: FloatArray
    centre: float
    means: FloatArray
    bounds: FloatArray

    def shift(self, rows: Matrices) -> FloatArray:
        # Column by column, so that tied rows stay tied: BLAS rounds each by its position.
        terms = (rows.x[:, k] * slope for k, slope in zip(self.kept, self.beta, strict=True))
        return sum(terms, self.multiplies * rows.offset - self.centre)

    def shift_variance(self, rows: Matrices, codes: IntArray) -> FloatArray:
        means = np.vstack([self.means, self.means.mean(axis=0)])  # the last is for a new group
        away = rows.x[:, self.kept] - means[codes]
        return ((away @ self.covariance) * away).sum(axis=1)


def _is_smooth(call: TermCall) -> bool:
    kind = term_class(call.function, bool(call.group))
    return kind is not None and kind.is_population


def trend_matrices(design: FormulaDesign, values: Columns) -> Matrices:
    """The threshold's columns. A smooth enters with its whole basis and no penalty, which all the
    rows can afford."""
    rows = design.matrices(values, False)
    x, names = [rows.x], list(rows.columns)
    for term in design.population_terms:
        x.append(term.design(values) @ np.eye(term.size))
        names += [f"{term.name}.{k + 1}" for k in range(term.size)]
    return replace(rows, x=np.hstack(x), columns=names) if len(x) > 1 else rows


def spline_columns(design: FormulaDesign, columns: Columns) -> FloatArray:
    """The threshold's columns that come from smooths."""
    values = design.evaluate(columns, False)
    size = sum(term.size + len(term.fixed(values)[1]) for term in design.population_terms)
    return trend_matrices(design, values).x[:, -size:]


def _group_sums(codes: IntArray, x: FloatArray, weights: FloatArray) -> FloatArray:
    sums = [np.bincount(codes, column * weights) for column in x.T]
    return np.reshape(sums, (x.shape[1], codes.max() + 1)).T


def smoothed_quantile(
    v: FloatArray, x: FloatArray, codes: IntArray, start: FloatArray, share: float
) -> tuple[FloatArray, FloatArray] | None:
    """The slopes at which expit(v - level - x beta) has mean `share` in each group and is
    uncorrelated with x, and each row's influence on them. None if there are no such slopes.

    `v` is in bandwidths and may be minus infinity; x is centred within groups.
    """
    counts = np.bincount(codes)
    n_groups = len(start)
    rest = v  # the residuals at the last point tried; a point holds the levels, then the slopes
    influence = x

    def gain(point: FloatArray) -> float:
        nonlocal rest
        level = point[:n_groups]
        beta = point[n_groups:]
        rest = v - level[codes] - x @ beta
        softplus = np.maximum(rest, 0).sum() + np.log1p(np.exp(-np.abs(rest))).sum()
        return float(-softplus - share * (counts @ level))

    def propose(point: FloatArray) -> Step:
        nonlocal influence
        above = special.expit(rest)
        weights = above * (1 - above)
        by_level = np.bincount(codes, above) - share * counts
        # The damping bounds a step where no row is near the threshold, and vanishes at the end.
        own = np.bincount(codes, weights) + np.abs(by_level) / _LONGEST_STEP + 1e-12
        centres = _group_sums(codes, x, weights) / own[:, None]
        information = (x.T * weights) @ x - (centres.T * own) @ centres
        slope = above @ x - by_level @ centres
        damping = np.linalg.norm(slope) / _LONGEST_STEP**2 + 1e-12
        inverse = np.linalg.inv(information + damping * np.eye(x.shape[1]))
        step = inverse @ slope
        lift = by_level / own - centres @ step
        is_last = bool(np.abs(step).max(initial=0) < 1e-9 and by_level @ lift < 1e-14)
        if is_last:
            influence = ((x - centres[codes]) * (above - share)[:, None]) @ inverse
        return Step(np.append(lift, step), is_last)

    found = newton(gain, propose, np.append(start, np.zeros(x.shape[1])), most_steps=_MOST_STEPS)
    return (found.point[n_groups:], influence) if found.converged else None


def _fit(
    sample: Sample, design: FormulaDesign, rows: Matrices, share: float, multiplies: bool
) -> Trend | None:
    y = sample.y * np.exp(-rows.offset) if multiplies else sample.y
    start = replace(sample, y=y).quantiles(1 - share)
    usable = sample.counts() > 0
    if multiplies:
        usable = (start > 0) & (sample.counts(y > 0) >= min(1.2 * share, 1) * sample.counts())
        with np.errstate(divide="ignore"):
            y = np.log(y.clip(0))
            start = np.log(start.clip(0))
    used = np.flatnonzero(usable[sample.group.codes])
    codes = (usable.cumsum() - 1)[sample.group.codes[used]]
    start = start[usable]
    y = y[used]
    if not (excess := y - start[codes]).max(initial=0) > 0:
        return None
    width = BANDWIDTH * np.median(excess[excess > 0])
    means = sample.means(rows.x)
    within = rows.x[used] - means[usable][codes]
    kept, transform = independent_columns(within, np.linalg.norm(rows.x, axis=0))
    v = (y - start[codes]) / width
    x = within[:, kept] @ transform
    if (found := smoothed_quantile(v, x, codes, np.zeros(len(start)), share)) is None:
        return None
    beta = width * transform @ found[0]
    influence = width * found[1] @ transform.T
    sums = [] if sample.cluster is None else clusters.summing(sample.cluster, used)
    covariance = clusters.envelope([s.T @ s for s in [influence, *(m @ influence for m in sums)]])
    centre = float(rows.x.mean(axis=0)[kept] @ beta + multiplies * rows.offset.mean())
    names = [rows.columns[k] for k in kept]
    bounds = np.array([rows.x.min(0), rows.x.max(0)])
    return Trend(
        design, share, multiplies, kept, names, beta, covariance, centre, means[:, kept], bounds
    )


def _standardised(sample: Sample, trend: Trend, rows: Matrices) -> Sample:
    shift = trend.shift(rows)
    if not trend.multiplies:
        return replace(sample, y=sample.y - shift)
    unit = np.exp(shift)
    return replace(sample, y=sample.y / unit, unit=unit)


def _pinball(sample: Sample, share: float) -> float:
    rest = sample.y - sample.quantiles(1 - share)[sample.group.codes]
    rest *= 1 if sample.unit is None else sample.unit
    return float(rest @ ((rest > 0) - share))


def remove_trend(sample: Sample, share: float) -> tuple[Sample, Trend]:
    """The sample at the average covariates of its scale formula, and the trend taken out.

    A generalised Pareto threshold may also move by addition; the lower pinball loss decides.
    """
    assert sample.scale is not None
    smooths = [call for call in sample.scale.calls if _is_smooth(call)]
    design = FormulaDesign(replace(sample.scale, bars=(), calls=tuple(smooths)))
    design.build_terms(design.evaluate(sample.columns), sample.structures or {})
    rows = trend_matrices(design, design.evaluate(sample.columns))
    ways = (True,) if sample.logarithmic else (True, False)
    trends = (_fit(sample, design, rows, share, multiplies) for multiplies in ways)
    fits = [(_standardised(sample, trend, rows), trend) for trend in trends if trend is not None]
    if not fits:
        raise InputError(
            f"No threshold moves with {sample.scale.text!r} so that {share:.1%} of rows pass it "
            "throughout: somewhere, too few responses lie on the tail's side of zero, or all are "
            "equal. Raise the threshold, merge rare levels, or use model='gpd'."
        )
    return fits[0] if len(fits) == 1 else min(fits, key=lambda fit: _pinball(fit[0], share))
