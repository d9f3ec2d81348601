from statera._core.types import FloatArray, IntArray

def neighbour_means(
    indptr: IntArray,
    indices: IntArray,
    weights: FloatArray,
    series: FloatArray,
    gaps: bool,
    total: FloatArray,
    out: FloatArray,
) -> None: ...
def triangles(
    channels: FloatArray,
    terms: IntArray,
    start: int,
    gaps: bool,
    n_pivots: int,
    tolerance: float,
    work: FloatArray,
    out: FloatArray,
    counts: IntArray,
) -> None: ...
def lagged_products(later: FloatArray, earlier: FloatArray, out: FloatArray) -> None: ...
