"""Every registered comparison with R, against the recorded results and live."""

import pytest

from r_compare.cases import all_cases
from r_compare.record import replay

CASES = all_cases()


@pytest.mark.parametrize("case", [pytest.param(c, id=c.name) for c in CASES if c.recorded])
def test_recorded(case):
    comparison, proved = replay(case)
    comparison.raise_if_failed()
    assert comparison.verdict == case.expected
    excused = comparison.table[comparison.table["verdict"] == "R differs"]
    ours = dict(zip(excused["quantity"], excused["ours"], strict=True))
    assert ours == pytest.approx(proved, rel=1e-5, abs=1e-7, nan_ok=True)


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(c, id=c.name, marks=pytest.mark.live_r(*c.packages))
        for c in CASES
        if not c.slow
    ],
)
def test_live(case):
    comparison = case.run()
    comparison.raise_if_failed()
    assert comparison.verdict == case.expected
    assert not [note for note in comparison.notes if "cannot fit this model" in note]
