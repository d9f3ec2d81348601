"""The distribution of forecast errors at one step ahead, learned from past errors.

An error is a scale times a standardised error. The scale is a gamma regression, with a log link, of
the absolute error on what is known when the forecast is made. The standardised errors keep their
empirical distribution, as in filtered historical simulation (Barone-Adesi, Giannopoulos and Vosper
1999). Its shape may change with the forecast: errors are skewed near a floor or a ceiling.

The constants were set by trials on the six benchmark data sets and four others.
"""

from typing import NamedTuple, Self

import numpy as np

from statera._core.types import FloatArray
from statera._numerics.newton import Step, newton
from statera.network.forecasting.distributions import LEVELS

_KNOTS = (0, 0.05, 0.2, 0.5, 0.8, 0.95, 1)  # quantiles of the forecast, for a linear spline
_RIDGE = 20.0  # on standardised features: as if 20 more errors showed no effect
_LEAST_ERROR = 0.01  # of the mean; errors of exactly 0 would drive the scale to 0
_LEAST_PER_SHAPE = 400  # errors, which puts ten beyond each end of a 95% interval
_MOST_SHAPES = 16


class Cases(NamedTuple):
    """Forecasts with what is known about their errors: a column of `features` for each."""

    forecasts: FloatArray
    features: FloatArray


def _with_spline(cases: Cases, knots: FloatArray) -> FloatArray:
    pieces = np.clip(cases.forecasts, knots[:-1, None], knots[1:, None])
    return np.vstack([cases.features, pieces])


def _gamma_regression(design: FloatArray, response: FloatArray) -> FloatArray:
    """The penalised maximum of the likelihood. The first row of `design` is the intercept's."""
    penalty = np.append(0.0, np.full(len(design) - 1, _RIDGE))

    def objective(coefficients: FloatArray) -> float:
        predictor = coefficients @ design
        with np.errstate(over="ignore"):
            loss = (predictor + response * np.exp(-predictor)).sum()
        return float(-loss - penalty @ coefficients**2 / 2)

    def propose(coefficients: FloatArray) -> Step:
        ratios = response * np.exp(-coefficients @ design)
        score = design @ (ratios - 1) - penalty * coefficients
        information = (design * ratios) @ design.T + np.diag(penalty)
        move = np.asarray(np.linalg.solve(information, score), float)
        return Step(move, is_last=bool(np.abs(move).max() < 1e-5))

    return newton(objective, propose, np.zeros(len(design))).point


class ErrorModel(NamedTuple):
    """The fitted scale and shapes.

    Features are held within `limits`, their range in the fit, so that the scale is never
    extrapolated. `shapes` is `LEVELS` by groups of similar forecasts, whose medians are `centres`.
    """

    knots: FloatArray
    limits: FloatArray
    slopes: FloatArray
    intercept: float
    largest_scale: float
    centres: FloatArray
    shapes: FloatArray

    @classmethod
    def fit(cls, cases: Cases, errors: FloatArray) -> Self:
        """From forecasts whose errors are known."""
        knots = np.quantile(cases.forecasts, _KNOTS)
        features = _with_spline(cases, knots)
        limits = np.array([features.min(axis=1), features.max(axis=1)])
        means = features.mean(axis=1)
        deviations = features.std(axis=1)
        # A feature that is constant but for rounding gets no coefficient.
        deviations[deviations <= 1e-9 * np.abs(limits).max(axis=0)] = np.inf
        design = np.vstack(
            [np.ones(len(errors)), (features - means[:, None]) / deviations[:, None]]
        )
        unit = np.abs(errors).mean() or np.finfo(float).tiny
        coefficients = _gamma_regression(design, np.abs(errors) / unit + _LEAST_ERROR)
        slopes = coefficients[1:] / deviations
        intercept = coefficients[0] - slopes @ means + np.log(unit)
        scales = unit * np.exp(coefficients @ design)

        n_groups = np.clip(len(errors) // _LEAST_PER_SHAPE, 1, _MOST_SHAPES)
        order = np.argsort(cases.forecasts, kind="stable")
        groups = np.split(order, np.arange(1, n_groups) * len(order) // n_groups)
        centres = np.array([np.median(cases.forecasts[group]) for group in groups])
        standardised = errors / scales
        # At Weibull's positions, a new error falls below a quantile with just its probability.
        shapes = [np.quantile(standardised[group], LEVELS, method="weibull") for group in groups]
        return cls(knots, limits, slopes, intercept, scales.max(), centres, np.array(shapes).T)

    def scales(self, cases: Cases) -> FloatArray:
        """About the expected absolute error of each forecast."""
        features = np.clip(_with_spline(cases, self.knots), *self.limits[:, :, None])
        return np.asarray(
            np.minimum(np.exp(self.intercept + self.slopes @ features), self.largest_scale)
        )

    def error_quantiles(self, cases: Cases) -> FloatArray:
        """`LEVELS` by forecast. The shape is interpolated between those of the nearest groups."""
        last = len(self.centres) - 1
        position = np.interp(cases.forecasts, self.centres, np.arange(last + 1.0))
        weights = np.maximum(1 - np.abs(position - np.arange(last + 1)[:, None]), 0)
        return np.asarray(self.shapes @ (weights * self.scales(cases)))
