import numpy as np
import pandas as pd

from statera._core.summary import Summary


def cells(values, name="x"):
    lines = repr(Summary("T", tables={"": pd.DataFrame({name: values})})).splitlines()
    return [line[1:] for line in lines[-len(values) :]]


def test_the_decimal_points_of_a_column_line_up():
    shown = cells([251.405, -10.4673, 0.0123, 3.0, 1234.5])
    assert len({cell.index(".") for cell in shown}) == 1
    assert [cell.strip() for cell in shown[:3]] == ["251.4050", "-10.4673", "0.0123"]


def test_no_zero_has_a_sign():
    assert "-" not in "".join(cells([-0.0, 1.5]) + cells([-0.0])) + repr(Summary("T", {"a": -0.0}))


def test_no_number_is_rounded_to_nothing():
    shown = [cell.strip() for cell in cells([3e-9, 2.0, 4e15, np.nan, np.inf])]
    assert shown == ["3.00e-09", "2.000000", "4.00e+15", "", "inf"]


def test_p_values_are_written_as_in_r():
    shown = [cell.strip() for cell in cells([0.0, 3e-7, 0.04321], "Pr(>|t|)")]
    assert shown == ["<2e-16", "3.0e-07", "0.0432"]
