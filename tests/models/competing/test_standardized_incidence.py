"""Standardizing under competing risks, against averaged predictions and numerical derivatives."""

import re
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import clustersurv as cs
from clustersurv.models.competing import cause_specific_curves
from support import clustered, few_clusters, ignoring

pytestmark = few_clusters

FULL = "Surv(entry, day, cause) ~ x * z + offset(o) + strata(site) | g"
PLAIN = "day + cause ~ x + z | g"


@cache
def rows():
    data = clustered((9, 11) * 5, seed=5)
    return data.assign(cause=data.status * (1 + (np.arange(len(data)) % 5 < 2)), w=1 + data.x / 2)


def some_times():
    return rows().day.quantile([0.3, 0.6]).to_numpy()


def fit(name, formula=PLAIN, data=None, cov_type=None, **options):
    if name == "CauseSpecificCox":
        options["ties"] = "breslow"
    model = getattr(cs, name).from_formula(formula, rows() if data is None else data, **options)
    with ignoring(cs.BiasWarning):
        return model.fit(**({"cov_type": cov_type} if cov_type else {}))


def averages(res, data, weights):
    """Average ``predict`` under each value of x, summing an area over the steps."""
    times = some_times()
    edges = np.unique(np.r_[0, data.day[data.day < times[-1]], times])
    widths = np.diff(np.minimum(np.r_[edges, np.inf], times[:, None]))
    wanted = {("incidence", "time_lost"): 1}
    if isinstance(res.model, cs.CauseSpecificCox):
        wanted["survival", "rmst"] = None
    found = {}
    for (which, area), cause in wanted.items():
        each = [
            res.predict(data.assign(x=x), which=which, times=edges, cause=cause) for x in (0, 1)
        ]
        curves = np.average(each, axis=1, weights=weights)
        found[which], found[area] = curves[:, np.searchsorted(edges, times)], curves @ widths.T
    return found


def assert_matches_derivatives(name, formula, data, population=None, **options):
    def estimates(weights):
        res = fit(name, formula, data, weights=weights, **options)
        if population is None:
            return res, averages(res, data, weights)
        return res, averages(res, population, None)

    res, wanted = estimates(data.w)
    moved = [estimates(data.w * (1 + 1e-5 * (data.g == g)))[1] for g in data.g.unique()]
    for which, values in wanted.items():
        influence = np.array([own[which] - values for own in moved]) / 1e-5
        cause = 1 if which in ("incidence", "time_lost") else None
        found = res.standardize("x", which=which, times=some_times(), cause=cause, data=population)
        assert_allclose(found.table["estimate"], values.ravel(), rtol=1e-9)
        assert_allclose(found.table["std_error"], np.linalg.norm(influence, axis=0).ravel(), 2e-4)
        difference = np.linalg.norm(influence[:, 1] - influence[:, 0], axis=0)
        assert_allclose(found.contrast()["std_error"], difference, rtol=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["FineGray", "CauseSpecificCox"])
def test_errors_are_derivatives_in_the_cluster_weights(name):
    assert_matches_derivatives(name, FULL, rows())


@pytest.mark.slow
def test_errors_allow_for_censoring_groups_in_a_given_population():
    assert_matches_derivatives("FineGray", PLAIN, rows(), rows(), censoring="x")


@pytest.mark.slow
def test_errors_follow_a_term_in_time():
    cut = some_times().mean()
    data = cs.split_times(rows(), "day", "cause", at=[cut], censored=0)
    formula = f"Surv(start, day, cause) ~ x + z + x:I(1.0 * (start >= {cut})) | g"
    assert_matches_derivatives("CauseSpecificCox", formula, data, rows())


def test_incidences_and_survival_sum_to_one():
    res, times = fit("CauseSpecificCox"), [0, *some_times()]
    parts = [res.standardize("x", which="incidence", cause=c, times=times) for c in (1, 2)]
    risk = res.standardize("x", which="risk", times=times).table["estimate"]
    assert_allclose(sum(part.table["estimate"] for part in parts), risk)


@pytest.mark.parametrize("cov_type", ["robust", "small_sample", "jackknife"])
@pytest.mark.parametrize("name", ["FineGray", "CauseSpecificCox"])
def test_population_of_one_row_has_the_errors_of_its_prediction(name, cov_type):
    res, row = fit(name, cov_type=cov_type), rows().iloc[:1].assign(x=1)
    options = {"which": "incidence", "cause": 1, "times": some_times()}
    table = res.standardize("x", [1], data=row, **options).table
    assert_allclose(table["std_error"], np.ravel(res.get_prediction(row, **options).se))
    assert ("df" in table) == (cov_type != "robust")


@pytest.mark.parametrize("name", ["FineGray", "CauseSpecificCox"])
def test_whole_weights_are_repeated_rows(name):
    data, formula = rows().assign(n=1 + rows().x), "day + cause ~ x + z"
    fits = (
        fit(name, formula, data, weights="n"),
        fit(name, formula, data.loc[data.index.repeat(data.n)]),
    )
    a, b = (res.standardize("x", which="incidence", cause=1, times=some_times()) for res in fits)
    assert_allclose(a.table, b.table, rtol=1e-6)


@pytest.mark.parametrize("name", ["FineGray", "CauseSpecificCox"])
def test_time_past_follow_up_is_missing(name):
    with pytest.warns(cs.DataWarning, match="follow-up ends at"):
        found = fit(name).standardize("x", which="time_lost", cause=1, times=[1, 1e6])
    assert found.table["std_error"].isna().tolist() == [False, True] * 2


def test_huge_risk_leaves_no_rounding_error():
    res = fit("CauseSpecificCox")
    row = rows().iloc[:1].assign(x=1, z=60 / res.params["1:z"])
    options = {"which": "incidence", "cause": 1, "times": some_times()}
    table = res.standardize("x", [1], data=row, **options).table
    assert_allclose(table["std_error"], np.ravel(res.get_prediction(row, **options).se), atol=1e-9)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("FineGray", {}, "which='incidence'"),
        ("FineGray", {"which": "risk"}, "which='incidence'"),
        ("FineGray", {"which": "rmst"}, "which='time_lost'"),
        ("FineGray", {"which": "incidence", "cause": 2}, "Fit another with cause=2"),
        ("CauseSpecificCox", {"which": "time_lost"}, "cause"),
        ("CauseSpecificCox", {"which": "risk", "cause": 1}, "take no `cause`"),
    ],
)
def test_quantity_must_suit_the_cause(name, options, message):
    with pytest.raises(ValueError, match=message):
        fit(name).standardize("x", times=1, **options)


def test_too_many_distinct_rows_are_refused_with_a_remedy(monkeypatch):
    monkeypatch.setattr(cause_specific_curves, "MOST_AVERAGED", 1000)
    res = fit("CauseSpecificCox")
    with pytest.raises(cs.DataError, match="distinct rows") as error:
        res.standardize("x", times=1)
    sample = eval(re.search(r"data=(\S+)", str(error.value))[1], {"data": rows()})
    assert res.standardize("x", times=1, data=sample).table["std_error"].notna().all()
    # Equal rows count once.
    assert len(fit("CauseSpecificCox", "day + cause ~ x | g").standardize("x", times=1).table) == 2
