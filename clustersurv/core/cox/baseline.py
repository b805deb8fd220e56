"""The baseline hazard of a Cox model."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..cluster_sweep import curve_units, sum_of_squares
from ..segments import Segments
from .efron_terms import EfronTerms
from .partial import PartialLikelihood
from .risk_set_sums import RiskSetSums
from .scaled_risks import MAX_LOG_RISK, ScaledRiskSets, in_range, stratum_medians

# A risk this many times the median would leave the others to rounding error in a running sum.
_DOMINANT = 1e6


@dataclass(frozen=True)
class StepBaseline:
    """Cumulative hazards at every stratum's event times, for a row at the stratum's centre.

    A row whose risk is r times the centre's, and whose log risk has the gradient g, has the
    cumulative hazard ``r * cumhaz``. With q = g * cumhaz - ``slope`` and V the coefficients'
    covariance, its variance is ``r**2 * (variance + 2 q' cross + q' V q)``.
    """

    times: Array
    strata: Array
    cumhaz: Array
    variance: Array  # of ``cumhaz``, with the coefficients taken as known
    slope: Array  # (p, times): minus the gradient of ``cumhaz`` by the coefficients
    cross: Array | None  # (p, times); only robust errors correlate the jumps and the coefficients
    log_centres: Array  # by stratum: the centre's log risk
    centres: Array  # (p, strata)
    follow_up: Array  # by stratum: the last time observed
    #: The exact log of ``cumhaz``, if extreme risks made that leave the range of a float.
    log_cumhaz: Array | None = None

    def jumps_of(self, sums: Array) -> Array:
        """Undo a running sum over each stratum's event times, such as ``cumhaz``."""
        return sums - Segments.of_runs(self.strata).lag(sums)


def baseline_sums(likelihood: PartialLikelihood, params: Array) -> RiskSetSums:
    """Return the sums whose ``hazard`` gives the jumps of the baseline.

    The exact rule for ties takes Breslow's jumps, and the marginal rule Efron's. Log risks out of
    range are centred on their stratum's median, and bounded. That changes only jumps that are in
    effect zero or infinite for an ordinary row.
    """
    terms, sets = likelihood.efron_terms, likelihood.sets
    if likelihood.tied is not None:
        terms = EfronTerms(sets, None, efron=likelihood.ties == "marginal")
    eta, exog = likelihood.link.apply(params, likelihood.exog, likelihood.offset)
    if not in_range(eta):
        eta = eta - stratum_medians(sets, eta)[sets.row_strata]
        eta = np.clip(eta, -MAX_LOG_RISK, MAX_LOG_RISK)
    return RiskSetSums(terms, eta, exog)


def with_exact_logs(baseline: StepBaseline, shift: Array, log_jumps: Array) -> StepBaseline:
    """Add ``log_cumhaz``, from the unbounded log jumps of a row whose log risk is ``shift``."""
    by_stratum = Segments.of_runs(baseline.strata)
    log_centres, log_cumhaz = baseline.log_centres.copy(), np.empty(len(log_jumps))
    log_centres[baseline.strata[by_stratum.starts]] += shift
    for padded, real in by_stratum.padded:
        log_cumhaz[padded[real]] = np.logaddexp.accumulate(log_jumps[padded], axis=1)[real]
    return replace(baseline, log_centres=log_centres, log_cumhaz=log_cumhaz)


def step_baseline(
    likelihood: PartialLikelihood,
    params: Array,
    units: Array | None,
    dfbeta: Array | None,
    inflation: Array | float = 1.0,
) -> StepBaseline:
    """Build the baseline. Robust errors need each row's unit and each unit's ``dfbeta``.

    A small-sample correction multiplies each unit's influence on the jumps by its ``inflation``.
    """
    sets, sums = likelihood.sets, baseline_sums(likelihood, params)
    cumsum = sets.by_stratum.cumsum
    variance, cross = cumsum(sums.hazard_variance), None
    if units is not None and dfbeta is not None:
        own, jumps = units[sets.order], sums.event_influence()
        scale = np.broadcast_to(inflation, dfbeta.shape[1])[own]
        variance = _sum_of_squared_influence(sums, own, jumps, scale)
        row_dfbeta = dfbeta.take(own, axis=1) * scale
        at_risk = sets.weighted_sums(row_dfbeta, sums.risk)[0]
        at_events = sets.ties.sum(row_dfbeta[:, : sets.n_events] * jumps)
        cross = cumsum(at_events - at_risk * sums.hazard_variance)
    slope = likelihood.space.inverse.T @ cumsum(sums.hazard_exog)
    baseline = baseline_of(likelihood, params, cumsum(sums.hazard))
    baseline = replace(baseline, variance=variance, slope=slope, cross=cross)
    eta = likelihood.log_risks(params)
    if in_range(eta):
        return baseline
    exact, shift = RiskSetSums(sums.terms, eta, sums.exog), stratum_medians(sets, eta)
    assert isinstance(exact.sets, ScaledRiskSets)
    log_jumps = np.log(exact.hazard) + (sets.by_stratum.repeat(shift) - exact.sets.levels)
    return with_exact_logs(baseline, shift, log_jumps)


