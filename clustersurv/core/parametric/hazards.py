"""Proportional hazards as a row likelihood, built once from any baseline."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from ..arrays import Array
from ..optimise.likelihood import ParameterSpace
from ..rows import Rows
from ..segments import sum_by
from ..special import log_failure_of_log
from .baselines.baseline import Baseline, Moments, TermFunction
from .family import Family, RowFunction, RowTerms, StratumParameters


class HazardTerm(NamedTuple):
    """A baseline's ``LogTerm``, differentiated by the parameters of every stratum."""

    value: Array  # (n,)
    gradient: Array  # (m, n)
    curvature: Callable[[Array], Array]  # weights (n,) -> the summed (m, m) second derivatives


HazardFunction = Callable[[Array], HazardTerm]


class ProportionalHazards(Family):
    """Hazard h0(t) exp(eta). With ``n_strata`` > 1 each stratum has its own baseline parameters."""

    # The curvature of exp(w) keeps growing in the tail, so that at the end is too pessimistic.
    step_at_end = 1.5

    def __init__(self, baseline: Baseline, n_strata: int = 1) -> None:
        self.baseline = baseline
        self.n_strata = n_strata
        self.knots = baseline.knots
        self.positive = np.repeat(np.array(baseline.positive, dtype=bool), n_strata)

    def rescaled(self, rows: Rows) -> ProportionalHazards:
        typical = float(np.exp(np.mean(np.log(rows.point_times()[rows.status]))))
        baseline = self.baseline.rescaled(typical, rows.constant is not None)
        return ProportionalHazards(baseline, self.n_strata)

    def space(self, coefficients: ParameterSpace, rows: Rows) -> ParameterSpace:
        factor, to_constant = self.baseline.reporting()
        space = coefficients.extended(self.positive, np.repeat(factor, self.n_strata))
        if rows.constant is not None:
            p = coefficients.size
            # Stratified baselines come with one intercept per stratum, in the leading columns.
            intercepts = rows.constant[:, None] if self.n_strata == 1 else np.eye(p, self.n_strata)
            space.matrix[:p, p:] = np.kron(to_constant, intercepts)
        return space

    def start(self, rows: Rows) -> tuple[float, Array]:
        times = rows.point_times()
        ancillary = self.baseline.start(times[rows.status])
        at_risk = times > (0 if rows.entry is None else rows.entry)
        entry = None if rows.entry is None else rows.entry[at_risk]
        exposure = self.baseline.log_cumhaz(entry, times[at_risk])(ancillary[:, None]).value
        if rows.offset is not None:
            exposure = exposure + rows.offset[at_risk]
        weights = rows.case_weights
        level = np.log(weights @ rows.status) - logsumexp(exposure + np.log(weights[at_risk]))
        return float(level), np.repeat(ancillary, self.n_strata)

    def resolution(self, ancillary: Array) -> float:
        return 0.35

    def _by_stratum(self, function: TermFunction, strata: Array | None) -> HazardFunction:
        own = StratumParameters(strata, self.n_strata)
        zero = np.zeros((len(self.positive), len(self.positive)))

        def term(ancillary: Array) -> HazardTerm:
            value, gradient, hessian = function(own.of_rows(ancillary))
            gradient = own.spread(gradient)

            def curvature(weights: Array) -> Array:
                if isinstance(hessian, Moments):
                    return _summed(hessian, weights, own) - (gradient * weights) @ gradient.T
                return zero if hessian is None else own.summed(hessian, weights)

            return HazardTerm(value, gradient, curvature)

        return term

    def log_hazard(self, rows: Rows) -> HazardFunction:
        """Prepare log h0 at each row's time. Use it for exact events only."""
        times = np.where(rows.time > 0, rows.time, 1.0)
        return self._by_stratum(self.baseline.log_hazard(times), rows.strata)

    def log_exposure(self, rows: Rows) -> HazardFunction:
        """Prepare log(H0(time) - H0(entry)), which is -inf for a row with no time at risk."""
        entry = 0.0 if rows.entry is None else rows.entry
        empty = rows.time <= entry
        upper = np.where(empty, 2 * entry + 1, rows.time) if empty.any() else rows.time
        function = self._by_stratum(self.baseline.log_cumhaz(rows.entry, upper), rows.strata)
        if upper is rows.time:
            return function

        def term(ancillary: Array) -> HazardTerm:
            whole = function(ancillary)
            return whole._replace(value=np.where(empty, -np.inf, whole.value))

        return term

    def bind(self, rows: Rows) -> RowFunction:
        exposure, exact = self.log_exposure(rows), rows.exact.astype(float)
        hazard = self.log_hazard(rows) if exact.any() else None
        bounded = np.flatnonzero(rows.bounded)
        interval = None
        if rows.upper is not None and len(bounded):
            function = self.baseline.log_cumhaz(rows.time[bounded], rows.upper[bounded])
            strata = None if rows.strata is None else rows.strata[bounded]
            interval = self._by_stratum(function, strata)

        def terms(eta: Array, ancillary: Array) -> RowTerms:
            result = _survival(eta, exposure(ancillary))
            if hazard is not None:
                _add_events(result, exact, eta, hazard(ancillary))
            if interval is not None:
                _add_failure_within(result, bounded, eta, interval(ancillary))
            return result

        return terms

    def curve(
        self, times: Array, eta: Array, ancillary: Array, strata: Array | None
    ) -> tuple[Array, Array]:
        own = StratumParameters(strata, self.n_strata).of_rows(ancillary)
        self.baseline.check_curves(own)
        positive = np.maximum(times, np.finfo(float).tiny)
        cumhaz = np.exp(eta + self.baseline.log_cumhaz(None, positive)(own).value)
        hazard = np.exp(eta + self.baseline.log_hazard(positive)(own).value)
        return np.where(times > 0, cumhaz, 0.0), hazard


