"""Validated rows, with the names, labels and history that results need."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.rows import Rows
from ..exceptions import DataError
from .causes import cause_code
from .columns.table import Table, some_rows
from .design import Design
from .labels import LEVELS


@dataclass(frozen=True)
class Sample:
    """The rows that a model or function uses, in the order of the input."""

    rows: Rows
    names: list[str]  # of the columns of rows.exog
    index: pd.Index
    response: dict[str, str]  # the name of each part: time, status, lower, upper, entry
    #: Labels behind the codes in rows.groups, strata, levels, extras and (from 1) cause.
    labels: dict[str, pd.Index] = field(default_factory=dict)
    input_names: list[str] = field(default_factory=list)  # before a model adapted the design
    formula: str | None = None
    design: Design | None = None
    labelled: bool = True  # whether results are pandas objects
    in_days: bool = False
    dropped: dict[str, int] = field(default_factory=dict)  # rows, by reason
    absorbed: list[str] = field(default_factory=list)  # columns that sets or strata absorb
    caveats: list[str] = field(default_factory=list)  # the text of each DataWarning
    #: Whether the leading columns are one intercept per stratum, in place of the design's own.
    has_stratum_intercepts: bool = False
    #: Whether each of a pair's two members has its own copy of the design, named member:column.
    by_member: bool = False
    #: The columns that per-row arguments named, for finding them in new data.
    extra_columns: dict[str, str] = field(default_factory=dict)
    #: What a model derived from the rows and still needs without them, such as knots.
    model_constants: dict[str, Any] = field(default_factory=dict)
    #: The input and these rows' places in it, for arguments given later. Never saved.
    source: Table | None = None
    positions: Array | None = None
    #: Whether a model has already checked the rows and adapted the design.
    prepared: bool = False
    #: Whether each cause has its own coefficients, named cause:column, for the one design.
    by_cause: bool = False
    #: If the model has parts with terms of their own: each one's coefficients, named part:name.
    parts: dict[str, list[str]] | None = None
    #: "frequency" or "sampling", if the user said which the weights are.
    weight_type: str | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A joint curve pickles its sample by attribute, and these two had other names in 0.1.0.
        renamed = {"doubts": "caveats", "settled": "model_constants"}
        vars(self).update({renamed.get(name, name): value for name, value in state.items()})

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def time_name(self) -> str:
        """The name of the response, as statsmodels shows it."""
        if "time" in self.response:
            return self.response["time"]
        return f"Interval({self.response['lower']}, {self.response['upper']})"

    def cause_code(self, cause: Any) -> int:
        """Return the code in ``rows.cause`` of the cause that the user named."""
        return cause_code(self.labels["cause"], cause, self.response.get("status", "the response"))

    @property
    def cluster_name(self) -> str:
        """What the formula calls the cluster."""
        return ":".join(map(str, self.labels["groups"].names))

    @property
    def groupings(self) -> dict[str, pd.Index]:
        """The labels of each grouping of random effects, in the order of ``rows.levels``."""
        return {k.removeprefix(LEVELS): v for k, v in self.labels.items() if k.startswith(LEVELS)}

    @property
    def n_strata(self) -> int:
        """The number of strata: one if there are none."""
        return len(self.labels["strata"]) if "strata" in self.labels else 1

    @property
    def covariate_names(self) -> list[str]:
        """The columns that come from the design, which leaves out intercepts by stratum."""
        if self.by_member:
            return self.input_names
        return self.names[len(self.labels["strata"]) if self.has_stratum_intercepts else 0 :]

    @property
    def prefixes(self) -> list[str]:
        """What begins the names in each copy of the terms: a member, cause or part, or nothing."""
        if self.parts is not None:
            return [f"{part}:" for part in self.parts]
        if not (self.by_member or self.by_cause):
            return [""]
        return [f"{label}:" for label in self.labels["member" if self.by_member else "cause"]]

    @property
    def coefficient_names(self) -> list[str]:
        """The names of the coefficients: those of the columns, for each cause if it has its own."""
        if self.parts is not None:
            return [f"{part}:{name}" for part, names in self.parts.items() for name in names]
        prefixes = self.prefixes if self.by_cause else [""]
        return [prefix + name for prefix in prefixes for name in self.names]

    @property
    def coefficient_columns(self) -> Array:
        """The column of the design behind each coefficient; -1 for a part's own parameter."""
        if self.parts is None:
            return np.resize(np.arange(len(self.names)), len(self.coefficient_names))
        position = {name: j for j, name in enumerate(self.names)}
        return np.array([position.get(n, -1) for own in self.parts.values() for n in own], np.intp)

    @property
    def dropped_text(self) -> str:
        """The rows that were dropped, counted by reason."""
        counts = (f"{count} dropped for {reason}" for reason, count in self.dropped.items())
        return ", ".join(counts) or "none dropped"

    def notes(self) -> list[str]:
        """Say what reading did to the data, for output that has no table of facts."""
        rows = [f"Rows: {len(self)} ({self.dropped_text})."] if self.dropped else []
        return rows + ["Times are in days."] * self.in_days + self.caveats

    def some_rows(self, mask: Array) -> str:
        """Name the first few rows of a mask, for a message."""
        return some_rows(self.index, mask)

    def term_columns(self) -> dict[str, list[int]]:
        """Find the coefficients of each term. Without a formula, each column is a term."""
        position = {name: j for j, name in enumerate(self.coefficient_names)}
        terms = {
            prefix + term.name: [
                position.pop(prefix + name) for name in term.columns if prefix + name in position
            ]
            for prefix in self.prefixes
            for term in (self.design.terms if self.design else [])
        }
        loose = {name: [j] for name, j in position.items()}
        return {name: columns for name, columns in (loose | terms).items() if columns}

    def with_rows(self, **changes: Any) -> Sample:
        """Replace some of the arrays."""
        return replace(self, rows=replace(self.rows, **changes))

    def keep_rows(self, mask: Array, reason: str) -> Sample:
        """Drop the other rows and count them, with the labels that only they had."""
        kept = np.flatnonzero(mask)
        rows, labels = self.rows.take(kept), dict(self.labels)
        for part in ("groups", "strata"):
            if part in labels:
                used, codes = np.unique(getattr(rows, part), return_inverse=True)
                recoded: dict[str, Any] = {part: codes}
                rows, labels[part] = replace(rows, **recoded), labels[part][used]
        count = self.dropped.get(reason, 0) + len(self) - len(kept)
        return replace(
            self,
            rows=rows,
            labels=labels,
            index=self.index[kept],
            positions=None if self.positions is None else self.positions[kept],
            dropped=self.dropped | ({reason: count} if count else {}),
        )

    def emptied(self) -> Sample:
        """Keep the design and the labels, but no row."""
        nothing = np.zeros(0, dtype=np.intp)
        return replace(
            self, rows=self.rows.take(nothing), index=pd.RangeIndex(0), source=None, positions=None
        )


