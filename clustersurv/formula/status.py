"""Reading an event indicator. Which word or code is the event is never guessed."""

from __future__ import annotations

import ast
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..exceptions import DataError
from .columns.cells import (
    UNKNOWN_WORDS,
    fold,
    gap_marks,
    gap_remedy,
    is_blank,
    missing_codes,
    parse_number,
)
from .columns.table import listing, some_rows
from .columns.text_numbers import UNITS_ROW, is_under_header
from .columns.values import factorize, kind_of, parse_cells, plain
from .mask import is_missing
from .operands import names_in
from .parse import syntax_tree

STATUS_WORDS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
_MOST_CHOICES = 8
#: A larger share of blanks in a compared column is unlikely to be all missing outcomes.
_MOST_BLANK = 0.1
_COMPETING = (
    " If they are competing causes, use cumulative_incidence, gray_test, FineGray or "
    "CauseSpecificCox, which take the column as it is; so does split_times, given censored=, and "
    "so do curve_contrast and pseudo_values, given which='incidence' or 'time_lost' and cause=."
)


@dataclass(frozen=True)
class Usage:
    """How the status was given, so that a remedy can be written in the same form."""

    column: str  # the status, as code on which pandas' methods can be called
    before: str
    after: str = ""
    time: str | None = None  # None outside a formula
    whole: pd.Series | None = field(default=None, compare=False)  # before rows were dropped

    @classmethod
    def in_formula(cls, names: Any, column: str | None = None) -> Usage:
        """Describe a formula's response from the code of its parts."""
        column = column or names["status"]
        if not isinstance(syntax_tree(column), ast.Name | ast.Call) or column.startswith("("):
            column = f"({column})"
        if "entry" in names:
            return cls(column, f"Surv({names['entry']}, {names['time']}, ", ")", names["time"])
        return cls(column, f"{names['time']} + ", "", names["time"])

    @classmethod
    def as_argument(cls, name: str, is_series: bool = False) -> Usage:
        """Describe an argument. An array must stay one, or it would be aligned by index."""
        if is_series:
            return cls(name, f"{name}=")
        return cls(f"pd.Series({name})", f"{name}=", ".to_numpy()")

    @classmethod
    def as_column(cls, name: str) -> Usage:
        """Describe a column that is given by name, and so has to be changed in the frame."""
        return cls(f"data[{name!r}]", f"data[{name!r}] = ")

    def write(self, method: str, sign: str = "") -> str:
        """Write the status with a method called on it."""
        return f"`{self.before}{sign}{self.column}.{method}{self.after}`"

    def recode(self, events: list[Any], censored: list[Any]) -> str:
        """Write a status in which any other value is missing."""
        pairs = [f"{cell!r}: {int(cell in events)}" for cell in events + censored]
        return self.write(f"map({{{', '.join(pairs)}}})")

    def censoring_blanks(self, test: str) -> str:
        """Write a status that is a test of the column, and censored where that is blank."""
        return f"`{self.before}({test} & {self.column}.notna()){self.after}`"

    def blank_choices(self, cells: list[Any]) -> str:
        """Write both readings of a status that is either marked or left blank."""
        if self.time is None:
            marked, blank = (self.write(f"isin({cells!r})", sign) for sign in ("", "~"))
        else:
            marked, blank = self.write("notna()"), self.write("isna()")
        return (
            f"If {cells[0]!r} marks an event and a blank is censored, write {marked}; if it is "
            f"the other way round, {blank}."
        )


def _cells(values: pd.Series) -> list[Any]:
    """List the distinct values, as Python writes them, without gaps and blanks."""
    cells = [c.item() if isinstance(c, np.generic) else c for c in factorize(values)[1].tolist()]
    cells = [int(c) if isinstance(c, float) and c.is_integer() else c for c in cells]
    return sorted((cell for cell in cells if not is_blank(cell)), key=str)


def _unknown(cells: list[Any]) -> list[Any]:
    """Pick out the values that look like no outcome at all, if two outcomes are left."""
    folded, numbers = fold(cells), [parse_number(cell) for cell in cells]
    marks = gap_marks(folded) | UNKNOWN_WORDS
    finite = np.unique([n for n in numbers if n is not None and np.isfinite(n)])
    # Beside words, the numbers are the codes that were given no label.
    worded = sum(n is None and key not in marks for n, key in zip(numbers, folded, strict=True))
    codes = missing_codes(np.union1d(finite, [0, 1]) if worded >= 2 else finite)
    flags = [key in marks or n in codes for key, n in zip(folded, numbers, strict=True)]
    left = {key for key, flag in zip(folded, flags, strict=True) if not flag}
    return [cell for cell, flag in zip(cells, flags, strict=True) if flag and len(left) >= 2]


