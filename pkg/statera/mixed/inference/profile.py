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
from statera.mixed.engine.fit import Estimate, estimate, make_likelihood
from statera.mixed.engine.search.monte_carlo import Anchored
from statera.mixed.engine.search.optimise import Search
from statera.mixed.engine.search.rivals import distant_starts
from statera.mixed.engine.search.start import information_at
from statera.mixed.inference.quantities import Quantity
from statera.mixed.model import MixedModel
from statera.mixed.rank import triangular_factor


class _Undetermined(Exception):
    """The likelihood could not be maximised with the parameter held at some value."""


class _Profile:
    """The log-likelihood maximised with one quantity held, on the engine's scale for it."""

    def __init__(self, model: MixedModel, fit: Estimate, quantity: Quantity) -> None:
        self.problem = problem = model.problem()
        self.likelihood = make_likelihood(problem, fit.points)
        self.quantity = quantity
        self.free = np.eye(problem.size)[:, problem.free_entries()]
        self.units: dict[tuple[int, int], FloatArray] = {}
        self.normal = np.zeros(problem.size)  # without `units`, the quantity is normal @ point
        self.edges = {"sd": (0, np.inf), "cor": (-1, 1)}.get(quantity.kind, (-np.inf, np.inf))
        if quantity.kind == "beta":
            self.normal[: problem.n_fixed] = np.dot(
                quantity.weights, problem.x_transform[list(quantity.effects)]
            )
        elif quantity.kind == "scale":
            self.normal[-1] = 1
            self.edges = (0, np.inf) if problem.family.scale_can_vanish else self.edges
        elif quantity.kind == "term":
            self._choose_parameter(fit.point(problem))
        else:
            self._choose_coordinates()

        # Each maximum, and each place where holding the quantity may raise one, with its metric.
        peaks = [(each.point(problem), each.all_modes) for each in (fit, fit.rival) if each]
        self.starts = [(self._placed(at), information_at(problem, at, u)) for at, u in peaks]
        for start in distant_starts(problem, *peaks[0]):
            if self.likelihood.evaluate(problem.contract(start))[0] > -np.inf:
                information = information_at(problem, start, self.likelihood.modes())
                self.starts.append((self._placed(start), information))
        if fit.monte_carlo:  # one draw of the probes has its peak elsewhere than the fit's many
            top = self.starts[0][0]
            flat = np.zeros(problem.size)
            own = self.likelihood.evaluate(top)
            self.likelihood = Anchored(self.likelihood, top, own, (fit.llf, flat))

    def _choose_parameter(self, point: FloatArray) -> None:
        """A term's quantity can be held only if it is a function of one parameter."""
        problem = self.problem
        self.own = [*problem.term_slices, problem.correlation_slice][self.quantity.grouping]
        generic = np.abs(point[self.own]) + 0.1  # away from zeros, which would hide a dependence
        moved = [self.quantity.of_parameters(generic + step) for step in np.eye(len(generic)) / 10]
        (changing,) = np.nonzero(~np.isclose(moved, self.quantity.of_parameters(generic), 1e-9, 0))
        if len(changing) != 1:
            raise _Undetermined
        self.normal[self.own.start + changing[0]] = 1
        along = self.normal[self.own]
        value = self.quantity.of_parameters(generic)
        if self.quantity.of_parameters(generic * (1 - 2 * along)) == value:
            self.edges = (0, np.inf)  # its sign does not matter
        elif np.isclose(self.quantity.of_parameters(generic + 2 * np.pi * along), value, 1e-9, 0):
            middle = np.pi * round(float(self.normal @ point) / np.pi)  # it enters through its sine
            self.edges = (middle - np.pi / 2, middle + np.pi / 2)

    def _choose_coordinates(self) -> None:
        """A structure has the quantity among its parameters. Otherwise use the Cholesky root that
        has the quantity's effects first: its entry [0, 0] is their first deviation, and the
        direction of its second row gives their correlation."""
        problem = self.problem
        k = self.quantity.grouping
        effects = self.quantity.effects
        self.block = block = next(b for b in problem.groupings[k].blocks if effects[0] < b.stop)
        self.inside = np.zeros(problem.size)
        problem.loadings(self.inside)[k][block, block] = 1
        for shaped in problem.shaped:
            if self.inside[shaped.entries].all():
                if self.quantity.kind == "cor":
                    self.edges = shaped.structure.angle(-1), shaped.structure.angle(1)
                self.normal[shaped.parameters[-1 if effects[1:] else effects[0] - block.start]] = 1
                return
        self.order = [*effects, *(a for a in range(block.start, block.stop) if a not in effects)]
        to_engine = np.linalg.inv(problem.z_transforms[k])
        for row, column in np.transpose(np.tril_indices(len(self.order))).tolist():
            self.units[row, column] = unit = np.zeros(problem.size)
            problem.loadings(unit)[k][:, block.start + column] = to_engine[:, self.order[row]]
        self.free = self.free[:, self.inside @ self.free == 0]

    def _loading(self, point: FloatArray) -> FloatArray:
        k = self.quantity.grouping
        return self.problem.z_transforms[k] @ self.problem.loadings(point)[k]

    def _placed(self, point: FloatArray) -> FloatArray:
        """The same model as a contracted point, in this profile's coordinates."""
        placed = self.problem.contract(point)
        if self.quantity.kind == "term" and self.edges[0] == 0:
            return np.where(self.normal, np.abs(placed), placed)
        if not self.units:
            return placed
        root = triangular_factor(self._loading(point)[self.order][:, self.block].T).T
        return placed * (1 - self.inside) + sum(root[at] * u for at, u in self.units.items())

    def centre_and_step(self, peak: int) -> tuple[float, float]:
        """The quantity at a maximum, and roughly its standard error."""
        point, information = self.starts[peak]
        if not self.units:
            free = self.problem.free_entries()
            variances = np.linalg.inv(information[np.ix_(free, free)]).diagonal()
            step = float(np.sqrt(self.normal[free] ** 2 @ variances))
            vanishes = self.quantity.kind == "scale" and self.problem.family.scale_can_vanish
            return float(self.normal @ point), min(step, 0.2) if vanishes else step
        centre = self.quantity.of_loading(self._loading(point))
        if self.quantity.kind == "cor":
            return centre, 0.2
        return centre, float(self.units[0, 0] @ information @ self.units[0, 0]) ** -0.5

    def reported(self, held: float) -> float:
        """A held value in the user's terms."""
        family = self.problem.family
        point = self.starts[0][0]
        if self.quantity.kind == "scale":
            return family.sigma(family.scale(held)[0])
        if self.quantity.kind == "term":
            return self.quantity.of_parameters(np.where(self.normal, held, point)[self.own])
        if self.quantity.kind == "beta" or self.units or not np.isfinite(held):
            return held
        point = np.where(self.normal, held, np.where(self.inside, 1.0, point))
        return self.quantity.of_loading(self._loading(self.problem.expand(point)))

    def _plane(self, held: float) -> tuple[FloatArray, FloatArray]:
        """A point with the quantity at `held`, and the directions that leave it there."""
        if not self.units:
            normal = self.normal / (self.normal @ self.normal)
            return held * normal, self.free @ linalg.null_space([normal @ self.free])
        units = dict(self.units)
        if self.quantity.kind == "sd":
            return held * units.pop((0, 0)), np.column_stack([self.free, *units.values()])
        second = held * units.pop((1, 0)) + np.sqrt(1 - held**2) * units.pop((1, 1))
        return np.zeros(len(second)), np.column_stack([self.free, *units.values(), second])

    def _maximise(self, origin: FloatArray, basis: FloatArray) -> Search:
        found = []
        for near, information in self.starts:
            guess: Any = np.linalg.inv(basis.T @ information @ basis)
            start = origin + basis @ guess @ basis.T @ information @ (near - origin)
            search = Search(self.likelihood, start, basis, guess)
            # Zero variances are stationary, so only the checked search can leave or confirm them.
            if search.value > -np.inf and search.maximise().converged:
                found.append(search)
        if not found:
            raise _Undetermined
        return max(found, key=lambda search: search.value)

    def __call__(self, held: float) -> float:
        origin, basis = self._plane(held)
        search = self._maximise(origin, basis)
        if self.quantity.kind == "cor" and self.units:
            at = [self.free.shape[1], basis.shape[1] - 1]  # the two deviations
            if np.linalg.lstsq(basis, search.point, rcond=None)[0][at].prod() < 0:
                # One changed sign, and with it the correlation: the optimum has it at zero.
                edges = (np.delete(basis, k, axis=1) for k in at)
                return max(self._maximise(origin, edge).value for edge in edges)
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
        inside = trial
        step = 2 * step
    raise _Undetermined


