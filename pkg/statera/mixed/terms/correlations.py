"""Correlation functions of time and distance, for residuals and for random terms alike.

The forms are those of Pinheiro and Bates (2000), Mixed-Effects Models in S and S-PLUS, section
5.3. Each maps unconstrained parameters onto correlations that make a positive definite matrix.
`sites.py` turns a correlation function into a sparse precision.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from operator import mul
from typing import ClassVar

import numpy as np
from scipy.linalg import solve_toeplitz

from statera._core.storage import stored
from statera._core.types import FloatArray
from statera.mixed.terms.base import central_differences

_START_CORRELATION = 0.3  # mild, but not 0, where a term's variance may be unidentified
_START_NUGGET = 0.1  # nlme's
_N_START_RANGES = 4
_MOST_PARTIAL = 1 - 1e-7  # the precision then keeps half of its digits
_NEGLIGIBLE = 1e-18  # an autocorrelation that cannot change a sum with 1


class Correlation:
    """The correlation of two different sites of one group.

    A site's *position* is a row of numbers, such as a time or two coordinates. The correlation
    depends on two positions only through one number, their *separation*.

    Attributes
    ----------
    memory : int or None
        If set, the process is Markov along a line: a site depends on the earlier ones only through
        the last run of this many consecutive times. The cost is then linear in a series' length.
    """

    memory: int | None = None

    def separations(self, first: FloatArray, second: FloatArray) -> FloatArray:
        """Of positions that lie along the last axis. By default, their Euclidean distance."""
        return np.asarray(np.sqrt(((first - second) ** 2).sum(axis=-1)))

    def at(self, parameters: FloatArray, separations: FloatArray) -> FloatArray:
        """The correlation at each separation."""
        raise NotImplementedError

    def starts(self, separations: FloatArray) -> list[FloatArray]:
        """Candidate parameters, given the distinct separations in increasing order."""
        raise NotImplementedError

    def other_starts(self, parameters: FloatArray) -> list[FloatArray]:
        """Starts that may lead to a higher maximum than the one at `parameters`."""
        return []

    def parameters_of(self, values: FloatArray) -> FloatArray:
        """The inverse of `describe`. Impossible values give numbers that are not finite."""
        raise NotImplementedError

    def describe(self, parameters: FloatArray) -> dict[str, float]:
        """The parameters under their usual names."""
        raise NotImplementedError

    def gradient(
        self, parameters: FloatArray, separations: FloatArray, by_correlation: FloatArray
    ) -> FloatArray:
        """The derivative of by_correlation @ at(parameters, separations)."""
        return central_differences(
            lambda moved: float(by_correlation @ self.at(moved, separations)), parameters
        )


def _coefficients(partial: FloatArray) -> FloatArray:
    """Those of the stationary autoregression with these partial autocorrelations (Jones 1980,
    Technometrics 22)."""
    return np.array(_ar_autocorrelations(partial)[0])


def _partial(coefficients: FloatArray) -> FloatArray:
    """The inverse of `_coefficients`."""
    found = coefficients.copy()
    for k in range(len(found) - 1, 0, -1):
        found[:k] = (found[:k] + found[k] * found[k - 1 :: -1]) / (1 - found[k] ** 2)
    return found


def _ar_autocorrelations(partial: FloatArray) -> tuple[list[float], list[float]]:
    """An autoregression's coefficients, and its autocorrelations from lag 0 to p, by the
    Durbin-Levinson recursion."""
    coefficients: list[float] = []
    found = [1.0]
    unexplained = 1.0
    for last in partial.tolist():
        found.append(sum(map(mul, coefficients, reversed(found))) + last * unexplained)
        pairs = zip(coefficients, reversed(coefficients), strict=True)
        coefficients = [*(a - last * b for a, b in pairs), last]
        unexplained *= 1 - last**2
    return coefficients, found


def _arma_autocorrelations(ar: FloatArray, ma: FloatArray) -> list[float]:
    """From lag 0 to max(p, q) (Brockwell and Davis 1991, Time Series:
    Theory and Methods, equations 3.3.8 and 3.3.9)."""
    p = len(ar)
    q = len(ma)
    theta = np.append(1.0, ma)
    psi = theta.copy()
    for j in range(1, q + 1):
        psi[j] += ar[:j] @ psi[j - 1 :: -1][:p]
    size = max(p, q) + 1
    equations = np.eye(size)
    for lag, coefficient in enumerate(ar.tolist(), 1):
        equations[np.arange(size), np.abs(np.arange(size) - lag)] -= coefficient
    right = np.zeros(size)
    right[: q + 1] = np.correlate(theta, psi, "full")[q:]
    try:
        covariances = np.linalg.solve(equations, right)
    except np.linalg.LinAlgError:  # a unit root
        return [1.0] * size
    return list((covariances / covariances[0]).tolist())


@stored("terms.arma")
@dataclass(frozen=True)
class Arma(Correlation):
    """An ARMA(p, q) process at whole-numbered times.

    The sines of the parameters are partial autocorrelations, which keeps the process stationary
    and invertible. A maximum at a correlation of 1 or -1 is then an ordinary stationary point.
    """

    p: int = 1
    q: int = 0

    @property
    def memory(self) -> int | None:  # type: ignore[override]
        return None if self.q else self.p

    def _polynomials(self, parameters: FloatArray) -> tuple[FloatArray, FloatArray]:
        partial = _MOST_PARTIAL * np.sin(parameters)
        return _coefficients(partial[: self.p]), -_coefficients(-partial[self.p :])

    def at(self, parameters: FloatArray, separations: FloatArray) -> FloatArray:
        if (self.p, self.q) == (1, 0):
            return np.asarray((_MOST_PARTIAL * np.sin(parameters[0])) ** separations)
        lags = separations.astype(np.int64)
        if self.q:
            ar, ma = self._polynomials(parameters)
            weights = ar.tolist()
            known = _arma_autocorrelations(ar, ma)
        else:
            weights, known = _ar_autocorrelations(_MOST_PARTIAL * np.sin(parameters))
        last_lag = lags.max(initial=0)
        while self.p and len(known) <= last_lag and max(map(abs, known[-self.p :])) > _NEGLIGIBLE:
            known.append(sum(map(mul, weights, reversed(known))))
        return np.array([*known, 0.0]).take(lags, mode="clip")

    def starts(self, separations: FloatArray) -> list[FloatArray]:
        """A mild correlation at the shortest gap, or at a middling one. At a start whose powers
        vanish over the gaps, the likelihood would be flat."""
        gaps = np.unique(separations[[0, (len(separations) - 1) // 2]])[: 2 if self.p else 1]
        first = np.eye(self.p + self.q)[0]
        return [np.arcsin(_START_CORRELATION ** (1 / gap)) * first for gap in gaps]

    def parameters_of(self, values: FloatArray) -> FloatArray:
        partial = np.append(_partial(values[: self.p]), -_partial(-values[self.p :]))
        return np.arcsin(partial / _MOST_PARTIAL)

    def describe(self, parameters: FloatArray) -> dict[str, float]:
        ar, ma = self._polynomials(parameters)
        if (self.p, self.q) == (1, 0):
            return {"Phi": float(ar[0])}
        named = {f"Phi{k}": value for k, value in enumerate(ar.tolist(), 1)}
        return named | {f"Theta{k}": value for k, value in enumerate(ma.tolist(), 1)}


@stored("terms.toeplitz")
@dataclass(frozen=True)
class Toeplitz(Arma):
    """A free correlation at each lag up to p. Every such matrix is that of an AR(p) process."""

    @property
    def memory(self) -> None:  # type: ignore[override]
        return None

    def parameters_of(self, values: FloatArray) -> FloatArray:
        return super().parameters_of(solve_toeplitz(np.append(1, values[:-1]), values))

    def describe(self, parameters: FloatArray) -> dict[str, float]:
        correlations = self.at(parameters, np.arange(1.0, self.p + 1)).tolist()
        return {f"lag{k}": value for k, value in enumerate(correlations, 1)}


@stored("terms.exchangeable")
@dataclass(frozen=True)
class Exchangeable(Correlation):
    """One correlation for all pairs. It may be negative, down to -1 / (largest group - 1)."""

    largest_group: int

    @property
    def _least(self) -> float:
        return -1 / (self.largest_group - 1)

    def separations(self, first: FloatArray, second: FloatArray) -> FloatArray:
        return np.ones(np.broadcast_shapes(first.shape, second.shape)[:-1])

    def at(self, parameters: FloatArray, separations: FloatArray) -> FloatArray:
        share = (1 + np.tanh(parameters[0])) / 2
        return np.full(separations.shape, self._least + (1 - self._least) * share)

    def starts(self, separations: FloatArray) -> list[FloatArray]:
        return [self.parameters_of(np.array([_START_CORRELATION]))]

    def parameters_of(self, values: FloatArray) -> FloatArray:
        return np.arctanh(2 * (values - self._least) / (1 - self._least) - 1)

    def describe(self, parameters: FloatArray) -> dict[str, float]:
        return {"Rho": float(self.at(parameters, np.ones(1))[0])}


@stored("terms.unstructured")
@dataclass(frozen=True)
class Unstructured(Correlation):
    """A free correlation for each pair of visits, whose positions count from 0.

    The parameters fill a triangle below a unit diagonal. Its rows, scaled to length 1, are a
    square root of the correlation matrix.
    """

    visits: tuple[str, ...]

    def separations(self, first: FloatArray, second: FloatArray) -> FloatArray:
        """The pair's place in the flattened matrix."""
        return np.asarray(first[..., 0] * len(self.visits) + second[..., 0])

    def _root(self, parameters: FloatArray) -> tuple[FloatArray, FloatArray]:
        """And the lengths of the triangle's rows."""
        triangle = np.eye(len(self.visits))
        triangle[np.tri(len(triangle), k=-1, dtype=bool)] = parameters
        lengths = np.linalg.norm(triangle, axis=1, keepdims=True)
        return triangle / lengths, lengths

    def at(self, parameters: FloatArray, separations: FloatArray) -> FloatArray:
        root = self._root(parameters)[0]
        return np.asarray((root @ root.T).take(separations.astype(np.int64)))

    def gradient(
        self, parameters: FloatArray, separations: FloatArray, by_correlation: FloatArray
    ) -> FloatArray:
        root, lengths = self._root(parameters)
        by_matrix = np.zeros(root.shape)
        by_matrix.put(separations.astype(np.int64), by_correlation)
        by_root = (by_matrix + by_matrix.T) @ root
        by_triangle = (by_root - root * (by_root * root).sum(axis=1, keepdims=True)) / lengths
        return np.asarray(by_triangle[np.tri(len(root), k=-1, dtype=bool)])

    def starts(self, separations: FloatArray) -> list[FloatArray]:
        n_pairs = len(self.visits) * (len(self.visits) - 1) // 2
        return [self.parameters_of(np.full(n_pairs, _START_CORRELATION))]

    def parameters_of(self, values: FloatArray) -> FloatArray:
        matrix = np.eye(len(self.visits))
        earlier, later = np.triu_indices(len(matrix), 1)
        matrix[earlier, later] = matrix[later, earlier] = values
        if np.linalg.eigvalsh(matrix)[0] <= 0:
            return np.full(len(values), np.nan)
        root = np.linalg.cholesky(matrix)
        return np.asarray((root / root.diagonal()[:, None])[np.tri(len(root), k=-1, dtype=bool)])

    def describe(self, parameters: FloatArray) -> dict[str, float]:
        root = self._root(parameters)[0]
        pairs = np.transpose(np.triu_indices(len(root), 1)).tolist()
        return {
            f"cor({self.visits[a]},{self.visits[b]})": float(root[a] @ root[b]) for a, b in pairs
        }


