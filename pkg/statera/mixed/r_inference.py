"""The R check of a glmer fit: the fit itself, then all that comes after it."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from statera._core.errors import StateraWarning, TooLargeError
from statera._core.types import FloatArray, IntArray
from statera._r import session
from statera._r.comparison import Comparison, weigh
from statera.mixed.conditional import linear_predictor
from statera.mixed.formula.calls import SUMMARIES
from statera.mixed.formula.columns import level_text
from statera.mixed.formula.syntax import Node
from statera.mixed.glmer_results import GlmerResult
from statera.mixed.inference.fixed_part import FixedPart
from statera.mixed.inference.grid import Grid
from statera.mixed.inference.hypotheses import containment, droppable
from statera.mixed.inference.influence import score_and_weight
from statera.mixed.inference.refits import fit_without
from statera.mixed.inputs import Specification
from statera.mixed.r_allowance import allowance
from statera.mixed.r_check import compare_fit
from statera.mixed.r_formula import FormulaInR
from statera.mixed.r_rows import (
    SCRIPTS,
    describe_estimate,
    weigh_covariance,
    weigh_pvalues,
    weigh_wald,
)

SCRIPT = Path(__file__).with_suffix(".R")
_AT_OURS = "R's log-likelihood at our estimate"
_WALD = ("cov_params", "bse", "tvalues", "pvalues", "df", "conf_int", "coef_table", "test")
_MOST_ROWS_FOR_PBKRTEST = 5_000
_MOST_FACTORS, _MOST_LEVELS, _MOST_GROUPS = 3, 30, 12
_BEYOND_LMER = "lmerTest takes no cs() or ar1() terms"
_SHARE = 2e-3  # lmerTest's degrees of freedom come from differences of differences

Value = dict[str, Any]


def _summarises(node: Node) -> bool:
    return node.function in SUMMARIES or any(map(_summarises, node.arguments))


class _Check:
    """Collects the rows, and what could not be checked."""

    def __init__(
        self, fit: GlmerResult, spec: Specification, rows: IntArray, part: FixedPart
    ) -> None:
        self.fit, self.spec, self.used, self.part = fit, spec, rows, part
        self.record, self.names = fit.record(), FormulaInR(spec.formula, spec.raw)
        self.counterpart, self.rows, self.runs, self.notes, skipped = compare_fit(fit, spec)
        self.skipped = skipped | {
            "check_residuals": "random",
            "update": "a fit, with its own check",
        }
        structured = any(bar.structure != "us" for bar in spec.formula.bars)
        self.by_lmer = spec.family.is_linear and not structured
        self.noise = allowance(self.record.estimate).errors
        self.share = _SHARE + self.noise

    def has(self, value: Value | FloatArray | None, *names: str) -> bool:
        if isinstance(value, dict) and "skipped" in value:
            self.skipped |= dict.fromkeys(names, value["skipped"][0])
            return False
        return value is not None

    def _ours(self) -> Value:
        model, family = self.record.model, self.spec.family
        eta = linear_predictor(self.record.estimate, model.matrices)
        held = family.has_scale or family.theta is not None
        return describe_estimate(self.record, self.names) | {
            "sigma": family.sigma(self.record.estimate.scale) if held else 1.0,
            "rows": self.used + 1,
            "by_lmer": self.by_lmer,
            "reml": self.spec.reml,
            "ddf": self.fit.ddf,
            "link": family.link,
            "law": " ".join([family.name, family.link, *family.modelled]),
            "mean": family.mean(eta).mean(),
            "weights": model.response.weights if family.name == "gaussian" else None,
            "terms": len(self.part.terms.terms),
        }

    def _overlooked(self) -> list[Value]:
        """The terms inside one whose further factor has no main effect."""
        terms, found = self.part.terms.terms, []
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
        self.hypothesis = np.tri(count)[-2:] / np.sqrt(self.record.estimate.cov_beta.diagonal())
        asked: Value = {"hypothesis": self.hypothesis, "overlooked": self._overlooked()}
        if self.fit.ddf == "satterthwaite" and self.by_lmer:
            asked["df"] = GlmerResult.coef_table(self.fit)["df"].to_numpy()
        if self.fit.ddf != "normal" and not self.by_lmer:
            asked["untestable"] = _BEYOND_LMER
        elif self.fit.ddf != "normal" and any(
            self.fit.cov_re[g][x][x] for g, x in self.fit.unidentified
        ):
            asked["untestable"] = "a variance is not identified, so its information is singular"
        elif self.fit.ddf == "kenward-roger" and self.fit.nobs > _MOST_ROWS_FOR_PBKRTEST:
            asked["untestable"] = "pbkrtest would form matrices of rows by rows"
        elif self.fit.ddf == "kenward-roger" and (self.record.model.response.weights != 1).any():
            asked["untestable"] = "pbkrtest ignores weights"
        return asked

    def _ask_of_means(self) -> Value:
        grid, alias = Grid(self.part, None, "equal"), self.names.aliases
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
        return {
            "factors": [alias.get(x, x) for x in self.factors],
            "trend": trend,
            "offset": self.offset,
        }

    def _ask_of_equations(self) -> Value:
        fit = self.fit
        if not fit.cov_re or not len(fit.params):
            self.skipped["influence"] = "there is no group or no coefficient"
            return {}
        try:  # the class's own method, so that the choice of groups does not rest on what is read
            cook = GlmerResult.influence(fit, progress=False)["cooks_distance"].dropna()
        except TooLargeError:
            self.skipped["influence"] = "too large"
            return {}
        self.levels = cook.sort_values(ascending=False, kind="stable").index[:_MOST_GROUPS]
        self.levels = cook.index[cook.index.isin(self.levels)]
        self.predicted = np.unique(np.linspace(0, fit.nobs - 1, 20).astype(np.int64))
        asked = {
            "group": self.names.group_in_r(cook.index.name),
            "levels": np.array([level_text(x) for x in self.levels.tolist()], dtype=object),
            "rows": self.predicted + 1,
        }
        if len(cook) > _MOST_GROUPS:
            self.notes.append(
                f"Influence is compared for the {_MOST_GROUPS} most influential groups."
            )
        if not self.by_lmer:
            asked |= dict(zip(("score", "weight"), score_and_weight(self.record), strict=True))
        return asked

    def ask_r(self) -> Value:
        asked = self._ask_of_tests() | self._ask_of_means() | self._ask_of_equations()
        arguments = self.names.arguments() | {"contrasts": self.names.contrasts()}
        for name, values in ((".weights", self.spec.weights), (".offset", self.spec.offset)):
            if values is not None:
                arguments["data"][name] = values
        arguments |= {"ours": self._ours(), "asked": asked}
        self.runs.append(session.run_script([*SCRIPTS, SCRIPT], "infer", arguments, ["lme4"]))
        return dict(self.runs[-1].value)

    def weigh_tests(self, quantity: str, ours: FloatArray, r: FloatArray) -> None:
        """The last column holds p-values."""
        self.rows.append(weigh(quantity, ours[:, :-1], r[:, :-1], rtol=self.share, atol=1e-7))
        self.rows.append(weigh_pvalues(f"{quantity}, p-values", ours[:, -1], r[:, -1], self.share))
        if ours.shape[1] in (3, 4):  # a far tail magnifies the allowance above, but not this one
            tail = (
                special.chdtrc(ours[:, 1], ours[:, 0])
                if ours.shape[1] == 3
                else np.where(ours[:, 1] > 1e-6, special.fdtrc(*ours[:, :3].T), np.nan)
            )
            self.rows.append(weigh_pvalues(f"{quantity}, as tails", ours[:, -1], tail, 1e-6))

    def tests(self, r: Value) -> None:
        fit, normal = self.fit, self.fit.ddf == "normal"
        if not self.has(r, *_WALD, "anova", *["drop1"] * self.spec.family.is_linear):
            return
        self.rows.append(weigh_covariance("cov_params", fit.cov_params(), r["covariance"], 1e-4))
        self.rows.append(weigh("degrees of freedom", fit.df, r["df"], rtol=self.share))
        self.rows += weigh_wald(fit, r["wald"], None if normal else r["df"], self.noise)
        tail = 2 * special.stdtr(fit.df.clip(upper=1e15), -fit.tvalues.abs())
        both = np.column_stack([fit.pvalues, fit.coef_table().iloc[:, 3 if normal else 4]])
        self.rows.append(
            weigh_pvalues("p-values, as tails", both, np.column_stack([tail, tail]), 1e-6)
        )
        self.weigh_ends("intervals", fit.conf_int(), r["wald"], fit.df)
        test = fit.test(self.hypothesis)
        read = (
            [test.df * test.statistic, test.df] if normal else [test.df, test.ddf, test.statistic]
        )
        self.weigh_tests("joint test", np.array([[*read, test.pvalue]]), r["test"])
        error = np.sqrt(np.diag(self.hypothesis @ r["covariance"] @ self.hypothesis.T))
        estimate, df = self.hypothesis @ r["wald"][:, 0], test.table["df"].to_numpy()
        half = -special.stdtrit(df.clip(max=1e15), 0.025) * error
        expected = np.column_stack(
            [estimate, error, estimate - half, estimate + half, estimate / error]
        )
        read_table = test.table[["estimate", "se", "lower", "upper", "statistic"]]
        tails = 2 * special.stdtr(df.clip(max=1e15), -np.abs(estimate / error))
        self.weigh_tests(
            "its rows",
            np.column_stack([read_table, test.table["pvalue"]]),
            np.column_stack([expected, tails]),
        )
        for kind in (2, 3):
            if self.has(r[f"type{kind}"], "anova" if kind == 3 else "anova(2)"):
                self.weigh_tests(
                    f"type {kind} tests", fit.anova(kind).to_numpy(float), r[f"type{kind}"]
                )
        if self.by_lmer and self.has(r["drop1"], "drop1"):
            self.weigh_tests("drop1", fit.drop1().to_numpy(float), r["drop1"])
        elif self.spec.family.is_linear and not self.by_lmer:
            self.skipped["drop1"] = _BEYOND_LMER

    def refits(self) -> None:
        """Each smaller fit of drop1 is weighed in R, which then gives the statistics."""
        full = next((row.r for row in self.rows if row.quantity == _AT_OURS), None)
        if not self.fit.converged or full is None or self.fit.monte_carlo:
            self.skipped["drop1"] = "the fit is no exact maximum"
            return
        expected = []
        for term in droppable(self.part):
            small, spec = fit_without(self.spec, self.used, term)
            if not small.converged:
                self.skipped["drop1"] = "a smaller fit did not converge"
                return
            found, name = compare_fit(small, spec), self.part.names[term]
            own = [
                r for r in found.rows if "log-likelihood" in r.quantity or "maximum" in r.quantity
            ]
            self.rows += [r._replace(quantity=f"without {name}: {r.quantity}") for r in own]
            self.runs += found.runs
            llf = next((row.r for row in own if row.quantity == _AT_OURS), np.nan)
            expected.append(
                (
                    self.fit.n_parameters - small.n_parameters,
                    2 * (small.n_parameters - llf),
                    2 * (full - llf),
                )
            )
        table = self.fit.drop1().to_numpy(float)
        self.rows.append(weigh("drop1", table[:, :3], np.reshape(expected, (-1, 3)), atol=4e-3))
        with np.errstate(invalid="ignore"):
            tails = special.chdtrc(table[:, 0], table[:, 2])
        self.rows.append(weigh_pvalues("drop1, p-values", table[:, 3], tails, 1e-6))

    def weigh_ends(self, quantity: str, ends: pd.DataFrame, r: FloatArray, df: pd.Series) -> None:
        """Intervals from R's estimates and errors and our `df`, so without the allowance for it."""
        half = -special.stdtrit(df.to_numpy().clip(max=1e15), 0.025) * r[:, 1]
        expected, bound = r[:, :1] + np.outer(half, [-1, 1]), 1e-4 * np.nan_to_num(half).repeat(2)
        self.rows.append(weigh(f"{quantity}, ends", ends[["lower", "upper"]], expected, atol=bound))

    def weigh_means(
        self, quantity: str, table: pd.DataFrame, r: FloatArray, plain: bool = True
    ) -> None:
        """`plain` intervals are neither adjusted nor back-transformed."""
        ours = table.to_numpy()
        if ours.shape != r.shape:
            self.rows.append(weigh(quantity, ours, r))
            return
        if plain:
            self.weigh_ends(quantity, table, r, table["df"])
        error, width = r[:, 1], r[:, 4] - r[:, 3]
        limits = [
            1e-4 * error,
            1e-4 * error,
            self.share * r[:, 2],
            self.share * width,
            self.share * width,
        ]
        bound = np.nan_to_num(np.column_stack(limits), posinf=0)
        # R has no studentised range below two degrees of freedom.
        lacks = np.isnan(r) & (r[:, 2:3] < 2)
        r = np.where(lacks, ours, r)
        self.rows.append(weigh(quantity, ours[:, :5], r[:, :5], atol=bound.ravel(), rtol=1e-6))
        if r.shape[1] > 5:  # and its tail is good to about 1e-6 only
            self.rows.append(
                weigh(f"{quantity}, statistics", ours[:, 5], r[:, 5], rtol=1e-4, atol=1e-5)
            )
            self.rows.append(
                weigh(f"{quantity}, p-values", ours[:, 6], r[:, 6], rtol=2 * self.share, atol=2e-6)
            )

    def means(self, r: Value) -> None:
        fit, offset = self.fit, self.offset
        if any(map(_summarises, self.spec.formula.variables.values())):
            r = {"skipped": ["emmeans works out mean() and its like afresh on its grid"]}
        if not self.has(r, "emmeans", "emtrends"):
            return
        self.weigh_means("overall mean", fit.emmeans(offset=offset).table, r["overall"])
        for name, theirs in zip(self.factors, r["factors"], strict=True):
            means = fit.emmeans(name, offset=offset)
            self.weigh_means(f"means by {name}", means.table, theirs["link"])
            pairs = means.pairs("none" if means.table["estimate"].hasnans else "tukey")
            self.weigh_means(f"pairs by {name}", pairs.table, theirs["pairs"], plain=False)
            if self.spec.family.link in ("log", "logit", "probit", "cloglog"):
                table = fit.emmeans(name, offset=offset, type="response").table
                self.weigh_means(f"responses by {name}", table, theirs["response"], plain=False)
        if self.trend is not None:
            self.weigh_means(
                f"slope in {self.trend}", fit.emtrends(var=self.trend).table, r["trend"]
            )

    def rest(self, r: Value) -> None:
        fit = self.fit
        if self.has(r["explained"], "r2", "icc"):
            icc = np.nan if fit.unidentified else r["explained"]["icc"]
            self.rows.append(weigh("R2", fit.r2(), r["explained"]["r2"], rtol=1e-5, atol=1e-12))
            self.rows.append(weigh("ICC", fit.icc(), icc, rtol=1e-5, atol=1e-12))
        if self.has(r["equations"], "influence"):
            read, theirs = fit.influence(progress=False).loc[self.levels], r["equations"]
            self.rows.append(weigh("influence", read, theirs["influence"], rtol=1e-4, atol=1e-6))
            if fit.ddf != "kenward-roger" and not self.spec.others:
                errors = fit.predict(se=True)["se"].iloc[self.predicted]
                self.rows.append(weigh("prediction errors", errors, theirs["errors"], rtol=1e-4))
        for name, table in fit.coef().items():  # both parts have been weighed
            effects = fit.random_effects[name]
            sums = [effects.get(c, 0) + fit.params.get(c, 0) + np.zeros(len(table)) for c in table]
            self.rows.append(
                weigh(f"coefficients by {name}", table, np.transpose(sums), rtol=1e-12)
            )


def compare(fit: GlmerResult, spec: Specification, rows: IntArray, part: FixedPart) -> Comparison:
    """See `GlmerResult.compare_r`. `rows` are the positions of the rows in use."""
    check = _Check(fit, spec, rows, part)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", StateraWarning)  # they belong to the calls themselves
        if len(fit.params) and np.isfinite(check.record.estimate.cov_beta).all():
            r = check.ask_r()
            check.tests(r["tests"])
            check.means(r["means"])
            check.rest(r)
            if not spec.family.is_linear:
                check.refits()
        else:
            check.skipped |= dict.fromkeys(
                [*_WALD, "r2", "icc", "coef"], "no coefficient has an error"
            )
    return Comparison(
        check.counterpart, check.rows, check.runs, fit.seconds, check.notes, check.skipped
    )
