from statera._core.types import FloatArray, IntArray

def network_sums(
    starts: IntArray, neighbours: IntArray, weights: FloatArray, values: FloatArray, out: FloatArray
) -> None: ...

class Recursion:
    def __init__(
        self,
        starts: IntArray,
        neighbours: IntArray,
        weights: FloatArray,
        base: FloatArray,
        slopes: FloatArray,
        lags: FloatArray,
        predictor: FloatArray,
    ) -> None: ...
    def record(self, own: FloatArray) -> None: ...
