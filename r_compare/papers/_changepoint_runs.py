"""Monte Carlo plumbing for the change-point scripts."""

import zlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from statera._core.types import FloatArray, IntArray
from statera.changepoint import ChangePoints
from statera.changepoint.fields import Field
from statera.changepoint.fitting import segment_fits
from statera.changepoint.likelihood.penalties import Penalty
from statera.changepoint.likelihood.search import Partitions, Search, SegmentCosts
from statera.changepoint.simulate import specify

BASE = {"phi": -0.5, "rho": 0.6}


def shifted(d_phi: float, d_rho: float) -> list[dict[str, float]]:
    """The paper's two regimes; one only when nothing changes."""
    after = {"phi": BASE["phi"] + d_phi, "rho": BASE["rho"] + d_rho}
    return [BASE, after] if d_phi or d_rho else [BASE]


def records(
    label: str, count: int, n_times: int, coords: FloatArray, regimes: Sequence[dict[str, float]]
) -> Iterator[tuple[FloatArray, int]]:
    """Records of equally long regimes, each with a seed for its fit. The label seeds them."""
    rng = np.random.default_rng(zlib.crc32(f"{label} {n_times} {len(coords)} {regimes}".encode()))
    stated = [specify("matern" if "nu" in each else "exponential", each) for each in regimes]
    fields = [Field(each, each.fixed, coords, "euclidean") for each in stated]
    for _ in range(count):
        parts = [f.params["mu"] + f.draw(n_times // len(fields), 1, rng)[0] for f in fields]
        yield np.vstack(parts), int(rng.integers(2**31))


def search_again(
    fit: ChangePoints, min_length: int, most: int, step: int = 1, penalty: Penalty | None = None
) -> Partitions:
    """The search of a fit's record, with changes at every `step`-th row and no refinement."""
    fits = segment_fits(fit._record, fit._settings)
    whole = fits.fit(0, len(fit._record.values), 0)
    costs = SegmentCosts([whole.likelihood], [whole.optimum.theta], penalty or fits.penalty)
    return Search(costs, min_length, most, False, step, None, False).coarse


def as_the_authors_search(fit: ChangePoints) -> IntArray:
    """Their published scripts allow changes at even rows only, and segments of at least T / 5."""
    return search_again(fit, len(fit._record.values) // 5, 4, step=2).positions()


def shares(counts: Sequence[int], top: int = 2) -> FloatArray:
    """Percent of runs with 0, 1, ..., `top` or more changes."""
    return 100 * np.bincount(np.minimum(counts, top), minlength=top + 1) / len(counts)


def slashed(values: Any, digits: int = 0) -> str:
    return " / ".join(f"{value:.{digits}f}" for value in values)


def percent(hits: Any) -> str:
    """A percentage with its Monte Carlo standard error."""
    share = np.mean(hits)
    return f"{100 * share:.1f} ± {100 * np.sqrt(share * (1 - share) / len(hits)):.1f}"
