"""Every model, and every function of a formula and data, behind one way of calling it."""

import warnings
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import clustersurv as cs
from support import clustered

N = 80
ROW = np.arange(N)


@cache
def _pairs():
    data = clustered((2,) * (N // 2), theta=1.5, censored=0.2, seed=3)
    # Six decimals survive a trip through text, and leave the times distinct.
    data = data.round(6)[["time", "status", "x", "z", "g", "k", "site", "w", "o", "day"]]
    return data.assign(arm=np.where(data.x == 1, "drug", "placebo"))


def pairs():
    """Forty pairs `g` of members `k`. A pair shares `site` and `w`, and `arm` is `x` in words."""
    return _pairs().copy()


def put(data, rows, **values):
    """Set some cells, by position, whatever that does to the columns' types."""
    chosen = np.isin(np.arange(len(data)), rows)
    for name, value in values.items():
        column = data[name].astype(object) if isinstance(value, str) else data[name]
        data = data.assign(**{name: column.mask(chosen, value)})
    return data


@dataclass(frozen=True)
class Outcome:
    result: Any
    warned: list

    @property
    def fit(self):
        """The fitted model, or the first of several."""
        fits = getattr(self.result, "results", self.result)
        return next(iter(fits.values())) if isinstance(fits, dict) else fits

    @property
    def numbers(self):
        result = self.result
        if isinstance(result, pd.DataFrame):
            return result.drop(columns=["value", "time"]).to_numpy(dtype=float).ravel()
        if hasattr(self.fit, "params") and not hasattr(result, "table"):
            return np.concatenate([self.fit.params, self.fit.bse])
        table = result.table.select_dtypes("number").drop(columns="group", errors="ignore")
        test = [result.statistic, result.pvalue] if hasattr(result, "statistic") else []
        return np.append(table.to_numpy(dtype=float), test)

    @property
    def text(self):
        """What the user is shown, on one line."""
        if isinstance(self.result, pd.DataFrame):
            return " ".join(" ".join([str(self.result), *self.result.attrs["notes"]]).split())
        shown = [self.result] + [self.fit] * hasattr(self.result, "selected")
        texts = (str(item.summary() if hasattr(item, "summary") else item) for item in shown)
        return " ".join(" ".join(texts).split())

    def messages(self, category):
        return [str(w.message) for w in self.warned if issubclass(w.category, category)]


@dataclass(frozen=True, eq=False)
class Subject:
    function: Any
    terms: str = "arm + z"
    options: dict = field(default_factory=dict)
    fit_options: dict = field(default_factory=dict)

    @property
    def name(self):
        return self.function.__name__

    def __call__(self, data=None, response="time + status", terms=None, bar="g", **arguments):
        """Analyse the data, collect the warnings, and check that the data are as they were."""
        data = pairs() if data is None else data
        before = data.copy() if isinstance(data, pd.DataFrame) else None
        formula = f"{response} ~ {terms or self.terms}" + (f" | {bar}" if bar else "")
        fit_options = self.fit_options | arguments.pop("fit", {})
        with warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("error")
            warnings.simplefilter("always", cs.ClusterSurvWarning)
            warnings.simplefilter("always", ConvergenceWarning)
            arguments = self.options | arguments
            if isinstance(self.function, type):
                result = self.function.from_formula(formula, data, **arguments).fit(**fit_options)
            elif self.function is cs.stepwise:
                result = cs.stepwise(cs.CoxPH, formula, data, fit_kwds=fit_options, **arguments)
            else:
                result = self.function(formula, data, **arguments)
        assert before is None or before.equals(data)
        return Outcome(result, warned)

    @cache  # noqa: B019
    def clean(self):
        return self()


_BJ = {"cov_type": "bj"}
SUBJECTS = [
    Subject(cs.MatchedCox),
    Subject(cs.MatchedPH),
    Subject(cs.MatchedAFT),
    Subject(cs.FrailtyCox),
    Subject(cs.FrailtyPH),
    Subject(cs.FrailtyAFT),
    Subject(cs.CoxPH),
    Subject(cs.FineGray),
    Subject(cs.CauseSpecificCox),
    Subject(cs.ParametricPH),
    Subject(cs.ParametricAFT),
    Subject(cs.LogisticExponential),
    Subject(cs.BuckleyJames, fit_options=_BJ),
    Subject(cs.BivariateBuckleyJames, options={"member": "k"}, fit_options=_BJ),
    Subject(cs.BivariateAFT, options={"member": "k"}),
    Subject(cs.SurvivalGEE, options={"occasion": "k"}),
    Subject(cs.kaplan_meier, "arm"),
    Subject(cs.cumulative_incidence, "arm"),
    Subject(cs.step_hazard, "arm"),
    Subject(cs.turnbull, "arm"),
    Subject(cs.joint_survival, "1", {"member": "k"}),
    Subject(cs.rank_test, "arm"),
    Subject(cs.permutation_test, "arm", {"method": "normal"}),
    Subject(cs.exponential_test, "arm"),
    Subject(cs.gray_test, "arm"),
    Subject(cs.curve_contrast, "arm", {"times": [3, 6]}),
    Subject(cs.compare),
    Subject(cs.stepwise, options={"direction": "backward", "alpha": 0.999}),
]
