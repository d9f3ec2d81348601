"""How often the R check calls a right tail regression wrong. --runs=N sets the fits per row."""

import sys
import warnings
from collections import Counter

import numpy as np
import pandas as pd

import statera as st
from r_compare.figures import publish
from statera.tail import fixed_effects, simulate_tail

GROUPED = "y ~ x + (1 | group)"
FITS = {
    "Automatic threshold": lambda d: st.tail_regression(GROUPED, d),
    "Exact power law, by lme4": lambda d: st.tail_regression(GROUPED, d, quantile=0.8),
    "scale= and cluster=": lambda d: st.tail_regression(GROUPED, d, scale="~ x", cluster="date"),
    "Censored": lambda d: st.tail_regression("capped ~ (1 | group)", d, censored="limited"),
    "GPD": lambda d: st.tail_regression("y ~ (1 | group)", d, model="gpd"),
    "One series": lambda d: st.tail_regression("y ~ x", d),
    "Fixed effects, by glm": lambda d: fixed_effects(GROUPED, d, top=25),
}


def _data(seed: int) -> pd.DataFrame:
    law = ("pareto", "student", "burr")[seed % 3]
    data = simulate_tail(6, 120, distribution=law, intercept=-1.1, slope=0.1, seed=seed)
    limit = data["y"].quantile(0.98)
    columns = {"capped": data["y"].clip(upper=limit), "limited": data["y"] > limit}
    return data.assign(date=np.arange(len(data)) % 120, **columns)


def main() -> None:
    runs = next((int(x[7:]) for x in sys.argv if x.startswith("--runs=")), 200)
    warnings.simplefilter("ignore", st.StateraWarning)
    rows = []
    for name, make in FITS.items():
        verdicts = Counter(dict.fromkeys(("agrees", "R differs", "disagrees", "not converged"), 0))
        for seed in range(runs):
            fit = make(_data(seed))
            comparison = fit.compare_r() if fit.converged else None
            verdicts[comparison.verdict if comparison else "not converged"] += 1
            if comparison and not comparison.ok:
                wrong = comparison.table.query("verdict == 'disagrees'").iloc[:, :5]
                print(f"{name}, seed {seed}:\n{wrong.to_string()}", flush=True)
        rows.append({"Fit": name, "Runs": runs, **verdicts})
    publish("tail-checks", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
