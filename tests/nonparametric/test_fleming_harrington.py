"""Fleming and Harrington's weights in the rank test."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import clustersurv as cs
from support import clustered

FH = "fleming_harrington"


@pytest.mark.parametrize(
    ("rho", "strata", "expected"),
    [
        (0.5, "", 22.7102266856),
        (2, "", 14.5689617461),
        (0.5, " + strata(treat)", 21.2230776527),
        (2, " + strata(treat)", 14.432826777),
    ],
)
def test_rho_matches_survdiff(rho, strata, expected):
    # From survival 3.8-12.
    formula, veteran = f"time + status ~ celltype{strata}", cs.datasets.load("veteran")
    assert_allclose(cs.rank_test(formula, veteran, FH, rho=rho).statistic, expected, rtol=1e-10)


@pytest.mark.parametrize(("rho", "gamma"), [(0, 1), (1, 1), (0.5, 0.1)])
def test_against_sums_by_hand(rho, gamma):
    data = clustered((3,) * 60)
    variance, residuals = 0.0, pd.Series(0.0, data.index)
    for _, part in data.groupby("site"):
        survival = 1.0
        for time in np.unique(part.day[part.status == 1]):
            risk = part[(part.entry < time) & (part.day >= time)]
            fails = (risk.day == time) * risk.status
            n, d, p = len(risk), fails.sum(), risk.x.mean()
            weight = survival**rho * (1 - survival) ** gamma
            variance += weight**2 * d * (n - d) / max(n - 1, 1) * p * (1 - p)
            residuals[risk.index] += weight * (risk.x - p) * (fails - d / n)
            survival *= 1 - d / n
    formula = "Surv(entry, day, status) ~ x + strata(site)"
    plain, robust = (
        cs.rank_test(formula + bar, data, FH, rho=rho, gamma=gamma) for bar in ("", "| g")
    )
    assert_allclose(plain.z, residuals.sum() / np.sqrt(variance))
    assert_allclose(robust.z, residuals.sum() / np.linalg.norm(residuals.groupby(data.g).sum()))
    assert f"rho {rho}, gamma {gamma}" in repr(plain)


def test_small_sample():
    def test(*name, **powers):
        formula = "time + status ~ arm + strata(site) | g"
        return cs.rank_test(formula, data, *name, cov_type="small_sample", **powers)

    data = clustered((12,) * 12)
    assert_allclose(test(FH, rho=1).pvalue, test("peto").pvalue)
    assert_allclose(test(FH, gamma=0).pvalue, test().pvalue)
    # With many clusters the correction fades, also where some event times have no weight.
    data = clustered((2,) * 1000)
    robust = cs.rank_test("time + status ~ arm + strata(site) | g", data, FH, gamma=1)
    assert_allclose(2 * test(FH, gamma=1).statistic, robust.statistic, rtol=0.05)


def test_refusals():
    eyes = cs.datasets.load("retinopathy")
    with pytest.raises(ValueError, match="need test='fleming_harrington'"):
        cs.rank_test("time + status ~ trt", eyes, rho=1)
    for gamma in (-1, np.nan, np.inf, "1"):
        with pytest.raises(ValueError, match="gamma must be"):
            cs.rank_test("time + status ~ trt", eyes, FH, gamma=gamma)
    with pytest.raises(cs.DataError, match="pairs after a bar"):
        cs.rank_test("time + status ~ trt + strata(id)", eyes, FH, gamma=1)
