"""From a formula and data, or from arrays, to a ``Sample``: one row mask for everything."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.rows import Rows
from ..exceptions import DataError, DataWarning, FormulaError, warn
from .design import Design, Factor, code_terms, per_row
from .expressions import Expression
from .parse import Formula, parse
from .response import Response
from .sample import Sample
from .table import Table, listing, some_rows
from .values import as_codes, as_numbers, joint_codes, lookalikes, plain

MISSING = "missing values"


@dataclass(frozen=True)
class Extra:
    """A model's own per-row argument, such as the member of a pair."""

    values: Any
    is_label: bool


@dataclass
class _Parts:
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

    def add_arguments(self, columns: Mapping[Any, Any], extras: Mapping[str, Extra]) -> None:
        for name, extra in extras.items():
            if extra.is_label:
                self.add_labels(name, [columns["argument", name]], [name])
            else:
                self.add_numbers(name, columns["argument", name], f"`{name}`")


class _RowMask:
    """The rows still in use. Every reason to drop a row goes through here."""

    def __init__(self, table: Table, subset: Any, missing: str) -> None:
        if missing not in ("drop", "raise", "none"):
            raise ValueError(f"missing must be 'drop' or 'raise', not {missing!r}.")
        self.table = table
        self.may_drop = missing == "drop"
        self.positions = np.arange(len(table)) if subset is None else table.subset_positions(subset)
        self.dropped: dict[str, int] = {}
        if len(self.positions) == 0:
            cause = "The data have no rows." if subset is None else "`subset` leaves no rows."
            raise DataError(cause)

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

    def settle(
        self,
        columns: Mapping[Any, Any],
        complete: list[Any],
        evaluate: Callable[[dict[Any, Any], _Parts], Any],
    ) -> tuple[_Parts, Any]:
        """Evaluate until no row is dropped, so that ``center()`` and levels see the final rows."""
        self.drop({_shown(name): is_missing(self.restrict(columns[name])) for name in complete})
        while True:
            parts = _Parts(self.restrict(self.table.index))
            current = {name: _usable(self.restrict(column)) for name, column in columns.items()}
            result = evaluate(current, parts)
            weights = parts.numbers.get("weights", np.ones(0))
            if (weights < 0).any():
                raise DataError(f"`weights` is negative in {some_rows(parts.index, weights < 0)}.")
            if not (self.drop(parts.gaps) or self.drop({"`weights`": weights == 0}, "zero weight")):
                return parts, result


def _shown(name: Any) -> str:
    return f"`{name[1] if isinstance(name, tuple) else name}`"


def _usable(column: Any) -> Any:
    return plain(column) if isinstance(column, pd.Series) else column


def is_missing(column: Any) -> Array:
    """Mask the rows of a Series or matrix that have a gap."""
    gaps = pd.isna(column.array if isinstance(column, pd.Series) else column)
    return np.asarray(gaps) if gaps.ndim == 1 else np.asarray(gaps).any(axis=1)


def _arguments(weights: Any, extras: Mapping[str, Extra] | None) -> dict[str, Extra]:
    given = {"weights": Extra(weights, is_label=False), **(extras or {})}
    return {name: extra for name, extra in given.items() if extra.values is not None}


def _assemble(
    mask: _RowMask, parts: _Parts, response: Response, exog: Array, names: list[str]
) -> Sample:
    known = ("offset", "weights", "groups", "strata")
    optional: dict[str, Any] = {name: parts.numbers.get(name) for name in known}
    rows = Rows(
        exog=exog,
        extras={name: values for name, values in parts.numbers.items() if name not in known},
        **response.arrays(),
        **optional,
    )
    doubts = [
        message
        for labels in parts.labels.values()
        for message in lookalikes(labels, f"`{':'.join(labels.names)}`")
    ]
    return Sample(
        rows,
        names,
        parts.index,
        dict(response.names),
        parts.labels,
        input_names=names,
        in_days=response.in_days,
        dropped=mask.dropped,
        doubts=doubts,
        source=mask.table,
        positions=mask.positions,
    )


def _announced(sample: Sample) -> Sample:
    for message in sample.doubts:
        warn(message, DataWarning)
    return sample


