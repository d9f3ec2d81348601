"""Large crossed designs beside gpboost's iterative method, on all cores.

The model is linear. `--slow` adds 0/1 data, and ten million rows.
Each fit has a process of its own, so that it can be stopped and its peak memory is its own.
"""

import json
import subprocess
import sys
import time
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

import statera as st
from r_compare.figures import publish
from r_compare.options import SLOW
from r_compare.trials.glmer_large import TWO, Trial, simulate

Size = tuple[int, int, int]
MILLION, TEN_MILLION = (1_000_000, 50_000, 20_000), (10_000_000, 200_000, 50_000)
SIZES = [(100_000, 2_000, 1_000), (500_000, 10_000, 5_000), MILLION]
PATIENCE = 32  # seconds after which gpboost is stopped


def peak_gigabytes() -> float:
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def _statera(data: pd.DataFrame, family: str) -> dict[str, object]:
    start = time.perf_counter()
    fit = st.glmer(TWO, data, family, REML=False)
    error = fit.monte_carlo.llf_error if fit.monte_carlo else 0.0
    return {"seconds": time.perf_counter() - start, "llf": fit.llf, "error": error}


def _gpboost(data: pd.DataFrame, family: str) -> dict[str, object]:
    """Without standard errors, and given the matrices ready made."""
    import gpboost

    groups, x = data[["u", "v"]].to_numpy(), np.column_stack([np.ones(len(data)), data["x"]])
    print(flush=True)
    start = time.perf_counter()
    model = gpboost.GPModel(
        likelihood={"binomial": "bernoulli_logit"}.get(family, family),
        group_data=groups,
        matrix_inversion_method="iterative",
    )
    model.fit(y=data["y"].to_numpy(), X=x)
    seconds = time.perf_counter() - start
    return {"seconds": seconds, "llf": -float(model.get_current_neg_log_likelihood())}


def _measure(tool: str, family: str, size: Size) -> dict[str, float] | None:
    """None if gpboost's fit outlasts our patience."""
    command = [sys.executable, "-m", __spec__.name, "--one", tool, family, *map(str, size)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as child:
        assert child.stdout
        if tool == "gpboost":
            child.stdout.readline()  # its data are ready, and its clock starts
            try:
                child.wait(PATIENCE)
            except subprocess.TimeoutExpired:
                child.kill()
                return None
        return json.loads(child.stdout.read().splitlines()[-1])


def _ours(family: str, size: Size) -> tuple[dict[str, object], dict[str, float]]:
    found = _measure("statera", family, size)
    assert found
    row = {"Rows": f"{size[0]:,}", "Levels": f"{size[1]:,} x {size[2]:,}"}
    return row | {"Seconds": found["seconds"]}, found


def beside_gpboost(family: str) -> pd.DataFrame:
    rows = []
    for size in SIZES[family != "gaussian" :]:
        row, ours = _ours(family, size)
        peer = _measure("gpboost", family, size)
        ratio = (peer["seconds"] if peer else PATIENCE) / ours["seconds"]
        rows.append(
            row
            | {
                "gpboost": peer["seconds"] if peer else f"over {PATIENCE}",
                "Times statera": ratio if peer else f"over {ratio:.2g}",
                "Monte Carlo error of llf": ours["error"],
                "gpboost's llf differs by": peer["llf"] - ours["llf"] if peer else np.nan,
            }
        )
    return pd.DataFrame(rows)


def growth() -> pd.DataFrame:
    found = [_ours("gaussian", size) for size in (MILLION, TEN_MILLION)]
    return pd.DataFrame(
        row
        | {
            "Times the first": ours["seconds"] / found[0][1]["seconds"],
            "Peak of the process, GB": ours["peak"],
        }
        for row, ours in found
    )


def main() -> None:
    if sys.argv[1:2] == ["--one"]:
        tool, family, *size = sys.argv[2:]
        rows, users, items = map(int, size)
        data = simulate(Trial("", family=family), rows, users, items, seed=1)
        found = (_gpboost if tool == "gpboost" else _statera)(data, family)
        print(json.dumps(found | {"peak": peak_gigabytes()}))
        return
    if SLOW:
        publish("glmer-growth", growth())
    if not find_spec("gpboost"):
        print("Skipped gpboost: install the bench extra.")
        return
    for family in ("gaussian", "binomial") if SLOW else ("gaussian",):
        publish(f"glmer-large-{family}", beside_gpboost(family))


if __name__ == "__main__":
    main()
