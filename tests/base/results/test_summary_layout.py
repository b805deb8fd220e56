import re

import numpy as np
import pytest

import clustersurv as cs
from clustersurv.base.report import estimate_columns


@pytest.fixture(scope="module")
def data():
    data = cs.datasets.load("kidney")
    return data.assign(grade=data.id % 3 * 1.0, female=data.female * 1.0)


def cells(grid):
    return [[str(cell) for cell in row] for row in grid]


def test_a_splines_columns_have_no_ratio(data):
    res = cs.CoxPH.from_formula("time + status ~ female + bs(age, df=3)", data).fit()
    _, female, *spline = cells(res.summary().tables[1])
    assert female[5] == f"{np.exp(res.params['female']):.3f}"
    assert all(row[1] and row[5:] == [""] * 3 for row in spline)
    assert all(cells(grid)[1][2] == "" for grid in cs.compare([res]).summary().tables[1:])
    alone = cs.CoxPH.from_formula("time + status ~ bs(age, df=3)", data).fit()
    assert "haz ratio" not in str(alone.summary())


def test_a_matrix_of_covariates_keeps_its_ratios(data):
    res = cs.CoxPH.from_formula("time + status ~ np.column_stack([age, female])", data).fit()
    assert all(row[5] for row in cells(res.summary().tables[1]))


def test_whole_levels_print_without_decimals_and_names_stay(data):
    res = cs.ParametricPH.from_formula("time + status ~ C(grade) + strata(female)", data).fit()
    assert {"C(grade)[T.1.0]", "shape[1.0]"} <= set(res.params.index)
    assert list(res.summary2().tables[1].index) == list(res.params.index)
    for shown in res.summary(), res.summary2(), cs.compare([res]):
        assert "C(grade)[T.1]" in str(shown)
        assert ".0]" not in str(shown)
    for function in cs.kaplan_meier, cs.rank_test:
        assert re.search(r"^2 +26 ", str(function("time + status ~ grade", data)), re.M)
    texts = cs.CoxPH.from_formula("time + status ~ C(v)", data.assign(v=data.grade.astype(str)))
    assert "C(v)[T.1.0]" in str(texts.fit().summary())


def test_a_column_has_one_number_of_decimals(data):
    res = cs.CoxPH.from_formula("time + status ~ I(age * 100) + I(female / 3) + grade", data).fit()
    _, *rows = cells(res.summary().tables[1])
    for column in list(zip(*rows, strict=True))[1:]:
        assert len({len(cell.split(".")[1]) for cell in column}) == 1
    assert float(rows[0][2]) == pytest.approx(res.bse.iloc[0], rel=0.05)


def test_only_numbers_that_do_not_fit_get_an_exponent():
    table = np.array([[0.5, 0.25], [3e-9, 1e-9], [2e12, np.nan], [1e-9, 0.1]])
    assert estimate_columns(table, se=table[:, 1]) == [
        ["0.5000", "0.2500"],
        ["3.00e-09", "1.00e-09"],
        ["2.00e+12", ""],
        ["0.0000", "0.1000"],
    ]


def test_csv_runs_no_formula(data):
    res = cs.CoxPH.from_formula("time + status ~ female", data).fit()
    assert "\n'=A1,-0." in res.summary(xname=["=A1"]).as_csv()
