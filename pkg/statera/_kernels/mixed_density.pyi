from statera._core.types import FloatArray

def evaluate(
    code: int, y: FloatArray, weights: FloatArray, eta: FloatArray, scale: float, out: FloatArray
) -> tuple[float, float]: ...
