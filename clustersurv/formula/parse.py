"""Cutting ``response ~ terms | cluster`` into its parts. No data are looked at here."""

from __future__ import annotations

import ast
import re
import tokenize
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import patsy
from patsy.parse_formula import parse_formula
from scipy.special import comb

from ..core.arrays import Array
from ..core.memory import check_memory
from ..exceptions import FormulaError

_PIECE = re.compile(
    r"""'(?:\\.|[^'\\])*' | "(?:\\.|[^"\\])*"  # text
      | (?<![\w.])(?:\d+\.?\d*|\.\d+)[eE][+-]\d+  # a number, whose exponent's sign is no operator
      | .""",
    re.VERBOSE | re.DOTALL,
)
_LITERAL = re.compile(
    r"""(?P<prefix>(?<!\w)[A-Za-z]{1,2})? (?P<text>'(?:\\.|[^'\\])*' | "(?:\\.|[^"\\])*")
      | (?<![\w.]) (?:0[xX][\da-fA-F_]+(?![\da-fA-F_]) | 0[oObB][\d_]+
                     | (?:\d[\d_]*\.?[\d_]*|\.\d[\d_]*) (?:[eE][+-]?\d+)? [jJ]?)
        (?=and|else|for|i[fns]|not|or)  # a number that runs into a keyword""",
    re.VERBOSE | re.DOTALL,
)
_QUOTED = re.compile(r"""Q\((['"])((?:(?!\1).)*)\1\)""")
_ESCAPE = re.compile(r"\\([4-7][0-7]{2}|.)", re.DOTALL)
_RESPONSES = (
    "Write the response as `time + status`, `time`, `Surv(time, status)`, "
    "`Surv(start, stop, status)` or `Interval(lower, upper)`."
)
_SIGNATURES = {
    ("Surv", 1): ("time",),
    ("Surv", 2): ("time", "status"),
    ("Surv", 3): ("entry", "time", "status"),
    ("Interval", 2): ("lower", "upper"),
    ("Interval", 3): ("lower", "upper", "entry"),
}
_LAST_KEYWORDS = {"Surv": ("status", "event"), "Interval": ("entry",)}
#: Stands for a random-effects term while patsy reads the others.
_PLACEHOLDER = "_random_term_"
#: Patsy reads a sum recursively, so a long one is written in brackets of this many terms.
_LONGEST_SUM = 100


@dataclass(frozen=True)
class RandomFormula:
    """A term such as ``(1 + x | g)``: effects that vary over the levels of a grouping."""

    terms: tuple[tuple[str, ...], ...]  # the intercept has no factors
    grouping: tuple[str, ...]
    correlated: bool = True

    def __str__(self) -> str:
        terms = ["1" if () in self.terms else "0", *(":".join(t) for t in self.terms if t)]
        bar = "|" if self.correlated else "||"
        return f"({' + '.join(terms)} {bar} {':'.join(self.grouping)})"


@dataclass(frozen=True)
class Formula:
    """The parts of a formula, each as Python source."""

    response: dict[str, str]  # by role: time, status, lower, upper, entry
    intercept: bool
    terms: tuple[tuple[str, ...], ...]  # each term's factors, without the intercept
    strata: tuple[str, ...]
    offsets: tuple[str, ...]
    cluster: tuple[str, ...]
    random: tuple[RandomFormula, ...] = ()
    by_stratum: bool = False  # whether a term was written as an interaction with strata

    @property
    def factors(self) -> list[str]:
        """The distinct factors of all terms."""
        return list(dict.fromkeys(factor for term in self.terms for factor in term))

    def as_mixed(self) -> Formula:
        """Read the bar as a random intercept."""
        own = [RandomFormula(((),), self.cluster)] if self.cluster else []
        return replace(self, cluster=(), random=(*self.random, *own))

    def with_terms(self, terms: list[tuple[str, ...]]) -> str:
        """Write the formula again with other terms."""
        roles = self.response
        if "lower" in roles:
            entry = f", entry={roles['entry']}" if "entry" in roles else ""
            response = f"Interval({roles['lower']}, {roles['upper']}{entry})"
        elif "entry" in roles:
            response = f"Surv({roles['entry']}, {roles['time']}, {roles['status']})"
        elif any(len(split_outside_brackets(code, "+~")) > 1 for code in roles.values()):
            response = f"Surv({', '.join(roles.values())})"
        else:
            response = " + ".join(roles.values())
        parts = ([] if self.intercept else ["0"]) + summands([":".join(term) for term in terms])
        parts += [f"strata({', '.join(self.strata)})"] if self.strata else []
        parts += [f"offset({code})" for code in self.offsets]
        parts += map(str, self.random)
        bar = f" | {':'.join(self.cluster)}" if self.cluster else ""
        return f"{response} ~ {' + '.join(parts) or '1'}{bar}"


