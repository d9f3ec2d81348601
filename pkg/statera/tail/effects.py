"""A predictor's groupings and terms in one form: sparse columns Z, and their effects."""

import numpy as np
from scipy import linalg, sparse

from statera._core.types import FloatArray
from statera.mixed.engine.estimates import PredictorEstimate
from statera.mixed.formula.columns import Columns
from statera.mixed.formula.design import FormulaDesign, Grouping, Matrices
from statera.mixed.terms.base import Term


def by_level(g: Grouping, values: FloatArray) -> sparse.csr_array:
    """Each row's values in the columns of its level; an unseen level has none."""
    seen = np.flatnonzero(g.codes >= 0)
    q = values.shape[1]
    places = seen.repeat(q), (g.codes[seen, None] * q + np.arange(q)).ravel()
    return sparse.csr_array((values[seen].ravel(), places), (len(values), len(g.levels) * q))


def random_columns(rows: Matrices) -> list[sparse.csr_array]:
    """Z of each grouping, and then of each term."""
    of_terms = [sparse.csr_array(each.matrix) for each in rows.terms]
    return [by_level(g, g.z) for g in rows.groupings] + of_terms


def new_matrices(design: FormulaDesign, values: Columns, fit: PredictorEstimate) -> Matrices:
    """One predictor's matrices at new rows, with the columns that the fit kept."""
    rows = design.new_matrices(values, [each.parameters for each in fit.terms])
    return rows.keep_columns(fit.kept)


def variance_left(rows: Matrices, loadings: list[FloatArray]) -> FloatArray:
    """By row, the variance that no fitted effect covers: that of unseen levels and new places."""
    variance = sum((each.variance for each in rows.terms), np.zeros(len(rows.x)))
    for g, loading in zip(rows.groupings, loadings, strict=True):
        variance = variance + (g.codes < 0) * ((g.z @ loading) ** 2).sum(axis=1)
    return variance


def term_covariance(term: Term, parameters: FloatArray) -> FloatArray:
    """The prior covariance of a term's effects, as a dense matrix."""
    prior = term.prior(parameters)
    if np.isnan(prior.log_determinant):
        raise np.linalg.LinAlgError("The term's parameters are impossible.")
    loading = term.loading_matrix(prior.loading)
    of_u = inverse(term.pattern.dense(prior.precision))[0]
    return np.asarray(loading @ (loading @ of_u).T)


def inverse(matrix: FloatArray) -> tuple[FloatArray, float]:
    """Of a positive definite matrix, with the log of its determinant."""
    # The transpose of a symmetric matrix is itself, in the order that LAPACK need not rearrange.
    root, failed = linalg.lapack.dpotrf(matrix.T, lower=True)
    if failed or not np.isfinite(root.diagonal()).all():
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    log_determinant = 2 * float(np.log(root.diagonal()).sum())
    half = linalg.lapack.dpotri(root, lower=True, overwrite_c=True)[0]
    whole = half.T + half
    np.fill_diagonal(whole, half.diagonal())
    return whole, log_determinant
