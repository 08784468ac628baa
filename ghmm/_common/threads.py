"""Plain threads over kernels that release the GIL, and the bar that shows how far they are.

Beneath them, BLAS is held to one thread.
"""

import contextvars
import functools
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, wait
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import joblib
import numpy as np

from ghmm._common.blas import SHARED_LIMIT, most_callers, own_limit, start_thread
from ghmm._common.types import R, T

_TOTAL = 1000
# Short enough to leave the bar 30 of 80 columns.
_FORMAT = "{desc:<20} {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
# Floating-point operations below which a task is quicker than handing it to another thread.
_WORTH_A_THREAD = 5e7
# The same while no thread is free, when queueing it only pays if one soon will be.
_WORTH_QUEUEING = 2e8


class Progress:
    """Shows the work that is done, in floating-point operations. Without a bar it does nothing.

    The expected work fills three quarters of the bar. More fills ever less of the rest, so the bar
    never moves back and is full only at the end.
    """

    def __init__(self) -> None:
        self._bar: Any = None
        self._lock = threading.Lock()
        self._done, self._expected, self._n_iterations = 0.0, 1.0, 0

    def enter(self, n_components: int, stage: str) -> None:
        if self._bar is not None:
            self._bar.set_description_str(f"K={n_components} {stage}", refresh=False)

    def advance(self, work: float) -> None:
        if (bar := self._bar) is not None:
            with self._lock:
                self._done += work / self._expected
                bar.update(int(0.99 * _TOTAL * (1 - (1 + self._done) ** -2)) - bar.n)

    def iteration(self, work: float) -> None:
        if (bar := self._bar) is not None:
            self._n_iterations += 1
            bar.set_postfix_str(f"{self._n_iterations} iterations", refresh=False)
            self.advance(work)

    @contextmanager
    def shown(self, expected: float) -> Iterator[None]:
        with warnings.catch_warnings():
            # Without ipywidgets a notebook gets the text bar, which needs no apology.
            warnings.filterwarnings("ignore", "IProgress not found")
            from tqdm.auto import tqdm

        with tqdm(total=_TOTAL, miniters=0, bar_format=_FORMAT) as bar:
            self._bar, self._expected = bar, expected
            yield
            bar.update(_TOTAL - bar.n)


def update_cost(n_nodes: int) -> float:
    """One cluster's M-step, as the matrix-product operations that take the same time."""
    return 40.0 * n_nodes**3 + 2e4 * n_nodes**2


@functools.cache
def _n_cores() -> int:
    return int(joblib.cpu_count())


def _as_thread(function: Callable[[], R]) -> Callable[[], R]:
    """Return `function` for a new thread to run, in the caller's context and with BLAS held."""
    return functools.partial(contextvars.copy_context().run, own_limit()(function))


@dataclass(eq=False)
class _Job:
    """One call of `map`: the items that no thread has taken, and how many have yet to end."""

    task: Callable[[Any], Any]
    pending: deque[tuple[int, Any]]
    results: list[Any]
    n_unfinished: int
    error: BaseException | None = None


