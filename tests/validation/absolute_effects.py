"""The coverage of 95% limits for differences and ratios of curves, and of simultaneous bands."""

from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace

import numpy as np
from scipy import integrate

import clustersurv as cs
from validation.designs import EFFECT, SHAPE, SIZE, STABLE_TAU, THETAS
from validation.few_clusters import CENSORED, unequal_sizes
from validation.harness import Section, failures

FEW, MANY, SLOPE, INCIDENCE = 10, 200, 0.5, 0.5
#: A band holds at all of these, and pointwise limits are judged at one.
TIMES, TIME = np.arange(1, 6) / 5, 0.6
COMPETING = {"1:treat": EFFECT, "2:treat": -EFFECT, "z": SLOPE, "shape": SHAPE}


@dataclass(frozen=True)
class Case:
    """A quantity, from ``standardize`` after a model or else from ``curve_contrast``."""

    which: str
    model: str | None = None
    treat: str = "within"
    clusters: int = MANY
    stratified: bool = False  # by the treatment

    @property
    def frailty(self):
        """The distribution and theta under which the model holds."""
        is_gamma = self.model in (None, "FrailtyPH", "FrailtyCox", "FineGray")
        return ("gamma", THETAS["gamma"]) if is_gamma else ("stable", STABLE_TAU)

    @property
    def cause(self):
        return {"cause": 1} if self.which in ("incidence", "time_lost") else {}

    def generate(self, rng):
        frailty, theta = self.frailty
        size = SIZE if self.clusters == MANY else rng.permutation(unequal_sizes(self.clusters))
        covariates = {"treat": self.treat, "z": "normal"}
        options = {"frailty": frailty, "covariates": covariates, "censored": CENSORED, "seed": rng}
        if not self.cause:
            params = {"treat": EFFECT, "z": SLOPE, "shape": SHAPE, "theta": theta}
            return cs.simulate.frailty_ph(self.clusters, size, params=params, **options)
        params = COMPETING | {"theta": theta}
        if self.model != "CauseSpecificCox":
            params["incidence"], options["model"] = INCIDENCE, "fine_gray"
        data = cs.simulate.competing_risks(self.clusters, size, params=params, **options)
        return data.rename(columns={"cause": "status"})

    def curve(self, time, treat):
        """Return the true survival or incidence, averaged over the frailty and over z."""
        z, weights = np.polynomial.hermite_e.hermegauss(40)
        (frailty, theta), ratio = self.frailty, np.exp(EFFECT * treat + SLOPE * z)
        cumhaz = time**SHAPE * ratio
        if self.model == "CauseSpecificCox":
            own, other = np.array([cumhaz, cumhaz * np.exp(-2 * EFFECT * treat)]) ** (1 - theta)
            values = own / (own + other) * -np.expm1(-own - other)
        elif self.cause:
            values = 1 - (1 + INCIDENCE * np.expm1(-(time**SHAPE))) ** ratio
        elif frailty == "gamma":
            values = (1 + theta * cumhaz) ** (-1 / theta)
        else:
            values = np.exp(-(cumhaz ** (1 - theta)))
        return np.average(values, weights=weights)

    @cached_property
    def truth(self):
        """The true values at ``TIMES``, for the controls and for the treated."""

        def value(time, treat):
            if self.which in ("rmst", "time_lost"):
                return integrate.quad(self.curve, 0, time, args=(treat,))[0]
            return self.curve(time, treat)

        return np.array([[value(time, treat) for time in TIMES] for treat in (0, 1)])

    def limits(self, data):
        """Return the true values, lower limits and upper limits of each heading."""
        errors = {} if self.clusters == MANY else {"cov_type": "small_sample"}
        (control, treated), found = self.truth, {}
        at = TIMES.tolist().index(TIME)
        if self.model is None:
            formula = "time + status ~ treat | cluster"
            options = {"formula": formula, "data": data, "which": self.which} | errors | self.cause
            band = cs.curve_contrast(**options, times=TIMES, band=True)
            difference = band.iloc[at]
            ratio = cs.curve_contrast(**options, times=TIME, kind="ratio").iloc[0]
            found["Band"] = treated - control, band.band_lower, band.band_upper
            if self.which == "incidence":
                table = cs.cumulative_incidence(formula, data, **errors).table
                own = table[(table.group == 1) & (table.cause == 1) & (table.time <= TIME)].iloc[-1]
                found["Treated"] = treated[at], own.lower, own.upper
        else:
            term = "strata(treat)" if self.stratified else "treat"
            options = self.cause if self.model == "FineGray" else {}
            formula = f"time + status ~ {term} + z | cluster"
            fit = getattr(cs, self.model).from_formula(formula, data, **options).fit(**errors)
            if not fit.converged:
                raise ValueError("The fit did not converge.")
            both = fit.standardize("treat", which=self.which, times=TIME, **self.cause)
            difference, ratio = (both.contrast(kind).iloc[0] for kind in ("difference", "ratio"))
            found["Treated"] = treated[at], both.table.lower[1], both.table.upper[1]
        found["Difference"] = treated[at] - control[at], difference.lower, difference.upper
        found["Ratio"] = treated[at] / control[at], ratio.lower, ratio.upper
        return found


def coverage(case, runner):
    """Return the percentage covered by heading, and the number of failures."""

    def run(data):
        # As a test of the true value, limits have a p-value of 1 if they cover it.
        return {
            name: SimpleNamespace(
                pvalue=np.nan
                if np.isnan(lower + upper).any()
                else float(np.all((lower <= true) & (true <= upper)))
            )
            for name, (true, lower, upper) in case.limits(data).items()
        }

    label = f"absolute {case.which} {case.model} {case.treat} {case.clusters}"
    study = runner.study(label + " strata" * case.stratified, case.generate, run)
    return (100 * (1 - study.table.power["model"])).to_dict(), failures(study)


def measure(case, runner):
    rates, failed = coverage(case, runner)
    names = ["Treated", "Difference", "Ratio", "Band"]
    call = f"`{case.model}`" if case.model else "`curve_contrast`"
    yield {
        "Call": call + ", `strata(treat)`" * case.stratified,
        "Quantity": f"`{case.which}`",
        "Treatment": f"{case.treat} clusters",
        **{name: f"{rates[name]:.1f}" if name in rates else "" for name in names},
        "Failed": failed,
    }


MANY_CLUSTERS = Section(
    [
        Case("survival"),
        Case("rmst", treat="between"),
        Case("incidence", treat="between"),
        Case("rmst", "CoxPH"),
        Case("survival", "FrailtyPH", "between"),
        Case("incidence", "FineGray", "between"),
        Case("incidence", "CauseSpecificCox"),
        Case("survival", "SurvivalGEE"),
        Case("survival", "FrailtyCox"),
    ],
    measure,
)
FEW_CLUSTERS = Section(
    [
        Case("survival", None, "between", FEW),
        Case("incidence", None, "between", FEW),
        Case("survival", "CoxPH", "between", FEW),
        Case("incidence", "FineGray", "between", FEW),
        Case("survival", "CoxPH", "between", FEW, stratified=True),
    ],
    measure,
    replicates=500,
)
