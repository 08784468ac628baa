"""The progress bar of a verbose fit."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_TOTAL = 1000
# Short enough to leave the bar 30 of 80 columns.
_FORMAT = "{desc:<20} {percentage:3.0f}%|{bar}| {elapsed}{postfix}"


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
