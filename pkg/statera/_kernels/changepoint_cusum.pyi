import numpy as np
from numpy.typing import NDArray

from statera._core.types import FloatArray, IntArray

def segment_gains(
    grams: FloatArray, sums: FloatArray, reach: IntArray, most: int
) -> tuple[FloatArray, FloatArray]: ...
def pooled_autoregression(
    acov: FloatArray, n_rows: float, n_values: float, explained: float = 0, terms: float = 0
) -> tuple[FloatArray, float]: ...
def flipped_maxima(
    blocks: NDArray[np.float32],
    shares: NDArray[np.float32],
    scales: NDArray[np.float32],
    leaves: NDArray[np.float32] | None,
    signs: NDArray[np.float32],
) -> NDArray[np.float32]: ...
def penalised_steps(
    sums: FloatArray, weights: FloatArray, least: float, penalty: float
) -> tuple[NDArray[np.uint8], FloatArray]: ...
