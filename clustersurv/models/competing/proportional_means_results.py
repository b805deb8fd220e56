"""The results of Ghosh and Lin's model: mean counts, their ratios, and what it cannot give."""

from __future__ import annotations

from typing import Any, NoReturn

import numpy as np
import pandas as pd

from ...base.prediction.averages import Averaging
from ...base.prediction.quantities import QUANTITIES
from ...base.prediction.request import Request
from ...base.results.results import SurvivalResults
from ...core.arrays import Array
from ...core.cox.averages import StepAverage
from ...core.cox.step_curves import StepCurves
from ...core.segments import Segments
from ...formula.columns.values import label_text
from .subdistribution_curves import SubdistributionPredictor


def _lacks(which: str) -> ValueError:
    return ValueError(
        f"ProportionalMeans models the mean number of events, so it has no which={which!r}. Use "
        "which='mean'. For survival, fit CoxPH to the deaths."
    )


def check_quantity(which: Any, times: Any) -> None:
    """Refuse the predictions that concern the time of one event."""
    if isinstance(which, str) and which in QUANTITIES and which not in ("linear", "mean"):
        raise _lacks(which)
    if isinstance(which, str) and which == "linear" and times is not None:
        raise ValueError("which='linear' takes no `times`. Did you mean which='mean'?")


class MeanPredictor(SubdistributionPredictor):
    """Predicts the mean number of events, which is the ``cumhaz`` of its curves."""

    def request(
        self, exog: Any, transform: bool, which: str, times: Any, q: Any, given: dict[str, Any]
    ) -> Request:
        check_quantity(which, times)
        return super().request(exog, transform, which, times, q, given)

    def check_average(self, which: str) -> None:
        if which != "mean":
            raise _lacks(which)

    def _step_average(self, curves: StepCurves, weights: Array, task: Averaging) -> StepAverage:
        base, n, count = curves.baseline, len(weights), len(task.times)
        cells = np.tile(np.arange(n), count), np.repeat(task.times, n)
        by_row = curves.cumhaz(*cells).reshape(count, n)
        # A mean is its own derivative, by the log of the risk and by that of the baseline.
        parts, size = np.nan_to_num(by_row) * weights, len(base.times)
        steps = np.maximum(curves.locate(*cells)[0], 0) + size * np.repeat(np.arange(count), n)
        by_level = np.bincount(steps, parts.ravel(), count * size).reshape(count, size)
        by_cumhaz = np.divide(by_level, base.cumhaz, out=by_level, where=by_level != 0)
        by_jump = Segments.of_runs(base.strata).cumsum(by_cumhaz, reverse=True)
        return StepAverage(by_row, parts, by_cumhaz, by_jump)


class ProportionalMeansResults(SurvivalResults):
    """Results whose curves are mean numbers of events, and whose ratios compare them."""

    _predictor_class = MeanPredictor

    def mean_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the factor exp(b) by which a unit of each covariate multiplies the mean count.

        Parameters
        ----------
        alpha : float
            One minus the coverage of the limits, which are symmetric on the log scale.

        Returns
        -------
        DataFrame
            ``estimate``, ``lower``, ``upper`` and ``pvalue``.

        Examples
        --------
        >>> import clustersurv as cs
        >>> stays = cs.datasets.load("readmission")
        >>> formula = "Surv(start, stop, cause) ~ chemo + female + dukes_c + dukes_d | id"
        >>> res = cs.ProportionalMeans.from_formula(formula, stays).fit()
        >>> res.mean_ratios().loc["chemo"].round(3).tolist()
        [0.594, 0.423, 0.836, 0.003]
        """
        return self._checked_ratios("mean", alpha)

    def baseline(self, times: Any = None) -> pd.DataFrame:
        """Return the mean number of events at x = 0 and no offset, by stratum.

        Parameters
        ----------
        times : array_like, optional
            By default each stratum's event times. Beyond its follow-up the values are NaN.

        Returns
        -------
        DataFrame
            ``time`` and ``mean``, after any ``stratum``.

        Examples
        --------
        >>> import clustersurv as cs
        >>> stays = cs.datasets.load("readmission")
        >>> formula = "Surv(start, stop, cause) ~ chemo | id"
        >>> list(cs.ProportionalMeans.from_formula(formula, stays).fit().baseline([365]).columns)
        ['time', 'mean']
        """
        return super().baseline(times).drop(columns="survival").rename(columns={"cumhaz": "mean"})

    def concordance(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Raise: Harrell's pairs order single times, and not numbers of events."""
        raise ValueError(
            "ProportionalMeans has no concordance: Harrell's orders the times of single events, "
            "and would count deaths as censored. For the rate among the living, fit CoxPH."
        )

    def _predictor(self, conditional: bool, cause: Any) -> Any:
        if cause is not None:
            raise ValueError(
                "ProportionalMeans predicts the events that it was fitted to, and takes no "
                f"`cause`. Leave it out, or fit another model with event={cause!r}."
            )
        return super()._predictor(conditional, None)

    def _by_row(self, kind: str, conditional: bool) -> Array:
        if kind != "martingale":
            raise ValueError(
                f"ProportionalMeans has no {kind!r} residuals, which need a model of the hazard. "
                "Sum the 'martingale' ones by subject, or use test_ph and plot_schoenfeld."
            )
        return super()._by_row(kind, conditional)

    def _describe_events(self) -> str:
        rows = self.model._sample.rows
        causes = ", ".join(map(label_text, self.model._options["event"]))
        fatal = int(np.count_nonzero(rows.status & rows.extras["terminal"]))
        text = f"{int(rows.status.sum()) - fatal} recurrences"
        return f"{text}{f' and {fatal} deaths' * bool(fatal)} (cause {causes})"
