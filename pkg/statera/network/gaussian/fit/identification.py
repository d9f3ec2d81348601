"""Saying why a model's coefficients cannot be estimated."""

import numpy as np

from statera._core.errors import InputError, listing
from statera.network.gaussian.fit.least_squares import Factor, Solution, solve
from statera.network.gaussian.fit.model import GNARModel
from statera.network.graph.stages import check_depth


def checked_solution(model: GNARModel, factor: Factor, singular: str) -> Solution:
    """The solution, or an error that names what the data cannot determine."""
    rows = int(factor.counts.sum())
    local = model.n_local
    n = len(model.series)
    needed = n * local + model.n_groups * (len(model.terms) - local)
    if singular == "raise":
        check_depth(model.weights)
    if rows <= needed:
        raise InputError(
            f"y is too short: after lags and missing values, its {len(model.times):,} times leave "
            f"{rows:,} usable rows for {needed:,} coefficients. Use a smaller model."
        )
    solution = solve(factor, model.codes)
    # A profile is zero where the season does not repeat, which is a finding and no fault.
    of_profile = (model.terms[:, 0] == model.first_extra) & (model.profile is not None)
    aliased = solution.aliased & ~of_profile
    if singular == "raise" and aliased.any():
        names, positions = model.layout()
        own = aliased[:, :local].any(axis=1)
        if own.any():
            term = model.terms[aliased[:, :local].any(axis=0).argmax()]
            what, remedy = (
                ("intercept or season", 'intercept="common"')
                if term[0]
                else ("alpha", "global_alpha=True")
            )
            raise InputError(
                f"No {what} can be estimated for node(s) {listing(model.network.nodes[own])}: "
                f"their series are zero, constant, missing or too short. Use {remedy}, "
                'net.subgraph without them, or gnar\'s singular="drop".'
            )
        raise InputError(
            f"{listing(names[np.unique(positions[aliased])])} cannot be estimated: the "
            "regressor is all zero (as when a group has no neighbours at that stage) or collinear "
            'with earlier ones. Use a smaller model, or gnar\'s singular="drop".'
        )
    return solution
