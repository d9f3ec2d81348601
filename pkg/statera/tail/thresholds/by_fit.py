"""Raising the generalised Pareto model's automatic threshold until the distribution fits.

Above too low a threshold the fit is biased. For the usual tails, the bias of a far quantile in
standard errors is once or twice the z value of `misfit_score`, and both about halve when the share
of rows that is kept halves. So one z value says how far to go, and a refit confirms it. Murphy,
Tawn and Varty (2025) also choose by fit, but they bootstrap every candidate, which a mixed model
cannot afford.

The z values below were set on simulated Weibull, gamma, lognormal, normal and generalised Pareto
series. r_compare/trials/tail_rain.py measures the coverage that results, on other seeds.
"""

import numpy as np

from statera._core.errors import InputError, StateraWarning, silenced
from statera.mixed.model import fit_model
from statera.tail.diagnostics.goodness import misfit_score
from statera.tail.fitted import FittedTail
from statera.tail.inputs import at_share
from statera.tail.thresholds.rules import BIAS_LEFT

# Raising a good threshold costs a little precision, but keeping a bad one ruins the intervals.
# So the first move needs little evidence. Further moves need the usual 5% level.
_FIRST_Z = 1.0
_FURTHER_Z = 1.96
_FEWEST = 100  # exceedances, below which the delta method's intervals cover under 90%
_FEWEST_PER_GROUP = 10  # on average, so that each group still tells its own scale


def _is_same_model(higher: FittedTail, lower: FittedTail) -> bool:
    """On fewer rows. A fit that has lost a column or a group answers another question."""
    groups = [np.count_nonzero(each.body.rates > 0) for each in (higher, lower)]
    return (
        len(higher.selection.rows) < len(lower.selection.rows)
        and higher.estimate.n_parameters == lower.estimate.n_parameters
        and groups[0] == groups[1]
    )


def raise_until_it_fits(fitted: FittedTail, notes: list[str]) -> tuple[FittedTail, list[str]]:
    """The fit at the chosen threshold, and the notes of that fit. It never warns."""
    fewest = max(_FEWEST, _FEWEST_PER_GROUP * len(fitted.sample.levels))
    allowed = _FIRST_Z
    while fitted.estimate.converged:
        selection = fitted.selection
        misfit = abs(misfit_score(fitted))
        room = np.floor(np.log2(fitted.residuals()[1].sum() / fewest))
        if not misfit > allowed or room < 1:
            break
        halvings = min(np.ceil(np.log2(misfit / BIAS_LEFT)), room)
        # Censored rows are mostly above any threshold, so only the share of the others shrinks.
        censored = 0 if fitted.sample.censored is None else fitted.sample.censored.mean()
        share = censored + (selection.rule.value - censored) / 2**halvings
        try:
            with silenced(StateraWarning):
                higher = at_share(selection, share)
                model, estimate, said = fit_model(higher.model(), 1)
        except InputError:  # the design needs more exceedances than that
            break
        refit = FittedTail(model, estimate, higher)
        if not (estimate.converged and _is_same_model(refit, fitted)):
            break
        fitted = refit
        notes = said
        allowed = _FURTHER_Z
    return fitted, notes
