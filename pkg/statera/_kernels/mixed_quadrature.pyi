from statera._core.types import FloatArray, IntArray

def integrate(
    code: int,
    scale: float,
    y: FloatArray,
    weights: FloatArray,
    eta: FloatArray,
    z: FloatArray,
    starts: IntArray,
    loading: FloatArray,
    nodes: FloatArray,
    log_weights: FloatArray,
    modes: FloatArray,
    by_eta: FloatArray,
    by_loading: FloatArray,
) -> tuple[float, float]: ...
