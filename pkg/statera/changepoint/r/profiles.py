"""What the checks of change points and of homogenisation share."""

import pandas as pd

from statera._r.comparison import Row, weigh

_ROWS_OF = {"time": "position", "lower_time": "lower", "upper_time": "upper"}


def label_row(times: pd.Index, tables: list[pd.DataFrame]) -> Row:
    """Every time that is shown must be the label of the row before its position."""
    labels = dict(enumerate(times, 1))
    wrong = sum(
        labels.get(row) != time
        for table in tables
        for times_name, rows_name in _ROWS_OF.items()
        if times_name in table
        for time, row in zip(table[times_name], table[rows_name], strict=True)
    )
    return weigh("times that are not their rows' labels", wrong, 0)
