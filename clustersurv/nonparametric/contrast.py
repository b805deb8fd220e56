"""Differences and ratios between groups' curves, paired or clustered."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from ..base.contrasts import KINDS, contrast_frame, reference_position
from ..base.recurrences import as_list
from ..base.requirements import check_alpha, check_choice
from ..core.arrays import Array, chunks
from ..core.cluster_sweep import curve_units
from ..core.nonparametric.curve_leverage import difference_df
from ..core.segments import Segments
from ..exceptions import BiasWarning, DataWarning, FormulaError
from ..formula.expressions import caller_namespace
from .compared_groups import check_compared_groups
from .curve_sample import START_LATER, CurveSample, read_groups, read_histories
from .curve_values import QUANTITIES, CurveValues, read_causes

#: The most influences held in one block, and the most groups x times x times of a band.
_BLOCK_CELLS, _MOST_BAND_CELLS = 1 << 22, 8_000_000
_FEWEST_DRAWS = 100


def curve_contrast(
    formula: str,
    data: Any,
    which: str = "survival",
    *,
    times: Any,
    kind: str = "difference",
    reference: Any = None,
    cause: Any = None,
    censored: Any = 0,
    event: Any = 1,
    terminal: Any = 2,
    subject: Any = None,
    subset: Any = None,
    weights: Any = None,
    weight_type: str | None = None,
    missing: str = "drop",
    cov_type: str | None = None,
    alpha: float = 0.05,
    band: bool = False,
    n_draws: int = 2000,
    seed: Any = 0,
    eval_env: Any = 0,
) -> pd.DataFrame:
    """Compare groups' survival, risk, restricted mean or mean count, by a difference or a ratio.

    A cluster's influence psi on an estimate is the derivative in the log of its rows' weights. For
    the estimates a and b of two groups, and summing over the clusters::

        var(a - b) = sum of (psi_a - psi_b)**2    var log(a / b) = sum of (psi_a / a - psi_b / b)**2

    A cluster may therefore hold both groups, as a pair does. The estimates are those of
    ``kaplan_meier``, ``cumulative_incidence`` and ``mean_count``.

    Parameters
    ----------
    formula : str
        ``time + status ~ group | cluster``, or with ``Surv(entry, time, status)``. Each combination
        of the terms is a group. Nothing is adjusted for, so ``strata()`` is refused. Without a bar
        each row is a cluster.
    data, subset, missing, eval_env
        As in a model's ``from_formula``.
    which : {"survival", "risk", "rmst", "incidence", "time_lost", "mean"}
        S(t), 1 - S(t), or the restricted mean, which is the area under S up to t. For the next two
        the response is ``time + cause``: they are one cause's cumulative incidence, and its area.
        "mean" is the mean number of recurrent events, with the formula of ``mean_count``.
    times : float or array_like
    kind : {"difference", "ratio"}
        A ratio is tested and bounded on the log scale.
    reference : optional
        The group with which the others are compared; a tuple if there are several terms. The
        default is the first.
    cause, censored : number or str
        The cause of interest, which may be left out if there is only one, and the value that means
        censored. With a ``censored`` other than 0, the first three quantities count any other
        value as the event.
    event, terminal, subject
        For "mean", as in ``mean_count``.
    weights, weight_type, alpha, cov_type
        As in ``kaplan_meier``. With under about 50 clusters use ``cov_type="small_sample"``.
    band : bool
        Whether to add limits that hold at all the ``times`` at once, for each group separately.
    n_draws, seed : int
        The number of normal vectors, correlated as the estimates are, whose largest absolute
        values give the band's multiplier; and their seed.

    Returns
    -------
    DataFrame
        A row for each other group and time: ``value`` (the group), ``time``, ``estimate``,
        ``std_error``, ``lower``, ``upper`` and ``pvalue``; then any ``band_lower`` and
        ``band_upper``, and ``df`` with ``cov_type="small_sample"``. A ratio to zero is NaN. So is
        a contrast past either group's follow-up, with a warning. ``attrs["notes"]`` counts any
        dropped rows and repeats the warnings.

    References
    ----------
    - Royston, P. and Parmar, M. K. B. (2013). Restricted mean survival time: an alternative to the
      hazard ratio for the design and analysis of randomized trials with a time-to-event outcome.
      BMC Medical Research Methodology, 13, 152.

    Examples
    --------
    >>> import clustersurv as cs
    >>> eyes = cs.datasets.load("retinopathy")
    >>> cs.curve_contrast("time + status ~ trt | id", eyes, "rmst", times=[36, 60]).round(2)
       value  time  estimate  std_error  lower  upper  pvalue
    0      1  36.0      4.55       1.05    2.5   6.61     0.0
    1      1  60.0     10.08       1.93    6.3  13.85     0.0
    """
    check_choice("which", which, (*QUANTITIES, "mean"))
    history = {"event": event, "terminal": terminal, "subject": subject}
    _check_history(which, cause, **history)
    causes = None if which == "mean" else read_causes(which, cause, censored)
    check_choice("kind", kind, KINDS)
    check_alpha(alpha)
    if not isinstance(band, bool | np.bool_):
        raise ValueError(f"band must be True or False, not {band!r}. Its level is 1 - alpha.")
    namespace = caller_namespace(eval_env, reference=1)
    options: dict[str, Any] = {"subset": subset, "weights": weights, "missing": missing}
    options["weight_type"] = weight_type
    if which == "mean":
        options |= history | {"censored": censored}
        sample = read_histories(formula, data, namespace, "curve_contrast", **options)
    else:
        sample = read_groups(formula, data, namespace, causes=causes, **options)
    if sample.rows.strata is not None:
        raise FormulaError(
            "curve_contrast cannot take strata(): it adjusts for nothing. Drop them, and choose "
            "one stratum with `subset=`; or use `standardize` after "
            f"{'ProportionalMeans' if which == 'mean' else 'CoxPH'}."
        )
    check_compared_groups(sample, "curve_contrast")
    curves = CurveSample(sample, "curve_contrast", cov_type=cov_type)
    assert curves.labels is not None
    base = reference_position(curves.labels, reference)
    values = CurveValues(sample, curves, which, times, cause)
    _check_follow_up(curves, values)
    draws = _normal_draws(n_draws, seed, len(values.times), curves.count) if band else None
    units = _Units(curves, base)
    own, cross = units.covariances(values, band)
    frames = []
    for other in [*range(base), *range(base + 1, curves.count)]:
        pair = np.array([base, other])
        covariance = np.array([[own[base], cross[other].T], [cross[other], own[other]]])
        _blank_degenerate(curves, values, pair, covariance)
        arguments = curves.labels[pair], values.times, values.estimate[pair], covariance, kind
        frames.append(contrast_frame(*arguments, alpha=alpha, df=units.df(other), draws=draws))
    frame = pd.concat(frames, ignore_index=True)
    frame.attrs["notes"] = list(dict.fromkeys(sample.notes() + curves.notes))
    return frame


def _check_history(which: str, cause: Any, event: Any, terminal: Any, subject: Any) -> None:
    """Refuse the options of one kind of quantity with another."""
    if which == "mean" and cause is not None:
        raise ValueError(f"which='mean' takes no `cause`. To count it, use event={cause!r}.")
    if which != "mean" and (
        subject is not None or [as_list(event), as_list(terminal)] != [[1], [2]]
    ):
        raise ValueError(f"`event`, `terminal` and `subject` are for which='mean', not {which!r}.")


class _Units:
    """The parts of the clusters that lie in each curve, numbered curve after curve."""

    def __init__(self, curves: CurveSample, base: int) -> None:
        self._curves, self._base = curves, base
        rows, units = curves.rows, curves.units
        clusters = np.arange(len(rows)) if units is None else rows.clusters
        self._of_rows = curve_units(curves.codes, clusters) if units is None else units
        self._sizes = np.bincount(self._of_rows, curves.size_weights)
        self._clusters, of_curve = np.empty((2, len(self._sizes)), dtype=np.intp)
        self._clusters[self._of_rows], of_curve[self._of_rows] = clusters, curves.codes
        by_curve = Segments(np.bincount(of_curve))
        self._own = [slice(*ends) for ends in zip(by_curve.starts, by_curve.stops, strict=True)]
        in_base = np.full(clusters.max() + 1, -1)
        in_base[self._clusters[self._own[base]]] = np.flatnonzero(of_curve == base)
        #: The reference's part of the same cluster, or -1.
        self._partners = in_base[self._clusters]

    def covariances(self, values: CurveValues, between_times: bool) -> tuple[Array, Array]:
        """Return each curve's covariance with itself, and with the reference.

        The shape is (curves, times), or ``between_times`` (curves, times, times).
        """
        count = len(values.times)
        own, cross = np.zeros((2, len(self._own), *[count] * (1 + between_times)))

        def influence(some: slice) -> Array:
            totals = values.influence(some, self._of_rows)
            # Without a sandwich, a row of weight w is w rows with 1 / w of its influence each.
            return totals / np.sqrt(self._sizes) if self._curves.units is None else totals

        def products(a: Array, b: Array) -> Array:
            return a @ b.T if between_times else np.einsum("tg,tg->t", a, b)

        blocks = chunks(count, len(self._sizes), _BLOCK_CELLS if between_times else 1 << 15)
        for first in blocks:
            left = influence(first)
            for second in blocks if between_times else [first]:
                right = left if second is first else influence(second)
                cells = (first, second) if between_times else (first,)
                for curve, part in enumerate(self._own):
                    own[curve][cells] = products(left[:, part], right[:, part])
                    if curve != self._base:
                        shared = part.start + np.flatnonzero(self._partners[part] >= 0)
                        partners = right.take(self._partners[shared], axis=1)
                        cross[curve][cells] = products(left.take(shared, axis=1), partners)
        return own, cross

    def df(self, other: int) -> float | None:
        """Return the degrees of freedom of a curve's contrast, if limits use t."""
        pair, df = [self._base, other], self._curves.df
        if df is None:
            return None
        if np.isnan(df[pair]).any():
            return np.nan
        count, parts = self._clusters.max() + 1, [self._own[curve] for curve in pair]
        sizes = np.array([np.bincount(self._clusters[p], self._sizes[p], count) for p in parts])
        return difference_df(sizes[:, sizes.any(axis=0)])


