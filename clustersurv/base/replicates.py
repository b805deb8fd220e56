"""Running many seeded replicates, serially or through joblib."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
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
        self.shown = False

    def update(self, done: int) -> None:
        now, finished = time.monotonic(), done == self.total
        is_long = now - self.began > _QUIET_SECONDS and (self.shown or not finished)
        if (is_long if self.wanted is None else self.wanted) and (
            finished or now - self.last > 0.5
        ):
            left = (now - self.began) * (self.total - done) / done
            ending = f"{now - self.began:.0f} s\n" if finished else f"about {left:.0f} s left  "
            print(
                f"\r{self.label}: {done} of {self.total}, {ending}",
                end="",
                file=sys.stderr,
                flush=True,
            )
            self.last, self.shown = now, True


def _run_some(task: Callable[[int], Value], numbers: range) -> list[Value]:
    return [task(number) for number in numbers]


def _seeded(task: Callable[[np.random.Generator], Value], entropy: int, number: int) -> Value:
    return task(np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(number,))))


def _in_parallel(task: Any, count: int, n_jobs: int | None) -> Iterator[list[Any]]:
    try:
        import joblib
    except ImportError:
        raise ImportError("n_jobs needs joblib: pip install joblib.") from None
    workers = joblib.effective_n_jobs(n_jobs)
    size = max(count // (8 * workers), 1)
    chunks = [range(first, min(first + size, count)) for first in range(0, count, size)]
    with joblib.Parallel(n_jobs) as parallel:
        # Rounds give progress on every backend, including those that cannot stream results.
        for first in range(0, len(chunks), 2 * workers):
            some = chunks[first : first + 2 * workers]
            yield from parallel(joblib.delayed(_run_some)(task, chunk) for chunk in some)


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
    if serial:
        chunks: Iterator[list[Value]] = ([task(i)] for i in range(count))
    else:
        chunks = _in_parallel(task, count, n_jobs)
    results: list[Value] = []
    meter = _Progress(label, count, progress)
    for chunk in chunks:
        results += chunk
        meter.update(len(results))
    return results
