"""The test of proportional hazards, and concordance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..core import proportionality
from ..core.concordance import PairCounts, concordance
from ..core.newton import maximise
from ..core.risk_sets import RiskSets
from ..core.segments import sum_by
from ..formula.new_data import NewData
from .likelihood_tests import score_statistic
from .requirements import check_choice
from .residuals import Residuals


class Concordance(float):
    """The concordance, as a number that also has ``se`` and the counts of pairs behind it.

    Attributes
    ----------
    estimate, se : float
    concordant, discordant, tied : float
        Weighted pairs of an event and a row known to outlive it; ``tied`` have equal risks.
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


class Checks(Residuals):
    """Tests and measures of fit."""

    def test_ph(self, transform: str | Callable[[Any], Any] = "km") -> pd.DataFrame:
        """Test each term for an effect that changes with time.

        This is the score test for adding ``x * g(t)`` to the log hazard, with the sandwich if the
        fit's errors are robust. A frailty model is tested as it stands, so the test concerns the
        hazards within clusters. Other models are tested in the Cox model with the same terms,
        strata and sets, so that a poor baseline is not mistaken for a changing effect. For a Cox
        model it is the test of R's ``cox.zph``, from survival 3.0 on.

        Parameters
        ----------
        transform : {"km", "rank", "identity", "log"} or callable
            g. "km" is the pooled Kaplan-Meier share that has failed before t.

        Returns
        -------
        DataFrame
            ``statistic``, ``df`` and ``pvalue`` for each term, and for all at once in ``GLOBAL``.

        Examples
        --------
        >>> import clustersurv as cs
        >>> veteran = cs.datasets.load("veteran")
        >>> res = cs.CoxPH.from_formula("time + status ~ treat + karno", veteran).fit()
        >>> bool(res.test_ph().pvalue["karno"] < 0.01)
        True
        """
        extended = self._with_trends(transform)
        scores = None
        if self._errors.units is not None:
            groups = self._errors.groups
            scores = extended.scores() if groups is None else sum_by(groups, extended.scores())
        position = dict(zip(self._slopes, extended.trends, strict=True))
        terms = {
            name: [position[j] for j in columns]
            for name, columns in self.model._sample.term_columns().items()
            if columns[0] in position
        }
        own = np.setdiff1d(np.arange(len(extended.gradient)), extended.trends)
        table = []
        for trends in [*terms.values(), list(extended.trends)]:
            used = np.append(own, trends)
            test = score_statistic(
                extended.gradient[used],
                extended.information[np.ix_(used, used)],
                np.eye(len(used))[len(own) :],
                None if scores is None else scores[used],
            )
            table.append((test.statistic, test.df, test.pvalue))
        return pd.DataFrame(table, [*terms, "GLOBAL"], ["statistic", "df", "pvalue"])

    def _time_transform(self, transform: str | Callable[[Any], Any]) -> proportionality.Transform:
        if callable(transform):
            return transform
        check_choice("transform", transform, proportionality.TRANSFORMS)
        rows = self.model._require_data().rows
        return proportionality.time_transform(replace(rows, time=rows.point_times()), transform)

    def _with_trends(self, transform: str | Callable[[Any], Any]) -> proportionality.Extended:
        likelihood, params, columns = self._partial_view("test_ph")
        if not self.converged or len(self._estimate.constraints[1]):
            raise ValueError("test_ph needs a converged fit without constraints.")
        model: Any = self.model
        g = self._time_transform(transform)
        if model._accepts.bar == "random":
            working = model._likelihood.space.working(self.params)
            return proportionality.parametric_trends(
                model._kernel_with, model._sample.rows, model._family(), working, columns, g
            )
        optimum = maximise(likelihood, params)
        if optimum.outcome != "converged":
            raise ValueError("test_ph needs the Cox model of these terms, which has no maximum.")
        return proportionality.partial_trends(likelihood, optimum.params, g)

    def concordance(self, within_clusters: bool | None = None) -> Concordance:
        """Return the share of comparable pairs in which the row at higher risk fails first.

        Each event is compared with the rows of its stratum that are at risk and do not fail then.
        Equal risks count one half. Risk is the linear predictor, without any cluster effect.

        Parameters
        ----------
        within_clusters : bool, optional
            Compare members of the same cluster only. This is the default for matched sets.

        Returns
        -------
        Concordance
            A float with ``se``, the infinitesimal jackknife over clusters, and the pairs' counts.

        Examples
        --------
        >>> import clustersurv as cs
        >>> lung = cs.datasets.load("lung")
        >>> cs.CoxPH.from_formula("time + status ~ age + female", lung).fit().concordance()
        Concordance 0.6029 (std err 0.0255)
        """
        model, sample = self.model, self.model._require_data()
        rows = sample.rows
        if within_clusters is None:
            within_clusters = model._accepts.bar == "matched"
        if within_clusters and rows.groups is None:
            raise ValueError("within_clusters needs a cluster after the bar of the formula.")
        if rows.upper is not None and not (model._orders_intervals and within_clusters):
            raise ValueError("Concordance needs the order of the events, which intervals hide.")
        risk = NewData.of_sample(sample).linear(self.params[: self._n_coefficients])
        sets = RiskSets(
            rows.point_times(),
            rows.status,
            rows.entry,
            rows.sets if within_clusters else rows.strata,
        )
        units = rows.clusters if self._errors.groups is None else self._errors.groups[rows.clusters]
        counts = concordance(sets, model._risk_sign * risk, rows.case_weights, units)
        if within_clusters:
            # Both members of every pair are in one unit, whose influence was counted for each.
            counts = counts._replace(se=counts.se / 2)
        return Concordance(*counts)
