"""Permutation tests on rank scores."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import stats

from ..base.hypothesis_test import HypothesisTest
from ..base.requirements import check_choice, has_sampling_weights
from ..core.arrays import Array
from ..core.nonparametric.exact_test import exact_pvalue
from ..core.nonparametric.permutation import Permutations
from ..core.nonparametric.rank_tables import subject_scores
from ..core.rows import Rows
from ..core.segments import sum_by
from ..exceptions import BiasWarning, DataError, DataWarning, FormulaError
from ..formula.expressions import caller_namespace
from .compared_groups import ComparedGroups
from .curve_sample import read_groups

_NAMES = {"logrank": "Log-rank", "gehan": "Gehan", "modified_logrank": "Modified log-rank"}
#: Limits on the operations of an enumeration: a fraction of a second, and tens of seconds.
_BUDGETS = {"auto": 4e6, "exact": 4e8}
_MOST_RESAMPLED = 5000
_MOST_REPEATED = 10_000_000


def permutation_test(
    formula: str,
    data: Any,
    test: str = "logrank",
    *,
    subset: Any = None,
    weights: Any = None,
    weight_type: str | None = None,
    missing: str = "drop",
    eval_env: Any = 0,
    method: str = "auto",
    n_resamples: int = 9999,
    seed: Any = 0,
) -> HypothesisTest:
    r"""Compare two or more groups by permuting their labels among rank scores.

    The groups must be censored alike. If they may not be, use `rank_test`.

    Parameters
    ----------
    formula : str
        ``time + status ~ group``. With ``strata(s)``, rows are scored and permuted within strata.
        With ``| cluster``, labels are permuted within clusters, or among whole clusters if the
        group is constant in every one.
    data : DataFrame or dict
    test : {"logrank", "gehan", "modified_logrank"}
        The scores.
    subset, missing, eval_env
        As in a model's ``from_formula``.
    weights : str, Series or array_like, optional
        Whole numbers, which act as repeated rows.
    weight_type : {"frequency", "sampling"}, optional
        Sampling weights are refused.
    method : {"auto", "exact", "monte_carlo", "normal"}
        ``"auto"`` is exact where that takes a fraction of a second, Monte Carlo for up to 5000
        permuted rows or clusters, and normal beyond.
    n_resamples : int
        The number of Monte Carlo permutations B. If b are as extreme, p = (b + 1)/(B + 1).
    seed : int or Generator
        For the Monte Carlo permutations. As in a bootstrap, the default repeats the same draws.

    Returns
    -------
    HypothesisTest
        The chi-square ``statistic``, ``pvalue`` and ``df``; the ``method`` used; a ``table`` by
        group of ``n``, ``observed`` events, the total ``score`` and its permutation ``mean``; and
        the totals' covariance ``cov``. Two groups add ``z``, positive if the second fails sooner.

    Notes
    -----
    A row with status :math:`\delta` scores :math:`\delta - H(t)` (log-rank) or
    :math:`\delta + \log S(t)` (modified), for the pooled Nelson-Aalen H and product-limit S.
    Gehan's score is the number known to outlive the row, less the number it is known to outlive
    (Kay, 1976, chapter 2). For group totals T with permutation mean m and covariance V, the
    p-value is the chance of a statistic

    .. math:: (T - m)' V^- (T - m)

    at least as large as the observed. For two groups that is two-sided.

    References
    ----------
    - Gehan, E. (1965). A generalized Wilcoxon test for comparing arbitrarily singly-censored
      samples. Biometrika, 52, 203-223.
    - Peto, R. and Peto, J. (1972). Asymptotically efficient rank invariant test procedures. Journal
      of the Royal Statistical Society A, 135, 185-206.
    - Kay, R. (1976). Regression Models and the Analysis of Censored Survival Data. PhD thesis,
      University of London.

    Examples
    --------
    >>> import clustersurv as cs
    >>> leukemia = cs.datasets.load("leukemia")
    >>> result = cs.permutation_test("time + status ~ placebo", leukemia, "gehan")
    >>> result.method, round(result.z, 3), round(result.pvalue, 6)
    ('exact', 3.607, 0.000178)
    """
    check_choice("test", test, _NAMES)
    check_choice("method", method, ("auto", "exact", "monte_carlo", "normal"))
    if not isinstance(n_resamples, int | np.integer) or n_resamples < 1:
        raise ValueError(f"n_resamples must be a positive integer, not {n_resamples!r}.")
    rng, namespace = np.random.default_rng(seed), caller_namespace(eval_env, reference=1)
    sample = read_groups(formula, data, namespace, subset, weights, missing, weight_type)
    groups = ComparedGroups(sample, "permutation_test")
    rows = _subjects(groups)
    scores = subject_scores(rows, test)
    if not np.isfinite(scores).all():
        raise DataError(
            "The modified log-rank score is infinite, because the longest time (of a stratum, if "
            "any) is an event and the survival curve reaches zero. Use test='logrank'."
        )
    design, scheme = _design(groups, rows, scores)
    if design.df == 0:
        raise DataError(
            "No permutation changes the totals: wherever labels can be exchanged, the groups or "
            "the scores are all alike. If groups are constant within strata, name those after a "
            "bar instead."
        )
    groups.check_df(design.df)
    statistic = float(design.chi2(design.observed))
    pvalue, method = _pvalue(groups, design, method, n_resamples, rng)
    how = {"monte_carlo": f"Monte Carlo, {n_resamples} draws", "normal": "normal approximation"}
    result = HypothesisTest(
        statistic,
        pvalue,
        design.df,
        f"{_NAMES[test]} permutation test{scheme} ({how.get(method, method)})",
        method=method,
        table=groups.table(score=design.total, mean=design.mean),
        cov=groups.by_group(design.covariance),
        **groups.signed_root(statistic, design.observed),
    )
    return groups.with_notes(result)


def _subjects(groups: ComparedGroups) -> Rows:
    """Return one row per subject, refusing rows that cannot be exchanged."""
    rows = groups.rows
    if rows.entry is not None:
        raise FormulaError(
            "permutation_test cannot take delayed entry or start-stop rows, since rows followed "
            "over different periods are not exchangeable. rank_test can."
        )
    if rows.weights is None:
        return rows
    if has_sampling_weights(groups.sample) or rows.weights.sum() > _MOST_REPEATED:
        raise DataError(
            "permutation_test repeats each row `weights` times, so they must be frequencies: "
            f"whole numbers that sum to at most {_MOST_REPEATED:,}. rank_test takes any "
            "weights."
        )
    return rows.take(np.repeat(np.arange(len(rows)), rows.weights.astype(np.intp)))


def _design(groups: ComparedGroups, rows: Rows, scores: Array) -> tuple[Permutations, str]:
    """Return the permutation scheme, within or between clusters, and its description."""
    group, clusters, strata = rows.extras["group"], rows.groups, rows.stratum_codes
    within = "" if rows.strata is None else " within strata"
    if clusters is None:
        return Permutations(scores, group, strata, groups.count), within
    name, members = groups.sample.cluster_name, np.unique(clusters, return_index=True)[1]
    is_mixed = sum_by(clusters, group != group[members][clusters]) > 0
    if not is_mixed.any():
        if (strata != strata[members][clusters]).any():
            raise DataError(
                f"The group is constant within `{name}`, so whole clusters are permuted, but some "
                "lie in several strata. Drop the strata, or use rank_test."
            )
        totals = sum_by(clusters, scores)
        design = Permutations(totals, group[members], strata[members], groups.count)
        return design, f" of whole clusters of {name}{within}"
    if is_mixed[clusters].mean() < 0.5:
        groups.warn(
            f"The group varies in only {is_mixed.sum()} of the {len(is_mixed)} clusters of "
            f"`{name}`, and only those enter the test. rank_test uses them all.",
            DataWarning,
        )
    scheme = f"{within} and" if within else " within"
    return Permutations(scores, group, rows.sets, groups.count), f"{scheme} clusters of {name}"


def _pvalue(
    groups: ComparedGroups, design: Permutations, method: str, draws: int, rng: np.random.Generator
) -> tuple[float, str]:
    """Return the p-value, and the method that gave it."""
    if method in _BUDGETS:
        pvalue = exact_pvalue(design, _BUDGETS[method])
        if pvalue is not None:
            return pvalue, "exact"
    if method == "exact":
        raise DataError(
            f"The permutations of these {len(design.scores)} rows or clusters have too many "
            "totals to enumerate in about a minute and 1 GB. Use method='monte_carlo'."
        )
    if method == "monte_carlo" or (method == "auto" and len(design.scores) <= _MOST_RESAMPLED):
        return design.monte_carlo(draws, rng), "monte_carlo"
    if method == "auto" and design.lyapunov_ratio() > 0.3:
        groups.warn(
            "A few rows or clusters dominate the totals, so the normal approximation is poor. Use "
            "method='monte_carlo'.",
            BiasWarning,
        )
    return stats.chi2.sf(design.chi2(design.observed), design.df), "normal"