def read_formula(
    formula: str,
    data: Any,
    namespace: Mapping[str, Any],
    *,
    subset: Any = None,
    weights: Any = None,
    missing: str = "drop",
    extras: Mapping[str, Extra] | None = None,
    intercept: bool = True,
    terms_as_groups: bool = False,
) -> Sample:
    """Evaluate a formula on data.

    With ``intercept=False`` the terms get reference coding and no constant, whatever the formula
    says. With ``terms_as_groups`` there is no design: the combinations of the terms' values are
    coded in ``rows.extras["group"]``, for curves and tests that compare groups.
    """
    parsed, table = parse(formula), Table(data)
    columns: dict[Any, Any] = {}
    if isinstance(subset, str):
        expression = Expression.resolve(subset, table, namespace, columns)
        subset = per_row(expression.evaluate(columns), table.index, subset)
        columns.clear()
    mask = _RowMask(table, subset, missing)
    reader = _FormulaReader(parsed, table, namespace, columns, terms_as_groups)
    arguments = _arguments(weights, extras)
    for name, extra in arguments.items():
        columns["argument", name] = table.per_row(extra.values, f"`{name}`")

    def evaluate(current: dict[Any, Any], parts: _Parts) -> Any:
        parts.add_arguments(current, arguments)
        return reader.evaluate(current, parts)

    complete = [*reader.complete_columns(), *(("argument", name) for name in arguments)]
    parts, (response, values) = mask.settle(columns, complete, evaluate)
    design = reader.design(with_intercept=parsed.intercept or not intercept)
    names = [name for term in design.terms if intercept or term.factors for name in term.columns]
    if len(set(names)) < len(names):
        twice = pd.Index(names)[pd.Index(names).duplicated()]
        raise FormulaError(f"The design has several columns called {listing(twice)}. Rename one.")
    sample = _assemble(mask, parts, response, design.matrix(values, len(parts.index), names), names)
    doubts = sample.doubts + reader.doubts()
    return _announced(replace(sample, formula=formula, design=design, doubts=doubts))


class _FormulaReader:
    """Evaluates the expressions of a formula, and remembers what it learnt of the factors."""

    def __init__(
        self,
        parsed: Formula,
        table: Table,
        namespace: Mapping[str, Any],
        columns: dict[Any, Any],
        terms_as_groups: bool,
    ) -> None:
        def resolve(codes: Any) -> list[Expression]:
            return [Expression.resolve(code, table, namespace, columns) for code in codes]

        self.parsed = parsed
        self.response = dict(zip(parsed.response, resolve(parsed.response.values()), strict=True))
        self.variables = resolve([] if terms_as_groups else parsed.factors)
        self.offsets = resolve(parsed.offsets)
        self.labels = {
            "group": resolve(parsed.factors if terms_as_groups else []),
            "strata": resolve(parsed.strata),
            "groups": resolve(parsed.cluster),
        }
        self.factors: dict[str, Factor] = {}
        self.contrasts: dict[str, Any] = {}
        self.undefined: dict[str, str] = {}

    def complete_columns(self) -> list[str]:
        """List the columns in which a gap drops the row. An interval's ends may have gaps."""
        expressions = [e for role, e in self.response.items() if role not in ("lower", "upper")]
        expressions += self.variables + self.offsets
        expressions += [e for labels in self.labels.values() for e in labels]
        return list(dict.fromkeys(name for e in expressions for name in e.columns))

    def evaluate(self, columns: dict[Any, Any], parts: _Parts) -> tuple[Response, dict[str, Array]]:
        def series(expression: Expression) -> pd.Series:
            return per_row(expression.evaluate(columns, learn=True), parts.index, expression.code)

        raw = {role: series(expression) for role, expression in self.response.items()}
        response = Response.read(raw, self.parsed.response, parts.index)
        parts.gaps["the response"] = response.missing()
        for expression in self.offsets:
            parts.add_numbers("offset", series(expression), f"The offset `{expression.code}`")
        for part, expressions in self.labels.items():
            if expressions:
                names = [expression.code for expression in expressions]
                parts.add_labels(part, [series(expression) for expression in expressions], names)
        values = {}
        for expression in self.variables:
            code = expression.code
            factor, values[code], self.contrasts[code] = Factor.learn(
                expression, columns, parts.index
            )
            self.factors[code] = factor
            if factor.levels is not None:
                parts.gaps[f"`{code}`"] = values[code] < 0
                continue
            parts.check_finite(values[code], f"`{code}`")
            undefined = parts.gaps.get(f"`{code}`")
            if undefined is not None and undefined.any() and expression.columns != [code]:
                self.undefined[code] = some_rows(parts.index, undefined)
        return response, values

    def design(self, with_intercept: bool) -> Design:
        terms = [()] * with_intercept + list(self.parsed.terms if self.variables else [])
        coded = code_terms(terms, self.factors, self.contrasts)
        labels = self.labels
        return Design(self.factors, coded, self.offsets, labels["strata"], labels["groups"])

    def doubts(self) -> list[str]:
        messages = [
            f"`{code}` is undefined in {rows}, which had no missing value. They were dropped."
            for code, rows in self.undefined.items()
        ]
        for code, factor in self.factors.items():
            if factor.levels:
                levels = pd.Index(factor.levels, dtype=object, tupleize_cols=False)
                messages += lookalikes(levels, f"`{code}`")
        return messages


