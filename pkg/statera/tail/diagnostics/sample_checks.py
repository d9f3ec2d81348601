"""Signs that the data plainly break the model. Each check gives a warning's text, or ""."""

import numpy as np
import pandas as pd
from scipy import special

from statera._core.errors import listing
from statera._core.types import FloatArray, IntArray
from statera.mixed.formula.columns import Factor, Variable
from statera.mixed.formula.design import FormulaDesign, Matrices
from statera.mixed.formula.syntax import column_names
from statera.tail.sample import Sample

_ENOUGH_ROWS = 8_000  # to see what is plain, at a cost that does not grow with the data
_PILE = 5  # tied rows
_NEXT_VALUES = 3  # distinct values below a maximum, which show what rounding does
_PILE_PVALUE = 0.001  # for all groups together
_LIGHT_SHAPE = 0.05
_UNEVEN = 1.5  # the highest rate of exceedance over the lowest


def pile_up(sample: Sample, rows: IntArray | slice) -> str:
    """Ties at a maximum, overall or of groups, that rounding does not explain. `rows` holds at
    least each group's largest."""
    y = sample.y[rows]
    codes = sample.group.codes[rows]
    size = len(sample.group.levels)
    highest = np.full(size, -np.inf)
    np.maximum.at(highest, codes, y)
    top = np.flatnonzero(y == highest[codes])
    if sample.censored is not None:
        top = top[~sample.censored[rows][top]]
    ties = np.bincount(codes[top], minlength=size)
    ties[ties == sample.counts()] = 0  # a constant group has no tail at all
    limit = np.where(ties >= _PILE, highest, np.nan)
    if ties[at_top := highest == highest.max()].sum() >= _PILE:
        limit[at_top] = highest.max()
    piled = np.flatnonzero(~np.isnan(limit))
    if len(piled) == 0:
        return ""
    # Rounding ties the next values too. Their ties, in the group or in all groups, set the mean of
    # a Poisson count. The groups that share the overall maximum are judged together.
    below = y < highest[codes]
    counted = pd.DataFrame({"group": codes[below], "y": y[below]}).value_counts().sort_index()
    next_ties = counted.groupby("group").tail(_NEXT_VALUES) - 1
    own = next_ties.groupby("group").mean().reindex(range(size)).to_numpy()
    usual = np.fmax(own, next_ties.mean() if len(next_ties) else 0)[piled]
    alike = np.where(at_top[piled], -1, piled)
    sets = np.unique(alike, return_inverse=True)[1]
    extra = np.bincount(sets, ties[piled].clip(1)) - 1
    expected = np.bincount(sets, usual)
    surprising = special.pdtrc(extra - 1, expected) < _PILE_PVALUE / size
    piled = piled[(surprising & (extra + 1 > 2 * (expected + 1)))[sets]]
    if ties[piled].sum() < _PILE:
        return ""
    values = listing(float(f"{x:g}") for x in np.unique(sample.sign * limit[piled]))
    return (
        f"{ties[piled].sum():,} rows are piled up at a maximum ({values}), as at a policy limit, "
        "which makes the tail look far lighter than it is. Mark them in a column, and name it in "
        "censored=."
    )


def light_tail(sample: Sample, rows: IntArray, log_excess: FloatArray) -> str:
    """A generalised Pareto shape near or below zero, and well below Hill's estimate.

    The shape comes from Greenwood's statistic in each group, whose mean for exponential excesses
    is exactly 2 / (count + 1).
    """
    codes = sample.group.codes[rows]
    counts = sample.counts(rows)
    large = counts >= 10
    large &= (counts * large).cumsum() - counts < _ENOUGH_ROWS / 2
    if not large.any():
        return ""
    used = np.flatnonzero(large[codes])
    codes = codes[used]
    log_excess = log_excess[used]
    excess = np.expm1(np.minimum(log_excess, 200))
    total = counts[large].sum()
    sums, squares = (np.bincount(codes, v, len(counts))[large] for v in (excess, excess**2))
    ratio = np.average((counts[large] + 1) * squares / sums**2, weights=counts[large])
    shape = (ratio - 2) / (2 * ratio - 2)
    error = 1 / np.sqrt(total)
    hill = log_excess.mean()
    if shape > min(_LIGHT_SHAPE, 2.5 * error, hill - 4 * error):
        return ""
    return (
        f"The tail does not look heavy: its shape is about {shape:.2f}, but the Pareto model can "
        'only give a positive index, and will overstate far quantiles. Use model="gpd".'
    )


