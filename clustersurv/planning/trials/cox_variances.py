"""What the two Cox analyses estimate in a large trial, and their variances from one cluster."""

from __future__ import annotations

import numpy as np
from scipy import optimize, special

from .outcomes import Outcomes
from .panels import running_total
from .trial import Trial


def matched_variance(trial: Trial) -> tuple[float, float]:
    """Invert the expected information of ``MatchedCox``.

    While the treated member and n controls are at risk, events come at u (r + n) and each adds
    r n / (r + n)**2, for the hazard ratio r. So the treated member's own event counts for
    n / (r + n), and n is binomial given u.
    """
    outcomes, ratio = Outcomes(trial, trial.theta), trial.hazard_ratio
    mass = outcomes.chances[:, None] * outcomes.events[1]
    counts = mass > 1e-14 * mass.max()
    mass, at_risk = mass[counts], (outcomes.alive[0] * outcomes.followed)[counts]
    with np.errstate(divide="ignore"):
        log_in = np.log(at_risk)
    log_out = np.log1p(-np.minimum(at_risk, 1 - 1e-16))
    information = 0.0
    for share, (k, _) in trial.kinds:
        for n in range(1, k + 1):
            log_ways = -np.log(k + 1) - special.betaln(n + 1, k - n + 1)
            chance = np.exp(log_ways + n * log_in + (k - n) * log_out)
            information += share * n / (ratio + n) * (mass @ chance)
    return trial.log_hazards[1], 1 / information


def marginal_variance(trial: Trial) -> tuple[float, float]:
    """Find the limit of ``CoxPH``, and of its sandwich over clusters.

    Averaged over the frailty the hazards are not proportional, so the limit is the root of the
    expected score, and depends on the follow-up.
    """
    outcomes = Outcomes(trial, trial.theta)
    members, arms = trial.members[:, None], np.array([[0.0], [1.0]])
    # Censoring is alike in the arms, so it cancels from their shares of the risk set.
    alive = members * (outcomes.chances @ outcomes.alive)
    failing = members * (outcomes.chances @ outcomes.failing)
    events = failing * outcomes.followed

    def shares(beta: float) -> np.ndarray:
        weighted = alive * np.exp(beta * arms)
        return weighted / weighted.sum(axis=0)

    reach = abs(trial.log_hazards[1]) + 1
    beta = optimize.brentq(lambda b: np.sum(events * (arms - shares(b)[1])), -reach, reach)
    control, treated = shares(beta)
    information = events.sum(axis=0) @ (control * treated)

    # A member's score residual is its contrast if it fails, less all that was expected of it.
    contrast, relative = np.array([-treated, control]), np.exp(beta * arms)
    expected = contrast * relative * failing.sum(axis=0) / (alive * relative).sum(axis=0)
    expected = np.array([np.append(running_total(row[:-1]), row.sum()) for row in expected])
    mean, square = (
        np.einsum("aut,at->au", outcomes.events, (contrast - expected) ** power)
        + np.einsum("aut,at->au", outcomes.censored, (-expected) ** power)
        for power in (1, 2)
    )
    meat = sum(
        share * outcomes.chances @ ((count @ mean) ** 2 + count @ (square - mean**2))
        for share, count in trial.kinds
    )
    return beta, meat / information**2
