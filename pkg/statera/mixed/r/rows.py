"""Weighing a mixed model against lme4 or glmmTMB: the part that glmer and tail regression share.

R fits the model, and also works out everything afresh at our estimate. Only the comparison with
R's own estimate, in `own_fit`, can be excused.
"""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

from statera._core.types import FloatArray
from statera._r.comparison import Row, weigh
from statera._r.session import RRun
from statera.mixed.formula.columns import level_text
from statera.mixed.formula.design import Grouping
from statera.mixed.r.allowance import allowance, conditional_allowance
from statera.mixed.r.formula import FormulaInR
from statera.mixed.r.own_fit import NEAR_MAXIMUM, gain_over_r, negligible, weigh_own_fit
from statera.mixed.r.subject import SharedFit
from statera.mixed.r.values import (
    Value,
    coefficient_names,
    describe_estimate,
    joined,
    modes_of,
    reported_estimate,
    terms_by_group,
)

_PARTS = ("formula", "check", "curvature", "estimate", "quadrature")
SCRIPTS = [Path(__file__).with_name(f"{name}.R") for name in _PARTS]
NOT_CHECKED = {"optimiser": "the record of our own search"}
_MOST_NODES_IN_LME4 = 100
LLF_AT_OURS = "R's log-likelihood at our estimate"
DISTANCE = "distance to R's maximum, in standard errors"
COVARIANCE = "covariance of the coefficients"
MAIN_ROWS = ("log-likelihood", LLF_AT_OURS, "standard errors", "p-values", "variance components")
_MAIN_COEFFICIENTS = 6  # enough to recognise the model, and few enough for one screen
DF_SHARE = 2e-3  # lmerTest's degrees of freedom come from differences of differences


def main_rows(fit: SharedFit) -> tuple[str, ...]:
    """The rows that a comparison prints even when they agree."""
    return (*fit.params.index[:_MAIN_COEFFICIENTS], *MAIN_ROWS)


def weigh_covariance(quantity: str, ours: object, r: FloatArray, tolerance: float) -> Row:
    """Covariance matrices, each entry in units of its two deviations."""
    sd = np.sqrt(np.abs(np.einsum("...aa->...a", r)))
    return weigh(quantity, ours, r, atol=tolerance * (sd[..., None] * sd[..., None, :]).ravel())


def _conditional_covariances(g: Grouping, terms: list[Value], names: FormulaInR) -> FloatArray:
    place = {name: k for k, name in enumerate(g.columns)}
    blocks = np.zeros((len(g.levels), len(place), len(place)))
    for term in terms:
        levels = pd.Index(term["levels"]).get_indexer([level_text(x) for x in g.levels])
        partners = [place[names.from_r(name)] for name in term["at_ours"]["partners"]]
        own = [place[name] for name in term["effects"]]
        blocks[np.ix_(range(len(levels)), partners, own)] = term["at_ours"]["conditional"][levels]
    return blocks


def _component(covariance: pd.DataFrame, effect: str, other: str) -> tuple[float, float]:
    entry = covariance.loc[effect, other or effect]
    if not other:
        return entry, np.sqrt(entry)
    product = covariance.loc[effect, effect] * covariance.loc[other, other]
    return entry, entry / np.sqrt(product) if product else np.nan


def _components_row(fit: SharedFit, covariances: dict[str, pd.DataFrame], sigma: float) -> Row:
    table = fit.variance_components()
    expected = []
    for group, effect, other in table[["group", "effect", "with"]].itertuples(index=False):
        if not effect:
            expected.append((sigma**2, sigma))
        elif {(group, effect), (group, other)} & set(fit.unidentified):
            expected.append((np.nan, np.nan))
        else:
            expected.append(_component(covariances[group], effect, other))
    read = table[["vcov", "sdcor"]]
    return weigh("variance components", read, np.reshape(expected, (-1, 2)), rtol=1e-4)


