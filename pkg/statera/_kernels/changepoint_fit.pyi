import numpy as np
from numpy.typing import NDArray

from statera._core.types import FloatArray, IntArray

def correlations(
    family: int, theta: FloatArray, free: NDArray[np.uint8], nodes: FloatArray, out: FloatArray
) -> tuple[bool, float, list[float]]: ...
def matern_in_place(x: FloatArray, nu: float) -> None: ...

class SegmentFitter:
    converged: bool
    def __init__(
        self,
        moments: FloatArray,
        gram: FloatArray,
        nodes: FloatArray,
        family: int,
        theta: FloatArray,
        free: NDArray[np.uint8],
        limits: FloatArray,
        n_coef: int,
        joint_mean: bool,
        sigma2: float,
        tolerance: float,
        most_steps: int,
    ) -> None: ...
    def fit(self, start: int, end: int) -> tuple[float, FloatArray, FloatArray, float]: ...
    def fill(
        self, starts: IntArray, ends: IntArray, wanted: NDArray[np.uint8], out: FloatArray
    ) -> int: ...
