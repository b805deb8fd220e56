"""The design of a fitted model, applied to new rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.effects import EffectDistribution
from ..core.segments import indicators
from ..exceptions import DataError, DataWarning, FormulaError, warn
from .columns.table import Table, some_rows
from .columns.values import as_numbers, look_up
from .design import Design, per_row
from .expressions import Expression, required_column
from .labels import LEVELS
from .mask import complete_rows
from .matrix import read_matrix, table_of_matrix
from .sample import Sample
from .time_terms import TimeGrid

#: Curves that follow terms in time hold the design at each row and time: this bounds their product.
MAX_PATH_CELLS = 5_000_000

_WHAT = {
    "strata": "The stratum",
    "groups": "The cluster",
    "offset": "The offset",
    "member": "The member",
}


@dataclass(frozen=True)
class NewData:
    """Rows to predict for. The arrays hold the complete rows only."""

    index: pd.Index
    complete: Array  # mask over the index
    exog: Array
    offset: Array | None = None
    strata: Array | None = None
    groups: Array | None = None  # in a mixed model, the levels: (groupings, rows)
    time: Array | None = None  # each row's own time, for the fitted rows
    member: Array | None = None
    path: Path | None = None  # if the covariates change with time
    random: Array | None = None  # the columns that random effects multiply

    @classmethod
    def of_sample(cls, sample: Sample) -> NewData:
        """Return the fitted rows themselves."""
        rows, complete = sample.rows, np.ones(len(sample), dtype=bool)
        parts = {name: getattr(rows, name) for name in ("offset", "strata", "time", "random")}
        parts["groups"] = rows.groups if rows.levels is None else rows.levels
        return cls(sample.index, complete, rows.exog, member=rows.extras.get("member"), **parts)

    def take(self, rows: Array | slice) -> NewData:
        """Return the arrays of some complete rows, without a path. The labels stay as they are."""
        names = "exog", "offset", "strata", "groups", "time", "member", "random"
        parts = {name: v[..., rows] for name in names if (v := getattr(self, name)) is not None}
        return replace(self, path=None, **parts)

    def part(self, rows: slice) -> NewData:
        """Do as ``take`` for consecutive rows, with their part of any path."""
        return replace(self.take(rows), path=self.path and self.path.part(rows))

    def effects(
        self, effects: EffectDistribution | None
    ) -> tuple[EffectDistribution | None, Array | None]:
        """Return the distributions of the rows' total effects, and which of them each row has."""
        return (None, None) if effects is None else effects.of_rows(self.groups, self.random)

    def linear(self, coefficients: Array) -> Array:
        """Return x'b plus the offset."""
        eta = coefficients @ self.exog
        return eta if self.offset is None else eta + self.offset


@dataclass(frozen=True)
class Path:
    """Each row's design on the intervals that end at ``ends``, the interval running fastest.

    Terms in time give all rows the same ends. Histories have their own: (rows, intervals).
    """

    ends: Array  # the last is infinite if the design stays as it is after follow-up
    cells: NewData
    entry: Array | None = None  # if some histories start late; there is no hazard before

    def part(self, rows: slice) -> Path:
        """Return the paths of consecutive rows."""
        count = self.ends.shape[-1]
        return Path(
            self.ends if self.ends.ndim == 1 else self.ends[rows],
            self.cells.take(slice(rows.start * count, rows.stop * count)),
            None if self.entry is None else self.entry[rows],
        )

    def with_offset(self, offset: Array | None) -> NewData:
        """Return the cells, with a further offset for each row."""
        if offset is None:
            return self.cells
        own = 0.0 if self.cells.offset is None else self.cells.offset
        return replace(self.cells, offset=own + np.repeat(offset, self.ends.shape[-1]))