def _random_rows(fit: SharedFit, value: Value, names: FormulaInR) -> list[Row]:
    record = fit.record()
    groups = terms_by_group(value, names)
    rows = []
    blocks = fit.random_effects_cov
    deviations = fit.random_effects_sd
    covariances = {}
    noise = conditional_allowance(record)
    for g in record.model.matrices.groupings:
        name = g.name
        terms = groups[g.name]
        floor = 1e-3 * negligible(record, g)
        covariances[name] = joined(terms, lambda t: t["at_ours"]["covariance"])
        given = covariances[name].loc[g.columns, g.columns]
        modes = modes_of(terms).reindex(index=[level_text(x) for x in g.levels], columns=g.columns)
        conditional = _conditional_covariances(g, terms, names)
        sd = np.sqrt(np.einsum("jaa->ja", conditional))
        bound = (1e-3 * sd + floor + 1e-6 * modes.abs()).to_numpy()
        half = -special.ndtri(0.025) * sd[:, :1] * [0, -1, 1]
        interval = fit.random_effects_interval(name)
        rows += [
            weigh(f"covariance of {name}, as R received it", fit.cov_re[name], given, rtol=1e-9),
            weigh(f"random effects of {name}", fit.random_effects[name], modes, atol=bound.ravel()),
            weigh_covariance(
                f"conditional covariances of {name}", blocks[name], conditional, 1e-3 + noise
            ),
            weigh(
                f"conditional standard deviations of {name}",
                deviations[name],
                sd,
                rtol=1e-3 + noise / 2,
            ),
            weigh(
                f"intervals of the effects of {name}",
                interval,
                modes.to_numpy()[:, :1] + half,
                atol=2 * bound[:, 0].repeat(3) + noise / 2 * np.abs(half).ravel(),
            ),
        ]
    return [*rows, _components_row(fit, covariances, value["sigma_at_ours"].item())]


def weigh_wald(
    fit: SharedFit, r: FloatArray, df: FloatArray | None = None, noise: float = 0.0
) -> list[Row]:
    """The columns of `r` are estimate, error, statistic, p-value, lower and upper. `noise` is the
    allowance for Monte Carlo error in the degrees of freedom."""
    table = fit.coef_table()
    error = r[:, 1]
    normal = np.column_stack([r[:, 2], 2 * special.ndtr(-np.abs(r[:, 2]))])
    expected = r[:, :4] if df is None else np.column_stack([r[:, :2], df, r[:, 2:4], normal])
    share = 1e-5 if df is None else DF_SHARE + noise
    is_p = table.columns.str.startswith("Pr")
    rows = [
        weigh("standard errors", fit.bse, error, rtol=1e-4),
        weigh("test statistics", fit.tvalues, r[:, 2], rtol=1e-4, atol=1e-6),
        weigh_pvalues("p-values", fit.pvalues, r[:, 3], share),
        weigh(
            "intervals",
            fit.conf_int(),
            r[:, 4:],
            atol=share * (r[:, 5] - r[:, 0]).repeat(2),
        ),
    ]
    if table.shape != expected.shape:
        return [*rows, weigh("columns of the coefficient table", table.shape, expected.shape)]
    floor: FloatArray = np.zeros(expected.shape)
    floor[:, 0], floor[:, table.columns.str.endswith("value")] = 1e-6 * error, 1e-6
    numbers = expected[:, ~is_p]
    floor = floor[:, ~is_p].ravel()
    return [
        *rows,
        weigh("coefficient table", table.loc[:, ~is_p], numbers, rtol=share, atol=floor),
        weigh_pvalues(
            "p-values in the coefficient table", table.loc[:, is_p], expected[:, is_p], share
        ),
    ]


def weigh_pvalues(quantity: str, ours: object, r: FloatArray, share: float) -> Row:
    """Relative to each p-value; below 1e-3 the allowance grows with its logarithm."""
    size = np.nan_to_num(np.ravel(r), nan=1.0).clip(1e-300)
    return weigh(
        quantity, ours, r, atol=share * size * (np.log(size) / np.log(1e-3)).clip(1) + 1e-300
    )


