"""Maximising over monotone levels, alone or with the parameters, by two steps in turn.

A diagonal Newton step in all the edges, projected by isotonic regression, finds the cells that have
mass. A full Newton step on that support then converges quadratically.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..arrays import Array
from ..frailty.quadrature import Unresolved
from ..optimise.likelihood import Evaluation
from ..optimise.newton import ascent_step
from .edges import monotone
from .point import LONGEST_STEP, IntervalRows, Point

#: Newton's decrement and ``Point.gain`` at a maximum, as shares of the total weight.
_DECREMENT, _GAIN = 1e-17, 1e-9
#: Beyond this decrement, cells may still have to lose their mass.
_NEAR = 1e-6
#: Levels nearer than this are one, since a mass on its way to zero would change the errors.
_SAME = 1e-7
#: A search gives up a falling theta here.
LEAST_THETA = 1e-3


def attempt(
    data: IntervalRows,
    levels: Array,
    params: Array,
    lagrange: tuple[int, float, Array] | None = None,
) -> Point | None:
    """Return the point, unless the likelihood there is zero or cannot be computed."""
    try:
        point = Point(data, levels, params, lagrange)
    except Unresolved:
        return None
    return point if np.isfinite(point.objective + point.terms.on_width.sum()) else None


def _halved(point: Point, move: Callable[[float], tuple[Array, Array]]) -> Point:
    least = point.objective - 1e-12 * abs(point.objective)
    for size in 0.5 ** np.arange(25):
        trial = attempt(point.data, *move(size), point.lagrange)
        if trial is not None and trial.objective >= least:
            return trial
    return point


def _minorant_step(point: Point) -> Point:
    weights, strata = point.edge_information, point.data.edges.strata
    step = point.edge_score / weights
    return _halved(
        point, lambda t: (monotone(point.levels + t * step, weights, strata), point.params)
    )


def moved_levels(point: Point, step: Array) -> Array:
    """Add a step to the distinct levels, and pool those that cross."""
    first = point.runs.starts
    levels = point.levels[first] + step
    return point.runs.repeat(
        monotone(levels, point.level_information, point.data.edges.strata[first])
    )


def _newton_direction(point: Point, basis: Array, tolerance: float) -> tuple[Array, Array, float]:
    """Return the steps of the levels and the parameters, theta's in its log, and the decrement."""
    score = point.level_score
    if basis.size == 0:
        step = point.solve(score[None], tolerance)[0]
        return step, np.zeros(len(basis)), float(score @ step)
    cross, own = point.information
    solved = point.solve(np.vstack([score, cross]), tolerance)
    logged = point.data.space.positive
    slope = np.where(logged, point.params, 1.0)
    gradient = (point.score - solved[1:] @ score) * slope
    hessian = (solved[1:] @ cross.T - own) * np.outer(slope, slope) + np.diag(gradient * logged)
    change = basis @ ascent_step(Evaluation(0.0, gradient @ basis, basis.T @ hessian @ basis))[0]
    decrement = float(score @ solved[0] + gradient @ change)
    return solved[0] - (change * slope) @ solved[1:], change, decrement


def _newton_step(point: Point, step: Array, change: Array) -> Point:
    logged = point.data.space.positive
    longest = np.abs(change * np.where(logged, 3.0, 1.0)).max(initial=0.0)
    shrink = max(1.0, longest / LONGEST_STEP, np.abs(step).max(initial=0.0) / (3 * LONGEST_STEP))

    def move(size: float) -> tuple[Array, Array]:
        part = size / shrink * change
        params = np.where(logged, point.params * np.exp(part), point.params + part)
        return moved_levels(point, size / shrink * step), params

    return _halved(point, move)


def _merged(point: Point) -> Point:
    levels, strata = point.levels, point.data.edges.strata
    is_new = np.append(True, (np.diff(levels) > _SAME) | (np.diff(strata) != 0))[: len(levels)]
    if is_new.sum() == point.runs.count:
        return point
    merged = attempt(
        point.data, levels[is_new][np.cumsum(is_new) - 1], point.params, point.lagrange
    )
    is_same = merged is not None and merged.objective > point.objective - 1e-9 * abs(
        point.objective
    )
    return merged if merged is not None and is_same else point


@np.errstate(all="ignore")
def ascend(
    point: Point, basis: Array | None = None, rounds: int = 200, precision: float = _DECREMENT
) -> tuple[Point, bool]:
    """Maximise over the levels and along ``basis``. Say whether the conditions for that hold."""
    basis = np.zeros((len(point.params), 0)) if basis is None else basis
    total, last = float(point.data.weights.sum()), np.inf
    for _ in range(rounds):
        before = point
        if last > _NEAR * total or point.gain > _GAIN * total:
            point = _minorant_step(point)
        if point.data.frailty is not None and point.params[-1] < LEAST_THETA:
            basis = basis[:, basis[-1] == 0]
        try:
            tolerance = float(np.clip(last / total, 1e-8, 1e-3) ** 0.5)
            step, change, decrement = _newton_direction(point, basis, tolerance)
        except np.linalg.LinAlgError:
            step, decrement = point.level_score / point.level_information, np.inf
            change = np.zeros(len(basis))
        # Rounding, or the error of quadrature, can keep the decrement from falling further.
        is_least = decrement < precision * total or last / 2 < decrement < 1e-13 * total
        if is_least and point.gain <= max(_GAIN, precision) * total:
            return _merged(point), True
        point, last = _newton_step(point, step, change), decrement
        if point is before:
            break
    return point, False
