"""The design matrix. Patsy chooses the coding of the terms; the columns are built here.

Holding the coding as plain data makes it cheap to apply and safe to save.
"""

from __future__ import annotations

import itertools
import math
from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from ..core.arrays import Array
from ..core.memory import check_memory
from ..exceptions import DataError, FormulaError
from .columns.table import Table, listing
from .columns.text_numbers import refuse_numbers_as_text
from .columns.values import as_codes, as_numbers, factorize, is_dates, kind_of, look_up, plain
from .expressions import Expression
from .mask import complete_rows
from .operands import with_categories

_MarkedCategorical = type(patsy.builtins.C([]))


@dataclass
class Factor:
    """A variable of the design: numbers of shape (width, n), or codes for ``levels``."""

    expression: Expression
    levels: list[Any] | None = None
    width: int = 1

    @property
    def level_index(self) -> pd.Index:
        """The levels, each of its own type."""
        return pd.Index(self.levels, dtype=object, tupleize_cols=False)

    @classmethod
    def learn(
        cls, expression: Expression, columns: Mapping[str, Any], index: pd.Index
    ) -> tuple[Factor, Array, Any]:
        """Evaluate on the fitted rows. Return the factor, its values and its contrast."""
        code = expression.code
        value = expression.evaluate(columns, learn=True)
        marked = isinstance(value, _MarkedCategorical)
        data = per_row(value, index, code, allow_matrix=True)
        detect_row_dependence(expression, columns, data)
        if not isinstance(data, pd.Series):
            return cls(expression, None, len(data)), data, None
        if marked and value.levels is not None:
            data = _with_levels(data, value.levels, code)
        if not marked and is_dates(data):
            raise DataError(
                f"The covariate `{code}` holds dates. Subtract a reference date from it, or write "
                f"`C({code})` for one level per date."
            )
        if not marked and kind_of(data) in "iufmc":
            return cls(expression), as_numbers(data, f"`{code}`")[None], None
        codes, levels = as_codes(data)
        if not marked and not isinstance(data.dtype, pd.CategoricalDtype):
            refuse_numbers_as_text(code, codes, levels)
        return cls(expression, levels.tolist()), codes, value.contrast if marked else None

    def evaluate(self, columns: Mapping[str, Any], index: pd.Index) -> Array:
        """Evaluate on new rows."""
        code = self.expression.code
        data = per_row(self.expression.evaluate(columns), index, code, self.levels is None)
        if self.levels is not None:
            return look_up([data], self.level_index, f"`{code}`")
        numbers = as_numbers(data, f"`{code}`")[None] if isinstance(data, pd.Series) else data
        if len(numbers) != self.width:
            raise DataError(
                f"`{code}` gives {len(numbers)} columns on the new rows, and gave {self.width} in "
                "the fit. Compute its columns beforehand."
            )
        return numbers

    def evaluate_for_patsy(self, data: Any) -> Any:
        """Evaluate on any table, leaving gaps for patsy to deal with."""
        table = Table(data)
        columns, complete = complete_rows([self.expression], table)
        values = self.evaluate(columns, table.index[complete])
        if self.levels is None:
            numbers = np.full((len(table), self.width), np.nan)
            numbers[complete] = values.T
            return pd.DataFrame(numbers, index=table.index)
        codes = np.full(len(table), -1)
        codes[complete] = values
        return pd.Series(pd.Categorical.from_codes(codes, self.level_index), index=table.index)


def _with_levels(data: pd.Series, levels: Any, code: str) -> pd.Series:
    listed = list(levels) if np.iterable(levels) else []
    known = pd.Index(listed if all(map(pd.api.types.is_hashable, listed)) else [])
    if known.empty or not known.is_unique or known.hasnans:
        raise FormulaError(f"In `{code}`, levels= must list each level once.")
    unlisted = data.notna() & ~data.isin(known)
    if unlisted.any():
        raise DataError(
            f"`{code}` leaves out {listing(data[unlisted].unique())}. List every level, or drop "
            "those rows with `subset=`."
        )
    return with_categories(data, known, False, f"`{code}`")


