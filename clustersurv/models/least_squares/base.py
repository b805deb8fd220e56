"""What the Buckley-James models, and their results, share."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from ...base.bootstrap import bootstrap
from ...base.estimate import Caveat, Estimate, Solution
from ...base.model import SurvivalModel
from ...base.prediction.baselines import cumhaz_at_origin
from ...base.prediction.predictor import Predictor
from ...base.prediction.request import Request, read_times
from ...base.results.results import SurvivalResults
from ...base.saving.names import CacheKey
from ...base.traits import ModelTraits, Ratio
from ...core.arrays import Array, chunks
from ...core.cycles import Limit
from ...core.effects import EffectDistribution
from ...core.least_squares.buckley_james import CensoredRegression, ResidualTable
from ...core.least_squares.residual_curve import ResidualCurves
from ...core.rows import Rows
from ...exceptions import DataError
from ...formula.new_data import NewData
from ...formula.rank import check_with_constant
from ...formula.sample import Sample

LINKS = ("log", "identity")
_MAXITER = 500
_TOL = 1e-8
#: The summary mentions a residual curve that ends above this height.
_NOTABLE_TAIL = 0.05
#: A quantile has no limits if the curves of a larger share of the resamples never reach it.
_MOST_UNREACHED = 0.025
#: The resampled predictions that are held at once. More take another pass over the resamples.
_MOST_RESAMPLED = 20_000_000


class ResidualPredictor(Predictor):
    """Predicts by shifting the Kaplan-Meier curve of the residuals."""

    @property
    def _model(self) -> CensoredLeastSquares:
        assert isinstance(self.fit.model, CensoredLeastSquares)
        return self.fit.model

    def steps(self) -> list[tuple[Array, Array]]:
        """Return the residuals and their survival where each member's curve drops."""
        return self.fit.cached(
            CacheKey.RESIDUAL_CURVES, lambda: self._model._steps(self.fit.params)
        )

    def curves(self, new: NewData, effects: EffectDistribution | None) -> ResidualCurves:
        return self._model._shifted(self.steps(), self.fit.params, new)

    def curve_variance(self, request: Request, values: Array) -> Array:
        covariance, model = self.fit.covariance, self._model
        if covariance.replicates is None:
            raise ValueError(
                f"cov_type={covariance.kind!r} gives limits for which='linear' only, since it "
                "leaves out the error of the residuals' curve. For a curve with limits, fit with "
                "cov_type='bootstrap'."
            )
        rows, variance = model._require_data().rows, np.empty(len(values))
        n_boot = len(covariance.replicates) + covariance.n_failed
        for some in chunks(len(values), n_boot, _MOST_RESAMPLED):
            cells = replace(request, rows=request.rows[some], points=request.points[some])
            statistic = partial(model._for_refits()._resampled, self.fit.estimate, cells)
            variance[some] = _bootstrap_variance(
                cells, values[some], bootstrap(rows, statistic, n_boot=n_boot)[0]
            )
        return variance


def _bootstrap_variance(request: Request, values: Array, resampled: Array) -> Array:
    """Return the variance on the interval scale, from what ``_resampled`` gave."""
    if request.quantity.method == "quantile":
        scaled = request.to_interval_scale(resampled)
        unreached = np.isnan(scaled)
        # A resample whose curve ends too high has a late quantile: it takes the latest seen.
        scaled = np.where(unreached, np.fmax.reduce(scaled, axis=0), scaled)
        is_known = (unreached.mean(axis=0) <= _MOST_UNREACHED) & ~np.isnan(values)
        return np.where(is_known, scaled.var(axis=0, ddof=1), np.nan)
    # A resample's curve can be 0 or 1, where the interval scale is infinite.
    if request.quantity.method == "cumhaz":
        return np.exp(-resampled).var(axis=0, ddof=1) / (values * np.exp(-values)) ** 2
    times = request.points
    return resampled.var(axis=0, ddof=1) * (times / (values * (times - values))) ** 2