class Workers:
    """The threads of one call. No result depends on their number."""

    def __init__(self, n_threads: int) -> None:
        self.n_threads = min(n_threads, most_callers())
        self.progress = Progress()
        # An array, so that kernels can poll it without the GIL.
        self.stop = np.zeros(1, dtype=np.uint8)
        # The caller of `map` works too, which also lets calls nest without deadlock.
        self._helpers: list[threading.Thread] = []
        self._jobs: list[_Job] = []
        self._changed = threading.Condition()

    def check(self) -> None:
        """Abandon the work if the call has ended, as it does on Ctrl-C."""
        if self.stop[0]:
            raise CancelledError

    def map(self, function: Callable[[T], R], items: Sequence[T], cost: float) -> list[R]:
        """Apply `function` to items that each take about `cost` floating-point operations."""

        def task(item: T) -> R:
            self.check()
            result = function(item)
            self.progress.advance(cost)
            return result

        if len(items) < 2 or not self._worth_sharing(cost, len(items)):
            return [*map(task, items)]
        job = _Job(task, deque(enumerate(items)), [None] * len(items), len(items))
        with self._changed:
            self._jobs.append(job)
            n_waiting = sum(len(other.pending) for other in self._jobs)
            for _ in range(min(self.n_threads - 1 - len(self._helpers), n_waiting - 1)):
                # Calls in other threads have helpers too, and BLAS has room for only so many.
                if sum(own.name == "ghmm" for own in threading.enumerate()) < most_callers():
                    self._helpers += filter(None, [start_thread(_as_thread(self._work))])
            self._changed.notify(len(items) - 1)
        self._work(job)
        if job.error is not None:
            raise job.error
        return job.results

    def _worth_sharing(self, cost: float, n_tasks: int) -> bool:
        # A thread that has been woken stays awake, so many tasks share that price.
        if cost * max(1, n_tasks / 8) < _WORTH_A_THREAD or self.n_threads == 1:
            return False
        # Unlocked, since a stale answer changes only who does the work.
        outermost = self._jobs[:1]
        busy = bool(outermost) and outermost[0].n_unfinished >= self.n_threads
        return not busy or cost > _WORTH_QUEUEING

    def _work(self, own: _Job | None = None) -> None:
        """Run tasks until the thread's own job is done, or for a helper, until the call ends.

        A thread that waits for its job helps with later ones, which are nested in running tasks.
        It leaves earlier ones alone: their tasks are long, and would hold up its own.
        """
        while self._run_next(own):
            pass

    def _run_next(self, own: _Job | None) -> bool:
        with self._changed:
            while True:
                if self.stop[0] if own is None else own.n_unfinished == 0:
                    # In place, or an idle helper's list would keep the job's arrays alive.
                    self._jobs[:] = [job for job in self._jobs if job is not own]
                    return False
                jobs = self._jobs if own is None else self._jobs[self._jobs.index(own) :]
                if job := next((job for job in jobs if job.pending), None):
                    break
                self._changed.wait()
            position, item = job.pending.popleft()
        try:
            job.results[position] = job.task(item)
        except BaseException as error:
            job.error = job.error or error
        with self._changed:
            job.n_unfinished -= 1 + (len(job.pending) if job.error else 0)
            if job.error:
                job.pending.clear()
            if job.n_unfinished == 0:
                self._changed.notify_all()
        return True

    def sum(self, function: Callable[[T], Any], items: Sequence[T], cost: float) -> Any:
        """Add up the results in the items' order, keeping only those that await their turn."""
        lock = threading.Lock()
        waiting: dict[int, Any] = {}
        total, turn = None, 0

        def add(position: int) -> None:
            nonlocal total, turn
            result = function(items[position])
            with lock:
                waiting[position] = result
                while turn in waiting:
                    total = waiting.pop(turn) if total is None else total + waiting.pop(turn)
                    turn += 1

        self.map(add, range(len(items)), cost)
        return total

    def interruptibly(self, function: Callable[[], R]) -> R:
        """Run `function` in another thread, so that Ctrl-C never waits for a long LAPACK call."""
        future: Future[R] = Future()

        def run() -> None:
            try:
                future.set_result(function())
            except BaseException as error:
                future.set_exception(error)

        # Only the main thread is ever interrupted.
        main = threading.current_thread() is threading.main_thread()
        if not (runner := main and start_thread(_as_thread(run))):
            return function()
        # On Windows a wait without a timeout ignores Ctrl-C.
        while not wait([future], timeout=0.1).done:
            self.progress.advance(0)
        runner.join()
        return future.result()

    def close(self) -> list[threading.Thread]:
        """End the work, and return the helpers, which may still be in a kernel."""
        with self._changed:
            self.stop[0] = 1
            self._changed.notify_all()
        return self._helpers


@contextmanager
def working(n_jobs: int | None) -> Iterator[Workers]:
    """Yield `n_jobs` workers: as many as BLAS would use for None, counting back if negative."""
    with SHARED_LIMIT.held() as default, own_limit():
        if n_jobs is None:
            n_jobs = min(default or _n_cores(), _n_cores())
        workers = Workers(n_jobs if n_jobs > 0 else max(_n_cores() + 1 + n_jobs, 1))
        try:
            yield workers
        finally:
            helpers = workers.close()
        for helper in helpers:
            helper.join()
