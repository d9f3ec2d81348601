"""The parallel map on a real cluster of two worker processes, on loopback."""

import os
import time
from pathlib import Path

import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster, get_task_stream

from statera._core.parallel import parallel_map
from tests.analyses import ANALYSES


class Counted:
    """A large input that notes each process that unpickles it."""

    def __init__(self, folder):
        self.folder, self.values = folder, np.arange(500_000.0)

    def __setstate__(self, state):
        self.__dict__.update(state)
        with open(Path(self.folder) / "arrivals", "a") as log:
            log.write(f"{os.getpid()}\n")


def look_up(shared, k):
    time.sleep(0.03)
    return shared.values[k], os.getpid()


def die_once(shared, k):
    """The first worker to see task 0 dies; at that time it may hold the only copy of the input."""
    if k == 0 and not (mark := Path(shared.folder) / "died").exists():
        mark.touch()
        os._exit(1)
    return look_up(shared, k)


@pytest.fixture(scope="module")
def cluster():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as local,
        Client(local) as client,
    ):
        yield client


def on(client):
    client.wait_for_workers(2, timeout=60)
    return joblib.parallel_config(backend="dask", client=client)


def test_a_large_input_is_sent_once_per_worker(cluster, tmp_path):
    with on(cluster):
        values, workers = zip(*parallel_map(look_up, Counted(tmp_path), range(60)), strict=True)
    assert list(values) == list(range(60)) and len(set(workers) - {os.getpid()}) == 2
    assert sorted(map(int, (tmp_path / "arrivals").read_text().split())) == sorted(set(workers))


@pytest.mark.parametrize("analysis", ANALYSES, ids=lambda analysis: analysis.__name__)
def test_every_method_gives_its_serial_numbers(cluster, analysis):
    with on(cluster), get_task_stream(cluster) as stream:
        found = analysis()[1]
    np.testing.assert_array_equal(found, analysis()[1])
    assert stream.data or analysis.__name__ in ("gnar", "changepoints")  # no repeated work


def test_a_killed_worker_loses_nothing(cluster, tmp_path):
    with on(cluster):
        found = parallel_map(die_once, Counted(tmp_path), range(30))
    assert (tmp_path / "died").exists() and [value for value, _ in found] == list(range(30))
