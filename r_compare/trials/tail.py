"""Tail regression's default call where its model is only an approximation.

--quick takes a tenth of the runs, on the seeds that were used while the method was designed.
Naming tables, such as "shapes", runs only those.
"""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import statera as st
from r_compare.data import MissingData, read_external
from r_compare.figures import publish
from r_compare.options import QUICK, named

FORMULA, GROUPS, SIZE, P = "y ~ (1 | g)", 20, 500, 0.999
LAWS = {
    "Pareto": (stats.pareto(2), 1 / 2),
    "t3": (stats.t(3), 1 / 3),
    "Burr": (stats.burr12(2, 1), 1 / 2),
    "Frechet": (stats.invweibull(2), 1 / 2),
    "t5": (stats.t(5), 1 / 5),
    "t10": (stats.t(10), 1 / 10),
    "slow Burr": (stats.burr12(0.5, 4), 1 / 2),
    "lognormal": (stats.lognorm(1), np.nan),
}
Run = Callable[[np.random.Generator], dict[str, float]]


def average(run: Run, runs: int, seed: int = 0 if QUICK else 2026) -> dict[str, float]:
    """The mean of each of a run's figures, and the share of runs that warned."""
    rows = []
    for k in range(runs):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", st.StateraWarning)
            rows.append(run(np.random.default_rng([seed, k])) | {"Warned": bool(caught)})
    return {"Runs": runs} | pd.DataFrame(rows).astype(float).mean().to_dict()


def covers(table: pd.DataFrame, truth: np.ndarray | float) -> float:
    if np.isnan(truth).any():
        return np.nan
    return ((table["lower"] < truth) & (truth < table["upper"])).mean()


def _judge(fit: st.tail.TailResult, index: np.ndarray, quantile: np.ndarray) -> dict[str, float]:
    found = fit.quantile(P)
    return {
        "Index covered": covers(fit.tail_index(), index),
        "Quantile covered": covers(found, quantile),
        "Quantile error": np.abs(np.log(found["quantile"] / quantile)).mean(),
    }


def groups_run(law: str, design: str, rng: np.random.Generator, **options: str) -> dict[str, float]:
    """Unequal groups have 50 to 2,000 rows, scales from 1 to 100, and the law to a power."""
    sizes, power, unit = np.full(GROUPS, SIZE), np.ones(GROUPS), np.ones(GROUPS)
    if design != "equal":
        sizes, unit = np.geomspace(50, 2000, GROUPS).astype(int), 100 ** rng.random(GROUPS)
    if design == "sizes and indices":
        power = np.exp(0.25 * rng.standard_normal(GROUPS))
    (distribution, index), g = LAWS[law], np.repeat(np.arange(GROUPS), sizes)
    y = distribution.rvs(len(g), random_state=rng)
    data = {"y": unit[g] * np.sign(y) * np.abs(y) ** power[g], "g": g}
    fit = st.tail_regression(FORMULA, data, **options)
    differ = np.nan if design == "sizes and indices" else fit.lr_test().pvalue < 0.05
    quantile = unit * distribution.ppf(P) ** power
    return {"False differences": differ} | _judge(fit, index * power, quantile)


def student_run(rng: np.random.Generator, **options: str) -> dict[str, float]:
    """Each group has its own degrees of freedom, and so its own curvature."""
    index, g = np.exp(0.25 * rng.standard_normal(GROUPS)) / 3, np.repeat(np.arange(GROUPS), SIZE)
    fit = st.tail_regression(FORMULA, {"y": rng.standard_t(1 / index[g]), "g": g}, **options)
    return _judge(fit, index, stats.t.ppf(P, 1 / index))


def claims_run(claims: pd.DataFrame, rng: np.random.Generator, **options: str) -> dict[str, float]:
    data = {"y": claims["paid_usd"], "g": rng.permutation(claims["state"].to_numpy())}
    return {
        "False differences": st.tail_regression(FORMULA, data, **options).lr_test().pvalue < 0.05
    }


