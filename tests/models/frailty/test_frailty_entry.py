"""Delayed entry, strata, knots and error laws in the parametric frailty models."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, interpolate, special, stats

import clustersurv as cs
from support import clustered, few_clusters, numerical_gradient

KIDNEY = "time + status ~ age + female | id", cs.datasets.load("kidney")
LATE = "Surv(entry, time, status) ~ x + z | g"
TRUNCATIONS = ["conditional", "riskset"]
LAWS = ["gamma", "lognormal", "invgauss", "stable"]
ERRORS = {"lognormal": stats.norm, "weibull": stats.gumbel_l, "loglogistic": stats.logistic}
KNOTS = {"piecewise": [4.0, 9.0], "spline": [1.0, 5.0, 14.0]}
MODELS = [(cs.FrailtyPH, {"frailty": law}) for law in LAWS] + [
    (cs.FrailtyAFT, {"dist": dist}) for dist in ERRORS
]
each_model = pytest.mark.parametrize(("model", "options"), MODELS, ids=[*LAWS, *ERRORS])
DATA = clustered((2, 3, 4) * 15, seed=2)


def slow(*values):
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]


@cache
def small_data():
    """Shuffled rows of every kind, with weights, and some clusters in which nobody is late."""
    data = clustered((1, 2, 3, 6) * 4, seed=4).sample(frac=1, random_state=0)
    return data.assign(
        entry=data.entry * (data.g % 5 > 0),
        lower=np.maximum(data.lower, data.entry * (data.g % 5 > 0)),
        upper=data.upper.fillna(np.inf),
        stratum=data.index % 2,
    )


def response(intervals):
    data = small_data()
    if intervals:
        return "Interval(lower, upper, entry=entry)", data
    return "Surv(entry, time, status)", data.assign(
        lower=data.time, upper=data.time.where(data.status == 1, np.inf)
    )


def by_integration(data, truncation, log_masses, cumhaz, log_hazard):
    """Sum over a fine grid of effects. The two functions map times to arrays (grid, rows)."""
    entry, lower, upper = data[["entry", "lower", "upper"]].to_numpy().T
    with np.errstate(all="ignore"):
        window = cumhaz(np.where(upper < np.inf, upper, lower)) - cumhaz(lower)
        event = np.where(
            lower == upper, log_hazard(data.time.to_numpy()), np.log(-np.expm1(-window))
        )
    from_zero = np.where(upper < np.inf, event, 0) - cumhaz(lower)
    members = np.equal.outer(data.g.to_numpy(), np.unique(data.g))

    def integral(terms):
        return special.logsumexp(log_masses[:, None] + np.maximum(terms, -1e300) @ members, axis=0)

    if truncation == "riskset":
        by_cluster = integral(from_zero + cumhaz(entry))
    else:
        by_cluster = integral(from_zero) - integral(-cumhaz(entry))
    return by_cluster @ data.groupby("g").w.first()


def baseline_hazard(name, own):
    if name == "weibull":
        return lambda t: own[0] * t ** (own[0] - 1)
    if name == "gompertz":
        return lambda t: np.exp(own[0] * t)
    levels = np.append(0, own)
    if name == "piecewise":
        return lambda t: np.exp(levels[np.searchsorted(KNOTS[name], t)])
    spline = interpolate.CubicSpline(np.log(KNOTS[name]), levels, bc_type="natural")

    def hazard(t):
        inside = np.clip(np.log(t), *spline.x[[0, -1]])
        return np.exp(spline(inside) + spline(inside, 1) * (np.log(t) - inside))

    return hazard


OWN = {  # a row per parameter, a column per stratum
    "weibull": [[1.4, 0.8]],
    "gompertz": [[0.05, -0.03]],
    "piecewise": [[0.4, -0.3], [0.9, 0.2]],
    "spline": [[0.6, -0.2], [0.4, 0.3]],
}


@cache
def baseline_by_quadrature(name):
    """Map each stratum and time in the data to its cumulative hazard."""
    table = {}
    for stratum, rows in small_data().groupby("stratum"):
        hazard = baseline_hazard(name, np.array(OWN[name])[:, stratum])
        times = np.unique(
            [0, *KNOTS.get(name, []), *rows[["entry", "lower", "time", "upper"]].stack()]
        )
        times = times[times < np.inf]
        areas = [
            integrate.quad(hazard, *times[k : k + 2], epsabs=1e-12)[0]
            for k in range(len(times) - 1)
        ]
        table |= {(stratum, t): area for t, area in zip(times, np.cumsum([0, *areas]), strict=True)}
    return table


@pytest.mark.parametrize("baseline", ["weibull", "piecewise", *slow("gompertz", "spline")])
@pytest.mark.parametrize(
    ("law", "intervals"), [*((law, False) for law in LAWS), *((law, True) for law in LAWS[:3])]
)
def test_hazard_models_match_direct_integration(law, intervals, baseline):
    left, data = response(intervals)
    prior = {
        "gamma": stats.gamma(2, scale=0.5),
        "lognormal": stats.lognorm(np.sqrt(0.5)),
        "invgauss": stats.invgauss(0.5, scale=2),
        "stable": stats.levy(scale=0.5),  # the one stable law with a closed density
    }[law]
    w = np.arange(-16, 60 if law == "stable" else 7, 0.1)
    log_masses = special.log_softmax(prior.logpdf(np.exp(w)) + w)
    eta = w[:, None] + (np.where(data.stratum, -2.0, -3.0) + 0.6 * data.x + data.o).to_numpy()
    own, table = np.array(OWN[baseline]), baseline_by_quadrature(baseline)

    def cumhaz(times):
        return np.exp(eta) * [table[cell] for cell in zip(data.stratum, times, strict=True)]

    def log_hazard(times):
        both = [baseline_hazard(baseline, column)(times) for column in own.T]
        return eta + np.log(np.choose(data.stratum.to_numpy(), both))

    for truncation in TRUNCATIONS:
        model = cs.FrailtyPH.from_formula(
            f"{left} ~ x + offset(o) + strata(stratum) | g",
            data,
            weights="w",
            frailty=law,
            baseline=baseline,
            knots=KNOTS.get(baseline),
            truncation=truncation,
        )
        expected = by_integration(data, truncation, log_masses, cumhaz, log_hazard)
        # The library's quadrature promises 1e-6.
        assert_allclose(model.loglike([-3, -2, 0.6, *own.ravel(), 0.5]), expected, 0, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("truncation", TRUNCATIONS)
@pytest.mark.parametrize("baseline", KNOTS)
@pytest.mark.parametrize("law", LAWS[:3])
def test_derivatives_with_knots_strata_and_intervals(law, baseline, truncation):
    left, data = response(intervals=True)
    options = {"baseline": baseline, "knots": KNOTS[baseline], "truncation": truncation}
    formula = f"{left} ~ x + strata(stratum) | g"
    model = cs.FrailtyPH.from_formula(formula, data, weights="w", frailty=law, **options)
    point, steps = np.array([-3, -2, 0.6, *np.ravel(OWN[baseline]), 0.5]), np.full(8, 1e-3)
    assert_allclose(model.score(point), numerical_gradient(model.loglike, point, steps), 0, 1e-5)
    assert_allclose(model.hessian(point), numerical_gradient(model.score, point, steps), 0, 1e-5)


@pytest.mark.parametrize("dist", ERRORS)
@pytest.mark.parametrize("intervals", [False, True])
@pytest.mark.parametrize(("between", "within"), [(0.5, 0.7), (1.5, 0.3)])
def test_log_time_models_match_direct_integration(dist, intervals, between, within):
    (left, data), law = response(intervals), ERRORS[dist]
    z = np.arange(-9, 9, 0.02)
    eta = between * z[:, None] + (2 - 0.4 * data.x + data.o).to_numpy()

    def cumhaz(times):
        with np.errstate(divide="ignore"):
            return -law.logsf((np.log(times) - eta) / within)

    def log_hazard(times):
        error = (np.log(times) - eta) / within
        standard = error if dist == "weibull" else law.logpdf(error) - law.logsf(error)
        return standard - np.log(within * times)

    for truncation in TRUNCATIONS:
        model = cs.FrailtyAFT.from_formula(
            f"{left} ~ x + offset(o) | g", data, weights="w", dist=dist, truncation=truncation
        )
        masses = special.log_softmax(-z * z / 2)
        expected = by_integration(data, truncation, masses, cumhaz, log_hazard)
        assert_allclose(model.loglike([2, -0.4, between, within]), expected, 0, 1e-6)


def test_a_log_logistic_integrand_with_two_modes():
    """Long survival after a late entry fits a slow cluster, or a fast one whose hazard is 1 / t."""
    data = pd.DataFrame({"g": [0, 0, 1, 1], "entry": [20.0, 20, 0, 0], "status": [0, 0, 1, 1]})
    data = data.assign(time=[24.0, 24, 1, 2], w=1, upper=[np.inf, np.inf, 1, 2]).eval(
        "lower = time"
    )
    z = np.arange(-9, 9, 0.005)[:, None]

    def cumhaz(times):
        return np.log1p((times / np.exp(z)) ** 10)

    def log_hazard(times):
        return np.log(10 / times * -np.expm1(-cumhaz(times)))

    masses = special.log_softmax(-(z[:, 0] ** 2) / 2)
    assert (np.diff(np.diff(masses - 2 * (cumhaz(24) - cumhaz(20))[:, 0]) > 0) != 0).sum() == 3
    model = cs.FrailtyAFT.from_formula(
        "Surv(entry, time, status) ~ 1 | g", data, dist="loglogistic", truncation="riskset"
    )
    expected = by_integration(data, "riskset", masses, cumhaz, log_hazard)
    assert_allclose(model.loglike([0, 1, 0.1]), expected, 0, 1e-6)


def test_weibull_log_times_on_kidney():
    """The values are from a separate likelihood."""
    res = cs.FrailtyAFT.from_formula(*KIDNEY, dist="weibull").fit()
    expected = [3.92007, -0.005061, 1.38292, 0.65375, 0.84921, -333.03018]
    assert_allclose([*res.params, res.llf], expected, 0, 5e-6)
    assert_allclose(res.bse["female"], 0.3661, 0, 5e-5)


@pytest.mark.slow
@pytest.mark.parametrize("truncation", TRUNCATIONS)
def test_weibull_log_times_are_hazards_with_a_lognormal_frailty(truncation):
    aft = cs.FrailtyAFT.from_formula(LATE, DATA, dist="weibull", truncation=truncation).fit()
    ph = cs.FrailtyPH.from_formula(LATE, DATA, frailty="lognormal", truncation=truncation).fit()
    *beta, between, within = aft.params
    assert_allclose(ph.params, np.array([*-np.array(beta), 1, between**2 / within]) / within, 1e-6)
    assert_allclose([aft.llf, aft.kendall_tau], [ph.llf, ph.kendall_tau], 1e-6)
    assert_allclose(aft.hazard_ratios(), ph.hazard_ratios(), 1e-5)
    assert_allclose(aft.test_ph(), ph.test_ph(), 1e-5)
    for conditional in False, True:
        asked = {"which": "survival", "times": [3, 12], "conditional": conditional}
        assert_allclose(aft.predict(DATA[:6], **asked), ph.predict(DATA[:6], **asked), 1e-6)


@pytest.mark.parametrize("dist", ERRORS)
@pytest.mark.parametrize("between", [0.2, 3])
def test_kendall_tau_of_log_times(dist, between):
    """Given two clusters' effects, each member of one outlives its match with the same chance."""
    model = cs.FrailtyAFT.from_formula(*KIDNEY, dist=dist)
    res = model.fit_constrained({"sigma_cluster": between, "sigma": 0.8})
    z, error = np.arange(-8, 8, 0.05), np.arange(-30, 30, 0.2)
    gaps = np.sqrt(2) * between / 0.8 * z[:, None]
    chance = ERRORS[dist].cdf(error + gaps) @ ERRORS[dist].pdf(error) * 0.2
    assert_allclose(res.kendall_tau, (2 * chance - 1) ** 2 @ special.softmax(-z * z / 2), 1e-7)
    assert_allclose(res.intraclass_correlation, 1 / (1 + ERRORS[dist].var() * (0.8 / between) ** 2))


