"""The description-length penalty of equations 8 and S.12."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from statera._core.types import FloatArray

PENALTIES = ("calibrated", "mdl", "infill", "none")


@dataclass(frozen=True)
class Penalty:
    """`weight` is the paper's C. A candidate's model order is its place in the list, from 1."""

    weight: float
    n_sites: int
    n_params: tuple[int, ...]

    def of_segment(self, candidate: int, length: Any) -> Any:
        half = self.n_params[candidate] / 2
        orders = np.log(candidate + 1)
        return self.weight * (orders + (half + 1) * np.log(length) + half * np.log(self.n_sites))

    def of_count(self, changes: Any) -> Any:
        return self.weight * np.log(np.maximum(changes, 1))

    def pruning_constant(self, n_times: int) -> float:
        """K of Lemma S.1."""
        least = min(self.n_params)
        most = max(self.n_params)
        return self.weight * float(
            (least / 2 - most) * np.log(self.n_sites * n_times)
            + (2 + most) * np.log(2)
            - 2 * np.log(len(self.n_params))
            - np.log(n_times)
        )


def effective_sites(values: FloatArray) -> float:
    """S tr(V) / 1'V1 for the sites' sample covariance V, and at most S (Remark S.1)."""
    centred = np.nan_to_num(values - np.nanmean(values, axis=0))
    trace = np.sum(centred**2)
    total = np.sum(centred.sum(axis=1) ** 2)
    return float(values.shape[1] * trace / max(total, trace))