def baseline_of(likelihood: PartialLikelihood, params: Array, cumhaz: Array) -> StepBaseline:
    """Return a baseline without errors, with each stratum's centre and end of follow-up."""
    rows, sets = likelihood.rows, likelihood.sets
    strata = rows.stratum_codes
    ends = np.zeros(strata.max() + 1)
    np.maximum.at(ends, strata, rows.time)
    present = sets.strata[sets.by_stratum.starts]
    centres, log_centres = np.zeros((len(params), len(ends))), np.zeros(len(ends))
    centres[:, present] = likelihood.centres
    log_centres[present] = likelihood.offset_centres
    log_centres += likelihood.space.report(params) @ centres
    no_errors = np.zeros(0), np.zeros((0, 0)), None
    return StepBaseline(sets.times, sets.strata, cumhaz, *no_errors, log_centres, centres, ends)


def _sum_of_squared_influence(sums: RiskSetSums, units: Array, jumps: Array, scale: Array) -> Array:
    """Return the robust variance of the cumulative hazard, with the coefficients taken as known.

    A row's influence is the integral of dM / S0: ``jumps`` at its event, less its risk times the
    compensator, the sum of dH / S0 over its time at risk. It is summed by unit, then squared.
    """
    sets, increment = sums.sets, sums.hazard_variance
    compensator = sets.by_stratum.cumsum(increment)
    first, last, risk = sets.first, sets.last, sums.risk * scale
    at_exit = np.append(jumps, np.zeros(len(risk) - sets.n_events)) * scale
    dominant = np.flatnonzero(risk > _DOMINANT * np.median(risk))
    cells = Segments(last[dominant] - first[dominant] + 1)
    if 0 < cells.length <= 10 * len(risk) + 100_000:
        # Such a row's compensator is entered one event time at a time, as rows without risk.
        rows = cells.repeat(dominant)
        times = first[rows] + cells.rank
        first, last = np.append(first, times), np.append(last, times)
        at_exit = np.append(at_exit, -risk[rows] * increment[times])
        units = np.append(units, units[rows])
        risk = np.append(risk, np.zeros(cells.length))
        risk[dominant] = 0.0
    entering = first, risk * sets.by_stratum.lag(compensator)[first], risk
    leaving = last, at_exit - risk * compensator[last], -risk
    units = curve_units(sets.strata[last], units)
    return sum_of_squares(units, [entering, leaving], compensator, sets.strata)


def product_form_jumps(sums: RiskSetSums) -> Array:
    """Return Kalbfleisch and Prentice's jumps -log(a), for the product-limit form of the baseline.

    At each event time, a solves ``sum over the events of w r / (1 - a**r) = S0``.
    """
    sets = sums.sets
    events = slice(sets.n_events)
    unweighted = np.exp(sums.event_eta)
    all_fail = sets.all_fail
    survivors = np.where(all_fail, 1.0, sums.total - sums.failing)
    # The excess is convex and falling in the jump, so Newton's iterates rise from Breslow's.
    jump = sums.terms.event_totals / sums.total
    for _ in range(100):
        odds = 1 / np.expm1(np.minimum(unweighted * sets.ties.repeat(jump), 700))
        excess = sets.ties.sum(sums.risk[events] * odds) - survivors
        step = excess / sets.ties.sum(sums.risk[events] * unweighted * odds * (1 + odds))
        step[all_fail] = 0.0
        jump = jump + step
        if (np.abs(step) <= 1e-13 * jump).all():
            break
    return np.where(all_fail, np.inf, jump)
