"""The coverage of 95% intervals and the size of 5% tests."""

from dataclasses import replace
from functools import partial
from itertools import product

from validation import designs
from validation.harness import Section, failures

FEW, MANY = 30, 200
CENSORED = (0.2, 0.7)
NOMINAL = {"Coverage": 95, "Size": 5, "Coverage of theta": 95}
#: With many clusters, a rate this many points from nominal is measured again, on new data.
TOLERANCE = 2
SECOND_RUN = 3


def coefficient_rates(design, clusters, censored, runner, run=1):
    """Return percentages by the names in ``NOMINAL``, and the number of failed fits."""
    effect, null = design.prefix + "treat", design.prefix + "noise"
    theta = {} if design.theta is None else {"theta": design.theta}
    study = runner.study(
        f"{design.label} {clusters} {censored} {run}",
        lambda rng: design.generate(rng, clusters, censored),
        design.fit,
        {effect: design.true_effect, **theta},
    )
    table = study.table.loc["model"]
    rates = {"Coverage": 100 * table.coverage[effect], "Size": 100 * table.power[null]}
    if theta:
        rates["Coverage of theta"] = 100 * table.coverage["theta"]
    return rates, failures(study)


def dependence_rates(design, clusters, censored, runner, run=1):
    """The same for ``test_dependence``."""

    def test(data):
        result = design.fit(data)
        # A study counts an unconverged result as a failure, but cannot see one behind a test.
        return result.test_dependence() if result.converged else result

    study = runner.study(
        f"independent {design.label} {clusters} {censored} {run}",
        lambda rng: design.generate(rng, clusters, censored),
        test,
    )
    return {"Size": 100 * study.table.power["model", "test"]}, failures(study)


def measure(case, runner, rates=coefficient_rates, shares=CENSORED):
    design, clusters = case
    cells, failed = {}, []
    for censored in shares:
        first, count = rates(design, clusters, censored, runner)
        failed.append(str(count))
        stray = [name for name in first if round(abs(first[name] - NOMINAL[name]), 1) > TOLERANCE]
        second = {}
        if stray and clusters == MANY and not (design.biased_by_censoring and censored):
            second, count = rates(design, clusters, censored, runner.scaled(SECOND_RUN), run=2)
            failed[-1] += f" ({count})"
        for name, rate in first.items():
            cells[name, censored] = f"{rate:.1f}" + (f" ({second[name]:.1f})" if second else "")
    yield {
        "Model": design.label,
        "Clusters": clusters,
        **{f"{name}, {share:.0%}": cells[name, share] for name, share in product(first, shares)},
        "Failed": ", ".join(failed),
    }


def measure_covariance(case, runner):
    """Refit the data sets of a model's default design with another covariance."""
    model, cov_type, clusters = case
    (design,) = (design for design in designs.DEFAULTS if design.model == model)
    for row in measure((replace(design, fit_options={"cov_type": cov_type}), clusters), runner):
        yield row | {"Model": f"{design.label}, `{cov_type}`"}


def _at_both_sizes(chosen):
    return list(product(chosen, [FEW, MANY]))


ANALYTIC = Section(_at_both_sizes(designs.ANALYTIC), measure)
OTHER_COVARIANCES = Section(
    [
        ("SurvivalGEE", "bias_reduced", FEW),
        ("BivariateAFT", "nonrobust", FEW),
        ("BivariateAFT", "nonrobust", MANY),
    ],
    measure_covariance,
)
COMPETING = Section(_at_both_sizes(designs.COMPETING), measure)
UNCENSORED = Section(_at_both_sizes(designs.CONTRASTS), partial(measure, shares=[0.0]))
BOOTSTRAPPED = Section(_at_both_sizes(designs.BOOTSTRAPPED), measure, replicates=200)
FRAILTY_COX = Section(_at_both_sizes([designs.FRAILTY_COX]), measure)
OTHER_LAWS = Section(list(product(designs.OTHER_LAWS, [MANY])), partial(measure, shares=[0.5]))
DEPENDENCE = Section(
    _at_both_sizes(designs.INDEPENDENT), partial(measure, rates=dependence_rates, shares=[0.5])
)
