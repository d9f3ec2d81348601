"""Our numbers beside those of the literal transcription, as rows of a comparison."""

import numpy as np
import pandas as pd

from statera._core.types import FloatArray
from statera._core.wald import critical_value
from statera._r.comparison import Row, weigh
from statera.mixed.formula.columns import read_columns
from statera.mixed.inference.lrtest import LRTest
from statera.mixed.r.formula import FormulaInR
from statera.mixed.r.rows import (
    weigh_covariance,
    weigh_pvalues,
    weigh_wald,
)
from statera.tail.r.arguments import Value, as_text
from statera.tail.r.subjects import TailFit
from statera.tail.thresholds.rules import BIAS_LEFT

MOST_GROUPS = 200  # whose predictions are compared
_NEW_ROWS, _PER_YEAR = 4, 365.25
NEAR = 5e-3  # standard errors between our estimate and R's maximum


def group_rows(groups: pd.DataFrame, sign: int, value: Value) -> list[Row]:
    """Each group's size, threshold and exceedances."""
    found = value["groups"]
    columns = found["sizes"], sign * found["thresholds"], found["counts"]
    theirs = pd.DataFrame(np.column_stack(columns), found["levels"]).reindex(as_text(groups.index))
    floor = 1e-8 * theirs[1].abs().median()
    return [
        weigh("rows and exceedances by group", groups[["rows", "exceedances"]], theirs[[0, 2]]),
        weigh("thresholds", groups["threshold"], theirs[1], rtol=1e-7, atol=floor),
    ]


def estimate_rows(fit: TailFit, value: Value) -> list[Row]:
    """The likelihood, the distance from its maximum, and the coefficients with standard errors."""
    record = fit.record()
    llf = value["llf"].item()
    terms = record.estimate.all_terms  # whose parameters R takes as given
    size = value["size"].item() + sum(len(term.parameters) for term in terms)
    names = FormulaInR(record.sample.formula, record.raw)
    first = len(fit.params)
    theirs = [names.from_r(name) for name in (() if value["names"] is None else value["names"])]
    named = [(a, b) for a, b in zip(theirs, fit.params.index, strict=True) if a]  # not a smooth's
    criteria = np.array([2, np.log(value["rows"].item())]) * size - 2 * llf
    covariance = value["theorem"]["covariance"] if "theorem" in value else value["covariance"]
    rows = [
        weigh(
            "coefficient names that differ",
            0,
            sum(a != b for a, b in named),
        ),
        weigh("log-likelihood, from its formula", fit.llf, llf, atol=1e-4),
        weigh("distance to R's maximum, in standard errors", 0, value["distance"], atol=NEAR),
        weigh("parameters and nodes", [fit.n_parameters, fit.nAGQ], [size, record.estimate.points]),
        weigh("information criteria", [fit.aic, fit.bic], criteria, atol=2e-4),
        weigh("coefficients, as R received them", fit.params, value["wald"][:, 0], rtol=1e-9),
        weigh_covariance(
            "covariance of the coefficients", fit.cov_params(), covariance[:first, :first], 1e-5
        ),
        *weigh_wald(fit, value["wald"]),
        weigh("uniform residuals, largest gap", 0, value["uniform_gap"], atol=1e-5),
    ]
    if not terms:
        inverse = record.estimate.cov_fixed
        rows.append(weigh_covariance("inverse information", inverse, value["cov_fixed"], 5e-3))
    further = np.column_stack([value["beta"], np.sqrt(value["covariance"].diagonal())])[first:]
    sides: Value = {}
    if fit.curvature is not None:
        sides["curvature"] = (fit.curvature, fit.curvature_se), further
    if "trend" in value:
        sides["threshold"] = (fit.threshold_params, fit.threshold_bse), value["trend"]
    if fit.scale_params is not None:
        theirs_scale = further if fit.model == "gpd" else value["trend"]
        sides["scale"] = (fit.scale_params, fit.scale_bse), theirs_scale
    for name, (ours, r) in sides.items():
        floor = 1e-5 * np.tile(r[:, 1], 2)
        rows.append(
            weigh(
                f"{name} coefficients and standard errors", np.hstack(ours), r.T.ravel(), atol=floor
            )
        )
    return rows


