"""Choosing and checking the knots of a baseline hazard."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...core.arrays import Array
from ...core.parametric.baselines import KNOTTED, Piecewise
from ...core.risk_sets import rank_times, tie_upper_limit
from ...core.rows import Rows
from ...exceptions import DataError
from ...formula.columns.values import label_text
from ...formula.sample import Sample

MAX_KNOTS = 100


def read_knots(given: Any, baseline: str) -> list[float]:
    """Check the knots that a user gave."""
    values = np.asarray(given)
    if values.ndim != 1 or values.dtype.kind not in "iuf":
        raise ValueError(
            "`knots` must be a list of times in the response's unit, such as [30, 90, 180], and "
            "not a count. Leave it out for knots at the quartiles of the event times."
        )
    knots, fewest = values.astype(float), KNOTTED[baseline].min_knots
    if not fewest <= len(knots) <= MAX_KNOTS:
        raise ValueError(
            f"baseline={baseline!r} takes {fewest} to {MAX_KNOTS} knots, not {len(knots)}."
        )
    is_positive = np.isfinite(knots).all() and knots[0] > 0
    if not (is_positive and (knots[1:] > tie_upper_limit(knots[:-1])).all()):
        raise ValueError(
            f"`knots` must be positive, finite and increasing, not {knots.tolist()}. They are "
            "times, not log times; leave out zero and infinity."
        )
    return knots.tolist()


def default_knots(sample: Sample, baseline: str) -> list[float]:
    """Place knots by the event times, counting whole weights as repeated rows."""
    knots = _piecewise_knots(sample) if baseline == "piecewise" else _spline_knots(sample)
    if len(knots) < KNOTTED[baseline].min_knots:
        where = " in some stratum" if "strata" in sample.labels and baseline == "piecewise" else ""
        raise DataError(
            f"There are too few distinct event times{where} to place the knots of a {baseline} "
            "baseline. Give `knots`, or use baseline='weibull' or 'exponential'."
        )
    return knots


def _sorted_events(sample: Sample, fraction: float) -> tuple[Array, Array]:
    rows = sample.rows
    times = rows.point_times(fraction)[rows.status]
    order = np.argsort(times)
    return times[order], rows.case_weights[rows.status][order]


def _spline_knots(sample: Sample) -> list[float]:
    times, weights = _sorted_events(sample, 0.5)
    if sample.weight_type == "sampling" or (weights != np.round(weights)).any():
        weights = weights / weights.mean()
    count = min(5, len(rank_times(times)[2]), _most_spline_knots(sample))
    if count < 2:
        return []
    cumulative = np.cumsum(weights)
    places = np.linspace(0, cumulative[-1] - 1, count)
    below = np.floor(places)
    neighbours = np.searchsorted(cumulative, [below + 0.5, below + 1.5])
    low, high = times[np.minimum(neighbours, len(times) - 1)]
    knots = low * (high / low) ** (places - below)
    knots[0], knots[-1] = times[0], times[-1]
    return rank_times(knots)[2].tolist()


def _rows_by_stratum(sample: Sample) -> list[tuple[str, Rows]]:
    """Split the rows, and word each stratum for a message."""
    rows = sample.rows.without_covariates()
    if rows.strata is None:
        return [("", rows)]
    return [
        (f" in stratum {label_text(label)}", rows.take(np.flatnonzero(rows.strata == stratum)))
        for stratum, label in enumerate(sample.labels["strata"])
    ]


def _most_spline_knots(sample: Sample) -> int:
    """Without exact events, only the cumulative hazard at each time in the data is estimable."""
    most = MAX_KNOTS
    for _, rows in _rows_by_stratum(sample) if sample.rows.upper is not None else []:
        if not rows.exact.any():
            times = np.concatenate([rows.entry_times, rows.time, rows.point_times(1.0)])
            most = min(most, len(rank_times(times)[2]) - 1)
    return most


def _piecewise_knots(sample: Sample) -> list[float]:
    # Intervals tell hazards apart only at visits, so their upper ends stand for them.
    times, weights = _sorted_events(sample, 1.0)
    cumulative = np.cumsum(weights) / weights.sum()
    knots: list[float] = []
    quartiles = times[np.searchsorted(tie_upper_limit(cumulative), [0.25, 0.5, 0.75])]
    for quartile in rank_times(quartiles)[2]:
        if _events_by_piece(sample, [*knots, quartile], anywhere=False).all():
            knots.append(float(quartile))
    return knots


def _events_by_piece(sample: Sample, knots: list[float], anywhere: bool) -> Array:
    """Count by (stratum, piece). An interval counts where it ends, or anywhere that it reaches."""
    events = sample.rows.without_covariates().take(np.flatnonzero(sample.rows.status))
    first = last = Piecewise(knots).piece(events.point_times(1.0))
    if anywhere:
        first = np.minimum(np.searchsorted(knots, tie_upper_limit(events.time), side="right"), last)
    strata = events.stratum_codes
    changes = np.zeros((sample.n_strata, len(knots) + 2), dtype=np.intp)
    np.add.at(changes, (strata, first), 1)
    np.add.at(changes, (strata, last + 1), -1)
    return changes.cumsum(axis=1)[:, :-1]


def check_pieces(sample: Sample, knots: list[float]) -> None:
    """Refuse a piece of constant hazard in which no event can have happened."""
    for stratum, piece in np.argwhere(_events_by_piece(sample, knots, anywhere=True) == 0):
        span = f"after time {knots[piece - 1]:g}" if piece else "from time 0"
        span += f" up to {knots[piece]:g}" if piece < len(knots) else ""
        if "strata" in sample.labels:
            span += f" in stratum {label_text(sample.labels['strata'][stratum])}"
        raise DataError(
            f"There are no events {span}, so the log hazard of that piece has no finite estimate. "
            f"Remove the knot at {knots[max(piece - 1, 0)]:g}, or leave `knots` out. An event on "
            "a knot belongs to the piece that ends there."
        )


def check_visits(sample: Sample, baseline: str, knots: list[float]) -> None:
    """Refuse knots closer together than interval-censored rows can resolve.

    The likelihood would be flat in some direction, along which a search can seem to converge.
    """
    if baseline == "spline":
        if len(knots) > (most := _most_spline_knots(sample)):
            raise DataError(
                f"No event time is exact, and the visits cut follow-up into {most} periods, so the "
                f"data cannot determine a spline with {len(knots)} knots. Give fewer `knots`."
            )
        return
    if sample.rows.upper is None or _events_by_piece(sample, knots, anywhere=False).all():
        return
    starts, ends = np.append(0.0, knots)[:, None], np.append(knots, np.inf)[:, None]
    for where, rows in _rows_by_stratum(sample):
        # The hazards enter only at exact events, and by the time that these spans spend in each.
        low = np.append(rows.entry_times, rows.time)
        high = np.append(rows.time, rows.point_times(1.0))
        exposure = np.maximum(np.minimum(high, ends) - np.maximum(low, starts), 0)
        exposure /= exposure.max(axis=1, keepdims=True)
        events = np.bincount(Piecewise(knots).piece(rows.time[rows.exact]), minlength=len(starts))
        values, vectors = np.linalg.eigh(exposure @ exposure.T + np.diag(events))
        if values[0] < 1e-12 * values[-1]:
            piece = np.flatnonzero(np.abs(vectors[:, 0]) > 1e-6)[-1]
            knot = knots[max(piece - 1, 0)]
            raise DataError(
                f"No visit{where} tells the hazard before time {knot:g} from that after it. Remove "
                "that knot, or move it to the time of a visit."
            )