def read_path(
    sample: Sample, grid: TimeGrid, data: Any, needed: list[str], given: Mapping[str, Any]
) -> NewData:
    """Do as ``read_new`` at every time of a grid, whatever times the data hold."""
    table, design = Table(data), sample.design
    n, count = len(table), len(grid.times)
    if n * count > MAX_PATH_CELLS:
        raise DataError(
            f"The curves follow the covariates through {count:,} times, and {n:,} rows of those "
            f"exceed the limit of {MAX_PATH_CELLS:,}. Predict for fewer rows at a time: one for "
            "each subject is enough."
        )
    assert design is not None
    expressions = [factor.expression for factor in design.factors.values()] + design.offsets
    clusters = design.cluster + [e for own in design.groupings.values() for e in own]
    expressions += design.strata * ("strata" in needed) + clusters * ("groups" in needed)
    names = {name for e in expressions for name in e.columns} - set(grid.columns)
    fixed = {name: required_column(name, table) for name in sorted(names)}

    def at(times: Mapping[str, pd.Series], pieces: Array) -> NewData:
        rows = np.repeat(np.arange(n), len(pieces))
        columns = {name: column.array.take(rows) for name, column in fixed.items()}
        columns |= {name: column.array.take(np.tile(pieces, n)) for name, column in times.items()}
        repeated = {
            part: _per_row(table, values, part).array.take(rows)
            for part, values in given.items()
            if values is not None
        }
        return read_new(sample, pd.DataFrame(columns, table.index[rows]), True, needed, repeated)

    def select(new: NewData, cells: Array) -> dict[str, Any]:
        parts = {n: getattr(new, n) for n in ("exog", "offset", "strata", "groups", "random")}
        return {name: None if v is None else v[..., cells] for name, v in parts.items()}

    whole = at(grid.columns, np.arange(count))
    complete = whole.complete.reshape(n, count).all(axis=1)
    cells = (np.cumsum(whole.complete) - 1).reshape(n, count)[complete]
    changes = np.zeros(count - 1, dtype=bool)
    for values in select(whole, cells).values():
        if values is not None:
            changes |= (np.diff(values) != 0).any(axis=tuple(range(values.ndim - 1)))
    last, ends = select(whole, cells[:, -1]), np.append(grid.times[:-1][changes], grid.times[-1])
    try:
        final = {name: 10 * column.iloc[-1:] for name, column in grid.columns.items()}
        later = at(final, np.zeros(1, np.intp))
        if all(np.array_equal(values, getattr(later, name)) for name, values in last.items()):
            ends[-1] = np.inf
    except (DataError, FormulaError, TypeError, OverflowError):
        pass  # as for a spline, which has no value beyond its range
    path = Path(ends, replace(whole, **select(whole, cells[:, np.append(changes, True)].ravel())))
    return NewData(table.index, complete, path=path, **last | {"offset": None})


def _per_row(table: Table, values: Any, part: str) -> pd.Series:
    if np.ndim(values) == 0 and not (isinstance(values, str) and values in table.names):
        values = [values] * len(table)
    return table.per_row(values, f"`{part}`")


