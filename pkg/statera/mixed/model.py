"""A mixed model ready to fit, and what is said to the user about its fit."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from statera._core.arguments import check_int
from statera._core.blas import one_blas_thread
from statera._core.errors import ConvergenceWarning, InputError, listing, warn
from statera._core.storage import stored
from statera._core.types import FloatArray, IntArray
from statera.mixed.engine.fit import Estimate, estimate
from statera.mixed.engine.likelihoods.quadrature import MOST_NODES_PER_EFFECT
from statera.mixed.engine.problem import Problem
from statera.mixed.engine.search.monte_carlo import WORRYING_ERROR
from statera.mixed.engine.solvers.system import Solver
from statera.mixed.formula.design import FormulaDesign, Grouping, Matrices
from statera.mixed.prediction.conditional import Conditional, linear_predictor
from statera.mixed.rank import kept_columns
from statera.mixed.response import Response
from statera.mixed.terms.residuals import ResidualCorrelation

SETTLED_QUADRATURE = 1e-4  # the most that a last refinement of the nodes may move a parameter
_NEGLIGIBLE_LOGIT = -11.0  # a zero-inflation of 2 in 100,000


@stored("mixed.submodel")
@dataclass(frozen=True)
class Submodel:
    """One linear predictor's design, and its matrices on the rows in use."""

    design: FormulaDesign
    matrices: Matrices


@stored("mixed.model", was="mixed.model.Model")
@dataclass(frozen=True)
class MixedModel:
    """The design, and the response and matrices of the rows in use.

    `others` holds the family's further predictors by name, such as "zi" and "disp".
    """

    design: FormulaDesign
    response: Response
    matrices: Matrices
    others: dict[str, Submodel] = field(default_factory=dict)
    solver: Solver = "auto"
    correlation: ResidualCorrelation | None = None

    @property
    def is_linear(self) -> bool:
        """Whether the responses are jointly normal, with any covariance."""
        is_random = (part.matrices.has_random for part in self.others.values())
        return self.response.family.is_normal and not any(is_random)

    @property
    def has_only_groups(self) -> bool:
        """Whether groupings are all that makes rows dependent."""
        return self.correlation is None and not any(m.terms for m in self.all_matrices.values())

    @property
    def parts(self) -> dict[str, Submodel]:
        further = {name: self.others[name] for name in self.response.family.predictors[1:]}
        return {"mean": Submodel(self.design, self.matrices), **further}

    @property
    def all_matrices(self) -> dict[str, Matrices]:
        return {name: part.matrices for name, part in self.parts.items()}

    def problem(self) -> Problem:
        return Problem(
            self.response, self.matrices, self.all_matrices, self.solver, self.correlation
        )

    def conditional(self, fit: Estimate) -> Conditional:
        return Conditional(fit, self.response, self.all_matrices, self.solver, self.correlation)

    def with_matrices(self, matrices: dict[str, Matrices]) -> "MixedModel":
        """With new matrices for every predictor."""
        others = {name: replace(old, matrices=matrices[name]) for name, old in self.others.items()}
        return replace(self, matrices=matrices["mean"], others=others)

    def take(self, rows: IntArray) -> "MixedModel":
        """The model on some of its rows, without the levels that they lack."""
        taken = {name: each.take(rows) for name, each in self.all_matrices.items()}
        for each in taken.values():
            each.groupings[:] = map(_without_unused_levels, each.groupings)
        correlation = self.correlation.take(rows) if self.correlation else None
        response = self.response.take(rows)
        return replace(self.with_matrices(taken), response=response, correlation=correlation)


def _without_unused_levels(g: Grouping) -> Grouping:
    used, codes = np.unique(g.codes, return_inverse=True)
    return replace(g, codes=codes, levels=[g.levels[k] for k in used])


def refit(model: MixedModel, like: Estimate, reml: bool) -> Estimate:
    """Fit as `like` was fitted, without checks or warnings."""
    with one_blas_thread():
        return estimate(model.problem(), like.points, reml)


def check_nagq(value: object, minimum: int = 1) -> int:
    return check_int(value, "nAGQ", minimum, limit=MOST_NODES_PER_EFFECT)


def has_own_spread(response: Response, others: Mapping[str, Submodel]) -> bool:
    """Whether an effect for each row could not be told from the response's own variation."""
    single_trials = response.trials is not None and response.weights.max() <= 1
    free_dispersion = "disp" in others and others["disp"].matrices.columns
    family = response.family
    return bool(family.has_scale or free_dispersion or single_trials or family.categories)


