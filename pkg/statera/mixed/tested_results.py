"""The tests of a glmer fit."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Literal, Self

import numpy as np
import pandas as pd

from statera._core.arguments import check_choice, check_probability
from statera._core.checked_inference import CheckedInference
from statera._core.errors import DataWarning, InputError, silenced
from statera._core.types import IntArray
from statera._core.wald import critical_value, two_sided
from statera._inputs.numbers import as_numbers
from statera._inputs.types import Vector
from statera.mixed.diagnostics.omitted_slopes import describe, omitted_slopes
from statera.mixed.inference.combinations import Combinations, WaldTest
from statera.mixed.inference.fixed_part import FixedPart
from statera.mixed.inference.hypotheses import (
    Hypothesis,
    read_hypothesis,
    table_hypotheses,
    tabulate_tests,
)
from statera.mixed.inference.kenward_roger import kenward_roger
from statera.mixed.inference.satterthwaite import satterthwaite
from statera.mixed.inference.uncertainty import Uncertainty
from statera.mixed.inputs import Ddf, Specification, check_ddf
from statera.mixed.results import MixedResult

Part = Literal["cond", "zi", "disp"]


class TestedResult(MixedResult, CheckedInference):
    """The part of `GlmerResult` that tests its fixed effects.

    Attributes
    ----------
    ddf : {"satterthwaite", "kenward-roger", "normal"}
        The source of `df`, `pvalues`, `conf_int()` and, by default, of every table.
    """

    _spec: Specification
    _index: pd.Index
    _kept_uncertainty: Uncertainty | None = None  # set by `remove_data`

    @cached_property
    def _uncertainties(self) -> dict[str, Uncertainty]:
        return {}

    @property
    def ddf(self) -> str:
        return self._kept_uncertainty.method if self._kept_uncertainty else self._spec.ddf

    def _uncertainty(self, ddf: str | None = None) -> Uncertainty:
        method = self.ddf if ddf is None else ddf
        if self._kept_uncertainty and method == self.ddf:
            return self._kept_uncertainty
        if method == "normal":
            return Uncertainty.normal(self._estimate.cov_beta)
        if check_ddf(method, self._spec.family, self.reml) not in self._uncertainties:
            work = satterthwaite if method == "satterthwaite" else kenward_roger
            empty = Uncertainty.normal(self._estimate.cov_beta)
            found = work(self.record()) if len(self.params) else replace(empty, method=method)
            self._uncertainties[method] = found
        return self._uncertainties[method]

    def remove_data(self) -> Self:
        """See `MixedResult.remove_data`."""
        self._kept_uncertainty = self._uncertainty()
        return super().remove_data()

    @cached_property
    def _rows(self) -> IntArray:
        """The positions, in the user's table, of the rows in use."""
        from statera.mixed.api import build_model

        labels = next(iter(self._raw.values())).index
        if len(labels) == self.nobs:
            return np.arange(self.nobs)
        if isinstance(labels, pd.RangeIndex):
            return np.asarray(labels.get_indexer(self._index), dtype=np.int64)
        raw = {name: column.reset_index(drop=True) for name, column in self._raw.items()}
        with silenced(DataWarning):  # the fit gave them
            return np.asarray(build_model(replace(self._spec, raw=raw))[1], dtype=np.int64)

    @cached_property
    def _fixed(self) -> FixedPart:
        return FixedPart(self.record(), self._rows)

    @cached_property
    def _doubts(self) -> list[str]:
        """Why the tests may reject too often. A fit alone does not pay for this check."""
        checkable = self.converged and self._bare_groupings is None
        found = omitted_slopes(self.record()) if checkable else []
        return [describe(found, self._fixed)] if found else []

    def _inference_warnings(self) -> list[str]:
        return self._doubts

    def _part(self, component: str, ddf: str | None) -> tuple[FixedPart, Uncertainty]:
        """One linear predictor, under glmmTMB's name for it."""
        uncertainty = self._uncertainty(ddf)
        if check_choice(component, "component", ["cond", *self._model.others]) == "cond":
            self._check_inference()
            return self._fixed, uncertainty
        part = FixedPart(self.record(), self._rows, component)
        return part, Uncertainty.normal(part.cov_beta)

    def cov_params(self) -> pd.DataFrame:
        """Covariance of the fixed effects; with ddf="kenward-roger", the adjusted one."""
        if self.ddf != "kenward-roger":
            return super().cov_params()
        return pd.DataFrame(self._uncertainty().covariance, *[self.params.index] * 2, copy=True)

    @property
    def df(self) -> pd.Series:
        """Each coefficient's degrees of freedom; infinite for the normal distribution."""
        return pd.Series(self._uncertainty().df(np.eye(len(self.params))), self.params.index)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of the Wald statistics, on `df` degrees of freedom."""
        self._check_inference()
        return pd.Series(two_sided(self.tvalues.to_numpy(), self.df.to_numpy()), self.params.index)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals with coverage 1 - alpha, on `df` degrees of freedom."""
        half = critical_value(check_probability(alpha, "alpha"), self.df.to_numpy()) * self.bse
        self._check_inference()
        return pd.DataFrame({"lower": self.params - half, "upper": self.params + half})

    def coef_table(self, ddf: Ddf | None = None) -> pd.DataFrame:
        """Estimates, errors, statistics and p-values, under R's headings.

        A table of t tests ends in "z value" and "Pr(>|z|)", which take no account of `df`.

        Parameters
        ----------
        ddf : {"satterthwaite", "kenward-roger", "normal"}, optional
            In place of the fit's own.
        """
        uncertainty = self._uncertainty(ddf)
        self._check_inference()
        return self._coef_table(uncertainty)

    def _coef_table(self, uncertainty: Uncertainty) -> pd.DataFrame:
        beta = self.params.to_numpy()
        error, df = np.sqrt(uncertainty.covariance.diagonal()), uncertainty.df(np.eye(len(beta)))
        columns, statistic = {"Estimate": beta, "Std. Error": error}, beta / error
        if uncertainty.method != "normal":
            columns |= {"df": df, "t value": statistic, "Pr(>|t|)": two_sided(statistic, df)}
        columns |= {
            "z value": statistic,
            "Pr(>|z|)": two_sided(statistic, np.full(len(df), np.inf)),
        }
        return pd.DataFrame(
            np.column_stack(list(columns.values())),
            self.params.index,
            pd.Index(list(columns), object),
        )

    def anova(
        self,
        type: Literal[1, 2, 3, "I", "II", "III"] = 3,
        *,
        ddf: Ddf | None = None,
        component: Part = "cond",
    ) -> pd.DataFrame:
        """A test of each fixed term: F tests for a linear model, otherwise Wald chi-squares.

        Parameters
        ----------
        type : {3, 2, 1}
            3 tests a factor's unweighted marginal means, whatever the contrasts, and with
            interacting covariates at zero. 2 tests a term after all that do not contain it, and 1
            after the earlier ones.
        ddf : {"satterthwaite", "kenward-roger", "normal"}, optional
            In place of the fit's own.
        component : {"cond", "zi", "disp"}
            The mean's formula, `ziformula` or `dispformula`.
        """
        if isinstance(type, MixedResult):
            raise InputError("To compare fits, use st.mixed.anova(a, b).")
        kind = check_choice(str(type), "type", ("1", "2", "3", "I", "II", "III"))
        part, uncertainty = self._part(component, ddf)
        covariance = None if self._spec.family.is_linear else part.cov_beta
        hypotheses = table_hypotheses(part, int(kind) if kind.isdigit() else len(kind), covariance)
        return tabulate_tests(part.names, hypotheses, part.beta, uncertainty)

    def test(
        self,
        matrix: Hypothesis,
        value: float | Vector = 0.0,
        *,
        alpha: float = 0.05,
        ddf: Ddf | None = None,
    ) -> WaldTest:
        """Test that linear combinations of the coefficients all equal `value`.

        Parameters
        ----------
        matrix : array, DataFrame, dict or names
            One row per restriction and one column per coefficient; a DataFrame or dict may name
            only those that it uses. Names alone test that those coefficients equal `value`.
        value : number, or one per row
        alpha : float
            For the interval of each combination.
        ddf : {"satterthwaite", "kenward-roger", "normal"}, optional
            In place of the fit's own.
        """
        table = read_hypothesis(matrix, self.params.index)
        target = as_numbers(value, "value", allow_missing=False)
        if target.shape not in ((), (len(table),)):
            raise InputError(f"value needs one number, or one for each of the {len(table)} rows.")
        zero = np.zeros((len(table), 1))
        parts = Combinations(
            table.to_numpy(), zero[:, 0], zero, self._estimate.beta, self._uncertainty(ddf)
        )
        self._check_inference()
        return parts.joint_test(table.index, check_probability(alpha, "alpha"), target)
