"""The R check's verdicts on ordinary tail regressions."""

from functools import partial

import numpy as np
import pandas as pd

import statera as st
from r_compare.checks._tally import tally
from statera._core.results import Result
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


def ordinary_fit(kind: str, seed: int) -> Result:
    return FITS[kind](_data(seed))


if __name__ == "__main__":
    tally("tail-checks", {kind: partial(ordinary_fit, kind) for kind in FITS})
