"""Out-of-sample quantiles on real records, beside the rivals that an analyst would fit.

--quick leaves out the records that were kept out of sight while the method was designed.
"""

import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special

import statera as st
from r_compare.cases.tail import crypto, stocks
from r_compare.data import MissingData, read_external
from r_compare.figures import publish
from r_compare.options import QUICK

LEVELS = np.array([0.99, 0.999])
SHARE = 0.1  # the rivals' usual choice


class Split(NamedTuple):
    """Columns y and g, and the covariates. Returns also have `date` and `volatility`."""

    train: pd.DataFrame
    test: pd.DataFrame
    covariates: list[str]


def _returns(data: pd.DataFrame, group: str, cut: str) -> Split:
    """The covariates are the log spread of the last 20 returns, and two weighted averages."""
    data = data.assign(y=data["loss"], g=data[group]).reset_index(drop=True)
    by_group, sizes = data.groupby("g")["y"], data["y"].abs().groupby(data["g"])
    data["volatility"] = by_group.transform(lambda y: y.rolling(20).std().shift())
    for name, days in (("week", 5), ("quarter", 60)):
        data[name] = sizes.transform(lambda y, days=days: y.ewm(halflife=days).mean().shift())
    data = data[data["volatility"] > 1e-6]
    data = data.assign(month=data["volatility"]).pipe(
        lambda d: d.assign(**np.log(d[["week", "month", "quarter"]]))
    )
    early = data["date"] < cut
    known = data["g"].map(data["g"][early].value_counts()) >= 250
    return Split(data[early & known], data[~early & known], ["week", "month", "quarter"])


def _halves(data: pd.DataFrame, repeats: int = 20) -> Iterator[Split]:
    for seed in range(repeats):
        first = data.sample(frac=1, random_state=seed).groupby("g").cumcount() % 2 == 0
        first = first.sort_index()
        known = data["g"].map(data["g"].value_counts()) >= 40
        yield Split(data[first & known], data[~first & known], [])


def _precipitation(name: str, cut: str) -> Split:
    wide = read_external(f"{name}_precip_values.csv.gz", parse_dates=["month"])
    data = wide.melt("month", var_name="g", value_name="y").dropna()
    angle = 2 * np.pi * data["month"].dt.month / 12
    data = data.assign(
        c1=np.cos(angle), s1=np.sin(angle), c2=np.cos(2 * angle), s2=np.sin(2 * angle)
    )
    early = data["month"] < cut
    known = data["g"].map(data["g"][early].value_counts()) >= 120
    return Split(data[early & known], data[~early & known], ["c1", "s1", "c2", "s2"])


def _claims(name: str, y: str, g: str) -> list[Split]:
    return list(_halves(read_external(f"{name}_claims.csv.gz").rename(columns={y: "y", g: "g"})))


RECORDS: dict[str, Callable[[], list[Split]]] = {
    "stocks": lambda: [_returns(stocks(), "stock", "2007")],
    "crypto": lambda: [_returns(crypto(), "coin", "2020")],
    "car claims": lambda: _claims("us_auto", "paid_usd", "state"),
    "Colorado rain": lambda: [_precipitation("colorado", "1965")],
}
UNSEEN: dict[str, Callable[[], list[Split]]] = {
    "fire claims (unseen)": lambda: _claims("norway_fire", "loss_knok_2012", "year"),
    "Midwest rain (unseen)": lambda: [_precipitation("midwest", "1971")],
}


def ours(split: Split, model: str = "pareto", terms: list[str] | None = None) -> np.ndarray:
    scale = "~ " + " + ".join(terms or split.covariates) if split.covariates else None
    fit = st.tail_regression("y ~ (1 | g)", split.train, scale=scale, model=model)
    return fit.quantile(LEVELS, split.test)["quantile"].to_numpy().reshape(2, -1).T


def _gpd(excess: np.ndarray, x: np.ndarray | None = None) -> tuple[float, np.ndarray]:
    """Maximum likelihood, with the log scale linear in x."""
    x = np.ones((len(excess), 1)) if x is None else x

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        shape, v = point[0], excess * np.exp(-x @ point[1:])
        inside = np.maximum(1 + shape * v, 1e-9)
        logs, pull = np.log(inside), (1 + shape) * v / inside
        gradient = [np.mean(pull / shape - logs / shape**2), *((1 - pull) @ x / len(v))]
        return np.mean(x @ point[1:] + (1 + 1 / shape) * logs), np.array(gradient)

    start = np.r_[0.1, np.log(excess.mean()), np.zeros(x.shape[1] - 1)]
    bounds = [(-0.5, 2), *[(None, None)] * x.shape[1]]
    found = optimize.minimize(loss, start, jac=True, bounds=bounds).x
    return found[0], found[1:]


def _beyond(shape: float, rate: np.ndarray | float) -> np.ndarray:
    """The GPD's excess at each level, for a scale of 1."""
    return special.boxcox(np.divide.outer(rate, 1 - LEVELS), shape)


