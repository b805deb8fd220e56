"""Subjects' follow-up, and the long tables of what was recorded during it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import TIE_TOLERANCE, Array
from ..core.risk_sets import tie_upper_limit
from ..exceptions import DataError, DataWarning, warn
from ..formula.columns.table import Table, is_table, listing, some_rows
from ..formula.columns.values import factorize, kind_of, plain
from ..formula.mask import is_missing
from .times import are_dates, as_dates, as_times


@dataclass(frozen=True)
class Source:
    """One of the user's tables, with the name of its argument for messages."""

    name: str
    table: Table

    @classmethod
    def of(cls, name: str, data: Any) -> Source:
        """Read an argument that must be a table."""
        if not is_table(data):
            raise DataError(
                f"`{name}` must be a data frame or a dict of columns, not a {type(data).__name__}."
            )
        return cls(name, Table(data))

    def column(self, name: str) -> pd.Series:
        """Return a column, or say which table lacks it."""
        if name not in self.table.names:
            raise DataError(f"`{self.name}` has no column {name!r}.{self.table.suggestion(name)}")
        return self.table.column(name)

    def describe(self, name: str) -> str:
        """Name a column in a message."""
        return f"`{name}` in `{self.name}`"

    def leave_out(self, rows: Array, why: str, remedy: str = "") -> None:
        """Warn of rows that are not used."""
        if rows.any():
            warn(
                f"{rows.sum()} of the {len(rows)} rows of `{self.name}` left out: {why} "
                f"({some_rows(self.table.index, rows)}).{remedy}",
                DataWarning,
            )


@dataclass(frozen=True)
class Records:
    """The usable rows of a long table."""

    source: Source
    positions: Array  # in the table
    subjects: Array
    times: Array


@dataclass(frozen=True)
class FollowUp:
    """Each subject's label and (entry, end]. The end is NaN if either time is missing."""

    ids: pd.Series
    entry: Array
    end: Array
    origin: Array | None  # the dates of entry, if the times are dates

    @classmethod
    def read(
        cls,
        subjects: Source,
        id: str,
        time: str,
        entry: str | None,
        others: Sequence[Source],
        at: str,
    ) -> FollowUp:
        """Check the subjects, and that the times of the ``others`` have the form of theirs."""
        ids, index = subjects.column(id), subjects.table.index
        if (unnamed := is_missing(ids, blanks=True)).any():
            raise DataError(f"{subjects.describe(id)} is missing in {some_rows(index, unnamed)}.")
        if (repeated := pd.Index(factorize(ids)[0]).duplicated()).any():
            raise DataError(
                f"`subjects` must have one row for each `{id}`, but has several for "
                f"{listing(ids[repeated].unique())}. Repeated measurements go in `updates`, and "
                "recurrences in `events`."
            )
        own = [(subjects, name) for name in (time, entry) if name is not None]
        columns = {s.describe(name): s.column(name) for s, name in own + [(s, at) for s in others]}
        origin, begin = None, np.zeros(len(ids))
        if are_dates(columns):
            if entry is None:
                raise DataError(
                    f"`{time}` holds dates, so `entry=` must name the column of the dates on "
                    "which follow-up began."
                )
            origin = as_dates(subjects.column(entry))
        if entry is not None:
            begin = as_times(subjects.column(entry), subjects.describe(entry), origin)
        end = as_times(subjects.column(time), subjects.describe(time), origin)
        if (negative := begin < 0).any():
            raise DataError(f"`{entry}` is negative for `{id}` {listing(ids[negative])}.")
        if (wrong := (begin >= end * (1 - TIE_TOLERANCE)) | np.isinf(end)).any():
            raise DataError(
                f"`{time}` must be finite and after {'zero' if entry is None else f'`{entry}`'}, "
                f"but is not for `{id}` {listing(ids[wrong])}. Correct or remove those subjects."
            )
        if (unknown := np.isnan(begin + end)).any():
            warn(
                f"The start or end of follow-up is missing for `{id}` {listing(ids[unknown])}. "
                "Each keeps one row, whose `stop` is missing, and gets no updates or events.",
                DataWarning,
            )
        return cls(ids, begin, np.where(unknown, np.nan, end), origin)

    def is_after_entry(self, subjects: Array, times: Array) -> Array:
        """Mask the times that come after their subjects' entry, and do not tie with it."""
        return times * (1 - TIE_TOLERANCE) > self.entry[subjects]

    def is_before_end(self, subjects: Array, times: Array) -> Array:
        """Mask the times that come before their subjects' end, and do not tie with it."""
        return times < self.end[subjects] * (1 - TIE_TOLERANCE)

    def _subjects_of(self, source: Source, id: str) -> Array:
        """Find each row's subject, or -1."""
        column = source.column(id)
        codes, labels = factorize(column)
        # As objects, 1.0 is found under 1 and a category under its label.
        known = pd.Index(self.ids.to_numpy(dtype=object), dtype=object, tupleize_cols=False)
        subjects = np.append(known.get_indexer(labels.astype(object)), -1)[codes]
        if (unknown := subjects < 0).any():
            are_text = {kind_of(plain(ids.astype(object))) == "O" for ids in (column, self.ids)}
            source.leave_out(
                unknown,
                f"`subjects` has no `{id}` {listing(column[unknown].unique())}",
                " One table has numbers and the other text: give both one type."
                * (len(are_text) > 1),
            )
        return subjects

    def records(self, source: Source, id: str, at: str, are_events: bool) -> Records:
        """Keep the events in (entry, end], or the updates before the end, and count the rest."""
        subjects = self._subjects_of(source, id)
        origin = None if self.origin is None else self.origin[subjects]
        times = as_times(source.column(at), source.describe(at), origin)
        usable = (subjects >= 0) & ~np.isnan(self.end[subjects])
        faults = {f"`{at}` is missing": np.isnan(times)}
        if are_events:
            faults["at or before entry"] = ~self.is_after_entry(subjects, times)
            faults["after the end of follow-up"] = times > tie_upper_limit(self.end[subjects])
        else:
            faults["at or after the end of follow-up"] = ~self.is_before_end(subjects, times)
        for why, rows in faults.items():
            source.leave_out(usable & rows, why)
            usable &= ~rows
        return Records(source, np.flatnonzero(usable), subjects[usable], times[usable])
