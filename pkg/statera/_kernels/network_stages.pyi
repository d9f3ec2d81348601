from statera._core.types import FloatArray, IntArray

def search(
    indptr: IntArray,
    indices: IntArray,
    lengths: FloatArray,
    first: int,
    depth: int,
    slot: IntArray,
    origin: IntArray,
    found: IntArray,
    stage: IntArray,
    distance: FloatArray,
) -> tuple[int, int]: ...
