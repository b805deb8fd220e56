import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import clustersurv as cs
from clustersurv.base.replicates import run_replicates
from clustersurv.core.nonparametric import pair_counts
from clustersurv.core.nonparametric.burke import burke_masses
from support import ignoring, reference

CASES = {name: case for name, case in reference("bivariate").items() if "survival_" in name}
METHODS = ["dabrowska", "burke", "campbell_foldes"]
EYES = cs.datasets.load("retinopathy")


def joint(data, formula="time + status ~ 1 | id", **options):
    return cs.joint_survival(formula, data, **{"member": "member"} | options)


def long(y1, y2, status1, status2):
    ids, members = np.tile(np.arange(len(y1)), 2), np.repeat([1, 2], len(y1))
    columns = {"time": np.append(y1, y2), "status": np.append(status1, status2)}
    return pd.DataFrame({"id": ids, "member": members, **columns})


@pytest.mark.parametrize("cells", [1, 1 << 15])
@pytest.mark.parametrize("name", CASES)
def test_stored_values(name, cells, monkeypatch):
    monkeypatch.setattr(pair_counts, "_CELLS_AT_ONCE", cells)
    source, stored = CASES[name]["data"], CASES[name]["other"]
    data = long(**source) if isinstance(source, dict) else cs.datasets.load(source[:-4])
    data = data.rename(columns={"episode": "member"})
    s, t = np.transpose(stored["points"])

    def check(found, expected):
        assert_allclose(found, expected, rtol=0, atol=1e-9)

    result = joint(data)
    check(np.diag(result.survival(s, t)), stored["dabrowska"])
    check(result.survival(s, 0).iloc[:, 0], stored["km1"])
    check(result.survival(0, t).iloc[0], stored["km2"])
    paths = {path: stored["campbell_foldes"][f"path_{path}"] for path in (1, 2)}
    for path, expected in (paths | {"average": np.add(*paths.values()) / 2}).items():
        result = joint(data, method="campbell_foldes", path=path)
        # No second time in Bennett's table is beyond 25. The stored value takes the first
        # member's curve among no pairs to be 1, where the library gives no estimate.
        empty = ("table" in name and path != 1) & (t == 25)
        check(np.diag(result.survival(s, t)), np.where(empty, np.nan, expected))
    for key, expected in stored["burke_unclipped"].items():
        ties, _, path = key.replace("thesis", "bennett").split("_")
        path = int(path) if path.isdigit() else path
        with ignoring(cs.BiasWarning):
            result = joint(data, method="burke", ties=ties, path=path)
        check(np.diag(result.survival(s, t)), np.maximum(expected, 0))
        check(result.total_mass, stored["burke_total_mass"][key])
        if "burke_mass" in stored:
            columns = [np.array(source[part]) for part in ("y1", "y2", "status1", "status2")]
            masses = burke_masses(columns[0] - 9, columns[1] - 9, *columns[2:], ties, path)
            check(masses, stored["burke_mass"][key])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("n", [1, 7, 60])
def test_no_censoring_gives_the_empirical_function(method, n):
    y1, y2 = np.random.default_rng(n).integers(0, 9, (2, n))
    result = joint(long(y1, y2, np.ones(n), np.ones(n)), method=method)
    s, t = result.table[["s"]].to_numpy(), result.table[["t"]].to_numpy()
    assert_allclose(result.table.survival, ((y1 > s) & (y2 > t)).mean(axis=1), atol=1e-14)
    assert (result.table.n_risk == ((y1 >= s) & (y2 >= t)).sum(axis=1)).all()
    assert not result.survival([0, 99], 99).to_numpy().any()


def test_margins_are_kaplan_meier_curves_as_far_as_those_are_known():
    times = np.append(EYES.time, [0, 80])
    result, km = joint(EYES), cs.kaplan_meier("time + status ~ member", EYES).survival(times)
    assert result.members == ("control", "treated") and result.total_mass is None
    assert_allclose(result.survival(times, 0).iloc[:, 0], km.control)
    assert_allclose(result.survival(0, times).iloc[0], km.treated)


def test_estimates_without_support_are_missing():
    data = long([1, 5, 2, 3], [5, 2, 1, 3], [1, 0, 1, 0], [0, 1, 1, 0])
    row = joint(data, s=4, t=[1, 4], n_boot=20).table.iloc[1]
    assert row.n_risk == 0 and row[["survival", "se", "lower", "upper"]].isna().all()
    # No first time is beyond 5, so only the margin is known there.
    found = joint(data, method="campbell_foldes", path=1).survival(5, [0, 1])
    assert_allclose(found, [[0.5, np.nan]])


