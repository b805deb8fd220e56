"""The difference that two settings of some columns make to the design."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..exceptions import DataError
from .columns.table import Table, listing, nearest
from .columns.values import as_numbers
from .design import Design, Factor, Subterm, Term, per_row
from .expressions import Expression, find_column, required_column
from .mask import complete_rows
from .new_data import design_matrices
from .operands import names_in
from .sample import Sample
from .time_terms import terms_of_time


class InteractionError(DataError):
    """A difference depends on ``columns``, which were not given."""

    columns: list[str]


def design_of(sample: Sample) -> Design:
    """Return the design. For a model built from arrays, each column is a term."""
    if sample.design is not None:
        return sample.design
    names = sample.input_names
    factors = {name: Factor(Expression(f"Q({name!r})", [name])) for name in names}
    terms = [Term([name], [Subterm([name], {})], [name]) for name in names]
    return Design(factors, terms, [], [], [])


def columns_of(design: Design, terms: Collection[Term]) -> list[str]:
    """Name the columns of the data that these terms use."""
    used = (design.factors[code].expression.columns for term in terms for code in term.factors)
    return list(dict.fromkeys(name for names in used for name in names))


def terms_using(design: Design, columns: Collection[str]) -> list[Term]:
    """Find the terms that use any of these columns."""
    return [term for term in design.terms if set(columns_of(design, [term])) & set(columns)]


def covariate(design: Design, name: Any) -> str:
    """Find a column that the terms use, given its name or a factor of it alone, as ``C(arm)``."""
    known = columns_of(design, design.terms)
    if isinstance(name, str) and name not in known and name in design.factors:
        name, *others = design.factors[name].expression.columns
        if others:
            raise DataError(f"Name one column, such as {name!r}.")
    if not isinstance(name, str) or name not in known:
        raise DataError(
            f"No term of the model uses a column {name!r}. They use {listing(known, 12) or 'none'}."
        )
    return name


def term_matrix(design: Design, terms: list[Term], table: Table) -> pd.DataFrame:
    """Build all the columns of some terms, with NaN in the rows that lack a value."""
    factors = {code: design.factors[code] for term in terms for code in term.factors}
    names = [name for term in terms for name in term.columns]
    matrix = np.full((len(table), len(names)), np.nan)
    columns, complete = _complete([factor.expression for factor in factors.values()], table)
    if complete.any():
        own = replace(design, factors=factors, terms=terms, random=[])
        matrix[complete] = design_matrices(own, columns, table.index[complete], names)[0].T
    return pd.DataFrame(matrix, columns=names)


def _complete(expressions: list[Expression], table: Table) -> tuple[Any, Array]:
    for expression in expressions:
        if expression.pools_rows:
            raise DataError(
                f"`{expression.code}` depends on all the rows it is given, so it has no value at "
                "one setting. Use center() or standardize(), write the fitted constants into the "
                "formula, or compute the column beforehand."
            )
    return complete_rows(expressions, table)


def _values(expression: Expression, table: Table) -> pd.Series:
    columns, complete = _complete([expression], table)
    if not complete.any():
        return pd.Series(np.nan, table.index)
    found = per_row(expression.evaluate(columns), table.index[complete], expression.code)
    return found.reindex(table.index)


def _differ(first: pd.Series, second: pd.Series) -> Array:
    """Mask the rows whose values differ, or are missing."""
    known = ~(first.isna().to_numpy() | second.isna().to_numpy())
    differ = ~known
    differ[known] = first.to_numpy(dtype=object)[known] != second.to_numpy(dtype=object)[known]
    return differ


@dataclass(frozen=True)
class Difference:
    """The design at one setting less that at another, for each pair of rows."""

    index: pd.Index
    columns: pd.DataFrame  # of the terms that differ
    offset: Array

    @classmethod
    def read(cls, sample: Sample, a: Any, b: Any) -> Difference:
        """Evaluate the terms in which ``a`` and ``b`` differ. The others cancel."""
        design = design_of(sample)
        known = columns_of(design, design.terms)
        known += [name for e in design.offsets + design.strata for name in e.columns]
        index, first, second = _paired(sample, a, b, list(dict.fromkeys(known)))
        given = set(first.names)
        differing = [n for n in first.names if _differ(first.column(n), second.column(n)).any()]
        terms = terms_using(design, differing)
        offsets = [e for e in design.offsets if set(e.columns) & set(differing)]
        needed = columns_of(design, terms) + [name for e in offsets for name in e.columns]
        if lacking := [name for name in dict.fromkeys(needed) if name not in given]:
            error = InteractionError(
                f"The effect of {listing(differing)} depends on {listing(lacking)}. Give "
                f"{'it' if len(lacking) == 1 else 'each'} a value in both `a` and `b`."
            )
            error.columns = lacking
            raise error
        _check_same_baseline(sample, design, first, second, differing)
        columns = term_matrix(design, terms, first) - term_matrix(design, terms, second)
        _check_estimable(sample, terms, columns)
        offset = np.zeros(len(index))
        for e in offsets:
            ends = [as_numbers(_values(e, table), f"`{e.code}`") for table in (first, second)]
            if np.isinf(ends).any():
                raise DataError(f"The offset `{e.code}` is infinite at these settings.")
            offset += ends[0] - ends[1]
        offset[columns.isna().any(axis=1).to_numpy(dtype=bool)] = np.nan
        return cls(index, columns.fillna(0.0), offset)


def _paired(sample: Sample, a: Any, b: Any, known: list[str]) -> tuple[pd.Index, Table, Table]:
    """Return the labels of the result, and the model's columns of both settings at one length."""
    tables = []
    for setting, what in ((a, "a"), (b, "b")):
        if not isinstance(setting, Mapping | pd.Series) and not hasattr(setting, "columns"):
            raise DataError(
                f"`{what}` must be a dict or a frame of columns, not a {type(setting).__name__}."
            )
        tables.append(Table(setting))
        # A frame may hold a whole data set, but a key of a dict was written on purpose.
        for name in setting if isinstance(setting, Mapping) else []:
            if name not in known and name not in (sample.source.names if sample.source else []):
                match = nearest(str(name), known)
                hint = f"Did you mean {match!r}?" if match else f"It uses {listing(known, 12)}."
                raise DataError(f"The model does not use {name!r}, which `{what}` has. {hint}")
    has = [[name for name in known if find_column(name, table) is not None] for table in tables]
    if lone := [name for name in known if (name in has[0]) != (name in has[1])]:
        raise DataError(
            f"Only one of `a` and `b` has {listing(lone)}. Give a column in both, or in neither."
        )
    if not has[0]:
        raise DataError(f"`a` and `b` have none of the model's columns, {listing(known, 12)}.")
    sizes = [len(table) for table in tables]
    if 0 in sizes or (sizes[0] != sizes[1] and 1 not in sizes):
        raise DataError(
            f"`a` has {sizes[0]} rows and `b` has {sizes[1]}. Give both the same number, or one "
            "of them a single row."
        )
    index, frames = tables[int(np.argmax(sizes))].index, []
    for table in tables:
        rows = np.arange(len(index)) % len(table)
        frames.append({name: required_column(name, table).array.take(rows) for name in has[0]})
    return index, Table(pd.DataFrame(frames[0])), Table(pd.DataFrame(frames[1]))


