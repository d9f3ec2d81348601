"""The quasi-maximum-likelihood estimate of Armillotta and Fokianos (2024), by Newton's method.

Each step maximises the local quadratic over the allowed region. The loop is not the shared one of
`_numerics.newton`, because between steps it updates the variance of the node effects, and fixes
parameters that have no finite maximum.

The plain Poisson models are concave, so a point that meets the optimality conditions is their
global maximum. For the others it is a local one.
"""

from typing import NamedTuple

import numpy as np

from statera._core.types import BoolArray, FloatArray
from statera.network.poisson.fit.design import CountDesign, Evaluation
from statera.network.poisson.fit.newton import (
    Point,
    Step,
    newton_step,
    next_precision,
    positive,
    reduce,
    unit_diagonal,
)
from statera.network.poisson.fit.parameters import BASELINE, NETWORK, OWN
from statera.network.poisson.fit.region import Region
from statera.network.poisson.fit.start import check_rank, from_node_means, moment_overdispersion

MOST_ITERATIONS = 200
_MOST_VIOLATION = 1e-8  # of the optimality conditions, relative to the size of each score
_LONGEST_MOVE = 2.0  # of anything on a log scale, in one step
_LARGEST_WAVE = {BASELINE: 15.0, NETWORK: 6.0, OWN: 6.0}  # beyond it, a season is a spike
_LEAST_PRECISION = 0.01  # of the log node effects: a standard deviation of 10
_VANISHED = 1e4  # a precision this many times the nodes' information leaves no effects
_RUNAWAY_DECAY = 4.0  # on the way, the decay may pass its bound of 1 up to here
_PATIENCE = 40  # iterations, after which a season that has not settled is given up


class Solution(NamedTuple):
    """`optimality` is the largest relative miss of the optimality conditions; `failure` says why
    the point is not a maximum, and is empty when it is one. `held` parameters were not estimated,
    and `edf` is the node effects' degrees of freedom."""

    point: Point
    at: Evaluation
    held: BoolArray
    edf: float
    iterations: int
    optimality: float
    failure: str