def _by_level(effects: pd.DataFrame, found: Value, part: str) -> FloatArray:
    return pd.DataFrame(found[part], found["levels"]).reindex(as_text(effects.index)).to_numpy()


def random_rows(fit: TailFit, value: Value) -> list[Row]:
    """Every predictor's random effects."""
    shown = [(fit.cov_re, fit.random_effects), (fit.scale_cov_re, fit.scale_random_effects)]
    rows, parts = [], fit.record().parts.items()
    for (name, part), found, (cov, modes) in zip(parts, value["random"], shown, strict=False):
        for g, r in zip(part.matrices.groupings, found, strict=True):
            assert cov is not None and modes is not None
            label = f"{g.name} ({name})".replace(" (mean)", "")
            effects = modes[g.name]
            floor = 1e-5 * np.tile(np.sqrt(r["covariance"].diagonal()), len(effects))
            rows += [
                weigh_covariance(
                    f"covariance of {label}, as R received it", cov[g.name], r["covariance"], 1e-6
                ),
                weigh(f"effects of {label}", effects, _by_level(effects, r, "modes"), atol=floor),
            ]
    return rows


def conditional_rows(fit: TailFit, value: Value) -> list[Row]:
    """The uncertainty of the index's random effects, and of their covariance."""
    rows = []
    groupings = fit.record().model.matrices.groupings
    covariances = {}
    errors = [value["theorem"]["errors"]] if "theorem" in value else value["errors"]
    blocks = fit.random_effects_cov
    deviations = fit.random_effects_sd
    for g, r, error in zip(groupings, value["random"][0], errors, strict=True):
        name = g.name
        q = len(g.columns)
        effects = fit.random_effects[g.name]
        theirs = _by_level(effects, r, "conditional").reshape(-1, q, q)
        sd = np.sqrt(np.einsum("jaa->ja", theirs))
        covariances[name] = r["covariance"]
        ends = _by_level(effects, r, "modes")[:, :1] + critical_value(0.05) * sd[:, :1] * [0, -1, 1]
        error = np.where(fit.cov_re[name] != 0, np.reshape(error, (q, q)), np.nan)
        interval = fit.random_effects_interval(name)
        rows += [
            weigh_covariance(f"conditional covariances, {name}", blocks[name], theirs, 1e-4),
            weigh(f"conditional deviations, {name}", deviations[name], sd, rtol=1e-4),
            weigh(f"conditional intervals, {name}", interval, ends, atol=1e-3 * sd[:, 0].repeat(3)),
            weigh(
                f"standard errors of the covariance, {name}",
                fit.cov_re_errors[name],
                error,
                rtol=8e-3,
            ),
        ]
    table = fit.variance_components()
    expected = []
    for group, effect, other in table[["group", "effect", "with"]].itertuples(index=False):
        r = covariances[group]
        a, b = fit.cov_re[group].index.get_indexer([effect, other or effect])
        scale = np.sqrt(r[a, a] * r[b, b])
        expected.append((r[a, b], np.sqrt(scale) if a == b else r[a, b] / (scale or np.nan)))
    if expected:
        rows.append(
            weigh("variances and correlations", table[["vcov", "sdcor"]], expected, rtol=1e-5)
        )
    return rows


def lr_test_rows(test: LRTest, r: FloatArray) -> list[Row]:
    """The test of groups."""
    return [
        weigh("test of groups", test[:2], r[:2], atol=1e-5),
        weigh_pvalues("p-values of the test of groups", test[2:4], r[2:4], 1e-3),
        weigh("distance to R's maximum without groups", 0, r[4], atol=NEAR),
    ]


