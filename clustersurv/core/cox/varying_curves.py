"""Predicted curves of rows whose covariates change with time."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ..arrays import Array, chunks, paired_keys
from ..parametric.curves import Curves
from ..risk_sets import tie_upper_limit
from ..segments import Segments
from .baseline import StepBaseline


def interval_of(ends: Array, rows: Array, times: Array) -> Array:
    """Find each time's interval, or the last. ``ends`` is shared, or is (rows, intervals)."""
    limits = tie_upper_limit(ends[..., :-1])
    if ends.ndim == 1:
        return np.searchsorted(limits, times)
    count = limits.shape[1]
    keys = paired_keys(np.repeat(np.arange(len(ends)), count), limits.ravel())
    wanted = paired_keys(*np.broadcast_arrays(rows, times))
    return np.minimum(np.searchsorted(keys, wanted) - rows * count, count)


def last_known(ends: Array, entry: Array | None, follow_up: Array) -> Array:
    """Return where each step curve stops, from its strata's follow-up: (rows, intervals).

    A history stops at its own end, or when it is first in a stratum beyond that one's follow-up.
    """
    if ends.ndim == 1:
        return follow_up.max(axis=1)
    starts = np.column_stack([np.zeros(len(ends)) if entry is None else entry, ends[:, :-1]])
    is_short = tie_upper_limit(follow_up) < ends
    return np.where(is_short, np.maximum(follow_up, starts), ends[:, -1:]).min(axis=1)


def is_followed(times: Array, entry: Array | None, last: Array) -> Array:
    """Mask the event times in each row's (entry, last]: (rows, times)."""
    followed = times <= tie_upper_limit(last)[:, None]
    return followed if entry is None else followed & (times > tie_upper_limit(entry)[:, None])


