"""Shared plot set-up. Only plot modules import this, as it loads matplotlib."""

from typing import Any

import matplotlib.pyplot as plt

DATA_COLOUR = "#1f5f8b"
ACCENT_COLOUR = "#c8442f"
BAND_COLOUR = "#c9d7e3"
GUIDE_COLOUR = "#707070"


def get_axes(ax: Any, size: tuple[float, float] = (6.4, 4.2)) -> Any:
    """The caller's axes, or new ones in a new figure."""
    if ax is None:
        ax = plt.subplots(figsize=size, layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def plain(label: object) -> str:
    """A user's label as literal text; matplotlib would read $...$ as maths."""
    return str(label).replace("$", r"\$")
