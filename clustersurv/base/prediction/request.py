"""What a prediction asks for: its rows, its quantity and its times."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ...core.arrays import Array
from ...core.effects import EffectDistribution
from ...core.memory import check_memory
from ...core.parametric.curves import Curves
from ...core.risk_sets import tie_upper_limit
from ...drawing.canvas import TimeScale
from ...exceptions import DataWarning, warn
from ...formula.columns.table import some_rows
from ...formula.columns.values import as_numbers
from ...formula.new_data import NewData, read_new, read_path
from ...formula.splitting import check_time_unit
from ...formula.time_terms import TimeGrid
from ..requirements import check_choice, check_share
from ..specification import Specification
from ..traits import SurvivalCurves
from .paths import read_histories
from .quantities import QUANTITIES, Quantity, check_mean_count


def read_times(times: Any, scale: TimeScale | None = None, name: str = "times") -> Array:
    """Read the times at which a curve is wanted.

    Timedeltas get a warning, under the argument's ``name``, if the unit of ``scale`` is unknown.
    """
    if np.ndim(times) > 1:
        raise ValueError("`times` must be a number or a flat list of numbers.")
    given = pd.Series([times] if np.ndim(times) == 0 else list(times))
    if scale is not None:
        check_time_unit(given, name, scale.time_name, scale.in_days)
    values = as_numbers(given, "`times`")
    if not (np.isfinite(values) & (values >= 0)).all():
        raise ValueError("`times` must be finite and not negative.")
    return values


def read_breaks(breaks: Any, scale: TimeScale | None = None, *, refuse: bool = False) -> Array:
    """Read the times that cut follow-up into intervals. Zero and infinity are implied.

    Timedeltas get a warning if the unit of ``scale`` is unknown, or with ``refuse`` an error.
    """
    if np.ndim(breaks) != 1:
        raise ValueError("`breaks` must be a flat list of times, as in `breaks=[30, 60]`.")
    given = pd.Series(list(breaks), dtype=object)
    if scale is not None:
        check_time_unit(given, "breaks", scale.time_name, scale.in_days, refuse=refuse)
    values = as_numbers(given, "`breaks`")
    if not ((values >= 0).all() and (values[1:] > tie_upper_limit(values[:-1])).all()):
        raise ValueError("`breaks` must be increasing times, none negative or missing.")
    return values[(values > 0) & np.isfinite(values)]


@dataclass(frozen=True)
class Request:
    """What to predict, laid out as cells: each complete row at each time or probability."""

    new: NewData
    which: str
    grid: pd.Index | None  # None gives one value per row
    rows: Array
    points: Array
    labelled: bool
    unbounded: bool  # whether the quantity can be negative
    warns: bool = True  # of rows out of range; not when it is evaluated again for derivatives

    @classmethod
    def read(
        cls,
        model: Specification,
        exog: Any,
        transform: bool,
        which: str,
        times: Any,
        q: Any,
        conditional: bool,
        given: Mapping[str, Any],
        event_times: Array | None = None,
    ) -> Request:
        """Check the arguments of ``predict`` and build the rows.

        ``given`` holds the arguments with a value for each row, such as ``strata`` or ``path``.
        """
        check_choice("which", which, [*QUANTITIES, "terms"])
        if which == "terms":
            raise ValueError(
                "Only a result's `predict` has which='terms'. For an effect with its limits, use "
                "`contrast`."
            )
        check_mean_count(model, which)
        argument = QUANTITIES[which].argument
        if times is not None and argument != "times":
            raise ValueError(f"which={which!r} takes no `times`. Did you mean which='survival'?")
        if QUANTITIES[which].has_cause and not model._accepts.causes:
            raise ValueError(
                f"{type(model).__name__} has one kind of event, so which={which!r} is one minus "
                "which='survival'. With competing events, fit FineGray or CauseSpecificCox."
            )
        if conditional:
            model._require_effect()
        parts = {name: values for name, values in given.items() if name != "path"}

        def read_rows(data: Any) -> NewData:
            is_curve = argument is not None
            return _read_rows(model, data, transform, is_curve, conditional, parts, event_times)

        if given.get("path") is None:
            new = read_rows(exog)
        elif argument is None:
            raise ValueError(
                f"`path` gives a curve for each history, and which={which!r} a value for each row. "
                "Drop `path`, or ask for a curve, as with which='survival'."
            )
        elif not transform:
            raise ValueError("`path` needs the formula's own columns, so drop transform=False.")
        else:
            new = read_histories(model, exog, given["path"], read_rows, conditional, event_times)
        n = new.exog.shape[1]
        grid = None
        if argument == "q":
            grid = pd.Index(np.atleast_1d(np.asarray(q, dtype=float)), name="q")
            for share in grid:
                check_share("q", share)
        elif times is not None:
            grid = pd.Index(read_times(times, model._sample), name="time")
        if grid is not None:
            # Evaluating a cell takes at least eight numbers.
            what = f"Predictions for {n:,} rows at {len(grid):,} values of `{argument}`"
            check_memory(8 * n * len(grid), what, "Ask for fewer, or take some rows at a time.")
            rows, points = np.repeat(np.arange(n), len(grid)), np.tile(grid.to_numpy(), n)
        elif argument and new.time is None:
            raise ValueError(f"which={which!r} needs `times` for new rows.")
        else:
            rows, points = np.arange(n), np.zeros(n) if new.time is None else new.time
        if argument == "q" and np.ndim(q) == 0:
            grid = None
        unbounded = argument is None or (argument == "q" and model._traits().allows_negative_times)
        labelled = model._sample.labelled or isinstance(exog, pd.DataFrame)
        return cls(new, which, grid, rows, points, labelled, unbounded)

    @property
    def quantity(self) -> Quantity:
        """The entry of ``which`` in the table."""
        return QUANTITIES[self.which]

    @np.errstate(all="ignore")
    def evaluate(
        self, model: Specification, params: Array, effects: EffectDistribution | None
    ) -> Array:
        """Return each cell's value; for survival, its cumulative hazard."""
        new = self.new
        if self.quantity.method is None:
            eta = new.linear(params[: len(new.exog)])
            own, clusters = new.effects(None if new.groups is None else effects)
            return eta if own is None else eta + own.shift_moments()[0][clusters]
        return self.evaluate_curves(model._curves(params, new, effects))

    def evaluate_curves(self, curves: SurvivalCurves) -> Array:
        """Return each cell's value on these curves, with a warning if it is out of range."""
        values = getattr(curves, str(self.quantity.method))(self.rows, self.points)
        if self.warns:
            far = curves.far_rows
            # A curve may level off above a quantile, start with an infinite hazard, or step to 0.
            if self.quantity.argument == "times" and isinstance(curves, Curves):
                far[self.rows[np.isinf(values) & (self.points > 0)]] = True
            if far.any():
                warn(
                    "The prediction is out of range in "
                    f"{some_rows(self.new.index[self.new.complete], far)}: the covariates or the "
                    "times are so far from those fitted that it may be 0, infinite or NaN. Check "
                    "their values and units.",
                    DataWarning,
                )
        return values

    @np.errstate(all="ignore")
    def to_interval_scale(self, values: Array) -> Array:
        """Map ``evaluate``'s values to a scale on which limits can be symmetric."""
        return values if self.unbounded else self.quantity.to_interval_scale(values, self.points)

    @np.errstate(all="ignore")
    def from_interval_scale(self, scaled: Array) -> Array:
        """Undo ``to_interval_scale``."""
        return scaled if self.unbounded else self.quantity.from_interval_scale(scaled, self.points)

    def reported(self, values: Array) -> Array:
        """Return the quantity that was asked for, with NaN for incomplete rows: (rows, grid)."""
        width = 1 if self.grid is None else len(self.grid)
        full = np.full((len(self.new.index), width), np.nan)
        full[self.new.complete] = self.quantity.reported(values).reshape(-1, width)
        return full

    def labelled_as(self, table: Array) -> Any:
        """Label a (rows, grid) array by the input's index and the grid."""
        if self.grid is None:
            column = table[:, 0]
            return pd.Series(column, self.new.index, name=self.which) if self.labelled else column
        return pd.DataFrame(table, self.new.index, self.grid) if self.labelled else table

    def shaped(self, values: Array) -> Any:
        """Turn ``evaluate``'s values into what ``predict`` returns."""
        return self.labelled_as(self.reported(values))