@each_model
def test_split_rows_at_risk_give_the_fit_to_whole_rows(model, options):
    whole = model.from_formula("time + status ~ x + z | g", DATA, **options).fit()
    pieces = cs.split_times(DATA, "time", "status", at=[3, 8])
    formula = "Surv(start, time, status) ~ x + z | g"
    split = model.from_formula(formula, pieces, truncation="riskset", **options).fit()
    assert_allclose([split.params, split.bse], [whole.params, whole.bse], 1e-6)
    assert_allclose(split.llf, whole.llf, 0, 1e-6)
    assert_allclose(split.random_effects, whole.random_effects, 0, 1e-4)
    summed = split.residuals(conditional=True).groupby(pieces.g).sum()
    assert_allclose(summed, whole.residuals(conditional=True).groupby(DATA.g).sum(), 0, 1e-5)


def test_conditioning_on_the_entries_of_split_rows_warns():
    pieces = cs.split_times(DATA, "time", "status", at=[3, 8])
    formula = "Surv(start, time, status) ~ x | g"
    with pytest.warns(cs.BiasWarning, match="pieces of one follow-up"):
        cs.FrailtyPH.from_formula(formula, pieces, truncation="conditional").fit()


@pytest.mark.slow
@pytest.mark.parametrize("model", [cs.FrailtyPH, cs.FrailtyAFT])
def test_the_user_chooses_and_the_summary_says_which(model):
    with pytest.raises(cs.FormulaError, match=r"needs `truncation=`.*'conditional'.*'riskset'"):
        model.from_formula(LATE, DATA)
    with pytest.raises(ValueError, match="truncation must be"):
        model.from_formula(LATE, DATA, truncation="left")
    for truncation in TRUNCATIONS:
        text = model.from_formula(LATE, DATA, truncation=truncation).fit().summary().as_text()
        assert f"Truncation: {truncation}:" in " ".join(text.split())
    plain = model.from_formula("time + status ~ x + z | g", DATA).fit()
    for truncation in None, *TRUNCATIONS:
        res = model.from_formula(LATE, DATA.assign(entry=0.0), truncation=truncation).fit()
        assert_allclose(res.params, plain.params)
        assert "Truncation" not in res.summary().as_text()


