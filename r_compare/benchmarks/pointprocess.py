"""point_acf on ten million events, beside pandas computing only the table of counts."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import statera as st
from r_compare.figures import publish
from r_compare.timing import median_seconds, peak_bytes

EVENTS, DAYS, DAY = 10_000_000, 365, 86_400 * 10**6


def events() -> pd.DataFrame:
    """Unsorted events in the unit square, with a rate that varies from day to day."""
    rng = np.random.default_rng(1)
    rates = rng.lognormal(0, 0.5, DAYS)
    ticks = DAY * rng.choice(DAYS, EVENTS, p=rates / rates.sum()) + rng.integers(DAY, size=EVENTS)
    return pd.DataFrame(
        {"time": ticks.astype("M8[us]"), "x": rng.random(EVENTS), "y": rng.random(EVENTS)}
    )


def by_groupby(table: pd.DataFrame, bins: Any) -> pd.DataFrame:
    ticks = table["time"].astype("int64")
    if "x" in table:
        cell = (table["x"] * bins[0]).astype(int) * bins[1] + (table["y"] * bins[1]).astype(int)
    else:
        cell = ticks % DAY * bins // DAY
    return table.groupby([ticks // DAY, cell]).size().unstack(fill_value=0)


def main() -> None:
    whole, rows = events(), []
    for name, bins, method in (
        ("5 in time", 5, "auto"),
        ("3 x 3 in space", (3, 3), "auto"),
        ("20 x 20 in space", (20, 20), "auto"),
        ("5 in time, permuted", 5, "permutation"),
        ("3 x 3 in space, permuted", (3, 3), "permutation"),
    ):
        space = {} if bins == 5 else {"coords": ["x", "y"], "region": (0, 1, 0, 1)}
        table = whole if space else whole[["time"]]
        ours, theirs = (
            partial(st.point_acf, table, bins=bins, method=method, **space),
            partial(by_groupby, table, bins),
        )
        np.testing.assert_array_equal(ours().counts, theirs())
        seconds = [median_seconds(call, budget=2) for call in (ours, theirs)]
        memory = peak_bytes(ours) / table.memory_usage(index=False).sum()
        rows.append((name, *seconds, seconds[1] / seconds[0], memory))
    columns = ["Bins", "statera, s", "pandas, s", "Ratio", "Extra memory over input"]
    publish("pointprocess-speed", pd.DataFrame(rows, columns=columns))


if __name__ == "__main__":
    main()