def _read_rows(
    model: Specification,
    exog: Any,
    transform: bool,
    is_curve: bool,
    conditional: bool,
    given: Mapping[str, Any],
    event_times: Array | None,
) -> NewData:
    sample = model._sample
    has = {
        "offset": sample.rows.offset is not None,
        "strata": sample.rows.strata is not None,
        "groups": conditional,
        "member": sample.by_member,
    }
    for part, values in given.items():
        if values is not None and (exog is None or not has[part]):
            raise ValueError(f"`{part}` has no use in this prediction.")
    has["strata"] &= is_curve or sample.has_stratum_intercepts
    needed = [part for part in has if has[part]]
    is_curve &= model._accepts.cluster_role != "matched"
    grid = TimeGrid.of(sample, event_times) if is_curve else None
    if grid is None and exog is not None:
        return read_new(sample, exog, transform, needed, given)
    if grid is None:
        new = NewData.of_sample(model._require_data())
        return new if conditional else replace(new, groups=None)
    if exog is not None and transform:
        return read_path(sample, grid, exog, needed, given)
    if exog is not None or sample.source is None:
        raise ValueError(
            f"A term of this model changes with `{'`, `'.join(grid.columns)}`, so its curves need "
            "the formula's own columns, not a design matrix or a saved fit's rows. Pass a frame "
            "of them to the results' `predict`."
        )
    new = read_path(sample, grid, sample.source.frame(sample.positions), needed, given)
    return replace(new, time=sample.rows.time[new.complete])
