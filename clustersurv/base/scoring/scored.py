"""Predictions for rows whose outcomes are known."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...core.arrays import Array
from ...core.competing.curves import CauseCurves
from ...core.memory import check_grid
from ...core.parametric.links import LOG
from ...core.rows import Rows
from ...exceptions import DataError, DataWarning, warn
from ...formula.columns.values import label_text
from ...formula.new_data import NewData
from ...formula.reading import read_formula
from ..postestimation.outcomes import complete_outcomes, read_outcomes
from ..prediction.predictor import Predictor
from ..prediction.request import Request, read_times
from ..record import FitRecord, record_of
from ..requirements import weights_count_copies
from ..traits import Ratio, SurvivalCurves


@dataclass(frozen=True)
class Scored:
    """Outcomes and predictions, with the rows along the last axis.

    ``rows.status`` marks the events of the cause that is scored, and ``rows.strata`` the rows that
    are compared with one another.
    """

    rows: Rows
    linear: Array  # larger if the event comes sooner
    risks: Array  # (times, rows)
    units: Array | None  # codes of the independent units, unless these are the rows
    is_repeated: bool  # whether a weight counts independent copies of its unit
    is_subdistribution: bool
    is_matched: bool = False  # whether rows are compared within sets, which are weighted whole

    @property
    def ended(self) -> Array:
        """Mask of the rows with an event of any cause."""
        return self.rows.status if self.rows.cause is None else self.rows.cause > 0

    def take(self, chosen: Array) -> Scored:
        """Select rows."""
        units = self.units
        return replace(
            self,
            rows=self.rows.take(chosen),
            linear=self.linear[chosen],
            risks=self.risks[:, chosen],
            units=None if units is None else np.unique(units[chosen], return_inverse=True)[1],
        )


@dataclass(frozen=True)
class Target:
    """What is predicted: the linear predictor, and the risks of one cause by some times."""

    times: Array
    cause: Any  # its label, under competing risks
    which: str

    def predict(self, results: Any, new: NewData) -> tuple[Array, Array]:
        """Return the linear predictor of the rows, and their population-averaged risks."""
        predictor: Predictor = results._predictor(False, self.cause)
        risks = np.empty((0, new.exog.shape[1]))
        if len(self.times):
            with np.errstate(all="ignore"):
                risks = self._risks(predictor.point_curves(new), new)
        return self.linear(predictor.fit, new), risks

    def _risks(self, curves: SurvivalCurves, new: NewData) -> Array:
        if isinstance(curves, CauseCurves) and not curves.far_rows.any():
            return curves.risks(self.times)
        n, count = new.exog.shape[1], len(self.times)
        cells = np.tile(np.arange(n), count), np.repeat(self.times, n)
        request = Request(new, self.which, None, *cells, False, False)
        return -np.expm1(-request.evaluate_curves(curves)).reshape(count, n)

    def linear(self, fit: FitRecord, new: NewData) -> Array:
        """Return the linear predictor, with the sign that makes it rise with the risk."""
        count = len(new.exog)
        first = (fit.sample.cause_code(self.cause) - 1) * count if fit.sample.by_cause else 0
        return fit.traits.risk_sign * new.linear(fit.params[first : first + count])


class Scoring:
    """A fit and the rows on which it is to be scored, checked."""

    def __init__(
        self,
        results: Any,
        who: str,
        times: Any,
        cause: Any,
        data: Any = None,
        weights: Any = None,
        namespace: Mapping[str, Any] | None = None,
    ) -> None:
        fit = self.fit = record_of(results)
        model, self.results, self.who = fit.model, results, who
        self.model_name, self.title = type(model).__name__, model._title()
        if fit.traits.has_mean_count or fit.sample.parts is not None:
            raise ValueError(
                f"{self.model_name} models recurrent events, and {who} scores the risk of one "
                "event. Fit CoxPH or FineGray to each subject's first event."
            )
        if cause is not None and not model._accepts.causes:
            raise ValueError("`cause` is for FineGray and CauseSpecificCox, which have several.")
        has_times = times is not None and np.size(times)
        grid = np.unique(read_times(times, fit.sample)) if has_times else np.zeros(0)
        if model._accepts.causes:
            code = fit.sample.cause_code(model._options.get("cause") if cause is None else cause)
            cause = fit.sample.labels["cause"].tolist()[code - 1]
        self.target = Target(grid, cause, "survival" if cause is None else "incidence")
        self._check_model()
        if data is None and weights is not None:
            raise ValueError("`weights` is for new rows, given in `data`.")
        if data is None:
            self.sample = fit.require_data()
            self._check_outcomes()
            self.new = self._request(None)
        else:
            read = partial(
                read_formula,
                namespace={} if namespace is None else namespace,
                causes=model._causes(model._options),
            )
            self.sample = read_outcomes(fit.sample, data, weights, read, who)
            self._check_outcomes()
            self._read_new(data)
        check_grid(len(self.sample), "rows", len(grid), 8)
        self.groups = fit.covariance.groups if data is None else None

    def _check_model(self) -> None:
        if not len(self.target.times):
            return
        if self.fit.cluster_role == "matched":
            raise ValueError(
                f"{self.model_name} has no baseline, since each set's own level cancels, so it "
                "predicts no risks. Leave out `times` for the concordance and the slope within "
                "sets, or fit CoxPH or FrailtyCox."
            )
        if "grid" in self.fit.sample.model_constants:
            raise ValueError(
                f"A term of this {self.model_name} changes with time, and {self.who} scores risks "
                "from covariates that stay as they were at time zero. Leave out `times`."
            )

    def _check_outcomes(self) -> None:
        sample, rows = self.sample, self.sample.rows
        if rows.upper is not None:
            raise DataError(
                f"{self.who} needs exact or right-censored times, and this {self.model_name} is "
                f"given intervals ({sample.some_rows(rows.bounded)}), which hide the order of the "
                "events and who has had one by a given time."
            )
        if len(self.target.times) and rows.entry_times.any():
            raise DataError(
                f"A risk by a given time is scored on subjects followed from time zero, but "
                f"{sample.some_rows(rows.entry_times > 0)} start later. Leave out `times` for the "
                "concordance and the slope, which allow for delayed entry and start-stop rows."
            )

    def _request(self, data: Any) -> NewData:
        """Build the design as ``predict`` would, so that a model can refuse what it lacks."""
        target = self.target
        predictor = self.results._predictor(False, target.cause)
        if self.fit.traits.is_subdistribution or len(target.times):
            return predictor.request(data, True, target.which, [0.0], 0.5, {}).new
        return predictor.request(data, True, "linear", None, 0.5, {}).new

    def _read_new(self, data: Any) -> None:
        new = self._request(data)
        self.sample = complete_outcomes(self.fit, self.sample, new.complete, self.who)
        if len(self.sample) < len(new.index):
            new = new.take((np.cumsum(new.complete) - 1)[self.sample.positions])
        self.new = replace(new, index=self.sample.index, complete=np.ones(len(self.sample), bool))

    @property
    def units(self) -> Array | None:
        """Each row's independent unit, or None if there are no clusters."""
        rows = self.sample.rows
        return rows.groups if self.groups is None else self.groups[rows.clusters]

    @property
    def units_name(self) -> str:
        """What the units are, in the plural."""
        if self.groups is not None:
            return "groups of the fit's covariance"
        return "rows" if self.units is None else f"clusters of {self.sample.cluster_name}"

    @property
    def facts(self) -> list[list[str]]:
        """The lines at the head of a summary."""
        facts = [["Model", self.title]]
        facts += [["Formula", self.fit.sample.formula]] if self.fit.sample.formula else []
        facts += [["Rows", f"{len(self.sample)} ({self.sample.dropped_text})"]]
        cause = self.target.cause
        return facts + [["Cause", label_text(cause)]] * (cause is not None)

    @property
    def notes(self) -> list[str]:
        """Say how the measures are to be read in this model."""
        fit, notes = self.fit, []
        if fit.cluster_role == "matched" or self.sample.rows.strata is not None:
            where = "matched sets" if fit.cluster_role == "matched" else "strata"
            notes.append(f"The concordance and the slope compare rows within {where}.")
        if fit.traits.is_subdistribution:
            notes.append(
                "In the concordance a row with a competing event never has this one. The slope is "
                "that of a Fine-Gray fit."
            )
        elif fit.sample.by_cause:
            notes.append(
                "The concordance and the slope concern the hazard of this cause, with the others "
                "censored."
            )
        is_hazard = fit.model._ratios().get("hazard") == Ratio(1) and fit.link == LOG
        if fit.effect is not None or not (is_hazard or fit.traits.is_subdistribution):
            notes.append(
                "This linear predictor is not the log of a population-averaged hazard ratio, so "
                "the slope of a true model need not be 1."
                + " Compare it with the apparent slope."
                * (fit.sample.rows.upper is None)
            )
        if not fit.traits.has_independent_clusters:
            notes.append(
                f"The {self.units_name} are taken as independent, although other random effects "
                "link them."
            )
        return notes

    def scored(self, linear: Array, risks: Array) -> Scored:
        """Set predictions beside the outcomes."""
        fit, sample = self.fit, self.sample
        rows = replace(sample.rows.without_covariates(), extras={}, offset=None, random=None)
        if rows.cause is not None:
            rows = replace(rows, status=rows.cause == sample.cause_code(self.target.cause))
        if not rows.status.any():
            raise DataError(f"These rows have no events, so {self.who} has nothing to score.")
        if fit.cluster_role == "matched":
            rows = replace(rows, strata=rows.sets)
        reason, remedy = "beyond the follow-up of the rows it was fitted to", "earlier `times`"
        if fit.sample.rows.upper is not None:  # of fits to intervals, only IntervalCox has gaps
            reason = "inside a cell of its baseline, or beyond the last"
            other = "ParametricPH" if fit.effect is None else "FrailtyPH"
            if "odds" in fit.model._ratios():
                other = "ParametricAFT with dist='loglogistic'"
            remedy = f"`times` at the ends of the cells in `baseline()`, or fit {other}"
        for time, missing in zip(self.target.times, np.isnan(risks), strict=True):
            if missing.any():
                warn(
                    f"The model predicts no risk at time {time:g} for {sample.some_rows(missing)}, "
                    f"as {reason}, so the measures at that time are NaN. Choose {remedy}.",
                    DataWarning,
                )
        is_repeated = self.groups is None and weights_count_copies(sample, fit.model._accepts)
        is_matched = fit.cluster_role == "matched" and fit.model._accepts.weights == "cluster"
        kinds = is_repeated, fit.traits.is_subdistribution, is_matched
        return Scored(rows, linear, risks, self.units, *kinds)

    @property
    def index(self) -> pd.Index:
        """The labels of the rows that are scored."""
        return self.sample.index
