"""A tail regression as its predictions, tests and R check take it."""

from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from statera._core.blas import one_blas_thread
from statera._core.errors import InputError, listing, warn
from statera._core.types import BoolArray, FloatArray, IntArray
from statera._core.wald import critical_value
from statera._inputs.labels import locate
from statera._inputs.queries import warn_if_unordered
from statera._inputs.types import Table
from statera.mixed.engine.fit import Estimate, estimate
from statera.mixed.families.family import EXPONENTIAL
from statera.mixed.fitted import Fitted
from statera.mixed.formula.columns import Columns, read_columns, read_table
from statera.mixed.formula.design import FormulaDesign, Matrices, level_positions
from statera.mixed.model import MixedModel
from statera.mixed.prediction.conditional import Conditional
from statera.mixed.terms.base import TermRows
from statera.tail.diagnostics.sample_checks import far_outside
from statera.tail.distributions import BURR, RHO
from statera.tail.effects import new_matrices
from statera.tail.inference import clusters
from statera.tail.inference.predictors import FIRST, derivatives, predictors
from statera.tail.inference.sandwich import Sandwich
from statera.tail.inputs import Selection
from statera.tail.prediction import storms
from statera.tail.prediction.new_sites import SiteModel
from statera.tail.prediction.tails import Tails
from statera.tail.sample import read_group
from statera.tail.thresholds.anchors import pooled_anchors
from statera.tail.thresholds.body import Body
from statera.tail.thresholds.rules import BIAS_LEFT
from statera.tail.thresholds.trend import trend_matrices

TREND = "threshold"


class Targets(NamedTuple):
    """What to predict for. `rows` has the matrices of each predictor, and of the trend, for the
    `complete` positions in `index`; `codes` gives their groups, or -1 for a new one. `columns` are
    their data, if any is in a new group."""

    index: pd.Index
    complete: IntArray
    codes: IntArray
    rows: dict[str, Matrices]
    columns: Columns | None = None

    def take(self, positions: IntArray) -> "Targets":
        """Some of the complete ones."""
        rows = {name: matrices.take(positions) for name, matrices in self.rows.items()}
        index = self.index[self.complete[positions]]
        columns = None if self.columns is None else self.columns.take(positions)
        return Targets(index, np.arange(len(index)), self.codes[positions], rows, columns)


