"""Stored fits, limiting cases, and the likelihoods against dense code and brute force."""

from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import linalg, special, stats

import clustersurv as cs
from clustersurv.core.mixed import cox, cox_rows
from mixed_data import levels, twins
from support import clustered, few_slopes, ignoring, numerical_gradient, reference

pytestmark = pytest.mark.filterwarnings("ignore:Laplace's approximation misjudges")
STORED = reference("mixed")


def stored_data(name):
    path = Path(__file__).parents[2] / "reference" / name
    return pd.read_csv(path) if path.exists() else cs.datasets.load(path.stem)


@cache
def stored_fit(name):
    case = STORED[name]
    data, options = stored_data(case["data"]), case["options"]
    if "relatedness" in case:
        options = {"relatedness": {"id": 2 * cs.kinship(data.id, data.father, data.mother)}}
    model = getattr(cs, case["class"]).from_formula(
        case["formula"], data, case.get("subset"), **options
    )
    with ignoring(cs.BoundaryWarning, *[cs.BiasWarning] * (name == "cgd_nested")):
        return model.fit()


@pytest.mark.filterwarnings("ignore:With only 128 clusters of center")
@pytest.mark.parametrize("name", STORED)
def test_stored_fit(name):
    case, res = STORED[name], stored_fit(name)
    params, bse = (pd.Series(case[key], dtype=float) for key in ("params", "bse"))
    assert list(res.params.index) == list(params.index)
    # The stored errors come from a numerical Hessian, and the values have ten digits.
    assert ((res.params - params).abs() <= 1e-4 * bse.fillna(0)).all()
    assert_allclose(res.bse, bse, rtol=1e-4)
    assert_allclose(res.llf, case["llf"], atol=1e-5, rtol=0)
    if known := case.get("bse_theta_fixed"):
        assert_allclose(
            res.get_robustcov_results("theta_fixed").bse[list(known)], [*known.values()], 1e-6
        )


