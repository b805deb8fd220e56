"""Hasan (2001), appendices A and B: the efficiency of working correlations."""

from typing import NamedTuple

import clustersurv as cs
from validation.harness import Section, beside, failures, fitter


class Case(NamedTuple):
    """A design, and what the thesis prints for the first slope."""

    table: str
    process: str
    rho: float
    censored: float
    mean: str  # under independence
    mse: str | None  # with the true structure
    efficiencies: dict  # by working structure


CASES = [
    Case("A.1", "ar1", 0.49, 0, "1.002", "0.0050", {"independence": 71, "exchangeable": 89}),
    Case("A.1", "ar1", 0.81, 0, "1.008", "0.0038", {"independence": 42, "exchangeable": 86}),
    Case("A.3", "exchangeable", 0.81, 0, "1.002", "0.0042", {"independence": 58, "ar1": 85}),
    Case("A.5", "ma1", 0.49, 0, "1.005", "0.0059", {"independence": 94, "ar1": 100}),
    # The other columns of this table rest on weights that make the estimator inconsistent.
    Case("B.1", "ar1", 0.64, 0.1, "0.594", None, {}),
]


def measure(case, runner):
    process = cs.simulate.ExponentialProcess(case.process, case.rho)
    structures = [case.process, *case.efficiencies] if case.mse else ["independence"]
    formula = "time + status ~ 0 + x1 + x2 | id"
    study = runner.study(
        f"Hasan {case.table} {case.rho}",
        lambda rng: process.times(100, 4, censored=case.censored, seed=rng),
        {
            corr: fitter(
                cs.SurvivalGEE, formula, occasion="occasion", baseline="exponential", corr=corr
            )
            for corr in structures
        },
        {"x1": 1.0},
    )
    slope = study.table.xs("x1", level="parameter")
    row = {
        "Table": case.table,
        "Process": f"{case.process}, {case.rho}",
        "Censored": f"{case.censored:.0%}",
        "Mean under independence": beside(case.mean, slope["mean"]["independence"], 3),
    }
    if case.mse:
        row["MSE, true structure"] = beside(case.mse, slope.mse[case.process], 4)
        for corr in ["independence", "exchangeable", "ar1"]:
            printed = case.efficiencies.get(corr)
            row[f"Efficiency: {corr}"] = (
                beside(printed, 100 * slope.mse[case.process] / slope.mse[corr], 0)
                if printed
                else ""
            )
    yield row | {"Failed": failures(study)}


SECTION = Section(CASES, measure)