def _remedy(cells: list[Any], valid: list[Any], usage: Usage, has_blanks: bool) -> str:
    unknown = _unknown(cells)
    known = [cell for cell in cells if cell not in unknown]
    if all(cell in valid for cell in known):
        if len(gap_marks(fold(unknown))) == len(set(fold(unknown))):
            return gap_remedy(unknown)
        events = [c for c, key in zip(known, fold(known), strict=True) if _is_event(c, key)]
        recoded = usage.recode(events, [cell for cell in known if cell not in events])
        return f"If {listing(unknown)} means missing, write {recoded}, which drops those rows."
    spellings: dict[str, list[Any]] = {}
    for cell, key in zip(known, fold(known), strict=True):
        spellings.setdefault(key, []).append(cell)
    if len(spellings) == 1:
        return usage.blank_choices(known)
    if len(spellings) > _MOST_CHOICES:
        return f"Say which values are events, as in {usage.write('isin([...])')}.{_COMPETING}"
    simple = usage.time is not None and len(spellings) == len(cells) and not gap_marks(spellings)
    choices = []
    for events in spellings.values():
        test = f"`{usage.before}({usage.column} == {events[0]!r}){usage.after}`"
        recoded = usage.recode(events, [cell for cell in known if cell not in events])
        choices.append(f"{test if simple else recoded} if it is {events[0]!r}")
    remedy = f"Say which value is the event: {', or '.join(choices)}."
    competing = ""
    if len(spellings) > 2:
        remedy += " The other values then count as censored."
        competing = _COMPETING
    if has_blanks and not unknown:
        choices = [
            f"{usage.censoring_blanks(f'{usage.column}.isin({events!r})')} for {events[0]!r}"
            for events in spellings.values()
        ]
        remedy += f" Blanks are dropped as missing. If they are censored: {', or '.join(choices)}."
    dropped = f" Rows with {listing(unknown)} are then dropped as missing." * bool(unknown)
    return remedy + dropped + competing


def _is_event(cell: Any, folded: str) -> bool:
    return STATUS_WORDS.get(folded, parse_number(cell)) == 1


def as_status(values: pd.Series, name: str, usage: Usage | None = None) -> Array:
    """Read an event indicator as 1, 0 or NaN."""
    values = plain(values)
    if kind_of(values) in "biuf":
        numbers, wrong = values.to_numpy(dtype=float), np.zeros(len(values), dtype=bool)
    else:
        numbers, wrong = parse_cells(values, STATUS_WORDS)
    wrong |= (numbers != 0) & (numbers != 1) & ~np.isnan(numbers)
    if not wrong.any():
        return numbers
    usage, cells = usage or Usage.as_argument(name), _cells(values)
    if kind_of(values) in "iuf" and len(cells) > _MOST_CHOICES:
        interval = f"write `Interval({usage.time}, {name})`" if usage.time else "pass it as `upper`"
        remedy = f"If it is the upper end of an interval, {interval}."
    elif kind_of(values) == "M":
        remedy = f"If only the events have a date, write {usage.write('notna()')}."
    else:
        blanks = is_missing(values if usage.whole is None else usage.whole, blanks=True)
        remedy = _remedy(cells, _cells(values[~wrong]), usage, bool(blanks.any()))
        if "na_values" not in remedy and is_under_header(values, wrong):
            remedy = UNITS_ROW
    raise DataError(
        f"The status `{name}` must be 1 (or true, or yes) for an event and 0 for censoring, but "
        f"holds {listing(cells, _MOST_CHOICES)} (see {some_rows(values.index, wrong)}). {remedy}"
    )


def is_status(values: pd.Series) -> bool:
    """Say whether a column would pass as an event indicator."""
    numbers, unreadable = parse_cells(values, STATUS_WORDS)
    return not unreadable.any() and bool(np.isin(numbers[~np.isnan(numbers)], [0, 1, 2]).all())


def blank_caveats(
    name: str, column: pd.Series, usage: Usage, code: str | None = None, all_events: bool = False
) -> list[str]:
    """Warn of blanks in a status that may mean censored. ``column`` has the rows with a time.

    ``code`` is the expression that compares the column, if there is one.
    """
    blank = int(is_missing(column, blanks=True).sum())
    cells = _cells(column) if blank else []
    dropped = f"blank rows ({blank}) were dropped as missing."
    if len(set(fold(cells[:99]))) == 1 and (code is None or names_in(code) == {name}):
        start = f"The status `{name}` is either {cells[0]!r} or blank, and its {dropped}"
        return [f"{start} {usage.blank_choices(cells)}"]
    if code and blank and (all_events or blank > max(2, _MOST_BLANK * len(column))):
        remedy = usage.censoring_blanks(f"({ast.unparse(syntax_tree(code))})")
        return [
            f"The status compares `{name}`, whose {dropped} If they are censored, write {remedy}."
        ]
    return []


def code_caveats(code: str, name: str, column: pd.Series, status: Array, usage: Usage) -> list[str]:
    """Warn of a code for a missing value that a comparison turned into an outcome."""
    distinct = column.unique()
    if not 2 < len(distinct) <= 2 * _MOST_CHOICES:
        return []
    cells = _cells(pd.Series(distinct))
    unknown = _unknown(cells)
    known = [cell for cell in cells if cell not in unknown]
    # Among several causes of failure, "unknown" or 9 is one more.
    if len(known) > 2 and all(abs(parse_number(cell) or 0) < 10 for cell in unknown):
        return []
    named = {ast.unparse(node) for node in ast.walk(syntax_tree(code))}
    # Marks such as "." have their own warning, and a value that is named was not overlooked.
    if all(gap_marks(fold([cell])) or repr(cell) in named for cell in unknown):
        return []
    rows = column.isin(unknown).to_numpy()
    events = [cell for cell in _cells(column[status]) if cell in known]
    recoded = usage.recode(events, [cell for cell in known if cell not in events])
    return [
        f"`{code}` counts {listing(unknown)} in `{name}` as "
        f"{'an event' if status[rows].any() else 'censored'} ({some_rows(column.index, rows)}). "
        f"If that means missing, write {recoded}, which drops those rows."
    ]
