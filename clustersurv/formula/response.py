"""Reading and checking the response: times, status, bounds and entry."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import TIE_TOLERANCE, Array
from ..exceptions import DataError
from .causes import Causes, cause_caveats
from .columns.table import some_rows
from .columns.values import as_numbers, factorize, kind_of, plain
from .status import Usage, as_status, is_status

# Ends of an interval that differ by rounding alone make an exact time.
_ROUNDING = 4 * np.finfo(float).eps


@dataclass
class Response:
    """The response as numbers by role (time, status, lower, upper, entry), with NaN for gaps."""

    values: dict[str, Array]
    names: Mapping[str, str]
    index: pd.Index
    in_days: bool
    causes: pd.Index | None = None  # if the status is a cause: the labels of its codes from 1
    censored: Any = None  # and the label of code 0

    @classmethod
    def read(
        cls,
        columns: Mapping[str, pd.Series],
        names: Mapping[str, str],
        index: pd.Index,
        usage: Usage | None = None,
        causes: Causes | None = None,
    ) -> Response:
        """Convert the columns, which are keyed by role."""
        times = {role: plain(column) for role, column in columns.items() if role != "status"}
        labels = None if causes is None else pd.Index([1])
        try:
            values = {
                role: as_numbers(column, f"The time `{names[role]}`")
                for role, column in times.items()
            }
            if "status" in columns and causes is not None:
                values["status"], labels = causes.read(columns["status"], names["status"])
            elif "status" in columns:
                usage = usage or Usage.as_column(names["status"])
                values["status"] = as_status(columns["status"], names["status"], usage)
        except DataError:
            _refuse_swapped(columns, names)
            raise
        durations = [role for role, column in times.items() if kind_of(column) == "m"]
        others = [role for role in times if role not in durations and (values[role] > 0).any()]
        if durations and others:
            raise DataError(
                f"`{names[durations[0]]}` is a timedelta but `{names[others[0]]}` is a plain "
                "number, whose unit is unknown. Give all the times in one form."
            )
        return cls(values, names, index, bool(durations), labels, causes and causes.censored)

    def missing(self) -> Array:
        """Mask the rows without a usable response. One missing end of an interval is usable."""
        gaps = {role: np.isnan(values) for role, values in self.values.items()}
        if "lower" in gaps:
            gaps["lower"] = gaps["lower"] & gaps.pop("upper")
        return np.logical_or.reduce(list(gaps.values()))

    def caveats(self) -> list[str]:
        """Warn of odd causes, and of a lone response that holds nothing but zeros and ones."""
        if self.causes is not None and "status" in self.names:
            return cause_caveats(self.causes, self.names["status"], self.censored)
        time = self.values.get("time")
        if time is None or len(self.values) > 1 or len(time) < 10:
            return []
        if (time.min(), time.max()) != (0, 1):
            return []
        name = self.names["time"]
        message = f"`{name}` is taken as the time, but looks like a status. Write `time + {name}`."
        return [message] if np.isin(time, [0, 1]).all() else []

    def _refuse(self, rows: Array, cause: str) -> None:
        if rows.any():
            raise DataError(cause.format(rows=some_rows(self.index, rows)))

    def _name(self, role: str) -> str:
        return "`" + self.names[role].replace("{", "{{").replace("}", "}}") + "`"

    def arrays(self) -> dict[str, Any]:
        """Check complete rows, and return them as the fields of ``Rows``."""
        for role, values in self.values.items():
            if role != "status":
                self._refuse(values < 0, f"{self._name(role)} is negative in {{rows}}.")
            if role not in ("status", "upper"):
                self._refuse(
                    np.isinf(values),
                    f"{self._name(role)} is infinite in {{rows}}. For a subject without an event, "
                    "give the time at which it was last seen.",
                )
        entry = self.values.get("entry")
        time, status, upper = self._interval() if "lower" in self.values else self._point()
        # A copy, so that later edits of the caller's column do not reach the model.
        entry = np.array(entry) if entry is not None and entry.any() else None
        cause = None if self.causes is None else self.values.get("status", status).astype(np.int8)
        return {"time": time, "status": status, "upper": upper, "entry": entry, "cause": cause}

    def _point(self) -> tuple[Array, Array, None]:
        time = np.array(self.values["time"])
        if "entry" in self.values:
            self._refuse(
                self.values["entry"] >= time * (1 - TIE_TOLERANCE),
                f"The entry {self._name('entry')} is not before the exit {self._name('time')} in "
                "{rows}. Such rows are never at risk: correct or remove them.",
            )
        return time, self.values.get("status", np.ones(len(time))) > 0, None

    def _interval(self) -> tuple[Array, Array, Array | None]:
        lower, upper = self.values["lower"], self.values["upper"]
        entry = self.values.get("entry", np.zeros(len(lower)))
        lower = np.where(lower > 0, lower, entry)
        upper = np.where(np.isnan(upper), np.inf, upper)
        upper = np.where(np.abs(upper - lower) <= _ROUNDING * lower, lower, upper)
        low, high = self._name("lower"), self._name("upper")
        if "entry" in self.values:
            self._refuse(
                (lower < entry * (1 - TIE_TOLERANCE)) | (upper <= entry),
                f"The interval from {low} to {high} does not lie after the entry "
                f"{self._name('entry')} in {{rows}}.",
            )
        self._refuse(
            upper < lower,
            f"{high} is below {low} in {{rows}}. The order is `Interval(lower, upper)`, and a "
            "right-censored row has a missing or infinite upper end.",
        )
        self._refuse(upper == 0, f"{low} and {high} are both zero in {{rows}}.")
        lower = np.maximum(lower, entry)
        status = np.isfinite(upper)
        return lower, status, upper if (status & (upper > lower)).any() else None


def _refuse_swapped(columns: Mapping[str, pd.Series], names: Mapping[str, str]) -> None:
    if "status" not in columns:
        return
    if len(factorize(columns["status"])[1]) > 3 and is_status(columns["time"]):
        raise DataError(
            f"`{names['time']}` looks like a status and `{names['status']}` like a time. The time "
            f"comes first: `{names['status']} + {names['time']}`."
        ) from None