def summands(terms: list[str]) -> list[str]:
    """Bracket the terms of a sum that would be too long to read."""
    if len(terms) <= 2 * _LONGEST_SUM:
        return terms
    starts = range(0, len(terms), _LONGEST_SUM)
    return [f"({' + '.join(terms[start : start + _LONGEST_SUM])})" for start in starts]


def replace_operator(formula: str, symbol: str, text: str) -> str:
    """Replace each ``.`` that is a term, or each ``-`` between terms, but none within a term."""
    pieces, in_code, before, started = _PIECE.findall(formula), list[bool](), "", False
    for i, piece in enumerate(pieces):
        begins_term = before in ("~", "+", "-", "*", "/", ":", "(")
        if piece in ("(", "[", "{"):
            in_code.append(piece != "(" or not begins_term)
        elif piece in (")", "]", "}"):
            in_code = in_code[:-1]
        elif piece in ("~", "|") and not in_code:
            started = piece == "~"
        elif piece == symbol and started and not any(in_code):
            after = "".join(pieces[i + 1 :]).lstrip()[:1]
            if symbol == "." and begins_term and after == "^":
                raise FormulaError("For R's `.^2`, write `.**2`.")
            if symbol != "." or (begins_term and after in "+-*/:)|"):
                pieces[i] = text
        before = piece.strip() or before
    return "".join(pieces)


def split_outside_brackets(text: str, separators: str) -> list[str]:
    """Split at separators that are neither inside brackets nor inside quotes."""
    parts, depth = [""], 0
    for piece in _PIECE.findall(text):
        if piece in ("'", '"'):
            raise FormulaError(f"A quotation mark is never closed in `{text}`.")
        if piece == "#":
            raise FormulaError(
                f"A formula cannot hold a comment: remove the # from `{text}`. "
                "For Stata's `a##b`, write `a * b`."
            )
        depth += (piece in ("(", "[", "{")) - (piece in (")", "]", "}"))
        if depth < 0:
            break
        if depth == 0 and len(piece) == 1 and piece in separators:
            parts.append("")
        else:
            parts[-1] += piece
    if depth:
        raise FormulaError(f"The brackets do not match in `{text}`.")
    return [part.strip() for part in parts]


def too_deep(code: str) -> FormulaError:
    """Explain that Python's limit on recursion was reached."""
    return FormulaError(
        f"`{code[:40]}...` is too long a chain to read. Group its parts in brackets, as in "
        "`(a + b) + (c + d)`, or pass the design as an array."
    )


def _without_deprecations(code: str, escapes: bool = True) -> str:
    r"""Respell ``'\d'`` and ``1if``, which Python reads with a warning, to mean the same.

    A filter cannot silence that warning, because filters are shared by all threads.
    """

    def respell(literal: re.Match[str]) -> str:
        prefix = (literal["prefix"] or "").lower()
        if literal["text"] is None:
            return literal[0] + " "
        if "r" in prefix or not escapes:
            return literal[0]
        valid = "\n\\'\"abfnrtvx01234567" + ("" if "b" in prefix else "NuU")

        def escape(found: re.Match[str]) -> str:
            if len(found[1]) == 3:
                return f"\\u{int(found[1], 8):04x}" if "u" in valid else "\\" + found[0]
            return found[0] if found[1] in valid else "\\" + found[0]

        return _ESCAPE.sub(escape, literal[0])

    return _LITERAL.sub(respell, code)


