"""The Wald test's power, from the estimate's variance in a large trial."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import optimize, special, stats

from ...core.small_sample import effective_count
from .cox_variances import marginal_variance, matched_variance
from .frailty_variance import frailty_variance
from .trial import Trial

_VARIANCES = {
    "FrailtyPH": frailty_variance,
    "MatchedCox": matched_variance,
    "CoxPH": marginal_variance,
}
#: Beyond this, t is normal to seven digits.
_MOST_DF = 1e7


class LargeSample:
    """The limit of a trial's estimate, with its variance and events from one cluster."""

    def __init__(self, trial: Trial) -> None:
        self.trial = trial
        self.effect, self.variance = map(float, _VARIANCES[trial.analysis](trial))
        self.events = trial.members * trial.risks(trial.log_scale)

    def df(self, n_clusters: Any) -> Any:
        """Return the test's degrees of freedom, which are infinite for a z test.

        Satterthwaite's are close to the effective number of clusters less one in each arm, with
        each cluster weighted by its information. Two clusters in an arm always give it one.
        """
        trial = self.trial
        if not trial.small_sample:
            return np.inf
        weights = np.array(trial.sizes, dtype=float)
        if trial.analysis == "FrailtyPH":
            events = weights * self.events.sum() / weights.mean()
            weights = events / (1 + trial.theta * (events + 1))
        share = effective_count(weights / weights.max()) / len(weights)
        return np.maximum(n_clusters * share - 2, 2.0)

    def power(self, n_clusters: Any) -> Any:
        shift = abs(self.effect) * np.sqrt(n_clusters / self.variance)
        if self.trial.small_sample:
            return t_power(shift, self.trial.alpha, self.df(n_clusters))
        return two_sided_power(shift, self.trial.alpha)

    def clusters(self, power: float) -> float:
        """Return the number of clusters, not rounded, that gives this power."""
        count = self.variance * (noncentrality(power, self.trial.alpha) / self.effect) ** 2
        if not self.trial.small_sample or self.power(count) >= power:
            return count
        enough = 2 * count + 4  # a t test needs more than the z test's count
        while self.power(enough) < power:
            enough *= 2
        return optimize.brentq(lambda n: self.power(n) - power, count, enough)


def t_power(shift: Any, alpha: float, df: Any) -> Any:
    """Return the chance of rejecting when the t statistic has the noncentrality ``shift``."""
    bounded = np.minimum(df, _MOST_DF)
    critical = stats.t.isf(alpha / 2, bounded)
    with np.errstate(all="ignore"):
        right, wrong = (stats.nct.sf(critical, bounded, sign * shift) for sign in (1, -1))
    # SciPy can give NaN far out in a tail.
    power = np.where(np.isnan(right), shift > critical, right) + np.nan_to_num(wrong)
    return np.where(df < _MOST_DF, np.minimum(power, 1.0), two_sided_power(shift, alpha))


def two_sided_power(shift: Any, alpha: float) -> Any:
    """Return the chance of rejecting when the z statistic has the mean ``shift``."""
    critical = -special.ndtri(alpha / 2)
    return special.ndtr(shift - critical) + special.ndtr(-shift - critical)


def noncentrality(power: float, alpha: float) -> float:
    """Invert `two_sided_power`. A power of alpha or less needs no shift."""
    if power <= two_sided_power(0.0, alpha):
        return 0.0
    return optimize.brentq(lambda shift: two_sided_power(shift, alpha) - power, 0.0, 50.0)
