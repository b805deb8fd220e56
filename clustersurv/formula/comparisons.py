"""Comparisons inside an expression, checked on the values that they meet.

``status != 0`` is true in every row if ``status`` holds the value labels of a Stata file, and
pandas has no complaint.
"""

from __future__ import annotations

import ast
import datetime
import operator
import re
from collections.abc import Callable
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import DataError
from .operands import as_datetimes, read_numbers, without_categories
from .table import listing
from .values import parse_number

OPERATORS = {
    ast.Eq: "eq",
    ast.NotEq: "ne",
    ast.Lt: "lt",
    ast.LtE: "le",
    ast.Gt: "gt",
    ast.GtE: "ge",
}
_ORDERINGS = {"lt", "le", "gt", "ge", "between", "less", "less_equal", "greater", "greater_equal"}
_MEMBERSHIPS = {"isin", "in1d"}
_MAPPINGS = {"map", "apply"}
#: The methods of a Series and functions of numpy that go through ``Comparisons.method``.
METHODS = {"eq", "ne", "equal", "not_equal"} | _ORDERINGS | _MEMBERSHIPS | _MAPPINGS

_COLUMNS = (pd.Series, np.ndarray, pd.api.extensions.ExtensionArray)
_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d.*)?")
# A column with more labels than this identifies rows, and new rows are expected to have others.
_MOST_KNOWN = 100


def _is_number(value: Any) -> bool:
    return isinstance(value, Number | np.bool_)


def _stated(values: Any) -> list[Any]:
    """List the text and numbers among values, leaving out gaps and blanks."""
    return [v for v in values if (v.strip() if isinstance(v, str) else _is_number(v) and v == v)]


