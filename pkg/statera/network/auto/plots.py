"""Drawing what `auto_forecast` tried."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from statera._core.plotting import ACCENT_COLOUR, DATA_COLOUR, GUIDE_COLOUR, get_axes, plain


def candidates(table: pd.DataFrame, combined: float, ax: Axes | None) -> Axes:
    """Each candidate's score, with its weight if it has one, beside that of the combination."""
    table = table.dropna(subset="crps")
    rows = np.arange(len(table))
    chosen = table["weight"].to_numpy() > 0
    ax = get_axes(ax, (6.4, 1.4 + 0.26 * len(table)))
    ax.axvline(combined, color=ACCENT_COLOUR, ls="--", lw=1)
    ax.plot(table["crps"][~chosen], rows[~chosen], "o", color=GUIDE_COLOUR, mfc="none")
    ax.plot(table["crps"][chosen], rows[chosen], "o", color=DATA_COLOUR)
    for row, score, weight in zip(rows, table["crps"], table["weight"], strict=True):
        if weight > 0:
            ax.annotate(
                f"{weight:.0%}",
                (score, row),
                (6, 0),
                textcoords="offset points",
                va="center",
                fontsize="small",
            )
    ax.set_yticks(rows, map(plain, table.index), fontsize="small")
    ax.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10]))
    ax.margins(x=0.12)
    ax.set(ylim=(len(table) - 0.5, -0.5), xlabel="Backtest CRPS\n(dashed: combined)")
    return ax
