"""The joint adjustment of a network against R's lm."""

from pathlib import Path
from typing import Any, Protocol

import numpy as np
import pandas as pd
from scipy import sparse

from statera._core.types import FloatArray, IntArray
from statera._r import session
from statera._r.comparison import Comparison, weigh
from statera.changepoint.homogenisation.fit import Network, Options, on_fitted_scale
from statera.changepoint.inputs import Record
from statera.changepoint.r.profiles import label_row

SCRIPT = [Path(__file__).with_name(f"{part}.R") for part in ("profiles", "homogenisation")]


class Shown(Protocol):
    """The public side of `Homogenised`, which the check reads as a user would."""

    breaks: pd.DataFrame
    trends: pd.DataFrame
    nobs: int
    n_outliers: int
    seconds: float

    @property
    def adjusted(self) -> pd.DataFrame | FloatArray: ...


def compare(
    fit: Shown,
    record: Record,
    options: Options,
    network: Network,
    steps: tuple[IntArray, IntArray, FloatArray],
    layout: tuple[IntArray, bool, tuple[int, ...] | None],
    time: FloatArray,
) -> Comparison:
    """See `Homogenised.compare_r`. `steps` holds each break's column of y and its position."""
    used = network.used
    sites, positions, _ = steps
    pairs = sparse.triu(network.links, format="coo")
    values = on_fitted_scale(record.values[:, used], options.ratio)
    arguments: dict[str, Any] = {
        "y": record.values,
        "used": used + 1,
        "ratio": options.ratio,
        "time": time,
        "seasons": record.time_covariates,
        "offsets": values - network.anomalies * network.scales,
        "scales": network.scales,
        "links": {"first": pairs.row + 1, "second": pairs.col + 1, "weight": pairs.data},
        "row_weights": network.row_weights,
        "breaks": {"site": sites + 1, "position": positions},
        "profiles": [each._asdict() for each in network.profiles],
    }
    run = session.run_script(SCRIPT, "check_homogenisation", arguments, ["Matrix"])
    theirs = run.value

    order, _, grid = layout
    adjusted = np.asarray(fit.adjusted)
    adjusted = (adjusted if grid is None else np.moveaxis(adjusted, grid[2], 0))[order]
    breaks = fit.breaks
    shifts = np.atleast_1d(theirs["shifts"])
    slack = 1e-6 * network.scales.max()
    listed = record.sites.to_flat_index().get_indexer(breaks["site"])
    rows = [
        weigh("shifts", breaks["shift"], shifts, atol=slack),
        weigh(
            "adjusted series",
            adjusted.reshape(record.values.shape),
            theirs["adjusted"],
            atol=0 if options.ratio else 10 * slack,
            rtol=10 * slack if options.ratio else 1e-12,
        ),
        weigh("trends", fit.trends.iloc[used], theirs["trends"], atol=10 * slack / time[-1]),
        weigh("intervals", breaks[["lower", "upper"]], np.reshape(theirs["intervals"], (-1, 2))),
        weigh(
            "sites and positions, as R was given them",
            [listed, breaks["position"]],
            [sites, positions],
        ),
        weigh("values used, and outliers", [fit.nobs, fit.n_outliers], theirs["counts"]),
        label_row(record.times, [breaks]),
    ]
    if options.ratio:
        rows.append(weigh("ratios", breaks["ratio"], np.exp(shifts), rtol=slack))
    notes = [
        "R fitted all levels to the differences between neighbours. It was given the breaks, the "
        "weights, the outliers, and each station's seasons and drift; it did not repeat the search."
    ]
    if theirs["sparse"]:
        notes.append("The network is too large for lm, so R solved the same equations with Matrix.")
    left = {"breaks.pvalue": "from the search", "breaks.known": "an input"}
    main = ("shifts", "adjusted series", "trends")
    return Comparison("lm", rows, [run], fit.seconds, notes, left, main=main)
