"""The rows over which predictions are averaged, and the values that a column is set to."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...core.arrays import Array
from ...core.spells import count_continuations
from ...exceptions import DataError
from ...formula.columns.table import Table, listing, nearest, some_rows
from ...formula.columns.values import as_codes, as_numbers, kind_of, look_up, plain
from ...formula.expressions import find_column
from ...formula.operands import names_in
from ...formula.reading import read_column
from ...formula.sample import Sample
from ..estimate import Caveat
from ..recurrences import first_rows, subjects_of
from ..simulation.refill import fitted_frame

_MOST_VALUES = 10


@dataclass(frozen=True)
class Population:
    """The rows of positive weight, with the columns that the formula reads."""

    frame: pd.DataFrame
    weights: Array
    fitted: Array | None  # their places among the fitted rows; None if the user gave the rows
    term: Any  # the column's name in the frame
    values: pd.Series  # in the column's own dtype
    given: dict[str, Any]  # what a prediction needs besides the formula's columns
    caveats: list[Caveat]

    @classmethod
    def read(cls, sample: Sample, term: Any, values: Any, data: Any, weights: Any) -> Population:
        """Check the arguments of ``standardize``."""
        names = _check_term(sample, term)
        own = Table(fitted_frame(sample))
        table = own if data is None else Table(data)
        lost = [name for name in names if name != term and find_column(name, own) is None]
        if data is None and lost:
            raise DataError(
                f"A saved result keeps `{lost[0]}` only as the formula transformed it. Fit the "
                "model again, or give the population as `data=`."
            )
        found = find_column(term, own)
        values, caveats = _read_values(None if found is None else own.column(found), term, values)
        if len(table) == 0:
            raise DataError("`data` has no rows.")
        shares = sample.rows.case_weights if data is None else np.ones(len(table))
        has_subjects = data is None and "terminal" in sample.rows.extras
        if has_subjects:
            # A subject counts once, however many events it has.
            first = first_rows(subjects_of(sample)[0], sample.rows.entry_times)
            shares = shares * np.bincount(first, minlength=len(shares))
        if weights is not None:
            read = table.per_row(weights, "`weights`") if data is not None else None
            column = read_column(weights, sample, "`weights`") if read is None else read
            shares = shares * _read_weights(column)
        kept, given = np.flatnonzero(shares), {}
        if len(kept) == 0:
            raise DataError("`weights` is zero in the first row of every subject.")
        member = sample.extra_columns.get("member")
        if data is None and sample.by_member and member != term:
            given["member"] = sample.labels["member"][sample.rows.extras["member"][kept]].to_numpy()
        has_starts = data is None and not has_subjects and sample.rows.entry is not None
        rows = sample.rows.without_covariates().take(kept) if has_starts else None
        if rows is not None and count_continuations(rows.groups, rows.entry_times, rows.time):
            message = (
                "Rows join end to start, so the average counts a subject once for each of its "
                "rows. Give the population as `data=`, with one row for each subject."
            )
            caveats.append(Caveat("bias", message))
        columns = [c for name in names if (c := find_column(name, table)) is not None]
        frame = (
            table.frame(kept) if len(columns) < len(names) else table.frame()[columns].take(kept)
        )
        name = find_column(term, table) or term
        return cls(
            frame, shares[kept], kept if data is None else None, name, values, given, caveats
        )

    @property
    def labels(self) -> pd.Index:
        """The values as they are shown: a 0/1 column with gaps is stored as floats."""
        values = self.values.tolist()
        if all(isinstance(v, float) and v.is_integer() and abs(v) < 1e15 for v in values):
            values = [int(v) for v in values]
        return pd.Index(values, name=self.term, tupleize_cols=False)

    def under(self, position: int) -> pd.DataFrame:
        """Return the rows with the column set to one of the values."""
        frame = self.frame.copy(deep=False)
        frame[self.term] = self.values.array.take(np.full(len(frame), position))
        return frame


def _check_term(sample: Sample, term: Any) -> list[str]:
    """Refuse a term that cannot be set, and name the columns that predictions read."""
    if sample.design is None:
        raise ValueError(
            "`standardize` rebuilds the design from the formula, and this model was built from "
            "arrays. Build it with `from_formula`."
        )
    expressions = sample.design.expressions()
    names = list(dict.fromkeys(name for e in expressions for name in e.columns))
    if sample.by_member and "member" in sample.extra_columns:
        names = list(dict.fromkeys([*names, sample.extra_columns["member"]]))
    if not isinstance(term, str) or term not in names:
        inner = [e.columns[0] for e in expressions if e.code == str(term) and e.columns]
        match = inner[0] if inner else nearest(str(term), names)
        raise ValueError(
            f"{term!r} is not a column among the formula's terms, which use "
            f"{listing(names, 12) or 'none'}." + (f" Did you mean {match!r}?" if match else "")
        )
    if any(term in names_in(code) for role, code in sample.response.items() if role != "entry"):
        raise ValueError(f"`{term}` is part of the response, so it cannot be set. Use `times`.")
    for expression in expressions:
        if expression.pools_rows and term in expression.columns:
            raise ValueError(
                f"`{expression.code}` depends on all the rows, so it loses its meaning once "
                f"`{term}` is the same in each. Use center() or standardize() in the formula, or "
                "compute the column beforehand."
            )
    return names


def _read_values(
    column: pd.Series | None, term: str, values: Any
) -> tuple[pd.Series, list[Caveat]]:
    """Return the values in the dtype of the fitted column, which a saved result may lack."""
    if values is not None:
        if np.ndim(values) > 1:
            raise ValueError("`values` must be one value or a flat list of them.")
        values = plain(pd.Series(list(values) if pd.api.types.is_list_like(values) else [values]))
        if values.empty or (as_codes(values)[0] < 0).any() or not values.is_unique:
            raise ValueError(f"`values` must list values of `{term}`, each once and none missing.")
    if column is None:
        if values is None:
            raise ValueError(f"A saved result does not keep the values of `{term}`. Give `values`.")
        return values, []
    codes, seen = as_codes(column)
    if values is None and len(seen) > _MOST_VALUES:
        raise ValueError(
            f"`{term}` has {len(seen)} distinct values. Choose some, as in "
            f"`values=[{listing(seen[[len(seen) // 4, 3 * len(seen) // 4]])}]`."
        )
    # A column of two numbers, such as 0 and 1, holds labels and not a quantity.
    if values is None or len(seen) <= 2 or kind_of(plain(column)) not in "iuf":
        wanted = np.arange(len(seen)) if values is None else look_up([values], seen, f"`{term}`")
        return column.iloc[[int(np.argmax(codes == code)) for code in wanted]], []
    numbers = as_numbers(values, "`values`")
    outside = (numbers < seen.min()) | (numbers > seen.max())
    message = (
        f"`{term}` runs from {seen.min():g} to {seen.max():g} in the fitted rows, so the results "
        f"for {listing(values[outside])} are extrapolated."
    )
    values = values if kind_of(values) in "iuf" else pd.Series(numbers)
    return values, [Caveat("data", message)] if outside.any() else []


def _read_weights(column: pd.Series) -> Array:
    weights = as_numbers(column, "`weights`")
    if (invalid := ~(np.isfinite(weights) & (weights >= 0))).any():
        raise DataError(
            f"`weights` is missing, negative or infinite in {some_rows(column.index, invalid)}. "
            "A weight of zero leaves a row out."
        )
    if not weights.any():
        raise DataError("`weights` is zero in every row, which leaves nothing to average.")
    return weights
