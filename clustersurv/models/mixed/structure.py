"""A mixed model's random terms: their names, their checks, and the clusters that they leave."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...base.relatedness import Relatedness, read_relatedness
from ...core.arrays import Array, whitening
from ...core.mixed.effects import Entries
from ...core.mixed.terms import RandomTerm, connected_levels
from ...core.rows import Rows
from ...core.segments import sum_by
from ...exceptions import DataError, FormulaError
from ...formula.columns.table import listing
from ...formula.labels import LEVELS
from ...formula.parse import column_name
from ...formula.sample import Sample
from ...formula.time_terms import terms_of_time

#: By grouping, and then by name. A single matrix is called "Intercept".
Matrices = dict[str, dict[str, Relatedness]]
_SINGLE = "Intercept"


class Component(NamedTuple):
    """Effects that have a covariance matrix of their own. It is saved as a list."""

    grouping: str
    names: list[str]  # of the columns, or of the matrix
    columns: list[int]  # in ``Rows.random``
    matrix: str | None

    def deviation(self, name: str) -> str:
        """Name one effect's SD."""
        return f"sd({name}|{self.grouping})"

    @property
    def parameters(self) -> list[str]:
        """The names of the SDs, and then of the correlations."""
        pairs = [f"corr({a},{b}|{self.grouping})" for a, b in combinations(self.names, 2)]
        return [*map(self.deviation, self.names), *pairs]


class Structure(NamedTuple):
    """All the components, with what turns rows into the kernels' terms."""

    components: list[Component]
    groupings: list[str]
    matrices: Matrices
    #: Whether the model's clusters are independent, so that they can be resampled.
    is_clustered: bool

    @classmethod
    def of(cls, sample: Sample, matrices: Matrices | None) -> Structure:
        """Recall what ``with_structure`` found."""
        constants = sample.model_constants
        components = [Component(*fields) for fields in constants["components"]]
        return cls(components, list(sample.groupings), matrices or {}, constants["is_clustered"])

    def terms(self, rows: Rows) -> list[RandomTerm]:
        """Build the terms of these rows, which may be a resample."""
        assert rows.random is not None and rows.levels is not None
        terms = []
        for own in self.components:
            codes = rows.levels[self.groupings.index(own.grouping)]
            related = None if own.matrix is None else self.matrices[own.grouping][own.matrix].matrix
            count = int(codes.max()) + 1 if related is None else related.shape[0]
            term = RandomTerm(rows.random[own.columns], codes, count, related)
            terms.append(term.within(rows.clusters) if self.is_clustered else term)
        return terms

    def entries(self, counts: Sequence[int] | None) -> Entries:
        """Locate each row's effects, given each grouping's levels, or else for one shared level."""
        found, start = [], 0
        for own in self.components:
            grouping, width = self.groupings.index(own.grouping), len(own.columns)
            stride = 0 if counts is None else width
            found += [(column, grouping, start + j, stride) for j, column in enumerate(own.columns)]
            start += width * (1 if counts is None else counts[grouping])
        return Entries(*np.array(found).T)


def with_structure(sample: Sample, relatedness: Any) -> tuple[Sample, Matrices]:
    """Check the random terms and ``relatedness``, and find the independent clusters."""
    if sample.rows.levels is None:  # the array form has one random intercept
        labels = sample.labels | {LEVELS + sample.cluster_name: sample.labels["groups"]}
        sample = sample.with_rows(
            random=np.ones((1, len(sample))), levels=sample.rows.clusters[None]
        )
        sample = replace(sample, labels=labels)
    matrices = _read_matrices(sample, relatedness)
    structure = Structure(_components(sample, matrices), list(sample.groupings), matrices, False)
    terms = structure.terms(sample.rows)
    _check_columns(sample, structure.components, terms)
    _check_distinct(structure.components, terms)
    groups, labels, is_clustered = _clusters(sample, structure.components, terms)
    constants = {"components": list(map(list, structure.components)), "is_clustered": is_clustered}
    sample = replace(
        sample.with_rows(groups=groups),
        labels=sample.labels | {"groups": labels},
        model_constants=sample.model_constants | constants,
    )
    return sample, matrices


def _read_matrices(sample: Sample, relatedness: Any) -> Matrices:
    groupings, found = sample.groupings, {}
    if relatedness is not None and not isinstance(relatedness, Mapping):
        raise TypeError(
            "`relatedness` must say which grouping has the matrix, as in "
            f"relatedness={{{list(groupings)[-1]!r}: K}}."
        )
    codes = {column_name(code): code for code in groupings}
    for key, given in (relatedness or {}).items():
        grouping = key if key in groupings else codes.get(key, key)
        if grouping not in groupings:
            raise FormulaError(
                f"`relatedness` has a matrix for {grouping!r}, and the groupings of the random "
                f"effects are {listing(groupings)}."
            )
        named = given if isinstance(given, Mapping) and given else {_SINGLE: given}
        found[grouping] = {
            str(name): read_relatedness(
                matrix,
                groupings[grouping],
                f"The relatedness matrix {'' if name == _SINGLE else f'{name!r} '}of `{grouping}`",
            )
            for name, matrix in named.items()
        }
    return found