def _strata(variable: Variable) -> list[IntArray]:
    if isinstance(variable, Factor):
        return [variable.codes]
    found = []
    for x in variable.values.reshape(len(variable.values), -1).T:
        low, high = np.sort(x)[[len(x) // 3, 2 * len(x) // 3]]
        found.append((x > low).astype(np.int64) + (x >= high))  # thirds; a dummy splits too
    return found


def _rate_spread(strata: IntArray, rates: FloatArray) -> float:
    """The highest rate over the lowest, each moved to the end of its interval. The first rows
    stand for all, and have `rates`; the others are exceedances."""
    everyone = strata[: len(rates)]
    size = strata.max() + 1
    rows, seen = (np.bincount(part, minlength=size) for part in (everyone, strata[len(rates) :]))
    expected = np.bincount(everyone, rates, size)
    rows, seen, expected = (each[expected > 0] for each in (rows, seen, expected))
    # The root of a count has a standard error of 1/2, to which the sample of rows adds.
    margin = -special.ndtri(0.005 / len(seen)) / 2 * np.sqrt(1 + seen / rows)
    least = (np.sqrt(seen) - margin).clip(0) ** 2 / expected
    return float(least.max() / ((np.sqrt(seen + 1) + margin) ** 2 / expected).min())


def _some(count: int) -> IntArray:
    """All of so many positions, or a fixed draw of enough of them."""
    if count <= _ENOUGH_ROWS:
        return np.arange(count)
    return np.sort(np.random.default_rng(0).integers(count, size=_ENOUGH_ROWS))


def uneven_rate(sample: Sample, rows: IntArray, moves: bool) -> str:
    """A covariate of the index that also decides how often the threshold is passed."""
    formula = sample.formula
    size = len(sample.y)
    allowed = set(sample.scale.columns) if sample.scale and moves else set()
    labels = [*formula.fixed.labels, *(x for bar in formula.bars for x in bar.effects.labels)]
    labels = [x for x in labels if not allowed.issuperset(column_names(formula.variables[x]))]
    if not labels or len(rows) == size:
        return ""
    everyone = _some(size)
    rates = (sample.counts(rows) / sample.counts())[sample.group.codes[everyone]]
    chosen = sample.columns.take(np.append(everyone, rows[_some(len(rows))]))
    values = FormulaDesign(formula).evaluate(chosen).variables
    uneven = [
        label
        for label in dict.fromkeys(labels)
        if any(_rate_spread(strata, rates) > _UNEVEN for strata in _strata(values[label]))
    ]
    if not uneven:
        return ""
    return (
        f"How often the threshold is passed depends on {listing(uneven)}, so quantiles will be "
        "wrong for given covariates, and the index may stand in for a change of scale. Let the "
        f'threshold move, with scale="~ {" + ".join(uneven)}" and no fixed threshold=.'
    )


def far_outside(rows: Matrices, bounds: FloatArray) -> str:
    """Covariates beyond the fitted range by more than half its width."""
    margin = (bounds[1] - bounds[0]) / 2 + 1e-9 * np.abs(bounds).max(axis=0)
    outside = (rows.x < bounds[0] - margin) | (rows.x > bounds[1] + margin)
    if not outside.any():
        return ""
    names = np.array(rows.columns, dtype=object)[outside.any(axis=0)]
    return (
        f"In {outside.any(axis=1).sum():,} row(s) of newdata, {listing(names)} lies far outside "
        "the range that was fitted, so the result rests on the formula alone. A bounded or "
        "logged covariate extrapolates more safely."
    )
