from statera._core.types import FloatArray, IntArray

def count_events(
    ticks: IntArray,
    x: FloatArray,
    y: FloatArray,
    group: IntArray,
    origin: int,
    length: int,
    time_edges: IntArray,
    x_edges: FloatArray,
    y_edges: FloatArray,
    counts: IntArray,
    dropped: IntArray,
) -> None: ...
