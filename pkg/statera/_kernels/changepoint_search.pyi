from statera._core.types import FloatArray, IntArray

def extend_partitions(
    costs: FloatArray, first_end: int, best: FloatArray, last: IntArray
) -> None: ...
