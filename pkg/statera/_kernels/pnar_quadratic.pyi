import numpy as np
from numpy.typing import NDArray

from statera._core.types import FloatArray

class ActiveSet:
    def __init__(
        self,
        x: FloatArray,
        gradient: FloatArray,
        hessian: FloatArray,
        budgeted: NDArray[np.uint8],
        non_negative: NDArray[np.uint8],
        spent: bool,
    ) -> None: ...
    def run(self, changes: int) -> bool: ...