def detect_row_dependence(expression: Expression, columns: Mapping[str, Any], fitted: Any) -> None:
    """Set ``pools_rows`` by evaluating the two most different rows without the rest."""
    if not expression.may_pool_rows:
        return
    numeric = not isinstance(fitted, pd.Series) or kind_of(fitted) in "biuf"
    keys = np.atleast_2d(np.asarray(fitted, float) if numeric else factorize(fitted)[0])
    if not (np.isfinite(keys) if numeric else keys >= 0).all():
        return  # Rows are about to be dropped, and the expression evaluated again.
    expression.pools_rows = False
    tolerance = 1e-6 * np.ptp(keys, axis=1)
    low, high = keys[0].argmin(), keys[0].argmax()
    # Equal rows come last: a function that divides by their spread would warn, and is found first.
    # No row is tried alone, for functions that would turn it into a scalar.
    for rows in [low, low, high], [high, high, low], [low, low], [high, high]:
        few = {name: columns[name].take(rows, axis=0) for name in expression.columns}
        index = next(
            (c.index for c in few.values() if isinstance(c, pd.Series)), pd.RangeIndex(len(rows))
        )
        try:
            value = per_row(expression.evaluate(few), index, expression.code, numeric)
            if numeric:
                first = np.atleast_2d(np.asarray(value, float))[:, 0]
                same = (np.abs(first - keys[:, rows[0]]) <= tolerance).all()
            else:
                same = bool(value.iloc[0] == fitted.iloc[rows[0]])
        except (ValueError, TypeError):
            same = False
        if not same:
            expression.pools_rows = True
            return


def per_row(value: Any, index: pd.Index, code: str, allow_matrix: bool = False) -> Any:
    """Check that an expression gave one value per row: a Series, or numbers as (width, n)."""
    if isinstance(value, _MarkedCategorical):
        value, allow_matrix = value.data, False
    try:
        shape = np.shape(value) if hasattr(value, "__len__") else ()
    except (ValueError, Warning):
        shape = ()
    if shape[:1] != (len(index),) or len(shape) > 1 + allow_matrix or 0 in shape[1:]:
        raise FormulaError(f"`{code}` must give one value per row, but has shape {shape}.")
    if isinstance(value, pd.Series | pd.DataFrame) and not value.index.equals(index):
        raise FormulaError(
            f"`{code}` gives its rows in another order, or under other labels. Keep the index of "
            "its input, or return an array."
        )
    if len(shape) == 2:
        try:
            if np.iscomplexobj(value):
                raise TypeError
            return np.asarray(value, dtype=float).T
        except (TypeError, ValueError):
            raise FormulaError(f"`{code}` has several columns, so it must be numeric.") from None
    series = value if isinstance(value, pd.Series) else pd.Series(value)
    return plain(series if series is value else series.set_axis(index))


@dataclass
class Subterm:
    """A product of factors. A categorical one has a contrast matrix, levels by columns."""

    factors: list[str]
    contrasts: dict[str, Array]


@dataclass
class Term:
    """A term of the formula, with the names of all its columns."""

    factors: list[str]
    subterms: list[Subterm]
    columns: list[str]

    @property
    def name(self) -> str:
        """The term as patsy writes it."""
        return ":".join(self.factors) or "Intercept"


@dataclass
class RandomColumns:
    """The terms whose effects vary over the levels of a grouping."""

    terms: list[Term]
    grouping: str  # the key in ``Design.groupings``
    correlated: bool

    @property
    def names(self) -> list[str]:
        """The names of the columns."""
        return [name for term in self.terms for name in term.columns]


@dataclass(eq=False)
class _PatsyFactor:
    """Lets patsy evaluate a factor through a function of ours."""

    code: str
    _evaluate: Any
    origin = None

    def name(self) -> str:
        return self.code

    def memorize_passes_needed(self, state: Any, eval_env: Any) -> int:
        return 0

    def eval(self, state: Any, data: Any) -> Any:
        return self._evaluate(data)


