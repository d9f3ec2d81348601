"""A summary that prints as text and shows as HTML in a notebook."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from html import escape

import numpy as np
import pandas as pd

from statera._core.storage import stored

_MOST_ROWS = 80
_PVALUE = re.compile(r"^Pr\(|p[-_ ]?value", re.IGNORECASE)
_SMALLEST_PVALUE = 2e-16


def _show(value: object) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    if isinstance(value, float | np.floating):
        large = 1e3 <= abs(float(value)) < 1e12
        return f"{value:,.2f}".removesuffix(".00") if large else f"{value:.5g}"
    return str(value)


def _show_pvalue(value: object) -> str:
    tiny = isinstance(value, float | np.floating) and value < _SMALLEST_PVALUE
    return f"<{_SMALLEST_PVALUE:g}" if tiny else _show(value)


def _format(label: object) -> Callable[[object], str]:
    return _show_pvalue if _PVALUE.search(str(label)) else _show


def _options(table: pd.DataFrame) -> dict[str, object]:
    pvalues = {label: _show_pvalue for label in table if _format(label) is _show_pvalue}
    return {"float_format": _show, "formatters": pvalues, "na_rep": "", "max_rows": _MOST_ROWS}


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
            text = table.to_string(**_options(table))
            lines += ["", caption, text if len(table) else "(none)"]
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
