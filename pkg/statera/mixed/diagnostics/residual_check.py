"""Residual checks by simulation.

Given the data, one draw of the random effects makes data and effects together a draw from the
model (Waagepetersen, 2006). Given that draw the rows are independent, so their ranks among
simulated responses are independent and uniform, and the drawn effects are normal. Ranks at the
estimated effects would be too even, and ranks among fresh effects would be correlated.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd
from scipy import special

from statera._core.arguments import check_choice
from statera._core.blas import one_blas_thread
from statera._core.memory import require_memory
from statera._core.storage import stored
from statera._core.summary import Summary
from statera._core.types import FloatArray
from statera._r.exportable import Exportable
from statera.mixed.engine.estimates import Estimate
from statera.mixed.engine.likelihoods.rows import FormulaRows
from statera.mixed.fitted import Fitted
from statera.mixed.inference.working import score_and_weight
from statera.mixed.marginal import Marginal
from statera.mixed.prediction.conditional import linear_predictor, linear_predictors
from statera.mixed.rank import independent_columns
from statera.mixed.simulate import Sampler
from statera.mixed.terms.cholesky import SparseCholesky
from statera.mixed.terms.pattern import SymmetricPattern

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ALPHA = 0.05  # for all of the tests together
_SWEEPS = 12  # of Metropolis steps; with this many, the checks hold their level in the trials
_MEAN_KOLMOGOROV = 0.87  # sqrt(pi / 2) log 2, the mean of the statistic times sqrt(n)
_FEWEST_LEVELS, _MOST_LEVELS = 8, 5000  # for Shapiro and Wilk's test
_HAVE_ZEROS = "counts", "positive counts", "trials", "non-negative"
_ADVICE = {
    "uniformity": "The residuals do not follow the family's distribution.",
    "dispersion": "The spread is not the family's. For counts, try family='nbinom2'; for "
    "binomial data, 'beta_binomial'.",
    "zeros": "The number of zeros is not the family's. If there are too many, add a ziformula.",
    "outliers": "Too many responses lie beyond all their simulations.",
    "trend": "The residuals bend with the prediction. Add a spline or an interaction.",
    "spread": "The spread changes with the prediction. Add a dispformula, or take logs.",
    "effects": "Some random effects are not normal. See plot_effects() and influence().",
}


@stored("mixed.residual_check")
@dataclass(frozen=True, repr=False, eq=False)
class ResidualCheck(Exportable):
    """Simulated residuals and their tests.

    Attributes
    ----------
    residuals : Series
        Each response's quantile among its simulations: uniform on (0, 1) if the model is right.
    predictions : Series
        The linear predictor without random effects.
    table : DataFrame
        One test per row: `observed`, `expected`, `pvalue`, and `adjusted` for their number.
    ok : bool
        Whether no adjusted p-value is below 0.05.
    """

    residuals: pd.Series
    predictions: pd.Series
    table: pd.DataFrame

    @property
    def ok(self) -> bool:
        return not (self.table["adjusted"] < _ALPHA).any()

    def summary(self) -> Summary:
        """The tests, with advice on those that fail."""
        failed = self.table.index[self.table["adjusted"] < _ALPHA]
        notes = list(dict.fromkeys(_ADVICE[name.split()[0]] for name in failed))
        facts = {"Rows": len(self.residuals), "Misfit found": not self.ok}
        table = self.table.rename(columns={"adjusted": "adjusted pvalue"})
        return Summary("Simulated residuals", facts, {"Tests": table}, notes)

    def plot(self, ax: Axes | None = None, *, kind: Literal["qq", "trend"] = "qq") -> Axes:
        """A uniform Q-Q plot, or the residuals' quartiles against the prediction.

        Parameters
        ----------
        ax : Axes, optional
        kind : {"qq", "trend"}
        """
        from statera.mixed.plots import quartile_plot, uniform_plot

        if check_choice(kind, "kind", ("qq", "trend")) == "qq":
            return uniform_plot(self.residuals.to_numpy(), ax)
        return quartile_plot(self.predictions.to_numpy(), self.residuals.to_numpy(), ax)


def _residual_precision(fitted: Fitted) -> tuple[SymmetricPattern, FloatArray]:
    """The inverse of the residuals' correlation matrix, for a model that has one."""
    correlation = fitted.model.correlation
    assert correlation is not None
    return correlation.sites.blocks.pattern, correlation.precision(
        fitted.estimate.correlation_parameters
    )[0]


