"""Evaluating one Python expression of a formula, on the fitted rows and later on new ones."""

from __future__ import annotations

import ast
import builtins
import copy
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sized
from dataclasses import dataclass, field
from functools import lru_cache
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..exceptions import DataError, DataWarning, FormulaError, warn
from .codings import PATSY_OBJECTS
from .columns.table import Table
from .columns.values import kind_of
from .comparisons import METHODS, OPERATORS, Comparisons
from .operands import (
    as_datetimes,
    has_numbers,
    is_text,
    look_up_names,
    names_beside_numbers,
    names_in,
    numeric_names,
    quoted,
    read_numbers,
    with_categories,
)
from .parse import column_name, parse, replace_operator, summands, syntax_tree, too_deep

_PROVIDED = PATSY_OBJECTS | {"np": np}
#: Stands for ``.`` until the other columns are known.
_DOT = "_other_columns_"
_FROM_R = {
    "factor": "`C(x)`",
    "relevel": "`C(x, Treatment('reference'))`",
    "poly": "`x + I(x**2)`",
    "ns": "`cr(x, df=3, constraints='center')`",
    "pspline": "`cr(x, df=3, constraints='center')`, which has no penalty",
    "tt": "`split_times`, and a term such as `x:np.log(time)` on its rows",
    "ifelse": "`np.where`",
}


def caller_namespace(eval_env: Any, reference: int) -> Mapping[str, Any]:
    """Return the variables visible ``eval_env`` frames above the public function's caller.

    ``reference`` counts the frames between this function's caller and that public function,
    plus one. As in statsmodels, -1 means no variables.
    """
    if hasattr(eval_env, "__getitem__"):
        return eval_env
    if eval_env == -1:
        return {}
    return patsy.EvalEnvironment.capture(eval_env, reference=reference + 1).namespace


def _written(nodes: list[ast.expr]) -> ast.expr:
    """Keep the source of some nodes, for messages."""
    return ast.Tuple([ast.Constant(ast.unparse(node)) for node in nodes], ast.Load())


class _Rewriter(ast.NodeTransformer):
    """Rewrites names, calls and comparisons as calls of the hooks of ``Expression.evaluate``."""

    def __init__(self, tree: ast.expr) -> None:
        self.local = {node.target.id for node in ast.walk(tree) if isinstance(node, ast.NamedExpr)}
        self.values: list[str] = []
        self.functions: list[str] = []
        self.calls = 0

    @staticmethod
    def _hook(name: str, *arguments: ast.expr) -> ast.Call:
        return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])

    def _value(self, name: str) -> ast.expr:
        self.values.append(name)
        return self._hook("__value", ast.Constant(name))

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return node if node.id in self.local else self._value(node.id)

    def _within(self, names: set[str], node: ast.expr) -> ast.expr:
        outer, self.local = self.local, self.local | names
        self.generic_visit(node)
        self.local = outer
        return node

    def visit_Lambda(self, node: ast.Lambda) -> ast.expr:
        return self._within({a.arg for a in ast.walk(node.args) if isinstance(a, ast.arg)}, node)

    def visit_ListComp(self, node: Any) -> ast.expr:
        # Python evaluates the first iterable outside the comprehension's own scope.
        first = node.generators[0]
        iterable, first.iter = self.visit(first.iter), ast.Constant(None)
        targets = (name for loop in node.generators for name in ast.walk(loop.target))
        self._within({name.id for name in targets if isinstance(name, ast.Name)}, node)
        first.iter = iterable
        return node

    visit_SetComp = visit_DictComp = visit_GeneratorExp = visit_ListComp

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        names = _written([node.left, *node.comparators])
        sides = [self.visit(side) for side in (node.left, *node.comparators)]
        test = OPERATORS.get(type(node.ops[0]))
        if test and len(sides) == 2:
            return self._hook("__compare", ast.Constant(test), names, *sides)
        # Hidden in a call, a literal draws no SyntaxWarning from the compiler, as `x is 1` does.
        hidden: list[ast.expr] = [self._hook("__identity", side) for side in sides]
        return ast.Compare(hidden[0], node.ops, hidden[1:])

    def visit_Subscript(self, node: ast.Subscript) -> ast.expr:
        self.generic_visit(node)
        node.value = self._hook("__identity", node.value)  # as for `x is 1`, against `2[x]`
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        function = node.func
        number, self.calls = self.calls, self.calls + 1
        if isinstance(function, ast.Name) and function.id not in self.local:
            match function.id, node.args:
                case "Q", [ast.Constant(value=str(name))]:
                    return self._value(name)
            self.functions.append(function.id)
            node.func = self._hook("__function", ast.Constant(function.id))
        elif isinstance(function, ast.Attribute) and function.attr in METHODS:
            names = _written([function.value, *node.args[:2]])
            owner = self.visit(function.value)
            node.func = self._hook("__method", ast.Constant(function.attr), names, owner)
        else:
            node.func = self.visit(function)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        # Saved results key each transform's state by this number: keep the numbering.
        node.func = self._hook("__stateful", ast.Constant(number), node.func)
        return node


