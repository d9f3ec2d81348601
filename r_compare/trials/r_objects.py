"""`to_r()` on other people's mixed models: R's log-likelihood at our estimate beside ours.

The corpus is external: see `r_compare.data`. Arguments, if any, are the ids of the models to run.
"""

import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd

import statera as st
from r_compare.figures import publish
from r_compare.trials.mixed_corpus import arguments, entries

TOLERANCE = 1e-4
# glmmTMB's logLik() is NA wherever its Hessian is not positive definite, as at a zero variance.
_LLF = 'function(m) if (inherits(m, "glmmTMB")) -m$fit$objective else as.numeric(logLik(m))'


def outcome(entry: dict[str, Any]) -> tuple[str, str, float]:
    """R's class, what became of the model, and the gap in the log-likelihood."""
    from rpy2 import robjects

    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", st.StateraWarning)
        try:
            fit = st.glmer(**arguments(entry))
        except st.InputError:
            return "", "statera refuses the model", np.nan
        said.clear()
        made = fit.to_r()
    kind, last = made.rclass[0], str(said[-1].message) if said else ""
    if kind == "list":
        return "data frames", last.partition(". ")[0] + ".", np.nan
    gap = abs(robjects.r(_LLF)(made)[0] - fit.llf)
    if gap <= TOLERANCE:
        return kind, f"Within {TOLERANCE:g}", gap
    known = " ".join(fit._counterpart(portable=True).notes)
    return kind, known or "Unexplained", gap


def main() -> None:
    rows, wanted = [], [int(word) for word in sys.argv[1:] if word.isdigit()]
    for entry in entries():
        if wanted and entry["id"] not in wanted:
            continue
        try:
            rows.append(outcome(entry))
        except st.RError as error:
            rows.append(("", str(error), np.nan))
        if not rows[-1][1].startswith("Within"):
            print(entry["id"], entry["formula"], entry["family"], *rows[-1], flush=True)
    table = pd.DataFrame(rows, columns=["Class", "Outcome", "gap"]).groupby(["Class", "Outcome"])
    table = table["gap"].agg(**{"Models": "size", "Largest gap": "max"}).reset_index()
    publish("r-objects", table)


if __name__ == "__main__":
    main()
