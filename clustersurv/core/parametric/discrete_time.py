"""Survival period by period, with a logistic probability of failing in each."""

from __future__ import annotations

import numpy as np

from ..arrays import TIE_TOLERANCE, Array
from ..optimise.likelihood import ParameterSpace
from ..rows import Rows
from ..segments import Segments
from ..special import log_failure
from .error_distributions import Logistic
from .family import Family, RowFunction, RowTerms


def periods_at_risk(rows: Rows, width: float) -> tuple[Array, Array]:
    """Return how many periods precede each row's first, and the number of its last.

    An event counts in the period that holds it, and a censored row up to the last that it
    completed. A row enters with the period that holds its entry, so split rows do not overlap.
    """

    def completed(times: Array) -> Array:
        return np.floor(times / width * (1 + TIE_TOLERANCE))

    last = np.where(
        rows.status, np.ceil(rows.time / width * (1 - TIE_TOLERANCE)), completed(rows.time)
    )
    before = np.zeros(len(rows)) if rows.entry is None else completed(rows.entry)
    return np.minimum(before, last - rows.status), last


class LogisticPeriods(Family):
    """Period k has cumulative hazard log(1 + exp(eta + c1 k + c2 k**2 + ...)) / span.

    ``count`` is the last period that the data reach. Curves keep a constant hazard within each
    period, and the last period's hazard from then on.
    """

    def __init__(
        self, width: float, degree: int, span: float, count: int, period_unit: float = 1.0
    ) -> None:
        self.width, self.degree, self.span = width, degree, span
        self.count, self.period_unit = count, period_unit
        self.positive = np.zeros(degree, dtype=bool)
        self.knots = width * np.arange(1.0, count if degree else 0)

    def rescaled(self, rows: Rows) -> LogisticPeriods:
        return LogisticPeriods(self.width, self.degree, self.span, self.count, self.count)

    def space(self, coefficients: ParameterSpace, rows: Rows) -> ParameterSpace:
        return coefficients.extended(
            self.positive, self.period_unit ** -np.arange(1.0, self.degree + 1)
        )

    def start(self, rows: Rows) -> tuple[float, Array]:
        before, last = periods_at_risk(rows, self.width)
        probability = rows.status.sum() / (np.sum(last - before) + 1)
        level = np.log(np.expm1(min(-self.span * np.log1p(-probability), 30)))
        level -= 0 if rows.offset is None else rows.offset.mean()
        return float(level), np.zeros(self.degree)

    def _powers(self, period: Array) -> Array:
        return (period / self.period_unit) ** np.arange(1, self.degree + 1)[:, None]

    def _cells(self, before: Array, last: Array) -> tuple[Segments, Array, Array]:
        """Give each row a cell per period, or without a trend one cell for them all."""
        at_risk = last - before
        if self.degree == 0:
            return Segments(np.ones(len(last), np.intp)), self._powers(last), at_risk
        cells = Segments(np.maximum(at_risk, 1).astype(np.intp))
        period = cells.repeat(before) + cells.rank + 1
        return cells, self._powers(period), cells.repeat(np.minimum(at_risk, 1))

    def bind(self, rows: Rows) -> RowFunction:
        cells, powers, survived = self._cells(*periods_at_risk(rows, self.width))
        failing = cells.stops[rows.status] - 1
        survived[failing] -= 1

        def terms(eta: Array, ancillary: Array) -> RowTerms:
            u = eta[cells.owner] + (ancillary @ powers)[:, None]
            log_q, d_log_q, d2_log_q = (part / self.span for part in Logistic().log_survival(u))
            value, first, second = (survived[:, None] * part for part in (log_q, d_log_q, d2_log_q))
            fail, fail1, fail2 = log_failure(-log_q[failing])
            ratio = d_log_q[failing] / log_q[failing]
            value[failing] += fail
            first[failing] += fail1 * ratio
            second[failing] += (fail2 - fail1) * ratio**2 + fail1 * d2_log_q[failing] / log_q[
                failing
            ]

            def curvature(weights: Array) -> Array:
                return (powers * np.einsum("nq,nq->n", weights[cells.owner], second)) @ powers.T

            value, d_eta, d_eta2 = (cells.sum_rows(part) for part in (value, first, second))
            d_ancillary, mixed = (cells.sum_rows(part, powers) for part in (first, second))
            return RowTerms(value, d_eta, d_eta2, d_ancillary, mixed, curvature)

        return terms

    def curve(
        self, times: Array, eta: Array, ancillary: Array, strata: Array | None
    ) -> tuple[Array, Array]:
        current = np.clip(np.ceil(times / self.width), 1, self.count)
        cells, powers, at_risk = self._cells(np.zeros(len(times)), current)
        hazards = np.logaddexp(0, cells.repeat(eta) + ancillary @ powers) / self.span
        latest = hazards[cells.stops - 1]
        cumhaz = cells.sum(hazards * at_risk) + latest * (times / self.width - current)
        return np.maximum(cumhaz, 0), latest / self.width

    def resolution(self, ancillary: Array) -> float:
        return Logistic.resolution