def _at_our_estimate(fit: SharedFit, value: Value, own_errors: bool) -> list[Row]:
    record = fit.record()
    llf = value["llf_at_ours"].item()
    size = value["size"].item()
    linear = "beta_at_ours" in value
    errors = np.sqrt(reported_estimate(record)[1].diagonal())
    criteria = np.array([2, np.log(value["rows"].item())]) * size - 2 * llf
    cov = reported_estimate(record)[1] if own_errors else fit.cov_params()
    noise = allowance(record.estimate)
    rows = [
        weigh(LLF_AT_OURS, fit.llf, llf, atol=1e-3 + noise.llf),
        weigh(DISTANCE, 0, value["distance"], atol=NEAR_MAXIMUM + noise.errors),
        weigh("number of parameters", fit.n_parameters, size),
        weigh("quadrature nodes", fit.nAGQ, record.estimate.points),
        weigh("AIC and BIC", [fit.aic, fit.bic], criteria, atol=2e-3 + 2 * noise.llf),
        weigh(
            "coefficients, as R received them",
            fit.params,
            value["wald"][:, 0],
            rtol=1e-9,
            atol=1e-9 * errors,
        ),
        weigh_covariance(COVARIANCE, cov, value["cov_beta"], 1e-4 if linear else 5e-3),
    ]
    if linear:
        beta = value["beta_at_ours"]
        sigma = record.model.response.family.sigma(record.estimate.scale)
        rows += [
            weigh("R's coefficients at our variances", fit.params, beta, atol=1e-4 * errors),
            weigh("R's sigma at our variances", sigma, value["sigma_at_ours"], rtol=1e-5),
        ]
    return rows if own_errors else rows + weigh_wald(fit, value["wald"])


def weigh_mixed(
    fit: SharedFit,
    names: FormulaInR,
    options: Value,
    run: Callable[[Value, Value], RRun],
    own_errors: bool = False,
) -> tuple[list[Row], RRun, list[str]]:
    """Rows for every number of a `MixedResult`, the run, and notes.

    `run(options, ours)` fits in R. With `own_errors`, the observed information is weighed, but
    `cov_params` and the tests and intervals that follow from it are left to the caller.
    """
    record = fit.record()
    package = options["package"]
    model = record.model
    points = min(record.estimate.points, _MOST_NODES_IN_LME4)
    one_effect = sum(len(g.columns) for g in model.matrices.groupings) == 1
    literal = points > 1 and not (one_effect and package == "lme4")
    nodes = {"points": 1, "nodes": points} if literal else {"points": points}
    done = run(options | nodes | {"contrasts": names.contrasts()}, describe_estimate(record, names))
    value = done.value
    notes = allowance(record.estimate).notes()

    theirs = coefficient_names(value, names)
    differing = len(theirs) if len(theirs) != len(fit.params) else sum(theirs != fit.params.index)
    rows = [
        weigh("rows used", fit.nobs, value["rows"]),
        weigh("coefficient names that differ", 0, differing),
    ]
    if "llf_at_ours" not in value:
        return [*rows, weigh("number of coefficients", len(fit.params), len(theirs))], done, notes

    if "llf" not in value:
        notes.append(
            "No R package maximises this likelihood, so it is this project's literal one, built on "
            "R's distribution functions. Our estimate is checked to be a maximum of it."
        )
    elif literal and package != "ordinal":
        rows += [
            weigh(
                f"log-likelihood with one node, less {package}'s",
                0,
                value["laplace_gap"],
                atol=1e-3,
            ),
            weigh(
                f"gain in log-likelihood at {package}'s estimate",
                0,
                max(-gain_over_r(value), 0),
                atol=1e-4,
            ),
        ]
        notes.append(
            f"{package} has no quadrature for this model, so the likelihood is this project's "
            f"literal R quadrature. With one node it is checked against {package}."
        )
    else:
        rows += weigh_own_fit(fit, value, names, package)
    if abs(omitted := value["omitted"].item()) > 1e-3:
        notes.append(f"With nAGQ > 1 this lme4 drops a constant of {omitted:.6g}; it is put back.")
    rows += _at_our_estimate(fit, value, own_errors) + _random_rows(fit, value, names)
    return rows, done, notes
