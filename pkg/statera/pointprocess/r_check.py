"""Autocorrelograms against this project's literal R transcription; no R package has the method."""

from pathlib import Path
from typing import Any

import numpy as np

from statera._r import session
from statera._r.comparison import Comparison, Row, weigh
from statera.pointprocess.binning import MOST_KEPT_EVENTS
from statera.pointprocess.cross import CrossCorrelogram
from statera.pointprocess.results import Correlogram

SCRIPT = Path(__file__).with_suffix(".R")
COUNTERPART = "this project's literal R transcription of Gervini's formulas"
_PERMUTATIONS = 499
_MOST_NORMALS = 2e7


def _events(fit: Correlogram) -> dict[str, Any] | None:
    raw = fit._raw
    if raw is None or "time" not in raw:
        return raw
    return raw | {"time": (raw["time"] - np.datetime64(0, "s")) / np.timedelta64(1, "s")}


def _series(fit: Correlogram) -> dict[str, Any]:
    options = {
        name: getattr(fit._plan, name)
        for name in ("observed", "max_lag", "method", "degree", "seasons")
    }
    source = {"counts": fit.counts.to_numpy()} if fit._raw is None else {"group": fit._group}
    return options | source | {"bounds": fit.bounds.to_numpy()}


def _packages(fits: list[Correlogram]) -> list[str]:
    return ["spatstat.geom"] * any(
        fit._raw is not None and len(fit._raw["axes"]) == 2 for fit in fits
    )


def _draws(terms: int) -> int:
    return int(np.clip(_MOST_NORMALS / terms, 500, 100_000))


def _notes(fits: list[Correlogram], draws: int) -> list[str]:
    notes = [
        f"R finds probabilities from {draws:,} draws; their tolerance is 4.5 Monte Carlo errors."
    ]
    if any(fit._raw is None for fit in fits):
        notes.append(
            f"R starts from the counts: a fit keeps its events only up to {MOST_KEPT_EVENTS:,}."
        )
    return notes


def _by_monte_carlo(quantity: str, ours: Any, r: Any, *draws: int) -> Row:
    """`draws` are the sample sizes behind R's value and, for permutations, behind ours."""
    noise = sum(1 / count for count in draws)
    middle = (np.ravel(ours) + np.ravel(r)) / 2 if np.size(ours) == np.size(r) else 0.5
    return weigh(quantity, ours, r, atol=4.5 * np.sqrt(middle * (1 - middle) * noise) + 3 * noise)


def _rows(fit: Correlogram, r: dict[str, Any], draws: int) -> list[Row]:
    # R's glm stops a little short of the optimum, which the adjusted values inherit.
    exact: dict[str, Any] = (
        {"rtol": 1e-10, "atol": 1e-12} if fit._plan.basis is None else {"rtol": 1e-7, "atol": 1e-9}
    )
    sizes = [draws] if fit.method == "asymptotic" else [draws, fit._plan.n_boot]
    pvalues, values = fit.pvalues.dropna(), fit._moments.eigenvalues
    weights = np.sort(np.outer(values, values), axis=None)[::-1][:100]
    finite = np.isfinite(fit.bounds.dropna().to_numpy())
    return [
        weigh("counts", fit.counts, r["counts"]),
        weigh("autocorrelations", fit.acf, r["acf"], **exact),
        weigh("Gamma_0", fit._moments.gamma0, r["gamma0"], **exact),
        weigh(f"Gamma_{pvalues.index[0]}", fit.gamma(int(pvalues.index[0])), r["gamma"], **exact),
        weigh(
            "Theorem 3's eigenvalues", weights, r["weights"], atol=100 * exact["rtol"] * weights[0]
        ),
        _by_monte_carlo(
            "chance of exceeding the bound", fit.level * finite, r["beyond_bound"], *sizes
        ),
        _by_monte_carlo("p-values", pvalues, r["pvalues"], *sizes),
        weigh("portmanteau statistic", fit.portmanteau.statistic, r["joint"], **exact),
        _by_monte_carlo("portmanteau p-value", fit.portmanteau.pvalue, r["joint_pvalue"], *sizes),
    ]


def compare(fits: dict[str, Correlogram], seconds: float) -> Comparison:
    """Fits from one call, each under the prefix that its rows get."""
    each = list(fits.values())
    asymptotic = each[0].method == "asymptotic"
    draws = _draws(sum(len(fit.bins) ** 2 for fit in each)) if asymptotic else _PERMUTATIONS
    arguments = {"raw": _events(each[0]), "series": list(map(_series, each)), "draws": draws}
    run = session.run_script(SCRIPT, "correlograms", arguments, _packages(each))
    rows = [
        row._replace(quantity=prefix + row.quantity)
        for (prefix, fit), theirs in zip(fits.items(), run.value, strict=True)
        for row in _rows(fit, theirs, draws)
    ]
    return Comparison(COUNTERPART, rows, [run], seconds, _notes(each, draws))


def compare_cross(cross: CrossCorrelogram) -> Comparison:
    """See `CrossCorrelogram.compare_r`."""
    fits, pvalues = list(cross._fits), cross.pvalues.dropna()
    draws = _draws(len(fits[0].bins) * len(fits[1].bins))
    arguments = {
        "raws": list(map(_events, fits)),
        "series": list(map(_series, fits)),
        "lags": cross.ccf.index.to_numpy(),
        "bounds": cross.bounds.to_numpy(),
        "draws": draws,
    }
    run = session.run_script(SCRIPT, "cross_correlogram", arguments, _packages(fits))
    r, rtol = run.value, 1e-10 if all(fit._plan.basis is None for fit in fits) else 1e-7
    rows = [
        weigh("first counts", fits[0].counts, r["counts"][0]),
        weigh("second counts", fits[1].counts, r["counts"][1]),
        weigh("cross-correlations", cross.ccf, r["ccf"], rtol=rtol),
        weigh("variance inflation", cross.inflation, r["inflation"], rtol=rtol),
        _by_monte_carlo(
            "chance of exceeding the bound",
            np.full(len(pvalues), cross.level),
            r["beyond_bound"],
            draws,
        ),
        _by_monte_carlo("p-values", pvalues, r["pvalues"], draws),
    ]
    return Comparison(COUNTERPART, rows, [run], cross.seconds, _notes(fits, draws))
