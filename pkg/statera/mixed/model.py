"""A mixed model ready to fit, and what is said to the user about its fit."""

from dataclasses import dataclass, replace

import numpy as np

from statera._core.arguments import check_int
from statera._core.blas import one_blas_thread
from statera._core.errors import ConvergenceWarning, InputError, listing, warn
from statera._core.storage import stored
from statera.mixed.engine.fit import Estimate, estimate
from statera.mixed.engine.problem import Problem
from statera.mixed.engine.quadrature import MOST_NODES_PER_EFFECT
from statera.mixed.formula.design import FormulaDesign, Grouping, Matrices
from statera.mixed.response import Response


@stored("mixed.model", was="mixed.model.Model")
@dataclass(frozen=True)
class MixedModel:
    """The design, and the response and matrices of the rows in use."""

    design: FormulaDesign
    response: Response
    matrices: Matrices


Model = MixedModel


def check_nagq(value: object) -> int:
    return check_int(value, "nAGQ", minimum=1, limit=MOST_NODES_PER_EFFECT)


def _check_grouping(g: Grouping, response: Response) -> None:
    n, name = len(response.y), response.family.name
    if set(g.structures) - {"us"}:
        raise InputError(f"The cs() or ar1() term of {g.name} cannot be fitted; use us().")
    if len(g.levels) < 2:
        raise InputError(
            f"{g.name} has the one group {listing(g.levels)} in the rows used, and a variance "
            "between groups needs two or more."
        )
    single_trials = name == "binomial" and response.weights.max() <= 1
    if len(g.levels) == n and (response.family.has_scale or single_trials):
        raise InputError(
            f"{g.name} has one level per row, so its variance cannot be told from the {name} "
            "response's own. Remove the term, or group the rows more coarsely."
        )
    if response.family.is_linear and len(g.levels) * max(b.stop - b.start for b in g.blocks) >= n:
        raise InputError(
            f"{g.name} has at least as many random effects as there are rows ({n:,}), so their "
            "variances cannot be told from the residual variance. Use fewer slopes."
        )


def _unbounded_variances(model: MixedModel) -> list[str]:
    """Groupings whose levels determine the response, so that their variance has no optimum."""
    y, name, found = model.response.y, model.response.family.name, []
    if name in ("gaussian", "gamma") or (name == "binomial" and ((y == 0) | (y == 1)).all()):
        for g in model.matrices.groupings:
            typical = np.empty(len(g.levels))
            typical[g.codes] = y
            if "(Intercept)" in g.columns and (typical[g.codes] == y).all():
                found.append(g.name)
    return found


def fit_model(
    model: MixedModel, points: int | None, reml: bool = False
) -> tuple[MixedModel, Estimate, list[str]]:
    """Check, fit and warn. Returns the model without its dependent columns, the estimate, and
    the notes for its summary."""
    for grouping in model.matrices.groupings:
        _check_grouping(grouping, model.response)
    determined = _unbounded_variances(model)
    if determined and model.response.family.has_scale:
        raise InputError(f"The response does not vary within the levels of {determined[0]}.")
    with one_blas_thread():
        problem = Problem(model.response, model.matrices)
        if problem.n_fixed >= len(model.response.y):
            raise InputError(
                f"{problem.n_fixed} coefficients need more than {len(problem.x)} rows."
            )
        fit = estimate(problem, points, reml)

    notes, names = [], np.array(model.matrices.columns, dtype=object)
    if len(fit.kept) < len(names):
        lost = listing(np.delete(names, fit.kept), 10)
        notes.append(f"Dropped the constant or collinear column(s) {lost}.")
        warn(notes[-1])
    trouble = ""
    if len(fit.runaway):
        trouble = (
            f"Separation: {listing(names[fit.kept][fit.runaway])} predict(s) some responses "
            "perfectly, so the coefficients have no finite estimate. Merge or drop the levels "
            "or covariates concerned."
        )
    elif determined:
        trouble = (
            f"Separation: the response never varies within a level of {determined[0]}, so that "
            "variance has no finite estimate."
        )
    elif not fit.converged:
        trouble = "The fit did not converge, and its estimates should not be used."
        if model.response.family.is_bounded:
            trouble += (
                f" The optimum lies at the edge of the {model.response.family.link} link's "
                "range, where some fitted means become invalid; choose another link."
            )
    elif fit.quadrature_error > 1e-4:
        trouble = (
            f"The quadrature had not settled at {fit.points} nodes per effect: the last "
            f"refinement moved a parameter by {fit.quadrature_error:.1g}."
        )
    if trouble:
        notes.append(trouble)
        warn(trouble, ConvergenceWarning)
        fit = replace(fit, converged=False)
    if fit.singular:
        notes.append("Singular fit: a variance is zero, or a correlation is 1 or -1.")
    return replace(model, matrices=model.matrices.keep_columns(fit.kept)), fit, notes