def test_fits_under_different_truncations_are_not_nested():
    large = cs.FrailtyPH.from_formula(LATE, DATA, truncation="riskset").fit()
    small = cs.FrailtyPH.from_formula(LATE.replace(" + z", ""), DATA, truncation="conditional")
    with pytest.raises(ValueError, match="not a special case"):
        large.compare_lr_test(small.fit())


def triples(design, clusters, seed=0):
    """Unit exponential times with a gamma frailty of variance 1 and a log hazard ratio of 0.7."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(clusters), 3)
    x, entry = rng.integers(0, 2, len(g)), rng.uniform(0, 0.6, len(g))
    time = rng.exponential(size=len(g)) / (rng.exponential(size=clusters)[g] * np.exp(0.7 * x))
    time += entry * (design == "riskset")
    data = pd.DataFrame({"g": g, "x": x, "entry": entry, "time": np.minimum(time, 4)})
    return data.assign(status=time < 4)[np.bincount(g, time <= entry)[g] == 0]


@pytest.mark.parametrize("design", TRUNCATIONS)
def test_each_truncation_suits_its_own_design_only(design):
    data = triples(design, 4000)
    for truncation in TRUNCATIONS:
        formula = "Surv(entry, time, status) ~ x | g"
        res = cs.FrailtyPH.from_formula(formula, data, truncation=truncation).fit()
        worst = ((res.params - [0, 0.7, 1, 1]) / res.bse).abs().max()
        assert worst < 3 if truncation == design else worst > 6


@pytest.mark.parametrize("truncation", TRUNCATIONS)
def test_ph_test_and_frailties_with_entry_by_hand(truncation):
    res = cs.FrailtyPH.from_formula(LATE.replace("x + ", ""), DATA, truncation=truncation).fit()
    entry, time, status, z, g = (DATA[c].to_numpy() for c in ["entry", "time", "status", "z", "g"])
    events, cut = np.bincount(g, status), time[time < 6].max()
    earlier = np.concatenate([np.arange(d) for d in events])

    def totals(params, t):
        level, beta, shape, _, trend = params
        early = np.minimum(t, cut) ** shape
        return np.bincount(
            g, np.exp(level + beta * z) * (early + (t**shape - early) * np.exp(trend * z_c))
        )

    def loglike(params):
        level, beta, shape, theta, trend = params
        stop, start = totals(params, time), totals(params, entry)
        hazards = (
            np.log(shape * time ** (shape - 1)) + level + beta * z + trend * z_c * (time > cut)
        )
        value = status @ hazards + np.log1p(theta * earlier).sum()
        if truncation == "riskset":
            return value - (1 / theta + events) @ np.log1p(theta * (stop - start))
        entering = np.log1p(theta * start).sum() / theta
        return value - (1 / theta + events) @ np.log1p(theta * stop) + entering

    z_c, point, steps = z - z.mean(), np.append(res.params, 0), np.full(5, 2e-3)
    total = totals(point, time) - totals(point, entry) * (truncation == "riskset")
    theta = res.params["theta"]
    assert_allclose(res.random_effects.estimate, (1 + theta * events) / (1 + theta * total))
    score = numerical_gradient(loglike, point, steps)
    hessian = numerical_gradient(lambda at: numerical_gradient(loglike, at, steps), point, steps)
    ours = res.test_ph(lambda t: t > cut).statistic["z"]
    assert_allclose(ours, score @ np.linalg.solve(-hessian, score), 1e-5)


@pytest.mark.parametrize("strata", ["", " + strata(site)"])
def test_a_weibull_frailty_model_nests_in_the_spline(strata):
    formula = f"time + status ~ x{strata} | g"
    weibull = cs.FrailtyPH.from_formula(formula, DATA).fit()
    line = cs.FrailtyPH.from_formula(formula, DATA, baseline="spline", knots=[2, 9]).fit()
    assert_allclose([line.llf, line.bse["theta"]], [weibull.llf, weibull.bse["theta"]], 1e-7)
    spline = cs.FrailtyPH.from_formula(formula, DATA, baseline="spline").fit()
    test = spline.compare_lr_test(weibull)
    assert_allclose(test.statistic, 2 * (spline.llf - weibull.llf))
    assert test.df == (6 if strata else 3)


def test_strata_have_their_own_baselines_and_share_theta():
    def fit(data, terms):
        model = cs.FrailtyPH.from_formula(f"time + status ~ {terms} | g", data)
        return model.fit_constrained({"theta": 0.7})

    both = fit(DATA, "strata(site)")
    apart = {site: fit(rows, "1") for site, rows in DATA.groupby("site")}
    assert_allclose(both.llf, sum(res.llf for res in apart.values()))
    for site, res in apart.items():
        assert_allclose(both.params[[f"Intercept[{site}]", f"shape[{site}]"]], res.params[:2], 1e-6)
        asked = {"exog": DATA[DATA.site == site][:2], "which": "survival", "times": [3, 12]}
        assert_allclose(both.predict(**asked), res.predict(**asked), 1e-6)


def test_refusals():
    with pytest.raises(cs.DataError, match="just one cluster of `site`"):
        cs.FrailtyPH.from_formula("time + status ~ x + strata(site) | site", DATA)
    with pytest.raises(cs.FormulaError, match="no closed density"):
        cs.FrailtyPH.from_formula("Interval(lower, upper) ~ x | g", DATA, frailty="stable")
    pieces = cs.split_times(DATA.assign(g=DATA.index), "time", "status", at=[3])
    for model, options in (cs.FrailtyPH, {"frailty": "stable"}), (cs.FrailtyAFT, {}):
        with pytest.raises(cs.DataError, match="cannot be told from"):
            model.from_formula(
                "Surv(start, time, status) ~ x | g", pieces, truncation="riskset", **options
            )
    with pytest.raises(ValueError, match="without entry times"):
        cs.FrailtyAFT.from_formula(LATE, DATA, truncation="riskset").fit(method="em")


@pytest.mark.slow
@pytest.mark.parametrize("design", TRUNCATIONS)
def test_residuals_after_late_entry_are_unit_exponential(design):
    data, formula = triples(design, 3000), "Surv(entry, time, status) ~ x | g"
    fits = [cs.FrailtyPH.from_formula(formula, data, truncation=design).fit()]
    if design == "riskset":
        fits.append(cs.FrailtyCox.from_formula(formula, data).fit())
    for res in fits:
        hazards = data.assign(time=res.residuals("cox_snell").clip(lower=1e-9))
        curve = cs.kaplan_meier("time + status ~ 1", hazards).survival([0.2, 1, 2])
        # Three standard errors.
        assert_allclose(np.ravel(curve), np.exp([-0.2, -1, -2]), 0, 0.02)


@pytest.mark.parametrize("truncation", TRUNCATIONS)
@pytest.mark.parametrize("intervals", [False, True])
@pytest.mark.parametrize("dist", ["hazards", "loglogistic", *slow("lognormal", "weibull")])
def test_residuals_average_over_the_effects_likely_at_entry(dist, intervals, truncation):
    left, data = response(intervals)
    formula, z = f"{left} ~ offset(o) | g", np.arange(-9, 9, 0.05)
    if dist == "hazards":
        model = cs.FrailtyPH.from_formula(formula, data, frailty="lognormal", truncation=truncation)
        fixed, law, eta = [-2.5, 1.25, 1], stats.gumbel_l, 2 - 0.8 * data.o.to_numpy()
    else:
        model = cs.FrailtyAFT.from_formula(formula, data, dist=dist, truncation=truncation)
        fixed, law, eta = [2, 0.8, 0.8], ERRORS[dist], 2 + data.o.to_numpy()
    ours = model.fit_constrained(dict(zip(model.exog_names, fixed, strict=True))).resid
    entry, lower, upper, g = data[["entry", "lower", "upper", "g"]].to_numpy().T

    @np.errstate(divide="ignore")
    def error(times):
        return (np.log(times) - eta) / 0.8 - z[:, None]

    reached, outlived, beyond = (law.logsf(error(times)) for times in (entry, lower, upper))
    with np.errstate(divide="ignore"):
        window = outlived + np.log(-np.expm1(beyond - outlived))
    whole = np.where(lower == upper, law.logpdf(error(data.time.to_numpy())), window) - reached
    for j in np.flatnonzero(g % 4 == 3)[:12]:
        so_far = law.logsf(error(np.clip(entry[j], entry, lower))) - reached
        known = (
            reached if truncation == "conditional" else np.where(upper <= entry[j], whole, so_far)
        )
        masses = special.softmax(known[:, g == g[j]].sum(axis=1) - z * z / 2)
        before, after = (masses @ np.exp(end[:, j] - reached[:, j]) for end in (outlived, beyond))
        share = upper[j] < np.inf
        if lower[j] < upper[j] < np.inf:
            share = np.log(before / after) / (before / after - 1)
        assert_allclose(ours.iloc[j], share + np.log(before), 0, 1e-6)


@few_clusters
def test_residuals_of_recurrent_events_use_the_earlier_ones(monkeypatch):
    cgd = cs.datasets.load("cgd")
    res = cs.FrailtyCox.from_formula("Surv(start, stop, status) ~ treat | id", cgd).fit()
    theta, steps = res.params["theta"], res.baseline()
    cumhaz = np.append(0, steps.cumhaz)[
        np.searchsorted(steps.time.to_numpy(), cgd[["start", "stop"]].to_numpy(), "right")
    ]
    start, stop = cumhaz.T * np.exp(res.predict().to_numpy())
    earlier = cgd.groupby("id").status.cumsum() - cgd.status
    expected = (1 / theta + earlier) * np.log((1 + theta * stop) / (1 + theta * start))
    assert_allclose(res.residuals("cox_snell"), expected, atol=1e-7)
    monkeypatch.setattr("clustersurv.base.postestimation.row_hazards.MAX_PAST_ROWS", 100)
    with pytest.raises(cs.DataError, match="conditional=True"):
        res.residuals()


@each_model
@pytest.mark.parametrize("truncation", ["riskset", *slow("conditional")])
def test_residuals_without_a_cluster_effect_are_the_plain_ones(model, options, truncation):
    built = model.from_formula(LATE, DATA, truncation=truncation, **options)
    res = built.fit_constrained({"theta" if model is cs.FrailtyPH else "sigma_cluster": 0})
    plain = cs.ParametricPH if model is cs.FrailtyPH else cs.ParametricAFT
    expected = plain.from_formula(LATE, DATA, **({} if "frailty" in options else options)).fit()
    assert_allclose(res.residuals("deviance"), expected.residuals("deviance"), 0, 1e-6)
