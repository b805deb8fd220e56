"""Terms computed from the response's own time, which make an effect change during follow-up."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array, paired_keys
from ..core.risk_sets import rank_times, tie_upper_limit
from ..exceptions import DataError, DataWarning, FormulaError, warn
from .columns.values import parse_number, plain
from .design import per_row
from .expressions import Expression, find_column
from .operands import names_in, subtracted_names
from .parse import column_name
from .sample import Sample

#: The bias, in standard errors, that is tolerated from holding a term constant on each piece.
_MOST_BIAS = 0.25
#: The fraction of a piece that approximates the instant after its start.
_JUST_AFTER = 1e-3
_UNCUT = " on rows that are not cut at every event time"


def _expressions(sample: Sample) -> list[Expression]:
    return sample.design.expressions() if sample.design else []


def _columns_of(sample: Sample, role: str, with_entry: bool = False) -> set[str]:
    """Name the columns behind a part of the response. Those of the entry are not the outcome."""
    if sample.design is None or role not in sample.response:
        return set()
    names = set(names_in(sample.response[role]))
    if role != "entry" and not with_entry and "entry" in sample.response:
        names -= names_in(sample.response["entry"])
    if len(names) > 1 and sample.source is not None:
        names = {name for name in names if find_column(name, sample.source) is not None}
    return names


def _using(sample: Sample, role: str, among: list[Expression] | None = None) -> list[Expression]:
    """Find the terms that use the outcome: in `end - begin` that is `end`, and not `begin`.

    In `age + follow_up` it is both columns together, and in `np.minimum(time, limit)` any column
    that is the time of most events.
    """
    names = _columns_of(sample, role)
    if len(names) > 1:
        names = names - subtracted_names(sample.response[role]) or names
    return [
        e
        for e in (_expressions(sample) if among is None else among)
        if (used := names & set(e.columns))
        and (used == names or any(_is_event_time(sample, name) for name in used))
    ]


def terms_of_time(sample: Sample) -> list[str]:
    """Name the expressions that are computed from the response's own time."""
    return list(dict.fromkeys(expression.code for expression in _using(sample, "time")))


