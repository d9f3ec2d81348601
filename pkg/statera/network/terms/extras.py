"""The options that add terms to either model, and the two terms that summarise the past.

The overall mean stands for a factor that drives all nodes. Moving averages of several lengths give
a long memory with few coefficients, as in Corsi's (2009) heterogeneous autoregression. Both use
only the rows up to each time, and a forecast updates them with its own predictions.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from statera._core.arguments import check_flag, check_float, check_int
from statera._core.caveats import Caveat
from statera._core.errors import InputError
from statera._core.storage import stored
from statera._core.types import FloatArray
from statera._inputs.seasons import Seasons, cycle_length, split_seasons
from statera.network.graph.matching import as_list
from statera.network.season import Season

Averages: TypeAlias = float | Sequence[float] | None

_MOST_AVERAGES = 20


@stored("network.extras")
class Extras(NamedTuple):
    """What a model adds to the published one. It is false if that is nothing.

    `averages` holds the window of each moving average, and `profile` the length of each cycle,
    both in rows. `learned` says that the network comes from the series, so that a refit on other
    rows must learn it again.
    """

    overall: bool = False
    averages: tuple[float, ...] = ()
    profile: tuple[float, ...] = ()
    learned: bool = False

    def __bool__(self) -> bool:
        return any(self)

    @property
    def average_names(self) -> list[str]:
        """Such as "average16"."""
        return [f"average{window:g}" for window in self.averages]


NO_EXTRAS = Extras()
LEARNED_NETWORK = Caveat(
    "learned_network",
    "The links were chosen from these same rows, so the network effects are too large and their "
    "p-values too small. To test them, learn the network from earlier rows with "
    "Network.from_series, and fit the later rows.",
)


def check_extras(
    overall: bool,
    averages: Averages,
    profile: Seasons,
    net: object,
    season: Season,
    times: pd.Index,
) -> Extras:
    """The options as the user gave them, for a series with these `times`."""
    if pd.api.types.is_list_like(averages):
        given = as_list(averages, "averages", "the window of each moving average")
    else:
        given = [] if averages is None else [averages]
    check_int(len(given), "The number of averages", limit=_MOST_AVERAGES)
    windows = [check_float(window, "Each entry of averages", above=1) for window in given]
    if isinstance(profile, bool):
        raise InputError('profile takes the cycle, as season does: 52, say, or "week".')
    cycles = [cycle_length(cycle, times) for cycle in split_seasons(profile)]
    if shared := set(cycles) & set(season.periods):
        raise InputError(
            f"The cycle of {max(shared):g} rows is in both season and profile. A profile can take "
            "any shape, so give it to only one of them."
        )
    return Extras(
        check_flag(overall, "overall"),
        tuple(dict.fromkeys(windows)),
        tuple(dict.fromkeys(cycles)),
        learned=isinstance(net, str),
    )


def carried_forward(values: FloatArray) -> FloatArray:
    """A time-by-node table in which each missing value is its node's last one, if there is one."""
    rows = np.arange(len(values))[:, None]
    last_seen = np.maximum.accumulate(np.where(np.isnan(values), 0, rows), axis=0)
    return np.take_along_axis(values, last_seen, axis=0)


def overall_mean(values: FloatArray) -> FloatArray:
    """The mean over the nodes of a time-by-node table, at each time.

    A missing value counts as its node's last one, or the mean would jump with who is missing.
    """
    if not np.isnan(values).any():
        return np.asarray(values.mean(axis=1))
    values = carried_forward(values)
    counts = (~np.isnan(values)).sum(axis=1)
    return np.asarray(np.nansum(values, axis=1) / np.where(counts > 0, counts, np.nan))


def moving_average(values: FloatArray, window: float) -> FloatArray:
    """Each column's mean up to each time, in which the weight falls by 1 / `window` a row.

    Missing values are left out. The result is NaN before a column's first value.
    """
    from scipy.signal import lfilter

    def discounted_sums(terms: FloatArray) -> FloatArray:
        return np.asarray(lfilter([1.0], [1.0, 1 / window - 1], terms, axis=0))

    seen = ~np.isnan(values)
    if seen.all():
        return discounted_sums(values) / discounted_sums(np.ones((len(values), 1)))
    # In a gap the mean stays as it was, but both of its sums would fade to nothing.
    weights = np.where(seen, discounted_sums(seen.astype(float)), np.nan)
    return carried_forward(discounted_sums(np.where(seen, values, 0.0)) / weights)
