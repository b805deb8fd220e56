"""The profile likelihood of the parameters, with the baseline's levels maximised out."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..effects import EffectDistribution
from ..optimise.likelihood import Evaluation, Likelihood
from ..rows import Rows
from ..small_sample import ClusterInformation
from ..special import log1p_ratio
from .ascent import LEAST_THETA, ascend, attempt, moved_levels
from .edges import Edges
from .point import IntervalRows, Point
from .terms import level_of

_FIRST_THETA = 0.5
#: The joint search is only a start, so it need not follow a coefficient to infinity.
_JOINT_ROUNDS = 15


def same_population(levels: Array, theta: float, new_theta: float) -> Array:
    """Return the levels that keep the population's curve at the centre when theta changes."""
    cumhaz = np.exp(levels)
    cumhaz *= log1p_ratio(theta * cumhaz)[0]
    exponent = np.maximum(new_theta * cumhaz, 1e-300)
    return np.log(cumhaz) + exponent + np.log(-np.expm1(-exponent) / exponent)


class IntervalLikelihood(Likelihood):
    """Every solve for the levels starts from one point, so no value depends on earlier ones."""

    def __init__(
        self, rows: Rows, link: str, has_frailty: bool, edges: Edges | None = None
    ) -> None:
        self.data = IntervalRows(rows, edges or Edges.of(rows), link, has_frailty)
        self.space = self.data.space
        self._latest: Point | None = None

    def start(self) -> Array:
        return np.where(self.space.positive, _FIRST_THETA, 0.0)

    def restart(self, params: Array) -> Array:
        near = self._near_maximum[0]
        return (
            params
            if near is None
            else np.where(self.space.positive, np.maximum(near.params, LEAST_THETA), near.params)
        )

    @cached_property
    def _first_levels(self) -> Array:
        return level_of(self.data.link, self.data.edges.starting_distribution(self.data.weights))

    @cached_property
    @np.errstate(all="ignore")
    def _near_maximum(self) -> tuple[Point | None, bool]:
        """A search in levels and parameters together, which is faster than one on the profile."""
        data, p = self.data, self.space.n_coefficients
        point = attempt(data, self._first_levels, np.zeros(self.space.size))
        if point is None:
            return None, False
        if data.frailty is None:
            return ascend(point, np.eye(p), _JOINT_ROUNDS)
        point = ascend(point, np.eye(p + 1), _JOINT_ROUNDS, precision=1e-7)[0]
        if not point.score[-1] > 0:
            return point, False
        levels = same_population(point.levels, 0.0, _FIRST_THETA)
        params = np.append(point.params[:p] * (1 + _FIRST_THETA / 2), _FIRST_THETA)
        inside = attempt(data, levels, params)
        return (point, False) if inside is None else ascend(inside, np.eye(p + 1), _JOINT_ROUNDS)

    def _starts(self, params: Array) -> Iterator[Point | None]:
        """Yield points from which to solve, the most promising first."""
        near, data = self._near_maximum[0], self.data
        if near is not None:
            before, theta = (0.0, 0.0) if data.frailty is None else (near.params[-1], params[-1])
            is_far = abs(theta - before) > 0.3 * before
            change = (params - near.params) * ~(is_far & self.space.positive)
            try:
                moved = moved_levels(near, -change @ near.slopes)
            except np.linalg.LinAlgError:
                moved = near.levels
            # Small clusters fix the population's curve, and large ones their own.
            guesses = [moved, same_population(moved, before, theta)] if is_far else [moved]
            found = filter(None, (attempt(data, levels, params) for levels in guesses))
            yield max(found, key=lambda point: point.value, default=None)
            yield attempt(data, near.levels, params)
        yield attempt(data, self._first_levels, params)

    @np.errstate(all="ignore")
    def _solve(self, params: Array) -> Point | None:
        near, is_solved = self._near_maximum
        for known in (self._latest, near if is_solved else None):
            if known is not None and np.array_equal(known.params, params):
                return known
        for start in filter(None, self._starts(params.copy())):
            point, converged = ascend(start)
            if converged:
                self._latest = point
                return point
        return None

    def solved(self, params: Array) -> Point:
        """Return the point with the best levels for these parameters."""
        if (point := self._solve(params)) is None:
            raise ArithmeticError("The parameters are too extreme to estimate the baseline.")
        return point

    def evaluate(self, params: Array) -> Evaluation:
        if (point := self._solve(params)) is None:
            return Evaluation.impossible(len(params))
        score, information = point.profile
        return Evaluation(point.value, score, -information)

    def scores(self, params: Array) -> Array:
        return self.solved(params).scores()

    def row_scores(self, params: Array) -> Array:
        return self.solved(params).row_scores()

    def cluster_information(self, params: Array, groups: Array | None) -> ClusterInformation:
        return self.solved(params).cluster_information(groups)

    def posterior(self, params: Array) -> EffectDistribution:
        assert self.data.frailty is not None
        ends = self.data.ends(self.solved(params).levels, params)
        return self.data.frailty.posterior(*ends, float(params[-1]))


@np.errstate(all="ignore")
def pooled_fit(rows: Rows, link: str) -> Point:
    """Return the best levels with every coefficient at zero, which give Turnbull's curves."""
    data = IntervalRows(rows, Edges.of(rows), link, has_frailty=False)
    levels = level_of(link, data.edges.starting_distribution(data.weights))
    point, converged = ascend(Point(data, levels, np.zeros(data.space.size)))
    if not converged:
        raise ArithmeticError("The pooled curve did not converge.")
    return point
