"""The R check of a glmer fit: the fit itself, then all that comes after it."""

import itertools
import time
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import special

from statera._core.errors import StateraWarning, silenced
from statera._core.types import FloatArray, IntArray
from statera._r.comparison import Comparison, weigh
from statera.mixed.formula.calls import SUMMARIES
from statera.mixed.formula.syntax import Node
from statera.mixed.inference.fixed_part import FixedPart
from statera.mixed.inference.hypotheses import droppable
from statera.mixed.inference.refits import specification_without
from statera.mixed.inputs import Specification
from statera.mixed.means.results import MarginalMeans
from statera.mixed.r.allowance import allowance
from statera.mixed.r.check import Findings, compare_fit
from statera.mixed.r.questions import BEYOND_LMER, Questions
from statera.mixed.r.rows import (
    DF_SHARE,
    LLF_AT_OURS,
    main_rows,
    weigh_covariance,
    weigh_pvalues,
    weigh_wald,
)
from statera.mixed.r.subject import GlmerFit
from statera.mixed.r.values import Value

_WALD = ("cov_params", "bse", "tvalues", "pvalues", "df", "conf_int", "coef_table", "test")
_NORMAL_DF = 1e15  # stands for infinite degrees of freedom
_MOST_LETTERED = 10  # means; so few cannot need more letters than there are

Refit = Callable[[Specification, float], GlmerFit]


def _half_width(error: FloatArray, df: pd.Series) -> FloatArray:
    """Of a 95% interval."""
    return np.asarray(-special.stdtrit(df.to_numpy().clip(max=_NORMAL_DF), 0.025) * error)


def _both_tails(statistic: FloatArray, df: pd.Series) -> FloatArray:
    return np.asarray(2 * special.stdtr(df.to_numpy().clip(max=_NORMAL_DF), -np.abs(statistic)))


def _summarises(node: Node) -> bool:
    return node.function in SUMMARIES or any(map(_summarises, node.arguments))


