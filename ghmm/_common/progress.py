"""The progress bar of a verbose fit."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Progress:
    """Counts EM runs on a bar and iterations beside it. Without a bar it does nothing."""

    def __init__(self, bar: Any = None) -> None:
        self._bar = bar
        self._lock = threading.Lock()
        self._n_iterations = 0

    def plan(self, stage: str, n_runs: int) -> None:
        """Announce more runs. The search decides on them as it goes, so the total grows."""
        if self._bar is not None:
            with self._lock:
                self._bar.total += n_runs
                self._bar.set_description_str(stage)

    def iteration(self, log_likelihood: float) -> None:
        if self._bar is not None:
            with self._lock:
                self._n_iterations += 1
                self._bar.set_postfix_str(
                    f"{self._n_iterations} iterations, log-likelihood {log_likelihood:.4f}",
                    refresh=False,
                )
                self._bar.update(0)

    def run_ended(self) -> None:
        if self._bar is not None:
            with self._lock:
                self._bar.update(1)


@contextmanager
def showing_progress(verbose: int) -> Iterator[Progress]:
    if not verbose:
        yield Progress()
        return
    from tqdm.auto import tqdm

    with tqdm(total=0, unit="run", miniters=0) as bar:
        yield Progress(bar)
