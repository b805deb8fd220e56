"""One view of whatever holds the user's columns: pandas, polars, Arrow, or a dict."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..exceptions import DataError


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


def _as_series(values: Any) -> pd.Series:
    if isinstance(values, pd.Series):
        return values
    if type(values).__module__.startswith("polars"):
        categories = getattr(values.dtype, "categories", None)
        if type(values.dtype).__name__ == "Enum" and categories is not None:
            return pd.Series(pd.Categorical(values.to_numpy(), categories.to_list()))
        values = values.to_numpy()
    elif type(values).__module__.startswith("pyarrow"):
        values = values.to_pandas()
    elif isinstance(values, np.ma.MaskedArray):
        return pd.Series(values)
    elif np.ndim(values) == 0:
        values = [values]
    return pd.Series(values)


class Table:
    """Named columns of one length. Nothing here changes the caller's data."""

    def __init__(self, data: Any) -> None:
        if isinstance(data, pd.Series):
            data = data.to_dict()
        if isinstance(data, Mapping):
            data = self._frame_of(data)
        elif isinstance(data, np.ndarray) and data.dtype.names:
            data = pd.DataFrame(data)
        if isinstance(data, pd.DataFrame):
            # A shallow copy keeps these rows in place if the caller later sorts theirs.
            data = data.copy(deep=False)
            self.index = data.index
        elif hasattr(data, "columns") and hasattr(data, "__len__"):
            self.index = pd.RangeIndex(len(data))
        else:
            raise DataError(
                f"`data` must be a data frame or a dict of columns, not a {type(data).__name__}."
            )
        self._data = data
        self.names = list(
            (getattr(type(data), "column_names", None) and data.column_names) or data.columns
        )

    @staticmethod
    def _frame_of(data: Mapping[Any, Any]) -> pd.DataFrame:
        columns = {
            name: values
            if np.isscalar(values) or isinstance(values, pd.Series)
            else _as_series(values).array
            for name, values in data.items()
            if np.ndim(values) <= 1
        }
        lengths = {
            name: np.size(values) for name, values in columns.items() if not np.isscalar(values)
        }
        if len(set(lengths.values())) > 1:
            raise DataError(f"The columns of `data` differ in length: {lengths}.")
        return pd.DataFrame(columns, index=None if lengths else [0])

    def __len__(self) -> int:
        return len(self.index)

    def column(self, name: Any) -> pd.Series:
        """Return a column by name."""
        if name not in self.names:
            raise DataError(f"There is no column {name!r} in the data.{self.suggestion(name)}")
        if self.names.count(name) > 1:
            raise DataError(f"The data have several columns called {name!r}. Rename them.")
        return _as_series(self._data[name])

    def suggestion(self, name: Any, quote: bool = False) -> str:
        """Say which column may have been meant."""
        match = nearest(str(name), self.names)
        if len(self.names) == 1 and any(mark in str(self.names[0]) for mark in ";\t,|"):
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
        if isinstance(values, pd.Series):
            return self.align(values, what)
        if np.shape(values) == (len(self), 1):
            values = np.asarray(values)[:, 0]
        if np.shape(values) != (len(self),):
            raise DataError(
                f"{what} has shape {np.shape(values)}, but the data have {len(self)} rows. Give "
                "one value per row of the whole data, or a column name."
            )
        return _as_series(values).set_axis(self.index)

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
            return np.arange(len(self))[subset]
        values = _as_series(subset)
        if pd.api.types.infer_dtype(values.dropna(), skipna=True) == "boolean":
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
        return np.flatnonzero(self.index.isin(values))

    def frame(self, positions: Array) -> pd.DataFrame:
        """Return some rows as a pandas frame."""
        if isinstance(self._data, pd.DataFrame):
            return self._data.take(positions)
        return pd.DataFrame({name: self.column(name) for name in self.names}).take(positions)
