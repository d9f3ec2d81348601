"""Do the default tests, intervals and checks of mixed models hold their level?

`python -m r_compare.trials.mixed_inference [PART ...] [--write]`, with parts size, wrong, slopes,
robust, arms, few, intervals and residuals.
"""

import warnings
from collections.abc import Callable
from functools import cache, partial
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import statera as st
from r_compare import options
from r_compare.figures import publish

Data = dict[str, np.ndarray]
Draw = Callable[[np.random.Generator], Data]
Response = Callable[[np.random.Generator, np.ndarray, np.ndarray], object]
_METHODS = {"Default": "satterthwaite", "Kenward-Roger": "kenward-roger", "Normal": "normal"}


def no_effect(rng: np.random.Generator, groups: int, balanced: bool, slopes: bool) -> Data:
    """Groups of 10 rows, or of 2 to 30. `x` is a treatment of whole groups or, with `slopes`, a
    covariate whose slope varies. The groups' deviation is 0.2, 0.5 or 1 times the residual one."""
    sizes = np.full(groups, 10) if balanced else np.geomspace(2, 30, groups).round().astype(int)
    g, sd = np.repeat(np.arange(groups), rng.permutation(sizes)), rng.choice([0.2, 0.5, 1.0])
    x = rng.normal(size=len(g)) if slopes else g % 2 * 1.0
    effects = sd * (rng.normal(size=groups)[g] + slopes * rng.normal(size=groups)[g] * x)
    return {"y": effects + rng.normal(size=len(g)), "x": x, "g": g, "effects": effects}


