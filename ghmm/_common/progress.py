"""The progress bar of a verbose fit."""

import math
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

_TOTAL = 1000
# Short enough to leave the bar 30 of 80 columns.
_FORMAT = "{desc:<20} {percentage:3.0f}%|{bar}| {elapsed}{postfix}"


class Progress:
    """Shows the share of the expected work that is done. Without a bar it does nothing.

    Each stage has a fixed part of the bar. It nears the end of that part as its steps add up,
    however many it turns out to need, so the bar never moves back and is full only at the end.
    """

    def __init__(self, bar: Any = None) -> None:
        self._bar = bar
        self._lock = threading.Lock()
        self._parts: dict[tuple[int, str], tuple[float, float, float]] = {}
        self._part = 0.0, 0.0, 1.0
        self._n_steps = self._n_iterations = 0

    def plan(self, stages: Mapping[tuple[int, str], tuple[float, float]]) -> None:
        """Share the bar among stages, given by K and name their steps and a step's work."""
        unit, start = 0.99 * _TOTAL / sum(n * cost for n, cost in stages.values()), 0.0
        for key, (n_steps, cost) in stages.items():
            self._parts[key] = start, unit * n_steps * cost, n_steps
            start += unit * n_steps * cost

    def enter(self, n_components: int, name: str) -> None:
        if self._bar is not None:
            with self._lock:
                self._part, self._n_steps = self._parts.get((n_components, name), self._part), 0
                self._bar.set_description_str(f"K={n_components} {name}", refresh=False)
                self._advance()
                self._bar.refresh()

    def step(self) -> None:
        if self._bar is not None:
            with self._lock:
                self._n_steps += 1
                self._advance()

    def iteration(self) -> None:
        if self._bar is not None:
            with self._lock:
                self._n_iterations += 1
                self._bar.set_postfix_str(f"{self._n_iterations} iterations", refresh=False)
            self.step()

    def _advance(self) -> None:
        start, width, expected = self._part
        reached = int(start + width * math.tanh(self._n_steps / expected))
        self._bar.update(max(reached - self._bar.n, 0))


@contextmanager
def showing_progress(verbose: int) -> Iterator[Progress]:
    if not verbose:
        yield Progress()
        return
    with warnings.catch_warnings():
        # Without ipywidgets a notebook gets the text bar, which needs no apology.
        warnings.filterwarnings("ignore", "IProgress not found")
        from tqdm.auto import tqdm

    with tqdm(total=_TOTAL, miniters=0, bar_format=_FORMAT) as bar:
        yield Progress(bar)
        bar.update(_TOTAL - bar.n)
