"""How the search for a spatial range moves."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from statera._core.storage import stored
from statera._core.types import FloatArray

# The range stays between the closest sites' distance over the first number, where they correlate
# by exp(-20), and the region's size times the second, where its far ends correlate by 0.99.
_SHORTEST, _LONGEST = 20.0, 100.0
_START_SHARES = (0.02, 0.1, 0.4)  # of the region's size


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

    @classmethod
    def of(cls, sites: FloatArray) -> "Ranges":
        """For two or more distinct sites."""
        gaps = KDTree(sites).query(sites, [2])[0]
        extent = np.linalg.norm(np.ptp(sites, axis=0))
        return cls(float(gaps.min()), float(np.median(gaps)), float(extent))

    def _middle_and_reach(self) -> tuple[float, float]:
        low, high = np.log(self.closest / _SHORTEST), np.log(self.extent * _LONGEST)
        return (low + high) / 2, (high - low) / 2

    def at(self, parameter: float) -> tuple[float, float]:
        """The range, and the derivative of its log."""
        middle, reach = self._middle_and_reach()
        angle = parameter / reach
        return float(np.exp(middle + reach * np.sin(angle))), float(np.cos(angle))

    def starts(self) -> list[float]:
        """The parameters of a short, a middling and a long range."""
        middle, reach = self._middle_and_reach()
        ranges = np.maximum(self.extent * np.array(_START_SHARES), self.closest / 2)
        return list(reach * np.arcsin((np.log(np.unique(ranges)) - middle) / reach))

    def remarks(self, name: str, parameter: float) -> list[str]:
        """Notes on a range that the sites cannot measure."""
        found = self.at(parameter)[0]
        if found > self.extent * _LONGEST / 10:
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
