"""Slips that come from R, Stata and statsmodels habits. None may pass silently."""

import pytest

import clustersurv as cs
from cases import parametrize
from support import few_clusters, ignoring


@pytest.fixture(scope="module")
def eyes():
    data = cs.datasets.load("retinopathy")
    return data.assign(fate=data.status.map({0: "Seeing", 1: "Blind"}), seen="03/04/2020")


def cox(formula, data, **arguments):
    return cs.CoxPH.from_formula(formula, data, **arguments).fit()


@parametrize(lambda case: case.name == case.model.__name__)
@pytest.mark.parametrize("keyword", ["status", "groups", "cluster", "entry", "strata", "offset"])
def test_parts_of_the_formula_are_refused_as_keywords(case, keyword):
    with pytest.raises(TypeError, match=f"`{keyword}=`. Write it in the formula"):
        case.build(**{keyword: case.data().status})


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("time + (fate != 'seeing') ~ trt", "looks for 'seeing'.*'Blind', 'Seeing'"),
        ("time + fate.isin(['Blind', 'Lost']) ~ trt", "looks for 'Lost'"),
        ("time + status ~ trt + trt:np.log(time)", "the outcome itself"),
        ("status ~ trt", "looks like a status"),
    ],
)
def test_a_formula_that_is_probably_not_meant_warns(eyes, formula, message):
    with pytest.warns(cs.DataWarning, match=message):
        res = cox(formula, eyes)
    assert "Warning:" in res.summary().as_text()


@pytest.mark.parametrize(
    ("formula", "remedy"),
    [
        ("time + status ~ poly(risk, 2)", r"I\(x\*\*2\)"),
        ("time + status ~ ns(risk, 3)", r"cr\(x"),
        ("time + status ~ trt##adult", r"a \* b"),
        ("Surv(time, !status) ~ trt", "== 0"),
        ("Surv(time, time + 1) ~ trt", r"Interval\(time, time \+ 1\)"),
        ("Interval(time, time, status) ~ trt", "takes no status"),
        ("seen + status ~ trt", "parse_dates"),
        ("time + status ~ I(adult == 1 & risk > 9)", "each comparison in brackets"),
    ],
)
def test_the_error_gives_the_remedy(eyes, formula, remedy):
    with pytest.raises((cs.FormulaError, cs.DataError), match=remedy):
        cox(formula, eyes)


def test_rs_name_for_a_frailty_points_to_the_same_law(eyes):
    with pytest.raises(ValueError, match="Did you mean 'lognormal'"):
        cs.FrailtyCox.from_formula("time + status ~ trt | id", eyes, frailty="gaussian")


def test_a_coverage_or_a_name_given_for_alpha(eyes):
    res = cox("time + status ~ trt", eyes)
    with pytest.warns(cs.ClusterSurvWarning, match="5% limits"):
        res.hazard_ratios(0.95)
    with pytest.raises(ValueError, match="alpha must lie"):
        res.conf_int("profile")


def test_a_stratified_ratio_is_not_called_overall(eyes):
    res = cox("time + status ~ trt + strata(id) | id", eyes)
    assert cs.compare([res]).table.scale.tolist() == ["hazard ratio within strata"]
    text = " ".join(res.summary().as_text().split())
    assert "rows of the same stratum" in text
    assert "population-averaged" not in text


def test_a_wald_test_of_an_infinite_estimate_warns():
    with ignoring(cs.SeparationWarning):
        res = cox("time + status ~ rx", cs.datasets.load("rats"), subset="sex == 'm'")
    for test in (lambda: res.t_test("rx = 0")), res.wald_test_terms:
        with pytest.warns(cs.SeparationWarning, match="compare_lr_test"):
            test()


@few_clusters
def test_gap_times_within_one_follow_up_warn():
    model = cs.SurvivalGEE.from_formula("gap + status ~ treat | id", cs.datasets.load("cgd"))
    with pytest.warns(cs.BiasWarning, match="gap times"):
        model.fit()


def test_a_data_file_is_not_a_saved_result(eyes, tmp_path):
    eyes.to_csv(tmp_path / "eyes.csv")
    with pytest.raises(ValueError, match="not a saved result"):
        cs.load(tmp_path / "eyes.csv")
