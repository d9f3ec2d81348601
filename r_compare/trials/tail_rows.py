"""How often tail regression warns of dependent rows, where it should and where it should not.

--quick takes a tenth of the runs, on other seeds.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy import signal, stats

import statera as st
from r_compare.cases.tail import stocks
from r_compare.figures import publish
from r_compare.options import QUICK
from r_compare.trials.tail import GROUPS, average, by_date, market


def autoregressive(ar: float, rng: np.random.Generator, dates: int = 300) -> pd.DataFrame:
    """Each group is a Gaussian autoregression of its own, brought to Burr's law."""
    z = signal.lfilter([np.sqrt(1 - ar**2)], [1, -ar], rng.normal(size=(GROUPS, dates + 50))).T
    return by_date(np.sqrt(1 / stats.norm.sf(z[50:]) - 1), rng)


def _sorted_by_copy(rng: np.random.Generator) -> pd.DataFrame:
    data = autoregressive(0, rng)
    return data.iloc[np.argsort(data["y"] * rng.lognormal(0, 0.5, len(data)))]


def _uneven_rate(rng: np.random.Generator) -> pd.DataFrame:
    """Above 3 the law is the same for all rows, but x and the group decide how many get there."""
    data = by_date(1 + rng.pareto(2, (300, GROUPS)), rng)
    return data.assign(y=data["y"] * np.exp(0.7 * data["x"] + 0.4 * data["g"] / GROUPS))


def _shuffled_stocks(rng: np.random.Generator) -> pd.DataFrame:
    return by_date(rng.choice(stocks()["loss"], (300, GROUPS), replace=False), rng)


def _shuffled_factor(rng: np.random.Generator) -> pd.DataFrame:
    return by_date(market("factor", rng, 300), rng).sample(frac=1, random_state=rng)


ROWS: dict[str, Callable[[np.random.Generator], pd.DataFrame]] = {
    "independent": partial(autoregressive, 0),
    "independent, 40 dates": partial(autoregressive, 0, dates=40),
    "independent, sorted by y": lambda rng: autoregressive(0, rng).sort_values("y"),
    "independent, sorted by a noisy copy of y": _sorted_by_copy,
    "independent, uneven rate": _uneven_rate,
    "stocks' losses, drawn at random": _shuffled_stocks,
    **{f"autoregression {ar}": partial(autoregressive, ar) for ar in (0.3, 0.6, 0.9)},
    "GARCH": lambda rng: by_date(market("GARCH", rng, 300), rng),
    "factor": lambda rng: by_date(market("factor", rng, 300), rng),
    "factor, groups start at different dates": lambda rng: ROWS["factor"](rng).query(
        "date >= 5 * g"
    ),
    "factor, shuffled, dates in the index": lambda rng: _shuffled_factor(rng).set_index("date"),
    "factor, shuffled": _shuffled_factor,
}


def rows_run(case: str, rng: np.random.Generator) -> dict[str, float]:
    """What the call without cluster= finds where there is nothing, and whether it says so."""
    threshold = 3.0 if "uneven" in case else None
    fit = st.tail_regression("y ~ x + (1 | g)", ROWS[case](rng), threshold=threshold)
    slope, differ = fit.pvalues["x"] < 0.05, fit.lr_test().pvalue < 0.05
    named = any("cluster=" in note for note in fit.summary().notes)
    return {
        "False slope": slope,
        "False differences": differ,
        "Names cluster=": named,
        "Either false, in silence": (slope or differ) and not named,
    }


def main() -> None:
    runs = 20 if QUICK else 200
    table = pd.DataFrame([{"Rows": k} | average(partial(rows_run, k), runs) for k in ROWS])
    shares = table.drop(columns=["Rows", "Runs", "Warned"]).map("{:.1%}".format)
    publish("tail-rows", table[["Rows", "Runs"]].join(shares))


if __name__ == "__main__":
    main()
