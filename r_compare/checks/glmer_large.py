"""False "disagrees" of compare_r() on the iterative path, over the designs of the trial.

`--runs N` sets the data sets per design.
"""

import argparse

import pandas as pd

import statera as st
from r_compare.figures import publish
from r_compare.trials.glmer_large import TRIALS, simulate


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--runs", type=int, default=1)
    runs, verdicts = parser.parse_known_args()[0].runs, []
    for trial in TRIALS:
        for seed in range(runs):
            data = simulate(trial, 100 * max(trial.rows_per_level // 2, 3), 100, 50, seed)
            options = {"ziformula": trial.ziformula, "solver": "iterative"}
            comparison = st.glmer(trial.formula, data, trial.family, **options).compare_r()
            verdicts.append(comparison.verdict)
            if not comparison.ok:
                print(trial.name, seed, comparison.table.query("verdict == 'disagrees'"), sep="\n")
    counts = {name: verdicts.count(name) for name in ("agrees", "R differs", "disagrees")}
    publish("glmer-iterative-check", pd.DataFrame([{"Fits": len(verdicts), **counts}]))


if __name__ == "__main__":
    main()
