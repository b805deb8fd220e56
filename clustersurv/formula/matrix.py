"""Reading a ready-made design, at fitting and at prediction."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..exceptions import DataError
from .columns.table import Table, is_table
from .columns.values import as_numbers
from .sample import Sample


def _as_frame(exog: Any) -> pd.DataFrame:
    if isinstance(exog, pd.Series):
        return exog.to_frame()
    if is_table(exog):
        return Table(exog).frame()
    matrix = exog if isinstance(exog, np.ma.MaskedArray) else np.asarray(exog)
    if matrix.ndim not in (1, 2):
        raise DataError(f"`exog` must have rows and columns, but has shape {matrix.shape}.")
    return pd.DataFrame(matrix)


def read_matrix(exog: Any, table: Table) -> tuple[Array, list[str]]:
    """Read a ready-made design as (n, p) numbers, and name its columns as statsmodels does."""
    if exog is None:
        return np.zeros((len(table), 0)), []
    frame = _as_frame(exog)
    if isinstance(exog, pd.Series | pd.DataFrame) and table.labelled:
        frame = table.align(frame, "`exog`")
    if len(frame) != len(table):
        raise DataError(f"`exog` has {len(frame)} rows, but there are {len(table)} times.")
    matrix = np.empty(frame.shape, order="F")
    for j, (name, column) in enumerate(frame.items()):
        matrix[:, j] = as_numbers(column, f"Column {name!r} of `exog`")
    names = getattr(getattr(exog, "design_info", None), "column_names", None)
    if names is None and not isinstance(frame.columns, pd.RangeIndex):
        names = [str(name) for name in frame.columns]
    if names is None:
        names = [f"x{j + 1}" for j in range(matrix.shape[1])]
        for j in np.flatnonzero(((matrix == 1) | np.isnan(matrix)).all(axis=0))[:1]:
            names = [*names[:j], "const", *names[j:-1]]
    if len(set(names)) < len(names):
        raise DataError("`exog` has several columns of the same name. Rename them.")
    return matrix, list(names)


def table_of_matrix(data: Any, sample: Sample) -> Table:
    """Take a ready-made design by column name if it has the fitted names, else by position."""
    names = sample.covariate_names
    if isinstance(data, pd.Series) and names and set(names) <= set(map(str, data.index)):
        data = data.to_dict()
    elif not is_table(data) and (np.ndim(data) == 0 or (np.ndim(data) == 1 and len(names) > 1)):
        data = np.atleast_2d(data)
    labelled = isinstance(data, pd.Series | pd.DataFrame)
    frame = _as_frame(data)
    given = set(map(str, frame.columns)) if labelled or is_table(data) else set()
    if set(names) <= given:
        return Table(frame.rename(columns=str)[names], labelled)
    if set(names) & given:
        raise DataError(f"`exog` must have the columns {', '.join(names)}.")
    if frame.shape[1] == len(sample.input_names):
        frame = frame.iloc[:, [sample.input_names.index(name) for name in names]]
    if frame.shape[1] != len(names):
        raise DataError(
            f"`exog` has {frame.shape[1]} columns, but the model has {len(names)}: "
            f"{', '.join(names)}."
        )
    return Table(frame, labelled)
