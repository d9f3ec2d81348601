import numpy as np
from numpy.typing import NDArray

from statera._core.types import FloatArray, IntArray

class ScoreScan:
    def __init__(
        self,
        design: FloatArray,
        columns: IntArray,
        grid: IntArray,
        allowed: NDArray[np.uint8],
        inverses: FloatArray,
        most: int,
    ) -> None: ...
    @property
    def residuals(self) -> FloatArray: ...
    def run(
        self, innovations: FloatArray, ar: FloatArray, signs: NDArray[np.int8], out: FloatArray
    ) -> None: ...
