"""The probabilities of an ordinal response's categories, with their standard errors."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import special

from statera._core.types import FloatArray
from statera._core.wald import critical_value
from statera.mixed.families.ordinal import Ordinal
from statera.mixed.inference.uncertainty import Uncertainty
from statera.mixed.prediction.conditional import linear_predictors
from statera.mixed.prediction.intervals import PredictedRows

_STEP = 1e-5  # of central differences, in predictors that have no unit


def probability_slopes(ratings: Ordinal, etas: Mapping[str, FloatArray]) -> dict[str, FloatArray]:
    """The derivatives of the probabilities (rows x categories) in each predictor."""
    slopes = {}
    for name, eta in etas.items():
        up, down = (ratings.given({**etas, name: eta + h}).probabilities() for h in (_STEP, -_STEP))
        slopes[name] = (up - down) / (2 * _STEP)
    return slopes


def category_table(
    rows: PredictedRows, uncertainty: Uncertainty | None, alpha: float
) -> pd.DataFrame:
    """A column for each category. With an `uncertainty`, there are such columns under each of fit,
    se, lower and upper. The intervals are symmetric on the logit scale, so they stay within 0 and
    1."""
    family = rows.fitted.model.response.family
    etas = linear_predictors(rows.fitted.estimate, rows.matrices)
    chances = family.ratings.given(etas).probabilities()

    def table(values: FloatArray) -> pd.DataFrame:
        columns = np.column_stack([rows.spread(column) for column in values.T])
        return pd.DataFrame(columns, rows.index, list(family.categories))

    if uncertainty is None:
        return table(chances)
    conditional, slopes = rows.fitted.conditional(), probability_slopes(family.ratings, etas)
    variances = [
        conditional.combination_variance(
            rows.matrices, {name: s[:, k] for name, s in slopes.items()}
        )
        for k in range(chances.shape[1])
    ]
    se = np.sqrt(np.transpose(variances).clip(0))
    df = np.nan_to_num(uncertainty.df(rows.matrices["mean"].x), nan=np.inf)
    half = critical_value(alpha, df)[:, None] * se / (chances * (1 - chances)).clip(1e-300)
    logit = special.logit(chances)
    found = {
        "fit": chances,
        "se": se,
        "lower": special.expit(logit - half),
        "upper": special.expit(logit + half),
    }
    return pd.concat({name: table(values) for name, values in found.items()}, axis=1)