def questions(fit: TailFit) -> Value:
    """Far in the tail and short of the threshold, for groups and for some rows as new data."""
    record = fit.record()
    sample = record.sample
    count = len(record.selection.rows)
    rate = count / len(sample.y)
    y = sample.sign * sample.response()
    beyond = np.array([rate / 20, min(1.5 * rate, 0.9)])
    groups = np.unique(np.linspace(0, len(sample.levels) - 1, MOST_GROUPS).round().astype(int))
    levels = fit.return_level(1 / beyond[0], per_year=1, decluster=False)
    return {
        "beyond": beyond,
        "values": np.quantile(y, 1 - beyond),
        "positions": groups,
        "groups": as_text(sample.levels[groups]),
        "rows": np.linspace(1, count, _NEW_ROWS).astype(np.int64),
        "uniform": fit.uniform_residuals().to_numpy(),
        "theorem": fit.cov_type == "theorem",
        "bias_left": BIAS_LEFT if record.selection.rule.kind == "fit" else 0.0,
        "record_levels": sample.sign * levels.to_numpy()[groups, 0],
        "times": record.times and record.times.order,
        "days": None if record.times is None or record.per_year is None else record.times.days,
    }


def prediction_rows(fit: TailFit, asked: Value, value: Value) -> list[Row]:
    """Our answers to `questions`."""
    r = value["predictions"]["rows"]
    record = fit.record()
    sign = fit.record().sample.sign
    raw = pd.DataFrame({name: column.array for name, column in record.raw.items()})
    complete = read_columns(record.raw).complete_rows()
    newdata = raw.iloc[complete[record.selection.rows[asked["rows"] - 1]]]

    def both(name: str, *keys: FloatArray) -> FloatArray:
        """Targets x (keys and bounds), as R lays them out."""
        tables = (getattr(fit, name)(*keys, data).to_numpy() for data in (None, newdata))
        by_group, by_row = (np.hstack(np.split(t, 2 if keys else 1)) for t in tables)
        return np.vstack([by_group[asked["positions"]], by_row])

    beyond = asked["beyond"]
    values = sign * asked["values"]
    p = 1 - beyond if sign > 0 else beyond
    swapped = [0, 2, 1, 3, 5, 4]
    quantile, shortfall = (x if sign > 0 else -x[:, swapped] for x in (r[:, 3:9], r[:, 9:15]))
    floor = 1e-6 * np.nanmedian(np.abs(quantile))
    rows = [
        weigh("tail index", both("tail_index"), r[:, :3], rtol=1e-4, atol=1e-6),
        weigh("quantiles", both("quantile", p), quantile, rtol=1e-4, atol=floor),
        weigh(
            "expected shortfall", both("expected_shortfall", p), shortfall, rtol=1e-3, atol=floor
        ),
        weigh("probabilities", both("exceedance_probability", values), r[:, 15:], rtol=2e-3),
        weigh("extremal index", fit.extremal_index, value["extremal_index"], rtol=1e-9),
    ]
    if fit.per_year is not None:
        ours = fit.per_year.iloc[asked["positions"]]
        rows.append(weigh("rows per year", ours, value["per_year"], rtol=1e-9))

    storms = _PER_YEAR * value["extremal_index"]
    new = slice(-len(newdata), None)
    levels = fit.return_level(1 / (beyond * storms), newdata, per_year=_PER_YEAR)
    periods = fit.return_period(values, newdata, per_year=_PER_YEAR)
    levels, periods = (np.hstack(np.split(each.to_numpy(), 2)) for each in (levels, periods))
    with np.errstate(divide="ignore"):
        theirs = 1 / (storms * r[new, 15:][:, swapped])
    wanted = np.where(np.isnan(asked["record_levels"]), np.nan, beyond[0])
    return [
        *rows,
        weigh("return levels", levels, quantile[new], rtol=1e-4, atol=floor),
        weigh("return periods", periods, theirs, rtol=2e-3),
        weigh(
            "probabilities of the groups' return levels",
            wanted,
            value["predictions"]["records"],
            rtol=2e-3,
        ),
    ]
