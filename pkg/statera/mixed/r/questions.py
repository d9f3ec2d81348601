"""What R is asked about the tests, means and influence of a glmer fit."""

from pathlib import Path

import numpy as np
import pandas as pd

from statera._core.errors import TooLargeError
from statera._core.types import IntArray
from statera._r import session
from statera.mixed.diagnostics.influence import influence_table
from statera.mixed.formula.columns import level_text
from statera.mixed.inference.fixed_part import FixedPart
from statera.mixed.inference.hypotheses import containment
from statera.mixed.inference.methods import restricted_fit
from statera.mixed.inference.quantities import reported_coefficients
from statera.mixed.inference.satterthwaite import satterthwaite
from statera.mixed.inference.working import score_and_weight
from statera.mixed.inputs import Specification
from statera.mixed.means.averages import testable_effects
from statera.mixed.means.grid import Grid
from statera.mixed.prediction.conditional import linear_predictor
from statera.mixed.r.formula import FormulaInR
from statera.mixed.r.predictors import PREDICTOR_SCRIPTS, call_arguments, is_shaped
from statera.mixed.r.subject import GlmerFit
from statera.mixed.r.values import Value, describe_estimate, reported_estimate

BEYOND_LMER = "lmerTest takes no cs() or ar1() terms, and no dispformula"
_SCRIPTS = [
    *PREDICTOR_SCRIPTS,
    *(Path(__file__).with_name(f"{n}.R") for n in ("inference", "working")),
]
# pbkrtest and clubSandwich form matrices of rows by rows, and take minutes beyond these sizes.
_MOST_ROWS_FOR_PBKRTEST = 5_000
_MOST_ROWS_IN_A_CLUSTER = 1_000
# How much R is asked, so that a check takes seconds.
_MOST_FACTORS = 3
_MOST_LEVELS = 30
_MOST_EFFECTS = 15
_MOST_GROUPS = 12
_MOST_PREDICTIONS = 20