def syntax_tree(code: str) -> ast.expr:
    """Parse one Python expression of a formula."""
    try:
        tree = ast.parse(_without_deprecations(code.strip()), mode="eval").body
    except (SyntaxError, ValueError):
        if negated := re.search(r"!\s*(\w+)", code):
            raise FormulaError(f"For R's `{negated[0]}`, write `({negated[1]} == 0)`.") from None
        raise FormulaError(
            f"Cannot read `{code}` in the formula. Join terms with +, and quote a column name "
            f'that has spaces or symbols in it: Q("{code}").'
        ) from None
    except (RecursionError, MemoryError):
        raise too_deep(code) from None
    for node in ast.walk(tree):
        match node:
            case ast.BinOp(left, ast.BitXor(), ast.Constant(value=int() | float()) as power):
                written = ast.unparse(ast.BinOp(left, ast.Pow(), power))
                raise FormulaError(
                    f"In `{code}`, ^ is Python's exclusive or. For a power, write `I({written})`."
                )
    return tree


def column_name(code: str) -> str | None:
    """Return the name in code that is just a name, quoted or not."""
    match = _QUOTED.fullmatch(code)
    return match[2] if match else code if code.isidentifier() else None


def _called(tree: ast.expr) -> str | None:
    return tree.func.id if isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name) else None


def _parse_response(text: str) -> dict[str, str]:
    parts = split_outside_brackets(text, "+")
    if not all(parts) or len(parts) > 2:
        raise FormulaError(f"Cannot read the response `{text}`. {_RESPONSES}")
    tree = syntax_tree(parts[0])
    name = _called(tree)
    if len(parts) == 1 and isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Add):
        raise FormulaError(
            f"The response `{text}` would be one sum. Remove the brackets for a time and a "
            f"status, or write `I{text}` if you mean the sum."
        )
    if name not in _LAST_KEYWORDS or not isinstance(tree, ast.Call):
        return dict(zip(("time", "status"), parts, strict=False))
    arguments = [*tree.args, *(keyword.value for keyword in tree.keywords)]
    roles = _SIGNATURES.get((name, len(arguments)))
    keywords = [keyword.arg for keyword in tree.keywords]
    last_is_named = len(keywords) == 1 and keywords[0] in _LAST_KEYWORDS[name]
    if roles and roles[-1] == "entry" and not keywords:
        raise FormulaError(
            "`Interval` takes no status: a missing or infinite upper end means censored. For "
            "delayed entry, write `Interval(lower, upper, entry=e)`."
        )
    if roles and last_is_named and roles[-1] == _LAST_KEYWORDS[name][0]:
        keywords = []
    if roles is None or keywords or len(parts) > 1:
        raise FormulaError(f"Cannot read the response `{text}`. {_RESPONSES}")
    return {role: ast.unparse(value) for role, value in zip(roles, arguments, strict=True)}


def _parse_cluster(text: str) -> tuple[str, ...]:
    parts = split_outside_brackets(text, ":")
    if not all(parts):
        raise FormulaError("Name the cluster after the bar, as in `time + status ~ x | pair`.")
    for part in parts:
        if _combines_columns(syntax_tree(part)):
            raise FormulaError(
                f"`{part}` after the bar would do arithmetic on the labels. Write `a:b` to label "
                f"clusters by two columns, or `I({part})` if you mean the arithmetic. Covariates "
                "go before the bar. For several levels, MixedCox, MixedPH and MixedAFT take "
                "`(1 | a/b)` and `(1 | a) + (1 | b)` among the terms."
            )
    return tuple(parts)


def _is_random(text: str) -> bool:
    """Say whether the inside of brackets has a bar that is no part of a comparison."""
    if len(split_outside_brackets(text, "|")) == 1:
        return False
    try:
        return not isinstance(syntax_tree(text), ast.Compare | ast.BoolOp | ast.IfExp)
    except FormulaError:
        return True


def _take_random(text: str) -> tuple[str, dict[str, str]]:
    """Put a placeholder for each random-effects term. Return the rest, and those terms."""
    rest, inside, found, depth = "", "", dict[str, str](), 0
    for piece in _PIECE.findall(text):
        depth += (piece in ("(", "[", "{")) - (piece in (")", "]", "}"))
        inside += piece
        if depth:
            continue
        is_call = not re.search(r"(^|[-+*/:])\s*$", rest)
        if inside[0] == "(" and not is_call and _is_random(inside[1:-1]):
            name = f"{_PLACEHOLDER}{len(found)}"
            found[name], inside = inside[1:-1], name
        rest, inside = rest + inside, ""
    return rest, found


