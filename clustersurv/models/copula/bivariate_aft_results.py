"""The results of a copula model for pairs: their dependence, and predictions for both members."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ...base.hypothesis_test import HypothesisTest
from ...base.postestimation.null_models import dependence_test
from ...base.prediction.baselines import cumhaz_at_origin
from ...base.prediction.prediction import Prediction
from ...base.prediction.request import Request, read_times
from ...core.arrays import Array, row_blocks
from ...formula.columns.table import Table
from ...formula.columns.values import as_numbers
from ...formula.matrix import table_of_matrix
from ...formula.new_data import NewData, copies_by_member
from ...formula.status import as_status
from ..common.dependence import DependenceResults
from .base import CopulaModel
from .pair_curve import PairCurve

# Beyond these, a cumulative hazard is in effect zero or infinite, and products of two are finite.
_LOG_HAZARD_RANGE = -300.0, 300.0


class BivariateAFTResults(DependenceResults):
    """The results of ``BivariateAFT``. ``predict`` describes one member, whatever its partner."""

    model: CopulaModel
    _null_label = "Independence"

    def _tau(self, params: Array) -> float:
        return float(self.model._copula.kendall_tau(params[-1]))

    def test_dependence(self) -> HypothesisTest:
        """Test that the members are independent (``theta = 0``), by the likelihood ratio.

        For Clayton and Gumbel I, zero is the edge of the range: the p-value is half the usual
        one, and 1 at an estimate of 0. It then looks only for that family's sign of dependence.
        For Gumbel II the test is the usual two-sided one.

        Returns
        -------
        HypothesisTest

        References
        ----------
        - Self, S. G. and Liang, K.-Y. (1987). Asymptotic properties of maximum likelihood
          estimators and likelihood ratio tests under nonstandard conditions. Journal of the
          American Statistical Association, 82, 605-610.

        Examples
        --------
        >>> import clustersurv as cs
        >>> eyes = cs.datasets.load("retinopathy")
        >>> model = cs.BivariateAFT.from_formula("time + status ~ adult|id", eyes, member="member")
        >>> model.fit().test_dependence()
        Likelihood-ratio test of independence: chibar2(1) = 15.757, p < 0.0001
        """
        return self._checked_dependence()

    @property
    def _dependence_index(self) -> int:
        return len(self.params) - 1

    def _dependence(self) -> HypothesisTest:
        is_boundary = self.model._copula.lower == 0
        return dependence_test(self._record, self._dependence_index, is_boundary, "independence")

    def baseline(self, times: Any = None) -> pd.DataFrame:
        """Return each member's cumulative hazard and survival at x = 0, without offset.

        Parameters
        ----------
        times : array_like, optional
            By default, each member's event times.

        Returns
        -------
        DataFrame
            ``member``, ``time``, ``cumhaz`` and ``survival``.

        Examples
        --------
        >>> import clustersurv as cs
        >>> eyes = cs.datasets.load("retinopathy")
        >>> model = cs.BivariateAFT.from_formula("time + status ~ adult|id", eyes, member="member")
        >>> model.fit().baseline([12]).round(2)
            member  time  cumhaz  survival
        0  control  12.0    0.20      0.82
        1  treated  12.0    0.13      0.87
        """
        sample, both = self.model._sample, np.arange(2)
        if times is None:
            members = self.model._require_data().rows.members()
            grids = [np.unique(own.time[own.status]) for own in members]
        else:
            grids = [read_times(times, self.model._sample)] * 2
        member, points = np.repeat(both, list(map(len, grids))), np.concatenate(grids)
        level, intercepts = np.zeros(self._record.n_coefficients), self.model._intercepts
        level[intercepts] = 1 / np.asarray(sample.rows.constant)[intercepts]
        exog = copies_by_member(level.reshape(2, -1).T, both)
        new = NewData(pd.RangeIndex(2), np.ones(2, dtype=bool), exog, member=both)
        cumhaz = cumhaz_at_origin(self.model._curves(self.params, new, None), member, points)
        columns = {"member": sample.labels["member"][member], "time": points, "cumhaz": cumhaz}
        return pd.DataFrame(columns | {"survival": np.exp(-cumhaz)})

    def predict_joint(
        self,
        exog: Any = None,
        transform: bool = True,
        *,
        s: Any,
        t: Any,
        partner: Any = None,
        offset: Any = None,
    ) -> Any:
        """Predict the chance that the first member survives ``s`` and the second survives ``t``.

        Members are in sorted order, as in ``params``.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            One row for each new pair. By default, the fitted pairs.
        transform : bool
            As in ``predict``.
        s, t : float or array_like
            Times of the same length, taken in pairs; or one of them a single number.
        partner : DataFrame, dict or array_like, optional
            The second member's covariates, in the order of the rows of ``exog``, which then holds
            the first's. Required if the members' covariates differed in the fit.
        offset : pair of array_like, optional
            The offsets of ``exog`` and of ``partner``, for a model that was built from arrays.

        Returns
        -------
        DataFrame
            A row for each pair, and a column for each (s, t).

        Examples
        --------
        >>> import clustersurv as cs
        >>> eyes = cs.datasets.load("retinopathy")
        >>> model = cs.BivariateAFT.from_formula("time + status ~ adult|id", eyes, member="member")
        >>> model.fit().predict_joint({"adult": [0, 1]}, s=[24, 60], t=[24, 60]).round(2).values
        array([[0.59, 0.36],
               [0.55, 0.3 ]])
        """
        return self._joint(exog, transform, s, t, partner, offset).predict(self._record)

    def get_prediction_joint(
        self,
        exog: Any = None,
        transform: bool = True,
        *,
        s: Any,
        t: Any,
        partner: Any = None,
        offset: Any = None,
    ) -> Prediction:
        r"""Predict as ``predict_joint`` does, from the same arguments, with errors and limits.

        Returns
        -------
        Prediction
            With ``predicted``, ``se``, ``conf_int()`` and ``summary_frame()``.

        Notes
        -----
        Limits are symmetric for :math:`\log(-\log S)`, whose variance is :math:`g'Vg` by the delta
        method: g is its gradient in all the parameters, and V is the fit's covariance.

        Examples
        --------
        >>> import clustersurv as cs
        >>> eyes = cs.datasets.load("retinopathy")
        >>> model = cs.BivariateAFT.from_formula("time + status ~ adult|id", eyes, member="member")
        >>> model.fit().get_prediction_joint({"adult": [1]}, s=60, t=60).conf_int().round(2)
        array([[0.21, 0.39]])
        """
        return self._joint(exog, transform, s, t, partner, offset).prediction(self._record)

    def _joint(
        self, exog: Any, transform: bool, s: Any, t: Any, partner: Any, offset: Any
    ) -> PairCurve:
        s, t = read_times(s, self.model._sample, "s"), read_times(t, self.model._sample, "t")
        if len(s) != len(t) and 1 not in (len(s), len(t)):
            raise ValueError(
                f"`s` and `t` are taken in pairs, but have {len(s)} and {len(t)} times. For a "
                "grid, flatten the arrays of numpy.meshgrid."
            )
        s, t = np.broadcast_arrays(s, t)
        index, linear = self._pair_predictors(exog, transform, partner, offset, 0)

        def log_survival(params: Array) -> Array:
            first, second = linear(params)
            a, b = self._cumhaz(params, 0, first, s), self._cumhaz(params, 1, second, t)
            return self._given_partner(params, a, b, np.zeros((1, 1))) - b

        columns = pd.MultiIndex.from_arrays([s, t], names=self.model._members)
        return PairCurve(log_survival, index, columns, np.maximum(s, t), self._is_labelled(exog))

    def predict_given_partner(
        self,
        exog: Any = None,
        transform: bool = True,
        *,
        member: Any,
        times: Any,
        partner_time: Any,
        partner_status: Any,
        partner: Any = None,
        offset: Any = None,
    ) -> Any:
        """Predict one member's survival, given that its partner failed at a time or survived it.

        The curve starts at time zero. If the member is itself known to have survived to some
        time, divide by the curve's value there.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            One row for each new pair. By default, the fitted pairs.
        transform : bool
            As in ``predict``.
        member : label
            The member whose survival is wanted.
        times : array_like
            Where to evaluate its curve.
        partner_time, partner_status : float or array_like
            The partner's time, with 1 if it failed then and 0 if it survived it: one value, or one
            for each pair.
        partner : DataFrame, dict or array_like, optional
            The partner's covariates, in the order of the rows of ``exog``, which then holds the
            member's own. Required if the members' covariates differed in the fit.
        offset : pair of array_like, optional
            The offsets of ``exog`` and of ``partner``, for a model that was built from arrays.

        Returns
        -------
        DataFrame
            A row for each pair, and a column for each time.

        Examples
        --------
        >>> import clustersurv as cs
        >>> eyes = cs.datasets.load("retinopathy")
        >>> model = cs.BivariateAFT.from_formula("time + status ~ adult|id", eyes, member="member")
        >>> adults = {"adult": [1, 1]}
        >>> model.fit().predict_given_partner(
        ...     adults, member="treated", times=60, partner_time=12, partner_status=[0, 1]
        ... )[60].round(2).tolist()
        [0.79, 0.62]
        """
        known = partner_time, partner_status
        curve = self._conditional(exog, transform, member, times, known, partner, offset)
        return curve.predict(self._record)

    def get_prediction_given_partner(
        self,
        exog: Any = None,
        transform: bool = True,
        *,
        member: Any,
        times: Any,
        partner_time: Any,
        partner_status: Any,
        partner: Any = None,
        offset: Any = None,
    ) -> Prediction:
        """Predict as ``predict_given_partner`` does, from the same arguments, with limits.

        They come from the delta method, as in ``get_prediction_joint``.

        Returns
        -------
        Prediction
            With ``predicted``, ``se``, ``conf_int()`` and ``summary_frame()``.

        Examples
        --------
        >>> import clustersurv as cs
        >>> eyes = cs.datasets.load("retinopathy")
        >>> model = cs.BivariateAFT.from_formula("time + status ~ adult|id", eyes, member="member")
        >>> model.fit().get_prediction_given_partner(
        ...     {"adult": [1]}, member="treated", times=60, partner_time=12, partner_status=1
        ... ).conf_int().round(2)
        array([[0.46, 0.75]])
        """
        known = partner_time, partner_status
        curve = self._conditional(exog, transform, member, times, known, partner, offset)
        return curve.prediction(self._record)

    def _conditional(
        self,
        exog: Any,
        transform: bool,
        member: Any,
        times: Any,
        known: tuple[Any, Any],
        partner: Any,
        offset: Any,
    ) -> PairCurve:
        members, (partner_time, partner_status) = self.model._members, known
        if np.ndim(member) or member not in members:
            raise ValueError(f"`member` must be {members[0]!r} or {members[1]!r}, not {member!r}.")
        own, times = members.index(member), read_times(times, self.model._sample)
        index, linear = self._pair_predictors(exog, transform, partner, offset, own)
        time = as_numbers(_by_pair(partner_time, index, "`partner_time`"), "`partner_time`")
        status = as_status(_by_pair(partner_status, index, "`partner_status`"), "partner_status")
        if (np.isinf(time) | (time < 0) | ((time == 0) & (status == 1))).any():
            raise ValueError("`partner_time` must be finite: positive, or zero for a survivor.")

        def log_survival(params: Array) -> Array:
            eta = linear(params)
            a = self._cumhaz(params, own, eta[0], times)
            b = self._cumhaz(params, 1 - own, eta[1], time[:, None])
            return self._given_partner(params, a, b, status[:, None])

        columns = pd.Index(times, name="time")
        return PairCurve(log_survival, index, columns, times, self._is_labelled(exog))

    def _pair_predictors(
        self, exog: Any, transform: bool, partner: Any, offset: Any, own: int
    ) -> tuple[pd.Index, Callable[[Array], list[Array]]]:
        """Return the pairs' labels, and the linear predictors of one member and of its partner."""
        model, p = self.model, self._record.n_coefficients
        if exog is None:
            if partner is not None or offset is not None:
                raise ValueError("`partner` and `offset` describe new pairs, and need `exog`.")
            sample = model._require_data()
            places = sample.rows.extras["member"], sample.rows.groups

            def fitted(params: Array) -> list[Array]:
                eta = np.empty((2, self.n_clusters))
                eta[places] = NewData.of_sample(sample).linear(params[:p])
                return [eta[own], eta[1 - own]]

            return sample.labels["groups"], fitted
        unshared = model._sample.model_constants["unshared"]
        if partner is None and unshared:
            raise ValueError(
                f"The members differed in {', '.join(unshared)} in the fit. Give one member's rows "
                "in `exog`, and the other's in `partner`."
            )
        if offset is not None and not (isinstance(offset, tuple) and len(offset) == 2):
            raise ValueError("`offset` must be a tuple of two: that of `exog`, and of `partner`.")
        requests = []
        for rows, code, shift in zip(
            (exog, exog if partner is None else partner),
            (own, 1 - own),
            offset or (None, None),
            strict=True,
        ):
            # A label per row, since a lone one could be taken for the name of a column.
            by_formula = transform and model._sample.design is not None
            count = len(Table(rows) if by_formula else table_of_matrix(rows, model._sample))
            given = {"offset": shift, "member": [model._members[code]] * count}
            requests.append(Request.read(model, rows, transform, "linear", None, 0.5, False, given))
        indexes = [request.new.index for request in requests]
        if len(indexes[0]) != len(indexes[1]):
            raise ValueError(
                f"`exog` has {len(indexes[0])} rows and `partner` {len(indexes[1])}. Each needs "
                "one for every pair, in the same order."
            )
        return indexes[0], lambda b: [r.reported(r.new.linear(b[:p]))[:, 0] for r in requests]

    def _cumhaz(self, params: Array, code: int, eta: Array, times: Array) -> Array:
        with np.errstate(divide="ignore"):
            z = self.model._shapes(params)[code] * (np.log(times) - eta[:, None])
        return np.exp(np.clip(z, *_LOG_HAZARD_RANGE))

    @np.errstate(all="ignore")
    def _given_partner(self, params: Array, a: Array, b: Array, status: Array) -> Array:
        """Return log S at cumulative hazard a, given the partner's b. The copulas are symmetric."""
        shape = a.shape
        a, b, status = (values.ravel() for values in np.broadcast_arrays(a, b, status))
        log_survival = -a
        for block in row_blocks(len(a)):
            log_survival[block] += self.model._copula.terms(
                a[block], b[block], 0.0, status[block], params[-1]
            ).value
        return np.minimum(log_survival, 0.0).reshape(shape)

    def _is_labelled(self, exog: Any) -> bool:
        return self.model._sample.labelled or isinstance(exog, pd.DataFrame)


def _by_pair(values: Any, index: pd.Index, what: str) -> pd.Series:
    """Read one value, or one for each pair."""
    values = [values] * len(index) if np.ndim(values) == 0 else values
    return Table(pd.DataFrame(index=index)).per_row(values, what)