def _warned(read: Callable[[], object], about: str = "cluster=") -> bool:
    """Whether reading a test warns that the standard errors are too small."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        read()
    return any(about in str(each.message) for each in caught)


def outcomes(formula: str, draw: Draw, runs: int, seed: int) -> pd.DataFrame:
    """For each run, whether each test of x rejects at 5%, and what the fit says of itself."""
    rng, rows = np.random.default_rng(seed), []
    for _ in range(runs):
        fit = st.lmer(formula, draw(rng))
        row = {"Warns": _warned(fit.coef_table), "Singular": fit.singular}
        for name, ddf in _METHODS.items():
            heading = "Pr(>|z|)" if ddf == "normal" else "Pr(>|t|)"
            row[name] = fit.coef_table(ddf).at["x", heading] < 0.05  # type: ignore[arg-type]
        rows.append(row)
    return pd.DataFrame(rows)


def size(seed: int = 100) -> pd.DataFrame:
    rows = []
    for slopes, balanced, groups in product((False, True), (True, False), (6, 10, 20)):
        formula, runs = f"y ~ x + ({'x' if slopes else 1} | g)", 4000 if groups == 6 else 400
        draw = partial(no_effect, groups=groups, balanced=balanced, slopes=slopes)
        found = 100 * outcomes(formula, draw, runs, seed + len(rows))
        sizes = "equal" if balanced else "2 to 30"
        row = {"Model": f"`{formula}`", "Sizes": sizes, "Groups": groups, "Runs": runs}
        row |= found[list(_METHODS)].mean().to_dict()
        if groups == 6:
            row["Singular fits"] = found["Singular"].mean()
            row["Default, in those"] = found["Default"][found["Singular"] > 0].mean()
        rows.append(row)
    return pd.DataFrame(rows)


@cache
def _wind() -> np.ndarray:
    return np.asarray(st.datasets.load_irish_wind().speeds)


def _stations(rng: np.random.Generator) -> Data:
    """Twelve stations, each on ten days of its own, split at random into two arms."""
    g = np.repeat(np.arange(12), 10)
    return {
        "y": _wind()[rng.integers(len(_wind()), size=120), g],
        "x": rng.permutation(12)[g] % 2,
        "g": g,
    }


def _changed(rng: np.random.Generator, noise: Callable[[Data], np.ndarray]) -> Data:
    data = no_effect(rng, 10, False, False)
    return data | {"y": data["effects"] + noise(data)}


def _unequal_arms(rng: np.random.Generator) -> Data:
    g = np.repeat(np.arange(12), 10)
    x = (g < 3) * 1.0
    return {"y": rng.normal(0, 0.5, 12)[g] * (1 + 2 * x) + rng.normal(size=120), "x": x, "g": g}


def wrong(runs: int = 200, seed: int = 200) -> pd.DataFrame:
    draws: dict[str, Draw] = {
        "Real wind speeds, 12 stations in random arms": _stations,
        "Heavy tails (t, 3 df), 10 groups": lambda r: _changed(
            r, lambda d: r.standard_t(3, len(d["x"]))
        ),
        "Skewed (log-normal), 10 groups": lambda r: _changed(
            r, lambda d: r.lognormal(size=len(d["x"]))
        ),
        "Three times the spread in an arm of 3 groups out of 12": _unequal_arms,
        "A random slope left out, 10 groups": lambda r: no_effect(r, 10, True, True),
    }
    rows = []
    for name, draw in draws.items():
        rates = 100 * outcomes("y ~ x + (1 | g)", draw, runs, seed).mean()
        rows.append({"Data": name, **rates[[*_METHODS, "Warns"]]})
    return pd.DataFrame(rows)


class SlopeCase(NamedTuple):
    """`y ~ x + (1 | g)` with no mean effect of x, whose slope has deviation `sd` between groups.
    `response` takes the predictor and x, and `rows` of None gives groups of 2 to 30 rows."""

    name: str
    sd: float = 0.0
    groups: int = 10
    rows: int | None = 10
    family: str = "gaussian"
    response: Response = lambda r, eta, x: r.normal(eta)

    def draw(self, rng: np.random.Generator) -> Data:
        sizes = self.rows or np.geomspace(2, 30, self.groups).round().astype(int)
        g = np.repeat(np.arange(self.groups), sizes)
        x, (levels, slopes) = rng.normal(size=len(g)), rng.normal(size=(2, self.groups))
        eta = 0.5 + 0.5 * levels[g] + self.sd * slopes[g] * x
        return {"y": np.asarray(self.response(rng, eta, x)), "x": x, "g": g}


_COUNTS = SlopeCase("Poisson", family="poisson", response=lambda r, eta, x: r.poisson(np.exp(eta)))
_BINARY = SlopeCase("0/1", 0, 30, 20, "binomial", lambda r, eta, x: r.logistic(eta) > 0)
SLOPE_CASES = [
    SlopeCase("Linear"),
    SlopeCase("Linear", rows=None),
    SlopeCase("Linear", groups=100, rows=3),
    SlopeCase("Heavy tails (t, 3 df)", response=lambda r, eta, x: eta + r.standard_t(3, len(x))),
    SlopeCase("Spread growing with x", response=lambda r, eta, x: r.normal(eta, np.exp(0.5 * x))),
    _COUNTS,
    _COUNTS._replace(
        name="Poisson for theta = 1", response=lambda r, eta, x: r.poisson(r.gamma(1, np.exp(eta)))
    ),
    _BINARY,
    *(SlopeCase("Linear", sd) for sd in (0.2, 0.5, 1.0)),
    SlopeCase("Linear", 0.5, groups=30),
    _COUNTS._replace(sd=0.5),
    _BINARY._replace(sd=1.0),
]


def slopes(runs: int = 300, seed: int = 600, cases: list[SlopeCase] = SLOPE_CASES) -> pd.DataFrame:
    rng, rows = np.random.default_rng(seed), []
    for case in cases:
        fits = (st.glmer("y ~ x + (1 | g)", case.draw(rng), case.family) for _ in range(runs))
        warned, rejected = np.array(
            [(_warned(f.coef_table, "A slope varies"), f.pvalues["x"] < 0.05) for f in fits]
        ).T
        rates = 100 * np.mean([warned, rejected, rejected & ~warned], axis=1)
        rows.append((case.name, f"{case.groups} x {case.rows or '2 to 30'}", case.sd, *rates))
    columns = ["Response", "Groups x rows", "SD of slopes", "Warns", "False alarms"]
    return pd.DataFrame(rows, columns=[*columns, "False alarms with no warning"])


def _uneven(rng: np.random.Generator, groups: int, treated: int, balanced: bool = True) -> Data:
    """The treated groups have three times the spread, both between and within groups."""
    sizes = np.full(groups, 10) if balanced else np.geomspace(2, 30, groups).round().astype(int)
    g = np.repeat(np.arange(groups), rng.permutation(sizes))
    x = (g < treated) * 1.0
    return {
        "y": (rng.normal(0, 0.5, groups)[g] + rng.normal(size=len(g))) * (1 + 2 * x),
        "x": x,
        "g": g,
    }


def robust(runs: int = 1000, seed: int = 700) -> pd.DataFrame:
    """`y ~ x + (1 | g)`, with and without cluster="g", where x has no effect on average."""
    cases: list[tuple[str, str, Draw]] = [
        (
            "The model is right, 10 groups of 2 to 30",
            "gaussian",
            partial(no_effect, groups=10, balanced=False, slopes=False),
        ),
        ("Group effects spread 3 times as far in 3 groups of 12", "gaussian", _unequal_arms),
        (
            "All spread 3 times as large in 3 groups of 10",
            "gaussian",
            partial(_uneven, groups=10, treated=3),
        ),
        (
            "The same, in groups of 2 to 30",
            "gaussian",
            partial(_uneven, groups=10, treated=3, balanced=False),
        ),
        ("The same, in 10 groups of 40", "gaussian", partial(_uneven, groups=40, treated=10)),
    ]
    for name, case in (
        ("Spread growing with x, 10 groups", SLOPE_CASES[4]),
        ("A slope left out, 10 groups", SlopeCase("", 0.5)),
        ("The same, in groups of 2 to 30", SlopeCase("", 0.5, rows=None)),
        ("Counts, overdispersed, 10 groups", SLOPE_CASES[6]),
        ("Counts, a slope left out, 10 groups", _COUNTS._replace(sd=0.5)),
        ("0/1, a slope left out, 10 groups of 20", _BINARY._replace(sd=1.0, groups=10)),
    ):
        cases.append((name, case.family, case.draw))
    rows = []
    for number, (name, family, draw) in enumerate(cases):
        rng, hits = np.random.default_rng([seed, number]), np.zeros(3)
        for _ in range(count := options.runs(runs)):
            data = draw(rng)
            plain = st.glmer("y ~ x + (1 | g)", data, family)
            warned = _warned(plain.coef_table)
            clustered = st.glmer("y ~ x + (1 | g)", data, family, cluster="g")
            hits += plain.pvalues["x"] < 0.05, warned, clustered.pvalues["x"] < 0.05
        rows.append((name, *100 * hits / count))
    return pd.DataFrame(rows, columns=["Data", "Default", "Default warns", '`cluster="g"`'])


def arms(runs: int = 400, seed: int = 800) -> pd.DataFrame:
    """A small arm with three times the spread, in equal groups.

    CR2 is then Welch's statistic of the groups' means, on degrees of freedom that depend only on
    the arms' sizes. So its true size can be simulated without fitting.
    """
    rng, rows, draws = np.random.default_rng(seed), [], 1_000_000
    for treated, control in ((3, 7), (5, 5)):
        sizes, variances = np.array([treated, control]), np.array([9 / treated, 1 / control])
        df = (1 / sizes).sum() ** 2 / (1 / (sizes**2 * (sizes - 1))).sum()
        estimated = rng.chisquare(sizes - 1, (draws, 2)) / (sizes - 1) @ variances
        statistics = rng.normal(size=draws) * np.sqrt(variances.sum() / estimated)
        by_cr2 = np.mean(np.abs(statistics) > stats.t.isf(0.025, df))
        fit = partial(
            st.lmer, "y ~ x + (0 + factor(x) || g)", dispformula="~ x", ddf="kenward-roger"
        )
        pvalues = [fit(_uneven(rng, treated + control, treated)).pvalues["x"] for _ in range(runs)]
        rows.append(
            (f"{treated} and {control}", 100 * by_cr2, 100 * np.mean(np.less(pvalues, 0.05)))
        )
    return pd.DataFrame(
        rows, columns=["Groups in the arms", "CR2", "Variances by arm, Kenward-Roger"]
    )


class FewCase(NamedTuple):
    """A treatment of half the groups. `rows` of None gives groups of 2 to 30 rows, and `effect` is
    the treatment's size in the trial of power."""

    family: str
    groups: int
    rows: int | None
    sd: float
    level: float
    effect: float

    def draw(self, rng: np.random.Generator, effect: float) -> Data:
        sizes = self.rows or rng.permutation(np.geomspace(2, 30, self.groups).round().astype(int))
        g = np.repeat(np.arange(self.groups), sizes)
        eta = self.level + effect * (g % 2) + rng.normal(0, self.sd, self.groups)[g]
        y = rng.poisson(np.exp(eta)) if self.family == "poisson" else rng.logistic(eta) > 0
        return {"y": y, "x": g % 2, "g": g}