class _Check:
    """Weighs R's answers, and adds the rows and what could not be checked to the findings."""

    def __init__(self, asked: Questions, found: Findings) -> None:
        self.asked = asked
        self.fit = asked.fit
        self.spec = asked.spec
        self.rows = found.rows
        self.runs = found.runs
        self.notes = found.notes
        self.skipped = found.not_checked
        self.noise = allowance(asked.record.estimate).errors
        # lmerTest's degrees of freedom are rougher than clubSandwich's, which need no differences.
        self.share = (DF_SHARE if self.spec.cluster is None else 5e-4) + self.noise
        model = asked.record.model
        ddf = self.fit.ddf
        unadjusted = ddf == "normal" or (ddf == "satterthwaite" and model.is_linear)
        self.has_model_errors = unadjusted and not (model.others or self.spec.cluster)
        self.drops_by_wald = self.spec.family.is_linear or self.fit.ddf != "normal"

    def has(self, value: Value | FloatArray | None, *names: str) -> bool:
        if isinstance(value, dict) and "skipped" in value:
            self.skipped |= dict.fromkeys(names, value["skipped"][0])
            return False
        return value is not None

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
            self.rows.append(
                weigh_pvalues(f"{quantity}, p-values given the statistics", ours[:, -1], tail, 1e-6)
            )

    def hypothesis_test(self, r: Value) -> None:
        matrix = self.asked.hypothesis
        test = self.fit.test(matrix)
        if self.fit.ddf == "normal":
            joint = [test.df * test.statistic, test.df, test.pvalue]
        else:
            joint = [test.df, test.ddf, test.statistic, test.pvalue]
        self.weigh_tests("joint test", np.array([joint]), r["test"])
        estimate = matrix @ r["wald"][:, 0]
        df = test.table["df"]
        error = np.sqrt(np.diag(matrix @ r["covariance"] @ matrix.T))
        half = _half_width(error, df)
        statistic = estimate / error
        expected = [estimate, error, estimate - half, estimate + half, statistic]
        read = test.table[["estimate", "se", "lower", "upper", "statistic", "pvalue"]].to_numpy()
        self.weigh_tests(
            "rows of the joint test", read, np.column_stack([*expected, _both_tails(statistic, df)])
        )

    def tests(self, r: Value) -> None:
        fit = self.fit
        normal = self.fit.ddf == "normal"
        if not self.has(r, *_WALD, "anova", *["drop1"] * self.drops_by_wald):
            return
        self.rows.append(
            weigh_covariance("covariance used in tests", fit.cov_params(), r["covariance"], 1e-4)
        )
        self.rows.append(weigh("degrees of freedom", fit.df, r["df"], rtol=self.share))
        self.rows += weigh_wald(fit, r["wald"], None if normal else r["df"], self.noise)
        tail = _both_tails(fit.tvalues.to_numpy(), fit.df)
        both = np.column_stack([fit.pvalues, fit.coef_table().iloc[:, 3 if normal else 4]])
        self.rows.append(
            weigh_pvalues(
                "p-values given the statistics", both, np.column_stack([tail, tail]), 1e-6
            )
        )
        self.weigh_ends("intervals", fit.conf_int(), r["wald"], fit.df)
        self.hypothesis_test(r)
        for kind in (2, 3):
            if self.has(r[f"type{kind}"], "anova" if kind == 3 else "anova(2)"):
                self.weigh_tests(
                    f"type {kind} tests", fit.anova(kind).to_numpy(float), r[f"type{kind}"]
                )
        if "drop1" not in r and (fit.ddf != "normal" or fit.cluster):
            self.skipped["drop1"] = "its tests are among those of anova"
        elif self.asked.by_lmer and self.has(r["drop1"], "drop1"):
            self.weigh_tests("drop1", fit.drop1().to_numpy(float), r["drop1"])
        elif self.spec.family.is_linear and not self.asked.by_lmer:
            self.skipped["drop1"] = BEYOND_LMER

    def refits(self, refit: Refit) -> None:
        """Each smaller fit of drop1 is weighed in R, which then gives the statistics."""
        full = next((row.r for row in self.rows if row.quantity == LLF_AT_OURS), None)
        if not self.fit.converged or full is None or self.fit.monte_carlo:
            self.skipped["drop1"] = "the fit is no exact maximum"
            return
        expected = []
        for term in droppable(self.asked.part):
            spec = specification_without(self.spec, self.asked.used, term)
            small = refit(spec, time.perf_counter())
            if not small.converged:
                self.skipped["drop1"] = "a smaller fit did not converge"
                return
            found = compare_fit(small, spec)
            name = self.asked.part.names[term]
            own = [
                r for r in found.rows if "log-likelihood" in r.quantity or "maximum" in r.quantity
            ]
            self.rows += [r._replace(quantity=f"without {name}: {r.quantity}") for r in own]
            self.runs += found.runs
            llf = next((row.r for row in own if row.quantity == LLF_AT_OURS), np.nan)
            df = self.fit.n_parameters - small.n_parameters
            aic = 2 * (small.n_parameters - llf)
            expected.append((df, aic, 2 * (full - llf)))
        table = self.fit.drop1().to_numpy(float)
        self.rows.append(weigh("drop1", table[:, :3], np.reshape(expected, (-1, 3)), atol=4e-3))
        with np.errstate(invalid="ignore"):
            tails = special.chdtrc(table[:, 0], table[:, 2])
        self.rows.append(weigh_pvalues("drop1, p-values", table[:, 3], tails, 1e-6))

    def weigh_ends(self, quantity: str, ends: pd.DataFrame, r: FloatArray, df: pd.Series) -> None:
        """Intervals from R's estimates and errors and our `df`, so without the allowance for it."""
        half = _half_width(r[:, 1], df)
        expected = r[:, :1] + np.outer(half, [-1, 1])
        bound = 1e-4 * np.nan_to_num(half).repeat(2)
        self.rows.append(
            weigh(
                f"{quantity}, ends given the degrees of freedom",
                ends[["lower", "upper"]],
                expected,
                atol=bound,
            )
        )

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
        error = r[:, 1]
        width = r[:, 4] - r[:, 3]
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

    def weigh_contrasts(self, name: str, means: MarginalMeans, r: Value) -> None:
        """Polynomial and Dunnett's contrasts, and the letters."""
        table = means.contrast("poly").table
        self.weigh_means(f"polynomial contrasts by {name}", table, r["poly"], plain=False)
        if r["dunnett"] is not None:  # both sides integrate numerically
            pvalues = means.contrast("dunnett").table["pvalue"]
            quantity = f"Dunnett's p-values by {name}"
            self.rows.append(weigh(quantity, pvalues, r["dunnett"], atol=2e-3, rtol=self.share))
        pvalues = r["pairs"][:, -1]
        if np.isfinite(pvalues).all() and len(means.table) <= _MOST_LETTERED:
            letters = means.letters()["letters"].reindex(means.table.index)
            differ = [not set(a) & set(b) for a, b in itertools.combinations(letters, 2)]
            clear = np.abs(pvalues / 0.05 - 1) > 2 * self.share
            wrong = ((pvalues < 0.05) != differ)[clear].sum()
            self.rows.append(weigh(f"pairs by {name} that the letters misstate", 0, wrong))

    def means(self, r: Value) -> None:
        fit = self.fit
        offset = self.asked.offset
        if any(map(_summarises, self.spec.formula.variables.values())):
            r = {"skipped": ["emmeans works out mean() and its like afresh on its grid"]}
        if not self.has(r, "emmeans", "emtrends", "joint_tests"):
            return
        self.weigh_means("overall mean", fit.emmeans(offset=offset).table, r["overall"])
        for name, theirs in zip(self.asked.factors, r["factors"], strict=True):
            means = fit.emmeans(name, offset=offset)
            self.weigh_means(f"marginal means by {name}", means.table, theirs["link"])
            pairs = means.pairs("none" if means.table["estimate"].hasnans else "tukey")
            self.weigh_means(
                f"pairwise contrasts by {name}", pairs.table, theirs["pairs"], plain=False
            )
            self.weigh_contrasts(name, means, theirs)
            if (
                self.spec.family.link in ("log", "logit", "probit", "cloglog")
                and fit.thresholds is None
            ):
                table = fit.emmeans(name, offset=offset, type="response").table
                self.weigh_means(
                    f"back-transformed means by {name}", table, theirs["response"], plain=False
                )
        if r["interaction"] is not None:
            means = fit.emmeans(self.asked.factors[:2], offset=offset)
            table = means.contrast(interaction="consec").table
            self.weigh_means("interaction contrasts", table, r["interaction"], plain=False)
        if self.has(r["effects"], "joint_tests"):
            self.weigh_tests("joint tests", fit.joint_tests().to_numpy(float), r["effects"])
        elif not self.asked.effects:
            self.skipped.setdefault("joint_tests", "there is no effect to test")
        if self.asked.trend is not None:
            self.weigh_means(
                f"slope in {self.asked.trend}", fit.emtrends(var=self.asked.trend).table, r["trend"]
            )

    def rest(self, r: Value) -> None:
        fit = self.fit
        if self.has(r["ratings"], "emmeans(type='prob')"):
            table = fit.emmeans(self.asked.factors[:1], type="prob").table[["estimate", "se"]]
            self.rows.append(
                weigh("marginal probabilities", table, r["ratings"], rtol=1e-4, atol=1e-9)
            )
        if self.has(r["explained"], "r2", "icc"):
            icc = np.nan if fit.unidentified else r["explained"]["icc"]
            self.rows.append(weigh("R2", fit.r2(), r["explained"]["r2"], rtol=1e-5, atol=1e-12))
            self.rows.append(weigh("ICC", fit.icc(), icc, rtol=1e-5, atol=1e-12))
        if self.has(r["equations"], "influence"):
            read = fit.influence(progress=False).loc[self.asked.levels]
            theirs = r["equations"]
            self.rows.append(weigh("influence", read, theirs["influence"], rtol=1e-4, atol=1e-6))
            if self.has_model_errors:
                errors = fit.predict(se=True)["se"].iloc[self.asked.predicted]
                self.rows.append(
                    weigh("standard errors of predictions", errors, theirs["errors"], rtol=1e-4)
                )
        for name, table in fit.coef().items():  # both parts have been weighed
            effects = fit.random_effects[name]
            sums = [effects.get(c, 0) + fit.params.get(c, 0) + np.zeros(len(table)) for c in table]
            self.rows.append(
                weigh(f"coefficients by {name}", table, np.transpose(sums), rtol=1e-12)
            )

    def weigh_all(self, refit: Refit) -> None:
        run = self.asked.ask_r()
        self.runs.append(run)
        self.notes += self.asked.notes
        self.skipped |= self.asked.skipped
        self.tests(run.value["tests"])
        self.means(run.value["means"])
        self.rest(run.value)
        if not self.drops_by_wald:
            self.refits(refit)


def compare(
    fit: GlmerFit, spec: Specification, rows: IntArray, part: FixedPart, refit: Refit
) -> Comparison:
    """See `GlmerResult.compare_r`. `rows` are the positions of the rows in use."""
    found = compare_fit(fit, spec)
    found.not_checked.update(check_residuals="random", update="a fit, with its own check")
    found.not_checked.update(variogram="random", predict_term="the fit has no such term")
    if len(fit.params) and np.isfinite(fit.record().estimate.cov_beta).all():
        with silenced(StateraWarning):  # they belong to the calls themselves
            _Check(Questions(fit, spec, rows, part), found).weigh_all(refit)
    else:
        without = dict.fromkeys([*_WALD, "r2", "icc", "coef"], "no coefficient has an error")
        found.not_checked.update(without)
    return Comparison(
        found.counterpart,
        found.rows,
        found.runs,
        fit.seconds,
        found.notes,
        found.not_checked,
        main=main_rows(fit),
    )
