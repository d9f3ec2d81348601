"""The rows of the comparison.

R first builds every term from the raw data by its textbook definition, and works out the likelihood
at our estimate and around it. Then mgcv, nlme, glmmTMB or metafor fits the model from its own
start, if one of them can.
"""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from statera._core.errors import StateraWarning, silenced
from statera._core.types import IntArray
from statera._core.wald import two_sided
from statera._r import session
from statera._r.comparison import AGREES, Comparison, Row, weigh
from statera.mixed.fitted import Fitted
from statera.mixed.formula.columns import level_text
from statera.mixed.inputs import Specification
from statera.mixed.r.predictors import PREDICTOR_SCRIPTS, call_arguments, family_options
from statera.mixed.r.rows import COVARIANCE, LLF_AT_OURS, NOT_CHECKED, weigh_covariance
from statera.mixed.r.subject import StructuredFit
from statera.mixed.r.terms import model as r_model
from statera.mixed.r.terms.nearby import Nearby
from statera.mixed.r.values import Value
from statera.mixed.smooths.table import free_columns, smooth_terms

_SCRIPTS = [Path(__file__).with_name(f"{name}.R") for name in ("priors", "literal", "packages")]
_LITERAL = "the model's definition in R"
_GAIN = "log-likelihood left to gain in R"
_MAIN = ("log-likelihood", LLF_AT_OURS, _GAIN, "coefficients", "standard errors", "edf of smooths")

_SHOWN_ROWS = 200  # whose standard errors R works out, at one solve each
_LLF_TOLERANCE = 1e-3
_OWN_FIT_ERRORS = 0.05  # another optimiser's estimates may be this many standard errors away
_SHARE = 0.02  # of an edf or a standard error that rests on other weights or on differences
_FLAT_ERROR = 50.0  # on a log or logit scale, the coefficient has run off to infinity

_NOT_REPEATED = ("anova", "drop1", "test", "emmeans", "emtrends", "r2", "icc", "coef", "influence")
_RANDOM = ("simulate", "bootstrap", "check_residuals", "variogram")


def is_structured(fitted: Fitted) -> bool:
    """Whether the model is beyond the checks by lme4 and by glmmTMB's ML."""
    return not fitted.model.has_only_groups or (
        fitted.reml and not fitted.model.response.family.is_linear
    )


