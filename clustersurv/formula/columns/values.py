"""Reading a column as numbers or as labels, whatever its dtype."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ...core.arrays import Array
from ...core.segments import unsort
from ...exceptions import DataError
from .cells import as_text, is_blank, parse_number
from .short_text import text_codes
from .table import listing, some_rows
from .text_numbers import column_remedy

_NUMBER_KINDS = ("integer", "floating", "mixed-integer-float", "decimal")
_DAY = np.timedelta64(1, "D")


def plain(values: pd.Series) -> pd.Series:
    """Give nullable, Arrow and object columns the numpy dtype that their contents call for.

    Text and Categorical columns stay as they are. A bool or integer column with gaps becomes
    float. Short integers are widened, since ``I(age ** 2)`` would wrap around in eight bits.
    """
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype | pd.StringDtype | pd.DatetimeTZDtype):
        return values
    kind = dtype.kind
    if isinstance(dtype, np.dtype) and kind != "O" and (kind not in "iu" or dtype == np.int64):
        return values
    if kind not in "biuf":
        if values.dtype == object and len(values) and isinstance(values.iloc[0], str):
            return values
        values = values.astype(object)
        content = pd.api.types.infer_dtype(values.dropna(), skipna=True)
        if content.startswith("timedelta"):
            return pd.to_timedelta(values.where(values.notna(), None))
        if content != "boolean" and content not in _NUMBER_KINDS:
            return values
        kind = {"boolean": "b", "integer": "i"}.get(content, "f")
    missing = values.isna().to_numpy()
    if kind != "f" and not missing.any():
        if kind == "u" and len(values) and int(values.max()) >= 2**63:
            return values.astype(np.uint64)
        try:
            exact = values.to_numpy(dtype=bool if kind == "b" else np.int64)
        except OverflowError:
            return values
        return pd.Series(exact, index=values.index, name=values.name)
    numbers = np.full(len(values), np.nan)
    numbers[~missing] = values[~missing].to_numpy(dtype=float)
    return pd.Series(numbers, index=values.index, name=values.name)


def kind_of(values: pd.Series) -> str:
    """Return numpy's letter for a ``plain`` column, and "O" for text and categories."""
    return values.dtype.kind if values.dtype.kind in "biufmMc" else "O"


def is_dates(values: pd.Series) -> bool:
    """Say whether a ``plain`` column holds dates."""
    if values.dtype == object:
        return pd.api.types.infer_dtype(values, skipna=True).startswith("date")
    return kind_of(values) == "M"


def factorize(values: pd.Series) -> tuple[Array, pd.Index]:
    """Number the distinct cells in order of appearance. Gaps get -1."""
    try:
        if values.dtype != object:
            return pd.factorize(values)
        # Given a Series of objects, older pandas guesses a dtype for the cells, and warns.
        codes, cells = pd.factorize(values.to_numpy())
        return codes, pd.Index(cells, dtype=object, tupleize_cols=False)
    except TypeError as error:
        what = "A column" if values.name is None else f"`{values.name}`"
        raise DataError(f"{what} must hold one number or label per row ({error}).") from None


def parse_cells(values: pd.Series, words: dict[str, float]) -> tuple[Array, Array]:
    """Parse each distinct cell once. Return the numbers and the mask of unreadable rows."""
    codes, cells = factorize(values)
    parsed = [words.get(as_text(cell).strip().lower(), parse_number(cell)) for cell in cells]
    unreadable = np.array([number is None for number in parsed] + [False])
    return np.array([*parsed, np.nan], dtype=float)[codes], unreadable[codes]


def as_numbers(values: pd.Series, what: str) -> Array:
    """Read times, bounds, weights or offsets. Durations are in days, and gaps are NaN."""
    values = plain(values)
    if is_dates(values):
        raise DataError(
            f"{what} holds dates, but a duration is expected. Subtract the starting date first, "
            "as in `I(end - start)`."
        )
    kind = kind_of(values)
    if kind == "m":
        return values.to_numpy() / _DAY
    if kind in "biuf":
        return values.to_numpy(dtype=float)
    numbers, unreadable = parse_cells(values.astype(str) if kind == "c" else values, {})
    if unreadable.any():
        unparsed = values[unreadable].unique()
        hint = column_remedy(values, unreadable, is_time=not what.startswith("Column "))
        raise DataError(
            f"{what} must hold numbers, but has {listing(unparsed)} "
            f"({some_rows(values.index, unreadable)}). {hint}"
        )
    return numbers


