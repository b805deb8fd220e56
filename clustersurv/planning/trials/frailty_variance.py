"""The expected information of ``FrailtyPH``, with a Weibull baseline and a gamma frailty.

Let z = (1, treat, log t) be the gradient of a member's log cumulative hazard, and B the sum of
u H z over a cluster with d events. The Hessian holds powers of 1 / (1 + theta sum H), which do
not factor by member. Each is a posterior moment of u divided by a function of d, so

    I[z, z]         = E[sum u H z z' - theta B B' / (1 + theta (d + 1))], plus E[d] for the shape,
    I[z, theta]     = E[B (u d - B_1) / ((1 + theta d) (1 + theta (d + 1)))],
    I[theta, theta] = E[sum_{k < d} 1 / (1 + theta k)**2 - 2 u d / (1 + theta d)
                        + u**2 d / ((1 + theta) (1 + theta (d + 1)))] / theta**2.

Since 1 / (1 + theta d) is the mean of s**d for s = exp(-theta v) and a unit exponential v, every
term is a product over members given u and v. The cost does not grow with the cluster.
"""

from __future__ import annotations

import numpy as np

from ...core.arrays import Array, inverse
from .outcomes import Outcomes
from .trial import Trial

#: The last entry loses precision as theta tends to zero, so theta is at least this, divided by the
#: events in a cluster. That moves the variance by a share of about the same size.
_LEAST_THETA = 1e-4
_STEP = 0.2  # of the trapezoid rule in log v


def frailty_variance(trial: Trial) -> tuple[float, float]:
    """Return the log hazard ratio and its variance from one cluster."""
    return trial.log_hazards[1], inverse(information(trial))[1, 1]


def _member_moments(outcomes: Outcomes, arm: int) -> tuple[Array, Array]:
    """Return the moments of (1, u H z, status) by status and frailty, and the mean of u H z z'."""
    log_time, cumhaz = outcomes.log_time, outcomes.cumhaz[arm]
    ones = np.ones(len(log_time))
    z, powers = np.array([ones, arm * ones, log_time]), np.array([0, 1, 1, 1, 0])
    moments = np.empty((2, len(cumhaz), 5, 5))
    for status, probabilities in enumerate((outcomes.censored[arm], outcomes.events[arm])):
        terms = np.vstack([ones, z, status * ones])
        products = (terms[:, None] * terms).reshape(25, -1).T
        by_power = np.array([(probabilities * cumhaz**k) @ products for k in range(3)])
        moments[status] = np.choose(powers[:, None] + powers, by_power.reshape(3, -1, 5, 5))
    exposure = outcomes.frailty_probs @ ((outcomes.censored[arm] + outcomes.events[arm]) * cumhaz)
    return moments, (z * exposure) @ z.T


def information(trial: Trial) -> Array:
    """Return one cluster's information about Intercept, treat, shape and theta."""
    theta = max(trial.theta, _LEAST_THETA / (trial.members @ trial.risks(trial.log_scale)))
    outcomes = Outcomes(trial, theta)
    u, v = outcomes.frailty[:, None], np.exp(_STEP * np.arange(-220, 20))
    weights = outcomes.frailty_probs[:, None] * (_STEP * v * np.exp(-v))
    s, gap = np.exp(-theta * v), -np.expm1(-theta * v)

    total = np.zeros((4, 4))
    log_tilts, means, covariances = [], [], []
    for arm, count in enumerate(trial.members):
        moments, complete = _member_moments(outcomes, arm)
        risk = moments[1, :, 0, 0] / moments[:, :, 0, 0].sum(axis=0)
        total[:3, :3] += count * complete
        total[2, 2] += count * outcomes.frailty_probs @ risk
        # A member's distribution, exponentially tilted by s**status.
        tilted = moments[0][:, None] + moments[1][:, None] * s[:, None, None]
        tilted /= tilted[..., :1, :1].copy()
        mean = tilted[..., 0, 1:]
        log_tilts.append(np.log1p(-np.minimum(risk[:, None] * gap, 1 - 1e-16)))
        means.append(mean)
        covariances.append(tilted[..., 1:, 1:] - mean[..., None] * mean[..., None, :])

    for share, members in trial.kinds:
        log_tilt, mean, covariance = (
            members[0] * by_arm[0] + members[1] * by_arm[1]
            for by_arm in (log_tilts, means, covariances)
        )
        mass = share * weights * np.exp(log_tilt)
        square = covariance + mean[..., None] * mean[..., None, :]
        total[:3, :3] -= theta * np.tensordot(mass * s, square[..., :3, :3])
        cross = u[..., None] * square[..., :3, 3] - square[..., :3, 0]
        total[:3, 3] += np.tensordot(mass * gap / theta, cross)
        own = mass * mean[..., 3] * u * (u * s / (1 + theta) - 2)
        total[3, 3] += np.sum(own - share * weights * v * np.expm1(log_tilt) / gap) / theta**2
    total[3, :3] = total[:3, 3]
    return total
