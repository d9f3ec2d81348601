import numpy as np
from numpy.typing import NDArray

from statera._core.types import FloatArray

def fill(
    rows: NDArray[np.int32], columns: NDArray[np.int32], values: FloatArray, out: FloatArray
) -> None: ...
def times(
    rows: NDArray[np.int32], columns: NDArray[np.int32], values: FloatArray, x: FloatArray
) -> FloatArray: ...
def dots(
    rows: NDArray[np.int32], columns: NDArray[np.int32], left: FloatArray, right: FloatArray
) -> FloatArray: ...
