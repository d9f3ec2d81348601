"""Quantiles, shortfall and probabilities far in the tail, with their intervals.

Results have three rows: the estimate, the lower bound and the upper. An interval comes from the
delta method, on the log of the excess. It adds the variances that are due to the distribution's
parameters, to the exceedance rate and to the threshold's trend (Coles 2001, section 4.3.3).
"""

from dataclasses import dataclass, replace

import numpy as np

from statera._core.types import BoolArray, FloatArray, IntArray
from statera.tail.distributions import BURR, TailDistribution
from statera.tail.thresholds.body import Body

_SIDES = np.array([[0.0], [-1.0], [1.0]])
_STEP = 1e-5  # of central differences
_LARGEST_HAZARD = 600.0  # beyond this hazard a chance counts as zero


@dataclass(frozen=True)
class Tails:
    """The tails of some rows, each in a group with exceedances.

    Each group's tail starts at its anchor, at the average covariates, where `shift` is zero.
    `covariances` holds rival estimates (x rows x predictors x predictors), of which the most
    cautious counts. `critical` is the half-width of an interval in standard errors.
    """

    distribution: TailDistribution
    body: Body
    anchors: FloatArray
    rate_variances: FloatArray
    codes: IntArray
    eta: FloatArray
    covariances: FloatArray
    multiplies: bool
    shift: FloatArray
    shift_variance: FloatArray
    critical: float

    def take(self, rows: BoolArray | IntArray) -> "Tails":
        return replace(
            self,
            codes=self.codes[rows],
            eta=self.eta[:, rows],
            covariances=self.covariances[:, rows],
            shift=self.shift[rows],
            shift_variance=self.shift_variance[rows],
        )

    @property
    def _thresholds(self) -> FloatArray:
        return self.anchors[self.codes]

    @property
    def _rates(self) -> FloatArray:
        return self.body.rates[self.codes]

    def moved(self, values: FloatArray) -> FloatArray:
        """From the average covariates to each row's own."""
        return values * np.exp(self.shift) if self.multiplies else values + self.shift

    def _value(self, excess: FloatArray) -> FloatArray:
        start = self.moved(self._thresholds)
        return start * np.exp(excess) if self.distribution.logarithmic else start + excess

    def at_hazard(self, hazard: FloatArray) -> FloatArray:
        """The value itself, without bounds."""
        return self._value(self.distribution.excess(hazard, self.eta))

    def _trend_error(self) -> FloatArray:
        """In units of the excess."""
        relative = self.multiplies and not self.distribution.logarithmic
        return np.sqrt(self.shift_variance) * (abs(self.moved(self._thresholds)) if relative else 1)

    def _slope(self, hazard: FloatArray) -> FloatArray:
        up, down = (self.distribution.excess(hazard + h, self.eta) for h in (_STEP, -_STEP))
        return (up - down) / (2 * _STEP)

    def log_half_width(self, hazard: FloatArray) -> FloatArray:
        """The half-width of the interval of the log excess, from the predictors alone."""
        steps = _STEP * np.eye(len(self.eta))[:, :, None]
        up, down = (
            [self.distribution.excess(hazard, self.eta + h) for h in s] for s in (steps, -steps)
        )
        gradient = np.log(np.divide(up, down)) / (2 * _STEP)
        variances = np.einsum("ai,riab,bi->ri", gradient, self.covariances, gradient)
        return self.critical * np.sqrt(variances.max(axis=0))

    def _other_errors(self, hazard: FloatArray) -> FloatArray:
        """The half-width of the interval of the excess, from the rate and the trend alone."""
        # Groups share the curvature, so it cannot make up for one group's threshold being off.
        slope = self._slope(0 * hazard if self.distribution is BURR else hazard)
        from_rate = slope * np.sqrt(self.rate_variances[self.codes])
        return self.critical * np.hypot(from_rate, self._trend_error())

    def _excess(self, beyond: FloatArray | float) -> FloatArray:
        hazard = np.maximum(np.log(self._rates / beyond), 1e-12)
        excess = self.distribution.excess(hazard, self.eta)
        others = self._other_errors(hazard)
        return excess + _SIDES * np.hypot(
            excess * np.expm1(_SIDES * self.log_half_width(hazard)), others
        )

    def quantile(self, beyond: float) -> FloatArray:
        """The value exceeded with this chance; short of the threshold, the sample's own."""
        values, near = self._value(self._excess(beyond)), self._rates < beyond
        if near.any():
            part = self.take(near)
            own = self.body.quantile(part.codes, beyond, self.critical)
            own[0] = np.minimum(own[0], self._thresholds[near])
            own = part.moved(own)
            error = (
                self.critical * np.sqrt(part.shift_variance) * (own[0] if self.multiplies else 1)
            )
            values[:, near] = own[0] + _SIDES * np.hypot(own - own[0], error)
        return values

    def shortfall(self, beyond: float) -> FloatArray:
        """The mean beyond the quantile; each bound takes the index at its own bound."""
        excess, values = self._excess(beyond), np.empty((3, len(self.codes)))
        error = self.critical * np.sqrt(self.covariances[:, :, 0, 0].max(axis=0))
        for k, side in enumerate(_SIDES):
            eta = np.vstack([self.eta[0] + side * error, self.eta[1:]])
            infinite = self.distribution.index(eta[0]) >= 1
            eta[0, infinite] = -1
            added = self.distribution.mean_beyond(excess[k].clip(0), eta) + excess[k].clip(None, 0)
            values[k] = np.where(infinite, np.inf, self._value(added))
        if (near := self._rates < beyond).any():
            part, rate = self.take(near), self._rates[near]
            between = self.body.integral(part.codes, rate) - self.body.integral(part.codes, beyond)
            edge = part.quantile(beyond)
            middle = part.moved(between / (beyond - rate)) + edge - edge[0]
            values[:, near] = (rate * values[:, near] + (beyond - rate) * middle) / beyond
        return values

    def _hazards_of_bounds(self, excess: FloatArray) -> FloatArray:
        """The least hazards at which the quantile's lower and upper bounds reach the excess."""
        both = self.take(np.tile(np.arange(len(excess)), 2))
        sides, target = np.repeat([-1, 1], len(excess)), np.tile(excess, 2)

        def gap(hazard: FloatArray) -> FloatArray:
            return (
                self.distribution.excess(hazard, both.eta)
                * np.exp(sides * both.log_half_width(hazard))
                - target
            )

        high, found = np.full(len(target), 0.25), np.zeros(len(target), dtype=bool)
        for _ in range(12):  # from below, as a lower bound need not keep rising
            if (found := gap(high) >= 0).all():
                break
            high[~found] *= 2
        low = np.where(high > 0.25, high / 2, 1e-12)
        for _ in range(6):
            middle = (low + high) / 2
            reached = gap(middle) >= 0
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        short, over = gap(low), gap(high)
        for _ in range(2):  # false position, in a bracket that is now nearly straight
            middle = low + (high - low) * short / (short - over)
            reached = (value := gap(middle)) >= 0
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
            short, over = np.where(reached, short, value), np.where(reached, value, over)
        return np.where(found, middle, np.inf).reshape(2, -1)

    def chance(self, value: float) -> FloatArray:
        """The chance of a larger value. Its interval inverts that of the quantile."""
        start, out = self.moved(self._thresholds), np.empty((3, len(self.codes)))
        near = value <= start
        if near.any():
            shift = self.shift[near]
            own = value * np.exp(-shift) if self.multiplies else value - shift
            chance, variance = self.body.chance(self.codes[near], own)
            chance = np.maximum(chance, self._rates[near])
            out[:, near] = chance * np.exp(_SIDES * self.critical * np.sqrt(variance))
        if not near.all():
            start = start[~near]
            excess = np.log(value / start) if self.distribution.logarithmic else value - start
            out[:, ~near] = self.take(~near).far_chance(excess)
        return np.minimum(out, 1)

    def far_chance(self, excess: FloatArray) -> FloatArray:
        """`chance` for values beyond the threshold."""
        hazard = np.minimum(self.distribution.cumulative_hazard(excess, self.eta), _LARGEST_HAZARD)
        bounds = np.minimum([hazard, *self._hazards_of_bounds(excess)], _LARGEST_HAZARD)
        finite = np.where(hazard < _LARGEST_HAZARD, hazard, 0)
        others = self._other_errors(finite) / self._slope(finite)
        hazards = hazard - _SIDES * np.hypot(bounds - hazard, others)
        return np.where(bounds < _LARGEST_HAZARD, self._rates * np.exp(-hazards), 0)
