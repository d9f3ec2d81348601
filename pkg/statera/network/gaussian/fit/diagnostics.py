"""Signs that the data breaks an assumption of the fit, each with its remedy."""

from dataclasses import replace

import numpy as np
from scipy import special

from statera._core.caveats import Caveat
from statera._core.errors import warn
from statera._core.types import FloatArray
from statera.network.forecasting.transform import is_non_negative
from statera.network.gaussian.fit import covariance
from statera.network.gaussian.fit.least_squares import Solution, factorise, solve
from statera.network.gaussian.fit.model import GNARModel
from statera.network.terms.extras import LEARNED_NETWORK

# The test of zero means compares the means of batches of consecutive times.
_BATCHES = 16
_LEAST_BATCHES = 6
_FALSE_ALARMS = 2e-4  # of each test of the means, for independent batches
_LEAST_SHARE = 0.002  # of the mean square: smaller means change no conclusion
_MOST_MEMORY = 0.9  # the correlation between batches that is allowed for

_VISIBLE_BIAS = 0.02
_NOTED_BIAS = 0.75  # standard errors, at which a 5% test has a size of 12%

_UNDERSTATED = 1.2  # a 5% test with standard errors this much too small has a size of 10%
_CLEAR = 2.5  # over the root of the times: 3.5 standard deviations of that ratio for normal noise
_OUTLIERS = 3  # times whose influence is cut down to that of the next
_LEAST_TIMES = 12
_MOST_VALUES = 2_000_000  # of a larger series, only the last times are read
_ENOUGH_TIMES = 50

_NEGATIVE_BOUNDS = 0.05  # a smaller share can come from one node whose values lie near zero

SMALL_STANDARD_ERRORS = "small_standard_errors"  # the kind of caveat that warns


def _batch_means(model: GNARModel) -> FloatArray:
    """Node by batch of consecutive times. An empty batch takes the node's mean."""
    series = model.series
    n_times = model.series.shape[1]
    count = min(_BATCHES, n_times)
    cuts = np.arange(count + 1) * n_times // count
    if not model.gaps:
        return np.add.reduceat(series, cuts[:-1], axis=1) / (cuts[1:] - cuts[:-1])
    parts = np.split(series, cuts[1:-1], axis=1)
    sums = np.column_stack([np.nansum(part, axis=1) for part in parts])
    seen = np.column_stack([(part == part).sum(axis=1) for part in parts])
    overall = sums.sum(axis=1, keepdims=True) / np.maximum(seen.sum(axis=1, keepdims=True), 1)
    return np.where(seen > 0, sums / np.maximum(seen, 1), overall)


def _means_pvalue(batches: FloatArray) -> float:
    """Of means of zero, by an F test that allows for correlation between batches and nodes."""
    n, count = batches.shape
    means = batches.sum(axis=1) / count
    about = batches - means[:, None]
    gram = about.T @ about
    spread = gram.trace()
    size = count * (means @ means)
    if size * (count - 1) <= 2 * spread:  # F is at most 2
        return 1.0
    if spread == 0:
        return 0.0
    memory = (count * gram.trace(1) / spread + 1) / (count - 3)  # less its bias
    memory = min(max(memory, 0.0), _MOST_MEMORY)
    kept = (1 - memory) / (1 + memory)
    df = count - 1
    # Satterthwaite: how many independent nodes the correlated ones are worth.
    overlap = (np.vdot(gram, gram) / spread**2 - 1 / df) * df**2 / ((df - 1) * (df + 2))
    nodes = 1 / min(max(overlap, 1 / n), 1.0)
    return float(special.fdtrc(nodes, nodes * df, kept * size * df / spread))


def _needs_intercepts(model: GNARModel, solution: Solution) -> bool:
    """Whether a mean remains that the exogenous series do not explain."""
    if any((np.fmax.reduce(x, axis=1) == np.fmin.reduce(x, axis=1)).all() for x in model.exog):
        return False  # such a series is an intercept
    larger = solve(factorise(replace(model, intercept="node")), model.codes)
    added = larger.rank - solution.rank
    if min(added, larger.df_resid, larger.rss) <= 0:
        return False
    ratio = (solution.rss / larger.rss - 1) * larger.df_resid / added
    return bool(special.fdtrc(added, larger.df_resid, ratio) < _FALSE_ALARMS)


