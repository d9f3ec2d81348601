import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from statera._core.types import FloatArray, IntArray

def optimal_partitions(
    values: FloatArray, weights: FloatArray, penalties: FloatArray, min_length: int
) -> tuple[FloatArray, NDArray[np.uint8]]: ...
def sweep_sites(
    values: FloatArray,
    levels: FloatArray,
    links: sparse.csr_array,
    precisions: NDArray[np.float32],
    order: IntArray,
    penalties: FloatArray,
    known: NDArray[np.uint8],
    min_length: int,
) -> tuple[FloatArray, FloatArray, NDArray[np.uint8]]: ...
def running_deviations(values: FloatArray) -> tuple[FloatArray, FloatArray]: ...
def overlap_sums(
    values: FloatArray,
    segments: NDArray[np.int32],
    row_weights: FloatArray,
    first: IntArray,
    second: IntArray,
    most: int,
) -> tuple[IntArray, FloatArray]: ...