@lru_cache(maxsize=1024)
def _compile(code: str) -> tuple[CodeType, tuple[str, ...], tuple[str, ...]]:
    tree = syntax_tree(code)
    rewriter = _Rewriter(tree)
    try:
        rewritten = ast.fix_missing_locations(ast.Expression(rewriter.visit(tree)))
        compiled = compile(rewritten, "<formula>", "eval")
    except (SyntaxError, ValueError):
        raise FormulaError(f"Cannot read `{code}` in the formula.") from None
    except RecursionError:
        raise too_deep(code) from None
    return compiled, tuple(dict.fromkeys(rewriter.values)), tuple(rewriter.functions)


@lru_cache(maxsize=1024)
def _is_elementwise(code: str) -> bool:
    """Recognise arithmetic, numpy's ufuncs and patsy's functions, which all suit new rows."""
    pending: list[ast.AST] = [syntax_tree(code)]
    while pending:
        match node := pending.pop():
            case ast.Call(ast.Name(name)) if name in _PROVIDED:
                pending += [*node.args, *node.keywords]
            case ast.Call(ast.Attribute(ast.Name("np"), name)) if isinstance(
                vars(np).get(name), np.ufunc
            ):
                pending += [*node.args, *node.keywords]
            case ast.Call() | ast.Attribute() | ast.Subscript():
                return False
            case _:
                pending += ast.iter_child_nodes(node)
    return True


def find_column(name: str, table: Table) -> Any | None:
    """Find a column by name. Python normalises accented identifiers, so columns are too."""
    if name in table.names:
        return name
    for column in table.names:
        if isinstance(column, str) and unicodedata.normalize("NFKC", column) == name:
            return column
    return None


def expand_dot(formula: str, data: Any, arguments: Iterable[Any]) -> str:
    """Write out ``.`` as the columns that neither the formula nor the per-row arguments use.

    A column that the terms name as it is stays, so that ``. + a:b`` has both main effects.
    """
    marked = replace_operator(formula, ".", _DOT) if isinstance(formula, str) else formula
    if not isinstance(formula, str) or marked == formula:
        return formula
    parsed, table = parse(marked), Table(data)
    if _DOT in str(parsed.random):
        raise FormulaError("`.` cannot be part of a random-effects term. Name the columns.")
    # With each minus read as a plus, the terms include those that are taken away.
    factors = parse(replace_operator(marked, "-", "+")).factors
    spelling = {}
    for code in factors:
        if (name := column_name(code)) and name != _DOT:
            column = find_column(unicodedata.normalize("NFKC", name), table)
            column = name if name in table.names else column
            if column is None and code not in parsed.factors:
                raise FormulaError(
                    f"There is no column `{name}` to take from `.`.{table.suggestion(name)}"
                )
            spelling[column] = code
    codes = [code for code in factors if column_name(code) is None]
    codes += [*parsed.response.values(), *parsed.strata, *parsed.offsets, *parsed.cluster]
    codes += [code for part in parsed.random for code in part.grouping]
    used = {find_column(name, table) for code in codes for name in names_in(code)}
    used |= {_column_given(values, table) for values in arguments}
    others = [name for name in table.names if name not in used]
    if not others:
        raise FormulaError("The data have no other column for `.`. Write `~ 1` for no covariates.")
    written = [spelling.get(name) or _as_term(name) for name in others]
    whole = replace_operator(formula, ".", f"({' + '.join(summands(written))})")
    parsed = parse(whole)
    return whole if parsed.by_stratum else parsed.with_terms(list(parsed.terms))


def _column_given(values: Any, table: Table) -> str | None:
    """Return the column that an argument names, or that it is."""
    if isinstance(values, pd.Series) and isinstance(values.name, str):
        is_column = values.name in table.names and table.column(values.name).equals(values)
        return values.name if is_column else None
    return values if isinstance(values, str) else None


