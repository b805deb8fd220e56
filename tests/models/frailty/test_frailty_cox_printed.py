"""The lesser figures that frailtyEM, Stata and R print beside their frailty Cox fits."""

import pytest
from numpy.testing import assert_allclose

import clustersurv as cs
from support import female_rats, few_clusters, ignoring

KIDNEY = "time + status ~ age + female | id", cs.datasets.load("kidney")
CGD = "Surv(start, stop, status) ~ female + treat | id", cs.datasets.load("cgd")
RATS = "time + status ~ rx + I(1 * (sex == 'm')) | litter", cs.datasets.load("rats")


def fit(*problem, **options):
    with ignoring(cs.BoundaryWarning):
        model = cs.FrailtyCox.from_formula(*problem, **{"ties": "breslow"} | options)
        return model.fit(cov_type="theta_fixed")


def without_frailty(res):
    return res.llf - res.test_dependence().statistic / 2


@few_clusters
@pytest.mark.parametrize(
    ("problem", "frailty", "bse", "plain_llf", "ratio", "tau"),
    [
        (CGD, "gamma", [0.396, 0.310], -331.997, 10.8, 0.291),
        (CGD, "stable", [0.407, 0.332], -331.997, 5.21, 0.104),
        (KIDNEY, "gamma", [0.01158, 0.44518], -184.657, 5.21, None),
        (KIDNEY, "stable", [0.00922, 0.29873], -184.657, 0, 0),
        (RATS, "gamma", [0.3135, 0.7385], -200.426, 1.39, 0.182),
    ],
)
def test_frailtyem(problem, frailty, bse, plain_llf, ratio, tau):
    """Balan and Putter's figures stop slightly short of the optimum, which moves the errors."""
    res = fit(*problem, frailty=frailty)
    assert_allclose(res.bse[:2], bse, rtol=0.003)
    assert round(without_frailty(res), 3) == plain_llf
    assert float(f"{res.test_dependence().statistic:.3g}") == ratio
    assert tau is None or round(res.kendall_tau, 3) == tau
    if tau == 0:
        assert_allclose(res.params, [0.00218, -0.82100, 0], rtol=0, atol=5e-6)


def test_stata():
    data = KIDNEY[1].assign(
        age=lambda d: d.groupby("id").age.transform("mean"), time=lambda d: d.time.replace(333, 33)
    )
    test = fit(KIDNEY[0], data).test_dependence()
    assert (round(test.statistic, 2), round(test.pvalue, 3)) == (6.27, 0.006)


@pytest.mark.slow
def test_r():
    rats = fit("time + status ~ rx | litter", female_rats())
    assert_allclose([rats.params["rx"], rats.bse["rx"]], [0.906, 0.323], rtol=0, atol=5e-4)
    assert round(without_frailty(rats), 4) == -181.8451
    terms = "time + status ~ age + sex + C(disease, levels=['Other', 'GN', 'AN', 'PKD']) | id"
    kidney = fit(terms, KIDNEY[1], ties="efron")
    assert [float(f"{value:.3g}") for value in kidney.params] == [
        0.088,
        0.351,
        -1.43,
        0.00318,
        -1.48,
        0,
    ]
    fixed = kidney.model.fit_constrained({"theta": 1})
    assert (round(kidney.llf, 1), round(fixed.llf, 1)) == (-179.1, -182.5)
