import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info

from statera._core import blas
from statera._core.blas import one_blas_thread


def counts():
    return [each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"]


def test_the_limit_is_lifted_when_another_thread_leaves_last():
    entered, leave = threading.Event(), threading.Event()

    @one_blas_thread()
    def hold():
        entered.set()
        leave.wait(60)

    other, before = threading.Thread(target=hold), counts()
    with one_blas_thread():
        other.start()
        entered.wait(60)
    during = counts()
    leave.set()
    other.join()
    assert 1 in during and counts() == before


class PerThreadLibrary(threading.local):
    num_threads = 4

    def __init__(self, api, layer):
        self.internal_api, self.threading_layer = api, layer

    def set_num_threads(self, count):
        self.num_threads = count


@pytest.mark.parametrize("build", [("openblas", "openmp"), ("mkl", "intel")])
def test_a_limit_kept_per_thread_is_set_in_the_caller(monkeypatch, build):
    library = PerThreadLibrary(*build)
    monkeypatch.setattr(blas, "_libraries", lambda: [library])
    with one_blas_thread():
        with one_blas_thread(), ThreadPoolExecutor(1) as pool:
            assert pool.submit(one_blas_thread()(lambda: library.num_threads)).result() == 1
        assert library.num_threads == 1
    assert library.num_threads == 4
