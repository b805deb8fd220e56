"""The models, with their main options and data forms, that the shared suite runs over."""

from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
import pytest

import clustersurv as cs
from support import as_histories, clustered, ignoring

MIXED_SIZES = tuple(np.tile([1, 2, 3, 4, 7], 12))
PAIRS = (2,) * 80
ANY_RESPONSE = "Interval(lower, upper, entry=np.minimum(entry, lower))"
BIASED = (cs.BiasWarning,)
LAPLACE = {"weights": False, "scores": False}


@dataclass(frozen=True, eq=False)
class Case:
    name: str
    model: type
    formula: str
    options: dict = field(default_factory=dict)
    sizes: tuple = MIXED_SIZES
    expected: tuple = ()  # warnings that the model rightly gives on these data
    curves: bool = True
    weights: bool = True
    likelihood: bool = True
    scores: bool = True  # whether a likelihood is a sum over clusters
    fit_options: dict = field(default_factory=dict)
    # Parameters other than intercepts that depend on the time unit, and on which power of it.
    time_powers: dict = field(default_factory=dict)
    frailty: float = 0.8  # its variance in the data
    slope: float = 0.0  # the SD of a random slope in the data
    shared: tuple = ()  # columns that are made constant within clusters
    slow: bool = False  # left out of the tests that fit each case many times

    @property
    def is_mixed(self):
        return self.name.startswith("Mixed")

    @property
    def is_costly(self):
        return self.is_mixed or self.model in (cs.JointFrailty, cs.IntervalCox)

    def with_options(self, **options):
        return replace(self, options=self.options | options)

    def data(self):
        data = clustered(self.sizes, self.frailty, seed=3, slope=self.slope)
        if self.model is cs.JointFrailty:
            return as_histories(data)
        if "cause" in self.formula:
            data["cause"] = data.status * (1 + data.index % 2)
        return data.assign(**{c: data.groupby("g")[c].transform("first") for c in self.shared})

    def build(self, data=None, **arguments):
        data = self.data() if data is None else data
        return self.model.from_formula(self.formula, data, **self.options, **arguments)

    def fit(self, data=None, fit=None, **arguments):
        with ignoring(*self.expected):
            return self.build(data, **arguments).fit(**(self.fit_options if fit is None else fit))

    @cache  # noqa: B019
    def fitted(self):
        return self.fit()


