"""Reading the cause of each row's event, for competing risks."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..exceptions import DataError
from .columns.cells import fold, gap_marks, missing_codes, parse_number
from .columns.table import listing
from .columns.values import as_codes, plain
from .labels import spelling_caveats
from .status import STATUS_WORDS

MAX_CAUSES = 20


@dataclass(frozen=True)
class Causes:
    """Says that the status is a cause, and which of its values is censoring (None for none)."""

    censored: Any = 0

    def read(self, column: pd.Series, name: str) -> tuple[Array, pd.Index]:
        """Return 0 for censoring, 1, 2, ... for the causes and NaN for gaps; and the causes."""
        column = plain(column)
        codes, labels = _numbers_joined(*as_codes(column), _same(0, self.censored))
        if len(labels) > MAX_CAUSES + 1 or any(_is_fraction(label) for label in labels):
            raise DataError(
                f"The cause `{name}` has {len(labels)} different values ({listing(labels)}), and "
                f"may have {MAX_CAUSES} causes, as whole numbers or words. The order is "
                "`time + cause`."
            )
        is_censored = np.array([_same(label, self.censored) for label in labels], dtype=bool)
        if not is_censored.any() and self.censored is not None:
            known = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else []
            is_default = _same(0, self.censored) and labels.dtype.kind in "iuf"
            if len(labels) and not (is_default or any(_same(k, self.censored) for k in known)):
                raise DataError(
                    f"censored={self.censored!r} is not a value of `{name}`, which holds "
                    f"{listing(labels, MAX_CAUSES)}. Give the value that means censored in "
                    "`censored=`, or censored=None if no row is. A blank counts as missing: if "
                    "blanks mean censored, fill them with such a value first."
                )
        numbers = np.where(is_censored, 0, np.cumsum(~is_censored))
        return np.append(numbers, np.nan)[codes], labels[~is_censored]


def _numbers_joined(codes: Array, labels: pd.Index, with_words: bool) -> tuple[Array, pd.Index]:
    """Make whole numbers of labels that all are such, however they were stored.

    ``with_words`` takes yes and true for 1, and no and false for 0, as a status does.
    """
    cells, words = labels.tolist(), STATUS_WORDS if with_words else {}
    numbers = [
        words.get(key, parse_number(cell)) for cell, key in zip(cells, fold(cells), strict=True)
    ]
    if not all(n is not None and float(n).is_integer() and abs(n) < 1e15 for n in numbers):
        return codes, labels
    distinct, position = np.unique(np.array(numbers, dtype=np.int64), return_inverse=True)
    return np.append(position, -1)[codes], pd.Index(distinct)


def _is_fraction(label: Any) -> bool:
    return isinstance(label, float) and not label.is_integer()


def _same(label: Any, wanted: Any) -> bool:
    if wanted is None or np.ndim(wanted):
        return False
    number = parse_number(label)
    return bool(label == wanted or (number is not None and number == parse_number(wanted)))


def cause_caveats(labels: pd.Index, name: str, censored: Any) -> list[str]:
    """Warn of causes that look like a missing value, or like another spelling of a value."""
    cells = labels.tolist()
    numbers, marks = [parse_number(cell) for cell in cells], gap_marks(fold(cells))
    codes = missing_codes(np.unique([0, *(n for n in numbers if n is not None)]))
    # Among causes of failure, 9 may well be one more.
    odd = [
        cell
        for cell, number, key in zip(cells, numbers, fold(cells), strict=True)
        if key in marks or (number is not None and number in codes and not 0 < number < 10)
    ]
    message = (
        f"{listing(odd)} in `{name}` counts as a cause of its own. If it means missing, leave "
        "those rows out with `subset=`."
    )
    if isinstance(censored, str) and fold([censored])[0] in fold(cells):
        labels = pd.Index([censored, *cells], dtype=object)
    return [message] * bool(odd) + spelling_caveats(labels, name)


def cause_code(labels: pd.Index, cause: Any, name: str) -> int:
    """Return the code, from 1, of the cause that the user named; ``name`` is the response's."""
    for code, label in enumerate(labels.tolist(), start=1):
        if _same(label, cause):
            return code
    if cause is None and len(labels) == 1:
        return 1
    wrong = "Give `cause=`" if cause is None else f"No row has an event of cause={cause!r}"
    raise DataError(f"{wrong}. The causes in `{name}` are {listing(labels, MAX_CAUSES)}.")
