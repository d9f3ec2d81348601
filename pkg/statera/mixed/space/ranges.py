"""How the search for a spatial range moves."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from statera._core.storage import stored
from statera._core.types import FloatArray

# At the shortest range, the closest sites correlate by exp(-20).
_SHORTEST = 20.0
# At the longest, the region's far ends correlate by about 1 less this. It must stay far above the
# field's jitter, which could otherwise take the place of the residual variance.
_LEAST_FALL = 1e-3
_START_RATIO, _MOST_STARTS = 5.0, 6  # between successive starts, unless that takes too many


@stored("space.ranges")
@dataclass(frozen=True)
class Ranges:
    """Maps a free parameter onto the ranges that the sites can tell apart.

    The log of the range is the sine of the parameter, stretched. A likelihood that rises towards a
    range of zero or infinity therefore has a true maximum, at which a search ends.
    """

    closest: float
    spacing: float
    extent: float
    longest: float

    @classmethod
    def of(cls, sites: FloatArray, nu: float) -> "Ranges":
        """For two or more distinct sites."""
        gaps = KDTree(sites).query(sites, [2])[0]
        extent = np.linalg.norm(np.ptp(sites, axis=0))
        power = np.clip(2 * nu, 1, 2)  # by which the correlation first falls with the distance
        longest = extent * _LEAST_FALL ** (-1 / power)
        return cls(float(gaps.min()), float(np.median(gaps)), float(extent), float(longest))

    def _middle_and_reach(self) -> tuple[float, float]:
        low, high = np.log(self.closest / _SHORTEST), np.log(self.longest)
        return (low + high) / 2, (high - low) / 2

    def at(self, parameter: float) -> tuple[float, float]:
        """The range, and the derivative of its log."""
        middle, reach = self._middle_and_reach()
        angle = parameter / reach
        return float(np.exp(middle + reach * np.sin(angle))), float(np.cos(angle))

    def starts(self) -> list[float]:
        """The parameters of ranges from the sites' spacing to the region's size. Where the sites
        lie in far-flung clusters, those two are many times apart."""
        middle, reach = self._middle_and_reach()
        short, long = np.log([self.spacing, self.extent / 2])
        count = int(np.clip(np.ceil((long - short) / np.log(_START_RATIO)) + 1, 2, _MOST_STARTS))
        return list(reach * np.arcsin((np.linspace(short, long, count) - middle) / reach))

    def remarks(self, name: str, parameter: float) -> list[str]:
        """Notes on a range that the sites cannot measure."""
        found = self.at(parameter)[0]
        if found > 10 * self.extent:
            return [
                f"The range of {name} is far longer than the region. Its sd, its range and the "
                "intercept's standard error then mean only 'large'; predictions and the other "
                "coefficients are not affected. A trend in the coordinates may help."
            ]
        if found < self.spacing / 5:
            return [
                f"The range of {name} is far shorter than the distance between neighbouring sites, "
                "so the term acts as an independent effect of each site."
            ]
        return []