def _components(sample: Sample, matrices: Matrices) -> list[Component]:
    parts = [(next(iter(sample.groupings)), ["Intercept"], True)]
    if sample.design is not None:
        parts = [(part.grouping, part.names, part.correlated) for part in sample.design.random]
    found, start = [], 0
    for grouping, names, correlated in parts:
        columns, start = list(range(start, start + len(names))), start + len(names)
        own = list(matrices.get(grouping, {}))
        if own and own != [_SINGLE]:
            if names != ["Intercept"]:
                raise FormulaError(
                    f"Named relatedness matrices are for `(1 | {grouping})` alone. With random "
                    "slopes, give one matrix and no name."
                )
            found += [Component(grouping, [name], columns, name) for name in own]
        elif correlated:
            found.append(Component(grouping, names, columns, _SINGLE if own else None))
        else:
            pairs = zip(names, columns, strict=True)
            found += [Component(grouping, [n], [c], _SINGLE if own else None) for n, c in pairs]
    return found


def _check_columns(sample: Sample, components: list[Component], terms: list[RandomTerm]) -> None:
    """Refuse a grouping with one level, and slopes that no level can show."""
    design = sample.design
    used = {f for part in (design.random if design else []) for t in part.terms for f in t.factors}
    for code in used.intersection(terms_of_time(sample)):
        raise FormulaError(
            f"`{code}` is computed from the time, and a random slope cannot be. Keep it among the "
            "fixed terms only."
        )
    for own, term in zip(components, terms, strict=True):
        if term.count == 1:
            raise DataError(
                f"`{own.grouping}` has one level in the rows used, so its effects have no variance "
                "to estimate. Remove that term."
            )
        # Relatives share their slopes in part, so a family can show one.
        levels = replace(term, codes=connected_levels([term])[0][term.codes])
        for name, column in zip(own.names, term.columns, strict=True):
            is_slope = own.matrix in (None, _SINGLE) and name != "Intercept"
            if is_slope and levels.lies_within(column):
                raise DataError(
                    f"`{name}` never varies within a level of `{own.grouping}`, so no level has a "
                    f"slope for it. Keep it among the fixed terms, with `(1 | {own.grouping})`."
                )


def check_not_absorbed(sample: Sample, structure: Structure, has_baseline: bool) -> None:
    """Refuse effects that the fixed terms or the strata reproduce, whatever their values."""
    rows, generator = sample.rows, np.random.default_rng(0)
    levels = rows.stratum_codes if has_baseline else np.zeros(len(rows), np.intp)

    def centred(columns: Array) -> Array:
        if not has_baseline and rows.constant is None:
            return columns
        return columns - (sum_by(levels, columns) / np.bincount(levels))[..., levels]

    exog = centred(rows.exog)
    basis = whitening(exog @ exog.T) @ exog
    for own, term in zip(structure.components, structure.terms(rows), strict=True):
        # If one draw of the effects lies in the span of the fixed terms, all do.
        effects = generator.standard_normal(term.count)
        effects = effects if term.related is None else term.related @ effects
        for name, column in zip(own.names, term.columns * effects[term.codes], strict=True):
            rest = centred(column)
            rest = rest - (basis @ rest) @ basis
            if rest @ rest < 1e-14 * (column @ column):
                raise DataError(
                    f"The fixed terms, the strata or the baseline absorb the effects behind "
                    f"`{own.deviation(name)}`, so it cannot be estimated. Use `{own.grouping}` as "
                    "fixed or as random for that effect, but not both. With a stratum for each "
                    f"level, slopes can still vary, as in `(0 + x | {own.grouping})`."
                )


def _products(first: RandomTerm, second: RandomTerm) -> Array:
    """Return the inner products of the covariances of two terms' effects, if their levels agree."""
    if not (first.count == second.count and first.lies_within(second.codes)):
        return np.full((first.width, second.width), np.nan)
    order = np.empty(first.count, np.intp)
    order[first.codes] = second.codes
    one, other = first.related, None if second.related is None else second.related[order][:, order]
    if one is None or other is None:
        known = other if one is None else one
        shared = first.count if known is None else known.diagonal().sum()
    else:
        shared = one.multiply(other).sum()
    return shared * first.columns @ second.columns.T


def _check_distinct(components: list[Component], terms: list[RandomTerm]) -> None:
    """Refuse effects that repeat others, or are a combination of them."""
    for last, term in enumerate(terms):
        alike = [j for j in range(last + 1) if not np.isnan(_products(terms[j], term)).any()]
        gram = np.block([[_products(terms[i], terms[j]) for j in alike] for i in alike])
        names = [
            own.deviation(name) for own in (components[j] for j in alike) for name in own.names
        ]
        if len(whitening(gram)) < len(gram) or len(set(names)) < len(names):
            groupings = list(dict.fromkeys(components[j].grouping for j in alike))
            cause = f"The grouping `{groupings[0]}` has the same effect twice"
            if len(groupings) > 1:
                cause = f"`{'` and `'.join(groupings)}` are the same grouping twice"
            raise FormulaError(
                f"{cause}: the data cannot tell `{'`, `'.join(names)}` apart. Remove one of them."
            )


def _clusters(
    sample: Sample, components: list[Component], terms: list[RandomTerm]
) -> tuple[Array, pd.Index, bool]:
    """Return the sets of rows that no effect joins, their labels, and True.

    If there are no such sets to speak of, return the grouping with the fewest levels, and False.
    """
    top = min(range(len(terms)), key=lambda j: terms[j].count)
    term, levels = terms[top], sample.groupings[components[top].grouping]
    by_level = connected_levels(terms)[top]
    if by_level.max() + 1 == term.count:
        return term.codes, levels, True
    _, first, codes = np.unique(by_level, return_index=True, return_inverse=True)
    groups = np.argsort(np.argsort(first))[codes][term.codes]
    if 2 * np.bincount(groups).max() > len(groups):
        return term.codes, levels, False
    kind = "family" if any(own.matrix for own in components) else "connected set"
    labels = levels.to_flat_index()[np.sort(first)]
    return groups, labels.rename(f"{kind} of {components[top].grouping}"), True
