"""The results of a joint frailty model."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from ...base.hypothesis_test import HypothesisTest
from ...base.postestimation.null_models import lr_at_zero
from ...base.prediction.baselines import baseline_cells, baseline_frame
from ...base.prediction.prediction import Prediction
from ...base.prediction.terms import side_by_side
from ...base.recurrences import as_list
from ...base.results.results import SurvivalResults
from ...base.saving.names import CacheKey
from ...core.arrays import Array
from ...core.joint.integral import JointEffects
from ...exceptions import BoundaryWarning, warn
from ...formula.new_data import NewData
from ..frailty.results import FrailtyResults
from .base import PARTS, JointModel
from .predictor import JointCoxPredictor, JointPredictor
from .simulation import simulate_histories


class JointFrailtyResults(FrailtyResults):
    """Results for recurrences and death. Curves are those of death, but for ``which="mean"``."""

    model: JointModel
    _null_label = "No frailty"

    def _predictor(self, conditional: bool = False, cause: Any = None) -> JointPredictor:
        kind = JointCoxPredictor if self.model._is_cox else JointPredictor
        return kind(self._record, conditional, None if cause is None else 1 + self._part(cause))

    def _part(self, cause: Any) -> int:
        for number, part in enumerate(PARTS):
            if cause == part or cause in as_list(self.model._options[part]):
                return number
        raise ValueError(f"cause must be 'event' or 'terminal', not {cause!r}.")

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
        which : {"linear", "terms", "mean", "survival", "cumhaz", "hazard", "quantile", "rmst"}
            "mean" is the mean number of recurrences before death. The other curves are those of
            death. "hazard" needs a parametric baseline.
        cause : {"event", "terminal"}, optional
            For "linear" and "terms". Without it they have a column, or a block, for each part.
        **options
            ``times``, ``q`` and ``conditional``, as in the other models.

        Returns
        -------
        Series or DataFrame

        Examples
        --------
        >>> import clustersurv as cs
        >>> data = cs.datasets.load("readmission")
        >>> res = cs.JointFrailty.from_formula("Surv(start, stop, cause) ~ chemo | id", data).fit()
        >>> res.predict({"chemo": [0, 1]}, which="mean", times=[365, 1000]).shape
        (2, 2)
        """
        if which == "terms" and cause is None:
            shares = [self.predict(exog, transform, which=which, cause=p, **options) for p in PARTS]
            return side_by_side(shares, PARTS)
        if which != "linear" or cause is not None:
            self._check_cause(which, cause)
            return super().predict(exog, transform, which=which, cause=cause, **options)
        columns = [self.predict(exog, transform, cause=part, **options) for part in PARTS]
        table = np.column_stack(columns)
        is_labelled = isinstance(columns[0], pd.Series)
        return pd.DataFrame(table, columns[0].index, list(PARTS)) if is_labelled else table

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

        Parameters
        ----------
        exog, transform, which, cause, **options
            As in ``predict``, but "linear" needs a ``cause``.

        Returns
        -------
        Prediction
            With ``predicted``, ``se``, ``conf_int()`` and ``summary_frame()``.

        Examples
        --------
        >>> import clustersurv as cs
        >>> data = cs.datasets.load("readmission")
        >>> res = cs.JointFrailty.from_formula("Surv(start, stop, cause) ~ chemo | id", data).fit()
        >>> len(res.get_prediction({"chemo": [0, 1]}, cause="terminal").summary_frame())
        2
        """
        self._check_cause(which, cause)
        return super().get_prediction(exog, transform, which=which, cause=cause, **options)

    def _check_cause(self, which: str, cause: Any) -> None:
        if which == "linear" and cause is None:
            raise ValueError("Each part has a linear predictor: give cause='event' or 'terminal'.")
        if which == "incidence":
            raise ValueError("The risk of death is one minus which='survival'.")
        if which not in ("linear", "terms") and cause is not None:
            raise ValueError(
                "Curves take no `cause`: which='mean' counts the recurrences, and the others are "
                "those of death."
            )

    def baseline(self, times: Any = None) -> pd.DataFrame:
        """Return each part's cumulative hazard at x = 0 and a frailty of one, by stratum.

        Parameters
        ----------
        times : array_like, optional
            By default, each part's event times in each stratum.

        Returns
        -------
        DataFrame
            ``cause``, any ``stratum``, ``time`` and ``cumhaz``.

        Examples
        --------
        >>> import clustersurv as cs
        >>> data = cs.datasets.load("readmission")
        >>> res = cs.JointFrailty.from_formula("Surv(start, stop, cause) ~ chemo | id", data).fit()
        >>> res.baseline([365])["cause"].tolist()
        ['event', 'terminal']
        """
        fit, predictor, tables = self._record, self._predictor(), []

        def curves(part: str, new: NewData) -> Any:
            own = np.zeros(new.exog.shape)
            own[np.intersect1d(self.model._intercepts, self.model._positions(part)).astype(int)] = (
                1.0
            )
            return self.model._part_curves(
                self.params, replace(new, exog=own), None, part, predictor.baselines()
            )

        for part in PARTS:
            rows = (
                None if times is not None else self.model._part_rows(fit.require_data().rows, part)
            )
            table = baseline_frame(fit, *baseline_cells(fit, times, rows), partial(curves, part))
            table.insert(0, "cause", part)
            tables.append(table.drop(columns="survival"))
        return pd.concat(tables, ignore_index=True)

    def test_association(self) -> HypothesisTest:
        """Test that death is unrelated to the rate of recurrence, by the likelihood ratio.

        The hypothesis is ``alpha = 0``. The test needs a frailty, so see ``test_dependence`` first.

        Returns
        -------
        HypothesisTest

        Examples
        --------
        >>> import clustersurv as cs
        >>> data = cs.datasets.load("readmission")
        >>> res = cs.JointFrailty.from_formula("Surv(start, stop, cause) ~ chemo | id", data).fit()
        >>> res.test_association().pvalue < 0.0001
        True
        """
        if self._estimate.fixed[-1]:
            raise ValueError("`alpha` is fixed in this fit. Fit again with it free.")
        self._record.warn_if_pseudo_likelihood("The likelihood-ratio test", of_effects=False)
        if not self.params[-2] > 2 * np.nan_to_num(self.bse[-2]):
            message = "`theta` is near zero, where `alpha` has no meaning, so this test has none."
            warn(message, BoundaryWarning)
        return self._association()

    def _association(self) -> HypothesisTest:
        fit, rows = self._record, np.eye(len(self.params))[[-1] if self.params[-2] else []]
        statistic = lr_at_zero(fit, rows, "alpha = 0", CacheKey.LLF_UNRELATED)
        name = "Likelihood-ratio test that death is unrelated to recurrence"
        return HypothesisTest.chi2(statistic, 1, name)

    @property
    def _dependence_index(self) -> int:
        return len(self.params) - 2

    def _dependence(self) -> HypothesisTest:
        test = super()._dependence()
        if self._estimate.fixed[-1]:
            return test
        # Alpha exists only under the alternative, so no mixture is exact.
        return HypothesisTest.boundary(test.statistic, 2, f"{test.name} (approximate)")

    @property
    def kendall_tau(self) -> NoReturn:
        """Not available: a subject has no fixed pair of times."""
        self._tau(self.params)

    def _tau(self, params: Array) -> NoReturn:
        raise ValueError("JointFrailty has no Kendall's tau. See `theta` and `alpha`.")

    def _tests(self) -> list[tuple[str, str]]:
        fit, tests, is_free = self._record, SurvivalResults._tests(self), ~self._estimate.fixed
        if fit.failed or fit.is_pseudo_likelihood or not is_free[-2]:
            return tests
        tests.append((self._null_label, f"likelihood ratio {self._dependence().line()}"))
        if is_free[-1] and self.params[-2] > 0:
            tests.append(("Death unrelated", f"likelihood ratio {self._association().line()}"))
        return tests

    def _describe_events(self) -> str:
        return f"{self.n_events} recurrences"

    def residuals(
        self, kind: str = "martingale", *, by_cluster: bool | None = None, conditional: bool = False
    ) -> Any:
        """Return residuals for checking the model.

        Parameters
        ----------
        kind : {"martingale", "cox_snell", "score", "dfbeta", "dfbetas"}
            The first two are by row, and the others by subject.
        by_cluster : bool, optional
            Each kind has one form only, so leave it out.
        conditional : bool
            "martingale" and "cox_snell" are at the subject's estimated frailty, and need True.

        Returns
        -------
        DataFrame
            A column for each part, or for each parameter.

        Examples
        --------
        >>> import clustersurv as cs
        >>> data = cs.datasets.load("readmission")
        >>> res = cs.JointFrailty.from_formula("Surv(start, stop, cause) ~ chemo | id", data).fit()
        >>> list(res.residuals(conditional=True).columns)
        ['event', 'terminal']
        """
        if kind in ("score", "dfbeta", "dfbetas"):
            return super().residuals(kind, by_cluster=by_cluster, conditional=conditional)
        if kind not in ("martingale", "cox_snell") or by_cluster or not conditional:
            raise ValueError(
                "JointFrailty has the residuals 'martingale' and 'cox_snell', by row and with "
                "conditional=True, and 'score', 'dfbeta' and 'dfbetas'."
            )
        sample, likelihood, effects = (
            self.model._require_data(),
            self.model._likelihood,
            self._record.posterior(),
        )
        assert isinstance(effects, JointEffects)
        means = np.array(
            [own.frailty_moments()[0] for own in (effects, effects.of_rows(None, None)[0])]
        )
        with np.errstate(all="ignore"):
            values = likelihood.row_hazards(likelihood.space.working(self.params))
            values = np.where(values > 0, values * means[:, sample.rows.clusters], 0.0)
        if kind == "martingale":
            values = np.array([sample.rows.status, sample.rows.extras["terminal"]]) - values
        return pd.DataFrame(values.T, sample.index, list(PARTS)) if sample.labelled else values.T

    def _concordance(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise ValueError("JointFrailty has no concordance. Fit CoxPH to one kind of event.")

    def simulate(
        self,
        *,
        censored: float | None = None,
        censor_time: Any = None,
        visits: Any = None,
        seed: Any = None,
    ) -> pd.DataFrame:
        """Draw new histories of recurrences and death for the fitted subjects.

        Parameters
        ----------
        censor_time : float, optional
            The end of everyone's follow-up. By default a survivor keeps its own, and a subject who
            died draws one from the others'.
        seed : int or Generator, optional
        censored, visits
            Not available for histories.

        Returns
        -------
        DataFrame
            Start-stop rows for the same formula. A subject keeps its entry, its gaps and the path
            of its covariates, whose last values are carried forward.

        Examples
        --------
        >>> import clustersurv as cs
        >>> data = cs.datasets.load("readmission")
        >>> res = cs.JointFrailty.from_formula("Surv(start, stop, cause) ~ chemo | id", data).fit()
        >>> res.simulate(seed=1)["id"].nunique()
        403
        """
        if censored is not None or visits is not None:
            raise ValueError("Histories take `censor_time`, but neither `censored` nor `visits`.")
        if not self.converged:
            raise ValueError("This fit did not converge, so it has no estimates to simulate from.")
        return simulate_histories(self._predictor(), censor_time, seed)
