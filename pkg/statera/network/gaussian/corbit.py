"""Corbit and R-Corbit plots: a ring for each stage, with the lags around it."""

from collections.abc import Mapping
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator

from statera._core.arguments import check_choice
from statera._core.errors import InputError
from statera._core.plotting import BAND_COLOUR, GUIDE_COLOUR, get_axes, plain
from statera._core.types import FloatArray

_MOST_LAG_LABELS = 40


@runtime_checkable
class Autocorrelations(Protocol):
    """What the plots need of a result of `nacf` or `pnacf`."""

    acf: pd.DataFrame
    partial: bool


def _name(result: Autocorrelations) -> str:
    return "PNACF" if result.partial else "NACF"


def _rings(ax: Axes, n_lags: int, n_stages: int) -> np.ndarray:
    """Draw the frame, and return the lag-by-stage positions as complex numbers."""
    directions = np.exp(2j * np.pi * np.arange(n_lags) / n_lags)
    between = np.exp(-1j * np.pi / n_lags)
    for stage in range(1, n_stages + 1):
        ax.add_patch(Circle((0, 0), stage, fill=False, color=BAND_COLOUR, zorder=0))
        at = (stage + 0.04 * n_stages) * between
        ax.text(at.real, at.imag, f"r={stage}", color=GUIDE_COLOUR, fontsize=8, va="center")
    edge = 1.12 * n_stages + 0.3
    for lag in range(0, n_lags, -(-n_lags // _MOST_LAG_LABELS)):
        at = edge * directions[lag]
        ax.text(at.real, at.imag, str(lag + 1), ha="center", va="center")
    ax.set(xlim=(-1.08 * edge, 1.08 * edge), ylim=(-1.08 * edge, 1.08 * edge), aspect="equal")
    ax.set_axis_off()
    return directions[:, None] * np.arange(1, n_stages + 1)


def _dots(ax: Axes, places: np.ndarray, values: FloatArray, largest: float, label: str) -> None:
    """Colour is the value, on a scale that is white at zero, and area its magnitude."""
    magnitude = np.nan_to_num(np.abs(values))
    top = magnitude.max() or 1
    sizes = largest * (0.08 + 0.92 * magnitude / top)
    style: dict[str, Any] = {"cmap": "RdBu_r", "edgecolors": GUIDE_COLOUR, "linewidths": 0.5}
    dots = ax.scatter(places.real, places.imag, sizes, values, vmin=-top, vmax=top, **style)
    ax.figure.colorbar(dots, ax=ax, label=label, shrink=0.7)


def draw(result: Autocorrelations, kind: str, ax: Axes | None) -> Axes:
    """One series' autocorrelations."""
    check_choice(kind, "kind", ("corbit", "lines", "grid"))
    table = result.acf
    values = result.acf.to_numpy().ravel()
    ax = get_axes(ax, (6.4, 5.4) if kind == "corbit" else (6.4, 4.2))
    largest = min(300, 5000 / len(table))
    if kind == "corbit":
        places = _rings(ax, *table.shape).ravel()
        _dots(ax, np.append(places, 0), np.append(values, 0), largest, _name(result))
        return ax
    if kind == "grid":
        places = table.index.to_numpy()[:, None] + 1j * table.columns.to_numpy()
        _dots(ax, places.ravel(), values, largest, _name(result))
        ax.set(ylabel="Stage", yticks=table.columns, ylim=(0.5, table.shape[1] + 0.5))
    else:
        ax.axhline(0, color=GUIDE_COLOUR, lw=0.8)
        for stage, column in table.items():
            ax.plot(table.index, column, "o-", ms=4, label=f"Stage {stage}")
        ax.set(ylabel=_name(result))
        ax.legend(frameon=False)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(xlabel="Lag")
    return ax


def draw_several(results: Any, ax: Axes | None) -> Axes:
    """At each position, one dot per series around their mean."""
    items = list(results.values()) if isinstance(results, Mapping) else []
    if len(items) < 2 or not all(isinstance(item, Autocorrelations) for item in items):
        raise InputError("results must be a dict of two or more results of nacf or pnacf, by name.")
    if len({(item.acf.shape, item.partial) for item in items}) > 1:
        raise InputError("The results must share max_lag and max_stage, and all be nacf or pnacf.")
    ax = get_axes(ax, (7.6, 7.0))
    n_lags, n_stages = items[0].acf.shape
    centres = _rings(ax, n_lags, n_stages).ravel()
    radius = min(0.2, 0.27 * 2 * np.pi / n_lags)
    turns = 1j * np.exp(-2j * np.pi * np.arange(len(items)) / len(items))
    values = np.array([item.acf.to_numpy().ravel() for item in items])
    for centre in centres:
        ax.add_patch(Circle((centre.real, centre.imag), radius, fill=False, color=BAND_COLOUR))
    places = np.concatenate([(centres + radius * turns[:, None]).ravel(), centres, [0]])
    largest = (radius * 170 / (n_stages + 0.6)) ** 2 * min(1, 6 / len(items))
    _dots(ax, places, np.concatenate([*values, values.mean(axis=0), [0]]), largest, _name(items[0]))
    key = ", ".join(map(plain, results))
    ax.set_title(f"Clockwise from the top: {key}. Centre: their mean.", fontsize=10, wrap=True)
    return ax
