"""Where each group's tail starts, with the groups' automatic thresholds borrowing strength."""

import numpy as np

from statera._core.types import FloatArray
from statera.tail.thresholds.body import Body

_LONGEST_MOVE = 2.0  # standard errors, so that a group unlike the others keeps its own level


def pooled_anchors(body: Body, local_index: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The thresholds, shrunk on the log scale by DerSimonian and Laird's (1986) rule, and the
    share of their sampling variance that is left. `local_index` is each group's tail index at its
    threshold."""
    anchors = body.thresholds.copy()
    left = np.ones(len(local_index))
    used = np.flatnonzero(body.rate_variances > 0)
    if len(used) < 3:
        return anchors, left
    slope = local_index[used]
    level = np.log(anchors[used]) + slope * np.log(body.rates[used])  # at one common rate
    level -= slope * np.log(body.rates[used]).mean()
    noise = slope**2 * body.rate_variances[used]
    w = 1 / noise
    squares = w @ (level - np.average(level, weights=w)) ** 2
    between = max(squares - len(used) + 1, 0) / (w.sum() - w @ w / w.sum())
    w = 1 / (between + noise)
    longest = _LONGEST_MOVE * np.sqrt(noise)
    anchors[used] *= np.exp(
        (noise * w * (np.average(level, weights=w) - level)).clip(-longest, longest)
    )
    if body.sample.cluster is None:  # otherwise the errors may be shared, and pooling keeps them
        between += np.sqrt(2 / (w @ w))  # one standard error more
        borrowed = noise / (between + noise)
        left[used] = 1 - borrowed + borrowed**2 / (noise * (1 / (between + noise)).sum())
    return anchors, left
