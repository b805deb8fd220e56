"""From a formula and data, or from arrays, to a ``Sample``: one row mask for everything."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.rows import Rows
from ..exceptions import DataError, DataWarning, FormulaError, warn
from .causes import Causes
from .columns.table import Table, listing, some_rows
from .columns.text_numbers import dummy_caveats, refuse_non_numeric_groups
from .columns.values import as_codes
from .design import (
    Design,
    Factor,
    RandomColumns,
    check_size,
    code_terms,
    detect_row_dependence,
    per_row,
)
from .expressions import Expression, expand_dot
from .labels import (
    LEVELS,
    Source,
    label_caveats,
    label_sources,
    merged_cell_caveats,
    rounding_caveats,
    spelling_caveats,
    timed_rows,
)
from .mask import Extra, Parts, RowMask, columns_used, is_missing
from .matrix import read_matrix
from .operands import compared_names, gap_tested_names, quoted
from .parse import Formula, parse
from .response import Response
from .sample import Sample, check_weight_type
from .status import Usage, blank_caveats, code_caveats
from .time_terms import check_groups


def _arguments(weights: Any, extras: Mapping[str, Extra] | None) -> dict[str, Extra]:
    given = {"weights": Extra(weights, is_label=False), **(extras or {})}
    return {name: extra for name, extra in given.items() if extra.values is not None}


def _argument_columns(arguments: Mapping[str, Extra], table: Table) -> dict[Any, pd.Series]:
    return {("argument", n): table.per_row(e.values, f"`{n}`") for n, e in arguments.items()}


def _assemble(
    mask: RowMask,
    parts: Parts,
    response: Response,
    exog: Array,
    names: list[str],
    caveats: list[str],
) -> Sample:
    known = ("offset", "weights", "groups", "strata", "random")
    optional: dict[str, Any] = {name: parts.numbers.get(name) for name in known}
    extras = {name: values for name, values in parts.numbers.items() if name not in known}
    levels = [extras.pop(name) for name in parts.labels if name.startswith(LEVELS)]
    rows = Rows(
        exog=exog,
        extras=extras,
        levels=np.array(levels) if levels else None,
        **response.arrays(),
        **optional,
    )
    return Sample(
        rows,
        names,
        parts.index,
        dict(response.names),
        parts.labels | ({} if response.causes is None else {"cause": response.causes}),
        input_names=names,
        in_days=response.in_days,
        dropped=mask.dropped,
        caveats=list(dict.fromkeys(caveats + response.caveats())),
        source=mask.table,
        positions=mask.positions,
    )


def _warn_of_caveats(sample: Sample) -> Sample:
    for message in sample.caveats:
        warn(message, DataWarning)
    return sample


def read_formula(
    formula: str,
    data: Any,
    namespace: Mapping[str, Any],
    *,
    subset: Any = None,
    weights: Any = None,
    weight_type: str | None = None,
    missing: str = "drop",
    extras: Mapping[str, Extra] | None = None,
    intercept: bool = True,
    terms_as_groups: bool = False,
    causes: Causes | None = None,
    mixed: bool = False,
) -> Sample:
    """Evaluate a formula on data.

    With ``intercept=False`` the terms get reference coding and no constant, whatever the formula
    says. With ``terms_as_groups`` there is no design: the combinations of the terms' values are
    coded in ``rows.extras["group"]``, for curves and tests that compare groups. Only with
    ``mixed`` are there random-effects terms, and the bar is then one of them.
    """
    arguments = _arguments(weights, extras)
    formula = expand_dot(formula, data, [subset, *(e.values for e in arguments.values())])
    parsed, table = parse(formula), Table(data)
    if terms_as_groups and parsed.by_stratum:
        raise FormulaError(
            "Here the terms name groups, so they cannot interact with `strata()`. Add the strata, "
            "as in `arm + strata(g)`, or choose one with `subset=`. CoxPH gives effects by stratum."
        )
    if mixed:
        parsed = parsed.as_mixed()
    elif parsed.random:
        raise FormulaError(
            f"`{parsed.random[0]}` is a random-effects term, which only MixedCox, MixedPH and "
            "MixedAFT take. Elsewhere, put the cluster after a bar at the end, as in "
            f"`time + status ~ x | {':'.join(parsed.random[0].grouping)}`. For a logical or, write "
            "`I(a | b)`."
        )
    mask = RowMask(table, subset, missing, namespace)
    reader = _FormulaReader(parsed, table, namespace, terms_as_groups, causes)
    columns = reader.columns | _argument_columns(arguments, table)
    complete = reader.complete_columns() | {("argument", name): False for name in arguments}
    in_subset = np.zeros(len(table), dtype=bool)
    in_subset[mask.positions] = True
    parts, (response, values) = mask.evaluate_complete_rows(
        columns, complete, arguments, reader.evaluate
    )
    sources = reader.sources(columns, table) + label_sources(columns, arguments)
    caveats = reader.gap_caveats(sources, in_subset, mask, response) if mask.dropped else []
    caveats += label_caveats(parts.labels, sources) + reader.caveats(mask)
    caveats += reader.value_caveats(mask, response, values)
    design = reader.design(len(parts.index), with_intercept=parsed.intercept or not intercept)
    names = [name for term in design.terms if intercept or term.factors for name in term.columns]
    if len(set(names)) < len(names):
        twice = pd.Index(names)[pd.Index(names).duplicated()]
        raise FormulaError(f"The design has several columns called {listing(twice)}. Rename one.")
    exog = design.matrix(values, len(parts.index), names)
    if design.random:
        parts.numbers["random"] = design.random_matrix(values, len(parts.index))
    sample = _assemble(mask, parts, response, exog, names, caveats)
    sample = replace(sample, formula=formula, design=design, weight_type=weight_type)
    sample = _warn_of_caveats(check_weight_type(sample))
    return check_groups(sample, reader.labels["group"]) if terms_as_groups else sample


class _FormulaReader:
    """Evaluates the expressions of a formula, and keeps the fitted factors."""

    def __init__(
        self,
        parsed: Formula,
        table: Table,
        namespace: Mapping[str, Any],
        terms_as_groups: bool,
        causes: Causes | None,
    ) -> None:
        self.columns: dict[Any, Any] = {}  # whole, before any row is dropped

        def resolve(codes: Any) -> list[Expression]:
            return [Expression.resolve(code, table, namespace, self.columns) for code in codes]

        self.parsed, self.causes = parsed, causes
        self.response = dict(zip(parsed.response, resolve(parsed.response.values()), strict=True))
        slopes = [factor for part in parsed.random for term in part.terms for factor in term]
        self.variables = resolve([] if terms_as_groups else dict.fromkeys(parsed.factors + slopes))
        self.offsets = resolve(parsed.offsets)
        times = [expression for role, expression in self.response.items() if role != "status"]
        for expression in times + self.offsets:
            expression.is_quantity = True
        self.labels = {
            "group": resolve(parsed.factors if terms_as_groups else []),
            "strata": resolve(parsed.strata),
            "groups": resolve(parsed.cluster),
        }
        self.groupings = {":".join(part.grouping): resolve(part.grouping) for part in parsed.random}
        self.labels |= {LEVELS + name: own for name, own in self.groupings.items()}
        self.factors: dict[str, Factor] = {}
        self.contrasts: dict[str, Any] = {}
        self.undefined: dict[str, str] = {}
        self.usage = None
        if status := self.response.get("status"):
            whole = self.columns[status.columns[0]] if status.is_column else None
            self.usage = replace(Usage.in_formula(parsed.response), whole=whole)

    def complete_columns(self) -> dict[Any, bool]:
        """List the columns in which a gap drops the row.

        An interval's ends may have gaps, and so may a column that the response tests for them.
        """
        complete = columns_used(self._expressions()[len(self.response) :])
        for role, expression in self.response.items():
            for name, blanks in columns_used([expression]).items():
                if role not in ("lower", "upper") and name not in gap_tested_names(expression.code):
                    complete[name] = blanks or complete.get(name, False)
        first = [name for e in self.response.values() for name in e.columns if name in complete]
        return dict.fromkeys(first, False) | complete

    def _expressions(self) -> list[Expression]:
        labels = [expression for part in self.labels.values() for expression in part]
        return [*self.response.values(), *self.variables, *self.offsets, *labels]

    def evaluate(self, columns: dict[Any, Any], parts: Parts) -> tuple[Response, dict[str, Array]]:
        def series(expression: Expression) -> pd.Series:
            own = columns | {
                name: columns[name].mask(is_missing(columns[name], blanks=True))
                for name in gap_tested_names(expression.code) & set(expression.columns)
                if columns[name].dtype.kind in "OU"
            }
            values = per_row(expression.evaluate(own, learn=True), parts.index, expression.code)
            detect_row_dependence(expression, own, values)
            return values

        raw = {role: series(expression) for role, expression in self.response.items()}
        response = Response.read(raw, self.parsed.response, parts.index, self.usage, self.causes)
        parts.gaps["the response"] = response.missing()
        for expression in self.offsets:
            parts.add_numbers("offset", series(expression), f"The offset `{expression.code}`")
        for part, expressions in self.labels.items():
            if expressions:
                names = [expression.code for expression in expressions]
                parts.add_labels(part, [series(expression) for expression in expressions], names)
        if "group" in parts.labels:
            _refuse_invalid_groups(self.labels["group"], columns, parts)
        values = {}
        for expression in self.variables:
            code = expression.code
            factor, values[code], self.contrasts[code] = Factor.learn(
                expression, columns, parts.index
            )
            self.factors[code] = factor
            if factor.levels is None:
                parts.check_finite(values[code], f"`{code}`")
            else:
                parts.gaps[f"`{code}`"] = values[code] < 0
            undefined = parts.gaps.get(f"`{code}`")
            if undefined is not None and undefined.any() and not expression.is_column:
                self.undefined[code] = some_rows(parts.index, undefined)
        return response, values

    def design(self, n: int, with_intercept: bool) -> Design:
        terms = [()] * with_intercept + list(self.parsed.terms if self.variables else [])
        for some in terms, *(list(part.terms) for part in self.parsed.random):
            check_size(some, self.factors, self.contrasts, n)
        coded = code_terms(terms, self.factors, self.contrasts)
        random = [
            RandomColumns(
                code_terms(list(part.terms), self.factors, self.contrasts),
                ":".join(part.grouping),
                part.correlated,
            )
            for part in self.parsed.random
        ]
        strata, cluster = self.labels["strata"], self.labels["groups"]
        return Design(self.factors, coded, self.offsets, strata, cluster, random, self.groupings)

    def sources(self, columns: Mapping[Any, Any], table: Table) -> list[Source]:
        """List the columns behind the labels and the covariates."""
        roles = [("groups" if LEVELS in part else part, own) for part, own in self.labels.items()]
        return [
            Source(name, columns[name], part, "column" if name in table.names else "series", e.code)
            for part, expressions in [*roles, ("covariate", self.variables)]
            for e in expressions
            for name in e.columns
            if isinstance(columns[name], pd.Series)
        ]

    def _status_columns(self) -> dict[str, Usage]:
        """Find the columns that the status is or compares, and the way to write remedies."""
        status = self.response.get("status")
        if status is None:
            return {}
        compared = compared_names(status.code) - gap_tested_names(status.code)
        names = [name for name in status.columns if status.is_column or name in compared]
        return {name: Usage.in_formula(self.parsed.response, quoted(name)) for name in names}

    def gap_caveats(
        self, sources: list[Source], in_subset: Array, mask: RowMask, response: Response
    ) -> list[str]:
        """Warn of blanks that may not mean missing: merged cells, and censored rows."""
        times = [e for role, e in self.response.items() if role not in ("status", "entry")]
        timed = timed_rows([self.columns[name] for e in times for name in e.columns])
        messages = merged_cell_caveats(sources, timed, in_subset, mask)
        for name, usage in self._status_columns().items():
            status, all_events = self.response["status"], bool(response.values["status"].all())
            code = None if status.is_column else status.code
            column = self.columns[name][timed & in_subset]
            if self.causes is not None and status.is_column:
                messages += _lost_cause_caveats(self.causes, column, response, name)
            if self.causes is None:
                messages += blank_caveats(name, column, usage, code, all_events)
            elif all_events and (blank := int(is_missing(column, blanks=True).sum())):
                censored = 0 if self.causes.censored is None else self.causes.censored
                filled = f"np.where({usage.column}.isna(), {censored!r}, {usage.column})"
                messages.append(
                    f"No row is censored, and the {blank} in which `{name}` is blank were dropped "
                    f"as missing. If they are censored, write `{filled}` for the cause, with "
                    f"censored={censored!r}."
                )
        return messages

    def value_caveats(
        self, mask: RowMask, response: Response, values: Mapping[str, Array]
    ) -> list[str]:
        """Warn of numbers that became levels, and missing-value codes that became outcomes."""
        messages = []
        for code, factor in self.factors.items():
            if factor.levels and factor.expression.is_column:
                column = self.columns[factor.expression.columns[0]]
                messages += dummy_caveats(code, values[code], factor.level_index, column)
        for name, usage in self._status_columns().items():
            status, events = self.response["status"], response.values["status"] == 1
            if len(status.columns) == 1 and not status.is_column and self.causes is None:
                column = mask.restrict(self.columns[name])
                messages += code_caveats(status.code, name, column, events, usage)
        return messages

    def caveats(self, mask: RowMask) -> list[str]:
        messages = [
            f"`{code}` is undefined in {rows}, which had no missing value. They were dropped."
            for code, rows in self.undefined.items()
        ]
        for code, factor in self.factors.items():
            if factor.levels:
                messages += spelling_caveats(factor.level_index, code)
        # In `outcome == "dead"`, a row of "Dead" would count as censored and leave no trace.
        for expression in self._expressions():
            for name in sorted(compared_names(expression.code)):
                messages += spelling_caveats(mask.labels_inside(name), name)
            messages += expression.caveats
        return mask.caveats() + messages


def _refuse_invalid_groups(
    expressions: list[Expression], columns: Mapping[Any, Any], parts: Parts
) -> None:
    """Refuse text and infinities in a column of numbers, since each would become a group."""
    combinations, rows = parts.labels["group"], parts.numbers["group"]
    for position, expression in enumerate(expressions):
        labels, code = combinations.get_level_values(position), expression.code
        if not expression.is_column or len(labels) == 0:
            continue
        if isinstance(columns[expression.columns[0]].dtype, pd.CategoricalDtype):
            continue
        if labels.dtype.kind == "f" and np.isinf(labels).any():
            parts.check_finite(np.append(labels, 0)[rows][None], f"`{code}`")
        refuse_non_numeric_groups(code, rows, labels)


def read_arrays(
    endog: Any,
    exog: Any,
    given: Mapping[str, Any],
    missing: str = "drop",
    extras: Mapping[str, Extra] | None = None,
    causes: Causes | None = None,
) -> Sample:
    """Read the array form. ``given`` holds the constructor's other per-row arguments."""
    if np.ndim(endog) == 0 or (np.ndim(endog) > 1 and np.shape(endog)[1] > 1):
        raise DataError(
            "`endog` must hold one time per row, with the events in `status`. For a formula, use "
            "`from_formula`."
        )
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
    # Beside bare arrays, the first Series is taken in its own order and the others follow it.
    inputs = [endog, exog, *roles.values(), *(extra.values for extra in arguments.values())]
    table = Table.of_rows(len(endog), inputs)
    columns: dict[Any, Any] = {role: table.per_row(v, f"`{role}`") for role, v in roles.items()}
    names = {role: str(columns[role].name or role) for role in roles}
    columns |= _argument_columns(arguments, table)
    columns["exog"], exog_names = read_matrix(exog, table)
    usage = Usage.as_argument("status", isinstance(given["status"], pd.Series))

    def evaluate(current: dict[Any, Any], parts: Parts) -> Any:
        response = Response.read(
            {role: current[role] for role in roles}, names, parts.index, usage, causes
        )
        parts.gaps["the response"] = response.missing()
        for name, values in zip(exog_names, current["exog"].T, strict=True):
            parts.check_finite(values[None], f"`{name}`")
        return response, np.array(current["exog"].T, order="C")

    mask = RowMask(table, None, missing)
    parts, (response, matrix) = mask.evaluate_complete_rows(columns, {}, arguments, evaluate)
    sources, caveats = label_sources(columns, arguments), []
    if mask.dropped:
        timed = timed_rows([columns[role] for role in (first, "upper") if role in roles])
        for name in exog.columns if isinstance(exog, pd.DataFrame) else []:
            column = pd.Series(columns["exog"][:, exog.columns.get_loc(name)])
            sources.append(Source(f"exog[{name!r}]", column, "covariate", "series"))
        caveats = merged_cell_caveats(sources, timed, np.ones(len(table), dtype=bool), mask)
        if "status" in roles and causes is None:
            caveats += blank_caveats(names["status"], columns["status"][timed], usage)
        elif "status" in roles and causes is not None:
            caveats += _lost_cause_caveats(causes, columns["status"], response, names["status"])
    caveats += label_caveats(parts.labels, sources)
    sample = _assemble(mask, parts, response, matrix, exog_names, caveats)
    labelled = any(isinstance(values, pd.Series | pd.DataFrame) for values in (endog, exog))
    sample = replace(sample, labelled=labelled, weight_type=given.get("weight_type"))
    return _warn_of_caveats(check_weight_type(sample))


