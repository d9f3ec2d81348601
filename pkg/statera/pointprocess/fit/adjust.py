"""The mean count per period and bin: a Poisson regression on a trend, seasons and covariates."""

import numpy as np
import pandas as pd

from statera._core.arguments import check_int
from statera._core.errors import InputError
from statera._core.memory import require_memory
from statera._core.types import BoolArray, FloatArray, IntArray
from statera._inputs.seasons import cycle_places, is_cycle
from statera._numerics.newton import Step, newton

MOST_DEGREE = 20
MOST_SEASON_LEVELS = 400  # enough for a level on each day of the year


def season_codes(season: object, index: pd.Index) -> IntArray:
    """The level of every period, for one entry of `season=`."""
    if callable(season):
        labels = np.asarray(season(index))
        if labels.shape != (len(index),) or pd.isna(labels).any():
            raise InputError("A season function must return one label for every period.")
    elif is_cycle(season):
        labels = cycle_places(season, index)
    else:
        raise InputError(
            "season must be a cycle's length in periods, 'day', 'week', 'year', a function of "
            f"the period labels, or a list of these, not {season!r}."
        )
    codes, levels = pd.factorize(labels)
    check_int(len(levels), f"The number of levels of season {season!r}", 2, MOST_SEASON_LEVELS)
    return np.asarray(codes, np.int64)


def mean_basis(
    degree: int, seasons: list[IntArray], covariates: pd.DataFrame | None, observed: BoolArray
) -> FloatArray:
    """An orthonormal basis of the trend, seasons and covariates over the observed periods."""
    at = np.flatnonzero(observed)
    columns = degree + 1 + sum(int(codes.max()) + 1 for codes in seasons)
    require_memory(32.0 * len(at) * columns, "The trend and season", "Use a shorter season.")
    basis = np.full((len(at), 1), len(at) ** -0.5)
    if columns > 1:
        position = 2 * (at - at[0]) / (at[-1] - at[0]) - 1
        parts = [np.polynomial.legendre.legvander(position, degree)]
        parts += [codes[at, None] == np.unique(codes[at]) for codes in seasons]
        # Each season's levels sum to the constant, so some columns are redundant.
        left, singular, _ = np.linalg.svd(np.hstack(parts), full_matrices=False)
        basis = left[:, singular > 1e-10 * singular[0]]
    for name, values in () if covariates is None else covariates.items():
        basis = np.column_stack([basis, new_direction(values.to_numpy()[at], basis, name)])
    if 2 * basis.shape[1] > len(at):
        raise InputError(
            f"The trend, season and covariates take {basis.shape[1]} parameters per bin, too many "
            f"for {len(at)} periods. Use a lower trend, a shorter season or fewer covariates."
        )
    return basis


def new_direction(values: FloatArray, basis: FloatArray, name: object) -> FloatArray:
    """The part of a covariate that the basis does not explain, with unit length."""
    centred = values - values.mean()
    rest = centred - basis @ (basis.T @ centred)
    rest -= basis @ (basis.T @ rest)  # once more, as the first pass leaves rounding error
    # 1e-7 is the tolerance at which R's lm() drops a column.
    if not np.ptp(values) or np.linalg.norm(rest) <= 1e-7 * np.linalg.norm(centred):
        raise InputError(
            f"Covariate {name!r} is constant, or follows from the trend, the season and the other "
            "covariates. Leave it out."
        )
    return np.asarray(rest / np.linalg.norm(rest))


def fit_mean(counts: FloatArray, basis: FloatArray, exposure: FloatArray) -> FloatArray:
    """Fitted means of one bin's log-linear Poisson regression.

    Where the maximum lies at infinity (a weekday with no events), the mean is returned as 0.
    """
    average = counts.mean()
    ridge = 1e-13 * average * np.eye(basis.shape[1])  # keeps the system solvable as means vanish

    def log_likelihood(log_mean: FloatArray) -> float:
        with np.errstate(over="ignore"):
            return float(counts @ log_mean - np.exp(log_mean).sum())

    def propose(log_mean: FloatArray) -> Step:
        mean = np.exp(log_mean)
        score = basis.T @ (counts - mean)
        direction = np.linalg.solve((basis.T * mean) @ basis + ridge, score)
        return Step(basis @ direction, is_last=score @ direction < 1e-12 * average)

    ascent = newton(log_likelihood, propose, np.log(average * exposure / exposure.mean()))
    if not ascent.converged:
        raise InputError(
            "The mean could not be fitted. Use a lower trend, or fewer bins or covariates."
        )
    mean = np.exp(ascent.point)
    return np.where((mean < 1e-8 * average) & (counts == 0), 0.0, mean)
