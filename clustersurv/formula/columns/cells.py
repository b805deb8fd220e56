"""What single cells say: a number, a missing value, or another spelling of the same label."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from .table import listing

#: What other programs write for a missing value or a failed formula, as ``fold`` gives it.
_GAP_MARKS = frozenset(
    ["", "?", "??", "???", "na", "n/a", "n.a.", "<na>", "nan", "nat", "null", "\\n", "(blank)"]
    + ["-", "--", "---", ".", "..", "...", "._"]
    + [f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"]
    + ["#n/a", "#nv", "#n/d", "#n/b", "#na"]
)
_FAILED_FORMULA = re.compile(r"#[¡¿]?[^\W\d][\w/]*[!?]|#{3,}|err:\d{3}")
#: Words that are ordinary levels of a covariate, but no cluster and no outcome.
UNKNOWN_WORDS = frozenset(
    ["unknown", "unk", "not known", "don't know", "missing", "not recorded", "not available"]
)
_NINES = frozenset(10**digits - 1 for digits in range(1, 13))
# Dashes and apostrophes as word processors retype them.
_TYPOGRAPHIC = dict.fromkeys("\u2010\u2012\u2013\u2014\u2212", "-") | {"\u2019": "'"}


def as_text(cell: Any) -> str:
    """Write a cell as text. SAS files give bytes."""
    return cell.decode("latin-1") if isinstance(cell, bytes) else str(cell)


def is_blank(cell: Any) -> bool:
    """Say whether a cell is text without a character other than spaces."""
    return isinstance(cell, str | bytes) and not cell.strip()


def parse_number(value: Any) -> float | None:
    """Read one cell as a number: NaN if it is blank, None if it is anything else."""
    if is_blank(value):
        return np.nan
    if isinstance(value, str) and "_" in value:
        return None
    try:
        return float(value)
    except (TypeError, ValueError):
        return None


def fold(cells: Iterable[Any]) -> list[str]:
    """Write cells without the differences that do not show or do not matter.

    The cells are worked on as one string, since there may be a million of them.
    """
    texts = [cell if type(cell) is str else as_text(cell) for cell in cells]
    text = "\0".join(texts)
    if text.count("\0") >= len(texts):
        text = "\0".join(cell.replace("\0", "") for cell in texts)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text)
        for character in set(text):
            if character in _TYPOGRAPHIC or unicodedata.category(character) == "Cf":
                text = text.replace(character, _TYPOGRAPHIC.get(character, ""))
    # Excel escapes a carriage return in a cell as _x000D_.
    text = " ".join(text.casefold().replace("_x000d_", " ").split())
    return text.replace(" \0", "\0").replace("\0 ", "\0").split("\0") if texts else []


def gap_marks(folded: Collection[str], distinct: set[str] | None = None) -> set[str]:
    """Pick out the folded cells of a column that look like a way of writing a missing value."""
    distinct = distinct or set(folded)
    marks = set(_GAP_MARKS & distinct)
    text = "".join(folded)
    if "#" in text or "err:" in text:
        marks.update(filter(_FAILED_FORMULA.fullmatch, distinct))
    # Beside a plus, a minus is a test result.
    return marks - {"-", "--", "---"} if distinct & {"+", "++", "+++"} else marks


def missing_codes(numbers: Any) -> list[float]:
    """Pick out of distinct codes, in rising order, those like -99 or 999 beside 1, 2 and 3."""
    ordinary = numbers[numbers >= 0]
    negative = numbers[numbers < 0]
    codes = []
    while len(ordinary) > 2 and ordinary[-1] in _NINES and ordinary[-2] < ordinary[-1] / 2:
        codes.append(ordinary[-1])
        ordinary = ordinary[:-1]
    # Negative codes that mirror the positive ones, as in -1, 0, 1, are a coding of their own.
    if len(ordinary) >= 2 and len(negative) <= 3 and not (len(negative) > 1 and negative[0] > -4):
        codes += list(negative)
    return codes


def gap_remedy(marks: Iterable[Any]) -> str:
    """Say how to have these cells read as missing."""
    texts = [as_text(mark) for mark in marks]
    return f"If that means missing, read the file with na_values=[{listing(texts, len(texts))}]."
