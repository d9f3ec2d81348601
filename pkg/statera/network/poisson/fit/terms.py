"""The terms that PNAR computes from the counts: the profile, the overall mean, moving averages.

All are on the scale of the lags, and enter the baseline as exogenous series do. The linear model
has no negative coefficients, so it cannot take the season out of a moving average by itself. With
a profile, each average is therefore moved from the season that it covers to that of the count, as
the level is in Holt and Winters' method.
"""

import numpy as np

from statera._core.types import FloatArray
from statera._kernels.pnar_likelihood import log_counts
from statera.network.graph.learning import learn_links
from statera.network.graph.network import Network
from statera.network.poisson.inputs import CountData
from statera.network.poisson.specification import Specification
from statera.network.terms.extras import moving_average, overall_mean
from statera.network.terms.profile import fit_profile

# The linear model's profile is at least this share of the node's mean, plus this share again of
# the mean over nodes. A place in the cycle that has had no count yet may still have one.
_LEAST_PROFILE = 0.02


def lagged_values(data: CountData, logarithmic: bool) -> FloatArray:
    """What the lags are made of: counts per unit of exposure, or the log of one more.

    A node without neighbours has a network mean of 0, so the logarithm must be free of units.
    """
    if not logarithmic:
        return data.counts if data.exposure is None else data.counts / data.exposure
    own = np.empty(data.counts.shape)
    log_counts(data.counts, own)
    return own if data.exposure is None else own - np.log(data.exposure / data.typical_exposure)


def trained(data: CountData, spec: Specification) -> CountData:
    """The data with the profile and a learned network estimated from its own rows."""
    if not spec.extras.profile and not spec.extras.learned:
        return data
    values = lagged_values(data, spec.logarithmic)
    if spec.extras.profile:
        data = data._replace(profile=fit_profile(values, spec.extras.profile, data.first_row))
    if spec.extras.learned:
        usual = seasonal_profile(data, spec, len(values)) if spec.extras.profile else 0.0
        # Square roots keep the largest counts from choosing the links.
        deviations = values - usual if spec.logarithmic else np.sqrt(values) - np.sqrt(usual)
        data = data._replace(network=Network(learn_links(deviations, data.network.nodes)))
    return data


def seasonal_profile(data: CountData, spec: Specification, n_rows: int) -> FloatArray:
    """The profile over `n_rows` times from the first of the data."""
    assert data.profile is not None
    values = data.profile.values(data.first_row, data.first_row + n_rows)
    if spec.logarithmic:
        return values
    level = data.profile.level
    return np.maximum(values, _LEAST_PROFILE * (level + _LEAST_PROFILE * level.mean()))


def seasonal_moves(profile: FloatArray, spec: Specification) -> list[FloatArray]:
    """For each moving average, the term (log link) or factor that moves it to each row's season."""
    moves = []
    for window in spec.extras.averages:
        covered = np.vstack([profile[:1], moving_average(profile, window)[:-1]])
        moves.append(profile - covered if spec.logarithmic else profile / covered)
    return moves


def moved(average: FloatArray, move: FloatArray, logarithmic: bool) -> FloatArray:
    """A moving average after its seasonal move."""
    return average + move if logarithmic else average * move


def extra_columns(
    data: CountData, spec: Specification, own: FloatArray, skip: int
) -> list[FloatArray]:
    """The regressors of `spec.extra_names` for the rows from `skip` on, given `lagged_values`."""
    columns = []
    averages = [moving_average(own, window)[skip - 1 : -1] for window in spec.extras.averages]
    if spec.extras.profile:
        profile = seasonal_profile(data, spec, len(own))
        columns.append(profile[skip:])
        pairs = zip(averages, seasonal_moves(profile, spec), strict=True)
        averages = [moved(average, move[skip:], spec.logarithmic) for average, move in pairs]
    if spec.extras.overall:
        overall = np.broadcast_to(overall_mean(own)[:, None], own.shape)
        columns += [overall[skip - lag : -lag] for lag in range(1, spec.p + 1)]
    return [np.ascontiguousarray(column) for column in columns + averages]
