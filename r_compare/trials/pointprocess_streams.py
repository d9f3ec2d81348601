"""The correlogram on regular events and on outbursts, and its time scale.

Name tables (renewal, regular, outbursts, time_scale, peer) to measure only those. The last needs
the package mrestimator.
"""

import logging
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

import statera as st
from r_compare.figures import publish
from r_compare.options import named
from r_compare.trials.pointprocess import FEW, WEEK, Rng, autoregression
from statera.pointprocess import simulate_cox
from statera.pointprocess.fit import fitting

# Intervals between events, each with mean 1.
INTERVALS: dict[str, Callable[[Rng, int], np.ndarray]] = {
    "Poisson": lambda rng, n: rng.exponential(size=n),
    "Gamma 2": lambda rng, n: rng.gamma(2, 1 / 2, n),
    "Gamma 8": lambda rng, n: rng.gamma(8, 1 / 8, n),
    "Dead time 0.4": lambda rng, n: 0.4 + rng.exponential(0.6, n),
    "Inverse Gaussian": lambda rng, n: rng.wald(1, 3, n),
    "Gamma 0.5 (bursts)": lambda rng, n: rng.gamma(0.5, 2, n),
}


def spike_times(
    intervals: str, mean: float, n: int, rng: Rng, ar: float = 0.0, sd: float = 0.0
) -> np.ndarray:
    """A renewal process over n periods of length 1, on a clock that runs at a log-normal rate."""
    rate = mean * np.exp(sd * autoregression(n, [ar], rng) - sd**2 / 2)
    clock = np.append(0, rate.cumsum())
    events = INTERVALS[intervals](rng, int(1.3 * clock[-1]) + 200).cumsum() - 50
    return np.interp(events[(events > 0) & (events < clock[-1])], clock, np.arange(n + 1))


def uncorrected() -> Any:
    """The default without its allowances for regular events and outbursts, as in release 0.2.0."""
    return mock.patch.multiple(
        fitting, without_outbursts=lambda *_: None, find_counting_noise=lambda *_: None
    )


def renewal_size(intervals: str, mean: float, n: int, runs: int, rng: Rng) -> np.ndarray:
    """The percentages rejected at lag 1 and by the portmanteau."""
    found = []
    for _ in range(runs):
        times = spike_times(intervals, mean, n, rng)
        fit = st.point_acf(times, period=1, max_lag=10, n_boot=FEW, seed=rng)
        found.append([fit.pvalues[1], fit.portmanteau.pvalue])
    return np.asarray(100 * (np.array(found) <= 0.05).mean(axis=0))


def renewal(rng: Rng, runs: int = 500) -> pd.DataFrame:
    sizes = {
        "1 event, n = 1,000": (1, 1000),
        "4 events, n = 500": (4, 500),
        "15 events, n = 300": (15, 300),
    }
    rows = [
        (
            name,
            *("{:.1f} / {:.1f}".format(*renewal_size(name, *x, runs, rng)) for x in sizes.values()),
        )
        for name in list(INTERVALS)[1:]
    ]
    return pd.DataFrame(rows, columns=["Intervals", *sizes])


def regular(rng: Rng, runs: int = 20) -> pd.DataFrame:
    """The median of `signed` at lag 1, with and without the allowance. The truth is 0.6."""

    def lag_1(times: np.ndarray) -> float:
        fit = st.point_acf(times, period=1, max_lag=1, method="asymptotic")
        return float(np.trace(fit.gamma(1)) / np.trace(fit.gamma(0)))

    rows = []
    for name in list(INTERVALS)[:-1]:
        cells = []
        for mean in (2, 15):
            streams = [spike_times(name, mean, 4000, rng, 0.6, 0.45) for _ in range(runs)]
            now = np.median([lag_1(times) for times in streams])
            with uncorrected():
                before = np.median([lag_1(times) for times in streams])
            cells.append(f"{now:.2f} / {before:.2f}")
        rows.append((name, *cells))
    return pd.DataFrame(rows, columns=["Intervals", "2 events a period", "15 events a period"])