class Ascent:
    """The search from a guess. `held` parameters keep their values there."""

    def __init__(self, design: CountDesign, guess: FloatArray, held: BoolArray) -> None:
        self.design = design
        self.layout = design.layout
        self.region = Region.of(design.layout)
        self.concave = design.spec.concave
        self.held = held
        self.iterations = 1
        self.pace = 1.0
        self.last_moves = np.zeros(design.response.shape[1])
        self.gram, cross = design.moments(guess)
        self.linear = self.layout.linear & ~held
        if design.logarithmic:
            self.linear[self.layout.seasons.get(BASELINE, [])] = True
        check_rank(design, self.gram, self.linear)
        # What each score sums, in size. For the linear model it is the regressor's sum.
        self.sizes = self.gram @ (guess * self.layout.linear)
        if design.logarithmic:
            self.sizes = design.total * np.sqrt(self.gram.diagonal() / design.nobs)
        self._start(guess, cross)

    def _start(self, guess: FloatArray, cross: FloatArray) -> None:
        """One step of Fisher scoring in the linear parameters, for which the moments suffice."""
        design = self.design
        gram = self.gram
        self.point = Point(guess)
        if design.spec.node_effects:
            self.point = from_node_means(design, guess)
        elif not design.logarithmic:
            gradient = (cross - self.sizes) * self.linear
            hessian = gram if self.concave else positive(gram, ~self.linear)
            target = self.region.maximise(guess, gradient, hessian)
            mixed = 0.99 * target + 0.01 * guess  # every mean is then positive
            self.point = Point(np.where(self.linear, mixed, guess))
        elif self.concave and design.exposure is None:
            gradient = cross - design.level * gram[0]
            llf = design.total * (guess[0] - 1)
            target = self.region.maximise(guess, gradient, design.level * gram)
            if self._search_line(Step(Point(target), gradient @ (target - guess), 0.0), llf):
                return
        if self.layout.phi is not None:
            self.point.params[self.layout.phi] = moment_overdispersion(design, self.point)
        self.at = design.evaluate(*self.point[:2])

    def _search_line(self, step: Step, llf: float, share: float = 1.0) -> bool:
        """Move by the first of the halved steps that gains enough (Armijo's rule), if any does."""
        here = self.point
        rounding = 1e-13 * (abs(llf) + self.design.total)
        target = step.target
        for _ in range(60):
            trial = target
            if share < 1:
                trial = here._replace(params=here.params + share * (target.params - here.params))
                if here.effects is not None and target.effects is not None:
                    trial = trial._replace(
                        effects=(1 - share) * here.effects + share * target.effects
                    )
            with np.errstate(all="ignore"):
                there = self.design.evaluate(*trial[:2])
            gain = there.llf - llf + here.penalty - trial.penalty
            if step.adjustment is not None:
                gain += step.adjustment.gain(trial.params)
            if gain >= 1e-4 * share * step.slope - rounding:
                self.point = trial
                self.at = there
                return True
            share /= 2
        return False

    def _move(self, step: Step) -> bool:
        here = self.point
        target = step.target
        share = 1.0
        if self.concave and not self.design.logarithmic:
            scaled = self._rescale(target.params)
            if (gain := self.at.scores.sum(axis=0) @ (scaled - here.params)) >= 0.5 * step.slope:
                step = step._replace(target=Point(scaled), slope=gain)
        elif not self.concave:
            moves = (target.params - here.params)[self.layout.n_linear : self.layout.n_mean]
            if here.effects is not None and target.effects is not None:
                moves = np.append(moves, target.effects - here.effects)
                share = self._damp(target.effects - here.effects)
            share = min(share, _LONGEST_MOVE / np.abs(moves).max(initial=_LONGEST_MOVE))
        return self._search_line(step, self.at.llf, share)

    def _damp(self, moves: FloatArray) -> float:
        """The adjustment and the precision follow the effects, which can make steps swing to and
        fro. The secant through two steps says what share of one to take."""
        last = self.last_moves
        self.last_moves = moves
        ratio = float(moves @ last / (last @ last + 1e-300))
        if ratio < -0.6 or self.pace < 1:
            self.pace = float(np.clip(self.pace / max(1 - ratio, 0.5), 0.2, 1))
        return self.pace

    def _rescale(self, params: FloatArray) -> FloatArray:
        """The best multiple of a linear model makes its means sum to the counts, at no pass."""
        ratio = params @ self.sizes / self.design.total
        if not 0.9 < ratio < 1.1 or self.region.on_budget(params):
            return params
        return params / ratio if self.region.slack(params / ratio) >= 0 else params

    def _idle(self) -> BoolArray:
        """The held parameters, and the seasons and decay of a part that is zero."""
        idle = self.held.copy()
        active = self.layout.linear & (self.point.params != 0)
        for part in (BASELINE, NETWORK, OWN):
            if not active[self.layout.parts == part].any():
                idle[self.layout.shape_of(part)] = True
        return idle

    def _hold_runaways(self, settled: bool) -> bool:
        """Fix what has no finite or allowed maximum, and say whether there was any."""
        layout = self.layout
        params, effects, precision = self.point
        params = params.copy()
        held = self.held.copy()
        idle = self._idle()
        waves = {part: at for part, at in layout.seasons.items() if layout.shape_of(part)}
        sizes = {part: np.linalg.norm(params[at]) for part, at in waves.items()}
        stuck = not settled and self.iterations % _PATIENCE == 0
        for part, at in waves.items():
            restless = stuck and part != BASELINE and sizes[part] == max(sizes.values()) > 1
            if restless or np.abs(params[at]).max() > _LARGEST_WAVE[part]:
                params[layout.linear & (layout.parts == part)] *= self._mean_factor(part)
            elif not (settled and idle[at].all()):
                continue
            params[at] = 0
            held[at] = True
        if (j := layout.decay) is not None:
            if params[j] > (1 if settled else _RUNAWAY_DECAY):
                params[j] = 1
                held[j] = True
            elif settled and not params[1 : layout.spec.p + 1].any():
                params[j] = 0
                held[j] = True
            elif settled and held[j] and reduce(layout, self.point, self.at).score[j] < 0:
                held[j] = False
        if self.at.nodes is not None and precision > _VANISHED * (
            1 + self.at.nodes.information.mean()
        ):
            effects = None
            precision = 0.0
        same = (held == self.held).all() and (params == self.point.params).all()
        if same and effects is self.point.effects:
            return False
        params[self.region.budgeted] /= max(1, 1 - self.region.slack(params))
        self.held = held
        self.point = Point(params, effects, precision)
        self.at = self.design.evaluate(params, effects)
        return True

    def _mean_factor(self, part: int) -> float:
        terms = self.layout.seasonal_terms(self.point.params, self.design.waves)
        return float(np.exp(terms[:, part]).mean())

    def _optimality(self) -> float:
        gradient = reduce(self.layout, self.point, self.at).score
        sizes = self.sizes
        if not self.concave:
            gradient[self.held] = 0
            sizes = np.sqrt(self.design.nobs * np.abs(self.at.information.diagonal())) + 1e-300
        return float((self.region.violation(self.point.params, gradient) / sizes).max())

    def _runs_away(self) -> bool:
        """Whether some unbounded direction moves only means that have all but vanished."""
        free = self.linear & ~self.region.budgeted
        correlation, scale = unit_diagonal(self.gram[np.ix_(free, free)])
        root = np.linalg.inv(np.linalg.cholesky(correlation)) * scale
        information = self.at.information[np.ix_(free, free)]
        least_mean = np.linalg.eigvalsh(root @ information @ root.T)[0]
        return bool(abs(least_mean) < 1e-10 + 1e-13 * information[0, 0] / self.design.nobs)

    def run(self) -> Solution:
        """Maximise the likelihood, and check the result."""
        # A millionth of a standard error, or what rounding allows for very large counts.
        close = 1e-12 + 1e-22 * self.design.total
        edf = 0.0
        settled = False
        near = False  # the local quadratic is good enough to tell the node effects' variance
        while self.iterations < MOST_ITERATIONS:
            idle = None if self.concave else self._idle()
            drift = float(self.point.effects is not None)
            if idle is not None and drift and near:
                precision = next_precision(self.layout, self.region, self.point, self.at, idle)
                drift = abs(precision / self.point.precision - 1)
                self.point = self.point._replace(precision=max(precision, _LEAST_PRECISION))
            step = newton_step(self.layout, self.region, self.point, self.at, idle)
            edf = step.edf
            allowed = close * max(1, step.edf)
            near = step.length < 4 + max(step.edf, 0)
            settled = step.length <= allowed and drift < 1e-6
            settled = settled and self._optimality() <= _MOST_VIOLATION
            restarted = not self.concave and self._hold_runaways(settled)
            if not restarted and (settled or not self._move(step)):
                break
            self.iterations += 1

        optimality = self._optimality()
        failure = ""
        if self.design.logarithmic and self._runs_away():
            failure = (
                "the maximum is at infinity, as a regressor singles out counts that are all zero"
            )
        elif not optimality <= _MOST_VIOLATION:
            failure = f"the optimality conditions are missed by {optimality:.2g}"
        elif self.point.effects is not None and not settled:
            failure = "the variance of the node effects did not settle"
        if failure and (self.layout.seasons or self.design.spec.node_effects):
            failure += "; the counts may be too few for so many seasonal parts or node effects"
        return Solution(self.point, self.at, self.held, edf, self.iterations, optimality, failure)
