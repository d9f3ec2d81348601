"""A fit's linear predictors side by side, and the tail index that the first one gives."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from statera._core.types import FloatArray
from statera._core.wald import wald_interval
from statera.mixed.engine.estimates import Estimate, PredictorEstimate
from statera.mixed.engine.likelihoods.rows import row_derivatives
from statera.mixed.formula.design import FormulaDesign, Matrices
from statera.mixed.model import MixedModel
from statera.mixed.prediction.conditional import linear_predictor
from statera.mixed.response import Response
from statera.tail.distributions import PARETO, TailDistribution

FIRST = "mean"  # the engine's name for the first predictor


class Predictor(NamedTuple):
    design: FormulaDesign
    matrices: Matrices
    estimate: PredictorEstimate

    def at(self, rows: Matrices | None = None) -> FloatArray:
        """Its value at these rows, or at the fitted ones."""
        return linear_predictor(self.estimate, self.matrices if rows is None else rows)


def predictors(model: MixedModel, estimate: Estimate) -> dict[str, Predictor]:
    """By name, in the order of the engine's fixed effects."""
    parts = model.parts.items()
    return {k: Predictor(part.design, part.matrices, estimate.parts[k]) for k, part in parts}


def derivatives(response: Response, parts: dict[str, Predictor]) -> tuple[FloatArray, FloatArray]:
    """Each row's scores and information, with the predictors on the first axes."""
    size = len(parts)  # the engine's exponential distribution also has a dispersion, held at 1
    _, scores, information = row_derivatives(response, [part.at() for part in parts.values()])
    return scores[:size], information[:size, :size]


def index_table(
    eta: FloatArray,
    variance: FloatArray,
    index: pd.Index,
    alpha: float,
    distribution: TailDistribution = PARETO,
    df: float = np.inf,
) -> pd.DataFrame:
    """The tail index with an interval that is symmetric on the scale of its predictor."""
    first = pd.Series(eta, index, name="tail_index")
    interval = wald_interval(first, pd.Series(np.sqrt(variance), index), alpha, df)
    with np.errstate(over="ignore"):
        return pd.concat([first, interval], axis=1).pipe(distribution.index)
