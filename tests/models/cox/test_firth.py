"""Firth's penalty in the two Cox models."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import clustersurv as cs
from support import clustered, female_rats, few_clusters

PAIRED = "time ~ x | pair"
LATE = "Surv(entry, day, status) ~ strata(site)"


def pairs(wins, losses):
    first = np.repeat([1, 0], [wins, losses])
    x = np.column_stack([first, 1 - first]).ravel()
    return pd.DataFrame({"time": [1, 2] * len(first), "x": x, "pair": np.arange(len(x)) // 2})


def separated():
    data = clustered((3,) * 14, seed=1)
    return data.assign(x=data.x * (1 - data.status), z=30 * data.z)


def cox(terms, data, **options):
    return cs.CoxPH.from_formula(LATE + terms, data, **{"firth": True} | options)


def test_female_rats():
    res = cs.MatchedCox.from_formula("time + status ~ rx | litter", female_rats(), firth=True).fit()
    found = [res.params["rx"], res.bse["rx"], *res.conf_int(method="profile").loc["rx"], res.llf]
    assert_allclose(found, [0.96824, 0.38628, 0.23576, 1.74184, -27.36292], atol=5e-6, rtol=0)
    assert_allclose(np.log(res.hazard_ratios().loc["rx", ["lower", "upper"]]), found[2:4])
    text = res.summary().as_text()
    assert all(part in text for part in ("penalised (Firth)", "1.266", "5.708", "profile"))
    assert "AIC" not in text
    assert np.isnan([res.aic, res.bic]).all()


@pytest.mark.parametrize(("wins", "losses"), [(1, 0), (0, 3), (5, 2), (2000, 0), (8, 0)])
def test_pairs_gain_half_a_win_each_way(wins, losses):
    res = cs.MatchedCox.from_formula(PAIRED, pairs(wins, losses), firth=True).fit()
    assert_allclose(res.params, np.log((wins + 0.5) / (losses + 0.5)), rtol=1e-9)
    if wins == 8:
        assert_allclose(res.conf_int(method="profile"), [[0.75213, 7.69534]], atol=5e-6, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_against_a_direct_search(ties):
    data = separated()
    plain = cox(" + x + z", data, ties=ties, weights="w", firth=False)

    def loss(params):
        return -plain.loglike(params) - np.linalg.slogdet(plain.information(params))[1] / 2

    res = cox(" + x + z", data, ties=ties, weights="w").fit()
    options = {"xatol": 1e-8, "fatol": 1e-12}
    best = optimize.minimize(loss, [-1, 0.01], method="Nelder-Mead", options=options)
    assert_allclose(res.params, best.x, rtol=1e-5)
    assert_allclose(res.llf, -best.fun, rtol=1e-12)
    assert_allclose(res.cov_params(), np.linalg.inv(plain.information(res.params)), rtol=1e-9)
    for limit in res.conf_int(method="profile").loc["x"]:
        held = optimize.minimize_scalar(lambda z, x=limit: loss([x, z]), (0, 0.01))
        assert_allclose(2 * (res.llf + held.fun), 3.841459, rtol=1e-6)
    held = res.model.fit_constrained({"z": 0})
    assert_allclose(held.bse, [plain.information(held.params)[0, 0] ** -0.5, 0])


@pytest.mark.slow
def test_likelihood_ratio_tests_keep_the_larger_penalty():
    data = separated()
    full, small = cox(" + x + z", data).fit(), cox(" + x", data).fit()
    held = full.model.fit_constrained({"z": 0})
    statistic = 2 * (full.llf - held.llf)
    for restricted in small, held:
        assert_allclose(full.compare_lr_test(restricted).statistic, statistic)
    assert_allclose(full.compare_score_test(small).statistic, full.score_test("z = 0").statistic)
    assert_allclose(full.compare_lr_test(cox("", data).fit()).statistic, full.llr)
    summed = full.compare_lr_test(cox(" + I(x + z)", data).fit())
    assert_allclose(summed.statistic, 2 * (full.llf - full.model.fit_constrained("x = z").llf))
    steps = cs.stepwise(cs.CoxPH, LATE + " + x + z", data, "backward", firth=True).candidates
    assert_allclose(steps.query("step == 1 and term == 'z'").statistic, statistic)
    for other in cox(" + z", data, firth=False), cox(" + z", data, ties="breslow"):
        with pytest.raises(ValueError, match="not a special case"):
            full.compare_lr_test(other.fit())


@few_clusters
def test_a_sandwich_under_separation_warns():
    with pytest.warns(cs.BiasWarning, match="`x` rests largely"):
        cox(" + x + z | g", separated()).fit()
    res = cox(" + x + z | g", clustered((3,) * 40)).fit()
    assert_allclose(np.log(res.hazard_ratios()[["lower", "upper"]]), res.conf_int())


def test_checks_of_fit_use_the_ordinary_likelihood():
    penalised, plain = (cox(" + x + z", clustered((3,) * 30), firth=f).fit() for f in (True, False))
    assert_allclose(penalised.test_ph(), plain.test_ph(), rtol=1e-7)


def test_separation_points_to_it_and_other_likelihoods_refuse_it():
    for model in (
        cs.MatchedCox.from_formula(PAIRED, pairs(8, 0)),
        cox("+ x", separated(), firth=False),
    ):
        with pytest.warns(cs.SeparationWarning, match="firth=True"):
            model.fit()
    for options in {"ties": "exact"}, {"ties": "marginal"}, {"link": "linear"}, {"firth": "yes"}:
        with pytest.raises(ValueError, match="firth"):
            cox(" + x", separated(), **options)
    with pytest.raises(ValueError, match="firth"):
        cs.MatchedCox.from_formula(PAIRED, pairs(8, 0), ties="exact", firth=True)


def test_robust_errors_asked_for_later_warn_too():
    data = cs.datasets.load("veteran").assign(lucky=lambda d: 1 - d.status)
    res = cs.CoxPH.from_formula("time + status ~ lucky", data, firth=True).fit()
    with pytest.warns(cs.BiasWarning, match="rests largely on Firth's penalty"):
        res.get_robustcov_results("robust")
