"""Gray's test of equal cumulative incidence, and its forms for clusters."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..base.hypothesis_test import HypothesisTest
from ..base.requirements import check_choice, check_events, check_sample, has_sampling_weights
from ..core.arrays import Array, quadratic_form, whitening
from ..core.cox.cluster_information import cox_information
from ..core.cox.subdistribution import SubdistributionLikelihood, SubdistributionSets, exits
from ..core.nonparametric.gray import gray_score
from ..core.rows import Rows
from ..core.segments import indicators
from ..core.small_sample import check_three_clusters
from ..exceptions import DataError, DataWarning
from ..formula.causes import Causes
from ..formula.expressions import caller_namespace
from ..formula.sample import Sample
from .compared_groups import ComparedGroups
from .curve_sample import ACCEPTS, read_groups
from .follow_up import seems_recurrent
from .rank_small_sample import few_clusters_test

#: Gray's covariance takes time in proportion to the squared number of groups times the rows.
_MOST_WORK = 2_000_000_000
#: The jackknife's is in proportion to the clusters times the rows.
_MOST_JACKKNIFE_WORK = 1_000_000_000
#: A sum this small beside the weight of its terms is rounding error.
_ROUNDING = 1e-11


def gray_test(
    formula: str,
    data: Any,
    cause: Any = None,
    *,
    censored: Any = 0,
    subset: Any = None,
    weights: Any = None,
    weight_type: str | None = None,
    missing: str = "drop",
    eval_env: Any = 0,
    cov_type: str | None = None,
) -> HypothesisTest:
    r"""Test whether two or more groups have the same cumulative incidence of one cause.

    Parameters
    ----------
    formula : str
        ``time + cause ~ group``, or ``Surv(start, stop, cause)`` on the left. Each combination of
        the terms' values is a group. ``strata(s)`` compares within strata, and ``| cluster`` makes
        the variance robust to dependence within clusters.
    data : DataFrame or dict
    cause : int or str, optional
        The cause whose incidence is compared. The others compete with it. The default is the only
        cause, or else cause 1.
    censored : int, str or None
        The value that marks a censored row, or None if no row is censored.
    subset, missing, eval_env
        As in a model's ``from_formula``.
    weights : str, Series or array_like, optional
        Whole numbers act as repeated rows, except that without a bar ``"small_sample"`` and
        ``"jackknife"`` take each row as one cluster. Fractional weights make the variance robust.
    weight_type : {"frequency", "sampling"}, optional
        Sampling weights make the variance robust even if they are whole numbers.
    cov_type : {None, "nonrobust", "robust", "small_sample", "jackknife"}
        The default is Gray's own variance, ``"nonrobust"``, unless there is a bar, a sampling
        weight or delayed entry: then it is ``"robust"``. With under about 50 clusters use one of
        the last two, which give an F test.

    Returns
    -------
    HypothesisTest
        The chi-square ``statistic``, ``pvalue`` and ``df``; a ``table`` by group of ``n`` (rows),
        ``competing`` events, ``observed`` and ``expected`` events of the cause and the ``score``
        U; and U's covariance ``cov``. Two groups add ``z``, positive if the second has the higher
        incidence. In an F test ``df`` is a pair, ``z`` is a t statistic, and ``cov`` stays the
        uncorrected sandwich.

    See Also
    --------
    rank_test : With the other causes censored, it compares the cause-specific hazards.

    Notes
    -----
    At time t let group g have :math:`Y_g` at risk and :math:`n_g` events of the cause, with the
    Kaplan-Meier estimate :math:`S_g` for all causes and the incidence :math:`F_g`. The statistic
    is :math:`U'V^-U` on rank(V) degrees of freedom, where

    .. math:: U_g = \sum_t \Big(n_g - \frac{R_g}{\sum_j R_j} \sum_j n_j\Big), \qquad
              R_g = Y_g \frac{1 - F_g(t-)}{S_g(t-)}.

    U is also the score at zero of a Fine-Gray model that has a censoring curve for each group in
    each stratum, so censoring may differ between groups. The robust forms use that score, which
    differs only if a group's last row in a stratum has a competing event: its competing rows then
    stay at risk, where Gray drops them. The robust V is the sum of squares and products of the
    clusters' influences on U, which allow for estimating the censoring curves.
    ``"small_sample"`` and ``"jackknife"`` test one Newton step from zero in that model, by the
    bias-reduced sandwich or by taking the step again without each cluster.

    References
    ----------
    - Gray, R. J. (1988). A class of K-sample tests for comparing the cumulative incidence of a
      competing risk. Annals of Statistics, 16, 1141-1154.
    - Zhou, B., Fine, J., Latouche, A. and Labopin, M. (2012). Competing risks regression for
      clustered data. Biostatistics, 13, 371-383.

    Examples
    --------
    >>> import clustersurv as cs
    >>> mgus = cs.datasets.load("mgus")
    >>> cs.gray_test("time + cause ~ male", mgus, "death", censored="censored").line()
    'chi2(1) = 11.651, p = 0.0006'
    """
    check_choice("cov_type", cov_type, (None, "nonrobust", "robust", "small_sample", "jackknife"))
    namespace = caller_namespace(eval_env, reference=1)
    sample = read_groups(
        formula, data, namespace, subset, weights, missing, weight_type, causes=Causes(censored)
    )
    check_sample(sample, ACCEPTS, "gray_test")
    check_events(sample)
    code = sample.cause_code(1 if cause is None and len(sample.labels["cause"]) > 1 else cause)
    groups = _compared_groups(sample, code, cov_type)
    name = f"Gray's test for cause {sample.labels['cause'][code - 1]}"
    if groups.robust:
        result, score, covariance = robust_score_test(groups, name, cov_type == "jackknife")
    else:
        score, covariance = _independent(groups, code, sample.rows)
        result = _chi2(groups, score, covariance, name)
    competing = groups.total(sample.rows.status & ~groups.rows.status)
    return with_scores(groups, result, score, covariance, competing=competing)


def robust_score_test(
    groups: ComparedGroups, name: str, is_jackknife: bool
) -> tuple[HypothesisTest, Array, Array]:
    """Test the groups' scores at zero. Return the test, the scores and their sandwich."""
    rows, equations = groups.rows, _ScoreEquations(groups.rows, groups.count)
    parts = equations.cluster_scores()
    score = parts.sum(axis=1)
    are_counts = rows.groups is None and not has_sampling_weights(groups.sample)
    covariance = (parts / rows.case_weights if are_counts else parts) @ parts.T
    description, q = groups.describe_sandwich(), len(equations.contrasts)
    if is_jackknife:
        name += f", {description.replace('small-sample', 'jackknife', 1)}"
        return few_clusters_test(groups, q, name, equations.jackknife), score, covariance
    name += f", {description}"
    if groups.cov_type == "robust":
        return _chi2(groups, score, covariance, name), score, covariance
    result = few_clusters_test(groups, q, name, lambda: equations.small_sample(parts))
    return result, score, covariance