def _is_event_time(sample: Sample, name: str) -> bool:
    """Say whether a column is the time, in any unit, for most of the first few events."""
    events = np.flatnonzero(sample.rows.status & (sample.rows.time > 0))[:1000]
    columns = _fitted_columns(sample, [name], events)
    if columns is None or len(events) == 0:
        return False
    cells = (
        columns[name] / pd.Timedelta(days=1) if columns[name].dtype.kind == "m" else columns[name]
    )
    ratios = np.array([parse_number(cell) for cell in cells], float) / sample.rows.time[events]
    middle = np.sort(ratios)[len(ratios) // 2]
    return bool(middle > 0 and np.isclose(ratios, middle, atol=0).mean() > 0.5)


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


def _differs(expression: Expression, own: Mapping[str, Any], other: Mapping[str, Any]) -> bool:
    """Say whether any row's value changes when some columns are replaced by ``other``."""
    index = next(iter(own.values())).index
    try:
        first, second = (
            np.asarray(per_row(expression.evaluate(columns), index, expression.code, True))
            for columns in (own, {**own, **other})
        )
    except (DataError, FormulaError):
        return True
    return bool((first != second).any())


def _leaks(sample: Sample, expression: Expression, sets: Array) -> bool:
    """Say whether a row's value would differ at an earlier event at which it is at risk."""
    rows = sample.rows
    events = np.flatnonzero(rows.status)
    keys, position = np.unique(paired_keys(sets[events], rows.time[events]), return_index=True)
    entry = np.full(len(rows), -1.0) if rows.entry is None else tie_upper_limit(rows.entry)
    first = np.searchsorted(keys, paired_keys(sets, entry), side="right")
    stop = np.searchsorted(
        paired_keys(keys.real, tie_upper_limit(keys.imag)), paired_keys(sets, rows.time)
    )
    at_risk = np.flatnonzero(first < stop)
    if len(at_risk) == 0:
        return False
    own = _fitted_columns(sample, expression.columns, at_risk)
    times = _columns_of(sample, "time")
    return own is None or any(
        _differs(expression, own, _fitted_columns(sample, times, events[position[event]]) or {})
        for event in (first[at_risk], stop[at_risk] - 1)
    )


def _within_pieces(sample: Sample, fraction: float, period: float | None) -> dict[str, Any] | None:
    """Return the time's columns part of the way through each row, or at the end of that period."""
    rows, ends = sample.rows, _columns_of(sample, "time")
    starts = _columns_of(sample, "entry") - _columns_of(sample, "time", with_entry=True)
    columns = _fitted_columns(sample, ends | starts, np.arange(len(rows)))
    if (
        columns is None
        or len(starts) > 1
        or any(c.dtype.kind not in "iufmM" for c in columns.values())
    ):
        return None
    length = rows.time - rows.entry_times
    left: Any = 1 - fraction
    if period:
        left = (rows.time - period * np.ceil((rows.time - left * length) / period)) / length
        left[np.abs(left) < _JUST_AFTER**2] = 0
    start = [columns[name] for name in starts]
    moved = {n: columns[n] - left * (columns[n] - start[0] if start else columns[n]) for n in ends}
    # A spline has no value outside the fitted range.
    return {n: column.clip(columns[n].min(), columns[n].max()) for n, column in moved.items()}


def _changing_within_pieces(sample: Sample, period: float | None) -> list[Expression]:
    """Find the terms that a full likelihood cannot hold at their value at each piece's end.

    A piece that ends at an event takes its value from the event's time. That does no harm if the
    term is constant on each piece, or if the pieces are short.
    """
    using, rows, design = _using(sample, "time"), sample.rows, sample.design
    if not using or design is None or rows.entry is None:
        return using
    own = _fitted_columns(
        sample, {name for e in design.expressions() for name in e.columns}, np.arange(len(rows))
    )
    early, middle = (_within_pieces(sample, fraction, period) for fraction in (_JUST_AFTER, 0.5))
    if own is None or early is None or middle is None:
        return using
    changing = [e for e in using if _differs(e, own, early) or _differs(e, own, middle)]
    if not changing or any(e in design.strata for e in changing):
        return changing
    try:
        designs = [_design_and_offsets(sample, own | times) for times in (early, middle, {})]
    except (DataError, FormulaError):
        return changing
    return [] if _bias(sample, *designs) <= _MOST_BIAS else changing


def _design_and_offsets(sample: Sample, columns: Mapping[str, Any]) -> Array:
    design, index = sample.design, pd.RangeIndex(len(sample))
    assert design is not None
    values = {code: factor.evaluate(columns, index) for code, factor in design.factors.items()}
    offsets = [per_row(e.evaluate(columns), index, e.code) for e in design.offsets]
    return np.vstack([design.matrix(values, len(index), sample.covariate_names), *offsets])


def _bias(sample: Sample, early: Array, middle: Array, end: Array) -> float:
    """Approximate the bias, in standard errors, from using the design at each piece's end.

    The score errs by b = sum of w (end - mean over the piece), where w is the pooled Nelson-Aalen
    hazard of the piece. This returns sqrt(b' I^-1 b), with log time standing for the baseline in
    the information I.
    """
    rows = sample.rows
    times, events = np.unique(rows.time[rows.status], return_counts=True)
    entered, left = (np.searchsorted(np.sort(t), times) for t in (rows.entry_times, rows.time))
    cumhaz = np.append(0, np.cumsum(events / (entered - left)))
    before, after = (np.searchsorted(times, t, "right") for t in (rows.entry_times, rows.time))
    weights = cumhaz[after] - cumhaz[before]
    mean = (early + 4 * middle + end) / 6  # Simpson's rule
    if not np.isfinite(mean).all():
        return np.inf
    error = np.append((end - mean) @ weights, 0)
    columns = np.vstack([end, np.log(rows.time)])
    information = weights.sum() * np.cov(columns - columns[:, :1], aweights=weights, ddof=0)
    scale = np.sqrt(np.diag(information))
    scale[scale == 0] = 1
    inverse = np.linalg.pinv(information / np.outer(scale, scale), 1e-10)
    return float(np.sqrt(abs(error / scale @ inverse @ (error / scale))))


def _remedy(sample: Sample, how: str = "", censored: Any = 0) -> str:
    table, response = sample.source, sample.response
    if "time" not in response:
        return "Remove it from the formula."
    taken = [] if table is None else table.names
    names = {role: column_name(code) for role, code in response.items()}
    columns = {role: name if name in taken else None for role, name in names.items()}
    start = columns.get("entry") or next(
        n for i in range(99) if (n := "start" + "_" * i) not in taken
    )
    if None in columns.values() or "status" not in columns:
        advice = (
            "put the times and the status in columns of their own, write the term with that time, "
            "cut the rows at every event time with `split_times`, and use the pieces with "
            "`Surv(start, time, status)`"
        )
    else:
        options = f", entry={start!r}" * ("entry" in columns)
        options += f", start={start!r}" * (start != "start")
        if "cause" in sample.labels:
            options += f", censored={0 if censored is None else censored!r}"
            how += " and censored=0" * (censored is None)
        advice = (
            "cut the rows at every event time with "
            f"`cs.split_times(data, {columns['time']!r}, {columns['status']!r}{options})`, and use "
            f"the pieces with `Surv({response.get('entry', start)}, {response['time']}, "
            f"{response['status']})`"
        )
    return (
        f"For an effect that changes with time, {advice}{how}. A step function of time needs "
        "cuts at its steps only, in any model that takes start-stop rows."
    )


def _leaking_at_events(
    sample: Sample, matched: bool, among: list[Expression] | None = None
) -> list[Expression]:
    """Find the terms that are wrong for a method that compares rows within risk sets."""
    rows, strata = sample.rows, sample.design.strata if sample.design else []
    return [
        e
        for e in _using(sample, "time", among)
        if _leaks(sample, e, (rows.sets if matched else rows.stratum_codes) * (e not in strata))
    ]


def _with_caveat(sample: Sample, leaking: list[Expression], where: str, remedy: str) -> Sample:
    codes = list(dict.fromkeys(f"`{expression.code}`" for expression in leaking))
    message = (
        f"{', '.join(codes)} {'use' if codes[1:] else 'uses'} `{sample.time_name}`"
        f"{'' if sample.rows.entry is None else where}: that is the outcome itself, so the "
        f"results are biased and may mean nothing. {remedy}"
    )
    if message in sample.caveats:
        return sample
    warn(message, DataWarning)
    return replace(sample, caveats=[*sample.caveats, message])


def check_groups(sample: Sample, groups: list[Expression]) -> Sample:
    """Warn of the groups and strata of a curve or test that are computed from the outcome."""
    among = groups + _expressions(sample)
    leaking = _using(sample, "lower", among) + _using(sample, "upper", among)
    leaking += _leaking_at_events(sample, False, among)
    remedy = "Form the groups from what is known at the start of each row."
    return _with_caveat(sample, leaking, _UNCUT, remedy) if leaking else sample


def check_new_rows(fitted: Sample, outcomes: Sample, matched: bool) -> None:
    """Warn if a fit's terms leak the outcome of new rows, whose response is in ``outcomes``."""
    sample = replace(outcomes, design=fitted.design)
    if leaking := _leaking_at_events(sample, matched):
        _with_caveat(sample, leaking, _UNCUT, _remedy(sample))


def check_time_terms(
    sample: Sample, matched: bool, *, partial: bool, period: float | None = None, censored: Any = 0
) -> Sample:
    """Warn of terms that leak the outcome, and keep what predictions need to follow the rest.

    A ``partial`` likelihood needs the terms at the event times only. Any other needs them at all
    times, or at the end of each ``period`` if time is discrete.
    """
    leaking = _using(sample, "lower") + _using(sample, "upper")
    if partial:
        leaking += _leaking_at_events(sample, matched)
    else:
        leaking += _changing_within_pieces(sample, period)
    if leaking:
        where = _UNCUT if partial else " and changes within the rows"
        how = "" if partial else " in CoxPH, MatchedCox or FrailtyCox (not in this model)"
        sample = _with_caveat(sample, leaking, where, _remedy(sample, how, censored))
    if grid := _grid_of_rows(sample):
        return replace(sample, model_constants=sample.model_constants | {"grid": vars(grid)})
    return sample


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
    later = np.searchsorted(entries, tie_upper_limit(rows.entry), "right")
    shares_cuts = (rows.time <= tie_upper_limit(np.append(entries, np.inf)[later])).all()
    # Where all who are at risk together began together, a piece's start is a function of time.
    # Otherwise it is a fact about the subject, such as the age at entry.
    if _using(sample, "entry") and len(entries) > 1 and shares_cuts:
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