FEW_CASES = [
    FewCase("poisson", 8, 5, 0.5, 1.5, 1.0),
    FewCase("poisson", 8, None, 0.2, 0.0, 0.7),
    FewCase("poisson", 20, 5, 0.5, 1.5, 0.6),
    FewCase("binomial", 8, 20, 1.0, -0.5, 2.0),
    FewCase("binomial", 8, None, 0.5, -0.5, 1.6),
    FewCase("binomial", 20, 10, 1.0, -0.5, 1.3),
]
_FEW_TESTS = {
    "Default": "normal",
    "Kenward-Roger": "kenward-roger",
    "Satterthwaite": "satterthwaite",
}


def _rejections(
    case: FewCase, rng: np.random.Generator, effect: float, n_boot: int = 0
) -> list[bool]:
    """By each of `_FEW_TESTS`, then by the bootstrap. A fit that fails rejects nothing."""
    fit = st.glmer("y ~ x + (1 | g)", case.draw(rng, effect), case.family)
    if not fit.converged:
        return [False] * (len(_FEW_TESTS) + bool(n_boot))
    pvalues = [fit.test("x", ddf=ddf).pvalue for ddf in _FEW_TESTS.values()]  # type: ignore[arg-type]
    if n_boot:
        pvalues.append(fit.drop1("bootstrap", n_boot=n_boot, seed=rng, n_jobs=1).iat[0, -1])  # type: ignore[arg-type]
    return [p <= 0.05 for p in pvalues]


