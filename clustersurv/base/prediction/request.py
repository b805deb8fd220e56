"""What a prediction asks for: its rows, its quantity and its times."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from ...core.arrays import Array
from ...core.effects import EffectDistribution
from ...core.parametric.curves import Curves
from ...exceptions import DataWarning, warn
from ...formula.columns.table import some_rows
from ...formula.columns.values import as_numbers
from ...formula.new_data import NewData, read_new, read_path
from ...formula.time_terms import TimeGrid
from ..requirements import check_choice, check_share

if TYPE_CHECKING:
    from ..model import SurvivalModel

KINDS = ("linear", "survival", "cumhaz", "hazard", "quantile", "rmst")


def read_times(times: Any) -> Array:
    """Read the times at which a curve is wanted."""
    if np.ndim(times) > 1:
        raise ValueError("`times` must be a number or a flat list of numbers.")
    values = as_numbers(pd.Series([times] if np.ndim(times) == 0 else list(times)), "`times`")
    if not (np.isfinite(values) & (values >= 0)).all():
        raise ValueError("`times` must be finite and not negative.")
    return values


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
        model: SurvivalModel,
        exog: Any,
        transform: bool,
        which: str,
        times: Any,
        q: Any,
        conditional: bool,
        given: Mapping[str, Any],
        event_times: Array | None = None,
    ) -> Request:
        """Check the arguments of ``predict`` and build the rows."""
        check_choice("which", which, KINDS)
        if times is not None and which in ("linear", "quantile"):
            raise ValueError(f"which={which!r} takes no `times`. Did you mean which='survival'?")
        if conditional:
            model._require_effects()
        new = _read_rows(model, exog, transform, which, conditional, given, event_times)
        n = new.exog.shape[1]
        grid = None
        if which == "quantile":
            grid = pd.Index(np.atleast_1d(np.asarray(q, dtype=float)), name="q")
            for share in grid:
                check_share("q", share)
        elif times is not None:
            grid = pd.Index(read_times(times), name="time")
        if grid is not None:
            rows, points = np.repeat(np.arange(n), len(grid)), np.tile(grid.to_numpy(), n)
        elif which != "linear" and new.time is None:
            raise ValueError(f"which={which!r} needs `times` for new rows.")
        else:
            rows, points = np.arange(n), np.zeros(n) if new.time is None else new.time
        if which == "quantile" and np.ndim(q) == 0:
            grid = None
        unbounded = which == "linear" or (which == "quantile" and model._whole_line)
        labelled = model._sample.labelled or isinstance(exog, pd.DataFrame)
        return cls(new, which, grid, rows, points, labelled, unbounded)

    @np.errstate(all="ignore")
    def evaluate(
        self, model: SurvivalModel, params: Array, effects: EffectDistribution | None
    ) -> Array:
        """Return each cell's value; for survival, its cumulative hazard."""
        new = self.new
        if self.which == "linear":
            eta = new.linear(params[: len(new.exog)])
            known = effects is not None and new.groups is not None
            return eta + effects.shift_moments()[0][new.groups] if known and effects else eta
        return self.evaluate_curves(model._curves(params, new, effects))

    def evaluate_curves(self, curves: Any) -> Array:
        """Do the same on ready curves."""
        method = getattr(curves, "cumhaz" if self.which == "survival" else self.which)
        values = method(self.rows, self.points)
        if self.warns:
            far = curves.far_rows
            # A curve may level off above a quantile, start with an infinite hazard, or step to 0.
            if self.which != "quantile" and isinstance(curves, Curves):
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

    def to_interval_scale(self, values: Array) -> Array:
        """Map ``evaluate``'s values to a scale on which limits can be symmetric."""
        if self.unbounded:
            return values
        with np.errstate(all="ignore"):
            if self.which == "rmst":
                return special.logit(np.minimum(values / self.points, 1.0))
            return np.log(values)

    def from_interval_scale(self, line: Array) -> Array:
        """Undo ``to_interval_scale``."""
        if self.unbounded:
            return line
        with np.errstate(all="ignore"):
            return special.expit(line) * self.points if self.which == "rmst" else np.exp(line)

    def reported(self, values: Array) -> Array:
        """Return the quantity that was asked for, with NaN for incomplete rows: (rows, grid)."""
        width = 1 if self.grid is None else len(self.grid)
        full = np.full((len(self.new.index), width), np.nan)
        values = np.exp(-values) if self.which == "survival" else values
        full[self.new.complete] = values.reshape(-1, width)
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
    model: SurvivalModel,
    exog: Any,
    transform: bool,
    which: str,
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
    has["strata"] &= which != "linear" or sample.has_stratum_intercepts
    needed = [part for part in has if has[part]]
    is_curve = which != "linear" and model._accepts.cluster_role != "matched"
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
