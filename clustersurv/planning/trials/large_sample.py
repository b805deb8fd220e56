"""The Wald test's power in a large trial."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import optimize, special

from .cox_variances import marginal_variance, matched_variance
from .frailty_variance import frailty_variance
from .trial import Trial

_VARIANCES = {
    "FrailtyPH": frailty_variance,
    "MatchedCox": matched_variance,
    "CoxPH": marginal_variance,
}


class LargeSample:
    """The limit of a trial's estimate, with its variance and events from one cluster."""

    def __init__(self, trial: Trial) -> None:
        self.trial = trial
        self.effect, self.variance = map(float, _VARIANCES[trial.analysis](trial))
        self.events = trial.members * trial.risks(trial.log_scale)

    def power(self, n_clusters: Any) -> Any:
        shift = abs(self.effect) * np.sqrt(n_clusters / self.variance)
        return two_sided_power(shift, self.trial.alpha)

    def clusters(self, power: float) -> float:
        """Return the number of clusters, not rounded, that gives this power."""
        return self.variance * (noncentrality(power, self.trial.alpha) / self.effect) ** 2


def two_sided_power(shift: Any, alpha: float) -> Any:
    """Return the chance of rejecting when the z statistic has the mean ``shift``."""
    critical = -special.ndtri(alpha / 2)
    return special.ndtr(shift - critical) + special.ndtr(-shift - critical)


def noncentrality(power: float, alpha: float) -> float:
    """Invert `two_sided_power`. A power of alpha or less needs no shift."""
    if power <= two_sided_power(0.0, alpha):
        return 0.0
    return optimize.brentq(lambda shift: two_sided_power(shift, alpha) - power, 0.0, 50.0)
