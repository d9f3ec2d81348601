"""A GEV regression's predictions as tables, by gauged site or by row of new data."""

from collections.abc import Callable, Hashable
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from statera._core.arguments import check_flag, check_float, check_probability
from statera._core.errors import InputError
from statera._core.types import FloatArray
from statera._core.wald import critical_value
from statera._inputs.labels import locate
from statera._inputs.types import Table
from statera.mixed.formula.columns import Columns
from statera.tail.maxima import sites
from statera.tail.maxima.distribution import Parameters, chance_beyond, gumbel_variate
from statera.tail.maxima.fitted import FittedMaxima
from statera.tail.maxima.predictive import Predictive
from statera.tail.prediction.curves import ReturnCurve, plotting_positions
from statera.tail.prediction.layout import Keys, read_keys, swap_bounds

_SMALLEST_CHANCE = 1e-12  # the averages cannot resolve less
_CURVE_POINTS = 40


def check_period(value: object, name: str) -> float:
    """A return period, in blocks."""
    period = check_float(value, name)
    if not 1 < period <= 1 / _SMALLEST_CHANCE:
        raise InputError(
            f"A return period must be longer than 1 block (usually a year), and at most "
            f"{1 / _SMALLEST_CHANCE:g}, not {period:g}."
        )
    return period


class Predictions:
    """Estimates with their bounds, as three rows, for the distinct rows of some columns."""

    def __init__(self, fitted: FittedMaxima, columns: Columns, alpha: float, average: bool) -> None:
        self.rows = fitted.rows(columns)
        self.predictive = fitted.predictive(self.rows)
        self.average = check_flag(average, "average")
        # Few clusters leave the standard errors uncertain, as in a t interval.
        widening = critical_value(alpha, fitted.df) / critical_value(alpha)
        self._bounds = partial(self.predictive.bounds, alpha=alpha, widening=widening)

    def level(self, beyond: float) -> FloatArray:
        """The value that is passed with this probability."""
        variate = gumbel_variate(beyond)
        own = self.predictive
        estimate = own.level(beyond) if self.average else own.at_estimate.value(variate)
        return np.vstack([estimate, self._bounds(lambda each: each.value(variate))])

    def chance(self, value: float) -> FloatArray:
        """The probability of passing this value."""

        def given(parameters: Parameters) -> FloatArray:
            return chance_beyond(parameters.gumbel(value))

        own = self.predictive
        values = np.full(own.eta.shape[1], value)
        estimate = own.chance(values) if self.average else given(own.at_estimate)
        return np.vstack([estimate, self._bounds(given)])

    def table(self, name: str, keys: Keys, compute: Callable[[float], FloatArray]) -> pd.DataFrame:
        found = (self.rows.spread(compute(key)) for key in keys.values)
        return keys.table(name, found, self.rows.index)


def _columns(fitted: FittedMaxima, newdata: Table | None) -> Columns:
    return sites.gauged_sites(fitted) if newdata is None else fitted.read(newdata)


def return_levels(
    fitted: FittedMaxima, period: ArrayLike, newdata: Table | None, alpha: float, average: bool
) -> pd.DataFrame:
    """See `GevResult.return_level`."""
    keys = read_keys(period, "period", check_period)
    found = Predictions(fitted, _columns(fitted, newdata), alpha, average)
    return found.table("return_level", keys, lambda years: found.level(1 / years))


def quantiles(
    fitted: FittedMaxima, p: ArrayLike, newdata: Table | None, alpha: float, average: bool
) -> pd.DataFrame:
    """See `GevResult.quantile`."""
    keys = read_keys(p, "p", check_probability)
    found = Predictions(fitted, _columns(fitted, newdata), alpha, average)
    is_upper = fitted.parameters.sign > 0
    return found.table("quantile", keys, lambda each: found.level(1 - each if is_upper else each))


def probabilities(
    fitted: FittedMaxima, value: ArrayLike, newdata: Table | None, alpha: float, average: bool
) -> pd.DataFrame:
    """See `GevResult.exceedance_probability`."""
    keys = read_keys(value, "value", check_float)
    found = Predictions(fitted, _columns(fitted, newdata), alpha, average)
    return found.table("probability", keys, found.chance)


