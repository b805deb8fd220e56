"""The results of cause-specific Cox models."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ...base.prediction.prediction import Prediction
from ...base.prediction.terms import side_by_side
from ...base.requirements import check_choice
from ...base.results.checking import Concordance
from ...base.results.results import SurvivalResults
from ...core.arrays import Array
from ...core.competing.likelihood import joint_trends
from ...core.cox.ph_test import TimeTrendScores
from ...formula.expressions import caller_namespace
from ...formula.reading import read_formula
from ...formula.sample import Sample
from ..cox.results import CoxResults
from .cause_specific_curves import CausePredictor, cause_record, read_cause


class CauseSpecificResults(SurvivalResults):
    """Results with a Cox model for each cause, and curves that combine them."""

    _predictor_class = CausePredictor

    def _of_cause(self, cause: Any) -> CoxResults:
        """Return one cause's part of the fit, for whatever involves no other cause."""
        own = cause_record(self._record, self.model._sample.cause_code(cause))
        return CoxResults(own.model, own.estimate, own.covariance, own.use_t, own.cache)

    @property
    def _cause_labels(self) -> pd.Index:
        return self.model._sample.labels["cause"].rename("cause")

    def _by_cause(self, compute: Callable[[CoxResults], Any]) -> Any:
        """Put each cause's values in a column."""
        columns = [compute(self._of_cause(cause)) for cause in self._cause_labels]
        table = np.column_stack(columns)
        if not isinstance(columns[0], pd.Series):
            return table
        return pd.DataFrame(table, columns[0].index, self._cause_labels)

    def _predict(self, method: str, *rows: Any, which: str, cause: Any, **options: Any) -> Any:
        code, is_own = read_cause(self.model._sample, which, cause)
        if not is_own:
            cause = None if code is None else self._cause_labels[code - 1]
            return getattr(super(), method)(*rows, which=which, cause=cause, **options)
        if which != "linear":
            CausePredictor(self._record).store_baseline()
        return getattr(self._of_cause(cause), method)(*rows, which=which, **options)

    def predict(
        self,
        exog: Any = None,
        transform: bool = True,
        *,
        which: str = "linear",
        cause: Any = None,
        **options: Any,
    ) -> Any:
        """Predict for the fitted rows or for new ones.

        Parameters
        ----------
        exog, transform
            As in the other models.
        which : {"linear", "terms", "incidence", "survival", "cumhaz", "quantile", "rmst"}
            "incidence" is the chance of an event of ``cause`` by each time. "survival", "quantile"
            and "rmst" concern the first event of any cause. "cumhaz" is the cumulative hazard of
            ``cause``, or else the sum over causes. "linear" without ``cause`` has a column each,
            and "terms" a block of columns each.
        cause : label, optional
        **options
            ``times``, ``q``, ``path``, ``offset`` and ``strata``, as in the other models.

        Returns
        -------
        Series or DataFrame

        Examples
        --------
        >>> import clustersurv as cs
        >>> marrow = cs.datasets.load("marrow_centres")
        >>> res = cs.CauseSpecificCox.from_formula("time + cause ~ cells", marrow).fit()
        >>> res.predict({"cells": [0, 1]}, which="incidence", cause=1, times=[100, 1000]).shape
        (2, 2)
        """
        if which == "terms":
            labels = self._cause_labels if cause is None else [cause]
            shares = [
                self._of_cause(label).predict(exog, transform, which=which, **options)
                for label in labels
            ]
            return side_by_side(shares, labels) if cause is None else shares[0]
        if which == "linear" and cause is None:
            return self._by_cause(lambda own: own.predict(exog, transform, **options))
        return self._predict("predict", exog, transform, which=which, cause=cause, **options)

    def get_prediction(
        self,
        exog: Any = None,
        transform: bool = True,
        *,
        which: str = "linear",
        cause: Any = None,
        **options: Any,
    ) -> Prediction:
        """Predict with standard errors and limits.

        Limits of an incidence F are on log(-log(1 - F)). Unless the errors are model-based, those
        of a curve that involves several causes need the fitted rows, and a pass over them for each
        value.

        Parameters
        ----------
        exog, transform, which, cause, **options
            As in ``predict``.

        Returns
        -------
        Prediction
            With ``predicted``, ``se``, ``conf_int()`` and ``summary_frame()``.

        Examples
        --------
        >>> import clustersurv as cs
        >>> marrow = cs.datasets.load("marrow_centres")
        >>> res = cs.CauseSpecificCox.from_formula("time + cause ~ cells", marrow).fit()
        >>> found = res.get_prediction({"cells": [0, 1]}, which="incidence", cause=1, times=100)
        >>> len(found.summary_frame())
        2
        """
        return self._predict("get_prediction", exog, transform, which=which, cause=cause, **options)

    def baseline(
        self, times: Any = None, method: str = "breslow", breaks: Any = None, *, cause: Any = None
    ) -> pd.DataFrame:
        """Return each cause's cumulative hazard at x = 0 and no offset, by stratum.

        Parameters
        ----------
        times, method, breaks
            As after ``CoxPH``.
        cause : label, optional
            By default, all causes.

        Returns
        -------
        DataFrame
            The table of ``CoxPH`` after a column ``cause``, but without ``survival``: one cause's
            hazard gives no probability. For those, use ``predict``.

        Examples
        --------
        >>> import clustersurv as cs
        >>> marrow = cs.datasets.load("marrow_centres")
        >>> res = cs.CauseSpecificCox.from_formula("time + cause ~ cells", marrow).fit()
        >>> list(res.baseline([100]).columns)
        ['cause', 'time', 'cumhaz']
        """
        CausePredictor(self._record).store_baseline()
        labels, tables = self._cause_labels, []
        for label in (
            labels if cause is None else labels[[self.model._sample.cause_code(cause) - 1]]
        ):
            table = self._of_cause(label).baseline(times, method, breaks).drop(columns="survival")
            table.insert(0, "cause", label)
            tables.append(table)
        return pd.concat(tables, ignore_index=True)

    def residuals(
        self,
        kind: str = "martingale",
        *,
        by_cluster: bool | None = None,
        conditional: bool = False,
        cause: Any = None,
    ) -> Any:
        """Return the residuals of each cause's Cox model, in which the other causes are censored.

        Parameters
        ----------
        kind, by_cluster, conditional
            As in the other models.
        cause : label, optional
            Schoenfeld's residuals need it. Without it the others have a column for each cause, or
            for each parameter.

        Returns
        -------
        Series or DataFrame

        Examples
        --------
        >>> import clustersurv as cs
        >>> marrow = cs.datasets.load("marrow_centres")
        >>> res = cs.CauseSpecificCox.from_formula("time + cause ~ cells", marrow).fit()
        >>> res.residuals().columns.tolist()
        [1, 2]
        """
        options: dict[str, Any] = {"by_cluster": by_cluster, "conditional": conditional}
        sample = self.model._sample
        if kind in ("score", "dfbeta", "dfbetas"):
            values = super().residuals(kind, **options)
            if cause is None:
                return values
            own = np.split(np.arange(len(self.params)), len(sample.prefixes))
            columns = own[sample.cause_code(cause) - 1]
            if not sample.labelled:
                return values[:, columns]
            return values.iloc[:, columns].set_axis(sample.names, axis=1)
        if cause is None and kind not in ("schoenfeld", "scaled_schoenfeld"):
            return self._by_cause(lambda own: own.residuals(kind, **options))
        return self._of_cause(cause).residuals(kind, **options)

    def test_ph(
        self,
        transform: str | Callable[[Any], Any] = "km",
        *,
        cov_type: str | None = None,
        cause: Any = None,
    ) -> pd.DataFrame:
        """Test each term for an effect on a cause's hazard that changes with time.

        Parameters
        ----------
        transform, cov_type
            As in the other models. "km" takes each cause's own curve, with the others censored.
        cause : label, optional
            By default there is a row for each cause and term, and ``GLOBAL`` tests them all.

        Returns
        -------
        DataFrame
            ``statistic``, ``df`` and ``pvalue``.

        Examples
        --------
        >>> import clustersurv as cs
        >>> marrow = cs.datasets.load("marrow_centres")
        >>> res = cs.CauseSpecificCox.from_formula("time + cause ~ cells", marrow).fit()
        >>> list(res.test_ph(cause=1).index)
        ['cells', 'GLOBAL']
        """
        if cause is None:
            return super().test_ph(transform, cov_type=cov_type)
        return self._of_cause(cause).test_ph(transform, cov_type=cov_type)

    def _time_trend_scores(self, transform: str | Callable[[Any], Any]) -> TimeTrendScores:
        parts = [self._of_cause(c)._time_trend_scores(transform) for c in self._cause_labels]
        return joint_trends(parts, self.model._sample.n_strata)

    def _check_km_transform(self) -> None:
        for cause in self._cause_labels:
            self._of_cause(cause)._check_km_transform()

    def concordance(
        self,
        data: Any = None,
        within_clusters: bool | None = None,
        *,
        weights: Any = None,
        cause: Any = None,
    ) -> Concordance:
        """Return the concordance of one cause's linear predictor, with the others censored.

        Parameters
        ----------
        data, within_clusters, weights
            As in the other models.
        cause : label

        Returns
        -------
        Concordance

        Examples
        --------
        >>> import clustersurv as cs
        >>> marrow = cs.datasets.load("marrow_centres")
        >>> res = cs.CauseSpecificCox.from_formula("time + cause ~ cells", marrow).fit()
        >>> round(res.concordance(cause=1), 2)
        0.54
        """
        model, namespace = self.model, caller_namespace(0, reference=1)
        label = self._cause_labels[model._sample.cause_code(cause) - 1]

        def read(formula: str, data: Any, **weighting: Any) -> Sample:
            causes = model._causes(model._options)
            new = read_formula(formula, data, namespace, causes=causes, **weighting)
            return new.with_rows(status=new.rows.cause == new.cause_code(label))

        return self._of_cause(cause)._concordance(data, within_clusters, weights, read)

    def _effects_by_level(self, wanted: str) -> list[int]:
        """Find the effects that ``pool`` combines: those of one column on each cause."""
        sample = self.model._sample
        check_choice("term", wanted, sample.names)
        return [self._record.index(prefix + wanted) for prefix in sample.prefixes]

    def _notes(self, limits: Array, profiled: list[int], alpha: float) -> list[str]:
        meaning = (
            "A ratio compares the rates of one cause among those still free of any event. The "
            "risk of that cause depends on the other causes too: see predict(which='incidence')."
        )
        return [meaning] * bool(len(self.params)) + super()._notes(limits, profiled, alpha)

    def _describe_events(self) -> str:
        codes = self.model._sample.rows.cause
        assert codes is not None
        counts = np.bincount(codes)[1:]
        each = (f"{n} of cause {c}" for c, n in zip(self._cause_labels, counts, strict=True))
        return f"{self.n_events} ({', '.join(each)})"
