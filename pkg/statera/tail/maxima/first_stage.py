"""The fit under independence from which the allowance for clusters starts.

Only its fitted values matter: the likelihood is expanded around them, and every term is then
estimated again. So each field is replaced by independent effects of its sites, which give nearly
the same fitted values at a fraction of the cost.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from statera._core.storage import stored
from statera._core.types import FloatArray, IntArray
from statera.mixed.engine.estimates import Estimate, PredictorEstimate, TermEstimate
from statera.mixed.engine.fit import estimate
from statera.mixed.engine.problem import Problem
from statera.mixed.families.family import Family
from statera.mixed.formula.design import Grouping, Matrices
from statera.mixed.model import MixedModel, fit_model
from statera.mixed.prediction.conditional import linear_predictors
from statera.mixed.response import Response
from statera.mixed.terms.base import TermRows

_INTERCEPT = ["(Intercept)"]
_USUAL_SPREAD = 0.1  # between sites, of the log scale or the shape; only a start
_LEAST_DEVIATION = 1e-8  # a start of zero has no logarithm


@stored("tail.maxima.first_stage")
@dataclass(frozen=True)
class FirstStage:
    """`eta` holds the fitted predictors, 3 x rows. `start` has the layout of the full model's
    estimate, with the variances from which to search."""

    eta: FloatArray
    start: Estimate


def _site_codes(rows: TermRows) -> IntArray | None:
    """Each row's effect, if the term gives each of its sites one effect for several rows."""
    if rows.term.is_population or rows.columns is None or not (rows.z == 1).all():
        return None
    codes = np.unique(rows.columns[:, 0], return_inverse=True)[1]
    return codes if rows.z.shape[1] == 1 and 2 * (codes.max() + 1) <= len(codes) else None


def _stand_in(groupings: list[Grouping], codes: IntArray) -> int | None:
    """The position of a random intercept that has these same levels."""
    for k, g in enumerate(groupings):
        if (
            g.columns == _INTERCEPT
            and len(g.levels) == codes.max() + 1
            and g.constant_within(codes)
        ):
            return k
    return None


def _simplified(rows: Matrices) -> Matrices:
    groupings, terms = list(rows.groupings), []
    for each in rows.terms:
        if (codes := _site_codes(each)) is None:
            terms.append(each)
        elif _stand_in(groupings, codes) is None:
            levels = list(range(codes.max() + 1))
            ones = np.ones((len(codes), 1))
            groupings.append(
                Grouping(each.term.name, codes, levels, ones, _INTERCEPT, [slice(0, 1)])
            )
    return replace(rows, groupings=groupings, terms=terms)


def _start(rows: Matrices, simple: Matrices, fit: PredictorEstimate) -> PredictorEstimate:
    """A field starts with most of the variance of its stand-in, as it usually ends with that."""
    loadings = list(fit.loadings)
    terms = []
    kept = iter(fit.terms)
    for each in rows.terms:
        if (codes := _site_codes(each)) is None:
            terms.append(next(kept))
            continue
        k = _stand_in(simple.groupings, codes)
        assert k is not None
        candidates = each.term.starts(max(abs(fit.loadings[k].item()), _LEAST_DEVIATION))
        parameters = candidates[len(candidates) // 2]
        unknown = np.full((len(parameters),) * 2, np.nan)
        terms.append(TermEstimate(parameters, unknown, np.zeros(0), np.zeros(each.term.size)))
        loadings[k] = fit.loadings[k] / 3
    own = slice(len(rows.groupings))
    errors = fit.covariance_errors[own]
    return replace(
        fit, loadings=loadings[own], covariance_errors=errors, modes=fit.modes[own], terms=terms
    )


def _moment_start(model: MixedModel, problem: Problem) -> FloatArray:
    """The engine's own start takes the spread between sites for the scale, and is slow to recover.
    Here a linear mixed model splits the two, and a Gumbel distribution gets its moments."""
    family, y = model.response.family, model.response.y
    # A few values near zero would dominate the logs.
    linear = np.log(y.clip(np.quantile(y[y > 0], 0.02))) if family.link == "log" else y
    response = Response(Family("gaussian", "identity"), linear, np.ones(len(y)))
    location = estimate(Problem(response, model.matrices), 1, seek_rivals=False)
    log_scale = np.log(np.sqrt(6 / location.scale) / np.pi)
    _, scale, shape = model.all_matrices.values()
    scale_x = scale.x[:, problem.fixed[1].kept]
    betas = location.beta, np.linalg.lstsq(scale_x, log_scale - scale.offset)[0]
    # A variance of zero is a stationary point, so none may start there.
    loadings = [
        loading + np.diag(_USUAL_SPREAD * np.exp(log_scale) / np.sqrt((g.z**2).mean(axis=0)))
        for g, loading in zip(model.matrices.groupings, location.loadings, strict=True)
    ]
    further = [each.parameters for each in location.terms]
    for rows in (scale, shape):
        loadings += [
            np.diag(_USUAL_SPREAD / np.sqrt((g.z**2).mean(axis=0))) for g in rows.groupings
        ]
        further += [each.term.starts(_USUAL_SPREAD)[0] for each in rows.terms]
    beta = np.concatenate([*betas, np.zeros(len(problem.fixed[2].kept))])
    return problem.to_point(beta, loadings, 1.0, further)


def fit_first_stage(model: MixedModel) -> tuple[MixedModel, FirstStage, list[str]]:
    """As `fit_model`: the model without its dependent columns, the fit, and its notes."""
    full = model.all_matrices
    simple = {name: _simplified(rows) for name, rows in full.items()}
    simpler = model.with_matrices(simple)
    fitted, fit, notes = fit_model(simpler, 1, start=partial(_moment_start, simpler))
    eta = np.array(list(linear_predictors(fit, fitted.all_matrices).values()))
    start, *others = (_start(full[name], simple[name], part) for name, part in fit.parts.items())
    assert isinstance(start, Estimate)
    start = replace(start, others=dict(zip(fit.others, others, strict=True)), rival=None)
    added = sum(len(each.parameters) for each in start.all_terms) + len(start.all_loadings)
    removed = sum(len(each.parameters) for each in fit.all_terms) + len(fit.all_loadings)
    start = replace(start, n_parameters=fit.n_parameters + added - removed)
    kept = {name: rows.keep_columns(fit.parts[name].kept) for name, rows in full.items()}
    return model.with_matrices(kept), FirstStage(eta, start), notes
