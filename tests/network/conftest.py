import pandas as pd
import pytest

from statera.network import simulate_gnar
from tests.network import twins


@pytest.fixture
def chain():
    """A dated series on a path of six labelled nodes."""
    net = twins.path(6).relabel(["a", "b c", "é", "$d$", "e", "f"])
    y = simulate_gnar(net, 150, [0.3, 0.1], [[0.3, 0.1], [-0.2]], seed=0)
    return y.set_axis(pd.date_range("2020", periods=150)), net
