"""A status in words, codes or marks: the event is never guessed, and each remedy can be pasted."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import clustersurv as cs
from inputs.grid import assert_same, each, over
from inputs.remedies import COX, array_fit, refusal, run, snippets, warning
from inputs.subjects import ROW, pairs
from support import FEW_CLUSTERS

GAPS = [4, 5]


def coded(censored, event, gap=None, dtype=None):
    data = pairs()
    cells = [event if status else censored for status in data.status]
    cells = [gap if gap is not None and row in GAPS else cell for row, cell in enumerate(cells)]
    return data.assign(status=pd.Series(cells, dtype=dtype))


def without_gaps(subject):
    return subject(pairs().assign(status=lambda d: d.status.mask(d.index.isin(GAPS))))


def choice(message, event):
    (code,) = [c for c in snippets(message, "") if f"`{c}` if it is {event!r}" in message]
    return code


@over("two values")
def test_each_word_is_offered_as_the_event(subject):
    data = coded("Survived", "Died")
    message = refusal(subject, data)
    assert snippets(message, "time +") == [
        f"time + (status == {w!r})" for w in ("Died", "Survived")
    ]
    assert_same(subject(data, choice(message, "Died")), subject.clean())


CODINGS = {
    "living": ("Living", "Deceased"),
    "labels": ("Survived", "Died", None, "category"),
    "bytes": (b"Living", b"Deceased"),
    "two_is_censored": (2, 1),
    "minus_one_is_true": (0, -1),
    "nine": (0, 9),
    "dot_is_censored": (".", "1"),
    "dash_is_censored": ("-", "x"),
    "one_two_and_a_code": (1, 2, -99),
    "words_and_a_code": ("Alive", "Dead", -99, "category"),
    "words_and_unknown": ("Alive", "Dead", "Unknown"),
    "words_and_an_error": ("Alive", "Dead", "#VALUE!"),
}


@each(**CODINGS)
def test_the_choice_gives_the_clean_fit(case):
    data = coded(*case)
    expected = COX.clean() if case[2:3] in [(), (None,)] else without_gaps(COX)
    assert_same(COX(data, choice(refusal(COX, data), case[1])), expected)


@pytest.mark.parametrize("form", [lambda column: column, np.asarray])
def test_the_choice_in_the_array_form_keeps_gaps(form):
    data = coded("Survived", "Died", np.nan).set_axis(ROW[::-1])
    code = choice(refusal(array_fit, data, status=form(data.status)), "Died")
    numbers, said = array_fit(data, **run(code, status=form(data.status)))
    assert_allclose(numbers, array_fit(pairs().drop(GAPS))[0])
    assert not said


def test_the_choice_keeps_the_entry_and_joins_spellings():
    data = coded("Survived", "Died").assign(start=lambda d: d.time / 3)
    data.loc[data.status.eq("Died").idxmax(), "status"] = "died "
    code = choice(refusal(COX, data, "Surv(start, time, status)"), "Died")
    assert_same(
        COX(data, code), COX(data.assign(status=pairs().status), "Surv(start, time, status)")
    )


def test_the_choice_for_split_times():
    data = coded("Survived", "Died")
    code = choice(refusal(cs.split_times, data, "time", "status", at=[5]), "Died")
    assert_allclose(run(code, data=data)["data"].status.astype(float), pairs().status)


@over("two values")
def test_a_code_for_missing_is_not_offered_as_the_event(subject):
    data = coded(0, 1, -99)
    assert_same(subject(data, *snippets(refusal(subject, data), "time +")), without_gaps(subject))


@each(nine=(0, 1, 9), minus_one=(0.0, 1.0, -1.0), word=("no", "yes", "unknown"))
def test_other_codes_for_missing(case):
    data = coded(*case)
    (code,) = snippets(refusal(COX, data), "time +")
    assert_same(COX(data, code), without_gaps(COX))


@over("two values")
def test_a_comparison_that_counts_a_missing_code_as_censored(subject):
    data = coded(1, 2, -99)
    message = warning(subject(data, "time + (status == 2)"))
    assert "-99 in `status` as censored (rows 4, 5)" in message
    assert_same(subject(data, *snippets(message, "time +")), without_gaps(subject))


@each(
    third_cause=((0, 1, 2), "time + (status == 1)"),
    named=((0, 1, 9), "time + (status.isin([1, 9]))"),
    other=(("alive", "dead", "transplant"), "time + (status == 'dead')"),
)
def test_ordinary_comparisons_are_silent(case):
    assert not COX(coded(*case[0]), case[1]).warned


@over("two values")
def test_a_mark_or_a_blank(subject):
    data = coded(np.nan, "x")
    marked, _ = snippets(refusal(subject, data), "time +")
    assert_same(subject(data, marked), subject.clean())


@each(empty=("", "x"), space=(" ", "x", None, "category"), na=(None, "x", None, "string"))
def test_other_blanks(case):
    data = coded(*case)
    assert_same(COX(data, snippets(refusal(COX, data), "time +")[0]), COX.clean())


def test_the_mark_may_mean_censored():
    data = coded("x", np.nan)
    assert_same(COX(data, snippets(refusal(COX, data), "time +")[1]), COX.clean())


@each(
    compared=("x", "time + (status == 'x')"), one=(1, "time + status"), yes=("yes", "time + status")
)
def test_blanks_that_would_drop_every_censored_row(case):
    data = coded(np.nan, case[0])
    message = warning(COX(data, case[1]))
    assert f"blank rows ({(pairs().status == 0).sum()})" in message
    assert_same(COX(data, snippets(message, "time +")[0]), COX.clean())


def two_marks(blank=np.nan, dtype=None):
    data = pairs().assign(mark=np.where(ROW % 3, "x", "y"))
    status = pd.Series(data.mark.astype(object).where(data.status == 1, blank), dtype=dtype)
    return data.assign(status=status), data.assign(status=data.status * (data.mark == "x"))


@pytest.mark.slow
@each(nan=(), empty=("",), string=(None, "string"), category=(np.nan, "category"))
def test_two_marks_and_blanks(case):
    data, clean = two_marks(*case)
    message = refusal(COX, data)
    (direct,) = [code for code in snippets(message, "time +") if f"`{code}` for 'x'" in message]
    (later,) = snippets(warning(COX(data, choice(message, "x"))), "time +")
    for response in direct, later:
        # One mark alone leaves few clusters with an event, in the clean data too.
        (warned,) = COX(data, response).warned
        assert re.match(FEW_CLUSTERS, str(warned.message))
        assert_same(COX(data, response), COX(clean))


@pytest.mark.parametrize("form", [lambda column: column, np.asarray])
def test_two_marks_and_blanks_in_the_array_form(form):
    data, clean = two_marks()
    code = snippets(refusal(array_fit, data, status=form(data.status)), "status=")[2]
    mended = run(code, status=form(data.status))
    assert_allclose(array_fit(data, **mended)[0], array_fit(clean)[0])


@each(
    plain="time + (died <= 12)",
    surv="Surv(time, died <= 12)",
    two_columns="time + ((status == 1) & (died <= 12))",
)
def test_a_time_of_death_that_is_blank_for_survivors(case):
    data = pairs().assign(died=lambda d: d.time.where(d.status == 1))
    code = snippets(warning(COX(data, case)), "")[-1]
    assert_same(COX(data, code), COX(data.assign(status=data.died <= 12)))


def test_a_few_blanks_are_missing_unless_nothing_else_is_censored():
    data = coded(1, 2, np.nan)
    assert not COX(data, "time + (status == 2)").warned
    assert "blank rows (2)" in warning(COX(data, "time + (status > 0)"))


@each(
    operator="(status != 0)",
    method="status.ne(0)",
    reversed="(0 != status)",
    cells="status.map(lambda s: s != 0)",
    membership="(~status.isin([0]))",
)
def test_a_code_that_the_status_never_takes(case):
    assert "looks for 0" in warning(COX(coded(1, 2), f"time + {case}"))


def test_a_code_that_a_subset_never_meets():
    assert "`x` holds only 0" in warning(COX(subset="x != 2"))
    for subset in "z != 2", "x < 2", "x.map(lambda v: v < 2)", "x.isin([0, 1, 2])":
        assert not COX(subset=subset).warned
    assert not COX(coded(1, 1), "time + (status != 0)").warned


def test_a_one_or_a_blank_in_the_array_form():
    data = coded(np.nan, 1)
    (message,) = array_fit(data)[1]
    mended = run(snippets(message, "status=")[0], status=data.status)
    assert_allclose(array_fit(data, **mended)[0], array_fit(pairs())[0])


def test_empty_rows_beside_all_events_are_silent():
    assert not COX(pairs().assign(status=1).reindex(range(83))).warned


def test_a_response_may_deal_with_gaps_itself():
    data = pairs().assign(died=lambda d: d.time.where(d.status == 1), seen=lambda d: d.time)
    assert_same(COX(data, "died.fillna(seen) + died.notna()"), COX.clean())
