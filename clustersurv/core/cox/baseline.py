"""The baseline hazard of a Cox model."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..cluster_sweep import curve_units, sum_of_squares
from ..segments import Segments
from .partial import PartialLikelihood
from .risk_set_sums import EfronTerms, RiskSetSums
from .scaled_risks import MAX_LOG_RISK, ScaledRiskSets, in_range, stratum_medians

# A risk this many times the median would take the others' digits in a running sum.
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
    variance: Array
    slope: Array  # (p, times)
    cross: Array | None  # (p, times); only robust errors correlate the jumps and the coefficients
    log_centres: Array  # by stratum: the centre's log risk
    centres: Array  # (p, strata)
    follow_up: Array  # by stratum: the last time observed
    #: The exact log of ``cumhaz``, if extreme risks made that leave the range of a float.
    log_cumhaz: Array | None = None


def _log_risks(likelihood: PartialLikelihood, params: Array) -> Array:
    return likelihood.link.log_risk(params @ likelihood.exog, likelihood.offset)


def typical_log_risks(likelihood: PartialLikelihood, params: Array) -> Array:
    """Return each stratum's median log risk, which unlike its centre ignores an outlier."""
    return stratum_medians(likelihood.sets, _log_risks(likelihood, params))


def baseline_steps(likelihood: PartialLikelihood, params: Array) -> RiskSetSums:
    """Return the steps whose jumps are the baseline. Exact rules borrow the nearest simple one.

    Log risks out of range are taken from their stratum's median, and bounded. That changes only
    jumps that are as good as zero or infinite for an ordinary row.
    """
    layout, sets = likelihood.layout, likelihood.sets
    if likelihood.tied is not None:
        layout = EfronTerms(sets, None, efron=likelihood.ties == "marginal")
    eta, exog = likelihood.link.apply(params, likelihood.exog, likelihood.offset)
    if not in_range(eta):
        eta = eta - stratum_medians(sets, eta)[sets.by_stratum.owner[sets.last]]
        eta = np.clip(eta, -MAX_LOG_RISK, MAX_LOG_RISK)
    return RiskSetSums(layout, eta, exog)


def with_exact_logs(baseline: StepBaseline, shift: Array, log_jumps: Array) -> StepBaseline:
    """Complete a baseline whose jumps are bounded, and are for log risks of ``shift``."""
    by_stratum = Segments.of_runs(baseline.strata)
    log_centres, log_cumhaz = baseline.log_centres.copy(), np.empty(len(log_jumps))
    log_centres[baseline.strata[by_stratum.starts]] += shift
    for padded, real in by_stratum.padded():
        log_cumhaz[padded[real]] = np.logaddexp.accumulate(log_jumps[padded], axis=1)[real]
    return replace(baseline, log_centres=log_centres, log_cumhaz=log_cumhaz)


def step_baseline(
    likelihood: PartialLikelihood, params: Array, units: Array | None, dfbeta: Array | None
) -> StepBaseline:
    """Build the baseline. Robust errors need each row's unit and each unit's ``dfbeta``."""
    sets, steps = likelihood.sets, baseline_steps(likelihood, params)
    cumsum = sets.by_stratum.cumsum
    variance, cross = cumsum(steps.hazard_variance), None
    if units is not None and dfbeta is not None:
        own, jumps = units[sets.order], steps.event_influence()
        variance = _sum_of_squared_influence(steps, own, jumps)
        pulls = dfbeta.take(own, axis=1)
        at_risk = sets.weighted_sums(pulls, steps.risk)[0]
        at_events = sets.ties.sum(pulls[:, : sets.n_events] * jumps)
        cross = cumsum(at_events - at_risk * steps.hazard_variance)
    slope = likelihood.space.inverse.T @ cumsum(steps.hazard_exog)
    baseline = located_baseline(likelihood, params, cumsum(steps.hazard), variance, slope, cross)
    eta = _log_risks(likelihood, params)
    if in_range(eta):
        return baseline
    exact, shift = RiskSetSums(steps.layout, eta, steps.exog), stratum_medians(sets, eta)
    assert isinstance(exact.sets, ScaledRiskSets)
    log_jumps = np.log(exact.hazard) + (sets.by_stratum.repeat(shift) - exact.sets.levels)
    return with_exact_logs(baseline, shift, log_jumps)


def located_baseline(
    likelihood: PartialLikelihood,
    params: Array,
    cumhaz: Array,
    variance: Array,
    slope: Array,
    cross: Array | None,
) -> StepBaseline:
    """Add where each stratum's centre lies, and how long it was followed."""
    rows, sets = likelihood.rows, likelihood.sets
    strata = rows.stratum_codes
    follow_up = np.zeros(strata.max() + 1)
    np.maximum.at(follow_up, strata, rows.time)
    present = sets.strata[sets.by_stratum.starts]
    centres, log_centres = np.zeros((len(params), len(follow_up))), np.zeros(len(follow_up))
    centres[:, present] = likelihood.centres
    log_centres[present] = likelihood.offset_centres
    log_centres += likelihood.space.report(params) @ centres
    return StepBaseline(
        sets.times, sets.strata, cumhaz, variance, slope, cross, log_centres, centres, follow_up
    )


def _sum_of_squared_influence(steps: RiskSetSums, units: Array, jumps: Array) -> Array:
    """A row's influence gains its jump at its event, and loses risk * drift while at risk."""
    sets, drift = steps.sets, steps.hazard_variance
    drifted = sets.by_stratum.cumsum(drift)
    first, last, risk = sets.first, sets.last, steps.risk
    gains = np.append(jumps, np.zeros(len(risk) - sets.n_events))
    dominant = np.flatnonzero(risk > _DOMINANT * np.median(risk))
    cells = Segments(last[dominant] - first[dominant] + 1)
    if 0 < cells.length <= 10 * len(risk) + 100_000:
        # Such a row's losses are entered one event time at a time, as rows without risk.
        rows = cells.repeat(dominant)
        times = first[rows] + cells.rank
        first, last = np.append(first, times), np.append(last, times)
        gains, units = np.append(gains, -risk[rows] * drift[times]), np.append(units, units[rows])
        risk = np.append(risk, np.zeros(cells.length))
        risk[dominant] = 0.0
    earlier = np.append(0.0, drifted[:-1])
    earlier[sets.by_stratum.starts] = 0.0
    changes = [(first, risk * earlier[first], risk), (last, gains - risk * drifted[last], -risk)]
    return sum_of_squares(curve_units(sets.strata[last], units), changes, drifted, sets.strata)


def product_form_jumps(steps: RiskSetSums) -> Array:
    """Return -log(a), where a solves ``sum over the events of w r / (1 - a**r) = total risk``."""
    sets = steps.sets
    events = slice(sets.n_events)
    unweighted = np.exp(steps.event_eta)
    at_risk, failing = sets.sums(np.ones(len(steps.risk)))
    open_ended = at_risk == failing
    survivors = np.where(open_ended, 1.0, steps.total - steps.failing)
    # The excess is convex and falling in the jump, so Newton's method climbs from Breslow's.
    jump = steps.layout.mass / steps.total
    for _ in range(100):
        odds = 1 / np.expm1(np.minimum(unweighted * sets.ties.repeat(jump), 700))
        excess = sets.ties.sum(steps.risk[events] * odds) - survivors
        move = excess / sets.ties.sum(steps.risk[events] * unweighted * odds * (1 + odds))
        move[open_ended] = 0.0
        jump = jump + move
        if (np.abs(move) <= 1e-13 * jump).all():
            break
    return np.where(open_ended, np.inf, jump)