def _parse_random(text: str) -> list[RandomFormula]:
    """Read the inside of a term's brackets. A nested grouping gives a term for each level."""
    left, *bars, right = split_outside_brackets(text, "|")
    if bars not in ([], [""]) or not (left and right):
        raise FormulaError(
            f"Cannot read `({text})`. Write random effects as `(1 | g)`, `(1 + x | g)`, "
            "`(1 + x || g)` or `(1 | a/b)`."
        )
    terms = tuple(_patsy_terms(left))
    if not terms or any(_special_arguments(code)[0] for term in terms for code in term):
        raise FormulaError(
            f"`({text})` needs an intercept or covariates before its bar, as in `(1 + x | g)`. "
            "Strata and offsets go among the other terms."
        )
    grouping, found = tuple[str, ...](), []
    for level in split_outside_brackets(right, "/"):
        grouping += _parse_cluster(level)
        found.append(RandomFormula(terms, grouping, not bars))
    return found


def _combines_columns(tree: ast.expr) -> bool:
    """Recognise ``a + b`` and the like, which would merge labels that should stay apart."""
    return isinstance(tree, ast.BinOp) and not any(
        isinstance(side, ast.Constant) for side in (tree.left, tree.right)
    )


def _most_terms(node: Any) -> tuple[float, frozenset[str]]:
    """Bound the number of terms under a node of patsy's tree, and return their factors."""
    if not node.args:
        return 1.0, frozenset([node.token.extra])
    (first, factors), (second, others) = _most_terms(node.args[0]), (0.0, frozenset[str]())
    if len(node.args) == 2:
        second, others = _most_terms(node.args[1])
    counts = {"-": first, ":": first * second, "*": first * second + first + second}
    if node.type == "**" and (power := str(next(iter(others)))).isdigit():
        orders = np.arange(1, min(int(power), first, 100) + 1)
        counts["**"] = float(comb(first, orders).sum())
    factors |= others
    return min(counts.get(node.type, first + second), 2.0 ** min(len(factors), 60)), factors


def _patsy_terms(text: str) -> list[tuple[str, ...]]:
    if not text:
        raise FormulaError("The formula has nothing after ~. Write `~ 1` for no covariates.")
    try:
        tree = parse_formula(_without_deprecations(text, escapes=False))
        count = _most_terms(tree)[0]
    except (patsy.PatsyError, tokenize.TokenError, SyntaxError, AssertionError, ValueError):
        count = 0  # reading it again, below, gives the reason
    except RecursionError:
        raise too_deep(text) from None
    remedy = "Limit the order of the interactions, as in `(a + b + c)**2`."
    check_memory(4 * count**2, f"The {count:,.0f} terms of this formula", remedy)
    try:
        description = patsy.ModelDesc.from_formula(_without_deprecations(text, escapes=False))
    except (patsy.PatsyError, tokenize.TokenError, SyntaxError, AssertionError, ValueError) as err:
        reason = getattr(err, "message", "it is not valid")
        raise FormulaError(f"Cannot read the terms `{text}`: {reason}.") from None
    except RecursionError:
        raise too_deep(text) from None
    if description.lhs_termlist:
        raise FormulaError(f"Cannot read the terms `{text}`: there is a second ~.")
    return [tuple(factor.code for factor in term.factors) for term in description.rhs_termlist]


