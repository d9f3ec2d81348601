"""One of everything that a user can store, and what can be read from each.

`python -m tests.released.examples` adds the files of a new release to this folder. Run it on that
release with R, GNAR and PNAR. Never rewrite an existing file.
"""

import gzip
import inspect
import json
import pickle
import warnings
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd

import statera as st
from statera._core import results, storage
from tests.mixed.twins import grouped
from tests.public import is_method, needs_arguments, numbers, public_names

FOLDER = Path(__file__).parent
MODULES = ("", ".tail", ".mixed", ".changepoint", ".pointprocess", ".network", ".r", ".datasets")
_SMALL = {"seed": 1, "n_boot": 19, "repeats": 1, "n_sim": 200}
_ARGUMENTS = {
    "quantile": [0.999],
    "expected_shortfall": [0.999],
    "gamma": [1],
    "rolling_forecast": [50],
    "true_acf": [3],
    "sample": [3, 2],
}


def _mixed():
    data = pd.DataFrame(grouped(n=150))
    rng = np.random.default_rng(5)
    data["f"] = pd.Categorical(rng.choice(["lo", "hi", "mid"], 150), ["lo", "mid", "hi"], True)
    data["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(6, size=150), "D")
    data["site"] = "site " + data["g"].astype(str)
    data["real"] = data["y"] + rng.gamma(2, size=150) + data["day"].dt.day
    data["w"] = rng.integers(1, 4, 150)
    data.index = [f"person {i}" for i in range(150)]
    data.loc["person 3", "x"] = np.nan
    linear = st.lmer("real ~ poly(x, 2) + f + (x | site) + (1 | day)", data, weights="w")
    poisson = st.glmer("y ~ scale(x) + (1 | g)", data, "poisson", 7)
    return {
        "lmer": linear,
        "poisson": poisson,
        "binomial": st.glmer("cbind(y, w) ~ ns(x, 2) + (1 | g) + (1 | h)", data),
        "gamma": st.glmer("real ~ x + (1 | day)", data, "gamma", link="log"),
        "negative_binomial": st.glmer("y ~ offset(log(w)) + (1 | g)", data, "negative_binomial"),
        "lr_test": st.mixed.lr_test(st.glmer("y ~ x + (1 | h)", data, "poisson")),
        "summary": poisson.summary(),
    }, {
        "comparison": poisson.compare_r,
        "r_glmer": lambda: st.r.glmer("y ~ (1|g)", data, "poisson"),
    }


def _tail():
    data, formula = st.tail.simulate_tail(12, 80, seed=1), "y ~ x + (1 | group)"
    fit = st.tail_regression("y ~ (1 | group)", data, candidates=(10, 40))
    return {
        "tail_rule": fit,
        "tail_slopes": st.tail_regression("y ~ x + (x | group)", data, threshold=1),
        "tail_quantile": st.tail_regression(formula, data, quantile=0.5, cov_type="theorem"),
        "cross_validation": fit.cross_validate(1, seed=1),
        "direct": st.tail.direct_estimates(formula, data, top=30),
        "fixed": st.tail.fixed_effects(formula, data, top=30),
    }


def _changepoint():
    coords, model = st.changepoint.grid_coords(3), st.changepoint.Model
    regimes = [{"phi": -0.5, "rho": 0.6}, {"phi": 0.4, "rho": 0.6, "mu": 2.0}]
    y = np.asarray(st.changepoint.simulate_field([30, 30], coords, regimes, seed=1))
    dated = pd.DataFrame(y, pd.period_range("2001-01", periods=60, freq="M"))
    extra = {"covariates": np.arange(9.0), "time_covariates": st.changepoint.fourier_terms(60, 1)}
    return {
        "changepoints": st.changepoints(dated, coords, seed=1, n_boot=199),
        "changepoints_choice": st.changepoints(
            y, coords, [model(), model("matern")], penalty="mdl"
        ),
        "changepoints_covariates": st.changepoints(
            y, coords, "cressie-huang", penalty="mdl", min_length=20, **extra
        ),
        "changepoint_model": model(mean="zero", ar_order=2),
    }


def _pointprocess():
    cox = st.pointprocess.simulate_cox(40, ar=0.4, seed=1)
    events = cox.to_frame()
    events["time"] = events["time"].dt.tz_localize("Europe/Oslo")
    events["kind"] = np.where(np.arange(len(events)) % 2, "odd", "even")
    fit = st.point_acf(events, bins=2, trend=1, season="week")
    space = st.pointprocess.simulate_cox(30, ar=0.5, spatial=True, seed=1)
    return {
        "cox": cox,
        "acf": fit,
        "acf_space": st.point_acf(space.points, bins=2, method="permutation"),
        "acf_counts": st.count_acf(fit.counts, 3),
        "acf_groups": st.point_acf(events, bins=2, by="kind"),
        "acf_cross": fit.cross(fit, max_lag=2),
        "portmanteau": fit.portmanteau,
    }


def _network():
    tools, rng = st.network, np.random.default_rng(1)
    net = st.Network.random_bernoulli(8, 0.4, seed=1).relabel(list("abcdefgh"))
    copula = tools.Copula("gaussian", 0.3)
    counts = tools.simulate_pnar(net, [0.5, 0.3, 0.3], 60, copula=copula, seed=1)
    counts.index = pd.date_range("2020-01-05", periods=60, freq="W")
    y = counts - counts.mean()
    gnar, pnar = st.gnar(y, net, [2, 1]), st.pnar(counts, net, 2)
    return {
        "network": net,
        "copula": copula,
        "threshold": tools.Threshold(1.0, [0.2, 0.1, 0.1]),
        "smooth": tools.SmoothTransition(1.0, [0.2]),
        "drift": tools.InterceptDrift(0.5),
        "gnar": gnar,
        "gnar_nodes": st.gnar(y.mask(y > 4), net, [1], False, cov_type="robust"),
        "gnar_exog": st.gnar(y, net, [1], groups=[1, 2] * 4, exog=rng.normal(size=60)),
        "stationarity": gnar.stationarity(),
        "interval": gnar.forecast_interval(2),
        "rolling": gnar.rolling_forecast(55, 2),
        "gnar_selection": tools.select_gnar(y, net, 2, 1),
        "nacf": tools.nacf(y, net, 3, 2),
        "pnacf": tools.pnacf(y, net, 2, 1),
        "pnar": pnar,
        "pnar_log": st.pnar(counts, net, 1, "log", rng.random(8)),
        "pnar_selection": tools.select_pnar(counts, net, 2),
        "drift_test": pnar.test_intercept_drift(),
        "smooth_test": pnar.test_smooth_transition(n_boot=19, seed=1),
        "threshold_test": pnar.test_threshold(n_boot=19, seed=1),
    }, {
        "r_gnar": lambda: st.r.gnar(y, net, [1]),
        "r_pnar": lambda: st.r.pnar(counts, net),
        "r_status": st.r.status,
    }


def _mixed_since_0_2():
    data, rng = pd.DataFrame(grouped(n=240)), np.random.default_rng(6)
    data["f"], data["visit"] = rng.choice(["a", "b", "c"], 240), rng.integers(4, size=240)
    data["real"] = data["y"] + rng.normal(size=240) + np.sin(data["g"] + data["visit"])
    data["sparse"] = data["y"] * (rng.random(240) > 0.3)
    data["share"] = 1 / (1 + np.exp(1 - data["real"] / 4))
    linear = st.lmer("real ~ f * x + (1 | g)", data, ddf="kenward-roger", contrasts="sum")
    return {
        "kenward_roger": linear,
        "marginal_means": linear.emmeans("f"),
        "contrasts": linear.emmeans("f").pairs(),
        "wald_test": linear.test(["x"]),
        "residual_check": linear.check_residuals(30, seed=1),
        "lmer_without_data": st.lmer("real ~ x + (x | g)", data).remove_data(),
        "ar1": st.lmer("real ~ x + ar1(0 + factor(visit) | g)", data),
        "compound_symmetry": st.lmer("real ~ x + cs(0 + f | g)", data),
        "zero_inflated": st.glmer("sparse ~ x + (1 | g)", data, "poisson", ziformula="~ 1"),
        "dispersion": st.glmer("real ~ x + (1 | g)", data, "gaussian", dispformula="~ f"),
        "beta": st.glmer("share ~ x + (1 | g)", data, "beta"),
        "iterative": st.lmer("real ~ x + (1 | g) + (1 | h)", data, solver="iterative"),
    }


def _tail_since_0_2():
    data = st.tail.simulate_tail(8, 300, seed=2)
    data = data.assign(day=np.arange(len(data)) % 300, capped=data["y"] > 200)
    gpd = st.tail_regression("y ~ (1 | group)", data, model="gpd", quantile=0.8, cluster="day")
    censored = data.assign(y=data["y"].clip(upper=200))
    return {
        "tail_default": st.tail_regression("y ~ x + (1 | group)", data),
        "tail_gpd": gpd,
        "tail_scale": st.tail_regression("y ~ (1 | group)", data, scale="~ x", quantile=0.8),
        "tail_censored": st.tail_regression("y ~ (1 | group)", censored, censored="capped"),
        "tail_backtest": gpd.backtest(data, 0.98),
    }


def _changepoint_since_0_2():
    coords = st.changepoint.grid_coords(4)
    y = np.array(st.changepoint.simulate_field([120], coords, [{"phi": 0.2, "rho": 0.6}], seed=2))
    y[70:, 5] += 3
    y[40:] += 1.5
    drifting = y + np.arange(120)[:, None] / 60
    return {
        "changepoints_local": st.changepoints(y, coords, seed=1, n_boot=199),
        "changepoints_trend": st.changepoints(drifting, coords, seed=1, n_boot=199, trend=True),
        "changepoints_one_series": st.changepoints(y[:, 0], seed=1, n_boot=199),
    }


def _pointprocess_since_0_2():
    events = st.pointprocess.simulate_cox(60, ar=0.4, seed=2).to_frame()
    fit = st.point_acf(events, bins=2)
    weather = pd.Series(np.sin(np.arange(60.0)), fit.counts.index, name="weather")
    return {
        "acf_paper": st.point_acf(events, bins=2, estimator="paper"),
        "acf_adjusted": st.point_acf(events, bins=2, covariates=weather),
        "acf_covariate": fit.cross(weather, max_lag=2),
    }


def _network_since_0_2():
    net = st.Network.random_bernoulli(8, 0.4, seed=1)
    counts = st.network.simulate_pnar(net, [2, 0.3, 0.3], 60, overdispersion=0.2, seed=2)
    gnar = st.gnar(counts, net, [1], intercept="node", season=12)
    pnar = st.pnar(counts, net, family="negative_binomial", season=12, node_effects=True)
    return {
        "gnar_season": gnar,
        "gnar_forecast": gnar.forecast_distribution(2, n_sim=50),
        "gnar_without_data": st.gnar(counts, net, [1], intercept="node").remove_data(),
        "pnar_season": pnar,
        "pnar_forecast": pnar.forecast_distribution(2, n_sim=200, seed=1),
        "pnar_rolling": pnar.rolling_forecast(56, 2, n_sim=200),
        "pnar_threshold": st.pnar(counts, net, nonlinear="threshold"),
    }


def examples(with_r=False):
    """By name. Those that hold R's output need R, with GNAR and PNAR."""
    (mixed, mixed_r), (network, network_r) = _mixed(), _network()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        made = mixed | network | _tail() | _changepoint() | _pointprocess()
        made |= _mixed_since_0_2() | _tail_since_0_2() | _changepoint_since_0_2()
        made |= _pointprocess_since_0_2() | _network_since_0_2()
    return made | {name: make() for name, make in (mixed_r | network_r).items() if with_r}


def read(item, name):
    """The numbers behind a public name, by path. Methods get small, seeded arguments."""
    value = getattr(item, name)
    if is_method(item, name):
        small = {k: v for k, v in _SMALL.items() if k in inspect.signature(value).parameters}
        arguments = _ARGUMENTS.get(name, []) if needs_arguments(value) else []
        value = value(*arguments, **({"seed": 1} if name == "sample" else small))
    return {"/".join(path): array.tolist() for path, array, _ in numbers(value)}


def readings(item):
    """Everything public that can be read without more data."""
    found = {}
    for name in getattr(item, "_fields", None) or public_names(item):
        open_ended = is_method(item, name) and needs_arguments(getattr(item, name))
        if name in _ARGUMENTS or not open_ended:
            try:
                found[name] = read(item, name)
            except (
                st.InputError,
                st.DataRemovedError,
            ):  # such as a forecast that needs future covariates
                continue
    return found


def load(name):
    """A file of this folder: by name, each result's pickle and its readings."""
    return pickle.loads(gzip.decompress((FOLDER / name).read_bytes()))


def signature(function):
    """Name, kind and default of each parameter."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
        if p.name != "self"
    ]


def interface():
    """Every public name, with the parameters of functions and methods."""
    found = {}
    for module in (import_module(f"statera{name}") for name in MODULES):
        for name in module.__all__:
            item, path = getattr(module, name), f"{module.__name__}.{name}"
            built_by_users = inspect.isclass(item) and not issubclass(
                item, results.Reported | Exception
            )
            found[path] = signature(item) if inspect.isfunction(item) or built_by_users else None
            if inspect.isclass(item) and not issubclass(item, Exception):
                for key in (key for key in dir(item) if key[0] != "_"):
                    member = getattr(item, key)
                    plain = inspect.isfunction(member) or inspect.ismethod(member)
                    found[f"{path}.{key}"] = signature(member) if plain else None
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    items, number = examples(with_r=True), storage.STORAGE_FORMAT
    stored = {name: (pickle.dumps(item, 4), readings(item)) for name, item in items.items()}
    for name, (_, found) in stored.items():
        # The draws of every mixed model would add megabytes; those of two models pin the stream.
        if isinstance(items[name], st.mixed.GlmerResult) and name not in ("lmer", "zero_inflated"):
            found.pop("simulate", None)
    with open(FOLDER / f"format-{number}.gz", "xb") as file:
        file.write(gzip.compress(pickle.dumps(stored, 4)))
    with open(FOLDER / f"interface-{number}.json", "x") as file:
        lines = (f"{json.dumps(k)}: {json.dumps(v)}" for k, v in interface().items())
        file.write("{\n" + ",\n".join(lines) + "\n}\n")
