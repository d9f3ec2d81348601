"""Printing measured figures and, with --write, putting them into the docs."""

import re
import sys
from pathlib import Path

import pandas as pd

DOCS = Path(__file__).parent.parent / "docs"


def markdown(table: pd.DataFrame) -> str:
    """The columns of a frame as a Markdown table; floats get three significant digits."""

    def cell(value: object) -> str:
        if isinstance(value, float):
            return (
                "" if value != value else f"{value:,.0f}" if abs(value) >= 999.5 else f"{value:.3g}"
            )
        return str(value).replace("|", r"\|")

    rows = [table.columns, ["---"] * table.shape[1], *table.itertuples(index=False)]
    return "\n".join("| " + " | ".join(map(cell, row)) + " |" for row in rows)


def publish(name: str, table: pd.DataFrame) -> None:
    """Print a table. With --write, it also replaces the docs' block of that name:

    <!-- figures: NAME -->
    <!-- end -->
    """
    text = markdown(table)
    print(f"\n{name}\n\n{text}", flush=True)
    if "--write" not in sys.argv:
        return
    block = re.compile(rf"(<!-- figures: {re.escape(name)} -->\n).*?(<!-- end -->)", re.DOTALL)
    pages = [page for page in DOCS.glob("*.md") if block.search(page.read_text("utf-8"))]
    if len(pages) != 1:
        raise LookupError(f"{len(pages)} pages in docs/ have a block named {name}; one must.")
    updated = block.sub(lambda found: f"{found[1]}{text}\n{found[2]}", pages[0].read_text("utf-8"))
    pages[0].write_text(updated, "utf-8")