CASES = [
    Case("FrailtyPH", cs.FrailtyPH, "time + status ~ x + z + arm + offset(o) | g"),
    Case(
        "FrailtyPH-exponential",
        cs.FrailtyPH,
        "time + status ~ x + z | g",
        {"baseline": "exponential"},
    ),
    Case("FrailtyAFT", cs.FrailtyAFT, "Interval(lower, upper) ~ x + z + offset(o) | g"),
    Case("MatchedCox", cs.MatchedCox, "time + status ~ x + z + arm + offset(o) | g", curves=False),
    Case("MatchedCox-tied", cs.MatchedCox, "Surv(entry, day, status) ~ x + z | g", curves=False),
    *(
        Case(
            f"MatchedCox-{ties}",
            cs.MatchedCox,
            "day + status ~ x + z | g",
            {"ties": ties},
            curves=False,
            weights=False,
        )
        for ties in ("exact", "marginal")
    ),
    Case(
        "MatchedPH",
        cs.MatchedPH,
        "time + status ~ x + z + offset(o) | g",
        expected=BIASED,
        curves=False,
    ),
    Case(
        "MatchedPH-exponential",
        cs.MatchedPH,
        "time ~ x + z | g",
        {"baseline": "exponential"},
        curves=False,
    ),
    Case(
        "MatchedAFT",
        cs.MatchedAFT,
        "Interval(lower, upper) ~ x + z + offset(o) | g",
        sizes=PAIRS,
        expected=BIASED,
        curves=False,
    ),
    Case("CoxPH", cs.CoxPH, "time + status ~ x + z + offset(o) + strata(site) | g"),
    Case(
        "FineGray",
        cs.FineGray,
        "time + cause ~ x + z + offset(o) + strata(site) | g",
        curves=False,  # it has incidences, which are tested with the model
        likelihood=False,
    ),
    Case(
        "ProportionalMeans",
        cs.ProportionalMeans,
        "time + cause ~ x + z + offset(o) + strata(site) | g",
        {"subject": "k"},
        curves=False,  # it has mean counts, which are tested with the model
        likelihood=False,
    ),
    Case(
        "CauseSpecificCox",
        cs.CauseSpecificCox,
        "time + cause ~ x + z + offset(o) + strata(site) | g",
    ),
    Case("CoxPH-tied", cs.CoxPH, "Surv(entry, day, status) ~ x + z + arm"),
    Case("CoxPH-exact", cs.CoxPH, "day + status ~ x + z | g", {"ties": "exact"}, weights=False),
    Case("CoxPH-marginal", cs.CoxPH, "day + status ~ x + z", {"ties": "marginal"}, weights=False),
    Case("CoxPH-linear", cs.CoxPH, "time + status ~ x + z | g", {"link": "linear"}),
    Case("ParametricPH", cs.ParametricPH, f"{ANY_RESPONSE} ~ x + z + offset(o) + strata(site) | g"),
    Case(
        "ParametricPH-exponential",
        cs.ParametricPH,
        f"{ANY_RESPONSE} ~ x + z",
        {"baseline": "exponential"},
    ),
    *(
        Case(
            f"ParametricPH-{link}",
            cs.ParametricPH,
            "time + status ~ x + z | g",
            {"baseline": "exponential", "link": link},
            time_powers=dict.fromkeys("xz", power),
        )
        for link, power in [("linear_hazard", -1), ("linear_mean", 1)]
    ),
    Case(
        "ParametricPH-marginal",
        cs.ParametricPH,
        "Surv(entry, time, status) ~ x + z + strata(arm) | g",
        {"likelihood": "marginal"},
        curves=False,
    ),
    Case(
        "ParametricAFT", cs.ParametricAFT, f"{ANY_RESPONSE} ~ x + z + offset(o) + strata(site) | g"
    ),
    *(
        Case(f"ParametricAFT-{dist}", cs.ParametricAFT, f"{ANY_RESPONSE} ~ x + z", {"dist": dist})
        for dist in ("exponential", "lognormal", "loglogistic")
    ),
    Case(
        "LogisticExponential",
        cs.LogisticExponential,
        "Surv(entry, time, status) ~ x + z + offset(o) | g",
        {"width": 2, "degree": 2, "span": 3},
    ),
    Case(
        "LogisticExponential-constant",
        cs.LogisticExponential,
        "time + status ~ x + z",
        {"width": 1},
    ),
    Case(
        "ParametricPH-gompertz",
        cs.ParametricPH,
        f"{ANY_RESPONSE} ~ x + z",
        {"baseline": "gompertz"},
        time_powers={"slope": -1},
    ),
    *(
        Case(f"ParametricPH-{baseline}", cs.ParametricPH, formula, {"baseline": baseline})
        for baseline, formula in [
            ("piecewise", f"{ANY_RESPONSE} ~ x + z + strata(site) | g"),
            ("spline", f"{ANY_RESPONSE} ~ x + z + offset(o)"),
        ]
    ),
    Case(
        "CoxPH-firth", cs.CoxPH, "Surv(entry, day, status) ~ x + z + strata(site)", {"firth": True}
    ),
    Case(
        "MatchedCox-firth",
        cs.MatchedCox,
        "time + status ~ x + z + offset(o) | g",
        {"firth": True},
        curves=False,
    ),
    Case(
        "ParametricPH-midpoint",
        cs.ParametricPH,
        f"{ANY_RESPONSE} ~ x + z",
        {"point": "midpoint"},
        expected=BIASED,
    ),
    Case(
        "ParametricAFT-gumbel",
        cs.ParametricAFT,
        "Interval(lower, upper) ~ x + z | g",
        {"dist": "gumbel"},
        time_powers=dict.fromkeys(["x", "z", "sigma"], 1),
    ),
    *(
        # Their curves have limits only under the bootstrap, and are tested with the models.
        Case(
            name,
            cs.BuckleyJames,
            formula,
            options,
            expected=BIASED,
            curves=False,
            likelihood=False,
            fit_options={"cov_type": "bj"},
            time_powers=dict.fromkeys("xz", 1) if options else {},
        )
        for name, formula, options in [
            ("BuckleyJames", "time + status ~ x + z + offset(o) | g", {}),
            ("BuckleyJames-identity", "time + status ~ x + z | g", {"link": "identity"}),
        ]
    ),
    Case(
        "BivariateBuckleyJames",
        cs.BivariateBuckleyJames,
        "time + status ~ x + z + offset(o) | g",
        {"member": "k"},
        sizes=PAIRS,
        expected=BIASED,
        curves=False,
        weights=False,
        likelihood=False,
        fit_options={"cov_type": "bj"},
    ),
    Case(
        "BivariateAFT",
        cs.BivariateAFT,
        "time + status ~ x + z + offset(o) | g",
        {"member": "k"},
        sizes=PAIRS,
    ),
    *(
        # Independent members keep theta inside the narrow ranges of these families.
        Case(
            f"BivariateAFT-{family}",
            cs.BivariateAFT,
            "time + status ~ x + z | g",
            {"member": "k", "family": family, "margins": margins},
            sizes=(2,) * 90,
            frailty=0,
        )
        for family, margins in [("gumbel1", "weibull"), ("gumbel2", "exponential")]
    ),
    Case(
        "BivariateAFT-bj",
        cs.BivariateAFT,
        "time + status ~ x + z + offset(o) | g",
        {"member": "k", "family": "gumbel2", "estimator": "bj"},
        sizes=PAIRS,
        expected=BIASED,
        weights=False,
        likelihood=False,
        fit_options={"cov_type": "bennett"},
        frailty=0,
        shared=("x", "z"),
    ),
    Case("FrailtyPH-intervals", cs.FrailtyPH, "Interval(lower, upper) ~ x + z + offset(o) | g"),
    *(
        Case(f"FrailtyPH-{law}", cs.FrailtyPH, "time + status ~ x + z | g", {"frailty": law})
        for law in ("lognormal", "invgauss", "stable")
    ),
    *(
        Case(
            f"FrailtyPH-{law}-intervals",
            cs.FrailtyPH,
            "Interval(lower, upper) ~ x + z | g",
            {"frailty": law},
        )
        for law in ("lognormal", "invgauss")
    ),
    Case(
        "FrailtyPH-gompertz",
        cs.FrailtyPH,
        "time + status ~ x + z | g",
        {"baseline": "gompertz"},
        time_powers={"slope": -1},
    ),
    Case(
        "FrailtyPH-conditional",
        cs.FrailtyPH,
        "Surv(entry, time, status) ~ x + z + offset(o) + strata(site) | g",
        {"truncation": "conditional"},
    ),
    Case(
        "FrailtyPH-spline",
        cs.FrailtyPH,
        "Surv(entry, time, status) ~ x + z + strata(site) | g",
        {"baseline": "spline", "frailty": "invgauss", "truncation": "conditional"},
        slow=True,
    ),
    Case(
        "FrailtyPH-riskset",
        cs.FrailtyPH,
        "Surv(entry, time, status) ~ x + z + strata(site) | g",
        {"baseline": "piecewise", "truncation": "riskset"},
    ),
    Case(
        "FrailtyAFT-weibull",
        cs.FrailtyAFT,
        f"{ANY_RESPONSE} ~ x + z | g",
        {"dist": "weibull", "truncation": "conditional"},
        slow=True,
    ),
    Case(
        "FrailtyAFT-loglogistic",
        cs.FrailtyAFT,
        "Surv(entry, time, status) ~ x + z | g",
        {"dist": "loglogistic", "truncation": "riskset"},
        slow=True,
    ),
    Case(
        "SurvivalGEE",
        cs.SurvivalGEE,
        "time + status ~ x + z + offset(o) | g",
        {"occasion": "k"},
        likelihood=False,
    ),
    Case(
        "SurvivalGEE-cox",
        cs.SurvivalGEE,
        "day + status ~ x + z + strata(site) | g",
        {"baseline": "cox"},
        likelihood=False,
    ),
    Case("FrailtyCox", cs.FrailtyCox, "time + status ~ x + z + offset(o) + strata(site) | g"),
    Case(
        "FrailtyCox-tied",
        cs.FrailtyCox,
        "Surv(entry, day, status) ~ x + z + strata(arm) | g",
        {"frailty": "stable"},
    ),
    Case(
        "FrailtyCox-breslow",
        cs.FrailtyCox,
        "day + status ~ x + z | g",
        {"frailty": "lognormal", "ties": "breslow"},
    ),
    *(
        Case(
            name, getattr(cs, name.split("-")[0]), formula, options, (6, 10) * 14, slope=1.3, **more
        )
        for name, formula, options, more in [
            (
                "MixedCox",
                "time + status ~ x + z + offset(o) + strata(site) + (1 + x | g)",
                {},
                LAPLACE,
            ),
            (
                "MixedCox-nested",
                "Surv(entry, day, status) ~ x + z + (1 | g/x)",
                {"ties": "breslow"},
                LAPLACE | {"slow": True},
            ),
            ("MixedPH", "time + status ~ x + z + offset(o) + (1 + x | g)", {}, {}),
            (
                "MixedPH-laplace",
                f"{ANY_RESPONSE} ~ x + z + strata(site) + (1 + x || g)",
                {"baseline": "piecewise", "truncation": "conditional", "nodes": 1},
                LAPLACE | {"slow": True},
            ),
            ("MixedAFT", "Interval(lower, upper) ~ x + z + offset(o) + (1 | g/x)", {}, {}),
            (
                "MixedAFT-conditional",
                "Surv(entry, time, status) ~ x + z + (0 + x | g)",
                {"dist": "loglogistic", "truncation": "conditional"},
                {"slow": True},
            ),
        ]
    ),
    Case(
        "IntervalCox",
        cs.IntervalCox,
        "Interval(lower, upper) ~ x + z + strata(site) + offset(o) | g",
    ),
    Case("IntervalCox-odds", cs.IntervalCox, "Interval(lower, upper) ~ x + z", {"model": "po"}),
    Case(
        "IntervalCox-gamma",
        cs.IntervalCox,
        "Interval(lower, upper) ~ x + z + offset(o) | g",
        {"frailty": "gamma"},
        slow=True,
    ),
    Case(
        "JointFrailty",
        cs.JointFrailty,
        "Surv(entry, time, cause) ~ x + z + strata(site) | g",
        sizes=(1,) * 130,
    ),
    Case(
        "JointFrailty-weibull",
        cs.JointFrailty,
        "Surv(entry, time, cause) ~ x + z | g",
        {"baseline": "weibull", "frailty": "lognormal", "terminal_terms": "z"},
        sizes=(1,) * 130,
        slow=True,
    ),
]


def parametrize(condition=lambda case: True, costly=False):
    """Run a test on the cases. A model's main one is quick, unless it and the test are costly."""

    def marks(case):
        is_slow = case.name != case.model.__name__ or (costly and case.is_costly)
        return [pytest.mark.slow] if is_slow else []

    chosen = [pytest.param(c, id=c.name, marks=marks(c)) for c in filter(condition, CASES)]
    return pytest.mark.parametrize("case", chosen)
