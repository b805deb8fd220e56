"""Validated survival data, as the kernels take them."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from .arrays import Array
from .segments import compact_codes, stable_order

_PER_ROW = (
    "time",
    "status",
    "exog",
    "upper",
    "entry",
    "offset",
    "weights",
    "groups",
    "strata",
    "cause",
    "random",
    "levels",
)


@dataclass(frozen=True)
class Rows:
    """One entry per row along the last axis of every array; None where a part is absent.

    A row says ``time < T <= upper`` given ``T > entry``. Without ``upper`` it is an event at
    ``time`` or a censoring there. ``status`` marks the rows known to have had their event.
    """

    time: Array
    status: Array
    exog: Array  # (p, n): one covariate per contiguous row
    upper: Array | None = None  # equal to time if exact, infinite if right-censored
    entry: Array | None = None
    offset: Array | None = None
    weights: Array | None = None
    groups: Array | None = None  # cluster codes 0, 1, ... without gaps
    strata: Array | None = None
    extras: dict[str, Array] = field(default_factory=dict)
    constant: Array | None = None  # coefficients that give every row a predictor of one
    cause: Array | None = None  # under competing risks: 0 if censored, or else 1, 2, ...
    random: Array | None = None  # (m, n): the columns that random effects multiply
    levels: Array | None = None  # (groupings, n): codes of the levels that have those effects

    def __len__(self) -> int:
        return len(self.time)

    def take(self, rows: Array | slice) -> Rows:
        """Select rows. Cluster and stratum codes are kept as they are."""

        def pick(values: Array) -> Array:
            return values[..., rows] if isinstance(rows, slice) else values.take(rows, axis=-1)

        parts = {name: getattr(self, name) for name in _PER_ROW}
        return replace(
            self,
            extras={name: pick(values) for name, values in self.extras.items()},
            **{name: pick(values) for name, values in parts.items() if values is not None},
        )

    def without_covariates(self) -> Rows:
        """Drop the design, so that reordering the rest does not copy it."""
        return replace(self, exog=self.exog[:0], constant=None)

    @property
    def exact(self) -> Array:
        """Mask of the events whose time is known."""
        return self.status if self.upper is None else self.upper == self.time

    @property
    def bounded(self) -> Array:
        """Mask of the left- and interval-censored rows."""
        return self.status & ~self.exact

    @property
    def case_weights(self) -> Array:
        """The weights, or ones."""
        return np.ones(len(self)) if self.weights is None else self.weights

    @property
    def clusters(self) -> Array:
        """The cluster codes, each row being its own cluster if there are none."""
        return np.arange(len(self)) if self.groups is None else self.groups

    @property
    def events_by_cluster(self) -> Array:
        """The weighted number of events in each cluster."""
        return np.bincount(self.clusters, self.case_weights * self.status)

    @property
    def stratum_codes(self) -> Array:
        """The strata, or zeros."""
        return np.zeros(len(self), np.intp) if self.strata is None else self.strata

    @property
    def entry_times(self) -> Array:
        """The times of entry, or zeros."""
        return np.zeros(len(self)) if self.entry is None else self.entry

    @property
    def sets(self) -> Array:
        """Codes for the matched sets: the clusters, crossed with any strata."""
        if self.strata is None:
            return self.clusters
        crossed = self.clusters.astype(np.int64) * (self.strata.max() + 1) + self.strata
        return compact_codes(crossed)

    def members(self) -> tuple[Rows, Rows]:
        """Split pairs into the rows of each member, both in the order of the clusters."""
        order = stable_order(2 * self.clusters + self.extras["member"])
        return self.take(order[::2]), self.take(order[1::2])

    def point_times(self, fraction: float = 0.5) -> Array:
        """One time per row: the given fraction of the way along a bounded interval."""
        if self.upper is None:
            return self.time
        return self.time + fraction * np.where(self.status, self.upper - self.time, 0.0)