def _check_same_baseline(
    sample: Sample, design: Design, first: Table, second: Table, differing: list[str]
) -> None:
    """Refuse settings in different strata, or at different times."""
    for e in design.strata:
        if set(e.columns) & set(differing) and (
            not set(e.columns) <= set(first.names)
            or _differ(_values(e, first), _values(e, second)).any()
        ):
            raise DataError(
                f"The settings differ in the stratum `{e.code}`. Each stratum has its own "
                "baseline, so there is no ratio between them. Compare curves with `standardize`."
            )
    if codes := terms_of_time(sample):
        used = {name for e in design.expressions() if e.code in codes for name in e.columns}
        if times := sorted(used & set(names_in(sample.response["time"])) & set(differing)):
            raise DataError(
                f"The settings differ in the time, {listing(times)}. A ratio compares them at one "
                "time: give both the same."
            )


def _check_estimable(sample: Sample, terms: list[Term], columns: pd.DataFrame) -> None:
    """Refuse a difference in a column that the strata or matched sets absorb."""
    for term in terms:
        absorbed = [name for name in term.columns if name in sample.absorbed]
        own = columns[term.columns].fillna(0.0)
        if not own[absorbed].to_numpy().any():
            continue
        # One column of a full set that adds up to a constant is only a reference.
        is_full = all(len(m) == len(m.T) for sub in term.subterms for m in sub.contrasts.values())
        cancels = (own.sum(axis=1).abs() <= 1e-9 * own.abs().sum(axis=1)).all()
        if not (is_full and cancels and len(absorbed) == 1):
            raise DataError(
                f"The settings differ in `{term.name}`, whose effect this model cannot estimate: "
                "the strata, the matched sets or the baseline absorb it."
            )


def fitted_columns(sample: Sample, names: list[str], data: Any, who: str) -> pd.DataFrame:
    """Return columns of the fitted rows as they were given, or else those of ``data``."""
    if data is not None:
        table = Table(data)
        return pd.DataFrame({name: required_column(name, table).array for name in names})
    if sample.design is None and len(sample) and set(names) <= set(sample.names):
        return pd.DataFrame({name: sample.rows.exog[sample.names.index(name)] for name in names})
    source = sample.source
    if source is None or any(find_column(name, source) is None for name in names):
        raise DataError(
            f"{who} needs the values of {listing(names)}, which this result does not hold, as "
            "after loading or `remove_data`. Pass a frame of them as `data=`."
        )
    return pd.DataFrame(
        {name: required_column(name, source).array.take(sample.positions) for name in names}
    )
