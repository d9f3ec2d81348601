"""Weighing a mixed model against lme4 or glmmTMB: the part that glmer and tail regression share.

R fits the model, and also works out everything afresh at our estimate. Only the comparison with
R's own estimate can be excused, and only where ours is a higher maximum of R's likelihood.
"""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from statera._core.types import FloatArray
from statera._r.comparison import Row, weigh
from statera._r.session import RRun
from statera.mixed.conditional import linear_predictor
from statera.mixed.engine.estimates import PredictorEstimate
from statera.mixed.fitted import Fitted
from statera.mixed.formula.columns import level_text
from statera.mixed.formula.design import Grouping, Matrices
from statera.mixed.r_allowance import allowance, conditional_allowance
from statera.mixed.r_formula import FormulaInR
from statera.mixed.results import MixedResult

_PARTS = ("formula", "check", "estimate", "quadrature")
SCRIPTS = [Path(__file__).with_name(f"r_{name}.R") for name in _PARTS]
NOT_CHECKED = {"optimiser": "the record of our own search"}
_MOST_NODES_IN_LME4 = 100
BETA_TOLERANCE = 2e-3  # in standard errors, so that it does not depend on units

Value = dict[str, Any]


def describe_groups(matrices: Matrices, fit: PredictorEstimate, names: FormulaInR) -> list[Value]:
    return [
        {
            "name": names.group_in_r(g.name),
            "effects": names.to_r(g.columns),
            "covariance": loading @ loading.T,
        }
        for g, loading in zip(matrices.groupings, fit.loadings, strict=True)
    ]


def describe_estimate(record: Fitted, names: FormulaInR) -> Value:
    """Our estimate as the R scripts take it. `shown` is beta, which a script may not transform."""
    fit, family = record.estimate, record.model.response.family
    groups, sigma = describe_groups(record.model.matrices, fit, names), family.sigma(fit.scale)
    fixed = {"beta": fit.beta, "shown": fit.beta, "cov_beta": fit.cov_beta}
    return fixed | {"sigma": sigma, "groups": groups}


def _terms_by_group(value: Value, names: FormulaInR) -> dict[str, list[Value]]:
    ours = {
        frozenset(names.group_in_r(name).split(":")): name
        for name in map(names.formula.group_name, reversed(names.formula.bars))
    }
    found: dict[str, list[Value]] = {}
    for term in value["random"]:
        name = ours[frozenset(re.sub("[()]", "", term["group"][0]).split(":"))]
        effects = [names.from_r(effect) for effect in term["effects"]]
        found.setdefault(name, []).append(term | {"effects": effects})
    return found


def _joined(terms: list[Value], part: Callable[[Value], FloatArray]) -> pd.DataFrame:
    """One matrix with the terms' own on its diagonal."""
    return pd.concat([pd.DataFrame(part(t), t["effects"], t["effects"]) for t in terms]).fillna(0.0)


def _modes(terms: list[Value]) -> pd.DataFrame:
    return pd.concat([pd.DataFrame(t["modes"], t["levels"], t["effects"]) for t in terms], axis=1)


def random_parts(value: Value, names: FormulaInR) -> tuple[Value, Value]:
    """R's covariances and modes, laid out as `cov_re` and `random_effects` with text levels."""
    groups = _terms_by_group(value, names)
    return (
        {name: _joined(terms, lambda t: t["covariance"]) for name, terms in groups.items()},
        {name: _modes(terms) for name, terms in groups.items()},
    )


def covariance_errors(value: Value, names: FormulaInR) -> dict[str, pd.DataFrame]:
    """Standard errors of the entries of `cov_re`, from R's likelihood around our estimate."""
    groups = _terms_by_group(value, names)
    return {name: _joined(t, lambda t: t["at_ours"]["errors"]) for name, t in groups.items()}


def weigh_covariance(quantity: str, ours: object, r: FloatArray, tolerance: float) -> Row:
    """Covariance matrices, each entry in units of its two deviations."""
    sd = np.sqrt(np.abs(np.einsum("...aa->...a", r)))
    return weigh(quantity, ours, r, atol=tolerance * (sd[..., None] * sd[..., None, :]).ravel())


def _negligible(record: Fitted, g: Grouping) -> FloatArray:
    """For each effect, a deviation that moves the predictor by a thousandth of its unit."""
    family, unit = record.model.response.family, 1.0
    if family.is_linear:
        unit = family.sigma(record.estimate.scale)
    elif not family.is_unitless:
        unit = np.abs(linear_predictor(record.estimate, record.model.matrices)).mean()
    return np.asarray(1e-3 * unit / np.sqrt((g.z**2).mean(axis=0)))


