"""Fitting a Poisson network autoregression."""

import time
from typing import Any

from statera._core.arguments import check_choice, check_flag, check_int
from statera._core.blas import one_blas_thread
from statera._core.errors import ConvergenceWarning, warn
from statera.network.poisson.design import Design
from statera.network.poisson.inputs import LINKS, MOST_LAGS, CountData, read_counts
from statera.network.poisson.region import Region
from statera.network.poisson.results import PNARResult
from statera.network.poisson.solver import solve


@one_blas_thread()
def pnar(
    y: Any,
    net: Any,
    p: int = 1,
    link: str = "identity",
    covariates: Any = None,
    constrained: bool = True,
) -> PNARResult:
    """Fit a Poisson network autoregression by quasi-maximum likelihood.

    The intensity of node i at time t is
    ``beta0 + sum_h (beta1h X[t-h, i] + beta2h Y[t-h, i]) + sum_l delta_l Z[i, l]``, where X is the
    weighted mean of the counts of the nodes that influence i.

    Parameters
    ----------
    y : DataFrame or array
        Counts, one row per time and one column per node. NaN marks a missing count.
    net : Network or symmetric matrix
        Matched to the columns of `y` by label where both have labels.
    p : int
        Number of lags, at most 100.
    link : {"identity", "log"}
        With "log" the formula gives the log intensity, and log(1 + Y) takes the place of Y.
    covariates : DataFrame, Series or array, optional
        One row per node, at most 200 columns. They must be non-negative for the identity link.
    constrained : bool
        Hold the sum of the absolute lag coefficients to at most 1, the bound of stationarity.
        With the identity link all coefficients are non-negative in any case.

    Returns
    -------
    PNARResult
    """
    started = time.perf_counter()
    p, link, constrained = check_model(p, link, constrained)
    result = estimate(read_counts(y, net, covariates, link), p, link, constrained, skip=p)
    warn_of_trouble(result)
    result.seconds = time.perf_counter() - started
    return result


def check_model(p: object, link: object, constrained: object, name: str = "p") -> tuple[Any, ...]:
    """The order, the link and the constraint flag."""
    return (
        check_int(p, name, minimum=1, limit=MOST_LAGS),
        check_choice(link, "link", LINKS),
        check_flag(constrained, "constrained"),
    )


def estimate(data: CountData, p: int, link: str, constrained: bool, skip: int) -> PNARResult:
    """Fit checked data, leaving out the first `skip` times."""
    started = time.perf_counter()
    design = Design(data, p, link, skip)
    region = Region.of(p, len(design.names), design.logarithmic, constrained)
    result = PNARResult(data, design, region, solve(design, region))
    result.seconds = time.perf_counter() - started
    return result


def warn_of_trouble(result: PNARResult) -> None:
    """Warn of a fit that did not converge, or whose errors cannot be trusted."""
    if not result.converged:
        warn(f"PNAR({result.p}) did not converge: {result._failure}.", ConvergenceWarning)
    elif result._error_caveat:
        warn(result._error_caveat)
