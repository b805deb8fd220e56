"""The input, checks and table common to the tests between groups."""

from __future__ import annotations

import textwrap
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..base.covariance.units import few_clusters_caveats
from ..base.hypothesis_test import HypothesisTest
from ..base.requirements import check_events, check_sample, has_sampling_weights, weights_name
from ..core.arrays import Array
from ..core.segments import sum_by
from ..core.small_sample import effective_count
from ..exceptions import BiasWarning, DataError, DataWarning, FormulaError, warn
from ..formula.columns.table import listing
from ..formula.sample import Sample
from .curve_sample import (
    ACCEPTS,
    FEW_ROWS,
    nonrobust_notes,
    one_cluster_remedy,
    read_cov_type,
    two_clusters_text,
)
from .follow_up import seems_recurrent

_MOST_GROUPS = 1000
_MOST_CELLS = 50_000_000


class GroupTest(HypothesisTest):
    """A test between groups, printed with its ``notes`` on dropped rows and warnings."""

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *(textwrap.fill(note, 80) for note in self.notes)])


class ComparedGroups:
    """Right-censored rows in two or more groups."""

    def __init__(
        self, sample: Sample, who: str, cov_type: str | None = None, intervals: bool = False
    ) -> None:
        has_intervals = intervals and sample.rows.upper is not None
        check_sample(sample, replace(ACCEPTS, intervals=intervals, entry=not has_intervals), who)
        check_events(sample)
        check_compared_groups(sample, who)
        self.sample, self.rows = sample, sample.rows
        # Gray's robust variance alone counts the copies that a frequency weight stands for.
        counts_copies = (who, cov_type) == ("gray_test", "robust")
        self.notes = sample.notes() + ([] if counts_copies else nonrobust_notes(sample, cov_type))
        if kind := weights_name(sample):
            self.notes.append(f"The table's counts are weighted, by {kind}.")
        self.codes, self.labels = sample.rows.extras["group"], sample.labels["group"]
        self.count = len(self.labels)
        self.events = self.total(self.rows.status)
        if self.rows.cause is None and seems_recurrent(self.rows):
            self.notes.append(
                "Rows go on after an event, so subjects seem to have several events: the test "
                "compares rates of events, and `n` counts rows."
                + " Name the subject after a bar to allow for that."
                * (self.rows.groups is None)
            )
        self.cov_type = read_cov_type(sample, cov_type)
        self.robust = self.cov_type != "nonrobust"

    def warn(self, message: str, category: type[Warning]) -> None:
        """Warn, and keep the message for the test's notes."""
        self.notes.append(message)
        warn(message, category)

    def with_notes(self, test: HypothesisTest, **more: Any) -> HypothesisTest:
        """Add the notes, and any more attributes, to the finished test."""
        return GroupTest(*test, **(vars(test) | more), notes=self.notes)

    def total(self, values: Array) -> Array:
        """Sum weighted row values by group."""
        return sum_by(self.codes, self.rows.case_weights * values, self.count)

    def table(self, **columns: Array) -> pd.DataFrame:
        """Return each group's rows and events, followed by a test's own columns."""
        counts = {"n": self.total(1.0), "observed": self.events}
        if not has_sampling_weights(self.sample) and counts["n"].max() < 2**53:
            counts = {name: values.astype(np.int64) for name, values in counts.items()}
        return pd.DataFrame(counts | columns, index=self.labels)

    def by_group(self, matrix: Array) -> pd.DataFrame:
        """Label a matrix that has a row and a column per group."""
        return pd.DataFrame(matrix, index=self.labels, columns=self.labels)

    def signed_root(self, statistic: float, direction: Array) -> dict[str, Any]:
        """Return ``z`` if there are two groups: positive if the second has the higher hazard."""
        if self.count > 2:
            return {}
        return {"z": float(np.sign(direction[-1]) * np.sqrt(statistic))}

    def clusters_by_group(self) -> Array:
        """Count the clusters in which each group appears."""
        cells = np.unique(self.rows.clusters.astype(np.int64) * self.count + self.codes)
        return np.bincount(cells % self.count)

    def untestable_cause(self) -> str | None:
        """Say why no sandwich can compare the groups, if that is so."""
        count = int(self.rows.clusters.max()) + 1
        unit = "row" if self.rows.groups is None else "cluster"
        if count == 2 and self.rows.groups is not None:
            return two_clusters_text(self.sample)
        if count < self.count:
            return (
                f"{count} clusters can compare {count} groups at most, and there are {self.count}. "
                "Merge groups, or choose some with `subset=`."
            )
        if (lone := self.clusters_by_group() == 1).any():
            return (
                f"Group {listing(self.labels[lone])} lies in one {unit}, so nothing measures how "
                f"it varies between {unit}s. Merge it with another group, or leave it out."
            )
        return None

    def describe_sandwich(self, where: str = "") -> str:
        """Describe the independent units of a robust variance, and warn if they are too few.

        A test that lacks ``cov_type`` says ``where`` that option is to be had.
        """
        count = int(self.rows.clusters.max()) + 1
        units = "rows" if self.rows.groups is None else f"clusters of {self.sample.cluster_name}"
        if count < 2:
            raise DataError(
                f"A robust test needs at least two clusters.{one_cluster_remedy(self.sample)}"
            )
        if self.cov_type == "small_sample":
            return f"small-sample over {count} {units}"
        what, fewest = "the robust p-value is unreliable", self.clusters_by_group().min()
        has_bar = self.rows.groups is not None
        effective = effective_count(self.rows.events_by_cluster) if has_bar else None
        if cause := self.untestable_cause():
            self.warn(f"{what.capitalize()}. {cause}", BiasWarning)
        elif caveats := few_clusters_caveats(what, count, effective, units):
            self.warn(f"{caveats[0].message.removesuffix('.')}{where}.", BiasWarning)
        elif count < max(FEW_ROWS, 2 * self.count) or fewest < 5:
            self.warn(
                f"With {self.count} groups in {count} {units}, and one group in only {fewest}, "
                f"{what}. Use cov_type='small_sample'{where}.",
                BiasWarning,
            )
        return f"robust over {count} {units}"

    def refuse_robust(self, test: str, instead: str) -> None:
        """Raise if a robust variance is needed, which ``test`` does not have."""
        if self.robust:
            needs = "a bar or sampling weights call"
            if self.cov_type != read_cov_type(self.sample, None):
                needs = f"cov_type={self.cov_type!r} calls"
            raise FormulaError(
                f"test={test!r} has no robust form, which {needs} for. Use test={instead!r}."
            )

    def check_df(self, df: int) -> None:
        """Warn if some contrast between the groups could not be tested."""
        if df < self.count - 1:
            self.warn(
                f"The data carry no information on some differences between the {self.count} "
                f"groups, so the test has {df} degrees of freedom, not {self.count - 1}. Look for "
                "a group that never meets the others in a risk set, stratum or cluster"
                + (", or for clusters in which the groups fare alike." if self.robust else "."),
                DataWarning,
            )


def check_compared_groups(sample: Sample, who: str) -> None:
    """Refuse fewer than two groups, or very many."""
    if "group" not in sample.labels:
        raise FormulaError(f"{who} compares groups: name them, as in `time + status ~ arm`.")
    labels = sample.labels["group"]
    name, count = ":".join(map(str, labels.names)), len(labels)
    if count < 2:
        raise DataError(
            f"{who} needs two groups or more, and `{name}` is {listing(labels)} in every row "
            "used. Check the column, and `subset=`."
        )
    if count > _MOST_GROUPS or count * len(sample) > _MOST_CELLS:
        raise DataError(
            f"`{name}` makes {count} groups of {len(sample)} rows, and {who} takes at most "
            f"{_MOST_GROUPS} groups and {_MOST_CELLS:,} for groups times rows. Merge groups, or "
            "use CoxPH for a continuous covariate."
        )