class BuckleyJamesResults(SurvivalResults):
    """The results of a Buckley-James fit. Curves come from the residuals' Kaplan-Meier curve."""

    model: CensoredLeastSquares
    _predictor_class = ResidualPredictor

    @property
    def cycle_period(self) -> Any:
        """The length of the cycle that was averaged: 1 at a fixed point, 0 without convergence.

        Members that are imputed separately have one each, in a tuple.

        Examples
        --------
        >>> import clustersurv as cs
        >>> stanford = cs.datasets.load("stanford")
        >>> res = cs.BuckleyJames.from_formula("time + status ~ age", stanford).fit(cov_type="bj")
        >>> res.cycle_period > 1
        True
        """
        periods = self._estimate.details["periods"]
        return periods[0] if len(periods) == 1 else tuple(periods)

    def _findings(self) -> list[tuple[str, str]]:
        periods, labels = self._estimate.details["periods"], self.model._member_prefixes
        endings = [
            prefix + {0: "not converged", 1: "a fixed point"}.get(n, f"the mean of a cycle of {n}")
            for prefix, n in zip(labels if len(periods) > 1 else [""], periods, strict=True)
        ]
        findings = [("Solution", "; ".join(endings))]
        steps = ResidualPredictor(self._record).steps()
        tails = [
            f"{prefix}{survival[-1]:.0%}"
            for prefix, (_, survival) in zip(labels, steps, strict=True)
            if survival[-1] > _NOTABLE_TAIL
        ]
        if tails:
            meaning = "of the errors lie beyond follow-up, so the intercept is a truncated mean"
            findings.append(("Unseen tail", f"{', '.join(tails)} {meaning}"))
        return findings

    def baseline(self, times: Any = None) -> pd.DataFrame:
        """Return the cumulative hazard and survival at x = 0, without any offset.

        Parameters
        ----------
        times : array_like, optional
            By default, the times at which the curve drops.

        Returns
        -------
        DataFrame
            ``time``, ``cumhaz`` and ``survival``, after ``member`` for pairs.

        Examples
        --------
        >>> import clustersurv as cs
        >>> stanford = cs.datasets.load("stanford")
        >>> res = cs.BuckleyJames.from_formula("time + status ~ age", stanford).fit(cov_type="bj")
        >>> res.baseline([100, 1000]).survival.round(2).tolist()
        [0.91, 0.6]
        """
        model, steps = self.model, ResidualPredictor(self._record).steps()
        levels = np.zeros(len(steps))
        if model._intercepts:
            columns = model._intercepts
            levels = self.params[columns] / np.asarray(model._sample.rows.constant)[columns]
        grids = []
        for level, (values, survival) in zip(levels, steps, strict=True):
            drops = level + values[np.diff(survival, prepend=1.0) < 0]
            own = np.exp(np.clip(drops, -700, 700)) if model._logged else drops
            grids.append(own if times is None else read_times(times, model._sample))
        codes = np.arange(len(steps))
        rows, points = np.repeat(codes, [len(grid) for grid in grids]), np.concatenate(grids)
        cumhaz = cumhaz_at_origin(ResidualCurves(steps, levels, codes, model._logged), rows, points)
        first = {"member": model._sample.labels["member"][rows]} if len(steps) > 1 else {}
        return pd.DataFrame(first | {"time": points, "cumhaz": cumhaz, "survival": np.exp(-cumhaz)})

    def _influence(self, kind: str, by_cluster: bool | None) -> Any:
        raise ValueError(
            f"A Buckley-James fit has no {kind} residuals, since its equations have no "
            "derivative. Use kind='martingale', or ParametricAFT."
        )


