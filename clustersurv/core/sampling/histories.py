"""Drawing subjects' histories of recurrences and death."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import TIE_TOLERANCE, Array
from ..segments import Segments
from .times import Quantile

MAX_EVENTS = 20_000_000


class Histories(NamedTuple):
    """Start-stop rows, in order of subject and time."""

    window: Array  # the period at risk in which each lies
    start: Array
    stop: Array
    cause: Array  # 0 if censored, 1 for a recurrence and 2 for death


@np.errstate(all="ignore")
def draw_histories(
    subjects: Array,
    start: Array,
    stop: Array,
    quantiles: tuple[Quantile, Quantile],
    shifts: tuple[Array, Array],
    generator: np.random.Generator,
) -> Histories:
    """Draw over periods at risk that are sorted by subject and time.

    The quantiles are those of each period's first recurrence and of death, given its start, and
    ``shifts`` are the log frailties on each.
    """
    periods, runs = np.arange(len(start)), Segments.of_runs(subjects)
    least = start * (1 + 4 * TIE_TOLERANCE)
    death = np.maximum(quantiles[1](periods, shifts[1], generator.random(len(periods))), least)
    dies = death <= stop
    alive = periods[runs.cumsum(1.0 * dies) - dies == 0]
    end, parts = np.minimum(death, stop), [(alive, np.minimum(death, stop)[alive], 2 * dies[alive])]
    active, reached, width, total = alive, np.zeros(len(alive)), 2, 0
    while len(active):
        if (total := total + len(active) * width) > 4 * MAX_EVENTS:
            raise ValueError(
                f"These histories would have more than about {MAX_EVENTS:,} events. Lower the "
                "rate, theta or the follow-up."
            )
        levels = reached[:, None] + generator.standard_exponential((len(active), width)).cumsum(1)
        # The time at which the cumulative rate reaches a level is where a scaled rate reaches one.
        own = np.repeat(active, width)
        times = quantiles[0](
            own, shifts[0][own] - np.log(levels).ravel(), np.full(len(own), 1 - 1 / np.e)
        )
        inside = times < end[own]
        parts.append((own[inside], times[inside], np.ones(inside.sum(), np.intp)))
        more = inside[width - 1 :: width]
        active, reached, width = active[more], levels[more, -1], 2 * width
    window, times, cause = (np.concatenate(values) for values in zip(*parts, strict=True))
    order = np.lexsort((cause != 1, times, window))
    window, times, cause = window[order], times[order], cause[order]
    # A recurrence that rounding cannot tell from its neighbour would leave an empty row.
    rows = Segments.of_runs(window)
    after = times > rows.lag(times, start[window[rows.starts]]) * (1 + 2 * TIE_TOLERANCE)
    kept = np.flatnonzero((cause != 1) | (after & (times * (1 + 2 * TIE_TOLERANCE) < end[window])))
    window, times, rows = window[kept], times[kept], Segments.of_runs(window[kept])
    return Histories(window, rows.lag(times, start[window[rows.starts]]), times, cause[kept])
