"""Finding codes, such as -999, that a file uses in place of a missing value."""

import re

import numpy as np
import pandas as pd

from statera._core.errors import listing, warn

_USUAL_CODES = re.compile(
    r"""
    -9+\.?9+0* | 9+\.?9{2,}0* | -8888*       # -99, -99.9, -9990, 9999 and so on
    | -?3276[678] | 6553[45] | -?214748364[78]  # the ends of 16-bit and 32-bit integers
    | -?(1|9\.9+)e\+\d+ | .*e\+3\d            # 1e+20, NetCDF's 9.96921e+36, the end of float32
    """,
    re.VERBOSE,
)
# A file seldom has more kinds of missing value than this, such as -777, -888 and -999.
_MOST_CODES = 4
# Fewer values than this do not show what is usual. If signs were equally likely, 20 values would
# all be positive about once in a million.
_FEWEST_OTHERS = 20


def _looks_like_a_code(value: float) -> bool:
    # Seven digits undo the rounding of a float32, in which -99.9 is -99.90000153.
    text = f"{value:.7g}" if not 1e7 <= abs(value) < 1e12 else f"{value:.12g}"
    return _USUAL_CODES.fullmatch(text) is not None


def _peel_codes(values: np.ndarray) -> tuple[list[float], np.ndarray]:
    """The extreme values that are spelt like codes, and all other values.

    Codes are taken off in turn, because -9999 would otherwise hide -99.9. Data without a code
    costs one pass for its minimum and one for its maximum.
    """
    codes: list[float] = []
    while values.size and len(codes) < _MOST_CODES:
        ends = {np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)}
        found = sorted(end for end in ends if _looks_like_a_code(float(end)))
        if not found:
            break
        codes += found
        values = values[~np.isin(values, found) & ~np.isnan(values)]
    return codes, values


def find_fill_values(values: np.ndarray) -> list[float]:
    """The usual codes for a missing value that stand apart from the rest of `values`.

    A code stands apart if its distance from the rest is over twice the width of their central 98%,
    or if it is the only negative value, as -999 is among river flows that reach 50,000.
    """
    codes, others = _peel_codes(values)
    if not codes or others.size < _FEWEST_OTHERS:
        return []
    others = others.astype(np.float64)
    lowest = others.min()
    highest = others.max()
    width = np.ptp(np.quantile(others, [0.01, 0.99]))
    return [
        code
        for code in codes
        if max(lowest - code, code - highest) > 2 * width > 0 or code < 0 <= lowest
    ]


def warn_of_fill_values(values: np.ndarray, name: str, columns: pd.Index | None = None) -> None:
    """Warn of each fill value in a vector, or in a matrix whose columns have these labels."""
    for code in find_fill_values(values):
        is_code = values == code
        where = "" if columns is None else f", in column(s) {listing(columns[is_code.any(axis=0)])}"
        warn(
            f"{name} holds {is_code.sum():,} value(s) of {code:g}, far from all others{where}. "
            "If that code marks a missing value, replace it with NaN."
        )
