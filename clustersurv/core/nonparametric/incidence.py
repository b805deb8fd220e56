"""The Aalen-Johansen estimate of each cause's incidence or mean count, and its variances."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..rows import Rows
from ..segments import sum_by
from .product_limit import ProductLimit, RowSweep


class AalenJohansen(ProductLimit):
    """The curves F = sum of S(u-) n / Y, with n events of a cause among the Y at risk at u.

    S is the product-limit estimate for all causes, whose attributes are inherited. Causes are
    numbered from 1 as in ``rows.cause``, and cause 0 stands for any cause, whose curve is 1 - S.

    With ``terminal``, S is the curve of those rows alone, and cause 1 is ``rows.status``. Its
    events can then recur, so F is their mean number, and its variances need ``units``.

    Attributes
    ----------
    cause_events, incidence : n and F, each of shape (1 + causes, event times)
    """

    def __init__(
        self,
        rows: Rows,
        n_causes: int,
        units: Array | None,
        inflation: Array | None = None,
        terminal: Array | None = None,
    ) -> None:
        super().__init__(rows, units, inflation, terminal)
        sets = self.sets
        events = sets.order[: sets.n_events]
        cause = rows.cause if terminal is None else None
        self._cause = (rows.status if cause is None else cause)[sets.order]
        cells = self._cause[: sets.n_events].astype(np.intp) * sets.count + sets.ties.owner
        counts = sum_by(cells, rows.case_weights[events], (n_causes + 1) * sets.count)
        self.cause_events = counts.reshape(n_causes + 1, sets.count)
        self.cause_events[0] = self.n_events
        # S(u-) / Y, the increment of F for an event of unit weight.
        self._mass = sets.by_stratum.lag(self.survival, 1.0) / self.n_risk
        by_cause = sets.by_stratum.cumsum(self._mass * self.cause_events[1:])
        self.incidence = np.vstack([-np.expm1(self.log_survival), by_cause])
        if terminal is None:
            # Rounding must not hide that everyone has failed of one cause.
            self.incidence[(self.survival == 0) & (self.incidence >= by_cause.sum(axis=0))] = 1.0

    def increments(self, cause: int) -> Array:
        """Return dF at each event time."""
        return self._mass * self.cause_events[cause]

    def _later(self, values: Array) -> Array:
        """Sum values over the later event times of the same curve."""
        by_stratum = self.sets.by_stratum
        return by_stratum.lead(by_stratum.cumsum(values, reverse=True))

    def _martingale_terms(self, own: Array, any_cause: Array, cause: int) -> tuple[Array, Array]:
        """Weight the cause's events by ``own`` and all events by ``any_cause``.

        Return each row's term for its event, and each time's expected term for a row at risk.
        """
        sets = self.sets
        is_own = self._cause == cause if cause else sets.is_event
        observed = is_own * own.take(sets.last, axis=-1) + self._at_event(any_cause)
        return observed, own * self.cause_events[cause] / self.n_risk + any_cause * self._hazard

    def influence(self, b: Array, cause: int) -> Array:
        """Return each row's influence on the sum of b(u) dF(u) over the event times of its curve.

        That is the derivative in the row's log weight, times any inflation. The last axis of ``b``
        runs over event times, and that of the result over the rows in ``sets.order``. With b = 1 up
        to t the sum is F(t), and with b = max(t - u, 0) the time lost by t. For cause 0 these are
        1 - S(t), and t less the restricted mean.
        """
        later = self._later(b * self.increments(cause))
        observed, expected = self._martingale_terms(b * self._mass, -later * self._leverage, cause)
        return self._weights * (observed - self.sets.accumulate(expected))

    def _multinomial_terms(self, b: Array | float, later: Array, cause: int) -> Array:
        """Return each event time's part of the delta method's variance of the sum of b dF."""
        step, share = b * self._mass, self.cause_events[cause] / self.n_risk
        own = step * share * (step * self.n_risk * (1 - share) - 2 * later)
        return own + later**2 * self._leverage * self._hazard

    def weighted_sum(self, b: Array, cause: int, count: int) -> tuple[Array, Array]:
        """Return the sum of b(u) dF(u) for each of ``count`` curves, and its variance."""
        terms, curves = b * self.increments(cause), self.sets.strata
        if self._units is None:
            variance = sum_by(curves, self._multinomial_terms(b, self._later(terms), cause), count)
        else:
            variance = self._robust_variance(self._units, self.influence(b, cause), count)
        return sum_by(curves, terms, count), np.maximum(variance, 0.0)

    def incidence_variance(self) -> Array:
        """Return the variance of F at every event time, with a line for each cause from 1.

        It is NaN where a risk is one. Both forms write F(t) - F(u) as G(u) - G(t), with G the
        incidence still to come. Unlike F, it is small where few are at risk, so that expanding the
        square loses no digits there.
        """
        causes = range(1, len(self.incidence))
        if self._units is None:
            variance = np.array([self._multinomial_variance(cause) for cause in causes])
        else:
            variance = self._swept_variance(self._units, causes)
        incidence = self.incidence[1:]
        is_certain = (incidence >= 1) & (self._terminal is None)
        return np.where(is_certain, np.nan, variance * (incidence > 0))

    def poisson_variance(self, cause: int) -> Array:
        """Return the variance that F would have with Poisson counts and a known S."""
        return self.sets.by_stratum.cumsum(self._mass * self.increments(cause))

    def _swept_variance(self, units: Array, causes: range) -> Array:
        # A unit's influence at t is A + G(t) B - Q(t) Y, with Y its weight at risk. A, B and Y
        # change only when one of its rows enters or leaves.
        sweep, greenwood = RowSweep(self.sets, units, self._weights), self.greenwood()
        slope = sweep.state(self._at_event(self._leverage), greenwood)
        variances = []
        for cause in causes:
            to_come = self._later(self.increments(cause))
            observed, expected = self._martingale_terms(
                self._mass, -to_come * self._leverage, cause
            )
            compensator = self.sets.by_stratum.cumsum(expected)
            level = sweep.state(observed, compensator)
            factors: list[Array | float] = [1.0, to_come, -compensator - to_come * greenwood]
            variances.append(sweep.variance([level, slope], factors))
        return np.array(variances)

    def _multinomial_variance(self, cause: int) -> Array:
        to_come = self._later(self.increments(cause))
        linear = self.increments(cause) / self.n_risk - to_come * self._leverage * self._hazard
        terms = np.array([self._multinomial_terms(1.0, to_come, cause), linear])
        level, slope = self.sets.by_stratum.cumsum(terms)
        return np.maximum(level + 2 * to_come * slope + to_come**2 * self.greenwood(), 0.0)
