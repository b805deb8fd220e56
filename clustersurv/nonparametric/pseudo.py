"""Pseudo-values, which turn a censored outcome into one that any regression can take."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import chunks
from ..core.memory import check_grid
from ..exceptions import FormulaError
from ..formula.expressions import caller_namespace
from .curve_sample import CurveSample, read_groups
from .curve_values import CurveValues, read_causes


def pseudo_values(
    formula: str,
    data: Any,
    which: str = "survival",
    *,
    times: Any,
    cause: Any = None,
    censored: Any = 0,
    subset: Any = None,
    weights: Any = None,
    missing: str = "drop",
    eval_env: Any = 0,
) -> pd.DataFrame:
    """Return each row's pseudo-value of survival, risk or a restricted mean at some times.

    With psi_i the derivative of the estimate in the log weight of row i, one of n::

        pseudo-value = estimate + n psi_i

    This is the infinitesimal jackknife, as in R's ``survival::pseudo``. Without censoring it is
    the row's own outcome, such as min(T, t). With censoring it can lie outside that outcome's
    range, and still has about the right mean given the covariates, if censoring does not depend on
    them. Regress it on them with statsmodels' ``GEE``, and give the clusters there.

    Parameters
    ----------
    formula : str
        ``time + status ~ 1``. Terms and strata name groups within which the values are computed,
        for censoring that differs between them. A bar changes no value. Delayed entry is refused.
    data, subset, missing, eval_env
        As in a model's ``from_formula``.
    which, times, cause, censored
        As in ``curve_contrast``.
    weights : str or array_like, optional
        A row gets the value of each of its copies, were the weights counts. Give the same
        weights to the regression.

    Returns
    -------
    DataFrame
        With the index of ``data`` and a column for each time. Rows that were left out are NaN. So
        are a group's rows at a time past its follow-up, with a warning.

    References
    ----------
    - Andersen, P. K., Klein, J. P. and Rosthøj, S. (2003). Generalised linear models for
      correlated pseudo-observations, with applications to multi-state models. Biometrika, 90,
      15-27.

    Examples
    --------
    >>> import clustersurv as cs
    >>> import statsmodels.api as sm
    >>> eyes = cs.datasets.load("retinopathy")
    >>> eyes["months"] = cs.pseudo_values("time + status ~ 1", eyes, "rmst", times=60)[60]
    >>> fit = sm.GEE.from_formula("months ~ trt", "id", eyes).fit()
    >>> print(f"{fit.params['trt']:.1f} ({fit.bse['trt']:.1f})")
    10.1 (1.9)
    """
    causes = read_causes(which, cause, censored)
    namespace = caller_namespace(eval_env, reference=1)
    sample = read_groups(formula, data, namespace, subset, weights, missing, causes=causes)
    if (late := sample.rows.entry_times > 0).any():
        raise FormulaError(
            "pseudo_values cannot take delayed entry or start-stop rows "
            f"({sample.some_rows(late)}), under which the values are biased. Use curve_contrast, "
            "or `standardize` after CoxPH."
        )
    curves = CurveSample(sample, "pseudo_values", cov_type="nonrobust")
    check_grid(len(sample), "rows", np.size(times), 2)
    values = CurveValues(sample, curves, which, times, cause)
    assert sample.source is not None
    factor = curves.total(1.0)[curves.codes] / sample.rows.case_weights
    table = np.full((len(values.times), len(sample.source)), np.nan)
    for some in chunks(len(table), len(sample)):
        influence = values.influence(some, np.arange(len(sample)))
        table[some, sample.positions] = values.estimate.T[some, curves.codes] + factor * influence
    return pd.DataFrame(table.T, sample.source.index.copy(), pd.Index(values.times, name="time"))
