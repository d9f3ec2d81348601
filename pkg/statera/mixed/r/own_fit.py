"""Our estimate against the one that R's own search found, and the proofs that excuse a gap."""

from collections.abc import Sequence

import numpy as np

from statera._core.types import FloatArray
from statera._r.comparison import Row, weigh
from statera.mixed.fitted import Fitted
from statera.mixed.formula.design import Grouping
from statera.mixed.prediction.conditional import linear_predictor
from statera.mixed.r.allowance import allowance
from statera.mixed.r.equivalent import Covariances, proof_of_absorption, proof_of_equivalence
from statera.mixed.r.formula import FormulaInR
from statera.mixed.r.subject import SharedFit
from statera.mixed.r.values import Value, random_parts, reported_estimate

BETA_TOLERANCE = 2e-3  # in standard errors, so that it does not depend on units
VARIANCE_SHARE = 2e-3  # of a variance; R's optimisers stop about this far from a flat maximum
NEAR_MAXIMUM = 5e-3  # in standard errors
NEGLIGIBLE_SD = 1e-3  # in units of the linear predictor
_LEAST_GAIN = 1e-7  # in log-likelihood; less may be rounding


def gain_over_r(value: Value) -> float:
    """R's log-likelihood at our estimate, less that at its own."""
    return float((value["llf_at_ours"] - value["llf"] - value["omitted"]).item())


def proof_against_r(value: Value, package: str) -> str:
    """Why R's own estimate is at fault where it differs; empty if that is not shown."""
    gain = gain_over_r(value) if "llf" in value else np.nan
    if not (gain > _LEAST_GAIN and value["distance"].item() <= NEAR_MAXIMUM):
        return ""
    return f"our estimate is a maximum of {package}'s own likelihood, {gain:.2g} above its fit."


def negligible(record: Fitted, g: Grouping) -> FloatArray:
    """For each effect, a deviation that barely moves the predictor."""
    family = record.model.response.family
    unit = 1.0
    if family.is_linear:
        unit = family.sigma(record.estimate.scale)
    elif not family.is_unitless:
        unit = np.abs(linear_predictor(record.estimate, record.model.matrices)).mean()
    return np.asarray(NEGLIGIBLE_SD * unit / np.sqrt((g.z**2).mean(axis=0)))


def weigh_groupings(
    pairs: Sequence[Covariances], share: float, proof: str, prefix: str = ""
) -> list[Row]:
    """A row for each grouping's covariance matrix."""
    rows = []
    for pair in pairs:
        known = np.isfinite(np.outer(pair.floor, pair.floor))
        quantity = f"{prefix}covariance of {pair.grouping.name}"
        bound = pair.bound(share)[known]
        rows.append(weigh(quantity, pair.ours[known], pair.r[known], atol=bound, proof=proof))
    return rows


def _coefficient_rows(fit: SharedFit, value: Value, proof: str) -> list[Row]:
    record = fit.record()
    share = BETA_TOLERANCE + allowance(record.estimate).errors
    bounds = share * np.sqrt(reported_estimate(record)[1].diagonal())
    if not proof and "beta_at_ours" in value:  # R's at our variances, which nothing excuses
        gap = fit.params.to_numpy() - value["beta"]
        proof = proof_of_absorption(record.model.matrices, fit.unidentified, gap, bounds)
    return [
        weigh(name, ours, r, atol=bound, proof=proof)
        for (name, ours), r, bound in zip(fit.params.items(), value["beta"], bounds, strict=True)
    ]


def _covariances(fit: SharedFit, value: Value, names: FormulaInR) -> list[Covariances]:
    record = fit.record()
    theirs = random_parts(value, names)[0]
    pairs = []
    for g in record.model.matrices.groupings:
        ours, r = (side[g.name].loc[g.columns, g.columns] for side in (fit.cov_re, theirs))
        absorbed = [(g.name, name) in fit.unidentified for name in g.columns]
        floor = np.where(absorbed, np.inf, negligible(record, g))
        pairs.append(Covariances(g, ours.to_numpy(), r.to_numpy(), floor))
    return pairs


def _residual_variances(record: Fitted, value: Value) -> Covariances:
    """A linear model's residual is one more random effect, with a level per row."""
    response = record.model.response
    z = response.weights[:, None] ** -0.5
    by_row = Grouping("Residual", np.arange(len(z)), [], z, [""], [slice(0, 1)])
    ours = response.family.sigma(record.estimate.scale)
    r = value["sigma"].item()
    return Covariances(by_row, np.array([[ours**2]]), np.array([[r**2]]), np.zeros(1))


def _scale_row(record: Fitted, value: Value, proof: str) -> Row:
    family = record.model.response.family
    scale = record.estimate.scale
    noise = allowance(record.estimate).errors
    power = family.distribution.power
    if not family.scale_can_vanish:
        share = VARIANCE_SHARE / 2 + noise
        return weigh("sigma", family.sigma(scale), value["sigma"], rtol=share, proof=proof)
    name = "1 / theta" if power < 0 else "theta"
    r = value["sigma"] ** power
    return weigh(name, scale, r, rtol=VARIANCE_SHARE + noise, atol=NEGLIGIBLE_SD**2, proof=proof)


def weigh_own_fit(fit: SharedFit, value: Value, names: FormulaInR, package: str) -> list[Row]:
    """Coefficients, covariances, the scale and the log-likelihood."""
    record = fit.record()
    higher = proof_against_r(value, package)
    family = record.model.response.family
    noise = allowance(record.estimate)
    rows = _coefficient_rows(fit, value, higher)
    pairs = _covariances(fit, value, names)
    share = VARIANCE_SHARE + noise.errors
    residual = [_residual_variances(record, value)] if family.is_linear else []
    proof = higher or proof_of_equivalence([*pairs, *residual], share)
    rows += weigh_groupings(pairs, share, proof)
    if family.has_scale:
        rows.append(_scale_row(record, value, proof if residual else higher))
    llf = value["llf"] + value["omitted"]
    return [*rows, weigh("log-likelihood", fit.llf, llf, atol=1e-3 + noise.llf, proof=higher)]
