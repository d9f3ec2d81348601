"""The R check's verdicts on the iterative path, over the designs of the trial in turn."""

import statera as st
from r_compare.checks._tally import tally
from r_compare.trials.glmer_large import TRIALS, simulate
from statera._core.results import Result


def ordinary_fit(seed: int) -> Result:
    trial = TRIALS[seed % len(TRIALS)]
    data = simulate(trial, 100 * max(trial.rows_per_level // 2, 3), 100, 50, seed // len(TRIALS))
    options = {"ziformula": trial.ziformula, "solver": "iterative"}
    return st.glmer(trial.formula, data, trial.family, **options)


if __name__ == "__main__":
    tally("glmer-iterative-check", {"Iterative solver": ordinary_fit})
