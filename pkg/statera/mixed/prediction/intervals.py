"""Predictions with some or all random terms, and their errors and intervals."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse, special

from statera._core.arguments import check_choice, check_flag
from statera._core.errors import InputError, listing
from statera._core.types import BoolArray, FloatArray, IntArray
from statera._core.wald import critical_value
from statera._inputs.queries import warn_if_unordered
from statera._inputs.types import Table
from statera.mixed.families.links import POSITIVE_LINKS
from statera.mixed.fitted import Fitted, FittedTerm
from statera.mixed.formula.columns import Columns, Factor, read_columns, read_table
from statera.mixed.formula.design import FormulaDesign, Grouping, Matrices, spread
from statera.mixed.formula.syntax import column_names
from statera.mixed.inference.uncertainty import Uncertainty, quadratic
from statera.mixed.inputs import PerRow, Specification, named_columns, per_row
from statera.mixed.prediction.conditional import Conditional, linear_predictors, prior_variance
from statera.mixed.prediction.moments import RowDistributions
from statera.mixed.terms.base import Term, TermRows

_DRAWS = 4_000  # 100 then fall beyond each end of a 95% interval
_CHUNK_ENTRIES = 2_000_000  # 16 MB of draws at a time


def chosen_groups(fitted: Fitted, group_effects: bool | str | Sequence[str]) -> list[str]:
    """The grouping factors and terms whose effects enter a prediction. Smooths always do."""
    known = [g.name for each in fitted.model.all_matrices.values() for g in each.groupings]
    known += [each.term.name for each in fitted.terms()]
    if isinstance(group_effects, list | tuple) or (
        isinstance(group_effects, str) and group_effects in known
    ):
        names = [group_effects] if isinstance(group_effects, str) else group_effects
        return [check_choice(name, "group_effects", known) for name in names]
    return known if check_flag(group_effects, "group_effects") else []


def _refuse_unseen(name: str, unseen: BoolArray | None, index: pd.Index) -> None:
    if unseen is not None and unseen.any():
        raise InputError(
            f"{name} has groups that the fit has not seen, at index {listing(index[unseen])}. "
            "Pass allow_new_levels=True to give them a random effect of zero."
        )


def _without_effects(term: Term, variance: FloatArray) -> TermRows:
    return TermRows.of(term, sparse.csr_array((len(variance), term.size)), variance)


class PredictedRows:
    """The matrices of the complete rows, with the effects of the given `groups`.

    A grouping or a term that is left out adds nothing to the prediction. If `for_new_groups` is
    set, it adds its variance to the prediction's, as for a level that the fit has not seen.
    """

    def __init__(
        self, fitted: Fitted, index: pd.Index, groups: list[str], for_new_groups: bool
    ) -> None:
        self.fitted = fitted
        self.groups = groups
        self.for_new_groups = for_new_groups
        self.index = index
        self.weights = fitted.model.response.weights
        self.complete: IntArray = np.arange(len(index))

    def _uses(self, term: Term) -> bool:
        return term.is_population or term.name in self.groups

    @cached_property
    def matrices(self) -> dict[str, Matrices]:
        """By predictor. They are those of the fitted rows until `read` replaces them."""
        found = {}
        for name, rows in self.fitted.model.all_matrices.items():
            groupings = [
                g
                if g.name in self.groups
                else replace(g, codes=np.full(len(g.z), -1), z=g.z * self.for_new_groups)
                for g in rows.groupings
            ]
            terms = [self._fitted_term(t) for t in self.fitted.terms() if t.predictor == name]
            found[name] = replace(rows, groupings=groupings, terms=terms)
        return found

    def _fitted_term(self, found: FittedTerm) -> TermRows:
        if self._uses(found.term):
            return found.rows
        variance = found.row_variances() if self.for_new_groups else found.rows.variance
        return _without_effects(found.term, variance)

    def _labels(self, design: FormulaDesign) -> list[str]:
        labels = design.labels(with_groups=False)
        for name, bars in design.bars_by_group().items():
            for bar in bars:
                if name in self.groups:
                    labels += bar.group
                if name in self.groups or self.for_new_groups:
                    labels += bar.effects.labels
        for term in design.terms or ():
            if self._uses(term):
                labels += term.call.inputs
            elif self.for_new_groups:
                labels += [label for label in term.call.inputs if label not in term.call.group]
        return list(dict.fromkeys(labels))

    def columns(self) -> list[str]:
        """Those of the data that the prediction reads."""
        designs = [part.design for part in self.fitted.model.parts.values()]
        trees = (d.formula.variables[label] for d in designs for label in self._labels(d))
        return list(dict.fromkeys(name for tree in trees for name in column_names(tree)))

    def read(
        self, newdata: Table, spec: Specification, allow_new: bool, offset: PerRow, weights: PerRow
    ) -> None:
        """Take new rows in place of the fitted ones."""
        fitted = self.fitted
        columns = self.columns()
        offset = spec.offset_column if offset is None else offset
        if weights is None and self.for_new_groups:
            weights = spec.weights_column
        warn_if_unordered(newdata, "newdata", "the results cannot be paired with its rows")
        frame = read_table(newdata, [*columns, *named_columns(offset, weights)], "newdata")
        added = per_row(offset, frame, "offset")
        given = per_row(weights, frame, "weights")
        if added is None and spec.offset is not None:
            raise InputError("The fit has an offset; pass offset= for the new rows too.")
        if given is None and self.for_new_groups and (self.weights != 1).any():
            raise InputError("The fit has weights or trials; pass weights= for the new rows too.")
        if given is not None and (given <= 0).any():
            raise InputError("The weights of new rows must be positive.")
        self.index = frame.index
        self.weights = np.ones(len(frame)) if given is None else given
        offsets = np.zeros(len(frame)) if added is None else added
        used = read_columns({name: frame[name] for name in columns}, frame.index)
        values = {
            name: part.design.evaluate_labels(used, self._labels(part.design))
            for name, part in fitted.model.parts.items()
        }
        self.complete = np.flatnonzero(~np.isnan(offsets + self.weights))
        for each in values.values():
            self.complete = np.intersect1d(self.complete, each.complete_rows(), True)
        if len(self.complete) == 0:
            raise InputError("Every row of newdata has a missing value.")
        self.weights = self.weights[self.complete]
        allow_new = check_flag(allow_new, "allow_new_levels")
        self.matrices = {}
        for name, part in fitted.model.parts.items():
            complete = values[name].take(self.complete)
            rows = part.design.matrices(complete, with_groups=False)
            groupings = [
                self._grouping(part.design, g, complete, allow_new) for g in part.matrices.groupings
            ]
            total = rows.offset + offsets[self.complete] * (name == "mean")
            own = [each for each in fitted.terms() if each.predictor == name]
            terms = [self._new_term(each, complete, allow_new) for each in own]
            rows = replace(rows, offset=total, groupings=groupings, terms=terms)
            self.matrices[name] = rows.keep_columns(fitted.estimate.parts[name].kept)

    def _grouping(
        self, design: FormulaDesign, g: Grouping, values: Columns, allow_new: bool
    ) -> Grouping:
        bars = design.bars_by_group()[g.name]
        n = len(values.index)
        if g.name not in self.groups:
            z = (
                design.effects(bars, values)[0]
                if self.for_new_groups
                else np.zeros((n, len(g.columns)))
            )
            return replace(g, codes=np.full(n, -1), z=z)
        new = design.grouping(bars, values)
        if not allow_new:
            _refuse_unseen(g.name, new.codes < 0, values.index)
        return new

    def _new_term(self, found: FittedTerm, values: Columns, allow_new: bool) -> TermRows:
        term = found.term
        parameters = found.estimate.parameters
        n = len(values.index)
        if self._uses(term):
            z, variance, unseen = term.new_rows(values, parameters)
            if not allow_new:
                _refuse_unseen(term.name, unseen, values.index)
            return TermRows.of(term, z, variance)
        if not self.for_new_groups:
            return _without_effects(term, np.zeros(n))
        any_group = dict.fromkeys(term.call.group, Factor(np.zeros(n, dtype=np.int64), [""]))
        new = term.new_rows(Columns({**values.variables, **any_group}, values.index), parameters)
        rows = TermRows.of(term, new.z, new.variance)
        return _without_effects(term, prior_variance(found.rows, parameters, rows))

    def distributions(self, etas: dict[str, FloatArray] | None = None) -> RowDistributions:
        fit = self.fitted.estimate
        etas = linear_predictors(fit, self.matrices) if etas is None else etas
        return RowDistributions(self.fitted.model.response.family, etas, fit.scale)

    def spread(self, values: FloatArray) -> FloatArray:
        """Among all rows, with NaN for the incomplete ones."""
        return spread(values, self.complete, len(self.index))


def _simulated(
    rows: PredictedRows, errors: dict[str, FloatArray], alpha: float, rng: np.random.Generator
) -> FloatArray:
    """The deviation and two quantiles of responses, at predictors that are drawn too."""
    by_row = rows.distributions()
    stride = _CHUNK_ENTRIES // _DRAWS
    found = []
    family = by_row.family
    for first in range(0, len(by_row.mu), stride):
        part = slice(first, first + stride)
        shape = (_DRAWS, len(by_row.mu[part]))
        etas = {
            k: rng.normal(x[part], errors[k][part], shape).ravel() for k, x in by_row.etas.items()
        }
        if family.is_bounded and not family.is_valid(etas["mean"]):
            raise InputError(
                f"The predictor's error reaches invalid means under the {family.link} link, so "
                "there is no prediction interval. Fit with another link."
            )
        weights = rows.weights[part]
        if not (
            family.distribution.weights_are_precisions or family.distribution.support == "trials"
        ):
            weights = np.ones_like(weights)
        draws = rows.distributions(etas).draw(rng, np.tile(weights, _DRAWS)).reshape(shape)
        ends = np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0, method="inverted_cdf")
        found.append(np.vstack([draws.std(axis=0), ends]))
    return np.hstack(found)


class _Errors:
    """The covariance of the predictors' errors in each row, and its degrees of freedom."""

    def __init__(self, rows: PredictedRows, names: list[str], uncertainty: Uncertainty) -> None:
        fitted = rows.fitted
        self.conditional: Conditional = fitted.conditional()
        self.names = names
        self.covariance = self.conditional.predictor_covariance(
            {x: rows.matrices[x] for x in names}
        )
        x = rows.matrices["mean"].x
        has_terms = bool(fitted.model.matrices.terms) and "mean" in names
        if has_terms:  # a field or a smooth takes over much of a coefficient's error
            x = self.conditional.coefficient_slopes({"mean": rows.matrices["mean"]})
            x = x[0, :, : len(fitted.estimate.beta)]
        self.df = np.nan_to_num(uncertainty.df(x), nan=np.inf, posinf=np.inf)
        if "mean" in names:
            own = self.covariance[:, names.index("mean"), names.index("mean")]
            own += quadratic(x, uncertainty.covariance - uncertainty.plain)
        if has_terms and uncertainty.method != "normal":
            # Welch's rule, for the coefficients' share of the variance and the rest.
            share = (quadratic(x, uncertainty.covariance) / own.clip(1e-300)).clip(0, 1)
            self.df = 1 / (share**2 / self.df + (1 - share) ** 2 / self.residual_df(fitted))

    def residual_df(self, fitted: Fitted) -> float:
        """Of a linear model, counting the largest grouping as if it were fixed."""
        fit = fitted.estimate
        used = len(fit.beta) + max((mode.size for mode in fit.modes), default=0)
        smoothed = sum(self.conditional.term_edf("mean", k) for k in range(len(fit.terms)))
        return max(len(fitted.model.response.y) - used - smoothed, 1)

    def of(self, slopes: Mapping[str, FloatArray | float]) -> FloatArray:
        """The standard error of the sum of slopes times predictors."""
        along = np.zeros(self.covariance.shape[:2])
        for name, slope in slopes.items():
            along[:, self.names.index(name)] = slope
        return np.sqrt(np.einsum("ir,irs,is->i", along, self.covariance, along).clip(0))


