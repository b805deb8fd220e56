"""Cutting rows into start-stop form."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import TIE_TOLERANCE, Array
from ..core.risk_sets import rank_times, tie_upper_limit
from ..core.segments import Segments
from ..exceptions import DataError, DataWarning, warn
from .causes import Causes
from .columns.cells import parse_number
from .columns.table import Table, some_rows
from .columns.values import as_numbers, is_dates, kind_of, plain
from .response import Response

MAX_ROWS = 20_000_000


def split_times(
    data: Any,
    time: str,
    status: str,
    at: Any = None,
    *,
    entry: str | None = None,
    start: str = "start",
    episode: str | None = None,
    censored: Any = None,
) -> pd.DataFrame:
    """Cut each row's follow-up into (start, stop] pieces, for effects that change with time.

    Fit the pieces with the response ``Surv(start, time, status)``.

    Parameters
    ----------
    data : DataFrame or dict
    time, status : str
        The columns of the response. In the result, ``time`` is each piece's end, and ``status``
        is 1 only on the last piece of a row with an event. Timedeltas become days.
    at : array_like or str, optional
        Where to cut. By default at every event time, which a Cox model needs for a covariate that
        is a smooth function of time. The result may have 20 million rows at most. The name of a
        column cuts each row at its own time, or not at all where that is missing.
    entry : str, optional
        The column of entry times, if follow-up does not start at zero.
    start : str
        The name of the column for each piece's beginning. It may be the same as ``entry``.
    episode : str, optional
        If given, the name of a column that numbers the periods between the cuts from 1. With a
        column in ``at``, it is 1 up to the row's own time and 2 after it.
    censored : label, optional
        If ``status`` holds competing causes, the value that means censored. The earlier pieces
        get it, and the last keeps the cause.

    Returns
    -------
    DataFrame
        A piece keeps its row's other columns and index label. A row with a missing time or
        status is kept whole.

    Examples
    --------
    >>> import clustersurv as cs
    >>> cs.split_times({"time": [5, 12], "status": [0, 1]}, "time", "status", at=[10])
       time  status  start
    0   5.0       0    0.0
    1  10.0       0    0.0
    1  12.0       1   10.0
    """
    if start == episode:
        raise ValueError(f"`start` and `episode` are both {start!r}. Give them different names.")
    table = Table(data)
    for name in start, episode:
        if name in table.names and (name != entry or name == episode):
            raise DataError(
                f"The data already have a column {name!r}. If it holds entry times pass "
                f"entry={name!r}; otherwise choose another name."
            )
    names = {"time": time, "status": status} | ({} if entry is None else {"entry": entry})
    columns = {role: table.column(name) for role, name in names.items()}
    causes = None if censored is None else Causes(censored)
    response = Response.read(columns, names, table.index, causes=causes)
    values, stop, event = response.values, response.values["time"], response.values["status"]
    begin = values.get("entry", np.zeros(len(stop)))
    wrong = (begin >= stop) | (begin < 0) | np.isinf(stop)
    if wrong.any():
        raise DataError(
            f"`{time}` must be finite and after the start of follow-up, but is not in "
            f"{some_rows(table.index, wrong)}."
        )
    after, before = tie_upper_limit(begin), stop * (1 - TIE_TOLERANCE)
    is_own = isinstance(at, str) and (at in table.names or parse_number(at) is None)
    if is_own:
        cuts = _own_cuts(table, at, time, response.in_days)
        first, last = (cuts <= after).astype(np.intp), (cuts < before).astype(np.intp)
    else:
        given = stop[(event > 0) & ~np.isnan(stop)] if at is None else at
        cuts = _common_cuts(given, time, response.in_days)
        first, last = np.searchsorted(cuts, after, side="right"), np.searchsorted(cuts, before)
    counts = np.where(np.isnan(stop + event + begin), 0, np.maximum(last - first, 0)) + 1
    if counts.sum() > MAX_ROWS:
        raise DataError(
            f"Splitting would give {counts.sum():,} rows, and the limit is {MAX_ROWS:,}. Give "
            "fewer cut points in `at`."
        )
    pieces = Segments(counts)
    period = pieces.repeat(first) + pieces.rank
    is_last = pieces.rank == pieces.repeat(counts - 1)
    if is_own:
        lower = upper = pieces.repeat(cuts)
    else:
        edges = np.append(cuts, np.nan)
        lower, upper = edges[period - 1], edges[period]
    result = table.frame(pieces.owner).copy()
    result[time] = np.where(is_last, pieces.repeat(stop), upper)
    ended = np.where(is_last, pieces.repeat(event), 0)
    if response.causes is None:
        result[status] = ended if np.isnan(ended).any() else ended.astype(int)
    else:
        labels = pd.Series([censored, *response.causes])
        result[status] = labels.reindex(np.nan_to_num(ended, nan=-1).astype(int)).to_numpy()
    result[start] = np.where(pieces.rank == 0, pieces.repeat(begin), lower)
    if episode is not None:
        result[episode] = period + 1
    return result


def check_time_unit(
    values: pd.Series, name: str, time: str, in_days: bool, *, refuse: bool = False
) -> None:
    """Warn of timedeltas beside a response's ``time`` that is a plain number, or refuse them."""
    if in_days or kind_of(plain(values)) != "m":
        return
    if refuse:
        raise DataError(_mixed_units(name, time))
    warn(f"{_mixed_units(name, time)} `{name}` is read in days.", DataWarning)


def _mixed_units(duration: str, number: str) -> str:
    return (
        f"`{duration}` is a timedelta but `{number}` is a plain number, whose unit is unknown. "
        "Give both as plain numbers in one unit, or both as timedeltas."
    )


def _common_cuts(at: Any, time: str, in_days: bool) -> Array:
    given = pd.Series(list(at) if np.ndim(at) else [at])
    check_time_unit(given, "at", time, in_days)
    cuts = as_numbers(given, "`at`")
    if np.isnan(cuts).any():
        raise ValueError("`at` has a missing value. For a time of each row's own, name a column.")
    return rank_times(cuts)[2]


def _own_cuts(table: Table, at: str, time: str, in_days: bool) -> Array:
    column = plain(table.column(at))
    if column.notna().any() and not is_dates(column):
        check_time_unit(column, at, time, in_days, refuse=True)
        if in_days and kind_of(column) != "m":
            raise DataError(_mixed_units(time, at))
    return as_numbers(column, f"The time `{at}`")
