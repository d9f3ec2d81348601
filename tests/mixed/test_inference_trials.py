"""Small seeded versions of the trials of tests and intervals."""

from r_compare.trials import mixed_inference as trials


def test_six_groups_need_degrees_of_freedom():
    found = (
        100
        * trials.outcomes(
            "y ~ x + (1 | g)", lambda r: trials.no_effect(r, 6, True, False), 200, 0
        ).mean()
    )
    assert max(found["Default"], found["Kenward-Roger"]) <= 6.5 < found["Normal"]


def test_prediction_intervals_cover():
    covered = trials.intervals(25, seed=0).filter(like="New response")
    assert ((covered > 89) & (covered < 99.5)).all(axis=None)
