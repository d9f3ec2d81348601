"""glmer and lmer: from a formula and data to a fit."""

from __future__ import annotations

import time
from collections.abc import Mapping
from typing import Any

from statera._core.arguments import check_flag
from statera._inputs.types import Table
from statera.mixed.building import specify
from statera.mixed.engine.solvers.system import Solver
from statera.mixed.families.ordinal import Thresholds
from statera.mixed.formula.contrasts import Contrasts
from statera.mixed.inputs import Ddf, PerRow
from statera.mixed.results import GlmerResult, fit_specification


def glmer(
    formula: str,
    data: Table,
    family: str = "binomial",
    nAGQ: int = 1,
    *,
    link: str | None = None,
    weights: PerRow = None,
    offset: PerRow = None,
    REML: bool | None = None,
    ddf: Ddf | None = None,
    contrasts: Contrasts = None,
    ziformula: str | None = None,
    dispformula: str | None = None,
    correlation: str | None = None,
    structures: Mapping[str, Any] | None = None,
    theta: float | None = None,
    solver: Solver = "auto",
    progress: bool | None = None,
    cluster: str | None = None,
    thresholds: Thresholds = "flexible",
) -> GlmerResult:
    """Fit a generalised linear mixed model, as lme4's glmer and lmer, and glmmTMB, do.

    Parameters
    ----------
    formula : str
        An lme4 formula, such as "cbind(cases, size - cases) ~ factor(period) + (1 | herd)".
        It also takes glmmTMB's us(), diag(), cs(), ar1(), ou(), toep(), exp() and mat(), mgcv's
        s(), a Matérn field spatial(x, y), and car(area) for the areas of a graph.
    data : table
        Rows with a missing value in a used column are dropped, and counted in the summary.
    family : str
        "binomial", "beta_binomial", "poisson", "negative_binomial", "nbinom1",
        "truncated_poisson", "truncated_negative_binomial", "truncated_nbinom1", "beta", "gamma",
        "inverse_gaussian", "tweedie", "gaussian", "t" or, for ratings, "ordinal". R's and
        glmmTMB's spellings work too.
    nAGQ : int
        Quadrature nodes per random effect. 1 is Laplace's approximation; more need a single
        grouping factor, which may have slopes. 0 is lme4's rougher fit, which finds the fixed
        effects along with the modes.
    link : str, optional
        Shares: "logit", "probit", "cloglog", "cauchit", "log" or "identity". Counts: "log",
        "identity" or "sqrt". Gamma: "inverse", and inverse Gaussian: "1/mu^2" or "inverse", or
        those of counts. Gaussian: "identity" and most others. The first is the default, as in R.
        Ordinal: the first four of shares. Tweedie: "log". Student's t: "identity".
    weights, offset : column name, or one number per row
        Weights are numbers of trials for a binomial proportion, precisions for the Gaussian, and
        otherwise multiply each row's log-density. The offset adds to any in the formula.
    REML : bool, optional
        Integrate the mean's fixed effects out, which makes the variances less biased. It is the
        default for a linear model without a dispformula, with `correlation`, and with a smooth.
    ddf : {"satterthwaite", "kenward-roger", "normal"}, optional
        Degrees of freedom of tests and intervals. Linear models default to Satterthwaite's, and
        the other families to "normal", as in lme4. With few groups, give those "satterthwaite".
    contrasts : str or dict, optional
        The coding of factors among the fixed effects: "treatment", "sum", "helmert", "poly" or
        "SAS" for every unordered factor, or a dict that gives a factor one of those or a matrix
        with one row per level.
    ziformula : str, optional
        Such as "~ x + (1 | g)": the logit of the chance of an extra zero. With a family that has
        no zeros of its own, such as "truncated_poisson" or "gamma", this makes a hurdle model.
    dispformula : str, optional
        The log of the dispersion parameter, which for the Gaussian is the variance. For the
        ordinal family it is the log of the latent variable's scale (R's `scale` formula).
    correlation : str, optional
        The correlation of a linear model's residuals; see `lmer`.
    structures : dict, optional
        For a column of areas, its network, which car() and s(bs = 'mrf') use. For a grouping
        factor, a pedigree or a labelled covariance matrix, which (1 | g) then follows.
    theta : float, optional
        Holds the dispersion of a negative binomial, beta or beta-binomial family at this value.
    solver : {"auto", "exact", "iterative"}
        "auto" takes the iterative solver where crossed factors make the exact one slow. Its
        numbers are repeatable, and the summary gives their Monte Carlo error.
    progress : bool, optional
        Whether an iterative fit shows a bar; by default on a terminal, after two seconds.
    cluster : column name, optional
        Gives every test, interval and marginal mean cluster-robust (CR2) standard errors, with
        Satterthwaite's degrees of freedom. They hold when the spread is uneven or a random slope
        is left out. Each group of the random effects must lie within one cluster.
    thresholds : {"flexible", "equidistant"}
        Of the ordinal family: free, or equally spaced.

    Returns
    -------
    GlmerResult

    Examples
    --------
    >>> import numpy as np
    >>> import statera as st
    >>> rng, g = np.random.default_rng(0), np.arange(2000) % 40
    >>> y = rng.poisson(np.exp(1 + rng.normal(0, 0.5, 40)[g])) * (rng.random(2000) > 0.3)
    >>> fit = st.glmer("y ~ 1 + (1 | g)", {"y": y, "g": g}, "poisson", ziformula="~ 1")
    >>> float(fit.predict(type="zprob")[0].round(1))
    0.3
    """
    started = time.perf_counter()
    spec = specify(
        formula,
        data,
        family,
        nAGQ,
        link,
        weights,
        offset,
        REML,
        ddf,
        contrasts,
        ziformula=ziformula,
        dispformula=dispformula,
        theta=theta,
        solver=solver,
        cluster=cluster,
        thresholds=thresholds,
        correlation=correlation,
        structures=structures,
    )
    shown = None if progress is None else check_flag(progress, "progress")
    return fit_specification(spec, started, data, shown)


