"""One view of whatever holds the user's columns: pandas, polars, Arrow, or a dict."""

from __future__ import annotations

import difflib
import re
from collections.abc import Iterable, Mapping, Sized
from typing import Any

import numpy as np
import pandas as pd

from ...core.arrays import Array
from ...exceptions import DataError
from .containers import as_series, copies_on_write, library_of

# The marks of UTF-8 and UTF-16, and UTF-8's accents, read as Latin-1; and the reverse, replaced.
_MISREAD = re.compile("\xef\xbb\xbf|\xff\xfe|\xfe\xff|\xc3[\x80-\xbf]|\ufffd")


def listing(values: Iterable[Any], most: int = 5) -> str:
    """Show the first few values of a message."""
    items = list(values)
    shown = ", ".join(repr(v.item() if isinstance(v, np.generic) else v) for v in items[:most])
    return shown + (f" and {len(items) - most} more" if len(items) > most else "")


def some_rows(index: pd.Index, mask: Array) -> str:
    """Name the first few rows of a mask by their labels."""
    count = int(np.sum(mask))
    labels = listing(index[np.flatnonzero(mask)[:5]])
    more = f" and {count - 5} more" if count > 5 else ""
    return f"row{'s' if count > 1 else ''} {labels}{more}"


def nearest(name: str, candidates: Iterable[Any]) -> str | None:
    """Find the candidate that a misspelt or cut-off name most likely means."""
    known = {c.strip("\ufeff \t").casefold(): c for c in candidates if isinstance(c, str)}
    wanted = name.strip().casefold()
    cut_off = [c for c in known if c.startswith(wanted) and not c[len(wanted) :][:1].isalnum()]
    matches = sorted(cut_off, key=len) or difflib.get_close_matches(wanted, known, n=1)
    return known[matches[0]] if matches else None


def is_mask(values: pd.Series) -> bool:
    """Say whether a column holds true and false, perhaps with gaps."""
    return values.dtype.kind == "b" or pd.api.types.infer_dtype(values.dropna()) == "boolean"


def is_table(data: Any) -> bool:
    """Say whether ``data`` has named columns."""
    if isinstance(data, np.ndarray):
        return data.dtype.names is not None
    return isinstance(data, Mapping) or (isinstance(data, Sized) and hasattr(data, "columns"))


