"""Running many seeded replicates, serially or through joblib."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Generator
from contextlib import closing
from functools import partial
from numbers import Integral
from typing import Any, TypeVar

import numpy as np

Value = TypeVar("Value")
_QUIET_SECONDS = 5.0


class _Progress:
    """A line on standard error, shown from the start or only once a run proves long."""

    def __init__(self, label: str, total: int, wanted: bool | None) -> None:
        self.label, self.total, self.wanted = label, total, wanted
        self.began = self.last = time.monotonic()
        self.done, self.shown = 0, False
        if wanted:
            self._show("")

    def _show(self, ending: str) -> None:
        line = f"{self.label}: {self.done} of {self.total}{ending}"
        # The padding covers a longer line before it.
        print(f"\r{line:<{len(self.label) + 45}}", end="", file=sys.stderr, flush=True)
        self.last, self.shown = time.monotonic(), True

    def update(self, done: int) -> None:
        self.done, now = done, time.monotonic()
        is_due = now - self.began > _QUIET_SECONDS if self.wanted is None else self.wanted
        if is_due and done < self.total and now - self.last > 0.5:
            self._show(f", about {(now - self.began) * (self.total - done) / done:.0f} s left")

    def close(self) -> None:
        """End the line, also after an error or Ctrl-C."""
        if self.shown:
            stopped = "stopped after " * (self.done < self.total)
            self._show(f", {stopped}{time.monotonic() - self.began:.0f} s")
            print(file=sys.stderr, flush=True)


def _run_some(task: Callable[[int], Value], numbers: range) -> list[Value]:
    return [task(number) for number in numbers]


def _seeded(task: Callable[[np.random.Generator], Value], entropy: int, number: int) -> Value:
    return task(np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(number,))))


def _in_parallel(task: Any, count: int, n_jobs: int | None) -> Generator[list[Any], None, None]:
    try:
        import joblib
    except ImportError:
        raise ImportError("n_jobs needs joblib: pip install joblib.") from None
    workers, done, size = joblib.effective_n_jobs(n_jobs), 0, 1
    with joblib.Parallel(n_jobs) as parallel:
        # Rounds give progress on every backend, including those that cannot stream results.
        while done < count:
            began, stop = time.monotonic(), min(done + 4 * workers * size, count)
            size = -((done - stop) // (4 * workers))
            chunks = [range(first, min(first + size, stop)) for first in range(done, stop, size)]
            found = parallel(joblib.delayed(_run_some)(task, chunk) for chunk in chunks)
            yield [value for chunk in found for value in chunk]
            growth = _QUIET_SECONDS / max(time.monotonic() - began, 1e-3)
            done, size = stop, max(int(size * min(growth, 16)), 1)


def run_replicates(
    task: Callable[[np.random.Generator], Value],
    count: int,
    seed: Any,
    n_jobs: int | None = None,
    progress: bool | None = None,
    label: str = "Replicates",
) -> list[Value]:
    """Call ``task`` ``count`` times.

    Each call's generator depends on the seed and its own number alone, so the results do not
    depend on how the work is shared. ``n_jobs=None`` follows ``joblib.parallel_config``.
    """
    if not isinstance(count, Integral) or count < 2:
        raise ValueError(f"The number of replicates must be a whole number from 2, not {count!r}.")
    entropy = int(np.random.default_rng(seed).integers(2**63))
    return run_numbered(partial(_seeded, task, entropy), count, n_jobs, progress, label)


def run_numbered(
    task: Callable[[int], Value], count: int, n_jobs: int | None, progress: bool | None, label: str
) -> list[Value]:
    """Call ``task`` with 0, 1, ... up to ``count - 1``, and return the results in that order."""
    joblib = sys.modules.get("joblib")
    serial = n_jobs == 1 or (
        n_jobs is None and (joblib is None or joblib.effective_n_jobs(None) == 1)
    )
    chunks = ([task(i)] for i in range(count)) if serial else _in_parallel(task, count, n_jobs)
    results: list[Value] = []
    with closing(_Progress(label, count, progress)) as meter, closing(chunks):
        for chunk in chunks:
            results += chunk
            meter.update(len(results))
    return results
