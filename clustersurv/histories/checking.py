"""Finding the faults in start-stop rows."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..base.recurrences import as_list
from ..base.report import Grid, Report, Summarised
from ..core.arrays import TIE_TOLERANCE, Array
from ..core.spells import SpellProblems, spell_problems
from ..exceptions import DataError, DataWarning, warn
from ..formula.columns.cells import parse_number
from ..formula.columns.table import Table, listing, some_rows
from ..formula.columns.values import as_codes, parse_cells
from ..formula.status import STATUS_WORDS
from .times import are_dates, as_dates, as_times

_MEANINGS = {
    "overlap": "the row starts before an earlier one stops, so that time counts twice.",
    "gap": "the row starts after the earlier ones stop. That is right if the subject was not at "
    "risk in between.",
    "empty": "the row does not stop after it starts, and models refuse it.",
    "after_terminal": "the row follows a terminal event.",
}


class SpellCheck(Summarised):
    """The faults in start-stop rows.

    Attributes
    ----------
    problems : DataFrame
        ``id``, ``row`` (the label in the data's index) and ``kind``, in the order of the data. Of
        two rows that conflict, the later in time is named. A row with two faults is listed twice.
    """

    def __init__(self, problems: pd.DataFrame, facts: list[tuple[str, str]]) -> None:
        self.problems = problems
        self._facts = facts

    def summary(self) -> Report:
        """Return the number of faults of each kind, with the first subjects that have them.

        Returns
        -------
        Summary
            With ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.

        Examples
        --------
        >>> import clustersurv as cs
        >>> rows = {"id": [1, 1], "start": [0, 2], "stop": [3, 5]}
        >>> print(cs.check_spells(rows, "id", "start", "stop").summary().title)
        Check of start-stop rows
        """
        tables, lines, notes = [Grid(self._facts)], [], []
        for kind, meaning in _MEANINGS.items():
            ids = self.problems["id"][self.problems["kind"] == kind]
            if len(ids):
                lines.append([kind, str(len(ids)), str(ids.nunique())])
                notes.append(f"{kind} (subjects {listing(ids.unique())}): {meaning}")
        if lines:
            tables.append(Grid(lines, ["", "rows", "subjects"]))
        return Report("Check of start-stop rows", tables, notes or ["No problems found."])


def check_spells(
    data: Any, id: str, start: str, stop: str, status: str | None = None, terminal: Any = None
) -> SpellCheck:
    """Find overlaps, gaps, empty rows and rows after a terminal event.

    Parameters
    ----------
    data : DataFrame or dict
        Start-stop rows, in any order.
    id, start, stop : str
        Its columns. Times are numbers, timedeltas or dates. A row that lacks one of the three is
        not checked, with a warning. A late first row is delayed entry, and not a gap.
    status : str, optional
        The column that says how each row ended.
    terminal : label or list, optional
        The values of ``status`` after which a subject can have no rows. By default the status must
        be 0/1, and every event is terminal. If events recur and none is terminal, give no status.

    Returns
    -------
    SpellCheck
        With ``problems`` and ``summary()``. The kinds are "overlap", "gap", "empty" and
        "after_terminal".

    Examples
    --------
    >>> import clustersurv as cs
    >>> rows = {"id": [1, 1, 2, 2], "start": [0, 4, 0, 6], "stop": [5, 9, 3, 8]}
    >>> cs.check_spells(rows, "id", "start", "stop").problems
       id  row     kind
    0   1    1  overlap
    1   2    3      gap
    """
    if status is None and terminal is not None:
        raise ValueError("`terminal` lists values of a column: name that column in `status=`.")
    table = Table(data)
    ids, columns = table.column(id), {f"`{name}`": table.column(name) for name in (start, stop)}
    if start == stop:
        raise ValueError(f"`start` and `stop` are both {start!r}.")
    origin = None
    if are_dates(columns):
        dates = np.concatenate([as_dates(column) for column in columns.values()])
        origin = dates[~np.isnat(dates)].min()
    begin, end = (as_times(column, what, origin) for what, column in columns.items())
    ends = np.zeros(len(table), bool) if status is None else _terminal(table, status, terminal)
    subjects = as_codes(ids)[0]
    usable = (subjects >= 0) & ~np.isnan(begin) & ~np.isnan(end)
    if not usable.any():
        raise DataError(f"No row has all of `{id}`, `{start}` and `{stop}`.")
    facts = [("Rows", str(usable.sum())), ("Subjects", str(len(np.unique(subjects[usable]))))]
    facts += [("Terminal events", str(ends[usable].sum()))] * (status is not None)
    if not usable.all():
        rows = some_rows(table.index, ~usable)
        warn(f"`{id}`, `{start}` or `{stop}` is missing in {rows}: not checked.", DataWarning)
        facts.append(("Not checked", f"{rows}, for missing values"))
    # Models also refuse a row whose ends differ by rounding alone.
    end = np.where(np.isclose(begin, end, rtol=TIE_TOLERANCE, atol=0), begin, end)
    found = spell_problems(subjects[usable], begin[usable], end[usable], ends[usable])
    faulty, kinds = np.nonzero(np.column_stack(found))
    positions = np.flatnonzero(usable)[faulty]
    problems = {
        "id": ids.array.take(positions),
        "row": table.index.to_flat_index()[positions],
        "kind": np.array(SpellProblems._fields)[kinds],
    }
    return SpellCheck(pd.DataFrame(problems), facts)


def _terminal(table: Table, status: str, terminal: Any) -> Array:
    """Mask the rows that end with a terminal event."""
    column = table.column(status)
    numbers, unreadable = parse_cells(column, STATUS_WORDS)
    labels = listing(as_codes(column)[1], 10)
    if terminal is None:
        if unreadable.any() or not np.isin(numbers[~np.isnan(numbers)], [0, 1]).all():
            raise DataError(f"`{status}` holds {labels}. Say in `terminal=` which end follow-up.")
        return numbers == 1
    ends = np.zeros(len(column), dtype=bool)
    for value in as_list(terminal):
        number = parse_number(value)
        own = column.astype(object).isin([value]).to_numpy()
        own = own if number is None else own | (numbers == number)
        # Among numbers, a code that does not occur means only that nobody died.
        if not own.any() and (number is None or unreadable.any()):
            warn(f"terminal={value!r} is not a value of `{status}`: {labels}.", DataWarning)
        ends |= own
    return ends
