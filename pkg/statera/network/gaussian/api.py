"""Fitting a GNAR model."""

from __future__ import annotations

import time
from typing import Literal

import pandas as pd

from statera._core.arguments import check_choice
from statera._core.blas import one_blas_thread
from statera._inputs.seasons import Seasons
from statera._inputs.types import Matrix, Vector
from statera.network.exog import Exog
from statera.network.forecasting.transform import TransformName
from statera.network.gaussian.fit import diagnostics
from statera.network.gaussian.fit.identification import checked_solution
from statera.network.gaussian.fit.least_squares import factorise
from statera.network.gaussian.inputs import ExogLags, Intercept, Spread, build_model
from statera.network.gaussian.results import GNARResult
from statera.network.graph.stages import Stages
from statera.network.season import Harmonics
from statera.network.series import NetworkChoice, NetworkLike
from statera.network.terms.extras import Averages


def gnar(
    y: Matrix | Vector,
    net: NetworkChoice = None,
    stages: Stages = (1, 1),
    global_alpha: bool = True,
    groups: Vector | None = None,
    exog: Exog = None,
    exog_lags: ExogLags = None,
    *,
    intercept: Intercept = None,
    season: Seasons = None,
    harmonics: Harmonics = 1,
    profile: Seasons = None,
    overall: bool = False,
    averages: Averages = None,
    transform: TransformName = None,
    spread: Spread = "constant",
    cov_type: Literal["classical", "robust"] = "classical",
    singular: Literal["raise", "drop"] = "raise",
) -> GNARResult:
    """Fit a generalised network autoregression by pooled least squares.

    Each node is regressed on its own past and on weighted means of its neighbours' past. As in
    R there is no intercept by default: unless the series is centred, pass `intercept="node"`.
    If you only want forecasts, `auto_forecast` chooses these options for you.

    Parameters
    ----------
    y : DataFrame or array
        One row per time and one column per node. Missing neighbours are left out of each mean;
        a row is dropped if its response, an own lag or an exogenous term is missing.
    net : Network, networkx graph, libpysal weights, symmetric matrix, "learn" or None
        Matched to the columns of `y` by label, where both have labels. "learn" finds the links in
        `y`, as `Network.from_series` does. Without a network, `stages` only sets the number of
        lags, and `y` may be a single series.
    stages : list of int, or int
        The deepest stage of neighbours at each lag; its length is the number of lags. 0 leaves the
        neighbours out at that lag. A single number means one lag.
    global_alpha : bool
        Whether all nodes share the coefficients of their own lags.
    groups : list, Series or dict, optional
        A label for each node. Each group gets all the coefficients to itself.
    exog : table, list of tables or dict of tables, optional
        Exogenous series shaped like `y`. A one-dimensional series is shared by all nodes.
    exog_lags : int, list or dict, optional
        The largest lag of each exogenous series; lags from 0 up to it are used. By default 0.
    intercept : {"node", "common"}, optional
        One for each node, or one for all (for each group, with `groups`). Without one, a series
        that is plainly not centred gives a warning.
    season : float, "day", "week", "year", or a list of these, optional
        Each cycle, as its length in rows or, for dated rows, by name. Each node has its own season
        if `intercept` is "node".
    harmonics : int or list of int
        Pairs of a sine and a cosine for each cycle.
    profile : as `season`, optional
        Give each node its own seasonal profile over these cycles, of any shape and shrunk towards
        the profile that the nodes share. The model then describes the deviations from it.
    overall : bool
        Add the mean over all nodes at each lag. It is forecast together with the nodes.
    averages : float or list of floats, optional
        Add a moving average of each node's past for each of these windows, in rows. Its weights
        fall by 1 / window with each row.
    transform : {"sqrt", "log", "log1p"} or a power up to 1, optional
        Fit on this scale, which suits skewed values that cannot be negative. Forecasts are on the
        scale of `y`; coefficients, fitted values, residuals and criteria are on the new one.
    spread : {"constant", "adaptive"}
        The distribution of the forecast errors. "constant" is Student's t with a variance for each
        node. With "adaptive" the spread follows the level and the recent errors, and the shape is
        that of the model's past errors. Its quantiles are non-negative, or whole, if `y` is.
    cov_type : {"classical", "robust"}
        "robust" clusters by time, so noise may be correlated between nodes and vary in size.
    singular : {"raise", "drop"}
        "drop" gives NaN for a term that is zero or collinear, such as an empty stage.

    Returns
    -------
    GNARResult

    Examples
    --------
    >>> import statera as st
    >>> net = st.Network.random_bernoulli(20, 0.2, seed=1)
    >>> y = 10 + st.network.simulate_gnar(net, 500, [0.2], [[0.5]], seed=2)
    >>> fit = st.gnar(y, net, stages=[1], intercept="node")
    >>> fit.params[["alpha1", "beta1.1"]].round(1).tolist()
    [0.2, 0.5]
    >>> fit.forecast(3).shape
    (3, 20)
    """
    started = time.perf_counter()
    check_choice(cov_type, "cov_type", ("classical", "robust"))
    check_choice(singular, "singular", ("raise", "drop"))
    options = global_alpha, groups, exog, exog_lags, intercept, season, harmonics
    with one_blas_thread():
        model = build_model(
            y,
            net,
            stages,
            *options,
            profile=profile,
            overall=overall,
            averages=averages,
            transform=transform,
            spread=spread,
        )
        solution = checked_solution(model, factorise(model), singular)
        result = GNARResult(model, solution, cov_type, singular)
        diagnostics.warn_if_uncentred(model, solution)
        diagnostics.warn_of_bias(model, solution)
    result.seconds = time.perf_counter() - started
    return result


def gnar_design(
    y: Matrix,
    net: NetworkLike,
    stages: Stages = (1, 1),
    global_alpha: bool = True,
    groups: Vector | None = None,
    exog: Exog = None,
    exog_lags: ExogLags = None,
    *,
    intercept: Intercept = None,
    season: Seasons = None,
    harmonics: Harmonics = 1,
) -> pd.DataFrame:
    """The design matrix of `gnar`, without fitting.

    Parameters
    ----------
    y, net, stages, global_alpha, groups, exog, exog_lags, intercept, season, harmonics
        As in `gnar`.

    Returns
    -------
    DataFrame
        Rows are (node, time); NaN marks gaps.
    """
    options = global_alpha, groups, exog, exog_lags, intercept, season, harmonics
    return build_model(y, net, stages, *options).design()
