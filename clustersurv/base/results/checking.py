"""The test of proportional hazards, and concordance."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...core.arrays import Array
from ...core.cox import ph_test
from ...core.cox.concordance import PairCounts, concordance
from ...core.optimise.newton import maximise
from ...core.risk_sets import RiskSets
from ...exceptions import BiasWarning, DataError, DataWarning, warn
from ...formula.expressions import caller_namespace
from ...formula.new_data import NewData, read_new
from ...formula.reading import read_formula
from ...formula.sample import Sample
from ..postestimation.outcomes import complete_outcomes, read_outcomes
from ..postestimation.partial_likelihood import (
    partial_likelihood_of,
    require_free_maximum,
    time_transform,
)
from ..postestimation.score_test import ScoreTests
from ..requirements import frequency_factors
from .fitted import Fitted


class Concordance(float):
    """The concordance, as a number that also has ``se`` and the counts of pairs behind it.

    Attributes
    ----------
    estimate, se : float
    concordant, discordant, tied : float
        Weighted pairs of an event and a row known to survive longer; ``tied`` have equal risks.
    """

    estimate: float
    se: float

    def __new__(cls, *counts: float) -> Concordance:
        fields = PairCounts(*counts)
        self = super().__new__(cls, fields.estimate)
        vars(self).update(fields._asdict())
        return self

    def __getnewargs__(self) -> Any:
        return tuple(vars(self).values())

    def __repr__(self) -> str:
        return f"Concordance {self.estimate:.4f} (std err {self.se:.4f})"


class Checks(Fitted):
    """Tests and measures of fit."""

    def test_ph(
        self, transform: str | Callable[[Any], Any] = "km", *, cov_type: str | None = None
    ) -> pd.DataFrame:
        """Test each term for an effect that changes with time.

        This is the score test for adding ``x * g(t)`` to the log hazard, with the sandwich if the
        fit's errors are robust. A frailty model is tested as it stands, so the test concerns the
        hazards within clusters. Other models are tested in the Cox model with the same terms,
        strata and sets, so that a poor baseline is not mistaken for a changing effect. For a Cox
        model it is the test of R's ``cox.zph``, from survival 3.0 on.

        Parameters
        ----------
        transform : {"km", "rank", "identity", "log"} or callable
            g. "km" is the pooled Kaplan-Meier share that has failed before t. If late entry lets
            the curve reach zero before the last event, it starts afresh there.
        cov_type : {"nonrobust", "robust", "small_sample"}, optional
            By default the form that matches the fit's errors. "nonrobust" ignores any clusters.

        Returns
        -------
        DataFrame
            ``statistic``, ``df`` and ``pvalue`` for each term, and for all at once in ``GLOBAL``.
            The small-sample statistic is F, and comes with ``df_denom``.
            They are NaN, with a warning, where the data say nothing of a change.

        References
        ----------
        - Grambsch, P. M. and Therneau, T. M. (1994). Proportional hazards tests and diagnostics
          based on weighted residuals. Biometrika, 81, 515-526.
        - Therneau, T. M. and Grambsch, P. M. (2000). Modeling Survival Data: Extending the Cox
          Model. Springer.

        Examples
        --------
        >>> import clustersurv as cs
        >>> veteran = cs.datasets.load("veteran")
        >>> res = cs.CoxPH.from_formula("time + status ~ treat + karno", veteran).fit()
        >>> bool(res.test_ph().pvalue["karno"] < 0.01)
        True
        """
        time_scores = self._time_trend_scores(transform)
        gradient, information, scores, _, clusters = time_scores
        tests = ScoreTests.of(self._record, gradient, information, scores, clusters, cov_type)
        position = dict(zip(self._record.slopes, time_scores.trends, strict=True))
        terms = {
            name: [position[j] for j in columns]
            for name, columns in self.model._sample.term_columns().items()
            if columns[0] in position
        }
        own = np.setdiff1d(np.arange(len(time_scores.gradient)), time_scores.trends)
        names, table, untested = [*terms, "GLOBAL"], list[tuple[Any, ...]](), []
        for name, trends in zip(names, [*terms.values(), list(time_scores.trends)], strict=True):
            used = np.append(own, trends)
            if not ph_test.is_estimable(information[np.ix_(used, used)], len(trends)):
                table.append((np.nan, len(trends), np.nan, np.nan))
                untested.append(f"`{name}`")
                continue
            part = tests.along(np.eye(len(gradient))[:, used])
            test = part.test(np.eye(len(used))[len(own) :])
            df = test.df if tests.clusters is not None else (test.df, np.inf)
            table.append((test.statistic, *df, test.pvalue))
        count, q = 0 if tests.scores is None else tests.scores.shape[1], len(time_scores.trends)
        if 0 < count < 3 * q:
            warn(
                f"{count} clusters say little about {q} trends at once, so a large p-value is no "
                "evidence of proportional hazards. See also test_ph(cov_type='nonrobust'), which "
                "ignores the clusters.",
                BiasWarning,
            )
        if untested:
            warn(
                f"There is no test for {', '.join(untested)}: the covariates vary among those at "
                "risk at too few values of the transformed time to show a change.",
                DataWarning,
            )
        elif transform == "km":
            self._check_km_transform()
        frame = pd.DataFrame(table, names, ["statistic", "df", "df_denom", "pvalue"])
        return frame.drop(columns="df_denom") if tests.clusters is None else frame

    def _check_km_transform(self) -> None:
        # Without late entry the share is at most a half at the median event.
        rows = self.model._sample.rows
        if rows.entry is None:
            return
        median = np.median(rows.point_times()[rows.status], keepdims=True)
        if time_transform(self._record, "km")(median)[0] > 0.98:
            warn(
                f"The pooled Kaplan-Meier curve is under 0.02 by time {median[0]:g}, with half of "
                "the events to come, so the test can miss a later change. Use transform='rank'.",
                DataWarning,
            )

    def _time_trend_scores(self, transform: str | Callable[[Any], Any]) -> ph_test.TimeTrendScores:
        """Return the scores of the model with x g(t) added, at zero coefficients for those."""
        likelihood, params = partial_likelihood_of(self._record, "test_ph")
        require_free_maximum(self._record)
        g = time_transform(self._record, transform)
        optimum = maximise(likelihood, params)
        if optimum.outcome != "converged":
            raise DataError("test_ph needs the Cox model of these terms, which has no maximum.")
        return ph_test.partial_trends(likelihood, optimum.params, g)

    def concordance(
        self, data: Any = None, within_clusters: bool | None = None, *, weights: Any = None
    ) -> Concordance:
        """Return the share of comparable pairs in which the row at higher risk fails first.

        Each event is compared with the rows of its stratum that are at risk and do not fail then.
        Equal risks count one half. Risk is the linear predictor, without any cluster effect.

        Parameters
        ----------
        data : DataFrame or dict, optional
            New rows to score in place of the fitted ones, with every column of the formula.
            Rows with missing values are left out.
        within_clusters : bool, optional
            Compare members of the same cluster only. This is the default for matched sets.
        weights : str or array_like, optional
            The weights of the new rows, which a weighted fit requires.

        Returns
        -------
        Concordance
            A float with ``se``, the infinitesimal jackknife over clusters, and the pairs' counts.
            Without a comparable pair it is NaN, and with pairs in one cluster only its error is.

        References
        ----------
        - Harrell, F. E., Califf, R. M., Pryor, D. B., Lee, K. L. and Rosati, R. A. (1982).
          Evaluating the yield of medical tests. Journal of the American Medical Association, 247,
          2543-2546.

        Examples
        --------
        >>> import clustersurv as cs
        >>> lung = cs.datasets.load("lung")
        >>> cs.CoxPH.from_formula("time + status ~ age + female", lung).fit().concordance()
        Concordance 0.6029 (std err 0.0255)
        """
        read = partial(read_formula, namespace=caller_namespace(0, reference=1))
        return self._concordance(data, within_clusters, weights, read)

    def _concordance(
        self, data: Any, within_clusters: bool | None, weights: Any, read: Callable[..., Sample]
    ) -> Concordance:
        """Compute it, with ``read`` giving the outcomes of any new rows."""
        model = self.model
        if isinstance(data, int | np.integer | np.bool_) and within_clusters is None:
            data, within_clusters = None, bool(data)  # it may also be given first
        if data is not None:
            sample, risk = self._new_risks(data, weights, read)
        elif weights is not None:
            raise ValueError("`weights` is for new rows, given in `data`.")
        else:
            sample = model._require_data()
            risk = NewData.of_sample(sample).linear(self._coefficients)
        rows = sample.rows
        if within_clusters is None:
            within_clusters = model._accepts.cluster_role == "matched"
        if within_clusters and rows.groups is None:
            raise ValueError("within_clusters needs a cluster after the bar of the formula.")
        is_ordered = model._traits().orders_intervals and within_clusters and data is None
        if rows.upper is not None and not is_ordered:
            raise ValueError("Concordance needs the order of the events, which intervals hide.")
        strata = rows.sets if within_clusters else rows.strata
        sets = RiskSets(rows.point_times(), rows.status, rows.entry, strata)
        units, factors = rows.clusters, frequency_factors(sample, model._accepts)
        if data is None and self._covariance.groups is not None:
            units, factors = self._covariance.units_of(units), 1.0
        risk = model._traits().risk_sign * risk
        # A pair has the product of its rows' weights, and within a cluster that cluster's weight.
        power = 0.5 if within_clusters and model._accepts.weights == "cluster" else 1
        counts = concordance(sets, risk, rows.case_weights**power, units, factors)
        if np.isnan(counts.estimate):
            where = "cluster" if within_clusters else "stratum"
            cause = f"no row is known to survive beyond an event of its {where}"
            warn(f"There is no concordance: {cause}.", DataWarning)
        return Concordance(*counts)

    def _new_risks(
        self, data: Any, weights: Any, read: Callable[..., Sample]
    ) -> tuple[Sample, Array]:
        """Return the complete rows of new data, without covariates, and their linear predictor."""
        sample = self.model._sample
        outcomes = read_outcomes(sample, data, weights, read, "concordance")
        has = {
            "offset": sample.rows.offset is not None,
            "strata": sample.has_stratum_intercepts,
            "member": sample.by_member,
        }
        new = read_new(sample, data, True, [part for part in has if has[part]], {})
        risk = np.full(len(new.index), np.nan)
        risk[new.complete] = new.linear(self._coefficients)
        outcomes = complete_outcomes(self._record, outcomes, ~np.isnan(risk), "concordance")
        return outcomes, risk[outcomes.positions]
