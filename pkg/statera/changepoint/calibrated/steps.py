"""The steps of one series in noise of unknown persistence, be they few or many.

As in Cho and Fryzlewicz (2024), the series is first cut generously, which gives a nested path of
models. Schwarz's criterion says which of them to believe, each with its own best noise, so that
neither do many steps pass for slow noise nor slow noise for many steps. The noise is judged under
that model. Its changes are then tested, and the weakest are removed until the rest are significant.
Last, single changes are added while they are significant.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import special

from statera._core.types import BoolArray, FloatArray, IntArray
from statera._kernels.changepoint_partition import optimal_partitions
from statera.changepoint.calibrated.cycles import MOST_HARMONICS, seasonal_terms, sharpest_period
from statera.changepoint.calibrated.noise import (
    ROUNDING,
    band_products,
    residual_fits,
    restricted_fits,
    spectra_for,
)
from statera.changepoint.calibrated.scan import Profile, Segments, expected_exceedances
from statera.changepoint.sites import independent_columns

# The generous cut uses Akaike's penalty: 2 for each of a step's two parameters.
_GENEROUS_PENALTY = 4.0
# Limits for time and memory: the changes of one series, and the cells of its design matrix.
_MOST_CHANGES, _MOST_CELLS = 200, 10_000_000
_MOST_SWEEPS = 10  # of moving every change in turn; each lowers the squares, and two usually do
_OUTLIER = 7.0  # times the median residual: 4.7 standard deviations, as for the sites' outliers
_NEGLIGIBLE = 1e-6  # a spectrum with less of the posterior cannot move a p-value that matters


class Series(NamedTuple):
    """A weight of 0 marks a row without a value. `covariates` is rows x terms that do not change.

    `prior` holds the probabilities of the noise's spectra, if more is known than usual.
    """

    name: str
    values: FloatArray
    weights: FloatArray
    covariates: FloatArray
    prior: FloatArray | None = None


class Noise(NamedTuple):
    """The likely spectra: their posterior probabilities, and their power by band.

    `dof` is the degrees of freedom of their scale. `independent_rows` is how many independent
    values would say as much about the mean as the whole series does.
    """

    chances: FloatArray
    power: FloatArray
    dof: int
    independent_rows: float


class Tests(NamedTuple):
    """The changes after `rows`, under spectra that have the posterior probabilities `chances`.

    By spectrum and change, `pointwise` is the p-value at a known row, and `expected` counts the
    changes as large that noise would offer between the same neighbours. `variances` is the
    long-run variance on each change's noisier side.
    """

    rows: IntArray
    chances: FloatArray
    pointwise: FloatArray
    expected: FloatArray
    variances: FloatArray

    def pvalues(self, tries: float) -> FloatArray:
        """The chance that one of so many searches of mere noise would find as much."""
        return np.asarray(self.chances @ -np.expm1(-tries * self.expected))


class Steps(NamedTuple):
    """The significant changes. `next_pvalue` is for one change more.

    `slopes` says whether each segment has a line, and `period` is that of a season fitted beside
    the changes, if any.
    """

    positions: IntArray
    pvalues: FloatArray
    profiles: list[Profile]
    next_pvalue: float
    fitted: FloatArray
    min_length: int
    slopes: bool
    period: float | None
    independent_rows: float


def _weakest(strengths: FloatArray) -> BoolArray:
    """Which changes to remove next: a tenth of them at most, and no two neighbours."""
    ranks = strengths.argsort(kind="stable").argsort()
    around = np.concatenate([[len(ranks)], ranks, [len(ranks)]])
    return (ranks < np.minimum(around[:-2], around[2:])) & (ranks < max(len(ranks) // 10, 1))


class StepModel:
    """A level, or with `slopes` a line, in each segment. Rows count only those with a value."""

    def __init__(self, series: Series, slopes: bool, min_length: int) -> None:
        self.series = series
        self.slopes = slopes
        self.width = 1 + slopes  # parameters in each segment
        self.min_length = max(min_length, self.width + 1)
        self.observed = np.flatnonzero(series.weights)
        self.n_rows = len(self.observed)
        self.weights = series.weights[self.observed]
        self.root = np.sqrt(self.weights)
        self.values = series.values[self.observed] - series.values[self.observed].mean()
        self.covariates = independent_columns(series.covariates[self.observed])
        self.n_fixed = self.covariates.shape[1] + self.width
        # At least half of the degrees of freedom stay with the noise.
        room = min((self.n_rows - self.n_fixed) // 2, _MOST_CELLS // self.n_rows) // self.width
        self.most_changes = min(max(room, 1), _MOST_CHANGES)
        self.spectra = spectra_for(self.n_rows)
        self._latest: dict[bytes, tuple[FloatArray, FloatArray]] = {}
        self.log_prior = np.log(self.spectra.prior if series.prior is None else series.prior)

    def design(self, rows: IntArray) -> FloatArray:
        """Terms x rows: the covariates, then the first segment, then what each change adds."""
        firsts = self.observed[np.append(0, rows)]
        since = self.observed - firsts[:, None] + 0.5
        terms = [since > 0, np.maximum(since, 0) / self.n_rows][: self.width]
        return np.vstack([self.covariates.T, np.stack(terms, axis=1).reshape(-1, self.n_rows)])

    def coefficients(self, rows: IntArray) -> FloatArray:
        weighted = self.design(rows) * self.root
        gram = weighted @ weighted.T
        gram[np.diag_indices_from(gram)] *= 1 + 1e-14  # a step may repeat a covariate
        return np.asarray(np.linalg.solve(gram, weighted @ (self.values * self.root)), float)

    def _less_covariates(self, rows: IntArray) -> FloatArray:
        if not self.covariates.size:
            return self.values
        return self.values - self.covariates @ self.coefficients(rows)[: self.covariates.shape[1]]

    def _segments(self, rows: IntArray) -> Segments:
        times = self.observed if self.slopes else None
        return Segments(self._less_covariates(rows), self.weights, times)

    def relocated(self, rows: IntArray) -> IntArray:
        """The same changes in order of time, each at its best row between its neighbours."""
        rows = np.sort(rows)
        for _ in range(_MOST_SWEEPS):
            moved = self._segments(rows).relocated(rows, self.min_length)
            if np.array_equal(moved, rows) or (len(rows) == 1 and not self.covariates.size):
                break
            rows = moved
        return moved

    def one_more(self, rows: IntArray) -> tuple[int, IntArray] | None:
        """The changes with the best further one, and its index; None if there is no room."""
        bounds = np.concatenate([[0], rows, [self.n_rows]])
        trials = np.arange(1, self.n_rows)
        after = np.searchsorted(bounds, trials)
        fits = np.minimum(trials - bounds[after - 1], bounds[after] - trials) >= self.min_length
        if len(rows) >= self.most_changes or not fits.any():
            return None
        trials = trials[fits]
        after = after[fits]
        best = self._segments(rows).gains(bounds[after - 1], trials, bounds[after]).argmax()
        return int(after[best]) - 1, self.relocated(np.append(rows, trials[best]))

    def path(self) -> IntArray:
        """The changes of a generous cut, in the order in which they outlast merging."""
        none = np.zeros(0, np.int64)
        rest = self.values - self.coefficients(none) @ self.design(none)
        # The median of the differences measures white noise in a way that steps do not disturb.
        variance = np.median(np.diff(rest * self.root) ** 2) / 2 / special.chdtri(1, 0.5)
        penalty = np.array([_GENEROUS_PENALTY * max(variance, ROUNDING)])
        cut = optimal_partitions(rest[None], self.weights[None], penalty, self.min_length)[1]
        rows = np.flatnonzero(cut) if cut.any() else np.array([self.n_rows // 2])
        segments = self._segments(none)
        if self.slopes:  # the cut was made for levels
            rows = segments.relocated(rows, self.min_length)
        removed: list[int] = []
        while len(rows):
            bounds = np.concatenate([[0], rows, [self.n_rows]])
            gains = segments.gains(bounds[:-2], rows, bounds[2:])
            weakest = _weakest(gains)
            # The path begins where changes would pay for their rows if the noise were white.
            if (
                removed
                or len(rows) <= 3
                or gains.min() > 2 * np.log(self.places(len(rows))) * variance
            ):
                removed += rows[weakest].tolist()
            rows = rows[~weakest]
        return np.array(removed[::-1][: self.most_changes], np.int64)

    def _products(self, rows: IntArray) -> tuple[FloatArray, FloatArray]:
        """The cross-products of the design and the series by band, and the rows' weights.

        A real change may take a row or two, or overshoot. An outlier beside a change is therefore
        left out: its size would make a sharp step look like a random walk. It must exceed all other
        residuals, or it may just be part of heavy-tailed noise.
        """
        if rows.tobytes() in self._latest:  # a test usually follows on the judging of its noise
            return self._latest[rows.tobytes()]
        design = self.design(rows)
        sizes = np.abs(self.values - self.coefficients(rows) @ design) * self.root
        lengths = np.diff(rows, prepend=0, append=self.n_rows)
        has_room = lengths > self.width + 2
        beside = np.append(rows[has_room[:-1]] - 1, rows[has_room[1:]])
        weights = self.weights.copy()
        usual = max(_OUTLIER * np.median(sizes), np.delete(sizes, beside).max(initial=0))
        weights[beside[sizes[beside] > usual]] = 0
        series = np.vstack([design, self.values]) * np.sqrt(weights)
        self._latest = {rows.tobytes(): (band_products(series, self.spectra), weights)}
        return self._latest[rows.tobytes()]

    def scores(self, path: IntArray) -> FloatArray:
        """Schwarz's criterion, as a log probability, for the first 0, 1, ... changes of a path."""
        counts = np.arange(len(path) + 1)
        n_terms = self.n_fixed + self.width * counts
        # Orthonormal terms, in the path's order, give the residuals of all its models at once.
        terms = np.linalg.qr((self.design(path) * self.root).T)[0].T
        weighted = self.values * self.root
        residuals = weighted - np.cumsum(terms * (terms @ weighted)[:, None], axis=0)[n_terms - 1]
        n_values = np.full(len(counts), self.n_rows)
        loglik = residual_fits(residuals, n_values, np.zeros((self.n_rows, 0)))[0].T
        # A coefficient could have had any size up to the series' own spread. That costs more, the
        # smaller the noise is: each coefficient takes one row's share of the gain in likelihood.
        gain = loglik + (self.n_rows - 1) / 2 * np.log(weighted @ weighted / (self.n_rows - 1))
        gain *= 1 - n_terms / self.n_rows
        # Every number of changes is equally likely, and then every choice of rows for them. A slope
        # or a covariate costs as much as the row of one change.
        penalty = -special.betaln(counts + 1, self.n_rows - counts)
        penalty += (n_terms - counts - 1) * np.log(self.n_rows)
        return np.asarray(np.logaddexp.reduce(gain + self.log_prior[:, None]) - penalty)

    def judge_noise(self, rows: IntArray) -> Noise:
        """The posterior of the noise's spectrum, with these changes left free."""
        loglik, variance = restricted_fits(self._products(rows)[0], self.spectra)
        posterior = special.softmax(loglik + self.log_prior)
        likely = posterior > _NEGLIGIBLE
        power = self.spectra.power[likely] * variance[likely, None]
        dof = self.n_rows - self.n_fixed - self.width * len(rows)
        worth = self.n_rows / np.exp(posterior @ np.log(self.spectra.power[:, 0]))
        return Noise(posterior[likely], power, dof, float(worth))

    def test(self, rows: IntArray, noise: Noise) -> Tests:
        """Wald's test of each change, as least squares estimates it, under each spectrum."""
        products, weights = self._products(rows)
        gram = products.sum(axis=0)
        inverse = np.linalg.inv(gram[:-1, :-1] + 1e-14 * np.diag(np.diag(gram)[:-1]))
        coef = inverse @ gram[:-1, -1]
        own = np.arange(self.n_fixed, len(coef)).reshape(len(rows), self.width)
        by_band = (inverse @ products[:, :-1, :-1] @ inverse)[:, own[:, :, None], own[:, None]]
        covariance = np.tensordot(noise.power, by_band, 1)
        solved = np.linalg.solve(covariance, coef[own][None, ..., None])[..., 0]
        wald = np.maximum(np.sum(coef[own] * solved, axis=-1), 0)

        # Where the residuals beside a change are larger than usual, so is its standard error.
        squares = weights * (self.values - coef @ self.design(rows)) ** 2 + ROUNDING
        lengths = np.diff(rows, prepend=0, append=self.n_rows)
        excess = np.add.reduceat(squares, np.append(0, rows)) / lengths / squares.mean()
        spans = lengths[:-1] + lengths[1:]
        wald /= np.maximum((excess[:-1] * lengths[1:] + excess[1:] * lengths[:-1]) / spans, 1)

        pointwise = special.fdtrc(self.width, noise.dof, wald / self.width)
        # Taking the decay at the change's own row gives each row an equal share of the error rate.
        in_white_noise = np.abs(by_band.sum(axis=0)[:, 0, 0])
        decay = in_white_noise * self.weights.mean() / self.width
        expected = expected_exceedances(
            pointwise, np.maximum(spans - 2 * self.min_length, 0), decay
        )
        long_run = noise.chances @ covariance[..., 0, 0] / in_white_noise
        variances = np.maximum(long_run, squares.mean()) * np.maximum(excess[:-1], excess[1:])
        return Tests(rows, noise.chances, pointwise, expected, variances)

    def places(self, n_changes: int) -> float:
        """The rows that each of so many changes could take, on average."""
        return max(self.n_rows / n_changes - self.min_length, 1)

    def positions(self, rows: IntArray) -> IntArray:
        """The changes as counts of all rows, with or without a value."""
        return self.observed[rows - 1] + 1

    def profiles(self, rows: IntArray, variances: FloatArray) -> list[Profile]:
        """For each change, the series between its neighbours."""
        values = np.zeros(len(self.series.values))
        values[self.observed] = self._less_covariates(rows)
        bounds = [0, *self.positions(rows).tolist(), len(values)]
        return [
            Profile(
                start, values[start:end], self.series.weights[start:end] / variance, self.slopes
            )
            for start, end, variance in zip(bounds, bounds[2:], variances, strict=False)
        ]


