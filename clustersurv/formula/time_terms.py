"""Terms computed from the response's own time, which make an effect change during follow-up."""

from __future__ import annotations

import ast
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array, paired_keys
from ..core.risk_sets import rank_times, tie_upper_limit
from ..exceptions import DataError, DataWarning, FormulaError, warn
from .columns.values import plain
from .design import per_row
from .expressions import Expression, find_column
from .parse import syntax_tree
from .sample import Sample


@lru_cache(maxsize=1024)
def _names(code: str) -> frozenset[str]:
    """Find the names in an expression that may be columns."""
    names, functions = set(), {"np", "pd"}
    for node in ast.walk(syntax_tree(code)):
        match node:
            case ast.Call(ast.Name("Q"), [ast.Constant(value=str(name))]):
                names.add(name)
                functions.add("Q")
            case ast.Call(ast.Name(name)):
                functions.add(name)
            case ast.Name(name):
                names.add(name)
    return frozenset(names - functions)


def _expressions(sample: Sample) -> list[Expression]:
    design = sample.design
    if design is None:
        return []
    return [f.expression for f in design.factors.values()] + design.offsets + design.strata


def _columns_of(sample: Sample, role: str, with_entry: bool = False) -> set[str]:
    """Name the columns behind a part of the response. Those of the entry are not the outcome."""
    if sample.design is None or role not in sample.response:
        return set()
    names = set(_names(sample.response[role]))
    if role != "entry" and not with_entry and "entry" in sample.response:
        names -= _names(sample.response["entry"])
    if len(names) > 1 and sample.source is not None:
        names = {name for name in names if find_column(name, sample.source) is not None}
    return names


def _using(sample: Sample, role: str) -> list[Expression]:
    """Find the terms that use all those columns: `end - begin` is the outcome, and `begin` not."""
    names = _columns_of(sample, role)
    return [e for e in _expressions(sample) if names and names <= set(e.columns)]


def _fitted_columns(sample: Sample, names: Any, rows: Array) -> dict[str, pd.Series] | None:
    """Return some of the fitted rows as they were given, if the input has these columns."""
    table = sample.source
    if table is None or sample.positions is None:
        return None
    found = {name: find_column(name, table) for name in names}
    if None in found.values():
        return None
    return {
        name: plain(table.column(column).take(sample.positions[rows])).reset_index(drop=True)
        for name, column in found.items()
    }


def _leaks(sample: Sample, expression: Expression, sets: Array) -> bool:
    """Say whether a row's value differs from the one it would have at an event that it outlives."""
    rows = sample.rows
    events = np.flatnonzero(rows.status)
    keys, position = np.unique(paired_keys(sets[events], rows.time[events]), return_index=True)
    entry = np.full(len(rows), -1.0) if rows.entry is None else tie_upper_limit(rows.entry)
    first = np.searchsorted(keys, paired_keys(sets, entry), side="right")
    stop = np.searchsorted(
        paired_keys(keys.real, tie_upper_limit(keys.imag)), paired_keys(sets, rows.time)
    )
    outliving = np.flatnonzero(first < stop)
    if len(outliving) == 0:
        return False
    own = _fitted_columns(sample, expression.columns, outliving)
    if own is None:
        return True

    def values(columns: Mapping[str, Any]) -> Array:
        index = pd.RangeIndex(len(outliving))
        return np.asarray(per_row(expression.evaluate(columns), index, expression.code, True))

    fitted = values(own)
    for event in first[outliving], stop[outliving] - 1:
        earlier = _fitted_columns(sample, _columns_of(sample, "time"), events[position[event]])
        try:
            if (values(own | (earlier or {})) != fitted).any():
                return True
        except (DataError, FormulaError):
            return True
    return False


def _remedy(sample: Sample, how: str) -> str:
    table, response = sample.source, sample.response
    if "time" not in response:
        return "Remove it from the formula."
    taken = [] if table is None else table.names
    columns = {}
    for role, code in response.items():
        bare = [n for n in _names(code) if code in (n, f"Q('{n}')", f'Q("{n}")') and n in taken]
        columns[role] = bare[0] if bare else None
    start = columns.get("entry") or next(
        n for i in range(99) if (n := "start" + "_" * i) not in taken
    )
    if None in columns.values() or "status" not in columns:
        advice = (
            "put the times and the status in columns of their own, cut the rows at every event "
            "time with `split_times`, and fit the pieces with `Surv(start, time, status)`"
        )
    else:
        options = f", entry={start!r}" * ("entry" in columns)
        options += f", start={start!r}" * (start != "start")
        advice = (
            "cut the rows at every event time with "
            f"`cs.split_times(data, {columns['time']!r}, {columns['status']!r}{options})`, and fit "
            f"the pieces with `Surv({response.get('entry', start)}, {response['time']}, "
            f"{response['status']})`"
        )
    return (
        f"For an effect that changes with time, {advice}{how}. A step function of time needs "
        "cuts at its steps only."
    )


