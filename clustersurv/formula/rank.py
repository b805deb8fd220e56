"""Checking that each column of the design can be estimated."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..core.arrays import Array, row_blocks
from ..core.risk_sets import RiskSets
from ..exceptions import DataError
from .parse import parse
from .sample import Sample

# A column is dependent if others explain all but this share of its sum of squares.
_DEPENDENT = 1e-11
# A column is constant if its variation is within rounding error of its size.
_CONSTANT = 1e-24


@np.errstate(over="ignore", invalid="ignore")
def _centred_gram(
    names: list[str],
    exog: Array,
    centres: Array,
    codes: Array | None = None,
    rows: Array | None = None,
) -> Array:
    """Return the cross-products about one centre of shape (p, 1), or about each set's own.

    ``rows`` masks those that count.
    """
    gram, squares = np.zeros((len(exog), len(exog))), np.zeros(len(exog))
    for block in row_blocks(exog.shape[1]):
        values, own = exog[:, block], None if codes is None else codes[block]
        if rows is not None and not rows[block].all():
            used = np.flatnonzero(rows[block])
            values, own = values.take(used, axis=1), None if own is None else own[used]
        centred = values - (centres if own is None else centres.take(own, axis=1))
        gram += centred @ centred.T
        squares += np.einsum("pn,pn->p", values, values)
    for j in np.flatnonzero(np.isinf(squares + np.diag(gram))):
        raise DataError(f"`{names[j]}` is so large that its square overflows. Rescale it.")
    flat = np.diag(gram) <= _CONSTANT * squares
    gram[flat] = 0.0
    gram[:, flat] = 0.0
    return gram


def _dependencies(gram: Array) -> list[tuple[int, Array]]:
    """Find each column that earlier ones determine, with the combination that is zero."""
    size = len(gram)
    residual, combination = gram.copy(), np.eye(size)
    scale = np.sqrt(np.diag(gram))
    found = []
    for j in range(size):
        if residual[j, j] <= _DEPENDENT * gram[j, j]:
            matters = np.abs(combination[j]) * scale > 1e-6 * scale[j]
            found.append((j, combination[j] * (matters | (np.arange(size) == j))))
            continue
        multiples = residual[j + 1 :, j] / residual[j, j]
        residual[j + 1 :] -= np.outer(multiples, residual[j])
        combination[j + 1 :] -= np.outer(multiples, combination[j])
    return found


def _collinear(sample: Sample, column: int, combination: Array, where: str = "") -> DataError:
    name = sample.names[column]
    others = [f"`{sample.names[j]}`" for j in np.flatnonzero(combination) if j != column]
    if not others:
        return DataError(
            f"`{name}` is constant in the rows used, so its effect cannot be estimated. Remove "
            "it from the formula, or merge the levels of an empty cell."
        )
    spline = name.startswith(("cr(", "cc(", "te("))
    return DataError(
        f"The terms are collinear{where}: `{name}` is determined by {', '.join(others)}. "
        + ("Give the spline constraints='center'." if spline else "Remove one of them.")
    )


def check_with_constant(sample: Sample) -> Sample:
    """Check the design of a model that may have an intercept, and find its constant."""
    means = sample.rows.exog.mean(axis=1)
    gram = _centred_gram(sample.names, sample.rows.exog, means[:, None])
    constant = None
    for column, combination in _dependencies(gram):
        level = means @ combination
        if constant is not None or abs(level) <= 1e-8 * (np.abs(means) @ np.abs(combination)):
            raise _collinear(sample, column, combination)
        constant = combination / level
    return sample.with_rows(constant=constant)


def check_within(
    sample: Sample, codes: Array | None, sets: str, remedy: str, rows: Array | None = None
) -> Sample:
    """Check the design of a model in which each set's own level cancels or is estimated.

    ``sets`` names them in messages, and ``rows`` masks the rows that carry information. Columns
    that are constant within sets are dropped, unless a whole term would be lost. So
    is the reference level's column, where a term's columns add up to such a constant.
    """
    gram = _gram_within(sample, codes, rows)
    constant = np.diag(gram) == 0
    for name, columns in sample.term_columns().items():
        if constant[columns].all() and not _may_be_absorbed(sample, name, columns):
            whole = sample.rows.exog[columns]
            if codes is None or (whole == whole[:, :1]).all():
                raise _collinear(sample, columns[0], np.zeros(0))
            raise DataError(
                f"`{name}` does not vary within the {sets}, so its effect cannot be estimated "
                f"by this model. {remedy}"
            )
    dropped = constant | _reference_columns(sample, gram)
    for column, combination in _dependencies(gram * np.outer(~dropped, ~dropped)):
        if not dropped[column]:
            raise _collinear(
                sample, column, combination, "" if codes is None else f" within {sets}"
            )
    sample = _without(sample, dropped)
    # Only the models that compare rows within risk sets say which rows carry information.
    return sample if rows is None else _without_functions_of_time(sample, codes)


def _gram_within(sample: Sample, codes: Array | None, rows: Array | None) -> Array:
    exog = sample.rows.exog
    used = np.arange(exog.shape[1]) if rows is None else np.flatnonzero(rows)
    # About a member, not the mean: the rank is the same, and a large set's mean has enough
    # rounding error to make a constant column seem to vary.
    if codes is None or len(used) == 0:
        return _centred_gram(sample.names, exog, exog[:, used[:1]], None, rows)
    member = np.zeros(codes.max() + 1, dtype=np.intp)
    member[codes[used]] = used
    return _centred_gram(sample.names, exog, exog.take(member, axis=1), codes, rows)


def _reference_columns(sample: Sample, gram: Array) -> Array:
    """Mask the first of any columns of a categorical term that add up to what the sets absorb."""
    mask, design = np.zeros(len(gram), dtype=bool), sample.design
    if design is None:
        return mask
    coded = {t.name for t in design.terms if any(sub.contrasts for sub in t.subterms)}
    for name, columns in sample.term_columns().items():
        if name not in coded or len(columns) < 2:
            continue
        backwards = np.array(columns[::-1])
        for column, combination in _dependencies(gram[np.ix_(backwards, backwards)]):
            exog = sample.rows.exog[backwards]
            size = (np.abs(combination) @ np.abs(exog)).max()
            # Columns that cancel in every row are collinear whatever the sets.
            mask[backwards[column]] = np.abs(combination @ exog).max() > 1e-5 * size
    return mask


def _without_functions_of_time(sample: Sample, codes: Array | None) -> Sample:
    """Drop what an interaction brings with it that is the same throughout each risk set."""
    rows, terms = sample.rows, sample.design.terms if sample.design else []
    if rows.entry is None or all(len(term.factors) < 2 for term in terms):
        return sample
    sets = RiskSets(rows.point_times(), rows.status, rows.entry, codes)
    # Risk sets that share a row share their constant, so they count as one set.
    joined, left = (np.bincount(k + 1, minlength=sets.count + 1) for k in (sets.first, sets.last))
    linked = np.full(len(rows), -1)
    linked[sets.order] = np.cumsum(np.cumsum(joined - left) == 0)[sets.first]
    gram = _gram_within(sample, linked, linked >= 0)
    dropped = (np.diag(gram) == 0) | _reference_columns(sample, gram)
    for name, columns in sample.term_columns().items():
        if dropped[columns].all() and not _may_be_absorbed(sample, name, columns):
            dropped[columns] = False  # for the model to refuse
    return _without(sample, dropped)


def _without(sample: Sample, dropped: Array) -> Sample:
    if not dropped.any():
        return sample
    unlisted = _levels_of_strata(sample)
    lost = [sample.names[j] for j in np.flatnonzero(dropped)]
    return replace(
        sample.with_rows(exog=sample.rows.exog[~dropped]),
        names=[sample.names[j] for j in np.flatnonzero(~dropped)],
        absorbed=sample.absorbed + [name for name in lost if name not in unlisted],
    )


def _levels_of_strata(sample: Sample) -> set[str]:
    """Name the columns that ``x:strata(g)`` adds for the strata alone, which nobody asked for."""
    if sample.formula is None or sample.design is None or not parse(sample.formula).by_stratum:
        return set()
    codes = {form for e in sample.design.strata for form in (e.code, f"C({e.code})")}
    terms = [term for term in sample.design.terms if set(term.factors) <= codes]
    return {name for term in terms for name in term.columns}


def _may_be_absorbed(sample: Sample, name: str, columns: list[int]) -> bool:
    """Allow a column of ones, and a term whose interaction with another one remains."""
    terms = sample.design.terms if sample.design else []
    factors = {term.name: set(term.factors) for term in terms}
    if name not in factors:
        return bool((sample.rows.exog[columns] == 1).all())
    return not factors[name] or any(factors[name] < other for other in factors.values())
