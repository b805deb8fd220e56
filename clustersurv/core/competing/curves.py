"""Cumulative incidence and freedom from all causes, from a Cox model of each cause."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Array, chunks
from ..cox.limits.search import first_reaching
from ..cox.limits.work import check_visits
from ..cox.step_curves import StepCurves, quantile_level
from ..cox.varying_curves import interval_of, is_followed, last_known
from ..interpolation import smooth_values
from ..parametric.curves import FAR
from ..risk_sets import tie_upper_limit
from ..segments import group_rows
from .baselines import CauseBaselines, CurveGradient

_CELLS = 1 << 18
#: Small strata are taken together, until they have about this many event times.
_BATCH_TIMES = 128
#: With fewer rows in a stratum, interpolation would save nothing.
_MANY_ROWS = 1024
#: An interpolated incidence this close to one has too few digits in its complement.
_NEARLY_ALL = 0.999


@dataclass(frozen=True)
class CauseCurves:
    """A step curve for each row: freedom from all causes, or one minus a cause's incidence.

    The covariates are constant on the intervals that end at ``ends``. As in ``StepCurves``, methods
    take cells, and values beyond follow-up are NaN.
    """

    baselines: CauseBaselines
    log_risk: Array  # (causes, rows, intervals)
    exog: Array  # (p, rows, intervals)
    strata: Array  # (rows, intervals)
    ends: Array  # shared, or (rows, intervals)
    cause: int | None  # from 0
    entry: Array | None = None  # there is no hazard until then

    @cached_property
    def _centred_log_risk(self) -> Array:
        centres = np.array([cause.log_centres for cause in self.baselines.causes])
        return self.log_risk - centres[:, self.strata]

    @cached_property
    def _interval(self) -> Array:
        return interval_of(self.ends, np.arange(len(self.strata))[:, None], self.baselines.times)

    def _at_jumps(self, values: Array, rows: Array) -> Array:
        """Spread these rows' values from the intervals, on the last axis, to the event times."""
        if self.ends.shape[-1] == 1:
            return values
        if self.ends.ndim == 1:
            return values[..., self._interval]
        return values[..., np.arange(len(rows))[:, None], self._interval[rows]]

    @cached_property
    def _last(self) -> Array:
        return last_known(self.ends, self.entry, self.baselines.causes[0].follow_up[self.strata])

    @property
    def far_rows(self) -> Array:
        """Mask of the rows whose relative risk is undefined, or too large for floating point."""
        return ~(np.abs(self._centred_log_risk) < FAR).all(axis=(0, 2))

    def chunks(self, count: int, least_size: int = 0) -> list[slice]:
        """Group cells so that an array with an entry per cell and jump stays small."""
        return chunks(count, max(self.baselines.jumps.size, least_size), _CELLS)

    @property
    def _is_constant(self) -> bool:
        return self.ends.shape == (1,)

    def check_passes(self, count: float, jumps: float) -> None:
        """Refuse so many passes, each over so many jumps, if they would take too long."""
        check_visits(
            count, jumps, "passes", "event times and causes", 1 if self.cause is not None else 4
        )

    def _of_rows(self, rows: Array, baselines: CauseBaselines) -> CauseCurves:
        parts = self.log_risk[:, rows], self.exog[:, rows], self.strata[rows]
        return CauseCurves(baselines, *parts, self.ends, self.cause)

    def by_strata(self, rows: Array) -> list[tuple[Array, CauseCurves, Array]]:
        """Return some cells at a time, their curves on their strata's times alone, and rows."""
        base, count = self.baselines, len(self.baselines.causes[0].follow_up)
        if count == 1 or not self._is_constant or len(rows) == 0:
            return [(np.arange(len(rows)), self, rows)]
        sizes = np.bincount(base.strata, minlength=count)
        is_large = sizes >= _BATCH_TIMES
        batch = np.cumsum(sizes) // _BATCH_TIMES + np.cumsum(is_large) * 2 - is_large
        points = np.argsort(batch[base.strata], kind="stable")
        edges = np.searchsorted(batch[base.strata[points]], np.arange(batch[-1] + 2))
        (order, runs), parts = group_rows(batch[self.strata[rows, 0]]), []
        for cells in np.split(order, runs.stops[:-1]):
            distinct, own = np.unique(rows[cells], return_inverse=True)
            number = batch[self.strata[distinct[0], 0]]
            chosen = points[edges[number] : edges[number + 1]]
            grid = base.at(chosen if len(chosen) else points[:1])
            parts.append((cells, self._of_rows(distinct, grid), own))
        return parts

    def _evaluate(
        self, exact: Callable[[CauseCurves, Array, Array], Array], rows: Array, times: Array
    ) -> Array:
        """Return the positive values ``exact(self, rows, times)`` a few strata at a time.

        A row costs a pass over its event times, so many rows at the same times are interpolated.
        """
        values, parts = np.empty(len(rows)), self.by_strata(rows)
        are_smooth = [curves._is_smooth(own, times[cells]) for cells, curves, own in parts]
        work = sum(
            len(np.unique(own)) * curves.baselines.jumps.size
            for (_, curves, own), is_smooth in zip(parts, are_smooth, strict=True)
            if not is_smooth
        )
        count = max(len(np.unique(rows)), 1)
        self.check_passes(count, work / count)
        for (cells, curves, own), is_smooth in zip(parts, are_smooth, strict=True):
            if not is_smooth:
                values[cells] = exact(curves, own, times[cells])
                continue
            grid, which = np.unique(times[cells], return_inverse=True)

            def logs(nodes: CauseCurves, grid: Array = grid) -> Array:
                n = len(nodes.strata)
                found = exact(nodes, np.tile(np.arange(n), len(grid)), grid.repeat(n))
                return np.log(np.maximum(found, 1e-300)).reshape(-1, n)

            distinct, position = np.unique(own, return_inverse=True)
            found = curves._interpolated(logs, distinct)[which, position]
            values[cells] = np.where(found > -690, np.exp(found), 0.0)
        return values

    def _is_smooth(self, rows: Array, times: Array) -> bool:
        """Whether these cells are many rows of one stratum, at the same times."""
        if len(rows) < _MANY_ROWS or not self._is_constant or self.far_rows[rows].any():
            return False
        count = len(np.unique(rows))
        is_grid = count * len(np.unique(times)) <= 2 * len(rows)
        return bool(count >= _MANY_ROWS and is_grid and np.ptp(self.strata[rows]) == 0)

    def _interpolated(self, function: Callable[[CauseCurves], Array], rows: Array) -> Array:
        """Return a smooth function of the log risks, (values, rows), for rows of one stratum."""

        def exact(log_risk: Array) -> Array:
            own = self._of_rows(np.full(log_risk.shape[1], rows[0]), self.baselines)
            return function(replace(own, log_risk=log_risk[..., None]))

        points, position = self.log_risk[:, rows, 0], np.arange(len(rows))
        if 2 * len(np.unique(points[0, :1000])) < len(rows[:1000]):  # as with factors alone
            points, position = np.unique(points, axis=1, return_inverse=True)
        return smooth_values(exact, points)[:, position.ravel()]

    def _hazards(self, rows: Array) -> Array:
        """Return the jumps of each cause's cumulative hazard: (causes, rows, times)."""
        risk = self._at_jumps(np.exp(np.minimum(self._centred_log_risk[:, rows], 600.0)), rows)
        is_own = self._at_jumps(self.strata[rows], rows) == self.baselines.strata
        if self.ends.ndim > 1:
            entry = None if self.entry is None else self.entry[rows]
            is_own &= is_followed(self.baselines.times, entry, self._last[rows])
        return risk * self.baselines.jumps[:, None] * is_own

    def _cumulative(self, hazards: Array) -> Array:
        """Return minus the log of the curve, before the first time and at each one."""
        if self.cause is None:
            return _from_zero(hazards.sum(axis=0))
        survival, _, own, others = _incidence_steps(hazards, self.cause)
        incidence = _from_zero(own)
        # Near one, 1 - F is a sum of small terms and not a difference.
        with np.errstate(all="ignore"):
            rest = -np.log(survival + _from_zero(others))
            return np.where(incidence < 0.5, -np.log1p(-incidence), rest)

    def _by_row(
        self, rows: Array, count: int | None = None
    ) -> Iterator[tuple[Array, Array, Array]]:
        """Yield some cells, their rows' first ``count`` hazards, and which row each cell has."""
        distinct, position = np.unique(rows, return_inverse=True)
        self.check_passes(len(distinct), self.baselines.jumps.size)
        order = np.argsort(position, kind="stable")
        starts = np.searchsorted(position[order], np.arange(len(distinct) + 1))
        for some in self.chunks(len(distinct)):
            cells = order[starts[some.start] : starts[some.stop]]
            yield cells, self._hazards(distinct[some])[..., :count], position[cells] - some.start

    def _count(self, times: Array) -> Array:
        return np.searchsorted(self.baselines.times, tie_upper_limit(times), side="right")

    def _within_follow_up(self, values: Array, rows: Array, times: Array) -> Array:
        return np.where(times > tie_upper_limit(self._last[rows]), np.nan, values)

    def _widths(self, times: Array) -> Array:
        """Return the width of each step up to these times, the first being before any event."""
        edges = np.concatenate([[0.0], self.baselines.times, [np.inf]])
        return np.diff(np.minimum(edges, times[:, None]))

    @property
    def _is_a_sum(self) -> bool:
        """Whether the cumulative hazard is the sum of the causes' own, as in their Cox models."""
        is_plain = all(cause.log_cumhaz is None for cause in self.baselines.causes)
        return self.cause is None and self._is_constant and is_plain and not self.far_rows.any()

    def _summed_cumhaz(self, rows: Array, times: Array) -> Array:
        times, strata = np.minimum(times, self._last[rows]), self.strata[:, 0]
        causes = zip(self.baselines.causes, self.log_risk[..., 0], strict=True)
        return sum(
            StepCurves(*own, self.exog[..., 0], strata).cumhaz(rows, times) for own in causes
        )

    def _stepped_cumhaz(self, rows: Array, times: Array) -> Array:
        values, counts = np.empty(len(rows)), self._count(times)
        for cells, hazards, own in self._by_row(rows, counts.max(initial=0)):
            values[cells] = self._cumulative(hazards)[own, counts[cells]]
        return values

    def _incidence(self, rows: Array, times: Array) -> Array:
        assert self.cause is not None
        values, counts = np.empty(len(rows)), self._count(times)
        for cells, hazards, own in self._by_row(rows, counts.max(initial=0)):
            steps = _failing(hazards)[1] * hazards[self.cause]
            values[cells] = _from_zero(steps)[own, counts[cells]]
        return values

    def cumhaz(self, rows: Array, times: Array) -> Array:
        """Return minus the log of the curve."""
        if self._is_a_sum:
            values = self._summed_cumhaz(rows, times)
        elif self.cause is None:
            values = self._stepped_cumhaz(rows, times)
        else:
            incidence = self._evaluate(CauseCurves._incidence, rows, times)
            values = -np.log1p(-np.minimum(incidence, _NEARLY_ALL))
            near = np.flatnonzero(incidence > _NEARLY_ALL)
            for cells, curves, own in self.by_strata(rows[near]):
                values[near[cells]] = curves._stepped_cumhaz(own, times[near[cells]])
        return self._within_follow_up(values, rows, times)

    def risks(self, times: Array) -> Array:
        """Return the cause's incidence, for rows with constant covariates: (times, rows).

        Unlike that of ``cumhaz``, the error of interpolation is absolute, which takes fewer nodes.
        """

        def exact(curves: CauseCurves) -> Array:
            n = len(curves.strata)
            cells = np.tile(np.arange(n), len(times)), times.repeat(n)
            return curves._incidence(*cells).reshape(-1, n)

        values = np.empty((len(times), len(self.strata)))
        for rows, curves, own in self.by_strata(np.arange(len(self.strata))):
            is_one = np.ptp(curves.strata) == 0
            values[:, rows] = curves._interpolated(exact, own) if is_one else exact(curves)
        return np.where(times[:, None] > tie_upper_limit(self._last), np.nan, values.clip(0, 1))

    def hazard(self, rows: Array, times: Array) -> Array:
        """Raise: a step curve has jumps and no hazard."""
        raise ValueError(
            "A Cox model estimates the cumulative hazard only. Use which='cumhaz', or "
            "a parametric model for the hazard itself."
        )

    def quantile(self, rows: Array, probabilities: Array) -> Array:
        """Return the first time at which each share has had an event; NaN if there is none."""
        values, times = np.empty(len(rows)), np.append(self.baselines.times, np.nan)
        levels, first = quantile_level(probabilities), np.zeros(len(rows), np.intp)
        if self._is_a_sum:

            def has_reached(cells: Array, index: Array) -> Array:
                return self._summed_cumhaz(rows[cells], times[index]) > levels[cells]

            return times[first_reaching(first, first + len(times) - 1, has_reached)]
        for cells, hazards, own in self._by_row(rows):
            cumhaz = self._cumulative(hazards)[own, 1:]
            values[cells] = times[np.sum(cumhaz <= levels[cells, None], axis=1)]
        return values

    def _areas(self, rows: Array, times: Array) -> Array:
        values, counts = np.empty(len(rows)), self._count(times)
        edges = np.append(0.0, self.baselines.times)[: counts.max(initial=0) + 1]
        for cells, hazards, own in self._by_row(rows, len(edges) - 1):
            curve, last = np.exp(-self._cumulative(hazards)), counts[cells]
            before = _from_zero(curve[:, :-1] * np.diff(edges))[own, last]
            values[cells] = before + curve[own, last] * (times[cells] - edges[last])
        return values

    def rmst(self, rows: Array, times: Array) -> Array:
        """Return the area under the curve up to each time."""
        areas = self._evaluate(CauseCurves._areas, rows, times)
        # Before any step the area is the time itself, which interpolation would miss by rounding.
        if self._is_a_sum:
            areas = np.where(self._summed_cumhaz(rows, times) == 0, times, areas)
        return self._within_follow_up(np.minimum(areas, times), rows, times)

    def steps_followed(self, rows: Array) -> Array:
        """Count the times of the grid that lie within each row's follow-up."""
        return self._count(self._last[rows])

    def step_times(self, row: int) -> Array:
        """Return the times at which a row's curve can step."""
        return self.baselines.times[self._hazards(np.array([row]))[:, 0].any(axis=0)]

    def cumhaz_gradient(self, rows: Array, times: Array) -> CurveGradient:
        """Differentiate ``cumhaz``. Times exp(-cumhaz), it is the gradient of the incidence."""
        hazards = self._hazards(rows)
        hazards *= np.arange(hazards.shape[2]) < self._count(times)[:, None]
        if self.cause is None:
            return self._gradient(rows, hazards)
        survival, shares, own, others = _incidence_steps(hazards, self.cause)
        rest = survival[:, -1:] + others.sum(axis=1, keepdims=True)
        # A jump adds to the incidence at its own time, and takes from all that comes later.
        # The two forms are equal, and each keeps its digits on one side of a half.
        low = shares[self.cause] * survival[:, 1:] - _later(own)
        high = (shares[self.cause] - 1) * survival[:, 1:] + survival[:, -1:] + _later(others)
        is_own = np.arange(len(hazards))[:, None, None] == self.cause
        log_jumps = hazards * np.where(rest > 0.5, low, high) + own * (is_own - shares)
        return self._gradient(rows, log_jumps / rest)

    def rmst_gradient(self, rows: Array, times: Array) -> CurveGradient:
        """Differentiate the restricted mean time free of all causes."""
        hazards = self._hazards(rows)
        areas = np.exp(-_from_zero(hazards.sum(axis=0))) * self._widths(times)
        return self._gradient(rows, -hazards * _later(areas)[:, :-1])

    def distinct(self) -> tuple[CauseCurves, Array]:
        """Return the curves of the rows that differ, and which of them each row has."""
        parts = np.concatenate([self.exog, self.log_risk[:1], self.strata[None]])
        keys = np.ascontiguousarray(parts.swapaxes(0, 1)).reshape(parts.shape[1], -1)
        as_bytes = keys.view(np.dtype((np.void, keys.shape[1] * keys.itemsize)))[:, 0]
        _, first, position = np.unique(as_bytes, return_index=True, return_inverse=True)
        log_risk, exog, strata = self.log_risk[:, first], self.exog[:, first], self.strata[first]
        return replace(self, log_risk=log_risk, exog=exog, strata=strata), position

    def average(self, shares: Array, times: Array, is_area: bool) -> tuple[Array, CurveGradient]:
        """Return each row's values, (times, rows), and the gradient of ``values @ shares``.

        A value is the cause's incidence, or else freedom from all causes, or the area under either.
        Its derivative by a log jump at u <= t is ``level(u) + t slope(u) - hazard(u) value(t)``,
        so one pass over the rows and jumps serves all times.
        """
        grid, counts, n_causes = self.baselines.times, self._count(times), len(self.log_risk)
        edges, is_before = np.append(0.0, grid), 1.0 * (np.arange(len(grid)) < counts[:, None])
        values, log_jumps = np.empty((len(shares), len(times))), np.zeros((n_causes, 1, 1))
        coefficients = np.zeros((len(times), n_causes * len(self.exog)))
        for some in self.chunks(len(shares)):
            rows = np.arange(some.start, some.stop)
            curve, hazards, level = _curve_and_level(self._hazards(rows), self.cause)
            own, slope = curve[:, counts], None
            if is_area:
                areas = _from_zero(curve[:, :-1] * np.diff(edges))
                own = areas[:, counts] + own * (times - edges[counts])
                slope, level = level, hazards * areas[:, 1:]
                if slope is not None:
                    level -= slope * grid
            values[some] = own
            for steps, factor in (hazards, -own), (level, np.ones(len(times))), (slope, times):
                if steps is not None:
                    weights = (shares[some, None] * factor).T
                    log_jumps = log_jumps + weights @ steps
                    coefficients += self._summed_by_coefficient(rows, steps, weights, is_before)
        values = self._within_follow_up(values.T, np.arange(len(shares)), times[:, None])
        return values, CurveGradient(coefficients, log_jumps * is_before)

    def _centred_exog(self, rows: Array) -> list[Array]:
        return [self.exog[:, rows] - c.centres[:, self.strata[rows]] for c in self.baselines.causes]

    def _summed_by_coefficient(
        self, rows: Array, steps: Array, weights: Array, is_before: Array
    ) -> Array:
        """Sum ``steps`` times the covariates, over weighted rows and the jumps before each time."""
        parts = []
        for centred, own in zip(self._centred_exog(rows), steps, strict=True):
            if self.ends.shape[-1] == 1:
                parts.append(centred[..., 0] @ (own @ is_before.T * weights.T))
            else:
                sums = (weights @ (own * self._at_jumps(x, rows)) for x in centred)
                parts += [np.sum(by_jump * is_before, axis=1) for by_jump in sums]
        return np.vstack(parts).T

    def _gradient(self, rows: Array, log_jumps: Array) -> CurveGradient:
        """Add the coefficients' part: a log risk moves the log jumps of its cause alike."""
        is_constant = self.ends.shape[-1] == 1
        by_step = log_jumps.sum(axis=2, keepdims=True) if is_constant else log_jumps
        parts = []
        for centred, own in zip(self._centred_exog(rows), by_step, strict=True):
            parts.append(np.einsum("pct,ct->cp", self._at_jumps(centred, rows), own))
        return CurveGradient(np.hstack(parts), log_jumps)


