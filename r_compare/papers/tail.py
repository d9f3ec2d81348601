"""Momoki and Yoshida's Table 3 and normality check, and the coverage of our intervals."""

import numpy as np
import pandas as pd
from scipy import stats

import statera as st
from r_compare.figures import publish
from statera._core.parallel import parallel_map
from statera.tail import direct_estimates, fixed_effects, simulate_tail

FORMULA = "y ~ x + (1 | group)"
LARGE, SMALL = 130, 20
TABLE_3 = {  # normal type: mixed, fixed effects, direct
    "Variance, large groups": (7.89e-3, 9.97e-3, 1.01e-2),
    "Variance, small groups": (1.69e-2, 4.25e-2, 4.59e-2),
    "Bias, small groups": (0.120, 0.177, 0.157),
    "Bias, large groups": (-1.77e-3, -4.39e-3, -9.50e-3),
    "Mean of the slope": (0.2, 0.2, 0.2),
    "Variance of the slope": (6.78e-5, 6.78e-5, 1.23e-4),
}


def _table_3_run(_: None, seed: int) -> np.ndarray:
    """Methods by (error of each group's intercept, then the slope)."""
    rng, parts, truth = np.random.default_rng([3, seed]), [], []
    for groups, size, law in ((LARGE, 100, "pareto"), (SMALL, 20, "hall")):
        truth.append(stats.norm.ppf(np.arange(1, groups + 1) / (groups + 1), scale=12**-0.5))
        part = simulate_tail(
            groups, size, distribution=law, intercept=0, effects=truth[-1], seed=rng
        )
        parts.append(part.assign(group=part["group"] + LARGE * len(parts)))
    data = pd.concat(parts)
    mixed = st.tail_regression(FORMULA, data, threshold=1)
    rows = [[*(mixed.random_effects["group"].iloc[:, 0] + mixed.params.iloc[0]), mixed.params["x"]]]
    for method in (fixed_effects, direct_estimates):
        table = method(FORMULA, data, threshold=1).coefficients
        rows.append([*table["(Intercept)"], table["x"].mean()])
    return np.array(rows) - np.concatenate([*truth, [0]])


def table_3(runs: int = 4000) -> pd.DataFrame:
    errors = np.array(parallel_map(_table_3_run, None, range(runs)))
    large, small, slope = errors[..., :LARGE], errors[..., LARGE:-1], errors[..., -1]
    ours = [
        large.var(axis=0, ddof=1).mean(axis=1),
        small.var(axis=0, ddof=1).mean(axis=1),
        small.mean(axis=(0, 2)),
        large.mean(axis=(0, 2)),
        slope.mean(axis=0),
        slope.var(axis=0, ddof=1),
    ]
    return pd.DataFrame(
        {
            "Quantity": name * (method == "mixed"),
            "Method": method,
            "Paper": paper,
            "statera": value,
            "Off by": f"{value / paper - 1:+.1%}",
        }
        for (name, printed), values in zip(TABLE_3.items(), ours, strict=True)
        for method, paper, value in zip(("mixed", "fixed", "direct"), printed, values, strict=True)
    )


def _normality_run(design: tuple[int, int, str], seed: int) -> list[float]:
    """Corollary 1's three standardised estimates, then whether each interval covers."""
    groups, size, covariate = design
    data = simulate_tail(groups, size, covariate=covariate, seed=np.random.default_rng([1, seed]))
    fit, truth = st.tail_regression(FORMULA, data, threshold=1), np.array([-0.5, 0.2])
    error, variance = (fit.params - truth).to_numpy(), fit.cov_re["group"].iloc[0, 0]
    standardised = [
        error[0] * np.sqrt(groups / 0.2),
        error[1] * np.sqrt(groups * size),
        (variance - 0.2) * np.sqrt(groups / 2) / 0.2,
    ]
    z = stats.norm.ppf(0.975)
    covered = [
        np.abs(error) < z * np.sqrt(np.diag(fit.cov_params(kind)))
        for kind in ("observed", "theorem")
    ]
    index, true_index = (
        fit.tail_index(),
        np.exp(np.log(data["tail_index"]).groupby(data["group"]).mean()),
    )
    return [
        *standardised,
        *np.concatenate(covered),
        abs(variance - 0.2) < z * fit.cov_re_errors["group"].iloc[0, 0],
        true_index.between(index["lower"], index["upper"]).mean(),
    ]


def normality(runs: int = 1000) -> tuple[pd.DataFrame, pd.DataFrame]:
    shapes, coverage = [], []
    for design in [
        (20, 10, "normal"),
        (40, 20, "normal"),
        (150, 100, "normal"),
        (150, 100, "uniform"),
    ]:
        results, label = (
            np.array(parallel_map(_normality_run, design, range(runs))),
            "{} x {}, {}".format(*design),
        )
        for name, z in zip(("intercept", "slope", "variance"), results.T, strict=False):
            distance = stats.kstest(z, "norm")
            shapes.append(
                [
                    label * (name == "intercept"),
                    name,
                    z.mean(),
                    z.std(ddof=1),
                    stats.skew(z),
                    distance.statistic,
                ]
            )
        coverage.append([label, *(f"{share:.1%}" for share in results[:, 3:].mean(axis=0))])
    intervals = [
        "Intercept",
        "Slope",
        "Intercept, Theorem 1",
        "Slope, Theorem 1",
        "Variance",
        "Group's index",
    ]
    return (
        pd.DataFrame(
            shapes, columns=["Design", "Estimate", "Mean", "SD", "Skewness", "Kolmogorov distance"]
        ),
        pd.DataFrame(coverage, columns=["Design", *intervals]),
    )


def main() -> None:
    publish("tail-table-3", table_3())
    shapes, coverage = normality()
    publish("tail-normality", shapes)
    publish("tail-coverage", coverage)


if __name__ == "__main__":
    main()
