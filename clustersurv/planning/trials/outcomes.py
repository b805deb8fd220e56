"""The law of one subject's record, given its cluster's frailty, on a grid."""

from __future__ import annotations

import numpy as np

from ...core.arrays import Array
from ...core.special import exp_remainder
from ..panels import Panels
from .censoring import PATTERNS
from .trial import Trial


def _frailty_rule(theta: float) -> tuple[Array, Array]:
    """Return values of log u and their chances, by the trapezoid rule."""
    if theta < 1e-20:
        return np.zeros(1), np.ones(1)
    scale = np.sqrt(theta)
    step = min(0.4 * scale, 0.2)
    # The tails left out hold under 1e-8 of the clusters, and far fewer if theta is small.
    low, high = -17 * theta - 9 * scale, np.log1p(36 * theta + 9 * scale)
    logs = step * np.arange(np.floor(low / step), np.ceil(high / step) + 1)
    heights = np.exp(-logs * logs * exp_remainder(logs)[0] / theta)
    return logs, heights / heights.sum()


class Outcomes:
    """Tables by arm, frailty and time. Given the frailty, members are independent.

    The last time is the end of follow-up, where some are censored and nobody fails. The others
    are the nodes of `Panels`.
    """

    def __init__(self, trial: Trial, theta: float) -> None:
        log_frailty, self.chances = _frailty_rule(theta)
        self.frailty = np.exp(log_frailty)
        pattern, log_rates = PATTERNS[trial.censoring], trial.log_hazards[:, None] + log_frailty
        end = min(trial.log_scale + np.log(pattern.last), 4 - log_rates.min())
        panels = Panels(min(end, -log_rates.max()) - 28, end)
        self.log_time, widths = np.append(panels.nodes, end), np.append(panels.weights, 0.0)

        scaled = np.minimum(np.exp(self.log_time - trial.log_scale), pattern.last)
        #: The chance of not having been censored before each time.
        self.followed = pattern.followed(scaled)
        lost = pattern.lost(scaled) * widths
        lost[-1] = self.followed[-1]

        #: These two include the frailty, and leave censoring out.
        self.cumhaz = np.exp(np.minimum(log_rates[:, :, None] + self.log_time, 6.0))
        self.alive = np.exp(-self.cumhaz)
        self.failing = self.alive * self.cumhaz * widths
        #: The chances of the records. Together they sum to one over time.
        self.events, self.censored = self.failing * self.followed, self.alive * lost
