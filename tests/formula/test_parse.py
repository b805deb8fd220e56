"""The formula language, before any data are read."""

import pytest

import clustersurv as cs
from clustersurv.formula.parse import linear_constraints, parse
from formula.inputs import read


@pytest.mark.parametrize(
    ("text", "roles"),
    [
        ("t", {"time": "t"}),
        ("t + s", {"time": "t", "status": "s"}),
        ("b - a + (s == 2)", {"time": "b - a", "status": "(s == 2)"}),
        ("t / 1e+3 + s", {"time": "t / 1e+3", "status": "s"}),
        ("Q('a + b') + Q('c ~ d')", {"time": "Q('a + b')", "status": "Q('c ~ d')"}),
        ("Surv(a + b)", {"time": "a + b"}),
        ("Surv(t, ~c)", {"time": "t", "status": "~c"}),
        ("Surv(t, event=s)", {"time": "t", "status": "s"}),
        ("Surv(a, b, status=s)", {"entry": "a", "time": "b", "status": "s"}),
        ("Interval(a, b)", {"lower": "a", "upper": "b"}),
        ("Interval(a, b, entry=e)", {"lower": "a", "upper": "b", "entry": "e"}),
    ],
)
def test_responses_are_read_and_written_again(text, roles):
    parsed = parse(f"{text} ~ 0 + x * C(g) + strata(a, b) + offset(o)\n | c:d")
    assert parsed.response == roles
    assert parse(parsed.with_terms(list(parsed.terms))) == parsed


@pytest.mark.parametrize(
    ("right", "terms", "cluster"),
    [
        ("1", (), ()),
        ("x|g", (("x",),), ("g",)),
        ("x:z | a:b", (("x", "z"),), ("a", "b")),
        ("I(a | b) | g", (("I(a | b)",),), ("g",)),
        ("Q('odd | name') | Q('a:b')", (("Q('odd | name')",),), ("Q('a:b')",)),
        ("1 | id // 2", (), ("id // 2",)),
        ("1 | g.str[:2]", (), ("g.str[:2]",)),
    ],
)
def test_the_bar_is_cut_outside_brackets_and_quotes(right, terms, cluster):
    parsed = parse(f"t ~ {right}")
    assert (parsed.terms, parsed.cluster) == (terms, cluster)


def test_removing_every_term_keeps_the_rest():
    parsed = parse("t + s ~ x + strata(a) + strata(a, b) | g")
    assert parsed.with_terms([]) == "t + s ~ strata(a, b) | g"
    assert parse("t ~ x").with_terms([]) == "t ~ 1"


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (None, "must be a formula.*NoneType"),
        ("t + s", "one ~.*has 0"),
        ("t ~ x ~ z", "one ~.*has 2"),
        ("~ x", "Cannot read the response.*time \\+ status"),
        ("a + b + s ~ x", "Cannot read the response.*Surv\\(start, stop, status\\)"),
        ("(t + s) ~ x", "one sum. Remove the brackets.*I\\(t \\+ s\\)"),
        ("Surv(a, b, type='interval2') ~ x", "Interval\\(lower, upper\\)"),
        ("Interval(a, entry=e) ~ x", "Cannot read the response"),
        ("Surv(t) + s ~ x", "Cannot read the response"),
        ("t ~ | g", "nothing after ~.*~ 1"),
        ("t ~ x |", "Name the cluster"),
        ("t ~ x | a | b", "at most one bar.*a:b"),
        *[(f"t ~ x | (a {op} b)", "arithmetic on the labels.*a:b") for op in "+-*/|&"],
        ("t ~ strata(a + b)", "arithmetic on the labels.*strata\\(a, b\\)"),
        *[
            (f"t ~ x + {term}", "not a term here. Put the cluster after a bar")
            for term in ("(x + (1 | g))", "cluster(g)", "frailty(g)")
        ],
        ("t ~ x:offset(o)", "part of an interaction"),
        ("t ~ (x:strata(g) | c)", "Strata and offsets go among the other terms"),
        ("t ~ offset(a, b)", "Write `strata\\(a, b\\)` or `offset\\(x\\)`"),
        ("t ~ I(age^2)", "exclusive or.*I\\(age \\*\\* 2\\)"),
        ("t ~ body weight", 'quote a column name.*Q\\("body weight"\\)'),
        ("t ~ log(x", "brackets do not match"),
        ("t ~ Q('x)", "never closed"),
        ("t # + s ~ x", "comment"),
        ("t ~ x +", "Cannot read the terms"),
    ],
)
def test_refusals(formula, message):
    with pytest.raises(cs.FormulaError, match=message):
        parse(formula)


def test_constraints():
    names = ["a", "g[T.b]"]
    rows, values = linear_constraints("a = 1, 2 * a = g[T.b]", names)
    assert (rows.tolist(), values.tolist()) == ([[1, 0], [2, -1]], [1, 0])
    with pytest.raises(cs.FormulaError, match=r"The parameters are a, g\[T.b\]"):
        linear_constraints("c = 0", names)


@pytest.mark.parametrize(
    ("term", "same"),
    [
        (r"g.str.contains('\d|a')", r"g.str.contains(r'\d|a')"),
        (r"g.str.contains('\\d|\x61|\777')", "I(g == 'a')"),
        ("I(x if 1else z)", "x"),
        ("I(x if 0x1is not 1.5else z)", "x"),
        ("I(x if 1 else 2[x])", "x"),
    ],
)
def test_spellings_that_python_warns_of_are_read_quietly(df, term, same):
    def offset(code):
        return read(f"time ~ offset(1.0 * {code})", df).rows.offset.tolist()

    assert offset(term) == offset(same)