def _chi2(groups: ComparedGroups, score: Array, covariance: Array, name: str) -> HypothesisTest:
    statistic, df = quadratic_form(score, covariance)
    groups.check_df(df)
    return HypothesisTest.chi2(statistic, df, name)


def with_scores(
    groups: ComparedGroups, result: HypothesisTest, score: Array, covariance: Array, **counts: Array
) -> HypothesisTest:
    """Give a test its table by group, with these further counts before the events."""
    table = groups.table(expected=groups.events - score, score=score)
    for position, (name, values) in enumerate(counts.items(), start=1):
        table.insert(position, name, values.astype(table["observed"].dtype))
    return groups.with_notes(
        result,
        table=table,
        cov=groups.by_group(covariance),
        **groups.signed_root(result.statistic, score),
    )


def checked_as(rows: Rows, cov_type: str | None) -> str | None:
    """Refuse a jackknife that is too long. Return the type that calls for the same checks."""
    if cov_type != "jackknife":
        return cov_type
    count = int(rows.clusters.max()) + 1
    check_three_clusters(count, cov_type)
    if count * len(rows) > _MOST_JACKKNIFE_WORK:
        raise DataError(
            f"The jackknife would go through {len(rows):,} rows {count:,} times. Use "
            "cov_type='small_sample'."
        )
    return "small_sample"


