"""Warnings about records on which the answer would mislead."""

from statera._core.errors import warn
from statera.changepoint.calibrated.evidence import MEAN, VARIANCE
from statera.changepoint.calibrated.steps import Steps

# A change and the noise about it have four parameters: two levels, a row and a variance.
_FEWEST_INDEPENDENT_ROWS = 4.0
_REMEDIES = {
    MEAN: "Use a longer record, or the differences from row to row.",
    VARIANCE: "Use a longer record, or divide each row by an estimate of its volatility.",
}


def warn_of_evidence(steps: dict[str, Steps]) -> None:
    """`steps` is by the name of the series of evidence."""
    period = steps[MEAN].period if MEAN in steps else None
    # A cycle that is too short to hold two segments hardly moves their means.
    if period is not None and period > 2 * steps[MEAN].min_length:
        warn(
            f"The average over sites has a cycle of about {period:.3g} rows. The search allowed "
            "for it, but the segments' estimates do not. Remove it with standardise_seasons(y), or "
            f"describe it with time_covariates=fourier_terms(len(y), 2, period={period:.4g})."
        )
    for name, remedy in _REMEDIES.items():
        undecided = name in steps and len(steps[name].positions) == 0
        if undecided and steps[name].independent_rows < _FEWEST_INDEPENDENT_ROWS:
            worth = max(steps[name].independent_rows, 1)
            warn(
                f"The record is too persistent to decide whether its {name} changes: all its rows "
                f"say as much as {worth:.0f} independent one(s). {remedy}"
            )
            return
