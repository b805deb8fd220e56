"""FrailtyCox against R's survival, frailtyEM, Stata, and its own full information matrix."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import clustersurv as cs
from support import clustered, female_rats, few_clusters, ignoring, numerical_gradient

KIDNEY = "time + status ~ age + female | id", cs.datasets.load("kidney")
CGD = "Surv(start, stop, status) ~ female + treat | id", cs.datasets.load("cgd")
RATS = "time + status ~ rx + I(1 * (sex == 'm')) | litter", cs.datasets.load("rats")


def fit(problem, **options):
    return cs.FrailtyCox.from_formula(*problem, **options).fit()


@few_clusters
@pytest.mark.parametrize(
    ("problem", "ties", "params", "fixed_bse", "llf"),
    [
        (
            KIDNEY,
            "breslow",
            [0.005463505, -1.556393, 0.3973134],
            [0.01158064, 0.4448388],
            -182.0534,
        ),
        (KIDNEY, "efron", [0.005222386, -1.583243, 0.4077696], [0.01165346, 0.4483839], -181.6386),
        (RATS, "breslow", [0.7872989, -3.1345648, 0.4454445], [0.3134675, 0.7384870], -199.7297),
        (CGD, "breslow", [-0.2271719, -1.0514046, 0.8208277], [0.3956503, 0.3103739], -326.6193),
    ],
)
def test_gamma_fits_match_r_with_tight_convergence(problem, ties, params, fixed_bse, llf):
    res = fit(problem, ties=ties)
    assert_allclose(res.params, params, rtol=0, atol=1e-5)
    assert_allclose(res.get_robustcov_results("theta_fixed").bse[:2], fixed_bse, rtol=1e-5)
    assert_allclose(res.llf, llf, rtol=0, atol=5e-5)


@pytest.mark.slow
@few_clusters
@pytest.mark.parametrize(
    ("problem", "frailty", "beta", "bse", "llf", "limits", "pvalue"),
    [
        (CGD, "gamma", [-0.227, -1.052], [0.396, 0.310], "-326.619", [0.231, 1.854], 0.00052),
        (CGD, "stable", [-0.137, -1.085], [0.407, 0.336], "-329.39", [0.011, 0.236], 0.0112),
        (
            KIDNEY,
            "gamma",
            [0.00544, -1.55284],
            [0.01170, 0.49962],
            "-182.053",
            [0.04, 1.03],
            0.0112,
        ),
        (RATS, "gamma", [0.7873, -3.1341], [0.3135, 0.7409], "-199.73", [0, 1.678], 0.119),
    ],
)
def test_fits_match_those_printed_for_frailtyem(problem, frailty, beta, bse, llf, limits, pvalue):
    """Balan and Putter's figures stop slightly short of the optimum."""
    res = fit(problem, frailty=frailty, ties="breslow")
    assert_allclose(res.params[:2], beta, atol=0.005)
    assert_allclose(res.bse[:2], bse, rtol=0.003)
    assert f"{res.llf:.{len(llf.split('.')[1])}f}" == llf
    assert_allclose(res.conf_int(method="profile").loc["theta"], limits, atol=0.01)
    assert_allclose(res.test_dependence().pvalue, pvalue, rtol=0.01)


def test_matches_stata_on_the_catheter_data():
    data = KIDNEY[1].assign(age=lambda d: d.groupby("id").age.transform("mean"))
    data.loc[data.time == 333, "time"] = 33
    res = cs.FrailtyCox.from_formula(KIDNEY[0], data, ties="breslow").fit(cov_type="theta_fixed")
    ratios = res.hazard_ratios().estimate
    assert_allclose(
        [*ratios, *(ratios * res.bse[:2])], [1.006202, 0.2068678, 0.0120965, 0.095708], atol=1e-6
    )
    assert_allclose([res.params["theta"], res.llf], [0.4754497, -181.97453], rtol=0, atol=5e-6)
    assert_allclose(res.bse["theta"], 0.2673108, rtol=1e-4)
    assert "Wald chi2(2) = 11.66" in res.summary().as_text()


