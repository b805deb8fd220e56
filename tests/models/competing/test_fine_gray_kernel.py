"""The weighted risk sets against their definition, and influences against derivatives."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

from clustersurv.core.cox.baseline import baseline_sums
from clustersurv.core.cox.subdistribution import (
    SubdistributionLikelihood,
    SubdistributionSets,
    exits,
)
from clustersurv.core.cox.subdistribution_jumps import SubdistributionJumps
from clustersurv.core.rows import Rows

BETA = np.array([0.3, -0.2])


def draw(late, n_strata, n_groups, n=90):
    rng = np.random.default_rng(3)
    time, cause = rng.integers(1, 25, n).astype(float), rng.integers(0, 3, n)
    entry = np.floor(time * rng.random(n)) * (rng.random(n) < 0.4) if late else None
    rows = Rows(
        time,
        cause > 0,
        rng.normal(size=(2, n)),
        entry=entry,
        weights=rng.uniform(0.5, 2, n),
        groups=np.arange(n) % 9,
        strata=np.arange(n) % n_strata if n_strata else None,
        cause=cause,
    )
    return rows, rng.integers(0, n_groups, n) if n_groups else None


def dense(rows, censoring, times, strata):
    """Return the score, and the jumps at x = 0, from the definition."""
    w, groups = rows.weights, np.zeros(len(rows)) if censoring is None else censoring

    def at_risk(t):
        return (rows.entry_times < t) & (t <= rows.time)

    @cache
    def curve(t, group):
        own, survival = groups == group, 1.0
        for u in np.unique(rows.time[own & rows.status & (rows.time < t)]):
            failing = own & rows.status & (rows.time == u)
            if failing.sum() == (own & at_risk(u)).sum():
                return w[failing].sum() / survival
            survival *= 1 - w[failing].sum() / w[own & at_risk(u)].sum()
        return w[own & at_risk(t)].sum() / survival

    exits = np.array([curve(t, g) for t, g in zip(rows.time, groups, strict=True)])
    score, jumps = np.zeros(2), []
    for t, stratum in zip(times, strata, strict=True):
        now = np.array([curve(t, g) for g in np.unique(groups)])[groups.astype(int)]
        share = at_risk(t) + ((rows.cause == 2) & (rows.time < t)) * now / exits
        here = w * (rows.stratum_codes == stratum)
        risk, events = here * share * np.exp(BETA @ rows.exog), here * (rows.cause == 1)
        events = events * (rows.time == t)
        jumps.append(events.sum() / risk.sum())
        score += rows.exog @ (events - risk * jumps[-1])
    return score, np.array(jumps)


def fast(rows, censoring):
    own = replace(rows, status=rows.cause == 1)
    kernel = SubdistributionLikelihood(own, SubdistributionSets(own, *exits(own), censoring))
    params = kernel.space.working(BETA)
    level = kernel.sets.by_stratum.repeat(np.exp(-BETA @ kernel.centres))
    score = kernel.evaluate(params).gradient @ kernel.space.inverse
    return kernel, params, level, score, baseline_sums(kernel, params).hazard * level


@pytest.mark.slow
@pytest.mark.parametrize(
    ("late", "n_strata", "n_groups"), [(False, 0, 3), (True, 2, 0), (True, 2, 3), (False, 45, 2)]
)
def test_equations_and_influences(late, n_strata, n_groups):
    rows, censoring = draw(late, n_strata, n_groups)
    kernel, params, level, score, jumps = fast(rows, censoring)
    expected = dense(rows, censoring, kernel.sets.times, kernel.sets.strata)
    assert_allclose(np.append(score, jumps), np.concatenate(expected), rtol=1e-10)

    def moved(cluster, step):
        weights = rows.weights * (1 + step * (rows.groups == cluster))
        return np.concatenate(fast(replace(rows, weights=weights), censoring)[3:])

    numerical = np.array([moved(g, 1e-5) - moved(g, -1e-5) for g in range(9)]) / 2e-5
    assert_allclose(kernel.scores(params).T @ kernel.space.inverse, numerical[:, :2], atol=1e-7)
    parts = baseline_sums(kernel, params), rows.groups[kernel.sets.order], np.zeros((2, 9))
    influence = SubdistributionJumps(*parts, all_units=rows.groups).influence(np.diag(level))
    assert_allclose(influence.T, numerical[:, 2:], atol=1e-7)
