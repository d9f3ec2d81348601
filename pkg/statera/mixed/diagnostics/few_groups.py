"""Advice where groups are too few for the distribution that a fit's tests use.

The counts come from the trials in docs/glmer-inference-figures.md. Normal tests of an effect
between groups reject 7 to 9% with 20 groups, and Satterthwaite's are too liberal in singular fits
with up to 10.
"""

from statera.mixed.fitted import Fitted
from statera.mixed.formula.design import Grouping, Matrices

_FEW_FOR_SATTERTHWAITE = 10  # or fewer
_FEW_FOR_NORMAL = 30  # fewer than this


def _rests_on_levels(matrices: Matrices, g: Grouping) -> bool:
    """Whether some slope is estimated by comparing this grouping's levels."""
    pairs = zip(matrices.columns, g.constant_within(matrices.x), strict=True)
    return any(name != "(Intercept)" and (between or name in g.columns) for name, between in pairs)


def too_few_for_normal(fitted: Fitted) -> list[str]:
    """A warning for a fit whose tests use the normal distribution by default."""
    model = fitted.model
    if model.response.family.is_linear:  # here the user has asked for the normal distribution
        return []
    remedy = "REML=True" if model.is_linear and not fitted.reml else "ddf='satterthwaite'"
    return [
        f"{g.name} has only {len(g.levels)} levels, so the p-values of effects that vary between "
        f"them are too small. Pass {remedy}, or use drop1(method='bootstrap')."
        for g in model.matrices.groupings
        if len(g.levels) < _FEW_FOR_NORMAL and _rests_on_levels(model.matrices, g)
    ]


def too_few_for_satterthwaite(fitted: Fitted) -> list[str]:
    """A note for the summary of a linear model."""
    few = any(len(g.levels) <= _FEW_FOR_SATTERTHWAITE for g in fitted.model.matrices.groupings)
    if few and fitted.estimate.singular and fitted.model.is_linear:
        return [
            "With so few groups, a variance on the boundary leaves Satterthwaite's degrees of "
            "freedom too large. Fit by REML with ddf='kenward-roger'."
        ]
    return []
