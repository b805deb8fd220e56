"""Statsmodels' own tools on every model, under both of its formula engines."""

import csv
import inspect
import io
import re
from dataclasses import replace
from decimal import Decimal
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.imputation import bayes_mi, mice
from statsmodels.iolib.summary2 import summary_col
from statsmodels.stats.multitest import multipletests

import clustersurv as cs
from cases import CASES
from support import ignoring

MODELS = {case.name: case for case in CASES if case.name == case.model.__name__}
TEXT = "<b>&_%$#"
# The levels sort as a, b and c do, and hold what CSV and constraints give a meaning to.
LEVELS = {"a": "!", "b": TEXT, "c": 'x, "y" = {1}'}
LATEX = {"backslash": "\\", "asciitilde": "~", "asciicircum": "^", "less": "<", "greater": ">"}
# Two routes to one number differ by rounding alone.
ROUNDING = 1e-9


def slow_but(*quick):
    return [
        pytest.param(name, marks=[] if name in quick else [pytest.mark.slow]) for name in MODELS
    ]


@pytest.fixture(
    scope="module", params=["as set", pytest.param("formulaic", marks=pytest.mark.slow)]
)
def engine(request):
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "formulaic":
            if not hasattr(statsmodels.formula, "options"):
                pytest.skip("statsmodels 0.14 has one formula engine")
            patch.setattr(statsmodels.formula.options, "formula_engine", "formulaic")
        yield


@pytest.fixture(scope="module", params=slow_but("FrailtyPH", "MatchedCox", "BivariateAFT"))
def case(request, engine):
    """Each model with a term of three levels."""
    case = MODELS[request.param]
    return replace(case, formula=case.formula.replace(" + arm", "").replace("~ x", "~ arm + x"))


@pytest.fixture(scope="module")
def res(case):
    """The fit with markup in the names of columns, levels, strata, members and clusters."""
    data, formula = case.data(), case.formula
    data = data.assign(arm=data.arm.map(LEVELS), site=TEXT + data.site)
    data["g"] = [f"{TEXT}{g:03}" for g in data.g]
    if "member" in case.options:
        data["k"] = TEXT + data.k.astype(str)
    for column in "z", "g", "time", "lower":
        data = data.rename(columns={column: TEXT + column})
        formula = re.sub(rf"\b{column}\b", f"Q('{TEXT}{column}')", formula)
    return replace(case, formula=formula).fit(data)


def prefix(res):
    """What comes before the second member's terms, or the second cause's."""
    return next((own for own in (f"{TEXT}2:", "2:", "terminal:") if f"{own}x" in res.params), "")


def arms(res):
    return [f"{prefix(res)}arm[T.{LEVELS[level]}]" for level in "bc"]


def wald(res, names, values=0.0):
    gap = res.params[names] - values
    return gap @ np.linalg.solve(res.cov_params().loc[names, names], gap)


class Page(HTMLParser):
    """The tags, the text and the table rows that a browser would find."""

    def __init__(self, markup):
        super().__init__()
        self.tags, self.text, self.rows = set(), "", []
        self.feed(markup)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        if tag == "tr":
            self.rows.append([])

    def handle_data(self, data):
        self.text += data
        if self.lasttag in ("th", "td") and data.strip():
            self.rows[-1].append(data)


def typeset(cell):
    """Read a cell as LaTeX would, and fail if a character in it is still active."""
    escape = r"\\text([a-z]+)\{\}|\\([&%$#_{}])|\{([][*])\}"
    assert not set(re.sub(escape, "", cell)) & set("\\&%$#_{}~^<>|"), cell
    names = LATEX | {"bar": "|"}
    return re.sub(escape, lambda found: names.get(found[1]) or found[2] or found[3], cell)


def latex_rows(markup):
    lines = [line.removesuffix(r" \\") for line in markup.splitlines() if line.endswith(r" \\")]
    return [[typeset(cell) for cell in line.split(" & ")] for line in lines]


def assert_rows_show(rows, res):
    for name in res.params.index:
        (row,) = [row for row in rows if row and name in (row[0], row[0].split(" (")[0])]
        # Tables keep three significant digits at least.
        for text, value in zip(row[1:3], [res.params[name], res.bse[name]], strict=True):
            last_digit = 10.0 ** Decimal(text.strip()).as_tuple().exponent
            assert abs(float(text) - value) <= 0.500001 * last_digit <= 0.1 * res.bse[name]
    facts = {row[0]: row[1] for row in rows if len(row) == 2}
    assert facts["Formula"] == res.model.formula
    assert f"{TEXT}g" in facts["Clusters"]


