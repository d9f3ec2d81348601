"""Large-sample covariances of Theorem 1, for many groups with many exceedances each."""

import numpy as np

from statera._core.errors import InputError, listing
from statera._core.types import FloatArray
from statera._kernels.mixed_groups import order_by_group
from statera.mixed.formula.design import Matrices
from statera.mixed.rank import independent_columns
from statera.tail.comparators.estimators import Within, single_grouping


def coefficient_covariance(matrices: Matrices, sigma: FloatArray) -> FloatArray:
    """Sigma / J for the effects that vary by group; Delta_B / (J n0) from eq. 13 for the rest."""
    g = single_grouping(matrices, "Theorem 1")
    if missing := [name for name in g.columns if name not in matrices.columns]:
        raise InputError(f"Theorem 1 needs {listing(missing)} among the fixed effects too.")
    varying = [matrices.columns.index(name) for name in g.columns]
    common = np.delete(np.arange(len(matrices.columns)), varying)
    order, starts = order_by_group(g.codes, len(g.levels))
    x = matrices.x[order][:, common]
    weights = np.repeat(1 / np.diff(starts), np.diff(starts))
    rest = Within(g.z[order], starts, weights).regress(x)[1] * np.sqrt(weights)[:, None]
    kept, transform = independent_columns(rest, np.sqrt(weights @ x**2))
    if len(kept) < len(common):
        lost = [matrices.columns[k] for k in np.delete(common, kept)]
        raise InputError(
            f"Eq. 13 is singular, because {listing(lost)} does not vary within groups. "
            'Use cov_type="observed".'
        )
    covariance = np.zeros((len(matrices.columns),) * 2)
    n = len(x)
    groups = len(g.levels)
    covariance[np.ix_(varying, varying)] = sigma / groups
    covariance[np.ix_(common, common)] = transform @ transform.T * groups / n**2
    return covariance


def variance_errors(sigma: FloatArray, groups: int) -> FloatArray:
    """From 2 M*(Sigma x Sigma)M*' / J; the printed Delta_C is four times that off the diagonal."""
    return np.sqrt((np.outer(sigma.diagonal(), sigma.diagonal()) + sigma**2) / groups)