class Table:
    """Named columns of one length. Nothing here changes the caller's data.

    Where the rows came without labels, ``labelled`` is false and the index only counts them.
    """

    def __init__(self, data: Any, labelled: bool = True) -> None:
        if isinstance(data, pd.Series):
            data = data.to_dict()
        if not is_table(data):
            raise DataError(
                f"`data` must be a data frame or a dict of columns, not a {type(data).__name__}."
            )
        if isinstance(data, Mapping):
            data, labelled = self._frame_of(data)
        elif isinstance(data, np.ndarray):
            data, labelled = pd.DataFrame(data), False
        if isinstance(data, pd.DataFrame):
            # A shallow copy keeps these rows in place if the caller later sorts theirs.
            data = data.copy(deep=False)
            self.index, self.labelled = data.index, labelled
        else:
            self.index, self.labelled = pd.RangeIndex(len(data)), False
        self._data = data
        self._copies: dict[Any, pd.Series] | None = None
        self.names = list(
            data.column_names if hasattr(type(data), "column_names") else data.columns
        )

    @classmethod
    def of_rows(cls, size: int, columns: Iterable[Any]) -> Table:
        """Make a table without columns, whose rows are those of the first pandas object."""
        for column in columns:
            if isinstance(column, pd.Series | pd.DataFrame) and len(column) == size:
                return cls(pd.DataFrame(index=column.index))
        return cls(pd.DataFrame(index=pd.RangeIndex(size)), labelled=False)

    @classmethod
    def _frame_of(cls, data: Mapping[Any, Any]) -> tuple[pd.DataFrame, bool]:
        lengths = {name: len(values) for name, values in data.items() if np.ndim(values) == 1}
        if len(set(lengths.values())) > 1:
            raise DataError(f"The columns of `data` differ in length: {lengths}.")
        rows = cls.of_rows(max(lengths.values(), default=1), data.values())
        columns = {
            name: rows.per_row(values, f"`{name}`") if name in lengths else values
            for name, values in data.items()
            if name in lengths or np.ndim(values) == 0
        }
        return pd.DataFrame(columns, index=rows.index), rows.labelled

    def __len__(self) -> int:
        return len(self.index)

    def detach(self) -> None:
        """Stop sharing memory with the caller, whose later edits must not reach a fit."""
        if isinstance(self._data, pd.DataFrame):
            self._data = self._data if copies_on_write() else self._data.copy()
            return
        if library_of(self._data) == "polars":
            self._data = self._data.clone()
        # Polars and Arrow wrap numpy's arrays without copying them, so copy those that are read.
        self._copies = {}

    def column(self, name: Any) -> pd.Series:
        """Return a column by name."""
        if name not in self.names:
            raise DataError(f"There is no column {name!r} in the data.{self.suggestion(name)}")
        if self.names.count(name) > 1:
            raise DataError(f"The data have several columns called {name!r}. Rename them.")
        if self._copies is None:
            return as_series(self._data[name])
        if name not in self._copies:
            column = as_series(self._data[name])
            if column.dtype.kind not in "iufmM":
                return column
            self._copies[name] = column.copy()
        return self._copies[name]

    def suggestion(self, name: Any, quote: bool = False) -> str:
        """Say which column may have been meant."""
        match = nearest(str(name), self.names)
        if not self.names:
            return " Give the values themselves."
        header = " ".join(map(str, self.names))
        if _MISREAD.search(header):
            return (
                f" The columns are {listing(self.names)}: was the file read with the wrong "
                "encoding?"
            )
        if match is None and sum(str(n).startswith("Unnamed: ") for n in self.names) > 1:
            return (
                f" The columns are {listing(self.names)}: does the file have other lines above "
                "its header? Pass over them with skiprows=."
            )
        if len(self.names) == 1 and any(mark in str(self.names[0]) for mark in ";\t,| "):
            return (
                f" The only column is {self.names[0]!r}: was the file read with the wrong "
                "separator?"
            )
        if match is None:
            return f" The columns are {listing(self.names, 12)}."
        if quote and not match.isidentifier():
            return f" Did you mean `Q({match!r})`?"
        return f" Did you mean `{match}`?"

    def per_row(self, values: Any, what: str) -> pd.Series:
        """Read an argument that is a column name, a Series (aligned by index) or an array."""
        if isinstance(values, str):
            return self.column(values)
        if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
            values = values.iloc[:, 0]
        if isinstance(values, pd.Series) and self.labelled:
            return as_series(self.align(values, what))
        if np.shape(values) == (len(self), 1):
            values = np.asanyarray(values)[:, 0]
        if np.shape(values) != (len(self),):
            raise DataError(
                f"{what} has shape {np.shape(values)}, but the data have {len(self)} rows. Give "
                "one value per row of the whole data, or a column name."
            )
        return as_series(values).set_axis(self.index)

    def align(self, values: pd.Series | pd.DataFrame, what: str) -> Any:
        """Put a pandas object in the order of the table's index."""
        if values.index.equals(self.index):
            return values
        if not (values.index.is_unique and self.index.is_unique):
            raise DataError(
                f"{what} cannot be aligned with the data: the indexes differ and have repeated "
                "labels. Make it a column, or pass an array in the order of the rows."
            )
        positions = values.index.get_indexer(self.index)
        if (positions < 0).any():
            raise DataError(
                f"The index of {what} does not cover {some_rows(self.index, positions < 0)} of "
                "the data. Make it a column, or pass an array in the order of the rows."
            )
        return values.take(positions)

    def subset_positions(self, subset: Any) -> Array:
        """Read ``subset``: a mask (missing counts as false), or labels of the index."""
        if isinstance(subset, slice):
            return np.sort(np.arange(len(self))[subset])
        if isinstance(subset, pd.DataFrame | np.ndarray) and subset.ndim > 1:
            subset = self.per_row(subset, "`subset`")
        values = as_series(subset)
        if is_mask(values):
            mask = self.per_row(subset, "`subset`")
            return np.flatnonzero(mask.astype("boolean").fillna(False).to_numpy(dtype=bool))
        if len(values) == len(self) > 2 and values.isin([0, 1]).all():
            raise DataError("`subset` holds 0 and 1. Make it a mask, as in `subset=keep == 1`.")
        absent = ~values.isin(self.index)
        if absent.any():
            raise DataError(
                f"`subset` must be a mask or labels of the index, which has no "
                f"{listing(values[absent].unique())}."
            )
        if self.index.is_unique and not values.is_unique:
            raise DataError(
                f"`subset` repeats the labels {listing(values[values.duplicated()].unique())}. It "
                "can only leave rows out: give a mask, or repeat rows with `data.loc[labels]`."
            )
        return np.flatnonzero(self.index.isin(values))

    def frame(self, positions: Array | None = None) -> pd.DataFrame:
        """Return some rows, or all, as a pandas frame."""
        frame = self._data
        if not isinstance(frame, pd.DataFrame):
            frame = pd.DataFrame({name: self.column(name) for name in self.names})
        return frame if positions is None else frame.take(positions)