def test_the_suite_has_every_model():
    exported = [getattr(cs, name) for name in cs.__all__]
    assert set(MODELS) == {model.__name__ for model in exported if hasattr(model, "from_formula")}


def test_markup_in_names_changes_no_number(case, res):
    plain = case.fitted()
    assert_allclose(res.params, plain.params, ROUNDING)
    assert_allclose(res.cov_params(), plain.cov_params(), ROUNDING, 1e-14)


@pytest.mark.parametrize("method", ["summary", "summary2"])
def test_html_latex_and_csv_show_text_as_text(res, method):
    summary = getattr(res, method)(title=TEXT, yname=TEXT)
    page = Page(summary.as_html())
    assert page.tags <= {"div", "p", "strong", "table", "tr", "th", "td"}
    assert page.text.split()[0] == TEXT
    assert_rows_show(page.rows, res)
    latex = summary.as_latex()
    assert typeset(re.search(r"\\textbf\{(.*)\}\\end", latex)[1]) == TEXT
    assert_rows_show(latex_rows(latex), res)
    for note in latex.rpartition(r"\end{center}")[2].splitlines():
        typeset(note)
    if method == "summary":
        rows = list(csv.reader(io.StringIO(summary.as_csv())))
        assert rows[0] == [TEXT]
        assert_rows_show(rows, res)
        assert_rows_show(Page(res._repr_html_()).rows, res)


def test_summary2_holds_the_numbers_unrounded(res):
    table = res.summary2(alpha=0.1).tables[1]
    assert list(table.index) == list(res.params.index)
    assert_allclose(table[["Coef.", "Std.Err."]], np.transpose([res.params, res.bse]))
    names = arms(res)
    z, margin = res.params[names] / res.bse[names], stats.norm.isf(0.05) * res.bse[names]
    expected = [
        z,
        2 * stats.norm.sf(abs(z)),
        res.params[names] - margin,
        res.params[names] + margin,
    ]
    assert_allclose(table.loc[names].iloc[:, 2:], np.transpose(expected), ROUNDING)


def test_summary_col_lines_up_two_models(case, res):
    plain = case.fitted()
    info = {"Events": lambda fit: str(fit.n_events)}
    (table,) = summary_col([res, plain], model_names=["a", "b"], stars=True, info_dict=info).tables
    for column, fit in zip("ab", (res, plain), strict=True):
        for name in fit.params.index:
            row = list(table.index).index(name)
            stars = "*" * sum(fit.pvalues[name] < level for level in (0.1, 0.05, 0.01))
            expected = [f"{fit.params[name]:.4f}{stars}", f"({fit.bse[name]:.4f})"]
            assert list(table[column].iloc[row : row + 2]) == expected
    assert table.b[arms(res)[0]] == ""
    assert list(table.loc["Events"]) == [str(res.n_events)] * 2
    # The manual's way to HTML, since statsmodels' own does not escape.
    page = Page(table.to_html())
    assert "b" not in page.tags
    assert arms(res)[0] in page.text


def test_string_constraints(res):
    b, c = arms(res)
    params, cov = res.params, res.cov_params()
    each = res.t_test(", ".join(f"{name} = 0.25" for name in params.index))
    assert_allclose(each.tvalue, (params - 0.25) / res.bse, ROUNDING)
    one = res.t_test(f"{b} - 2 * {c} = 0.1")
    z = (params[b] - 2 * params[c] - 0.1) / np.sqrt(cov[b][b] - 4 * cov[b][c] + 4 * cov[c][c])
    assert_allclose([one.tvalue.item(), one.pvalue], [z, 2 * stats.norm.sf(abs(z))], ROUNDING)
    names = [b, c, params.index[-1]]
    text, chi2 = "{} = 0, {} = -0.4, {} = 1".format(*names), wald(res, names, [0, -0.4, 1])
    joint, f = res.wald_test(text), res.f_test(text)
    assert_allclose([joint.statistic, joint.pvalue], [chi2, stats.chi2.sf(chi2, 3)], ROUNDING)
    pvalue = stats.f.sf(chi2 / 3, 3, res.n_clusters - 1)
    assert_allclose([f.fvalue, f.pvalue], [chi2 / 3, pvalue], ROUNDING)
    assert (joint.df, f.df_num, f.df_denom) == (3, 3, res.n_clusters - 1)


