"""Size and power of the permutation test, the adjustment and the cross-correlogram."""

from typing import Any

import numpy as np
import pandas as pd

import statera as st
from r_compare.figures import publish
from statera.pointprocess import simulate_cox

RUNS, N = 1000, 200
DAYS = np.arange(N)
PATTERN = 2.5 + DAYS / N + np.array([0.2, 0.3, 0.3, 0.2, 0.1, -0.5, -0.6])[DAYS % 7]
ADJUST = {"trend": 1, "season": 7}
PERMUTE = {"method": "permutation", "n_boot": 99}
SETTINGS: list[tuple[str, dict[str, Any], dict[str, Any]]] = [
    ("Independent; asymptotic", {}, {}),
    ("Independent; permutation", {}, PERMUTE),
    ("Independent, a fifth unobserved; permutation", {}, PERMUTE | {"unobserved": DAYS % 11 < 2}),
    ("Independent, sd 0.3; asymptotic", {"sd": 0.3}, {}),
    ("Trend and week, sd 0.3; not adjusted", {"mean": PATTERN, "sd": 0.3}, {}),
    ("Trend and week; adjusted", {"mean": PATTERN}, ADJUST),
    ("Trend and week, sd 0.3; adjusted", {"mean": PATTERN + 1, "sd": 0.3}, ADJUST),
    ("Trend and week; adjusted, permutation", {"mean": PATTERN}, ADJUST | PERMUTE),
    ("Trend, week and AR 0.5; adjusted", {"mean": PATTERN, "ar": 0.5}, ADJUST),
]


def one_fit(model: dict[str, Any], options: dict[str, Any], rng: Any, max_lag: int = 14) -> Any:
    points = simulate_cox(N, seed=rng, **model).points
    return st.point_acf(points, window=(0, 1), max_lag=max_lag, seed=rng, **options)


def correlograms(rng: np.random.Generator) -> None:
    rows = []
    for name, model, options in SETTINGS:
        pvalues = []
        for _ in range(RUNS):
            fit = one_fit(model, options, rng)
            pvalues.append([*fit.pvalues, fit.portmanteau.pvalue])
        share = (np.array(pvalues) <= 0.05).mean(axis=0)
        rows.append((name, share[0], share[6], share[:-1].mean(), share[:-1].max(), share[-1]))
    columns = ["Series; method", "Lag 1", "Lag 7", "Mean of 14 lags", "Worst lag", "Portmanteau"]
    publish("pointprocess-size", pd.DataFrame(rows, columns=columns))


def cross_correlograms(rng: np.random.Generator) -> None:
    rows = []
    for name, model, options, linked in [
        ("Unrelated, white", {}, {}, False),
        ("Unrelated, both AR 0.75", {"ar": 0.75}, {}, False),
        ("Unrelated, same trend and week; adjusted", {"mean": PATTERN}, ADJUST, False),
        ("Second follows the first by 2 periods", {}, {}, True),
    ]:
        pvalues = []
        for _ in range(RUNS // 2):
            series = simulate_cox(N, seed=rng, **model)
            first = st.point_acf(series.points, window=(0, 1), max_lag=1, **options)
            follower = {"mean": 3 + 0.5 * np.roll(series.latent, 2), "sd": 0.5}
            cross = first.cross(one_fit(follower if linked else model, options, rng, 1), max_lag=3)
            pvalues.append([cross.pvalues[2], *cross.pvalues.drop(2), cross.pvalue])
        share = (np.array(pvalues) <= 0.05).mean(axis=0)
        rows.append((name, share[0], share[1:-1].mean(), share[-1]))
    columns = ["Two series", "Lag 2", "Mean of other lags", "Bonferroni"]
    publish("pointprocess-cross", pd.DataFrame(rows, columns=columns))


def main() -> None:
    correlograms(np.random.default_rng(2))
    cross_correlograms(np.random.default_rng(3))


if __name__ == "__main__":
    main()