def _hill(y: np.ndarray) -> np.ndarray:
    threshold = np.quantile(y, 1 - SHARE)
    return threshold * (SHARE / (1 - LEVELS)) ** np.log(y[y > threshold] / threshold).mean()


def _peaks(y: np.ndarray) -> np.ndarray:
    threshold = np.quantile(y, 1 - SHARE)
    shape, log_scale = _gpd(y[y > threshold] - threshold)
    return threshold + np.exp(log_scale) * _beyond(shape, SHARE)


def per_group(estimate: Callable[[np.ndarray], np.ndarray], split: Split) -> np.ndarray:
    found = {g: estimate(y.to_numpy()) for g, y in split.train.groupby("g")["y"]}
    return pd.DataFrame(found).T.loc[split.test["g"]].to_numpy()


def pooled_gpd(split: Split) -> np.ndarray:
    """One shape. The log scale, and the logit of the rate, are linear in the covariates and in
    the log of the group's threshold."""
    import statsmodels.api as sm

    train, test, covariates = split
    thresholds = train.groupby("g")["y"].quantile(1 - SHARE)
    u, new_u = (data["g"].map(thresholds).to_numpy() for data in (train, test))
    x, new_x = np.c_[np.log(u), train[covariates]], np.c_[np.log(new_u), test[covariates]]
    x, new_x = (np.c_[np.ones(len(a)), (a - x.mean(axis=0)) / x.std(axis=0)] for a in (x, new_x))
    above = train["y"].to_numpy() > u
    shape, beta = _gpd((train["y"].to_numpy() - u)[above], x[above])
    rate = sm.Logit(above, x).fit(disp=False).predict(new_x)
    return new_u[:, None] + np.exp(new_x @ beta)[:, None] * _beyond(shape, rate)


def garch_evt(split: Split) -> np.ndarray:
    """McNeil and Frey's two steps: GARCH(1, 1) for each group, then a GPD for its residuals."""
    from arch import arch_model

    found, later = np.empty((len(split.test), 2)), split.test.groupby("g").indices
    for g, y in split.train[split.train["g"].isin(later)].groupby("g")["y"]:
        whole = np.r_[y, split.test["y"].iloc[later[g]]] / y.std()
        fit = arch_model(whole[: len(y)], rescale=False).fit(disp="off", show_warning=False)
        spread = arch_model(whole, rescale=False).fix(fit.params).conditional_volatility[len(y) :]
        found[later[g]] = y.std() * (fit.params["mu"] + np.outer(spread, _peaks(fit.std_resid)))
    return found


def pinball(y: np.ndarray, forecast: np.ndarray) -> np.ndarray:
    rest = y[:, None] - forecast
    return (rest * (LEVELS - (rest < 0))).mean(axis=0)


def _methods(split: Split) -> dict[str, Callable[[Split], np.ndarray]]:
    methods = {
        "default": ours,
        'model="gpd"': lambda split: ours(split, "gpd"),
        "Hill": lambda split: per_group(_hill, split),
        "GPD": lambda split: per_group(_peaks, split),
        "pooled GPD": pooled_gpd,
    }
    if "volatility" in split.train:
        methods |= {
            "GARCH-EVT": garch_evt,
            "20-day only": lambda split: ours(split, terms=["month"]),
        }
    return methods


def score(name: str, splits: list[Split]) -> tuple[pd.DataFrame, list[dict[str, object]]]:
    """Pinball losses over the best rival's; and violations at 99% by third of volatility."""
    losses, violations = {}, []
    y = np.concatenate([split.test["y"] for split in splits])
    for method, forecast in _methods(splits[0]).items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", st.StateraWarning)
            found = np.vstack([forecast(split) for split in splits])
        said = {str(w.message)[:40] for w in caught if issubclass(w.category, st.StateraWarning)}
        print(*(f"{name}, {method}: {text}...\n" for text in said), end="", sep="")
        losses[method] = pinball(y, found)
        if "volatility" in splits[0].test:
            thirds = pd.qcut(splits[0].test["volatility"], 3, ["Calm", "Middling", "Turbulent"])
            ratios = (
                100 * pd.Series(y > found[:, 0], thirds.index).groupby(thirds, observed=True).mean()
            )
            violations.append({"Record": name, "Method": method} | ratios.to_dict())
    table = pd.DataFrame(
        losses, pd.MultiIndex.from_product([[name], LEVELS], names=["Record", "p"])
    )
    rivals = table.filter(["Hill", "GPD", "pooled GPD", "GARCH-EVT"])
    return table.div(rivals.min(axis=1), axis=0), violations


def main() -> None:
    tables, violations = [], []
    for name, load in (RECORDS if QUICK else RECORDS | UNSEEN).items():
        try:
            table, rows = score(name, load())
        except MissingData as missing:
            print(f"{name} left out: it {missing}")
            continue
        tables, violations = [*tables, table], violations + rows
    table = pd.concat(tables)
    table.loc[("mean", ""), :] = table.mean()
    publish("tail-pinball", table.map(lambda x: "" if np.isnan(x) else f"{x:.3f}").reset_index())
    publish("tail-violations", pd.DataFrame(violations))


if __name__ == "__main__":
    main()
