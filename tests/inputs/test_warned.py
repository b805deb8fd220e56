"""Input that is analysed, with a warning that the summary repeats."""

import numpy as np
import pytest
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import clustersurv as cs
from inputs.grid import LEAST_SQUARES, each, over
from inputs.subjects import ROW, pairs, put


def assert_warned(outcome, category, *words):
    found = [m for m in outcome.messages(category) if all(word in m for word in words)]
    assert len(found) == 1, outcome.messages(Warning)
    assert found[0] in outcome.text


def placebo_has_no_events():
    return pairs().assign(status=lambda d: d.status * d.x)


@over("finite estimates")
def test_a_level_without_events(subject):
    outcome = subject(placebo_has_no_events(), terms="arm")
    assert_warned(outcome, cs.SeparationWarning, "arm[T.placebo]")
    assert not outcome.fit.converged or outcome.result.selected == []


@over(only=LEAST_SQUARES)
def test_least_squares_refuses_a_level_without_events(subject):
    with pytest.raises(cs.DataError, match=r"events must determine.*arm\[T.placebo\]"):
        subject(placebo_has_no_events())


@over(only={"compare"})
def test_compare_notes_a_level_without_events(subject):
    outcome = subject(placebo_has_no_events())
    assert not any(fit.converged for fit in outcome.result.results.values())
    assert outcome.result.table.note.str.contains("arm[T.placebo]", regex=False).all()


@over(only={"MatchedCox"})
def test_the_treated_member_always_fails_first(subject):
    data = pairs().assign(x=lambda d: 1.0 * (d.time == d.groupby("g").time.transform("min")))
    outcome = subject(data, terms="x")
    assert_warned(outcome, cs.SeparationWarning, "`x`")
    assert not outcome.fit.converged


@over("variance")
def test_a_variance_of_zero(subject):
    # The shortest time is paired with the longest, and so on inwards.
    data = pairs().sort_values("time").assign(g=np.r_[0:40, 39:-1:-1], k=ROW // 40)
    outcome = subject(data)
    name = "sigma_cluster" if subject.name == "FrailtyAFT" else "theta"
    assert_warned(outcome, cs.BoundaryWarning)
    assert outcome.fit.params[name] == 0
    lower, upper = outcome.fit.conf_int().loc[name]
    assert lower == 0 < upper
    plain = {"FrailtyCox": cs.CoxPH, "FrailtyPH": cs.ParametricPH}.get(subject.name)
    if plain:
        expected = plain.from_formula("time + status ~ arm + z", data).fit().params
        np.testing.assert_allclose(outcome.fit.params[expected.index], expected, rtol=1e-6)


@over()
@each(lookalike=("a0 ", "case or padding"), mark=(".", "na_values=['.']"))
def test_doubtful_cluster_labels(subject, case):
    label, words = case
    data = put(pairs().assign(g=lambda d: "A" + d.g.astype(str)), [2, 3], g=label)
    outcome = subject(data)
    assert_warned(outcome, cs.DataWarning, "`g`", repr(label), words)
    np.testing.assert_allclose(outcome.numbers, subject.clean().numbers, rtol=1e-7, atol=1e-9)


@over("terms")
def test_lookalike_levels(subject):
    data = pairs().assign(arm=lambda d: d.arm.mask((d.x == 1) & (d.g % 2 == 0), "Drug "))
    assert_warned(subject(data), cs.DataWarning, "`arm`", "'Drug ', 'drug'")


@over()
def test_lookalike_text_in_a_comparison(subject):
    data = put(pairs().assign(fate=lambda d: np.where(d.status, "dead", "alive")), [2], fate="Dead")
    assert_warned(subject(data, "time + (fate == 'dead')"), cs.DataWarning, "'Dead', 'dead'")


BIASED = {
    "MatchedPH": ({}, "MatchedCox"),
    "MatchedAFT": ({}, "FrailtyAFT"),
    "BuckleyJames": ({}, "bootstrap"),
    "BivariateBuckleyJames": ({"imputation": "joint", "fit": {"cov_type": "bennett"}}, "marginal"),
    "BivariateAFT": (
        {"estimator": "bennett", "family": "gumbel2", "fit": {"cov_type": "bennett"}},
        "'mle'",
    ),
    "ParametricPH": ({"point": "upper", "response": "Interval(day - 1, day)"}, "true likelihood"),
    "ParametricAFT": ({"point": "upper", "response": "Interval(day - 1, day)"}, "true likelihood"),
    "rank_test": ({"test": "zelen", "bar": None}, "logrank"),
    "joint_survival": ({"method": "burke", "response": "time + status * (time < 10)"}, "dabrowska"),
}


@over(only=BIASED)
def test_a_biased_method_names_a_sound_one(subject):
    options, sound = BIASED[subject.name]
    terms = "site" if subject.name.startswith("Bivariate") else None
    outcome = subject(terms=terms, **options)
    assert any(sound in m and m in outcome.text for m in outcome.messages(cs.BiasWarning))


@over("iterations")
def test_no_convergence(subject):
    if subject.name == "turnbull":
        outcome = subject(response="Interval(time / 2, time * 2)", maxiter=1)
    else:
        outcome = subject(fit={"maxiter": 1})
    assert_warned(outcome, ConvergenceWarning, "`maxiter`")
    assert not outcome.fit.converged
    if subject.name != "turnbull":
        messages = " ".join(outcome.messages(ConvergenceWarning))
        assert any(f"`{name}`" in messages for name in outcome.fit.params.index)
