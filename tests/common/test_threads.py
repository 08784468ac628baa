"""Threads, forks, interrupts and memory."""

import _thread
import multiprocessing
import signal
import subprocess
import sys
import threading
import time
import tracemalloc
import weakref
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import joblib
import numpy as np
import oracle
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import ghmm
from ghmm import GraphHeatMixture
from ghmm._common import blas, threads
from ghmm._graphs.heat import HeatModel


def fit(X, n_components=2, **settings):
    return GraphHeatMixture(n_components, random_state=0, **settings).fit(X)


def blas_threads():
    return [found["num_threads"] for found in threadpool_info() if found["user_api"] == "blas"]


@pytest.mark.parametrize(("n_rows", "n_nodes", "init"), [(500, 30, "auto"), (40_000, 30, "random")])
def test_any_number_of_threads_gives_the_same_bits(estimator, n_rows, n_nodes, init):
    X = ghmm.datasets.make_heat_mixture(
        n_rows, n_nodes, edge_probability=0.2, tau=0.2, random_state=0
    ).X
    first, *others = (
        estimator(2, init_params=init, n_init=2, random_state=0, n_jobs=n).fit(X)
        for n in (1, 5, -1)
    )
    for other in others:
        oracle.assert_same_fit(first, other)
        np.testing.assert_array_equal(first.score_samples(X), other.score_samples(X))


def test_two_fits_at_once_and_blas_is_restored(small):
    expected = fit(small.X)
    with threadpool_limits(2):
        before = blas_threads()
        with ThreadPoolExecutor(2) as pool:
            for model in pool.map(fit, [small.X] * 4):
                oracle.assert_same_fit(model, expected)
        with pytest.raises(ValueError):
            fit(small.X * np.inf)
        assert blas_threads() == before


def test_blas_is_held_until_the_last_of_two_threads_is_done():
    if not blas_threads():
        pytest.skip("threadpoolctl does not control this BLAS")
    first, second = threads.working(1), threads.working(1)
    with threadpool_limits(2), ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        before = blas_threads()
        one.submit(first.__enter__).result()
        other.submit(second.__enter__).result()
        one.submit(first.__exit__, None, None, None).result()
        during = other.submit(blas_threads).result()
        other.submit(second.__exit__, None, None, None).result()
        assert set(during) == {1} and blas_threads() == before


def test_other_threads_can_limit_blas_after_a_fit(small):
    def limited():
        with threadpool_limits(1):
            return blas_threads()

    fit(small.X)
    with ThreadPoolExecutor(1) as other:
        assert set(other.submit(limited).result()) <= {1}


@pytest.mark.parametrize("product", ["A @ A", "dgemm(1.0, A, A)"])
def test_calls_do_not_stall_a_thread_that_is_inside_blas(product):
    code = f"""
import threading, time
import numpy as np
from scipy.linalg.blas import dgemm
from ghmm._common import working

def call():
    for _ in range(100):
        with working(1):
            time.sleep(0.001)
        time.sleep(0.001)

A, found, other = np.ones((200, 200)), set(), threading.Thread(target=call)
other.start()
while other.is_alive():
    found.add(({product})[-1, -1])
assert found == {{200}}
"""
    subprocess.run([sys.executable, "-P", "-c", code], check=True, timeout=60)


def test_a_limit_that_is_each_threads_own_is_set_in_each(monkeypatch):
    class OnOpenMP(threading.local):
        num_threads = 4

        def set_num_threads(self, n):
            self.num_threads = n

    library, meeting = OnOpenMP(), threading.Barrier(3, timeout=60)
    monkeypatch.setattr(blas, "_libraries", lambda: [library])

    def look(_):
        meeting.wait()
        return library.num_threads

    with threads.working(3) as workers:
        assert library.num_threads == 1
        assert workers.interruptibly(lambda: workers.map(look, range(3), np.inf)) == [1, 1, 1]
    assert library.num_threads == 4


def test_default_follows_the_limit_on_blas():
    if not blas_threads():
        pytest.skip("threadpoolctl does not control this BLAS")
    with threadpool_limits(1), threads.working(None) as workers:
        assert workers.n_threads == 1