def lmer(
    formula: str,
    data: Table,
    *,
    REML: bool = True,
    weights: PerRow = None,
    offset: PerRow = None,
    ddf: Ddf = "satterthwaite",
    contrasts: Contrasts = None,
    dispformula: str | None = None,
    correlation: str | None = None,
    structures: Mapping[str, Any] | None = None,
    solver: Solver = "auto",
    progress: bool | None = None,
    cluster: str | None = None,
) -> GlmerResult:
    """Fit a linear mixed model: `glmer` with family="gaussian".

    Parameters
    ----------
    formula : str
        An lme4 formula, such as "reaction ~ days + (days | subject)".
    data : table
        Rows with a missing value in a used column are dropped, and counted in the summary.
    REML : bool
        False fits by maximum likelihood.
    weights, offset : column name, or one number per row
        Weights are precisions. The offset adds to any in the formula.
    ddf : {"satterthwaite", "kenward-roger", "normal"}
        Degrees of freedom of tests and intervals. "kenward-roger" also widens the errors.
    contrasts : str or dict, optional
        The coding of factors, as in `glmer`.
    dispformula : str, optional
        The log of the residual variance. "~ arm" gives each arm its own, as nlme's varIdent does.
    correlation : str, optional
        The correlation of the residuals, written as in nlme: "corAR1(form = ~ week | id)". The
        others are corCAR1, corARMA, corCompSymm, corSymm, corExp, corGaus, corRatio and corSpher.
        The formula then needs no random term. A form without a bar uses the innermost random
        groups, or else all rows.
    structures : dict, optional
        Networks, pedigrees and known covariances, as in `glmer`.
    solver : {"auto", "exact", "iterative"}
        For large crossed factors, as in `glmer`.
    progress : bool, optional
        Whether an iterative fit shows a bar.
    cluster : column name, optional
        For cluster-robust (CR2) standard errors, as in `glmer`.

    Returns
    -------
    GlmerResult

    Examples
    --------
    >>> import statera as st
    >>> data = {"y": [1, 2, 4, 3, 7, 9, 8, 9], "x": [0, 1] * 4, "g": list("aabbccdd")}
    >>> float(st.lmer("y ~ x + (1 | g)", data).params["x"].round(2))
    0.75
    """
    return glmer(
        formula,
        data,
        "gaussian",
        weights=weights,
        offset=offset,
        REML=REML,
        ddf=ddf,
        contrasts=contrasts,
        dispformula=dispformula,
        correlation=correlation,
        structures=structures,
        solver=solver,
        progress=progress,
        cluster=cluster,
    )