def _pruned(
    model: StepModel, rows: IntArray, noise: Noise, alpha: float, most: int
) -> Tests | None:
    """The most changes that are significant together; None unless there are two or more.

    A change may stand only because a neighbour's row was chosen to suit it. So it counts as one
    try for each row that the neighbour could have taken.
    """
    while len(rows) > 1:
        rows = model.relocated(rows)
        tests = model.test(rows, noise)
        pvalues = tests.pvalues(model.places(len(rows)))
        if pvalues.max() <= alpha and len(rows) <= most:
            return tests
        dropped = _weakest(-pvalues) & (pvalues > alpha)
        dropped[tests.pvalues(1).argmax()] = True
        rows = rows[~dropped]
    return None


class _Choice(NamedTuple):
    """A model, its path, and how many changes of that path the criterion believes."""

    score: float
    model: StepModel
    path: IntArray
    believed: int


def _choose(versions: list[Series], min_length: int, slopes: bool | None, alpha: float) -> _Choice:
    """Among levels or lines on each version of a series, the model with the best criterion."""
    choices = []
    for series, has_slopes in product(versions, [False, True] if slopes is None else [slopes]):
        model = StepModel(series, has_slopes, min_length)
        path = model.path()
        scores = model.scores(path)
        # Believing in several changes whitens the noise, and then their tests protect no more. So
        # it takes odds of 1 / alpha**2. In trials, persistent noise reached those in at most 5% of
        # records, and seven steps of 3 standard deviations in 100 rows reached them in 95%.
        scores[2:] += 2 * np.log(alpha)
        choices.append(_Choice(scores.max(), model, path, int(scores.argmax())))
    return max(choices, key=lambda choice: choice.score)


