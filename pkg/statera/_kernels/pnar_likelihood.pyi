from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from statera._core.types import FloatArray

class Loss(IntEnum):
    LIKELIHOOD = 0
    SQUARES = 1
    PREDICTOR = 2

def log_counts(counts: FloatArray, out: FloatArray) -> None: ...

class Likelihood:
    def __init__(
        self,
        response: FloatArray,
        used: NDArray[np.uint8],
        columns: list[FloatArray],
        exposure: FloatArray | None,
        logarithmic: bool,
    ) -> None: ...

class Pass:
    llf: float
    def __init__(
        self,
        data: Likelihood,
        loss: Loss,
        coefficients: FloatArray,
        jacobian: FloatArray | None,
        phi: float,
        effects: FloatArray | None,
        scaled: NDArray[np.uint8],
        scaled_rows: NDArray[np.uint8],
        scores: FloatArray,
        information: FloatArray,
        by_node: FloatArray | None,
        by_count: FloatArray | None,
    ) -> None: ...
    def run(self, first: int, last: int) -> None: ...
