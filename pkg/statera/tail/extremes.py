"""Weissman's extrapolation beyond the threshold."""

import numpy as np
import pandas as pd

from statera._core.errors import InputError, listing, warn
from statera._core.types import FloatArray


def weissman(index: pd.DataFrame, groups: pd.DataFrame, beyond: float, z: float) -> FloatArray:
    """Columns estimate, lower and upper of |threshold| (rate / beyond) ^ index.

    `groups` has each row's own group. The interval adds, in quadrature on the log scale, the
    index's interval and the binomial error of the exceedance rate.
    """
    counts = groups["exceedances"].where(groups["exceedances"] > 0).to_numpy()
    rate, gamma = counts / groups["rows"].to_numpy(), index.to_numpy()
    if (short := rate < beyond).any():
        raise InputError(
            f"A tail probability of {beyond:g} does not lie beyond the threshold of "
            f"{listing(groups.index[short].unique())}, where the exceedance rate is as low as "
            f"{rate[short].min():.3g}. Ask for a more extreme p, or use a sample quantile."
        )
    if (unknown := np.isnan(rate) & ~np.isnan(gamma[:, 0])).any():
        warn(f"{unknown.sum():,} row(s) are NaN, as their group has no exceedance to start from.")
    reach = np.log(rate / beyond)[:, None]
    from_rate = (z * gamma[:, 0] * np.sqrt((1 - rate) / counts))[:, None]
    away = np.hypot((gamma - gamma[:, :1]) * reach, from_rate) * [0, -1, 1]
    with np.errstate(over="ignore"):
        return np.abs(groups["threshold"].to_numpy())[:, None] * np.exp(gamma[:, :1] * reach + away)


def shortfall(quantile: FloatArray, index: pd.DataFrame) -> FloatArray:
    """The mean beyond the quantile, which is infinite from an index of 1."""
    gamma = index.to_numpy()
    infinite = (gamma >= 1) & ~np.isnan(quantile)
    if infinite[:, 0].any():
        warn(
            f"The tail index is 1 or more for {listing(index.index[infinite[:, 0]])}: "
            "the mean of such a tail is infinite, and so is its expected shortfall."
        )
    return np.where(infinite, np.inf, quantile / np.where(infinite, 1, 1 - gamma).clip(1e-300))
