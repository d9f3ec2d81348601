"""Residuals, overdispersion and the probability integral transform of counts."""

import numpy as np
import pandas as pd
from scipy import sparse, special

from statera._core.arguments import check_int
from statera._core.caveats import Caveat
from statera._core.errors import warn
from statera._core.types import FloatArray
from statera.network.forecasting.distributions import Counts
from statera.network.poisson.fit.design import LEAST_MEAN, network_means
from statera.network.poisson.fit.fitting import Fitted
from statera.network.poisson.fit.terms import lagged_values
from statera.network.poisson.forecasting.variance import CountVariance
from statera.network.terms.extras import LEARNED_NETWORK

_LEAST_EXCESS = 0.15  # of the variance, at which 95% intervals cover 93%
_LEAST_Z = 4.0  # standard errors by which the variance must exceed the Poisson's
_FALSE_ALARMS = 1e-3  # of each test of the residuals
_MOST_LAGS = 12  # of the portmanteau test
_LEAST_SPREAD = 1.25  # of the nodes' sums of residuals, as a ratio of variances
_SAME_SERIES = 0.99  # a correlation

CONFOUNDED = "confounded"  # the kind of caveat that warns: a misfit that biases the lag effects


def pearson(counts: FloatArray, means: FloatArray, overdispersion: float) -> FloatArray:
    """A count of zero with a mean of zero has residual zero."""
    return (counts - means) / np.sqrt(np.maximum(means * (1 + overdispersion * means), LEAST_MEAN))


def excess(counts: FloatArray, means: FloatArray) -> float:
    """The counts' variance over the Poisson's, if that is clearly and materially above 1; else 0.

    The statistic is Dean's, which tiny means do not disturb as they do Pearson's.
    """
    total = np.nansum(means)
    terms = np.nansum((counts - means) ** 2 - counts, axis=1)
    # Nodes may be dependent within a time, so the larger of two standard errors is taken.
    error = max(np.sqrt(2 * np.nansum(means**2)), 0.5 * np.linalg.norm(terms - terms.mean()))
    clear = terms.sum() > max(_LEAST_EXCESS * total, _LEAST_Z * error)
    return 1 + terms.sum() / total if clear else 0.0


def _swings_together(residuals: FloatArray) -> bool:
    """A portmanteau test of the sum over nodes, which allows its variance to change."""
    total = np.nansum(residuals, axis=1)
    total -= total.mean()
    lags = range(1, min(len(total) // 4, _MOST_LAGS) + 1)
    products = [total[lag:] * total[:-lag] for lag in lags]
    statistic = sum(terms.sum() ** 2 / (terms @ terms + 1e-300) for terms in products)
    return bool(products) and special.chdtrc(len(products), statistic) < _FALSE_ALARMS


def _levels_differ(residuals: FloatArray) -> bool:
    """Whether the nodes' sums of residuals vary far more than sums of independent ones."""
    sums = np.nansum(residuals, axis=0)
    ratio = (sums @ sums) / (np.nansum(residuals**2) + 1e-300)
    return bool(ratio > max(_LEAST_SPREAD, special.chdtri(len(sums), _FALSE_ALARMS) / len(sums)))


def _has_overall_mean(fit: Fitted) -> bool:
    """Whether the last time's mean over all nodes is in the model. A swing that remains
    then tells the neighbours' mean nothing more than it tells any other nodes'."""
    if fit.spec.extras.overall:
        return True
    for series in fit.data.exog:
        given = pd.DataFrame(series).mean(axis=1)
        for values in (fit.data.counts, lagged_values(fit.data, fit.spec.logarithmic)):
            with np.errstate(all="ignore"):
                if given.corr(pd.DataFrame(values).mean(axis=1).shift()) > _SAME_SERIES:
                    return True
    return False


def caveats(fit: Fitted) -> list[Caveat]:
    """The plain ways in which the counts break the model, each with its remedy."""
    means = fit.means()
    notes = [LEARNED_NETWORK] * fit.spec.extras.learned
    residuals = pearson(fit.response, means, fit.overdispersion)
    if fit.spec.family == "poisson" and (ratio := excess(fit.response, means)):
        text = (
            f"The counts vary {ratio:.2f} times as much as Poisson counts. The standard errors "
            'allow for that, but forecast intervals need family="negative_binomial".'
        )
        notes.append(Caveat("overdispersed", text))
    if fit.data.network.n_edges and _swings_together(residuals) and not _has_overall_mean(fit):
        cycle = "more harmonics=" if fit.spec.seasonal else "season="
        text = (
            f"The nodes rise and fall together in a way that the model misses, which can pass "
            f"for a network effect. Fit with {cycle} if that is a cycle, or else with "
            "overall=True."
        )
        notes.append(Caveat(CONFOUNDED, text))
    if not fit.spec.node_effects and _levels_differ(residuals):
        remedy = "covariates=" if fit.spec.nonlinear else "node_effects=True"
        text = (
            f"The nodes differ in level more than the model allows, which can pass for network "
            f"and own effects. Fit with {remedy}, or with exposure= if their sizes are known. Too "
            "low an order p can look the same."
        )
        notes.append(Caveat(CONFOUNDED, text))
    if fit.spec.node_effects == "penalised" and not fit.spec.logarithmic:
        text = (
            'node_effects="penalised" understates the lags, which can pass for a weak network '
            "effect. For tests and intervals, fit with node_effects=True."
        )
        notes.append(Caveat(CONFOUNDED, text))
    return notes


def warn_of_overdispersion(fit: Fitted) -> None:
    """For whatever rests on the Poisson distribution of a future count."""
    if fit.spec.family == "poisson" and (ratio := excess(fit.response, fit.means())):
        warn(
            f"The counts vary {ratio:.2f} times as much as Poisson counts, so Poisson intervals "
            'and paths are too narrow. Fit with family="negative_binomial".'
        )


def pit(counts: FloatArray, means: FloatArray, variance: CountVariance, bins: int) -> pd.Series:
    """Each count spreads its mass evenly between F(y - 1) and F(y)."""
    edges = np.linspace(0, 1, check_int(bins, "bins", minimum=2, limit=100) + 1)
    used = ~np.isnan(means)
    distribution = Counts(means[used], variance.size(means[used]))
    below = distribution.cdf(counts[used] - 1)
    width = np.maximum(distribution.cdf(counts[used]) - below, 1e-300)
    shares = [np.clip((edge - below) / width, 0, 1).mean() for edge in edges[1:-1]]
    midpoints = pd.Index((edges[1:] + edges[:-1]) / 2, name="pit")
    return pd.Series(bins * np.diff([0.0, *shares, 1.0]), midpoints, name="density")


def residual_correlations(
    residuals: FloatArray, weights: sparse.csr_array, max_lag: int
) -> pd.DataFrame:
    """Pooled correlation with a node's own earlier residual, and with its neighbours' mean.

    Each has a standard error under no correlation, which allows for dependence within a time.
    """
    centred = residuals - np.nanmean(residuals)
    table = {}
    for name, earlier in (("own", centred), ("neighbours", network_means(weights, centred))):
        size = np.sqrt(np.nansum(centred**2) * np.nansum(earlier**2))
        pairs = ((centred[lag:], earlier[: len(centred) - lag]) for lag in range(max_lag + 1))
        by_time = [np.nansum(now * before, axis=1) / size for now, before in pairs]
        table[name] = [terms.sum() for terms in by_time]
        table[f"{name}_se"] = [np.linalg.norm(terms - terms.mean()) for terms in by_time]
    return pd.DataFrame(table).rename_axis("lag")
