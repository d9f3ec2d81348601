"""The R check of a glmer fit: the fit itself, then its tests."""

from statera._r.comparison import Comparison
from statera.mixed.glmer_results import GlmerResult
from statera.mixed.inputs import Specification
from statera.mixed.r_check import compare_fit
from statera.mixed.r_rows import weigh_covariance, weigh_wald


def compare(fit: GlmerResult, spec: Specification) -> Comparison:
    """See `GlmerResult.compare_r`."""
    counterpart, rows, runs, notes, not_checked = compare_fit(fit, spec)
    if "wald" in runs[0].value:
        given = fit.record().estimate.cov_beta
        rows.append(weigh_covariance("cov_params", fit.cov_params(), given, 1e-9))
        rows += weigh_wald(fit, runs[0].value["wald"])
    return Comparison(counterpart, rows, runs, fit.seconds, notes, not_checked)