def test_stored_profile_test_and_effects():
    case, res, name = STORED["eortc_centre"], stored_fit("eortc_centre"), "sd(Intercept|centre)"
    assert_allclose(
        res.plausibility_interval(name, np.exp(-stats.chi2.isf(0.05, 1) / 2)),
        case["profile"][name],
        1e-6,
    )
    assert_allclose(res.test_dependence().statistic, case["dependence_statistic"], rtol=1e-7)
    stored = pd.DataFrame(STORED["slope_cox"]["random_effects"]).set_index(["term", "level"])
    ours = stored_fit("slope_cox").random_effects.droplevel("grouping").loc[stored.index]
    assert_allclose(ours[["estimate", "sd"]], stored, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("response", "options"),
    [
        ("time + status", {}),
        ("Interval(lower, upper)", {"baseline": "gompertz"}),
        ("Surv(entry, time, status)", {"baseline": "spline", "truncation": "conditional"}),
        ("Surv(entry, time, status)", {"baseline": "piecewise", "truncation": "riskset"}),
    ],
)
def test_one_intercept_is_the_lognormal_frailty(response, options):
    data, formula = clustered((3, 5) * 20), f"{response} ~ x + z | g"
    res = cs.MixedPH.from_formula(formula, data, **options).fit()
    frailty = cs.FrailtyPH.from_formula(formula, data, frailty="lognormal", **options).fit()
    assert_allclose(res.llf, frailty.llf, rtol=1e-10)
    assert_allclose([*res.params[:-1], res.params.iloc[-1] ** 2], frailty.params, atol=1e-6)
    assert_allclose(res.bse[:-1], frailty.bse[:-1], rtol=1e-6)
    assert_allclose(res.kendall_tau, frailty.kendall_tau, rtol=1e-6)
    for conditional in False, True:
        asked = {"which": "survival", "times": [4, 9], "conditional": conditional}
        ours, theirs = (r.get_prediction(data[:4], **asked).summary_frame() for r in (res, frailty))
        assert_allclose(ours, theirs, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("dist", ["lognormal", "weibull", "loglogistic"])
def test_one_intercept_is_frailty_aft(dist):
    data, formula = clustered((3, 5) * 20), "Interval(lower, upper) ~ x + z | g"
    res, frailty = (
        m.from_formula(formula, data, dist=dist).fit() for m in (cs.MixedAFT, cs.FrailtyAFT)
    )
    assert_allclose(res.params.iloc[[0, 1, 2, 4, 3]], frailty.params, atol=1e-7)
    assert_allclose(res.bse.iloc[[0, 1, 2, 4, 3]], frailty.bse, rtol=1e-6)
    assert_allclose(res.random_effects, frailty.random_effects, atol=1e-6)
    assert_allclose(res.test_dependence(), frailty.test_dependence(), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("nodes", [None, 1])
def test_uncensored_lognormal_times_are_the_linear_mixed_model(nodes):
    data = stored_data("mixed_uncensored_sim.csv")
    res = cs.MixedAFT.from_formula("time ~ trt + x + (trt | centre)", data, nodes=nodes).fit()
    with ignoring(Warning):
        linear = smf.mixedlm("np.log(time) ~ trt + x", data, "~ trt", groups="centre").fit(
            reml=False, gtol=1e-9
        )
    assert_allclose(res.llf, linear.llf - np.log(data.time).sum(), atol=1e-6)
    effects = pd.DataFrame(linear.random_effects).to_numpy().ravel()
    assert_allclose(res.random_effects.estimate, effects, atol=1e-4)


@pytest.mark.slow
@few_slopes
def test_gumbel_times_are_the_logs_of_weibull_ones():
    data = levels(20, 9, slope=0.8).assign(y=lambda d: 1000 * (20 + np.log(d.time)))
    weibull = cs.MixedAFT.from_formula("time + status ~ x + (x | g)", data, dist="weibull").fit()
    gumbel = cs.MixedAFT.from_formula("y + status ~ x + (x | g)", data, dist="gumbel").fit()
    assert_allclose(gumbel.params[1:], weibull.params[1:] * [1000, 1000, 1000, 1000, 1], rtol=1e-6)
    assert_allclose(gumbel.random_effects, 1000 * weibull.random_effects, atol=1e-3)
    ours = gumbel.predict(data[:2], which="survival", times=20_000)
    assert_allclose(ours, weibull.predict(data[:2], which="survival", times=1), rtol=1e-6)


def weibull_logs(data, eta, shape, entry=0.0):
    """Each row's log-likelihood at the predictors (points, rows)."""
    time, status = data.time.to_numpy(), data.status.to_numpy()
    hazard = eta + np.log(shape) + (shape - 1) * np.log(time)
    return status * hazard - np.exp(eta) * (time**shape - entry**shape)


def brute_force(data, params, covariance_of, conditional=False):
    """Integrate each cluster `g` on a fixed grid, over the eigenvectors of its rows' covariance."""
    total = 0.0
    for _, rows in data.groupby("g"):
        values, vectors = np.linalg.eigh(covariance_of(rows))
        root = (vectors * np.sqrt(np.abs(values)))[:, values > 1e-9]
        u = np.array(list(product(np.linspace(-6.6, 6.6, 45), repeat=root.shape[1])))
        weights = special.log_softmax(-(u * u).sum(axis=1) / 2)
        eta = params[0] + params[1] * rows.x.to_numpy() + u @ root.T
        total += special.logsumexp(weibull_logs(rows, eta, params[2]).sum(axis=1) + weights)
        if conditional:
            total -= special.logsumexp(weights - np.exp(eta) @ rows.entry.to_numpy() ** params[2])
    return total


def same(rows, column):
    return np.equal.outer(*[rows[column].to_numpy()] * 2)


def of_slopes(columns, covariance):
    def of_rows(rows):
        z = rows.assign(one=1)[columns].to_numpy()
        return z @ np.array(covariance) @ z.T

    return of_rows


@pytest.mark.slow
@pytest.mark.parametrize("conditional", [False, True])
@pytest.mark.parametrize(
    ("term", "variances", "covariance_of"),
    [
        ("(0 + z | g)", [0.6], of_slopes(["z"], [[0.36]])),
        ("(x | g)", [0.9, 0.5, -0.4], of_slopes(["one", "x"], [[0.81, -0.18], [-0.18, 0.25]])),
        ("(x | g)", [0.9, 0.5, 1.0], of_slopes(["one", "x"], [[0.81, 0.45], [0.45, 0.25]])),
        (
            "(x + z || g)",
            [0.7, 0.5, 0.3],
            of_slopes(["one", "x", "z"], np.diag([0.49, 0.25, 0.09])),
        ),
        ("(1 | g/x)", [0.8, 0.5], lambda rows: 0.64 + 0.25 * same(rows, "x")),
    ],
)
def test_the_quadrature_is_the_integral(term, variances, covariance_of, conditional):
    data, fixed = (
        levels(4, 4).assign(entry=lambda d: conditional * d.time * d.x / 2),
        [-0.2, 0.4, 1.3],
    )
    formula = f"Surv(entry, time, status) ~ x + {term}"
    model = cs.MixedPH.from_formula(formula, data, truncation="conditional")
    expected = brute_force(data, fixed, covariance_of, conditional)
    assert_allclose(model.loglike(fixed + variances), expected, atol=1e-6, rtol=0)


@pytest.mark.slow
def test_families_of_up_to_three_are_integrated():
    parents = {"father": [0, 0, 1, 0, 0, 0, 0], "mother": [0, 0, 2, 0, 4, 0, 0]}
    data = levels(7, 2).assign(id=lambda d: d.g + 1)
    data["g"] = np.array([0, 0, 0, 1, 1, 2, 3])[data.g]
    kinship = 2 * cs.kinship(range(1, 8), **parents)
    formula, params = "time + status ~ x + (1 | id) + (1 | g)", np.array([-0.2, 0.4, 1.3, 0.8, 0.5])
    model = cs.MixedPH.from_formula(formula, data, relatedness={"id": kinship})

    def covariance_of(rows):
        return 0.64 * kinship.to_frame().loc[rows.id, rows.id].to_numpy() + 0.25

    assert_allclose(model.loglike(params), brute_force(data, params, covariance_of), atol=1e-6)
    steps = np.full(5, 1e-3)
    assert_allclose(
        model.score(params), numerical_gradient(model.loglike, params, steps), atol=1e-5
    )
    assert_allclose(
        model.hessian(params), numerical_gradient(model.score, params, steps), atol=1e-5
    )


def dense_laplace(data, beta, design, covariance):
    """Laplace's approximation of Efron's likelihood, with a loop over the event times."""
    effects = np.zeros(len(covariance))
    for _ in range(30):
        eta = beta * data.x.to_numpy() + design @ effects
        value, score, information = 0.0, np.zeros(len(eta)), np.zeros((len(eta),) * 2)
        for (site, day), failing in data[data.status == 1].groupby(["site", "day"]):
            at_risk = ((data.site == site) & (data.entry < day) & (data.day >= day)).to_numpy()
            fails = data.index.isin(failing.index)
            value, score = value + eta[fails].sum(), score + fails
            for rank in range(len(failing)):
                risks = np.exp(eta) * (at_risk - fails * rank / len(failing))
                shares = risks / risks.sum()
                value, score = value - np.log(risks.sum()), score - shares
                information += np.diag(shares) - np.outer(shares, shares)
        information, precision = design.T @ information @ design, np.linalg.inv(covariance)
        step = np.linalg.solve(information + precision, design.T @ score - precision @ effects)
        if np.abs(step).max() < 1e-11:
            break
        effects += step
    log_determinant = np.linalg.slogdet(np.eye(len(effects)) + covariance @ information)[1]
    return value - effects @ precision @ effects / 2 - log_determinant / 2


def tied_crossed_data():
    data = clustered((4, 7) * 5, slope=1.0)
    return data.assign(site=data.index % 2, day=np.ceil(data.time / 2) * 2)


CROSSED = "Surv(entry, day, status) ~ x + strata(site) + (1 + z | g) + (1 | k)"
POINT = np.array([0.4, 0.8, 0.5, 0.3, 0.6])


def test_the_cox_likelihood_is_that_of_dense_code():
    data = tied_crossed_data()
    by_g, by_k = (pd.get_dummies(data[name]).to_numpy(float) for name in "gk")
    design = np.hstack([by_g, by_g * data[["z"]].to_numpy(), by_k])
    covariance = linalg.block_diag(
        np.kron([[0.64, 0.12], [0.12, 0.25]], np.eye(10)), 0.36 * np.eye(7)
    )
    ours = cs.MixedCox.from_formula(CROSSED, data).loglike(POINT)
    assert_allclose(ours, dense_laplace(data, 0.4, design, covariance), rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("bins", [None, 3])
def test_the_cox_gradient_allows_for_the_bins(bins, monkeypatch):
    if bins:
        monkeypatch.setattr(cox_rows, "MAX_EXACT", 0)
        monkeypatch.setattr(cox_rows, "BINS", bins)
    model = cs.MixedCox.from_formula(CROSSED, tied_crossed_data())
    expected = numerical_gradient(model.loglike, POINT, np.full(5, 1e-3))
    assert_allclose(model.score(POINT), expected, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("term", "count", "size"),
    [("(x | g)", 25, 100), ("(1 | g)", 800, 2), ("(1 | g) + (1 | c)", 200, 10)],
)
def test_bins_of_time_err_as_little_as_the_manual_says(term, count, size, monkeypatch):
    data = levels(count, size, slope=0.4, crossed=0.3)

    def fit(most_exact, most_without_rough):
        monkeypatch.setattr(cox_rows, "MAX_EXACT", most_exact)
        monkeypatch.setattr(cox, "MAX_WITHOUT_ROUGH", most_without_rough)
        return cs.MixedCox.from_formula(f"time + status ~ x + z + {term}", data).fit()

    exact, refined, binned = fit(np.inf, np.inf), fit(np.inf, 0), fit(0, 0)
    assert "64 bins" in binned.summary().as_text()
    assert_allclose((refined.params - exact.params) / exact.bse, 0, atol=1e-6)
    assert_allclose((binned.params - exact.params) / exact.bse, 0, atol=0.003)
    assert_allclose(binned.llf, exact.llf, atol=0.02, rtol=0)
    assert_allclose([binned.bse, refined.bse], [exact.bse] * 2, rtol=1e-3)


@pytest.mark.slow
def test_an_outlier_that_fails_first_adds_nothing():
    data = levels(15, 10).sort_values("time").reset_index(drop=True)
    data.loc[0, ["z", "status"]] = -123_456.0, 1
    formula = "time + status ~ x + z + (1 | g)"
    res, without = (cs.MixedCox.from_formula(formula, d).fit() for d in (data, data[1:]))
    assert_allclose(res.params, without.params, atol=1e-6)
    assert_allclose(res.bse, without.bse, rtol=1e-4)


@pytest.mark.slow
def test_quadrature_recovers_heredity_in_twins():
    data, relatedness = twins(20_000, follow_up=(0.1, 0.55))
    assert 0.7 < 1 - data.status.mean() < 0.8
    res = cs.MixedPH.from_formula("time + status ~ x | id", data, relatedness=relatedness).fit()
    assert "Gauss-Hermite" in res.summary().as_text()
    assert (abs(res.params - [0, 0.5, 1.5, 0.8, 0.6]) < 2.5 * res.bse).all()
    assert res.bse.max() < 0.1