def few(runs: int = 600, power_runs: int = 60, seed: int = 300) -> pd.DataFrame:
    """The bootstrap has 39 draws, which costs it a few points of power."""
    rows = []
    for number, case in enumerate(FEW_CASES):
        rng = np.random.default_rng([seed, number])
        size = 100 * np.mean([_rejections(case, rng, 0) for _ in range(options.runs(runs))], axis=0)
        found = [_rejections(case, rng, case.effect, 39) for _ in range(options.runs(power_runs))]
        power = 100 * np.mean(found, axis=0)
        response = "Counts" if case.family == "poisson" else "0/1"
        design = f"{case.groups} x {case.rows or '2 to 30'}"
        rows.append((response, design, case.sd, *size, *power[1:]))
    powers = ["Power: Kenward-Roger", "Power: Satterthwaite", "Power: bootstrap"]
    return pd.DataFrame(rows, columns=["Response", "Groups x rows", "SD", *_FEW_TESTS, *powers])


def intervals(runs: int = 150, seed: int = 400) -> pd.DataFrame:
    rng, rows = np.random.default_rng(seed), []
    for groups in (6, 20):
        covered = np.zeros(3)
        for _ in range(runs):
            every = pd.DataFrame(no_effect(rng, groups + 6, False, False))
            seen = every["g"] < groups
            fit, new = st.lmer("y ~ x + (1 | g)", every[seen]), every.drop_duplicates("g")
            new = new.assign(y=new["effects"] + rng.normal(size=len(new)))
            old = new["g"] < groups
            mean = fit.predict(new[old], se=True)
            ends = fit.predict(new, interval="prediction", allow_new_levels=True)
            inside = new["y"].between(ends["lower"], ends["upper"])
            means = new["effects"][old].between(mean["lower"], mean["upper"])
            covered += means.mean(), inside[old].mean(), inside[~old].mean()
        names = "A group's mean", "New response, known group", "New response, new group"
        rows.append({"Groups": groups, **dict(zip(names, 100 * covered / runs, strict=True))})
    return pd.DataFrame(rows)


# The family that is fitted, and the response given the predictor and the covariate.
_RESPONSES: dict[str, tuple[str, Response]] = {
    "Right: linear": ("gaussian", lambda r, eta, x: r.normal(eta)),
    "Right: Poisson": ("poisson", lambda r, eta, x: r.poisson(np.exp(eta))),
    "Right: 0/1, 3 rows a group": ("binomial", lambda r, eta, x: r.logistic(eta) > 0),
    "Poisson for theta = 3": ("poisson", lambda r, eta, x: r.poisson(r.gamma(3, np.exp(eta) / 3))),
    "Poisson for 20% extra zeros": (
        "poisson",
        lambda r, eta, x: r.poisson(np.exp(eta)) * (r.random(len(x)) > 0.2),
    ),
    "Linear for a curve": ("gaussian", lambda r, eta, x: r.normal(eta + 0.25 * x**2)),
    "Linear for a growing spread": ("gaussian", lambda r, eta, x: r.normal(eta, np.exp(0.3 * x))),
}


def residuals(runs: int = 90, seed: int = 500) -> pd.DataFrame:
    rng, rows = np.random.default_rng(seed), []
    for case, (family, draw) in _RESPONSES.items():
        count, found = runs if case.startswith("Right") else runs // 3, 0
        groups, sd = (100, 1.2) if family == "binomial" else (30, 0.6)
        for _ in range(count):
            g, x = np.arange(300) % groups, rng.normal(size=300)
            y = np.asarray(draw(rng, 0.5 + 0.4 * x + rng.normal(0, sd, groups)[g], x))
            fit = st.glmer("y ~ x + (1 | g)", {"y": y, "x": x, "g": g}, family)
            found += not fit.check_residuals(seed=rng).ok
        rows.append((case, count, 100 * found / count))
    return pd.DataFrame(rows, columns=["Model", "Runs", "Misfit found, %"])


def main() -> None:
    parts = {
        part.__name__: part
        for part in (size, wrong, slopes, robust, arms, few, intervals, residuals)
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", st.StateraWarning)
        for name in options.named(parts):
            publish(f"mixed-{name}", parts[name]())


if __name__ == "__main__":
    main()
