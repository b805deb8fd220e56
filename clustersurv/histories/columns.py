"""The values of a covariate or a status on start-stop rows, in the type that they came in."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..exceptions import DataError, DataWarning, warn
from ..formula.columns.cells import fold, parse_number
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


def status_on_last(status: pd.Series, subjects: Array, is_last: Array, censored: Any) -> pd.Series:
    """Give each subject's status to its last row, and censor the others."""
    status = status if _is_categorical(status) else plain(status)
    rows = status.take(subjects).reset_index(drop=True)
    if is_last.all():
        return rows
    is_numeric = kind_of(status) in "biuf"
    if not is_numeric and (kind_of(status) != "O" or is_dates(status)):
        raise DataError(
            f"The status `{status.name}` holds times. If only the events have one, write "
            f"`subjects[{status.name!r}] = subjects[{status.name!r}].notna()`."
        )
    present = factorize(status[~is_missing(status, blanks=True)])[1]
    labels = (status.cat.categories if _is_categorical(status) else present).tolist()
    label = _usual_label(status, labels)
    if censored is not None:
        label = _given_label(censored, [*labels, label], status.name)
    elif label not in labels:
        _query_label(label, labels, status.name)
    if _is_categorical(rows) and label not in labels:
        rows = rows.cat.add_categories([label])
    return rows.where(np.asarray(is_last), rows.dtype.type(label) if is_numeric else label)


def _usual_label(status: pd.Series, labels: list[Any]) -> Any:
    """Return the column's own label for censoring, or else the one that its labels imply."""
    if _content(status) == "numbers":
        return next((label for label in labels if label == 0), 0)
    by_key = dict(zip(fold(labels), labels, strict=True))
    for key in _NO_EVENT:
        if key in by_key:
            return by_key[key]
    # Where everyone has had an event, its code still implies the code of censoring.
    if all(key.replace(".", "").isdigit() for key in by_key):
        return "0"
    return {"yes": "no", "true": "false"}.get("".join(by_key), "censored")


def _given_label(censored: Any, known: list[Any], name: Any) -> Any:
    """Find ``censored`` as the column writes it. The last of ``known`` need not occur there."""
    for label in known if np.ndim(censored) == 0 else []:
        if label == censored or str(label) == str(censored):
            return label
    raise DataError(
        f"censored={censored!r} is not a value of `{name}`, which holds {listing(known[:-1])}. "
        f"Give the value that means censored, or censored={known[-1]!r} if no subject is."
    )


def _query_label(label: Any, labels: list[Any], name: Any) -> None:
    """Warn of a label that the column lacks, if one that it has may mean censored."""
    are_codes = label in (0, "0")
    if label == "censored" or (are_codes and len(labels) > 1):
        example = ", as 1 does in R's coding" * (set(map(parse_number, labels)) == {1, 2})
        warn(
            f"No value of `{name}` ({listing(labels)}) is known to mean censored, so the rows "
            f"before a subject's last get {label!r}. If one of them does{example}, give it as "
            f"`censored=`, or it may be read as a cause. If none does, pass censored={label!r}.",
            DataWarning,
        )
