"""Any string gives a fit or one of our errors, never a traceback from the inside.

Formulas are evaluated, so the strings are built from columns, the language's own words, and
letters that spell no builtin.
"""

import re
import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import clustersurv as cs
from clustersurv.formula.parse import parse
from inputs.subjects import ROW, pairs, put

DATA = put(pairs(), [3], z=np.nan).assign(
    flag=ROW % 3 == 0,
    start=lambda d: d.time / 4,
    grade=pd.Categorical.from_codes(ROW % 3, ["low", "mid", "high"], ordered=True),
    when=pd.Timestamp("2020-01-01") + pd.to_timedelta(ROW % 7, unit="D"),
    stay=pd.to_timedelta(ROW % 9 + 1, unit="D"),
    **{"a b": ROW % 5},
)
COLUMNS = ["time", "status", "start", "x", "z", "g", "arm", "flag", "grade", "when", "stay"]
VALUES = [*COLUMNS, "Q('a b')", "0", "1", "2", "-1", ".5", "1e999", "1j", "'mid'", "''", "None"]
VALUES += ["True", "...", "[]", "()", "np", "np.nan", "Sum", "Poly", "Treatment", "C"]
CALLS = ["", "C", "I", "Q", "Surv", "Interval", "strata", "offset", "center", "standardize"]
CALLS += ["bs", "cr", "te", "Treatment", "np.log", "np.where", "np.c_", "abs"]
JOINS = [*"+-*:/|~,><=.&^%@", "==", "if x else", "and", "in", "for x in", ":="]
KEYWORDS = ["df", "levels", "entry", "event", "knots", "contrast"]
VALID = [
    "time + status ~ arm * z + strata(grade) + offset(x) | g",
    "Surv(start, time, status) ~ C(arm, Treatment('drug')) + I(z ** 2) | g:flag",
    "Interval(time, time + 1, entry=start) ~ 0 + bs(z, df=4) + Q('a b')",
    "time / 7 + (status == 1) ~ (x + z) ** 2 - x:z + I(grade > 'low') | g",
    "stay ~ C(grade, Sum, levels=['mid', 'low', 'high']) / center(z)",
]
PLACES = ["{}", "{} ~ x", "{} + status ~ x", "time + {} ~ 1", "Interval(start, {}) ~ x"]
PLACES += ["time + status ~ {}", "time ~ x + {}", "time ~ arm:{}", "time ~ x | {}"]
PLACES += ["time ~ I({})", "time ~ C({})", "time ~ strata({})", "time ~ offset({})"]

characters = st.sampled_from(
    "xzgCIQ012 +-*/:|~()[]{}'\"`,.=<>!&^%$#@?;\\\t\n\0éß²\u2212\uff0c\xa0\ufeff\ud800"
)
tokens = st.sampled_from(VALUES + CALLS + JOINS + list("()[]'"))
nested = st.recursive(
    st.sampled_from(COLUMNS) | st.sampled_from(VALUES),
    lambda inner: st.one_of(
        st.builds("{} {} {}".format, inner, st.sampled_from(JOINS), inner),
        st.builds("{}({})".format, st.sampled_from(CALLS), inner),
        st.builds("{}({}, {})".format, st.sampled_from(CALLS), inner, inner),
        st.builds(
            "{}({}, {}={})".format, st.sampled_from(CALLS), inner, st.sampled_from(KEYWORDS), inner
        ),
        st.builds("{}[{}]".format, st.sampled_from(["", "x"]), inner),
        st.builds("[{}, {}]".format, inner, inner),
    ),
    max_leaves=4,
)


@st.composite
def mutated(draw):
    pieces = re.findall(r"\w+|\*\*|\W", draw(st.sampled_from(VALID)))
    for _ in range(draw(st.integers(1, 2))):
        at = draw(st.integers(0, len(pieces) - 1))
        pieces[at : at + draw(st.integers(0, 1))] = [draw(st.just("") | tokens | characters)]
    return "".join(pieces)


def placed(part):
    return st.builds(str.format, st.sampled_from(PLACES), part)


FORMULAS = st.one_of(
    placed(st.lists(characters, max_size=8).map("".join)),
    placed(st.lists(tokens, max_size=7).map(" ".join)),
    placed(nested),
    mutated(),
)


def model_and_prediction(formula):
    model = cs.ParametricPH.from_formula(formula, DATA, eval_env=-1)
    sample, res = model._sample, model.fit(maxiter=20)
    assert np.isfinite(sample.rows.exog).all()
    parsed = parse(formula)
    assert parse(parsed.with_terms(list(parsed.terms))).terms == parsed.terms
    # The fitted rows, given as new ones, are coded as they were.
    np.testing.assert_allclose(res.predict(DATA.loc[sample.index]), res.predict(), atol=1e-9)


def curve(formula):
    cs.kaplan_meier(formula, DATA, eval_env=-1).summary().as_text()


def check(formula):
    for analyse in model_and_prediction, curve:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cs.ClusterSurvWarning)
            warnings.simplefilter("ignore", ConvergenceWarning)
            with suppress(cs.FormulaError, cs.DataError):
                analyse(formula)


@settings(max_examples=60)
@given(FORMULAS)
def test_a_few_strings(formula):
    check(formula)


@pytest.mark.slow
@settings(max_examples=400)
@given(FORMULAS)
def test_many_strings(formula):
    check(formula)


@pytest.mark.parametrize("formula", VALID)
def test_the_formulas_that_are_mutated_are_valid(formula):
    model_and_prediction(formula)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "message"),
    [
        pytest.param("+".join("x" * 2000), "too long a chain", id="many terms"),
        pytest.param(f"I({'+'.join('x' * 900)})", "too long a chain", id="a long sum"),
        ("I(z * 1e200)", "Rescale it"),
        ("np.c_[x, z * 1j]", "must be numeric"),
        ("C(arm, [[np.nan], [2]])", "finite numbers"),
        ("C(x, levels=[[1], [2]])", "each level once"),
    ],
)
def test_strings_that_random_ones_seldom_reach(terms, message):
    with pytest.raises((cs.FormulaError, cs.DataError), match=message):
        cs.ParametricPH.from_formula(f"time ~ {terms}", DATA)