@pytest.mark.slow
def test_matches_the_saved_output_of_rs_own_tests():
    res = fit(("time + status ~ rx | litter", female_rats()), ties="breslow")
    assert_allclose([res.params["theta"], res.llf], [0.4742849, -181.0773], rtol=0, atol=1e-4)
    terms = "time + status ~ age + sex + C(disease, levels=['Other', 'GN', 'AN', 'PKD']) | id"
    model = cs.FrailtyCox.from_formula(terms, KIDNEY[1])
    with pytest.warns(cs.BoundaryWarning):
        at_zero = model.fit()
    plain = cs.CoxPH.from_formula(terms, KIDNEY[1]).fit(cov_type="nonrobust")
    assert_allclose([at_zero.params[:-1], at_zero.bse[:-1]], [plain.params, plain.bse], rtol=1e-6)
    assert_allclose(at_zero.llf, plain.llf)
    asked = {"exog": KIDNEY[1][:3], "which": "survival", "times": [30, 200]}
    assert_allclose(*(r.get_prediction(**asked).summary_frame() for r in (at_zero, plain)), 1e-5)
    assert_allclose(at_zero.test_ph(), plain.test_ph(), rtol=1e-5)
    fixed = model.fit_constrained({"theta": 1})
    assert_allclose(fixed.params[:-1], [0.35335, 0.52341, -0.45938, 0.00389, -2.00764], atol=1e-4)


def test_the_stable_fit_of_kidney_is_on_its_boundary():
    with pytest.warns(cs.BoundaryWarning):
        assert_allclose(fit(KIDNEY, frailty="stable", ties="breslow").llf, -184.657, atol=5e-4)


@pytest.mark.slow
@few_clusters
@pytest.mark.parametrize(
    ("problem", "frailty", "ties", "params", "bse", "llf"),
    [
        (
            KIDNEY,
            "invgauss",
            "breslow",
            [0.003845, -1.22595, 0.37326],
            [0.011218, 0.41168, 0.34973],
            -183.01696,
        ),
        (
            KIDNEY,
            "lognormal",
            "efron",
            [0.003997, -1.32923, 0.38577],
            [0.011563, 0.45362, 0.30262],
            -182.45509,
        ),
        (
            CGD,
            "lognormal",
            "efron",
            [-0.21117, -1.06315, 0.67461],
            [0.40173, 0.31532, 0.32714],
            -326.68015,
        ),
    ],
)
def test_other_laws_match_separate_code(problem, frailty, ties, params, bse, llf):
    res = fit(problem, frailty=frailty, ties=ties)
    assert_allclose([*res.params, *res.bse, res.llf], [*params, *bse, llf], rtol=0, atol=5.1e-6)


class Dense:
    """The gamma likelihood with a parameter per event time, and a trend in the effect of z."""

    def __init__(self, data, res):
        self.data, self.times = data, res.baseline().time.to_numpy()
        self.at_risk = data.day.to_numpy()[:, None] >= self.times
        self.failing = (data.day.to_numpy()[:, None] == self.times) * data.status.to_numpy()[
            :, None
        ]
        self.z, self.g = data.z.to_numpy()[:, None], data.g.to_numpy()
        self.events = np.bincount(self.g, data.status)
        jumps = np.diff(res.baseline().cumhaz, prepend=0)
        self.point = np.concatenate([np.log(jumps), res.params, [0.0]])
        self.steps = np.full(len(self.point), 4e-3)

    def log_hazards(self, point):
        return point[:-3] + self.z * (point[-3] + point[-1] * np.log(self.times))

    def totals(self, point):
        return np.bincount(self.g, (np.exp(self.log_hazards(point)) * self.at_risk).sum(axis=1))

    def loglike(self, point):
        theta, before = point[-2], np.concatenate([np.arange(d) for d in self.events])
        frailty = np.log1p(before * theta).sum() - (1 / theta + self.events) @ np.log1p(
            theta * self.totals(point)
        )
        return (self.log_hazards(point) * self.failing).sum() + frailty

    def gradient(self, function):
        return numerical_gradient(function, self.point, self.steps)