class CensoredLeastSquares(SurvivalModel):
    """A linear model for time or log time, whose errors have any one distribution."""

    _results_class: type[SurvivalResults] = BuckleyJamesResults
    #: The tolerance of a refit, which needs only to be small beside the sampling error.
    _resample_tol = 1e-5

    @property
    def _logged(self) -> bool:
        return self._options["link"] == "log"

    @property
    def _member_prefixes(self) -> list[str]:
        sample = self._sample
        return [f"{label}: " for label in sample.labels["member"]] if sample.by_member else [""]

    def _traits(self) -> ModelTraits:
        return replace(
            super()._traits(),
            has_likelihood=False,
            has_scores=False,
            has_row_scores=False,
            risk_sign=-1,
            allows_negative_times=not self._logged,
        )

    def _default_cov_type(self) -> str:
        return "bootstrap"

    def _ratios(self) -> dict[str, Ratio]:
        return {"time": Ratio(1)} if self._logged else {}

    def _check_times(self, sample: Sample) -> None:
        zero = sample.rows.time == 0
        if self._logged and zero.any():
            raise DataError(
                f"`{sample.time_name}` is zero in {sample.some_rows(zero)}, and the log link needs "
                "positive times. link='identity' takes zeros."
            )

    @staticmethod
    def _check_events_suffice(sample: Sample, rows: Rows, whose: str = "") -> None:
        """Refuse a coefficient that censored rows alone inform: any large value would solve."""
        try:
            check_with_constant(replace(sample, rows=rows.take(np.flatnonzero(rows.status))))
        except DataError as error:
            raise DataError(
                "The events must determine every coefficient, since censored rows give only a "
                f"lower bound. Among the {rows.status.sum()} rows with events{whose}: {error}"
            ) from None

    def _parts(self, rows: Rows) -> list[Rows]:
        """Split the rows into those that share coefficients and an error distribution."""
        return [rows]

    def _regressions(self, rows: Rows) -> list[CensoredRegression]:
        return [CensoredRegression(part, self._logged) for part in self._parts(rows)]

    def _iterate(
        self, parts: list[CensoredRegression], start: Array | None, maxiter: int, tol: float
    ) -> list[Limit]:
        """Iterate each regression to a fixed point or a cycle."""
        starts = self._split(start, len(parts))
        return [part.solve(own, maxiter, tol) for part, own in zip(parts, starts, strict=True)]

    @staticmethod
    def _split(params: Array | None, count: int) -> list[Any]:
        return [None] * count if params is None else list(params.reshape(count, -1))

    def _solve(
        self, rows: Rows, start: Array | None, maxiter: int | None, tol: float | None
    ) -> Solution:
        maxiter = _MAXITER if maxiter is None else maxiter
        if not isinstance(maxiter, Integral) or maxiter < 0:
            raise ValueError(f"maxiter must be a whole number from 0, not {maxiter!r}.")
        limits = self._iterate(
            self._regressions(rows), start, maxiter, _TOL if tol is None else tol
        )
        periods = [limit.period for limit in limits]
        params = np.concatenate([limit.point for limit in limits])
        return Solution(
            params,
            all(periods),
            max(limit.iterations for limit in limits),
            caveats=[] if all(periods) else [self._convergence_caveat(rows, params, maxiter)],
            details={"periods": periods},
        )

    def _convergence_caveat(self, rows: Rows, params: Array, maxiter: int) -> Caveat:
        """Name the coefficients through which one more step moves the fitted values most."""
        limits = self._iterate(self._regressions(rows), params, 1, 0.0)
        step = np.concatenate([limit.point for limit in limits]) - params
        moves = np.abs(step) * np.linalg.norm(rows.exog, axis=1)
        names = [f"`{self._sample.names[j]}`" for j in np.flatnonzero(moves >= 0.1 * moves.max())]
        message = (
            f"The fit did not converge: {maxiter} steps reached neither a fixed point nor a cycle, "
            f"and {', '.join(names)} still moved. The estimates are the mean over the last half of "
            "the steps. Raise `maxiter` or `tol`, or simplify the model."
        )
        return Caveat("convergence", message)

    def _refit(self, estimate: Estimate, rows: Rows) -> Array | None:
        # Solutions need not be unique, so each resample starts from its own least squares.
        limits = self._iterate(self._regressions(rows), None, _MAXITER, self._resample_tol)
        if not all(limit.period for limit in limits):
            return None
        return np.concatenate([limit.point for limit in limits])

    def _resampled(self, estimate: Estimate, request: Request, rows: Rows) -> Array | None:
        """Refit a resample and predict from it, with its curves held level after they end."""
        params = self._refit(estimate, rows)
        if params is None:
            return None
        end = 700.0 if self._logged else 1e300
        steps = [(np.append(v, end), np.append(s, s[-1])) for v, s in self._steps(params, rows)]
        return request.evaluate_curves(self._shifted(steps, params, request.new))

    def _tables(self, params: Array, rows: Rows | None = None) -> list[ResidualTable]:
        parts = self._regressions(self._require_data().rows if rows is None else rows)
        return [p.table_at(b) for p, b in zip(parts, self._split(params, len(parts)), strict=True)]

    def _steps(self, params: Array, rows: Rows | None = None) -> list[tuple[Array, Array]]:
        """Keep of each residual curve the points where it drops, and its end."""
        steps = []
        for table in self._tables(params, rows):
            kept = np.append(table.hazard[:-1] > 0, True)
            steps.append((table.values[kept], table.survival[kept]))
        return steps

    def _shifted(
        self, steps: list[tuple[Array, Array]], params: Array, new: NewData
    ) -> ResidualCurves:
        eta = new.linear(params)
        member = np.zeros(len(eta), dtype=np.intp) if new.member is None else new.member
        return ResidualCurves(steps, eta, member, self._logged)

    def _curves(
        self, params: Array, new: NewData, effects: EffectDistribution | None
    ) -> ResidualCurves:
        return self._shifted(self._steps(params), params, new)

    def _expected_events(self, params: Array) -> Array:
        # Nelson-Aalen, because minus the log of Kaplan-Meier is infinite at a last event.
        hazards = np.array([table.hazard.cumsum()[table.rank] for table in self._tables(params)])
        rows = self._sample.rows
        return hazards[rows.extras["member"], rows.clusters] if len(hazards) > 1 else hazards[0]