def _summed(moments: Moments, weights: Array, own: StratumParameters) -> Array:
    """Sum the products with weights, into the matrix for the parameters of every stratum."""
    if own.strata is None:
        return moments.products @ (moments.values @ weights)
    totals = sum_by(own.strata, moments.values * weights, own.count)
    return own.block_diagonal(moments.products @ totals)


def _survival(eta: Array, exposure: HazardTerm) -> RowTerms:
    """Return the terms of minus the cumulative hazard, in arrays that may be added to."""
    minus_cumhaz = -np.exp(eta + exposure.value[:, None])
    cross = exposure.gradient[:, :, None] * minus_cumhaz

    def curvature(weights: Array) -> Array:
        mass = np.einsum("nq,nq->n", weights, minus_cumhaz)
        return (exposure.gradient * mass) @ exposure.gradient.T + exposure.curvature(mass)

    value, first, second = (minus_cumhaz.copy() for _ in range(3))
    return RowTerms(value, first, second, cross.copy(), cross, curvature)


def _add_events(terms: RowTerms, exact: Array, eta: Array, hazard: HazardTerm) -> None:
    """Add the log hazard in the rows where ``exact`` is one."""
    terms.value += exact[:, None] * (eta + hazard.value[:, None])
    terms.d_eta += exact[:, None]
    terms.d_ancillary += (hazard.gradient * exact)[:, :, None]
    before = terms.curvature

    def curvature(weights: Array) -> Array:
        return before(weights) + hazard.curvature(np.einsum("nq,n->n", weights, exact))

    terms.curvature = curvature


def _add_failure_within(terms: RowTerms, rows: Array, eta: Array, interval: HazardTerm) -> None:
    """Add log P(T <= upper | T > time) in the left- and interval-censored ``rows``."""
    value, first, second = log_failure_of_log(eta.take(rows, axis=0) + interval.value[:, None])
    sums = [(terms.value, value), (terms.d_eta, first), (terms.d_eta2, second)]
    for j, slope in enumerate(interval.gradient[:, :, None]):
        sums += [(terms.d_ancillary[j], slope * first), (terms.d_eta_ancillary[j], slope * second)]
    for total, part in sums:
        total[rows] = total.take(rows, axis=0) + part
    before = terms.curvature

    def curvature(weights: Array) -> Array:
        own = weights.take(rows, axis=0)
        outer = (interval.gradient * np.einsum("nq,nq->n", own, second)) @ interval.gradient.T
        return before(weights) + outer + interval.curvature(np.einsum("nq,nq->n", own, first))

    terms.curvature = curvature