def _special_arguments(code: str) -> tuple[str | None, list[str]]:
    """Recognise ``strata(...)`` and ``offset(...)``, and catch other packages' cluster terms."""
    tree = syntax_tree(code)
    name = _called(tree)
    bitwise = isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.BitOr)
    if bitwise or name in ("cluster", "frailty"):
        raise FormulaError(
            f"`{code}` is not a term here. Put the cluster after a bar at the end, as in "
            "`time + status ~ x | centre`; the model's class says what the bar means. "
            "MixedCox, MixedPH and MixedAFT take `+ (1 | centre)`. For a logical or, write "
            "`I(a | b)`."
        )
    if name not in ("strata", "offset") or not isinstance(tree, ast.Call):
        return None, []
    if tree.keywords or not tree.args or (name == "offset" and len(tree.args) > 1):
        raise FormulaError(f"Cannot read `{code}`. Write `strata(a, b)` or `offset(x)`.")
    if name == "strata" and any(map(_combines_columns, tree.args)):
        raise FormulaError(
            f"`{code}` would do arithmetic on the labels. Write `strata(a, b)` to cross two "
            "columns, or use `I(...)` if you mean the arithmetic."
        )
    return name, [ast.unparse(argument) for argument in tree.args]


def parse(formula: str) -> Formula:
    """Split a formula into its parts."""
    if not isinstance(formula, str):
        raise FormulaError(
            "The first argument must be a formula, such as 'time + status ~ x | pair', "
            f"not a {type(formula).__name__}."
        )
    return _parse(formula.replace("\n", " ").replace("\r", " "))


@lru_cache(maxsize=256)
def _parse(formula: str) -> Formula:
    sides = split_outside_brackets(formula, "~")
    if "." in formula and replace_operator(formula, ".", "") != formula:
        raise FormulaError("`.` stands for the other columns only in the main formula. Name them.")
    if len(sides) != 2:
        raise FormulaError(
            f"A formula has one ~, as in `time + status ~ x | pair`; `{formula}` has "
            f"{len(sides) - 1}."
        )
    right = split_outside_brackets(sides[1], "|")
    if len(right) > 2:
        raise FormulaError(
            "A formula has at most one bar. Write `| a:b` to label clusters by two columns, "
            "`strata(a)` for strata, or fit with cov_type='cluster' for a coarser grouping. "
            "Random effects go in brackets, as in `x + (1 + x || g)`."
        )
    response = _parse_response(sides[0])
    special: dict[str | None, list[str]] = {"strata": [], "offset": []}
    terms, by_stratum = dict[frozenset[str], tuple[str, ...]](), False
    fixed, random = _take_random(right[0])
    all_terms = _patsy_terms(fixed)
    used = [term for term in all_terms if _PLACEHOLDER in "".join(term)]
    if sorted(used) != sorted((name,) for name in random):
        raise FormulaError(
            "A random-effects term can only be added to the others, as in `x + (1 + x | g)`. For a "
            "logical or, write `I(a | b)`."
        )
    for term in filter(None, all_terms):
        if term in used:
            continue
        covariates, strata = [], []
        for code in term:
            name, arguments = _special_arguments(code)
            if name == "offset" and len(term) > 1:
                raise FormulaError(
                    f"`{code}` cannot be part of an interaction: its coefficient is 1. Put the "
                    "product inside it, as in `offset(a * b)`."
                )
            if name:
                special[name] += arguments
                strata += [a if _called(syntax_tree(a)) == "C" else f"C({a})" for a in arguments]
            else:
                covariates.append(code)
        if covariates:
            # Given a level for each stratum, patsy codes a factor's contrasts within each. Most
            # models absorb those levels; the others need them, or the origin of x would matter.
            for factors in filter(None, (strata, covariates + strata)):
                terms.setdefault(frozenset(factors), tuple(dict.fromkeys(factors)))
            by_stratum |= bool(strata)
    return Formula(
        response,
        () in all_terms,
        tuple(terms.values()),
        tuple(dict.fromkeys(special["strata"])),
        tuple(special["offset"]),
        _parse_cluster(right[1]) if len(right) == 2 else (),
        tuple(term for text in random.values() for term in _parse_random(text)),
        by_stratum,
    )


def linear_constraints(constraints: object, names: list[str]) -> tuple[Array, Array]:
    """Read ``"a = 0, b = c"``, a dict, a matrix or a pair (R, q) as the equations R b = q."""
    try:
        parsed = patsy.DesignInfo(names).linear_constraint(constraints)
    except patsy.PatsyError as error:
        raise FormulaError(
            f"Cannot read the constraint {constraints!r}: {error.message}. "
            f"The parameters are {', '.join(names)}."
        ) from None
    return parsed.coefs, parsed.constants[:, 0]
