"""Profile-likelihood intervals.

Holding a parameter fixed confines the engine's point to a plane, given a suitable square root of
the covariance matrix, so the ordinary search serves for every profile.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, special

from statera._core.errors import ConvergenceWarning, listing, warn
from statera._core.parallel import parallel_map
from statera._core.types import FloatArray
from statera.mixed.conditional import Conditional
from statera.mixed.engine.fit import Estimate, estimate, make_likelihood
from statera.mixed.engine.optimise import Search
from statera.mixed.engine.problem import Problem
from statera.mixed.engine.start import rough_information
from statera.mixed.model import MixedModel
from statera.mixed.quantities import Quantity
from statera.mixed.rank import triangular_factor


class _Undetermined(Exception):
    """The likelihood could not be maximised with the parameter held at some value."""


class _Profile:
    """The log-likelihood maximised with one quantity held, on the engine's scale for it."""

    def __init__(self, model: MixedModel, fit: Estimate, quantity: Quantity) -> None:
        self.problem = problem = Problem(model.response, model.matrices)
        self.likelihood, self.quantity = make_likelihood(problem, fit.points), quantity
        self.best = problem.to_point(fit.beta, fit.loadings, fit.scale)
        weights = np.abs(Conditional(fit, model.response, model.matrices).weights[problem.order])
        self.information = rough_information(problem, self.best, weights)
        self.spreads = np.sqrt(np.linalg.inv(self.information).diagonal())
        self.free = np.eye(problem.size)[:, problem.free_entries()]
        if quantity.kind in ("sd", "cor"):
            self._rotate(fit)
        elif quantity.kind == "scale":
            self.normal = np.eye(problem.size)[-1]
        else:
            self.normal = np.zeros(problem.size)
            self.normal[: problem.n_fixed] = problem.x_transform[quantity.effects[0]]

    def _rotate(self, fit: Estimate) -> None:
        """Use the Cholesky root that has the quantity's effects first: its entry [0, 0] is their
        first deviation, and the direction of its second row gives their correlation."""
        problem, k, effects = self.problem, self.quantity.grouping, self.quantity.effects
        block = next(b for b in problem.groupings[k].blocks if b.start <= effects[0] < b.stop)
        order = [*effects, *(a for a in range(block.start, block.stop) if a not in effects)]
        root = triangular_factor(fit.loadings[k][order][:, block].T).T
        to_engine = np.linalg.inv(problem.z_transforms[k])
        self.units: dict[tuple[int, int], FloatArray] = {}
        for row, column in np.transpose(np.tril_indices(len(order))).tolist():
            self.units[row, column] = unit = np.zeros(problem.size)
            problem.loadings(unit)[k][:, block.start + column] = to_engine[:, order[row]]
        inside = np.zeros(problem.size)
        problem.loadings(inside)[k][block, block] = 1
        self.free = self.free[:, inside @ self.free == 0]
        self.best = self.best * (1 - inside) + sum(root[at] * u for at, u in self.units.items())

    def centre_and_step(self, fit: Estimate) -> tuple[float, float]:
        """The estimate, and roughly its standard error."""
        if self.quantity.kind in ("beta", "scale"):
            return self.normal @ self.best, float(np.linalg.norm(self.normal * self.spreads))
        centre = self.quantity.value(fit, self.problem.family)
        if self.quantity.kind == "cor":
            return centre, 0.2
        return centre, float(self.units[0, 0] @ self.information @ self.units[0, 0]) ** -0.5

    def _plane(self, held: float) -> tuple[FloatArray, FloatArray]:
        """A point with the quantity at `held`, and the directions that leave it there."""
        if self.quantity.kind in ("beta", "scale"):
            normal = self.normal / (self.normal @ self.normal)
            return held * normal, self.free @ linalg.null_space([normal @ self.free])
        units = dict(self.units)
        if self.quantity.kind == "sd":
            return held * units.pop((0, 0)), np.column_stack([self.free, *units.values()])
        second = held * units.pop((1, 0)) + np.sqrt(1 - held**2) * units.pop((1, 1))
        return np.zeros(len(second)), np.column_stack([self.free, *units.values(), second])

    def _maximise(self, origin: FloatArray, basis: FloatArray, near: FloatArray) -> Search:
        guess: Any = np.linalg.inv(basis.T @ self.information @ basis)
        start = origin + basis @ guess @ basis.T @ self.information @ (near - origin)
        search = Search(self.likelihood, start, basis, guess)
        # Zero variances are stationary, so only the checked search can leave or confirm them.
        if search.value == -np.inf or not search.maximise().converged:
            raise _Undetermined
        return search

    def __call__(self, held: float) -> float:
        origin, basis = self._plane(held)
        search = self._maximise(origin, basis, self.best)
        if self.quantity.kind == "cor":
            at = [self.free.shape[1], basis.shape[1] - 1]  # the two deviations
            if np.linalg.lstsq(basis, search.point, rcond=None)[0][at].prod() < 0:
                # One changed sign, and with it the correlation: the optimum has it at zero.
                edges = (np.delete(basis, k, axis=1) for k in at)
                return max(self._maximise(origin, edge, self.best).value for edge in edges)
        return search.value