def _against_own_fit(fit: MixedResult, value: Value, names: FormulaInR, proof: str) -> list[Row]:
    record, covariances = fit.record(), random_parts(value, names)[0]
    errors, noise = np.sqrt(record.estimate.cov_beta.diagonal()), allowance(record.estimate)
    rows = [
        weigh(name, ours, r, atol=(BETA_TOLERANCE + noise.errors) * error, proof=proof)
        for (name, ours), r, error in zip(fit.params.items(), value["beta"], errors, strict=True)
    ]
    for g in record.model.matrices.groupings:
        known = [name for name in g.columns if (g.name, name) not in fit.unidentified]
        ours, theirs = fit.cov_re[g.name].loc[known, known], covariances[g.name].loc[known, known]
        sd, floor = np.sqrt(np.diag(theirs)), _negligible(record, g)[np.isin(g.columns, known)]
        bound = ((2e-3 + noise.errors) * np.outer(sd, sd) + np.outer(floor, floor)).ravel()
        rows.append(weigh(f"covariance of {g.name}", ours, theirs, atol=bound, proof=proof))
    family = record.model.response.family
    if family.has_scale:
        sigma, r = family.sigma(record.estimate.scale), value["sigma"]
        if family.scale_can_vanish:
            name, r = (
                "1 / theta" if family.distribution.power < 0 else "theta",
                r**family.distribution.power,
            )
            share = 2e-3 + noise.errors
            rows.append(weigh(name, record.estimate.scale, r, rtol=share, atol=1e-6, proof=proof))
        else:
            rows.append(weigh("sigma", sigma, r, rtol=1e-3 + noise.errors, proof=proof))
    llf = value["llf"] + value["omitted"]
    return [*rows, weigh("log-likelihood", fit.llf, llf, atol=1e-3 + noise.llf, proof=proof)]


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


def _random_rows(fit: MixedResult, value: Value, names: FormulaInR) -> list[Row]:
    record, groups, rows = fit.record(), _terms_by_group(value, names), []
    blocks, deviations, covariances = fit.random_effects_cov, fit.random_effects_sd, {}
    noise = conditional_allowance(record)
    for g in record.model.matrices.groupings:
        name, terms, floor = g.name, groups[g.name], 1e-3 * _negligible(record, g)
        covariances[name] = _joined(terms, lambda t: t["at_ours"]["covariance"])
        given = covariances[name].loc[g.columns, g.columns]
        modes = _modes(terms).reindex(index=[level_text(x) for x in g.levels], columns=g.columns)
        conditional = _conditional_covariances(g, terms, names)
        sd = np.sqrt(np.einsum("jaa->ja", conditional))
        bound = (1e-3 * sd + floor + 1e-6 * modes.abs()).to_numpy()
        half = -special.ndtri(0.025) * sd[:, :1] * [0, -1, 1]
        interval = fit.random_effects_interval(name)
        rows += [
            weigh(f"covariance of {name}, as sent", fit.cov_re[name], given, rtol=1e-9),
            weigh(f"modes of {name}", fit.random_effects[name], modes, atol=bound.ravel()),
            weigh_covariance(f"their covariances, {name}", blocks[name], conditional, 1e-3 + noise),
            weigh(f"their deviations, {name}", deviations[name], sd, rtol=1e-3 + noise / 2),
            weigh(
                f"their intervals, {name}",
                interval,
                modes.to_numpy()[:, :1] + half,
                atol=2 * bound[:, 0].repeat(3) + noise / 2 * np.abs(half).ravel(),
            ),
        ]
    table, sigma = fit.variance_components(), value["sigma_at_ours"].item()
    expected = [
        (sigma**2, sigma)
        if not effect
        else (np.nan, np.nan)
        if {(group, effect), (group, other)} & set(fit.unidentified)
        else _component(covariances[group], effect, other)
        for group, effect, other in table[["group", "effect", "with"]].itertuples(index=False)
    ]
    return [
        *rows,
        weigh(
            "variance components",
            table[["vcov", "sdcor"]],
            np.reshape(expected, (-1, 2)),
            rtol=1e-4,
        ),
    ]


def weigh_wald(
    fit: MixedResult, r: FloatArray, df: FloatArray | None = None, noise: float = 0.0
) -> list[Row]:
    """The columns of `r` are estimate, error, statistic, p-value, lower and upper. `noise` is the
    allowance for Monte Carlo error in the degrees of freedom."""
    table, error = fit.coef_table(), r[:, 1]
    normal = np.column_stack([r[:, 2], 2 * special.ndtr(-np.abs(r[:, 2]))])
    expected = r[:, :4] if df is None else np.column_stack([r[:, :2], df, r[:, 2:4], normal])
    # Degrees of freedom from differences are good to 1e-3, which far tails magnify.
    share = 1e-5 if df is None else 2e-3 + noise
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
    numbers, floor = expected[:, ~is_p], floor[:, ~is_p].ravel()
    return [
        *rows,
        weigh("coefficient table", table.loc[:, ~is_p], numbers, rtol=share, atol=floor),
        weigh_pvalues("its p-values", table.loc[:, is_p], expected[:, is_p], share),
    ]