def with_outbursts(rng: Rng, ar: float, mean: Any = 1.0, n: int = 450) -> np.ndarray:
    """Five bins with a common intensity, and three periods with thirty times the usual count."""
    counts = rng.poisson((mean * np.exp(0.5 * autoregression(n, [ar], rng)))[:, None], (n, 5))
    counts[rng.choice(n, 3, replace=False)] += rng.poisson(30 * np.mean(mean), (3, 5))
    return np.asarray(counts)


def joint_rejections(draw: Callable[[Rng], Any], runs: int, rng: Rng, **options: Any) -> str:
    """The portmanteau with and without capping, on the same series and permutations."""
    found = []
    for seed in range(runs):
        fit = partial(st.count_acf, draw(rng), 10, n_boot=99, seed=seed, **options)
        pvalue = fit().portmanteau.pvalue
        with uncorrected():
            found.append([pvalue, fit().portmanteau.pvalue])
    return "{:.1f} / {:.1f}".format(*100 * (np.array(found) <= 0.05).mean(axis=0))


def outbursts(rng: Rng, runs: int = 200) -> pd.DataFrame:
    def paper(rng: Rng, ar: float, n: int, spatial: bool = False) -> pd.DataFrame:
        points = simulate_cox(n, ar=ar, spatial=spatial, seed=rng).points
        return st.point_acf(points, max_lag=1, n_boot=19, method="permutation").counts

    days = np.arange(450)
    pattern = 2 * np.exp(1.5 * days / 450 + WEEK[days % 7])
    designs: dict[str, tuple[Any, dict[str, Any]]] = {
        "Paper, n = 50": (partial(paper, n=50), {}),
        "Paper, n = 200": (partial(paper, n=200), {}),
        "Paper in space, n = 100": (partial(paper, n=100, spatial=True), {}),
        "Three outbursts": (with_outbursts, {}),
        "Three outbursts, trend and week; adjusted": (
            partial(with_outbursts, mean=pattern),
            {"trend": 3, "season": 7},
        ),
    }
    counts = {0.0: 2 * runs, 0.25: runs, 0.5: runs}
    rows = [
        (
            name,
            *(joint_rejections(partial(draw, ar=a), k, rng, **options) for a, k in counts.items()),
        )
        for name, (draw, options) in designs.items()
    ]
    return pd.DataFrame(rows, columns=["Design", "No autocorrelation", "AR 0.25", "AR 0.5"])


def cox_fit(rng: Rng, ar: float, n: int, mean: float = 20, sd: float = 0.3, **options: Any) -> Any:
    """Five bins, whose log intensities are each half a common series and half their own."""
    latent = np.column_stack([autoregression(n, [ar], rng) for _ in range(6)])
    counts = rng.poisson(mean * np.exp(sd * (latent[:, :1] + latent[:, 1:]) / np.sqrt(2)))
    return st.count_acf(counts, n_boot=19, method="permutation", **options)


def paper_fit(rng: Rng, ar: float, n: int) -> Any:
    return st.point_acf(simulate_cox(n, ar=ar, seed=rng).points, n_boot=19)


def spike_fit(rng: Rng, ar: float, n: int, intervals: str, mean: float) -> Any:
    times = spike_times(intervals, mean, n, rng, ar, 0.45)
    return st.point_acf(times, period=1, n_boot=19, method="permutation")


