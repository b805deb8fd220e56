"""The terms of a formula, relatedness matrices, pedigrees, and what is refused."""

import copy
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import clustersurv as cs
from clustersurv.core.mixed import bordered, pedigree
from clustersurv.formula.parse import parse
from mixed_data import levels, twins
from support import ignoring

DATA = levels(12, 12, slope=0.8, ward=0.7).assign(
    arm=lambda d: np.array(["a", "b", "c"])[d.index % 3],
    name=lambda d: "centre " + d.g.astype(str),
    large=lambda d: d.g % 2,
    row=lambda d: d.index,
)
TWINS, MATRICES = twins(150, seed=1, genetic=1.2, shared=1.0)
A = MATRICES["id"]["A"]


def build(terms, model=cs.MixedCox, data=DATA, **options):
    return model.from_formula(f"time + status ~ {terms}", data, **options)


def for_twins(matrix, model=cs.MixedPH, data=TWINS):
    return build("x + (1 | id)", model, data, relatedness={"id": matrix})


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("z | g", ["sd(Intercept|g)"]),
        ("(1|g:w) + z", ["sd(Intercept|g:w)"]),
        ("z + (x | g)", ["sd(Intercept|g)", "sd(x|g)", "corr(Intercept,x|g)"]),
        ("z + (1 + x || g)", ["sd(Intercept|g)", "sd(x|g)"]),
        ("z + (1 | g) + (0 + x | g)", ["sd(Intercept|g)", "sd(x|g)"]),
        ("z + (x - 1 | g) | c", ["sd(x|g)", "sd(Intercept|c)"]),
        ("z + (1 | large/g/w)", [f"sd(Intercept|{g})" for g in ("large", "large:g", "large:g:w")]),
        ("z + (0 + arm || g)", [f"sd(arm[{arm}]|g)" for arm in "abc"]),
        ("z + (0 + I(z > 0):x || C(g))", [f"sd(I(z > 0)[{b}]:x|C(g))" for b in (False, True)]),
    ],
)
def test_terms_name_their_parameters(terms, names):
    model = build(terms)
    assert model.exog_names == ["z", *names]
    parsed = parse(model.formula)
    assert parse(parsed.with_terms(list(parsed.terms))) == parsed


@pytest.mark.parametrize(
    "term", ["I((x > 0) | (z > 0))", "I ((x > 0) | (z > 0))", "(x | large > 0)"]
)
def test_a_logical_or_is_still_a_covariate(term):
    assert len(build(term, cs.CoxPH).exog_names) == 1


def test_other_models_and_functions_name_the_mixed_ones():
    formula = "time + status ~ x + (1 + x | g)"
    calls = [cs.FrailtyCox.from_formula, cs.CoxPH.from_formula, cs.kaplan_meier, cs.compare]
    for call in calls:
        with pytest.raises(cs.FormulaError, match=r"`\(1 \+ x \| g\)`.* only MixedCox, MixedPH"):
            call(formula, DATA)
    with pytest.raises(cs.FormulaError, match=r"MixedAFT take `\(1 \| a/b\)`"):
        build("x | g/w", cs.FrailtyPH)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("x", "needs clusters"),
        ("x * (1 | g)", "can only be added"),
        ("x - (1 | g)", "can only be added"),
        ("x + (0 | g)", "needs an intercept or covariates"),
        ("x + (offset(z) | g)", "offsets go among the other terms"),
        ("x + (1 | g | w)", "Cannot read"),
        ("x + (1 | )", "Cannot read"),
        ("x + (1 | g + w)", "arithmetic on the labels"),
        ("x + (1 | g) + (1 | g)", "`g` has the same effect twice"),
        ("x + (x | g) | g", "`g` has the same effect twice"),
        ("x + (x + I(1 - x) | g)", "`g` has the same effect twice"),
        ("x + (1 | g) + (1 | name)", "`g` and `name` are the same grouping twice"),
        ("x + (1 | g/large)", "`g` and `g:large` are the same grouping twice"),
        ("large + (large | g)", "`large` never varies within a level of `g`"),
        ("x + (0 + C(large) | g)", "never varies within a level of `g`"),
        ("x + (1 | I(0 * g))", "has one level"),
        ("x + (np.log(time) | g)", "computed from the time"),
        ("x + strata(g) + (x | g)", r"absorb the effects behind `sd\(Intercept.*\(0 \+ x \| g\)"),
        ("C(g) + (1 | g)", "absorb the effects"),
        ("z + strata(g, x) + (0 + x | g)", r"absorb the effects behind `sd\(x"),
        ("(1 | row)", "cannot be told from the baseline"),
    ],
)
def test_bad_terms_are_refused(terms, message):
    with pytest.raises((cs.FormulaError, cs.DataError), match=message):
        build(terms)


