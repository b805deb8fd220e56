"""Contrasts of curves, and pseudo-values."""

import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import clustersurv as cs
from clustersurv.nonparametric import contrast
from support import clustered, few_clusters, reference

STORED = reference("absolute_effects")
DATA = clustered((1, 2, 3, 4) * 20, seed=2)
DATA["cause"] = DATA.status * (1 + (DATA.z > 0.3))
PAIRED, TIMES = "day + status ~ x | g", [3, 7.5]
WHICH = ["survival", "risk", "rmst", "incidence", "time_lost"]
run = partial(cs.curve_contrast, data=DATA, times=TIMES)


def response(which):
    return ("cause", {"cause": 2}) if which in WHICH[3:] else ("status", {})


def by_definition(data, weights, which, time):
    """One group's value, by a loop over the event times."""
    entry, day, cause = (data[name].to_numpy() for name in ("entry", "day", "cause"))
    survival, total = 1.0, 0.0
    for u in np.unique(day[(cause > 0) & (day <= time)]):
        shares = weights * (day == u) / weights[(entry < u) & (day >= u)].sum()
        step = survival * shares[cause == 2 if which in WHICH[3:] else cause > 0].sum()
        total += step * (time - u if which in ("rmst", "time_lost") else 1)
        survival *= 1 - shares[cause > 0].sum()
    return {"survival": 1 - total, "rmst": time - total}.get(which, total)


def derivatives(data, which, time, units):
    """The value and its derivative in each unit's log weight, by a complex step."""
    weights = data.w.to_numpy()
    moved = [by_definition(data, weights * (1 + 1e-20j * unit), which, time) for unit in units]
    return np.real(moved[0]), np.imag(moved) * 1e20


@pytest.mark.parametrize("kind", ["difference", "ratio"])
def test_stored_contrasts(kind):
    case = STORED["retinopathy-paired-rmst"]
    data = cs.datasets.load("retinopathy")
    found = cs.curve_contrast(case["formula"], data, kind=kind, **case["options"])
    assert list(found) == list(case["values"][kind])
    assert_allclose(found, pd.DataFrame(case["values"][kind]), rtol=1e-5)


def test_stored_pseudo_values():
    case = STORED["veteran-pseudo-rmst"]
    found = cs.pseudo_values(case["formula"], cs.datasets.load("veteran"), **case["options"])
    assert_allclose(found.iloc[case["values"]["rows"]], case["values"]["values"], rtol=1e-6)
    assert_allclose([found.mean(), found.std()], [case["values"][s] for s in ("mean", "sd")], 1e-6)


@few_clusters
@pytest.mark.parametrize("which", WHICH)
def test_errors_come_from_the_derivatives_in_the_cluster_weights(which):
    data, (status, options) = DATA[DATA.g < 30], response(which)
    arms = [arm for _, arm in data.groupby("x")]
    (a, psi_a), (b, psi_b) = (
        derivatives(arm, which, 7.5, arm.g.to_numpy() == np.arange(30)[:, None]) for arm in arms
    )
    formula = f"Surv(entry, day, {status}) ~ x | g"
    call = partial(cs.curve_contrast, formula, data, which, times=7.5, weights="w", **options)
    pick = ["estimate", "std_error"]
    assert_allclose(call()[pick], [[b - a, np.linalg.norm(psi_b - psi_a)]])
    assert_allclose(
        call(kind="ratio")[pick], [[b / a, b / a * np.linalg.norm(psi_b / b - psi_a / a)]]
    )
    h_a, h_b = (np.bincount(arm.g, arm.w, 30) / arm.w.sum() for arm in arms)
    corrected = np.linalg.norm(psi_b / np.sqrt(1 - h_b) - psi_a / np.sqrt(1 - h_a))
    assert_allclose(call(cov_type="small_sample")[pick], [[b - a, corrected]])


@pytest.mark.parametrize("which", WHICH)
def test_pseudo_values_come_from_the_derivatives_in_the_row_weights(which):
    data, (status, options) = DATA[:40].assign(entry=0), response(which)
    found = cs.pseudo_values(
        f"day + {status} ~ x | g", data, which, times=5, weights="w", **options
    )
    for _, arm in data.groupby("x"):
        estimate, psi = derivatives(arm, which, 5, np.eye(len(arm)))
        assert_allclose(found[5][arm.index], estimate + arm.w.sum() * psi / arm.w, atol=1e-12)


def test_independent_groups_add_their_variances_and_weights_repeat_rows():
    means = cs.kaplan_meier("day + status ~ arm", DATA, weights="w").restricted_mean(7.5)
    call = partial(cs.curve_contrast, which="rmst", times=7.5, reference="b")
    found = call("day + status ~ arm", DATA, weights="w")
    assert found.value.tolist() == ["a", "c"]
    assert_allclose(found.estimate, means.estimate[[0, 2]] - means.estimate[1])
    assert_allclose(found.std_error, np.hypot(means.se[[0, 2]], means.se[1]))
    repeated = DATA.loc[DATA.index.repeat(DATA.w)]
    pd.testing.assert_frame_equal(found, call("day + status ~ arm", repeated))
    ignored = call("day + status ~ arm | g", repeated, cov_type="nonrobust")
    assert_allclose(ignored.std_error, found.std_error)


