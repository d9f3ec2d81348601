"""The parametric bootstrap."""

from dataclasses import replace

import numpy as np
import pandas as pd

from statera._core.errors import ConvergenceWarning, InputError, warn
from statera._core.parallel import parallel_map
from statera._core.seeds import Seed, spawn_seeds
from statera.mixed.engine.fit import Estimate, estimate
from statera.mixed.model import MixedModel
from statera.mixed.quantities import list_quantities
from statera.mixed.simulate import draw_response

MOST_REPLICATES = 100_000
_PER_TASK = 10


def _refit(
    shared: tuple[MixedModel, Estimate, bool], seeds: list[np.random.SeedSequence]
) -> list[list[float]]:
    model, fit, reml = shared
    problem, quantities = model.problem(), list_quantities(model)
    rows = []
    for seed in seeds:
        y = draw_response(model, fit, np.random.default_rng(seed))
        problem.set_response(replace(model.response, y=y))
        try:
            refit = estimate(problem, fit.points, reml) if y.min() < y.max() else None
        except InputError:  # this draw admits no fit; the caller counts it
            refit = None
        failed = refit is None or not refit.converged
        rows.append(
            [np.nan if failed or not refit else q.value(refit, problem.family) for q in quantities]
        )
    return rows


def bootstrap(
    model: MixedModel,
    fit: Estimate,
    reml: bool,
    count: int,
    seed: Seed,
    n_jobs: int | None,
    progress: bool | None,
) -> pd.DataFrame:
    """One row of estimates per replicate."""
    seeds = spawn_seeds(seed, count)
    tasks = [seeds[first : first + _PER_TASK] for first in range(0, count, _PER_TASK)]
    parts = parallel_map(
        _refit, (model, fit, reml), tasks, n_jobs=n_jobs, progress=progress, label="Bootstrap"
    )
    names = [quantity.name for quantity in list_quantities(model)]
    draws = pd.DataFrame([row for part in parts for row in part], columns=names)
    if failed := int(draws.isna().all(axis=1).sum()):
        warn(f"{failed} of {count} replicates could not be fitted and are NaN.", ConvergenceWarning)
    return draws
