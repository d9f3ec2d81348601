"""A small seeded run of the trials."""

import pytest

from r_compare.trials.changepoint import alarm_row, background, power_row


def test_few_false_alarms_on_a_real_record_with_its_years_shuffled():
    draw, coords, options = background("Irish wind")
    row = alarm_row("test", draw, coords, 30, **options)
    assert max(float(row[name]) for name in ("Whole network, %", "Local, %", "Warns, %")) < 17


@pytest.mark.parametrize("kind", ["Region", "Variance"])
def test_changes_that_the_networks_mean_does_not_show_are_found_and_placed(kind):
    row = power_row("Simulated", kind, 1.2, 12)
    assert row["Found, %"] > 80
    assert row["Median error, rows"] <= 3 and row["Coverage, %"] >= 75


def test_a_shift_of_all_sites_is_found_though_each_station_wanders():
    assert power_row("Irish wind", "All sites", 1, 25)["Found, %"] > 55
