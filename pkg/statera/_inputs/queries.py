"""Lazy queries whose rows come in another order each time that they run.

A scan, a filter or a new column keeps the order of the rows. Grouping, joining and removing
duplicates do not, in polars or in duckdb. Nothing can be paired with such rows by position.
"""

import re
from collections.abc import Mapping

import numpy as np

from statera._core.errors import warn
from statera._inputs.containers import is_query, wrap

# The steps that lose the order, as each library spells them in a query's plan. A later sort does
# not restore it, because rows that tie in the sort's key stay in any order.
_POLARS_STEPS = re.compile(
    r"maintain_order: false|AGGREGATE(?!\[maintain_order: true)|JOIN"
    r"|\.(?:unique|shuffle|sample\w*|value_counts)\("
)
_DUCKDB_STEPS = re.compile(r"(?i)group.by|join|window|sample|union")


def has_no_fixed_order(data: object) -> bool:
    """Whether `data` is a lazy query that may give its rows in another order on each run."""
    query = wrap(data)
    if not is_query(query):
        return False
    if query.implementation.is_polars():
        return _POLARS_STEPS.search(query.to_native().explain(optimized=False)) is not None
    if query.implementation.is_duckdb():
        return _DUCKDB_STEPS.search(query.to_native().explain()) is not None
    return True


def warn_if_unordered(data: object, name: str, consequence: str) -> None:
    """`consequence` says what goes wrong if `data` is a query without a fixed order."""
    if has_no_fixed_order(data):
        warn(
            f"{name} is a lazy query that groups, joins or samples, so its rows can come in "
            f"another order on each run, and {consequence}. Run the query once, with .collect() "
            "in polars or .df() in duckdb, and use that table throughout."
        )


def warn_of_rows_beside(data: object, name: str, arguments: Mapping[str, object]) -> None:
    """Warn where `arguments`, which are paired with the rows of `data` by position, may be paired
    at random. None, numbers and the names of columns are passed over."""
    for argument, value in arguments.items():
        if value is not None and not np.isscalar(value):
            warn_if_unordered(data, name, f"{argument} may be paired with the wrong rows")
            warn_if_unordered(value, argument, f"it may be paired with the wrong rows of {name}")
