"""Numbers and dates that arrive as text are not made dummies, and the remedy can be pasted."""

import numpy as np
import pandas as pd
import pytest

from inputs.grid import assert_same, each, over
from inputs.remedies import COX, array_fit, from_csv, refusal, run, snippets, warning
from inputs.subjects import ROW, pairs, put


def study():
    return pairs().assign(
        time=lambda d: (d.time * 300).round() + 1, age=20 + ROW * 7 % 53, dose=ROW % 7 * 5
    )


def through_stata(data, path, **labels):
    data.to_stata(path / "study.dta", write_index=False, value_labels=labels)
    return lambda **options: pd.read_stata(path / "study.dta", **options)


@over("coefficients")
def test_one_value_label(subject, tmp_path):
    data = study().assign(age=lambda d: d.age.clip(upper=65))
    read = through_stata(data, tmp_path, age={65: "65 or over"})
    message = refusal(subject, read(), terms="arm + age")
    assert "'65 or over'" in message
    assert "convert_categoricals=False" in message
    mended = read(convert_categoricals=False)
    assert_same(subject(mended, terms="arm + age"), subject(data, terms="arm + age"))


def test_one_value_label_among_few_numbers(tmp_path):
    data = through_stata(study(), tmp_path, dose={0: "none"})()
    assert "convert_categoricals=False" in warning(COX(data, terms="dose"))
    assert not COX(data, terms="C(dose)").warned


def test_one_label_in_many_rows_of_text():
    data = put(study(), ROW[:30], age="65 or over").astype({"age": str})
    assert "'65 or over'" in refusal(COX, data, terms="age")


def with_units(**units):
    return pd.concat([pd.DataFrame([units]), study().astype(object)], ignore_index=True)


@over("coefficients")
def test_a_row_of_units(subject):
    data = with_units(dose="mg")
    mended = from_csv(data, warning(subject(from_csv(data), terms="arm + dose")))
    assert_same(subject(mended, terms="arm + dose"), subject(study(), terms="arm + dose"))


@each(time={"time": "days"}, status={"time": 0, "status": "1=dead"}, many={"age": "years"})
def test_units_of_other_columns(case):
    data = with_units(**case).fillna(
        {"status": 0, "arm": "drug", "g": 0, "age": 1} if "age" not in case else {}
    )
    message = refusal(COX, from_csv(data), terms="age")
    assert "skiprows=[1]" in message
    assert_same(COX(from_csv(data, message), terms="age"), COX(study(), terms="age"))


def test_a_space_for_a_missing_number():
    data = put(study(), [4, 7], dose=" ")
    mended = from_csv(data, warning(COX(from_csv(data), terms="dose")))
    assert_same(COX(mended, terms="dose"), COX(study().drop([4, 7]), terms="dose"))


@over("coefficients")
def test_percentages(subject):
    data = study().assign(age=lambda d: d.age.astype(str) + "%")
    (code,) = snippets(refusal(subject, data, terms="arm + age"), "data[")
    mended = run(code, data=data)["data"]
    assert_same(subject(mended, terms="arm + age"), subject(study(), terms="arm + age"))


def swap(text):
    return text.translate(str.maketrans(",.", ".,"))


@pytest.mark.parametrize("column", ["time", pytest.param("pay", marks=pytest.mark.slow)])
@each(
    thousands="{:,.0f}".format,
    thousands_and_decimals="{:,.2f}".format,
    european=lambda x: swap(f"{x:,.2f}"),
    decimal_comma=lambda x: swap(f"{x:.1f}"),
    spaces=lambda x: f"{x:,.0f}".replace(",", "\u202f"),
    swiss=lambda x: f"{x:,.1f}".replace(",", "'"),
    dollars="${:,.0f}".format,
    euros=lambda x: swap(f"{x:,.2f} €"),
    unit="{:.0f} d".format,
)
def test_formatted_numbers(case, column):
    clean = study().assign(pay=lambda d: 100 * d.age - 1500).astype({"time": int})
    data = clean.assign(**{column: clean[column].map(case)})
    message = refusal(COX, data, terms="pay")
    assert message.count("If ") == 1
    code = snippets(message, "data[")
    mended = run(*code, data=data)["data"] if code else from_csv(data, message)
    assert_same(COX(mended, terms="pay"), COX(clean, terms="pay"))


def test_commas_that_can_be_read_both_ways():
    message = refusal(COX, study().assign(time=lambda d: (d.time + 1000).map("{:,.0f}".format)))
    assert "thousands=','" in message
    assert "decimal=','" in message


def test_thousands_in_the_array_form():
    message = refusal(array_fit, study().assign(time=lambda d: d.time.map("{:,.0f}".format)))
    assert "thousands=','" in message
    assert "decimal" not in message


RARER = ["%m/%d/%y", "%d.%m.%Y", "%d-%b-%y", "%d %B %Y", "%Y-%m-%d", "%A, %B %d, %Y"]
RARER += ["%d%b%Y:%H:%M:%S", "%d/%m/%Y %H:%M"]


@pytest.mark.parametrize(
    "form",
    ["%b %d, %Y", "%d%b%Y", "%d/%m/%Y", *(pytest.param(f, marks=pytest.mark.slow) for f in RARER)],
)
def test_dates_as_text(form):
    start = pd.Timestamp("2020-01-12") + pd.to_timedelta(ROW * 3, unit="D")
    end = start + pd.to_timedelta(study().time.to_numpy(), unit="D")
    data = study().assign(start=start.strftime(form), end=end.strftime(form))
    assert "dates stored as text" in refusal(COX, data, terms="start")
    for _ in range(2):
        (code,) = snippets(refusal(COX, data, "I(end - start) + status"), "data[")
        data = run(code, data=data)["data"]
    assert_same(COX(data, "I(end - start) + status"), COX(study()))


def test_dates_that_can_be_read_both_ways():
    message = refusal(COX, study().assign(time=np.where(ROW % 2, "01/02/2020", "03/04/2020")))
    assert "format='%d/%m/%Y'" in message
    assert "format='%m/%d/%Y'" in message


@each(
    digits=lambda d: (d.g % 3).astype(str),
    doses=lambda d: (d.g % 4 * 10).astype(str) + " mg",
    strengths=lambda d: (d.g % 3 + 1).astype(str) + "%",
    capped=lambda d: pd.Categorical(np.array(["0", "1", "2", "3+"])[d.g % 4]),
    bands=lambda d: pd.cut(d.age, 4),
    sites=lambda d: "site " + (d.g % 12).astype(str),
    categories=lambda d: (d.g % 12).astype(str).astype("category"),
    numeric_categories=lambda d: (d.g % 12).astype("category"),
)
def test_ordinary_levels_are_silent(case):
    assert not COX(study().assign(level=case), terms="level", bar=None).warned
