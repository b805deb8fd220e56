"""A fit's terms as the lines of a published table: levels, references and splines."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...core.arrays import Array
from ...formula.columns.values import label_text
from ...formula.design import Design, Subterm, Term
from ..record import FitRecord
from ..traits import SharedEffect
from .effects import rows_and_events
from .term_names import is_spline, shown_names, variable_name


@dataclass(frozen=True)
class Line:
    """One effect, one reference level, or all the columns of a spline."""

    part: str  # the cause, member or process, if each has its own coefficients
    term: str  # as the formula has it
    variables: tuple[str, ...]
    levels: tuple[str, ...]  # for each variable; empty for a number
    coefficients: tuple[int, ...]  # none for a reference level
    is_spline: bool = False
    #: Whether its level is a column of a coding such as ``Sum``, and no level of the data.
    is_contrast: bool = False
    #: In a term nested within another variable's levels: what each level is compared with.
    against: tuple[str, ...] = ()
    #: Of a reference: whether strata or matched sets absorbed other levels too.
    has_lost_levels: bool = False
    n: float = np.nan
    events: float = np.nan


def _part_titles(fit: FitRecord) -> list[str]:
    """Name each copy of the terms."""
    labels = fit.sample.labels
    if fit.sample.by_cause:
        return [f"Cause {label_text(cause)}" for cause in labels["cause"]]
    if fit.sample.by_member:
        return [
            f"{labels['member'].names[0] or 'Member'} {label_text(m)}" for m in labels["member"]
        ]
    return [""] if fit.sample.parts is None else ["Recurrences", "Terminal event"]


def _column_levels(design: Design, term: Term) -> list[tuple[Subterm, list[int | None]]]:
    """Give each column's subterm, and its level of each factor of that.

    A number has the level None, and a contrast that marks no single level has -1.
    """
    found = []
    for sub in term.subterms:
        choices: list[list[int | None]] = []
        # The first factor varies fastest, as in the design.
        for code in reversed(sub.factors):
            if code not in sub.contrasts:
                choices.append([None] * design.factors[code].width)
                continue
            matrix = sub.contrasts[code]
            marks = np.isin(matrix, (0, 1)).all() and (matrix.sum(axis=0) == 1).all()
            choices.append(matrix.argmax(axis=0).tolist() if marks else [-1] * matrix.shape[1])
        for chosen in itertools.product(*choices):
            found.append((sub, list(reversed(chosen))))
    return found


def term_lines(fit: FitRecord) -> list[Line]:
    """List the lines of a fit's effects, with counts of rows and events if it still has them."""
    sample, slopes = fit.sample, fit.slopes
    constant = sample.rows.constant
    if constant is not None and constant[sample.coefficient_columns[slopes]].any():
        raise ValueError(
            "This model's covariates also stand in for its intercept, so their coefficients are "
            "no effects. Fit it with an intercept: drop `0 +` or `- 1`, or one of the dummies."
        )
    lines: list[Line] = []
    for prefix, title in zip(sample.prefixes, _part_titles(fit), strict=True):
        own, events = rows_and_events(fit, prefix)
        position = {
            name[len(prefix) :]: j for j in slopes if (name := fit.names[j]).startswith(prefix)
        }
        found: list[tuple[Line, Array | None]] = []
        if sample.design is None:
            found = [(Line(title, name, (name,), ("",), (j,)), own) for name, j in position.items()]
        else:
            for term in _in_written_order(fit):
                if position.keys() & set(term.columns):
                    found += _lines_of(fit, term, position, title, own)
        for line, mask in found:
            if mask is not None and len(sample):
                line = replace(line, n=float(mask.sum()), events=float((mask & events).sum()))
            lines.append(line)
    return lines


def _in_written_order(fit: FitRecord) -> list[Term]:
    """Undo patsy's order, which puts the categorical terms first."""
    design = fit.sample.design
    assert design is not None
    place = {code: k for k, code in enumerate(design.factors)}
    return sorted(design.terms, key=lambda t: (len(t.factors), [place[f] for f in t.factors]))