def test_options_that_do_not_suit_the_terms_are_refused():
    crossed = "x + (1 | g) + (1 | c)"
    with pytest.raises(ValueError, match="Leave `nodes` out"):
        build(crossed, cs.MixedPH, nodes=7)
    for nodes in 0, 2, 7.5, True, 1000:
        with pytest.raises(ValueError, match="nodes must be 1"):
            build("x | g", cs.MixedPH, nodes=nodes)
    with pytest.raises(cs.DataError, match="cannot be told from sigma"):
        build("x + (1 | g/row)", cs.MixedAFT)
    with pytest.raises(cs.FormulaError, match="needs `truncation=`"):
        cs.MixedPH.from_formula("Surv(time / 2, time, status) ~ x + (1 | g)", DATA)
    for cov_type in "robust", "small_sample", "jackknife", "bootstrap":
        with pytest.raises(ValueError, match="needs independent clusters"):
            build(crossed).fit(cov_type=cov_type)
    with pytest.raises(ValueError, match="Use cov_type='jackknife'"):
        build("x + (1 | g/w)").fit(cov_type="robust")


def test_a_factorisation_that_is_too_large_is_refused(monkeypatch):
    monkeypatch.setattr(bordered, "MAX_CELLS", 200)
    with pytest.raises(cs.DataError, match="for these 24 effects, and the limit is 200"):
        build("x + (1 | g) + (1 | c)", cs.MixedPH).fit()
    with pytest.raises(cs.DataError, match="the limit is 200"):
        for_twins(A)


def test_rows_that_lack_a_level_or_a_slope_are_dropped():
    data = DATA.assign(w=DATA.w.mask(DATA.index < 2), z=DATA.z.mask(DATA.index == 5))
    assert build("x + (0 + z | g) + (1 | g:w)", data=data).nobs == len(DATA) - 3


@cache
def twin_fit():
    return build("x + (1 | id)", cs.MixedPH, TWINS, relatedness=MATRICES).fit()


@pytest.mark.slow
def test_relatedness_is_matched_by_label_in_any_form():
    order = np.random.default_rng(0).permutation(302)
    larger = sparse.block_diag([A[0], np.eye(2)]).toarray()[np.ix_(order, order)]
    frame, point = pd.DataFrame(larger, order, order), [0.1, 0.4, 1.4, 0.9]
    forms = [(larger, list(order)), (sparse.coo_matrix(larger), order), frame.iloc[:, ::-1]]
    for form in [*forms, frame.rename(columns=str)]:
        assert_allclose(for_twins(form).loglike(point), for_twins(A).loglike(point), rtol=1e-12)


@pytest.mark.slow
def test_a_matrix_is_used_as_given_and_a_singular_one_is_a_grouping():
    res = twin_fit()
    formula, scaled = "x + (1 | id) + (1 | pair)", {"id": (1e6 * A[0], A[1])}
    other = build(formula, cs.MixedPH, TWINS, relatedness=scaled).fit()
    assert list(res.params.index[-2:]) == ["sd(A|id)", "sd(C|id)"]
    assert_allclose(other.params * [1, 1, 1, 1000, 1], res.params, atol=1e-6)
    asked = {"which": "survival", "times": 1}
    for conditional in False, True:
        ours, theirs = (r.predict(**asked, conditional=conditional) for r in (res, other))
        assert_allclose(ours, theirs, atol=1e-6)
    shared = build("x | pair", cs.MixedPH, TWINS).fit()
    assert res.compare_lr_test(shared).symbol == "chibar2"


@pytest.mark.slow
def test_laplace_warns_in_twins_and_names_the_exact_model():
    with pytest.warns(cs.BiasWarning, match="reverse the conclusion about heredity.*fit MixedPH"):
        res = for_twins(A, cs.MixedCox).fit()
    assert "heredity" in res.summary().as_text()
    with pytest.warns(
        cs.BiasWarning, match=r"`pair` \(1.\d\).*FrailtyCox with frailty='lognormal'"
    ):
        build("x | pair", data=TWINS).fit()
    with pytest.warns(cs.BiasWarning, match="leave `nodes` out"):
        build("x | pair", cs.MixedPH, TWINS, nodes=1).fit()


