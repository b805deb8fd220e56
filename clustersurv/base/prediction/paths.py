"""New rows that are subjects' histories, read as a covariate path for each subject."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...core.arrays import TIE_TOLERANCE, Array
from ...core.risk_sets import tie_upper_limit
from ...core.segments import Segments
from ...core.spells import spell_problems
from ...exceptions import DataError
from ...formula.columns.table import Table, listing, some_rows
from ...formula.columns.values import as_numbers, factorize, kind_of, plain
from ...formula.design import per_row
from ...formula.expressions import Expression, required_column
from ...formula.mask import is_missing
from ...formula.new_data import MAX_PATH_CELLS, NewData, Path
from ...formula.operands import names_in
from ...formula.sample import Sample
from ...formula.time_terms import TimeGrid
from ..specification import Specification


def read_histories(
    model: Specification,
    exog: Any,
    path: Any,
    read_rows: Callable[[Any], NewData],
    conditional: bool,
    event_times: Array | None,
) -> NewData:
    """Return a row for each value of ``path``, in order of appearance, with its covariate path.

    ``read_rows`` builds the design of each start-stop row.
    """
    _check_model(model)
    sample = model._sample
    if exog is None:
        if sample.source is None:
            raise ValueError("A saved fit does not keep its data: give `path` the rows as a frame.")
        exog = sample.source.frame(sample.positions)
    table = Table(exog)
    column = table.per_row(path, "`path`")
    if (unnamed := is_missing(column, blanks=True)).any():
        raise DataError(f"`path` is missing in {some_rows(table.index, unnamed)}.")
    subjects, ids = factorize(column)
    ids = ids.rename(column.name)
    start, stop = (_read_times(sample, table, role) for role in ("entry", "time"))
    if grid := TimeGrid.of(sample, event_times):
        _check_size(len(table), "rows", len(grid.times))
    new = read_rows(exog)

    usable = new.complete & ~np.isnan(start) & ~np.isnan(stop)
    complete = np.bincount(subjects, ~usable, len(ids)) == 0
    rows = np.flatnonzero(complete[subjects])
    rows = rows[np.lexsort((start[rows], subjects[rows]))]
    designs = (np.cumsum(new.complete) - 1)[rows]
    subjects, start, stop = subjects[rows], start[rows], stop[rows]
    if len(rows) == 0:
        return replace(new.take(designs), index=ids, complete=complete, path=None)
    _check_spells(ids, subjects, start, stop)
    _check_effects(new.take(designs), ids, subjects)
    histories = Segments.of_runs(subjects)
    begins = start[histories.starts]
    if begins.any() and model._accepts.cluster_role == "random" and not conditional:
        raise DataError(
            f"The histories of {listing(ids[complete][begins > 0])} start after time zero, and "
            f"{type(model).__name__} needs the hazard before then to know the random effects of "
            "those still at risk. Start them at zero, and divide by the survival at entry."
        )
    if model._accepts.partial:
        fitted = sample.rows.time[sample.rows.status] if event_times is None else event_times
        _check_size(histories.count, "histories", len(np.unique(fitted)))

    own, ends, cells = _pieces(new, designs, start, stop)
    pieces = Segments.of_runs(subjects[own])
    width = int(pieces.sizes.max())
    _check_size(histories.count, "histories", width)
    # A shorter history repeats its last piece, with no length.
    padded = np.minimum(pieces.starts[:, None] + np.arange(width), pieces.stops[:, None] - 1)
    source = new if new.path is None else new.path.cells
    along = Path(ends[padded], source.take(cells[padded].ravel()), begins if begins.any() else None)
    last = new.take(designs[histories.stops - 1])
    return replace(last, index=ids, complete=complete, offset=None, path=along)


def _check_model(model: Specification) -> None:
    name, sample, accepts = type(model).__name__, model._sample, model._accepts
    if accepts.causes and not (sample.by_cause or sample.parts):
        raise ValueError(
            f"{name} has no curves along a `path`: they would need the covariates after a "
            "competing or terminal event. CauseSpecificCox has them."
        )
    if not accepts.entry or accepts.cluster_role == "matched":
        raise ValueError(
            f"{name} has no curves along a `path`. Fit start-stop rows with CoxPH, or with a "
            "parametric, frailty or mixed model."
        )
    if sample.design is None or not {"entry", "time"} <= set(sample.response):
        raise ValueError(
            "`path` reads each history from the response's start and stop columns, so it needs a "
            "fit from a formula with the response `Surv(start, stop, status)`."
        )


def _read_times(sample: Sample, table: Table, role: str) -> Array:
    code = sample.response[role]
    names = sorted(names_in(code))
    columns = {name: plain(required_column(name, table)) for name in names}
    values = plain(per_row(Expression(code, names).evaluate(columns), table.index, code))
    if kind_of(values) == "m" and not sample.in_days:
        raise DataError(
            f"`{code}` is a timedelta, but was a plain number in the fit. Give numbers."
        )
    return as_numbers(values, f"The time `{code}`")


def _check_size(count: int, what: str, times: int) -> None:
    if count * times > MAX_PATH_CELLS:
        raise DataError(
            f"The curves follow the covariates through {times:,} times, and {count:,} {what} of "
            f"those exceed the limit of {MAX_PATH_CELLS:,}. Predict for fewer histories at a time."
        )


def _check_spells(ids: pd.Index, subjects: Array, start: Array, stop: Array) -> None:
    found = spell_problems(subjects, start, stop, np.zeros(len(start), dtype=bool))
    faults = {
        "a negative start": start < 0,
        "an infinite stop": np.isinf(stop),
        "a row that does not stop after it starts": found.empty,
        "rows that overlap": found.overlap,
        "a gap, in which the covariates are unknown": found.gap,
    }
    for what, rows in faults.items():
        if rows.any():
            raise DataError(
                f"The histories of {listing(ids[np.unique(subjects[rows])])} have {what}. Each "
                "row must start where the one before stops; `cs.check_spells` lists those that "
                "do not."
            )


def _check_effects(rows: NewData, ids: pd.Index, subjects: Array) -> None:
    """Refuse a history whose total random effect changes, since curves average over one value."""
    parts = {"cluster": rows.groups, "covariate that has a random slope": rows.random}
    for what, values in parts.items():
        if values is not None:
            changes = (np.diff(np.atleast_2d(values)) != 0).any(axis=0) & (np.diff(subjects) == 0)
            if changes.any():
                raise DataError(
                    f"The {what} changes within the histories of "
                    f"{listing(ids[np.unique(subjects[1:][changes])])}. A curve along a `path` "
                    "needs it constant."
                )


def _pieces(new: NewData, designs: Array, start: Array, stop: Array) -> tuple[Array, Array, Array]:
    """Cut the rows where a term in time changes. Return each piece's row, end and design."""
    if new.path is None:
        return np.arange(len(stop)), stop, designs
    grid = new.path.ends
    first = np.searchsorted(grid[:-1], tie_upper_limit(start), side="right")
    last = np.searchsorted(grid[:-1], stop * (1 - TIE_TOLERANCE))
    pieces = Segments(np.maximum(last - first, 0) + 1)
    rows, interval = pieces.owner, pieces.repeat(first) + pieces.rank
    return rows, np.minimum(stop[rows], grid[interval]), designs[rows] * len(grid) + interval
