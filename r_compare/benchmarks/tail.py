"""Tail regression beside the paper's glmer recipe, and its growth with the data.

With --slow, also the crypto case, for which glmer needs five to ten minutes.
"""

import warnings
from functools import partial

import pandas as pd

import statera as st
from r_compare.cases.tail import CRYPTO_FORMULA, crypto
from r_compare.data import MissingData
from r_compare.figures import publish
from r_compare.options import SLOW
from r_compare.timing import median_seconds, peak_bytes
from statera.tail.r.arguments import run_in_r

FORMULA = "y ~ x + (1 | group)"


def _beside_glmer(name: str, formula: str, data: pd.DataFrame, **rule: float) -> pd.DataFrame:
    call = partial(st.tail_regression, formula, data, **rule)
    ours, selection = median_seconds(call), call().record().selection
    times = [run_in_r(selection, "gamma_recipe").value["seconds"].item()]
    while sum(times) < 10 and len(times) < 5:
        times.append(run_in_r(selection, "gamma_recipe").value["seconds"].item())
    theirs = float(pd.Series(times).median())
    return pd.DataFrame(
        [{"Case": name, "statera, ms": 1e3 * ours, "glmer, s": theirs, "Ratio": theirs / ours}]
    )


def _growth() -> pd.DataFrame:
    rows = []
    for groups, size in [(150, 100), (150, 1000), (1500, 100), (1500, 1000), (15000, 100)]:
        data = st.tail.simulate_tail(groups, size, seed=1)
        call = partial(st.tail_regression, FORMULA, data, threshold=1)
        cost = {"ms": 1e3 * median_seconds(call, budget=4), "Peak MB": peak_bytes(call) / 1e6}
        rows.append({"Groups": groups, "Rows each": size} | cost)
    table = pd.DataFrame(rows)
    smaller = table.reindex([-1, 0, 0, 1, 2]).reset_index()
    table["Time, against a tenth"] = table["ms"] / smaller["ms"]
    table["Memory, against a tenth"] = table["Peak MB"] / smaller["Peak MB"]
    return table


def _models() -> pd.DataFrame:
    calls = {
        "Pareto, quantile=0.9": {"quantile": 0.9},
        'model="gpd", quantile=0.9': {"quantile": 0.9, "model": "gpd"},
        "Pareto, automatic threshold": {},
        'Pareto, quantile=0.9, cluster="date"': {"quantile": 0.9, "cluster": "date"},
    }
    fits = (partial(st.tail_regression, CRYPTO_FORMULA, crypto(), **x) for x in calls.values())
    table = pd.DataFrame({"Crypto": list(calls), "ms": [1e3 * median_seconds(x) for x in fits]})
    return table.assign(Ratio=table["ms"] / table["ms"][0])


def main() -> None:
    warnings.simplefilter("ignore", st.DataWarning)  # the crypto case has no scale= or cluster=
    data = st.tail.simulate_tail(150, 100, seed=1)
    publish("tail-speed", _beside_glmer("150 groups x 100", FORMULA, data, threshold=1))
    publish("tail-growth", _growth())
    try:
        publish("tail-speed-models", _models())
    except MissingData as missing:
        print(f"The crypto case {missing}")
    if SLOW:
        publish(
            "tail-speed-crypto", _beside_glmer("Crypto", CRYPTO_FORMULA, crypto(), quantile=0.9)
        )


if __name__ == "__main__":
    main()