def _labels(column: pd.Series) -> list[Any] | None:
    """List the labels of text or categories. Numbers have none."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _stated(column.cat.categories.tolist())
    if column.dtype.kind in "biuf":
        return None
    try:
        return _stated(column.unique().tolist()) if column.dtype.kind in "OU" else []
    except TypeError:
        return []


def _has_text(values: list[Any] | None) -> bool:
    return any(isinstance(value, str) for value in values or ())


def _all_text(values: list[Any] | None) -> bool:
    return bool(values) and all(isinstance(value, str) for value in values or ())


class Comparisons:
    """Makes the comparisons of one evaluation, and collects the doubts about them.

    ``known`` holds the labels of the fitted rows by what is compared, and ``learn`` fills it.
    """

    def __init__(self, code: str, known: dict[str, list[Any]], learn: bool) -> None:
        self.code, self.known, self.learn = code, known, learn
        self.doubts: list[str] = []

    def compare(self, test: str, names: tuple[str, str], left: Any, right: Any) -> Any:
        """Apply an operator, such as "eq" for ==, to two sides that are written as ``names``."""
        left, right = self._sides(test, names, left, right)
        return getattr(operator, test)(left, right)

    def method(self, test: str, names: tuple[str, ...], owner: Any) -> Callable[..., Any]:
        """Return ``owner.test``. ``names`` is how the owner and the arguments are written."""
        if not (owner is np or isinstance(owner, pd.Series | pd.Categorical)):
            return getattr(owner, test)

        def call(*args: Any, **kwargs: Any) -> Any:
            if owner is np:
                sides = self._sides(test, names[1:], *args[:2]) if len(args) > 1 else args
                return getattr(np, test)(*sides, *args[2:], **kwargs)
            if test in _MAPPINGS:
                return without_categories(getattr(owner, test)(*args, **kwargs))
            column, given = owner, {**dict(enumerate(args)), **kwargs}
            for key in (0, "other", "values", "left", "right", *[1] * (test == "between")):
                if key in given:
                    column, given[key] = self._sides(test, (names[0], ""), column, given[key])
            positional = [given.pop(position) for position in range(len(args))]
            return getattr(column, test)(*positional, **{key: given[key] for key in kwargs})

        return call

    def _sides(self, test: str, names: tuple[str, ...], left: Any, right: Any) -> tuple[Any, Any]:
        is_column = [isinstance(side, _COLUMNS) and side.ndim == 1 for side in (left, right)]
        if is_column[0] and (test in _MEMBERSHIPS or not is_column[1]):
            return self._with_values(test, names[0], left, right)
        if all(is_column):
            self._check_columns(pd.Series(left), pd.Series(right))
        elif is_column[1] and test not in _MEMBERSHIPS:
            return self._with_values(test, names[-1], right, left)[::-1]
        return left, right

    def _check_columns(self, left: pd.Series, right: pd.Series) -> None:
        for numbers, other in (left, right), (right, left):
            if numbers.dtype.kind in "biuf" and _all_text(labels := _labels(other)):
                raise DataError(
                    f"`{self.code}` compares a column of numbers with one of the labels "
                    f"{listing(labels or [], 6)}. Code both columns in the same way."
                )

    def _with_values(self, test: str, name: str, given: Any, other: Any) -> tuple[Any, Any]:
        """Check a column against the values that it is compared with, and give both one type."""
        column = given if isinstance(given, pd.Series) else pd.Series(given)
        several = test in _MEMBERSHIPS and pd.api.types.is_list_like(other)
        other = list(other) if several else other
        values = _stated(other if several else [other])
        converted = as_datetimes(column)
        if converted.dtype.kind == "M":
            if test in _MEMBERSHIPS:
                return given, other
            other = pd.Timestamp(other) if type(other) is datetime.date else other
        elif values:
            converted = self._checked(test in _ORDERINGS, name, column, values)
            if converted.dtype == np.float32 and not _has_text(values):
                # As pandas does for `== 0.1`, but neither for `isin` nor for numpy's own 0.1.
                other = np.array(other, dtype=np.float32)[()]
        if converted is column:
            return given, other
        return (converted if given is column else converted.to_numpy()), other

    def _checked(self, ordering: bool, name: str, column: pd.Series, values: list[Any]) -> Any:
        labels = _labels(column)
        if labels is None:
            if _all_text(values) and column.notna().any():
                raise DataError(
                    f"`{self.code}` compares `{name}` with the text {listing(values)}, but it "
                    f"holds numbers: {listing(column.dropna().unique(), 6)}. Compare it with a "
                    "number, without quotation marks."
                )
            if self.learn and _has_text(values):
                self._absent(name, [v for v in values if isinstance(v, str)], column.unique())
            if not self.learn and name in self.known:
                self._unseen(name, _stated(column.unique().tolist()), values)
            return column
        if not labels:
            return column
        categorical = isinstance(column.dtype, pd.CategoricalDtype)
        ordered = categorical and column.cat.ordered
        present = set(labels)
        absent = [value for value in values if value not in present]
        if not _has_text(values) and all(parse_number(label) is not None for label in labels):
            if self.learn and categorical and not ordering:
                numbers = set(map(parse_number, labels))
                self._absent(name, [value for value in absent if value not in numbers], labels)
            by_size = ordering and categorical and (absent or not ordered)
            return read_numbers(column, f"`{name}`") if by_size or _has_text(labels) else column
        if not _has_text(values) and _all_text(labels):
            raise DataError(
                f"`{self.code}` compares `{name}` with {listing(values)}, but it holds the labels "
                f"{listing(labels, 6)}. Compare it with a label. For the codes behind the labels "
                "of a Stata or SPSS file, read it with convert_categoricals=False."
            )
        if ordering and ordered and absent:
            raise DataError(
                f"`{self.code}` compares `{name}` with {listing(absent)}, which has no place in "
                f"the order of its categories: {listing(labels, 10)}."
            )
        if ordering and all(_ISO_DATE.fullmatch(str(item)) for item in labels + values):
            return column
        if not self.learn:
            self._unseen(name, labels, values)
        else:
            self._absent(name, absent, labels)
            if len(labels) <= _MOST_KNOWN:
                self.known[name] = labels
        return column

    def _absent(self, name: str, absent: list[Any], labels: Any) -> None:
        if absent:
            self.doubts.append(
                f"`{self.code}` looks for {listing(absent)}, but in the rows used `{name}` holds "
                f"only {listing(sorted(labels, key=str), 6)}."
            )

    def _unseen(self, name: str, labels: list[Any], values: list[Any]) -> None:
        known = self.known.get(name, labels)
        expected = {*known, *values}
        if unseen := [label for label in labels if label not in expected]:
            self.doubts.append(
                f"In the new rows `{name}` has {listing(unseen)}, which the fit has not seen, and "
                f"`{self.code}` compares that as it stands. The fit knows {listing(known, 10)}."
            )