@pytest.mark.parametrize("method", METHODS)
def test_order_labels_and_unit_do_not_matter(method):
    data = cs.simulate.synthetic_survey(60, seed=3)
    changed = data.sample(frac=1, random_state=0).assign(
        id=lambda d: "w" + d.id.astype(str),
        member=lambda d: d.member.map({"amenorrhoea": "z", "breastfeeding": "a"}),
        time=lambda d: d.time * 1e-10 * (1 + 1e-13 * np.arange(len(d))),
    )
    with ignoring(cs.BiasWarning):
        result, other = joint(data, method=method), joint(changed, method=method)
    swapped = other.table.sort_values(["t", "s"])[["t", "s", "n_risk", "survival"]]
    assert_allclose(swapped * [1e10, 1e10, 1, 1], result.table, atol=1e-14)
    times = np.arange(37)
    expected = result.survival(times, times)
    assert_allclose(other.survival(times * 1e-10, times * 1e-10).T, expected, atol=1e-14)
    # The table holds every step: between its times, the estimate is that of the last one.
    steps = result.table.pivot(index="s", columns="t", values="survival")
    filled = steps.reindex(times, method="ffill").T.reindex(times, method="ffill").T
    assert_allclose(filled.where(expected.notna().to_numpy()), expected, atol=1e-14)


def test_bootstrap_resamples_pairs():
    y1, noise = np.random.default_rng(0).exponential(size=(2, 100))
    data = long(y1, y1 + noise / 10, np.ones(100), np.ones(100))
    row = joint(data, s=0.7, t=0.7, n_boot=50, alpha=0.1).table.iloc[0]
    draws = run_replicates(lambda rng: np.mean(y1[rng.integers(100, size=100)] > 0.7), 50, seed=0)
    expected = np.std(draws, ddof=1), *np.quantile(draws, [0.05, 0.95])
    assert_allclose(row[["se", "lower", "upper"]], expected)
    first, same, other = (joint(EYES, n_boot=5, seed=seed).table for seed in (1, 1, 2))
    assert first.equals(same) and not first.equals(other)


def test_burke_warns_of_lost_mass_and_of_bennetts_ties():
    with pytest.warns(cs.BiasWarning, match="sum to 0.245.*too high.*dabrowska"):
        assert "Total mass:  0.2452" in repr(joint(EYES, method="burke"))
    tied = long(*[np.append(np.arange(1, 50), 1)] * 2, np.arange(50) < 49, np.ones(50))
    joint(tied, method="burke")
    with pytest.warns(cs.BiasWarning, match='ties="left"'):
        joint(tied, method="burke", ties="bennett")
    joint(tied.assign(time=tied.time + 0.5 * tied.status), method="burke", ties="bennett")


def test_summary_counts_dropped_partners_and_survives_pickling():
    data = EYES.assign(time=EYES.time.mask(EYES.index == 0), member="<" + EYES.member)
    result = pickle.loads(pickle.dumps(joint(data)))
    assert "392 in 196 pairs" in repr(result) and "both 38, first only 63" in repr(result)
    assert "&lt;control" in result._repr_html_()
    assert result.table.equals(joint(EYES, subset="id != 5").table)


def test_a_large_grid_is_refused_and_chosen_times_are_not():
    y1, y2 = np.random.default_rng(0).random((2, 2300))
    data = long(y1, y2, np.ones(2300), np.ones(2300))
    with pytest.raises(cs.DataError, match=r"2,301 by 2,301 times.*5,000,000.*`s=`"):
        joint(data)
    result = joint(data, s=0.5, t=0.2)
    assert_allclose(result.table.survival, np.mean((y1 > 0.5) & (y2 > 0.2)))
    with pytest.raises(cs.DataError, match="limit"):
        result.survival(y1, y2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "time + status ~ laser | id"}, "no terms.*subset="),
        ({"formula": "time + status ~ strata(laser) | id"}, "no terms or strata"),
        ({"formula": "time + status ~ offset(age) | id"}, "offset"),
        ({"formula": "time + status ~ 1"}, "needs clusters"),
        ({"formula": "time + status ~ 1 | laser"}, "needs pairs"),
        ({"formula": "Surv(time / 2, time, status) ~ 1 | id"}, "delayed entry"),
        ({"formula": "Interval(time, time + 1) ~ 1 | id"}, "interval-censored"),
        ({"formula": "time + (status * trt) ~ 1 | id"}, "`control` has no events"),
        ({"member": None}, "needs `member=`"),
        ({"member": "laser"}, "same member twice"),
        ({"method": "dabrowski"}, "Did you mean 'dabrowska'"),
        ({"ties": "bennett"}, "`ties` has no use"),
        ({"path": 1}, "no `path`"),
        ({"n_boot": 1}, "`n_boot` must"),
        ({"n_boot": 100_000}, "40,000,000 values"),
        ({"s": -1}, "`s` must be finite"),
        ({"t": []}, "`t` is empty"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        joint(EYES, **options)
