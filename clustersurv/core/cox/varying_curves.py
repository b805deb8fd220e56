"""Predicted curves of rows whose covariates change with time."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ..arrays import Array, chunks, paired_keys
from ..parametric.curves import Curves
from ..risk_sets import tie_upper_limit
from ..segments import Segments
from .baseline import StepBaseline


@dataclass(frozen=True)
class VaryingCurves(Curves):
    """Continuous curves with a predictor for each row and interval, the interval running fastest.

    The hazard on an interval is that of the covariates there, as in a start-stop likelihood.
    """

    ends: Array = field(default_factory=lambda: np.array([np.inf]))  # the curves stop at the last

    @property
    def _knots(self) -> Array:
        return np.append(self.family.knots, self.ends[:-1])

    @property
    def far_rows(self) -> Array:
        return super().far_rows.reshape(-1, len(self.ends)).any(axis=1)

    def _conditional(self, rows: Array, times: Array, shift: Array) -> tuple[Array, Array]:
        count, starts = len(self.ends), np.append(0.0, self.ends[:-1])
        keys, position = np.unique(paired_keys(rows, shift + 0.0 * rows), return_inverse=True)
        # On each interval, the curve is that of its own covariates plus a constant.
        constants = np.zeros((len(keys), count))
        for some in chunks(len(keys) * (count > 1), count):
            own = np.repeat(keys[some], count - 1)
            interval = 1 + np.arange(len(own)) % (count - 1)
            cells = own.real.astype(np.intp) * count + interval
            before, after = (
                Curves._conditional(self, c, starts[interval], own.imag)[0]
                for c in (cells - 1, cells)
            )
            gaps = np.where(np.isinf(before) | np.isinf(after), np.inf, before - after)
            constants[some, 1:] = gaps.reshape(-1, count - 1).cumsum(axis=1)
        interval = np.searchsorted(tie_upper_limit(self.ends[:-1]), times)
        cumhaz, hazard = super()._conditional(rows * count + interval, times, shift)
        return constants[position, interval] + cumhaz, hazard

    def _until_end(self, values: Array, times: Array) -> Array:
        return np.where(times > tie_upper_limit(self.ends[-1]), np.nan, values)

    def cumhaz(self, rows: Array, times: Array) -> Array:
        return self._until_end(super().cumhaz(rows, times), times)

    def hazard(self, rows: Array, times: Array) -> Array:
        return self._until_end(super().hazard(rows, times), times)

    def quantile(self, rows: Array, probabilities: Array) -> Array:
        times = self.time_of(rows, -np.log1p(-probabilities))
        return self._until_end(times, times)

    def rmst(self, rows: Array, times: Array) -> Array:
        return self._until_end(super().rmst(rows, times), times)


@dataclass(frozen=True, kw_only=True)
class RowBaselines(StepBaseline):
    """A fitted baseline with each jump scaled by a row's risk at that time: a stratum per row."""

    source: Array  # which jump of the fitted baseline each one is
    risk: Array  # and what it was multiplied by
    cumhaz_gradient: Array  # (p, times): by the coefficients, with the fitted baseline held fixed

    @classmethod
    def of(
        cls, base: StepBaseline, times: Array, log_risk: Array, gradient: Array, strata: Array
    ) -> RowBaselines:
        """Take the log risk and stratum, (rows, times), on the intervals that end at ``times``."""
        interval = np.searchsorted(tie_upper_limit(times[:-1]), base.times)
        by_time = np.argsort(base.times, kind="stable")
        rows, source = np.nonzero(strata[:, interval[by_time]] == base.strata[by_time])
        source = by_time[source]
        own, cells = base.strata[source], (rows, interval[source])
        risk = np.exp(log_risk[cells] - base.log_centres[own])
        by_stratum = Segments.of_runs(base.strata)

        def jumps(sums: Array) -> Array:
            return (sums - by_stratum.lag(sums))[..., source]

        cumsum, hazard = Segments.of_runs(rows).cumsum, risk * jumps(base.cumhaz)
        d_cumhaz = cumsum((gradient[:, cells[0], cells[1]] - base.centres[:, own]) * hazard)
        has_errors = len(base.variance) > 0
        return cls(
            base.times[source],
            rows,
            cumsum(hazard),
            cumsum(risk**2 * jumps(base.variance)) if has_errors else base.variance,
            cumsum(risk * jumps(base.slope)) - d_cumhaz if has_errors else base.slope,
            None,
            np.zeros(len(strata)),
            np.zeros((len(gradient), len(strata))),
            base.follow_up[strata].max(axis=1),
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
