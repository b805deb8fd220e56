"""Comparisons inside an expression, checked on the values that are compared.

``status != 0`` is true in every row if ``status`` holds the value labels of a Stata file, and
pandas raises no error.
"""

from __future__ import annotations

import ast
import datetime
import operator
import re
from collections import defaultdict
from collections.abc import Callable
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import DataError
from .columns.cells import parse_number
from .columns.table import listing
from .operands import as_datetimes, read_numbers, without_categories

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
_CONVERSIONS = {"map", "apply", "astype", "where"}
#: The methods of a Series and functions of numpy that go through ``Comparisons.method``.
METHODS = {"eq", "ne", "equal", "not_equal"} | _ORDERINGS | _MEMBERSHIPS | _CONVERSIONS

_COLUMNS = (pd.Series, np.ndarray, pd.api.extensions.ExtensionArray)
_CELLS = (str, int, float, np.number)
_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d.*)?")
# A column with more labels than this identifies rows, and new rows are expected to have others.
_MOST_KNOWN = 100
_MOST_CODES = 10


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


def _misordered(labels: list[Any]) -> bool:
    """Say whether text holds numbers whose alphabetical order is not that of their size."""
    if any(parse_number(label) is None for label in labels):
        return False
    numbers = [float(label) for label in sorted(labels, key=str)]
    return numbers != sorted(numbers)


class Comparisons:
    """Makes the comparisons of one evaluation, and collects the caveats about them.

    ``known`` holds the labels of the fitted rows by what is compared, and ``learn`` fills it.
    """

    def __init__(self, code: str, known: dict[str, list[Any]], learn: bool) -> None:
        self.code, self.known, self.learn = code, known, learn
        self.caveats: list[str] = []
        self._cells: dict[Any, tuple[set[Any], set[Any]]] = defaultdict(lambda: (set(), set()))

    def compare(self, test: str, names: tuple[str, str], left: Any, right: Any) -> Any:
        """Apply an operator, such as "eq" for ==, to two sides that are written as ``names``."""
        if not (isinstance(left, _CELLS) and isinstance(right, _CELLS)):
            left, right = self._sides(test, names, left, right)
        elif self.learn:
            lefts, rights = self._cells[test, names]
            lefts.add(left)
            rights.add(right)
        return getattr(operator, test)(left, right)

    def check_cells(self) -> None:
        """Check what a lambda or a comprehension has compared with one value, cell by cell."""
        for (test, names), sides in self._cells.items():
            for name, cells, values in zip(names, sides, sides[::-1], strict=True):
                if len(cells) > 1 and len(values) == 1 and _stated(values):
                    column = pd.Series(sorted(cells, key=str))
                    self._checked(False, name, column, _stated(values))
                    self._check_codes(test, name, column, _stated(values))

    def method(self, test: str, names: tuple[str, ...], owner: Any) -> Callable[..., Any]:
        """Return ``owner.test``. ``names`` is how the owner and the arguments are written."""
        if not (owner is np or isinstance(owner, pd.Series | pd.Categorical)):
            return getattr(owner, test)

        def call(*args: Any, **kwargs: Any) -> Any:
            if test in _CONVERSIONS:
                return self._converted(test, names, owner, args, kwargs)
            if owner is np:
                sides = self._sides(test, names[1:], *args[:2]) if len(args) > 1 else args
                return getattr(np, test)(*sides, *args[2:], **kwargs)
            column = owner
            given: dict[Any, Any] = dict([*enumerate(args), *kwargs.items()])
            for key in (0, "other", "values", "left", "right", *[1] * (test == "between")):
                if key in given:
                    column, given[key] = self._sides(test, (names[0], ""), column, given[key])
            positional = [given.pop(position) for position in range(len(args))]
            return getattr(column, test)(*positional, **{key: given[key] for key in kwargs})

        return call

    def _converted(
        self, test: str, names: tuple[str, ...], owner: Any, args: Any, kwargs: Any
    ) -> Any:
        """Check the comparisons that are implied: with zero, or with the keys of a dict."""
        result = getattr(owner, test)(*args, **kwargs)
        first = args[0] if args else None
        if owner is np and args:
            self._refuse_as_truth(names[1], first)
        elif test == "astype" and result.dtype.kind == "b":
            self._refuse_as_truth(names[0], owner)
        elif test == "map" and isinstance(first, dict) and self.learn:
            labels, keys = _labels(pd.Series(owner)), _stated(first)
            # Unused keys are usual. Beside a label without a key, one of them is likely misspelt.
            if labels and keys and not set(labels) <= set(keys):
                self._absent(names[0], [key for key in keys if key not in labels], labels)
        # Scores are numbers, whether they were looked up for text or for categories.
        return without_categories(result) if test in ("map", "apply") else result

    def _refuse_as_truth(self, name: str, column: Any) -> None:
        labels = _labels(column) if self.learn and isinstance(column, pd.Series) else None
        if labels and _has_text(labels) and all(column.dropna().unique()):
            raise DataError(
                f"`{self.code}` takes `{name}` as true or false, but all its labels count as "
                f"true: {listing(labels, 6)}. Compare it with one of them."
            )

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
            self._check_codes(test, name, converted, values)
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
        categorical = isinstance(column.dtype, pd.CategoricalDtype)
        if categorical and column.cat.categories.dtype == np.float32:
            return self._checked(ordering, name, without_categories(column), values)
        if categorical and isinstance(column.cat.categories, pd.IntervalIndex) and self.learn:
            self._absent(name, values, column.cat.categories)
        if not labels:
            return column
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
        if ordering and not categorical and self.learn and _misordered(labels + values):
            self.caveats.append(
                f"`{self.code}` orders `{name}` as text, in which '10' comes before '9'. Write "
                "the number without quotation marks."
            )
        if not self.learn:
            self._unseen(name, labels, values)
        else:
            self._absent(name, absent, labels)
            if len(labels) <= _MOST_KNOWN:
                self.known[name] = labels
        return column

    def _check_codes(self, test: str, name: str, column: pd.Series, values: list[Any]) -> None:
        """Warn if a column of a few numeric codes equals none of the values in any row."""
        is_numeric = column.dtype.kind in "biuf" and not _has_text(values)
        if not (self.learn and is_numeric) or test in _ORDERINGS:
            return
        if not np.isin(column.to_numpy(), values).any():
            codes = column.dropna().unique()
            if 1 < len(codes) <= _MOST_CODES and all(float(code).is_integer() for code in codes):
                self._absent(name, values, codes)

    def _absent(self, name: str, absent: list[Any], labels: Any) -> None:
        if absent:
            self.caveats.append(
                f"`{self.code}` looks for {listing(absent)}, but in the rows used `{name}` holds "
                f"only {listing(sorted(labels, key=str), 6)}."
            )

    def _unseen(self, name: str, labels: list[Any], values: list[Any]) -> None:
        known = self.known.get(name, labels)
        expected = {*known, *values}
        if unseen := [label for label in labels if label not in expected]:
            self.caveats.append(
                f"In the new rows `{name}` has {listing(unseen)}, which the fit has not seen, and "
                f"`{self.code}` compares that as it stands. The fit knows {listing(known, 10)}."
            )
