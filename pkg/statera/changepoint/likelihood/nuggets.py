"""Whether near twins among the sites call for a nugget."""

from dataclasses import replace

import numpy as np

from statera._core.types import IntArray
from statera.changepoint.likelihood.covariances import covariance_of
from statera.changepoint.likelihood.segments import SegmentFits

_NEAR = 0.25  # twins are closer than this share of the typical distance within a pair
_SHORTENED = 1.25  # a nugget is added if the range would otherwise be a fifth too short


def twins_need_nugget(fits: SegmentFits, positions: IntArray) -> bool:
    """Without a nugget, only a short range can explain that near twins differ at all.

    True if there are such twins, and a nugget would lengthen the longest segment's range.
    """
    pairs = fits.pairs
    candidates = fits.candidates
    if len(pairs.nodes) < 4 or pairs.nodes[1] > _NEAR * pairs.typical_distance:
        return False
    if any(each.nugget or "nugget" in each.mean_names for each in candidates):
        return False
    plain = fits.fit(*max(fits.spans(positions), key=lambda span: span[1] - span[0]), 0)
    covariance = covariance_of(replace(candidates[0], nugget=True), pairs.typical_distance)
    freer = replace(plain.likelihood, covariance=covariance).maximise()
    # The first coordinate is the log of the rate at which correlation falls.
    longer = plain.optimum.theta[0] - freer.theta[0] > np.log(_SHORTENED)
    return bool(longer and freer.cl - plain.optimum.cl > 3 * fits.penalty.weight)
