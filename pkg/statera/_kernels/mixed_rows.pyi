import numpy as np
from numpy.typing import NDArray

from statera._core.types import FloatArray, IntArray

class Products:
    def __init__(
        self, a: FloatArray, columns: NDArray[np.int32], owner: IntArray, count: int
    ) -> None: ...
    def shifts(self, u: FloatArray) -> FloatArray: ...
    def slope(self, by_eta: FloatArray, u: FloatArray) -> FloatArray: ...
    def leverage(self, inverse: FloatArray) -> FloatArray: ...
    def by_entries(
        self,
        by_eta: FloatArray,
        score: FloatArray,
        curvature: FloatArray,
        mode: FloatArray,
        pull: FloatArray,
        inverse: FloatArray,
    ) -> None: ...
