"""All that a fit has to say against its own tests."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from statera.mixed.diagnostics.few_groups import too_few_for_normal, too_few_for_satterthwaite
from statera.mixed.diagnostics.omitted_slopes import describe, omitted_slopes
from statera.mixed.diagnostics.standard_errors import robust_notes, too_small_errors
from statera.mixed.fitted import Fitted
from statera.mixed.inference.fixed_part import FixedPart
from statera.mixed.inference.robust import Robust
from statera.mixed.inference.uncertainty import Uncertainty
from statera.mixed.inference.working import score_and_weight


class Doubts(NamedTuple):
    """The summary shows all three lists. The first two also warn when a test is first read."""

    warnings: list[str]
    few_groups: list[str]
    notes: list[str]

    @classmethod
    def of_model(
        cls, fitted: Fitted, fixed: Callable[[], FixedPart], ddf: str, unidentified: bool
    ) -> Doubts:
        """For the model's own standard errors. `fixed` is called only if a slope must be named."""
        warnings: list[str] = []
        if fitted.model.matrices.groupings:
            score, weight = score_and_weight(fitted)
            weight = weight.clip(0)
            slopes = omitted_slopes(fitted, score, weight)
            warnings = (
                [describe(slopes, fixed())] if slopes else too_small_errors(fitted, score, weight)
            )
        if unidentified:  # the fit has warned of something worse
            return cls(warnings, [], [])
        few = too_few_for_normal(fitted) if ddf == "normal" else []
        return cls(
            warnings, few, too_few_for_satterthwaite(fitted) if ddf == "satterthwaite" else []
        )

    @classmethod
    def of_robust(cls, uncertainty: Uncertainty, names: list[str]) -> Doubts:
        """For a fit with cluster=, whose coefficients have these names."""
        if not isinstance(uncertainty, Robust):  # there is no coefficient
            return cls([], [], [])
        warnings, notes = robust_notes(uncertainty, names)
        return cls(warnings, [], notes)
