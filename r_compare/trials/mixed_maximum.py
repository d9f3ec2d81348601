"""Does a fit find the best maximum when slopes within and between groups differ?

One-factor fits are held against their exact profile, and the others against lme4.
A number on the command line is the first seed.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import statera as st
from r_compare.figures import publish
from statera._r import session

_LME4 = """best <- function(formula, tables, family, reml) {
  formula <- as.formula(formula, env = new.env())
  unname(vapply(seq_along(tables), function(k) tryCatch({
    fit <- if (family == "gaussian") {
      control <- lme4::lmerControl(calc.derivs = FALSE)
      lme4::lmer(formula, tables[[k]], REML = reml[k], control = control)
    } else {
      control <- lme4::glmerControl("nloptwrap", calc.derivs = FALSE, tolPwrss = 1e-10)
      lme4::glmer(formula, tables[[k]], family, control = control)
    }
    as.numeric(logLik(fit))
  }, error = function(e) NA_real_), 0))
}"""

MODELS = {
    "one factor": ("y ~ x + w + (1 | g)", "gaussian"),
    "slopes": ("y ~ x + t + (t | g)", "gaussian"),
    "slopes of the covariate": ("y ~ x + (x | g)", "gaussian"),
    "crossed": ("y ~ x + (1 | g) + (1 | h)", "gaussian"),
    "nested": ("y ~ x + (1 | g) + (1 | g:h)", "gaussian"),
    "Poisson": ("y ~ x + (1 | g)", "poisson"),
}


def design(kind: str, seed: int, conflict: bool = True) -> pd.DataFrame:
    """x, and sometimes w, vary mostly between groups. With `conflict`, they have another slope
    there. Sizes, balance, spreads and slopes are all drawn."""
    rng = np.random.default_rng([seed, list(MODELS).index(kind)])
    groups, size = rng.integers(6, 41), rng.integers(3 if kind == "one factor" else 6, 21)
    counts = (
        np.full(groups, size)
        if rng.random() < 0.5
        else 1 + rng.poisson(rng.exponential(size, groups))
    )
    g = np.repeat(np.arange(groups), counts)
    n, h = len(g), rng.integers(12 if kind == "crossed" else 3, size=len(g))

    def log_uniform(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    def effects(codes: np.ndarray, low: float, high: float) -> np.ndarray:
        return rng.normal(0, log_uniform(low, high), codes.max() + 1)[codes]

    second = {"crossed": h, "nested": 3 * g + h}.get(kind)
    columns, eta = {"g": g, "h": h, "t": rng.normal(size=n)}, effects(g, 0.05, 1)
    for name in ("x", "w") if kind == "one factor" else ("x",):
        centres = [effects(g, 2, 30) * (name == "x" or rng.random() < 0.5)]
        if second is not None:
            centres.append(effects(second, 2, 30) * (rng.random() < 0.6))
        columns[name] = sum(centres) + rng.normal(size=n)
        within = log_uniform(0.1, 2) * rng.choice([-1, 1])
        eta += within * (columns[name] - sum(centres))
        for centre in centres:
            between = rng.normal(0, 0.03 if kind == "Poisson" else 1)
            eta += (between if conflict else within) * centre
    if second is not None:
        eta += effects(second, 0.05, 1)
    if kind.startswith("slopes"):
        eta += effects(g, 0.05, 1) * (columns["t"] if kind == "slopes" else 0.1 * columns["x"])
    y = rng.poisson(np.exp(1 + eta.clip(-8, 8) / 2)) if kind == "Poisson" else rng.normal(eta)
    return pd.DataFrame(columns | {"y": y})


def exact_best(data: pd.DataFrame, reml: bool) -> float:
    """The one-factor profile from sums of squares within and between groups, on a fine grid."""
    both = data[["x", "w", "y"]].assign(one=1.0)[["one", "x", "w", "y"]]
    groups = both.groupby(data["g"])
    within = (both - groups.transform("mean")).to_numpy()
    means, sizes = groups.mean().to_numpy(), groups.size().to_numpy()
    ratios, dof = np.append(0, np.geomspace(1e-5, 1e7, 1500))[:, None], len(data) - 3 * reml
    between = np.einsum("rj,ja,jb->rab", 1 / (ratios + 1 / sizes), means, means, optimize=True)
    logs = 2 * np.log(np.einsum("raa->ra", np.linalg.cholesky(within.T @ within + between)))
    deviance = np.log1p(ratios * sizes).sum(axis=1) + reml * logs[:, :3].sum(axis=1)
    return float(-(deviance + dof * (1 + np.log(2 * np.pi / dof) + logs[:, 3])).min() / 2)


def fit(kind: str, data: pd.DataFrame, reml: bool) -> tuple[float, bool]:
    """The log-likelihood, and whether the fit warned of a second maximum."""
    formula, family = MODELS[kind]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        llf = st.glmer(formula, data, family, REML=reml).llf
    return llf, any("second maximum" in str(each.message) for each in caught)


def trial(kind: str, seeds: range, conflict: bool = True) -> dict[str, object]:
    formula, family = MODELS[kind]
    tables = [design(kind, seed, conflict) for seed in seeds]
    reml = np.array([family == "gaussian" and seed % 2 == 0 for seed in seeds])
    ours, warned = np.array([fit(kind, *pair) for pair in zip(tables, reml, strict=True)]).T
    if kind == "one factor":
        theirs = np.array([exact_best(*pair) for pair in zip(tables, reml, strict=True)])
    else:
        arguments = {"formula": formula, "tables": tables, "family": family, "reml": reml}
        theirs = session.run_code(_LME4, "best", arguments, ["lme4"]).value
    return {
        "Design": kind + ", one slope" * (not conflict),
        "Fits": len(seeds),
        "Held against": "exact profile" if kind == "one factor" else "lme4",
        "Below it by 0.001": int((ours < theirs - 1e-3).sum()),
        "Above it by 0.1": int((ours > theirs + 0.1).sum()),
        "Warns of a second maximum": int(warned.sum()),
    }


def main() -> None:
    first = next((int(word) for word in sys.argv[1:] if word.isdigit()), 10_000)
    rows = [trial("one factor", range(first, first + 1000), conflict) for conflict in (True, False)]
    rows += [trial(kind, range(first, first + 100)) for kind in list(MODELS)[1:]]
    publish("mixed-maximum", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
