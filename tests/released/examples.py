"""One of everything that a user can store, and what can be read from each.

`python -m tests.released.examples` adds the files of a new release to this folder. Run it on that
release with R, on the oldest supported pandas. Never rewrite an existing file.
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


def examples(with_r=False):
    """By name. Those that hold R's output need R, with GNAR and PNAR."""
    (mixed, mixed_r), (network, network_r) = _mixed(), _network()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        made = mixed | network | _tail() | _changepoint() | _pointprocess()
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
            except st.InputError:  # such as a forecast that needs future covariates
                continue
    return found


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
    with open(FOLDER / f"format-{number}.gz", "xb") as file:
        file.write(gzip.compress(pickle.dumps(stored, 4)))
    with open(FOLDER / f"interface-{number}.json", "x") as file:
        lines = (f"{json.dumps(k)}: {json.dumps(v)}" for k, v in interface().items())
        file.write("{\n" + ",\n".join(lines) + "\n}\n")