def _normal_draws(n_draws: int, seed: Any, n_times: int, n_groups: int) -> Array:
    if not isinstance(n_draws, Integral) or n_draws < _FEWEST_DRAWS:
        raise ValueError(f"n_draws must be a whole number from {_FEWEST_DRAWS}, not {n_draws!r}.")
    if n_times > (most := int(np.sqrt(_MOST_BAND_CELLS / n_groups))):
        raise ValueError(
            f"With {n_groups} groups a band takes at most {most} times, and there are {n_times}. "
            "Use a coarser grid."
        )
    return np.random.default_rng(seed).standard_normal((n_draws, n_times))


def _check_follow_up(curves: CurveSample, values: CurveValues) -> None:
    """Warn if start-stop rows make the curves something else than comparable survival."""
    if curves.follow_up.is_recurrent:
        curves.warn(
            "Subjects seem to stay at risk after an event, and every event is counted, so the "
            "contrasts do not concern the first. For that, keep each subject's rows up to its "
            "first event. which='mean' compares the mean numbers of events.",
            DataWarning,
        )
    first = values.fit.sets.times.min()
    if (late := (curves.origins > 0) & (curves.origins >= first)).any():
        curves.warn(
            f"Nobody enters {curves.named(late)} before {curves.origins[late].min():g}, and "
            f"another group has an event at {first:g}, so the curves are conditional on survival "
            f"to different times. {START_LATER}",
            DataWarning,
        )


