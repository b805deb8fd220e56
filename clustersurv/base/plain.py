"""Turning objects into built-in Python values and back.

Pickles of numpy and pandas objects name those libraries' private modules, which move between
versions. Here every value becomes a list that starts with a tag. Tags, and the field names of the
records, are the saved format: changing one needs a migration in ``persistence``.
"""

from __future__ import annotations

import dataclasses
import importlib
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

_SCALARS = (type(None), bool, int, float, str, bytes)


class Codec:
    """Encodes the given dataclasses, arrays, labels and containers."""

    def __init__(self, records: Mapping[str, type]) -> None:
        self._records = records
        self._tags = {record: tag for tag, record in records.items()}

    def encode(self, value: Any) -> Any:
        """Return ``value`` as built-in values, but for objects of the user's own."""
        if type(value) in _SCALARS:
            return value
        if type(value) in self._tags:
            fields = {
                f.name: self.encode(getattr(value, f.name)) for f in dataclasses.fields(value)
            }
            return ["record", self._tags[type(value)], fields]
        if type(value) in (list, tuple):
            return [type(value).__name__, [self.encode(item) for item in value]]
        if type(value) is dict:
            return ["dict", [[self.encode(key), self.encode(item)] for key, item in value.items()]]
        if isinstance(value, np.ndarray | np.generic):
            return self._encode_array(value)
        if isinstance(value, ModuleType):
            return ["module", value.__name__]
        if isinstance(value, np.ufunc) and value.__name__ in vars(np):
            return ["numpy", value.__name__]
        return self._encode_pandas(value)

    def _encode_array(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            return ["element", self._encode_array(np.array([value]))]
        if value.dtype == object:
            return ["objects", self.encode(value.ravel().tolist()), list(value.shape)]
        return ["array", value.dtype.str, list(value.shape), value.tobytes()]

    def _encode_pandas(self, value: Any) -> Any:
        if isinstance(value, pd.MultiIndex):
            levels = [value.get_level_values(i) for i in range(value.nlevels)]
            return ["multiindex", self.encode(levels)]
        if isinstance(value, pd.RangeIndex):
            return [
                "range",
                int(value.start),
                int(value.stop),
                int(value.step),
                self.encode(value.name),
            ]
        if isinstance(value, pd.Index):
            native = isinstance(value.dtype, np.dtype) and value.dtype != object
            items = value.to_numpy() if native else value.tolist()
            return ["index", self.encode(items), self.encode(value.name)]
        if isinstance(value, pd.Series):
            return ["series", self.encode(pd.Index(value)), self.encode(value.index)]
        if isinstance(value, pd.Timestamp):
            return ["timestamp", value.isoformat(), None if value.tz is None else str(value.tz)]
        if isinstance(value, pd.Timedelta):
            return ["timedelta", value.isoformat()]
        if isinstance(value, pd.Interval):
            return ["interval", self.encode(value.left), self.encode(value.right), value.closed]
        if isinstance(value, pd.Period):
            return ["period", str(value), value.freqstr]
        return ["foreign", value]

    def decode(self, value: Any) -> Any:
        """Undo ``encode``."""
        match value:
            case ["record", tag, fields]:
                return self._records[tag](**{k: self.decode(v) for k, v in fields.items()})
            case ["list" | "tuple" as kind, items]:
                return (list if kind == "list" else tuple)(self.decode(item) for item in items)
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
            case ["numpy", name]:
                return getattr(np, name)
            case ["foreign", foreign]:
                return foreign
            case list():
                return self._decode_pandas(value)
        return value

    def _decode_pandas(self, value: list[Any]) -> Any:
        match value:
            case ["multiindex", levels]:
                return pd.MultiIndex.from_arrays(self.decode(levels))
            case ["range", start, stop, step, name]:
                return pd.RangeIndex(start, stop, step, name=self.decode(name))
            case ["index", items, name]:
                return pd.Index(self.decode(items), name=self.decode(name), tupleize_cols=False)
            case ["series", values, index]:
                return pd.Series(self.decode(values), index=self.decode(index))
            case ["timestamp", text, zone]:
                return pd.Timestamp(text) if zone is None else pd.Timestamp(text).tz_convert(zone)
            case ["timedelta", text]:
                return pd.Timedelta(text)
            case ["interval", left, right, closed]:
                return pd.Interval(self.decode(left), self.decode(right), closed)
            case ["period", text, frequency]:
                return pd.Period(text, frequency)
        raise ValueError(f"The saved result has a value of unknown kind {value[0]!r}.")