def read_new(
    sample: Sample, data: Any, transform: bool, needed: list[str], given: Mapping[str, Any]
) -> NewData:
    """Build the design for new rows, and the ``needed`` ones of offset, strata, groups, member.

    ``given`` holds those passed as arguments, which a model built from arrays relies on.
    """
    design = sample.design if transform else None
    table = Table(data) if design is not None else table_of_matrix(data, sample)
    parts: dict[str, list[Any]] = {}
    for part in needed:
        if part == "groups" and sample.groupings:
            parts |= _level_sources(sample, design, table, given.get(part))
        elif given.get(part) is not None:
            parts[part] = [_per_row(table, given[part], part)]
        elif part == "member" and sample.extra_columns.get(part) in table.names:
            parts[part] = [table.column(sample.extra_columns[part])]
        elif design is None or part == "member":
            raise DataError(f"This prediction needs `{part}=`, with a value for each row.")
        else:
            own = {"offset": design.offsets, "strata": design.strata, "groups": design.cluster}
            parts[part] = list(own[part])

    expressions = [e for items in parts.values() for e in items if isinstance(e, Expression)]
    expressions += [factor.expression for factor in design.factors.values()] if design else []
    columns, complete = complete_rows(expressions, table)
    index = table.index[complete]
    for expression in expressions:
        if expression.pools_rows:
            warn(
                f"`{expression.code}` depends on all the rows it is given, so it is not coded as "
                "in the fit and the prediction may be wrong. Use center() or standardize(), write "
                "the fitted constants into the formula, or compute the column beforehand.",
                DataWarning,
            )

    def series(item: Any) -> pd.Series:
        if isinstance(item, Expression):
            return per_row(item.evaluate(columns), index, item.code)
        return item[complete]

    if not complete.any():
        nothing: dict[str, Any] = {
            part: np.zeros(0, float if part == "offset" else np.intp) for part in parts
        }
        random = None if sample.rows.random is None else sample.rows.random[:, :0]
        exog = np.zeros((len(sample.names), 0))
        return NewData(table.index, complete, exog, random=random, **_with_levels(nothing))
    if design is None:
        exog = read_matrix(table.frame(), table)[0].T
        _refuse_infinite(exog, index, "A covariate")
        random = _random_intercepts(sample, len(index))
    else:
        exog, random = design_matrices(design, columns, index, sample.covariate_names)
    usable = ~np.isnan(exog).any(axis=0)
    if random is not None:
        usable &= ~np.isnan(random).any(axis=0)
    arrays = {}
    for part, items in parts.items():
        if part == "offset":
            arrays[part] = np.sum([as_numbers(series(i), _WHAT[part]) for i in items], axis=0)
            _refuse_infinite(arrays[part][None], index, _WHAT[part])
            usable &= ~np.isnan(arrays[part])
        else:
            what = _WHAT.get(part, f"The grouping `{part.removeprefix(LEVELS)}`")
            arrays[part] = look_up([series(i) for i in items], sample.labels[part], what)
            usable &= arrays[part] >= 0
    complete[complete] = usable
    kept = {part: values[usable] for part, values in arrays.items()}
    exog = exog[:, usable]
    if sample.has_stratum_intercepts:
        exog = np.vstack([indicators(kept["strata"], len(sample.labels["strata"])), exog])
    if sample.by_member:
        exog = copies_by_member(exog, kept["member"])
    random = None if random is None else random[:, usable]
    return NewData(table.index, complete, exog, random=random, **_with_levels(kept))


def _level_sources(
    sample: Sample, design: Design | None, table: Table, given: Any
) -> dict[str, list[Any]]:
    """Say what gives each grouping's levels: the formula, or the argument ``groups``."""
    if given is None and design is not None:
        return {LEVELS + name: list(own) for name, own in design.groupings.items()}
    if given is None or len(sample.groupings) > 1:
        raise DataError(
            "This prediction needs each row's levels. Give the formula's own columns, or, if "
            "there is one grouping, `groups=` with a value for each row."
        )
    return {LEVELS + name: [_per_row(table, given, "groups")] for name in sample.groupings}


def _with_levels(arrays: dict[str, Any]) -> dict[str, Any]:
    """Stack the codes of any groupings, as ``groups``."""
    levels = [arrays.pop(part) for part in list(arrays) if part.startswith(LEVELS)]
    return arrays | ({"groups": np.array(levels)} if levels else {})


def _random_intercepts(sample: Sample, n: int) -> Array | None:
    """Return the columns of the random effects, for a design that is given as a matrix."""
    if sample.design and any(part.names != ["Intercept"] for part in sample.design.random):
        raise DataError("Random slopes need the formula's own columns, and not a design matrix.")
    return None if sample.rows.random is None else np.ones((len(sample.rows.random), n))


def copies_by_member(exog: Array, member: Array) -> Array:
    """Give each of two members its own columns, zero on the other's rows."""
    return np.vstack([exog * (member == 0), exog * (member == 1)])


def _refuse_infinite(numbers: Array, index: pd.Index, what: str) -> None:
    infinite = np.isinf(numbers).any(axis=0)
    if infinite.any():
        raise DataError(f"{what} is infinite in {some_rows(index, infinite)}.")


def design_matrices(
    design: Design, columns: Mapping[str, Any], index: pd.Index, names: list[str]
) -> tuple[Array, Array | None]:
    """Build the named columns and any of random effects, (columns, rows), for complete rows."""
    values = {code: factor.evaluate(columns, index) for code, factor in design.factors.items()}
    for code, numbers in values.items():
        _refuse_infinite(np.atleast_2d(numbers), index, f"`{code}`")
    exog = design.matrix(values, len(index), names)
    random = design.random_matrix(values, len(index)) if design.random else None
    for code, factor in design.factors.items():
        if factor.levels is not None:
            (exog if random is None else random)[:, values[code] < 0] = np.nan
    return exog, random