@pytest.mark.slow
def test_errors_and_the_ph_test_follow_from_the_whole_information():
    data = clustered([4] * 25, seed=1).assign(day=lambda d: np.ceil(d.time / 4))
    res = fit(("day + status ~ z | g", data), ties="breslow")
    dense = Dense(data, res)
    score = dense.gradient(dense.loglike)
    information = -dense.gradient(lambda at: numerical_gradient(dense.loglike, at, dense.steps))
    covariance = np.linalg.inv(information[:-1, :-1])
    assert_allclose(res.cov_params(), covariance[-2:, -2:], rtol=1e-5)
    assert_allclose(
        res.test_ph("log").statistic["z"], score @ np.linalg.solve(information, score), 1e-5
    )

    def plain(point):
        return np.exp(point[:2] + 0.7 * point[-3]).sum()

    def averaged(point):
        return np.log1p(point[-2] * plain(point)) / point[-2]

    slope = dense.gradient(averaged)[:-1]
    ours = res.get_prediction({"z": 0.7}, which="cumhaz", times=2)
    assert_allclose(
        [ours.predicted[2], ours.se[2] ** 2],
        [[averaged(dense.point)], [slope @ covariance @ slope]],
        1e-5,
    )

    def log_own(point):
        return np.log(
            plain(point)
            * (1 + point[-2] * dense.events[3])
            / (1 + point[-2] * dense.totals(point)[3])
        )

    slope, size = dense.gradient(log_own)[:-1], 1 / res.params["theta"] + dense.events[3]
    own = np.exp(log_own(dense.point))
    spread = np.sqrt(slope @ covariance @ slope + special.polygamma(1, size))
    ours = res.get_prediction({"z": 0.7, "g": 3}, which="cumhaz", times=2, conditional=True)
    assert_allclose(
        [ours.predicted[2], ours.se[2]],
        [[size * np.log1p(own / size)], [spread * own / (1 + own / size)]],
        1e-5,
    )


@few_clusters
def test_the_cox_model_nests_in_it_and_conditional_residuals_balance():
    res, plain = fit(CGD), cs.CoxPH.from_formula(CGD[0].split("|")[0], CGD[1]).fit()
    assert_allclose(res.compare_lr_test(plain), res.test_dependence())
    assert_allclose(res.residuals(conditional=True) @ CGD[1][["female", "treat"]], 0, atol=1e-6)
    assert "risk sets only" in res.summary().as_text()


@pytest.mark.slow
@pytest.mark.parametrize("frailty", ["gamma", "lognormal", "invgauss", "stable"])
@pytest.mark.parametrize(
    ("sizes", "theta", "censored"),
    [([1, 2, 5] * 60, 6, 0.2), ([400] * 6 + [1] * 5, 1, 0), ([3] * 200, 0.5, 0.9)],
)
def test_default_start_reaches_the_maximum_on_hard_data(frailty, sizes, theta, censored):
    model = cs.FrailtyCox.from_formula(
        "time + status ~ x + z | g", clustered(sizes, theta, censored=censored), frailty=frailty
    )
    with ignoring(cs.BoundaryWarning):
        res = model.fit()
    assert res.converged
    assert all(model.fit_constrained({"theta": value}).llf <= res.llf + 1e-7 for value in (0, 0.6))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("time + status ~ rx + strata(litter) | litter", {}, "one cluster of `litter`.*MatchedCox"),
        ("time + status ~ 1 | row", {}, "one row"),
        ("time + status ~ rx | row", {"frailty": "stable"}, "one row"),
        ("time + status ~ rx | litter", {"ties": "exact"}, "ties must be"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(ValueError, match=message):
        cs.FrailtyCox.from_formula(formula, female_rats().assign(row=np.arange(150)), **options)
