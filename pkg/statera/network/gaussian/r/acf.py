"""Network autocorrelations, weighed against the package GNAR and their literal formula."""

import numpy as np

from statera._r.comparison import Comparison
from statera.network.gaussian.fit.model import GNARModel
from statera.network.gaussian.r.bridge import (
    NO_PACKAGE,
    TOLERANCE,
    applying,
    run_with_package,
    weigh_both,
)
from statera.network.r.forecast import Checked

_GAPS = "GNAR's NACF reads missing values as 0, and keeps one time's weights for later times"
_PLAIN = "GNAR's pnacf fits its models without the network's distances and direction"


def compare_acf(result: Checked, model: GNARModel, depth: int) -> Comparison:
    """Recompute on dense weights that R builds from the edge list."""
    weighted = model.network.directed or np.ptp(model.network.distances().data) > 0
    faults = applying((_GAPS, model.gaps), (_PLAIN, result.partial and weighted))
    options = {"max_lag": len(result.acf), "depth": depth, "partial": result.partial}
    run = run_with_package("autocorrelations", model, False, **options)
    literal = run.value["literal"].T
    package = run.value.get("package")
    theirs = [None] * len(literal) if package is None else [None, *package.T]
    ours = [result.own, *result.acf.to_numpy().T]
    rows = [
        weigh_both(f"stage {stage}", *values, faults, atol=TOLERANCE, rtol=TOLERANCE)
        for stage, values in enumerate(zip(ours, literal, theirs, strict=True))
    ]
    if package is None:
        notes = [] if model.calendar_names else [NO_PACKAGE]
        return Comparison("the literal formula in R", rows, [run], result.seconds, notes)
    notes = ["R was given the weights that GNARfit uses, not those of weights_matrix."]
    counterpart = "GNAR::pnacf" if result.partial else "GNAR::nacf"
    return Comparison(counterpart, rows, [run], result.seconds, notes)
