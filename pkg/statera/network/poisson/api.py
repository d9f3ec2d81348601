"""Fitting a Poisson network autoregression."""

from __future__ import annotations

import time
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from statera._core.blas import one_blas_thread
from statera._core.checked_inference import unchecked
from statera._core.errors import ConvergenceWarning, listing, warn
from statera._inputs.seasons import Seasons
from statera._inputs.types import Matrix, Vector
from statera.network.exog import Exog
from statera.network.graph.stages import Stages
from statera.network.poisson.fit.covariance import sandwich
from statera.network.poisson.fit.fitting import maximise
from statera.network.poisson.fit.region import Region
from statera.network.poisson.fit.terms import trained
from statera.network.poisson.inputs import CountData, read_counts
from statera.network.poisson.results import PNARResult
from statera.network.poisson.specification import (
    PARTS,
    Family,
    Form,
    Link,
    NodeEffects,
    Part,
    Specification,
    specify,
)
from statera.network.season import Harmonics, check_season
from statera.network.series import NetworkChoice
from statera.network.terms.extras import Averages, check_extras

_CLEAR_EFFECT = 3.0  # standard errors
_WORTH_A_REFIT = 2.0  # standard errors that one Newton step shows, which can fall short of the fit


@one_blas_thread()
def pnar(
    y: Matrix | Vector,
    net: NetworkChoice = None,
    p: int = 1,
    link: Link = "identity",
    covariates: Matrix | Vector | None = None,
    constrained: bool = True,
    *,
    family: Family = "poisson",
    variance_power: float | None = None,
    season: Seasons = None,
    harmonics: Harmonics = 1,
    seasonal: Part | Iterable[Part] = PARTS,
    profile: Seasons = None,
    overall: bool = False,
    averages: Averages = None,
    exposure: Matrix | Vector | None = None,
    exog: Exog = None,
    node_effects: NodeEffects = False,
    stages: Stages = 1,
    nonlinear: Form | None = None,
    delay: int = 1,
    gamma_range: tuple[float, float] | None = None,
) -> PNARResult:
    """Fit a network autoregression to counts, by maximum likelihood with robust standard errors.

    The intensity of node i at time t is a baseline, ``beta0 + sum_l delta_l Z[i, l]``, plus
    ``sum_h (beta1h X[t-h, i] + beta2h Y[t-h, i])``, where X is the weighted mean of the counts of
    the nodes that influence i (Armillotta and Fokianos 2024). If you only want forecasts,
    `auto_forecast` chooses these options for you.

    Parameters
    ----------
    y : DataFrame or array
        Counts, one row per time and one column per node. NaN marks a missing count.
    net : Network, symmetric matrix, "learn" or None
        As in `gnar`. Without a network, the network coefficients are held at zero.
    p : int
        Number of lags, at most 100.
    link : {"identity", "log"}
        With "log" the formula gives the log intensity, and log(1 + Y) takes the place of Y.
    covariates : DataFrame, Series or array, optional
        One row per node, at most 200 columns. They must be non-negative for the identity link.
    constrained : bool
        Hold the sum of the absolute lag coefficients to at most 1, the bound of stationarity.
        The sum includes those of `overall` and `averages`. With the identity link all
        coefficients are non-negative in any case.
    family : {"poisson", "negative_binomial"}
        The negative binomial has variance ``mean + overdispersion * mean ** 2``. Most real counts
        need it for their forecast intervals to hold.
    variance_power : float, optional
        Negative binomial forecasts have variance ``mean + scale * mean ** variance_power``. By
        default the power is 2, unless the counts clearly show a lower one, which is then estimated.
    season : float, "day", "week", "year", or a list of these, optional
        Each cycle, as its length in rows (52 for weekly counts) or, for dated rows, by name.
    harmonics : int or list of ints
        Pairs of a sine and a cosine, for each cycle.
    seasonal : {"baseline", "network", "own"}, or several
        The parts that the season multiplies, each by a curve of its own. By default all.
    profile : as `season`, optional
        Add to the baseline each node's own seasonal profile over these cycles, of any shape and
        shrunk towards the profile that the nodes share.
    overall : bool
        Add to the baseline the mean over all nodes at each lag. It is forecast with the nodes.
    averages : float or list of floats, optional
        Add to the baseline a moving average of each node's past for each of these windows, in
        rows. With a profile, the averages are seasonally adjusted.
    exposure : Series, DataFrame or array, optional
        The size at risk, such as a population: one value per node, or a table like `y`. The
        formula then holds for counts per unit of exposure, on both of its sides.
    exog : table, series, or a list or dict of them, optional
        Covariates that vary in time, each a table like `y` or one series for all nodes. They
        enter the baseline at the time of the count, and must be non-negative for the identity link.
    node_effects : bool or "penalised"
        Give each node its own factor on the baseline. The factors are shrunk towards 1, by as much
        as the data asks. "penalised" is hhh4's estimator, which understates the lag effects.
    stages : int or list of int
        Let X reach the neighbours up to this many links away, at most 20. Each stage counts
        `decay` times as much as the one before it, and `decay` is estimated. A list gives the
        deepest stage at each lag, as in `gnar`, and so sets `p`. 0 holds that lag's network
        coefficient at zero.
    nonlinear : {"intercept_drift", "smooth_transition", "threshold"}, optional
        Fit that alternative of the linearity tests.
    delay : int
        The lag of X that drives the non-linear model.
    gamma_range : (float, float), optional
        Where to look for its gamma. By default as in its test, and 0 to 8 for the drift.

    Returns
    -------
    PNARResult

    Examples
    --------
    >>> import statera as st
    >>> flu = st.datasets.load_influenza()
    >>> net = st.Network.from_edges(flu.borders)
    >>> fit = st.pnar(flu.counts, net, family="negative_binomial", season=52)
    >>> fit.forecast(4).shape
    (4, 140)
    """
    started = time.perf_counter()
    data = read_counts(y, net, covariates, link, exposure, exog)
    waves = check_season(season, harmonics, data.times)
    spec = specify(
        p,
        link,
        constrained,
        family=family,
        variance_power=variance_power,
        season=waves,
        seasonal=seasonal,
        stages=stages,
        node_effects=node_effects,
        nonlinear=nonlinear,
        delay=delay,
        gamma_range=gamma_range,
        extras=check_extras(overall, averages, profile, net, waves, data.times),
        linked=net is not None,
    )
    data = trained(data, spec)
    spec.season.warn_if_incomplete(len(data.times))
    result, trouble = estimate(data, spec, skip=spec.p)
    warn_of_trouble(result, trouble)
    warn_of_lost_effects(result, trouble, data, spec)
    result.seconds = time.perf_counter() - started
    return result


