"""Predictions with some or all random terms, and their errors and intervals."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from statera._core.arguments import check_choice, check_flag
from statera._core.errors import InputError, listing
from statera._core.types import FloatArray, IntArray
from statera._core.wald import critical_value
from statera._inputs.types import Table
from statera.mixed.families.links import POSITIVE_LINKS
from statera.mixed.fitted import Fitted
from statera.mixed.formula.columns import Columns, read_columns, read_table
from statera.mixed.formula.design import FormulaDesign, Grouping, Matrices, spread
from statera.mixed.formula.syntax import column_names
from statera.mixed.inference.uncertainty import Uncertainty, quadratic
from statera.mixed.inputs import PerRow, Specification, named_columns, per_row
from statera.mixed.prediction.conditional import linear_predictors
from statera.mixed.prediction.moments import RowLaws

_DRAWS = 4_000
_CHUNK_ENTRIES = 2_000_000


def chosen_groups(fitted: Fitted, group_effects: bool | str | Sequence[str]) -> list[str]:
    """The grouping factors whose effects enter a prediction."""
    known = [g.name for each in fitted.model.all_matrices.values() for g in each.groupings]
    if isinstance(group_effects, list | tuple) or (
        isinstance(group_effects, str) and group_effects in known
    ):
        names = [group_effects] if isinstance(group_effects, str) else group_effects
        return [check_choice(name, "group_effects", known) for name in names]
    return known if check_flag(group_effects, "group_effects") else []


class PredictedRows:
    """The matrices of the complete rows. A grouping that is left out has the code of a new level,
    and its covariates only if `for_new_groups` is set."""

    def __init__(
        self, fitted: Fitted, index: pd.Index, groups: list[str], for_new_groups: bool
    ) -> None:
        self.fitted, self.groups, self.for_new_groups = fitted, groups, for_new_groups
        self.index, self.weights = index, fitted.model.response.weights
        self.complete: IntArray = np.arange(len(index))
        self.matrices = {name: self._left_out(m) for name, m in fitted.model.all_matrices.items()}

    def _left_out(self, rows: Matrices) -> Matrices:
        groupings = [
            g
            if g.name in self.groups
            else replace(g, codes=np.full(len(g.z), -1), z=g.z * self.for_new_groups)
            for g in rows.groupings
        ]
        return replace(rows, groupings=groupings)

    def _labels(self, design: FormulaDesign) -> list[str]:
        labels = design.labels(with_groups=False)
        for name, bars in design.bars_by_group().items():
            used = name in self.groups
            for bar in bars:
                labels += [*bar.group * used, *bar.effects.labels * (used or self.for_new_groups)]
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
        fitted, columns = self.fitted, self.columns()
        offset = spec.offset_column if offset is None else offset
        if weights is None and self.for_new_groups:
            weights = spec.weights_column
        frame = read_table(newdata, [*columns, *named_columns(offset, weights)], "newdata")
        added, given = per_row(offset, frame, "offset"), per_row(weights, frame, "weights")
        if added is None and spec.offset is not None:
            raise InputError("The fit has an offset; pass offset= for the new rows too.")
        if given is None and self.for_new_groups and (self.weights != 1).any():
            raise InputError("The fit has weights or trials; pass weights= for the new rows too.")
        if given is not None and (given <= 0).any():
            raise InputError("The weights of new rows must be positive.")
        self.index, self.weights = frame.index, np.ones(len(frame)) if given is None else given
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
        for name, part in fitted.model.parts.items():
            complete = values[name].take(self.complete)
            rows = part.design.matrices(complete, with_groups=False)
            groupings = [
                self._grouping(part.design, g, complete, allow_new) for g in part.matrices.groupings
            ]
            total = rows.offset + offsets[self.complete] * (name == "mean")
            rows = replace(rows, offset=total, groupings=groupings)
            self.matrices[name] = rows.keep_columns(fitted.estimate.parts[name].kept)

    def _grouping(
        self, design: FormulaDesign, g: Grouping, values: Columns, allow_new: bool
    ) -> Grouping:
        bars, n = design.bars_by_group()[g.name], len(values.index)
        if g.name not in self.groups:
            z = (
                design.effects(bars, values)[0]
                if self.for_new_groups
                else np.zeros((n, len(g.columns)))
            )
            return replace(g, codes=np.full(n, -1), z=z)
        new = design.grouping(bars, values)
        if not allow_new and (unseen := new.codes < 0).any():
            raise InputError(
                f"{g.name} has groups that the fit has not seen, at index "
                f"{listing(values.index[unseen])}. "
                "Pass allow_new_levels=True to give them a random effect of zero."
            )
        return new

    def laws(self, etas: dict[str, FloatArray] | None = None) -> RowLaws:
        fit = self.fitted.estimate
        etas = linear_predictors(fit, self.matrices) if etas is None else etas
        return RowLaws(self.fitted.model.response.family, etas, fit.scale)

    def spread(self, values: FloatArray) -> FloatArray:
        """Among all rows, with NaN for the incomplete ones."""
        return spread(values, self.complete, len(self.index))


def _simulated(
    rows: PredictedRows, errors: dict[str, FloatArray], alpha: float, rng: np.random.Generator
) -> FloatArray:
    """The deviation and two quantiles of responses, at predictors that are drawn too."""
    laws, stride, found = rows.laws(), _CHUNK_ENTRIES // _DRAWS, []
    family = laws.family
    for first in range(0, len(laws.mu), stride):
        part = slice(first, first + stride)
        shape = (_DRAWS, len(laws.mu[part]))
        etas = {
            k: rng.normal(x[part], errors[k][part], shape).ravel() for k, x in laws.etas.items()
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
        draws = rows.laws(etas).draw(rng, np.tile(weights, _DRAWS)).reshape(shape)
        ends = np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0, method="inverted_cdf")
        found.append(np.vstack([draws.std(axis=0), ends]))
    return np.hstack(found)


def with_errors(
    rows: PredictedRows, kind: str, uncertainty: Uncertainty, alpha: float, rng: np.random.Generator
) -> pd.DataFrame:
    """Columns fit, se, lower and upper. The interval is for a new response if the rows are
    `for_new_groups`, and otherwise for the predicted quantity."""
    fitted, laws, x = rows.fitted, rows.laws(), rows.matrices["mean"].x
    conditional, value = fitted.conditional(), laws.predict(kind)
    slopes = {name: slope for name, slope in laws.slopes(kind).items() if slope.any()}
    if not slopes:
        raise InputError(f"type={kind!r} has no formula in this model, and so no error by row.")

    def error(along: dict[str, FloatArray]) -> FloatArray:
        variance = conditional.combination_variance(rows.matrices, along)
        if "mean" in along:
            variance += along["mean"] ** 2 * quadratic(
                x, uncertainty.covariance - uncertainty.plain
            )
        return np.sqrt(variance.clip(0))

    df = np.nan_to_num(uncertainty.df(x), nan=np.inf)
    name, slope = next(iter(slopes.items()))
    own = error({name: np.ones(len(x))})
    se = np.abs(slope) * own if len(slopes) == 1 else error(slopes)
    signs = np.array([[-1], [1]])
    if rows.for_new_groups and laws.family.is_linear:
        noise, fit = 1 / (laws.scale * rows.weights), fitted.estimate
        if uncertainty.method != "normal":  # Welch's rule, for the two parts of the variance
            used = len(fit.beta) + max(mode.size for mode in fit.modes)
            within = max(len(fitted.model.response.y) - used, 1)
            df = (se**2 + noise) ** 2 / (se**4 / df + noise**2 / within)
        se = np.sqrt(se**2 + noise)
        ends = value + signs * critical_value(alpha, df) * se
    elif rows.for_new_groups:
        errors = {k: error({k: np.ones(len(x))}) for k in laws.etas}
        se, *rest = _simulated(rows, errors, alpha, rng)
        ends = np.array(rest)
    elif len(slopes) == 1:
        moved = laws.etas[name] + signs * critical_value(alpha, df) * own
        if name == "mean" and kind != "link" and laws.family.link in POSITIVE_LINKS:
            moved = moved.clip(0)
        ends = np.sort([rows.laws({**laws.etas, name: end}).predict(kind) for end in moved], axis=0)
    else:  # several predictors move a positive mean
        ends = value * np.exp(signs * critical_value(alpha, df) * se / value)
    columns = dict(zip(("fit", "se", "lower", "upper"), (value, se, *ends), strict=True))
    return pd.DataFrame({key: rows.spread(each) for key, each in columns.items()}, rows.index)
