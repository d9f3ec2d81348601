import numpy as np
from numpy.typing import NDArray

from statera._core.types import FloatArray, IntArray

class Sweep:
    def __init__(self, s1: FloatArray, multipliers: FloatArray, k: int) -> None: ...
    def advance(
        self,
        x: FloatArray,
        slope: FloatArray,
        curvature: FloatArray,
        time: IntArray,
        closes: NDArray[np.uint8],
        first: FloatArray,
        largest: FloatArray,
    ) -> None: ...
