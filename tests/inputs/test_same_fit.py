"""Input that gives the same answer as clean data."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import clustersurv as cs
from inputs.grid import assert_same, each, over
from inputs.subjects import ROW, N, pairs, put
from support import clustered


def words(no, yes):
    return lambda status: np.where(status, yes, no)


def as_text(column):
    return column.map(" {!r} ".format).astype(object)


STATUS_FORMS = {
    "bool": lambda s: s == 1,
    "float": lambda s: s * 1.0,
    "nullable": lambda s: s.astype("boolean"),
    "arrow": lambda s: s.astype("int8[pyarrow]"),
    "categorical": lambda s: pd.Categorical(s, [1, 0]),
    "digits": words("0 ", " 1"),
    "true": words("FALSE", "True "),
    "yes": words(" no", "YES"),
}
CONTAINERS = {
    "polars": lambda d: pl.DataFrame(d.to_dict("list")),
    "dict": lambda d: {name: d[name].to_numpy() for name in d},
    "duplicate_index": lambda d: d.set_axis(ROW % 7),
    "shuffled_index": lambda d: d.set_axis(ROW * 7 % N),
    "multi_index": lambda d: d.set_index(["site", "day"], drop=False),
}


@over()
@each(**STATUS_FORMS)
def test_forms_of_status(subject, case):
    assert_same(subject(pairs().assign(status=lambda d: case(d.status))), subject.clean())


@over()
@each(column="time + status", product="time * 2 / 2 + status", sum="I(time + none) + (status != 0)")
def test_a_response_held_as_text(subject, case):
    data = pairs().assign(none="0e3")
    data = data.assign(time=as_text(data.time), status=as_text(data.status))
    assert_same(subject(data, case), subject.clean())


@over("intervals")
def test_bounds_held_as_text(subject):
    data = pairs().assign(lower=lambda d: d.day - 1, upper=lambda d: d.day.where(d.status == 1))
    text = data.assign(lower=as_text(data.lower), upper=as_text(data.upper).replace(" nan ", "Inf"))
    assert_same(subject(text, "Interval(lower, upper)"), subject(data, "Interval(lower, upper)"))


@over("weights")
def test_weights_held_as_text(subject):
    text = pairs().assign(w=lambda d: as_text(d.w))
    assert_same(subject(text, weights="w"), subject(weights="w"))


@over("coefficients")
def test_an_offset_held_as_text(subject):
    text = pairs().assign(o=lambda d: as_text(d.o))
    assert_same(subject(text, terms="z + offset(o)"), subject(terms="z + offset(o)"))


@over()
def test_timedeltas_are_days(subject):
    outcome = subject(pairs().assign(time=lambda d: pd.to_timedelta(d.time, unit="D")))
    assert_same(outcome, subject.clean())
    assert "days" in outcome.text
    assert "days" not in subject.clean().text


@over()
@each(**CONTAINERS)
def test_containers_and_indexes(subject, case):
    assert_same(subject(case(pairs())), subject.clean())


@over("rows in the output")
@each(**CONTAINERS)
def test_output_by_row_follows_the_input(subject, case):
    data = case(pairs())
    res = subject(data).fit
    for predicted in res.predict(), res.predict(data):
        assert list(predicted.index) == list(data.index if isinstance(data, pd.DataFrame) else ROW)
        assert_allclose(predicted, subject.clean().fit.predict())


@over("units untested")
def test_row_order(subject):
    assert_same(subject(pairs().iloc[ROW * 7 % N]), subject.clean())


@over()
@each(
    text=lambda g: "pair " + g.astype(str),
    dates=lambda g: pd.Timestamp("2020-01-01") - pd.to_timedelta(g, unit="D"),
    floats=lambda g: g / 7,
)
def test_cluster_labels(subject, case):
    assert_same(subject(pairs().assign(g=lambda d: case(d.g))), subject.clean())


@over("strata")
def test_renamed_strata(subject):
    terms = f"{subject.terms} + strata(site)"
    renamed = subject(pairs().assign(site=lambda d: np.where(d.g % 2, 1.5, 2.5)), terms=terms)
    # The new names sort the other way round, and so does what is reported by stratum.
    assert_allclose(np.sort(renamed.numbers), np.sort(subject(terms=terms).numbers), 1e-7, 1e-9)


@over()
def test_empty_rows_unused_columns_and_unused_levels(subject):
    data = put(pairs().assign(unused=1.0), [0, 9], unused=np.nan)
    data = data.reindex([-1, *ROW[:30], -2, *ROW[30:], -3])
    data["arm"] = pd.Categorical(data.arm, ["emptied", "drug", "unused", "placebo"])
    data["g"] = pd.Categorical(data.g, np.arange(-5.0, 50))
    data.loc[-1, "arm"] = "emptied"
    assert_same(subject(data), subject.clean())


@over()
def test_awkward_column_names(subject):
    names = {"time": "time (days)", "status": "décès", "g": "pair.id", "arm": "study arm"}
    data = pairs().rename(columns=names)
    terms = subject.terms.replace("arm", 'Q("study arm")')
    outcome = subject(data, 'Q("time (days)") + décès', terms, 'Q("pair.id")')
    assert_same(outcome, subject.clean())
    for response, bar, hint in [
        ("time + décès", 'Q("pair.id")', r"Did you mean `Q\('time \(days\)'\)`"),
        ('Q("time (days)") + décés', 'Q("pair.id")', "Did you mean `décès`"),
        ('Q("time (days)") + décès', "pair.id", r"Q\('pair.id'\)"),
    ]:
        with pytest.raises(cs.FormulaError, match=hint):
            subject(data, response, terms, bar)


def check_gap(subject, column, **arguments):
    data = put(pairs(), [4, 5], **{column: np.nan})
    outcome = subject(data, **arguments)
    assert_same(outcome, subject(pairs().drop([4, 5]), **arguments))
    assert "2 dropped for missing values" in outcome.text
    with pytest.raises(cs.DataError, match=r"missing values in .*rows 4, 5"):
        subject(data, missing="raise", **arguments)


@over()
@pytest.mark.parametrize("column", ["time", "status", "g"])
def test_gaps_in_the_response_and_cluster(subject, column):
    check_gap(subject, column)


@over("terms")
def test_gaps_in_a_term(subject):
    check_gap(subject, "arm")


@over("strata")
def test_gaps_in_strata(subject):
    check_gap(subject, "site", terms=f"{subject.terms} + strata(site)")


@over("weights")
def test_gaps_in_weights(subject):
    check_gap(subject, "w", weights="w")


@over("coefficients")
def test_the_mask_comes_before_transforms(subject):
    check_gap(subject, "time", terms="center(z):x + bs(o, df=2, degree=1)")


@over("units untested")
@pytest.mark.parametrize("unit", [1e-10, 1e10])
def test_time_unit(subject, unit):
    def unitless(outcome):
        table = getattr(outcome.result, "table", None)
        if table is None:
            return outcome.numbers
        free = ["survival", "incidence", "mass", "score", "hazard_ratio", "estimate", "pvalue"]
        return table.filter(free).to_numpy()

    scaled = subject(pairs().assign(time=lambda d: d.time * unit))
    assert unitless(scaled).size
    # Each fit of compare stops within 1e-5 standard errors of its maximum.
    assert_allclose(unitless(scaled), unitless(subject.clean()), rtol=1e-5)


@over("units untested", "coefficients")
@each(year=(2000, 1), millions=(0, 1e6))
def test_covariate_origin_and_unit(subject, case):
    moved = subject(pairs().assign(z=lambda d: case[0] + case[1] * d.z)).fit
    assert_allclose(moved.params * [1, case[1]], subject.clean().fit.params, rtol=1e-6)


@over()
def test_times_that_differ_by_rounding_are_tied(subject):
    data = put(pairs(), [0, 1, 2, 5, 6], time=0.3, status=1)
    assert_same(subject(put(data, [1, 2], time=0.1 + 0.2)), subject(data))


@over(only={"kaplan_meier", "turnbull", "joint_survival", "CoxPH", "FrailtyCox"})
def test_a_step_is_looked_up_with_the_same_tolerance(subject):
    result = subject(put(pairs(), [0, 1], time=0.1 + 0.2, status=1)).result
    if hasattr(result, "predict"):
        levels = result.predict(pairs()[:1], which="survival", times=[0.29, 0.3, 0.31]).T
    else:
        levels = result.survival([0.29, 0.3, 0.31], *[[0]] * (subject.name == "joint_survival"))
    before, at, after = levels.to_numpy().sum(axis=1)
    assert before > at == after


@over("no intercept")
def test_reference_coding_without_an_intercept(subject):
    assert_same(subject(terms="0 + C(arm) + z"), subject.clean())


@over("matching")
def test_columns_that_the_sets_absorb(subject):
    outcome = subject(terms="x * site")
    assert_same(outcome, subject(terms="x + I(x * (site == 'south'))"))
    assert "Absorbed: site[T.south]" in outcome.text


@over("baselines by stratum")
def test_columns_that_the_strata_absorb(subject):
    outcome = subject(terms="z * C(site) + strata(site)")
    assert_same(outcome, subject(terms="z + I(z * (site == 'south')) + strata(site)"))
    assert "Absorbed: C(site)[T.south]" in outcome.text
    slopes = subject(terms="z:C(site) + strata(site)").fit.params.filter(like="z")
    assert_allclose(slopes, outcome.fit.params.filter(like="z").cumsum(), rtol=1e-6)


@over("pairs")
def test_a_gap_in_one_member_drops_the_partner(subject):
    outcome = subject(put(pairs(), [4], time=np.nan))
    assert_same(outcome, subject(pairs().drop([4, 5])))
    assert "1 dropped for a missing partner" in outcome.text


def assert_sound(outcome):
    fits = getattr(outcome.result, "results", outcome.result)
    for fit in fits.values() if isinstance(fits, dict) else [fits]:
        assert getattr(fit, "converged", True)
        assert np.isfinite(getattr(fit, "params", getattr(fit, "pvalue", 0))).all()
    assert np.isfinite(outcome.numbers).any()


@over("any cluster size")
def test_singletons_beside_a_cluster_of_thousands(subject):
    data = clustered((2000, *(1, 2, 3) * 12), censored=0.05, seed=3).eval("arm = x")
    if subject.name == "turnbull":
        data["time"] = data.day
    assert_sound(subject(data))


@over("intervals")
def test_no_exact_time_and_an_interval_far_in_the_tail(subject):
    data = pairs().assign(lower=lambda d: (d.day - 1) / 10, upper=lambda d: d.day / 10)
    assert_sound(subject(put(data, [2], lower=800, upper=801), "Interval(lower, upper)"))


@over(only={"ParametricPH"})
def test_a_far_interval_is_not_clamped(subject):
    data = {"lower": [0.5, 800], "upper": [1.5, 801]}
    model = subject.function.from_formula(
        "Interval(lower, upper) ~ 1", data, baseline="exponential"
    )
    assert_allclose(model.loglike([0]), -800.5 + 2 * np.log1p(-np.exp(-1)), rtol=1e-13)


def split(data):
    pieces = cs.split_times(data, "time", "status", at=[5, 10])
    return pieces[["start", "time", "status", "z"]].to_numpy(dtype=float)


@each(
    **{name: lambda d, f=f: d.assign(status=f(d.status)) for name, f in STATUS_FORMS.items()},
    **CONTAINERS,
    text=lambda d: d.assign(time=as_text(d.time)),
    timedelta=lambda d: d.assign(time=pd.to_timedelta(d.time, unit="D")),
)
def test_split_times_reads_the_same_forms(case):
    assert_allclose(split(case(pairs())), split(pairs()))
