"""Whether a PNAR can be fitted, and where its search starts."""

import numpy as np

from statera._core.errors import InputError, listing
from statera._core.types import BoolArray, FloatArray
from statera.network.poisson.fit.design import CountDesign
from statera.network.poisson.fit.newton import Point, flat_directions

_COUNTS_FOR_START = 200_000


def check_sample(design: CountDesign) -> None:
    """Refuse counts that are too few, or all zero."""
    if design.nobs <= design.layout.size:
        raise InputError(
            f"Only {design.nobs} counts are observed together with their lags, too few for "
            f"{design.layout.size} coefficients. Lower p, or supply more data."
        )
    if design.total == 0:
        raise InputError("The counts to be fitted (those with all lags observed) are all zero.")


def check_rank(design: CountDesign, gram: FloatArray, among: BoolArray) -> None:
    """Refuse collinear regressors `among` those of `gram`."""
    block = gram if among.all() else gram[np.ix_(among, among)]
    involved = np.abs(flat_directions(block)).sum(axis=1) > 1e-4
    if involved.any():
        names = np.array(design.layout.names)[among][involved]
        raise InputError(
            f"The regressors of {listing(names)} are zero or collinear, so these coefficients "
            "cannot be estimated. Look for a constant or repeated covariate, or for counts that "
            "do not vary between nodes or times."
        )


def first_guess(design: CountDesign) -> FloatArray:
    """A constant rate for the log link; for the linear model, middling dynamics."""
    layout = design.layout
    guess = np.zeros(design.layout.size)
    if design.logarithmic:
        guess[0] = np.log(design.level)
    else:
        guess[0], guess[1 : 2 * design.p + 1] = design.level / 2, 0.25 / design.p
    guess[layout.absent] = 0
    if layout.low:
        guess[layout.low] = guess[layout.split]
    if layout.decay is not None:
        guess[layout.decay] = 0.5
    return guess


def from_node_means(design: CountDesign, guess: FloatArray) -> Point:
    """Node effects that explain the nodes' levels. A pooled fit would give those to the lags."""
    expected = design.level * (design.used * (1 if design.exposure is None else design.exposure))
    effects = np.log((design.response.sum(axis=0) + 0.5) / (expected.sum(axis=0) + 0.5))
    params = guess.copy()
    p = design.p
    centre = effects.mean()
    if design.logarithmic:
        params[0] += centre
    else:
        params[0] = 0.6 * design.level * np.exp(centre)
        params[1 : 2 * p + 1] = np.repeat([0.1 * np.exp(centre), 0.3], p) / p
        params[design.layout.absent] = 0
    return Point(params, effects - centre, 1 / max(float(effects.var()), 0.05))


def moment_overdispersion(design: CountDesign, point: Point) -> float:
    """A rough estimate, from a share of the counts if they are many."""
    every = design.response.size // _COUNTS_FOR_START | 1
    counts = design.response.ravel()[::every]
    means = design.means(*point[:2]).ravel()[::every]
    weights = 1 / (1 + means) ** 2
    excess = np.nansum(weights * ((counts - means) ** 2 - counts))
    return float(np.clip(excess / (np.nansum(weights * means**2) + 1e-300), 0, 2))