def default_table(runs: int) -> pd.DataFrame:
    designs = {law: ["equal"] for law in LAWS} | {"lognormal": ["equal", "sizes"]}
    designs |= {law: ["equal", "sizes and indices"] for law in ("Pareto", "Burr", "Frechet")}
    designs["t3"] = ["equal", "sizes", "sizes and indices"]
    cases = {(k, d): partial(groups_run, k, d) for k, each in designs.items() for d in each}
    cases["t", "degrees of freedom"] = student_run
    try:
        cases["claims", "shuffled"] = partial(claims_run, read_external("us_auto_claims.csv.gz"))
    except MissingData as missing:
        print(f"Claims left out: it {missing}")
    rows = []
    for (law, design), run in cases.items():
        slow = law in ("t5", "t10", "slow Burr", "t")
        ours = average(run, runs // 4 if slow else runs)
        paper = average(partial(run, threshold="discrepancy"), runs // 10)
        shown = ("False differences", "Index covered", "Quantile covered", "Quantile error")
        pairs = {k: f"{ours[k]:.0%} ({paper[k]:.0%})" for k in shown if ours.get(k, np.nan) >= 0}
        cells = dict.fromkeys(shown, "") | pairs
        rows.append(
            {"Distribution": law, "Groups": design, "Runs": ours["Runs"]}
            | cells
            | {"Warned": f"{ours['Warned']:.0%}"}
        )
    return pd.DataFrame(rows)


def _garch(shocks: np.ndarray) -> np.ndarray:
    """Each column with a variance that follows 0.02 + 0.08 y^2 + 0.9 of the last."""
    variance, y = np.ones(shocks.shape[1]), np.empty_like(shocks)
    for t, shock in enumerate(shocks):
        y[t] = np.sqrt(variance) * shock
        variance = 0.02 + 0.08 * y[t] ** 2 + 0.9 * variance
    return y[250:]


def market(kind: str, rng: np.random.Generator, dates: int = 1000) -> np.ndarray:
    """Identical assets, with a row for each date."""
    rows, common = dates + 250 * (kind != "factor"), 0.0 if kind == "GARCH" else 0.7
    y = common * rng.normal(size=(rows, 1))
    y = y + np.sqrt(1 - common**2) * rng.normal(size=(rows, GROUPS))
    if kind == "factor":
        return y / np.sqrt(rng.chisquare(3, (rows, 1)) / 3)
    # t5 shocks of variance 1
    return _garch(y / np.sqrt(rng.chisquare(5, (rows, 1 if common else GROUPS)) / 3))


def by_date(y: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    """Dates by groups as a long table, with a slow covariate of the date that has no effect."""
    date, g = np.indices(y.shape).reshape(2, -1)
    x = np.sin(2 * np.pi * (date / (0.4 * len(y)) + rng.random()))
    return pd.DataFrame({"y": y.ravel(), "g": g, "date": date, "x": x})


def market_run(kind: str, cluster: str | None, rng: np.random.Generator) -> dict[str, float]:
    data = by_date(market(kind, rng), rng)
    fit = st.tail_regression("y ~ x + (1 | g)", data, cluster=cluster)
    found = {
        "False slope": fit.pvalues["x"] < 0.05,
        "False differences": fit.lr_test().pvalue < 0.05,
    }
    return found | (_judge(fit, np.array(1 / 3), stats.t.ppf(P, 3)) if kind == "factor" else {})


def volatility_run(scale: str | None, rng: np.random.Generator) -> dict[str, float]:
    """Volatility times t3 noise, whose index does not depend on it."""
    x, g = 0.5 * rng.standard_normal(GROUPS * SIZE), np.repeat(np.arange(GROUPS), SIZE)
    data = {"y": np.exp(x) * rng.standard_t(3, len(g)), "x": x, "g": g}
    fit = st.tail_regression("y ~ x + (1 | g)", data, scale=scale)
    new = pd.DataFrame({"x": np.tile([-0.75, 0.75], GROUPS // 2), "g": range(GROUPS)})
    covered = covers(fit.quantile(P, new), np.exp(new["x"]) * stats.t.ppf(P, 3))
    return {"False slope": fit.pvalues["x"] < 0.05, "Quantile covered": covered}


def limit_run(law: str, varied: bool, told: bool, rng: np.random.Generator) -> dict[str, float]:
    """3% of claims at one limit, or limits at the 80%, 97% and 99.9% points."""
    (distribution, index), g = LAWS[law], np.repeat(np.arange(GROUPS), SIZE)
    limit = distribution.ppf(rng.choice([0.8, 0.97, 0.999], len(g)) if varied else 0.97)
    y = distribution.rvs(len(g), random_state=rng)
    data = {"y": np.minimum(y, limit), "g": g, "capped": y > limit}
    fit = st.tail_regression(FORMULA, data, censored="capped" if told else None)
    mean = {"Mean index": fit.tail_index()["tail_index"].mean()}
    return mean | _judge(fit, np.array(index), distribution.ppf(P))


def shape_run(shape: float, spread: float, rng: np.random.Generator) -> dict[str, float]:
    """Generalised Pareto data whose scale depends on the group and on a covariate."""
    shapes, g = shape + spread * rng.standard_normal(GROUPS), np.repeat(np.arange(GROUPS), SIZE)
    units, x = np.exp(0.3 * rng.standard_normal(GROUPS)), rng.standard_normal(len(g))
    y = units[g] * np.exp(0.3 * x) * stats.genpareto.ppf(rng.random(len(g)), shapes[g])
    fit = st.tail_regression(FORMULA, {"y": y, "g": g, "x": x}, model="gpd", scale="~ x")
    new = {"g": range(GROUPS), "x": np.zeros(GROUPS)}
    return {
        "Mean shape": fit.params.item(),
        "Shape covered": covers(fit.conf_int(), shape),
        "Groups' shapes covered": covers(fit.tail_index(), shapes),
        "Quantile covered": covers(fit.quantile(P, new), units * stats.genpareto.ppf(P, shapes)),
    }


def _table(cases: dict[str, Run], runs: int) -> pd.DataFrame:
    # Fewer runs do for a call that plainly fails, and GARCH is slow to simulate.
    counts = {k: runs // (8 if ", no " in k else 2 if "GARCH" in k else 1) for k in cases}
    table = pd.DataFrame([{"Case": k} | average(run, counts[k]) for k, run in cases.items()])
    shares = [c for c in table if not c.startswith(("Case", "Runs", "Mean", "Warned"))] + ["Warned"]
    table[shares] = table[shares].map(lambda x: "" if np.isnan(x) else f"{x:.1%}")
    return table[["Case", "Runs", *(c for c in table if c.startswith("Mean")), *shares]]


def dependence_table(runs: int) -> pd.DataFrame:
    cases: dict[str, Run] = {
        f"{kind}, {'with' if cluster else 'no'} cluster=": partial(market_run, kind, cluster)
        for kind in ("factor", "GARCH", "factor and GARCH")
        for cluster in ("date", None)
    }
    cases["volatility, with scale="] = partial(volatility_run, "~ x")
    cases["volatility, no scale="] = partial(volatility_run, None)
    return _table(cases, runs)


def limit_table(runs: int) -> pd.DataFrame:
    cases: dict[str, Run] = {
        "Pareto, one limit": partial(limit_run, "Pareto", False, True),
        "Pareto, three limits": partial(limit_run, "Pareto", True, True),
        "Burr, one limit": partial(limit_run, "Burr", False, True),
        "Pareto, one limit, no censored=": partial(limit_run, "Pareto", False, False),
    }
    return _table(cases, runs)


def shape_table(runs: int) -> pd.DataFrame:
    pairs = [(-0.3, 0.0), (0.0, 0.0), (0.3, 0.0), (0.7, 0.0), (-0.1, 0.1), (0.3, 0.1)]
    return _table({f"shape {a:g}, SD {b:g}": partial(shape_run, a, b) for a, b in pairs}, runs)


def main() -> None:
    runs = 20 if QUICK else 200
    tables = {
        "default": partial(default_table, runs),
        "dependence": partial(dependence_table, runs),
        "limits": partial(limit_table, runs // 4),
        "shapes": partial(shape_table, runs // 2),
    }
    for name in named(tables):
        publish(f"tail-{name}", tables[name]())


if __name__ == "__main__":
    main()