class Trouble(NamedTuple):
    """What is wrong with a fit, if anything; and the `largest_move` of its `Sandwich`."""

    message: str
    largest_move: float


def estimate(data: CountData, spec: Specification, skip: int) -> tuple[PNARResult, Trouble]:
    """Fit checked data, leaving out the first `skip` times; and say what is wrong with the fit."""
    started = time.perf_counter()
    design, found = maximise(data, spec, skip)
    region = Region.of(design.layout)
    errors = sandwich(design, found, region.at_zero(found.point.params))
    result = PNARResult(data, design, region, found, errors)
    result.seconds = time.perf_counter() - started
    return result, Trouble(found.failure or errors.caveat, errors.largest_move)


def warn_of_trouble(result: PNARResult, trouble: Trouble) -> None:
    """Warn of a fit that did not converge, or whose standard errors cannot be trusted."""
    if not result.converged:
        warn(f"PNAR({result.p}) did not converge: {trouble.message}.", ConvergenceWarning)
    elif trouble.message:
        warn(trouble.message)


def warn_of_lost_effects(
    result: PNARResult, trouble: Trouble, data: CountData, spec: Specification
) -> None:
    """Warn if stationarity holds at zero a lag that is clearly there without it."""
    if "stationarity" not in result.active_constraints or not result.converged:
        return
    if trouble.largest_move < _WORTH_A_REFIT:
        return
    lags = result.params.iloc[1 : 2 * spec.p + 1]
    free = estimate(data, spec._replace(constrained=False), spec.p)[0]
    with unchecked():
        z = free.tvalues[lags.index[lags == 0]]
    if len(lost := z[np.abs(z) > _CLEAR_EFFECT]):
        warn(
            f"The stationarity constraint holds {listing(lost.index)} at exactly 0. Without it the "
            f"effect is there, at z = {lost[lost.abs().idxmax()]:.1f}. Fit with constrained=False "
            "to estimate or test it."
        )
