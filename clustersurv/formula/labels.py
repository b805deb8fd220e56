"""Checks for labels of clusters, strata or levels that were corrupted in reading a file."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..exceptions import DataError
from .columns.cells import UNKNOWN_WORDS, fold, gap_marks, gap_remedy, is_blank, missing_codes
from .columns.table import listing
from .columns.values import as_codes
from .mask import Extra, RowMask, is_missing

#: Begins the key in ``Sample.labels`` of each grouping of random effects.
LEVELS = "levels of "

_NO_CLUSTER = UNKNOWN_WORDS | {"none", "error", '"', "''", "ditto", "\u3003"}
_EXPONENT = re.compile(r"\d(?:[.,]\d+)?e\+\d\d")
# A whole number as another program may have written it: 007, 7.0 or '7.
_RETYPED = re.compile(r"(?m)^'?0*(\d+)(?:\.0)?$")
#: The share of rows that must be empty before merged cells are looked for.
_FEWEST_GAPS = 0.05
#: Isolated values are no coincidence if chance would have put this many next to another.
_EXPECTED_ADJACENT = 5


def spelling_caveats(labels: pd.Index, code: str, is_cluster: bool = False) -> list[str]:
    """Describe labels that look like missing values, like each other, or rounded."""
    is_explicit = code.startswith("C(")
    if labels.dtype.kind in "iuf":
        codes = missing_codes(np.sort(labels.to_numpy())) if is_cluster and not is_explicit else []
        return [
            f"`{code}` has {int(value)}, whose rows were taken as one cluster. If that means "
            f"missing, use `{code}.mask({code} == {int(value)})` in its place."
            for value in codes
            if re.fullmatch(r"(-1|-9|-?99+)\.0", str(float(value)))
        ]
    if labels.dtype.kind != "O":
        return []
    cells = labels.tolist()
    folded = fold(cells)
    text, messages = "\n" + "\n".join(folded) + "\n", []
    if any(part in text for part in ("\n0", "\n'", ".0\n")) and len(set(map(len, folded))) > 1:
        folded = _RETYPED.sub(r"\1", text[1:-1]).split("\n")
    distinct = set(folded)
    marks = gap_marks(folded, distinct) | (_NO_CLUSTER & distinct if is_cluster else set())
    if marks and not is_explicit:
        found = [cell for cell, key in zip(cells, folded, strict=True) if key in marks]
        messages.append(
            f"`{code}` has {listing(found)}, which was kept as a value like any other. "
            + gap_remedy(found)
        )
    if is_cluster and "e+" in text and (short := list(filter(_EXPONENT.fullmatch, folded))):
        messages.append(
            f"`{code}` has labels such as {short[0]!r}, which a spreadsheet has rounded, so "
            "different ones may have merged. Export the column again, formatted as text."
        )
    if len(distinct) < len(folded):
        counts = Counter(folded)
        variants = [
            cells[i] for key, i in sorted((k, i) for i, k in enumerate(folded) if counts[k] > 1)
        ]
        visible = len({str(cell).strip().casefold() for cell in variants}) == sum(
            count > 1 for count in counts.values()
        )
        how = "case or padding" if visible else "spacing, Unicode form or the way they are typed"
        shown = listing(variants, 6)
        # Escapes show the differences that print alike.
        shown = shown if visible else shown.encode("ascii", "backslashreplace").decode()
        messages.append(
            f"`{code}` has labels that differ only in {how}: {shown}. They were kept distinct; "
            "clean them if they are meant to be the same."
        )
    return messages


def rounding_caveats(labels: pd.Index, name: str, dtype: Any, header: Any) -> list[str]:
    """Warn of numeric labels that have lost digits, and refuse those that have visibly merged.

    ``header`` is the name of their column in the file, if it is known.
    """
    if labels.dtype.kind not in "iuf" or not len(labels):
        return []
    single = str(getattr(dtype, "numpy_dtype", dtype)) == "float32"
    sizes = np.abs(labels.to_numpy())
    sizes = np.unique(sizes[np.isfinite(sizes) & (sizes >= (2**24 if single else 10**11))])
    if not len(sizes):
        return []
    if labels.dtype.kind == "f" and (single or sizes[-1] >= 2**53):
        option = f"dtype={{{header!r}: str}}" if isinstance(header, str) else "dtype="
        message = (
            f"`{name}` holds labels such as {sizes[-1]:.0f} as floats, which keep only "
            f"{7 if single else 15} digits, so different labels may have merged. One empty cell "
            f"makes pandas read whole numbers so. Read the column as text, with {option}, "
            "from a file that has every digit."
        )
        steps = np.spacing(sizes[:-1].astype(np.float32 if single else float))
        if len(labels) == 1 or (np.diff(sizes) <= steps).any():
            raise DataError(message)
        return [message]
    # A spreadsheet keeps 15 digits of a number, and exports a wide one as 1.23457E+11.
    digits = 6 if labels.dtype.kind == "f" else 15
    tails = [str(int(size))[digits - 1 :] for size in sizes[-1000:]]
    if all(len(t) > 1 and not int(t[1:]) for t in tails) and any(t[0] != "0" for t in tails):
        return [
            f"The labels of `{name}`, such as {int(sizes[-1])}, have only zeros after {digits} "
            "digits, as if a spreadsheet had rounded them, so different ones may have merged. "
            "Export the column again, formatted as text."
        ]
    return []


@dataclass(frozen=True)
class Source:
    """A whole column of the input, with what it is used for."""

    name: str
    column: pd.Series
    part: str  # "groups", another kind of label, or "covariate"
    form: str  # how the user holds it: "column", "series" or "array"
    code: str = ""  # the expression or argument that uses it

    def filling(self) -> str:
        """Write the statement that fills each gap from the row above."""
        target = f"data[{self.name!r}]" if self.form == "column" else self.name
        source = f"pd.Series({target})" if self.form == "array" else target
        blanks = [cell for cell in self.column.dropna().unique().tolist() if is_blank(cell)]
        masked = f".mask({source}.isin({blanks!r}))" if blanks else ""
        return f"{target} = {source}{masked}.ffill()" + ".to_numpy()" * (self.form == "array")


def merged_cell_caveats(
    sources: list[Source], timed: Array, in_subset: Array, mask: RowMask
) -> list[str]:
    """Warn of columns that are filled only in the first row of each block, as merged cells are.

    Only the rows that have a time count, so that empty rows between the blocks do not matter.
    """
    if len(mask.positions) > (1 - _FEWEST_GAPS) * in_subset.sum():
        return []
    found: dict[str, Source] = {}
    refuse, starts = False, np.zeros(timed.sum(), dtype=bool)
    for source in sorted(sources, key=lambda source: source.part != "groups"):
        column, is_cluster = source.column[timed], source.part == "groups"
        if not is_cluster and column.dtype.kind in "biuf" and column.isna().mean() < _FEWEST_GAPS:
            continue
        codes, values = as_codes(column) if source.part != "covariate" else (None, ())
        filled = ~is_missing(column, blanks=True) if codes is None else codes >= 0
        if is_cluster and codes is not None:
            starts |= filled & (np.diff(codes, prepend=-1) != 0)
        if filled[in_subset[timed]].all() or not filled[0]:
            continue
        blocks, share = int((filled[:-1] & ~filled[1:]).sum()), 1 - filled.mean()
        once = len(values) == filled.sum()
        isolated = blocks == filled.sum() >= 5
        if isolated and not is_cluster:
            # Values measured in a few scattered rows are isolated too.
            is_regular = np.ptp(np.diff(np.flatnonzero(filled))) == 0
            isolated = is_regular or blocks * (1 - share) >= _EXPECTED_ADJACENT
        if (
            (once and (share >= 0.5 or (blocks >= 3 and share >= _FEWEST_GAPS)))
            or isolated
            or (blocks >= 3 and not is_cluster and np.array_equal(filled, starts))
        ):
            found[source.name] = source
            refuse |= is_cluster and once and share >= 1 / 3
    if not found:
        return []
    message = (
        f"Only the first row of each block has a value of `{'`, `'.join(found)}`, as with merged "
        "cells in a spreadsheet, and the other rows count as missing. If they belong to the row "
        f"above, fill them in first: `{'; '.join(s.filling() for s in found.values())}`."
    )
    if refuse:
        raise DataError(f"{message} Otherwise leave them out of the data.")
    return [message]


def _form(values: Any) -> str:
    return "series" if isinstance(values, pd.Series) else "array"


def label_sources(columns: Mapping[Any, Any], arguments: Mapping[str, Extra]) -> list[Source]:
    """List the labels that were given as arguments."""
    return [
        Source(extra.values, columns["argument", name], name, "column", name)
        if isinstance(extra.values, str)
        else Source(name, columns["argument", name], name, _form(extra.values), name)
        for name, extra in arguments.items()
        if extra.is_label
    ]


def label_caveats(labels: Mapping[str, pd.Index], sources: list[Source]) -> list[str]:
    """Check the labels of clusters, strata, members and groups."""
    floats = {source.code: source for source in sources if source.column.dtype.kind == "f"}
    messages = []
    for part, index in labels.items():
        for level in index.levels if isinstance(index, pd.MultiIndex) else [index]:
            name = str(level.name)
            source = floats.get(name)
            header = source and (source.name if source.form == "column" else source.column.name)
            messages += rounding_caveats(level, name, source and source.column.dtype, header)
            messages += spelling_caveats(level, name, part == "groups" or LEVELS in part)
    return messages


def timed_rows(columns: list[Any]) -> Array:
    """Mask the rows of the input that have a time. The others may be wholly empty."""
    return ~np.logical_and.reduce([is_missing(column, blanks=True) for column in columns])
