"""The data of a set of curves: their groups, their follow-up and their independent units."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..base.covariance.units import FEW_CLUSTERS, few_clusters_caveats
from ..base.recurrences import first_rows, subjects_of, with_recurrences
from ..base.requirements import (
    Accepts,
    check_choice,
    check_events,
    check_sample,
    has_sampling_weights,
    weights_name,
)
from ..core.arrays import Array
from ..core.cluster_sweep import curve_units
from ..core.nonparametric.curve_leverage import curve_leverage
from ..core.risk_sets import tie_upper_limit
from ..core.segments import Segments, group_rows, stable_order, sum_by
from ..core.small_sample import check_three_clusters, effective_count
from ..core.spans import Spans
from ..exceptions import BiasWarning, DataError, DataWarning, FormulaError, warn
from ..formula.causes import Causes
from ..formula.columns.table import listing
from ..formula.mask import Extra
from ..formula.reading import read_formula
from ..formula.sample import Sample, without_clusters
from .follow_up import FollowUp, follow_up

ACCEPTS = Accepts(
    cluster_role="robust", weights="row", entry=True, strata=True, offset=False, zero_time=True
)
#: Without a bar the units are rows, and a sandwich over fewer than these gets a warning.
FEW_ROWS = 10
#: Up to this many curves, sorting each by itself is the faster way.
_FEW_CURVES = 100
START_LATER = (
    "To start the curve at a later time, drop the rows that end by then and raise the earlier "
    "entry times to it."
)


def read_groups(
    formula: str,
    data: Any,
    namespace: Mapping[str, Any],
    subset: Any,
    weights: Any,
    missing: str,
    weight_type: str | None = None,
    **options: Any,
) -> Sample:
    """Read a formula whose terms define groups. ``options`` are those of ``read_formula``."""
    options |= {"subset": subset, "weights": weights, "missing": missing}
    options["weight_type"] = weight_type
    return read_formula(formula, data, namespace, terms_as_groups=True, **options)


def read_histories(
    formula: str,
    data: Any,
    namespace: Mapping[str, Any],
    who: str,
    *,
    event: Any,
    terminal: Any,
    censored: Any,
    subject: Any,
    **options: Any,
) -> Sample:
    """Read groups of subjects whose events recur until a terminal one."""
    options |= {"extras": {"subject": Extra(subject, True)}, "causes": Causes(censored)}
    sample = read_groups(formula, data, namespace, **options)
    check_sample(sample, ACCEPTS, who)
    check_events(sample)
    return with_recurrences(sample, event, terminal, who)


def read_cov_type(sample: Sample, cov_type: str | None) -> str:
    """Check ``cov_type``, and choose one if it is None."""
    if isinstance(cov_type, str) and cov_type == "jackknife":
        raise ValueError(
            "cov_type='jackknife' refits a model, so among curves and tests between groups only "
            "gray_test has it. Use cov_type='small_sample'."
        )
    check_choice("cov_type", cov_type, (None, "nonrobust", "robust", "small_sample"))
    if cov_type == "nonrobust" and "terminal" in sample.rows.extras:
        raise ValueError(
            "A mean count has no cov_type='nonrobust': a subject's events depend on one another. "
            "Use cov_type='robust', or cov_type='small_sample'."
        )
    if cov_type == "small_sample":
        check_three_clusters(int(sample.rows.clusters.max()) + 1, cov_type)
    # Sampling weights are not counts, so only a sandwich gives their variance.
    is_robust = sample.rows.groups is not None or has_sampling_weights(sample)
    return cov_type or ("robust" if is_robust else "nonrobust")


def nonrobust_notes(sample: Sample, cov_type: str | None) -> list[str]:
    """Say what the chosen ``cov_type`` leaves out of account."""
    rows = sample.rows
    if cov_type != "nonrobust":
        are_copies = sample.weight_type == "frequency" and (rows.case_weights > 1).any()
        once = "The variance takes each row as one unit, whatever its frequency weight."
        return [once] * bool(are_copies and rows.groups is None and cov_type is not None)
    notes = []
    if sample.rows.groups is not None:
        notes.append(f"The variance ignores the clusters of {sample.cluster_name}.")
    weights = "The variance takes the sampling weights for counts of rows."
    return notes + [weights] * has_sampling_weights(sample)


def one_cluster_remedy(sample: Sample) -> str:
    """Say what to do with data that hold one cluster."""
    return without_clusters(sample, " To draw conclusions about this one alone, {}.")


def two_clusters_text(sample: Sample) -> str:
    """Say why two clusters will not do, and what will."""
    remedy = without_clusters(sample, " To draw conclusions about these two alone, {}.")
    return f"Two clusters are too few to measure the variation between clusters.{remedy}"


def _groups(sample: Sample) -> tuple[Array, pd.Index | None]:
    """Code the combinations of the terms and the strata."""
    rows, labels = sample.rows, sample.labels
    terms, strata = rows.extras.get("group"), rows.strata
    if terms is None:
        return rows.stratum_codes, labels.get("strata")
    if strata is None:
        return terms, labels["group"]
    stride = len(labels["strata"])
    used, codes = np.unique(terms.astype(np.int64) * stride + strata, return_inverse=True)
    parts = labels["group"][used // stride], labels["strata"][used % stride]
    levels = [part.get_level_values(j) for part in parts for j in range(part.nlevels)]
    return codes, pd.MultiIndex.from_arrays(levels)


class CurveSample:
    """Checked rows whose ``strata`` number the curves.

    Attributes
    ----------
    labels : the curves' labels, or None for the one curve of ``~ 1``
    origins, ends : each curve's first entry and last exit
    units : each row's independent unit within its curve, or None unless errors are robust
    inflation, df : the factor on each row's influence, and each curve's degrees of freedom; None
        unless ``cov_type`` is "small_sample"
    terminal : mask of the rows that end in death, if the status marks recurrences; or else None
    weights_name : the kind of weights, or None without any
    notes : the text of each warning
    """

    # Curves pickled by release 0.1.0 lack these.
    terminal: Array | None = None
    inflation: Array | None = None
    df: Array | None = None
    weights_name: str | None = None
    #: Each curve's combination of the terms, and its stratum, if the formula has strata.
    _crossed: tuple[Array, Array] | None = None

    def __init__(
        self, sample: Sample, who: str, intervals: bool = False, cov_type: str | None = None
    ) -> None:
        if sample.rows.upper is not None and not intervals:
            raise FormulaError(
                f"{who} cannot take left- or interval-censored times "
                f"({sample.some_rows(sample.rows.bounded)}). Use turnbull for a curve, or "
                "ParametricPH or ParametricAFT for a model."
            )
        check_sample(sample, replace(ACCEPTS, intervals=intervals), who)
        check_events(sample)
        self.codes, self.labels = _groups(sample)
        rows = self.rows = replace(sample.rows, strata=self.codes, extras={})
        self.count = 1 if self.labels is None else len(self.labels)
        if sample.rows.strata is not None:
            some = np.empty(self.count, np.intp)
            some[self.codes] = np.arange(len(rows))
            terms = sample.rows.extras.get("group", np.zeros(len(rows), np.intp))
            self._crossed = terms[some], sample.rows.strata[some]
        self.formula, self.dropped_text = sample.formula, sample.dropped_text
        self.time_name = sample.response.get("time", "time")
        self.in_days, self.weights_name = sample.in_days, weights_name(sample)
        self.notes = [*sample.caveats, *nonrobust_notes(sample, cov_type)]
        self._order, self._by_curve = group_rows(self.codes)
        self.ends = self._by_curve.max(rows.time[self._order])
        self.origins = np.zeros(self.count)
        if rows.entry is not None:
            self.origins = self._by_curve.min(rows.entry[self._order])
            self._check_gaps(rows.entry, rows.time)
        if "terminal" in sample.rows.extras:
            self._find_subjects(sample)
        self.units: Array | None = None
        self.units_text = ""
        self._lone = np.zeros(self.count, dtype=bool)
        # The curve for intervals has no errors, and so no use for units.
        if not intervals and (cov_type := read_cov_type(sample, cov_type)) != "nonrobust":
            name = "rows" if rows.groups is None else f"clusters of {sample.cluster_name}"
            self._find_units(sample, name, cov_type == "small_sample")

    def _find_subjects(self, sample: Sample) -> None:
        self.terminal, (subjects, ids) = sample.rows.extras["terminal"], subjects_of(sample)
        first = first_rows(subjects, self.rows.entry_times)
        if (moves := self.codes != self.codes[first][subjects]).any():
            self.warn(
                f"The subjects {listing(ids[np.unique(subjects[moves])])} change group during "
                "follow-up, so a curve is not the mean count of any set of subjects. Group them "
                "by their values at entry.",
                DataWarning,
            )
            subjects = curve_units(self.codes, subjects)
            first = first_rows(subjects, self.rows.entry_times)
        self._subjects = subjects
        # Recurrences do not lower these curves' survival, so they are no cause for a warning.
        self.follow_up = FollowUp(True, False, first)

    @property
    def size_weights(self) -> Array:
        """Each row's part in the size of its unit. A subject with recurrences counts once."""
        if self.terminal is None:
            return self.rows.case_weights
        first, weights = self.follow_up.first_rows, np.zeros(len(self.rows))
        weights[first] = self.rows.case_weights[first]
        return weights

    def _find_units(self, sample: Sample, name: str, is_small_sample: bool) -> None:
        total = int(self.rows.clusters.max()) + 1
        if total < 2:
            raise DataError(
                "Robust errors need at least two clusters, and there is one."
                + one_cluster_remedy(sample)
            )
        self.units = curve_units(self.codes, self.rows.clusters)
        self.units_text = f"{total} {name}"
        by_curve = Segments(np.diff(self._by_curve.max(self.units[self._order]), prepend=-1))
        sizes = np.bincount(self.units, self.size_weights)
        self._lone = by_curve.sizes == 1
        if is_small_sample:
            factors, self.df = curve_leverage(sizes, by_curve)
            self.inflation, self._lone = factors[self.units], np.isnan(self.df)
            self._check_df(self.df, name)
            return
        if self._lone.any():
            self.warn(
                f"Robust errors need at least two {name}, and are left missing for "
                f"{self.named(self._lone)}, with one. Merge groups"
                f"{without_clusters(sample, ', or {}')}.",
                BiasWarning,
            )
        if self._lone.all():
            return
        if total == 2 and self.rows.groups is not None:
            self.warn(f"The robust errors are too small. {two_clusters_text(sample)}", BiasWarning)
        else:
            self._check_unit_counts(sizes, by_curve, total, name)

    def _check_df(self, df: Array, name: str) -> None:
        if self._lone.any():
            self.warn(
                f"Small-sample errors need at least three {name}, and are left missing for "
                f"{self.named(self._lone)}, whose weight lies in one or two. Merge groups.",
                BiasWarning,
            )
        if (weak := df < 2 - 1e-6).any():
            self.warn(
                f"One or two {name} decide {self.named(weak)}: there are fewer than 2 degrees of "
                "freedom, so the limits are wide and may not hold their level.",
                BiasWarning,
            )

    def _check_unit_counts(self, sizes: Array, by_curve: Segments, total: int, name: str) -> None:
        """Warn if the plain sandwich has too few units, in all or in some curve."""
        counts, fewest, units = by_curve.sizes, FEW_ROWS, name
        if self.rows.groups is not None:
            what = "robust errors may be too small, and their limits too narrow"
            effective = effective_count(self.rows.events_by_cluster)
            for caveat in few_clusters_caveats(what, total, effective, name):
                self.warn(caveat.message, BiasWarning)
                return
            # By weight: few events among many clusters are nothing that the correction mends.
            counts = by_curve.sum(sizes) ** 2 / by_curve.sum(sizes**2)
            fewest, units = FEW_CLUSTERS, f"effective {name}"
        if (few := (counts < fewest - 1e-6) & ~self._lone).any():
            self.warn(
                f"The robust errors of {self.named(few)} rest on fewer than {fewest} {units}, "
                "and are probably too small. Use cov_type='small_sample'.",
                BiasWarning,
            )

    def _sorted_within(self, values: Array) -> Array:
        """Sort by curve, and then by value."""
        if self.count > _FEW_CURVES:
            order = np.argsort(values)
            return values[order[stable_order(self.codes[order])]]
        parts = np.split(values[self._order], self._by_curve.starts[1:])
        return np.concatenate([np.sort(part) for part in parts])

    def _check_gaps(self, entry: Array, time: Array) -> None:
        # With entries and exits sorted separately, the risk set is empty from the kth exit to
        # the next entry, if that is later.
        entry, time = self._sorted_within(entry), self._sorted_within(time)
        gaps = (entry[1:] > tie_upper_limit(time[:-1])) & (self._by_curve.rank[1:] > 0)
        if gaps.any():
            first = gaps.argmax()
            self.warn(
                f"Nobody is at risk for a while in {self.named(self._by_curve.owner[1:][gaps])}, "
                f"first from {time[first]:g} to {entry[first + 1]:g}, so survival across that "
                f"time is unknown. {START_LATER}",
                DataWarning,
            )

    @cached_property
    def follow_up(self) -> FollowUp:
        """How the rows of each curve make up subjects."""
        return follow_up(self.rows, self.codes)

    def warn(self, message: str, category: type[Warning]) -> None:
        """Warn, and keep the message for the summary."""
        self.notes.append(message)
        warn(message, category)

    def named(self, curves: Array) -> str:
        """Name some curves, given by a mask or by their numbers, for a message."""
        if self.labels is None:
            return "the curve"
        chosen = self.labels[curves].unique()
        return f"{'group' if len(chosen) == 1 else 'groups'} {listing(chosen)}"

    def standard_errors(self, variance: Array, curves: Array) -> Array:
        """Return standard errors: NaN for a curve with too few units to show how they vary."""
        return np.where(self._lone[curves], np.nan, np.sqrt(variance))

    def df_column(self, curves: Array) -> dict[str, Array]:
        """Return a table's column of degrees of freedom, if limits use t."""
        return {} if self.df is None else {"df": self.df[curves]}

    def is_degenerate(self, variance: Array, independent: Array, curves: Array) -> Array:
        """Mask the robust variances that are zero up to rounding, relative to ``independent``."""
        if self.units is None:
            return np.zeros(len(curves), dtype=bool)
        # Robust variances do not change with the scale of the weights, and the others do.
        scale = self.rows.case_weights.min()
        return (variance < 1e-12 * scale * independent) & ~self._lone[curves]

    def frame(self, curves: Array, columns: dict[str, Any]) -> pd.DataFrame:
        """Make a table with an entry of ``curves`` per row, and ``group`` if there are groups."""
        frame = pd.DataFrame(columns)
        if self.labels is not None:
            frame.insert(0, "group", self.labels.to_flat_index()[curves])
        return frame

    def total(self, values: Array | float) -> Array:
        """Sum weighted row values by curve."""
        return sum_by(self.codes, self.rows.case_weights * values, self.count)

    def at_risk(self, times: Array | float) -> Array:
        """Return the weighted numbers at risk, (curves, *times). Entries at zero count at zero."""
        rows, (grid, place) = self.rows, np.unique(times, return_inverse=True)
        entry = rows.entry_times
        first = np.searchsorted(grid, tie_upper_limit(entry), "right") * (entry != 0)
        stop = np.searchsorted(grid, tie_upper_limit(rows.time), "right")
        return self._total_between(first, stop, len(grid))[:, place.reshape(np.shape(times))]

    def events_by(self, times: Array, is_event: Array) -> Array:
        """Return the weighted numbers of events up to and including each time, (curves, times)."""
        grid, place = np.unique(times, return_inverse=True)
        first = np.searchsorted(tie_upper_limit(grid), self.rows.time)
        return self._total_between(first, is_event * len(grid), len(grid))[:, place]

    def _total_between(self, first: Array, stop: Array, size: int) -> Array:
        """Sum by curve the weights of the rows that count from ``first`` to before ``stop``."""
        own = np.flatnonzero(first < stop)
        if not len(own):
            return np.zeros((self.count, size))
        # Subtracting exits from entries would leave rounding error where nobody is at risk.
        start = self.codes[own].astype(np.int64) * size
        spans = Spans(start + first[own], start + stop[own] - 1, self.count * size)
        return spans.cover(self.rows.case_weights[own]).reshape(self.count, size)

    @property
    def needs_sandwich(self) -> bool:
        """Whether a bar or sampling weights make the variance robust by default."""
        return self.rows.groups is not None or self.weights_name == "sampling weights"

    def test_arguments(self, status: Array) -> dict[str, Any]:
        """Return the arguments with which a test compares these rows' groups, within any strata."""
        rows, terms, strata = self.rows, self.codes, None
        if self._crossed is not None:
            terms, strata = (codes[self.codes] for codes in self._crossed)
        elif "strata(" in str(self.formula):
            raise ValueError("This saved curve does not keep its strata. Estimate it again.")
        if terms.max() == 0:
            raise ValueError(
                "`test` compares groups, and there is one. Name them, as in `time + status ~ arm`."
            )
        data = {"entry": rows.entry, "time": rows.time, "status": status, "weight": rows.weights}
        data |= {"group": terms, "stratum": strata, "cluster": rows.groups}
        formula = f"Surv({'entry, ' * (rows.entry is not None)}time, status) ~ group"
        if rows.upper is not None:
            data["upper"], formula = rows.upper, "Interval(time, upper) ~ group"
        formula += " + strata(stratum)" * (strata is not None)
        kinds = {"frequency weights": "frequency", "sampling weights": "sampling"}
        return {
            "formula": formula + " | cluster" * (rows.groups is not None),
            "data": {name: values for name, values in data.items() if values is not None},
            "weights": None if rows.weights is None else "weight",
            "weight_type": kinds.get(self.weights_name or ""),
        }

    def censoring_times(self, curve: int) -> Array:
        """Return a curve's censoring times, except those at which the cluster enters again."""
        own = self._order[self._by_curve.starts[curve] : self._by_curve.stops[curve]]
        rows = self.rows.take(own)
        censored = ~rows.status
        if self.terminal is not None:
            rows, censored = replace(rows, groups=self._subjects[own]), ~self.terminal[own]
        if rows.entry is not None and rows.groups is not None:
            exits = pd.MultiIndex.from_arrays([rows.groups, rows.time])
            censored &= ~exits.isin(pd.MultiIndex.from_arrays([rows.groups, rows.entry]))
        return np.unique(rows.time[censored])