@dataclass(frozen=True)
class VaryingCurves(Curves):
    """Continuous curves with a predictor for each row and interval, the interval running fastest.

    The hazard on an interval is that of the covariates there, as in a start-stop likelihood.
    """

    #: Shared, or (rows, intervals). The curves stop at the last.
    ends: Array = field(default_factory=lambda: np.array([np.inf]))
    entry: Array | None = None  # there is no hazard until then

    @property
    def _differ_by_eta_alone(self) -> bool:
        return False

    @property
    def _row_ends(self) -> Array:
        count = self.ends.shape[-1]
        return np.broadcast_to(self.ends, (len(self.eta) // count, count))

    def _knots(self, rows: Array) -> Array:
        entry = [] if self.entry is None else [self.entry[rows]]
        return np.column_stack([super()._knots(rows), self._row_ends[rows, :-1], *entry])

    @property
    def far_rows(self) -> Array:
        return super().far_rows.reshape(-1, self.ends.shape[-1]).any(axis=1)

    def _conditional(self, rows: Array, times: Array, shift: Array) -> tuple[Array, Array]:
        count, ends = self.ends.shape[-1], self._row_ends
        keys, position = np.unique(paired_keys(rows, shift + 0.0 * rows), return_inverse=True)
        # On each interval, the curve is that of its own covariates plus a constant.
        constants = np.zeros((len(keys), count))
        for some in chunks(len(keys) * (count > 1), count):
            own = np.repeat(keys[some], count - 1)
            interval = 1 + np.arange(len(own)) % (count - 1)
            row = own.real.astype(np.intp)
            cells, starts = row * count + interval, ends[row, interval - 1]
            before, after = (
                Curves._conditional(self, c, starts, own.imag)[0] for c in (cells - 1, cells)
            )
            gaps = np.where(np.isinf(before) | np.isinf(after), np.inf, before - after)
            constants[some, 1:] = gaps.reshape(-1, count - 1).cumsum(axis=1)
        interval = interval_of(self.ends, rows, times)
        cumhaz, hazard = super()._conditional(rows * count + interval, times, shift)
        cumhaz = constants[position, interval] + cumhaz
        if self.entry is None:
            return cumhaz, hazard
        entry = self.entry[rows]
        cumhaz -= super()._conditional(rows * count, entry, shift)[0]
        is_early = (entry > 0) & (times <= tie_upper_limit(entry))
        return np.where(is_early, 0.0, cumhaz), np.where(is_early, 0.0, hazard)

    def _until_end(self, values: Array, rows: Array, times: Array) -> Array:
        return np.where(times > tie_upper_limit(self._row_ends[rows, -1]), np.nan, values)

    def cumhaz(self, rows: Array, times: Array) -> Array:
        return self._until_end(super().cumhaz(rows, times), rows, times)

    def hazard(self, rows: Array, times: Array) -> Array:
        return self._until_end(super().hazard(rows, times), rows, times)

    def quantile(self, rows: Array, probabilities: Array) -> Array:
        times = self.time_of(rows, -np.log1p(-probabilities))
        return self._until_end(times, rows, times)

    def rmst(self, rows: Array, times: Array) -> Array:
        areas = super().rmst(rows, times)
        if self.entry is not None:
            areas = np.where(times <= self.entry[rows], times, areas)
        return self._until_end(areas, rows, times)


@dataclass(frozen=True, kw_only=True)
class RowBaselines(StepBaseline):
    """A fitted baseline with each jump scaled by a row's risk at that time: a stratum per row."""

    source: Array  # which jump of the fitted baseline each one is
    risk: Array  # and what it was multiplied by
    cumhaz_gradient: Array  # (p, times): by the coefficients, with the fitted baseline held fixed

    @classmethod
    def of(
        cls,
        base: StepBaseline,
        ends: Array,
        log_risk: Array,
        gradient: Array,
        strata: Array,
        entry: Array | None = None,
    ) -> RowBaselines:
        """Take the log risk and stratum, (rows, intervals), on the intervals up to ``ends``."""
        by_time, every = np.argsort(base.times, kind="stable"), np.arange(len(strata))[:, None]
        times, last = base.times[by_time], last_known(ends, entry, base.follow_up[strata])
        interval = np.broadcast_to(interval_of(ends, every, times), (len(strata), len(times)))
        is_own = (strata[every, interval] == base.strata[by_time]) & is_followed(times, entry, last)
        # The curves' look-ups need a jump to index. If no row has one, a further stratum gets it.
        is_empty = not is_own.any()
        is_own[0, 0] |= is_empty
        rows, position = np.nonzero(is_own)
        source = by_time[position]
        own, cells = base.strata[source], (rows, interval[rows, position])
        risk = np.exp(log_risk[cells] - base.log_centres[own])

        def jumps(sums: Array) -> Array:
            return base.jumps_of(sums)[..., source]

        cumsum, hazard = Segments.of_runs(rows).cumsum, risk * jumps(base.cumhaz)
        d_cumhaz = cumsum((gradient[:, cells[0], cells[1]] - base.centres[:, own]) * hazard)
        has_errors = len(base.variance) > 0
        return cls(
            base.times[source],
            rows + is_empty * len(strata),
            cumsum(hazard),
            cumsum(risk**2 * jumps(base.variance)) if has_errors else base.variance,
            cumsum(risk * jumps(base.slope)) - d_cumhaz if has_errors else base.slope,
            None,
            np.zeros(len(strata)),
            np.zeros((len(gradient), len(strata))),
            last,
            source=source,
            risk=risk,
            cumhaz_gradient=d_cumhaz,
        )

    def weights(self, index: Array, count: int) -> Array:
        """Write each ``cumhaz[index]`` as a sum of the fitted jumps: (cells, count) weights."""
        starts = np.searchsorted(self.strata, self.strata[index])
        segments = Segments(index - starts + 1)
        terms = segments.repeat(starts) + segments.rank
        weights = np.zeros((len(index), count))
        weights[segments.owner, self.source[terms]] = self.risk[terms]
        return weights