def _check_grouping(g: Grouping, model: MixedModel, predictor: str) -> None:
    response = model.response
    n = len(response.y)
    name = response.family.name
    if len(g.levels) < 2:
        raise InputError(
            f"{g.name} has the one group {listing(g.levels)} in the rows used, and a variance "
            "between groups needs two or more."
        )
    if len(g.levels) == n and (has_own_spread(response, model.others) or predictor == "zi"):
        raise InputError(
            f"{g.name} has one level per row, so its variance cannot be told from the {name} "
            "response's own. Remove the term, or group the rows more coarsely."
        )
    widest = max(map(g.n_variances, range(len(g.blocks))))
    if response.family.is_linear and len(g.levels) * widest >= n:
        raise InputError(
            f"{g.name} has at least as many random effects as there are rows ({n:,}), so their "
            "variances cannot be told from the residual variance. Use fewer slopes."
        )


def _unbounded_variances(model: MixedModel) -> list[str]:
    """Groupings whose levels determine the response, so that their variance has no optimum."""
    y, family = model.response.y, model.response.family
    binary = model.response.trials is not None and ((y == 0) | (y == 1)).all()
    if not (binary or (family.has_scale and not family.is_discrete)):
        return []
    groupings = model.matrices.groupings
    return [g.name for g in groupings if "(Intercept)" in g.columns and g.constant_within(y)]


def _check_hurdle(model: MixedModel) -> None:
    """Behind a hurdle, only the rows above zero tell of the mean and the dispersion."""
    family = model.response.family
    above = model.response.y > 0
    if "zi" not in family.modelled or family.distribution.support in ("counts", "trials"):
        return
    for name, each in model.all_matrices.items():
        kept = kept_columns(each.x)
        if name != "zi" and len(seen := kept_columns(each.x[above])) < len(kept):
            raise InputError(
                f"The rows above zero say nothing of the {name}'s coefficient(s) "
                f"{listing([each.columns[k] for k in np.setdiff1d(kept, seen)])}. Merge or drop "
                "the levels whose responses are all zero."
            )


def _second_maximum(model: MixedModel, fit: Estimate, rival: Estimate) -> str:
    """Describes it, and warns if it gives a slope another meaning."""
    note = f"The likelihood has a second maximum, {fit.llf - rival.llf:.3g} lower"
    if "zi" in fit.others:
        rows = model.others["zi"].matrices
        logits = (linear_predictor(each.others["zi"], rows) for each in (fit, rival))
        inflated, other = (each.max() > _NEGLIGIBLE_LOGIT for each in logits)
        if inflated != other:
            return f"{note}, {'without' if inflated else 'with'} zero-inflation."
    names = np.array(model.matrices.columns, dtype=object)
    errors = np.sqrt(np.minimum(fit.cov_beta.diagonal(), rival.cov_beta.diagonal()))
    has_moved = (np.abs(fit.beta - rival.beta) > 2 * errors) & (names != "(Intercept)")
    if not has_moved.any():
        return f"{note}, with other variances."
    # Of the slopes that moved, the conflict is in one that the groups' effects stop blurring.
    precise = rival if np.linalg.det(rival.cov_beta) > np.linalg.det(fit.cov_beta) else fit
    k = np.argmax(np.abs(fit.beta - rival.beta) / np.sqrt(precise.cov_beta.diagonal()) * has_moved)
    note += f", where {names[k]} is {rival.beta[k]:.3g} and not {fit.beta[k]:.3g}."
    if not model.has_only_groups:  # a smooth or a field has traded places with a column
        return note
    note += (
        " Its slopes within and between groups differ, so neither number describes both. Add its "
        "group means as a further covariate."
    )
    warn(note)
    return note


def _boundary_notes(model: MixedModel, fit: Estimate) -> list[str]:
    notes = []
    for name, each in model.all_matrices.items():
        for rows, found in zip(each.terms, fit.parts[name].terms, strict=True):
            notes += rows.term.remarks(found.parameters)
    if model.correlation is not None:
        notes += model.correlation.remarks(fit.correlation_parameters)
    if "zi" in fit.others:
        logits = linear_predictor(fit.others["zi"], model.others["zi"].matrices)
        if count := int((logits < _NEGLIGIBLE_LOGIT).sum()):
            where = "" if count == len(logits) else f" in {count:,} of the rows"
            notes.append(
                f"The zero-inflation is estimated as zero{where}, so the logits behind that, and "
                "their errors, mean only 'very low'."
            )
    return notes