def weigh_pvalues(quantity: str, ours: object, r: FloatArray, share: float) -> Row:
    """Relative to each p-value; below 1e-3 the allowance grows with its logarithm."""
    size = np.nan_to_num(np.ravel(r), nan=1.0).clip(1e-300)
    return weigh(
        quantity, ours, r, atol=share * size * (np.log(size) / np.log(1e-3)).clip(1) + 1e-300
    )


def _at_our_estimate(fit: MixedResult, value: Value, own_errors: bool) -> list[Row]:
    record, llf, size = fit.record(), value["llf_at_ours"].item(), value["size"].item()
    linear, errors = "beta_at_ours" in value, np.sqrt(record.estimate.cov_beta.diagonal())
    criteria = np.array([2, np.log(value["rows"].item())]) * size - 2 * llf
    cov = MixedResult.cov_params(fit) if own_errors else fit.cov_params()
    noise = allowance(record.estimate)
    rows = [
        weigh("R's log-likelihood at our estimate", fit.llf, llf, atol=1e-3 + noise.llf),
        weigh("errors from R's maximum there", 0, value["distance"], atol=5e-3 + noise.errors),
        weigh("parameters", fit.n_parameters, size),
        weigh("nodes", fit.nAGQ, record.estimate.points),
        weigh("AIC and BIC", [fit.aic, fit.bic], criteria, atol=2e-3 + 2 * noise.llf),
        weigh(
            "coefficients, as sent", fit.params, value["wald"][:, 0], rtol=1e-9, atol=1e-9 * errors
        ),
        weigh_covariance("their covariance", cov, value["cov_beta"], 1e-4 if linear else 5e-3),
    ]
    if linear:
        beta, sigma = (
            value["beta_at_ours"],
            record.model.response.family.sigma(record.estimate.scale),
        )
        rows += [
            weigh("coefficients at our variances", fit.params, beta, atol=1e-4 * errors),
            weigh("sigma at our variances", sigma, value["sigma_at_ours"], rtol=1e-5),
        ]
    return rows if own_errors else rows + weigh_wald(fit, value["wald"])


def proof_against_r(value: Value, package: str) -> str:
    """Why R's own estimate is at fault where it differs; empty if that is not shown."""
    gain = (
        np.nan
        if "llf" not in value
        else (value["llf_at_ours"] - value["llf"] - value["omitted"]).item()
    )
    if not (gain > 1e-7 and value["distance"].item() <= 5e-3):
        return ""
    return f"our estimate is a maximum of {package}'s own likelihood, {gain:.2g} above its fit."


def weigh_mixed(
    fit: MixedResult,
    names: FormulaInR,
    options: Value,
    run: Callable[[Value, Value], RRun],
    own_errors: bool = False,
) -> tuple[list[Row], RRun, list[str]]:
    """Rows for every number of a `MixedResult`, the run, and notes.

    `run(options, ours)` fits in R. With `own_errors`, the observed information is weighed, but
    `cov_params` and the tests and intervals that follow from it are left to the caller.
    """
    record, package = fit.record(), options["package"]
    model, points = record.model, min(record.estimate.points, _MOST_NODES_IN_LME4)
    one_effect = sum(len(g.columns) for g in model.matrices.groupings) == 1
    literal = points > 1 and not (one_effect and package == "lme4")
    nodes = {"points": 1, "nodes": points} if literal else {"points": points}
    done = run(options | nodes | {"contrasts": names.contrasts()}, describe_estimate(record, names))
    value = done.value
    notes = allowance(record.estimate).notes()

    theirs = [names.from_r(name) for name in (() if value["names"] is None else value["names"])]
    differing = len(theirs) if len(theirs) != len(fit.params) else sum(theirs != fit.params.index)
    rows = [weigh("rows used", fit.nobs, value["rows"]), weigh("names that differ", 0, differing)]
    if "llf_at_ours" not in value:
        return [*rows, weigh("number of coefficients", len(fit.params), len(theirs))], done, notes

    if "llf" not in value:
        notes.append(
            "No R package maximises this likelihood, so it is this project's literal one, built on "
            "R's distribution functions. Our estimate is checked to be a maximum of it."
        )
    elif literal:
        gain = (value["llf_at_ours"] - value["llf"] - value["omitted"]).item()
        rows += [
            weigh(f"one node against {package}", 0, value["laplace_gap"], atol=1e-3),
            weigh(f"gain at {package}'s estimate", 0, max(-gain, 0), atol=1e-4),
        ]
        notes.append(
            f"{package} has no quadrature for this model, so the likelihood is this project's "
            f"literal R quadrature. With one node it is checked against {package}."
        )
    else:
        rows += _against_own_fit(fit, value, names, proof_against_r(value, package))
    if abs(omitted := value["omitted"].item()) > 1e-3:
        notes.append(f"With nAGQ > 1 this lme4 drops a constant of {omitted:.6g}; it is put back.")
    rows += _at_our_estimate(fit, value, own_errors) + _random_rows(fit, value, names)
    return rows, done, notes