def _sort_key(label: Any) -> tuple[str, str]:
    return type(label).__name__, str(label)


def as_codes(values: pd.Series) -> tuple[Array, pd.Index]:
    """Number the labels that occur, in sorted or category order. Gaps and blanks get -1."""
    values = plain(values)
    if isinstance(values.dtype, pd.CategoricalDtype):
        codes, labels = values.cat.codes.to_numpy().astype(np.intp), values.cat.categories
    elif kind_of(values) == "i" and len(values) and _span(values.to_numpy()) < 4 * len(values):
        first = int(values.to_numpy().min())
        codes = values.to_numpy().astype(np.intp) - first
        labels = pd.Index(np.arange(first, first + codes.max() + 1))
    elif (found := text_codes(values)) is not None:
        codes, labels = found
    else:
        codes, labels = factorize(values)
        try:
            order = labels.argsort()
        except TypeError:
            order = np.array(sorted(range(len(labels)), key=lambda i: _sort_key(labels[i])))
        codes, labels = np.append(unsort(np.arange(len(order)), order), -1)[codes], labels[order]
    used = np.bincount(codes + 1, minlength=len(labels) + 1)[1:] > 0
    if labels.dtype.kind == "O":
        used &= np.array(
            [bool(x.strip()) if type(x) is str else not is_blank(x) for x in labels.tolist()], bool
        )
    if not used.all():
        codes = np.append(np.where(used, np.cumsum(used) - 1, -1), -1)[codes]
        labels = labels[used]
    return codes, labels


def _span(integers: Array) -> int:
    return int(integers.max()) - int(integers.min())


def joint_codes(columns: list[pd.Series], names: list[str]) -> tuple[Array, pd.Index]:
    """Number the combinations of labels that occur."""
    coded = [as_codes(column) for column in columns]
    if len(coded) == 1:
        return coded[0][0], coded[0][1].rename(names[0])
    stacked = np.array([codes for codes, _ in coded])
    present: Array = (stacked >= 0).all(axis=0)
    shape = [max(len(labels), 1) for _, labels in coded]
    distinct, position = np.unique(
        np.ravel_multi_index(tuple(stacked[:, present]), shape), return_inverse=True
    )
    codes = np.full(len(present), -1)
    codes[present] = position
    parts = np.unravel_index(distinct, shape)
    levels = [labels[part] for (_, labels), part in zip(coded, parts, strict=True)]
    return codes, pd.MultiIndex.from_arrays(levels, names=names)


def look_up(columns: list[pd.Series], known: pd.Index, what: str) -> Array:
    """Code new rows by the labels of the fitted data. Gaps get -1; a new label is an error."""
    codes, labels = joint_codes(columns, list(known.names))
    # A dict finds 1.0 under 1 and True under 1, as a user who changed the dtype expects.
    position = {label: i for i, label in enumerate(known.tolist())}
    found = np.array([position.get(label, -2) for label in labels.tolist()] + [-1])
    if (found == -2).any():
        raise DataError(
            f"{what} has {listing(labels[found[:-1] == -2])}, which the fit has not seen. "
            f"It knows {listing(known, 10)}."
        )
    return found[codes]


def label_text(label: Any) -> str:
    """Write a cluster, stratum or group label, joining the parts of a combined one."""
    if isinstance(label, tuple):
        return ", ".join(map(label_text, label))
    # A column of codes with a gap is read as floats, but its levels are still 1 and 2.
    return str(label).removesuffix(".0") if isinstance(label, float | np.floating) else str(label)


def name_text(label: Any) -> str:
    """Write a label as it stands in the name of a parameter, which saved programs rely on."""
    return ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)
