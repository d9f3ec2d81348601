"""Random streams that do not depend on how work is shared out.

One rule sets the default of every `seed` argument. A call that gives an answer, such as a p-value,
an interval or a forecast, defaults to 0, so that the same call gives the same answer. A call whose
purpose is to draw (`simulate`, `sample`, `bootstrap`, the random networks) defaults to None, so
that each call draws afresh.
"""

from typing import TypeAlias

import numpy as np

from statera._core.arguments import check_int

Seed: TypeAlias = int | np.random.SeedSequence | np.random.Generator | None


def make_rng(seed: Seed) -> np.random.Generator:
    """A generator; one that is passed in is used, and advanced, as it is."""
    if seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence):
        return np.random.default_rng(seed)
    return np.random.default_rng(check_int(seed, "seed"))


def spawn_seeds(seed: Seed, count: int) -> list[np.random.SeedSequence]:
    """One independent seed per task. Tasks must be cut without regard to n_jobs."""
    return np.random.SeedSequence(make_rng(seed).integers(2**63, size=2).tolist()).spawn(count)
