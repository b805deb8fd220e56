"""Predicted curves that are known only between the cells with mass."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..cox.limits.search import first_reaching
from ..effects import EffectDistribution
from ..nonparametric.turnbull import Masses
from ..risk_sets import tie_upper_limit
from ..segments import Segments, search_within, sum_by
from .point import Point
from .terms import cumhaz_of

_STEP = 1e-5
#: A row's level this far from every fitted one gives a curve of zeros and ones.
_FAR = 600.0


@dataclass(frozen=True)
class CellBaseline:
    """Every stratum's cells (left, right] with mass, and the level after each for a row at x = 0.

    A stratum's last level is infinite. The finite ones are a ``Point``'s distinct levels, in order.
    """

    strata: Array
    left: Array
    right: Array
    levels: Array

    @classmethod
    def of(cls, point: Point) -> CellBaseline:
        """Keep the cells before each run of equal levels, and the last."""
        data, edges = point.data, point.data.edges
        levels, has_mass = np.full(len(edges.left), np.inf), edges.is_last.copy()
        slopes = data.space.report(point.params)[: len(data.centre)]
        levels[~edges.is_last] = point.levels - slopes @ data.centre - data.offset_centre
        has_mass[np.flatnonzero(~edges.is_last)[point.runs.starts]] = True
        return cls(
            *(part[has_mass] for part in (edges.cell_strata, edges.left, edges.right, levels))
        )

    @cached_property
    def by_stratum(self) -> Segments:
        """The cells of each stratum."""
        return Segments.of_runs(self.strata)

    @property
    def follow_up(self) -> Array:
        """By stratum, the time after which the curve is unknown."""
        last = self.by_stratum.stops - 1
        return np.where(np.isinf(self.right[last]), self.left[last], np.inf)


@dataclass(frozen=True)
class CellCurves:
    """A curve for each row, averaged over any frailty. It is NaN strictly inside a cell.

    Areas and random times take the probability to be spread evenly over a cell of finite width.
    """

    baseline: CellBaseline
    link: str
    eta: Array
    strata: Array
    effects: EffectDistribution | None = None
    clusters: Array | None = None

    @property
    def far_rows(self) -> Array:
        """Mask of the rows whose linear predictor is too large for floating point."""
        finite = self.baseline.levels[np.isfinite(self.baseline.levels)]
        return ~(np.abs(self.eta + np.median(finite)) < _FAR) if len(finite) else np.isnan(self.eta)

    def at_levels(self, rows: Array, levels: Array) -> Array:
        """Return the cumulative hazard of each row at a level of the baseline."""
        shifted = levels + self.eta[rows]
        if self.effects is None:
            return cumhaz_of(self.link, shifted)
        own = np.zeros(len(rows), np.intp) if self.clusters is None else self.clusters[rows]
        averaged = self.effects.proportional(own, np.exp(shifted))[0]
        return np.where(levels == np.inf, np.inf, averaged)

    def locate(self, rows: Array, times: Array) -> tuple[Array, Array]:
        """Return the last cell that has ended, or -1, and whether the time is inside the next."""
        base, strata = self.baseline, self.strata[rows]
        following = search_within(base.strata, base.right, strata, tie_upper_limit(times))
        left = np.where(
            following < base.by_stratum.stops[strata], np.append(base.left, 0)[following], np.inf
        )
        last = np.where(following > base.by_stratum.starts[strata], following - 1, -1)
        return last, times > tie_upper_limit(left)

    def cumhaz(self, rows: Array, times: Array) -> Array:
        """Return minus the log of the survival probability."""
        last, is_inside = self.locate(rows, times)
        levels = np.append(self.baseline.levels, -np.inf)[last]
        return np.where(is_inside, np.nan, self.at_levels(rows, levels))

    def hazard(self, rows: Array, times: Array) -> Array:
        """Raise: the curve has masses and no hazard."""
        raise ValueError(
            "IntervalCox estimates the cumulative hazard only. Use which='cumhaz', or ParametricPH "
            "or FrailtyPH for the hazard itself."
        )

    def _reaching(self, rows: Array, probabilities: Array) -> Array:
        """Find, by bisection, the first cell by whose end this share has failed."""
        cells, target = self.baseline.by_stratum, -np.log1p(-probabilities) * (1 - 1e-9)
        low, high = cells.starts[self.strata[rows]], cells.stops[self.strata[rows]] - 1
        levels = self.baseline.levels
        return first_reaching(
            low, high, lambda own, cell: self.at_levels(rows[own], levels[cell]) >= target[own]
        )

    def quantile(self, rows: Array, probabilities: Array) -> Array:
        """Return the first time by which this share is known to have failed, or NaN."""
        right = self.baseline.right[self._reaching(rows, probabilities)]
        return np.where(np.isinf(right), np.nan, right)

    @np.errstate(all="ignore")
    def draw(self, rows: Array, shifts: Array, probabilities: Array) -> Array:
        """Invert the curves of rows whose linear predictors have these shifts added."""
        base, own = self.baseline, np.arange(len(rows))
        shifted = CellCurves(base, self.link, self.eta[rows] + shifts, self.strata[rows])
        cell = shifted._reaching(own, probabilities)
        ends = base.by_stratum.lag(base.levels, -np.inf)[cell], base.levels[cell]
        before, after = (-np.expm1(-shifted.at_levels(own, end)) for end in ends)
        share = np.clip((probabilities - before) / (after - before), 1e-6, 1)
        return base.left[cell] + share * (base.right - base.left)[cell]

    def _levels_used(self, rows: Array, times: Array, is_area: bool) -> Iterator[tuple[Array, ...]]:
        """Write a value as a constant plus weighted survivals. Yield values, cells and weights."""
        base = self.baseline
        if not is_area:
            last = self.locate(rows, times)[0]
            yield np.flatnonzero(last >= 0), last[last >= 0], np.ones(int((last >= 0).sum()))
            return
        sizes = base.by_stratum.sizes[self.strata[rows]]
        for some, _ in Segments(sizes).blocks(1 << 16):
            cells, segments = base.by_stratum.select(self.strata[rows[some]])
            since = self._time_since(cells, segments.repeat(times[some]))
            yield segments.owner + some.start, cells, since - segments.lead(since)

    def _time_since(self, cells: Array, times: Array) -> Array:
        """Return the mean time lost by then to a failure in each cell."""
        left, right = self.baseline.left[cells], self.baseline.right[cells]
        inside = np.maximum(times - left, 0) ** 2 / np.where(right > left, 2 * (right - left), 1)
        return np.where(times >= right, times - (left + right) / 2, inside * (times > left))

    def survival_or_area(self, rows: Array, times: Array, is_area: bool) -> Array:
        """Return the survival probability, or the area under it."""
        if not is_area:
            return np.exp(-self.cumhaz(rows, times))
        base, strata = self.baseline, self.strata[rows]
        area = times - self._time_since(base.by_stratum.starts[strata], times)
        for values, cells, weights in self._levels_used(rows, times, True):
            survival = np.exp(-self.at_levels(rows[values], base.levels[cells]))
            area += sum_by(values, weights * survival, len(rows))
        return np.where(times > tie_upper_limit(base.follow_up[strata]), np.nan, area)

    def rmst(self, rows: Array, times: Array) -> Array:
        """Return the area under the survival curve from zero."""
        return self.survival_or_area(rows, times, True)

    def level_gradient(self, rows: Array, times: Array, is_area: bool) -> sparse.csr_matrix:
        """Differentiate ``survival_or_area`` by the finite levels: (values, levels)."""
        levels = self.baseline.levels
        is_finite = np.isfinite(levels)
        number, parts = np.cumsum(is_finite) - 1, []
        for values, cells, weights in self._levels_used(rows, times, is_area):
            kept = is_finite[cells] & (weights != 0)
            values, cells = values[kept], cells[kept]
            above, below = (
                np.exp(-self.at_levels(rows[values], levels[cells] + h)) for h in (_STEP, -_STEP)
            )
            parts.append((weights[kept] * (above - below) / (2 * _STEP), values, number[cells]))
        slopes, values, columns = (np.concatenate(part) for part in zip(*parts, strict=True))
        return sparse.csr_matrix((slopes, (values, columns)), shape=(len(rows), is_finite.sum()))

    def masses(self, row: int) -> Masses:
        """Return one row's distribution."""
        base = self.baseline
        own = np.flatnonzero(base.strata == self.strata[row])
        survival = np.exp(-self.at_levels(np.full(len(own), row), base.levels[own]))
        return Masses(base.left[own], base.right[own], -np.diff(survival, prepend=1.0), np.nan, 0.0)

    def of(self, eta: Array, strata: Array) -> CellCurves:
        """Return the averaged curves of other rows."""
        return replace(self, eta=eta, strata=strata, clusters=None)