def _as_term(name: Any) -> str:
    if not isinstance(name, str):
        raise FormulaError(
            f"`.` needs columns whose names are text, and one is called {name!r}. Rename them with "
            "`data.rename(columns=str)`."
        )
    return quoted(name)


def required_column(name: str, table: Table) -> pd.Series:
    """Return a column that the formula needs from new data."""
    found = find_column(name, table)
    if found is None:
        raise DataError(f"The new data need the column `{name}`.{table.suggestion(name)}")
    return table.column(found)


@dataclass
class Expression:
    """A piece of Python source with all that it needs besides the data."""

    code: str
    columns: list[str]  # names that have one value per row
    variables: dict[str, Any] = field(default_factory=dict)  # the caller's other variables
    memory: dict[int, dict[str, Any]] = field(default_factory=dict)  # state of center(), bs(), ...
    pools_rows: bool = False  # whether a row's value depends on the others, as in x - x.mean()
    is_quantity: bool = False  # whether it is a time or an offset, in which + never joins text
    #: What the fitted columns were: "numbers", or their categories and whether those are ordered.
    types: dict[str, Any] = field(default_factory=dict)
    #: The fitted labels of whatever is compared with a label.
    compared: dict[str, list[Any]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        #: About the fitted rows. It is no field, since the sample saves them.
        self.caveats: list[str] = []

    @classmethod
    def resolve(
        cls, code: str, table: Table, namespace: Mapping[str, Any], columns: dict[str, Any]
    ) -> Expression:
        """Look up the names in ``code``, and add those with a value per row to ``columns``."""
        _, values, functions = _compile(code)
        self = cls(code, [])
        if "." in code and code.replace(".", "_").isidentifier() and code in table.names:
            raise FormulaError(f"Quote the column `{code}` in the formula: write `Q({code!r})`.")
        for name in functions:
            found = namespace.get(name)
            if callable(found) and found is not _PROVIDED.get(name):
                self.variables[name] = found
            elif name not in _PROVIDED and not hasattr(builtins, name):
                hint = f" Did you mean `np.{name}`?" if hasattr(np, name) else ""
                hint = f" Use {_FROM_R[name]}." if name in _FROM_R else hint
                raise FormulaError(f"There is no function `{name}`, which `{code}` uses.{hint}")
        for name in values:
            column = find_column(name, table)
            if column is not None:
                self.columns.append(name)
                if name not in columns:
                    columns[name] = table.column(column)
            else:
                self._capture(name, table, namespace, columns)
        if not self.columns:
            missing = next((name for name in values if name != "np"), None)
            if missing is None:
                raise FormulaError(f"`{code}` in the formula uses no column of the data.")
            raise self._unknown(missing, table)
        return self

    def _capture(
        self, name: str, table: Table, namespace: Mapping[str, Any], columns: dict[str, Any]
    ) -> None:
        if name not in namespace:
            if name not in _PROVIDED and not hasattr(builtins, name):
                raise self._unknown(name, table)
            return
        value = namespace[name]
        if isinstance(value, pd.DataFrame):
            raise FormulaError(
                f"`{self.code}` reaches into the frame `{name}`. Name its columns directly, so "
                "that rows stay aligned and new data can be used."
            )
        shape = tuple(value.shape) if isinstance(value, Sized) and hasattr(value, "shape") else ()
        # Inside a larger expression, a list or a Series of another length is a table to look in.
        alone = name == self.code and (isinstance(value, list) or len(shape) == 1)
        if alone or (shape[:1] == (len(table),) and name not in look_up_names(self.code)):
            self.columns.append(name)
            matrix = len(shape) > 1
            columns[name] = np.asarray(value) if matrix else table.per_row(value, f"`{name}`")
        elif value is not _PROVIDED.get(name):
            mutable = isinstance(value, list | dict | set) or bool(shape)
            self.variables[name] = copy.deepcopy(value) if mutable else value

    def _unknown(self, name: str, table: Table) -> FormulaError:
        where = "" if name == self.code else f", which `{self.code}` uses"
        return FormulaError(
            f"There is no column `{name}` in the data{where}.{table.suggestion(name, quote=True)}"
        )

    @property
    def is_column(self) -> bool:
        """Whether the expression is just a column, quoted or not."""
        return column_name(self.code) in self.columns

    @property
    def may_pool_rows(self) -> bool:
        """Whether only an evaluation can tell if each row's value comes from that row alone."""
        return not _is_elementwise(self.code) or any(map(callable, self.variables.values()))

    def evaluate(self, columns: Mapping[str, Any], learn: bool = False) -> Any:
        """Evaluate on these columns. With ``learn``, stateful transforms are fitted to them."""

        def function(name: str) -> Any:
            known = _PROVIDED | self.variables
            return known[name] if name in known else getattr(builtins, name)

        def value(name: str) -> Any:
            if name not in self.columns:
                return function(name)
            # A function that works in place must not reach the caller's data or other terms.
            return columns[name] if self.is_column else operands[name].copy()

        def with_state(number: int, called: Any) -> Any:
            stateful = getattr(called, "__patsy_stateful_transform__", None)
            return called if stateful is None else self._transform(number, stateful(), learn)

        inside = [] if self.is_column else self.columns
        operands = {name: self._operand(name, columns[name], learn) for name in inside}
        comparisons = Comparisons(self.code, self.compared, learn)
        hooks = {
            "__value": value,
            "__function": function,
            "__stateful": with_state,
            "__compare": comparisons.compare,
            "__method": comparisons.method,
            "__identity": lambda value: value,
        }
        try:
            with np.errstate(all="ignore"):
                result = eval(_compile(self.code)[0], hooks)
            comparisons.check_cells()
        except DataError:
            raise
        except Exception as error:
            if isinstance(error, NotImplementedError) and "outside" in str(error):
                raise DataError(
                    f"`{self.code}` cannot be evaluated outside the range it was fitted on. Give "
                    "it lower_bound= and upper_bound=, or use cr(..., constraints='center')."
                ) from error
            dotted = isinstance(error, AttributeError)
            hint = ' A column with a dot in its name is written Q("a.b").' if dotted else ""
            if "truth value" in str(error):
                hint = " Put each comparison in brackets, and join them with & or |."
            raise FormulaError(
                f"Cannot evaluate `{self.code}`: {type(error).__name__}: {error}{hint}"
            ) from error
        caveats = list(dict.fromkeys(comparisons.caveats))
        if learn:
            # The rows that caused a caveat may since have been dropped because of it.
            self.caveats = caveats or self.caveats
        else:
            for message in caveats:
                warn(message, DataWarning)
        return result

    def _operand(self, name: str, column: Any, learn: bool) -> Any:
        """Read text as numbers where it is used as such, and new rows as the fitted ones were."""
        if not isinstance(column, pd.Series):
            return column
        what = f"`{name}`, which `{self.code}` uses,"
        categorical = isinstance(column.dtype, pd.CategoricalDtype)
        computed = name in numeric_names(self.code, self.is_quantity)
        # A variable may be one of Python's dates, which cannot be subtracted from numpy's.
        if ".dt." in self.code or (computed and not self.variables):
            column = as_datetimes(column)
        if learn:
            as_number = computed and (is_text(column) or (categorical and ".cat." not in self.code))
            if not computed and name in names_beside_numbers(self.code):
                as_number = is_text(column) and has_numbers(column)
            if as_number or kind_of(column) in "iuf":
                self.types[name] = "numbers"
            elif categorical and (column.cat.ordered or ".cat." in self.code):
                self.types[name] = column.cat.categories, bool(column.cat.ordered)
        match self.types.get(name):
            case "numbers" if kind_of(column) == "O":
                return read_numbers(column, what)
            case (known, ordered) if not learn:
                return with_categories(column, known, ordered, what)
            case None if categorical and not learn and column.cat.ordered:
                return column.astype(column.cat.categories.dtype)
        return column

    def _transform(self, number: int, transform: Any, learn: bool) -> Callable[..., Any]:
        def apply(*args: Any, **kwargs: Any) -> Any:
            if learn:
                transform.memorize_chunk(*args, **kwargs)
                transform.memorize_finish()
                self.memory[number] = {key: _portable(v) for key, v in vars(transform).items()}
            vars(transform).update(self.memory[number])
            return transform.transform(*args, **kwargs)

        return apply


def _portable(value: Any) -> Any:
    """Round patsy's extended-precision sums, whose format differs between processors."""
    extended = isinstance(value, np.ndarray | np.generic) and value.dtype == np.longdouble
    return value.astype(float) if extended else value
