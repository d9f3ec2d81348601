"""Simulating Poisson network autoregressions."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Literal, TypedDict, Unpack, overload

import numpy as np
import pandas as pd

from statera._core.arguments import check_choice, check_flag, check_float, check_int
from statera._core.errors import InputError
from statera._core.memory import require_memory
from statera._core.seeds import Seed, make_rng
from statera._core.types import FloatArray
from statera._inputs.labels import per_label
from statera._inputs.numbers import as_numbers
from statera._inputs.types import Matrix, Vector
from statera.network.poisson.fit.fitting import Fitted
from statera.network.poisson.fit.parameters import layout_of
from statera.network.poisson.forecasting.copula import Copula, CountSampler
from statera.network.poisson.forecasting.dynamics import Dynamics, Process
from statera.network.poisson.forecasting.variance import CountVariance, forecast_variance
from statera.network.poisson.inputs import read_covariates
from statera.network.poisson.nonlinear import Nonlinearity
from statera.network.poisson.specification import LINKS, MOST_LAGS, Link, Specification, check_delay
from statera.network.series import NetworkLike, as_network

MOST_TIMES = 10_000_000


class _Options(TypedDict, total=False):
    link: Link
    covariates: Matrix | Vector | None
    nonlinear: Nonlinearity | None
    overdispersion: float
    shared_overdispersion: float
    copula: Copula | None
    burn_in: int
    seed: Seed


@overload
def simulate_pnar(
    net: NetworkLike,
    params: Vector,
    n_times: int = ...,
    *,
    return_intensity: Literal[False] = ...,
    **options: Unpack[_Options],
) -> pd.DataFrame: ...
@overload
def simulate_pnar(
    net: NetworkLike,
    params: Vector,
    n_times: int = ...,
    *,
    return_intensity: Literal[True],
    **options: Unpack[_Options],
) -> tuple[pd.DataFrame, pd.DataFrame]: ...
def simulate_pnar(
    net: NetworkLike,
    params: Vector,
    n_times: int = 200,
    *,
    link: Link = "identity",
    covariates: Matrix | Vector | None = None,
    nonlinear: Nonlinearity | None = None,
    overdispersion: float = 0.0,
    shared_overdispersion: float = 0.0,
    copula: Copula | None = None,
    burn_in: int = 100,
    return_intensity: bool = False,
    seed: Seed = None,
) -> pd.DataFrame | tuple[pd.DataFrame, pd.DataFrame]:
    """Simulate counts that are exactly Poisson or negative binomial given their past.

    Parameters
    ----------
    net : Network or symmetric matrix
    params : list, Series or dict
        The intercept, p network lags, p own lags, then one coefficient per covariate. The order p
        follows from their number. Labels, if any, must be those of a fit's `params`.
    n_times, burn_in : int
        Times kept, and times discarded before them; each at most 10,000,000. The series starts
        from p counts of intensity 1.
    link, covariates
        As in `pnar`.
    nonlinear : InterceptDrift, SmoothTransition or Threshold, optional
        A change to the linear intensity.
    overdispersion : float
        Above 0, the counts are negative binomial with variance mean + overdispersion * mean ** 2.
    shared_overdispersion : float
        The share of it, from 0 to 1, that all nodes have in common at one time.
    copula : Copula, optional
        Dependence between nodes at one time; none by default. With a copula the time taken grows
        with the counts, and intensities are limited to 1e6.
    return_intensity : bool
        Return the pair (counts, intensities).
    seed : int or Generator, optional

    Returns
    -------
    DataFrame
        n_times x N counts.
    """
    network = as_network(net)
    check_choice(link, "link", LINKS)
    return_intensity = check_flag(return_intensity, "return_intensity")
    node_values = read_covariates(covariates, network.nodes, link)[0]
    values, p = _read_params(params, node_values.shape[1], link)
    if nonlinear is not None:
        if not isinstance(nonlinear, Nonlinearity):
            raise InputError(
                "nonlinear must be an InterceptDrift, SmoothTransition or Threshold, "
                f"not {nonlinear!r}."
            )
        if link == "log":
            raise InputError('The non-linear models extend the linear one; use link="identity".')
        check_delay(nonlinear.delay, p)
        if check_float(nonlinear.gamma, "gamma") < 0:
            raise InputError(f"gamma must be 0 or more, not {nonlinear.gamma}.")
    phi = check_float(overdispersion, "overdispersion")
    shared = check_float(shared_overdispersion, "shared_overdispersion")
    if phi < 0 or not 0 <= shared <= 1:
        raise InputError("overdispersion must be 0 or more, and shared_overdispersion 0 to 1.")
    linear = values[: 2 * p + 1]
    base = node_values @ values[2 * p + 1 :]
    variance = CountVariance(phi, shared=shared * phi)
    dynamics = Dynamics(network.weights(), link == "log", linear, base, nonlinear, variance)
    frames = _run(dynamics, network.nodes, *_check_lengths(n_times, burn_in), copula, seed)
    return frames if return_intensity else frames[0]


def simulate_fit(
    fit: Fitted, n_times: int, copula: Copula | None, burn_in: int, seed: Seed
) -> pd.DataFrame:
    """A series from a fit. Seasons run on through the burn-in; other inputs stay at their first."""
    n_times, burn_in = _check_lengths(n_times, burn_in)
    data = fit.data
    lead = burn_in + fit.spec.p
    gaps = any(np.isnan(x[:n_times]).any() for x in data.exog)
    if gaps or (n_times > len(data.counts) and (data.exog or data.varying_exposure)):
        raise InputError(
            f"The model's exog or exposure is not known at all of the first {n_times:,} times, so "
            "it cannot be simulated there. Lower n_times."
        )

    def padded(values: FloatArray) -> FloatArray:
        return np.pad(values, ((lead * (len(values) > 1), 0), (0, 0)), mode="edge")

    earlier = data._replace(
        exposure=None if data.exposure is None else padded(data.exposure),
        exog=tuple(map(padded, data.exog)),
        first_row=data.first_row - lead,
    )
    dynamics = Dynamics.of(fit._replace(data=earlier), lead + n_times, forecast_variance(fit))
    return _run(dynamics, data.network.nodes, n_times, burn_in, copula, seed)[0]


def _check_lengths(n_times: int, burn_in: int) -> tuple[int, int]:
    return (
        check_int(n_times, "n_times", minimum=1, limit=MOST_TIMES),
        check_int(burn_in, "burn_in", limit=MOST_TIMES),
    )


def _run(
    dynamics: Dynamics,
    nodes: pd.Index,
    n_times: int,
    burn_in: int,
    copula: Copula | None,
    seed: Seed,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    shape = (n_times, len(nodes))
    rng = make_rng(seed)
    require_memory(
        32.0 * (n_times + dynamics.p) * len(nodes), "This simulation", "Use fewer times."
    )
    sampler = CountSampler(copula, nodes, rng)
    process = Process(dynamics, sampler.counts(np.ones((dynamics.p, len(nodes)))))
    counts = np.empty(shape, dtype=np.int64)
    intensity = np.empty(shape)
    for t in range(-burn_in, n_times):
        means = process.means()
        drawn = sampler.counts(dynamics.variance.mix(means, rng))
        process.record(drawn)
        if t >= 0:
            counts[t] = drawn[0]
            intensity[t] = means[0]
    return tuple(pd.DataFrame(x, columns=nodes, copy=False) for x in (counts, intensity))


def _read_params(params: Vector, q: int, link: str) -> tuple[FloatArray, int]:
    listed = list(params.values()) if isinstance(params, Mapping) else params
    values = as_numbers(listed, "params", allow_missing=False)
    p, odd = divmod(values.size - 1 - q, 2)
    if values.ndim != 1 or odd or p < 1:
        raise InputError(
            f"params must list an intercept, p network lags, p own lags and {q} covariate "
            f"coefficient(s), with p at least 1, but has shape {values.shape}."
        )
    check_int(p, "The order that params implies", limit=MOST_LAGS)
    if not isinstance(params, list | tuple | np.ndarray):
        names = pd.Index(layout_of(Specification(p), q, 0).names)
        values = as_numbers(per_label(params, names, "params", f"PNAR({p})"), "params")
    if link == "identity" and values.min() < 0:
        raise InputError('The linear model needs non-negative params; link="log" allows any sign.')
    return values, p