def _interval(shared: tuple[MixedModel, Estimate, float], quantity: Quantity) -> list[float]:
    model, fit, z = shared
    ends = []
    with np.errstate(all="ignore"):
        try:
            profile = _Profile(model, fit, quantity)
        except _Undetermined:
            return [np.nan, np.nan]
        # The interval spans a second maximum that the data cannot rule out.
        peaks = 1 + (fit.rival is not None and 2 * (fit.llf - fit.rival.llf) < z**2)
        centres = sorted(profile.centre_and_step(k) for k in range(peaks))
        if np.isnan(centres).any():  # a correlation with an effect that has no variance
            return [-1.0, 1.0]

        def excess(held: float) -> float:
            drop = 0.0 if held in dict(centres) else fit.llf - profile(held)
            return float(np.sqrt(max(2 * drop, 0.0)) - z)

        for sign, edge in zip((-1, 1), profile.edges, strict=True):
            centre, step = centres[0 if sign < 0 else -1]
            try:
                ends.append(profile.reported(_crossing(excess, centre, sign * z * step, edge)))
            except _Undetermined:
                ends.append(np.nan)
    distribution = model.response.family.distribution
    falls = quantity.kind == "scale" and (distribution.has_sigma or distribution.power < 0)
    return ends[::-1] if falls or ends[0] > ends[1] else ends


def profile_intervals(
    model: MixedModel,
    fit: Estimate,
    quantities: list[Quantity],
    alpha: float,
    n_jobs: int | None,
    progress: bool | None,
    reml: bool = False,
) -> FloatArray:
    """Lower and upper ends, one row per quantity."""
    if model.response.family.is_linear or fit.points == 0 or reml:
        fit = estimate(model.problem(), 1, reml=False)
    shared = model, fit, -special.ndtri(alpha / 2)
    ends = parallel_map(
        _interval, shared, quantities, n_jobs=n_jobs, progress=progress, label="Profile"
    )
    if lost := [q.name for q, pair in zip(quantities, ends, strict=True) if np.isnan(pair).any()]:
        warn(
            f"The profile of {listing(lost)} could not be followed; its end is NaN. Use "
            "method='bootstrap'.",
            ConvergenceWarning,
        )
    return np.array(ends).reshape(-1, 2)