def _blank_degenerate(
    curves: CurveSample, values: CurveValues, pair: Array, covariance: Array
) -> None:
    """Put NaN in two curves' covariance where nothing measures the variation of their contrast."""
    # The diagonal in time, if there is a band.
    pointwise = covariance if covariance.ndim == 3 else np.diagonal(covariance, axis1=2, axis2=3)
    variance = pointwise[0, 0] + pointwise[1, 1] - 2 * pointwise[0, 1]
    estimate = values.estimate[pair]
    if np.isnan(curves.standard_errors(np.ones(2), pair)).any():
        covariance[:] = np.nan
        return
    is_zero = variance <= 1e-12 * np.trace(pointwise) + (1e-12 * values.scale) ** 2
    # Before the first event and after the last survivor, the groups agree exactly.
    is_trivial = (estimate == 0).all(axis=0)
    is_trivial |= (estimate == values.scale).all(axis=0) & values.is_bounded
    if (blank := is_zero & ~is_trivial & ~np.isnan(estimate).any(axis=0)).any():
        covariance[:, :, blank] = np.nan
        curves.warn(
            f"The contrast of {curves.named(pair)} has an error of zero at time "
            f"{values.times[blank][0]:g}, which is left missing: it is the same in every "
            f"{'row' if curves.rows.groups is None else 'cluster'}.",
            BiasWarning,
        )