def read_arrays(
    endog: Any,
    exog: Any,
    given: Mapping[str, Any],
    missing: str = "drop",
    extras: Mapping[str, Extra] | None = None,
) -> Sample:
    """Read the array form. ``given`` holds the constructor's other per-row arguments."""
    if np.ndim(endog) == 0 or (np.ndim(endog) > 1 and np.shape(endog)[1] > 1):
        raise DataError(
            "`endog` must hold one time per row, with the events in `status`. For a formula, use "
            "`from_formula`."
        )
    pandas = [v for v in (endog, exog) if isinstance(v, pd.Series | pd.DataFrame)]
    table = Table(pd.DataFrame(index=pandas[0].index if pandas else pd.RangeIndex(len(endog))))
    if given["upper"] is not None and given["status"] is not None:
        raise DataError("Give `status` or `upper`, not both: an infinite `upper` means censored.")
    first = "time" if given["upper"] is None else "lower"
    roles = {first: endog} | {role: given[role] for role in ("status", "upper", "entry")}
    roles = {role: values for role, values in roles.items() if values is not None}
    arguments = _arguments(
        given["weights"],
        {name: Extra(given[name], name != "offset") for name in ("offset", "groups", "strata")}
        | dict(extras or {}),
    )
    columns: dict[Any, Any] = {role: table.per_row(v, f"`{role}`") for role, v in roles.items()}
    names = {role: str(columns[role].name or role) for role in roles}
    for name, extra in arguments.items():
        columns["argument", name] = table.per_row(extra.values, f"`{name}`")
    columns["exog"], exog_names = read_matrix(exog, table)

    def evaluate(current: dict[Any, Any], parts: _Parts) -> Any:
        parts.add_arguments(current, arguments)
        response = Response.read({role: current[role] for role in roles}, names, parts.index)
        parts.gaps["the response"] = response.missing()
        for name, values in zip(exog_names, current["exog"].T, strict=True):
            parts.check_finite(values[None], f"`{name}`")
        return response, np.array(current["exog"].T, order="C")

    mask = _RowMask(table, None, missing)
    parts, (response, matrix) = mask.settle(columns, [], evaluate)
    sample = _assemble(mask, parts, response, matrix, exog_names)
    return _announced(replace(sample, labelled=bool(pandas)))


def read_matrix(exog: Any, table: Table) -> tuple[Array, list[str]]:
    """Read a ready-made design as (n, p) numbers, and name its columns as statsmodels does."""
    if exog is None:
        return np.zeros((len(table), 0)), []
    if isinstance(exog, pd.Series | pd.DataFrame):
        frame = table.align(pd.DataFrame(exog), "`exog`")
    else:
        frame = pd.DataFrame(np.asarray(exog))
    if len(frame) != len(table):
        raise DataError(f"`exog` has {len(frame)} rows, but there are {len(table)} times.")
    matrix = np.empty(frame.shape, order="F")
    for j, (name, column) in enumerate(frame.items()):
        matrix[:, j] = as_numbers(column, f"Column {name!r} of `exog`")
    names = getattr(getattr(exog, "design_info", None), "column_names", None)
    if names is None and not isinstance(frame.columns, pd.RangeIndex):
        names = [str(name) for name in frame.columns]
    if names is None:
        names = [f"x{j + 1}" for j in range(matrix.shape[1])]
        for j in np.flatnonzero(((matrix == 1) | np.isnan(matrix)).all(axis=0))[:1]:
            names = [*names[:j], "const", *names[j:-1]]
    if len(set(names)) < len(names):
        raise DataError("`exog` has several columns of the same name. Rename them.")
    return matrix, list(names)


def read_labels(values: Any, sample: Sample, what: str) -> Array:
    """Code labels given after the model was built, for the whole input or for the rows used."""
    used = Table(pd.DataFrame(index=sample.index))
    source, positions = sample.source, sample.positions
    if isinstance(values, str) or (np.ndim(values) and len(values) != len(sample)):
        if source is not None and positions is not None:
            if isinstance(values, str) or len(values) == len(source):
                values = source.per_row(values, what).take(positions).array
        elif isinstance(values, str):
            raise DataError(f"A saved result has no other columns: give {what} as a Series.")
    codes, _ = as_codes(used.per_row(values, what))
    if (codes < 0).any():
        raise DataError(f"{what} is missing in {sample.some_rows(codes < 0)}, which the fit uses.")
    return codes