def _normal_shift(fitted: Fitted, marginal: Marginal, rng: np.random.Generator) -> FloatArray:
    """A normal vector with the covariance H^-1. It is H^-1 times one with the covariance
    H = A'R^-1 A + Q, which is the sum of a draw for the rows and a draw for the prior."""
    effects = marginal.effects
    if fitted.model.correlation is None:
        noise = rng.standard_normal(len(marginal.weight))
    else:
        pattern, values = _residual_precision(fitted)
        noise = pattern.times(values, SparseCholesky.of(pattern, values).draw(rng))
    of_prior = rng.standard_normal(effects.size)
    for rows, prior, at in zip(effects.terms, effects.priors, effects.ranges, strict=True):
        of_prior[at] = SparseCholesky.of(rows.term.pattern, prior.precision).draw(rng)
    of_rows = effects.transposed_times((np.sqrt(marginal.weight) * noise)[None, :, None])[:, 0]
    return effects.solve(of_rows + effects.prior_times(of_prior))


def _decorrelated(fitted: Fitted, drawn: Estimate, responses: FloatArray) -> FloatArray:
    """Responses (draws x rows) as nlme's normalised residuals, which are independent."""
    pattern, values = _residual_precision(fitted)
    residuals = responses - linear_predictor(drawn, fitted.model.matrices)
    standardised = residuals * np.sqrt(fitted.marginal().weight)
    return SparseCholesky.of(pattern, values).whiten(pattern.times(values, standardised.T)).T


@one_blas_thread()
def _draw_effects(fitted: Fitted, rng: np.random.Generator) -> Estimate:
    """The mean's effects given the data: Laplace's normal distribution, which is exact for a linear
    model. Otherwise Metropolis steps follow, for all levels of one grouping at a time."""
    model = fitted.model
    fit = fitted.estimate
    groupings = model.matrices.groupings
    if not model.matrices.has_random:
        return fit
    etas = list(linear_predictors(fit, model.all_matrices).values())
    weight = score_and_weight(fitted)[1].clip(0)
    marginal = fitted.marginal(weight)
    shift = _normal_shift(fitted, marginal, rng)
    shifts = marginal.effects.modes(shift)
    modes = [mode + each for mode, each in zip(fit.modes, shifts, strict=False)]
    terms = [
        replace(found, effects=own.term.effects(found.parameters, found.modes + each))
        for own, found, each in zip(
            model.matrices.terms, fit.terms, shifts[len(modes) :], strict=True
        )
    ]
    # The draw is exact with a dispformula too. The further steps do no harm there, and they keep
    # the residuals that a given seed gave in earlier releases.
    if model.response.family.is_linear or model.correlation is not None:
        return replace(fit, modes=modes, terms=terms)

    rows = FormulaRows(model.response, [0], laplace=False)
    moved = marginal.effects.shifts(shift)[0]
    rows.load(etas, fit.scale)
    with np.errstate(all="ignore"):
        if rows.evaluate(moved[None]) == -np.inf:  # the draw left the link's range
            modes = [mode.copy() for mode in fit.modes]
            terms = list(fit.terms)
            moved = 0 * moved
            rows.evaluate(moved[None])
        values = rows.values.copy()
        for _ in range(_SWEEPS):
            for g, loading, u in zip(groupings, fit.loadings, modes, strict=True):
                for a, own in zip((g.z @ loading).T, u.T, strict=True):
                    spread = 2 / np.sqrt(1 + np.bincount(g.codes, weight * a**2))
                    step = spread * rng.standard_normal(len(own))
                    rows.evaluate((moved + a * step[g.codes])[None])
                    gain = np.bincount(g.codes, rows.values - values) - step * (own + step / 2)
                    taken = gain > -rng.standard_exponential(len(own))
                    own += taken * step
                    moved += a * (taken * step)[g.codes]
                    values = np.where(taken[g.codes], rows.values, values)
    return replace(fit, modes=modes, terms=terms)


