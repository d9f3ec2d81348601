"""correlation=: nlme's models for the correlation of a linear model's residuals."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from statera._core.arguments import check_choice, check_flag
from statera._core.errors import InputError, warn
from statera._core.storage import stored
from statera._core.types import FloatArray, IntArray
from statera.mixed.formula.columns import Columns, Factor, as_factor, level_text
from statera.mixed.formula.design import Grouping
from statera.mixed.terms import correlations
from statera.mixed.terms.base import TermCall
from statera.mixed.terms.correlations import Correlation, Decaying
from statera.mixed.terms.levels import factor_of
from statera.mixed.terms.options import check_options, whole_option
from statera.mixed.terms.sites import Sites
from statera.mixed.terms.times import (
    check_steps,
    continuous_times,
    warn_of_uneven_steps,
    whole_times,
)

_SPATIAL: dict[str, Callable[..., Decaying]] = {
    "corExp": correlations.Exponential,
    "corGaus": correlations.Gaussian,
    "corRatio": correlations.Rational,
    "corSpher": correlations.Spherical,
}
# The named arguments of each, besides value, form and fixed.
OPTIONS: dict[str, tuple[str, ...]] = {
    "corAR1": (),
    "corARMA": ("p", "q"),
    "corCAR1": (),
    "corCompSymm": (),
    "corSymm": (),
    **dict.fromkeys(_SPATIAL, ("nugget", "metric")),
}
_MOST_VISITS = 30  # of corSymm, which then has 435 parameters
_FAR = 10  # times the longest distance; the variogram is then within 5% of its limiting shape
_MOST_ORDER = 30  # of each part of corARMA


@stored("mixed.residual_correlation")
@dataclass(frozen=True)
class ResidualCorrelation:
    """The rows as sites, with the user's values for the parameters.

    Attributes
    ----------
    call : TermCall
    group : str
        The name of the factor within whose levels rows are correlated; empty if all rows are.
    given : array or None
        The parameters that `value` stands for. They are a start, unless `is_fixed`.
    """

    call: TermCall
    group: str
    sites: Sites
    given: FloatArray | None = None
    is_fixed: bool = False

    def take(self, rows: IntArray) -> ResidualCorrelation:
        return replace(self, sites=self.sites.take(rows))

    @cached_property
    def starts(self) -> list[FloatArray]:
        """Candidates for the estimated parameters."""
        if self.is_fixed:
            return [np.zeros(0)]
        own = self.sites.correlation.starts(self.sites.blocks.separations)
        return own if self.given is None else [self.given, *own]

    def other_starts(self, parameters: FloatArray) -> list[FloatArray]:
        """The user's own start says which maximum is meant, so none is then sought."""
        return self.sites.correlation.other_starts(parameters) if self.given is None else []

    def _all(self, parameters: FloatArray) -> FloatArray:
        return self.given if self.is_fixed and self.given is not None else parameters

    def precision(self, parameters: FloatArray) -> tuple[FloatArray, float]:
        """See `Blocks.precision`."""
        return self.sites.blocks.precision(self._all(parameters))

    def weights(self, parameters: FloatArray, precisions: FloatArray) -> FloatArray:
        """The inverse of the residuals' covariance, given the inverse of each one's variance."""
        pattern = self.sites.blocks.pattern
        roots = np.sqrt(precisions)
        return self.precision(parameters)[0] * roots[pattern.rows] * roots[pattern.columns]

    def rough_information(self, parameters: FloatArray) -> FloatArray:
        """See `Blocks.rough_information`."""
        return parameters if self.is_fixed else self.sites.blocks.rough_information(parameters)

    def remarks(self, parameters: FloatArray) -> list[str]:
        """Notes on the estimate, for the summary."""
        if self.describe(parameters).get("range", 0) < _FAR * self.sites.blocks.separations[-1]:
            return []
        return [
            f"The range of {self.call.function} lies far beyond the rows' distances, as with a "
            "trend. The data then show only how differences grow with distance, so the range, "
            "sigma and the intercept's standard error mean little."
        ]

    def describe(self, parameters: FloatArray) -> dict[str, float]:
        return self.sites.correlation.describe(self._all(parameters))


def _groups(call: TermCall, values: Columns, groupings: list[Grouping]) -> tuple[str, IntArray]:
    """Those after the bar. Without a bar they are, as in nlme, the innermost random groups."""
    if call.group:
        return ":".join(call.group), factor_of(values, call.group)[0].codes
    if call.options.get("form") == "| 1" or not groupings:
        return "", np.zeros(len(values.index), dtype=np.int64)
    inner = max(groupings, key=lambda g: len(g.levels))
    if not all(inner.constant_within(g.codes) for g in groupings):
        raise InputError(
            f"The random effects are crossed, so {call.function} must name its groups, as in "
            f"form = ~ time | {inner.name}. For one group of all rows, end the form in | 1."
        )
    return inner.name, inner.codes


def _ranks(codes: IntArray) -> FloatArray:
    """Each row's place among those of its group."""
    order = codes.argsort(kind="stable")
    ranks = np.empty(len(codes))
    ranks[order] = np.arange(len(codes)) - np.searchsorted(codes[order], codes[order])
    return ranks


def _steps(call: TermCall, values: Columns) -> FloatArray:
    label = call.variables[0]
    variable = values.variables[label]
    if not isinstance(variable, Factor):
        return whole_times(variable, label, call.function, "corCAR1, which takes any times")
    factor = variable.without_unused()
    warn_of_uneven_steps(factor, label, call.function, "corCAR1")
    return factor.codes.astype(float)


