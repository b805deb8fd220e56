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
# A peer that computes no standard error gives None for it.
Estimates = dict[str, tuple[float, float | None]]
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


def fit_ours(model: str, template: str, data: pd.DataFrame, covariates: list[str]) -> Estimates:
    import clustersurv as cs

    res = getattr(cs, model).from_formula(template.format(" + ".join(covariates)), data).fit()
    return estimates(res.params.index, res.params, res.bse)


def ours(model: str, template: str = "time + status ~ {} | g") -> Fit:
    return partial(fit_ours, model, template)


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


def frailty_cox_surpyval(data: pd.DataFrame, covariates: list[str]) -> Estimates:
    import surpyval

    time, censored = data["time"].to_numpy(), 1 - data["status"].to_numpy()
    res = surpyval.CoxFrailty.fit(
        time, Z=data[covariates].to_numpy(), c=censored, groups=data["g"].to_numpy()
    )
    return estimates([*covariates, "theta"], res.params, res.standard_errors())


def cox_survival(extra: str, data: pd.DataFrame, covariates: list[str]) -> Estimates:
    import survival

    formula = f"Surv(time, status) ~ {' + '.join(covariates)}{extra}"
    res = survival.coxph(formula, data, ties="efron")
    return estimates(covariates, survival.coef(res), np.sqrt(np.diag(survival.vcov(res))))


def cox_surpyval(data: pd.DataFrame, covariates: list[str]) -> Estimates:
    import surpyval

    time, censored = data["time"].to_numpy(), 1 - data["status"].to_numpy()
    res = surpyval.CoxPH.fit(time, data[covariates].to_numpy(), c=censored, tie_method="efron")
    return estimates(covariates, res.params, res.standard_errors())


def aft_survival(response: str, data: pd.DataFrame, covariates: list[str]) -> Estimates:
    import survival

    # It wants a missing lower end, not zero, for a left-censored row.
    data = data.assign(lower=data["lower"].where(data["lower"] > 0))
    res = survival.survreg(f"{response} ~ {' + '.join(covariates)}", data, dist="weibull")
    names = ["Intercept", *covariates]
    bse = np.sqrt(np.diag(survival.vcov(res)))
    return estimates(names, survival.coef(res)[: len(names)], bse[: len(names)])


def matched_cox_statsmodels(data: pd.DataFrame, covariates: list[str]) -> Estimates:
    from statsmodels.duration.hazard_regression import PHReg

    time, status, strata = (data[name].to_numpy() for name in ("time", "status", "g"))
    res = PHReg(time, data[covariates].to_numpy(), status, strata=strata, ties="efron").fit()
    return estimates(covariates, res.params, res.bse)


def buckley_james(data: pd.DataFrame, covariates: list[str]) -> Estimates:
    import clustersurv as cs

    model = cs.BuckleyJames.from_formula(f"time + status ~ {' + '.join(covariates)}", data)
    res = model.fit(cov_type="bj")
    return estimates(res.params.index, res.params, res.bse)


def buckley_james_surpyval(data: pd.DataFrame, covariates: list[str]) -> Estimates:
    import surpyval

    time, censored = data["time"].to_numpy(), 1 - data["status"].to_numpy()
    res = surpyval.BuckleyJames.fit(time, data[covariates].to_numpy(), c=censored)
    # Its signs are the opposite of ours, and it has no errors without a bootstrap.
    return {name: (-float(b), None) for name, b in zip(covariates, res.params, strict=True)}


def buckley_james_pairs(data: pd.DataFrame, covariates: list[str]) -> Estimates:
    import clustersurv as cs

    # The first covariate alternates within pairs, and so serves as the member.
    formula = f"time + status ~ {' + '.join(covariates[1:])} | g"
    res = cs.BivariateBuckleyJames.from_formula(formula, data, member=covariates[0]).fit()
    return estimates(res.params.index, res.params, res.bse)


SURPYVAL_FRAILTY = {"surpyval": frailty_ph_surpyval}

JOBS = {
    job.name: job
    for job in [
        Job("frailty_ph_2k", "frailty_2k", ours("FrailtyPH"), SURPYVAL_FRAILTY),
        Job("frailty_ph_200k", "frailty_200k", ours("FrailtyPH"), SURPYVAL_FRAILTY),
        Job("frailty_aft_200k", "frailty_200k", ours("FrailtyAFT"), yardstick="frailty_ph_200k"),
        Job(
            "matched_cox_200k",
            "pairs_200k",
            ours("MatchedCox"),
            {
                "survival": partial(cox_survival, " + strata(g)"),
                "statsmodels": matched_cox_statsmodels,
            },
        ),
        Job(
            "cox_1m",
            "cox_1m",
            ours("CoxPH", "time + status ~ {}"),
            {"surpyval": cox_surpyval, "survival": partial(cox_survival, "")},
        ),
        Job(
            "cox_robust_200k",
            "frailty_200k",
            ours("CoxPH"),
            {"survival": partial(cox_survival, " + cluster(g)")},
        ),
        Job(
            "buckley_james_20k", "frailty_20k", buckley_james, {"surpyval": buckley_james_surpyval}
        ),
        Job("buckley_james_bootstrap_400", "pairs_400", buckley_james_pairs),
        Job(
            "aft_200k",
            "frailty_200k",
            ours("ParametricAFT", "time + status ~ {}"),
            {"survival": partial(aft_survival, "Surv(time, status)")},
        ),
        Job(
            "aft_interval_200k",
            "frailty_200k",
            ours("ParametricAFT", "Interval(lower, upper) ~ {}"),
            {"survival": partial(aft_survival, "Surv(lower, upper, type='interval2')")},
        ),
        Job(
            "frailty_ph_interval_200k",
            "frailty_200k",
            ours("FrailtyPH", "Interval(lower, upper) ~ {} | g"),
            yardstick="frailty_ph_200k",
        ),
        Job("gee_200k", "frailty_200k", ours("SurvivalGEE"), yardstick="frailty_ph_200k"),
        Job(
            "frailty_cox_20k", "frailty_20k", ours("FrailtyCox"), {"surpyval": frailty_cox_surpyval}
        ),
    ]
}