def _against_draws(statistics: FloatArray) -> tuple[float, float, float]:
    """The first value, the others' mean, and a two-sided p-value. Beyond all the draws, it is that
    of a normal distribution, if smaller: few draws could otherwise never pass the adjustment."""
    observed = statistics[0]
    draws = statistics[1:]
    beyond = min((draws >= observed).sum(), (draws <= observed).sum())
    p = min(2 * (1 + beyond) / len(statistics), 1)
    if beyond == 0 and draws.std() > 0:
        p = min(p, 2 * special.ndtr(-abs(observed - draws.mean()) / draws.std()))
    return observed, draws.mean(), p


def _trend(scores: FloatArray, predictions: FloatArray) -> tuple[float, float, float] | None:
    """Chi-square for a cubic in the prediction's rank."""
    from scipy.stats import rankdata

    ranks = rankdata(predictions.round(12)) / len(predictions) - 0.5
    basis = ranks[:, None] ** np.arange(4)
    kept, transform = independent_columns(basis)
    if len(kept) < 2:
        return None
    sums = (scores - scores.mean()) / scores.std() @ (basis[:, kept] @ transform)[:, 1:]
    statistic = sums @ sums / len(scores)
    return statistic, len(sums), special.chdtrc(len(sums), statistic)


def check_residuals(
    fitted: Fitted, index: pd.Index, n_sim: int, rng: np.random.Generator
) -> ResidualCheck:
    """See `GlmerResult.check_residuals`."""
    from scipy import stats

    model = fitted.model
    y = fitted.model.response.y
    require_memory(24.0 * (n_sim + 1) * len(y), "The simulated residuals", "Lower n_sim.")
    drawn = _draw_effects(fitted, rng)
    sampler = Sampler(model, drawn, new_effects=False)
    every = np.array([y, *(sampler.draw(rng) for _ in range(n_sim))])
    if model.correlation is not None:
        every = _decorrelated(fitted, drawn, every)
        y = every[0]
    below = (every < y).sum(axis=0)
    ties = (every == y).sum(axis=0)
    uniform = (below + ties * rng.random(len(y))) / (n_sim + 1)
    predictions = linear_predictor(drawn, replace(model.matrices, groupings=[], terms=()))
    for own, term in zip(model.matrices.terms, fitted.estimate.terms, strict=True):
        predictions += own.times(term.effects) * own.term.is_population
    scores = special.ndtri(uniform)
    extreme = np.minimum(uniform, 1 - uniform) < 1 / (n_sim + 1)

    distance = stats.kstest(uniform, "uniform")
    chance = 2 / (n_sim + 1)
    pearson = ((every - every.mean(axis=0)) ** 2 / every.var(axis=0).clip(1e-300)).mean(axis=1)
    tests = {
        "uniformity": (distance.statistic, _MEAN_KOLMOGOROV / np.sqrt(len(y)), distance.pvalue),
        "dispersion": _against_draws(pearson),
        "zeros": _against_draws((every == 0).sum(axis=1))
        if model.response.family.distribution.support in _HAVE_ZEROS
        else None,
        "outliers": (
            extreme.sum(),
            chance * len(y),
            special.bdtrc(extreme.sum() - 1, len(y), chance),
        ),
        "trend": _trend(scores, predictions),
        "spread": _trend(np.abs(scores), predictions),
    }
    for g, modes in zip(model.matrices.groupings, drawn.modes, strict=True):
        if len(modes) >= _FEWEST_LEVELS:
            each = [stats.shapiro(rng.permutation(u)[:_MOST_LEVELS]) for u in modes.T]
            worst = min(each, key=lambda test: test.pvalue)
            tests[f"effects of {g.name}"] = worst.statistic, 1.0, min(worst.pvalue * len(each), 1)
    found = {name: row for name, row in tests.items() if row is not None}
    table = pd.DataFrame(
        list(found.values()), list(found), ["observed", "expected", "pvalue"], float
    )
    table["adjusted"] = (table["pvalue"] * len(table)).clip(upper=1)
    return ResidualCheck(pd.Series(uniform, index), pd.Series(predictions, index), table)
