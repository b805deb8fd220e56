"""Turning objects into built-in Python values and back.

Pickles of numpy and pandas objects name those libraries' private modules, which move between
versions. Here every value becomes a list that starts with a tag. The tags are part of the saved
format: changing one needs a migration in ``persistence``.
"""

from __future__ import annotations

import datetime
import importlib
import re
from collections import OrderedDict
from collections.abc import Callable, KeysView, Mapping, ValuesView
from decimal import Decimal
from fractions import Fraction
from types import ModuleType
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd

from ...formula.codings import PATSY_OBJECTS, patsy_name

_SCALARS = (type(None), bool, int, float, str, bytes)
_COLLECTIONS = {kind.__name__: kind for kind in (list, tuple, set, frozenset)}
# Pandas 2.2 renamed these frequencies.
_FREQUENCIES = {"A": "Y", "H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}
if pd.Period("2000", "Y").freqstr.startswith("A"):
    _FREQUENCIES = {"Y": "A"}  # earlier versions read the other new names


def _timestamp(text: str, zone: str | None) -> pd.Timestamp:
    moment = pd.Timestamp(text)
    try:
        return moment if zone is None else moment.tz_convert(zone)
    except (KeyError, ValueError):
        return moment  # a zone without a portable name: the text has its offset


def _period(text: str, frequency: str) -> pd.Period:
    renamed = re.sub(r"^(\d*)([A-Z])\b", lambda m: m[1] + _FREQUENCIES.get(m[2], m[2]), frequency)
    return pd.Period(text, renamed)


def _iso(value: Any) -> list[str]:
    return [value.isoformat()]


def _text(value: Any) -> list[str]:
    return [str(value)]


#: By tag: a type, its parts, and what joins the parts again. A subclass precedes its parent.
_PARTS: dict[str, tuple[Any, Callable[[Any], Any], Callable[..., Any]]] = {
    "na": (type(pd.NA), lambda _: [], lambda: pd.NA),
    "nat": (type(pd.NaT), lambda _: [], lambda: pd.NaT),
    "timestamp": (pd.Timestamp, lambda v: [*_iso(v), v.tz and str(v.tz)], _timestamp),
    "timedelta": (pd.Timedelta, _iso, pd.Timedelta),
    "interval": (pd.Interval, lambda v: [v.left, v.right, v.closed], pd.Interval),
    "period": (pd.Period, lambda v: [str(v), v.freqstr], _period),
    "multiindex": (
        pd.MultiIndex,
        lambda v: [[v.get_level_values(i) for i in range(v.nlevels)]],
        pd.MultiIndex.from_arrays,
    ),
    "range": (
        pd.RangeIndex,
        lambda v: [int(v.start), int(v.stop), int(v.step), v.name],
        lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    ),
    "index": (
        pd.Index,
        lambda v: [v.to_numpy() if _is_native(v) else v.tolist(), v.name],
        lambda items, name: pd.Index(items, name=name, tupleize_cols=False),
    ),
    "series": (pd.Series, lambda v: [pd.Index(v), v.index], pd.Series),
    "categories": (pd.CategoricalDtype, lambda v: [v.categories, v.ordered], pd.CategoricalDtype),
    "categorical": (
        pd.Categorical,
        lambda v: [v.codes, v.categories, v.ordered],
        pd.Categorical.from_codes,
    ),
    "extension array": (pd.api.extensions.ExtensionArray, lambda v: [list(v)], pd.array),
    "datetime": (datetime.datetime, _iso, datetime.datetime.fromisoformat),
    "date": (datetime.date, _iso, datetime.date.fromisoformat),
    "time": (datetime.time, _iso, datetime.time.fromisoformat),
    "duration": (
        datetime.timedelta,
        lambda v: [v.days, v.seconds, v.microseconds],
        datetime.timedelta,
    ),
    "decimal": (Decimal, _text, Decimal),
    "fraction": (Fraction, _text, Fraction),
    "uuid": (UUID, _text, UUID),
    "integers": (range, lambda v: [v.start, v.stop, v.step], range),
    "pattern": (re.Pattern, lambda v: [v.pattern, int(v.flags)], re.compile),
}


def _is_native(index: pd.Index) -> bool:
    return isinstance(index.dtype, np.dtype) and index.dtype != object


class Record:
    """A dataclass and its saved fields. Those in ``tables`` are saved as their class's key."""

    def __init__(
        self, kind: type, fields: str, tables: Mapping[str, Mapping[str, type]] | None = None
    ) -> None:
        self.kind, self.tables = kind, tables or {}
        self.attributes = {f.split("=")[0]: f.split("=")[-1] for f in fields.split()}

    def split(self, value: Any) -> dict[str, Any]:
        """Return the fields under their saved names."""
        fields = {saved: getattr(value, name) for saved, name in self.attributes.items()}
        for saved, table in self.tables.items():
            fields[saved] = next(key for key in table if table[key] is type(fields[saved]))
        return fields

    def join(self, fields: dict[str, Any]) -> Any:
        """Undo ``split``."""
        fields |= {saved: table[fields[saved]]() for saved, table in self.tables.items()}
        return self.kind(**{self.attributes[saved]: value for saved, value in fields.items()})


class Codec:
    """Encodes the given dataclasses, arrays, labels and containers."""

    def __init__(self, records: Mapping[str, Record]) -> None:
        self._records = records
        self._tags = {record.kind: tag for tag, record in records.items()}

    def encode(self, value: Any) -> Any:
        """Return ``value`` as built-in values, but for objects of the user's own."""
        kind = type(value)
        if kind in _SCALARS:
            return value
        if kind in self._tags:
            fields = self._records[self._tags[kind]].split(value)
            return ["record", self._tags[kind], {k: self.encode(v) for k, v in fields.items()}]
        if kind in _COLLECTIONS.values():
            return [kind.__name__, [self.encode(item) for item in value]]
        if kind in (dict, OrderedDict):
            return ["dict", [[self.encode(key), self.encode(item)] for key, item in value.items()]]
        if isinstance(value, np.generic):
            return ["element", self.encode(np.array([value]))]
        if isinstance(value, np.ndarray):
            if value.dtype.kind in "OT":
                return ["objects", self.encode(value.ravel().tolist()), list(value.shape)]
            return ["array", value.dtype.str, list(value.shape), value.tobytes()]
        for tag, (known, parts, _) in _PARTS.items():
            if isinstance(value, known):
                return [tag, *map(self.encode, parts(value))]
        return self._encode_variable(value)

    def _encode_variable(self, value: Any) -> Any:
        """Encode the rest of what a formula can find among its caller's variables."""
        if isinstance(value, ModuleType):
            return ["module", value.__name__]
        if isinstance(value, KeysView | ValuesView):
            return self.encode(list(value))
        if name := patsy_name(value):
            return ["patsy", name]
        if name := patsy_name(type(value)):
            return ["coding", name, self.encode(vars(value))]
        name = getattr(value, "__name__", None)
        for library in (np, pd):
            if isinstance(name, str) and vars(library).get(name) is value:
                return [library.__name__, name]
        package = type(value).__module__.split(".")[0]
        if package == "clustersurv" and type(value).__reduce__ is object.__reduce__:
            raise TypeError(f"{type(value).__name__} has no entry in the saved format")
        if package in ("polars", "pyarrow"):
            for method in ("to_list", "to_pylist"):
                if hasattr(value, method):
                    return self.encode(getattr(value, method)())
        return ["foreign", value]

    def decode(self, value: Any) -> Any:
        """Undo ``encode``."""
        match value:
            case ["record", tag, fields]:
                return self._records[tag].join({k: self.decode(v) for k, v in fields.items()})
            case [tag, items] if tag in _COLLECTIONS:
                return _COLLECTIONS[tag](self.decode(item) for item in items)
            case ["dict", pairs]:
                return {self.decode(key): self.decode(item) for key, item in pairs}
            case ["array", dtype, shape, content]:
                return np.frombuffer(content, dtype).reshape(shape).copy()
            case ["element", array]:
                return self.decode(array)[0]
            case ["objects", items, shape]:
                return np.fromiter(self.decode(items), dtype=object).reshape(shape)
            case ["module", name]:
                return importlib.import_module(name)
            case ["numpy" | "pandas" as library, name]:
                return getattr(importlib.import_module(library), name)
            case ["patsy", name]:
                return PATSY_OBJECTS[name]
            case ["coding", name, state]:
                coding = object.__new__(PATSY_OBJECTS[name])
                vars(coding).update(self.decode(state))
                return coding
            case ["foreign", foreign]:
                return foreign
            case [tag, *parts] if tag in _PARTS:
                return _PARTS[tag][2](*map(self.decode, parts))
            case [tag, *_]:
                raise ValueError(
                    f"The saved result has a value of unknown kind {tag!r}. Upgrade clustersurv."
                )
        return value
