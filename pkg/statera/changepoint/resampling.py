"""Drawing replicates in batches, and no more of them than a p-value needs."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from statera._core.parallel import parallel_map
from statera._core.seeds import spawn_seeds
from statera._core.types import FloatArray

Shared = TypeVar("Shared")
Task: TypeAlias = tuple[np.random.SeedSequence, int]

_LOOKS = (99, 299)  # the numbers of replicates after which a test may stop
_ENOUGH_BEYOND = 25
_CELLS_PER_TASK = 20_000_000


class Resampling(NamedTuple):
    """The arguments of `changepoints` that govern every bootstrap."""

    n_boot: int
    rng: np.random.Generator
    n_jobs: int | None
    progress: bool | None

    def replicates(
        self,
        draw: Callable[[Shared, Task], FloatArray],
        shared: Shared,
        cells: int,
        pvalue: Callable[[FloatArray], float],
    ) -> FloatArray:
        """`n_boot` of them, along the last axis; fewer once many have passed the record.

        `cells` is the work in one replicate.
        """
        parts: list[FloatArray] = []
        done, size = 0, min(max(8, _CELLS_PER_TASK // cells), 1000)
        for total in (*(look for look in _LOOKS if look < self.n_boot), self.n_boot):
            if done and pvalue(np.concatenate(parts, axis=-1)) * (done + 1) > _ENOUGH_BEYOND:
                break
            counts = [min(size, total - start) for start in range(done, total, size)]
            tasks, done = list(zip(spawn_seeds(self.rng, len(counts)), counts, strict=True)), total
            if len(tasks) == 1:
                parts.append(draw(shared, tasks[0]))
                continue
            parts += parallel_map(
                draw,
                shared,
                tasks,
                n_jobs=self.n_jobs,
                progress=self.progress,
                label="Calibration",
                threads=True,
            )
        return np.concatenate(parts, axis=-1)


def random_signs(rng: np.random.Generator, n_rows: int, count: int) -> np.ndarray:
    """Rows x replicates, each 1 or -1."""
    bits = np.unpackbits(rng.integers(256, size=-(-n_rows * count // 8), dtype=np.uint8))
    return 2 * bits[: n_rows * count].reshape(n_rows, count).astype(np.float32) - 1


def block_edges(n_rows: int, count: int) -> np.ndarray:
    """The bounds of so many blocks of nearly equal length, or of single rows if they are fewer."""
    count = min(count, n_rows)
    return np.arange(count + 1) * n_rows // count