def warn_if_uncentred(model: GNARModel, solution: Solution | None = None) -> None:
    """Without an intercept, a mean passes for memory and for an effect of the neighbours."""
    if model.intercept is not None or model.series.shape[1] < _LEAST_BATCHES:
        return
    batches = _batch_means(model)
    scale = np.abs(batches).max() or 1.0
    batches /= scale
    if min(map(_means_pvalue, (batches, batches.sum(axis=0)[None]))) > _FALSE_ALARMS:
        return
    means = scale * batches.mean(axis=1)
    series = np.nan_to_num(model.series) if model.gaps else model.series
    if means @ means * series.shape[1] < _LEAST_SHARE * np.vdot(series, series):
        return
    if model.exog and solution is not None and not _needs_intercepts(model, solution):
        return
    warn(
        f"y is not centred (its nodes' means run from {means.min():.3g} to {means.max():.3g}), "
        "and the model has no intercept. The means then pass for lag and network effects, and "
        'forecasts decay to 0. Pass intercept="node", or subtract each node\'s mean.'
    )


def _alpha_bias(model: GNARModel, solution: Solution) -> tuple[float, float]:
    """Nickell's bias of a shared alpha1 under intercepts by node, and it in standard errors."""
    if model.intercept != "node" or not model.global_alpha:
        return 0.0, 0.0
    alpha = solution.coefficients[:, model.n_local].mean()
    bias = model.n_local * (1 + alpha) * (solution.counts > 0).sum() / solution.counts.sum()
    variance = solution.shared_inverse[:, 0, 0].min() * solution.rss / solution.df_resid
    return bias, bias / np.sqrt(variance) if variance > 0 else 0.0


def _bias_text(bias: float, errors: float) -> str:
    return (
        f"With an intercept for each node and this few times, alpha is too low by about "
        f"{bias:.2g}, or {errors:.2g} standard errors. Use .debiased_params() for inference, or "
        'intercept="common" if the nodes share one level.'
    )


def warn_of_bias(model: GNARModel, solution: Solution) -> None:
    """Where the bias is both beyond the noise and large enough to matter, or to be the estimate."""
    bias, errors = _alpha_bias(model, solution)
    alphas = solution.coefficients[0, model.terms[:, 0] == 0]
    if errors > 2 and bias > min(_VISIBLE_BIAS, np.abs(alphas).min() / 2):
        warn(_bias_text(bias, errors))


def _understatement(model: GNARModel, solution: Solution) -> float:
    """The largest ratio of clustered to classical standard errors, if it is clearly too high.

    Under heavy tails a few times can inflate the clustered one, though the classical one holds.
    So a ratio counts only if it stays high without the excess of those.
    """
    n, n_times = model.series.shape
    if (rows := model.start + max(_ENOUGH_TIMES, _MOST_VALUES // n)) < n_times:
        model = model.window(n_times - rows, n_times)
        solution = solve(factorise(model), model.codes)
    clusters = covariance.count_clusters(model, solution)
    positions = model.layout()[1]
    if clusters < _LEAST_TIMES or solution.df_resid < 1 or solution.rss == 0:
        return 1.0
    shared, influence = next(covariance.influences(model, solution, positions))
    classical = covariance.variances(model, solution, positions, None)[shared]
    shares = np.sort(influence[classical > 0] ** 2) / classical[classical > 0, None]
    shares *= clusters / (clusters - 1)
    tamed = np.minimum(shares, shares[:, [-1 - _OUTLIERS]])
    clear = np.sqrt(tamed.sum(axis=1)) > max(_UNDERSTATED, 1 + _CLEAR / np.sqrt(clusters))
    return float(np.sqrt(shares[clear].sum(axis=1).max(initial=1.0)))


def caveats(model: GNARModel, solution: Solution, classical: bool) -> list[Caveat]:
    """What makes the p-values too small, each with its remedy."""
    found = [LEARNED_NETWORK] * model.extras.learned
    if classical and (factor := _understatement(model, solution)) > 1:
        text = (
            f"The classical standard errors are too small, by a factor of up to {factor:.2g}: the "
            "noise is correlated between nodes or varies in size, so tests find effects that are "
            'not there. Fit with gnar(..., cov_type="robust").'
        )
        found.append(Caveat(SMALL_STANDARD_ERRORS, text))
    bias, errors = _alpha_bias(model, solution)
    if errors > _NOTED_BIAS:
        found.append(Caveat("biased_alpha", _bias_text(bias, errors)))
    return found


def warn_if_below_zero(model: GNARModel, lower: FloatArray) -> None:
    """Warn of lower bounds that are negative, for a series that never is."""
    share = (lower < 0).sum() / max((~np.isnan(lower)).sum(), 1)
    if share > _NEGATIVE_BOUNDS and is_non_negative(model.raw):
        warn(
            f"y stays above zero, but {share:.0%} of the intervals reach below zero. Its errors "
            'are probably skewed, and larger at high values. Fit with transform="sqrt" and '
            'spread="adaptive", or use auto_forecast.'
        )
