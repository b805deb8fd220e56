"""How well a fit predicts: on its own rows, on new ones, or by cross-validation."""

from __future__ import annotations

from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from ..base.report import Grid, Report, Summarised, limit_names, number
from ..base.requirements import check_alpha
from ..base.scoring.folds import held_out, read_folds
from ..base.scoring.measures import Errors, calibration_table, censoring_of, measure_table
from ..base.scoring.scored import Scored, Scoring
from ..core.arrays import Array
from ..core.segments import group_rows
from ..drawing import canvas
from ..drawing.calibration import draw_calibration
from ..exceptions import DataError, DataWarning, warn
from ..formula.columns.table import listing
from ..formula.expressions import caller_namespace

_TITLES = {
    "apparent": "Apparent performance, on the fitted rows",
    "external": "Validation on new data",
    "cross-validated": "Cross-validation",
}
_NOTES = {
    "apparent": "The model was fitted to these rows, so it looks better than it would on others. "
    "Use cross_validate, or new data.",
    "external": "The errors take the fitted model as given.",
    "cross-validated": "The held-out predictions are pooled. The errors take them as given, and "
    "leave out the variation of the refits.",
}


class Validation(Summarised):
    """The outcome of ``validate``. Printing it shows the measures.

    Attributes
    ----------
    table : DataFrame
        ``measure``, ``time`` (NaN for the concordance and the slope), ``estimate``, ``se``,
        ``lower`` and ``upper``.
    kind : {"apparent", "external", "cross-validated"}
    risks : DataFrame
        The predicted risks that were scored: a row for each row of the data, and a column per time.
    """

    def __init__(self, scoring: Scoring, scored: Scored, kind: str, alpha: float) -> None:
        self.kind, self._scored, self._alpha = kind, scored, alpha
        self._times, self._cause = scoring.target.times, scoring.target.cause
        self._is_small_sample = scoring.fit.covariance.df is not None
        self._time_name = canvas.TimeName(scoring.sample.time_name, scoring.sample.in_days)
        errors = Errors.of(scored, self._is_small_sample)
        self.table = measure_table(scored, self._times, errors, alpha)
        self.risks = pd.DataFrame(scored.risks.T, scoring.index, pd.Index(self._times, name="time"))
        units = f"{len(errors.factors)} {'rows' if errors.by_rows else scoring.units_name}"
        how = "robust" if np.isinf(errors.df) else f"small-sample (t on {errors.df:.1f} df)"
        events = ["Events", str(scored.rows.status.sum())]
        self._facts = [*scoring.facts, events, ["Errors", f"{how}, over {units}"]]
        self._notes = [_NOTES[kind], *scoring.notes]
        if scored.rows.weights is not None:
            self._notes.append("The measures are weighted; the counts above are not.")
        if errors.by_rows and scored.units is not None:
            self._notes.append(
                f"There are under three {scoring.units_name}, so the errors take the rows as "
                "independent, and the limits hold for these clusters alone."
            )
        if kind == "external" and scoring.fit.covariance.groups is not None:
            self._notes.append("The errors do not use the `groups` of the fit's covariance.")
        self._explain_gaps()

    def _explain_gaps(self) -> None:
        """Warn of the measures that these rows do not give."""
        table, messages = self.table, []
        gaps = table[table["estimate"].isna()]
        if "concordance" in gaps["measure"].tolist():
            messages.append(
                "There is no concordance or slope: no row is known to outlive an event."
            )
        elif "calibration_slope" in gaps["measure"].tolist():
            messages.append(
                "There is no calibration slope: the linear predictor does not vary among the rows "
                "compared, or it orders their events perfectly."
            )
        for time, risk in zip(self._times, self._scored.risks, strict=True):
            names = gaps["measure"][gaps["time"] == time].tolist()
            if names and np.isnan(risk).any():  # warned of with the rows' names
                self._notes.append(f"The model predicts no risk for some rows at time {time:g}.")
            elif names and not censoring_of(self._scored).reaches(time):
                end = self._scored.rows.time.max()
                messages.append(
                    f"Follow-up ends at {end:.12g}, so the measures at time {time:g} are NaN. "
                    f"Choose `times` up to {end:.12g}."
                )
            elif names:
                messages.append(
                    f"There is no {' or '.join(names)} at time {time:g}: by then no row, or every "
                    "row, has had the event or is predicted to."
                )
        for message in messages:
            warn(message, DataWarning)
        self._notes += messages

    def summary(self) -> Report:
        """Return the summary that printing shows.

        Returns
        -------
        Summary
            With ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.

        Examples
        --------
        >>> import clustersurv as cs
        >>> res = cs.CoxPH.from_formula("time + status ~ age", cs.datasets.load("lung")).fit()
        >>> print(cs.validate(res).summary().title)
        Apparent performance, on the fitted rows
        """
        lines = [
            [name, "" if np.isnan(time) else f"{time:g}", *(_cell(value) for value in values)]
            for name, time, *values in self.table.itertuples(index=False)
        ]
        limits = limit_names(self._alpha)
        grid = Grid(lines, ["", "time", "estimate", "std err", *limits])
        return Report(_TITLES[self.kind], [Grid(self._facts), grid], self._notes)

    def _position(self, time: Any) -> int:
        """Find one of the times that were scored."""
        if not len(self._times):
            raise ValueError("No risks were scored. Validate again, with `times=`.")
        if time is None and len(self._times) == 1:
            return 0
        if isinstance(time, int | float | np.number):
            for position in np.flatnonzero(np.isclose(self._times, time, rtol=1e-9, atol=0)):
                return int(position)
        raise ValueError(
            f"`time` must be one of the times that were scored ({listing(self._times, 12)}), not "
            f"{time!r}."
        )

    def calibration(self, time: float | None = None, groups: int | None = None) -> pd.DataFrame:
        """Compare predicted and observed risks, in groups of rows with similar predictions.

        Parameters
        ----------
        time : float, optional
            One of the times that were scored. It may be left out if there is only one.
        groups : int, optional
            The number of groups of equal size; equal risks stay together. By default there is one
            for every 20 events by that time, but at least 3 and at most 10.

        Returns
        -------
        DataFrame
            For each group ``n``, its ``events`` by that time, the mean ``predicted`` risk, and the
            ``observed`` one with ``se``, ``lower`` and ``upper``. The observed risk is one minus
            Kaplan-Meier or, with competing risks, the Aalen-Johansen incidence.

        Examples
        --------
        >>> import clustersurv as cs
        >>> lung = cs.datasets.load("lung")
        >>> res = cs.CoxPH.from_formula("time + status ~ age + female", lung).fit()
        >>> cs.validate(res, times=365).calibration(groups=2).shape
        (2, 7)
        """
        position, scored = self._position(time), self._scored
        time, risk = self._times[position], scored.risks[position]
        if np.isnan(risk).any():
            raise DataError(f"The model predicts no risk for some rows at time {time:g}.")
        if groups is None:
            groups = int(
                np.clip(np.sum(scored.rows.status & (scored.rows.time <= time)) // 20, 3, 10)
            )
        if not isinstance(groups, Integral) or groups < 1:
            raise ValueError(f"`groups` must be a whole number, 1 or more, not {groups!r}.")
        table = calibration_table(scored, risk, time, groups, self._is_small_sample, self._alpha)
        if unknown := int(table["observed"].isna().sum()):
            warn(
                f"Follow-up ends before time {time:g} in {unknown} of the {len(table)} groups, "
                "whose observed risk is unknown. Use fewer `groups`, or an earlier time.",
                DataWarning,
            )
        return table

    def plot(self, time: float | None = None, ax: Any = None, *, groups: int | None = None) -> Any:
        """Draw the calibration plot: each group's observed risk against its mean predicted one.

        A well calibrated model lies on the diagonal. The histogram shows all the predictions.

        Parameters
        ----------
        time, groups
            As in ``calibration``, which returns the numbers drawn.
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> import clustersurv as cs
        >>> lung = cs.datasets.load("lung")
        >>> res = cs.CoxPH.from_formula("time + status ~ age + female", lung).fit()
        >>> figure = cs.validate(res, times=365).plot(365)
        >>> import matplotlib.pyplot as plt
        >>> plt.close(figure)
        """
        table, position = self.calibration(time, groups), self._position(time)
        what = "risk" if self._cause is None else f"incidence of cause {canvas.plain(self._cause)}"
        when = f"{'day' if self._time_name.in_days else 'time'} {self._times[position]:g}"
        risks, weights = self._scored.risks[position], self._scored.rows.case_weights
        return draw_calibration(ax, table, risks, weights, f"{what} by {when}")


def _cell(value: float) -> str:
    return "-" if np.isnan(value) else f"{value:.4f}" if abs(value) < 1000 else number(value)


class CrossValidation(Validation):
    """The outcome of ``cross_validate``: a ``Validation`` of the held-out predictions.

    Attributes
    ----------
    folds : Series
        Each row's fold.
    """

    def __init__(
        self, scoring: Scoring, scored: Scored, codes: Array, labels: pd.Index, alpha: float
    ) -> None:
        super().__init__(scoring, scored, "cross-validated", alpha)
        self._codes, self._labels = codes, labels.to_flat_index()
        self.folds = pd.Series(self._labels[codes], scoring.index, name="fold")
        whole = "" if scored.units is None else f", of whole {scoring.units_name}"
        self._facts.insert(-1, ["Folds", f"{len(labels)}{whole}"])

    @cached_property
    def by_fold(self) -> pd.DataFrame:
        """The measures within each fold: ``fold``, ``n``, ``events`` and the columns of ``table``.

        Each fold has its own censoring curve. A measure is NaN where the fold does not give it, as
        beyond its follow-up. Within one cluster, the errors take the rows as independent.
        """
        order, segments = group_rows(self._codes)
        tables = []
        for fold, chosen in enumerate(np.split(order, segments.stops[:-1])):
            own = self._scored.take(chosen)
            errors = Errors.of(own, self._is_small_sample)
            table = measure_table(own, self._times, errors, self._alpha)
            table.insert(0, "fold", self._labels[[fold] * len(table)])
            table.insert(1, "n", len(chosen))
            table.insert(2, "events", own.rows.status.sum())
            tables.append(table)
        return pd.concat(tables, ignore_index=True)


def validate(
    results: Any,
    data: Any = None,
    times: Any = (),
    *,
    cause: Any = None,
    weights: Any = None,
    alpha: float = 0.05,
) -> Validation:
    r"""Score a fit's discrimination and calibration, on new data or on its own rows.

    Predictions are population-averaged: they use no cluster's own effect.

    Parameters
    ----------
    results : result of a model's ``fit``
    data : DataFrame or dict, optional
        New rows, with every column of the formula. Rows with missing values are left out. Without
        it the fitted rows are scored, and the outcome is labelled "apparent".
    times : float or array_like
        When to score the predicted risks. This needs rows that are followed from time zero.
    cause : label, optional
        For ``CauseSpecificCox``, the cause whose cumulative incidence is scored.
    weights : str or array_like, optional
        The weights of the new rows, which a weighted fit requires.
    alpha : float
        The limits have level 1 - alpha.

    Returns
    -------
    Validation
        With ``table``, ``risks``, ``calibration(time)``, ``plot(time)`` and ``summary()``.

    See Also
    --------
    cross_validate : The same measures, from refits that leave clusters out.

    Notes
    -----
    ``concordance`` is Harrell's, and ``calibration_slope`` the linear predictor's coefficient in a
    Cox fit to these rows. Let :math:`r_i` be the predicted risk by t, :math:`Y_i` mark an event of
    the cause by then, and G be the Kaplan-Meier curve of censoring. :math:`W_i` is
    :math:`1 / G(T_i-)` after any event by t, :math:`1 / G(t)` for a survivor past t, and else 0.

    .. math::

        \text{brier} = \frac1n \sum_i W_i (Y_i - r_i)^2, \qquad
        \text{auc} = \frac{\sum_{ij} W_i W_j Y_i (1 - Y_j) [1(r_i > r_j) + 1(r_i = r_j) / 2]}
        {\sum_{ij} W_i W_j Y_i (1 - Y_j)}

    ``observed_expected`` is the Kaplan-Meier or Aalen-Johansen risk over the mean of :math:`r_i`.
    Censoring must not depend on the covariates. Errors are the infinitesimal jackknife over the
    clusters, and allow for estimating G. They are corrected, with t limits, under 30 effective
    clusters or if the fit's covariance is "small_sample" or "jackknife".

    References
    ----------
    - Graf, E., Schmoor, C., Sauerbrei, W. and Schumacher, M. (1999). Assessment and comparison of
      prognostic classification schemes for survival data. Statistics in Medicine, 18, 2529-2545.
    - Blanche, P., Dartigues, J.-F. and Jacqmin-Gadda, H. (2013). Estimating and comparing
      time-dependent areas under receiver operating characteristic curves for censored event times
      with competing risks. Statistics in Medicine, 32, 5381-5397.

    Examples
    --------
    >>> import clustersurv as cs
    >>> lung = cs.datasets.load("lung")
    >>> res = cs.CoxPH.from_formula("time + status ~ age + female", lung[:150]).fit()
    >>> cs.validate(res, lung[150:], times=365).table["measure"].tolist()
    ['concordance', 'calibration_slope', 'brier', 'auc', 'observed_expected']
    """
    check_alpha(alpha)
    namespace = caller_namespace(0, reference=1)
    scoring = Scoring(results, "validate", times, cause, data, weights, namespace)
    scored = scoring.scored(*scoring.target.predict(results, scoring.new))
    return Validation(scoring, scored, "apparent" if data is None else "external", alpha)


def cross_validate(
    results: Any,
    times: Any = (),
    folds: Any = 10,
    *,
    cause: Any = None,
    alpha: float = 0.05,
    seed: Any = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> CrossValidation:
    """Score each fold's predictions from a fit to the other folds. Clusters stay whole.

    The measures are those of ``validate``, on the pooled predictions. Each refit has the options
    and constraints of the fit, and its columns: knots and centres stay as they are, and any
    selection of terms is not repeated.

    Parameters
    ----------
    results : result of a model's ``fit``
    times, cause, alpha
        As in ``validate``.
    folds : int, "clusters", str or array_like
        The number of folds, into which the clusters (or else the rows) are dealt at random.
        "clusters" leaves out one at a time. A column's name, or a label for each row, leaves out
        each of its values in turn.
    seed : int or Generator
        For dealing the folds.
    n_jobs : int, optional
        The number of processes, through joblib. It does not change the numbers.
    progress : bool, optional
        Whether to show progress. By default it is shown after five seconds.

    Returns
    -------
    CrossValidation
        With all that ``validate`` gives, and ``by_fold`` and ``folds``.

    References
    ----------
    - Royston, P., Parmar, M. K. B. and Sylvester, R. (2004). Construction and validation of a
      prognostic model across several studies, with an application in superficial bladder cancer.
      Statistics in Medicine, 23, 907-926.

    Examples
    --------
    >>> import clustersurv as cs
    >>> eyes = cs.datasets.load("retinopathy")
    >>> res = cs.CoxPH.from_formula("time + status ~ trt + risk | id", eyes).fit()
    >>> checked = cs.cross_validate(res, times=36, folds=5)
    >>> int(checked.folds.groupby(eyes["id"]).nunique().max())
    1
    """
    check_alpha(alpha)
    scoring = Scoring(results, "cross_validate", times, cause)
    codes, labels = read_folds(scoring, folds, seed)
    scored, notes = held_out(scoring, codes, labels, n_jobs, progress)
    found = CrossValidation(scoring, scored, codes, labels, alpha)
    found._notes += notes
    return found
