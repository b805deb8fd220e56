"""The one row mask: which rows are in use, and why the others were dropped."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..exceptions import DataError, FormulaError
from .columns.short_text import python_objects
from .columns.table import Table, is_mask, listing, some_rows
from .columns.values import as_codes, as_numbers, joint_codes, plain
from .expressions import Expression, required_column
from .operands import compared_names, quoted

MISSING = "missing values"


@dataclass(frozen=True)
class Extra:
    """A model's own per-row argument, such as the member of a pair."""

    values: Any
    is_label: bool


@dataclass
class Parts:
    """Everything evaluated on the current rows, with what turned out to be missing."""

    index: pd.Index
    gaps: dict[str, Array] = field(default_factory=dict)
    numbers: dict[str, Array] = field(default_factory=dict)
    labels: dict[str, pd.Index] = field(default_factory=dict)

    def add_numbers(self, part: str, values: pd.Series, what: str) -> None:
        numbers = as_numbers(values, what)
        self.check_finite(numbers[None], what)
        self.numbers[part] = self.numbers.get(part, 0.0) + numbers

    def check_finite(self, numbers: Array, what: str) -> None:
        with np.errstate(all="ignore"):
            if np.isfinite(numbers.sum()):
                return
        self.gaps[what] = np.isnan(numbers).any(axis=0)
        infinite = np.isinf(numbers).any(axis=0)
        if infinite.any():
            raise DataError(
                f"{what} is infinite in {some_rows(self.index, infinite)}. Correct those rows, or "
                "leave them out with `subset=`."
            )

    def add_labels(self, part: str, columns: list[pd.Series], names: list[str]) -> None:
        self.numbers[part], self.labels[part] = joint_codes(columns, names)
        self.gaps[f"`{':'.join(names)}`"] = self.numbers[part] < 0


class RowMask:
    """The rows still in use. Every reason to drop a row goes through here."""

    def __init__(
        self, table: Table, subset: Any, missing: str, namespace: Mapping[str, Any] | None = None
    ) -> None:
        if missing not in ("drop", "raise", "none"):
            raise ValueError(f"missing must be 'drop' or 'raise', not {missing!r}.")
        table.detach()
        self.table = table
        self._subset_caveats: list[str] = []
        #: The rows in which a column that `subset` compares is missing.
        self._subset_gaps: dict[str, Array] = {}
        if isinstance(subset, str):
            subset = self._evaluate_subset(subset, namespace or {})
        self.may_drop = missing == "drop"
        self.positions = np.arange(len(table)) if subset is None else table.subset_positions(subset)
        self.dropped: dict[str, int] = {}
        #: The codes and labels of the text columns that were searched for blanks, and their rows.
        self._text: dict[Any, tuple[Array, pd.Index, Array]] = {}
        if len(self.positions) == 0:
            cause = "The data have no rows." if subset is None else "`subset` leaves no rows."
            raise DataError(" ".join([cause, *self._subset_caveats]))

    def _evaluate_subset(self, code: str, namespace: Mapping[str, Any]) -> pd.Series:
        if code in self.table.names:
            mask = self.table.column(code)
        else:
            columns: dict[str, Any] = {}
            expression = Expression.resolve(code, self.table, namespace, columns)
            mask = expression.evaluate({n: _with_gaps(c) for n, c in columns.items()}, learn=True)
            if np.ndim(mask) != 1 or len(mask) != len(self.table):
                raise FormulaError(
                    f"`{code}` must give one value per row, but has shape {np.shape(mask)}."
                )
            mask = mask if isinstance(mask, pd.Series) else self.table.per_row(mask, f"`{code}`")
            self._subset_caveats = expression.caveats
            if not re.search(r"(is|not)(na|null)|fillna", code):
                compared = sorted(compared_names(code) & columns.keys())
                self._subset_gaps = {name: is_missing(columns[name]) for name in compared}
        if not is_mask(mask):
            raise DataError(
                f"`subset` must be true or false in each row, and `{code}` is not. Compare it "
                f"with a value{_example(code, mask)}."
            )
        return mask

    def caveats(self) -> list[str]:
        """Check the comparisons of a ``subset`` given as text, in the final rows."""
        messages = list(self._subset_caveats)
        for name, gaps in self._subset_gaps.items():
            if (kept := self.restrict(gaps)).any():
                messages.append(
                    f"`subset` keeps {some_rows(self.restrict(self.table.index), kept)}, where "
                    f"`{name}` is missing. Write `(...) & {quoted(name)}.notna()` to leave such "
                    f"rows out, or `(...) | {quoted(name)}.isna()` to keep them."
                )
        return messages

    def restrict(self, values: Any) -> Any:
        """Return the rows in use of a whole column."""
        if len(self.positions) == len(self.table):
            return values
        return values.take(self.positions, axis=0)

    def drop(self, gaps: Mapping[str, Array], reason: str = MISSING) -> bool:
        """Drop the rows of these masks, which are keyed by name. Say whether there were any."""
        gaps = {name: mask for name, mask in gaps.items() if mask.any()}
        if not gaps:
            return False
        rows = np.logical_or.reduce(list(gaps.values()))
        counts = ", ".join(f"{name} ({mask.sum()})" for name, mask in gaps.items())
        if reason == MISSING and not self.may_drop:
            raise DataError(
                f"There are missing values in {counts}: see "
                f"{some_rows(self.restrict(self.table.index), rows)}. Use missing='drop' to leave "
                "those rows out."
            )
        if rows.all():
            raise DataError(f"No rows are left after dropping those with {reason} in {counts}.")
        self.positions = self.positions[~rows]
        self.dropped[reason] = self.dropped.get(reason, 0) + int(rows.sum())
        return True

    def _gaps(self, name: Any, column: Any, blanks: bool) -> Array:
        column = self.restrict(column)
        if not (blanks and _may_hold_text(column)):
            return is_missing(column)
        codes, labels = as_codes(column)
        self._text[name] = codes, labels, self.positions
        return codes < 0

    def labels_inside(self, name: str) -> pd.Index:
        """Return the text in the rows in use, of a column that an expression works on."""
        if name not in self._text:
            return pd.Index([])
        codes, labels, positions = self._text[name]
        if len(positions) == len(self.positions):
            return labels
        return labels[np.bincount(codes[np.searchsorted(positions, self.positions)]).nonzero()[0]]

    def evaluate_complete_rows(
        self,
        columns: Mapping[Any, Any],
        complete: Mapping[Any, bool],
        arguments: Mapping[str, Extra],
        evaluate: Callable[[dict[Any, Any], Parts], Any],
    ) -> tuple[Parts, Any]:
        """Evaluate until no row is dropped, so that ``center()`` and levels see the final rows.

        A gap in a column of ``complete`` drops the row at once; its flag is ``is_missing``'s.
        """
        self.drop(
            {_display_name(n): self._gaps(n, columns[n], blanks) for n, blanks in complete.items()}
        )
        while True:
            parts = Parts(self.restrict(self.table.index))
            current = {name: self.restrict(column) for name, column in columns.items()}
            current |= {name: plain(c) for name, c in current.items() if isinstance(c, pd.Series)}
            for name, extra in arguments.items():
                if extra.is_label:
                    parts.add_labels(name, [current["argument", name]], [name])
                else:
                    parts.add_numbers(name, current["argument", name], f"`{name}`")
            result = evaluate(current, parts)
            weights = parts.numbers.get("weights", np.ones(0))
            if (weights < 0).any():
                raise DataError(f"`weights` is negative in {some_rows(parts.index, weights < 0)}.")
            if not (self.drop(parts.gaps) or self.drop({"`weights`": weights == 0}, "zero weight")):
                return parts, result


