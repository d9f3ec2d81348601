import numpy as np
from numpy.typing import NDArray

from statera._core.types import FloatArray

def run(
    steps: NDArray[np.int32], registers: FloatArray, table: FloatArray, start: int, stop: int
) -> None: ...
