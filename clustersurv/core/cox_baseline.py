"""The baseline hazard of a Cox model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .arrays import Array
from .cluster_sweep import curve_units, sum_of_squares
from .partial import PartialLikelihood
from .steps import StepLayout, Steps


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


def baseline_steps(likelihood: PartialLikelihood, params: Array) -> Steps:
    """Return the steps whose jumps are the baseline. Exact rules borrow the nearest simple one."""
    layout = likelihood.layout
    if likelihood.tied is not None:
        layout = StepLayout(likelihood.sets, None, efron=likelihood.ties == "marginal")
    return Steps(layout, *likelihood.link.apply(params, likelihood.exog, likelihood.offset))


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
    return located_baseline(
        likelihood, params, steps.shift, cumsum(steps.hazard), variance, slope, cross
    )


def located_baseline(
    likelihood: PartialLikelihood,
    params: Array,
    shift: float,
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
    log_centres[present] = likelihood.offset_centres + shift
    log_centres += likelihood.space.report(params) @ centres
    return StepBaseline(
        sets.times, sets.strata, cumhaz, variance, slope, cross, log_centres, centres, follow_up
    )


def _sum_of_squared_influence(steps: Steps, units: Array, jumps: Array) -> Array:
    """A row's influence gains its jump at its event, and loses risk * drift while at risk."""
    sets, drift = steps.sets, steps.hazard_variance
    drifted = sets.by_stratum.cumsum(drift)
    on_leaving = -steps.risk * drifted[sets.last]
    on_leaving[: sets.n_events] += jumps
    changes = [
        (sets.first, steps.risk * (drifted - drift)[sets.first], steps.risk),
        (sets.last, on_leaving, -steps.risk),
    ]
    return sum_of_squares(curve_units(sets.strata[sets.last], units), changes, drifted, sets.strata)


def product_form_jumps(steps: Steps) -> Array:
    """Return -log(a), where a solves ``sum over the events of w r / (1 - a**r) = total risk``."""
    sets = steps.sets
    events = slice(sets.n_events)
    unweighted = np.exp(steps.eta[events])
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
