"""A summary that prints as text and shows as HTML in a notebook."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from statera._core.storage import stored
from statera._core.types import FloatArray

_MOST_ROWS = 80  # about a screen and a half; pandas elides the middle of a longer table
_PVALUE = re.compile(r"^Pr\(|p[-_ ]?value", re.IGNORECASE)
_SMALLEST_PVALUE = 2e-16  # as in R: the rounding error of 1 - p
_DIGITS = 5  # significant digits of a single number, and of the largest in a column
_FEWEST_DIGITS = 3  # of the smallest number in a column, as far as the decimals allow
_MOST_DECIMALS = 6
_HUGE = 1e12  # from here on, a number is written with an exponent

Format = Callable[[object], str]


def _show(value: object) -> str:
    """One value on its own."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    if isinstance(value, float | np.floating):
        large = 1e3 <= abs(float(value)) < _HUGE
        return f"{value:,.2f}".removesuffix(".00") if large else f"{value:z.{_DIGITS}g}"
    return str(value)


def _show_pvalue(value: object) -> str:
    if not isinstance(value, float | np.floating):
        return _show(value)
    if value < _SMALLEST_PVALUE:
        return f"<{_SMALLEST_PVALUE:g}"
    return f"{value:.1e}" if value < 1e-4 else f"{value:.4f}"


def _format(label: object) -> Format:
    return _show_pvalue if _PVALUE.search(str(label)) else _show


def _column_format(column: FloatArray) -> Format:
    """The same number of decimals for a whole column, so that the points line up."""
    sizes = np.abs(column[np.isfinite(column) & (column != 0)])
    if not len(sizes):
        return _show
    largest, smallest = np.floor(np.log10([sizes.max(), sizes.min()])).astype(int).tolist()
    decimals = max(_DIGITS - 1 - largest, _FEWEST_DIGITS - 1 - smallest, 0)
    decimals = min(decimals, _MOST_DECIMALS)
    if (sizes == sizes.round()).all():
        decimals = 0

    def show(value: Any) -> str:
        # A number that would keep fewer than two digits is written with an exponent.
        fits = value == 0 or 10.0 ** (1 - _MOST_DECIMALS) <= abs(value) < _HUGE
        return f"{value:z,.{decimals}f}" if fits else f"{value:.2e}"

    return show


def _options(table: pd.DataFrame) -> dict[str, Any]:
    """The arguments of pandas' `to_string` and `to_html`."""
    formatters: dict[object, Format] = {}
    for label, column in table.items():
        if _PVALUE.search(str(label)):
            formatters[label] = _show_pvalue
        elif column.dtype.kind == "f":
            formatters[label] = _column_format(column.to_numpy(float, na_value=np.nan))
    return {"float_format": _show, "formatters": formatters, "na_rep": "", "max_rows": _MOST_ROWS}


def _as_text(table: pd.DataFrame) -> str:
    """With two spaces between columns, so that a heading such as "Std. Error" reads as one."""
    if not len(table):
        return "(none)"
    options = _options(table)
    widths = [len(str(label)) + 1 for label in table.columns]
    for k, (label, column) in enumerate(table.items()):
        if show := options["formatters"].get(label):
            ends = [column.min(), column.max()] if column.dtype.kind == "f" else []
            widths[k] = max([widths[k], *(len(show(end)) + 1 for end in ends if pd.notna(end))])
    return table.to_string(**options, col_space=widths)


@stored("summary", was="_core.summary.Summary")
@dataclass(repr=False)
class Summary:
    """A title, labelled facts, captioned tables and closing notes. HTML output is escaped."""

    title: str
    facts: Mapping[str, object] = field(default_factory=dict)
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    notes: Sequence[str] = ()

    def __repr__(self) -> str:
        width = max(map(len, self.facts), default=0)
        lines = [self.title, "=" * len(self.title)]
        lines += [
            f"{label:<{width}}  {_format(label)(value)}" for label, value in self.facts.items()
        ]
        for caption, table in self.tables.items():
            lines += ["", caption, _as_text(table)]
        return "\n".join([*lines, "", *self.notes] if self.notes else lines)

    def _repr_html_(self) -> str:
        facts = "".join(
            f"<tr><th>{escape(label)}</th><td>{escape(_format(label)(value))}</td></tr>"
            for label, value in self.facts.items()
        )
        parts = [f"<h4>{escape(self.title)}</h4><table>{facts}</table>"]
        for caption, table in self.tables.items():
            html = table.to_html(**_options(table), escape=True)
            parts.append(f"<p><b>{escape(caption)}</b></p>{html}")
        parts += [f"<p>{escape(note)}</p>" for note in self.notes]
        return f"<div>{''.join(parts)}</div>"
