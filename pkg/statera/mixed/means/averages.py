"""From a reference grid to marginal means and slopes (Searle, Speed and Milliken, 1980)."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pandas as pd

from statera._core.arguments import check_choice, check_float, check_probability
from statera._core.errors import InputError
from statera._core.types import FloatArray, IntArray
from statera.mixed.fitted import Fitted
from statera.mixed.formula.syntax import deparse
from statera.mixed.inference.combinations import LOG_BASES, Combinations
from statera.mixed.inference.fixed_part import FixedPart
from statera.mixed.inference.uncertainty import Uncertainty
from statera.mixed.inputs import Specification
from statera.mixed.means.grid import At, Grid, Names
from statera.mixed.means.results import Layout, MarginalMeans, make_means
from statera.mixed.prediction.categories import probability_slopes


def _scale(spec: Specification, predictor: str) -> str:
    """The link, or in its absence a function that the formula applies to the response."""
    if predictor != "mean":
        return {"zi": "logit", "disp": "log"}[predictor]
    if spec.family.name == "ordinal":
        return "latent"
    link = spec.family.link
    response = spec.formula.response
    known = response.function in (*LOG_BASES, "log1p", "sqrt") and not response.arguments[1:]
    return response.function if link == "identity" and known else link


class Averages:
    """Averages over the grid for each combination of the factors in `by` and `specs`."""

    def __init__(
        self,
        grid: Grid,
        uncertainty: Uncertainty,
        spec: Specification,
        specs: Names,
        by: Names,
        alpha: float,
    ) -> None:
        self.grid = grid
        self.uncertainty = uncertainty
        self.spec = spec
        own = grid.check_names(specs, "specs")
        outer = grid.check_names(by, "by")
        self.shown = list(dict.fromkeys([*outer, *own]))
        levels = {name: grid.axes[name].labels for name in self.shown}
        by_levels = {name: levels.pop(name) for name in dict.fromkeys(outer)}
        self.layout = Layout(
            title="Marginal means",
            by=by_levels,
            own=levels,
            scale=_scale(spec, grid.part.predictor),
            undo=False,
            alpha=check_probability(alpha, "alpha"),
            notes=(),
        )

    def combinations(self, averaged: FloatArray) -> Combinations:
        """`averaged` is laid out as by `Grid.averages`."""
        part = self.grid.part
        x, curves, offset = np.split(averaged, [len(part.term_of), -1], axis=1)
        rows = np.hstack([x[:, part.kept], curves])
        beta, uncertainty = part.with_smooths(part.beta, self.uncertainty)
        return Combinations(rows, offset[:, 0], part.unknown(x), beta, uncertainty)

    def _set_offset(self, averaged: FloatArray, offset: float | None, rows: IntArray) -> None:
        """The user's in place of the formula's; otherwise the mean of offset= is added."""
        if offset is not None:
            averaged[:, -1] = check_float(offset, "offset")
        elif self.spec.offset is not None and self.grid.part.predictor == "mean":
            averaged[:, -1] += self.spec.offset[rows].mean()

    def means(self, kind: str, offset: float | None, rows: IntArray) -> MarginalMeans:
        """See `GlmerResult.emmeans`. `rows` are the positions of the rows in use."""
        check_choice(kind, "type", ("link", "response"))
        spec = self.spec
        of_mean = self.grid.part.predictor == "mean"
        averaged = self.grid.averages(self.shown)
        self._set_offset(averaged, offset, rows)
        notes = self.grid.notes(self.shown, with_offsets=offset is None)
        undo = kind == "response" and self.layout.scale != "identity"
        if undo:
            notes.append("These are for a group with no random effect, not means over groups.")
        truncated = spec.family.distribution.support == "positive counts"
        if of_mean and (truncated or "zi" in spec.others):
            notes.append("They describe the conditional part, before zeros are added or removed.")
        layout = replace(self.layout, undo=undo, notes=tuple(notes))
        return make_means(self.combinations(averaged), layout)

    def of_ratings(
        self, kind: str, offset: float | None, fitted: Fitted, grids: list[Grid], rows: IntArray
    ) -> MarginalMeans:
        """An ordinal model's probabilities ("prob") or mean rating ("response"). As in emmeans,
        they are worked out in each cell of the grid, and then averaged. `grids` are those of the
        mean and the scale, and the uncertainty is that of all coefficients."""
        ratings = fitted.model.response.family.ratings
        beta = fitted.estimate.all_beta
        varying = [name for name, axis in self.grid.axes.items() if len(axis.labels) > 1]
        over = [name for name in varying if name not in self.shown]
        xs = {}
        etas = {}
        for grid in grids:
            part = grid.part
            cells = grid.averages([*self.shown, *over])
            xs[part.predictor] = cells[:, part.kept]
            if grid is self.grid:
                self._set_offset(cells, offset, rows)
                unknown = part.unknown(cells[:, : len(part.term_of)])
                curves = cells[:, len(part.term_of) : -1]
            elif part.smooths:
                raise InputError("With a smooth in the scale, use predict(type='prob').")
            etas[part.predictor] = cells[:, part.kept] @ part.beta + cells[:, -1]
        beta, uncertainty = self.grid.part.with_smooths(beta, self.uncertainty)
        etas["mean"] += curves @ beta[len(beta) - curves.shape[1] :]
        for name in ratings.constants:
            xs[name] = np.ones((len(cells), 1))
            etas[name] = xs[name] @ fitted.estimate.others[name].beta
        slopes = probability_slopes(ratings, etas)
        gradient = np.concatenate(
            [slopes[name][:, :, None] * x[:, None] for name, x in [*xs.items(), ("mean", curves)]],
            2,
        )
        values = ratings.given(etas).probabilities()
        weights = self.grid.weights(self.shown, over)
        outcomes = np.eye(len(ratings.scores)) if kind == "prob" else ratings.scores[None]
        n_own = math.prod(map(len, self.layout.own.values()))

        def average(by_cell: FloatArray) -> FloatArray:
            """From cells x categories x columns, to a row for each of `by`, outcome and own
            level."""
            found = outcomes @ np.einsum(
                "so,sokc->skc", weights, by_cell.reshape(*weights.shape, *by_cell.shape[1:])
            )
            return np.asarray(
                found.reshape(-1, n_own, *found.shape[1:])
                .swapaxes(1, 2)
                .reshape(-1, found.shape[2])
            )

        tangents = average(gradient)
        lost = np.abs(unknown).max(axis=1, initial=0)[:, None, None] * np.ones(
            (1, len(ratings.scores), 1)
        )
        at_zero = average(values[:, :, None])[:, 0] - tangents @ beta
        parts = Combinations(tangents, at_zero, average(lost), beta, uncertainty)
        notes = self.grid.notes(self.shown, with_offsets=True)
        notes.append("These are for a group with no random effect, not means over groups.")
        layout = replace(self.layout, title="Mean ratings", scale="identity", notes=tuple(notes))
        if kind == "prob":
            categories = list(fitted.model.response.family.categories)
            layout = replace(
                layout,
                title="Probabilities",
                by=layout.by | {deparse(self.spec.formula.response): categories},
            )
        return make_means(parts, layout)

    def trends(self, covariate: str | None) -> MarginalMeans:
        """See `GlmerResult.emtrends`."""
        covariates = self.grid.covariates()
        if not covariates:
            raise InputError("The fixed effects have no covariate, and so no slope; use emmeans().")
        if covariate is None and len(covariates) == 1:
            covariate = covariates[0]
        name = check_choice(covariate, "var", covariates)
        notes = self.grid.notes(self.shown, with_offsets=True)
        if self.layout.scale != "identity":
            notes.append(f"Slopes are on the {self.layout.scale} scale.")
        layout = replace(
            self.layout, title=f"Slopes in {name}", scale="identity", notes=tuple(notes)
        )
        return make_means(self.combinations(self.grid.slopes(self.shown, name)), layout)


def testable_effects(grid: Grid, by: list[str]) -> list[tuple[str, ...]]:
    """The sets of columns that some term reads together, smallest first, without those in `by`."""
    varying = [name for name, axis in grid.varying(grid.axes).axes.items() if len(axis.labels) > 1]
    effects: dict[tuple[str, ...], None] = {}
    for read in grid.reads[: len(grid.part.names)]:
        names = [name for name in varying if name in read and name not in by]
        for size in range(1, len(names) + 1):
            effects |= dict.fromkeys(itertools.combinations(names, size))
    return sorted(effects, key=len)


def joint_tests(
    part: FixedPart, uncertainty: Uncertainty, spec: Specification, by: Names, at: At
) -> pd.DataFrame:
    """See `GlmerResult.joint_tests`. Each effect's test is that of its interaction contrasts."""
    grid = Grid(part, at, "equal")
    outer = grid.check_names(by, "by")
    tables = {}
    for effect in testable_effects(grid, outer):
        averages = Averages(grid.varying(effect), uncertainty, spec, effect, outer, alpha=0.05)
        means = averages.means("link", 0.0, np.arange(0))  # an offset is no part of an effect
        tables[":".join(effect)] = means.contrast(interaction="trt.vs.ctrl").joint_tests()
    if not tables:
        raise InputError("No fixed effect is left to test; name fewer columns in by= or at=.")
    table = pd.concat(tables, names=["effect"])
    if not outer:
        return table.droplevel(1).rename_axis(None)
    by_level = np.arange(len(table)).reshape(len(tables), -1).T.ravel()
    return table.iloc[by_level].reorder_levels([*table.index.names[1:], "effect"])
