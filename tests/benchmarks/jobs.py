"""What is timed. To add a benchmark, write its fits and give it a line in `JOBS`.

A fit takes the data frame and the covariates' names, and does everything up to standard errors.
It imports its library itself, so that no process loads one that it is not timing.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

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


def frailty_ph(data: pd.DataFrame, covariates: list[str]) -> Estimates:
    import clustersurv as cs

    res = cs.FrailtyPH.from_formula(f"time + status ~ {' + '.join(covariates)} | g", data).fit()
    return estimates(res.params.index, res.params, res.bse)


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


JOBS = {
    job.name: job
    for job in [
        Job("frailty_ph_2k", "frailty_2k", frailty_ph, {"surpyval": frailty_ph_surpyval}),
        Job("frailty_ph_200k", "frailty_200k", frailty_ph, {"surpyval": frailty_ph_surpyval}),
    ]
}