def with_errors(
    rows: PredictedRows, kind: str, uncertainty: Uncertainty, alpha: float, rng: np.random.Generator
) -> pd.DataFrame:
    """Columns fit, se, lower and upper. The interval is for a new response if the rows are
    `for_new_groups`, and otherwise for the predicted quantity."""
    fitted = rows.fitted
    by_row = rows.distributions()
    value = by_row.predict(kind)
    slopes = {name: slope for name, slope in by_row.slopes(kind).items() if slope.any()}
    if not slopes:
        raise InputError(f"type={kind!r} has no formula in this model, and so no error by row.")
    errors = _Errors(rows, list(by_row.etas if rows.for_new_groups else slopes), uncertainty)
    se = errors.of(slopes)
    df = errors.df
    signs = np.array([[-1], [1]])
    has_df = uncertainty.method != "normal"
    if rows.for_new_groups and (by_row.family.is_linear or (fitted.model.is_linear and has_df)):
        noise = by_row.dispersion / rows.weights
        if has_df:  # Welch's rule, for the two parts of the variance
            df = (se**2 + noise) ** 2 / (se**4 / df + noise**2 / errors.residual_df(fitted))
        se = np.sqrt(se**2 + noise)
        ends = value + signs * critical_value(alpha, df) * se
    elif rows.for_new_groups:
        se, *rest = _simulated(rows, {k: errors.of({k: 1.0}) for k in by_row.etas}, alpha, rng)
        ends = np.array(rest)
    elif len(slopes) == 1:  # the interval of that one predictor, transformed
        (name,) = slopes
        half = signs * critical_value(alpha, df) * errors.of({name: 1.0})
        moved = by_row.etas[name] + half
        if name == "mean" and kind != "link" and by_row.family.link in POSITIVE_LINKS:
            # Under the square-root link, both signs give the same mean.
            moved = (np.abs(by_row.etas[name]) + half).clip(0)
        ends = np.sort(
            [rows.distributions({**by_row.etas, name: end}).predict(kind) for end in moved], axis=0
        )
    elif by_row.family.categories and kind != "disp":  # a mean rating, on the logit of its range
        low, high = by_row.family.ratings.scores[[0, -1]]
        share = (value - low) / (high - low)
        half = critical_value(alpha, df) * se / ((value - low) * (1 - share)).clip(1e-300)
        ends = low + (high - low) * special.expit(special.logit(share) + signs * half)
    else:  # several predictors move a positive mean
        ends = value * np.exp(signs * critical_value(alpha, df) * se / value)
    columns = dict(zip(("fit", "se", "lower", "upper"), (value, se, *ends), strict=True))
    return pd.DataFrame({key: rows.spread(each) for key, each in columns.items()}, rows.index)
