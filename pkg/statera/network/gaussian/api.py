"""Fitting a GNAR model."""

import time
from collections.abc import Sequence
from typing import Any

import pandas as pd

from statera._core.arguments import check_choice
from statera._core.blas import one_blas_thread
from statera.network.gaussian.identification import checked_solution
from statera.network.gaussian.inputs import build_model
from statera.network.gaussian.least_squares import factorise
from statera.network.gaussian.results import GNARResult


def gnar(
    y: Any,
    net: Any,
    stages: Sequence[int] = (1, 1),
    global_alpha: bool = True,
    groups: Any = None,
    exog: Any = None,
    exog_lags: Any = None,
    *,
    cov_type: str = "classical",
    singular: str = "raise",
) -> GNARResult:
    """Fit a generalised network autoregression by pooled least squares.

    Each node is regressed on its own past and on weighted means of its neighbours' past. There
    is no intercept: centre the series first, or pass a series of ones as `exog`.

    Parameters
    ----------
    y : DataFrame or array
        One row per time and one column per node. Missing neighbours are left out of each mean;
        a row is dropped if its response, an own lag or an exogenous term is missing.
    net : Network or symmetric matrix
        Matched to the columns of `y` by label, where both have labels.
    stages : list of int
        The deepest stage of neighbours at each lag; its length is the number of lags.
    global_alpha : bool
        Whether all nodes share the coefficients of their own lags.
    groups : list, Series or dict, optional
        A label for each node. Each group gets all the coefficients to itself.
    exog : table, list of tables or dict of tables, optional
        Exogenous series shaped like `y`. A one-dimensional series is shared by all nodes.
    exog_lags : int, list or dict, optional
        The largest lag of each exogenous series; lags from 0 up to it are used. By default 0.
    cov_type : {"classical", "robust"}
        "robust" clusters by time, so noise may be correlated between nodes and vary in size.
    singular : {"raise", "drop"}
        "drop" gives NaN for a term that is zero or collinear, such as an empty stage.

    Returns
    -------
    GNARResult
    """
    began = time.perf_counter()
    check_choice(cov_type, "cov_type", ("classical", "robust"))
    check_choice(singular, "singular", ("raise", "drop"))
    model = build_model(y, net, stages, global_alpha, groups, exog, exog_lags)
    with one_blas_thread():
        solution = checked_solution(model, factorise(model), singular)
        result = GNARResult(model, solution, cov_type, singular)
    result.seconds = time.perf_counter() - began
    return result


def gnar_design(
    y: Any,
    net: Any,
    stages: Sequence[int] = (1, 1),
    global_alpha: bool = True,
    groups: Any = None,
    exog: Any = None,
    exog_lags: Any = None,
) -> pd.DataFrame:
    """The design matrix of `gnar`, without fitting. Rows are (node, time); NaN marks gaps."""
    return build_model(y, net, stages, global_alpha, groups, exog, exog_lags).design()
