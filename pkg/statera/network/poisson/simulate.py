"""Simulating Poisson network autoregressions."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from statera._core.arguments import check_choice, check_flag, check_int
from statera._core.errors import InputError
from statera._core.memory import require_memory
from statera._core.seeds import Seed, make_rng
from statera._core.types import FloatArray
from statera._inputs.labels import match_labels
from statera._inputs.numbers import as_numbers
from statera.network.poisson.copula import Copula, CountSampler
from statera.network.poisson.design import parameter_names
from statera.network.poisson.inputs import LINKS, MOST_LAGS, read_covariates
from statera.network.poisson.nonlinear import Nonlinearity
from statera.network.poisson.process import Process
from statera.network.series import as_network

MOST_TIMES = 10_000_000


def simulate_pnar(
    net: Any,
    params: Any,
    n_times: int = 200,
    *,
    link: str = "identity",
    covariates: Any = None,
    nonlinear: Nonlinearity | None = None,
    copula: Copula | None = None,
    burn_in: int = 100,
    return_intensity: bool = False,
    seed: Seed = None,
) -> Any:
    """Simulate counts that are exactly Poisson given their past, at any intensity.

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
    network, link = as_network(net), check_choice(link, "link", LINKS)
    n_times = check_int(n_times, "n_times", minimum=1, limit=MOST_TIMES)
    burn_in = check_int(burn_in, "burn_in", limit=MOST_TIMES)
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
        nonlinear._check(values, p)
    n_nodes = network.n_nodes
    require_memory(32.0 * (n_times + p) * n_nodes, "This simulation", "Use fewer times.")

    sampler = CountSampler(copula, network.nodes, make_rng(seed))
    history = sampler.counts(np.ones((p, n_nodes)))
    process = Process(network.weights(), values, node_values, link, history, nonlinear=nonlinear)
    counts, intensity = np.empty((n_times, n_nodes), dtype=np.int64), np.empty((n_times, n_nodes))
    for t in range(-burn_in, n_times):
        means = process.means()
        drawn = sampler.counts(means)
        process.record(drawn)
        if t >= 0:
            counts[t], intensity[t] = drawn[0], means[0]
    frame = pd.DataFrame(counts, columns=network.nodes)
    return (frame, pd.DataFrame(intensity, columns=network.nodes)) if return_intensity else frame


def _read_params(params: Any, q: int, link: str) -> tuple[FloatArray, int]:
    params = pd.Series(params) if isinstance(params, Mapping) else params
    values = as_numbers(params, "params", allow_missing=False)
    p, odd = divmod(values.size - 1 - q, 2)
    if values.ndim != 1 or odd or p < 1:
        raise InputError(
            f"params must list an intercept, p network lags, p own lags and {q} covariate "
            f"coefficient(s), with p at least 1, but has shape {values.shape}."
        )
    check_int(p, "The order that params implies", limit=MOST_LAGS)
    if isinstance(params, pd.Series) and not isinstance(params.index, pd.RangeIndex):
        names = pd.Index(parameter_names(p, q))
        values = values[match_labels(names, params.index, f"PNAR({p})", "params")]
    if link == "identity" and values.min() < 0:
        raise InputError('The linear model needs non-negative params; link="log" allows any sign.')
    return values, p