@dataclass
class Design:
    """All that is needed to build the model's columns, offset, strata and clusters on any rows."""

    factors: dict[str, Factor]
    terms: list[Term]
    offsets: list[Expression]
    strata: list[Expression]
    cluster: list[Expression]
    random: list[RandomColumns] = field(default_factory=list)
    groupings: dict[str, list[Expression]] = field(default_factory=dict)

    def expressions(self) -> list[Expression]:
        """List the expressions of the factors, offsets and strata."""
        return [factor.expression for factor in self.factors.values()] + self.offsets + self.strata

    def matrix(self, values: Mapping[str, Array], n: int, names: list[str]) -> Array:
        """Build the named columns, of shape (p, n), from the factors' values."""
        position = {name: j for j, name in enumerate(names)}
        out = np.empty((len(names), n))
        for term in self.terms:
            products = (parts for sub in term.subterms for parts in self._products(sub))
            for name, parts in zip(term.columns, products, strict=True):
                if name not in position:
                    continue
                factors = (
                    values[code][column]
                    if self.factors[code].levels is None
                    else column[values[code]]
                    for code, column in parts
                )
                line = out[position.pop(name)]
                line[:] = next(factors, 1.0)
                for factor in factors:
                    line *= factor
        out[list(position.values())] = 1.0
        return out

    def random_matrix(self, values: Mapping[str, Array], n: int) -> Array:
        """Build the columns of every random-effects term, one after another."""
        return np.vstack(
            [replace(self, terms=part.terms).matrix(values, n, part.names) for part in self.random]
        )

    def _products(self, subterm: Subterm) -> list[tuple[tuple[str, Any], ...]]:
        """List each column's factors, the first factor varying fastest as in patsy."""
        choices = [
            [(code, column) for column in subterm.contrasts[code].T]
            if code in subterm.contrasts
            else [(code, column) for column in range(self.factors[code].width)]
            for code in reversed(subterm.factors)
        ]
        return list(itertools.product(*choices))

    def patsy_info(self, names: list[str]) -> Any:
        """Describe the named columns to code that expects patsy's ``DesignInfo``."""
        terms = [term for term in self.terms if set(term.columns) & set(names)]
        if [name for term in terms for name in term.columns] != names or not names:
            return patsy.DesignInfo(names)
        used = {code: self.factors[code] for term in terms for code in term.factors}
        proxies = {code: _PatsyFactor(code, f.evaluate_for_patsy) for code, f in used.items()}
        infos = {
            proxies[code]: patsy.FactorInfo(proxies[code], "numerical", {}, num_columns=f.width)
            if f.levels is None
            else patsy.FactorInfo(proxies[code], "categorical", {}, categories=f.levels)
            for code, f in used.items()
        }
        codings = OrderedDict()
        for term in terms:
            codings[patsy.Term([proxies[code] for code in term.factors])] = [
                patsy.SubtermInfo(
                    [proxies[code] for code in sub.factors],
                    {
                        proxies[code]: patsy.ContrastMatrix(m, [""] * m.shape[1])
                        for code, m in sub.contrasts.items()
                    },
                    len(self._products(sub)),
                )
                for sub in term.subterms
            ]
        return patsy.DesignInfo(names, infos, codings)


def check_size(
    terms: list[tuple[str, ...]],
    factors: Mapping[str, Factor],
    contrasts: Mapping[str, Any],
    n: int,
) -> None:
    """Refuse terms whose columns and information cannot fit in memory, before they are coded."""

    def width(code: str) -> int:
        levels = factors[code].levels
        if levels is None:
            return factors[code].width
        shape = np.asarray(getattr(contrasts[code], "matrix", contrasts[code]), object).shape
        return shape[1] if len(shape) == 2 else max(len(levels) - 1, 1)

    widths = [math.prod(float(width(code)) for code in term) for term in terms]
    if (p := sum(widths)) > 1:
        widest = ":".join(terms[int(np.argmax(widths))])
        check_memory(
            2 * n * p + 4 * p * p,
            f"The {p:,.0f} or more columns of this formula, in {n:,} rows,",
            f"The widest term is `{widest}`. Labels of subjects or centres go after the bar or in "
            "`strata()`. Otherwise merge levels, or drop interactions.",
        )


def code_terms(
    terms: list[tuple[str, ...]], factors: Mapping[str, Factor], contrasts: Mapping[str, Any]
) -> list[Term]:
    """Order the terms and choose their contrasts, by patsy's rules."""
    if all(factor.levels is None and factor.width == 1 for factor in factors.values()):
        return [
            Term(list(term), [Subterm(list(term), {})], [":".join(term) or "Intercept"])
            for term in terms
        ]
    proxies = {}
    for code, factor in factors.items():
        if factor.levels is None:
            template = np.zeros((1, factor.width))
        elif len(factor.levels) < 2:
            raise DataError(
                f"The covariate `{code}` takes the one value {listing(factor.levels)} in the rows "
                "used, so its effect cannot be estimated. Remove it from the formula."
            )
        else:
            template = patsy.builtins.C([], contrasts[code], factor.levels)
        proxies[code] = _PatsyFactor(code, lambda _, template=template: template)
    termlist = [patsy.Term([proxies[code] for code in term]) for term in terms]
    try:
        (info,) = patsy.design_matrix_builders(
            [termlist], lambda: iter([{}]), patsy.EvalEnvironment([])
        )
    except (patsy.PatsyError, ValueError, AttributeError, TypeError, LookupError) as error:
        levels = "; ".join(f"`{c}` has {listing(f.levels)}" for c, f in factors.items() if f.levels)
        reason = getattr(error, "message", error)
        raise FormulaError(
            f"Cannot code the terms: {reason}. In the rows used, {levels}."
        ) from None
    for sub in itertools.chain(*info.term_codings.values()):
        for proxy, contrast in sub.contrast_matrices.items():
            if not np.isfinite(contrast.matrix).all():
                raise FormulaError(f"The contrast of `{proxy.code}` must hold finite numbers.")
    return [
        Term(
            [factor.code for factor in term.factors],
            [
                Subterm(
                    [factor.code for factor in sub.factors],
                    {f.code: np.asarray(m.matrix, float) for f, m in sub.contrast_matrices.items()},
                )
                for sub in subterms
            ],
            info.column_names[info.term_slices[term]],
        )
        for term, subterms in info.term_codings.items()
    ]