def test_terms_are_tested_whole(res):
    tests = res.wald_test_terms()
    z = f"{prefix(res)}Q('{TEXT}z')"
    for term, names in (f"{prefix(res)}arm", arms(res)), (z, [z]):
        chi2, df = wald(res, names), len(names)
        assert_allclose(tests.table.loc[term], [chi2, stats.chi2.sf(chi2, df), df], ROUNDING)
    assert z in str(tests)
    assert all(term.endswith("arm") for term in res.wald_test_terms(skip_single=True).table.index)


def test_pairwise_differences_of_levels(res):
    names = arms(res)
    frame = res.t_test_pairwise(f"{prefix(res)}arm", method="bonferroni").result_frame
    a, b, c = LEVELS.values()
    assert list(frame.index) == [f"{b}-{a}", f"{c}-{a}", f"{c}-{b}"]
    contrasts = np.array([[1, 0], [0, 1], [-1, 1]])
    gaps = contrasts @ res.params[names]
    se = np.sqrt(np.diag(contrasts @ res.cov_params().loc[names, names].to_numpy() @ contrasts.T))
    corrected = np.minimum(6 * stats.norm.sf(abs(gaps / se)), 1)
    shown = frame[["coef", "std err", "pvalue-bonferroni"]]
    assert_allclose(shown, np.transpose([gaps, se, corrected]), ROUNDING)


def test_multipletests_takes_the_pvalues(res):
    names = [*arms(res), f"{prefix(res)}x"]
    raw = 2 * stats.norm.sf(abs(res.params[names] / res.bse[names]))
    holm = np.minimum(np.maximum.accumulate(np.sort(raw) * [3, 2, 1]), 1)
    corrected = multipletests(res.pvalues[names], method="holm")[1]
    assert_allclose(corrected[np.argsort(raw)], holm, ROUNDING)


def incomplete(case):
    data = case.data().drop(columns="arm").assign(site=lambda d: d.g % 2)
    data["upper"] = data.upper.fillna(np.inf)  # an imputer would fill the open ends in
    data.loc[::7, "z"] = np.nan
    return replace(case, formula=case.formula.replace(" + arm", "")), data


def seeded(imputer, *arguments, **options):
    """Build an imputer, which draws from numpy's global state before statsmodels 0.15."""
    if "rng" in inspect.signature(imputer).parameters:
        return imputer(*arguments, **options, rng=np.random.default_rng(0))
    np.random.seed(0)  # noqa: NPY002
    return imputer(*arguments, **options)