class FittedTail(Fitted):
    """Adds the thresholds, and the rows below them."""

    def __init__(self, model: MixedModel, estimate: Estimate, selection: Selection) -> None:
        super().__init__(model, estimate, selection.raw, False)
        self.selection = selection
        self.sample = selection.sample
        self.distribution = selection.distribution
        self.parts = predictors(model, estimate)

    @cached_property
    def body(self) -> Body:
        return Body(self.sample, self.selection.thresholds, self.selection.rows)

    @cached_property
    def sandwich(self) -> Sandwich:
        assert self.sample.cluster is not None
        summing = clusters.summing(self.sample.cluster, self.selection.rows)
        return Sandwich(self.model.response, self.parts, summing)

    @cached_property
    def without_groups(self) -> "FittedTail":
        """The fit with no random effect on the index. Those on the scale stay."""
        model = replace(self.model, matrices=replace(self.model.matrices, groupings=[]))
        null = estimate(model.problem(), 1)
        if not (null.converged and self.estimate.converged):
            raise InputError("The fit, or that without groups, did not converge; there is no test.")
        return FittedTail(model, null, self.selection)

    @cached_property
    def discounted(self) -> "FittedTail":
        """The fit with every row weighted down, so that chance in the thresholds is expected."""
        null = self.without_groups
        response = self.model.response
        weights = response.weights / (1 + null.threshold_noise() / null.information[0, 0].sum())
        model = replace(self.model, response=replace(response, weights=weights))
        return FittedTail(model, estimate(model.problem(), 1), self.selection)

    def threshold_noise(self) -> float:
        """What chance in the thresholds adds to the summed variance of the groups' scores.

        A threshold that falls further out than its share leaves less curvature above it.
        """
        if self.distribution is not BURR:
            return 0.0
        codes = self.sample.group.codes
        curvature = self.estimate.others["curvature"].beta.item()
        cross = np.bincount(
            codes[self.selection.rows], self.information[0, 1], len(self.sample.levels)
        )
        return float(
            np.nansum((RHO * np.expm1(-curvature) * cross) ** 2 * self.body.rate_variances)
        )

    @one_blas_thread()
    def cluster_covariance(self) -> FloatArray:
        """Of all fixed effects: the most cautious of the model's and the sandwiches."""
        sandwiches = self.sandwich.covariances(np.arange(self.sandwich.n_fixed))
        return clusters.envelope([self.estimate.cov_fixed, *sandwiches])

    def cumulative_hazards(self) -> FloatArray:
        """Each exceedance's fitted cumulative hazard: standard exponential under the model."""
        eta = np.array([part.at() for part in self.parts.values()])
        return self.distribution.cumulative_hazard(self.model.response.y, eta)

    def residuals(self, code: int | None = None) -> tuple[FloatArray, BoolArray]:
        """The cumulative hazards in one group or in all, and which of them are not censored."""
        sample = self.sample
        rows = self.selection.rows
        seen = np.ones(len(rows), bool) if sample.censored is None else ~sample.censored[rows]
        own = slice(None) if code is None else sample.group.codes[rows] == code
        return self.cumulative_hazards()[own], seen[own]

    def group_code(self, label: Hashable) -> int:
        """The position of a group that has exceedances."""
        code = int(locate(pd.Index([label]), self.sample.levels)[0])
        if code < 0 or np.isnan(self.body.rates[code]):
            raise InputError(f"{label!r} is not a group with exceedances.")
        return code

    def critical_value(self, alpha: float) -> float:
        """The half-width of a 1 - alpha interval, in standard errors."""
        return critical_value(alpha, clusters.degrees_of_freedom(self.sample.cluster))

    def _typical(self, fitted: Matrices) -> Matrices:
        sample = self.sample
        rows = self.selection.rows
        everyone = replace(sample.group, codes=np.arange(len(sample.levels)))
        groupings = []
        for g in fitted.groupings:
            own = g.name == sample.levels.name
            codes = level_positions(g.levels, everyone, g.name) if own else 0 * everyone.codes - 1
            groupings.append(replace(g, codes=codes, z=sample.means(g.z, rows) * own))
        offset = sample.means(fitted.offset[:, None], rows)[:, 0]
        codes = sample.group.codes[rows]
        shares = 1 / sample.counts(rows)[codes]
        averaging = sparse.csr_array(
            (shares, (codes, np.arange(len(codes)))), (len(offset), len(codes))
        )
        terms = [TermRows.of(each.term, averaging @ each.matrix) for each in fitted.terms]
        return Matrices(sample.means(fitted.x, rows), fitted.columns, offset, groupings, terms)

    @cached_property
    def exceedances(self) -> Targets:
        """The rows of the fit."""
        rows = {name: part.matrices for name, part in self.parts.items()}
        columns = self.sample.columns.take(self.selection.rows)
        if (trend := self.selection.trend) is not None:
            rows[TREND] = trend_matrices(trend.design, trend.design.evaluate(columns, False))
        codes = self.sample.group.codes[self.selection.rows]
        return Targets(columns.index, np.arange(len(codes)), codes, rows)

    @cached_property
    def typical(self) -> Targets:
        """One row per group, at the means over its exceedances; other groupings are left at 0."""
        every = np.arange(len(self.sample.levels))
        rows = {name: self._typical(each) for name, each in self.exceedances.rows.items()}
        return Targets(self.sample.levels, every, every, rows)

    @cached_property
    def times(self) -> storms.Times | None:
        return storms.read_times(self.selection)

    @cached_property
    def per_year(self) -> FloatArray | None:
        """Each group's rows in a year, if dates tell."""
        if self.times is None or self.times.days is None:
            return None
        return storms.rows_per_year(self.times.days, self.sample.group.codes)

    @cached_property
    def extremal_index(self) -> float:
        """Storms per extreme row; 1 if the rows have no times."""
        if self.times is None:
            return 1.0
        return storms.extremal_index(self.selection, self.times.order, self.cumulative_hazards())

    def designs(self, index_only: bool = False) -> dict[str, FormulaDesign]:
        """All that a prediction evaluates."""
        designs = {name: part.design for name, part in self.parts.items()}
        if self.selection.trend is not None:
            designs[TREND] = self.selection.trend.design
        return {FIRST: designs[FIRST]} if index_only else designs

    def column_names(self, index_only: bool = False) -> list[str]:
        """The data columns behind them."""
        designs = [*self.designs(index_only).values()]
        if not index_only:  # for the thresholds of new sites
            designs.append(FormulaDesign(self.sample.site_formula()))
        return list(dict.fromkeys(name for each in designs for name in each.column_names()))

    def targets(self, data: Table | None, allow_new: bool, index_only: bool = False) -> Targets:
        """The rows of new data or, without any, the groups."""
        if data is None:
            rows = self.typical.rows
            return self.typical._replace(rows={FIRST: rows[FIRST]} if index_only else rows)
        warn_if_unordered(data, "newdata", "the results cannot be paired with its rows")
        frame = read_table(data, self.column_names(index_only), "newdata")
        columns = read_columns(dict(frame.items()), frame.index)
        return self.targets_of(columns, allow_new, index_only)

    def targets_of(self, columns: Columns, allow_new: bool, index_only: bool = False) -> Targets:
        """The same for columns that are read already."""
        designs = self.designs(index_only)
        values = {name: d.evaluate(columns, name != TREND) for name, d in designs.items()}
        every = {k: v for each in values.values() for k, v in each.variables.items()}
        complete = Columns(columns.variables | every, columns.index).complete_rows()
        if len(complete) == 0:
            raise InputError("Every row of newdata has a missing value.")
        rows = {}
        for name, design in designs.items():
            own = values[name].take(complete)
            if name == TREND:
                rows[name] = trend_matrices(design, own)
            else:
                rows[name] = new_matrices(design, own, self.parts[name].estimate)
        self._warn_if_far(rows)
        codes = np.zeros(len(complete), dtype=np.int64)
        if self.sample.grouping is self.sample.formula or not index_only:
            group = read_group(
                self.sample.grouping, self.sample.group_labels, columns.take(complete)
            )
            codes = level_positions(self.sample.group.levels, group, "the group")
            if (codes < 0).any() and not (allow_new or rows[FIRST].terms):
                unseen = [group.levels[k] for k in np.unique(group.codes[codes < 0])]
                raise InputError(
                    f"The fit has not seen the group(s) {listing(unseen)}. "
                    "Pass allow_new_levels=True to give them a random effect of zero."
                )
        of_new = columns.take(complete) if (codes < 0).any() else None
        return Targets(columns.index, complete, codes, rows, of_new)

    def _warn_if_far(self, rows: dict[str, Matrices]) -> None:
        xs = {name: part.matrices.x for name, part in self.parts.items()}
        bounds = {name: np.array([x.min(axis=0), x.max(axis=0)]) for name, x in xs.items()}
        if self.selection.trend is not None:
            bounds[TREND] = self.selection.trend.bounds
        if found := next(filter(None, (far_outside(rows[k], bounds[k]) for k in rows)), ""):
            warn(found)

    @cached_property
    def information(self) -> FloatArray:
        """Each exceedance's information, with the predictors on the first two axes."""
        return derivatives(self.model.response, self.parts)[1]

    @cached_property
    def _cautious(self) -> Estimate:
        """For intervals: the same effects, with each variance one standard error higher, as one
        estimated near zero would otherwise claim that groups are alike. The paper's model takes
        its variances as known."""
        if self.model.response.family == EXPONENTIAL:
            return self.estimate
        parts = {}
        for k, (name, (_, matrices, fit)) in enumerate(self.parts.items()):
            loadings, modes = [], []
            for g, loading, mode in zip(matrices.groupings, fit.loadings, fit.modes, strict=True):
                share = np.sqrt(2 / len(g.levels))
                information = (g.z.T * self.information[k, k]) @ g.z / len(g.levels)
                covariance = (1 + share) * loading @ loading.T
                for at in g.blocks:
                    sizes, axes = np.linalg.eigh(information[at, at])
                    covariance[at, at] += share * (axes / np.abs(sizes)) @ axes.T
                loadings.append(np.linalg.cholesky(covariance))
                modes.append(mode @ linalg.solve(loadings[-1], loading).T)
            parts[name] = replace(fit, loadings=loadings, modes=modes)
        first = parts.pop(FIRST)
        return replace(self.estimate, loadings=first.loadings, modes=first.modes, others=parts)

    @cached_property
    def _conditional(self) -> Conditional:
        return self.model.conditional(self._cautious)

    @one_blas_thread()
    def predict(self, targets: Targets, errors: bool = True) -> tuple[FloatArray, FloatArray]:
        """The predictors, and their covariance by the model and then by each length of run."""
        rows = {name: each for name, each in targets.rows.items() if name != TREND}
        eta = np.array([self.parts[name].at(each) for name, each in rows.items()])
        if not errors:
            return eta, np.zeros((1, eta.shape[1], len(eta), len(eta)))
        covariances = self._conditional.predictor_covariance(rows)[None]
        if self.sample.cluster is not None:
            robust = self.sandwich.prediction_covariances(rows, targets.codes)
            covariances = np.concatenate([covariances, robust])
        return eta, covariances

    @cached_property
    def _anchors(self) -> tuple[FloatArray, FloatArray]:
        if self.distribution is not BURR:
            return self.body.thresholds, np.ones(len(self.body.rates))
        local = self.parts[FIRST].at() - self.parts["curvature"].at()
        means = self.sample.means(local[:, None], self.selection.rows)[:, 0]
        return pooled_anchors(self.body, np.exp(means))

    @cached_property
    def _site_model(self) -> SiteModel:
        return SiteModel(self.selection)

    def _starts(self, targets: Targets) -> FloatArray:
        """Each row's anchor with its standard error, and its rate with the variance of its log."""
        anchors, left = self._anchors
        by_group = np.array([anchors, 0 * left, self.body.rates, left * self.body.rate_variances])
        found = by_group[:, targets.codes]
        new = np.flatnonzero(targets.codes < 0)
        if len(new) and targets.columns is not None:
            columns = targets.columns.take(new)
            if np.nanmin(anchors) > 0:
                logs, variance = self._site_model.predict(np.log(anchors), columns)
                found[:2, new] = np.exp(logs), np.exp(logs) * np.sqrt(variance)
            else:
                predicted, variance = self._site_model.predict(anchors, columns)
                found[:2, new] = predicted, np.sqrt(variance)
            logs, variance = self._site_model.predict(np.log(self.body.rates), columns)
            found[2:, new] = np.exp(logs.clip(None, 0)), variance
        return found

    def tails(self, targets: Targets, critical: float) -> tuple[Tails, IntArray]:
        """The tails of the targets that have one, and their places in its index."""
        trend = self.selection.trend
        codes = targets.codes
        shift: FloatArray = np.zeros(len(codes))
        variance = shift
        if trend is not None:
            rows = targets.rows[TREND]
            shift = trend.shift(rows)
            variance = trend.shift_variance(rows, codes)
        anchors, anchor_errors, rates, rate_variances = self._starts(targets)
        known = ~np.isnan(anchors + rates)
        if not known.all():
            warn(
                f"{np.count_nonzero(~known):,} row(s) are NaN: their group has no exceedance, or "
                "it is new and too few other groups have one to predict its threshold."
            )
        eta, covariances = self.predict(targets, errors=critical > 0)
        if self.selection.rule.kind == "fit":  # intervals must cover the bias that is left, too
            covariances = covariances * (1 + BIAS_LEFT**2)
        tails = Tails(
            distribution=self.distribution,
            body=self.body,
            codes=codes,
            anchors=anchors,
            anchor_errors=anchor_errors,
            rates=rates,
            rate_variances=rate_variances,
            eta=eta,
            covariances=covariances,
            multiplies=trend is None or trend.multiplies,
            shift=shift,
            shift_variance=variance,
            critical=critical,
        )
        return tails.take(known), targets.complete[known]
