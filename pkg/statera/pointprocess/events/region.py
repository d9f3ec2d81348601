"""The box in which events are binned, and its grid."""

from collections.abc import Sequence

import numpy as np

from statera._core.errors import InputError, warn
from statera._core.types import FloatArray
from statera._inputs.numbers import as_numbers

_CORE = [0.005, 0.995]  # quantiles between which nearly all events lie
# If those span under this share of the range, most cells of a 3 x 3 grid would be nearly empty.
_SMALL = 0.4


def _show(box: FloatArray) -> str:
    return "(" + ", ".join(f"{value:.6g}" for value in box.ravel()) + ")"


def _without_strays(values: FloatArray, low: float, high: float) -> tuple[float, float]:
    """The range of one coordinate, narrowed if nearly all events lie in a small part of it."""
    sample = values[:: 1 + len(values) // 20_000]
    if np.ptp(np.nanquantile(sample, _CORE)) > 1.5 * _SMALL * (high - low):  # spares a full sort
        return low, high
    first, last = np.nanquantile(values, _CORE)
    if not 0 < last - first < _SMALL * (high - low):
        return low, high
    margin = (last - first) / 4  # keeps the ordinary tails beyond the two quantiles
    near = values[(values >= first - margin) & (values <= last + margin)]
    return near.min(), near.max()


def find_box(axes: Sequence[FloatArray], given: object, name: str, trim: bool) -> FloatArray:
    """(low, high) of each coordinate in turn. With `trim`, stray points do not stretch it."""
    if given is not None:
        box = as_numbers(given, name, allow_missing=False)
        if box.shape != (2 * len(axes),) or (box[1::2] <= box[::2]).any():
            form = "(xmin, xmax, ymin, ymax)" if len(axes) == 2 else "(low, high)"
            raise InputError(f"{name} must be {form} with each minimum first, not {given!r}.")
        return box.copy()
    box = np.array([[np.fmin.reduce(v), np.fmax.reduce(v)] for v in axes])
    if not (box[:, 1] > box[:, 0]).all():
        raise InputError(f"The coordinates do not vary, so they span no region. Give {name}.")
    core = np.array([_without_strays(v, *ends) for v, ends in zip(axes, box, strict=True)])
    if (core != box).any():
        warn(
            f"A few stray coordinates stretch the bounding box to {_show(box)}, while nearly all "
            f"events lie in {_show(core)}. {'The others were left out. ' * trim}Give {name}."
        )
    return (core if trim else box).ravel()


def grid_edges(box: FloatArray, sizes: Sequence[int]) -> list[FloatArray]:
    """The edges of equal bins along each coordinate."""
    edges = []
    for low, high, size in zip(box[::2], box[1::2], sizes, strict=True):
        with np.errstate(all="ignore"):
            edges.append(np.append(low + (high - low) * np.arange(size) / size, high))
            usable = np.isfinite(size / (high - low)) and (np.diff(edges[-1]) > 0).all()
        if not usable:
            raise InputError(f"The range {low:g} to {high:g} cannot be cut into {size} bins.")
    return edges
