"""The parallel map gives the same results on every joblib backend."""

import operator

import joblib
import pytest

from statera._core.parallel import parallel_map


@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
@pytest.mark.parametrize("backend", ["threading", "multiprocessing", "sequential"])
def test_results_keep_their_order(backend):
    with joblib.parallel_config(backend=backend):
        assert parallel_map(operator.mul, 3, range(7), n_jobs=2) == list(range(0, 21, 3))
