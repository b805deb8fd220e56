"""The independent units of a covariance, and the warnings when there are few."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...core.arrays import Array
from ...core.segments import sum_by
from ...core.small_sample import effective_count
from ...exceptions import DataError
from ...formula.reading import read_labels
from ...formula.sample import Sample
from ..estimate import Caveat, Covariance

#: Effective clusters under which the plain sandwich gets a warning, and a note in the summary.
#: In simulations its 5% tests rejected 6% to 15% of the time with 30, and up to 9% with 40.
FEW_CLUSTERS, SOME_CLUSTERS = 30, 50
#: The same for a term with a random slope, whose model-based limits cover about 95% with 30.
FEW_SLOPES = 20


@dataclass(frozen=True)
class Units:
    """The model's own clusters, or rows if it has none, or the groups given in ``cov_kwds``."""

    sample: Sample
    name: str  # in the plural
    groups: Array | None = None  # a code for each cluster
    caveats: tuple[Caveat, ...] = ()

    @classmethod
    def read(cls, sample: Sample, keywords: Mapping[str, Any]) -> Units:
        """Check any ``groups`` among the keywords."""
        labels, clusters, messages = keywords.get("groups"), sample.rows.clusters, list[str]()
        if labels is None:
            is_row = sample.rows.groups is None
            return cls(sample, "rows" if is_row else f"clusters of {sample.cluster_name}")
        codes = read_labels(labels, sample, "`groups`", messages)
        groups = np.empty(clusters.max() + 1, dtype=np.intp)
        groups[clusters] = codes
        if (split := groups[clusters] != codes).any():
            raise DataError(
                f"`groups` must keep each cluster of `{sample.cluster_name}` whole, but splits one "
                f"at {sample.some_rows(split)}."
            )
        name = f"groups of {labels}" if isinstance(labels, str) else "groups"
        return cls(sample, name, groups, tuple(Caveat("data", message) for message in messages))

    @property
    def of_rows(self) -> Array:
        """Each row's unit."""
        clusters = self.sample.rows.clusters
        return clusters if self.groups is None else self.groups[clusters]

    @property
    def count(self) -> int:
        """The number of units."""
        return int(self.of_rows.max()) + 1

    @property
    def effective(self) -> float | None:
        """The effective number of clusters, from their events; None if the units are rows."""
        if self.groups is None and self.sample.rows.groups is None:
            return None
        return effective_count(self.total(self.sample.rows.events_by_cluster))

    @property
    def effective_by_cause(self) -> list[float]:
        """The same from each cause's own events, if each has its own coefficients."""
        rows, count = self.sample.rows, len(self.sample.prefixes) * self.sample.by_cause
        events = (rows.case_weights * (rows.cause == code + 1) for code in range(count))
        return [effective_count(np.bincount(self.of_rows, own)) for own in events]

    def total(self, by_cluster: Array) -> Array:
        """Sum an array of shape (..., clusters) within the units."""
        return by_cluster if self.groups is None else sum_by(self.groups, by_cluster)

    def covariance(self, matrix: Array, kind: str, how: str, **fields: Any) -> Covariance:
        """Describe a covariance as ``how`` over these units."""
        description = f"{how} {self.count} {self.name}"
        found = Covariance(matrix, kind, description, self.count, self.groups, **fields)
        fewest = (effective := self.effective) and min([effective, *self.effective_by_cause])
        return replace(found, caveats=[*self.caveats, *found.caveats], effective_units=fewest)


def describe_count(count: int, effective: float, name: str = "clusters") -> str:
    """Give the number of clusters, and their effective number if that is smaller."""
    fewer = f" (effectively {int(effective)}, given their events)" * (effective < count - 1e-6)
    return f"{count} {name}{fewer}"


def few_clusters_caveats(
    what: str, count: int, effective: float | None, name: str, remedy: str | None = "small_sample"
) -> list[Caveat]:
    """Warn that ``what``, which rests on the plain sandwich, has too few clusters."""
    if effective is None or effective >= FEW_CLUSTERS - 1e-6:
        return []
    advice = f" Use cov_type={remedy!r}." if remedy else ""
    return [Caveat("bias", f"With only {describe_count(count, effective, name)}, {what}.{advice}")]