def test_sums_keep_their_order_and_errors_surface():
    with threads.working(4) as workers:
        assert workers.sum(lambda i: [i], range(200), np.inf) == list(range(200))
        nested = workers.map(lambda i: sum(workers.map(abs, range(i), np.inf)), range(60), np.inf)
        assert nested == [i * (i - 1) // 2 for i in range(60)]
        with pytest.raises(ZeroDivisionError):
            workers.map(lambda i: 1 / (i - 150), range(200), np.inf)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning", "ignore:.*fork:RuntimeWarning")
@pytest.mark.skipif(multiprocessing.get_all_start_methods()[0] == "spawn", reason="no safe fork")
def test_fit_after_a_fork_during_another(small):
    expected = fit(small.X, n_jobs=2)
    with threads.working(2), multiprocessing.get_context("fork").Pool(1) as pool:
        found = pool.apply_async(GraphHeatMixture(2, random_state=0, n_jobs=2).fit, (small.X,)).get(
            60
        )
    oracle.assert_same_fit(found, expected)


@pytest.mark.slow
def test_inside_joblib_workers(small):
    task = joblib.delayed(GraphHeatMixture(2, random_state=0).fit)
    for model in joblib.Parallel(2)(task(small.X) for _ in range(2)):
        oracle.assert_same_fit(model, fit(small.X))


@pytest.fixture
def interruptible():
    """A process started in the background inherits an ignored SIGINT."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_does_not_wait_for_a_running_kernel(small, monkeypatch, interruptible):
    model, before = fit(small.X, n_jobs=1), blas_threads()
    released, running = threading.Event(), []
    update = HeatModel.update

    def stuck(*arguments):
        if not running:
            running.append(threading.current_thread())
            _thread.interrupt_main()
            released.wait(60)
        return update(*arguments)

    monkeypatch.setattr(HeatModel, "update", stuck)
    with pytest.raises(KeyboardInterrupt):
        model.set_params(tol=0, max_iter=10**5).fit(small.X[:, :4])
    assert running[0].is_alive() and blas_threads() == before
    released.set()
    running[0].join(60)
    assert not running[0].is_alive()
    oracle.assert_valid(model, small.X)


@pytest.mark.slow
def test_a_large_table_is_not_copied(small):
    X = np.tile(small.X.astype("f4"), (16_000, 1))
    tracemalloc.start()
    fit(X, n_jobs=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.15 * X.nbytes


@pytest.mark.parametrize(
    "start",
    [
        "threading.Thread(target=lambda: (threading.main_thread().join(), fit())).start()",
        "atexit.register(fit)",
    ],
)
def test_a_first_fit_after_the_main_thread_has_ended(start):
    code = f"""
import atexit, threading, ghmm
def fit():
    X = ghmm.datasets.make_heat_mixture(3000, random_state=0).X
    print(ghmm.GraphHeatMixture(2, n_jobs=2, random_state=0).fit(X).converged_)
{start}"""
    result = subprocess.run([sys.executable, "-P", "-c", code], capture_output=True, text=True)
    assert result.stdout.strip() == "True", result.stderr


class Library(SimpleNamespace):
    internal_api, threading_layer = "openblas", "pthreads"
    __hash__ = object.__hash__

    def set_num_threads(self, n):
        self.num_threads = n


SERIAL = Library(num_threads=1, threading_layer="disabled")


@pytest.mark.parametrize(
    ("libraries", "limit", "platform", "expected"),
    [
        ([Library(num_threads=6), SERIAL], None, "linux", 6),
        ([SERIAL], "3", "linux", 3),
        ([], "3", "darwin", 3),
        ([], None, "darwin", 200),
        ([Library(num_threads=200)], None, "linux", 64),
        ([Library(num_threads=200)], None, "win32", 24),
        ([Library(num_threads=200, internal_api="mkl")], None, "linux", 200),
    ],
)
def test_the_default_number_of_threads(monkeypatch, libraries, limit, platform, expected):
    monkeypatch.setattr(blas, "_libraries", lambda: libraries)
    monkeypatch.setattr(blas, "sys", SimpleNamespace(platform=platform, maxsize=sys.maxsize))
    monkeypatch.setattr(threads, "_n_cores", lambda: 200)
    monkeypatch.setattr(blas.os, "environ", {"VECLIB_MAXIMUM_THREADS": limit} if limit else {})
    with threads.working(None) as workers:
        assert workers.n_threads == expected


def test_calls_side_by_side_share_the_cap(monkeypatch):
    monkeypatch.setattr(threads, "most_callers", lambda: 5)
    with threads.working(50) as first, threads.working(50) as second:
        for workers in (first, second):
            assert workers.map(abs, range(99), np.inf) == list(range(99))
        assert sum(thread.name == "ghmm" for thread in threading.enumerate()) == 5


def test_an_idle_helper_keeps_no_result_alive():
    def slow_on_the_caller(_):
        both.wait(10)
        time.sleep(0.05 * (threading.current_thread() is threading.main_thread()))
        return np.zeros(1)

    both = threading.Barrier(2)
    with threads.working(2) as workers:
        for _ in range(5):
            kept = [*map(weakref.ref, workers.map(slow_on_the_caller, range(2), 1e12))]
            assert [own() for own in kept] == [None, None]
