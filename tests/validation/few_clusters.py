"""The size of 5% tests with few clusters, by the default covariance and by a corrected one.

No term has an effect, so every model's null hypothesis holds, within clusters and averaged.
"""

from dataclasses import dataclass, field
from itertools import product
from types import SimpleNamespace

import numpy as np

import clustersurv as cs
from validation.harness import Section, failures

THETA, SHAPE, CENSORED, MEAN_SIZE, STRATA = 0.5, 1.5, 0.3, 20, 40
#: In an unbalanced design, sizes rise geometrically from the smallest to this many times it.
SIZE_RATIO = 15
TERMS = "treat + within + between"
#: The Wald tests, by heading. ``treat`` and ``between`` are constant within clusters.
WALD = {"Treatment": "treat", "Within": "within", "Joint": "treat, within, between"}
CURVE_TIME = 1.0
TRUE_SURVIVAL = (1 + THETA * CURVE_TIME**SHAPE) ** (-1 / THETA)


def unequal_sizes(clusters, ratio=SIZE_RATIO):
    shares = np.geomspace(1, ratio, clusters)
    return np.round(MEAN_SIZE * shares / shares.mean()).astype(int)


@dataclass(frozen=True)
class Case:
    model: str = "CoxPH"
    clusters: int = 10
    balanced: bool = False
    cov_type: str = "small_sample"
    options: dict = field(default_factory=dict)
    stratified: bool = False

    @property
    def label(self):
        strata = [f"{STRATA} strata"] if self.stratified else []
        return ", ".join([f"`{self.model}`", *self.options.values(), *strata])

    @property
    def has_causes(self):
        return self.model in ("FineGray", "CauseSpecificCox")

    def generate(self, rng):
        sizes = unequal_sizes(self.clusters, 1 if self.balanced else SIZE_RATIO)
        between = rng.standard_normal(self.clusters)
        simulate = cs.simulate.competing_risks if self.has_causes else cs.simulate.frailty_ph
        data = simulate(
            self.clusters,
            rng.permutation(sizes),
            params={"shape": SHAPE, "theta": THETA},
            covariates={"treat": "between", "within": "normal", "between": between},
            censored=CENSORED,
            seed=rng,
        ).rename(columns={"cause": "status"})
        return data.assign(stratum=np.arange(len(data)) % STRATA) if self.stratified else data

    def fit(self, data):
        """Return one fit under its two covariances."""
        formula = f"time + status ~ {TERMS}{' + strata(stratum)' * self.stratified} | cluster"
        default = getattr(cs, self.model).from_formula(formula, data, **self.options).fit()
        if not default.converged:
            raise ValueError("The fit did not converge.")
        return default, default.get_robustcov_results(self.cov_type)


def wald_tests(result):
    prefix = "1:" if isinstance(result.model, cs.CauseSpecificCox) else ""
    tested = {name: prefix + terms.replace(", ", f", {prefix}") for name, terms in WALD.items()}
    return {
        name: result.pvalues[terms] if terms in result.pvalues else result.wald_test(terms).pvalue
        for name, terms in tested.items()
    }


def score_test(result):
    return {"`score_test`, joint": result.score_test().pvalue}


def ph_tests(result):
    pvalues = result.test_ph().pvalue
    return {"`test_ph`, treatment": pvalues["treat"], "`test_ph`, global": pvalues["GLOBAL"]}


def curve_limits(result):
    """Treat the limits as a test of the true value, with a p-value of 1 if they cover it."""
    new = {"treat": [1], "within": 0, "between": 0}
    found = result.get_prediction(new, which="survival", times=[CURVE_TIME]).summary_frame()
    lower, upper = found[["ci_lower", "ci_upper"]].iloc[0]
    covers = lower <= TRUE_SURVIVAL <= upper
    return {"95% limits of a curve miss": np.nan if np.isnan(lower + upper) else covers}


def sizes(case, runner, tests=wald_tests):
    """Return each test's percentage rejected, default and corrected, and the failures."""

    def run(data):
        return {
            f"{name}/{i}": SimpleNamespace(pvalue=pvalue)
            for i, result in enumerate(case.fit(data))
            for name, pvalue in tests(result).items()
        }

    label = f"few {case.label} {case.clusters} {case.balanced} {case.cov_type} {tests.__name__}"
    study, rates = runner.study(label, case.generate, run), {}
    for name, rate in study.table.power["model"].items():
        rates.setdefault(name.partition("/")[0], []).append(100 * rate)
    return rates, failures(study)


def _cells(case, runner):
    rates, failed = sizes(case, runner)
    return {**{name: _pair(pair) for name, pair in rates.items()}, **_precision(runner, failed)}


def _pair(rates):
    return " / ".join(f"{rate:.1f}" for rate in rates)


def _precision(runner, failed):
    error = 100 * np.sqrt(0.05 * 0.95 / (runner.replicates - failed))
    return {"Monte Carlo error": f"{error:.1f}", "Failed": failed}


def measure_design(case, runner):
    design = {"Clusters": case.clusters, "Sizes": "equal" if case.balanced else "unequal"}
    yield design | _cells(case, runner)


def measure_model(case, runner):
    yield {"Model": case.label, "Correction": f"`{case.cov_type}`"} | _cells(case, runner)


def measure_procedure(pair, runner):
    case, tests = pair
    rates, failed = sizes(case, runner, tests)
    for name, both in rates.items():
        row = {"Model": case.label, "Procedure": name, "Rate": _pair(both)}
        yield row | _precision(runner, failed)


COX = Section(
    [Case(clusters=n, balanced=equal) for n, equal in product([6, 10, 20, 30], [True, False])],
    measure_design,
)
MODELS = Section(
    [
        Case(stratified=True),
        Case("ParametricAFT"),
        Case("SurvivalGEE", options={"baseline": "weibull", "corr": "exchangeable"}),
        Case("SurvivalGEE", options={"baseline": "cox", "corr": "exchangeable"}),
        Case("FrailtyPH"),
    ],
    measure_model,
    replicates=600,
)
COMPETING = Section([Case("FineGray"), Case("CauseSpecificCox")], measure_model, replicates=600)
SLOW = Section(
    [Case(cov_type="jackknife"), Case(cov_type="jackknife", stratified=True), Case("FrailtyCox")],
    measure_model,
    replicates=300,
)
PROCEDURES = Section(
    [
        (Case(), score_test),
        (Case(), curve_limits),
        (Case(), ph_tests),
        (Case("FrailtyPH"), ph_tests),
    ],
    measure_procedure,
    replicates=500,
)
