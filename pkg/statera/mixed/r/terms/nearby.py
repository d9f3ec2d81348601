"""Estimates around a fit's own, and what R's likelihood at them says about it."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from statera._core.types import FloatArray
from statera.mixed.fitted import Fitted
from statera.mixed.r.formula import FormulaInR
from statera.mixed.r.values import Value, describe_groups

# Of each parameter's own size. A smaller step would lose the curvature in R's rounding errors, and
# a larger one would bias the slope where there are many rows.
_STEP = 4e-3
_COEFFICIENT_STEP = 0.02  # in standard errors
_TRUSTED_STEPS = 50  # how far a parabola through three points is followed

# The whole information takes k (k + 1) evaluations in R, so it is for small models only.
_MOST_PARAMETERS, _MOST_EFFECTS, _MOST_ROWS = 14, 700, 5_000


class Nearby:
    """Steps each way along every parameter that the likelihood is searched over. With `in_pairs`,
    also along each pair of them.

    `is_joint` says that the mean's coefficients are found along with the modes. They are then not
    among the parameters.
    """

    def __init__(self, fitted: Fitted, is_joint: bool) -> None:
        self.fitted = fitted
        self.problem = problem = fitted.model.problem()
        self.centre = problem.contract(fitted.estimate.point(problem))

        steps = np.full(problem.size, _STEP)
        deviations = np.abs(self.centre[problem.deviations])
        family = problem.family
        usual = family.sigma(fitted.estimate.scale) if family.is_linear else 1.0
        steps[problem.deviations] *= deviations.clip(max(deviations.max(initial=0), usual) / 20)
        for block in problem.shaped:  # the last parameter of a structure is an angle
            steps[block.parameters[-1]] = _STEP
        inverse = np.linalg.inv(problem.x_transform)
        errors = np.sqrt(np.abs(np.diag(inverse @ fitted.estimate.cov_fixed @ inverse.T)))
        steps[: problem.n_fixed] = _COEFFICIENT_STEP * np.nan_to_num(errors, nan=0.1)
        further = slice(problem.fixed[0].at.stop, problem.n_fixed)
        steps[further] = steps[further].clip(max=_COEFFICIENT_STEP)  # they may run off to infinity
        free = problem.free_entries()[problem.fixed[0].at.stop * is_joint :]
        self.steps = np.diag(steps)[free]

        n_effects = sum(mode.size for mode in fitted.estimate.all_modes)
        small = len(free) <= _MOST_PARAMETERS and n_effects <= _MOST_EFFECTS
        is_needed = fitted.model.is_linear or not is_joint or len(problem.fixed) > 1
        self.in_pairs = is_needed and small and len(problem.x) <= _MOST_ROWS
        self._pairs = list(combinations(range(len(free)), 2)) if self.in_pairs else []

    def describe(self, contracted: FloatArray, names: dict[str, FormulaInR]) -> Value:
        """A point in the terms of the summary, which are all that R knows."""
        problem, model = self.problem, self.fitted.model
        point = problem.expand(contracted)
        loadings = list(map(np.matmul, problem.z_transforms, problem.loadings(point)))
        parts = {}
        for k, (name, part) in enumerate(self.fitted.estimate.parts.items()):
            own = [x for x, owner in zip(loadings, problem.owners, strict=True) if owner == k]
            if name in names:
                moved = replace(part, loadings=own)
                parts[name] = {
                    "groups": describe_groups(model.all_matrices[name], moved, names[name])
                }
        pairs = zip(problem.terms, problem.term_parameters(point), strict=True)
        residuals = model.correlation
        return {
            "beta": problem.x_transform @ point[: problem.n_fixed],
            "sigma": problem.family.sigma(problem.scale(point)[0]),
            "parts": parts,
            "terms": [rows.term.describe(parameters) for rows, parameters in pairs],
            "correlation": residuals and residuals.describe(point[problem.correlation_slice]),
        }

    def points(self) -> list[FloatArray]:
        moves = [*self.steps, *(self.steps[a] + self.steps[b] for a, b in self._pairs)]
        return [self.centre + sign * move for move in moves for sign in (1, -1)]

    def slopes(self, values: FloatArray) -> FloatArray:
        """For each step, of whatever was worked out at the `points`."""
        count = 2 * len(self.steps)
        return np.asarray(values[:count:2] - values[1:count:2]) / 2

    def information(self, llf: float, values: FloatArray) -> FloatArray:
        """In units of the steps. Without pairs, only its diagonal is filled."""
        bends = 2 * llf - values[::2] - values[1::2]
        found = np.diag(bends[: len(self.steps)])
        for (a, b), both in zip(self._pairs, bends[len(self.steps) :], strict=True):
            found[a, b] = found[b, a] = (both - bends[a] - bends[b]) / 2
        return found

    def gain(self, llf: float, values: FloatArray) -> float:
        """The most that a move in any one parameter adds to the log-likelihood."""
        slopes, bends = np.abs(self.slopes(values)), self.information(llf, values).diagonal()
        moves = slopes / np.maximum(bends, slopes / _TRUSTED_STEPS + 1e-300)
        moves[bends < 0] = _TRUSTED_STEPS
        return float(np.max(slopes * moves - bends * moves**2 / 2, initial=0))

    def covariance(self, llf: float, values: FloatArray) -> FloatArray:
        """Of the parameters, in units of the steps. A direction in which the likelihood is flat,
        such as the range of a field without variance, is held still."""
        bends, directions = np.linalg.eigh(self.information(llf, values))
        curved = bends > 1e-4 * _STEP**2 + 1e-12 * abs(llf)
        return np.asarray(directions[:, curved] / bends[curved] @ directions[:, curved].T)

    def carried_covariance(self, betas: FloatArray) -> FloatArray:
        """What the errors of the other predictors' coefficients add to the covariance of the
        mean's, which were `betas` at the `points`."""
        further = slice(self.problem.fixed[0].at.stop, self.problem.n_fixed)
        count = further.stop - further.start
        moves = self.problem.x_transform[further, further] @ self.steps[:count, further].T
        slopes = np.linalg.solve(moves.T, self.slopes(betas)[:count]).T
        return np.asarray(slopes @ self.fitted.estimate.cov_fixed[further, further] @ slopes.T)

    def coefficient_covariance(self, llf: float, values: FloatArray) -> FloatArray:
        """From the information on all parameters, for the coefficients that are among them."""
        moves = self.problem.x_transform @ self.steps[:, : self.problem.n_fixed].T
        return np.asarray(moves @ self.covariance(llf, values) @ moves.T)