def _lost_cause_caveats(
    causes: Causes, column: pd.Series, response: Response, name: str
) -> list[str]:
    """Warn of causes that the column has, and the rows that were kept have not."""
    column = column.drop_duplicates()
    try:
        seen = causes.read(column[~is_missing(column, blanks=True)], name)[1].tolist()
    except DataError:
        return []  # the dropped rows hold something that is no cause
    kept = [] if response.causes is None else [str(label) for label in response.causes]
    lost = [label for label in seen if str(label) not in kept]
    if not lost or len(seen) - len(lost) < len(kept):
        return []
    return [
        f"Every row of the cause {listing(lost)} in `{name}` was dropped, so the results overstate "
        "the risks of the other causes. Look for the values that those rows lack."
    ]


def read_column(values: Any, sample: Sample, what: str) -> pd.Series:
    """Return for the fitted rows an argument that was given after the model was built."""
    source, positions = sample.source, sample.positions
    used = Table(pd.DataFrame(index=sample.index), (source or sample).labelled)
    if isinstance(values, str) or (np.ndim(values) and len(values) != len(sample)):
        if source is not None and positions is not None:
            if isinstance(values, str) or len(values) == len(source):
                values = source.per_row(values, what).take(positions).array
        elif isinstance(values, str):
            raise DataError(f"A saved result has no other columns: give {what} as a Series.")
    return used.per_row(values, what)


def read_labels(values: Any, sample: Sample, what: str, caveats: list[str] | None = None) -> Array:
    """Code labels given after the model was built, for the whole input or for the rows used.

    Caveats about them are added to ``caveats``, or else given as warnings.
    """
    header = values if isinstance(values, str) else getattr(values, "name", None)
    column = read_column(values, sample, what)
    codes, labels = as_codes(column)
    if (codes < 0).any():
        raise DataError(f"{what} is missing in {sample.some_rows(codes < 0)}, which the fit uses.")
    name = str(column.name or what.strip("`"))
    rounded = rounding_caveats(labels, name, column.dtype, header)
    for message in rounded + spelling_caveats(labels, name, True):
        if caveats is None:
            warn(message, DataWarning)
        else:
            caveats.append(message)
    return codes