def test_a_resample_keeps_each_copy_of_a_family_apart():
    res = twin_fit()
    assert res.n_clusters == 150
    drawn = np.append(np.arange(2, 300), [0, 1, 0, 1, 4, 5])
    copies = TWINS.iloc[drawn].assign(id=np.arange(304))
    matrices = {
        name: (
            sparse.block_diag([m.toarray()[np.ix_(p, p)] for p in drawn.reshape(-1, 2)]),
            copies.id,
        )
        for name, (m, _) in MATRICES["id"].items()
    }
    model = res.model
    rows = model._sample.rows.take(drawn)
    kernel = model._kernel(type(rows)(**vars(rows) | {"groups": np.arange(304) // 2}))
    expected = for_twins(matrices, data=copies).loglike(res.params)
    assert_allclose(kernel.value(kernel.space.working(res.params.to_numpy())), expected, rtol=1e-10)


@pytest.mark.slow
def test_a_saved_family_fit_keeps_its_matrices():
    res = twin_fit()
    loaded = pickle.loads(pickle.dumps(res))
    assert loaded.model.loglike(res.params) == res.llf
    small = copy.deepcopy(res)
    small.remove_data()
    assert pickle.loads(pickle.dumps(small)).random_effects.equals(res.random_effects)


def edited(row, column, value, both=True):
    matrix = A[0].toarray()
    matrix[row, column] = value
    matrix[column, row] = value if both else matrix[column, row]
    return matrix, A[1]


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (edited(4, 5, 1.2), "not positive semi-definite.*ids 4, 5 .* -0.2"),
        (edited(4, 5, 0.3, both=False), "not symmetric, as for the ids 4, 5"),
        (edited(4, 5, np.nan), "missing or infinite"),
        ((A[0], A[1] + 1), "lacks the ids 0,"),
        ((A[0], A[1].astype(str)), "lacks the ids 0, 1.* It has '0', '1'"),
        ((A[0], A[1] // 2), "more than once"),
        ((A[0], A[1][1:]), "299 ids"),
        ((A[0] - sparse.identity(300), A[1]), "not positive on its diagonal"),
        ((np.ones((300, 300)), A[1]), "absorb the effects"),
        (A[0], "needs ids"),
        (A[0].toarray(), "needs ids"),
        (pd.DataFrame(A[0].toarray()).add_prefix("V"), "same ids as its index and as its columns"),
        ({"A": A, "B": (2 * A[0], A[1])}, r"cannot tell `sd\(A\|id\)`, `sd\(B\|id\)` apart"),
    ],
)
def test_bad_matrices_are_refused(matrix, message):
    with pytest.raises((TypeError, cs.DataError, cs.FormulaError), match=message):
        for_twins(matrix)


def test_relatedness_must_name_a_grouping():
    with pytest.raises(TypeError, match=r"relatedness=\{'id': K\}"):
        build("x | id", data=TWINS, relatedness=A)
    with pytest.raises(cs.FormulaError, match=r"for 'ID', and the groupings .* are 'id'"):
        build("x | id", data=TWINS, relatedness={"ID": A})


@pytest.mark.filterwarnings("ignore:The ids .* are both a father and a mother")
def test_kinship_follows_the_recursion_in_any_order():
    rng, n = np.random.default_rng(1), 40
    parents = np.array([rng.integers(0, i + 1, 2) * (i > 4) for i in range(n)])
    expected = np.zeros((n + 1, n + 1))
    for i, (father, mother) in enumerate(parents, 1):
        expected[i, :i] = expected[:i, i] = (expected[father, :i] + expected[mother, :i]) / 2
        expected[i, i] = (1 + expected[father, mother]) / 2
    assert expected.diagonal().max() > 0.5
    frame = pd.DataFrame({"id": np.arange(1, n + 1), "f": parents[:, 0], "m": parents[:, 1]})
    frame = frame.sample(frac=1, random_state=0)
    assert_allclose(
        cs.kinship(frame.id, frame.f, frame.m.mask(frame.m == 0)).toarray(), expected[1:, 1:]
    )
    text = frame.astype(str)
    found = (np.float64(2) * cs.kinship(text.id, text.f, text.m)).to_frame()
    labels = list(map(str, range(1, n + 1)))
    assert_allclose(found.loc[labels, labels], 2 * expected[1:, 1:])


def test_identical_twins_and_their_children():
    found = cs.kinship(
        list("fmabcxy"),
        [None, None, *"fff", "a", "b"],
        [None, None, *"mmm", None, None],
        identical=[None, None, 1, 1, None, None, None],
    ).to_frame()
    assert found.loc["a", ["a", "b", "c", "x", "y"]].tolist() == [0.5, 0.5, 0.25, 0.25, 0.25]
    assert found.loc["x", "y"] == 0.125


def test_parents_without_a_row_are_founders_and_zero_can_be_a_person():
    with pytest.warns(cs.DataWarning, match="parents 8, 9 are not in `id`"):
        assert cs.kinship([1, 2], [8, 8], [9, 9]).to_frame().loc[1, 2] == 0.25
    assert cs.kinship([0, 1], [None, 0], [None, None]).toarray()[0, 1] == 0.25


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (([1, 2, 3, 4], [3, 1, 2, 3], [0] * 4), "loop: the ids 1, 2, 3 are"),
        (([1, 2], [0, 0], [0, 2]), "loop: the ids 2 are"),
        (([1, 2, 2], [0, 0, 1], [0] * 3), "ids 2 have several rows"),
        (([0, 1], [0, 0], [0, 0]), "0 is both"),
        (([0, 1], [None, 0], [None, 0]), "0 is both"),
        (([1, None], [0, 0], [0, 0]), "none missing"),
        (([1, 2], [0], [0, 0]), "`father` must be a column"),
        (("id", "father", "mother"), "`id` must be a column"),
    ],
)
def test_bad_pedigrees_are_refused(columns, message):
    with pytest.raises(cs.DataError, match=message):
        cs.kinship(*columns)


def test_a_pedigree_that_is_too_large_is_refused(monkeypatch):
    monkeypatch.setattr(pedigree, "MAX_PAIRS", 1000)
    with pytest.raises(cs.DataError, match="pairs of relatives"):
        cs.kinship(range(1, 51), [0] + [1] * 49, [0] * 50)


def test_a_late_entrant_with_a_huge_risk_leaves_the_earlier_risk_sets_alone():
    data = DATA.assign(entry=0.0)
    latest = data[data.status == 1].nlargest(2, "time")
    outlier = latest.iloc[:1].assign(entry=latest.time.mean(), status=0)

    def loglike(x):
        both = pd.concat([data, outlier.assign(x=x)], ignore_index=True)
        model = cs.MixedCox.from_formula("Surv(entry, time, status) ~ x | g", both)
        # The last event's term is minus the outlier's log risk, but for a constant.
        return model.loglike([1.0, 0.5]) + x

    assert loglike(45.0) == pytest.approx(loglike(25.0), abs=1e-6)


def test_each_stratum_bounds_a_loglogistic_integral_by_its_own_sigma():
    rng, g = np.random.default_rng(1), np.arange(480) // 40
    errors = np.where(g % 2, 0.08, 2.0) * rng.logistic(size=len(g))
    time = np.exp(rng.normal(size=12)[g] + errors)
    data = pd.DataFrame(
        {"entry": rng.uniform(0, 0.05, len(g)) * time, "time": time, "status": 1, "g": g}
    )
    options = {"dist": "loglogistic", "truncation": "riskset"}

    def loglike(labels, sigmas):
        formula = "Surv(entry, time, status) ~ strata(s) | g"
        model = cs.MixedAFT.from_formula(formula, data.assign(s=labels), **options)
        return model.loglike([0.0, *sigmas, 1.0])

    assert loglike(g % 2, [2.0, 0.08]) == pytest.approx(loglike(1 - g % 2, [0.08, 2.0]))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("x + z + (x | g)", "12 clusters of g .* for `x`, with a random slope. Use cov_type='jack"),
        ("x + large + (x | g)", "`x`, with a random slope, and for `large`, constant within"),
        (
            "large + (1 | g) + (1 | arm)",
            "12 clusters of g .* for `large`, constant within clusters.$",
        ),
    ],
)
def test_terms_that_rest_on_few_levels_of_any_grouping_are_named(terms, message):
    with ignoring(cs.BoundaryWarning), pytest.warns(cs.BiasWarning, match=message):
        build(terms).fit()
