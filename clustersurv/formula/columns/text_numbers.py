"""Numbers and dates that arrive as text: recognising them, and saying how to convert them."""

from __future__ import annotations

import re
from collections import Counter
from datetime import datetime
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from ...core.arrays import Array
from ...exceptions import DataError
from ..parse import column_name
from .cells import as_text, fold, gap_marks, gap_remedy, parse_number
from .table import listing

#: Up to this many levels, numbers written as text are taken for the names of categories.
_MOST_NUMERIC_LEVELS = 10
#: The most distinct cells that are examined for a remedy.
_EXAMINED = 5000

_CURRENCY = "$€£¥₹"
# A number with the sign of a currency before it or a unit after it.
_QUANTITY = re.compile(
    rf"[-+]?([{_CURRENCY}] ?)?([-+\u2212]?(?:\d+(?:[.,'\u2019\s]\d+)*|[.,]\d+))"
    rf"(\s?(?:[%‰°{_CURRENCY}]|[^\W\d_])[\w/°.]*)?"
)
_THOUSANDS = r"[-+]?(?:[1-9]\d?\d?(?:{0}\d\d\d?)*{0}\d\d\d|\d*)(?:{1}\d+)?(?:[eE][-+]?\d+)?"
_MONTH = r"(?:jan|feb|m[aä]r|apr|ma[yi]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*\.?"
_DATE = re.compile(
    rf"(?:[a-z]+,? )?(?:\d\d?(?:st|nd|rd|th|\.)?[-/ ]?{_MONTH}[-/, ]*\d\d|{_MONTH}[-/ ]\d\d?"
    rf"(?:st|nd|rd|th)?[-/, ]+\d\d|\d{{4}}[-/ ]?{_MONTH}[-/ ]?\d)"
    r"|(?:\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2\d\d(?:\d\d)?)(?![\d.])",
    re.IGNORECASE,
)
_IN_DIGITS = [
    mark.join(f"%{part}" for part in order) for order in ("Ymd", "dmY", "mdY") for mark in "-/."
]
_IN_WORDS = ["%d%b%Y", "%d-%b-%Y", "%d/%b/%Y", "%d %b %Y", "%b %d, %Y", "%b %d %Y"]
_DATE_FORMATS = dict.fromkeys(
    form.replace("b", month).replace("Y", year)
    for form in [*_IN_DIGITS, *_IN_WORDS, "%A, %b %d, %Y", "%A, %d %b %Y"]
    for month, year in product("bB", "Yy")
) | {"%Y-%b-%d": None}
_CLOCKS = (" %H:%M", " %H:%M:%S", "T%H:%M:%S", ":%H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
_LABELLED = "If these are value labels, read the file with convert_categoricals=False."
UNITS_ROW = "If the row under the header holds units or notes, read the file with skiprows=[1]."


def _column(name: Any) -> str:
    return f"data[{name!r}]" if isinstance(name, str) else "column"


def _reads_all(form: str, dates: list[str]) -> bool:
    try:
        return all(datetime.strptime(date, form) for date in dates)
    except ValueError:
        return False


def _date_remedy(dates: list[str], name: Any) -> str:
    """Give each format that reads every date: 01/02/2020 does not say which part is the day."""
    stripped = [date.strip() for date in dates]
    clocks = _CLOCKS if ":" in dates[0] else [""]
    forms = [d + c for d, c in product(_DATE_FORMATS, clocks) if _reads_all(d + c, stripped)]
    # "May" is both the short and the long name.
    forms = list({form.replace("B", "b"): form for form in forms}.values())
    column = _column(name)
    source = column + ".str.strip()" * (stripped != dates)
    calls = [f"`{column} = pd.to_datetime({source}, format={form!r})`" for form in forms]
    how = " or ".join(calls) or "pd.to_datetime, giving their format="
    if len(calls) > 1:
        how += ", whichever has day and month in the right order"
    caution = " parse_dates= alone may swap day and month." * bool(
        re.match(r"\d\d?\W\d", stripped[0])
    )
    return (
        f"These look like dates. Convert them with {how}. A time is then `I(end - start)`.{caution}"
    )


def _separators(numbers: list[str]) -> list[tuple[str, str]]:
    """List the marks for thousands and for decimals under which all the numbers can be read."""
    text = "".join(numbers)
    grouping = re.search(r"['\u2019\s]", text)
    pairs = product([grouping[0]] if grouping else ",.", ".,")
    found = [
        (thousands * (thousands in text), decimal if decimal in text else ".")
        for thousands, decimal in pairs
        if thousands != decimal
        and all(
            re.fullmatch(_THOUSANDS.format(f"[{thousands}]", f"[{decimal}]"), n) for n in numbers
        )
    ]
    # Beside whole numbers under 1000, three digits after every comma are no decimals.
    if len(found) > 1 and any(re.fullmatch(r"[-+]?\d{1,3}", number) for number in numbers):
        return found[:1]
    return found


def _quantity_remedy(texts: list[str], example: str, name: Any) -> str:
    """Say how to read numbers with separators or a unit, or nothing if they are not that."""
    matches = [m for text in texts if (m := _QUANTITY.fullmatch(text))]
    units = sorted({part.strip() for m in matches for part in (m[1], m[3]) if part})
    if len(units) > 1:
        return f"Bring them to one unit, and remove {listing(units)}."
    edits = [(unit, "") for unit in units] + [("\u2212", "-")] * ("\u2212" in "".join(texts))
    numbers = [m[2].replace("\u2212", "-") for m in matches]
    readings = _separators(numbers)
    if not readings and all(parse_number(n.replace(",", ".")) is not None for n in numbers):
        readings, edits = [("", ".")], [*edits, (",", ".")]
    sentences, column = [], _column(name)
    for thousands, decimal in dict.fromkeys(readings):
        steps = edits + [(thousands, "")] * bool(thousands) + [(",", ".")] * (decimal == ",")
        value = example
        for old, new in steps:
            value = value.replace(old, new)
        if edits or thousands not in ",.":
            calls = "".join(f".str.replace({old!r}, {new!r}, regex=False)" for old, new in steps)
            how = f"write `{column} = pd.to_numeric({column}.astype('string'){calls})`"
        else:
            options = [f"decimal={decimal!r}"] * (decimal == ",")
            options += [f"thousands={thousands!r}"] * bool(thousands)
            how = f"read the file with {', '.join(options)}"
        reason = ", with a decimal comma" * ((",", ".") in steps)
        sentences.append(f"If {example!r} means {value.strip()}{reason}, {how}.")
    return " ".join(sentences)


def number_remedy(cells: list[Any], name: Any, is_time: bool = False) -> str:
    """Say how to make numbers of a column, given its distinct cells. Empty if nothing is known."""
    unparsed = [cell for cell in cells if parse_number(cell) is None][:_EXAMINED]
    folded = fold(unparsed)
    marks = gap_marks(folded)
    gaps = [cell for cell, key in zip(unparsed, folded, strict=True) if key in marks]
    others = [as_text(c) for c, key in zip(unparsed, folded, strict=True) if key not in marks]
    texts = [text.strip() for text in others]
    remedy = ""
    if not texts:
        return gap_remedy(gaps) if gaps else ""
    if all(map(_DATE.match, texts)):
        remedy = _date_remedy(others, name)
    elif all(map(_QUANTITY.fullmatch, texts)):
        plain = [as_text(c).strip() for c in cells[:_EXAMINED] if parse_number(c) is not None]
        remedy = _quantity_remedy(texts + plain, texts[0], name)
    elif is_time and any(text[:1] in "<>≤≥" or text.endswith("+") for text in texts):
        remedy = "Give a censored time as its number, with status 0 or in an `Interval`."
    elif is_time and all(re.fullmatch(r"\d+:\d\d:\d\d(\.\d+)?", text) for text in texts):
        remedy = (
            f"If these are durations, write `{_column(name)} = pd.to_timedelta({_column(name)})`."
        )
    return f"{remedy} {gap_remedy(gaps)}" if remedy and gaps else remedy


def column_remedy(values: pd.Series, unreadable: Array, is_time: bool) -> str:
    """Say how to make numbers of a column that has text in the rows of a mask."""
    cells = values.dropna().unique().tolist()
    remedy = number_remedy(cells, values.name, is_time)
    if not remedy and is_under_header(values, unreadable):
        return UNITS_ROW
    if not remedy and isinstance(values.dtype, pd.CategoricalDtype) and _partly_labelled(cells):
        return _LABELLED
    return remedy or "Correct them, or make them missing values."


def is_under_header(values: pd.Series, rows: Array) -> bool:
    """Say whether a mask holds just the first row of a file, with text in it."""
    alone = len(values) > 2 and rows.sum() == 1 and rows[0]
    return bool(alone and values.index[0] == 0 and parse_number(values.iloc[0]) is None)


def _partly_labelled(cells: list[Any]) -> bool:
    """Recognise what Stata and SPSS files give for numbers of which only some have a label."""
    texts = sum(isinstance(cell, str) for cell in cells)
    return texts > 0 and sum(isinstance(cell, int | float | np.number) for cell in cells) >= 2


def _cause(codes: Array, levels: pd.Index, only_mixed: bool = False) -> str | None:
    """Say what shows that these levels are the values of a quantity, if anything does."""
    if levels.dtype.kind != "O":
        return None
    cells = [as_text(level).strip() for level in levels.tolist()]
    if not any(character.isdigit() for character in set("".join(cells))):
        return None
    folded = fold(cells)
    found = gap_marks(folded)
    marks = np.array([key in found for key in folded])
    exact = np.array([parse_number(cell) is not None for cell in cells]) & ~marks
    matches = [_QUANTITY.fullmatch(cell) for cell in cells]
    units = [m and ((m[1] or "").strip(), (m[3] or "").strip()) for m in matches]
    # "1 2" and "1.2.3" are labels, but "1,5" and "1 200" are numbers.
    bare = [bool(u == ("", "") and _separators([c])) for c, u in zip(cells, units, strict=True)]
    numeric = exact | bare
    # However many rows are marked as missing, they say nothing of what the column holds.
    counts = np.bincount(codes + 1, minlength=len(cells) + 1)[1:] * ~marks
    many = max(_MOST_NUMERIC_LEVELS + 1, 0.8 * (~marks).sum())
    if counts[numeric].sum() >= max(0.8 * counts.sum(), 1) or numeric.sum() >= many:
        if not exact.all():
            return f"mostly numbers, but also {listing(levels[~exact])}"
        return "numbers stored as text" if len(cells) >= many and not only_mixed else None
    if only_mixed:
        return None
    if sum(bool(_DATE.match(cell)) for cell in cells) >= many:
        return f"dates stored as text, such as {listing(levels[:1])}"
    for unit, count in Counter(u for u in units if u and any(u)).most_common(1):
        if count + numeric.sum() >= many:
            return f"numbers with a unit, such as {listing([levels[units.index(unit)]])}"
    return None


def _advice(code: str, levels: pd.Index, what: str) -> str:
    name = column_name(code)
    remedy = number_remedy(levels.tolist(), name)
    general = "Convert it with pandas.to_numeric, once every value is a number or missing."
    if all(parse_number(level) is not None for level in levels):
        # Any text that is no number is then in a row that is not used.
        column = _column(name)
        general = f"Write `{column} = pd.to_numeric({column}, errors='coerce')`. {UNITS_ROW}"
    return f"{remedy or general} Write `C({code})` if {what}."


def refuse_numbers_as_text(code: str, codes: Array, levels: pd.Index) -> None:
    """Refuse a text covariate whose levels are the values of a quantity."""
    if cause := _cause(codes, levels):
        raise DataError(
            f"The covariate `{code}` holds {cause}, and would become {len(levels) - 1} dummy "
            f"columns. {_advice(code, levels, 'it is meant to be categorical')}"
        )


def refuse_non_numeric_groups(code: str, codes: Array, labels: pd.Index) -> None:
    """Refuse text in a column of numbers, since each value would become a group."""
    if cause := _cause(codes, labels, only_mixed=True):
        advice = _advice(code, labels.unique(), "each value is meant to be a group")
        raise DataError(f"`{code}` holds {cause}. {advice}")


def dummy_caveats(code: str, codes: Array, levels: pd.Index, column: pd.Series) -> list[str]:
    """Check the levels of a covariate that may be a quantity. ``column`` has all the input's rows.

    A Categorical may well be meant as one, so it is refused only if it has many unlabelled numbers.
    """
    cells = levels.tolist()
    dummies = f"{len(cells) - 1} dummy column{'s' * (len(cells) > 2)}"
    alternative = f"Write `C({code})` if it is meant to be categorical."
    texts = [cell for cell in cells if isinstance(cell, str)]
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if categorical and _partly_labelled(column.cat.categories.tolist()) and len(cells) > 2:
        labels = [label for label in column.cat.categories if isinstance(label, str)]
        start = f"The covariate `{code}` holds numbers and also the labels {listing(labels)}"
        if len(cells) - len(texts) > _MOST_NUMERIC_LEVELS:
            raise DataError(f"{start}, and would become {dummies}. {_LABELLED} {alternative}")
        if len(cells) - len(texts) >= 2:
            return [f"{start}, and became {dummies}. {_LABELLED} {alternative}"]
    if len(texts) < len(cells):
        return []
    cause = None
    if categorical and len(cells) > _MOST_NUMERIC_LEVELS:
        cause = _cause(codes, levels)
        cause = None if cause == "numbers stored as text" else cause
    elif len(cells) >= 5 and all(
        _QUANTITY.fullmatch(text.strip()) and set(text) & set("%" + _CURRENCY) for text in texts
    ):
        cause = f"numbers with a unit, such as {listing(cells[:1])}"
    if cause:
        advice = _advice(code, levels, "it is meant to be categorical")
        return [f"The covariate `{code}` holds {cause}, and became {dummies}. {advice}"]
    numbers = {parse_number(text) for text in texts}
    # The dummy for 0 and 1 is the number itself.
    if categorical or None in numbers or numbers == {0, 1}:
        return []
    # What made the column text may have been in a row that is not used.
    distinct = column.dropna().unique().tolist()
    unparsed = [c for c in distinct if parse_number(c) is None or as_text(c).isspace()]
    if not unparsed:
        return []
    how = UNITS_ROW if is_under_header(column, column.isin(unparsed).to_numpy()) else None
    return [
        f"The covariate `{code}` holds numbers, but is text because of {listing(unparsed)} in rows "
        f"that are not used, and became {dummies}. {how or gap_remedy(unparsed)} {alternative}"
    ]
