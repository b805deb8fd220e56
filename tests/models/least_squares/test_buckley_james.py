"""Buckley-James regression, for single times and for pairs."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import clustersurv as cs
from clustersurv.core.least_squares import joint_imputation
from support import clustered, ignoring, reference, resampled_clusters

STORED = reference("bivariate")
EYES = cs.datasets.load("retinopathy")
KIDNEY = cs.datasets.load("kidney")
ON_EYES = "time + status ~ age + adult | id"


def single(formula="time + status ~ age + sex", data=KIDNEY, **options):
    return cs.BuckleyJames.from_formula(formula, data, **options)


def paired(formula=ON_EYES, data=EYES, member="member", **options):
    return cs.BivariateBuckleyJames.from_formula(formula, data, member=member, **options)


def quick(model, cov_type="bj", **arguments):
    with ignoring(cs.BiasWarning):
        return model.fit(cov_type=cov_type, **arguments)


def stored_model(case, **changes):
    options = {k: "bennett" if v == "thesis" else v for k, v in case["options"].items()} | changes
    options["imputation"] = options.get("method", "marginal")
    options = {k: v for k, v in options.items() if k not in ("method", "cov_type", "members")}
    if isinstance(case["data"], str):
        data = cs.datasets.load(case["data"][:-4]).rename(columns={"episode": "member"})
    else:
        wide = pd.DataFrame(case["data"]).rename_axis("id").reset_index()
        data = pd.wide_to_long(wide, ["y", "status"], "id", "member").reset_index()
        data["time"] = data.y
    return paired(f"time + status ~ {' + '.join(case['covariates'])} | id", data, **options)


def assert_stored(values, expected, atol=1e-5):
    assert list(values.index) == list(expected)
    assert_allclose(values, list(expected.values()), rtol=0, atol=atol)


def one_step(model, cov_type="bj"):
    with pytest.warns(ConvergenceWarning, match="maxiter"):
        res = model.fit(cov_type=cov_type, maxiter=1)
    assert not res.converged
    assert "did not converge" in res.summary().as_text()
    return res.params


@pytest.mark.parametrize("name", ["bj_stanford_age", "bj_stanford_age_t5", "bj_worked"])
def test_stored_single_fits(name):
    case = STORED[name]
    formula = f"time + status ~ {' + '.join(case['covariates'])}"
    if name == "bj_worked":
        model = single(formula, case["data"] | {"time": case["data"]["y"]}, link="identity")
        assert_allclose(one_step(model), case["other"]["after_one_step"])
    else:
        model = single(formula, cs.datasets.load("stanford"))
    res = model.fit(cov_type="bj")
    assert_stored(res.params, case["params"])
    assert_stored(res.bse, case["bse"])
    assert res.cycle_period == case["other"]["cycle_period"]


def test_the_fit_printed_by_aftgee():
    res = single("time + status ~ age + sex | id").fit(cov_kwds={"n_boot": 5})
    assert res.params.round(3).tolist() == [2.071, -0.005, 1.374]
    assert_allclose(res.params, [2.0706291, -0.00525806, 1.3738566], rtol=0, atol=1e-5)


@pytest.mark.parametrize("name", ["marginal_retinopathy", "marginal_kidney"])
def test_stored_marginal_fits(name):
    case, other = STORED[name], STORED[name]["other"]
    res = stored_model(case).fit(cov_kwds={"n_boot": 10})
    assert_stored(res.params, case["params"])
    assert res.cycle_period == tuple(other["cycle_period"])
    with pytest.warns(cs.BiasWarning, match="independent"):
        assert_stored(res.get_robustcov_results("bj").bse, other["bse_bj"])
    if "sigma" in other:
        assert_allclose(res.wilks_test(n_boot=2).statistic, other["wilks_all_slopes"], atol=1e-5)
    first, second = res.params.index[[2, 5]]
    gap = res.bootstrap_params[first] - res.bootstrap_params[second]
    expected = (res.params[first] - res.params[second]) ** 2 / gap.var()
    assert_allclose(res.wald_test(f"{second} = {first}").statistic, expected)


def plain_buckley_james(rows, covariates):
    """Redistribute each censored residual to the right, refit, and average over the cycle."""
    y, event = np.log(rows.time.to_numpy()), rows.status.to_numpy() == 1
    x = np.column_stack([np.ones(len(y)), rows[covariates]])
    path = [np.linalg.lstsq(x, y, rcond=None)[0]]
    for _ in range(500):
        errors = (y - x @ path[-1]).round(11)
        mass, completed = np.ones(len(y)), y.copy()
        for i in sorted(np.flatnonzero(~event & (errors < errors.max())), key=errors.__getitem__):
            later = errors > errors[i]
            mass[later] += mass[i] / later.sum()
            mass[i] = 0
        for i in np.flatnonzero(mass == 0):
            later = mass * (errors > errors[i])
            completed[i] += later @ (errors - errors[i]) / later.sum()
        path.append(np.linalg.lstsq(x, completed, rcond=None)[0])
        seen = np.flatnonzero(np.abs((np.array(path[:-1]) - path[-1]) @ x.T).max(axis=1) < 1e-9)
        if len(seen):
            return np.mean(path[seen[-1] + 1 :], axis=0)
    raise AssertionError("no cycle")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "member", "covariates"),
    [(EYES[:120], "member", ["age", "adult"]), (KIDNEY, "episode", ["age", "female"])],
    ids=["retinopathy", "kidney"],
)
def test_bootstrap_covariance_is_that_of_plain_refits_to_resampled_pairs(data, member, covariates):
    model = paired(f"time + status ~ {' + '.join(covariates)} | id", data, member)
    res = model.fit(cov_kwds={"n_boot": 8, "seed": 5})
    members = [rows.sort_values("id") for _, rows in data.groupby(member)]
    refits = [
        np.concatenate([plain_buckley_james(rows.iloc[drawn], covariates) for rows in members])
        for drawn in resampled_clusters(data.id.nunique(), n_boot=8, seed=5)
    ]
    bse = np.std(refits, axis=0, ddof=1)
    # The library's refits stop within 1e-5 standard deviations of the response.
    assert_allclose((res.bootstrap_params - np.array(refits)) / bse, 0, atol=1e-3)
    assert_allclose(res.bse, bse, rtol=1e-3)
    assert_allclose(
        res.cov_params() / np.outer(bse, bse), np.corrcoef(refits, rowvar=False), atol=1e-3
    )


@pytest.mark.parametrize("name", [name for name in STORED if name.startswith("joint")])
def test_stored_joint_fits(name, monkeypatch):
    monkeypatch.setattr(joint_imputation, "_CELLS_AT_ONCE", 1000)
    case, other = STORED[name], STORED[name]["other"]
    model = stored_model(case)
    with pytest.warns(cs.BiasWarning) as caught:
        res = model.fit(cov_type="bennett")
    said = " ".join(str(warning.message) for warning in caught)
    assert "Use imputation='marginal'" in said
    assert "Use cov_type='bootstrap'" in said
    assert ("mostly not joint" in said) == ("worked" not in name)
    assert_stored(res.params, case["params"])
    assert_stored(res.bse, case["bse"])
    assert (res.n_empty, res.cycle_period) == (other["n_empty"], other["cycle_period"])
    moments = model._completed(model._sample.rows, res.params.to_numpy()).moments
    assert_allclose(moments, other["sigma"], atol=1e-5)
    if "worked" in name:
        with ignoring(cs.BiasWarning):
            assert_allclose(
                one_step(model, "bennett"), np.transpose(other["after_one_step"]).ravel()
            )
        return
    assert ("indefinite" in said) == (other["min_eigenvalue"] < 0)
    assert_allclose(res.cov_params(), other["cov_params"], atol=1e-5)
    assert_allclose(res.wilks_test(n_boot=2).statistic, other["wilks_all_slopes"], atol=1e-5)


@pytest.mark.parametrize("method", ["marginal", "joint"])
def test_uncensored_pairs_give_multivariate_least_squares(method):
    case = STORED["no_censoring"]
    res = stored_model(case, method=method).fit(cov_type="bennett")
    assert_stored(res.params, case["params"], 1e-9)
    assert_allclose(res.cov_params(), case["other"]["cov_params"], atol=1e-9)
    with ignoring(cs.BiasWarning):
        test = res.wilks_test(n_boot=10)
    assert_allclose(test.statistic, case["other"]["wilks_all_slopes"], atol=1e-9)


def test_uncensored_times_give_least_squares():
    res = single("time ~ age + disease + offset(sex)").fit(cov_type="bj")
    ols = smf.ols("I(np.log(time) - sex) ~ age + disease", KIDNEY).fit()
    assert_allclose(res.params[ols.params.index], ols.params)
    assert_allclose(res.bse[ols.params.index], ols.bse)
    assert_allclose(res.time_ratios().estimate["age"], np.exp(ols.params["age"]))


@pytest.mark.slow
@pytest.mark.parametrize("link", ["log", "identity"])
@pytest.mark.parametrize("unit", [1e-10, 1e10])
def test_joint_fits_do_not_depend_on_units_or_order(link, unit):
    options = {"link": link, "imputation": "joint"}
    expected = quick(paired(**options), "bennett")
    data = EYES.assign(time=EYES.time * unit, age=(EYES.age + 2000) * 1e6)
    res = quick(paired(data=data.sample(frac=1, random_state=0), **options), "bennett")
    scale = np.tile([1e6, 1], 2) / (unit if link == "identity" else 1)
    slopes = [name for name in res.params.index if "Intercept" not in name]
    assert_allclose(res.params[slopes] * scale, expected.params[slopes], rtol=1e-7)
    assert_allclose(res.bse[slopes] * scale, expected.bse[slopes], rtol=1e-7)
    assert res.mle_retvals == expected.mle_retvals


def test_joint_imputation_takes_a_censored_time_to_end_strictly_later():
    # The last pair, (2+, 2), can turn out to be (4, 2) but not (2, 2).
    data = pd.DataFrame({"time": [1, 1, 2, 2, 3, 3, 4, 2, 2, 2], "status": np.arange(10) != 8})
    data["id"], data["member"] = np.divmod(np.arange(10), 2)
    model = paired("time + status ~ 1 | id", data, link="identity", imputation="joint")
    assert_allclose(quick(model, "bennett").params, [14 / 5, 10 / 5])


def test_an_unsettled_fit_is_the_mean_of_the_last_half_of_its_steps():
    model, path = single("time + status ~ age", cs.datasets.load("stanford")), [None]
    with ignoring(ConvergenceWarning):
        for _ in range(4):
            path.append(model.fit(path[-1], cov_type="bj", maxiter=1).params)
        assert_allclose(model.fit(cov_type="bj", maxiter=4).params, np.mean(path[2:], axis=0))


def test_the_share_failed_at_an_event_time_has_that_time_as_its_quantile():
    res = single("time ~ 1", {"time": np.arange(1, 11)}).fit(cov_type="bj")
    assert_allclose(res.predict(which="quantile", q=np.arange(1, 10) / 10).iloc[0], range(1, 10))


def test_a_start_at_the_solution_stays_there():
    model = single("time + status ~ age + t5", cs.datasets.load("stanford"))
    res = model.fit(cov_type="bj")
    assert model.fit(res.params, cov_type="bj").mle_retvals["iterations"] == 1


@pytest.mark.parametrize("link", ["log", "identity"])
def test_curves_without_covariates_are_kaplan_meier(link):
    res = quick(paired("time + status ~ 1 | id", link=link))
    new, times = {"member": ["control", "treated"]}, [0, 1.5, 13.83, 40, 70]
    survival = res.predict(new, which="survival", times=[*times, 80]).to_numpy()
    assert np.isnan(survival[:, -1]).all()
    baseline = res.baseline(times)
    for row, member in enumerate(new["member"]):
        curve = cs.kaplan_meier("time + status ~ 1", EYES[EYES.member == member])
        assert_allclose(survival[row, :-1], np.ravel(curve.survival(times)))
        assert_allclose(baseline.survival[baseline.member == member], survival[row, :-1])
    assert res.predict(new, which="quantile").isna().tolist() == [False, True]
    assert_allclose(res.residuals().groupby(EYES.member).sum(), 0, atol=1e-10)


@pytest.mark.parametrize("link", ["log", "identity"])
def test_predictions_agree_and_outlive_the_data(link):
    res, new = single(link=link).fit(cov_type="bj"), KIDNEY[:4]
    grid = np.linspace(0, 100, 10001)
    survival = res.predict(new, which="survival", times=grid).to_numpy()
    area = (survival[:, 1:] + survival[:, :-1]).sum(axis=1) * 0.005
    assert_allclose(res.predict(new, which="rmst", times=100)[100], area, atol=0.005)
    time = res.predict(new, which="quantile", q=0.6)[0]
    before, at = res.predict(new, which="survival", times=[time - 1e-4, time]).iloc[0]
    assert before > 0.4 >= at
    res.remove_data()
    loaded = pickle.loads(pickle.dumps(res))
    assert_allclose(loaded.predict(new, which="survival", times=grid), survival)


@pytest.mark.slow
def test_wilks_test_is_centred():
    data = clustered((2,) * 60, seed=1)
    data["u"] = data.groupby("g").z.transform("first")
    data["time"] *= np.exp(data.u * (data.k - 1) * 2)
    res = quick(paired("time + status ~ u + site | g", data, "k"))
    assert res.wilks_test("u", n_boot=19)[1:] == (0.05, 2)
    difference = res.wilks_test("u", "difference", n_boot=19)
    assert difference[1:] == (0.05, 1)
    row = res.params.index[:3] == "1:u"
    assert_allclose(res.wilks_test(row, [1, -1], n_boot=19), difference)
    at_estimate = res.wilks_test("u", value=res.params[["1:u", "2:u"]], n_boot=19)
    assert_allclose(at_estimate[:2], 1)
    assert res.wilks_test("site", n_boot=19).pvalue > 0.05


def test_the_coding_of_a_factor_does_not_change_the_tests():
    coded, cells = (quick(paired(f"time + status ~ {x} | id")) for x in ("laser", "0 + laser"))
    assert_allclose(cells.wilks_test(n_boot=9), coded.wilks_test(n_boot=9))
    assert cells.df_model == coded.df_model == 2
    assert cells._tests() == coded._tests()
    for res in coded, cells:
        pairwise = res.t_test_pairwise("treated:laser").result_frame
        assert_allclose(pairwise.coef, coded.params.iloc[-1])


def test_arrays_give_the_formulas_fit():
    exog = np.column_stack([np.ones(len(EYES)), EYES.age, EYES.adult])
    time, status, pair, member = (EYES[c].to_numpy() for c in ("time", "status", "id", "member"))
    res = quick(cs.BivariateBuckleyJames(time, exog, status, pair, member=member))
    expected = quick(paired())
    assert_allclose(res.params, expected.params)
    assert_allclose(res.wilks_test(n_boot=2), expected.wilks_test(n_boot=2))
    assert_allclose(res.predict(exog[:2], member=member[:2]), expected.predict(EYES[:2]))


def test_resamples_that_lose_a_levels_events_are_counted():
    data = KIDNEY.assign(rare=KIDNEY.id == 1)
    with pytest.warns(cs.BiasWarning, match="no estimate"):
        res = single("time + status ~ rare | id", data).fit(cov_kwds={"n_boot": 30})
    assert 3 < res.n_failed < 20


def test_the_events_covariance_warns_of_clusters():
    with pytest.warns(cs.BiasWarning, match="ignores the clusters"):
        single("time + status ~ age | id").fit(cov_type="bj")


def test_an_indefinite_covariance_says_so():
    data = clustered((2,) * 60)
    data["time"] = data.groupby("g").time.transform("first")
    data["status"] = (data.g % 20 == 0) | (data.g % 2 == data.k - 1)
    with pytest.warns(cs.BiasWarning, match="indefinite"):
        res = paired("time + status ~ 1 | g", data, "k").fit(cov_type="bennett")
    assert np.linalg.eigvalsh(res.cov_params())[0] < 0


def on_kidney(**options):
    return paired("time + status ~ age | id", KIDNEY, "episode", **options)


def many_pairs():
    rows = np.arange(10_002)
    return {"time": rows + 1, "id": rows // 2, "member": rows % 2}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: single(data=KIDNEY.assign(time=KIDNEY.time - 2)), "link='identity' takes"),
        (lambda: single("time + status ~ 0 + age"), "needs an intercept"),
        (lambda: single("time + status * female ~ female"), "events must determine"),
        (lambda: single("Surv(time / 2, time, status) ~ age"), "delayed entry"),
        (lambda: single("time + status ~ strata(sex)"), "strata"),
        (lambda: single().fit(cov_type="robust"), "'bootstrap', 'bj'"),
        (lambda: single(weights=KIDNEY.age / 7).fit(cov_type="bj"), "counts"),
        (lambda: single("time ~ age", KIDNEY[1:3]).fit(cov_type="bj"), "more events"),
        (lambda: quick(single(link="identity")).time_ratios(), "no time ratio"),
        (lambda: quick(single()).predict(which="hazard"), "step function"),
        (lambda: quick(single()).get_prediction(which="survival"), "limits for which='linear'"),
        (lambda: quick(single()).residuals("dfbeta"), "no dfbeta"),
        (lambda: paired(member=None), "needs `member=`"),
        (lambda: paired(data=EYES[1:]), "needs pairs"),
        (lambda: paired("time + status * trt ~ age | id"), "'control' has no events"),
        (lambda: paired("time + status * adult ~ adult | id"), "in member 'control'"),
        (lambda: paired(empty="keep"), "imputation='joint' only"),
        (lambda: paired("time ~ 1 | id", many_pairs(), imputation="joint"), "at most 5,000"),
        (lambda: quick(paired(imputation="joint")), "for imputation='marginal'"),
        (lambda: on_kidney(imputation="joint"), "differ in `age`"),
        (lambda: on_kidney().fit(cov_type="bennett"), "differ in `age`"),
        (lambda: quick(on_kidney()).wilks_test(), "Use wald_test"),
        (lambda: quick(paired()).wilks_test("treated:age"), "no term"),
        (lambda: quick(paired()).wilks_test([[0, 1, 0]] * 2), "independent rows"),
        (lambda: quick(paired()).wilks_test(members="sum"), "'difference'"),
        (lambda: quick(paired()).wilks_test(value=[1, 2]), "shape"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
def test_limits_without_covariates_are_near_those_of_kaplan_meier():
    res = single("time + status ~ 1", EYES).fit(cov_kwds={"n_boot": 400})
    cox = cs.CoxPH.from_formula("time + status ~ 1", EYES).fit()
    for which in ("survival", "rmst"):
        ours, theirs = (r.get_prediction(EYES[:1], which=which, times=[12, 48]) for r in (res, cox))
        assert_allclose(ours.se, theirs.se, rtol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("link", ["log", "identity"])
def test_curve_errors_are_the_spread_over_refitted_resamples(link):
    formula, new = "time + status ~ female | id", {"female": [0, 1]}
    res = single(formula, KIDNEY, link=link).fit(cov_kwds={"n_boot": 8})
    patients = [rows for _, rows in KIDNEY.groupby("id")]
    refits = [
        quick(single(formula, pd.concat([patients[g] for g in drawn]), link=link))
        for drawn in resampled_clusters(len(patients), 8, 0)
    ]
    for asked in ({"which": "survival", "times": 100.5}, {"which": "rmst", "times": 100}):
        spread = np.std([refit.predict(new, **asked) for refit in refits], axis=0, ddof=1)
        assert_allclose(res.get_prediction(new, **asked).se, spread, rtol=1e-3)
    medians = np.array([refit.predict(new, which="quantile") for refit in refits])
    found = res.get_prediction(new, which="quantile")
    spread = medians.std(axis=0, ddof=1)
    if link == "log":
        spread = found.predicted * np.log(medians).std(axis=0, ddof=1)
    assert_allclose(found.se, spread, rtol=1e-3)


@pytest.mark.slow
def test_each_member_has_limits_where_its_curve_is_known():
    res = paired("time + status ~ adult | id").fit(cov_kwds={"n_boot": 10})
    new = {"adult": [1, 1], "member": ["control", "treated"]}
    frame = res.get_prediction(new, which="survival", times=[0, 24, 1e4]).summary_frame()
    start, known, beyond = (frame.xs(time, level="time") for time in (0, 24, 1e4))
    assert (start.ci_lower == 1).all() and beyond.isna().all(axis=None)
    assert ((known.ci_lower < known.predicted) & (known.predicted < known.ci_upper)).all()
    assert res.get_prediction(new, which="quantile", q=0.99).se.isna().all()
