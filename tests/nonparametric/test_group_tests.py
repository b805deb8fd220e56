import pickle
from functools import partial
from itertools import permutations, product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import clustersurv as cs
from support import case_data, clustered, reference

few_clusters = pytest.mark.filterwarnings("ignore:With only .*small_sample")

CASES = {name: case for name, case in reference("regression").items() if case["kind"] == "rank"}
LEUKEMIA, STORED = cs.datasets.load("leukemia"), CASES["leukemia_tests"]
PLACEBO = "time + status ~ placebo"
DATA = clustered([4] * 20).assign(half=lambda d: d.g % 4 // 2)
close = partial(assert_allclose, rtol=1e-9, atol=1e-12)
normal_test = partial(cs.permutation_test, method="normal")


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_stored_rank_tests(case):
    options, data = case["options"], case_data(case)
    formula = "Surv(entry, time, status)" if "entry" in options else "time + status"
    formula += f" ~ {options['group']}"
    formula += f" + strata({options['strata']})" if "strata" in options else ""
    names = {"gehan_breslow": "gehan", "peto_peto": "peto", "peto_oe": "observed_expected"}
    for name, chisq in case["chisq"].items():
        result = cs.rank_test(formula, data, names.get(name, name))
        close(result, (chisq, stats.chi2.sf(chisq, case["df"]), case["df"]))
    result = cs.rank_test(formula, data)
    assert list(result.table.index) == case["levels"]
    assert list(result.table[["n", "observed"]].sum()) == [case["nobs"], case["n_events"]]
    close(result.table[["observed", "expected"]].T, [case["observed"], case["expected"]])
    close(result.cov, case["var"])
    if "exponential" in case:
        close(cs.exponential_test(formula, data).statistic, case["exponential"]["lr_chisq"])


def test_stored_exponential_tests():
    stored = STORED["exponential"]
    f, ml, wald = (cs.exponential_test(PLACEBO, LEUKEMIA, test) for test in ("f", "ml", "wald"))
    assert list(f.df) == stored["f_df"]
    close([f.statistic, f.pvalue], [stored["hazard_ratio"], stored["f_p_two_sided"]])
    close(f.table.loc[1, "hazard_ratio":], [stored["hazard_ratio"], *stored["f_ci95"]])
    close([ml.statistic, wald.z], [stored["ml_z"], stored["log_ml_z"]])
    close(cs.exponential_test(PLACEBO, LEUKEMIA, "wald", alpha=wald.pvalue).table.lower[1], 1)
    close(cs.exponential_test("time + status ~ treat", LEUKEMIA, "f").pvalue, f.pvalue)


def test_known_shape_is_a_power_of_time():
    powered = DATA.assign(time=DATA.time**1.5, entry=DATA.entry**1.5)
    found = cs.exponential_test("Surv(entry, time, status) ~ x", DATA, "f", shape=1.5)
    close(found[:2], cs.exponential_test("I(time - entry) + status ~ x", powered, "f")[:2])


def test_a_group_without_events_has_a_likelihood_ratio():
    result = cs.exponential_test("time + (status * treat) ~ placebo", LEUKEMIA)
    close(result.statistic, 18 * np.log((359 + 182) / 359))
    assert result.table.hazard_ratio[1] == 0 and result.table.upper.isna().all()


@pytest.mark.parametrize("test", STORED["permutation"])
def test_stored_permutation_tests(test):
    stored, result = STORED["permutation"][test], cs.permutation_test(PLACEBO, LEUKEMIA, test)
    close(result.table.score, [stored["sum_group1"], stored["sum_group2"]])
    moments = result.table["mean"][1], result.cov.loc[1, 1], result.z
    close(moments, [stored["mean"], stored["var"], stored["z"]])
    assert result.method == "exact" and "exact" in repr(result)
    if "exact_p_two_sided" in stored:
        close(result.pvalue, stored["exact_p_two_sided"])
    close(normal_test(PLACEBO, LEUKEMIA, test).pvalue, 2 * stats.norm.sf(stored["z"]))


def test_zelen_without_breaks_warns():
    with pytest.warns(cs.BiasWarning, match="breaks"):
        result = cs.rank_test(PLACEBO, LEUKEMIA, "zelen")
    close([result.statistic, result.df], [STORED["zelen"]["chisq"], STORED["zelen"]["df"]])


def test_fixed_intervals_are_contingency_tables():
    data, formula, total = cs.datasets.load("veteran"), "time + status ~ celltype", 0
    data = data.assign(time=data.time.clip(upper=200), status=data.status * (data.time < 200))
    # Some events fall on the breaks, and belong to the later interval.
    for start, stop in (0, 30), (30, 100), (100, np.inf):
        alive = data[data.time >= start]
        table = pd.crosstab(alive.celltype, (alive.time < stop) & (alive.status == 1))
        total += stats.chi2_contingency(table)[0] * (1 - 1 / len(alive))
    result = cs.rank_test(formula, data, "zelen", breaks=[0, 30, 100, np.inf])
    close([result.statistic, result.df], [total, 9])
    expected = cs.rank_test("I(1 * (time >= 30) + (time >= 100)) + status ~ celltype", data)
    close(cs.rank_test(formula, data, breaks=[30, 100]), expected)
    in_days = data.assign(time=pd.to_timedelta(data.time, unit="D"))
    close(cs.rank_test(formula, in_days, breaks=pd.to_timedelta([30, 100], unit="D")), expected)


@few_clusters
def test_robust_tests_match_r():
    # survival 3.5-3: coxph(..., ties="breslow")$rscore, and a Wald test from survreg.
    load = cs.datasets.load
    lung, veteran = load("lung").query("ph_ecog < 3"), load("veteran")
    for result, statistic in [
        (cs.rank_test("time + status ~ trt | id", load("retinopathy")), 26.33341878228),
        (cs.rank_test("time + status ~ ph_ecog + strata(female) | inst", lung), 6.344720808423),
        (cs.rank_test("Surv(start, stop, status) ~ treat | id", load("cgd")), 10.2372012972),
        (cs.rank_test("time + status ~ celltype", veteran, weights=veteran.age / 50), 31.823298005),
        (cs.exponential_test("time + status ~ ph_ecog | inst", lung), 19.10395111084),
    ]:
        close(result.statistic, statistic)
        assert "robust" in result.name


@few_clusters
def test_weighted_robust_test_follows_its_definition():
    time, entry = DATA.day.to_numpy(), np.floor(DATA.entry.to_numpy())
    times = np.unique(time[DATA.status == 1])[:, None]
    at_risk, fails = (entry < times) & (times <= time), (time == times) * DATA.status.to_numpy()
    x, n = DATA.x.to_numpy(), at_risk.sum(axis=1, keepdims=True)
    residual = fails - at_risk * fails.sum(axis=1, keepdims=True) / n
    parts = np.bincount(DATA.g, (n * (x - at_risk @ x[:, None] / n) * residual).sum(axis=0))
    result = cs.rank_test("Surv(np.floor(entry), day, status) ~ x | g", DATA, "gehan")
    close(result.z, parts.sum() / np.sqrt(parts @ parts))


def scores_by_definition(data, test, strata):
    time, status, strata = data.day.to_numpy(), data.status.to_numpy(), np.asarray(strata)
    together = strata[:, None] == strata
    if test == "gehan":
        outlives = (time[:, None] < time) | ((time[:, None] == time) & (status == 0))
        known = together * status[:, None] * outlives
        return known.sum(axis=1) - known.sum(axis=0)
    at_risk = together & (time[:, None] <= time)
    return status - (status / at_risk.sum(axis=1)) @ at_risk


@pytest.mark.parametrize("test", ["logrank", "gehan"])
@pytest.mark.parametrize(
    ("terms", "labels", "strata", "blocks", "units"),
    [
        ("arm", "aabbbab", "0000000", "0000000", "0123456"),
        ("arm", "abcabcc", "0000000", "0000000", "0123456"),
        ("arm + strata(s)", "abbaababb", "000011111", "000011111", "012345678"),
        ("arm | b", "ababbaaaba", "0000000000", "0011122333", "0123456789"),
        ("arm | b", "abcabbcac", "000000000", "000112222", "012345678"),
        ("arm + strata(s) | b", "ababbaaba", "001110011", "000001111", "012345678"),
        ("arm | u", "aabbbabbaa", "0000000000", "0000000000", "0011123345"),
        ("arm + strata(s) | u", "aabbcabbcc", "0000011111", "0000011111", "0011234456"),
    ],
)
def test_permutations_by_brute_force(test, terms, labels, strata, blocks, units):
    columns = {"arm": labels, "s": strata, "b": blocks, "u": units}
    data = DATA[: len(labels)].assign(**{name: list(text) for name, text in columns.items()})
    data["score"] = scores_by_definition(data, test, data.s)
    table = data.groupby(["s", "b", "u", "arm"]).score.sum().reset_index()
    choices = [set(permutations(block)) for _, block in table.groupby(["s", "b"]).arm]
    deals = np.array([tuple(table.arm), *(sum(deal, ()) for deal in product(*choices))])
    totals = np.array([(deals == arm) @ table.score.to_numpy() for arm in sorted(set(labels))])
    mean, cov = totals[:, 1:].mean(axis=1), np.cov(totals[:, 1:], ddof=0)
    deviations = (totals - mean[:, None])[1:]
    chi2 = np.sum(deviations * np.linalg.solve(cov[1:, 1:], deviations), axis=0)
    pvalue = np.mean(chi2[1:] >= chi2[0] - 1e-9)

    run = partial(cs.permutation_test, f"day + status ~ {terms}", data, test)
    result = run()
    close(result, (chi2[0], pvalue, len(mean) - 1))
    close(result.table[["score", "mean"]].T, [totals[:, 0], mean])
    close(result.cov, cov)
    # Four standard errors of 9999 draws, and the draw that the data count as.
    limit = 0.04 * np.sqrt(pvalue * (1 - pvalue)) + 1e-4
    assert abs(run(method="monte_carlo", seed=0).pvalue - pvalue) <= limit


def test_uncensored_gehan_is_mann_whitney_and_pairs_give_the_sign_test():
    data = DATA[:40]
    expected = stats.mannwhitneyu(*(part for _, part in data.groupby("x").time), method="exact")
    close(cs.permutation_test("time ~ x", data, "gehan").pvalue, expected.pvalue)
    signs = cs.permutation_test(f"{PLACEBO} + strata(pair)", LEUKEMIA)
    close(signs.pvalue, stats.binomtest(3, 21).pvalue)


def test_a_monte_carlo_pvalue_counts_the_observed_arrangement():
    apart = {"time": np.arange(1, 41), "x": np.arange(40) // 20}
    result = cs.permutation_test("time ~ x", apart, method="monte_carlo", n_resamples=99)
    assert result.pvalue == 1 / 100


@pytest.mark.slow
def test_method_follows_the_size_and_seeds_repeat():
    run = partial(cs.permutation_test, "time + status ~ x", n_resamples=199)
    first, again = run(DATA, seed=3), run(DATA[::-1], seed=np.random.default_rng(3))
    assert first.method == "monte_carlo" and first.pvalue == again.pvalue >= 1 / 200
    large = clustered([2] * 3000)
    assert run(large).method == "normal"
    with pytest.warns(cs.BiasWarning, match="dominate"):
        run(large.assign(status=large.index < 3))
    with pytest.raises(cs.DataError, match="monte_carlo"):
        run(large, method="exact", weights=np.full(6000, 20))


@pytest.mark.parametrize(
    ("function", "terms", "test"),
    [
        (cs.rank_test, "arm + strata(site)", "peto"),
        (cs.rank_test, "arm + strata(site) | g", "tarone_ware"),
        (cs.rank_test, "arm + x", "observed_expected"),
        (normal_test, "arm + strata(site) | g", "gehan"),
        (normal_test, "half | g", "logrank"),
        (cs.exponential_test, "arm", "lr"),
        (cs.exponential_test, "arm | g", "wald"),
    ],
)
@few_clusters
def test_invariance_and_weights_as_repeats(function, terms, test):
    run = partial(function, f"day + status ~ {terms}", test=test)
    other = DATA.sample(frac=1, random_state=0)
    other = other.assign(
        day=other.day * 1e-10 * (1 + 1e-14 * other.z),
        arm=other.arm.map({"a": 3, "b": 1, "c": 2}),
        site=other.site.str[::-1],
        g=(-other.g).astype(str),
    )
    result, counts = run(DATA), 1 + DATA.index.to_numpy() % 3
    close(run(other), result)
    close(pickle.loads(pickle.dumps(result)).table, result.table)
    weighted, repeated = run(DATA, weights=counts), run(DATA.loc[DATA.index.repeat(counts)])
    close(weighted, repeated)
    close(weighted.table, repeated.table)


@pytest.mark.parametrize("function", [cs.rank_test, normal_test, cs.exponential_test])
def test_subset_gaps_and_the_callers_names(function):
    dose = DATA.x.mask(DATA.index == 5)
    expected = function("time + status ~ x", DATA[(DATA.g > 0) & dose.notna()])
    close(function("time + status ~ dose", DATA, subset="g > 0"), expected)
    with pytest.raises(cs.DataError, match="missing"):
        function("time + status ~ dose", DATA, missing="raise")


@few_clusters
def test_identical_arms_do_not_turn_rounding_into_a_statistic():
    twins = pd.concat([DATA.assign(x=0), DATA.assign(x=1)[::-1]])
    with pytest.warns(cs.DataWarning, match="0 degrees"):
        assert cs.rank_test("time + status ~ x | g", twins, "peto") == (0, 1, 0)
    with pytest.raises(cs.DataError, match="singular"):
        cs.exponential_test("time + status ~ x | g", twins)
    assert cs.permutation_test("day + status ~ x", twins[twins.g < 2]).pvalue == 1


def test_doubtful_data_warn():
    idle = pd.concat([DATA, DATA[:2].assign(x=2, time=0, status=0)])
    with pytest.warns(cs.DataWarning, match="1 degrees"):
        close(cs.rank_test("time + status ~ x", idle), cs.rank_test("time + status ~ x", DATA))
    with pytest.warns(cs.BiasWarning, match="only 6 clusters"):
        cs.rank_test("time + status ~ x | g", DATA, subset="g < 6")
    with pytest.warns(cs.DataWarning, match="only 1 of the 20"):
        normal_test("time + status ~ half | g", DATA.assign(half=DATA.half.mask(DATA.index < 1, 1)))
    early = DATA[:3].assign(entry=0, time=[1, 2, 3], status=1, x=[0, 1, 0])
    gap = pd.concat([early, DATA.assign(entry=5, time=DATA.time + 5)])
    with pytest.warns(cs.DataWarning, match="weight is zero"):
        cs.rank_test("Surv(entry, time, status) ~ x", gap, "peto")


@pytest.mark.parametrize(
    ("function", "formula", "options", "message"),
    [
        (cs.rank_test, "time ~ 1", {}, "name them"),
        (cs.rank_test, "time ~ x", {"subset": "x == 1"}, "two groups or more"),
        (cs.rank_test, "time + (status > 1) ~ x", {}, "no events"),
        (cs.rank_test, "time ~ x + offset(o)", {}, "offset"),
        (cs.rank_test, "Interval(lower, upper) ~ x", {"test": "gehan"}, "interval-censored"),
        (cs.rank_test, "time ~ x", {"test": "log-rank"}, "Did you mean 'logrank'"),
        (cs.rank_test, "time ~ half + strata(g)", {}, "cannot be compared"),
        (cs.rank_test, "time ~ x | g", {"test": "zelen"}, "no robust form"),
        (cs.rank_test, "time ~ x | site", {"subset": "site == 'north'"}, "two clusters"),
        (cs.rank_test, "time ~ x", {"breaks": [5, 2]}, "must be increasing"),
        (cs.rank_test, "time ~ x", {"breaks": 5}, "list of times"),
        (cs.rank_test, "time ~ x", {"breaks": pd.to_timedelta(["1D"])}, "plain numbers"),
        (cs.rank_test, "Surv(entry, time, status) ~ x", {"breaks": [5]}, "whole intervals"),
        (cs.permutation_test, "Surv(entry, time, status) ~ x", {}, "exchangeable"),
        (cs.permutation_test, "time ~ x", {"weights": DATA.w / 2}, "whole numbers"),
        (cs.permutation_test, "time ~ x", {"test": "modified_logrank"}, "infinite"),
        (cs.permutation_test, "time ~ x", {"n_resamples": 0}, "positive integer"),
        (cs.permutation_test, "time ~ half + strata(g)", {}, "No permutation"),
        (cs.permutation_test, "time ~ half + strata(x) | g", {}, "several strata"),
        (cs.exponential_test, "time ~ x + strata(site)", {}, "strata"),
        (cs.exponential_test, "time ~ x | g", {"test": "lr"}, "no robust form"),
        (cs.exponential_test, "time ~ arm", {"test": "f"}, "two groups"),
        (cs.exponential_test, "time + x ~ x", {"test": "wald"}, "no events"),
        (cs.exponential_test, "time ~ I(g == 0) | g", {}, "one cluster"),
        (cs.exponential_test, "time ~ x", {"shape": 0}, "positive"),
        (cs.exponential_test, "time ~ x", {"shape": 900}, "overflows"),
    ],
)
def test_refusals(function, formula, options, message):
    with pytest.raises(ValueError, match=message):
        function(formula, DATA, **options)


def test_a_continuous_covariate_is_not_a_group():
    with pytest.raises(cs.DataError, match="1001 groups"):
        cs.rank_test("time ~ x", {"time": np.arange(1001.0), "x": np.arange(1001.0)})


def test_a_monte_carlo_pvalue_repeats_by_default():
    run = partial(cs.permutation_test, "time + status ~ female", cs.datasets.load("kidney"))
    assert run(method="monte_carlo").pvalue == run(method="monte_carlo", seed=0).pvalue
