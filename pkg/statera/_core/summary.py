"""A summary that prints as text and shows as HTML in a notebook."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from html import escape

import numpy as np
import pandas as pd

from statera._core.storage import stored

_MOST_ROWS = 80


def _show(value: object) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    if isinstance(value, float | np.floating):
        large = 1e3 <= abs(float(value)) < 1e12
        return f"{value:,.2f}".removesuffix(".00") if large else f"{value:.5g}"
    return str(value)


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
        lines += [f"{label:<{width}}  {_show(value)}" for label, value in self.facts.items()]
        for caption, table in self.tables.items():
            text = table.to_string(float_format=_show, na_rep="", max_rows=_MOST_ROWS)
            lines += ["", caption, text if len(table) else "(none)"]
        return "\n".join([*lines, "", *self.notes] if self.notes else lines)

    def _repr_html_(self) -> str:
        facts = "".join(
            f"<tr><th>{escape(label)}</th><td>{escape(_show(value))}</td></tr>"
            for label, value in self.facts.items()
        )
        parts = [f"<h4>{escape(self.title)}</h4><table>{facts}</table>"]
        for caption, table in self.tables.items():
            html = table.to_html(float_format=_show, na_rep="", max_rows=_MOST_ROWS, escape=True)
            parts.append(f"<p><b>{escape(caption)}</b></p>{html}")
        parts += [f"<p>{escape(note)}</p>" for note in self.notes]
        return f"<div>{''.join(parts)}</div>"
