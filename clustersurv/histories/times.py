"""Times that come as numbers, timedeltas or dates, read on one scale."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..exceptions import DataError
from ..formula.columns.values import as_numbers, is_dates, kind_of, plain


def _form(column: pd.Series) -> str:
    if is_dates(column):
        return "dates" if pd.to_datetime(column.dropna()[:1]).dt.tz is None else "zoned dates"
    return "timedeltas" if kind_of(column) == "m" else "numbers"


def are_dates(columns: Mapping[str, pd.Series]) -> bool:
    """Say whether some columns, keyed by their descriptions, hold dates. Refuse a mixture."""
    forms: dict[str, str] = {}
    for what, column in columns.items():
        if column.notna().any():
            form = _form(plain(column))
            if form == "numbers":
                as_numbers(column, what)  # text has a better remedy than the one below
            forms.setdefault(form, what)
    if len(forms) > 1:
        found = ", but ".join(f"{what} holds {form}" for form, what in forms.items())
        raise DataError(f"{found}. Give all the times in one form.")
    return any(form.endswith("dates") for form in forms)


def as_dates(column: pd.Series) -> Array:
    """Read dates, with NaT for gaps."""
    if column.isna().all():
        return np.full(len(column), np.datetime64("NaT", "s"))
    return pd.to_datetime(plain(column), utc=True).dt.tz_localize(None).to_numpy()


def as_times(column: pd.Series, what: str, origin: Array | None) -> Array:
    """Read times as numbers: durations in days, and dates in days since ``origin``."""
    if origin is None:
        return as_numbers(column, what)
    return (as_dates(column) - origin) / np.timedelta64(1, "D")
