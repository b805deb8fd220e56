"""The values of a covariate or a status on start-stop rows, in the type that they came in."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..exceptions import DataError, DataWarning, warn
from ..formula.columns.cells import fold
from ..formula.columns.table import listing
from ..formula.columns.values import factorize, is_dates, kind_of, plain
from ..formula.mask import is_missing

#: Labels that are true of a row after which follow-up goes on, the most explicit first.
_NO_EVENT = ("censored", "censor", "0", "0.0", "no", "false", "none", "no event", "alive")


def _is_categorical(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def _content(column: pd.Series) -> str:
    values = plain(pd.Series(column.cat.categories) if _is_categorical(column) else column)
    if is_dates(values):
        return "dates"
    return {"O": "text", "m": "timedeltas"}.get(kind_of(values), "numbers")


def pooled(parts: Mapping[str, pd.Series]) -> pd.Series:
    """Put one covariate's values from several tables end to end. The keys describe the tables."""
    filled = {what: part for what, part in parts.items() if len(part)}
    contents = {_content(part): what for what, part in filled.items()}
    if len(contents) > 1:
        found = ", but ".join(f"{what} holds {content}" for content, what in contents.items())
        raise DataError(f"{found}. Give them one type.")
    columns = list(filled.values()) or list(parts.values())[:1]
    if all(column.dtype == columns[0].dtype for column in columns):
        return pd.concat(columns, ignore_index=True)
    if factors := [column.cat for column in columns if _is_categorical(column)]:
        # The order of the categories decides the reference level.
        values = pd.concat([column.astype(object) for column in columns], ignore_index=True)
        known = [pd.Series(factor.categories, dtype=object) for factor in factors]
        levels = pd.Index(pd.concat([*known, values]).unique().tolist())
        ordered = factors[0].ordered and len(levels) == len(known[0])
        return values.astype(pd.CategoricalDtype(levels, ordered))
    columns = [plain(column) for column in columns]
    return pd.concat([c.astype(int) if c.dtype == bool else c for c in columns], ignore_index=True)


def taken(values: pd.Series, positions: Array) -> pd.Series:
    """Pick out values by position, with a missing value for -1."""
    result = values.reset_index(drop=True).reindex(positions).reset_index(drop=True)
    return plain(result) if result.dtype == object else result


def status_on_last(status: pd.Series, subjects: Array, is_last: Array) -> pd.Series:
    """Give each subject's status to its last row, and censor the others."""
    status = status if _is_categorical(status) else plain(status)
    rows = status.take(subjects).reset_index(drop=True)
    if is_last.all():
        return rows
    if kind_of(status) in "biuf":
        return rows.where(is_last, rows.dtype.type(0))
    if kind_of(status) != "O" or is_dates(status):
        raise DataError(
            f"The status `{status.name}` holds times. If only the events have one, write "
            f"`subjects[{status.name!r}] = subjects[{status.name!r}].notna()`."
        )
    present = factorize(status[~is_missing(status, blanks=True)])[1]
    labels = (status.cat.categories if _is_categorical(status) else present).tolist()
    by_key = dict(zip(fold(labels), labels, strict=True))
    censored = next((by_key[key] for key in _NO_EVENT if key in by_key), None)
    if censored is None:
        # Where everyone has had an event, its code still implies the code of censoring.
        implied = {"yes": "no", "true": "false"}.get("".join(by_key))
        if all(key.replace(".", "").isdigit() for key in by_key):
            implied = "0"
        censored = 0 if _content(status) == "numbers" else implied or "censored"
        if censored == "censored":
            warn(
                f"No value of `{status.name}` ({listing(labels)}) is known to mean censored, so "
                "the rows before a subject's last get 'censored'. If one of them does, change it "
                "to 'censored' in `subjects`, or it may be read as a cause.",
                DataWarning,
            )
        if _is_categorical(rows):
            rows = rows.cat.add_categories([censored])
    return rows.where(np.asarray(is_last), censored)
