"""Predictions for fitted or new rows, with delta-method limits."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ..prediction.baselines import baseline_cells, baseline_frame
from ..prediction.prediction import Prediction
from ..prediction.predictor import Predictor
from ..prediction.terms import term_shares
from ..standardise.averaging import Standardization
from ..standardise.standardized import Standardized
from .fitted import Fitted


class Predictions(Fitted):
    """Predicted curves, quantiles and restricted means."""

    _predictor_class: ClassVar[type[Predictor]] = Predictor

    def predict(
        self,
        exog: Any = None,
        transform: bool = True,
        *,
        which: str = "linear",
        times: Any = None,
        q: Any = 0.5,
        conditional: bool = False,
        cause: Any = None,
        path: Any = None,
        offset: Any = None,
        strata: Any = None,
        groups: Any = None,
        member: Any = None,
    ) -> Any:
        """Predict for the fitted rows or for new ones.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            New rows. One with a missing value gets NaN.
        transform : bool
            Apply the formula to ``exog``. If false, ``exog`` is the design matrix itself.
        which : str
            "linear", "terms", "survival", "cumhaz", "hazard", "quantile", "rmst", "incidence" or
            "mean". "linear" includes the intercept and any offset, and "terms" splits it into a
            column for each term, not centred. "rmst" is the mean time restricted
            to ``times``. Curves start at time zero, with the row's covariates held constant
            unless there is a ``path``.
            A term computed from the response's time, such as ``x:np.log(time)``, moves along them.
            "incidence" is the chance of an event of one cause, in a model for competing risks.
            "mean" is the mean number of recurrent events, in ``ProportionalMeans``.
        times : array_like, optional
            Where to evaluate a curve. The fitted rows default to their own times.
        q : float or array_like
            For "quantile", the share that has had the event.
        conditional : bool
            By default a frailty model averages over all clusters. If true, it averages over what
            is known of the row's own cluster, which must be one of those fitted.
        cause : label, optional
            In a model for competing risks, the cause whose curve is wanted.
        path : str, optional
            The column that names the subject, for curves along covariates that change. A subject's
            rows are its history, in the response's start and stop columns, with no gap or overlap.
            The result has a row for each subject, and is NaN past its last stop. A history that
            starts late has no hazard until then.
        offset, strata, groups, member : array_like, optional
            For new rows of a model that was built from arrays.

        Returns
        -------
        Series or DataFrame
            Rows follow the input's index. Columns are ``times``, or ``q`` if that is a list.

        Examples
        --------
        >>> import clustersurv as cs
        >>> rats = cs.datasets.load("rats").query("sex == 'f'")
        >>> res = cs.FrailtyPH.from_formula("time + status ~ rx | litter", rats).fit()
        >>> res.predict({"rx": [0, 1]}, which="survival", times=[80, 100]).round(3).values
        array([[0.9  , 0.783],
               [0.777, 0.571]])
        """
        given = {
            "offset": offset,
            "strata": strata,
            "groups": groups,
            "member": member,
            "path": path,
        }
        predictor = self._predictor(conditional, cause)
        if (by_term := which == "terms") and (times is not None or path is not None):
            raise ValueError("which='terms' has a value for each row, so drop `times` and `path`.")
        request = predictor.request(
            exog, transform, "linear" if by_term else which, times, q, given
        )
        with np.errstate(all="ignore"):
            if by_term:
                return term_shares(predictor, request)
            return request.shaped(predictor.values(request))

    def get_prediction(
        self,
        exog: Any = None,
        transform: bool = True,
        *,
        which: str = "linear",
        times: Any = None,
        q: Any = 0.5,
        conditional: bool = False,
        cause: Any = None,
        path: Any = None,
        offset: Any = None,
        strata: Any = None,
        groups: Any = None,
        member: Any = None,
    ) -> Prediction:
        """Predict with standard errors and limits. The arguments are those of ``predict``.

        Limits come from the delta method, on a scale that keeps them in range: log cumulative
        hazard for survival, the logit of its share of the time for the restricted mean, and
        otherwise the log. Conditional limits also allow for not knowing the cluster's effect.

        Returns
        -------
        Prediction
            With ``predicted``, ``se``, ``conf_int()`` and ``summary_frame()``.

        Examples
        --------
        >>> import clustersurv as cs
        >>> rats = cs.datasets.load("rats").query("sex == 'f'")
        >>> res = cs.FrailtyPH.from_formula("time + status ~ rx | litter", rats).fit()
        >>> frame = res.get_prediction({"rx": [1]}, which="survival", times=100).summary_frame()
        >>> list(frame.columns)
        ['predicted', 'se', 'ci_lower', 'ci_upper']
        """
        given = {
            "offset": offset,
            "strata": strata,
            "groups": groups,
            "member": member,
            "path": path,
        }
        predictor = self._predictor(conditional, cause)
        request = predictor.request(exog, transform, which, times, q, given)
        with np.errstate(all="ignore"):
            return predictor.prediction(replace(request, warns=False), predictor.values(request))

    def standardize(
        self,
        term: str,
        values: Any = None,
        which: str = "survival",
        *,
        times: Any,
        data: Any = None,
        weights: Any = None,
        cause: Any = None,
        alpha: float = 0.05,
    ) -> Standardized:
        r"""Average the predictions that all the rows would have under each value of a column.

        The design is rebuilt from the formula, so interactions, splines, strata, offsets and terms
        in time follow. Frailty models use their population-averaged curves.

        Parameters
        ----------
        term : str
            A column of the data that the formula's terms use.
        values : list, optional
            What to set it to. By default its distinct values, if there are at most ten.
        which : {"survival", "risk", "rmst", "incidence", "time_lost", "mean"}
            "risk" is one minus survival, and "rmst" the mean time restricted to ``times``. With
            competing risks, "time_lost" is the area under a cause's "incidence". "mean" is for
            ``ProportionalMeans``, which averages over each subject's first row.
        times : float or array_like
            A step curve is NaN beyond follow-up, with a warning.
        data : DataFrame, optional
            The population, which is then taken as fixed. By default, the fitted rows. After a fit
            to start-stop rows, give one row for each subject.
        weights : str or array_like, optional
            Weights of the average, which multiply the fitted rows' case weights. A 0/1 column of
            treatment gives the effect among the treated. They are taken as known.
        cause : label, optional
            In a model for competing risks, the cause whose curve is wanted.
        alpha : float
            The limits have level 1 - alpha.

        Returns
        -------
        Standardized
            With ``table``, ``contrast()``, ``plot()`` and ``summary()``.

        Notes
        -----
        With predictions :math:`m_i` and weights :math:`v_i` that sum to one, the estimate is
        :math:`\hat m = \sum_i v_i m_i`. Its variance is :math:`\sum_g \psi_g^2`, where

        .. math:: \psi_g = \sum_{i \in g} v_i (m_i - \hat m) + \nabla \hat m' b_g + c_g.

        Here :math:`b_g` is cluster g's dfbeta, and :math:`c_g` its influence through a step
        baseline. The first sum is left out if ``data`` is given. This is a sandwich whatever the
        fit's ``cov_type``. "small_sample" and "jackknife" correct it, and bring t limits with the
        fewest degrees of freedom of any coefficient whose column uses ``term``.

        A contrast is causal only if the model is right and holds every confounder.

        References
        ----------
        Chen, P.-Y. and Tsiatis, A. A. (2001). Causal inference on the difference of the restricted
        mean lifetime between two groups. *Biometrics* 57, 1030-1038.

        Sjölander, A. (2016). Regression standardization with the R package stdReg. *European
        Journal of Epidemiology* 31, 563-574.

        Examples
        --------
        >>> import clustersurv as cs
        >>> eyes = cs.datasets.load("retinopathy")
        >>> res = cs.CoxPH.from_formula("time + status ~ trt + risk | id", eyes).fit()
        >>> res.standardize("trt", times=60).table["estimate"].round(2).tolist()
        [0.43, 0.68]
        """
        predictor = self._predictor(False, cause)
        found = Standardization.read(predictor, term, values, which, times, data, weights)
        return found.result(alpha)

    def _predictor(self, conditional: bool, cause: Any) -> Predictor:
        if cause is not None and not self.model._accepts.causes:
            raise ValueError("`cause` is for FineGray and CauseSpecificCox, which have several.")
        code = None if cause is None else self.model._sample.cause_code(cause)
        return self._predictor_class(self._record, conditional, code)

    @property
    def fittedvalues(self) -> Any:
        """The linear predictor of the fitted rows."""
        return self.predict()

    def baseline(self, times: Any = None) -> pd.DataFrame:
        """Return the cumulative hazard and survival at x = 0, without offset or cluster effect.

        Parameters
        ----------
        times : array_like, optional
            By default, each stratum's event times. A step baseline is NaN beyond follow-up.

        Returns
        -------
        DataFrame
            ``time``, ``cumhaz`` and ``survival``, after ``stratum`` if there are strata.

        Examples
        --------
        >>> import clustersurv as cs
        >>> veteran = cs.datasets.load("veteran")
        >>> res = cs.ParametricPH.from_formula("time + status ~ treat", veteran).fit()
        >>> list(res.baseline([30, 90]).columns)
        ['time', 'cumhaz', 'survival']
        """
        fit = self._record
        curves = partial(self._predictor(False, None).curves, effects=None)
        return baseline_frame(fit, *baseline_cells(fit, times), curves)


def predictor_of(results: Any, conditional: bool = False) -> Predictor:
    """Return the predictor behind what ``fit`` returned."""
    return results._predictor(conditional, None)
