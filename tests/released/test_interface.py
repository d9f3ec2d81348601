"""Every released name and argument is still there. `test_stored` holds the results' attributes."""

import json
import pickle
import warnings

import pytest

from tests.public import public_names
from tests.released.examples import FOLDER, interface, read
from tests.released.test_stored import RELEASES, REMADE, current

# Defaults that gave wrong answers; docs/upgrading.md says how to restore each.
CORRECTED_DEFAULTS = {
    "changepoints": ("min_length", "trend"),
    "point_acf": ("bins", "n_boot"),
    "count_acf": ("n_boot",),
    "return_level": ("per_year",),
    "return_period": ("per_year",),
    "plot_return_levels": ("per_year",),
}


@pytest.mark.parametrize("number", RELEASES)
def test_every_released_call_still_binds(number):
    today = interface()
    for name, released in json.loads((FOLDER / f"interface-{number}.json").read_text()).items():
        assert name in today
        if released is None:
            continue
        now = {parameter[0]: (i, *parameter[1:]) for i, parameter in enumerate(today[name])}
        for position, (key, kind, default) in enumerate(released):
            if kind == "VAR_KEYWORD":
                continue
            assert key in now, f"{name} has lost {key}"
            assert kind == "KEYWORD_ONLY" or now[key][:2] == (position, kind), f"{name}: {key}"
            corrected = key in CORRECTED_DEFAULTS.get(name.rpartition(".")[2], ())
            corrected |= (key, now[key][2]) == ("seed", "0")  # one of the draws that None allowed
            assert default in (None, now[key][2]) or corrected, f"{name}: the default of {key}"
        added = [x for x in today[name] if x[0] not in [old[0] for old in released]]
        assert all(default or kind.startswith("VAR") for _, kind, default in added), name


@pytest.mark.parametrize(("number", "name"), REMADE)
def test_todays_results_have_every_released_attribute(number, name):
    item, (data, released) = current()[name], RELEASES[number][name]
    assert type(item) is type(pickle.loads(data))
    assert set(released) <= set(public_names(item))
    if isinstance(item, tuple):
        assert item._fields == tuple(released)  # programs unpack these
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for attribute, parts in released.items():
            if attribute not in ("coef_table", "dropped"):
                named = {path for path in parts if not path.isdigit()}
                assert named <= set(read(item, attribute)), attribute
