"""Tests between groups whose hazards are constant, or Weibull with a known shape."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special, stats

from ..base.hypothesis_test import HypothesisTest
from ..base.requirements import check_alpha, check_choice
from ..core.arrays import Array, quadratic_form
from ..core.nonparametric.rank_tables import sum_terms
from ..exceptions import DataError, FormulaError
from ..formula.columns.table import listing
from ..formula.expressions import caller_namespace
from .compared_groups import ComparedGroups
from .curve_sample import read_groups

_NAMES = {"lr": "likelihood-ratio", "wald": "Wald", "ml": "ML", "f": "F"}
_WITH_SMALL_SAMPLE = " in rank_test, or in the fit of a ParametricPH model"


def exponential_test(
    formula: str,
    data: Any,
    test: str | None = None,
    *,
    subset: Any = None,
    weights: Any = None,
    weight_type: str | None = None,
    missing: str = "drop",
    eval_env: Any = 0,
    shape: float = 1.0,
    alpha: float = 0.05,
) -> HypothesisTest:
    r"""Test whether groups of exponential times have the same rate.

    Parameters
    ----------
    formula : str
        ``time + status ~ group``, or ``Surv(start, stop, status)`` on the left. ``| cluster``
        makes the variance robust to dependence within clusters.
    data : DataFrame or dict
    test : {"lr", "wald", "f", "ml"}, optional
        The default is ``"lr"``. A bar or sampling weights allow only ``"wald"``, which is then
        the default. ``"f"`` and ``"ml"`` compare two groups.
    subset, missing, eval_env
        As in a model's ``from_formula``.
    weights : str, Series or array_like, optional
        Whole numbers act as repeated rows. Fractional weights make the variance robust.
    weight_type : {"frequency", "sampling"}, optional
        Sampling weights make the variance robust even if they are whole numbers.
    shape : float
        A known Weibull shape: times are raised to this power. With ``"f"`` that is the F1 test.
    alpha : float
        One minus the coverage of the limits.

    Returns
    -------
    HypothesisTest
        ``statistic``, ``pvalue`` and ``df``, and a ``table`` by group of ``n``, ``observed``
        events, ``exposure``, ``rate``, and the ``hazard_ratio`` to the first group with ``lower``
        and ``upper`` limits. Those are F limits for ``"f"``, and otherwise Wald limits on the
        log scale, missing without events. Two groups add ``z``, except for ``"f"``.

    Notes
    -----
    Group j has :math:`d_j` events in exposure :math:`T_j`, the totals are d and T, and
    :math:`\phi = (d_2/T_2)/(d_1/T_1)`. The likelihood-ratio statistic is

    .. math:: 2 \sum d_j \log(d_j / T_j) - 2 d \log(d / T).

    The Wald chi-square gives each log rate the variance :math:`1/d_j`, or a sandwich. The F test
    refers :math:`\phi` to :math:`F(2d_1, 2d_2)`, doubling the smaller tail, and is exact if the
    numbers of events were fixed. ``"ml"`` is :math:`z = (\phi - 1)/(\phi\sqrt{1/d_1 + 1/d_2})`
    of Kay (1976), chapter 2. Prefer the others: it depends on which group comes first, and has
    little power if :math:`\phi > 1`.

    References
    ----------
    - Cox, D. R. (1953). Some simple approximate tests for Poisson variates. Biometrika, 40,
      354-360.
    - Kay, R. (1976). Regression Models and the Analysis of Censored Survival Data. PhD thesis,
      University of London.

    Examples
    --------
    >>> import clustersurv as cs
    >>> leukemia = cs.datasets.load("leukemia")
    >>> cs.exponential_test("time + status ~ placebo", leukemia, "f").line()
    'F(18, 42) = 4.603, p < 0.0001'
    """
    check_choice("test", test, (*_NAMES, None))
    check_alpha(alpha)
    if not 0 < shape < np.inf:
        raise ValueError(f"shape must be a positive number, not {shape!r}.")
    namespace = caller_namespace(eval_env, reference=1)
    sample = read_groups(formula, data, namespace, subset, weights, missing, weight_type)
    groups = ComparedGroups(sample, "exponential_test")
    test = test or ("wald" if groups.robust else "lr")
    _check_request(groups, test)
    exposures = _exposures(groups, shape)
    events, exposure = groups.events, groups.total(exposures)
    rate = events / exposure
    family = "Exponential" if shape == 1 else f"Weibull (shape {shape:g})"
    name = f"{family} {_NAMES[test]} test"
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio, log_ratio = rate[1:] / rate[0], np.log(rate[1:] / rate[0])
        if groups.robust:
            name += f", {groups.describe_sandwich(_WITH_SMALL_SAMPLE)}"
            covariance = _sandwich(groups, rate[groups.codes] * exposures)
        else:
            covariance = np.diag(1 / events[1:]) + 1 / events[0]
        se = np.sqrt(np.diag(covariance))
        margin = np.where(np.isfinite(se), stats.norm.isf(alpha / 2) * se, np.nan)
    lower, upper = np.exp(log_ratio - margin), np.exp(log_ratio + margin)
    if test == "f":
        df = int(2 * events[0]), int(2 * events[1])
        null = stats.f(*df)
        lower, upper = ratio / null.isf(alpha / 2), ratio / null.ppf(alpha / 2)
    table = groups.table(
        exposure=exposure,
        rate=rate,
        hazard_ratio=np.append(1.0, ratio),
        lower=np.append(np.nan, lower),
        upper=np.append(np.nan, upper),
    )
    if test == "f":
        pvalue = min(2 * null.cdf(ratio[0]), 2 * null.sf(ratio[0]), 1.0)
        return groups.with_notes(HypothesisTest(ratio[0], pvalue, df, name, "F", table=table))
    if test == "ml":
        z = float((1 - 1 / ratio[0]) / se[0])
        pvalue = 2 * stats.norm.sf(abs(z))
        return groups.with_notes(HypothesisTest(z, pvalue, 1, name, "z", table=table, z=z))
    if test == "lr":
        expected = events.sum() * (exposure / exposure.sum())
        statistic = max(2 * special.kl_div(events, expected).sum(), 0.0)
    else:
        statistic = _wald(log_ratio, covariance)
    z_if_two = groups.signed_root(statistic, log_ratio)
    result = HypothesisTest.chi2(statistic, groups.count - 1, name, table=table, **z_if_two)
    return groups.with_notes(result)


def _check_request(groups: ComparedGroups, test: str) -> None:
    if groups.rows.strata is not None:
        raise FormulaError(
            "exponential_test cannot take strata. rank_test can, and so can ParametricPH with "
            "baseline='exponential'."
        )
    if test != "wald":
        groups.refuse_robust(test, instead="wald")
    if test in ("f", "ml") and groups.count > 2:
        raise DataError(
            f"test={test!r} compares two groups, and there are {groups.count}. Use test='lr', or "
            "choose two with `subset=`."
        )
    if test != "lr" and not groups.events.all():
        raise DataError(
            f"Group {listing(groups.labels[groups.events == 0])} has no events, so a hazard ratio "
            f"is zero or infinite. Use {'rank_test' if groups.robust else 'the default, lr'}."
        )
    if groups.robust and (alone := groups.clusters_by_group() < 2).any():
        raise DataError(
            f"Group {listing(groups.labels[alone])} lies in one cluster, so its rate has no robust "
            "variance. Merge it with another group, or use permutation_test."
        )


def _exposures(groups: ComparedGroups, shape: float) -> Array:
    rows = groups.rows
    with np.errstate(all="ignore"):
        exposures = rows.time**shape - (0 if rows.entry is None else rows.entry**shape)
        totals = groups.total(exposures)
    unusable = ~((totals > 0) & np.isfinite(totals))
    if unusable.any():
        raise DataError(
            f"The total of `{groups.sample.time_name}` to the power {shape:g} is zero or overflows "
            f"in group {listing(groups.labels[unusable])}. Check the times, their unit and `shape`."
        )
    return exposures


def _sandwich(groups: ComparedGroups, expected: Array) -> Array:
    """Return the robust covariance of the log hazard ratios, given each row's expected events."""
    rows, count = groups.rows, int(groups.rows.clusters.max()) + 1
    terms = np.array([rows.status, expected]) * rows.case_weights / groups.events[groups.codes]
    # The first group's rate is in every denominator, so its terms enter with the other sign.
    reference = terms[::-1] * (groups.codes == 0)
    influence = np.empty((groups.count - 1, count))
    for j in range(1, groups.count):
        positive, negative = terms * (groups.codes == j) + reference
        influence[j - 1] = sum_terms(rows.clusters, positive, negative, count)
    return influence @ influence.T


def _wald(log_ratio: Array, covariance: Array) -> float:
    statistic, rank = quadratic_form(log_ratio, covariance)
    if rank < len(log_ratio):
        raise DataError(
            "The robust covariance of the hazard ratios is singular: the clusters are too few or "
            "all alike. Use permutation_test."
        )
    return statistic
