"""Sharing and bounding the passes that the limits of step curves take."""

from __future__ import annotations

import numpy as np

from ....exceptions import DataError
from ...arrays import Array
from ...segments import Segments, unsort

#: The most steps of curves, or fitted rows, that a request may visit. They take a minute or more.
MAX_VISITS = 5_000_000_000


def check_visits(count: float, each: float, what: str, of_each: str, multiple: int = 1) -> None:
    """Refuse ``count`` passes, named by ``what``, over ``each`` items, named by ``of_each``.

    Visits that are quicker than most are allowed a ``multiple`` of the limit.
    """
    if count * each > (most := multiple * MAX_VISITS):
        raise DataError(
            f"This prediction would take too long: it needs {count:,.0f} {what}, each over "
            f"{each:,.0f} {of_each}, and their product may be {most:,} at most. Ask for "
            "fewer rows or times, or round the times before fitting."
        )


def layers_of(parts: Array) -> Array:
    """Number the sums within each independent part of the data. A layer can share one pass."""
    order = np.argsort(parts, kind="stable")
    return unsort(Segments.of_runs(parts[order]).rank, order)
