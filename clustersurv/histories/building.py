"""Start-stop rows from a table of subjects and long tables of measurements and events."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.risk_sets import tie_upper_limit
from ..core.segments import Segments, unsort
from ..exceptions import DataError, DataWarning, warn
from ..formula.columns.table import listing
from ..formula.columns.values import factorize
from ..formula.mask import is_missing
from .columns import pooled, status_on_last, taken
from .records import FollowUp, Records, Source


def start_stop(
    subjects: Any,
    id: str,
    time: str,
    status: str,
    *,
    updates: Any = None,
    events: Any = None,
    at: str | None = None,
    entry: str | None = None,
    censored: Any = None,
) -> pd.DataFrame:
    """Build (start, stop] rows from one row per subject, with measurements and recurrences.

    Fit them with the response ``Surv(start, stop, status)``.

    Parameters
    ----------
    subjects : DataFrame or dict
        One row for each subject.
    id : str
        The column that names the subject, in every table.
    time, status : str
        The columns of ``subjects`` that say when and how follow-up ended. The status may be 0/1,
        true/false, or a cause as a number or a word.
    updates : DataFrame, dict or a list of them, optional
        Columns ``id`` and ``at``; every other is a covariate. A value measured at t holds on
        (t, next], so it cannot explain an event at t. The latest at or before entry is the starting
        value, and a missing one carries the last forward. Before any value, the subject's own
        column of that name holds, or else NaN. Two different values at one time are refused.
    events : DataFrame or dict, optional
        Columns ``id`` and ``at``, with a row for each recurrence. One at the very end counts.
    at : str, optional
        The column of times in ``updates`` and ``events``, on the same scale as ``time``.
    entry : str, optional
        The column of ``subjects`` at which follow-up starts, if not at zero.
    censored : label, optional
        The value of ``status`` that means censored, which the rows before a subject's last get.

    Returns
    -------
    DataFrame
        Each subject's rows in order of time, cut at every update and event, with a new index. The
        columns are the subject's own, the covariates, ``start`` and ``stop``. ``status`` is the
        subject's on its last row, and censored on the others. With ``events``, ``event`` is 1 on
        a row that ends with one.

    Notes
    -----
    Times are all numbers, all timedeltas or all dates. Timedeltas become days. Dates need
    ``entry``, and become days since the subject's own entry.

    By default a censored row has the status 0 or false, with a warning if there are several codes
    and none is 0. Among words it has the column's own "censored", "no", "none" or "alive"; failing
    those it has "censored", with a warning.

    A ``DataWarning`` counts what is left out: unknown ids, missing times, updates at or after the
    end, events outside (entry, end], and second events at one time.

    Examples
    --------
    >>> import clustersurv as cs
    >>> subjects = {"id": [1, 2], "days": [9, 4], "died": [1, 0], "dose": [0, 0]}
    >>> doses = {"id": [1], "day": [3], "dose": [20]}
    >>> stays = {"id": [1], "day": [7]}
    >>> rows = cs.start_stop(subjects, "id", "days", "died", updates=doses, events=stays, at="day")
    >>> rows["cause"] = rows["event"] + 2 * rows["died"]
    >>> rows
       id  days  died  dose  start  stop  event  cause
    0   1     9     0     0    0.0   3.0      0      0
    1   1     9     0    20    3.0   7.0      1      1
    2   1     9     1    20    7.0   9.0      0      2
    3   2     4     0     0    0.0   4.0      0      0
    """
    own = Source.of("subjects", subjects)
    if isinstance(updates, list | tuple):
        changes = [Source.of(f"updates[{j}]", frame) for j, frame in enumerate(updates)]
    else:
        changes = [] if updates is None else [Source.of("updates", updates)]
    recurrences = [] if events is None else [Source.of("events", events)]
    if at is None and changes + recurrences:
        raise ValueError("`at=` must name the column of times in `updates` and `events`.")
    at, outcome = at or "", own.column(status)
    if len(outcome) == 0:
        raise DataError("`subjects` has no rows.")
    follow_up = FollowUp.read(own, id, time, entry, changes + recurrences, at)
    roles = {"id": id, "time": time, "status": status, "entry": entry, "at": at}
    covariates = _covariates(own, changes, roles, has_events=events is not None)
    records = [follow_up.records(source, id, at, False) for source in changes]
    records += [follow_up.records(source, id, at, True) for source in recurrences]

    cuts = _Cuts(follow_up, records)
    result = own.table.frame(cuts.subjects).reset_index(drop=True)
    result[status] = status_on_last(outcome, cuts.subjects, cuts.is_last, censored)
    for name in covariates:
        result[name] = cuts.covariate(name, own, records[: len(changes)])
    result["start"], result["stop"] = cuts.start, cuts.stop
    if recurrences:
        _query_non_events(recurrences[0], {"event", status} - {id, at}, isinstance(events, Mapping))
        result["event"] = cuts.event_column(records[-1])
    return result


def _covariates(
    own: Source, changes: Sequence[Source], roles: dict[str, Any], has_events: bool
) -> list[str]:
    """Name the updated columns, and refuse names that the result would overwrite."""
    made = {"start": roles["entry"], "stop": roles["time"]} | (
        {"event": None} if has_events else {}
    )
    for name, same in made.items():
        if name in own.table.names and name != same:
            hint = " If it is the start of follow-up, pass entry='start'." * (
                name == "start" and same is None
            )
            raise DataError(
                f"`subjects` has a column {name!r}, which the result needs for its own. Rename "
                f"it.{hint}"
            )
    names: list[str] = []
    for source in changes:
        found = [name for name in source.table.names if name not in (roles["id"], roles["at"])]
        if not found:
            raise DataError(
                f"`{source.name}` has no covariate. For a state that begins at `{roles['at']}`, "
                "give it a column of 1, and `subjects` a column of 0 with the same name."
            )
        if clashes := [name for name in found if name in made or name in roles.values()]:
            raise DataError(
                f"`{source.name}` has {listing(clashes)}, which cannot be updated: the result "
                "needs that name for the follow-up or the outcome. Drop or rename it."
            )
        names += found
    return list(dict.fromkeys(names))


def _query_non_events(events: Source, names: set[str], is_dict: bool) -> None:
    for name in sorted(names & set(events.table.names)):
        if (events.column(name).astype(object).dropna() == 0).any():
            kept = f"events[events[{name!r}] != 0]"
            if is_dict:
                kept = f"pd.DataFrame(events).loc[lambda rows: rows[{name!r}] != 0]"
            warn(
                f"Every row of `events` counts as an event, though `{name}` is 0 in some. If "
                f"those are not events, pass `{kept}`.",
                DataWarning,
            )


class _Cuts:
    """The rows that the records' times make of the follow-up, from one sort of all the records."""

    def __init__(self, follow_up: FollowUp, records: Sequence[Records]) -> None:
        self._follow_up = follow_up
        subjects = np.concatenate([np.zeros(0, np.intp), *(own.subjects for own in records)])
        times = np.concatenate([np.zeros(0), *(own.times for own in records)])
        order = np.lexsort((times, subjects))
        subjects, times = subjects[order], times[order]
        is_inside = follow_up.is_after_entry(subjects, times)
        is_inside &= follow_up.is_before_end(subjects, times)
        is_new = np.ones(len(times), dtype=bool)
        is_new[1:] = (np.diff(subjects) != 0) | (times[1:] > tie_upper_limit(times[:-1]))
        is_new[1:] |= is_inside[1:] != is_inside[:-1]
        is_cut = is_new & is_inside

        pieces = Segments(1 + np.bincount(subjects[is_cut], minlength=len(follow_up.end)))
        self.subjects = pieces.owner
        self.is_last = pieces.rank == pieces.repeat(pieces.sizes - 1)
        self.start, self.stop = follow_up.entry[self.subjects], follow_up.end[self.subjects]
        self.start[pieces.rank > 0] = self.stop[~self.is_last] = times[is_cut]

        # Of each sorted record: the latest row to have begun by then, and which time it ties with.
        self._rows, self._moments = subjects + np.cumsum(is_cut), np.cumsum(is_new)
        self._is_inside, self._times = is_inside, times
        ends = np.cumsum([len(own.times) for own in records], dtype=np.intp)
        places = np.split(unsort(np.arange(len(order)), order), ends)
        self._places = dict(zip((own.source.name for own in records), places, strict=False))

    def _ids(self, rows: Array) -> str:
        ids = self._follow_up.ids
        return f"`{ids.name}` {listing(ids.take(np.unique(self.subjects[rows])))}"

    def covariate(self, name: str, own: Source, records: Sequence[Records]) -> pd.Series:
        """Return the latest value at each row's start."""
        parts, found, initial = {}, [], np.full(len(own.table), -1)
        if name in own.table.names:
            known = ~is_missing(own.column(name), blanks=True)
            parts[own.describe(name)] = own.column(name)[known]
            initial[known] = np.arange(known.sum())
        for some in records:
            if name in some.source.table.names:
                column = some.source.column(name).take(some.positions)
                known = ~is_missing(column, blanks=True)
                parts[some.source.describe(name)] = column[known]
                found.append(self._places[some.source.name][known])
        values, places = pooled(parts), np.concatenate(found)
        source = np.full(len(self._rows), -1)
        source[places] = np.arange(len(values) - len(places), len(values))
        places = np.flatnonzero(source >= 0)
        source, rows = source[places], self._rows[places]

        codes = factorize(values)[0][source]
        clash = (np.diff(self._moments[places]) == 0) & (np.diff(codes) != 0)
        if clash.any():
            first = int(clash.argmax())
            raise DataError(
                f"`{name}` has different values at one time for {self._ids(rows[1:][clash])}: the "
                f"first are {listing(values.take(source[first : first + 2]))} at time "
                f"{self._times[places[first]]:g}. Keep one value for each subject and time."
            )
        latest = np.searchsorted(rows, np.arange(len(self.subjects)), side="right") - 1
        is_own = np.append(self.subjects[rows], -1)[latest] == self.subjects
        return taken(
            values, np.where(is_own, np.append(source, -1)[latest], initial[self.subjects])
        )

    def event_column(self, events: Records) -> Array:
        """Return 1 for the rows that end with an event, and 0 for the others."""
        places = self._places[events.source.name]
        rows = self._rows[places] - self._is_inside[places]
        repeated = np.zeros(len(events.source.table), dtype=bool)
        repeated[events.positions] = pd.Index(rows).duplicated()
        events.source.leave_out(
            repeated,
            "the subject has another event at the same time",
            " If they are separate events, give them different times.",
        )
        return np.minimum(np.bincount(rows, minlength=len(self.subjects)), 1)
