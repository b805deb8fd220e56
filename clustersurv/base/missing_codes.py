"""Covariate values that look like codes for a missing value."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..core.arrays import Array
from ..formula.sample import Sample
from .estimate import Caveat

# 99, 98, 97, 88, 77 and their longer forms, of either sign, then 99.9 and its like, and -9.
_WHOLE = {
    int(digit * length + last)
    for length in range(1, 12)
    for digit, last in ("99", "98", "97", "88", "77")
}
_DECIMAL = {round(10**k - 10.0**-j, j) for k in range(2, 7) for j in (1, 2)}
_CODES = np.array([-9, *(sign * code for code in _WHOLE | _DECIMAL for sign in (1, -1))])
# A code lies this many times the range of the other values away from them. A long right tail
# can leave a wide gap by chance, but cannot cross zero.
_GAP, _GAP_ACROSS_ZERO = 3.0, 0.5
_LEAST_OTHERS = 5


def _is_code(values: Array) -> Array:
    # The tolerance admits codes that were stored in single precision.
    return (np.abs(values[:, None] - _CODES) <= 6e-8 * np.abs(_CODES)).any(axis=1)


def _outlying_codes(column: Array) -> list[float]:
    """Return the codes at either end of a column that a wide gap parts from all other values."""
    codes, others = [], column
    while len(others) >= _LEAST_OTHERS:
        ends = np.array([others.min(), others.max()])
        coded = ends[_is_code(ends)]
        if len(coded) == 0:
            break
        codes += coded.tolist()
        others = others[(others != coded[0]) & (others != coded[-1])]
    if not codes or len(others) < _LEAST_OTHERS:
        return []
    # Real values, such as an age of 88, may have been set aside with the codes.
    low, high = others.min(), others.max()
    outlying = []
    for code in sorted(codes, key=lambda code: max(low - code, code - high)):
        gap = _GAP_ACROSS_ZERO if code < 0 <= low else _GAP
        if high > low and max(low - code, code - high) > gap * (high - low):
            outlying.append(code)
        else:
            low, high = min(low, code), max(high, code)
    return outlying


def _variables(sample: Sample) -> Iterator[tuple[str, Array, Array]]:
    """Yield the name and values of each variable, and the design's columns that it enters."""
    exog, source = sample.rows.exog, sample.source
    for j, name in enumerate(sample.names):
        yield name, exog[j], exog[j : j + 1]
    if sample.rows.offset is not None:
        yield "offset", sample.rows.offset, sample.rows.offset[None]
    if source is None or sample.design is None:
        return
    # A function such as log or center disguises a code, so look at what it was given.
    for term, columns in replace(sample, by_cause=False, parts=None).term_columns().items():
        for name in dict.fromkeys(re.findall(r"\w+", term)):
            if name not in sample.names and source.names.count(name) == 1:
                values = source.column(name)
                if values.dtype.kind in "iuf":
                    numbers = values.to_numpy(float, na_value=np.nan)
                    yield name, numbers[sample.positions], exog[columns]


def _stands_out(columns: Array, coded: Array) -> bool:
    """Say whether some coded row lies outside the range of the others in one of these columns."""
    own, others = columns[:, coded], columns[:, ~coded]
    low, high = others.min(axis=1), others.max(axis=1)
    return bool((((own.min(axis=1) < low) | (own.max(axis=1) > high)) & (low < high)).any())


def missing_code_caveats(sample: Sample) -> list[Caveat]:
    """Name each covariate with a value such as 9999 or -99 far from all its others."""
    caveats, named = [], np.zeros(len(sample), dtype=bool)
    for name, values, columns in _variables(sample):
        codes = _outlying_codes(values)
        if not codes:
            continue
        coded = np.isin(values, codes)
        # A derived column repeats its source's codes, and a formula may have recoded them.
        is_plain = name.isidentifier() and name in sample.names
        if not is_plain and (named[coded].all() or not _stands_out(columns, coded)):
            continue
        if any(np.array_equal(column, coded) for column in sample.rows.exog):
            continue  # the coded rows have a coefficient of their own
        named |= coded
        others = values[~coded]
        listed = " or ".join(f"{code:.{12 if code % 1 == 0 else 7}g}" for code in sorted(codes))
        message = (
            f"`{name}` is {listed} in {sample.some_rows(coded)}, and otherwise lies between "
            f"{others.min():.4g} and {others.max():.4g}. That looks like a code for a missing "
            "value, but was fitted as a number. If it is a code, replace it with NaN."
        )
        caveats.append(Caveat("data", message))
    return caveats