def _crossing(excess: Callable[[float], float], centre: float, step: float, edge: float) -> float:
    """Where `excess`, negative at the centre, turns positive on the way to the edge."""
    from scipy.optimize import brentq

    inside = centre
    for _ in range(40):
        trial = min(inside + step, edge) if step > 0 else max(inside + step, edge)
        try:
            outside = excess(trial) > 0
        except _Undetermined:
            step /= 3
            continue
        if outside:
            return float(brentq(excess, inside, trial, xtol=1e-6 * abs(step)))
        if trial == edge or abs(step) > 1e12 * (1 + abs(centre)):
            return edge
        inside, step = trial, 2 * step
    raise _Undetermined


def _interval(shared: tuple[MixedModel, Estimate, float], quantity: Quantity) -> list[float]:
    model, fit, z = shared
    family, ends = model.response.family, []
    with np.errstate(all="ignore"):
        profile = _Profile(model, fit, quantity)
        centre, step = profile.centre_and_step(fit)
        if np.isnan(centre):  # a correlation with an effect that has no variance
            return [-1.0, 1.0]
        edges = {"sd": (0, np.inf), "cor": (-1, 1)}.get(quantity.kind, (-np.inf, np.inf))
        if quantity.kind == "scale" and family.name == "negative_binomial":
            edges, step = (0, np.inf), min(step, 0.2)

        def excess(held: float) -> float:
            drop = 0.0 if held == centre else fit.llf - profile(held)
            return float(np.sqrt(max(2 * drop, 0.0)) - z)

        for sign, edge in zip((-1, 1), edges, strict=True):
            try:
                ends.append(_crossing(excess, centre, sign * z * step, edge))
            except _Undetermined:
                ends.append(np.nan)
    if quantity.kind == "scale":
        return [family.sigma(family.scale(end)[0]) for end in reversed(ends)]
    return ends


def profile_intervals(
    model: MixedModel,
    fit: Estimate,
    quantities: list[Quantity],
    alpha: float,
    n_jobs: int | None,
    progress: bool | None,
) -> FloatArray:
    """Lower and upper ends, one row per quantity."""
    if model.response.family.is_linear:
        fit = estimate(Problem(model.response, model.matrices), 1, reml=False)
    shared = model, fit, -special.ndtri(alpha / 2)
    ends = parallel_map(
        _interval, shared, quantities, n_jobs=n_jobs, progress=progress, label="Profile"
    )
    if lost := [q.name for q, pair in zip(quantities, ends, strict=True) if np.isnan(pair).any()]:
        warn(
            f"The profile of {listing(lost)} could not be followed; its end is NaN.",
            ConvergenceWarning,
        )
    return np.array(ends).reshape(-1, 2)