def _model(call: TermCall, values: Columns, codes: IntArray) -> tuple[Correlation, FloatArray]:
    """The correlation function, and each row's position."""
    function, labels = call.function, call.variables
    if len(labels) > 1 and function not in _SPATIAL:
        raise InputError(f"{function} takes one variable, as in form = ~ time | g.")
    positions = _ranks(codes)[:, None]
    if function == "corCompSymm":
        return correlations.Exchangeable(int(positions.max()) + 1), positions
    if function == "corSymm":
        visits = [str(k + 1) for k in range(int(positions.max()) + 1)]
        if labels:
            factor = as_factor(values.variables[labels[0]]).without_unused()
            visits = list(map(level_text, factor.levels))
            positions = factor.codes[:, None].astype(float)
        if len(visits) > _MOST_VISITS:
            raise InputError(
                f"corSymm has {len(visits):,} visits; the limit is {_MOST_VISITS}. Name the visit "
                "and the subject, as in form = ~ visit | id, or use corCAR1."
            )
        return correlations.Unstructured(tuple(visits)), positions
    if function in ("corAR1", "corARMA"):
        p = whole_option(call, "p", int(function == "corAR1"), 0)
        q = whole_option(call, "q", 0, 0)
        if not 0 < max(p, q) <= _MOST_ORDER:
            raise InputError(
                f"corARMA needs p or q, from 1 to {_MOST_ORDER}, as in corARMA(p = 2)."
            )
        return correlations.Arma(p, q), _steps(call, values)[:, None] if labels else positions
    if labels:
        coordinates = [continuous_times(values.variables[x], x, function) for x in labels]
        positions = np.column_stack(coordinates)
    if function == "corCAR1":
        return correlations.ContinuousAr1(), positions
    has_nugget = check_flag(call.options.get("nugget", False), f"nugget in {function}")
    metric = check_choice(call.options.get("metric", "euclidean"), "metric", Decaying.METRICS)
    kind = _SPATIAL[function]
    if function == "corExp":
        kind = partial(correlations.Exponential, on_line=positions.shape[1] == 1)
    typical = float(np.linalg.norm(positions.std(axis=0))) or 1.0
    return kind(has_nugget, metric, typical=typical), positions


def _given(call: TermCall, sites: Sites) -> FloatArray | None:
    if "value" not in call.options:
        return None
    usual = sites.correlation.starts(sites.blocks.separations)[0]
    named = sites.correlation.describe(usual)
    values = np.atleast_1d(call.options["value"])
    if list(named) == ["range", "nugget"] and len(values) == 1:
        values = np.append(values, named["nugget"])
    if values.dtype.kind != "f" or len(values) != len(usual):
        raise InputError(f"The value in {call.label} needs numbers for: {', '.join(named)}.")
    with np.errstate(all="ignore"):
        given = sites.correlation.parameters_of(values)
    if not np.isfinite(given).all() or np.isnan(sites.blocks.precision(given)[1]):
        raise InputError(f"The value in {call.label} gives no valid correlation matrix.")
    return given


def _warn_of_intercept(function: str, codes: IntArray, groupings: list[Grouping]) -> None:
    """These two already hold the correlation that an intercept for the same groups would add."""
    for g in groupings:
        same_groups = len(g.levels) == codes.max() + 1 and g.constant_within(codes)
        if same_groups and "(Intercept)" in g.columns:
            warn(
                f"{function} cannot be told from the random intercept of {g.name}, so their "
                "estimates are arbitrary. Remove the intercept from the formula's random terms."
            )


def _check_separations(function: str, correlation: Correlation, separations: FloatArray) -> None:
    if not (separations > 0).any():
        raise InputError(f"{function} needs rows at different places within a group.")
    if isinstance(correlation, correlations.Arma):
        check_steps(separations, function, correlation == correlations.Arma(1, 0), "corCAR1")
    if isinstance(correlation, correlations.Unstructured):
        n_pairs = len(correlation.visits) * (len(correlation.visits) - 1) // 2
        if len(separations) < n_pairs:
            warn(
                f"{n_pairs - len(separations)} pair(s) of visits never occur in one group, so "
                "corSymm's correlations for them are arbitrary. corCAR1 has no such need."
            )


def build_correlation(
    call: TermCall, values: Columns, groupings: list[Grouping]
) -> ResidualCorrelation:
    """From the call's variables on the rows in use, and the mean's groupings."""
    function = check_choice(call.function, "correlation", OPTIONS)
    check_options(call, ("value", "form", "fixed", *OPTIONS[function]))
    group, codes = _groups(call, values, groupings)
    if np.bincount(codes).max() < 2:
        raise InputError(f"Each level of {group} has one row, so no residuals are correlated.")
    if function in ("corCompSymm", "corSymm"):
        _warn_of_intercept(function, codes, groupings)
    correlation, positions = _model(call, values, codes)
    sites = Sites(correlation, codes, positions)
    has_nugget = isinstance(correlation, Decaying) and correlation.has_nugget
    if not has_nugget and sites.has_ties():
        where = f"in one level of {group}" if group else "(the form names no groups)"
        remedy = "Pass nugget = TRUE" if function in _SPATIAL else "Name the groups after a bar"
        raise InputError(
            f"Two rows have the same {' and '.join(call.variables)} {where}, so {function} would "
            f"make their residuals equal. {remedy}, or use a random term such as ou() or spatial()."
        )
    _check_separations(function, correlation, sites.blocks.separations)
    given = _given(call, sites)
    is_fixed = check_flag(call.options.get("fixed", False), f"fixed in {function}")
    if is_fixed and given is None:
        raise InputError(f"fixed = TRUE needs a value, as in {function}(0.5, fixed = TRUE).")
    return ResidualCorrelation(call, group, sites, given, is_fixed)
