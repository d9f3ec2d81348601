from enum import IntEnum

from statera._core.types import FloatArray

class Dependence(IntEnum):
    EQUICORRELATION = 0
    TOEPLITZ = 1
    GIVEN = 2
    CLAYTON = 3

class Arrivals:
    def __init__(self, nodes: int, dependence: Dependence, rho: float, dof: float) -> None: ...
    def supply(self, noise: FloatArray, scales: FloatArray) -> None: ...
    def fill_waits(self, out: FloatArray, row: int) -> int: ...
    def count(self, means: FloatArray, out: FloatArray, row: int) -> int: ...
