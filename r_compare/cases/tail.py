"""Tail regression against lme4 or a literal transcription, and its comparators against glm."""

import warnings
from collections.abc import Callable
from functools import cache

import numpy as np
import pandas as pd

import statera as st
from r_compare.cases import Case
from r_compare.data import read_external
from statera._core.results import Result
from statera.r import Comparison
from statera.tail import simulate_tail

CRYPTO_FORMULA = "loss ~ factor(year) + factor(month) + factor(weekday) + (1 | coin)"


@cache
def crypto() -> pd.DataFrame:
    """Daily losses between consecutive days, for coins with at least 364 of them."""
    data = read_external("crypto_yahoo_close.csv.gz", parse_dates=["date"])
    data = data[data["close"] > 0].sort_values(["coin", "date"])
    before = data.groupby("coin")[["date", "close"]].shift()
    data["loss"] = -np.log(data["close"] / before["close"])
    data = data[data["date"] - before["date"] == pd.Timedelta(days=1)]
    data = data[data.groupby("coin")["loss"].transform("size") >= 364]
    dates = data["date"].dt
    return data.assign(year=dates.year, month=dates.month, weekday=dates.day_of_week)


@cache
def stocks() -> pd.DataFrame:
    data = st.datasets.load_stock_returns().query("volatility > 0")
    return data.assign(year=data["date"].dt.year, weekday=data["date"].dt.day_of_week)


def _claims() -> pd.DataFrame:
    return read_external("us_auto_claims.csv.gz")


def _slopes() -> pd.DataFrame:
    return simulate_tail(30, 40, variance=[[0.2, 0.05], [0.05, 0.1]], seed=1)


@cache
def wind() -> pd.DataFrame:
    data = st.datasets.load_irish_wind().speeds.reset_index()
    data = data.melt("date", var_name="station", value_name="speed")
    return data.assign(
        year=data["date"].dt.year, day=2 * np.pi * data["date"].dt.day_of_year / 365.25
    )


def _capped() -> pd.DataFrame:
    """Claims under three limits, of which the lowest lies below the threshold."""
    data = simulate_tail(10, 200, distribution="burr", slope=0, variance=0.1, seed=2)
    limit = np.resize([1.5, 8, 8, 50, 50], len(data))
    return data.assign(y=np.minimum(data["y"], limit), capped=data["y"] > limit)


def _recent_stocks() -> pd.DataFrame:
    return stocks().query("2005 <= year < 2010")


def _case(name: str, fit: Callable[[], Result], **options: bool) -> Case:
    def run() -> Comparison:
        with warnings.catch_warnings():  # several of these models are wrong on purpose
            warnings.simplefilter("ignore", st.DataWarning)
            return fit().compare_r(**options)

    return Case(f"tail-{name}", run, ("lme4",))


_VOLATILITY = "loss ~ log(volatility) + (1 | stock)"
_fit = st.tail_regression

_MOVING = {"scale": "~ log(volatility)", "cluster": "date"}
_SEASON = "~ cos(day) + sin(day)"

CASES = [
    _case("default-claims", lambda: _fit("paid_usd ~ (1 | state)", _claims())),
    _case("default-stocks", lambda: _fit("loss ~ (1 | stock)", _recent_stocks(), **_MOVING)),
    _case("default-slopes", lambda: _fit("y ~ x + (x | group)", _slopes())),
    _case("default-censored", lambda: _fit("y ~ (1 | group)", _capped(), censored="capped")),
    _case("censored", lambda: _fit("y ~ x + (1 | group)", _capped(), censored="capped", top=60)),
    _case(
        "series",
        lambda: _fit("ret ~ scale(year)", stocks().query("stock == 'GE'"), tail="lower", **_MOVING),
        stability=True,
    ),
    _case(
        "gpd-wind",
        lambda: _fit(
            "speed ~ (1 | station)",
            wind().query("year < 1964"),
            model="gpd",
            scale=_SEASON,
            cluster="date",
        ),
    ),
    _case(
        "gpd-fixed",
        lambda: _fit("y ~ x + (1 | group)", _capped(), model="gpd", threshold=3, censored="capped"),
    ),
    _case(
        "backtest",
        lambda: _fit("loss ~ (1 | stock)", _recent_stocks(), **_MOVING).backtest(
            stocks().query("year == 2011"), 0.99, by="volatility"
        ),
    ),
    _case(
        "theorem",
        lambda: _fit("y ~ x + (1 | group)", _slopes(), quantile=0.3, cov_type="theorem"),
        stability=True,
    ),
    _case("stocks", lambda: _fit(_VOLATILITY, stocks(), quantile=0.99)),
    _case("stocks-discrepancy", lambda: _fit(_VOLATILITY, stocks(), candidates=(10, 40))),
    _case(
        "stocks-discrepancy-pooled",
        lambda: _fit("loss ~ factor(weekday) + (1 | stock)", stocks(), candidates=(10, 60)),
    ),
    _case(
        "stocks-lower-crossed",
        lambda: _fit(
            "ret ~ scale(volatility) + (1 | stock) + (1 | year)", stocks(), top=80, tail="lower"
        ),
    ),
    _case("claims", lambda: _fit("paid_usd ~ (1 | state)", _claims(), quantile=0.8)),
    _case("claims-ties", lambda: _fit("paid_usd ~ (1 | state)", _claims(), threshold=1000)),
    _case("slopes-laplace", lambda: _fit("y ~ x + (x | group)", _slopes(), threshold=1, nAGQ=1)),
    _case("slopes-quadrature", lambda: _fit("y ~ x + (x | group)", _slopes(), threshold=1)),
    _case(
        "slopes-independent",
        lambda: _fit("y ~ offset(0.2 * x) + (x || group)", _slopes(), threshold=1),
    ),
    _case(
        "zero-variance",
        lambda: _fit("y ~ x + (1 | group)", simulate_tail(30, 20, variance=0, seed=3), threshold=1),
    ),
    _case("direct", lambda: st.tail.direct_estimates(_VOLATILITY, stocks(), top=100)),
    _case("fixed", lambda: st.tail.fixed_effects(_VOLATILITY, stocks(), top=100)),
    _case(
        "fixed-slopes",
        lambda: st.tail.fixed_effects("y ~ x + I(x^2) + (x | group)", _slopes(), quantile=0.2),
    ),
]
