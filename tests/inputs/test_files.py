"""A data set saved as people save it: the fit is the clean one, or our message names the cause."""

import re
from dataclasses import dataclass, field
from io import BytesIO

import pandas as pd
import pytest

import clustersurv as cs
from inputs.grid import assert_same, each, over
from inputs.subjects import ROW, SUBJECTS, pairs, put

COX = next(subject for subject in SUBJECTS if subject.name == "CoxPH")
ROWS = [4, 5]


def study():
    data = pairs()[["time", "status", "arm", "z", "g", "k"]]
    return data.assign(arm=data.arm.replace("placebo", "témoin")).rename(columns={"z": "âge"})


def analyse(subject, data):
    return subject(data, terms=subject.terms.replace("z", "âge"))


def tidy(data):
    data = data.rename(columns=lambda name: name.strip().lower())
    return data.assign(arm=data.arm.str.strip().str.lower())


@dataclass
class File:
    """How a file is written and rightly read, and what reading it naively must lead to."""

    naive: str | None  # our message, or None for the clean fit
    write: dict = field(default_factory=dict)
    read: dict | None = None  # by default, as it was written
    frame: object = lambda data: data
    text: object = lambda text: text
    mend: object = lambda data: data
    naive_read: dict = field(default_factory=dict)
    gaps: tuple = ()
    gap_column: str = ""

    def load(self, options):
        write = dict(self.write)
        encoding = write.pop("encoding", "utf-8")
        text = self.frame(study()).to_csv(index=False, lineterminator="\r\n", **write)
        return pd.read_csv(BytesIO(self.text(text).encode(encoding)), **options)

    def rightly(self):
        return self.mend(self.load(self.write if self.read is None else self.read))


def marked(column, mark, naive, rows=ROWS):
    def frame(data):
        return put(data, rows, **{column: mark})

    return File(naive, read={"na_values": [mark]}, frame=frame, gaps=tuple(rows), gap_column=column)


LATIN = {"encoding": "latin-1"}
FILES = {
    "latin-1": File("wrong encoding", LATIN, naive_read={"encoding_errors": "replace"}),
    "utf-8 as latin-1": File("wrong encoding", naive_read=LATIN),
    "bom": File(None, {"encoding": "utf-8-sig"}),
    "bom as latin-1": File("wrong encoding", {"encoding": "utf-8-sig"}, naive_read=LATIN),
    "utf-16": File("wrong encoding", {"encoding": "utf-16"}, naive_read=LATIN),
    "semicolons": File("wrong separator", {"sep": ";"}),
    "tabs": File("wrong separator", {"sep": "\t"}),
    "spaces": File("wrong separator", {"sep": " "}),
    "semicolons and commas": File("wrong separator", {"sep": ";", "decimal": ","}),
    "decimal commas": File("decimal=','", {"sep": ";", "decimal": ","}, naive_read={"sep": ";"}),
    "all as text": File("`âge` holds numbers stored as text", naive_read={"dtype": str}),
    "padded": File(
        r"Did you mean `Q\(' status'\)`",
        read={"skipinitialspace": True},
        text=lambda text: text.replace(",", ", "),
    ),
    "upper-case header": File(
        "Did you mean `TIME`", frame=lambda d: d.rename(columns=str.upper), mend=tidy
    ),
    "padded cells": File(
        None, frame=lambda d: d.astype(str).apply(lambda column: " " + column + " "), mend=tidy
    ),
    "re-cased cells": File(
        "differ only in case or padding: 'DRUG', 'drug'",
        frame=lambda d: d.assign(arm=d.arm.mask(d.g % 2 == 0, d.arm.str.upper())),
        mend=tidy,
    ),
    "empty rows": File(None, text=lambda text: text.replace("\n", "\n,,,,,\r\n\r\n", 3)),
    "rows of spaces": File(
        "`âge` holds numbers stored as text",
        read={"skipinitialspace": True},
        text=lambda text: text + " , , , , , \r\n",
    ),
    "title": File("skiprows=", read={"skiprows": 1}, text=lambda text: "Trial,,,,,\r\n" + text),
    "header twice": File(
        r"must hold numbers, but has 'time' \(row 80\)",
        read={"nrows": len(ROW)},
        text=lambda text: text + text.splitlines()[0],
    ),
    "NA": marked("time", "NA", None),
    "n/a": marked("âge", "n/a", None),
    "padded NA": marked("arm", " NA", r"na_values=\[' NA'\]"),
    **{
        f"dot in {name}": marked(name, ".", r"'\.'.*na_values=")
        for name in ("time", "status", "arm", "âge", "g")
    },
    "many dots": marked("âge", ".", r"'\.'.*na_values=", ROW[:30]),
}


@over(only={"CoxPH", "FrailtyPH", "BivariateAFT", "kaplan_meier"})
@each(**FILES)
def test_read_rightly(subject, case):
    used = ["time", "status", "arm", "g"] + ["âge"] * ("z" in subject.terms)
    clean = study().drop(list(case.gaps) if case.gap_column in used else [])
    assert_same(analyse(subject, case.rightly()), analyse(subject, clean))


@each(**FILES)
def test_read_naively(case):
    data = case.load(case.naive_read)
    try:
        outcome = analyse(COX, data)
    except (cs.DataError, cs.FormulaError) as error:
        said = str(error)
    else:
        said = " ".join(outcome.messages(cs.DataWarning))
    if case.naive is None:
        assert not said
        assert_same(outcome, analyse(COX, study().drop(list(case.gaps))))
    else:
        assert re.search(case.naive, said), said


@pytest.mark.parametrize("response", ["time + (code == 2)", "time + (code != 1)"])
def test_a_dot_in_a_coded_status_is_not_taken_for_an_outcome(response):
    text = put(pairs().eval("code = status + 1"), ROWS, code=".").to_csv().encode()
    with pytest.raises(cs.DataError, match=r"`code`.*'\.' \(rows 4, 5\).*na_values="):
        COX(pd.read_csv(BytesIO(text)), response)
