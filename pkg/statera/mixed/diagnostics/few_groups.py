"""Advice for a summary, where groups are too few for the distribution that its tests use."""

from statera.mixed.fitted import Fitted
from statera.mixed.formula.design import Grouping, Matrices

_FEW_FOR_SATTERTHWAITE = 10  # or fewer
_FEW_FOR_NORMAL = 30  # fewer than this


def _rests_on_levels(matrices: Matrices, g: Grouping) -> bool:
    """Whether some slope is estimated by comparing this grouping's levels."""
    pairs = zip(matrices.columns, g.constant_within(matrices.x), strict=True)
    return any(name != "(Intercept)" and (between or name in g.columns) for name, between in pairs)


def few_groups_advice(fitted: Fitted, ddf: str) -> list[str]:
    matrices = fitted.model.matrices
    if not fitted.model.response.family.is_linear:
        return [
            f"{g.name} has only {len(g.levels)} levels, so the p-values of effects that vary "
            "between them are too small. Use drop1(method='bootstrap')."
            for g in matrices.groupings
            if len(g.levels) < _FEW_FOR_NORMAL and _rests_on_levels(matrices, g)
        ]
    few = any(len(g.levels) <= _FEW_FOR_SATTERTHWAITE for g in matrices.groupings)
    if few and fitted.estimate.singular and ddf == "satterthwaite":
        return [
            "With so few groups, a variance on the boundary leaves Satterthwaite's degrees of "
            "freedom too large. Fit by REML with ddf='kenward-roger'."
        ]
    return []
