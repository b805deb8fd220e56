"""The cluster bootstrap, for any statistic of the rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..core.arrays import Array
from ..core.rows import Rows
from ..core.segments import group_rows
from ..exceptions import DataError
from .estimate import Caveat
from .replicates import run_replicates

#: The keywords of a bootstrap, with their defaults. A fixed seed makes every fit repeatable.
DEFAULTS = {"n_boot": 500, "seed": 0, "n_jobs": None, "progress": None}

#: Maps resampled rows to numbers, or to None if there is no answer on them.
Statistic = Callable[[Rows], "Array | None"]


class _Resampler:
    def __init__(self, rows: Rows, statistic: Statistic) -> None:
        self.rows, self.statistic = rows, statistic
        self.order, self.segments = group_rows(rows.clusters)

    def __call__(self, generator: np.random.Generator) -> Array | None:
        count = self.segments.count
        chosen, segments = self.segments.select(generator.integers(count, size=count))
        rows = self.rows.take(self.order[chosen])
        # A cluster drawn twice is two clusters.
        rows = rows if rows.groups is None else replace(rows, groups=segments.owner)
        return statistic_or_none(self.statistic, rows)


def statistic_or_none(statistic: Statistic, rows: Rows) -> Array | None:
    """Return the statistic on a resample, or None if the resample does not allow one."""
    try:
        with np.errstate(all="ignore"):
            return statistic(rows) if rows.status.any() else None
    except (DataError, np.linalg.LinAlgError):
        return None


def bootstrap(rows: Rows, statistic: Statistic, **keywords: object) -> tuple[Array, int]:
    """Return the statistic on each resample of the clusters that gave one, and how many did not.

    Without clusters, rows are resampled. A row or cluster keeps its weight.
    """
    given: dict = DEFAULTS | keywords
    if rows.clusters.max() < 1:
        raise DataError("The bootstrap needs at least two clusters, and there is one.")
    task = _Resampler(rows, statistic)
    found = run_replicates(
        task, given["n_boot"], given["seed"], given["n_jobs"], given["progress"], "Bootstrap"
    )
    values = [value for value in found if value is not None]
    if len(values) < 2:
        raise DataError(
            f"Only {len(values)} of {len(found)} bootstrap resamples could be fitted. Simplify the "
            "model, or use another cov_type."
        )
    return np.array(values), len(found) - len(values)


def failure_caveats(succeeded: int, failed: int) -> list[Caveat]:
    """Warn when so many resamples failed that the rest may be unrepresentative."""
    if failed <= 0.02 * (succeeded + failed):
        return []
    message = (
        f"{failed} of {succeeded + failed} bootstrap resamples had no estimate and were left out, "
        "so the errors may be too small. A rare level or few events is the usual cause."
    )
    return [Caveat("bias", message)]
