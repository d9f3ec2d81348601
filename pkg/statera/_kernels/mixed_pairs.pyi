import numpy as np
from numpy.typing import NDArray

from statera._core.types import FloatArray, IntArray

def fill(
    rows: NDArray[np.int32], columns: NDArray[np.int32], values: FloatArray, out: FloatArray
) -> None: ...
def times(
    rows: NDArray[np.int32], columns: NDArray[np.int32], values: FloatArray, x: FloatArray
) -> FloatArray: ...
def dots(
    rows: NDArray[np.int32], columns: NDArray[np.int32], left: FloatArray, right: FloatArray
) -> FloatArray: ...
def add_coupled(
    rows: NDArray[np.int32],
    columns: NDArray[np.int32],
    weights: FloatArray,
    a: FloatArray,
    a_columns: NDArray[np.int32],
    places: IntArray,
    values: FloatArray,
) -> None: ...
def coupled_inverse(
    rows: NDArray[np.int32],
    columns: NDArray[np.int32],
    weights: FloatArray,
    a: FloatArray,
    places: IntArray,
    inverse: FloatArray,
) -> tuple[FloatArray, FloatArray]: ...
def row_dots(
    columns: NDArray[np.int32], owner: IntArray, left: FloatArray, right: FloatArray
) -> FloatArray: ...
