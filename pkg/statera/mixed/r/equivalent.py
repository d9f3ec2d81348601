"""Estimates that differ only in what no data on the same rows could tell apart.

The likelihood sees the covariances of random effects only through Z Sigma Z'. Where that map has a
null space, as with two identical grouping factors, each search ends at another point of it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from statera._core.types import FloatArray
from statera.mixed.formula.design import Grouping, Matrices

_DEPENDENT = 1e-10  # a singular value, as a share of the largest
_UNCHANGED = 1e-8  # a change in Z Sigma Z', as a share of it


class Covariances(NamedTuple):
    """Both sides' matrices for one grouping. `floor` holds a negligible deviation for each effect,
    and is infinite for one that is not compared."""

    grouping: Grouping
    ours: FloatArray
    r: FloatArray
    floor: FloatArray

    def bound(self, share: float) -> FloatArray:
        sd = np.sqrt(np.abs(self.r.diagonal()))
        return share * np.outer(sd, sd) + np.outer(self.floor, self.floor)

    def agree(self, share: float) -> bool:
        return bool((np.abs(self.ours - self.r) <= self.bound(share)).all())


def _free_entries(g: Grouping) -> list[tuple[int, int]]:
    return [(a, b) for s in g.blocks for a in range(s.start, s.stop) for b in range(s.start, a + 1)]


def _images(g: Grouping, probe: FloatArray) -> list[FloatArray]:
    """Z Sigma Z' probe, with each free entry of Sigma set to 1 in turn."""
    sums = [np.bincount(g.codes, column * probe)[g.codes] for column in g.z.T]
    return [g.z[:, a] * sums[b] + (a != b) * g.z[:, b] * sums[a] for a, b in _free_entries(g)]


def _linear_map(groupings: Sequence[Grouping]) -> FloatArray:
    """A matrix that takes the free entries to a vector as long as Z Sigma Z' times random probes.
    With a probe per effect, that is zero only if Z Sigma Z' is."""
    rng = np.random.default_rng(0)
    rows = len(groupings[0].codes)
    factors = []
    for _ in range(sum(len(g.columns) for g in groupings)):
        probe = rng.standard_normal(rows)
        images = np.column_stack([image for g in groupings for image in _images(g, probe)])
        factors.append(np.linalg.qr(images, mode="r"))
    return np.vstack(factors)


def nearest_equivalent(pairs: Sequence[Covariances]) -> list[Covariances]:
    """R's matrices, moved as near to ours as they go without changing Z Sigma Z'."""
    places = [(k, a, b) for k, pair in enumerate(pairs) for a, b in _free_entries(pair.grouping)]
    sd = [np.sqrt(np.abs(p.ours.diagonal()) + np.abs(p.r.diagonal())) + p.floor for p in pairs]
    ours, r, unit = np.transpose(
        [(pairs[k].ours[a, b], pairs[k].r[a, b], sd[k][a] * sd[k][b]) for k, a, b in places]
    )
    image = _linear_map([pair.grouping for pair in pairs])
    lengths = np.linalg.norm(image, axis=0)
    lengths[lengths == 0] = 1
    unseen = linalg.null_space(image / lengths, _DEPENDENT) / lengths[:, None]
    if not unseen.size:
        return list(pairs)
    move = unseen @ np.linalg.lstsq(unseen / unit[:, None], (ours - r) / unit, rcond=None)[0]
    if np.linalg.norm(image @ move) > _UNCHANGED * np.linalg.norm(image @ r):
        return list(pairs)  # the columns were only nearly dependent
    moved = [pair._replace(r=pair.r.copy()) for pair in pairs]
    for (k, a, b), entry in zip(places, r + move, strict=True):
        moved[k].r[a, b] = moved[k].r[b, a] = entry
    return moved


def proof_of_equivalence(pairs: Sequence[Covariances], share: float) -> str:
    """Why the two sides differ, if it is only in what the data cannot identify; else empty."""
    finite = all(np.isfinite(pair.ours + pair.r).all() for pair in pairs)
    if not finite or all(pair.agree(share) for pair in pairs):
        return ""
    if not all(pair.agree(share) for pair in nearest_equivalent(pairs)):
        return ""
    return (
        "the data does not identify these covariances. R's and ours give the rows the same "
        "covariance, and so are the same model."
    )


def proof_of_absorption(
    matrices: Matrices, absorbed: Sequence[tuple[str, str]], gap: FloatArray, bounds: FloatArray
) -> str:
    """Why the coefficients differ by `gap`, if it is only in how much of each level's effect they
    take over from the `absorbed` random effects; else empty."""
    by_level = [
        np.eye(len(g.levels))[g.codes] * g.z[:, [k]]
        for g in matrices.groupings
        for k, name in enumerate(g.columns)
        if (g.name, name) in absorbed
    ]
    if not by_level or not np.isfinite(gap / bounds).all():
        return ""
    traded = np.linalg.lstsq(matrices.x, np.hstack(by_level), rcond=None)[0] / bounds[:, None]
    rest = gap / bounds - traded @ np.linalg.lstsq(traded, gap / bounds, rcond=None)[0]
    if (np.abs(rest) > 1).any():
        return ""
    return "each level has a coefficient and a random effect, and the data identifies their sum."
