"""The library silences its own warnings per thread, and leaves Python's filters alone."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest

import statera as st
from statera._core.errors import silenced, warn
from statera._core.parallel import parallel_map
from tests.mixed.twins import grouped


def test_only_the_named_category_is_silenced_and_only_inside():
    with silenced(st.DataWarning):
        warn("unheard")
        with pytest.warns(st.ConvergenceWarning):
            warn("heard", st.ConvergenceWarning)
    with pytest.warns(st.DataWarning):
        warn("heard")


def test_another_thread_still_warns():
    with silenced(st.DataWarning), pytest.warns(st.DataWarning, match="heard"):
        thread = threading.Thread(target=warn, args=["heard"])
        thread.start()
        thread.join()


def test_the_workers_of_a_silenced_job_are_silent():
    def job():
        return parallel_map(lambda _, text: warn(text), None, "ab", n_jobs=2, threads=True)

    with silenced(st.DataWarning):
        job()
    with pytest.warns(st.DataWarning):
        job()


def test_refits_in_threads_leave_the_filters_as_they_were():
    data, before = grouped(n=120), list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: st.glmer("y ~ x + (1 | g)", data, "poisson").drop1(), range(40)))
    assert warnings.filters == before