def _with_season(
    series: Series, period: float, plain: _Choice, slopes: bool | None, alpha: float
) -> _Choice:
    """The model with one wave or with all its harmonics, if that beats the `plain` one."""
    versions = []
    for harmonics in (1, MOST_HARMONICS):
        waves = seasonal_terms(period, series.weights > 0, harmonics)
        versions.append(series._replace(covariates=np.hstack([series.covariates, waves])))
    seasonal = _choose(versions, plain.model.min_length, slopes, alpha)
    # Steps up and down at even intervals make a cycle too. Beside a season, their rows are free,
    # and the season needs the same odds as several changes do.
    repeats = min(plain.believed, 2 * len(series.values) / period)
    refund = repeats * np.log(period / 2) - 2 * np.log(alpha)
    return seasonal if seasonal.score > plain.score + refund else plain


def rows_needed(min_length: int, n_covariates: int) -> int:
    """Two segments; and twice the parameters of a step, its row and the covariates."""
    return max(2 * min_length, 2 * (3 + n_covariates))


def find_steps(
    series: Series, min_length: int, alpha: float, slopes: bool | None, most: int
) -> Steps | None:
    """At most `most` changes; None if the series is too short or never moves.

    With `slopes` each segment has a line, and with None the criterion decides whether it does.
    """
    observed = series.values[series.weights > 0]
    needed = rows_needed(min_length, series.covariates.shape[1])
    if len(observed) < needed or observed.var() < ROUNDING:
        return None
    choice = _choose([series], min_length, slopes, alpha)
    if (period := sharpest_period(series.values, series.weights > 0)) is not None:
        choice = _with_season(series, period, choice, slopes, alpha)
    _, model, path, believed = choice
    rows = np.zeros(0, np.int64)
    variances = pvalues = np.zeros(0)
    free = model.relocated(path[: max(believed, 1)])
    noise = model.judge_noise(free)
    # An episode may be significant though neither of its ends is alone, so at least two are tried.
    if (tests := _pruned(model, path[: max(believed, 2)], noise, alpha, most)) is not None:
        rows = tests.rows
        variances = tests.variances
        pvalues = tests.pvalues(model.places(len(rows)))

    # Further changes are tested one at a time. The k-th may lie in any of k segments, and gets a
    # k-th of alpha, so that a record with many changes seldom gains a false one.
    next_pvalue = 1.0
    while len(rows) < most and (more := model.one_more(rows)) is not None:
        at, trial = more
        tests = model.test(
            trial, noise if np.array_equal(trial, free) else model.judge_noise(trial)
        )
        pvalue = tests.pvalues(len(trial) ** 2)[at]
        if pvalue > alpha:
            next_pvalue = float(pvalue)
            break
        rows = trial
        variances = tests.variances
        pvalues = np.minimum(np.insert(pvalues, at, pvalue), tests.pvalues(model.places(len(rows))))
    fitted = model.coefficients(rows) @ model.design(rows)
    return Steps(
        positions=model.positions(rows),
        pvalues=pvalues,
        profiles=model.profiles(rows, variances),
        next_pvalue=next_pvalue,
        fitted=np.interp(np.arange(len(series.values)), model.observed, fitted),
        min_length=model.min_length,
        slopes=model.slopes,
        period=period if model.series is not series else None,
        independent_rows=noise.independent_rows,
    )
