"""spatial(): how its cost grows with the sites, and what its sparse approximation loses."""

import resource
import time

import numpy as np
import pandas as pd

import statera as st
from r_compare.figures import publish
from r_compare.options import named

_WAVES = 1_000


def random_field(
    rng: np.random.Generator, places: np.ndarray, scale: float, nu: float = 0.5
) -> np.ndarray:
    """A field of variance 1 with the Matérn correlation, as a sum of random waves. The Matérn's
    spectral density is that of Student's t on 2 nu degrees of freedom."""
    spreads = np.sqrt(rng.chisquare(2 * nu, _WAVES)) * scale
    frequencies = rng.standard_normal((places.shape[1], _WAVES)) / spreads
    phases = rng.uniform(0, 2 * np.pi, _WAVES)
    parts = np.array_split(places, len(places) // 2_000 + 1)
    sums = [np.cos(part @ frequencies + phases).sum(axis=1) for part in parts]
    return np.concatenate(sums) * np.sqrt(2 / _WAVES)


def survey(n: int, seed: int, nu: float = 0.5) -> pd.DataFrame:
    """Sites in the unit square, a field of range 0.1, 20 groups, and noise with sd 0.5."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.random((n, 2)), columns=["e", "n"])
    data = data.assign(x=rng.normal(size=n), g=rng.integers(20, size=n))
    data["mean"] = random_field(rng, data[["e", "n"]].to_numpy(), 0.1, nu) + 0.5 * data["x"]
    data["mean"] += rng.normal(0, 0.3, 20)[data["g"]]
    return data.assign(y=rng.normal(data["mean"], 0.5), count=rng.poisson(np.exp(data["mean"])))


def _timed(formula: str, data: pd.DataFrame, family: str) -> tuple[st.mixed.GlmerResult, float]:
    started = time.process_time()
    fit = st.glmer(formula, data, family)
    return fit, time.process_time() - started


def scaling() -> pd.DataFrame:
    rows = []
    for n in (1_000, 10_000, 100_000):  # rising, so that the peak so far is this size's
        data = survey(n, seed=n)
        for family, response in (("gaussian", "y"), ("poisson", "count")):
            fit, seconds = _timed(f"{response} ~ x + spatial(e, n) + (1 | g)", data, family)
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
            rows.append((f"{n:,}", family, *fit.term_params["spatial(e, n)"], seconds, peak))
            print(rows[-1], fit.optimiser, flush=True)
    columns = ["Sites", "Family", "sd (1)", "Range (0.1)", "CPU seconds", "Process's peak, GB"]
    return pd.DataFrame(rows, columns=columns)


def accuracy() -> pd.DataFrame:
    """Against the exact field on 800 sites, with 500 further sites to predict. A quarter of the
    sites are knots by default when there are 10,000."""
    rows = []
    for nu in (0.5, 1.5):
        data = survey(1_300, seed=1, nu=nu)
        train, test = data.iloc[:800], data.iloc[800:]
        exact = None
        for option in ("exact = TRUE", "neighbours = 30", "", "neighbours = 5", "knots = 200"):
            term = f"spatial(e, n, nu = {nu}{', ' * bool(option)}{option})"
            fit, seconds = _timed(f"y ~ x + {term} + (1 | g)", train, "gaussian")
            found = fit.predict(test, interval="prediction")
            exact = exact or fit
            covered = test["y"].between(found["lower"], found["upper"]).mean()
            error = np.sqrt(np.mean((found["fit"] - test["y"]) ** 2))
            shift = abs(fit.params["x"] - exact.params["x"]) / exact.bse["x"]
            label = f"`{option}`" if option else "default"
            rows.append((nu, label, fit.llf - exact.llf, shift, error, 100 * covered, seconds))
    columns = ["nu", "Field", "Log-likelihood less the exact", "Slope, SEs off", "Test RMSE"]
    return pd.DataFrame(rows, columns=[*columns, "Coverage, %", "CPU seconds"])


def main() -> None:
    parts = {"scaling": scaling, "accuracy": accuracy}
    for name in named(parts):
        publish(f"spatial-{name}", parts[name]())


if __name__ == "__main__":
    main()
