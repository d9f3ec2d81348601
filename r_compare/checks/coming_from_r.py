"""Runs every statera call in the tables of docs/coming-from-r.md, in order, on made-up data."""

import re
import sys
import warnings
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import statera as st
from r_compare.figures import DOCS

N_GROUPS, N_TIMES = 20, 12


def variables() -> dict[str, Any]:
    """The names that the page uses."""
    rng, n = np.random.default_rng(0), N_GROUPS * N_TIMES
    g, time = np.divmod(np.arange(n), N_TIMES)
    x, east, north = rng.normal(size=(3, n))
    eta = 0.4 * x + rng.normal(0, 0.5, N_GROUPS)[g]
    count = rng.poisson(np.exp(1 + eta) * rng.gamma(4, 0.25, n)) * (rng.random(n) > 0.2)
    columns = {
        "y": eta + rng.normal(0, 0.3, (N_GROUPS, N_TIMES)).cumsum(axis=1).ravel(),
        "f": rng.choice(list("abc"), n),
        "h": rng.choice(list("uv"), n),
        "w": rng.uniform(1, 2, n),
        "k": rng.binomial(9, 1 / (1 + np.exp(-eta))),
        "share": 1 / (1 + np.exp(-eta - rng.normal(0, 0.5, n))),
        "amount": rng.gamma(count * 2.0),
        "heavy": 1 + rng.pareto(3, n) * 3,
        "rating": np.digitize(eta + rng.logistic(size=n), [-1, 0, 1]),
    }
    d = pd.DataFrame(columns).assign(g=g, time=time, x=x, east=east, north=north, count=count, n=9)
    net = st.Network.random_bernoulli(N_GROUPS, 0.25, seed=1)
    days = pd.date_range("1981", "2020-12-31")
    return {
        "st": st,
        "d": d,
        "new": d.head(),
        "net": net,
        "A": 1 - np.eye(3),
        "W": net.weights().toarray(),
        "y": st.network.simulate_gnar(net, 100, [0.2], [[0.4]], seed=1),
        "z": rng.normal(size=(100, N_GROUPS)),
        "groups": ["a", "b"] * (N_GROUPS // 2),
        "counts": st.network.simulate_pnar(net, [1, 0.3, 0.3], 100, seed=1),
        "Z": rng.random(N_GROUPS),
        "daily": pd.Series(rng.gamma(0.5, 8, len(days)), days),
    }


def main() -> int:
    warnings.simplefilter("ignore", st.StateraWarning)
    plt.switch_backend("Agg")
    names, calls, failures = variables(), 0, 0
    for line in (DOCS / "coming-from-r.md").read_text("utf-8").splitlines():
        cells = re.split(r"(?<!\\)\|", line)
        for code in re.findall("`(.+?)`", cells[2]) if line.startswith("|") else ():
            calls += 1
            try:
                exec(code.replace(r"\|", "|"), names)
            except Exception as error:
                failures += 1
                print(f"{code}: {error!r}")
            plt.close("all")
    print(f"{calls - failures} of {calls} calls ran.")
    return failures


if __name__ == "__main__":
    sys.exit(main())
