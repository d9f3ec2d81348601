"""How a linearity test was run, so that R can repeat it."""

from typing import NamedTuple

import numpy as np

from statera._core.seeds import make_rng
from statera._core.storage import stored
from statera._core.types import FloatArray


@stored("pnar.multipliers")
class Multipliers(NamedTuple):
    """The seed of a batch of `size` bootstrap replicates."""

    entropy: tuple[int, ...]
    spawn_key: tuple[int, ...]
    size: int

    def draw(self, n_times: int) -> FloatArray:
        """Standard normal numbers, a column for each replicate."""
        seed = np.random.SeedSequence(self.entropy, spawn_key=self.spawn_key)
        return make_rng(seed).standard_normal((self.size, n_times)).T


@stored("pnar.test_options")
class Options(NamedTuple):
    """How a test was run. Results of format 1 kept their first multipliers, not their seeds."""

    default_range: bool = True
    second_derivative: bool = True
    batches: tuple[Multipliers, ...] = ()
    first_multipliers: FloatArray | None = None
