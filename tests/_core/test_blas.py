import threading

from threadpoolctl import threadpool_info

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
