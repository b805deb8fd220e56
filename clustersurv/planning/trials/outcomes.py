"""The distribution of one subject's time and status, given the frailty, on a grid."""

from __future__ import annotations

import numpy as np

from ...core.arrays import Array
from ...core.special import exp_remainder
from ..panels import Panels
from .censoring import PATTERNS
from .trial import Trial


def _frailty_rule(theta: float) -> tuple[Array, Array]:
    """Return values of log u and their probabilities, by the trapezoid rule."""
    if theta < 1e-20:
        return np.zeros(1), np.ones(1)
    scale = np.sqrt(theta)
    step = min(0.4 * scale, 0.2)
    # The tails left out hold under 1e-8 of the clusters, and far fewer if theta is small.
    low, high = -17 * theta - 9 * scale, np.log1p(36 * theta + 9 * scale)
    logs = step * np.arange(np.floor(low / step), np.ceil(high / step) + 1)
    density = np.exp(-logs * logs * exp_remainder(logs)[0] / theta)
    return logs, density / density.sum()


class Outcomes:
    """Tables by arm, frailty and time. Given the frailty, members are independent.

    The last time is the end of follow-up, where some are censored and nobody fails. The others
    are the nodes of `Panels`.
    """

    def __init__(self, trial: Trial, theta: float) -> None:
        log_frailty, self.frailty_probs = _frailty_rule(theta)
        self.frailty = np.exp(log_frailty)
        pattern, log_rates = PATTERNS[trial.censoring], trial.log_hazards[:, None] + log_frailty
        end = min(trial.log_scale + np.log(pattern.last), 4 - log_rates.min())
        panels = Panels(min(end, -log_rates.max()) - 28, end)
        self.log_time, widths = np.append(panels.nodes, end), np.append(panels.weights, 0.0)

        scaled = np.minimum(np.exp(self.log_time - trial.log_scale), pattern.last)
        #: The probability of not having been censored before each time.
        self.uncensored = pattern.survival(scaled)
        censoring = pattern.density(scaled) * widths
        censoring[-1] = self.uncensored[-1]

        #: Given the frailty, and without censoring. The density includes the quadrature weights.
        self.cumhaz = np.exp(np.minimum(log_rates[:, :, None] + self.log_time, 6.0))
        self.survival = np.exp(-self.cumhaz)
        self.density = self.survival * self.cumhaz * widths
        #: The probabilities of an event and of censoring at each time, which together sum to one.
        self.events, self.censored = self.density * self.uncensored, self.survival * censoring