def _without_dependent_columns(model: MixedModel, fit: Estimate) -> tuple[MixedModel, list[str]]:
    """With a note, and a warning, for each predictor that loses some."""
    notes = []
    kept = {}
    held = ["(Intercept)"] if model.response.family.categories else []  # of the ordinal scale
    for name, each in model.all_matrices.items():
        kept[name] = each.keep_columns(fit.parts[name].kept)
        if lost := [column for column in each.columns if column not in kept[name].columns + held]:
            where = "" if name == "mean" else f" of the {name} formula"
            notes.append(f"Dropped the constant or collinear column(s) {listing(lost, 10)}{where}.")
            warn(notes[-1])
    return model.with_matrices(kept), notes


def _remedy(model: MixedModel) -> str:
    """For a search that did not converge."""
    family = model.response.family
    if family.is_bounded:
        return (
            f"The optimum lies at the edge of the {family.link} link's range, where some fitted "
            "means become invalid; choose another link, such as the log or the logit."
        )
    if model.correlation is not None:
        return "Try a correlation with fewer parameters, or fewer random effects."
    advice = (rows.term.advice for each in model.all_matrices.values() for rows in each.terms)
    return next(filter(None, advice), family.distribution.advice)


def _failure(model: MixedModel, fit: Estimate, determined: list[str]) -> str | None:
    """Why the estimates cannot be used, if so. `determined` is from `_unbounded_variances`."""
    if len(fit.runaway):
        names = listing([model.matrices.columns[k] for k in fit.runaway])
        return (
            f"Separation: {names} predict(s) some responses perfectly, so the coefficients have "
            "no finite estimate. Merge or drop the levels or covariates concerned."
        )
    if determined:
        return (
            f"Separation: the response never varies within a level of {determined[0]}, so that "
            "variance has no finite estimate."
        )
    if fit.monte_carlo and fit.monte_carlo.estimate_error == np.inf:
        return "The iterative solver did not converge; use solver='exact'."
    if not fit.converged:
        return (
            f"The fit did not converge in {fit.evaluations:,} evaluations of the likelihood. The "
            f"estimates are the best that were found, and should not be used. {_remedy(model)}"
        )
    if fit.quadrature_error > SETTLED_QUADRATURE:
        return (
            f"The quadrature had not settled at {fit.points} nodes per effect: the last "
            f"refinement moved a parameter by {fit.quadrature_error:.1g}."
        )
    return None


def fit_model(
    model: MixedModel,
    points: int | None,
    reml: bool = False,
    progress: bool | None = None,
    start: Callable[[Problem], FloatArray] | None = None,
) -> tuple[MixedModel, Estimate, list[str]]:
    """Check, fit and warn. Returns the model without its dependent columns, the estimate, and
    the notes for its summary. `start` gives a point to climb from, as `Estimate.point` does."""
    for name, each in model.all_matrices.items():
        for grouping in each.groupings:
            _check_grouping(grouping, model, name)
    _check_hurdle(model)
    determined = _unbounded_variances(model)
    if determined and model.response.family.has_scale:
        raise InputError(f"The response does not vary within the levels of {determined[0]}.")
    with one_blas_thread():
        problem = model.problem()
        if problem.n_fixed >= len(model.response.y):
            raise InputError(
                f"{problem.n_fixed} coefficients need more than {len(problem.x)} rows."
            )
        fit = estimate(problem, points, reml, progress, start=start(problem) if start else None)

    model, notes = _without_dependent_columns(model, fit)
    if failure := _failure(model, fit, determined):
        warn(failure, ConvergenceWarning)
        return model, replace(fit, converged=False), [*notes, failure, *_boundary_notes(model, fit)]
    if fit.monte_carlo and fit.monte_carlo.estimate_error > WORRYING_ERROR:
        notes.append(
            f"The estimates have a Monte Carlo error of {fit.monte_carlo.estimate_error:.2g} "
            "standard errors; solver='exact' has none."
        )
        warn(notes[-1])
    if fit.rival is not None:
        notes.append(_second_maximum(model, fit, fit.rival))
    return model, fit, notes + _boundary_notes(model, fit)
