"""The bias from taking one point of each interval as the event time."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ...core.arrays import Array, inverse
from ...core.optimise.newton import maximise
from ...core.parametric.hazards import ProportionalHazards
from ...core.parametric.independent import IndependentRows
from ...core.rows import Rows
from ...core.special import log_failure_of_log
from ...models.parametric.base import POINTS
from .arms import Arms
from .information import NO_INFORMATION


def shortcut_bias(
    params: Any,
    visits: Any,
    arms: Any = None,
    sizes: Any = 1,
    *,
    followed: Any = None,
    baseline: str = "weibull",
) -> pd.DataFrame:
    r"""Return the large-sample result of taking a point of each interval as the event time.

    These are the fits of ``ParametricPH`` with ``point="midpoint"`` and ``point="upper"``, the
    pseudo-likelihoods of Peng (2009).

    Parameters
    ----------
    params, visits, arms, sizes, followed, baseline
        As in `visit_precision`.

    Returns
    -------
    DataFrame
        Indexed by ``point`` and ``parameter``. ``limit`` is what the estimate converges to, and
        ``bias`` is that minus the true value. ``reported_variance`` is what the fit will report,
        and ``actual_variance`` is the variance over repeated studies with arms of these sizes.

    Notes
    -----
    The limit maximises the expected pseudo-likelihood. With A its negative Hessian there and B
    the variance of its score, the variances are :math:`A^{-1}` and :math:`A^{-1} B A^{-1}`. For
    one exponential group of n, with recorded time t and event indicator :math:`\delta`, the rate
    tends to :math:`\lambda^* = E[\delta] / E[t]`, and the variances of its log are

    .. math:: \frac{1}{n E[\delta]} \quad \text{and} \quad
              \frac{E[(\delta - \lambda^* t)^2]}{n E[\delta]^2}.

    References
    ----------
    - Lindsey, J. C. and Ryan, L. M. (1998). Tutorial in biostatistics: methods for
      interval-censored data. Statistics in Medicine, 17, 219-238.
    - Peng, D. (2009). Inferences in the Interval Censored Exponential Regression Model. MSc thesis,
      McMaster University.

    Examples
    --------
    >>> import clustersurv as cs
    >>> params, arms = {"Intercept": -2.3, "treat": 0.668}, {"treat": [0, 1]}
    >>> table = cs.planning.shortcut_bias(params, [3, 6, 12, 24], arms, 50, baseline="exponential")
    >>> table["limit"].xs("treat", level="parameter").round(2).to_dict()
    {'midpoint': 0.63, 'upper': 0.54}
    """
    study = Arms.read(params, arms, sizes, baseline)
    times, shares = study.schedule(visits, followed)
    study.at_visits(times, shares).variance()  # refuses visits that identify nothing
    tables = {
        point: _shortcut(study, times, shares, fraction)
        for point, fraction in POINTS.items()
        if fraction is not None
    }
    return pd.concat(tables, names=["point", "parameter"])


def _shortcut(study: Arms, times: Array, shares: Array, fraction: float) -> pd.DataFrame:
    """Fit the pseudo-likelihood to every possible record, weighted by its expected count."""
    survival, log_increment, _ = study.intervals(times)
    events = shares * survival * np.exp(log_failure_of_log(log_increment)[0])
    censored = -np.diff(shares, append=0) * np.exp(-study.cumhaz(times))
    probabilities = np.hstack([events, censored])
    recorded = np.append(times - (1 - fraction) * np.diff(times, prepend=0), times)
    arm, record = np.nonzero(probabilities > 1e-200)
    probability, events_in_all = probabilities[arm, record], study.sizes @ events.sum(axis=1)
    # Newton's tolerances suit a log-likelihood of ordinary size, whatever the size of the study.
    scale = 100 / events_in_all
    rows = Rows(
        recorded[record],
        record < len(times),
        np.vstack([np.ones(len(arm)), study.exog[:, arm]]),
        weights=scale * study.sizes[arm] * probability,
        constant=np.eye(1 + len(study.exog))[0],
    )
    likelihood = IndependentRows(rows, ProportionalHazards(study.baseline))
    optimum = maximise(likelihood)
    if optimum.outcome != "converged":
        raise ValueError(f"A shortcut's estimate has no limit that can be found. {NO_INFORMATION}")
    # The Hessian in `optimum` is from before the last Newton step.
    covariance = inverse(-likelihood.evaluate(optimum.params).hessian) * scale
    to_reported = likelihood.space.matrix
    influence = to_reported @ covariance @ (likelihood.row_scores(optimum.params) / rows.weights)
    # The sizes of the arms are fixed, so scores vary about their own arm's mean. Those who leave
    # before the first visit have no row, and a score of zero.
    means = np.array([np.bincount(arm, probability * row, len(study.sizes)) for row in influence])
    actual = (influence - means[:, arm]) ** 2 @ (study.sizes[arm] * probability)
    actual += (1 - shares[0]) * means**2 @ study.sizes
    limit = likelihood.space.report(optimum.params)
    columns = {
        "limit": limit,
        "bias": limit - study.params,
        "reported_variance": np.diag(to_reported @ covariance @ to_reported.T),
        "actual_variance": actual,
    }
    return pd.DataFrame(columns, study.names)