def return_periods(
    fitted: FittedMaxima, value: ArrayLike, newdata: Table | None, alpha: float, average: bool
) -> pd.DataFrame:
    """See `GevResult.return_period`."""
    return 1 / swap_bounds(probabilities(fitted, value, newdata, alpha, average), "return_period")


def parameters(fitted: FittedMaxima, newdata: Table | None) -> pd.DataFrame:
    """See `GevResult.parameters`."""
    rows = fitted.rows(_columns(fitted, newdata))
    found = Parameters.of(fitted.model.response.family, fitted.predictors(rows.matrices))
    return pd.DataFrame(rows.spread(np.array(found[:3])).T, rows.index, Parameters._fields[:3])


def _at_observed(
    fitted: FittedMaxima,
    newdata: Table | None,
    average: bool,
    averaged: Callable[[Predictive, FloatArray], FloatArray],
    plain: Callable[[Parameters, FloatArray], FloatArray],
) -> pd.Series:
    """A function of each row's response; `plain` gets the response's Gumbel variate."""
    columns = fitted.columns if newdata is None else fitted.read(newdata, with_response=True)
    rows = fitted.rows(columns)
    y = fitted.response(columns)[rows.complete]
    seen = ~np.isnan(y)
    distinct = rows.distinct[seen]
    found = np.full(len(rows.index), np.nan)
    if check_flag(average, "average"):
        found[rows.complete[seen]] = averaged(fitted.predictive(rows).take(distinct), y[seen])
    else:
        eta = fitted.predictors(rows.matrices)[:, distinct]
        own = Parameters.of(fitted.model.response.family, eta)
        found[rows.complete[seen]] = plain(own, own.gumbel(y[seen]))
    return pd.Series(found, rows.index)


def log_densities(fitted: FittedMaxima, newdata: Table | None, average: bool) -> pd.Series:
    """See `GevResult.log_density`."""
    found = _at_observed(fitted, newdata, average, Predictive.log_density, Parameters.log_density)
    return found.rename("log_density")


def uniform_residuals(fitted: FittedMaxima, newdata: Table | None) -> pd.Series:
    """See `GevResult.uniform_residuals`."""
    average = newdata is not None
    return _at_observed(fitted, newdata, average, Predictive.chance, lambda _, g: chance_beyond(g))


def find_site(fitted: FittedMaxima, label: Hashable) -> int:
    """The position of a gauged site."""
    index = sites.gauged_sites(fitted).index
    code = int(locate(pd.Index([label]), index)[0])
    if code < 0:
        raise InputError(f"{label!r} is not a gauged site, such as {index[0]!r}.")
    return code


def cumulative_hazards(
    fitted: FittedMaxima, newdata: Table | None, only: Hashable | None
) -> FloatArray:
    """Minus the logs of the uniform residuals, which are standard exponential under the model."""
    if newdata is not None and only is not None:
        raise InputError("only= picks a site of the fit's own rows; give it or newdata, not both.")
    chances = uniform_residuals(fitted, newdata)
    if only is not None:
        chances = chances[sites.site_codes(fitted) == find_site(fitted, only)]
    return -np.log(chances.dropna().to_numpy().clip(_SMALLEST_CHANCE))


def return_curve(fitted: FittedMaxima, only: Hashable | None, alpha: float) -> ReturnCurve:
    """See `GevResult.plot_return_levels`."""
    codes = sites.site_codes(fitted)
    code = int(np.bincount(codes).argmax()) if only is None else find_site(fitted, only)
    site = sites.gauged_sites(fitted).take(np.array([code]))
    found = Predictions(fitted, site, alpha, True)
    own = codes == code
    periods = np.geomspace(1.1, max(200, 5 * own.sum()), _CURVE_POINTS)
    levels = [found.level(1 / period)[:, 0] for period in periods]
    curve = pd.DataFrame(levels, periods, ["level", "lower", "upper"])

    # Under a trend, each value is moved to the site's mean covariates, keeping its fitted rarity.
    variates = fitted.parameters.gumbel(fitted.model.response.y)[own]
    variates, shares = plotting_positions(variates, np.ones(len(variates), dtype=bool))
    points = pd.Series(found.predictive.at_estimate.value(variates), 1 / shares)
    name = f"{', '.join(names)}: {site.index[0]}" if (names := sites.site_columns(fitted)) else None
    return ReturnCurve(curve, points[points.index >= periods[0]], "years", False, name)
