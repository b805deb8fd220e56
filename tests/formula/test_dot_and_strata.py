"""R's `.` for the other columns, and its interactions with strata."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import clustersurv as cs
from cases import parametrize
from clustersurv.formula.expressions import expand_dot
from clustersurv.formula.parse import parse
from support import ignoring

COLUMNS = pd.DataFrame({name: [1.0, 2.0] for name in ["t", "d", "a", "b", "c", "g"]})


@pytest.fixture(scope="module")
def veteran():
    return cs.datasets.load("veteran")


@pytest.mark.parametrize(
    ("right", "expected"),
    [
        (".", "a + b + c + g"),
        (".|g", "a + b + c | g"),
        (". - a - Q('b') | g", "c | g"),
        (". - (a + b) - 1", "0 + c + g"),
        ("c + . + strata(g)", "c + a + b + strata(g)"),
        (". + offset(np.log(a)) + C(g)", "b + c + C(g) + offset(np.log(a))"),
        (". + I(a - .5) + I(1. * b)", "c + g + I(a - .5) + I(1. * b)"),
        (". + a:b | g", "a + b + c + a:b | g"),
        ("(. - c)**2 | g", "a + b + a:b | g"),
        (".**2 - a:b | g", "a + b + c + a:c + b:c | g"),
        (". + (1 + a | g)", "a + b + c + (1 + a | g)"),
    ],
)
def test_the_dot_is_written_out(right, expected):
    assert expand_dot(f"t + (d == 2) ~ {right}", COLUMNS, []) == f"t + (d == 2) ~ {expected}"


def test_the_dot_leaves_out_the_columns_of_arguments():
    arguments = ["a", COLUMNS.b, 1 / COLUMNS.c, None, np.ones(2)]
    assert expand_dot("t + d ~ .", COLUMNS, arguments) == "t + d ~ c + g"


@pytest.mark.slow
def test_the_dot_takes_many_columns():
    names = [f"x{j}" for j in range(1200)]
    data = pd.DataFrame(np.ones((1, 1201)), columns=["t", *names])
    assert parse(expand_dot("t ~ .", data, [])).factors == names


@pytest.mark.parametrize(
    ("formula", "data", "message"),
    [
        ("t + d ~ . - gg", COLUMNS, "no column `gg`.*'g'|no column `gg`.*`g`"),
        ("t + d ~ .", COLUMNS[["t", "d"]], "no other column"),
        ("t + d ~ .^2", COLUMNS, r"write `\.\*\*2`"),
        ("t + d ~ (. | g)", COLUMNS, "Name the columns|Cannot read"),
        ("t + d ~ .", COLUMNS.rename(columns={"a": 0}), "columns=str"),
    ],
)
def test_a_dot_that_cannot_be_read(formula, data, message):
    with pytest.raises(cs.FormulaError, match=message):
        cs.MixedCox.from_formula(formula, data)


def test_a_fit_keeps_its_columns(veteran):
    odd = {"karno": "a 'score'", "age": "class"}
    data = veteran[["time", "status", "karno", "age", "treat"]].rename(columns=odd).assign(w=1)
    res = cs.CoxPH.from_formula("time + status ~ . - treat", data, weights="w").fit()
    plain = cs.CoxPH.from_formula("time + status ~ karno + age", veteran).fit()
    assert_allclose(res.params, plain.params)
    new, saved = data.assign(more=np.nan), pickle.loads(pickle.dumps(res))
    assert_allclose(saved.predict(new), plain.predict())
    assert_allclose(saved.concordance(new, weights="w").estimate, plain.concordance().estimate)
    assert cs.stepwise(cs.CoxPH, "time + status ~ .", data, weights="w").selected == [
        "Q(\"a 'score'\")"
    ]
    test = cs.rank_test("time + status ~ .", veteran[["time", "status", "treat"]])
    assert test.table.index.names == ["treat"]


@parametrize(lambda case: "~ x + z" in case.formula, costly=True)
def test_every_model_takes_the_dot(case):
    data = case.data()
    named = " ".join([case.formula, *map(str, case.options.values())])
    words = set("".join(c if c.isalnum() or c == "_" else " " for c in named).split())
    data = data[[name for name in data if name in words]]
    with ignoring(*case.expected):
        model = case.model.from_formula(
            case.formula.replace("~ x + z", "~ x + z + ."), data, **case.options
        )
        assert model.exog_names == case.build().exog_names


def test_effects_by_stratum_match_r(veteran):
    # coxph of survival 3.8-12, with the same terms.
    both = cs.CoxPH.from_formula("time + status ~ karno * strata(treat)", veteran).fit()
    each = cs.CoxPH.from_formula("time + status ~ karno:strata(treat)", veteran).fit()
    assert list(both.params.index) == ["karno", "karno:C(treat)[T.1]"]
    assert_allclose(both.params, [-0.0234811226698, -0.0185256113984], rtol=1e-7)
    assert_allclose(each.params, [-0.0234811226698, -0.0420067340683], rtol=1e-7)


@pytest.mark.parametrize("model", [cs.CoxPH, cs.ParametricPH])
@pytest.mark.parametrize("terms", ["{}:strata(treat)", "strata(treat):{}", "{}:strata(treat, old)"])
@pytest.mark.parametrize("x", ["karno", "C(karno > 50)"])
def test_effects_by_stratum_are_those_of_separate_fits(veteran, model, terms, x):
    data = veteran.assign(old=veteran.age > 60)
    res = model.from_formula(f"time + status ~ {terms.format(x)}", data).fit()
    parts = data.groupby(["old", "treat"] if "old" in terms else "treat")
    separate = [model.from_formula(f"time + status ~ {x}", part).fit() for _, part in parts]
    expected = pd.concat([fit.hazard_ratios() for fit in separate])
    assert_allclose(res.hazard_ratios(), expected, rtol=1e-5, atol=1e-9)
    assert_allclose(res.llf, sum(fit.llf for fit in separate))


@parametrize(lambda case: "strata(site)" in case.formula and " z " in case.formula, costly=True)
def test_every_model_with_strata_takes_effects_by_stratum(case):
    written, plain = (
        replace(case, formula=case.formula.replace(" z ", f" {terms} ")).fit()
        for terms in ("z * strata(site)", "z * C(site)")
    )
    assert_allclose(written.params, plain.params[written.params.index], rtol=1e-5, atol=1e-7)
    assert len(written.params) == len(plain.params)
    assert "Absorbed" not in written.summary().as_text()


def test_a_model_for_log_time_gets_an_intercept_for_each_stratum(veteran):
    res = cs.ParametricAFT.from_formula("time + status ~ karno:strata(treat)", veteran).fit()
    parts = [part for _, part in veteran.groupby("treat")]
    separate = [cs.ParametricAFT.from_formula("time + status ~ karno", p).fit() for p in parts]
    assert_allclose(res.llf, sum(fit.llf for fit in separate))


@pytest.mark.parametrize("terms", ["celltype * strata(treat)", ".:strata(treat)"])
def test_groups_cannot_interact_with_strata(veteran, terms):
    with pytest.raises(cs.FormulaError, match="cannot interact"):
        cs.rank_test(f"time + status ~ {terms}", veteran)