class Questions:
    """The choices made, such as `factors` and `trend`, with `notes` on them and what is `skipped`.
    `rows` are the positions of the rows in use."""

    def __init__(self, fit: GlmerFit, spec: Specification, rows: IntArray, part: FixedPart) -> None:
        self.fit = fit
        self.spec = spec
        self.used = rows
        self.part = part
        self.record = fit.record()
        self.names = FormulaInR(spec.formula, spec.raw)
        self.by_lmer = spec.family.is_linear and not is_shaped(spec)
        self.notes: list[str] = []
        self.skipped: dict[str, str] = {}
        self._asked = self._ask_of_tests() | self._ask_of_means() | self._ask_of_equations()
        self._asked |= self._ask_of_ratings()
        if not self.by_lmer:
            self._asked["score"], self._asked["weight"] = score_and_weight(self.record)

    def _ours(self) -> Value:
        model = self.record.model
        family = self.spec.family
        eta = linear_predictor(self.record.estimate, model.matrices)
        held = family.has_scale or family.theta is not None
        params, cov_params = reported_estimate(self.record)
        return describe_estimate(self.record, self.names) | {
            "params": params,
            "cov_params": cov_params,
            "sigma": family.sigma(self.record.estimate.scale) if held else 1.0,
            "rows": self.used + 1,
            "by_lmer": self.by_lmer,
            "reml": self.spec.reml,
            "ddf": self.fit.ddf,
            "link": "identity" if family.name == "ordinal" else family.link,
            "law": " ".join([family.name, family.link, *family.modelled]),
            "mean": family.mean(eta).mean(),
            "weights": model.response.weights if family.name == "gaussian" else None,
            "terms": len(self.part.terms.terms),
        }

    def _overlooked(self) -> list[Value]:
        """The terms inside one whose further factor has no main effect."""
        terms = self.part.terms.terms
        found = []
        for k, row in enumerate(containment(self.part, any_variable=False)):
            above = np.flatnonzero(row)
            if any((x,) not in terms for j in above for x in set(terms[j]) - set(terms[k])):
                found.append({"term": k + 1, "above": above + 1})
        if found and self.by_lmer:
            self.notes.append(
                "lmerTest's tables test a term at the first level of a factor that has no main "
                "effect. R is given the hypothesis over all levels in its place."
            )
        return found

    def _ask_of_tests(self) -> Value:
        count = len(self.fit.params)
        self.hypothesis = np.tri(count)[-2:] / np.sqrt(reported_estimate(self.record)[1].diagonal())
        asked: Value = {"hypothesis": self.hypothesis, "overlooked": self._overlooked()}
        if (term := self.part.stands_for_intercept) is not None:
            asked["for_intercept"] = term + 1
        if self.fit.ddf == "satterthwaite" and self.by_lmer and self.spec.cluster is None:
            asked["df"] = satterthwaite(self.record).df(np.eye(count))
        if self.spec.cluster is not None:
            asked |= self._ask_of_clusters(self.spec.cluster)
        elif self.fit.ddf != "normal" and not self.record.model.is_linear:
            asked |= self._ask_of_working_model()
        elif self.fit.ddf != "normal" and not self.by_lmer:
            asked["untestable"] = BEYOND_LMER
        elif self.fit.ddf != "normal" and any(
            self.fit.cov_re[g][x][x] for g, x in self.fit.unidentified
        ):
            asked["untestable"] = "a variance is not identified, so its information is singular"
        elif self.fit.ddf == "kenward-roger" and self.fit.nobs > _MOST_ROWS_FOR_PBKRTEST:
            asked["untestable"] = "pbkrtest would form matrices of rows by rows"
        elif self.fit.ddf == "kenward-roger" and (self.record.model.response.weights != 1).any():
            asked["untestable"] = "pbkrtest ignores weights"
        return asked

    def _ask_of_clusters(self, name: str) -> Value:
        model = self.record.model
        if model.others or (self.spec.family.is_linear and not self.by_lmer):
            return {"untestable": "clubSandwich has no counterpart of this model"}
        if self.by_lmer and (model.response.weights != 1).any():
            return {"untestable": "clubSandwich takes no weights"}
        if self.spec.raw[name].value_counts().max() > _MOST_ROWS_IN_A_CLUSTER:
            return {"untestable": "clubSandwich would form large matrices of rows by rows"}
        return {"cluster": ".cluster"}

    def _ask_of_working_model(self) -> Value:
        """Tests with degrees of freedom outside linear models, at our REML estimate."""
        model = self.record.model
        if model.others or is_shaped(self.spec):
            return {"untestable": "no R package has these degrees of freedom for this model"}
        if self.fit.nobs > _MOST_ROWS_FOR_PBKRTEST:
            return {"untestable": "pbkrtest would form matrices of rows by rows"}
        restricted = restricted_fit(self.record)
        if self.fit.ddf == "satterthwaite" and restricted.estimate.singular:
            return {"untestable": "pbkrtest does not take a variance of zero as known"}
        self.notes.append(
            "pbkrtest is given the working model at our REML estimate. To check that estimate, "
            "call compare_r() on the fit with REML=True."
        )
        asked = {
            "groups": describe_estimate(restricted, self.names)["groups"],
            "weight": score_and_weight(restricted)[1],
            "has_scale": model.response.family.has_scale,
        }
        return {"restricted": asked}

    def _ask_of_ratings(self) -> Value:
        """An ordinal model in clm's form, for emmeans' probabilities."""
        model = self.record.model
        fit = self.record.estimate
        spec = self.spec
        family = model.response.family
        if not family.categories or spec.cluster or self.offset is not None:
            return {}
        weights = reported_coefficients(model)[1]
        scale = spec.others.get("disp")
        if scale is not None:
            own = len(fit.beta) + np.arange(len(fit.others["disp"].beta))
            weights = np.vstack([weights, np.eye(len(fit.all_beta))[own]])
        ratings = {
            "codes": np.searchsorted(family.ratings.scores, model.response.y) + 1,
            "link": family.link,
            "thresholds": "equidistant" if family.ratings.equidistant else "flexible",
            "scale": None if scale is None else self.names.tree(scale.right),
            "coefficients": weights @ fit.all_beta,
            "covariance": weights @ fit.cov_fixed @ weights.T,
        }
        return {"ratings": ratings}

    def _ask_of_means(self) -> Value:
        grid = Grid(self.part, None, "equal")
        alias = self.names.aliases
        shown = {name for read in grid.reads[: len(self.part.terms.terms)] for name in read}
        levels = {name: len(axis.labels) for name, axis in grid.axes.items() if name in shown}
        self.factors = [name for name, n in levels.items() if 1 < n <= _MOST_LEVELS][:_MOST_FACTORS]
        in_offsets = set().union(*grid.reads[len(self.part.terms.terms) :])
        self.trend = next((x for x in grid.covariates() if x not in in_offsets), None)
        if self.trend is None and grid.covariates():
            self.skipped["emtrends"] = "emmeans leaves out an offset's slope"
        has_offset = self.spec.offset is not None or self.spec.formula.offsets
        self.offset = 0.0 if has_offset else None  # versions of emmeans differ in their default
        trend = None if self.trend is None else alias.get(self.trend, self.trend)
        self.effects = testable_effects(grid, [])
        if len(self.effects) > _MOST_EFFECTS or self.part.x is not self.part.x_kept:
            self.effects = []
            self.skipped["joint_tests"] = "the effects are too many, or some cannot be estimated"
        covariates = [name for name in grid.covariates() if grid.axes[name].codes is None]
        return {
            "effects": [np.array([alias.get(x, x) for x in each], object) for each in self.effects],
            "interact": len(self.factors) > 1
            and any(set(self.factors[:2]) <= x for x in grid.reads),
            "covariates": np.array([alias.get(x, x) for x in covariates], object),
            "factors": [alias.get(x, x) for x in self.factors],
            "trend": trend,
            "offset": self.offset,
        }

    def _ask_of_equations(self) -> Value:
        fit = self.fit
        if not fit.cov_re or not len(fit.params):
            self.skipped["influence"] = "there is no group or no coefficient"
            return {}
        if fit.thresholds is not None:
            self.skipped["influence"] = "the ordinal package has none"
            return {}
        name = next(iter(fit.cov_re))
        grouping = next(g for g in self.record.model.matrices.groupings if g.name == name)
        try:  # worked out afresh, so that the choice of groups does not rest on what is read
            cook = influence_table(self.record, grouping, False, 1, False)[
                "cooks_distance"
            ].dropna()
        except TooLargeError:
            self.skipped["influence"] = "too large"
            return {}
        self.levels = cook.sort_values(ascending=False, kind="stable").index[:_MOST_GROUPS]
        self.levels = cook.index[cook.index.isin(self.levels)]
        spaced = np.linspace(0, fit.nobs - 1, _MOST_PREDICTIONS)
        self.predicted = np.unique(spaced.astype(np.int64))
        asked = {
            "group": self.names.group_in_r(cook.index.name),
            "levels": np.array([level_text(x) for x in self.levels.tolist()], dtype=object),
            "rows": self.predicted + 1,
        }
        if len(cook) > _MOST_GROUPS:
            self.notes.append(
                f"Influence is compared for the {_MOST_GROUPS} most influential groups."
            )
        return asked

    def ask_r(self) -> session.RRun:
        arguments = call_arguments(self.spec, self.names) | {"contrasts": self.names.contrasts()}
        if self.spec.cluster is not None:
            arguments["data"][".cluster"] = pd.factorize(self.spec.raw[self.spec.cluster])[0]
        arguments |= {"ours": self._ours(), "asked": self._asked}
        return session.run_script(_SCRIPTS, "infer", arguments, ["lme4"])
