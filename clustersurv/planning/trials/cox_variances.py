"""The limits of the two Cox estimates in a large trial, and their variances from one cluster."""

from __future__ import annotations

import numpy as np
from scipy import optimize

from ..panels import cumulative_integral
from .outcomes import Outcomes
from .trial import Trial

_STEP = 0.4  # of the trapezoid rule in log v


def matched_variance(trial: Trial) -> tuple[float, float]:
    """Invert the expected information of ``MatchedCox``.

    While m treated members and n controls are at risk, the event rate is u (r m + n), and each
    event adds r m n / (r m + n)**2, for the hazard ratio r. So a treated member's event contributes
    n / (r m + n), which is the integral of n exp(-v (r m + n)) over v. Given u, n and m - 1 are
    independent binomials, whose generating functions give its mean.
    """
    outcomes, ratio = Outcomes(trial, trial.theta), trial.hazard_ratio
    mass = outcomes.frailty_probs[:, None] * outcomes.events[1]
    kept = mass > 1e-14 * mass.max()
    control, treated = (outcomes.survival * outcomes.uncensored)[:, kept]
    mass, information = mass[kept] * control, 0.0
    for v in np.exp(np.arange(-32, 4, _STEP)):
        of_control, of_treated = 1 + control * np.expm1(-v), 1 + treated * np.expm1(-ratio * v)
        for share, (k, j) in trial.kinds:
            others = mass @ (of_control ** (k - 1) * of_treated ** (j - 1))
            information += share * j * k * _STEP * v * np.exp(-v * (1 + ratio)) * others
    return trial.log_hazards[1], 1 / information


def marginal_variance(trial: Trial) -> tuple[float, float]:
    """Find the limit of ``CoxPH``, and of its sandwich over clusters.

    Averaged over the frailty the hazards are not proportional, so the limit is the root of the
    expected score, and depends on the follow-up.
    """
    outcomes = Outcomes(trial, trial.theta)
    members, arms = trial.members[:, None], np.array([[0.0], [1.0]])
    # Censoring is alike in the arms, so it cancels from their shares of the risk set.
    survival = members * (outcomes.frailty_probs @ outcomes.survival)
    density = members * (outcomes.frailty_probs @ outcomes.density)
    events = density * outcomes.uncensored

    def shares(beta: float) -> np.ndarray:
        weighted = survival * np.exp(beta * arms)
        return weighted / weighted.sum(axis=0)

    bound = abs(trial.log_hazards[1]) + 1
    beta = optimize.brentq(lambda b: np.sum(events * (arms - shares(b)[1])), -bound, bound)
    control, treated = shares(beta)
    information = events.sum(axis=0) @ (control * treated)

    # A member's score residual is the integral of x - mean(x) over its martingale residual.
    contrast, relative = np.array([-treated, control]), np.exp(beta * arms)
    expected = contrast * relative * density.sum(axis=0) / (survival * relative).sum(axis=0)
    expected = np.array([np.append(cumulative_integral(row[:-1]), row.sum()) for row in expected])
    mean, square = (
        np.einsum("aut,at->au", outcomes.events, (contrast - expected) ** power)
        + np.einsum("aut,at->au", outcomes.censored, (-expected) ** power)
        for power in (1, 2)
    )
    score_variance = sum(
        share * outcomes.frailty_probs @ ((count @ mean) ** 2 + count @ (square - mean**2))
        for share, count in trial.kinds
    )
    return beta, score_variance / information**2