@dataclass(frozen=True)
class Decaying(Correlation):
    """A function of distance / range, times 1 - nugget.

    The first parameter is the log of the range. The squared hyperbolic sine of the second is the
    nugget over the rest of the variogram at the `typical` distance. A nugget of zero can then be
    reached, and where the range grows without end, the likelihood's ridge is a straight line.
    `metric` is "euclidean", "maximum" or "manhattan".
    """

    has_nugget: bool = False
    metric: str = "euclidean"
    typical: float = field(default=1.0, kw_only=True)
    METRICS: ClassVar = {"euclidean": 2, "maximum": np.inf, "manhattan": 1}

    def decay(self, distance: FloatArray) -> FloatArray:
        """At distances in units of the range."""
        raise NotImplementedError

    def separations(self, first: FloatArray, second: FloatArray) -> FloatArray:
        return np.asarray(np.linalg.norm(first - second, self.METRICS[self.metric], axis=-1))

    def at(self, parameters: FloatArray, separations: FloatArray) -> FloatArray:
        decay = self.decay(separations * np.exp(-parameters[0]))
        return decay / (1 + self._odds(parameters)) if self.has_nugget else decay

    def _variogram(self, log_range: float) -> float:
        return float(1 - self.decay(np.array(self.typical * np.exp(-log_range))))

    def _odds(self, parameters: FloatArray) -> float:
        """Of the nugget."""
        return float(np.sinh(parameters[1]) ** 2 * self._variogram(parameters[0]))

    def starts(self, separations: FloatArray) -> list[FloatArray]:
        """Ranges from the short distances to the long ones. The first has little correlation even
        among the closest sites, so that its matrix is surely well conditioned."""
        positive = separations[separations > 0]
        short = 1.5 * positive[len(positive) // 100]
        long = positive[len(positive) // 2]
        ranges = [positive[0], *np.geomspace(short, max(long, 8 * short), _N_START_RANGES - 1)]
        nugget = [_START_NUGGET] if self.has_nugget else []
        found = [self.parameters_of(np.array([each, *nugget])) for each in ranges]
        if self.has_nugget:
            found.append(self.parameters_of(np.array([ranges[-1], 0.5])))
        return found

    def other_starts(self, parameters: FloatArray) -> list[FloatArray]:
        """A short range without a nugget can be a local maximum beside a long one with much."""
        if self.has_nugget and abs(parameters[1]) < _START_NUGGET:
            return [np.array([parameters[0] + np.log(10), 1.0])]
        return []

    def parameters_of(self, values: FloatArray) -> FloatArray:
        log_range = np.log(values[0])
        odds = values[1:] / (1 - values[1:])
        return np.append(log_range, np.arcsinh(np.sqrt(odds / self._variogram(log_range))))

    def describe(self, parameters: FloatArray) -> dict[str, float]:
        found = {"range": float(np.exp(parameters[0]))}
        if self.has_nugget:
            found["nugget"] = self._odds(parameters) / (1 + self._odds(parameters))
        return found


@stored("terms.exponential")
@dataclass(frozen=True)
class Exponential(Decaying):
    """exp(-distance / range). Along a line it is the Ornstein-Uhlenbeck process."""

    on_line: bool = False

    @property
    def memory(self) -> int | None:  # type: ignore[override]
        return 1 if self.on_line and not self.has_nugget else None

    def decay(self, distance: FloatArray) -> FloatArray:
        return np.exp(-distance)


@stored("terms.continuous_ar1")
@dataclass(frozen=True)
class ContinuousAr1(Exponential):
    """The Ornstein-Uhlenbeck process, described by its correlation over one unit of time."""

    on_line: bool = True

    def parameters_of(self, values: FloatArray) -> FloatArray:
        return -np.log(-np.log(values))

    def starts(self, separations: FloatArray) -> list[FloatArray]:
        return Exponential().starts(separations)

    def describe(self, parameters: FloatArray) -> dict[str, float]:
        return {"Phi": float(np.exp(-np.exp(-parameters[0])))}


@stored("terms.gaussian")
@dataclass(frozen=True)
class Gaussian(Decaying):
    """exp(-(distance / range)^2)."""

    def decay(self, distance: FloatArray) -> FloatArray:
        return np.exp(-(distance**2))


@stored("terms.rational")
@dataclass(frozen=True)
class Rational(Decaying):
    """1 / (1 + (distance / range)^2)."""

    def decay(self, distance: FloatArray) -> FloatArray:
        return 1 / (1 + distance**2)


@stored("terms.spherical")
@dataclass(frozen=True)
class Spherical(Decaying):
    """The overlap of two balls, which ends at the range."""

    def decay(self, distance: FloatArray) -> FloatArray:
        inside = np.minimum(distance, 1)
        return 1 - inside * (1.5 - 0.5 * inside**2)

    def other_starts(self, parameters: FloatArray) -> list[FloatArray]:
        """The likelihood bends wherever the range passes a distance, and often has several maxima
        (Mardia and Watkins 1989, Biometrika 76)."""
        along = np.eye(len(parameters))[0]
        moved = [parameters + np.log(factor) * along for factor in (0.5, 2.0)]
        return moved + super().other_starts(parameters)
