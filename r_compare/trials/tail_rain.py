"""The 100-year level of simulated daily rain, with dry days, seasons and storms.

The true level is the one that a storm passes once in 100 years. --quick takes a tenth of the runs.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy import optimize, stats

import statera as st
from r_compare.figures import publish
from r_compare.options import runs
from r_compare.trials.tail import average, covers

AMOUNTS = {
    "Weibull 0.6": stats.weibull_min(0.6),
    "Weibull 0.8": stats.weibull_min(0.8),
    "gamma": stats.gamma(0.6),
    "lognormal": stats.lognorm(1),
}
STORMS_PER_DAY = 0.15
DECAY = 0.9  # a storm's next day, over its last one
GOES_ON = 0.4  # the probability of such a next day


def _seasonal_size(day: np.ndarray) -> np.ndarray:
    return 5 * np.exp(0.5 * np.cos(day))


def daily_rain(amount: str, years: int, storms: bool, rng: np.random.Generator) -> pd.DataFrame:
    """A storm starts with an amount whose size follows the season. With `storms`, it may go on for
    more days, each a little weaker. So its first day is its peak, and the true level is known."""
    dates = pd.date_range("1920", periods=round(365.25 * years))
    day = 2 * np.pi * np.arange(len(dates)) / 365.25
    starts = rng.random(len(day)) < (STORMS_PER_DAY if storms else 0.25)
    rain = going = starts * _seasonal_size(day) * AMOUNTS[amount].rvs(len(day), random_state=rng)
    while storms and going.any():
        going = np.append(0, going[:-1]) * DECAY * (rng.random(len(day)) < GOES_ON)
        rain = np.maximum(rain, going)
    return pd.DataFrame({"date": dates, "day": day, "rain": rain.round(1)})


def true_level(amount: str, storms: bool) -> float:
    sizes = _seasonal_size(np.linspace(0, 2 * np.pi, 365, endpoint=False))
    yearly = 365.25 * (STORMS_PER_DAY if storms else 0.25)
    return optimize.brentq(lambda v: yearly * AMOUNTS[amount].sf(v / sizes).mean() - 0.01, 1, 1e5)


def run(amount: str, years: int, storms: bool, rng: np.random.Generator) -> dict[str, float]:
    data, truth = daily_rain(amount, years, storms, rng), true_level(amount, storms)
    fit = st.tail_regression(
        "rain ~ 1", data, model="gpd", scale="~ cos(day) + sin(day)", cluster="date"
    )
    found = fit.return_level(100)
    return {
        "Covered": covers(found, truth),
        "Bias": np.log(found["return_level"].item() / truth),
        "Extremal index": fit.extremal_index,
    }


def main() -> None:
    rows = [
        {"Amounts": amount, "Years": years, "Storms": "yes" if storms else "no"}
        | average(partial(run, amount, years, storms), runs(50))
        for amount in AMOUNTS
        for years, storms in ((30, True), (100, True), (50, False))
    ]
    table = pd.DataFrame(rows)
    shares = {name: table[name].map("{:.0%}".format) for name in ("Covered", "Bias", "Warned")}
    publish("tail-rain", table.assign(**shares))


if __name__ == "__main__":
    main()
