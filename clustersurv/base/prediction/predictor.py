"""A fit's predicted values and their variances."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from ...core.arrays import Array, unit_diagonal
from ...core.cox.baseline import StepBaseline
from ...core.effects import EffectDistribution
from ...core.nonparametric.turnbull import Masses
from ...core.small_sample import Satterthwaite
from ...formula.new_data import NewData
from ..record import FitRecord
from ..traits import SurvivalCurves
from .averages import Average, Averaging, RowPredictions
from .prediction import Prediction
from .request import Request

_STEP = 1e-4


@dataclass(frozen=True)
class Predictor:
    """Predicts from curves that the parameters determine, with delta-method variances.

    A model whose curves also depend on an estimated baseline has a subclass, which overrides
    ``curves``, ``curve_variance`` and ``average``. Its results class names it in
    ``_predictor_class``.
    """

    #: Whether the curves are undetermined inside some intervals of time.
    has_cells: ClassVar[bool] = False
    fit: FitRecord
    conditional: bool = False  # on each row's own cluster, in a model with a random effect
    cause: int | None = None  # its code, if the user named one

    def curves(self, new: NewData, effects: EffectDistribution | None) -> SurvivalCurves:
        """Return the curves of new rows at the estimate, averaged over any ``effects``."""
        return self.fit.model._curves(self.fit.params, new, effects)

    def point_curves(self, new: NewData) -> SurvivalCurves:
        """Return the curves for their values alone, without the cost of preparing any errors."""
        return self.curves(new, self.effects())

    def step_baseline(self) -> StepBaseline | None:
        """Return the baseline hazard if it is a step function, from the cache if it is there."""
        return None

    def cells(self, new: NewData) -> list[Masses]:
        """Return each row's distribution, if ``has_cells``."""
        raise NotImplementedError

    def store_baseline(self) -> None:
        """Cache what ``curves`` needs from the rows, which are about to be removed."""
        self.step_baseline()

    def curve_variance(self, request: Request, values: Array) -> Array:
        """Return each cell's variance on the interval scale, for a quantity of the curves."""
        return self._delta_variance(request)

    def effects(self) -> EffectDistribution | None:
        """Return the distribution over which the curves are averaged."""
        return self.fit.posterior() if self.conditional else self.fit.model._prior(self.fit.params)

    def request(
        self, exog: Any, transform: bool, which: str, times: Any, q: Any, given: dict[str, Any]
    ) -> Request:
        """Check the arguments of ``predict``, and build the rows."""
        baseline = None if len(self.fit.sample) else self.step_baseline()
        events = None if baseline is None else np.unique(baseline.times)
        arguments = exog, transform, which, times, q, self.conditional, given, events
        return Request.read(self.fit.model, *arguments)

    def evaluate(
        self, request: Request, params: Array, effects: EffectDistribution | None
    ) -> Array:
        """Return each cell's value at any parameters."""
        return request.evaluate(self.fit.model, params, effects)

    @np.errstate(all="ignore")
    def values(self, request: Request) -> Array:
        """Return each cell's value, before ``Quantity.reported``."""
        if request.quantity.method is None:
            return self.evaluate(request, self.fit.params, self.effects())
        return request.evaluate_curves(self.curves(request.new, self.effects()))

    def prediction(self, request: Request, values: Array) -> Prediction:
        """Return the values with their standard errors."""
        if request.quantity.method is None:
            variance = self._delta_variance(request)
        else:
            variance = self.curve_variance(request, values)
        return Prediction(request, values, np.sqrt(variance), self.df(request))

    def check_average(self, which: str) -> None:
        """Refuse a quantity that ``average`` cannot give."""
        name, kind = type(self.fit.model).__name__, type(self)
        if self.fit.cluster_role == "matched":
            raise ValueError(
                f"{name} has no baseline, since each set's own level cancels, so it has no curves "
                "to standardize. Fit CoxPH, FrailtyPH or FrailtyAFT."
            )
        # The gradient of the curves alone would leave out the error of an estimated baseline.
        if kind.average is Predictor.average and kind.curves is not Predictor.curves:
            raise ValueError(f"{name} has no `standardize`. Fit CoxPH or a parametric model.")
        if which in ("incidence", "time_lost") and not self.fit.model._accepts.causes:
            raise ValueError(
                f"{name} has one kind of event, so it has no which={which!r}. Use which='risk' or "
                "which='rmst', or with competing events fit FineGray or CauseSpecificCox."
            )

    def average(self, task: Averaging) -> Average:
        """Return each row's prediction, and the derivatives of their weighted average."""
        fit, model = self.fit, self.fit.model
        rows = RowPredictions(self.curves(task.new, self.effects()), task)
        by_row, covariance = rows.fitted, task.dfbeta @ task.dfbeta.T
        if not np.isfinite(covariance).all():
            return Average(by_row, np.full((len(task.times), len(covariance)), np.nan))

        def mean(params: Array) -> Array:
            moved = model._curves(params, task.new, model._prior(params))
            only_eta = np.array_equal(params[p:], fit.params[p:])
            return (rows.of(moved, only_eta) - by_row) @ task.weights

        # Steps along a square root of the covariance keep their precision under collinearity.
        # The coefficients move apart from the other parameters, which is cheaper.
        p = fit.n_coefficients
        covariance[:p, p:] = covariance[p:, :p] = 0.0
        root, scale = square_root(covariance), unit_diagonal(covariance)[1]
        slopes = np.zeros((len(task.times), root.shape[1]))
        for j, direction in enumerate(root.T):
            slopes[:, j] = self._along(mean, direction, task.new.exog)
        scaled = root / scale[:, None]  # its columns are orthogonal
        return Average(by_row, slopes / np.sum(scaled**2, axis=0) @ scaled.T / scale)

    def df(self, request: Request) -> Array | float:
        """Return each cell's degrees of freedom: those of its gradient, as a hypothesis."""
        fit = self.fit
        if not (fit.use_t and isinstance(fit.covariance.df, Satterthwaite)):
            return fit.df
        baseline = None if request.quantity.method is None else self.step_baseline()
        if baseline is not None:
            return self._df_about(request, baseline.centres)
        se = np.sqrt(np.diag(fit.covariance.matrix))
        gradients = np.zeros((len(request.rows), len(se)))
        for j in np.flatnonzero(se > 0):
            gradients[:, j] = self._derivative(request, np.diag(se)[j]) / se[j]
        # A curve at time zero has no gradient, and needs no degrees of freedom.
        gradients[~np.isfinite(gradients).all(axis=1)] = 0.0
        return np.where(gradients.any(axis=1), fit.curve_df(gradients, None), np.inf)

    def _df_about(self, request: Request, centres: Array) -> Array:
        """Take the log cumulative hazard as a stratum's level plus the centred linear predictor."""
        fit, new = self.fit, request.new
        strata = np.zeros(new.exog.shape[1], np.intp) if new.strata is None else new.strata
        gradients = np.zeros((len(strata), len(fit.params)))
        gradients[:, : len(new.exog)] = (new.exog - centres[:, strata]).T
        return np.asarray(fit.curve_df(gradients, strata))[request.rows]

    def _derivative(self, request: Request, direction: Array) -> Array:
        """Differentiate each cell, on the interval scale, along a change of the parameters."""
        model, exog = self.fit.model, request.new.exog

        def scaled(params: Array) -> Array:
            effects = model._posterior(params) if self.conditional else model._prior(params)
            return request.to_interval_scale(self.evaluate(request, params, effects))

        return self._along(scaled, direction, exog)

    def _along(self, function: Callable[[Array], Array], direction: Array, exog: Array) -> Array:
        """Differentiate a function of the parameters, by a step that suits the rows ``exog``."""
        fit = self.fit
        positive = fit.estimate.positive & (fit.params > 0)
        relative = np.abs(direction[positive] / fit.params[positive])
        moved = np.abs(direction[: len(exog)] @ exog)
        step = _STEP / max(1.0, relative.max(initial=0.0), moved.max(initial=0.0) / 100)
        ends = [function(fit.params + sign * step * direction) for sign in (1, -1)]
        return (ends[0] - ends[1]) / (2 * step)

    def _delta_variance(self, request: Request) -> Array:
        """Return g' V g for each cell, by central differences along a square root of V."""
        fit, new = self.fit, request.new
        variance = np.zeros(len(request.rows))
        if not np.isfinite(fit.covariance.matrix).all():
            return variance * np.nan
        for direction in square_root(fit.covariance.matrix).T:
            variance += self._derivative(request, direction) ** 2
        if self.conditional:
            effects = fit.posterior()
            own, clusters = effects.of_rows(new.groups, new.random)
            shift = _STEP * np.sqrt(own.shift_moments()[1][clusters])
            offset = 0.0 if new.offset is None else new.offset
            shifted = [
                replace(request, new=replace(new, offset=offset + s)) for s in (shift, -shift)
            ]
            ends = [
                request.to_interval_scale(self.evaluate(r, fit.params, effects)) for r in shifted
            ]
            variance += ((ends[0] - ends[1]) / (2 * _STEP)) ** 2
        return variance


def square_root(covariance: Array) -> Array:
    """Return L with ``L @ L.T`` equal to the covariance, which may be singular."""
    scale = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    safe = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(safe, safe))
    kept = values > 1e-15
    return scale[:, None] * vectors[:, kept] * np.sqrt(values[kept])
