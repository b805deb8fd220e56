"""The log-rank test, and other weighted rank tests."""

from __future__ import annotations

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from ..base.hypothesis_test import HypothesisTest
from ..base.prediction.request import read_breaks
from ..base.requirements import check_choice
from ..core.arrays import Array, quadratic_form
from ..core.nonparametric.rank_tables import RankTables
from ..core.risk_sets import tie_upper_limit
from ..core.rows import Rows
from ..exceptions import BiasWarning, DataError, DataWarning, FormulaError
from ..formula.expressions import caller_namespace
from ..formula.sample import Sample
from .compared_groups import ComparedGroups
from .curve_sample import read_groups
from .rank_intervals import interval_rank_test
from .rank_small_sample import small_sample_test

_NAMES = {
    "logrank": "Log-rank test",
    "gehan": "Gehan-Breslow test",
    "peto": "Peto-Peto test",
    "tarone_ware": "Tarone-Ware test",
    "fleming_harrington": "Fleming-Harrington test",
    "observed_expected": "Observed against expected events",
    "zelen": "Zelen's test",
}


def rank_test(
    formula: str,
    data: Any,
    test: str = "logrank",
    *,
    subset: Any = None,
    weights: Any = None,
    weight_type: str | None = None,
    missing: str = "drop",
    eval_env: Any = 0,
    breaks: Any = None,
    cov_type: str | None = None,
    rho: float | None = None,
    gamma: float | None = None,
) -> HypothesisTest:
    r"""Test whether two or more groups have the same hazard.

    Parameters
    ----------
    formula : str
        ``time + status ~ group``, or ``Surv(start, stop, status)`` on the left. Each combination
        of the terms' values is a group. ``strata(s)`` compares within strata, and ``| cluster``
        makes the variance robust to dependence within clusters. With ``Interval(lower, upper)``,
        "logrank" and "peto" are the score tests of ``IntervalCox``'s two models.
    data : DataFrame or dict
    test : str
        ``"logrank"``, ``"gehan"``, ``"peto"``, ``"tarone_ware"`` and ``"fleming_harrington"``
        weight an event time by 1, the number at risk, the stratum's product-limit curve S just
        before it, the root of the number at risk, and ``S**rho * (1 - S)**gamma``.
        ``"observed_expected"`` and ``"zelen"`` take no bar.
    subset, missing, eval_env
        As in a model's ``from_formula``.
    weights : str, Series or array_like, optional
        Whole numbers act as repeated rows. Fractional weights make the variance robust.
    weight_type : {"frequency", "sampling"}, optional
        Sampling weights make the variance robust even if they are whole numbers.
    breaks : array_like, optional
        Increasing times that cut follow-up into intervals [a, b), with one table for each. A
        censored row survives its last interval. Not with delayed entry.
    cov_type : {None, "nonrobust", "robust", "small_sample"}
        The default is ``"robust"`` with a bar or sampling weights. ``"nonrobust"`` ignores the
        bar, and without a bar the other two take each row as a cluster. With under about 50
        clusters use ``"small_sample"``: it gives an F test, for the five weighted tests.
    rho, gamma : float, optional
        The powers of ``"fleming_harrington"``, each 0 by default. A positive `rho` stresses early
        differences, and a positive `gamma` late ones.

    Returns
    -------
    HypothesisTest
        The chi-square ``statistic``, ``pvalue`` and ``df``; a ``table`` by group of ``n`` (rows),
        ``observed`` and ``expected`` events and the ``score`` U; and U's covariance ``cov``. The
        weighted tests of two groups add ``z``, positive if the second has the higher hazard.
        With ``cov_type="small_sample"`` the statistic is F, ``df`` is a pair, ``z`` is a t
        statistic, and ``cov`` stays the uncorrected sandwich.

    Notes
    -----
    At an event time let d of n fail, with counts O by group, and let p be the groups' shares of
    those at risk. With weights a, the statistic is :math:`U'V^-U` on rank(V) degrees of freedom:

    .. math:: U = \sum a (O - d p), \qquad
              V = \sum a^2 \frac{d (n - d)}{n - 1} (\mathrm{diag}\, p - p p').

    With a bar, V is the sum of squares and products of the clusters' score residuals, which
    makes the log-rank test the robust score test of a Cox model with Breslow's ties. That
    statistic cannot exceed the number of clusters. ``"small_sample"`` instead takes one Newton step
    from zero in that model, with a times the group indicators as covariates, and tests the step by
    the bias-reduced sandwich.

    ``"observed_expected"`` is Peto's conservative :math:`\sum (O - E)^2 / E` over group totals.
    ``"zelen"`` adds up the separate chi-squares of the tables, and so needs `breaks` that leave
    large counts in each. See Kay (1976), chapter 2.

    References
    ----------
    - Fleming, T. R. and Harrington, D. P. (1991). Counting Processes and Survival Analysis. Wiley.
    - Gehan, E. (1965). A generalized Wilcoxon test for comparing arbitrarily singly-censored
      samples. Biometrika, 52, 203-223.
    - Mantel, N. (1966). Evaluation of survival data and two new rank order statistics arising in
      its consideration. Cancer Chemotherapy Reports, 50, 163-170.
    - Peto, R. and Peto, J. (1972). Asymptotically efficient rank invariant test procedures. Journal
      of the Royal Statistical Society A, 135, 185-206.
    - Kay, R. (1976). Regression Models and the Analysis of Censored Survival Data. PhD thesis,
      University of London.

    Examples
    --------
    >>> import clustersurv as cs
    >>> eyes = cs.datasets.load("retinopathy")
    >>> cs.rank_test("time + status ~ trt | id", eyes).line()
    'chi2(1) = 26.333, p < 0.0001'
    """
    check_choice("test", test, _NAMES)
    powers = _read_powers(test, rho=rho, gamma=gamma)
    namespace = caller_namespace(eval_env, reference=1)
    sample = read_groups(formula, data, namespace, subset, weights, missing, weight_type)
    groups = ComparedGroups(sample, "rank_test", cov_type, intervals=True)
    if sample.rows.upper is not None:
        return interval_rank_test(groups, test, _NAMES[test], breaks is not None)
    is_weighted = test not in ("observed_expected", "zelen")
    if not is_weighted:
        groups.refuse_robust(test, instead="logrank")
    rows = groups.rows if breaks is None else _in_intervals(sample, breaks)
    tables = RankTables(rows, groups.codes, groups.count)
    time_weights = _time_weights(groups, tables, test, powers)
    score, name = tables.score(time_weights), _NAMES[test]
    if powers:
        name += f" (rho {powers['rho']:g}, gamma {powers['gamma']:g})"
    if groups.robust:
        name += f", {groups.describe_sandwich()}"
        parts = tables.cluster_scores(time_weights, rows.clusters)
        covariance = parts @ parts.T
    else:
        covariance = tables.covariance(time_weights)
    expected = tables.fractions @ tables.failing
    if groups.cov_type == "small_sample":
        result = small_sample_test(groups, tables, time_weights, parts, name)
    else:
        statistic, df = quadratic_form(score, covariance)
        groups.check_df(df)
        if test == "zelen":
            statistic, df = _zelen(groups, tables, breaks is not None)
        elif test == "observed_expected":
            statistic = np.sum(score[expected > 0] ** 2 / expected[expected > 0])
        result = HypothesisTest.chi2(statistic, df, name)
    return groups.with_notes(
        result,
        table=groups.table(expected=expected, score=score),
        cov=groups.by_group(covariance),
        **(groups.signed_root(result.statistic, score) if is_weighted else {}),
    )