def check_weight_type(sample: Sample) -> Sample:
    """Refuse a ``weight_type`` that is unknown, or that the weights contradict."""
    kind, weights = sample.weight_type, sample.rows.weights
    if kind is None:
        return sample
    if not isinstance(kind, str) or kind not in ("frequency", "sampling"):
        raise ValueError(
            "weight_type must be 'frequency' for counts of repeated rows, or 'sampling' for "
            f"inverse probabilities, not {kind!r}."
        )
    if weights is None:
        raise ValueError(f"weight_type={kind!r} describes `weights=`, and none are given.")
    if kind == "frequency" and (fractional := weights != np.round(weights)).any():
        raise DataError(
            "Frequency weights count repeated rows, so they must be whole numbers; they are not in "
            f"{sample.some_rows(fractional)}. For inverse probabilities use weight_type='sampling'."
        )
    return sample


def without_clusters(sample: Sample, sentence: str) -> str:
    """Fill in a sentence with the way to do without the clusters. It is empty if there is none."""
    extras = sample.rows.extras
    if "subject" in extras:
        return sentence.format("name the subjects after the bar, and leave out `subject=`")
    # Recurrences need the bar, which then names the subjects.
    can_drop = sample.rows.groups is not None and "terminal" not in extras
    return sentence.format("drop the bar") * can_drop