def check_time_terms(sample: Sample, matched: bool, how: str) -> Sample:
    """Warn of terms that leak the outcome, and keep what predictions need to follow the rest.

    ``how`` ends the remedy, with what else the model needs in order to take start-stop rows.
    """
    leaking = _using(sample, "lower") + _using(sample, "upper")
    for expression in _using(sample, "time"):
        rows, is_stratum = sample.rows, sample.design and expression in sample.design.strata
        sets = rows.sets if matched else rows.stratum_codes
        if _leaks(sample, expression, sets * (not is_stratum)):
            leaking.append(expression)
    if leaking:
        codes = list(dict.fromkeys(f"`{expression.code}`" for expression in leaking))
        uncut = "" if sample.rows.entry is None else " on rows that are not cut at every event time"
        message = (
            f"{', '.join(codes)} {'use' if codes[1:] else 'uses'} `{sample.time_name}`{uncut}: "
            "that is the outcome itself, so the estimates mean nothing. " + _remedy(sample, how)
        )
        if message not in sample.caveats:
            warn(message, DataWarning)
            sample = replace(sample, caveats=[*sample.caveats, message])
    grid = _grid_of_rows(sample)
    return (
        sample
        if grid is None
        else replace(sample, model_constants=sample.model_constants | {"grid": vars(grid)})
    )


@dataclass(frozen=True)
class TimeGrid:
    """The times at which a subject's covariates may change, and the time columns' values there."""

    times: Array
    columns: dict[str, pd.Series]

    @classmethod
    def of(cls, sample: Sample, event_times: Array | None = None) -> TimeGrid | None:
        """Return the grid of a fit whose terms change with time, and None for any other.

        ``event_times`` serve for a fit that release 0.1 saved without its rows.
        """
        if "grid" in sample.model_constants:
            return cls(**sample.model_constants["grid"])
        grid = _grid_of_rows(sample)
        if grid is None and sample.rows.entry is not None and _using(sample, "time"):
            name = sample.response["time"]
            is_plain = name.isidentifier() and not sample.in_days and not _using(sample, "entry")
            if event_times is not None and is_plain:
                return cls(event_times, {name: pd.Series(event_times)})
            raise ValueError(
                f"`{_using(sample, 'time')[0].code}` changes with time, and this fit cannot work "
                "out its value at other times, so it has no curves. Fit the model again, with "
                "the times in plain columns of the data."
            )
        return grid


def _grid_of_rows(sample: Sample) -> TimeGrid | None:
    rows = sample.rows
    if rows.entry is None or len(rows) == 0 or "time" not in sample.response:
        return None
    if not _using(sample, "time") and not _using(sample, "entry"):
        return None
    entries, roles = rank_times(rows.entry)[2], ["time"] * bool(_using(sample, "time"))
    following = np.append(entries, np.inf)[
        np.searchsorted(entries, tie_upper_limit(rows.entry), "right")
    ]
    # Where all who are at risk together began together, a piece's start is a function of time.
    # Otherwise it is a fact about the subject, such as the age at entry.
    if (
        _using(sample, "entry")
        and len(entries) > 1
        and (rows.time <= tie_upper_limit(following)).all()
    ):
        roles.append("entry")
    # A time such as `age + follow_up` does not fix the values of its columns.
    if not roles or len(_columns_of(sample, "time", with_entry=True)) != 1:
        return None
    order, ranks, times = rank_times(rows.time)
    wanted = np.isin(times, rows.entry) | (np.bincount(ranks, rows.status[order]) > 0)
    wanted[-1] = True
    chosen = order[np.searchsorted(ranks, np.flatnonzero(wanted))]
    columns = _fitted_columns(sample, [n for r in roles for n in _columns_of(sample, r)], chosen)
    if columns is None:
        # Without the input, as in a file from release 0.1, only a plain column can be rebuilt.
        if sample.in_days or not all(sample.response[r].isidentifier() for r in roles):
            return None
        columns = {sample.response[r]: pd.Series(getattr(rows, r)[chosen]) for r in roles}
    return TimeGrid(times[wanted], columns)
