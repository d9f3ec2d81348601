"""The paper's simulation designs (supplement, section 1)."""

from __future__ import annotations

from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from statera._core.arguments import check_choice, check_float, check_int
from statera._core.errors import InputError
from statera._core.memory import require_memory
from statera._core.seeds import Seed, make_rng
from statera._core.types import FloatArray
from statera._inputs.numbers import as_numbers

DISTRIBUTIONS = ("pareto", "student", "burr", "hall")


def _draw(distribution: str, gamma: FloatArray, rng: np.random.Generator) -> FloatArray:
    if distribution == "student":
        return rng.standard_t(1 / gamma)
    survival = 1 - rng.random(len(gamma))
    if distribution == "burr":
        return (1 / survival - 1) ** gamma
    return (1.5 / survival - 0.5 if distribution == "hall" else 1 / survival) ** gamma


def simulate_tail(
    groups: int = 150,
    size: int = 100,
    *,
    distribution: Literal["pareto", "student", "burr", "hall"] = "pareto",
    intercept: float = -0.5,
    slope: float = 0.2,
    variance: ArrayLike = 0.2,
    effects: ArrayLike | None = None,
    covariate: Literal["normal", "uniform"] = "normal",
    seed: Seed = None,
) -> pd.DataFrame:
    """Grouped heavy-tailed data with log tail index intercept + u + slope * x (eq. 17).

    Parameters
    ----------
    groups, size : int
        Number of groups, and rows in each.
    distribution : {"pareto", "student", "burr", "hall"}
        Pareto above 1 (eq. 16), Student's t, Burr, or the small groups' distribution of eq. 19.
    intercept, slope : float
        Of the log index.
    variance : float or 2 x 2 matrix
        Variance of the random intercept, or covariance of a random intercept and slope.
    effects : one number per group, optional
        Fixed values of u, in place of random ones.
    covariate : {"normal", "uniform"}
        The distribution of x, which has mean 0 and variance 1.
    seed : int or Generator, optional

    Returns
    -------
    DataFrame
        Columns `y`, `x`, `group` and the true `tail_index`.
    """
    groups = check_int(groups, "groups", 1)
    size = check_int(size, "size", 1)
    require_memory(80.0 * groups * size, "The simulation", "Use fewer groups or rows.")
    check_choice(distribution, "distribution", DISTRIBUTIONS)
    rng = make_rng(seed)
    sigma = as_numbers(variance, "variance", allow_missing=False)
    sigma = np.diag([sigma, 0.0]) if sigma.ndim == 0 else sigma
    if sigma.shape != (2, 2) or sigma[0, 1] != sigma[1, 0] or np.linalg.eigvalsh(sigma)[0] < -1e-12:
        raise InputError("variance must be a number of 0 or more, or a 2 x 2 covariance matrix.")
    first = np.sqrt(sigma[0, 0])
    shared = sigma[0, 1] / first if first else 0.0
    root = np.array([[first, shared], [0, np.sqrt(max(sigma[1, 1] - shared**2, 0))]])
    u = rng.standard_normal((groups, 2)) @ root
    if effects is not None:
        given = as_numbers(effects, "effects", allow_missing=False)
        if given.shape != (groups,):
            raise InputError(f"effects needs one value for each of the {groups} groups.")
        u = np.column_stack([given, np.zeros(groups)])
    group = np.repeat(np.arange(groups), size)
    normal = check_choice(covariate, "covariate", ("normal", "uniform")) == "normal"
    x = rng.standard_normal(len(group)) if normal else rng.uniform(-(3**0.5), 3**0.5, len(group))
    u += check_float(intercept, "intercept"), check_float(slope, "slope")
    with np.errstate(over="ignore"):
        gamma = np.exp(u[group, 0] + u[group, 1] * x)
        y = _draw(distribution, gamma.clip(1e-300, 1e300), rng)
    if not np.isfinite(y).all():
        raise InputError(f"A tail index of {gamma.max():.3g} gives values beyond floating point.")
    return pd.DataFrame({"y": y, "x": x, "group": group, "tail_index": gamma})