def _from_zero(steps: Array) -> Array:
    return np.hstack([np.zeros((len(steps), 1)), np.cumsum(steps, axis=1)])


def _later(steps: Array) -> Array:
    """Sum the steps after each one."""
    return _from_zero(steps[:, ::-1])[:, -2::-1]


def _failing(hazards: Array) -> tuple[Array, Array, Array]:
    """Return survival, its fall at each jump per unit of hazard, and the total hazard or else 1."""
    total = hazards.sum(axis=0)
    survival, divisor = np.exp(-_from_zero(total)), np.where(total > 0, total, 1.0)
    return survival, survival[:, :-1] * (-np.expm1(-total) / divisor), divisor


def _incidence_steps(hazards: Array, cause: int) -> tuple[Array, Array, Array, Array]:
    """Return survival, each cause's share of each jump, and the steps of one cause and the rest."""
    survival, failing, total = _failing(hazards)
    others = np.delete(hazards, cause, axis=0).sum(axis=0)
    return survival, hazards / total, failing * hazards[cause], failing * others


def _curve_and_level(hazards: Array, cause: int | None) -> tuple[Array, Array, Array | None]:
    """Return the curve, and the hazards and the level in the derivative of ``average``."""
    if cause is None:
        survival = np.exp(-_from_zero(hazards.sum(axis=0)))
    else:
        survival, shares, own, _ = _incidence_steps(hazards, cause)
    # With nobody left, a hazard's terms cancel. A huge one would leave their rounding error.
    hazards = hazards * (survival[:, 1:] > 1e-18)
    if cause is None:
        return survival, hazards, None
    incidence = _from_zero(own)
    level = hazards * (shares[cause] * survival[:, 1:] + incidence[:, 1:]) - own * shares
    level[cause] += own
    return incidence, hazards, level