def _display_name(name: Any) -> str:
    return f"`{name[1] if isinstance(name, tuple) else name}`"


def _with_gaps(column: Any) -> Any:
    """Prepare a column whose gaps stay, so that they compare as NaN does whatever the dtype."""
    if not isinstance(column, pd.Series):
        return column
    usable = plain(column)
    if usable.dtype.kind == "f" and column.dtype.kind != "f":
        if is_mask(column) and column.notna().any():
            return column.astype(object).astype("boolean")
        # As floats, long identifiers would merge.
        usable = column.astype(object) if usable.abs().max() >= 2**53 else usable
    may_hold_na = usable.dtype == object or getattr(usable.dtype, "na_value", None) is pd.NA
    if may_hold_na and usable.hasnans:
        return usable.astype(object).where(usable.notna(), np.nan)
    return usable


def _example(code: str, values: pd.Series) -> str:
    """Show a comparison that suits the column: a label is never equal to a code."""
    if plain(values).dtype.kind in "iuf":
        return f', as in `subset="{code} == 1"`'
    return f": it holds {listing(values.dropna().unique(), 6)}"


def _may_hold_text(column: Any) -> bool:
    return isinstance(column, pd.Series) and column.dtype.kind in "OU"


def is_missing(column: Any, blanks: bool = False) -> Array:
    """Mask the rows of a Series or matrix that have a gap, or with ``blanks`` also blank text.

    Looking for blanks takes time, and is needless for a column that is then read as it stands.
    """
    if not isinstance(column, pd.Series):
        return pd.isna(column).reshape(len(column), -1).any(axis=1)
    if blanks and _may_hold_text(column):
        return as_codes(column)[0] < 0
    cells = python_objects(column)
    if cells is not None and pd.api.types.infer_dtype(cells, skipna=False) == "string":
        return np.zeros(len(cells), dtype=bool)
    # A nullable float can hold NaN as well as its own missing value.
    return np.asarray(pd.isna((plain(column) if column.dtype.kind == "f" else column).array))


def columns_used(expressions: list[Expression]) -> dict[str, bool]:
    """List the columns of expressions, flagging those in which blank text would go unnoticed."""
    inside = {name for e in expressions if not e.is_column for name in e.columns}
    return {name: name in inside for e in expressions for name in e.columns}


def complete_rows(expressions: list[Expression], table: Table) -> tuple[dict[str, Any], Array]:
    """Return the columns that expressions need of new data, without gaps, and the rows kept."""
    columns = {}
    complete = np.ones(len(table), dtype=bool)
    for name, blanks in columns_used(expressions).items():
        columns[name] = required_column(name, table)
        complete &= ~is_missing(columns[name], blanks)
    return {name: plain(column[complete]) for name, column in columns.items()}, complete
