"""Weighted averages of step curves and of their areas, with their derivatives."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..arrays import Array, chunks
from ..interpolation import Interpolation
from ..risk_sets import tie_upper_limit
from ..segments import Segments
from .baseline import StepBaseline

#: From a row's cumulative hazard u, its survival and that one's derivative by log u.
Transform = Callable[[Array], tuple[Array, Array]]
#: Up to this many rows times steps, interpolation saves nothing.
_FEW_CELLS = 1 << 16


def exponential(cumhaz: Array) -> tuple[Array, Array]:
    """Return exp(-u) and its derivative by log u: the ``Transform`` without a frailty."""
    survival = np.exp(-cumhaz)
    return survival, -cumhaz * survival


@dataclass(frozen=True)
class StepAverage:
    """Each row's survival or restricted mean, and the derivatives of their weighted sum."""

    by_row: Array  # (times, rows); NaN beyond the follow-up of the row's stratum
    by_log_risk: Array  # (times, rows)
    by_cumhaz: Array  # (times, event times): by the baseline's ``cumhaz``
    by_jump: Array  # (times, event times): by its jumps

    @classmethod
    def of(
        cls,
        baseline: StepBaseline,
        log_risk: Array,
        strata: Array,
        weights: Array,
        times: Array,
        is_area: bool,
        transform: Transform = exponential,
    ) -> StepAverage:
        """Average the curves ``transform(risk * cumhaz)``, or their areas up to the times.

        ``log_risk`` is not centred, as in ``StepCurves``. A curve is smooth in the log risk and in
        the log cumulative hazard, so large strata are interpolated in both.
        """
        log_risk = log_risk - baseline.log_centres[strata]
        log_cumhaz = np.log(baseline.cumhaz) if baseline.log_cumhaz is None else baseline.log_cumhaz
        by_row, by_log_risk = np.empty((2, len(times), len(strata)))
        by_level = np.zeros((len(times), len(log_cumhaz)))
        edges = np.searchsorted(baseline.strata, np.arange(len(baseline.follow_up) + 1))
        order = np.argsort(strata, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(strata[order])) + 1):
            stratum = strata[rows[0]]
            events = np.arange(edges[stratum], edges[stratum + 1])
            steps = _step_weights(baseline.times[events], times, is_area)
            used = np.flatnonzero(steps[:, 1:].any(axis=0))
            values, by_log_risk[:, rows], by_level[:, events[used]] = _weighted_sums(
                log_risk[rows],
                weights[rows],
                log_cumhaz[events[used]],
                steps[:, 1 + used],
                transform,
            )
            is_beyond = times > tie_upper_limit(baseline.follow_up[stratum])
            by_row[:, rows] = values + np.where(is_beyond, np.nan, steps[:, 0])[:, None]
        by_cumhaz = np.divide(by_level, baseline.cumhaz, out=by_level, where=by_level != 0)
        by_jump = Segments.of_runs(baseline.strata).cumsum(by_cumhaz, reverse=True)
        return cls(by_row, by_log_risk, by_cumhaz, by_jump)


@dataclass(frozen=True)
class AreaNodes:
    """An area under any smooth function of log H0, from that function at a few ``levels`` of H0."""

    before: float  # the time before the first step
    levels: Array
    weights: sparse.csr_matrix  # (nodes, event times): each node's share of each step's width
    widths: Array  # the sums of those

    @classmethod
    def of(cls, baseline: StepBaseline, stratum: int, time: float) -> AreaNodes:
        """Take one stratum's steps up to a time."""
        events = np.flatnonzero(baseline.strata == stratum)
        steps = _step_weights(baseline.times[events], np.array([time]), True)[0]
        used = np.flatnonzero(steps[1:] > 0) if steps[1:].any() else np.zeros(1, np.intp)
        grid = Interpolation.of(np.log(baseline.cumhaz[events[used]]))
        parts = steps[1 + used], (np.arange(len(used)), events[used])
        placed = sparse.csr_matrix(parts, shape=(len(used), len(baseline.times)))
        weights = (grid.matrix.T @ placed).tocsr()
        return cls(steps[0], np.exp(grid.nodes), weights, steps[1 + used] @ grid.matrix)


def _step_weights(event_times: Array, times: Array, is_area: bool) -> Array:
    """Weight each step, from that before any event: by its width, or by 1 if it holds the time."""
    if is_area:
        return np.diff(np.minimum(np.r_[0.0, event_times, np.inf], times[:, None]))
    count = np.searchsorted(event_times, tie_upper_limit(times), "right")
    return 1.0 * (count[:, None] == np.arange(len(event_times) + 1))


def _weighted_sums(
    log_risk: Array, weights: Array, log_cumhaz: Array, steps: Array, transform: Transform
) -> tuple[Array, Array, Array]:
    """Return each row's sum over the steps, and the average's derivatives by the two logs."""
    x, y, on_nodes, node_weights = log_risk, log_cumhaz, steps, weights
    is_large = len(x) * len(y) > _FEW_CELLS
    if is_large:
        rows, levels = Interpolation.of(x), Interpolation.of(y)
        x, y = rows.nodes, levels.nodes
        on_nodes, node_weights = steps @ levels.matrix, weights @ rows.matrix
    values, slopes = np.empty((2, len(x), len(steps)))
    by_level = np.zeros(len(y))
    for some in chunks(len(x), len(y), _FEW_CELLS):
        survival, slope = transform(np.exp(np.minimum(x[some, None] + y, 700.0)))
        values[some], slopes[some] = survival @ on_nodes.T, slope @ on_nodes.T
        by_level += node_weights[some] @ slope
    if is_large:
        values, slopes = rows.matrix @ values, rows.matrix @ slopes
        by_level = levels.matrix @ by_level
    return values.T, slopes.T * weights, steps * by_level
