"""The names that a user gives to groups, causes and their variables in a plot."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..formula.columns.table import listing
from ..formula.columns.values import label_text


def relabelled(labels: Any, *indexes: pd.Index | None) -> list[pd.Index | None]:
    """Apply a plot's ``labels`` to the groups, and to any causes after them.

    A list names the first index in order. In a dict, a key is one of that index's labels, or a
    variable's name with either its new name or a dict for its levels. A table's dict also does.
    """
    found, present = list(indexes), [j for j, own in enumerate(indexes) if own is not None]
    if labels is None:
        return found
    if isinstance(labels, pd.Series):
        labels = labels.to_dict()
    position = present[0] if present else 0
    first = indexes[position]
    if not isinstance(labels, Mapping):
        texts = list(labels) if pd.api.types.is_list_like(labels) else [labels]
        count = 1 if first is None else len(first)
        if len(texts) != count:
            raise ValueError(
                f"`labels` needs a name for each of the {count} curves, and has {len(texts)}."
            )
        found[position] = pd.Index([label_text(text) for text in texts])
        return found
    names = [name for own in indexes if own is not None for name in own.names]
    own_labels = [] if first is None else [*first, *map(label_text, first)]
    by_label = {key: text for key, text in labels.items() if key not in names}
    by_level = {
        key: by_label.pop(key)
        for key in list(by_label)
        if isinstance(key, tuple) and len(key) == 2 and key[0] in names and key not in own_labels
    }
    if len(by_label) < len(labels) and not any(key in own_labels for key in by_label):
        # A dict for a whole paper also names variables that this plot lacks.
        by_label = {k: text for k, text in by_label.items() if not isinstance(k, str | tuple)}
    for j in present:
        found[j] = _by_variable(indexes[j], labels, level_names(by_level))
    if by_label:
        texts = _renamed([] if first is None else first.tolist(), by_label, names)
        own: Any = found[position]
        texts = [label_text(own[i] if text is None else text) for i, text in enumerate(texts)]
        title = label_text(tuple(own.names)) if all(own.names) else None
        found[position] = pd.Index(texts, name=title)
    return found


def level_names(labels: Mapping[Any, Any]) -> dict[Any, Any]:
    """Write each key ``(variable, level)`` as texts, so that the level 1 finds 1.0."""
    return {
        tuple(map(label_text, key)) if isinstance(key, tuple) else key: text
        for key, text in labels.items()
    }


def _renamed(levels: list[Any], texts: Mapping[Any, Any], others: list[Any]) -> list[Any]:
    """Return each level's new name, or None. A key may be the level, or its text."""
    written = [label_text(level) for level in levels]
    found: list[Any] = [None] * len(levels)
    for key, text in texts.items():
        matches = [i for i, level in enumerate(levels) if level == key or written[i] == key]
        if not matches:
            known = listing(pd.Index([*dict.fromkeys(levels), *others], tupleize_cols=False), 12)
            raise ValueError(
                f"`labels` has the key {key!r}, which is no label in this plot. "
                + (f"It has {known}." if levels else "Name its one curve as in labels=['All'].")
            )
        for i in matches:
            found[i] = label_text(text)
    return found


def _by_variable(index: Any, labels: Mapping[Any, Any], by_level: Mapping[Any, Any]) -> pd.Index:
    columns, names = [], []
    for j, name in enumerate(index.names):
        column, given = index.get_level_values(j), labels.get(name, name)
        if isinstance(given, Mapping):
            texts = _renamed(column.tolist(), given, [])
            texts = [label_text(column[i]) if t is None else t for i, t in enumerate(texts)]
            column, given = pd.Index(np.array(texts, dtype=object)), name
        keys = [(name, label_text(level)) for level in column]
        if any(key in by_level for key in keys):
            column = pd.Index([by_level.get(key, key[1]) for key in keys], dtype=object)
        columns.append(column)
        names.append(given)
    if len(columns) == 1:
        return columns[0].rename(names[0])
    return pd.MultiIndex.from_arrays(columns, names=names)
