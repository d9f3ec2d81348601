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
    """The tails of some rows. The last axis of each array is the rows', unless said otherwise.

    Attributes
    ----------
    codes
        The rows' groups; -1 for a new site, of which nothing is known below its threshold.
    anchors, anchor_errors
        Where the tail starts at the average covariates, and the standard error of that value if
        it is predicted for a new site.
    rates, rate_variances
        The probability of passing the anchor, and the variance of its logarithm.
    eta, covariances
        The predictors, and rival estimates of their covariance (estimates x rows x predictors x
        predictors), of which the most cautious counts.
    multiplies, shift, shift_variance
        How the threshold moves from the average covariates to the row's; see `Trend`.
    critical
        The half-width of an interval, in standard errors.
    """

    distribution: TailDistribution
    body: Body
    codes: IntArray
    anchors: FloatArray
    anchor_errors: FloatArray
    rates: FloatArray
    rate_variances: FloatArray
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
            anchors=self.anchors[rows],
            anchor_errors=self.anchor_errors[rows],
            rates=self.rates[rows],
            rate_variances=self.rate_variances[rows],
            eta=self.eta[:, rows],
            covariances=self.covariances[:, rows],
            shift=self.shift[rows],
            shift_variance=self.shift_variance[rows],
        )

    def moved(self, values: FloatArray) -> FloatArray:
        """From the average covariates to each row's own."""
        return values * np.exp(self.shift) if self.multiplies else values + self.shift

    def _value(self, excess: FloatArray) -> FloatArray:
        start = self.moved(self.anchors)
        return start * np.exp(excess) if self.distribution.logarithmic else start + excess

    def excess_of(self, value: FloatArray | float) -> FloatArray:
        """Over each row's own threshold."""
        start = self.moved(self.anchors)
        return np.log(value / start) if self.distribution.logarithmic else value - start

    def _trend_error(self) -> FloatArray:
        """In units of the excess."""
        relative = self.multiplies and not self.distribution.logarithmic
        return np.sqrt(self.shift_variance) * (abs(self.moved(self.anchors)) if relative else 1)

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
        from_rate = slope * np.sqrt(self.rate_variances)
        return self.critical * np.hypot(from_rate, self._trend_error())

    def _anchor_half_width(self) -> FloatArray:
        """In units of the excess. A site whose threshold is higher than predicted has a larger
        scale too, so this adds to the rest of a half-width, and not to its square."""
        if self.distribution.logarithmic:
            return self.critical * self.anchor_errors / self.anchors
        unit = np.exp(self.shift) if self.multiplies else 1
        return self.critical * self.anchor_errors * unit

    def _excess(self, beyond: FloatArray | float) -> FloatArray:
        hazard = np.maximum(np.log(self.rates / beyond), 1e-12)
        excess = self.distribution.excess(hazard, self.eta)
        own = excess * np.expm1(_SIDES * self.log_half_width(hazard))
        half_width = np.hypot(own, self._other_errors(hazard)) + self._anchor_half_width()
        return excess + _SIDES * half_width

    def quantile(self, beyond: FloatArray | float) -> FloatArray:
        """The value exceeded with this probability; short of the threshold, the sample's own."""
        values = self._value(self._excess(beyond))
        near = self.rates < beyond
        if near.any():
            part = self.take(near)
            own = self.body.quantile(part.codes, (beyond * np.ones(len(near)))[near], self.critical)
            own[0] = np.minimum(own[0], part.anchors)
            own = part.moved(own)
            error = self.critical * np.sqrt(part.shift_variance)
            error *= own[0] if self.multiplies else 1
            values[:, near] = own[0] + _SIDES * np.hypot(own - own[0], error)
        return values

    def shortfall(self, beyond: float) -> FloatArray:
        """The mean beyond the quantile; each bound takes the index at its own bound."""
        excess = self._excess(beyond)
        values = np.empty((3, len(self.codes)))
        error = self.critical * np.sqrt(self.covariances[:, :, 0, 0].max(axis=0))
        for k, side in enumerate(_SIDES):
            eta = np.vstack([self.eta[0] + side * error, self.eta[1:]])
            infinite = self.distribution.index(eta[0]) >= 1
            eta[0, infinite] = -1
            added = self.distribution.mean_beyond(excess[k].clip(0), eta) + excess[k].clip(None, 0)
            values[k] = np.where(infinite, np.inf, self._value(added))
        if (near := self.rates < beyond).any():
            part = self.take(near)
            rate = self.rates[near]
            between = self.body.integral(part.codes, rate) - self.body.integral(part.codes, beyond)
            edge = part.quantile(beyond)
            middle = part.moved(between / (beyond - rate)) + edge - edge[0]
            values[:, near] = (rate * values[:, near] + (beyond - rate) * middle) / beyond
        return values

    def _hazards_of_bounds(self, excess: FloatArray) -> FloatArray:
        """The least hazards at which the quantile's lower and upper bounds reach the excess."""
        both = self.take(np.tile(np.arange(len(excess)), 2))
        sides = np.repeat([-1, 1], len(excess))
        target = np.tile(excess, 2)

        def gap(hazard: FloatArray) -> FloatArray:
            return (
                self.distribution.excess(hazard, both.eta)
                * np.exp(sides * both.log_half_width(hazard))
                - target
            )

        high = np.full(len(target), 0.25)
        found = np.zeros(len(target), dtype=bool)
        for _ in range(12):  # from below, as a lower bound need not keep rising
            if (found := gap(high) >= 0).all():
                break
            high[~found] *= 2
        low = np.where(high > 0.25, high / 2, 1e-12)
        for _ in range(6):
            middle = (low + high) / 2
            reached = gap(middle) >= 0
            low = np.where(reached, low, middle)
            high = np.where(reached, middle, high)
        short, over = gap(low), gap(high)
        for _ in range(2):  # false position, in a bracket that is now nearly straight
            middle = low + (high - low) * short / (short - over)
            reached = (value := gap(middle)) >= 0
            low = np.where(reached, low, middle)
            high = np.where(reached, middle, high)
            short = np.where(reached, short, value)
            over = np.where(reached, value, over)
        return np.where(found, middle, np.inf).reshape(2, -1)

    def near_chance(self, value: FloatArray | float) -> tuple[FloatArray, FloatArray]:
        """For values short of the threshold: the probability, and the variance of its log."""
        own = value * np.exp(-self.shift) if self.multiplies else value - self.shift
        chance, variance = self.body.chance(self.codes, own)
        return np.maximum(chance, self.rates), variance

    def estimated_chance(self, values: FloatArray) -> FloatArray:
        """The probability that each row passes its value, without bounds. Short of a new site's
        threshold it is only known to be at least the rate, which is then given."""
        starts = self.moved(self.anchors)
        excess = self.excess_of(np.maximum(values, starts))
        chances = self.rates * np.exp(-self.distribution.cumulative_hazard(excess, self.eta))
        if (near := (values <= starts) & (self.codes >= 0)).any():
            chances[near] = self.take(near).near_chance(values[near])[0]
        return chances

    def chance(self, value: float) -> FloatArray:
        """The probability of a larger value. Its interval inverts that of the quantile."""
        out = np.empty((3, len(self.codes)))
        near = value <= self.moved(self.anchors)
        if near.any():
            chance, variance = self.take(near).near_chance(value)
            out[:, near] = chance * np.exp(_SIDES * self.critical * np.sqrt(variance))
        if not near.all():
            far = self.take(~near)
            out[:, ~near] = far.far_chance(far.excess_of(value))
        return np.minimum(out, 1)

    def far_chance(self, excess: FloatArray) -> FloatArray:
        """`chance` for values beyond the threshold."""
        hazard = np.minimum(self.distribution.cumulative_hazard(excess, self.eta), _LARGEST_HAZARD)
        bounds = np.minimum([hazard, *self._hazards_of_bounds(excess)], _LARGEST_HAZARD)
        finite = np.where(hazard < _LARGEST_HAZARD, hazard, 0)
        others = self._other_errors(finite) / self._slope(finite)
        from_anchor = self._anchor_half_width() / self._slope(finite)
        hazards = hazard - _SIDES * (np.hypot(bounds - hazard, others) + from_anchor)
        return np.where(bounds < _LARGEST_HAZARD, self.rates * np.exp(-hazards), 0)
