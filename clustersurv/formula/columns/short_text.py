"""Coding a long column of short Python strings from their bytes.

pandas hashes such strings one by one and then compares them to sort the labels, which takes
several times as long as a fit.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from ...core.arrays import Array, chunks
from ...core.segments import compact_codes, unsort

_FEWEST_ROWS, _MOST_BYTES = 2_000, 40
# The first 0 to 8 bytes of a big-endian word.
_MASKS = np.array([2**64 - 2 ** (64 - 8 * kept) for kept in range(9)], dtype=np.uint64)


def python_objects(values: pd.Series) -> Array | None:
    """Return the cells of a long column that is held as Python objects, without a copy."""
    is_objects = values.dtype == object or getattr(values.dtype, "storage", None) == "python"
    return np.asarray(values.array) if is_objects and len(values) >= _FEWEST_ROWS else None


def text_codes(values: pd.Series) -> tuple[Array, pd.Index] | None:
    """Number the distinct cells in sorted order. None unless every cell is a short string."""
    cells = python_objects(values)
    if cells is None or not isinstance(cells[0], str) or len(cells[0]) > _MOST_BYTES:
        return None
    try:
        # The strings lie all over memory. In blocks, each is fetched once.
        blocks = ["\0".join(cells[some].tolist()) for some in chunks(len(cells), 1, 1024)]
    except TypeError:
        return None
    # UTF-8 keeps the order of the characters.
    text = "\0".join(blocks).encode("utf-8", "surrogatepass")
    padded = np.frombuffer(text + bytes(_MOST_BYTES + 8), np.uint8)
    stops = np.flatnonzero(padded[: len(text) + 1] == 0)
    starts = np.append(0, stops[:-1] + 1)
    lengths = stops - starts
    if len(stops) != len(cells) or lengths.max() > _MOST_BYTES:
        return None
    words = np.ndarray((len(padded) - 7,), ">u8", padded, strides=(1,))
    codes = np.zeros(len(cells), dtype=np.intp)
    for offset in range(0, lengths.max(), 8):
        word = words[starts + offset].astype(np.uint64) & _MASKS[np.clip(lengths - offset, 0, 8)]
        own, distinct = pd.factorize(word)
        ranks = unsort(np.arange(len(distinct)), distinct.argsort())[own]
        codes = compact_codes(codes * len(distinct) + ranks) if offset else ranks
    examples = np.empty(codes.max() + 1, dtype=np.intp)
    examples[codes[::-1]] = np.arange(len(codes))[::-1]
    return codes, pd.Index(cells[examples], dtype=values.dtype)