class _Check:
    """`rows` are the positions, in the user's table, of the rows in use."""

    def __init__(self, fit: StructuredFit, spec: Specification, rows: IntArray) -> None:
        self.fit, self.spec, self.fitted = fit, spec, (fitted := fit.record())
        self.names = r_model.names_by_predictor(fitted, spec)
        self.package = r_model.choose_package(fitted)
        self.is_joint = fitted.model.is_linear or fitted.reml or spec.points == 0
        self.nearby = Nearby(fitted, self.is_joint)
        self.shown = np.unique(np.linspace(0, len(rows) - 1, _SHOWN_ROWS).astype(np.int64))
        self.shown_data = pd.DataFrame(
            {k: x.iloc[rows[self.shown]].array for k, x in spec.raw.items()}
        )
        self.sent = self.nearby.describe(self.nearby.centre, self.names)
        self.not_checked = NOT_CHECKED | dict.fromkeys(_RANDOM, "random")
        self.not_checked |= dict.fromkeys(_NOT_REPEATED, "no R function takes this model")
        self.notes: list[str] = []

    def run(self) -> session.RRun:
        fitted, spec, mean = self.fitted, self.spec, self.names["mean"]
        terms = fitted.terms()
        calls = {(x.predictor, x.term.call.label): r_model.describe_term(x, mean) for x in terms}
        residuals = fitted.model.correlation
        arguments = call_arguments(spec, mean)
        del arguments["right"]
        options = family_options(spec, fitted.model.response.family, mean) | {
            "family": spec.family.name,
            "link": spec.family.link,
            "reml": spec.reml,
            "linear": fitted.model.is_linear,
            "joint": self.is_joint,
            "package": self.package or "",
            "rows": self.fit.nobs,
            "shown": self.shown + 1,
        }
        matrices = fitted.model.all_matrices
        ours = {
            "estimate": self.sent,
            "nearby": [self.nearby.describe(point, self.names) for point in self.nearby.points()],
            "cov_fixed": fitted.estimate.cov_fixed,
            "free": [matrices[x.predictor].x[:, free_columns(fitted, x)] for x in terms],
        }
        arguments |= {
            "rights": {name: r_model.plain_right(each) for name, each in self.names.items()},
            "calls": list(calls.values()),
            "correlation": residuals and r_model.describe_call(residuals.call, mean),
            "options": options,
            "ours": ours,
        }
        packages = {"lme4", self.package or "lme4", "mgcv" if smooth_terms(fitted) else "lme4"}
        scripts = [*PREDICTOR_SCRIPTS, *_SCRIPTS]
        return session.run_script(scripts, "check_structured", arguments, sorted(packages))

    def design_rows(self, r: Value) -> list[Row]:
        columns = self.fitted.model.matrices.columns
        theirs = (
            [self.names["mean"].from_r(x) for x in r["names"]] if r["names"] is not None else []
        )
        return [
            weigh("rows used", self.fit.nobs, r["rows"]),
            weigh("number of coefficients", len(self.fitted.estimate.all_beta), r["count"]),
            weigh("coefficient names that differ", 0, int(theirs != columns[: len(theirs)])),
        ]

    def likelihood_rows(self, r: Value) -> list[Row]:
        fit, llf = self.fit, r["llf"].item()
        reported = [
            *fit.term_params.values(),
            *([] if fit.correlation is None else [fit.correlation]),
        ]
        sent = [*self.sent["terms"], self.sent["correlation"] or {}]
        ours = [x for each in reported for x in each]
        theirs = [x for each in sent for x in each.values()]
        groupings = self.fitted.model.matrices.groupings
        for g, each in zip(groupings, self.sent["parts"]["mean"]["groups"], strict=True):
            ours += fit.cov_re[g.name].to_numpy().ravel().tolist()
            theirs += each["covariance"].ravel().tolist()
        distribution = self.spec.family.distribution
        scale = np.nan if "disp" in self.spec.others else self.sent["sigma"]
        ours += [fit.sigma, fit.theta]
        if distribution.has_sigma:
            theirs += [scale, np.nan]
        else:
            theirs += [1.0, scale if distribution.power else np.nan]
        return [
            weigh("parameters, as R received them", ours, theirs, rtol=1e-6, atol=1e-12),
            weigh(LLF_AT_OURS, fit.llf, llf, atol=_LLF_TOLERANCE / 10, rtol=1e-8),
            weigh(_GAIN, 0, self.nearby.gain(llf, r["nearby"]), atol=_LLF_TOLERANCE),
        ]

    def coefficient_rows(self, r: Value) -> list[Row]:
        fit, estimate, llf = self.fit, self.fitted.estimate, r["llf"].item()
        count = len(estimate.beta)
        if count == 0:
            return []
        # An ordinal model reports other coefficients than those that it estimates, and these two
        # options other standard errors.
        is_plain = self.spec.family.name != "ordinal"
        is_plain &= self.spec.cluster is None and fit.ddf != "kenward-roger"
        beta, errors = estimate.beta, np.sqrt(estimate.cov_beta.diagonal())
        if is_plain:
            beta, errors = fit.params.to_numpy(), fit.bse.to_numpy()
        else:
            self.not_checked |= dict.fromkeys(
                ["bse", "df", "pvalues"], "derived from what is checked"
            )

        rows = []
        if self.is_joint:
            rows.append(weigh("coefficients at our variances", beta, r["beta"], atol=1e-3 * errors))
        covariance = r["cov_beta"] if self.is_joint else None
        if self.is_joint and estimate.others and not self.fitted.model.is_linear:
            covariance = r["cov_beta"] + self.nearby.carried_covariance(np.array(r["nearby_beta"]))
        if self.nearby.in_pairs:
            every = self.nearby.coefficient_covariance(llf, r["nearby"])
            covariance = covariance if self.is_joint else every[:count, :count]
            if estimate.others:
                ours, theirs = (np.sqrt(x.diagonal()[count:]) for x in (estimate.cov_fixed, every))
                known = ours < _FLAT_ERROR
                rows.append(
                    weigh("further standard errors", ours[known], theirs[known], rtol=_SHARE)
                )
        if covariance is None:
            self.not_checked["bse"] = "too many parameters for differences in R"
            return rows
        share = 1e-3 if self.is_joint else _SHARE
        r_errors = np.sqrt(covariance.diagonal())
        rows.append(weigh("standard errors", errors, r_errors, rtol=share))
        rows.append(weigh_covariance(COVARIANCE, estimate.cov_beta, covariance, 2 * share))
        if not is_plain:
            return rows

        df = fit.df.to_numpy()
        if fit.ddf == "satterthwaite" and any(x.term.is_population for x in self.fitted.terms()):
            self.not_checked["df"] = "R has no such degrees of freedom beside a smooth"
        elif fit.ddf == "satterthwaite" and self.nearby.in_pairs:
            slopes = self.nearby.slopes(np.array(r["nearby_variances"]).reshape(-1, count))
            spread = np.einsum(
                "ap,ab,bp->p", slopes, self.nearby.covariance(llf, r["nearby"]), slopes
            )
            # On this scale, very many degrees of freedom are all alike.
            inverse = spread / (2 * r_errors**4)
            rows.append(weigh("1 / degrees of freedom", 1 / df, inverse, rtol=_SHARE, atol=1e-4))
        elif fit.ddf == "satterthwaite":
            self.not_checked["df"] = "too many parameters for differences in R"
        rows.append(weigh("p-values", fit.pvalues, two_sided(beta / r_errors, df), atol=share))
        return rows

    def prediction_rows(self, r: Value) -> list[Row]:
        fit, by_row = self.fit, r["by_row"]
        read = {
            "predictions": (fit.predict(), "link"),
            "fitted values": (fit.fittedvalues, "mean"),
            "residuals": (fit.resid, "response"),
        }
        floor = 1e-4 * by_row["mean"].std()
        rows = [
            weigh(quantity, ours, by_row[key], rtol=1e-4, atol=floor + 1e-4 * by_row[key].std())
            for quantity, (ours, key) in read.items()
        ]
        if self.spec.family.name != "ordinal" and self.spec.cluster is None:
            errors = fit.predict(se=True)["se"].iloc[self.shown]
            floor = 1e-4 * by_row["link"].std()
            rows.append(
                weigh("standard errors of predictions", errors, r["se"], rtol=_SHARE, atol=floor)
            )
        for each, theirs in zip(self.fitted.terms(), _items(r["terms"]), strict=True):
            ours = fit.predict_term(each.name, self.shown_data)
            floor = 1e-3 * theirs["se"].max() + 1e-9
            rows.append(weigh(each.name, ours["estimate"], theirs["estimate"], atol=floor))
            rows.append(
                weigh(
                    f"standard errors of {each.name}",
                    ours["se"],
                    theirs["se"],
                    rtol=_SHARE,
                    atol=floor,
                )
            )
            if each.name in fit.term_effects:
                read = fit.term_effects[each.name]
                rows.append(weigh(f"effects of {each.name}, as read", read, each.estimate.effects))
            if "edf" in theirs:
                edf = fit.smooths.loc[each.name, ["edf", "max_edf"]]
                rows.append(weigh(f"edf of {each.name}", edf, theirs["edf"], atol=1e-3, rtol=1e-3))
        return rows + self._grouping_rows(_items(r["groupings"]))

    def _grouping_rows(self, groupings: list[Value]) -> list[Row]:
        rows, names = [], self.names["mean"]
        for theirs in groupings:
            if theirs["predictor"].item() != "mean":
                continue
            group = theirs["group"].item().replace("(", "").replace(")", "")
            name = next(x for x in self.fit.random_effects if names.group_in_r(x) == group)
            effects = self.fit.random_effects[name][[names.from_r(x) for x in theirs["effects"]]]
            at = pd.Index(theirs["levels"]).get_indexer([level_text(x) for x in effects.index])
            floor = 1e-4 * np.sqrt(self.fit.cov_re[name].to_numpy().max()) + 1e-9
            rows.append(
                weigh(f"random effects of {name}", effects, theirs["modes"][at], atol=floor)
            )
        return rows

    def own_fit_rows(self, own: Value | None, is_confirmed: bool) -> list[Row]:
        """`is_confirmed` says that R's own likelihood has the value that we report."""
        if own is None or "declined" in own:
            why = f"{self.package} does not fit this model. {own['declined'].item()}" if own else ""
            self.notes.append(why or "No R package fits this model, so none was run on it.")
            self.package = None
            return []
        fit, estimate, proof = self.fit, self.fitted.estimate, ""
        if is_confirmed and (gap := fit.llf - own["llf"].item()) > _LLF_TOLERANCE:
            proof = (
                f"{self.package} stopped {gap:.2g} below the log-likelihood that R itself finds at "
                "our estimate."
            )
        count = len(own["beta"])
        errors = np.sqrt(estimate.cov_beta.diagonal())[:count]
        bound = _OWN_FIT_ERRORS * errors
        rows = [
            weigh("log-likelihood", fit.llf, own["llf"], atol=_LLF_TOLERANCE, proof=proof),
            weigh("coefficients", fit.params[:count], own["beta"], atol=bound, proof=proof),
        ]
        if own.get("errors") is not None:
            quantity = f"standard errors in {self.package}"
            rows.append(weigh(quantity, errors, own["errors"], rtol=_SHARE, proof=proof))
            self.not_checked.pop("bse", None)
        if "link" in own:
            ours = fit.predict(se=True)
            bound = _OWN_FIT_ERRORS * ours["se"].to_numpy()
            quantity = f"predictions of {self.package}"
            rows.append(weigh(quantity, ours["fit"], own["link"], atol=bound, proof=proof))
        return rows + (self._smooth_rows(own, proof) if "edf" in own else [])

    def _smooth_rows(self, own: Value, proof: str) -> list[Row]:
        table, bound = self.fit.smooths, _SHARE * np.maximum(own["edf"], 1)
        rows = [weigh("edf of smooths", table["edf"], own["edf"], atol=bound, proof=proof)]
        if own["pvalues"] is not None:
            # Where a smooth has vanished, mgcv's p-value depends on where its search stopped.
            left = table["edf"].to_numpy() > _SHARE
            ours, theirs = table["pvalue"][left], own["pvalues"][left]
            rows.append(
                weigh("p-values of smooths", ours, theirs, atol=1e-4, rtol=8e-3, proof=proof)
            )
            ours, theirs = table["ref_df"][left], own["ref_df"][left]
            rows.append(weigh("ref_df of smooths", ours, theirs, rtol=8e-3, proof=proof))
            for name in ("smooths.pvalue", "smooths.ref_df"):
                self.not_checked[name] = "for a smooth that has vanished"
                if left.all():
                    del self.not_checked[name]
        return rows


def _items(values: Any) -> list[Value]:
    return list(values.values() if isinstance(values, dict) else values or [])


def compare_structured(fit: StructuredFit, spec: Specification, rows: IntArray) -> Comparison:
    """See `GlmerResult.compare_r`. `rows` are the positions of the rows in use."""
    check = _Check(fit, spec, rows)
    if len(fit.smooths):
        why = "mgcv's tests rest on another model or other weights"
        check.not_checked |= dict.fromkeys(["smooths.pvalue", "smooths.ref_df"], why)
        check.not_checked["smooths.statistic"] = "mgcv's depends on an arbitrary sign"
    run = check.run()
    found = check.design_rows(r := run.value)
    if "llf" in r:
        with silenced(StateraWarning):  # they belong to the calls themselves
            found += check.likelihood_rows(r)
            is_confirmed = all(row.verdict == AGREES for row in found)
            found += check.coefficient_rows(r) + check.prediction_rows(r)
            found += check.own_fit_rows(r["own"], is_confirmed)
    counterpart = f"{check.package}, and {_LITERAL}" if check.package else _LITERAL
    return Comparison(
        counterpart, found, [run], fit.seconds, check.notes, check.not_checked, main=_MAIN
    )