def _compared_groups(sample: Sample, cause: int, cov_type: str | None) -> ComparedGroups:
    """Choose the variance, and count only this cause's events."""
    rows = sample.rows
    if rows.entry is not None:
        if cov_type == "nonrobust":
            raise ValueError(
                "Gray's own variance does not hold with delayed entry or start-stop rows. Use "
                "cov_type='robust'."
            )
        cov_type = cov_type or "robust"
    own = replace(sample, rows=replace(rows, status=rows.cause == cause))
    groups = ComparedGroups(own, "gray_test", checked_as(rows, cov_type))
    if seems_recurrent(rows):
        groups.warn(
            "Subjects seem to stay at risk after an event, so the test does not compare the shares "
            "of subjects with the cause. Keep each subject's rows up to its first event.",
            DataWarning,
        )
    return groups


def _independent(groups: ComparedGroups, cause: int, rows: Rows) -> tuple[Array, Array]:
    if groups.count**2 * len(rows) > _MOST_WORK:
        raise DataError(
            f"Gray's own variance would take too long for {groups.count} groups of {len(rows):,} "
            "rows. Merge groups, or use cov_type='robust'."
        )
    score, covariance = gray_score(rows, cause, groups.codes, groups.count)
    _check_compared(bool((np.diag(covariance) > 0).any()))
    return score, covariance


def _check_compared(are_compared: bool) -> None:
    if not are_compared:
        raise DataError(
            "The groups cannot be compared: no event of the cause has both a survivor and a member "
            "of another group at risk beside it. Check the strata and entry times. If groups are "
            "constant within strata, name those after a bar instead."
        )


class _ScoreEquations:
    """The Fine-Gray or Ghosh-Lin equations at zero, with an indicator for each group.

    Attributes
    ----------
    score, information : of the indicators' coefficients
    contrasts : (q, groups), as many contrasts of the groups as the risk sets can compare
    """

    def __init__(self, rows: Rows, count: int) -> None:
        self.rows, self._count = rows, count
        codes = rows.extras["group"]
        censoring = codes + count * rows.stratum_codes.astype(np.int64)
        kernel = self._kernel = SubdistributionLikelihood(
            replace(rows, exog=indicators(codes, count)),
            SubdistributionSets(rows, *exits(rows), censoring),
        )
        self._terms = terms = kernel.at(kernel.start())
        self._back = back = kernel.space.inverse.T
        self.score = back @ (terms.exog @ terms.martingale)
        self.information = back @ terms.information() @ back.T
        used = np.diag(self.information) > _ROUNDING * terms.sums.terms.event_totals.sum()
        _check_compared(bool(used.any()))
        self.contrasts = whitening(self.information[np.ix_(used, used)]) @ np.eye(count)[used]

    def cluster_scores(self) -> Array:
        """Return the clusters' influences on the score, (groups, clusters)."""
        parts = self._back @ self._kernel.cluster_scores(self._terms)
        # A chi-square is a ratio, so it would magnify rounding error to a plausible value.
        sizes = np.bincount(self.rows.clusters, self.rows.case_weights)
        return np.where(np.abs(parts) > _ROUNDING * sizes, parts, 0.0)

    def small_sample(self, parts: Array) -> tuple[float, float]:
        """Return Wald's statistic for the Newton step, and its degrees of freedom."""
        codes = self.rows.extras["group"][self._kernel.sets.order]
        sums = self._kernel.breslow_sums(np.zeros(len(codes)), self.contrasts[:, codes])
        information = cox_information(sums, self.rows.clusters, None)
        return information.score_test(self.contrasts @ parts, np.eye(len(self.contrasts)))

    def jackknife(self) -> tuple[float, float]:
        """Do the same from the steps that leave out each cluster: NaN if one cannot be taken."""
        contrasts, clusters, steps = self.contrasts, self.rows.clusters, []
        count = int(clusters.max()) + 1
        for cluster in range(count):
            rows = self.rows.take(np.flatnonzero(clusters != cluster))
            if not rows.status.any():
                return np.nan, np.nan
            try:
                rest = _ScoreEquations(rows, self._count)
            except DataError:
                return np.nan, np.nan
            if len(rest.contrasts) < len(contrasts):
                return np.nan, np.nan
            information = contrasts @ rest.information @ contrasts.T
            steps.append(np.linalg.solve(information, contrasts @ rest.score))
        deviations = np.array(steps) - np.mean(steps, axis=0)
        deviations[np.abs(deviations) < _ROUNDING] = 0.0
        covariance = (1 - 1 / count) * deviations.T @ deviations
        # The contrasts have unit information, so their score is the step.
        wald, rank = quadratic_form(contrasts @ self.score, covariance)
        return (wald if rank == len(contrasts) else np.nan), count - 1.0
