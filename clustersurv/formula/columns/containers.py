"""A column of any library as a pandas Series that means the same.

This is not left to narwhals, whose ``to_pandas`` turns long integers beside a gap into floats and
loses the order of an Arrow dictionary, and which takes neither dicts nor record arrays.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd


def library_of(values: Any) -> str:
    """Name the package that an object comes from, without importing any."""
    return type(values).__module__.partition(".")[0]


def copies_on_write() -> bool:
    """Say whether pandas keeps edits of a frame from its shallow copies."""
    return int(pd.__version__.partition(".")[0]) >= 3


def _from_polars(values: Any) -> Any:
    dtype = values.dtype
    if type(dtype).__name__ == "Enum":
        codes = values.to_physical().cast(int).fill_null(-1).to_numpy()
        return pd.Categorical.from_codes(codes, dtype.categories.to_list(), ordered=True)
    if dtype.is_integer() and values.null_count():
        # As floats, long identifiers would merge.
        return pd.arrays.IntegerArray(values.fill_null(0).to_numpy(), values.is_null().to_numpy())
    if getattr(dtype, "time_zone", None):
        return pd.DatetimeIndex(values.to_numpy(), tz="UTC").tz_convert(dtype.time_zone)
    return values.to_numpy()


def _from_arrow(values: Any) -> pd.Series:
    if not hasattr(values.type, "ordered"):
        return values.to_pandas(integer_object_nulls=True).reset_index(drop=True)
    if hasattr(values, "chunks"):
        values = values.combine_chunks()
    # Unlike categories, a dictionary may hold a gap, or the same label twice.
    codes, labels = pd.factorize(_from_arrow(values.dictionary))
    codes = np.append(codes, -1)[values.indices.cast("int64").fill_null(-1).to_numpy()]
    return pd.Series(pd.Categorical.from_codes(codes, labels, values.type.ordered))


def _from_pandas(values: pd.Series) -> pd.Series:
    """Convert the extension types that would lose their meaning as objects or as doubles."""
    dtype = values.dtype
    if isinstance(dtype, np.dtype):
        return values
    arrow_type = getattr(dtype, "pyarrow_dtype", None)
    # Widened, a single-precision 0.1 is greater than 0.1.
    single = dtype.kind == "f" and np.float32 in [
        getattr(dtype, name, None) for name in ("numpy_dtype", "subtype")
    ]
    if arrow_type is not None and (single or dtype.kind in "mM" or hasattr(arrow_type, "ordered")):
        converted = _from_arrow(values.array.__arrow_array__())
        return converted.set_axis(values.index).rename(values.name)
    if single:
        numbers = values.to_numpy(dtype=np.float32, na_value=np.nan)
        return pd.Series(numbers, values.index, name=values.name)
    return values


def as_series(values: Any) -> pd.Series:
    """Read a Series, an array, a list or a single value."""
    if isinstance(values, pd.Series):
        return _from_pandas(values)
    library = library_of(values)
    if library == "pyarrow":
        return _from_arrow(values)
    if library == "polars":
        values = _from_polars(values)
    elif isinstance(values, list | tuple | set):
        # Left to itself, pandas makes floats of integers that have a None among them.
        ambiguous = not values or any(value is None for value in values)
        return pd.Series(list(values), dtype=object if ambiguous else None)
    elif np.ndim(values) == 0:
        values = [values]
    return _from_pandas(pd.Series(values))
