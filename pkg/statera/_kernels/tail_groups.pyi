from statera._core.types import FloatArray, IntArray

def order_statistics(y: FloatArray, starts: IntArray, ranks: IntArray, out: FloatArray) -> None: ...
def fit_groups(
    x: FloatArray,
    z: FloatArray,
    offset: FloatArray,
    starts: IntArray,
    beta: FloatArray,
    covariance: FloatArray,
    llf: FloatArray,
) -> None: ...
def choose_threshold(y: FloatArray, x: FloatArray, offset: FloatArray, fewest: int) -> float: ...
