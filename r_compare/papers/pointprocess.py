"""The design of Gervini's Figures 1-8."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

import statera as st
from r_compare.figures import publish
from statera.pointprocess import simulate_cox

RUNS = 500
DESIGNS = [
    ("1, 5", "AR", 1, (0, 0.25, 0.5, 0.75)),
    ("2, 6", "MA", 1, (1, 3.732)),
    ("3, 7", "AR", 5, (0.25, 0.5, 0.75)),
    ("4, 8", "MA", 5, (1, 3.732)),
]
# Shares above the bound at lags 1-3 in an independent run of the design, and in the paper's text.
REFERENCE = {
    (0, 100): ("0.05, 0.05, 0.06", "about 0.10"),
    (0.25, 100): ("0.41, 0.06, 0.08", "0.40 at lag 1"),
    (0.25, 200): ("0.65, 0.08, 0.06", "at least 0.75 at lag 1"),
    (0.5, 100): ("0.94, 0.42, 0.15", "near 1, at least 0.40"),
    (0.75, 100): ("1.00, 0.97, 0.76", "near 1, near 1, at least 0.75"),
}


def joined(values: Any) -> str:
    return ", ".join(f"{value:.2f}" for value in values)


def main() -> None:
    warnings.simplefilter("ignore", st.DataWarning)
    rng, rows, beside = np.random.default_rng(1), [], []
    for numbers, kind, lag, values in DESIGNS:
        shown = [1, 2, 3] if lag == 1 else [1, 5, 10]
        for value in values:
            for n in (50, 100, 200, 400)[lag > 1 :]:
                acf, above = [], []
                for _ in range(RUNS):
                    series = simulate_cox(n, lag=lag, seed=rng, **{kind.lower(): value})
                    options = {"max_lag": shown[-1], "alpha": 0.1, "estimator": "paper"}
                    fit = st.point_acf(series.points, window=(0, 1), **options)
                    acf.append(fit.acf.to_numpy()[np.subtract(shown, 1)])
                    above.append(acf[-1] > fit.bound)
                model, share = f"{'S' * (lag > 1)}{kind} {value}", joined(np.mean(above, 0))
                truth = joined(series.true_acf(10)[shown])
                rows.append(
                    (numbers, model, n, str(shown)[1:-1], truth, joined(np.mean(acf, 0)), share)
                )
                if (kind, lag) == ("AR", 1) and (value, n) in REFERENCE:
                    beside.append((str(value), n, share, *REFERENCE[value, n]))
    columns = ["Figures", "Model", "n", "Lags", "True", "Mean estimate", "Share above"]
    publish("pointprocess-paper", pd.DataFrame(rows, columns=columns))
    columns = ["a", "n", "statera", "Independent run", "Paper's text"]
    publish("pointprocess-reference", pd.DataFrame(beside, columns=columns))


if __name__ == "__main__":
    main()
