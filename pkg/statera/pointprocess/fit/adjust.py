"""The mean intensity per period and bin, under a trend, seasons and covariates."""

from collections.abc import Sequence
from numbers import Integral

import numpy as np
import pandas as pd

from statera._core.arguments import check_int
from statera._core.errors import InputError
from statera._core.memory import require_memory
from statera._core.types import BoolArray, FloatArray, IntArray

MOST_DEGREE, MOST_SEASON_LEVELS = 20, 400


def season_codes(seasons: Sequence[object], index: pd.Index) -> list[IntArray]:
    """For each season asked for, the level of every period."""
    codes = []
    for each in seasons:
        if isinstance(each, Integral):
            labels = np.arange(len(index)) % check_int(each, "season", 2, MOST_SEASON_LEVELS)
        elif callable(each):
            labels = np.asarray(each(index))
        elif isinstance(each, str) and each in ("day", "week", "year"):
            if not isinstance(index, pd.DatetimeIndex):
                raise InputError(f"season={each!r} needs dates; give the cycle's length instead.")
            second = 3600 * index.hour + 60 * index.minute + index.second
            cycles = {
                "day": second,
                "week": 86400 * index.day_of_week + second,
                "year": index.month,
            }
            labels = np.asarray(cycles[each])
        else:
            raise InputError(
                "season must be a cycle's length in periods, 'day', 'week', 'year', a function of "
                f"the period labels, or a list of these, not {each!r}."
            )
        if labels.shape != (len(index),) or pd.isna(labels).any():
            raise InputError("A season function must return one label for every period.")
        found, levels = pd.factorize(labels)
        check_int(len(levels), f"The number of levels of season {each!r}", 2, MOST_SEASON_LEVELS)
        codes.append(found.astype(np.int64))
    return codes


def mean_basis(
    degree: int, seasons: list[IntArray], covariates: pd.DataFrame | None, observed: BoolArray
) -> FloatArray:
    """An orthonormal basis of the trend, seasons and covariates over the observed periods."""
    at = np.flatnonzero(observed)
    columns = degree + 1 + sum(int(codes.max()) + 1 for codes in seasons)
    require_memory(32.0 * len(at) * columns, "The trend and season", "Use a shorter season.")
    basis = np.full((len(at), 1), len(at) ** -0.5)
    if columns > 1:
        parts = [np.polynomial.legendre.legvander(2 * (at - at[0]) / (at[-1] - at[0]) - 1, degree)]
        parts += [codes[at, None] == np.unique(codes[at]) for codes in seasons]
        left, singular, _ = np.linalg.svd(np.hstack(parts), full_matrices=False)
        basis = left[:, singular > 1e-10 * singular[0]]
    for name, values in () if covariates is None else covariates.items():
        basis = np.column_stack([basis, new_direction(values.to_numpy()[at], basis, name)])
    if 2 * basis.shape[1] > len(at):
        raise InputError(
            f"The trend, season and covariates take {basis.shape[1]} parameters per bin, too many "
            f"for {len(at)} periods. Use a lower degree, a shorter season or fewer covariates."
        )
    return basis


def new_direction(values: FloatArray, basis: FloatArray, name: object) -> FloatArray:
    """The part of a covariate that the basis does not explain, with unit length."""
    centred = values - values.mean()
    rest = centred - basis @ (basis.T @ centred)
    rest -= basis @ (basis.T @ rest)  # once more, as the first pass leaves rounding error
    if not np.ptp(values) or np.linalg.norm(rest) <= 1e-7 * np.linalg.norm(centred):
        raise InputError(
            f"Covariate {name!r} is constant, or follows from the trend, the season and the other "
            "covariates. Leave it out."
        )
    return np.asarray(rest / np.linalg.norm(rest))


def fit_mean(counts: FloatArray, basis: FloatArray, exposure: FloatArray) -> FloatArray:
    """Fitted means of one bin's log-linear Poisson regression, by damped Newton steps.

    Where the maximum lies at infinity (a weekday with no events), the mean is returned as 0.
    """
    eta = np.log(counts.mean() * exposure / exposure.mean())
    ridge = 1e-13 * counts.mean() * np.eye(basis.shape[1])
    for _ in range(200):
        mean = np.exp(eta)
        score = basis.T @ (counts - mean)
        direction = np.linalg.solve((basis.T * mean) @ basis + ridge, score)
        step = basis @ direction
        if score @ direction < 1e-12 * counts.mean():
            mean = np.exp(eta + step)
            return np.where((mean < 1e-8 * counts.mean()) & (counts == 0), 0.0, mean)
        eta += step / max(1.0, step.max())
    raise InputError(
        "The mean could not be fitted. Use a lower degree, or fewer bins or covariates."
    )
