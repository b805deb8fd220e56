import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import clustersurv as cs
from cases import parametrize
from support import clustered, ignoring

DATA = clustered([2, 3] * 35, 0.5, seed=5)
DATA["cause"] = DATA.status * (1 + DATA.index % 3 // 2)
DATA["v"] = np.random.default_rng(0).uniform(0.8, 1.3, len(DATA))
DATA["rough"] = DATA.z.round()  # for tied risks; `day` ties events with censoring
T = float(np.sort(DATA.day)[80])


def cox(formula="day + status ~ x + z | g", data=DATA, **options):
    return cs.CoxPH.from_formula(formula, data, **options).fit()


def column(found, name="estimate"):
    return found.table.set_index("measure")[name]


def by_hand(time, cause, risk, t, w):
    """Return the Brier score, the AUC and observed over expected, from their definitions."""
    u = np.unique(time)[:, None]
    censored = ((time == u) & (cause == 0)) @ w
    factor = 1 - censored / np.maximum(censored + (time > u) @ w, 1e-300)
    before = np.prod(np.where(u < time, factor[:, None], 1), axis=0)
    weight = w * np.where(time > t, 1 / factor[u[:, 0] <= t].prod(), (cause > 0) / before)
    y = (time <= t) & (cause == 1)
    pairs = np.outer(weight * y, weight * ~y)
    agree = (np.sign(np.round(risk[:, None] - risk, 12)) + 1) / 2
    brier, auc = weight @ (y - risk) ** 2 / w.sum(), (pairs * agree).sum() / pairs.sum()
    return np.array([brier, auc, weight @ y / (w @ risk)])


@pytest.mark.slow
@pytest.mark.parametrize("model", [cs.CoxPH, cs.FineGray, cs.CauseSpecificCox])
def test_measures_are_their_double_sums_and_errors_their_derivatives(model):
    status, which = ("status", "survival") if model is cs.CoxPH else ("cause", "incidence")
    options = {"cause": 1} if model is cs.CauseSpecificCox else {}
    res = model.from_formula(f"day + {status} ~ x + rough | g", DATA, weights="v").fit()
    found = cs.validate(res, times=T, **options)
    risk = res.predict(which=which, times=[T], **options).to_numpy()[:, 0]
    risk = 1 - risk if which == "survival" else risk
    assert_allclose(found.risks[T], risk)

    def measures(w):
        return by_hand(DATA.day.to_numpy(), DATA[status].to_numpy(), risk, T, w.to_numpy())

    assert_allclose(found.table.estimate[2:], measures(DATA.v), rtol=1e-12)
    moved = [measures(DATA.v * (1 + 1e-7 * (DATA.g == g))) for g in DATA.g.unique()]
    se = np.linalg.norm(moved - measures(DATA.v), axis=0) / 1e-7
    assert_allclose(found.table.se[2:], se, rtol=1e-5)  # the error of a one-sided difference
    curve = cs.cumulative_incidence(f"day + {status} ~ 1 | g", DATA, weights="v")
    whole = found.calibration(groups=1).iloc[0]
    assert whole.observed == pytest.approx(curve.incidence(T, 1).iloc[0, 0])
    assert whole.se == pytest.approx(curve.std_error(T, 1).iloc[0, 0])
    assert column(found)["calibration_slope"] == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize("model", [cs.CoxPH, cs.FineGray, cs.CauseSpecificCox])
def test_slope_and_concordance_on_new_rows(model):
    status = "status" if model is cs.CoxPH else "cause"
    options = {"cause": 2} if model is cs.CauseSpecificCox else {}
    res = model.from_formula(f"day + {status} ~ x + z + strata(site) | g", DATA).fit()
    new = clustered([3] * 60, 0.5, seed=6).assign(cause=lambda d: d.status * (1 + d.index % 2))
    new.loc[3, "x"] = new.loc[7, "day"] = np.nan
    new["eta"] = res.predict(new, **options)
    res.remove_data()
    found = cs.validate(pickle.loads(pickle.dumps(res)), new, T, **options)
    assert found.risks.index.equals(new.index.drop([3, 7])) and "2 dropped" in repr(found)
    slope = model.from_formula(f"day + {status} ~ eta + strata(site) | g", new).fit()
    assert_allclose(
        found.table.loc[1, ["estimate", "se"]].tolist(),
        [slope.params.iloc[-1], slope.bse.iloc[-1]],
        1e-5,
    )
    if model is cs.FineGray:
        new = new.dropna(subset=["x", "day"])
        time, eta = np.where(new.cause == 2, np.inf, new.day), new.eta.to_numpy()
        event, site = (new.cause == 1).to_numpy(), new.site.to_numpy()
        later = (time > time[:, None]) | ((time == time[:, None]) & ~event)
        pairs = later & event[:, None] & (site == site[:, None])
        assert column(found)["concordance"] == pytest.approx((eta[:, None] > eta)[pairs].mean())
    else:
        own = res.concordance(new, **options)
        assert_allclose(found.table.loc[0, ["estimate", "se"]].tolist(), [own, own.se])
    with pytest.raises(AttributeError, match="remove_data"):
        cs.cross_validate(res, **options)


def test_interpolated_incidences_of_many_rows_are_the_predicted_ones():
    res = cs.CauseSpecificCox.from_formula("day + cause ~ x + z + strata(site) | g", DATA).fit()
    new = DATA.sample(20_000, replace=True, random_state=0, ignore_index=True)
    new[["x", "z"]] = np.random.default_rng(0).normal(size=(len(new), 2))
    risks = cs.validate(res, new, [T - 1, T], cause=2).risks[::20]
    exact = res.predict(new[::20], which="incidence", times=[T - 1, T], cause=2)
    assert_allclose(risks, exact, rtol=0, atol=1e-9)  # where the series is cut
    assert (risks != exact).any(axis=None)  # or else the test is of nothing
    with pytest.warns(cs.DataWarning, match="predicts no risk"):
        assert cs.validate(res, new[:50], 1e6, cause=2).risks.isna().all(axis=None)


def test_whole_weights_are_repeated_rows():
    data = DATA.assign(count=1 + DATA.index % 3)
    weighted = cox("time + status ~ x + z", data, weights="count", ties="breslow")
    repeated = cox(
        "time + status ~ x + z", data.loc[data.index.repeat(data["count"])], ties="breslow"
    )
    one, other = (cs.validate(res, times=T).table.drop(1) for res in (weighted, repeated))
    pd.testing.assert_frame_equal(one, other)


def test_follow_up_that_ends_at_the_time():
    ended = DATA.assign(status=DATA.status * (DATA.day <= T), day=DATA.day.clip(upper=T))
    res = cs.ParametricPH.from_formula("day + status ~ x + z", DATA).fit()
    with pytest.warns(cs.DataWarning, match="Follow-up ends at"):
        found = cs.validate(res, ended, [T, T + 1]).table
    assert found.estimate[found.time > T].isna().all()
    longer = ended.assign(day=ended.day + ((ended.day == T) & (ended.status == 0)))
    assert_allclose(found.estimate[found.time == T], cs.validate(res, longer, T).table.estimate[2:])


def test_a_fit_to_intervals_scores_exact_times():
    res = cs.ParametricPH.from_formula("Interval(lower, upper) ~ x + z", DATA).fit()
    exact = DATA.assign(lower=DATA.time, upper=DATA.time.where(DATA.status == 1, np.inf))
    found = cs.validate(res, exact, T)
    time, status, risk = DATA.time.to_numpy(), DATA.status.to_numpy(), found.risks[T].to_numpy()
    assert_allclose(found.table.estimate[2:], by_hand(time, status, risk, T, np.ones(len(DATA))))


def test_few_clusters_widen_the_limits():
    data = DATA.assign(centre=np.arange(len(DATA)) % 5)
    res = cs.CoxPH.from_formula("day + status ~ x + z | centre", data).fit(cov_type="small_sample")
    found = cs.validate(res)
    assert column(found, "se")["concordance"] == pytest.approx(res.concordance().se / 0.8**0.5)
    slope = found.table.iloc[1]
    assert (slope.upper - slope.estimate) / slope.se == pytest.approx(2.776445)  # t on 4 df
    assert "under three clusters" in repr(cs.validate(res, data[data.centre == 0]))


@pytest.mark.slow
def test_folds_are_refits_without_whole_clusters():
    found = cs.cross_validate(cox(), T, 4, seed=1)
    assert (found.folds.groupby(DATA.g).nunique() == 1).all()
    for fold, table in found.by_fold.groupby("fold"):
        held = found.folds == fold
        alone = cs.validate(cox(data=DATA[~held]), DATA[held], T)
        assert_allclose(found.risks[held], alone.risks)
        assert_allclose(table.iloc[:, -4:], alone.table.iloc[:, -4:], rtol=1e-5)
    pooled = by_hand(
        *DATA[["day", "status"]].to_numpy().T, found.risks[T].to_numpy(), T, np.ones(len(DATA))
    )
    assert_allclose(found.table.estimate[2:], pooled)
    moved = cox(data=DATA.assign(z=DATA.z + 2000)[::-1])
    pd.testing.assert_frame_equal(cs.cross_validate(moved, T, 4, seed=1).table, found.table)
    assert not cs.cross_validate(cox(), T, 4, seed=2).folds.equals(found.folds)


@pytest.mark.slow
def test_leaving_out_centres():
    data = DATA.assign(centre=np.array(list("abcd"))[np.arange(len(DATA)) % 4])
    res = cs.CoxPH.from_formula("day + status ~ x + z | centre", data).fit(cov_type="jackknife")
    found = cs.cross_validate(res, T, "clusters")
    assert found.folds.tolist() == data.centre.tolist()
    named = cs.cross_validate(cox("day + status ~ x + z", data), T, "centre")
    pd.testing.assert_frame_equal(named.by_fold, found.by_fold)
    with pytest.raises(cs.DataError, match=r"fold 'a'.*level occurs"):
        cs.cross_validate(cox("day + status ~ x + centre", data), T, "centre")
    with pytest.raises(cs.DataError, match="no baseline"):
        cs.cross_validate(cox("day + status ~ x + strata(centre)", data), T, "centre")
    with pytest.raises(cs.DataError, match="splits one"):
        cs.cross_validate(cox(data=data), T, "centre")


@pytest.mark.slow
def test_the_numbers_do_not_depend_on_n_jobs():
    def double(values):  # which cannot be pickled by name
        return 2 * values

    res = cs.CoxPH.from_formula("day + status ~ x + double(z) | g", DATA).fit()
    one, two = (cs.cross_validate(res, T, 5, n_jobs=n) for n in (1, 2))
    pd.testing.assert_frame_equal(one.table, two.table, check_exact=True)


def test_refusals():
    res = cox()
    for call, text in [
        (lambda: cs.validate(res, cause=1), "`cause` is for"),
        (lambda: cs.validate(res, weights="v"), "for new rows"),
        (lambda: cs.validate(res, times=-1), "not negative"),
        (lambda: cs.validate(res, times=[T, 1]).plot(), "one of the times"),
        (lambda: cs.validate(res).plot(T), "with `times=`"),
        (lambda: cs.validate(cox(weights="v"), DATA), "needs `weights=`"),
        *((lambda k=k: cs.cross_validate(res, T, k), "from 2 to") for k in (1, 71, 2.5, None)),
        (lambda: cs.cross_validate(cox("day + status ~ x"), T, "clusters"), "needs a cluster"),
    ]:
        with pytest.raises(ValueError, match=text):
            call()
    with pytest.warns(cs.DataWarning, match="predicts no risk"):
        assert cs.validate(res, times=1e6).table.estimate[2:].isna().all()
    with pytest.warns(cs.DataWarning, match="no calibration slope"):
        null = column(cs.validate(cox("day + status ~ 1"), times=T))
    assert null["concordance"] == null["auc"] == pytest.approx(0.5)


def test_the_plot_shows_the_calibration_table():
    data = DATA.assign(cause=DATA.cause.map({0: "no", 1: "$x^$", 2: "b"}))
    res = cs.FineGray.from_formula("day + cause ~ x + z", data, cause="$x^$", censored="no").fit()
    found = pickle.loads(pickle.dumps(cs.validate(res, times=T)))
    table, figure = found.calibration(T, 3), found.plot(T, groups=3)
    figure.canvas.draw()
    assert_allclose(figure.axes[0].lines[1].get_xydata(), table[["predicted", "observed"]])
    assert np.ptp(table.n) <= 1 and table.predicted.is_monotonic_increasing
    plt.close(figure)


@parametrize(costly=True)
def test_every_model_is_scored_or_refuses_by_name(case):
    res, data, name = case.fitted(), case.data(), case.model.__name__
    options = {"cause": 2} if case.model is cs.CauseSpecificCox else {}
    if "Interval" in case.formula or case.model in (cs.ProportionalMeans, cs.JointFrailty):
        for call in cs.validate, cs.cross_validate:
            with pytest.raises(ValueError, match=name):
                call(res)
        return
    times = [float(data.time.median())]
    if "entry" in case.formula or name.startswith("Matched"):
        with pytest.raises(ValueError, match="Leave out `times`"):
            cs.validate(res, times=times)
        times = []
    found = cs.validate(res, times=times, **options)
    assert np.isfinite(found.table.iloc[:, 2:]).all(axis=None) and "Apparent" in repr(found)
    pd.testing.assert_frame_equal(cs.validate(res, data, times, **options).table, found.table)
    if case.model is not cs.FineGray:
        assert column(found)["concordance"] == pytest.approx(res.concordance(**options))
    crossed = cs.cross_validate(res, times, 4, **options)
    held = crossed.folds == 1
    with ignoring(cs.BiasWarning, cs.BoundaryWarning):
        alone = cs.validate(case.fit(data[~held]), data[held], times, **options)
    if case.options.get("baseline") not in ("piecewise", "spline"):  # whose knots would move
        assert_allclose(crossed.risks[held], alone.risks, atol=1e-6)
        assert_allclose(crossed.by_fold.estimate[: len(alone.table)], alone.table.estimate, 1e-4)


def coverage(clusters, size, replicates):
    """Return how often each measure's limits hold its value in a very large sample."""
    rng = np.random.default_rng(1)

    def draw(count):
        g = np.repeat(np.arange(count), size)
        x = rng.normal(size=len(g))
        time = rng.exponential(size=len(g)) / (rng.gamma(2, 0.5, count)[g] * np.exp(0.7 * x))
        end = rng.uniform(0, 4, len(g))
        return {"time": np.minimum(time, end), "status": time <= end, "x": x, "g": g}

    res = cox("time + status ~ x | g", draw(200))
    truth = cs.validate(res, draw(1_000_000 // size), 1).table.estimate
    tables = [cs.validate(res, draw(clusters), 1).table for _ in range(replicates)]
    return np.mean([(table.lower < truth) & (truth < table.upper) for table in tables], axis=0)


@pytest.mark.slow
@pytest.mark.parametrize("clusters, size", [(100, 4), (10, 40)])
def test_limits_cover(clusters, size):
    covered = coverage(clusters, size, 400)
    print(covered)
    assert ((covered > 0.9) & (covered < 0.985)).all()  # the simulation's error is 0.011


def test_a_time_inside_a_cell_is_not_blamed_on_follow_up():
    time = np.linspace(0.1, 3.9, 40)
    rows = {"lower": np.floor(time), "upper": np.ceil(time), "x": np.arange(40) % 3}
    res = cs.IntervalCox.from_formula("Interval(lower, upper) ~ x", rows).fit()
    res.remove_data()
    exact = rows | {"lower": time, "upper": time}
    with pytest.warns(cs.DataWarning, match="inside a cell .* ends of the cells"):
        cs.validate(res, exact, times=1.5)
    assert cs.validate(res, exact, times=2).table.estimate.notna().all()


def test_concordance_of_one_cause_on_new_rows_with_sampling_weights():
    marrow = cs.datasets.load("marrow_centres").dropna().assign(w=lambda d: 1 + d.index % 3)
    weighting = {"weights": "w", "weight_type": "sampling"}
    res = cs.CauseSpecificCox.from_formula("time + cause ~ cells + fm", marrow, **weighting).fit()
    new, own = res.concordance(marrow, cause=1, weights="w"), res.concordance(cause=1)
    assert_allclose([new.estimate, new.se], [own.estimate, own.se])
