"""From checked data to an estimate, with the search over a non-linear model's gamma."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from statera._core.errors import InputError
from statera._core.storage import stored
from statera._core.types import FloatArray
from statera.network.poisson.fit.design import CountDesign, network_means
from statera.network.poisson.fit.parameters import BASELINE, Layout, layout_of
from statera.network.poisson.fit.solver import Ascent, Solution
from statera.network.poisson.fit.start import check_sample, first_guess
from statera.network.poisson.fit.terms import lagged_values
from statera.network.poisson.inputs import CountData
from statera.network.poisson.nonlinear import TIE, default_range
from statera.network.poisson.specification import Specification

_GRID_POINTS = 12
_WEAK = 50.0  # a part's squared size, in standard errors given all other parameters
_LEAST_GAIN = 1e-3  # of the log-likelihood; with less, it is the same maximum
MOST_THRESHOLDS = 200  # with more, the search narrows in on the best of this many


@stored("pnar.fitted")
class Fitted(NamedTuple):
    """A model with its data and estimates. The first `skip` times serve only as lags, and
    `effects` are the log node effects."""

    data: CountData
    spec: Specification
    skip: int
    params: FloatArray
    effects: FloatArray | None = None

    @property
    def layout(self) -> Layout:
        """Where each parameter is."""
        return layout_of(self.spec, self.data.covariates.shape[1], len(self.data.exog))

    @property
    def overdispersion(self) -> float:
        """The variance is mean + overdispersion * mean ** 2."""
        return 0.0 if self.layout.phi is None else float(self.params[self.layout.phi])

    @property
    def response(self) -> FloatArray:
        """The counts that have a fitted mean."""
        return self.data.counts[self.skip :]

    def design(self) -> CountDesign:
        """The regressors at the estimate."""
        design = CountDesign(self.data, self.spec, self.skip)
        if self.spec.nonlinear:
            design.bend(self.params)
        return design

    def means(self) -> FloatArray:
        """The intensity of each response; NaN where it was left out."""
        return self.design().means(self.params, self.effects)


def is_plain(data: CountData, spec: Specification) -> bool:
    """Whether it is the model of Armillotta and Fokianos, with nothing added."""
    return spec.concave and data.exposure is None and not data.exog and not spec.extras


def search_range(data: CountData, form: str) -> tuple[float, float]:
    """The default range of gamma for this data."""
    driver = network_means(data.network.weights(), lagged_values(data, logarithmic=False))
    if form == "threshold" and data.exposure is not None:  # its floor is meant for counts
        unit = float(data.exposure.mean())
        lower, upper = default_range(form, driver * unit)
        return lower / unit, upper / unit
    return default_range(form, driver)


def maximise(data: CountData, spec: Specification, skip: int) -> tuple[CountDesign, Solution]:
    """Fit, leaving out the first `skip` times."""
    design = CountDesign(data, spec, skip)
    check_sample(design)
    if spec.nonlinear is None:
        return design, _best_phase(design)
    return design, _profile(design, *(spec.gamma_range or search_range(data, spec.nonlinear)))


def _best_phase(design: CountDesign) -> Solution:
    """A weak part's season can have a maximum in each phase, so its others are tried too."""
    layout = design.layout

    def climb(guess: FloatArray) -> Solution:
        return Ascent(design, guess, layout.absent.copy()).run()

    best = climb(first_guess(design))
    for part, at in layout.seasons.items():
        params = best.point.params
        own = params * layout.linear * (layout.parts == part)
        if part == BASELINE or best.held[at].all() or own @ best.at.information @ own > _WEAK:
            continue
        phase = np.arctan2(params[at[0]], params[at[:2][-1]])
        for angle in phase + np.pi / 2 * np.arange(1, 4):
            guess = first_guess(design)
            guess[at[:2]] = 2 * np.array([np.sin(angle), np.cos(angle)])[: len(at)]
            found = climb(guess)
            gain = found.at.llf - found.edf - (best.at.llf - best.edf)
            if not found.failure and (best.failure or gain > _LEAST_GAIN):
                best = found
    return best


def _at_gamma(design: CountDesign, gamma: float) -> Solution:
    """For a given gamma the model is linear. A regressor that is always zero is held at zero."""
    layout = design.layout
    guess = first_guess(design)
    guess[layout.gamma] = gamma
    design.bend(guess)
    held = np.zeros(layout.size, bool)
    held[layout.low] = design.moments(guess)[0].diagonal()[layout.low] == 0
    guess[held] = 0
    held[layout.gamma] = True
    return Ascent(design, guess, held).run()


def _profile(design: CountDesign, lower: float, upper: float) -> Solution:
    """The best fit with gamma in the range."""
    found: dict[float, Solution] = {}

    def llf(gamma: float) -> float:
        try:
            solution = found.get(gamma) or _at_gamma(design, gamma)
        except InputError:  # the two regimes cannot be told apart here
            return -np.inf
        found[gamma] = solution
        return solution.at.llf

    if design.spec.nonlinear == "threshold":
        _search_steps(llf, design.network_lag(design.spec.delay)[design.used], lower, upper)
    else:
        _search_curve(llf, lower, upper)
    if not found:
        raise InputError(
            f"For gamma from {lower:.4g} to {upper:.4g} the non-linear model's coefficients cannot "
            "all be estimated on this data. Give another gamma_range."
        )
    gamma = max(found, key=llf)
    best = found[gamma]
    design.bend(best.point.params)
    best.held[design.layout.gamma] = design.spec.nonlinear == "threshold" or gamma in (lower, upper)
    iterations = sum(solution.iterations for solution in found.values())
    return best._replace(at=design.evaluate(best.point.params), iterations=iterations)


def _search_steps(
    llf: Callable[[float], float], driver: FloatArray, lower: float, upper: float
) -> None:
    """The likelihood changes only where the threshold passes an observed network mean."""
    steps = np.unique(np.append(driver[(driver > lower) & (driver <= upper * (1 + TIE))], lower))
    steps = steps[np.append(True, steps[1:] > steps[:-1] * (1 + TIE))]
    while True:
        at = np.unique(np.linspace(0, len(steps) - 1, MOST_THRESHOLDS).round().astype(int))
        best = int(np.argmax([llf(float(gamma)) for gamma in steps[at]]))
        if len(at) == len(steps):
            return
        steps = steps[at[max(best - 1, 0)] : at[min(best + 1, len(at) - 1)] + 1]


def _search_curve(llf: Callable[[float], float], lower: float, upper: float) -> None:
    """A grid that is finer at the low end, then Brent's method around its best point."""
    from scipy.optimize import minimize_scalar

    grid = lower + (upper - lower) * np.linspace(0, 1, _GRID_POINTS) ** 2
    grid[-1] = upper
    values = [llf(float(gamma)) for gamma in grid]
    best = int(np.argmax(values))
    ends = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    inward = float(grid[best] + 1e-4 * (np.mean(ends) - grid[best]))
    at_end = best in (0, len(grid) - 1) and llf(inward) <= values[best]
    if np.isfinite(values[best]) and not at_end:
        options = {"xatol": 1e-7 * ends[1]}
        minimize_scalar(lambda g: min(-llf(float(g)), 1e300), bounds=ends, options=options)