def _read_powers(test: str, **given: Any) -> dict[str, float]:
    """Check Fleming and Harrington's powers. Other tests have none."""
    if test != "fleming_harrington":
        if any(value is not None for value in given.values()):
            raise ValueError("`rho` and `gamma` need test='fleming_harrington'.")
        return {}
    for name, value in given.items():
        if not (value is None or (isinstance(value, Real) and 0 <= float(value) < np.inf)):
            raise ValueError(f"{name} must be zero or a positive number, not {value!r}.")
    return {name: float(value or 0) for name, value in given.items()}


def _time_weights(
    groups: ComparedGroups, tables: RankTables, test: str, powers: dict[str, float]
) -> Array:
    weights = tables.time_weights(test, **powers)
    used = weights[tables.informative]
    if len(used) == 0:
        raise DataError(
            "The groups cannot be compared: no event has both a survivor and a member of another "
            "group at risk beside it. Check the strata, entry times and breaks. If groups are "
            "constant within strata, name those after a bar instead."
        )
    if test != "peto" and not any(powers.values()):
        return weights
    if ended := np.isinf(tables.log_survival()[tables.informative]).sum():
        what = "the Peto-Peto weight" if test == "peto" else "the curve behind the weights"
        cause = (
            f"Everyone at risk fails before others enter, so {what} is zero at {ended} of "
            f"{len(used)} event times. Use test='logrank' or 'tarone_ware'."
        )
        if not used.any():
            raise DataError(cause)
        groups.warn(cause, DataWarning)
    if not (used**2).any():
        raise DataError(
            "Every event time that compares the groups has a weight of zero. A positive `gamma` "
            "gives none to the first in each stratum, so name pairs after a bar and not in "
            "strata(); or lower the powers."
        )
    return weights


def _zelen(groups: ComparedGroups, tables: RankTables, has_breaks: bool) -> tuple[float, int]:
    statistic, df, sparse = tables.zelen()
    if sparse > 0.2 or not has_breaks:
        groups.warn(
            "Zelen's chi-square needs large counts in every table, and these are small. Give "
            f"{'fewer ' if has_breaks else ''}`breaks=`, or use test='logrank'.",
            BiasWarning,
        )
    return statistic, df


def _in_intervals(sample: Sample, breaks: Any) -> Rows:
    """Replace each time by the number of its interval."""
    if sample.rows.entry is not None:
        raise FormulaError(
            "`breaks` counts a row as at risk for whole intervals, which is wrong with delayed "
            "entry or start-stop rows. Leave `breaks` out."
        )
    cuts = read_breaks(breaks, sample, refuse=True)
    if len(breaks) == 0:
        raise ValueError("`breaks` is empty. Give a list of times, such as [6, 12].")
    intervals = np.searchsorted(cuts, tie_upper_limit(sample.rows.time), side="right")
    return replace(sample.rows, time=intervals.astype(float))
