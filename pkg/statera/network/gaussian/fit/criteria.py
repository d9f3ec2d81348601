"""The log determinant behind the GNAR package's logLik, AIC and BIC."""

import numpy as np

from statera._core.types import FloatArray
from statera.network.gaussian.fit.least_squares import TOLERANCE

_CHOLESKY_FLOOR = 1e-3  # below this pivot, squaring the residuals costs too many digits


def log_determinant(residuals: FloatArray, n_times: int) -> float:
    """log det(E'E / T) for node-by-time residuals, missing ones as 0; NaN if it is singular."""
    n, span = residuals.shape
    filled = np.where(np.isnan(residuals), 0.0, residuals)
    lengths = np.linalg.norm(filled, axis=1)
    if n > span or not lengths.all():
        return np.nan
    filled /= lengths[:, None]
    try:
        pivots = np.diag(np.linalg.cholesky(filled @ filled.T))
    except np.linalg.LinAlgError:
        pivots = np.zeros(1)
    if pivots.min() < _CHOLESKY_FLOOR:
        pivots = np.abs(np.diag(np.linalg.qr(filled.T, mode="r")))
    if pivots.min() < TOLERANCE:
        return np.nan
    return float(2 * (np.log(pivots).sum() + np.log(lengths).sum()) - n * np.log(n_times))


def why_singular(n_nodes: int, span: int) -> str:
    """The reason that the criteria do not exist."""
    cause = (
        f"there are more nodes ({n_nodes:,}) than fitted times ({span:,})"
        if n_nodes > span
        else "some node has no residuals, or residuals that the others' determine"
    )
    return (
        f"llf, aic and bic are undefined: {cause}, so the residual covariance is singular. "
        'To compare orders, use select_gnar with covariance="pooled".'
    )
