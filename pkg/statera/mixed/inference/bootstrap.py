"""The parametric bootstrap."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from statera._core.arguments import check_int
from statera._core.errors import ConvergenceWarning, InputError, warn
from statera._core.parallel import parallel_map
from statera._core.seeds import Seed, spawn_seeds
from statera.mixed.engine.fit import Estimate, estimate
from statera.mixed.fitted import Fitted
from statera.mixed.inference.quantities import list_quantities
from statera.mixed.model import MixedModel
from statera.mixed.simulate import Sampler

MOST_REPLICATES = 100_000  # more is likelier a slip than a need
_PER_TASK = 10  # replicates that share one set-up of the model

Shared = TypeVar("Shared")
Out = TypeVar("Out")


class Replicates(NamedTuple):
    """The user's arguments for a bootstrap, not yet checked."""

    n_boot: int
    seed: Seed
    n_jobs: int | None
    progress: bool | None

    def run(
        self,
        work: Callable[[Shared, list[np.random.SeedSequence]], list[Out]],
        shared: Shared,
        fewest: int,
    ) -> list[Out]:
        """One result per replicate, from `work` on batches of their seeds."""
        count = check_int(self.n_boot, "n_boot", fewest, MOST_REPLICATES)
        seeds = spawn_seeds(self.seed, count)
        tasks = [seeds[first : first + _PER_TASK] for first in range(0, count, _PER_TASK)]
        batches = parallel_map(
            work, shared, tasks, n_jobs=self.n_jobs, progress=self.progress, label="Bootstrap"
        )
        return [result for batch in batches for result in batch]


def _refit(
    shared: tuple[MixedModel, Estimate, bool], seeds: list[np.random.SeedSequence]
) -> list[list[float]]:
    model, fit, reml = shared
    problem = model.problem()
    quantities = list_quantities(model)
    sampler = Sampler(model, fit)
    rows = []
    for seed in seeds:
        y = sampler.draw(np.random.default_rng(seed))
        problem.set_response(replace(model.response, y=y))
        try:
            refit = estimate(problem, fit.points, reml) if y.min() < y.max() else None
        except InputError:  # this draw admits no fit; the caller counts it
            refit = None
        if refit is not None and refit.converged:
            rows.append([quantity.value(refit, problem.family) for quantity in quantities])
        else:
            rows.append([np.nan] * len(quantities))
    return rows


def bootstrap(fitted: Fitted, replicates: Replicates) -> pd.DataFrame:
    """One row of estimates per replicate."""
    model = fitted.model
    rows = replicates.run(_refit, (model, fitted.estimate, fitted.reml), fewest=2)
    count = len(rows)
    draws = pd.DataFrame(rows, columns=[quantity.name for quantity in list_quantities(model)])
    if failed := int(draws.isna().all(axis=1).sum()):
        warn(f"{failed} of {count} replicates could not be fitted and are NaN.", ConvergenceWarning)
    return draws
