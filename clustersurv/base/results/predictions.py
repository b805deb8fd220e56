"""Predictions for fitted or new rows, with delta-method limits."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...core.arrays import Array
from ...core.cox.baseline import StepBaseline
from ...core.parametric.curves import Curves
from ...core.risk_sets import tie_upper_limit
from ...exceptions import DataWarning, warn
from ...formula.columns.values import as_numbers
from ...formula.new_data import NewData
from ..prediction.request import Request, read_times
from ..requirements import check_alpha
from .fitted import Fitted

if TYPE_CHECKING:
    pass

_STEP = 1e-4


def read_breaks(breaks: Any) -> Array:
    """Read the times that cut follow-up into intervals. Zero and infinity go without saying."""
    if np.ndim(breaks) != 1:
        raise ValueError("`breaks` must be a flat list of times, as in `breaks=[30, 60]`.")
    values = as_numbers(pd.Series(list(breaks), dtype=object), "`breaks`")
    if not ((values >= 0).all() and (values[1:] > tie_upper_limit(values[:-1])).all()):
        raise ValueError("`breaks` must be increasing times, none negative or missing.")
    return values[(values > 0) & np.isfinite(values)]


def warn_of_origin() -> None:
    """Say that a baseline cannot be held in floating point."""
    warn(
        "x = 0 is out of range: it is so far from the fitted covariates that the baseline there "
        "overflows or underflows, or is undefined. Centre the covariates, as in `center(x)`, or "
        "call `predict` with which='cumhaz' at values that occur.",
        DataWarning,
    )


@np.errstate(all="ignore")
def cumhaz_at_origin(curves: Any, rows: Array, times: Array) -> Array:
    """Evaluate curves at x = 0, with a warning if that is out of range."""
    cumhaz, later = curves.cumhaz(rows, times), times > 0
    lost = curves.far_rows[rows].any()
    if isinstance(curves, Curves) and later.any():
        lost |= not np.isfinite(cumhaz[later]).all() or not cumhaz[later].any()
    # The cumulative hazard at time zero is right in any case.
    if lost and later.any():
        warn_of_origin()
    return cumhaz


class Prediction:
    """Predicted values with their standard errors and limits.

    Attributes
    ----------
    predicted, se : Series or DataFrame
        Shaped as ``predict`` shapes them.
    """

    def __init__(
        self,
        request: Request,
        values: Array,
        spread: Array,
        critical: Callable[[float], float],
        limits: Callable[[float], Array] | None = None,
    ) -> None:
        self._request = request
        self._values = values
        self._line = request.to_interval_scale(values)
        # A curve at time zero is known exactly, though its log is infinite.
        exact = np.isinf(self._line) & np.isfinite(values) | (request.points == 0) & (
            values == 0
        ) & (not request.unbounded)
        self._spread = np.where(exact, 0.0, spread)
        self._critical = critical
        self._limits = limits  # for a quantity whose limits are not symmetric on any scale
        with np.errstate(invalid="ignore"):
            self._se = np.abs(self._shifted(_STEP) - self._shifted(-_STEP)) / (2 * _STEP)
        self.predicted = request.shaped(values)
        self.se = request.labelled_as(self._se.copy())

    def _shifted(self, errors: float) -> Array:
        with np.errstate(all="ignore"):
            moved = self._request.from_interval_scale(self._line + errors * self._spread)
        return self._request.reported(np.where(self._spread == 0, self._values, moved))

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return the lower and upper limits, in the order of ``summary_frame``'s rows."""
        check_alpha(alpha)
        critical = self._critical(alpha)
        if self._limits is not None:
            with np.errstate(all="ignore"):
                limits = self._limits(critical)
            return np.column_stack([self._request.reported(end).ravel() for end in limits.T])
        ends = [self._shifted(sign * critical).ravel() for sign in (-1, 1)]
        return np.column_stack(ends[::-1] if self._request.which == "survival" else ends)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``predicted``, ``se``, ``ci_lower`` and ``ci_upper``, by row and then by time."""
        index, grid = self._request.new.index, self._request.grid
        if grid is not None:
            repeated = index.repeat(len(grid))
            levels = [repeated.get_level_values(i) for i in range(index.nlevels)]
            points = pd.Index(np.tile(grid, len(index)), name=grid.name)
            index = pd.MultiIndex.from_arrays([*levels, points])
        predicted = self._request.reported(self._values).ravel()
        table = np.column_stack([predicted, self._se.ravel(), self.conf_int(alpha)])
        return pd.DataFrame(table, index, columns=["predicted", "se", "ci_lower", "ci_upper"])


class Predictions(Fitted):
    """Predicted curves, quantiles and restricted means."""

    def predict(
        self,
        exog: Any = None,
        transform: bool = True,
        *,
        which: str = "linear",
        times: Any = None,
        q: Any = 0.5,
        conditional: bool = False,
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
        which : {"linear", "survival", "cumhaz", "hazard", "quantile", "rmst"}
            "linear" includes the intercept and any offset. "rmst" is the mean time restricted
            to ``times``. Curves start at time zero, with the row's covariates held constant.
            A term computed from the response's time, such as ``x:np.log(time)``, moves along them.
        times : array_like, optional
            Where to evaluate a curve. The fitted rows default to their own times.
        q : float or array_like
            For "quantile", the share that has had the event.
        conditional : bool
            By default a frailty model averages over all clusters. If true, it averages over what
            is known of the row's own cluster, which must be one of those fitted.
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
        given = {"offset": offset, "strata": strata, "groups": groups, "member": member}
        request = self._request(exog, transform, which, times, q, conditional, given)
        with np.errstate(all="ignore"):
            return request.shaped(self._predict(request, conditional))

    def get_prediction(
        self,
        exog: Any = None,
        transform: bool = True,
        *,
        which: str = "linear",
        times: Any = None,
        q: Any = 0.5,
        conditional: bool = False,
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
        given = {"offset": offset, "strata": strata, "groups": groups, "member": member}
        request = self._request(exog, transform, which, times, q, conditional, given)
        with np.errstate(all="ignore"):
            values = self._predict(request, conditional)
            return self._prediction(replace(request, warns=False), values, conditional)

    def _request(self, *arguments: Any) -> Request:
        steps = [v for v in self._cache.values() if isinstance(v, StepBaseline)]
        times = np.unique(steps[0].times) if steps and self.model.nobs == 0 else None
        return Request.read(self.model, *arguments, event_times=times)  # type: ignore[misc]

    def _prediction(self, request: Request, values: Array, conditional: bool) -> Prediction:
        spread = np.sqrt(self._delta_variance(request, conditional))
        return Prediction(request, values, spread, self._critical_value)

    @property
    def fittedvalues(self) -> Any:
        """The linear predictor of the fitted rows."""
        return self.predict()

    def _predict(self, request: Request, conditional: bool) -> Array:
        effects = self._own_effects() if conditional else self.model._prior(self.params)
        return request.evaluate(self.model, self.params, effects)

    def _delta_variance(self, request: Request, conditional: bool) -> Array:
        """Differentiate along directions that together make up the covariance."""
        model, new = self.model, request.new

        def line(params: Array) -> Array:
            effects = model._posterior(params) if conditional else model._prior(params)
            return request.to_interval_scale(request.evaluate(model, params, effects))

        variance = np.zeros(len(request.rows))
        if not np.isfinite(self.cov_params_default).all():
            return variance * np.nan
        positive = self._estimate.positive & (self.params > 0)
        for direction in _square_root(self.cov_params_default).T:
            relative = np.abs(direction[positive] / self.params[positive])
            moved = np.abs(direction[: len(new.exog)] @ new.exog)
            step = _STEP / max(1.0, relative.max(initial=0.0), moved.max(initial=0.0) / 100)
            ends = [line(self.params + sign * step * direction) for sign in (1, -1)]
            variance += ((ends[0] - ends[1]) / (2 * step)) ** 2
        if conditional:
            effects = self._own_effects()
            shift = _STEP * np.sqrt(effects.shift_moments()[1][new.groups])
            offset = 0.0 if new.offset is None else new.offset
            shifted = [
                replace(request, new=replace(new, offset=offset + s)) for s in (shift, -shift)
            ]
            ends = [
                request.to_interval_scale(r.evaluate(model, self.params, effects)) for r in shifted
            ]
            variance += ((ends[0] - ends[1]) / (2 * _STEP)) ** 2
        return variance

    def baseline(self, times: Any = None) -> pd.DataFrame:
        """Return the cumulative hazard and survival at x = 0, without offset or cluster effect.

        Parameters
        ----------
        times : array_like, optional
            By default, each stratum's event times.

        Returns
        -------
        DataFrame
            ``time``, ``cumhaz`` and ``survival``, after ``stratum`` if there are strata.
        """
        cells = self._baseline_cells(times)
        return self._baseline_frame(*cells, lambda new: self.model._curves(self.params, new, None))

    def _baseline_cells(self, times: Any) -> tuple[Array, Array]:
        """Return the stratum and the time of each row of the table."""
        if times is None:
            rows = self.model._require_data().rows
            own = np.zeros(len(rows)) if rows.strata is None else rows.strata
            cells = np.unique(np.column_stack([own, rows.point_times(1.0)])[rows.status], axis=0)
            return cells[:, 0].astype(np.intp), cells[:, 1]
        grid, count = read_times(times), self.model._sample.n_strata
        return np.repeat(np.arange(count), len(grid)), np.tile(grid, count)

    def _baseline_frame(
        self, strata: Array, points: Array, curves: Callable[[NewData], Any]
    ) -> pd.DataFrame:
        sample = self.model._sample
        labels, count = sample.labels.get("strata"), sample.n_strata
        exog = np.zeros((self._n_coefficients, count))
        intercepts = self.model._intercepts
        if sample.has_stratum_intercepts:
            exog[intercepts] = np.eye(count)
        elif intercepts and sample.rows.constant is not None:
            exog[intercepts] = 1 / sample.rows.constant[intercepts]
        codes = None if labels is None else np.arange(count)
        new = NewData(pd.RangeIndex(count), np.ones(count, dtype=bool), exog, strata=codes)
        with np.errstate(all="ignore"):
            cumhaz = cumhaz_at_origin(curves(new), strata, points)
        return self._by_stratum(
            strata, {"time": points, "cumhaz": cumhaz, "survival": np.exp(-cumhaz)}
        )

    def _by_stratum(self, strata: Array, columns: dict[str, Array]) -> pd.DataFrame:
        labels = self.model._sample.labels.get("strata")
        first = {} if labels is None else {"stratum": labels.to_flat_index()[strata]}
        return pd.DataFrame(first | columns)


def _square_root(covariance: Array) -> Array:
    """Return L with ``L @ L.T`` equal to the covariance, which may be singular."""
    scale = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    safe = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(safe, safe))
    kept = values > 1e-15
    return scale[:, None] * vectors[:, kept] * np.sqrt(values[kept])