def assert_rubins_rules(pooled, missing_share, fits):
    m, estimates = len(fits), np.array([fit.params for fit in fits])
    mean = estimates.sum(axis=0) / m
    between = (estimates - mean).T @ (estimates - mean) / (m - 1)
    total = sum(fit.cov_params().to_numpy() for fit in fits) / m + (1 + 1 / m) * between
    se = np.sqrt(np.diag(total))
    assert np.diag(between).min() > 0
    # MICE starts each fit from the one before, so fits agree as far as they have converged.
    assert_allclose((pooled.params - mean) / se, 0, atol=1e-6)
    assert_allclose((pooled.cov_params() - total) / np.outer(se, se), 0, atol=1e-5)
    assert_allclose(missing_share, (1 + 1 / m) * np.diag(between) / se**2, atol=1e-5)
    table = pooled.summary().tables[1]
    assert list(table.index) == list(fits[0].params.index)
    assert_allclose(table["Std.Err."], se, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", slow_but("FrailtyPH", "SurvivalGEE"))
def test_mice_pools_by_rubins_rules(name, engine):
    case, data = incomplete(MODELS[name])
    imputer = seeded(
        mice.MICEData,
        data.drop(columns=["day", "w"]),
        history_callback=lambda imputer: imputer.data.copy(),
    )
    imputer.set_imputer("z", "x + status + np.log(time)")
    analysis = mice.MICE(case.formula, case.model, imputer, 0, case.options, dict(case.fit_options))
    with ignoring(*case.expected):
        pooled = analysis.fit(n_burnin=1, n_imputations=3)
    fits = [case.fit(completed) for completed in imputer.history[-3:]]
    assert {fit.nobs for fit in fits} == {len(data)}
    assert_rubins_rules(pooled, pooled.frac_miss_info, fits)


@pytest.mark.parametrize("name", slow_but("CoxPH"))
def test_mi_pools_by_rubins_rules(name, engine):
    case, data = incomplete(MODELS[name])
    completed = []

    def complete(imputed):
        completed.append(data.assign(z=imputed.z.to_numpy().copy()))
        return completed[-1]

    analysis = bayes_mi.MI(
        seeded(bayes_mi.BayesGaussMI, data[["z", "x", "status"]].astype(float)),
        case.model,
        model_args_fn=lambda frame: [frame],
        model_kwds_fn=lambda frame: case.options,
        formula=case.formula,
        fit_kwds=lambda frame: case.fit_options,
        xfunc=complete,
        burn=2,
        nrep=3,
        skip=0,
    )
    with ignoring(*case.expected):
        pooled = analysis.fit()
    assert_rubins_rules(pooled, pooled.fmi, [case.fit(frame) for frame in completed])


def as_arrays(case, convert):
    """Spell a case's formula out as the arguments of its constructor."""
    data, (response, terms) = case.data(), case.formula.split(" ~ ")
    exog = data[["x", "z"]]
    if "+ arm" in terms:
        exog = pd.concat([(data.arm == level).rename(f"arm[T.{level}]") for level in "bc"], axis=1)
        exog = exog.astype(float).join(data[["x", "z"]])
    if any("Intercept" in name for name in case.fitted().params.index):
        exog = pd.concat([pd.Series(1.0, data.index, name="Intercept"), exog], axis=1)
    columns = {"endog": re.search("time|day|lower", response)[0]}
    for role, column, present in [
        ("status", "status", "status" in response),
        ("status", "cause", "cause" in response),
        ("upper", "upper", "upper" in response),
        ("entry", "entry", "entry" in response),
        ("offset", "o", "offset" in terms),
        ("strata", "site", "strata(site)" in terms),
        ("strata", "arm", "strata(arm)" in terms),
        ("groups", "g", "|" in terms),
        *((role, "k", role in case.options) for role in ("member", "occasion", "subject")),
    ]:
        if present:
            columns[role] = column
    if "np.minimum" in response:
        data["entry"] = np.minimum(data.entry, data.lower)
    arrays = {role: convert(data[column]) for role, column in columns.items()}
    return case.options | arrays | {"exog": convert(exog)}


@pytest.mark.parametrize(
    "spelt",
    [
        pytest.param(case, id=case.name, marks=[] if case.name in MODELS else [pytest.mark.slow])
        for case in CASES
        if not case.slow
    ],
)
def test_the_array_constructor_gives_the_formula_fit(spelt):
    if spelt.is_mixed:  # arrays give one random intercept
        spelt = replace(spelt, formula=spelt.formula.rpartition(" + (1")[0] + " | g")
    expected = spelt.fitted()
    for convert in np.asarray, lambda values: values:
        with ignoring(*spelt.expected):
            res = spelt.model(**as_arrays(spelt, convert)).fit(**spelt.fit_options)
        assert isinstance(res.params, np.ndarray if convert is np.asarray else pd.Series)
        assert_allclose(res.params, expected.params, ROUNDING)
        assert_allclose(res.cov_params(), expected.cov_params(), ROUNDING, 1e-14)
        assert_allclose(res.predict(), expected.predict(), ROUNDING, 1e-14)
        if spelt.likelihood:
            assert_allclose(res.llf, expected.llf, 1e-12)
        last = f"{res.model.exog_names[-1]} = 1"
        assert_allclose(
            res.t_test(last).tvalue, (expected.params - 1).iloc[-1] / expected.bse.iloc[-1]
        )
    assert [n.replace("|groups", "|g") for n in res.params.index] == list(expected.params.index)


def test_new_rows_are_coded_as_the_fitted_ones(case):
    res, data = case.fitted(), case.data()
    new = data[data.arm == "c"].iloc[::-1]
    assert_allclose(res.predict(new), res.predict().loc[new.index], ROUNDING)
