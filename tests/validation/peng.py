"""Peng (2009), chapter 5: exponential times seen only between visits."""

from typing import NamedTuple

import numpy as np
import pandas as pd

import clustersurv as cs
from validation.harness import Section, beside, draws, failures, fitter

BASE_RATE = 0.1
SCHEDULES = {4: np.array([3, 6, 12, 24]), 8: np.arange(3, 25, 3)}
POINTS = {"interval": None, "upper end": "upper"}


class Case(NamedTuple):
    table: str
    visits: int
    subjects: int
    censored: float
    # By likelihood, the printed means of the intercept, the effect and the effect's variance.
    interval: tuple
    upper_end: tuple


CASES = [
    Case("5.1", 4, 200, 0.05, ("-2.2980", "0.6696", "0.0224"), ("-2.5895", "0.5399", "0.0211")),
    Case("5.1", 8, 500, 0.05, ("-2.3000", "0.6661", "0.0086"), ("-2.4500", "0.5319", "0.0084")),
    Case("5.3", 4, 500, 0.30, ("-2.3040", "-1.2677", "0.0128"), ("-2.5938", "-1.0839", "0.0126")),
]


def visit_data(rng, subjects, schedule, effect):
    treated = np.arange(subjects) % 2
    times = rng.exponential(size=subjects) / (BASE_RATE * np.exp(effect * treated))
    visits = schedule + rng.normal(0, 1 / 3, (subjects, len(schedule)))
    passed = visits < times[:, None]
    return pd.DataFrame(
        {
            "treated": treated,
            "lower": np.where(passed, visits, 0).max(axis=1),
            "upper": np.where(passed, np.inf, visits).min(axis=1),
        }
    )


def measure(case, runner):
    # The thesis sets the effect so that the wanted share outlasts the visit at 24.
    exposure = 24 * BASE_RATE
    effect = np.log(-np.log(2 * case.censored - np.exp(-exposure)) / exposure)
    formula = "Interval(lower, upper) ~ treated"
    study = runner.study(
        f"Peng {case.table} {case.visits}",
        lambda rng: visit_data(rng, case.subjects, SCHEDULES[case.visits], effect),
        {
            name: fitter(cs.ParametricPH, formula, baseline="exponential", point=point)
            for name, point in POINTS.items()
        },
        {"treated": effect},
    )
    for name, printed in zip(POINTS, [case.interval, case.upper_end], strict=True):
        yield {
            "Table": case.table,
            "Visits": case.visits,
            "Subjects": case.subjects,
            "True effect": f"{effect:.4f}",
            "Likelihood": name,
            "Intercept": beside(printed[0], draws(study, name, "Intercept").mean(), 4),
            "Effect": beside(printed[1], draws(study, name, "treated").mean(), 4),
            "Its variance": beside(
                printed[2], (draws(study, name, "treated", "se") ** 2).mean(), 4
            ),
            "Our coverage": f"{100 * study.table.coverage[name, 'treated']:.1f}",
            "Failed": failures(study, name),
        }


SECTION = Section(CASES, measure)