def _lines_of(
    fit: FitRecord, term: Term, position: dict[str, int], title: str, own: Array
) -> list[tuple[Line, Array | None]]:
    """Return a term's lines, each with the mask of the rows that it describes, if there is one."""
    sample, design = fit.sample, fit.sample.design
    assert design is not None
    factors = [design.factors[code] for code in term.factors]
    blank = Line(title, term.name, tuple(map(variable_name, factors)), ("",) * len(factors), ())
    is_main = len(factors) == 1
    if any(map(is_spline, factors)):
        columns = tuple(position[name] for name in term.columns if name in position)
        return [(replace(blank, coefficients=columns, is_spline=True), own if is_main else None)]
    found: list[tuple[Line, Array | None]] = []
    marked, design_columns = [], sample.coefficient_columns
    for name, (sub, codes) in zip(term.columns, _column_levels(design, term), strict=True):
        if name not in position:
            continue
        present = [design.factors[code] for code in sub.factors]
        variables = tuple(map(variable_name, present))
        line = replace(blank, variables=variables, coefficients=(position[name],))
        if -1 in codes or any(factor.width > 1 for factor in present):
            (suffix,) = shown_names(sample, [name])
            for code in sorted(term.factors, key=len, reverse=True):
                suffix = suffix.replace(f"{code}[", "[").replace(f"{code}.", "")
            found.append((replace(line, levels=(suffix,), is_contrast=-1 in codes), None))
            continue
        levels = tuple(
            "" if code is None else label_text((factor.levels or [])[code])
            for factor, code in zip(present, codes, strict=True)
        )
        omitted = {code: np.flatnonzero(~m.any(axis=1)) for code, m in sub.contrasts.items()}
        is_nested = len(present) < len(factors) or any(len(k) == 0 for k in omitted.values())
        if is_nested and any(len(k) for k in omitted.values()):
            against = (
                label_text((f.levels or [])[omitted[code][0]]) if len(omitted.get(code, ())) else ""
                for code, f in zip(sub.factors, present, strict=True)
            )
            line = replace(line, against=tuple(against))
        mask = own if is_main else None
        if None not in codes:
            mask = own & (sample.rows.exog[design_columns[position[name]]] == 1)
            marked.append(int(codes[0] or 0))
        found.append((replace(line, levels=levels), mask))
    if not (is_main and marked):
        return found
    all_levels, coding = factors[0].levels or [], term.subterms[0].contrasts[term.name]
    others = [k for k in range(len(all_levels)) if k not in marked]
    reference = next((k for k in others if not coding[k].any()), others[0])
    masks = [mask for _, mask in found if mask is not None]
    rest = own & ~np.any(masks, axis=0) if len(others) == 1 else None
    line = replace(
        blank, levels=(label_text(all_levels[reference]),), has_lost_levels=len(others) > 1
    )
    found.insert(sum(k < reference for k in marked), (line, rest))
    return found


def dependence_parameters(fit: FitRecord) -> dict[int, str]:
    """Find the parameters of the random effects or the copula, with what each means."""
    effect = fit.effect
    wanted = {"theta", "alpha", effect.parameter if isinstance(effect, SharedEffect) else ""}
    return {
        j: meaning
        for j, (name, meaning) in enumerate(fit.model._ancillary().items(), fit.n_coefficients)
        if name in wanted or name.startswith(("sd(", "corr("))
    }


def random_slopes(fit: FitRecord) -> list[str]:
    """Name the terms that have a random effect as well as a fixed one."""
    if (design := fit.sample.design) is None:
        return []
    varying = {term.name for part in design.random for term in part.terms if term.factors}
    return [term.name for term in design.terms if term.name in varying]


def marginal_terms(fit: FitRecord, name: str) -> frozenset[str]:
    """Find the terms without which this one would change its meaning, and include it.

    They are those made from the same columns or fewer, such as an interaction's main effects or
    the x of ``I(x**2)``, those that settled its coding, and those with random slopes.
    """
    if (design := fit.sample.design) is None:
        return frozenset([name])

    def columns(term: Term) -> set[str]:
        expressions = [design.factors[code].expression for code in term.factors]
        return {column for e in expressions for column in e.columns or [e.code]}

    term = next(term for term in design.terms if term.name == name)
    written = {frozenset(t.factors) for t in design.terms}
    coded = {f for s in term.subterms for f, m in s.contrasts.items() if m.shape[0] > m.shape[1]}
    margins = {frozenset(term.factors) - {code} for code in coded} - written - {frozenset()}
    return frozenset(random_slopes(fit)) | {
        other.name
        for other in design.terms
        if columns(other) <= columns(term) or any(m <= set(other.factors) for m in margins)
    }


def fit_terms(fit: FitRecord, terms: frozenset[str]) -> Any:
    """Refit with only these terms, and the same rows, columns, options and kind of covariance."""
    sample, design = fit.require_data(), fit.sample.design
    if design is None:
        own = [fit.names[j] for j in fit.slopes]
        gone = {n.removeprefix(p) for n in own for p in sample.prefixes if n.startswith(p)} - terms
    else:
        left_out = [term for term in design.terms if term.factors and term.name not in terms]
        gone = {name for term in left_out for name in term.columns}
        names = {term.name for term in left_out}
        design = replace(design, terms=[term for term in design.terms if term.name not in names])
    prefixes = sample.prefixes if sample.by_member else [""]
    kept = ~np.isin(sample.names, [prefix + name for prefix in prefixes for name in gone])
    rows, parts = sample.rows, sample.parts
    smaller = replace(
        sample.with_rows(
            exog=rows.exog[kept], constant=None if rows.constant is None else rows.constant[kept]
        ),
        names=list(itertools.compress(sample.names, kept)),
        input_names=[name for name in sample.input_names if name not in gone],
        absorbed=[name for name in sample.absorbed if name not in gone],
        parts=parts and {part: [n for n in own if n not in gone] for part, own in parts.items()},
        design=design,
        source=None,
        positions=None,
    )
    model: Any = fit.model._with_sample(smaller)
    return model.fit(
        cov_type=fit.covariance.kind, cov_kwds=fit.cov_kwds_for_refit(), use_t=fit.use_t
    )