# name: (the true time scale, how to draw and fit a series)
TIME_SCALES: dict[str, tuple[float, Callable[..., Any]]] = {
    "Cox, n = 365": (2, partial(cox_fit, n=365)),
    "Cox, n = 365, slow": (10, partial(cox_fit, n=365)),
    "Cox, n = 100": (3, partial(cox_fit, n=100)),
    "Cox, n = 365, adjusted": (5, partial(cox_fit, n=365, trend=3, season=7)),
    "Cox, 2 events per bin, n = 2,000": (5, partial(cox_fit, n=2000, mean=2)),
    "Paper's design, n = 400": (2, partial(paper_fit, n=400)),
    "Poisson, 1 event, n = 5,000": (20, partial(spike_fit, n=5000, intervals="Poisson", mean=1)),
    "Gamma 2, 15 events, n = 1,000": (2, partial(spike_fit, n=1000, intervals="Gamma 2", mean=15)),
    "Gamma 8, 3 events, n = 2,000": (5, partial(spike_fit, n=2000, intervals="Gamma 8", mean=3)),
    "Dead time 0.4, 1 event, n = 4,000": (
        5,
        partial(spike_fit, n=4000, intervals="Dead time 0.4", mean=1),
    ),
}


def time_scale_row(truth: float, fit: Callable[..., Any], runs: int, rng: Rng) -> list[float]:
    """Coverage, the medians of the estimate and the interval's ends, and how often it warns."""
    found = []
    for _ in range(runs):
        result = fit(rng, np.exp(-1 / truth))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found.append([*result.time_scale(), bool(caught)])
    estimate, lower, upper, warned = np.transpose(found)
    covered = 100 * np.mean((lower <= truth) & (truth <= upper))
    return [
        covered,
        np.nanmedian(estimate),
        np.median(lower),
        np.median(upper),
        100 * warned.mean(),
    ]


def time_scale(rng: Rng, runs: int = 300) -> pd.DataFrame:
    rows = [(name, x[0], *time_scale_row(*x, runs, rng)) for name, x in TIME_SCALES.items()]
    columns = ["Series", "Truth", "Covered", "Estimate", "Lower", "Upper", "Warned"]
    return pd.DataFrame(rows, columns=columns)


def _with_mrestimator(fit: Any) -> list[float]:
    """Its interval resamples trials, so the record is cut into ten."""
    import mrestimator as mre

    logging.getLogger("mrestimator").setLevel(logging.ERROR)
    totals = fit.counts.sum(axis=1).to_numpy(float)
    trials = totals[: len(totals) // 10 * 10].reshape(10, -1)
    slopes = mre.coefficients(trials, method="stationarymean", steps=(1, len(fit.acf)), numboot=50)
    found = mre.fit(slopes, fitfunc="exponential", numboot=50, quantiles=[0.025, 0.975])
    return [found.tau, *found.tauquantiles]


def peer(rng: Rng, runs: int = 40) -> pd.DataFrame:
    methods = {"statera": lambda fit: fit.time_scale(), "mrestimator": _with_mrestimator}
    rows = []
    for name in (
        "Cox, n = 365, slow",
        "Poisson, 1 event, n = 5,000",
        "Gamma 8, 3 events, n = 2,000",
    ):
        truth, draw = TIME_SCALES[name]
        fits = [draw(rng, np.exp(-1 / truth)) for _ in range(runs)]
        for method, measure in methods.items():
            started = time.process_time()
            estimate, lower, upper = np.transpose([measure(fit) for fit in fits])
            seconds = (time.process_time() - started) / runs
            error = 100 * np.median(np.nan_to_num(np.abs(estimate / truth - 1), nan=np.inf))
            covered = 100 * np.mean((lower <= truth) & (truth <= upper))
            rows.append((name, method, covered, error, seconds))
    return pd.DataFrame(
        rows, columns=["Series", "Method", "Covered", "Median error", "CPU seconds"]
    )


def main() -> None:
    warnings.simplefilter("ignore", st.DataWarning)
    tables = {each.__name__: each for each in (renewal, regular, outbursts, time_scale, peer)}
    for name in named(tables):
        rng = np.random.default_rng([2026, list(tables).index(name)])
        publish(f"pointprocess-{name.replace('_', '-')}", tables[name](rng))


if __name__ == "__main__":
    main()