def test_a_pair_of_groups_does_not_depend_on_the_others():
    options = {"cov_type": "small_sample", "band": True, "reference": (1, "north")}
    found = run("day + status ~ x + site | g", **options)
    assert found.value.tolist()[::2] == [(0, "north"), (0, "south"), (1, "south")]
    alone = run(PAIRED, subset=DATA.site == "north", **options | {"reference": 1})
    assert_allclose(found.iloc[:2, 1:], alone.iloc[:, 1:])


@pytest.mark.parametrize(("arm", "df"), [("k", 11), ("site", 10)])
def test_small_samples_have_the_df_of_the_paired_and_of_the_two_sample_t_test(arm, df):
    data = clustered((2,) * 12, censored=0, seed=1)
    found = cs.curve_contrast(
        f"time + status ~ {arm} | g", data, "rmst", times=9, cov_type="small_sample", band=True
    )
    means = data.time.clip(upper=9).groupby([data[arm], data.g]).mean()
    first, second = (values for _, values in means.groupby(level=0))
    test = (stats.ttest_rel if arm == "k" else stats.ttest_ind)(second, first)
    assert_allclose(found[["df", "pvalue"]], [[df, test.pvalue]])
    assert_allclose(found.band_upper, found.upper)


@pytest.mark.parametrize("cov_type", ["robust", "small_sample"])
def test_a_band_has_the_quantile_of_the_largest_normal(cov_type):
    data = clustered((2,) * 60, censored=0, seed=1)
    call = partial(cs.curve_contrast, "time + status ~ k | g", data, times=[0, 4, 12], band=True)
    found = call(cov_type=cov_type, n_draws=100_000)[1:]
    differences = [np.diff((data.time > t).to_numpy() * 1.0)[::2] for t in (4, 12)]
    normal = stats.multivariate_normal(cov=np.corrcoef(differences))
    multiplier = (found.band_upper - found.estimate) / found.std_error
    z = stats.norm.isf(stats.t.sf(multiplier, found.get("df", 1e9)))
    inside = normal.cdf(z) - normal.cdf(z * [1, -1]) - normal.cdf(z * [-1, 1]) + normal.cdf(-z)
    assert inside == pytest.approx(0.95, abs=0.002)
    assert call().equals(call())
    assert not call().equals(call(seed=1))


def test_blocks_of_times_change_nothing(monkeypatch):
    call = partial(run, PAIRED, times=[9, 2, 4, 4, 6], band=True, kind="ratio")
    whole = call()
    monkeypatch.setattr(contrast, "_BLOCK_CELLS", 300)
    assert_allclose(call(), whole, rtol=1e-6)
    assert_allclose(call(band=False), whole.iloc[:, :7])


def test_memory_does_not_grow_with_rows_times_times():
    data = clustered((2,) * 2000)
    tracemalloc.start()
    cs.curve_contrast("time + status ~ x", data, times=np.linspace(1, 9, 400))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 4000 * 400 / 2


def test_a_time_past_follow_up_is_missing_and_the_group_is_named():
    late = (DATA.arm == "b") & (DATA.day > 6)
    data = DATA.assign(day=DATA.day.mask(late, 6), status=DATA.status.mask(late, 0))
    message = "ends at 6 in group 'b'.*up to 6"
    with pytest.warns(cs.DataWarning, match=message):
        found = run("day + status ~ arm | g", data=data, times=[6, 7], band=True)
    assert found.iloc[:, 2:].isna().sum(axis=1).tolist() == [0, 7, 0, 0]
    assert "group 'b'" in found.attrs["notes"][0]
    with pytest.warns(cs.DataWarning, match=message):
        pseudo = cs.pseudo_values("day + status ~ arm", data, times=[6, 7])
    assert pseudo[6].notna().all()
    assert (pseudo[7].isna() == (data.arm == "b")).all()


def test_zeros():
    data = cs.datasets.load("leukemia")  # The controls have all failed by 23.
    call = partial(cs.curve_contrast, "time + status ~ treat", data, band=True)
    assert call(times=30, kind="ratio").iloc[0, 2:].isna().all()
    assert call("risk", times=0.5, kind="ratio").iloc[0, 2:].isna().all()
    assert_allclose(call(times=30, kind="ratio", reference=1).iloc[0, 2:5], [0, np.nan, np.nan])
    assert_allclose(call(times=30).iloc[0, 2:4], [0.4482, 0.1346], atol=1e-4)
    assert_allclose(call(times=0.5).iloc[0, 2:], [0, 0, 0, 0, np.nan, 0, 0])


