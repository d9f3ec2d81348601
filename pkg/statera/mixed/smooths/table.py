"""The table of smooths: how wiggly each is, and whether it differs from zero.

With V the covariance of all coefficients given the data, and S their penalty, the matrix
F = I - V S shrinks unpenalised estimates into the fitted ones. A smooth's edf is its part of the
trace of F, and the degrees of freedom of its test are its part of the trace of 2F - F^2 (Wood 2017,
Generalized Additive Models, section 6.1.2).
"""

import numpy as np
import pandas as pd

from statera._core.blas import one_blas_thread
from statera._core.types import FloatArray, IntArray
from statera.mixed.fitted import Fitted, FittedTerm
from statera.mixed.prediction.conditional import Conditional
from statera.mixed.smooths.significance import Test, truncated_wald, zero_variance
from statera.mixed.terms.smooth import MOST_FUNCTIONS, RandomSmooth, Smooth

SMOOTHS = "Smooths"  # the table's title in a summary
COLUMNS = ("edf", "max_edf", "ref_df", "statistic", "pvalue")

# A smooth that uses more than this share of its degrees of freedom is held back by its basis, not
# by its penalty. docs/glmer-terms-figures.md shows how bands then fail.
_CRAMPED_SHARE = 0.9


def empty_table() -> pd.DataFrame:
    return pd.DataFrame(columns=COLUMNS, dtype=float)


def smooth_terms(fitted: Fitted) -> list[FittedTerm]:
    """The terms that were written with s()."""
    return [each for each in fitted.terms() if isinstance(each.term, Smooth | RandomSmooth)]


def free_columns(fitted: Fitted, smooth: FittedTerm) -> IntArray:
    """Where its predictor's fixed effects hold the unpenalised part of a smooth."""
    names = smooth.term.fixed_names if isinstance(smooth.term, Smooth) else []
    return np.flatnonzero(np.isin(fitted.model.all_matrices[smooth.predictor].columns, names))


def without_free_parts(table: pd.DataFrame, fitted: Fitted, predictor: str) -> pd.DataFrame:
    """A table of coefficients without the unpenalised parts of smooths, which mean little alone."""
    terms = [each.term for each in fitted.model.all_matrices[predictor].terms]
    names = [name for term in terms if isinstance(term, Smooth) for name in term.fixed_names]
    return table[~table.index.isin(names)]


def row_weights(conditional: Conditional, predictor: str) -> FloatArray:
    """The information that each row has on a predictor."""
    k = list(conditional.rows).index(predictor)
    return np.asarray(conditional.all_weights[k, k].clip(0))


class _Tests:
    """Holds the joint covariance of the fixed effects and of the tested smooths' coefficients."""

    def __init__(self, fitted: Fitted, conditional: Conditional, smooths: list[FittedTerm]) -> None:
        self.fitted, self.conditional = fitted, conditional
        self.covariance = conditional.joint_covariance([(x.predictor, x.number) for x in smooths])
        self.places: dict[str, IntArray] = {}
        self.penalty = np.zeros(len(self.covariance))
        self.is_curve = np.zeros(len(self.covariance), dtype=bool)
        first = len(fitted.estimate.all_beta)
        for each in smooths:
            self.places[each.name] = first + np.arange(each.term.size)
            first += each.term.size
            self.is_curve[self.places[each.name]] = isinstance(each.term, Smooth)
            if sd := each.describe()["sd"]:
                self.penalty[self.places[each.name]] = sd**-2

    def _shrunk(self, at: IntArray, penalty: FloatArray) -> FloatArray:
        """That block of V S V."""
        return np.asarray(self.covariance[at] * penalty @ self.covariance[:, at])

    def of(self, smooth: FittedTerm, residual_df: float) -> Test:
        if smooth.name not in self.places:
            return Test(np.nan, np.nan, np.nan)
        own, sd = self.places[smooth.name], smooth.describe()["sd"]
        free = free_columns(self.fitted, smooth)
        if len(free) == 0:
            if sd == 0:
                return Test(len(own), 0.0, 1.0)
            penalty = self.penalty * self.is_curve  # other random effects are part of the noise
            penalty[own] = sd**-2
            covariance = self.covariance[np.ix_(own, own)]
            sampling = covariance - self._shrunk(own, penalty)
            return zero_variance(smooth.estimate.effects, covariance, sampling, residual_df)

        df = len(free) + (len(own) - self._shrunk(own, self.penalty).trace() / sd**2 if sd else 0)
        parts = self.fitted.estimate.parts
        earlier = list(parts)[: list(parts).index(smooth.predictor)]
        at = np.append(free + sum(len(parts[name].beta) for name in earlier), own)
        x = self.fitted.model.all_matrices[smooth.predictor].x
        columns = np.hstack([x[:, free], smooth.rows.z])
        gram = (columns.T * row_weights(self.conditional, smooth.predictor)) @ columns
        coefficients = np.append(parts[smooth.predictor].beta[free], smooth.estimate.effects)
        return truncated_wald(coefficients, self.covariance[np.ix_(at, at)], gram, df, residual_df)


@one_blas_thread()
def smooth_table(fitted: Fitted) -> pd.DataFrame:
    """See `GlmerResult.smooths`."""
    smooths = smooth_terms(fitted)
    if not smooths:
        return empty_table()
    conditional = fitted.conditional()
    penalised = [conditional.term_edf(each.predictor, each.number) for each in smooths]
    residual_df = np.inf
    if fitted.model.response.family.distribution.has_sigma:
        used = len(fitted.estimate.beta) + sum(penalised)
        residual_df = max(len(fitted.model.response.y) - used, 1)
    has_errors = np.isfinite(fitted.estimate.cov_beta).all()
    testable = [each for each in smooths if has_errors and each.term.size <= MOST_FUNCTIONS]
    tests, rows = _Tests(fitted, conditional, testable), {}
    for each, edf in zip(smooths, penalised, strict=True):
        n_free = len(free_columns(fitted, each))
        rows[each.name] = n_free + edf, n_free + each.term.size, *tests.of(each, residual_df)
    return pd.DataFrame.from_dict(rows, "index", columns=COLUMNS)


def basis_notes(fitted: Fitted, table: pd.DataFrame) -> list[str]:
    """On curves whose basis may be too small to follow the data."""
    notes = []
    for each in smooth_terms(fitted):
        edf, most = table["edf"][each.name], table["max_edf"][each.name]
        is_curve = isinstance(each.term, Smooth) and each.term.graph is None
        if is_curve and edf > _CRAMPED_SHARE * most:
            notes.append(
                f"{each.name} uses {edf:.1f} of its {most} degrees of freedom, so it may be too "
                "stiff, and its band too narrow. Fit it again with a larger k."
            )
    return notes
