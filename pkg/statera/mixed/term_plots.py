"""Plots of one term: a smooth's curve, or a map of a field or of areas."""

from typing import TYPE_CHECKING, Any

import pandas as pd
from matplotlib.ticker import MaxNLocator

from statera._core.errors import InputError, listing
from statera._core.plotting import BAND_COLOUR, DATA_COLOUR, GUIDE_COLOUR, get_axes, plain
from statera._core.types import FloatArray
from statera._inputs.labels import locate, with_row_labels
from statera._inputs.sites import holds_degrees, read_sites
from statera.mixed.fitted import Fitted, FittedTerm
from statera.mixed.formula.columns import read_columns
from statera.mixed.prediction.one_term import OneTerm, choose_term, smooth_rows, term_table
from statera.mixed.space.plots import area_map, shape_map, surface_map
from statera.mixed.terms.base import NewRows, Term
from statera.mixed.terms.distance import Distance
from statera.mixed.terms.levels import LevelTerm
from statera.mixed.terms.options import distinct_rows, numeric_columns
from statera.mixed.terms.smooth import Smooth
from statera.mixed.terms.spatial import Spatial

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_RUG_MARKS = 300


def _fitted_inputs(fitted: Fitted, chosen: FittedTerm) -> FloatArray:
    """The distinct values of a smooth's variables in the fit."""
    call = chosen.term.call
    design = fitted.model.parts[chosen.predictor].design
    values = design.evaluate_labels(read_columns(fitted.raw), list(call.variables))
    x = numeric_columns(call, values.take(values.complete_rows()), call.variables)
    assert isinstance(chosen.term, Smooth)
    low, high = chosen.term.span
    return distinct_rows(x[((low <= x) & (x <= high)).all(axis=1)])


def _is_spline(term: Term, *dimensions: int) -> bool:
    return isinstance(term, Smooth) and term.graph is None and term.span.shape[1] in dimensions


def smooth_plot(fitted: Fitted, name: str | None, alpha: float, ax: "Axes | None") -> "Axes":
    """See `GlmerResult.plot_smooth`."""
    chosen = choose_term(
        fitted, name, "smooth of one or two numbers", lambda t: _is_spline(t, 1, 2)
    )
    if _is_spline(chosen.term, 2):
        return _surface(fitted, chosen, False, ax)
    ax, table = get_axes(ax), term_table(fitted, chosen, None, alpha)
    ax.fill_between(table.index, table["lower"], table["upper"], color=BAND_COLOUR, linewidth=0)
    ax.axhline(0, color=GUIDE_COLOUR, linewidth=0.8, linestyle="--")
    ax.plot(table.index, table["estimate"], color=DATA_COLOUR)
    marks = _fitted_inputs(fitted, chosen)[:, 0]
    if (marks % 1 == 0).all():
        ax.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    marks = marks[:: -(-len(marks) // _MOST_RUG_MARKS)]
    ax.vlines(marks, 0, 0.025, GUIDE_COLOUR, linewidth=0.5, transform=ax.get_xaxis_transform())
    ax.set(
        xlabel=plain(table.index.name), ylabel=plain(f"{chosen.name}, {100 * (1 - alpha):g}% band")
    )
    return ax


def _title(chosen: FittedTerm, se: bool) -> str:
    return "Standard error" if se else chosen.name


def _surface(fitted: Fitted, chosen: FittedTerm, se: bool, ax: "Axes | None") -> "Axes":
    term, one, parameters = chosen.term, OneTerm(fitted, chosen), chosen.estimate.parameters
    names, metric = list(term.call.variables), None
    if isinstance(term, Spatial):
        sites, names, metric = term.coordinates, list(term.levels.names), term.metric
    elif isinstance(term, Distance):
        sites, metric = term.sites.positions, "euclidean"
    else:
        sites = _fitted_inputs(fitted, chosen)

    def rows_at(places: FloatArray) -> tuple[NewRows, FloatArray | None]:
        if isinstance(term, Smooth):
            return smooth_rows(term, places)
        assert isinstance(term, Spatial | Distance)
        return term.at(places, parameters), None

    def surface(places: FloatArray) -> FloatArray:
        if se:
            return one.error(*rows_at(places), with_fixed=not term.is_population)
        return one.estimate(*rows_at(places))

    return surface_map(surface, sites, names, _title(chosen, se), metric, not se, ax)


def _areas(fitted: Fitted, chosen: FittedTerm, se: bool, coords: Any, ax: "Axes | None") -> "Axes":
    values = term_table(fitted, chosen, None, 0.05)["se" if se else "estimate"]
    has_shapes = hasattr(coords, "geom_type") and (coords.geom_type != "Point").any()
    metric = "euclidean" if has_shapes or not holds_degrees(coords) else "geodesic"
    if has_shapes:
        labels = coords.index
        if isinstance(coords, pd.DataFrame):
            others = pd.DataFrame(coords).drop(columns=coords.geometry.name).assign(shape=0.5)
            labels = with_row_labels(others, values.index).index
    else:
        points, labels, _ = read_sites(coords, metric, planar=True)
    at = locate(values.index, labels)
    if (at < 0).any():
        raise InputError(
            f"coords lacks {listing(values.index[at < 0])}. Its index must hold the areas' labels."
        )
    title = _title(chosen, se)
    if has_shapes:
        return shape_map(values.to_numpy(), coords.geometry.iloc[at], title, not se, ax)
    names = ("lon", "lat") if metric == "geodesic" else ("x", "y")
    return area_map(values.to_numpy(), points[at], names, title, metric, not se, ax)


def _has_surface(term: Term) -> bool:
    one_field = isinstance(term, Spatial) or (isinstance(term, Distance) and len(term.groups) == 1)
    return _is_spline(term, 2) or (one_field and len(term.call.variables) == 2)


def _has_areas(term: Term) -> bool:
    return isinstance(term, LevelTerm) or (isinstance(term, Smooth) and term.graph is not None)


def map_plot(fitted: Fitted, name: str | None, se: bool, coords: Any, ax: "Axes | None") -> "Axes":
    """See `GlmerResult.plot_map`."""
    if coords is not None:
        chosen = choose_term(fitted, name, "term for areas, so it takes no coords", _has_areas)
        return _areas(fitted, chosen, se, coords, ax)
    kind = "field in two coordinates. To map areas, pass their places or shapes as coords="
    return _surface(fitted, choose_term(fitted, name, kind, _has_surface), se, ax)
