"""Gray's (1988) score for equal cumulative incidence, and its covariance for independent rows."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..risk_sets import RiskSets
from ..rows import Rows


def _ratio(top: Array, bottom: Array) -> Array:
    """Divide, giving zero where the denominator is zero."""
    return top / np.where(bottom == 0, np.inf, bottom)


def gray_score(rows: Rows, cause: int, group: Array, count: int) -> tuple[Array, Array]:
    """Return each group's observed less expected events of one cause, and their covariance.

    Weights are counts, and there is no delayed entry. Arrays are (groups, event times).
    """
    assert rows.cause is not None
    sets = RiskSets.of(rows)
    by_stratum, weights, codes = sets.by_stratum, rows.case_weights[sets.order], group[sets.order]
    events = slice(sets.n_events)
    own_weights = weights[events] * (rows.cause[sets.order[events]] == cause)
    at_risk, failing = sets.group_sums(weights, codes, count)
    own = np.array([sets.ties.sum(own_weights * (codes[events] == j)) for j in range(count)])
    with np.errstate(divide="ignore"):
        survival = np.exp(by_stratum.cumsum(np.log1p(-_ratio(failing, at_risk))))
    before = by_stratum.lag(survival, 1.0)
    # The number at risk if nobody had failed, and if nobody had failed of this cause.
    followed = _ratio(at_risk, before)
    exposed = followed * (1 - by_stratum.lag(by_stratum.cumsum(_ratio(own, followed))))
    total, all_followed, other = own.sum(axis=0), followed.sum(axis=0), failing - own
    score = own.sum(axis=1) - _ratio(exposed, exposed.sum(axis=0)) @ total

    # The incidence that the groups share under the hypothesis.
    jump = total / all_followed
    free = 1 - by_stratum.cumsum(jump)
    hazard = _ratio(jump, by_stratum.lag(free, 1.0))
    own_ties = 1 - _ratio(total - 1, before * all_followed - 1)
    own_variance = _ratio(own_ties * jump, followed)
    other_variance = _ratio((1 - _ratio(other - 1, at_risk - 1)) * other, followed**2)
    covariance = np.zeros((count, count))
    for g in range(count):
        # The score's derivatives by group g's increments, of this cause and of the others.
        direct = followed * ((np.arange(count) == g)[:, None] - followed[g] / all_followed)
        steps = direct * hazard
        later = by_stratum.cumsum(steps, reverse=True) - steps
        by_other = later * _ratio(free, survival[g])
        by_own = direct + later - by_other
        covariance += (by_own * own_variance[g]) @ by_own.T
        covariance += (by_other * other_variance[g]) @ by_other.T
    return score, covariance
