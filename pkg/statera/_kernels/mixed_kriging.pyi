import numpy as np
from numpy.typing import NDArray

from statera._core.types import FloatArray, IntArray

def farthest_first(axes: FloatArray, first: int, count: int) -> IntArray: ...
def earlier_neighbours(axes: FloatArray, k: int) -> IntArray: ...
def krige(
    pairs: NDArray[np.int32],
    correlations: FloatArray,
    slopes: FloatArray,
    weights: FloatArray,
    variances: FloatArray,
) -> None: ...
