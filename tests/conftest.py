import os

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

import statera as st
from r_compare.data import MissingData
from statera._r import session

matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# R packages whose live tests must run: CI lists those that it installs.
REQUIRED_IN_R = set(os.environ.get("STATERA_REQUIRE_R", "").split())


def pytest_runtest_setup(item):
    for mark in item.iter_markers("live_r"):
        try:
            session.require(mark.args)
        except st.RUnavailableError as error:
            if REQUIRED_IN_R and REQUIRED_IN_R.issuperset(mark.args):
                pytest.fail(f"STATERA_REQUIRE_R forbids skipping this test: {error}")
            pytest.skip(f"live R test: {error}")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    try:
        return (yield)
    except MissingData as error:
        pytest.skip(str(error))


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
