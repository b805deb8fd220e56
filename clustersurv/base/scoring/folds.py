"""Folds of whole clusters, and the predictions for each from a fit to the others."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ...core.arrays import Array, unit_diagonal
from ...core.rows import Rows
from ...exceptions import DataError, collect_warnings, warn
from ...formula.columns.table import listing
from ...formula.columns.values import as_codes
from ...formula.new_data import NewData
from ...formula.reading import read_column
from ..covariance import find_estimator
from ..covariance.units import Units
from ..model import SurvivalModel
from ..record import record_of
from ..replicates import run_numbered
from .scored import Scored, Scoring, Target

#: Covariances that take no refits. A fold needs none, but a fit must have one.
_QUICK_COVARIANCES = ("nonrobust", "robust", "bj", "bennett")


def read_folds(scoring: Scoring, folds: Any, seed: Any) -> tuple[Array, pd.Index]:
    """Return each row's fold, and the folds' labels."""
    sample, units = scoring.sample, scoring.units
    if isinstance(folds, str) and folds == "clusters":
        if units is None:
            raise ValueError(
                "folds='clusters' needs a cluster after the bar of the formula. Give a number of "
                "folds, or the name of the column whose values are to be left out in turn."
            )
        labels = sample.labels["groups"] if scoring.groups is None else range(units.max() + 1)
        codes, labels = units, pd.Index(labels, tupleize_cols=False)
    elif isinstance(folds, str) or np.ndim(folds) == 1:
        codes, labels = as_codes(read_column(folds, sample, "`folds`"))
        if (codes < 0).any():
            raise DataError(f"`folds` is missing in {sample.some_rows(codes < 0)}.")
        if units is not None:
            own = np.empty(units.max() + 1, codes.dtype)
            own[units] = codes
            if (split := own[units] != codes).any():
                raise DataError(
                    f"`folds` must keep the {scoring.units_name} whole, but splits one at "
                    f"{sample.some_rows(split)}."
                )
    else:
        units = Units(sample, "", scoring.groups).of_rows
        count = int(units.max()) + 1
        if not isinstance(folds, Integral) or not 2 <= int(folds) <= count:
            raise ValueError(
                f"`folds` must be a whole number from 2 to the number of {scoring.units_name}, "
                f"{count}, or 'clusters', or a column's name; not {folds!r}."
            )
        codes = (np.random.default_rng(seed).permutation(count) % int(folds))[units]
        labels = pd.RangeIndex(1, int(folds) + 1)
    if len(labels) < 2:
        raise DataError("Cross-validation needs at least two folds, and there is one.")
    if labels.dtype.kind == "f" and ((labels % 1 == 0) & (np.abs(labels) < 1e15)).all():
        labels = labels.astype(np.int64)  # codes with a gap are read as floats
    return codes, labels


def _rank(exog: Array) -> int:
    """Return the rank of the columns beside a constant."""
    if len(exog) == 0:
        return 0
    centred = exog - exog[:, :1]
    return int(np.linalg.matrix_rank(unit_diagonal(centred @ centred.T)[0], 1e-11, hermitian=True))


@dataclass(frozen=True)
class _HeldOut:
    """Fits without one fold, and predicts for it. Returns the reason, as text, if it cannot."""

    model: SurvivalModel  # without rows, so that it can go to another process
    rows: Rows
    new: NewData
    folds: Array
    target: Target
    constraints: tuple[Array, Array]
    cov_type: str
    settings: dict[str, Any]
    rank: int

    def __call__(self, fold: int) -> tuple[Array, Array, bool] | str:
        held = np.flatnonzero(self.folds == fold)
        rows = self.rows.take(np.flatnonzero(self.folds != fold))
        if not rows.status.any():
            return "The other rows have no events."
        if _rank(rows.exog) < self.rank:
            return (
                "A coefficient cannot be estimated from the other rows, as when a level occurs in "
                "this fold alone. Merge rare levels, or remove the term."
            )
        if len(self.target.times) and rows.strata is not None:
            known = rows.strata[rows.status]
            if not np.isin(self.rows.stratum_codes[held], known).all():
                return (
                    "One of its strata has no events in the other rows, and so no baseline. "
                    "Remove `strata()` from the formula, or leave out `times`."
                )
        try:
            with collect_warnings():
                return self._predict(self._fit(rows), held)
        except (DataError, np.linalg.LinAlgError) as error:
            return str(error)

    def _fit(self, rows: Rows) -> Any:
        sample = self.model._sample
        labels = dict(sample.labels)
        if rows.groups is not None:
            used, codes = np.unique(rows.groups, return_inverse=True)
            rows, labels["groups"] = replace(rows, groups=codes), labels["groups"][used]
        sample = replace(sample, rows=rows, labels=labels, index=pd.RangeIndex(len(rows)))
        model = self.model._with_sample(sample)
        return model._fit(self.constraints, cov_type=self.cov_type, **self.settings)

    def _predict(self, results: Any, held: Array) -> tuple[Array, Array, bool]:
        fit, new = record_of(results), self.new.take(held)
        new = replace(new, index=new.index[held], complete=new.complete[held])
        linear, risks = self.target.predict(results, new)
        # Rows of different folds are compared, so each fit's level is taken out. Otherwise the
        # measures would depend on where a covariate has its zero.
        level = np.average(self.target.linear(fit, self.new), weights=self.rows.case_weights)
        return linear - level, risks, fit.failed or bool(fit.estimate.diverging.any())


def _quick_covariance(model: SurvivalModel) -> str:
    for name in _QUICK_COVARIANCES:
        try:
            return find_estimator(model, name).name
        except ValueError:
            continue
    return model._default_cov_type()


def held_out(
    scoring: Scoring, folds: Array, labels: pd.Index, n_jobs: int | None, progress: bool | None
) -> tuple[Scored, list[str]]:
    """Return every row's predictions from the fit without its fold, and the text of any warning."""
    fit, rows, target = scoring.fit, scoring.sample.rows, scoring.target
    model = fit.model
    assert isinstance(model, SurvivalModel)
    # What the whole fit cannot predict is refused in its own words, before any refit.
    with collect_warnings():
        target.predict(scoring.results, _first_row(scoring.new))
    settings = {name: fit.estimate.settings.get(name) for name in ("maxiter", "tol")}
    options = fit.estimate.constraints, _quick_covariance(model), settings, _rank(rows.exog)
    task = _HeldOut(model._for_refits(), rows, scoring.new, folds, target, *options)
    linear, risks = np.empty(len(rows)), np.empty((len(target.times), len(rows)))
    doubtful = np.zeros(len(labels), dtype=bool)
    for fold, found in enumerate(run_numbered(task, len(labels), n_jobs, progress, "Folds")):
        if isinstance(found, str):
            raise DataError(
                f"{scoring.model_name} cannot predict for fold {listing(labels[[fold]])} from the "
                f"other folds. {found}"
            )
        held = folds == fold
        linear[held], risks[:, held], doubtful[fold] = found
    notes = []
    if doubtful.any():
        notes.append(
            f"Without each of the folds {listing(labels[doubtful])}, the fit did not converge or a "
            "coefficient is infinite. Their predictions are scored as they are. Simplify the model."
        )
        warn(notes[0], ConvergenceWarning)
    return scoring.scored(linear, risks), notes


def _first_row(new: NewData) -> NewData:
    return replace(new.take(slice(1)), index=new.index[:1], complete=new.complete[:1])
