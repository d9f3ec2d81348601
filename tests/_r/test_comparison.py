import numpy as np
import pytest

from r_compare.cases import Case
from r_compare.validate import validate
from statera._r.comparison import weigh
from statera.r import Comparison


@pytest.mark.parametrize(
    ("ours", "r", "verdict"),
    [
        (1.0, 1.05, "agrees"),
        (1.0, 1.2, "disagrees"),
        ([1, np.nan], [1, np.nan], "agrees"),
        ([1, np.nan], [1, 2], "disagrees"),
        (1.0, np.inf, "disagrees"),
        (np.inf, np.inf, "agrees"),
        ([1, 2], [1, 2, 3], "disagrees"),
    ],
)
def test_verdicts(ours, r, verdict):
    assert weigh("x", ours, r, rtol=0.1).verdict == verdict


def test_a_proof_applies_only_to_a_miss_and_the_worst_entry_is_shown():
    assert weigh("x", 1, 1, proof="why").proof == ""
    row = weigh("x", [1, 5, 100], [1, 4, 102], rtol=0.1, proof="why")
    assert (row.ours, row.r, row.verdict, row.proof) == (5, 4, "R differs", "why")


def test_an_empty_comparison_proves_nothing():
    assert not Comparison("R", [], [], 0.0).ok


@pytest.mark.live_r()
def test_the_report_names_skips_and_fails_on_disagreement(tmp_path):
    def case(name, value, packages=()):
        return Case(name, lambda: Comparison("R", [weigh("mean", 1.5, value)], [], 0.0), packages)

    report, passing = (
        tmp_path / "report.md",
        [case("good", 1.5), case("absent", 1.5, ("notAPackage",))],
    )
    assert validate(passing, report)
    assert "| absent | skipped | R lacks notAPackage" in report.read_text()
    assert not validate([*passing, case("bad", 2.25)], report)
    assert "| mean | 1.5 | 2.25 | -0.75 | 0 | disagrees |" in report.read_text()
    assert not validate([Case("broken", lambda: 1 / 0, ())], report)


def test_the_printout_has_the_main_rows_and_all_that_do_not_agree():
    rows = [weigh(f"detail {k}", 1.0, 1.0) for k in range(30)]
    rows += [weigh("coefficients", [1, 2], [1, 2]), weigh("odd one", 1.0, 2.0)]
    comparison = Comparison("R", rows, [], 0.0, main=["coefficients"])
    text = repr(comparison)
    assert "coefficients (worst of 2)" in text and "odd one" in text and "detail" not in text
    assert "31 of 32 agree" in text and len(comparison.table) == 32