def test_no_error_is_given_where_nothing_measures_it():
    twins = pd.concat([DATA.assign(x=0), DATA.assign(x=1)])
    with pytest.warns(cs.BiasWarning, match="error of zero at time 3"):
        assert run(PAIRED, data=twins, band=True).iloc[:, 3:].isna().all(axis=None)
    lone = DATA.assign(g=DATA.g.where(DATA.x == 0, 80))
    for cov_type in ("robust", "small_sample"):
        with pytest.warns(cs.BiasWarning) as warned:
            assert run(PAIRED, data=lone, cov_type=cov_type).iloc[:, 3:].isna().all(axis=None)
        assert "left missing for group 1" in str(warned[0].message)


def test_doubtful_data_warn():
    with pytest.warns(cs.BiasWarning, match="only 12 clusters.*small_sample"):
        run(PAIRED, data=DATA.assign(g=DATA.g % 12))
    late = DATA.assign(entry=2.5 * DATA.x).query("day > entry")
    with pytest.warns(cs.DataWarning, match="Nobody enters group 1.* before 2.5"):
        run("Surv(entry, day, status) ~ x | g", data=late)
    spells = DATA.assign(x=DATA.g // 4 % 2, stop=DATA.groupby("g").day.cumsum())
    with pytest.warns(cs.DataWarning, match="every event is counted"):
        run("Surv(stop - day, stop, status) ~ x | g", data=spells)


def test_causes_may_be_words_and_times_may_tie_by_rounding():
    words = DATA.assign(cause=np.array(["alive", "relapse", "death"])[DATA.cause], t=DATA.day * 0.1)
    call = partial(cs.curve_contrast, "t + cause ~ x | g", words, times=0.3, censored="alive")
    expected = run("day + cause ~ x | g", which="incidence", cause=2, times=3)
    assert_allclose(call("incidence", cause="death").iloc[:, 2:], expected.iloc[:, 2:])
    assert_allclose(call("risk").iloc[:, 2:], run(PAIRED, which="risk", times=3).iloc[:, 2:])


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("day + status ~ 1", {}, "compares groups"),
        ("day + status ~ x + strata(site)", {}, "cannot take strata"),
        ("day + cause ~ x", {}, "given which='incidence' or 'time_lost' and cause="),
        ("day + cause ~ x", {"which": "incidence"}, "Give `cause=`"),
        ("Interval(lower, upper) ~ x", {}, "interval-censored"),
        (PAIRED, {"subset": DATA.x == 1}, "two groups or more"),
        (PAIRED, {"reference": "placebo"}, "'placebo' is not among the values, 0"),
        (PAIRED, {"which": "rmts"}, "Did you mean 'rmst'"),
        (PAIRED, {"which": "rmst", "cause": 1}, "which='time_lost'"),
        (PAIRED, {"kind": "odds"}, "kind must be"),
        (PAIRED, {"times": []}, "`times` is empty"),
        (PAIRED, {"times": -1}, "not negative"),
        (PAIRED, {"cov_type": "jackknife"}, "only gray_test has it"),
        (PAIRED, {"band": 0.95}, "True or False"),
        (PAIRED, {"band": True, "n_draws": 5}, "n_draws"),
        (PAIRED, {"band": True, "times": np.linspace(0, 9, 2001)}, "at most 2000 times"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(ValueError, match=message):
        run(formula, **options)


def test_pseudo_values_refuse_delayed_entry():
    with pytest.raises(cs.FormulaError, match="delayed entry"):
        cs.pseudo_values("Surv(entry, day, status) ~ 1", DATA, times=3)


def test_pseudo_values_follow_the_rows_into_a_gee():
    data = DATA.sample(frac=1, random_state=0).set_index("site")
    data["day"] = data.day.mask(data.g.to_numpy() == 3)
    kept = (data.day.notna() & (data.g != 5)).to_numpy()
    call = partial(cs.pseudo_values, "day + status ~ x", which="rmst", times=TIMES)
    found = call(data, subset=data.g != 5)
    assert found.index.equals(data.index)
    assert found[~kept].isna().all(axis=None)
    assert_allclose(found[kept], call({name: data[name].to_numpy()[kept] for name in data}))
    data["y"] = found[7.5]
    fit = sm.GEE.from_formula("y ~ x", "g", data.reset_index()).fit()
    expected = run(PAIRED, data=data[kept], which="rmst", times=7.5)
    assert_allclose([[fit.params.x, fit.bse.x]], expected[["estimate", "std_error"]])


@pytest.mark.parametrize("unit", [1e-10, 1e10])
def test_a_ratio_of_means_depends_on_neither_the_unit_of_time_nor_the_order_of_rows(unit):
    call = partial(run, PAIRED, which="rmst", kind="ratio")
    scaled = call(data=DATA.assign(day=DATA.day * unit)[::-1], times=np.multiply(TIMES, unit))
    assert_allclose(scaled.iloc[:, 2:], call().iloc[:, 2:])
