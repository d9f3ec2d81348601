from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from statera._core.types import FloatArray

class Loss(IntEnum):
    IDENTITY = 0
    LOG = 1
    SQUARES = 2
    WEIGHTED_SQUARES = 3

def log_counts(counts: FloatArray, out: FloatArray) -> None: ...
def accumulate(
    response: FloatArray,
    used: NDArray[np.uint8],
    network: FloatArray,
    own: FloatArray,
    covariates: FloatArray,
    params: FloatArray,
    loss: Loss,
    scores: FloatArray,
    information: FloatArray,
) -> float: ...
