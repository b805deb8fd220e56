"""What is timed. To add a benchmark, write its fits and give it a line in `JOBS`.

A fit takes the data frame and the covariates' names, and does everything up to standard errors.
It imports its library itself, so that no process loads one that it is not timing.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd

# Estimate and standard error by parameter, with clustersurv's names and on its scales.
Estimates = dict[str, tuple[float, float]]
Fit = Callable[[pd.DataFrame, list[str]], Estimates]

OURS = "clustersurv"


@dataclass(frozen=True)
class Job:
    name: str
    workload: str
    ours: Fit
    # By the name of the module that the peer needs. Peers that are not installed are skipped.
    peers: dict[str, Fit] = field(default_factory=dict)
    # For a model that no peer fits: the job whose time ours is set against.
    yardstick: str | None = None

    @property
    def fits(self) -> dict[str, Fit]:
        return {OURS: self.ours, **self.peers}


def estimates(names: Iterable[str], params: Iterable[float], bse: Iterable[float]) -> Estimates:
    return {name: (float(b), float(se)) for name, b, se in zip(names, params, bse, strict=True)}


def fit_ours(model: str, data: pd.DataFrame, covariates: list[str]) -> Estimates:
    import clustersurv as cs

    formula = f"time + status ~ {' + '.join(covariates)} | g"
    res = getattr(cs, model).from_formula(formula, data).fit()
    return estimates(res.params.index, res.params, res.bse)


frailty_ph = partial(fit_ours, "FrailtyPH")
frailty_aft = partial(fit_ours, "FrailtyAFT")
matched_cox = partial(fit_ours, "MatchedCox")


def frailty_ph_surpyval(data: pd.DataFrame, covariates: list[str]) -> Estimates:
    import surpyval

    res = surpyval.WeibullFrailty.fit(
        data["time"].to_numpy(),
        Z=data[covariates].to_numpy(),
        c=1 - data["status"].to_numpy(),
        groups=data["g"].to_numpy(),
    )
    # Its first parameter is a Weibull scale where we have an intercept, and is not compared.
    return estimates(["shape", *covariates, "theta"], res.params[1:], res.standard_errors()[1:])


def matched_cox_survival(data: pd.DataFrame, covariates: list[str]) -> Estimates:
    import survival

    formula = f"Surv(time, status) ~ {' + '.join(covariates)} + strata(g)"
    res = survival.coxph(formula, data, ties="efron")
    return estimates(covariates, survival.coef(res), np.sqrt(np.diag(survival.vcov(res))))


def matched_cox_statsmodels(data: pd.DataFrame, covariates: list[str]) -> Estimates:
    from statsmodels.duration.hazard_regression import PHReg

    time, status, strata = (data[name].to_numpy() for name in ("time", "status", "g"))
    res = PHReg(time, data[covariates].to_numpy(), status, strata=strata, ties="efron").fit()
    return estimates(covariates, res.params, res.bse)


JOBS = {
    job.name: job
    for job in [
        Job("frailty_ph_2k", "frailty_2k", frailty_ph, {"surpyval": frailty_ph_surpyval}),
        Job("frailty_ph_200k", "frailty_200k", frailty_ph, {"surpyval": frailty_ph_surpyval}),
        Job("frailty_aft_200k", "frailty_200k", frailty_aft, yardstick="frailty_ph_200k"),
        Job(
            "matched_cox_200k",
            "pairs_200k",
            matched_cox,
            {"survival": matched_cox_survival, "statsmodels": matched_cox_statsmodels},
        ),
    ]
}
