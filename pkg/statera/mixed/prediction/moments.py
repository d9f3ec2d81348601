"""What the linear predictors say of each row's response: its moments, draws and residuals."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import special

from statera._core.types import FloatArray
from statera.mixed.engine.likelihoods.rows import FormulaRows
from statera.mixed.families.family import Family
from statera.mixed.response import Response

PREDICTIONS = ("link", "response", "conditional", "zprob", "zlink", "disp")
# The bisection for a saturated predictor. At 40 on the log or logit scale, a mean has reached its
# limit to rounding; the halvings then leave an error of about 1e-10.
_SEARCH_WIDTH, _HALVINGS = 40.0, 40


class RowDistributions:
    """The distribution of each row, given all its predictors by name."""

    def __init__(self, family: Family, etas: Mapping[str, FloatArray], scale: float) -> None:
        self.family = family
        self.etas = etas
        self.scale = scale
        self.distribution = family.distribution.given(etas)
        self.mu = family.mean(etas["mean"])
        constant = np.full(len(self.mu), family.dispersion(scale))
        self.dispersion = np.exp(etas["disp"]) if "disp" in etas else constant
        self.zero_logit = etas["zi"] if "zi" in etas else np.full(len(self.mu), -np.inf)
        self.zero = special.expit(self.zero_logit)

    def predict(self, kind: str) -> FloatArray:
        """One of glmmTMB's types of prediction."""
        if kind in ("response", "conditional"):
            mean = self.distribution.expectation(self.mu, self.dispersion)
            return mean * special.expit(-self.zero_logit) if kind == "response" else mean
        if kind == "disp":
            root = self.distribution.has_sigma
            return self.dispersion ** (-0.5 * self.distribution.power if root else 1)
        return {"link": self.etas["mean"], "zlink": self.zero_logit, "zprob": self.zero}[kind]

    def slopes(self, kind: str) -> dict[str, FloatArray]:
        """The derivative of a prediction in each predictor."""
        found = {}
        for name, eta in self.etas.items():
            own_units = name == "mean" and not self.family.is_unitless
            step = 1e-5 * (np.abs(eta).clip(1e-100) if own_units else 1)
            up, down = (
                RowDistributions(self.family, {**self.etas, name: eta + h}, self.scale).predict(
                    kind
                )
                for h in (step, -step)
            )
            found[name] = (up - down) / (2 * step)
        return found

    def variance(self, trials: FloatArray) -> FloatArray:
        """As `Distribution.variance`, with the zero-inflation."""
        own = self.distribution.variance(self.mu, self.dispersion, trials)
        return (1 - self.zero) * (own + trials * self.zero * self.predict("conditional") ** 2)

    def draw(self, rng: np.random.Generator, weights: FloatArray) -> FloatArray:
        """`weights` are precisions or numbers of trials, where the distribution has those."""
        d = self.dispersion / (weights if self.distribution.weights_are_precisions else 1)
        y = self.distribution.draw(rng, self.mu, d, weights)
        return y * (rng.random(len(y)) >= self.zero) if "zi" in self.etas else y

    def residuals(self, response: Response, kind: str) -> FloatArray:
        """As in lme4, they are not divided by a constant sigma."""
        family = self.family
        y = response.y
        eta = self.etas["mean"]
        trials = np.ones(len(y)) if response.trials is None else response.trials
        if family.name == "binomial" and not family.modelled:
            rest = family.mean_rest(eta)
            miss = y * rest - (1 - y) * self.mu
            variance = self.mu * rest
        else:
            miss = y - self.predict("response")
            variance = self.variance(trials)
        if family.name == "t":  # its variance may be infinite, so the scale stands in
            variance = self.dispersion
        unit = 1 / self.scale if family.has_scale and self.distribution.has_sigma else 1.0
        if kind == "response":
            return miss
        if kind == "pearson":
            return miss * np.sqrt(response.weights * unit / variance.clip(1e-300))
        if family.has_kernel:
            deviance = response.weights * family.unit_deviance(y, eta, self.scale)
        else:
            rows = FormulaRows(response, [0], laplace=False)
            rows.load([self.etas[name] for name in family.predictors], self.scale)
            rows.evaluate()
            deviance = 2 * unit * (self._saturated(response) - rows.values)
        return np.sign(miss) * np.sqrt(deviance.clip(0))

    def _saturated(self, response: Response) -> FloatArray:
        """Each row's log-density at its own best mean and zero-inflation, by bisection."""
        support, y = self.distribution.support, response.y
        if support == "categories":  # the row's own category is then certain
            return np.zeros(len(y))
        link = {"real": "identity", "unit": "logit", "trials": "logit"}.get(support, "log")
        others = tuple(name for name in self.family.modelled if name != "zi")
        family = replace(self.family, link=link, modelled=others)
        rows = FormulaRows(replace(response, family=family), [0], laplace=False)
        centre = y if link == "identity" else np.log(np.where(y > 0, y, 1)) * (link == "log")
        rows.load([centre, *(self.etas[name] for name in family.predictors[1:])], self.scale)
        shift = np.zeros(len(y))
        with np.errstate(invalid="ignore"):
            for halving in range(1, _HALVINGS if link != "identity" else 0):
                rows.evaluate(shift[None])
                shift += np.where(rows.score[0] > 0, _SEARCH_WIDTH, -_SEARCH_WIDTH) / 2**halving
            rows.evaluate(shift[None])
        return np.where((y == 0) & ("zi" in self.etas), 0.0, rows.values)
