"""A status that is one of several causes."""

import re

import numpy as np
import pandas as pd
import pytest

import clustersurv as cs
from clustersurv.formula.causes import Causes
from clustersurv.formula.reading import read_formula

CODES = np.array([2, 0, 1, 1, 0, 2, 2, 1])
WORDS = np.array(["alive", "death", "relapse"])[CODES]


def read(cause, censored=0, status="cause"):
    data = pd.DataFrame({"time": np.arange(1.0, 9), "cause": cause})
    return read_formula(f"time + {status} ~ 1", data, {}, causes=Causes(censored))


@pytest.mark.parametrize(
    ("cause", "censored", "labels"),
    [
        (CODES, 0, [1, 2]),
        (CODES * 1.0, 0, [1, 2]),
        (CODES.astype(str), 0, [1, 2]),
        (pd.array(CODES, dtype="Int8"), "0", [1, 2]),
        (np.array([5, 3, 4])[CODES], 5, [3, 4]),
        (WORDS, "alive", ["death", "relapse"]),
        (
            pd.Categorical(WORDS, ["death", "other", "relapse", "alive"]),
            "alive",
            ["death", "relapse"],
        ),
    ],
)
def test_every_form_gives_the_same_codes(cause, censored, labels):
    sample = read(cause, censored)
    assert sample.rows.cause.tolist() == CODES.tolist()
    assert sample.rows.status.tolist() == (CODES > 0).tolist()
    assert sample.labels["cause"].tolist() == labels
    assert sample.cause_code(labels[1]) == 2


def test_data_need_no_censoring():
    assert read(CODES + 1).rows.status.all()
    assert read(WORDS, None).rows.status.all()
    assert read(CODES > 0).labels["cause"].tolist() == [1]


@pytest.mark.parametrize(("cause", "censored"), [(WORDS, 0), (WORDS, "Alive"), (CODES, 3)])
def test_an_unknown_censoring_value_lists_those_seen(cause, censored):
    with pytest.raises(cs.DataError, match=r"holds ('alive', 'death', 'relapse'|0, 1, 2)\."):
        read(cause, censored)


def test_an_unknown_cause_lists_those_seen():
    for cause in ("alive", 1, None):
        with pytest.raises(cs.DataError, match="are 'death', 'relapse'"):
            read(WORDS, "alive").cause_code(cause)


@pytest.mark.parametrize(
    ("cause", "censored"),
    [
        (np.where(CODES == 0, np.nan, CODES), 0),
        (np.where(CODES == 0, "", WORDS), None),
        (pd.Categorical(np.where(CODES == 0, None, WORDS)), None),
    ],
)
def test_the_remedy_for_blanks_that_mean_censored_works(cause, censored):
    with pytest.warns(cs.DataWarning) as caught:
        read(cause, censored)
    remedy = re.search(r"write `(.*?)`", str(caught[0].message))[1]
    assert read(cause, status=remedy).rows.cause.tolist() == CODES.tolist()


def test_a_missing_value_code_is_queried():
    with pytest.warns(cs.DataWarning, match="-99 in `cause` counts as a cause"):
        read(np.append(CODES[:-1], -99))


def test_other_models_point_to_competing_risks():
    with pytest.raises(cs.DataError, match="FineGray"):
        cs.CoxPH.from_formula("time + cause ~ 1", {"time": np.arange(1, 9), "cause": CODES})


def test_another_spelling_of_censored_is_queried():
    with pytest.warns(cs.DataWarning, match="case or padding: 'alive', 'Alive '"):
        read(["alive", "Alive ", "relapse", "death"] * 2, "alive")
