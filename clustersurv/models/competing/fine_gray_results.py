"""The results of Fine and Gray's model: predicted incidence, and what it cannot give."""

from __future__ import annotations

from typing import Any, NoReturn

import numpy as np
import pandas as pd

from ...base.prediction.request import Request
from ...base.results.results import SurvivalResults
from ...formula.columns.values import label_text
from .subdistribution_curves import SubdistributionPredictor


def check_quantity(which: Any) -> None:
    """Refuse the predictions that would need a model of every cause."""
    if isinstance(which, str) and which in ("survival", "rmst", "hazard"):
        raise ValueError(
            f"FineGray models the incidence of one cause, so it has no {which} curve. Use "
            "predict(which='incidence'), or CauseSpecificCox for freedom from all causes."
        )


class FineGrayPredictor(SubdistributionPredictor):
    """Predicts the incidence of the fitted cause."""

    def request(
        self, exog: Any, transform: bool, which: str, times: Any, q: Any, given: dict[str, Any]
    ) -> Request:
        check_quantity(which)
        sample = self.fit.sample
        if self.cause not in (None, sample.cause_code(self.fit.model._options["cause"])):
            assert self.cause is not None
            label = sample.labels["cause"].tolist()[self.cause - 1]
            raise ValueError(
                f"This fit models cause={self.fit.model._options['cause']!r} alone. Fit another "
                f"with cause={label!r}, or CauseSpecificCox for every cause at once."
            )
        return super().request(exog, transform, which, times, q, given)

    def check_average(self, which: str) -> None:
        if which not in ("incidence", "time_lost"):
            raise ValueError(
                "FineGray models the incidence of one cause. Use which='incidence', or "
                "which='time_lost' for its area. CauseSpecificCox gives freedom from all causes."
            )


class FineGrayResults(SurvivalResults):
    """Results whose curves are the cumulative incidence of one cause."""

    _predictor_class = FineGrayPredictor

    def baseline(self, times: Any = None) -> pd.DataFrame:
        """Return the cumulative incidence at x = 0 and no offset, by stratum.

        Parameters
        ----------
        times : array_like, optional
            By default each stratum's event times. Beyond its follow-up the values are NaN.

        Returns
        -------
        DataFrame
            ``time``, the subdistribution's ``cumhaz`` and ``incidence``, after any ``stratum``.

        Examples
        --------
        >>> import clustersurv as cs
        >>> marrow = cs.datasets.load("marrow_centres")
        >>> res = cs.FineGray.from_formula("time + cause ~ cells", marrow, cause=1).fit()
        >>> list(res.baseline([100]).columns)
        ['time', 'cumhaz', 'incidence']
        """
        frame = super().baseline(times).drop(columns="survival")
        return frame.assign(incidence=-np.expm1(-frame["cumhaz"]))

    def concordance(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Raise: Harrell's pairs would count a competing event as censoring."""
        raise ValueError(
            "FineGray has no concordance of Harrell's kind: it takes competing events as censored, "
            "and so measures the cause-specific hazard. cs.validate(res) gives a concordance in "
            "which a row with a competing event never has this one."
        )

    def _describe_events(self) -> str:
        sample = self.model._sample
        labels, code = sample.labels["cause"], sample.cause_code(self.model._options["cause"])
        counts = np.bincount(np.asarray(sample.rows.cause), minlength=len(labels) + 1)
        others = [f"{counts[k]} of cause {label_text(label)}" for k, label in enumerate(labels, 1)]
        own = others.pop(code - 1)
        return f"{own}; competing: {', '.join(others) or 'none'}; censored: {counts[0]}"
