"""A pilot fit changes where a large fit starts, and never where it ends."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import clustersurv as cs
from cases import parametrize
from clustersurv.core.optimise import warm_start as pilot
from support import clustered, ignoring


def use_pilot(monkeypatch, least_rows):
    monkeypatch.setattr(pilot, "_LEAST_ROWS", least_rows)
    monkeypatch.setattr(pilot, "_LEAST_CLUSTERS", 1)


def assert_same_end(model, monkeypatch):
    plain = model.fit()
    use_pilot(monkeypatch, model.nobs)
    piloted = model.fit()
    assert_allclose((piloted.params - plain.params) / plain.bse, 0, atol=1e-6)
    assert_allclose(piloted.bse, plain.bse, rtol=1e-5)


@parametrize(lambda c: c.likelihood and c.name == c.model.__name__ and not c.is_costly)
def test_every_model_ends_at_the_same_place(case, monkeypatch):
    with ignoring(*case.expected):
        data = clustered((2,) * 1200, seed=1)
        model = case.build(data.assign(cause=data.status * (1 + data.index % 2)))
        assert_same_end(model, monkeypatch)
    assert model._warm_start(model._likelihood) is not None


@pytest.mark.parametrize("terms", ["x + rare", "x + I(rare + 0.1)", "x + strata(rare)"])
@pytest.mark.parametrize("model", [cs.FrailtyPH, cs.CoxPH, cs.ParametricAFT])
def test_a_level_that_the_pilot_lacks(model, terms, monkeypatch):
    data = clustered((2,) * 900).assign(rare=lambda d: 1.0 * (d.g % pilot._STRIDE == 1))
    assert_same_end(model.from_formula(f"time + status ~ {terms} | g", data), monkeypatch)


def test_separation_in_the_pilot_alone_is_not_reported(monkeypatch):
    data = clustered((2,) * 900)
    data["status"] = np.where((data.g % pilot._STRIDE == 0) & (data.x == 0), 0, data.status)
    model = cs.CoxPH.from_formula("time + status ~ x | g", data)
    assert_same_end(model, monkeypatch)
    assert model._warm_start(model._likelihood) is None


@pytest.mark.parametrize("model", [cs.FrailtyPH, cs.ParametricAFT, cs.MatchedCox])
def test_the_pilot_improves_on_a_plain_newton_step(model, monkeypatch):
    model = model.from_formula("time + status ~ x + z | g", clustered((2,) * 5000, seed=1))
    whole = model._likelihood
    end = whole.space.working(model.fit().params.to_numpy())
    use_pilot(monkeypatch, model.nobs)
    bent = model._warm_start(model._likelihood)
    monkeypatch.setattr(pilot, "_MAX_CORRECTION", 0)
    start = model._warm_start(model._likelihood)
    here = whole.evaluate(start)
    plain = start - np.linalg.solve(here.hessian, here.gradient)
    assert np.linalg.norm(bent - end) < np.linalg.norm(plain - end) / 3


@pytest.mark.parametrize("model", [cs.CoxPH, cs.FrailtyCox, cs.ParametricAFT])
def test_no_covariates(model, monkeypatch):
    assert_same_end(model.from_formula("time + status ~ 1 | g", clustered((2,) * 900)), monkeypatch)


@pytest.mark.parametrize("model", [cs.CoxPH, cs.MatchedCox])
def test_a_step_by_the_gradient_alone_comes_closer_still(model, monkeypatch):
    model = model.from_formula("time + status ~ x + z | g", clustered((2,) * 5000, seed=1))
    whole = model._likelihood
    end = whole.space.working(model.fit().params.to_numpy())
    use_pilot(monkeypatch, model.nobs)
    one, two = (pilot.warm_start(whole.rows, model._kernel, whole, r) for r in (False, True))
    assert np.linalg.norm(two - end) < np.linalg.norm(one - end) / 10
    assert_allclose(whole.gradient(one), whole.evaluate(one).gradient)


def test_a_search_that_remembers_its_jumps_finds_the_same_derivatives():
    formula = "time + status ~ x + z | g"
    plain = cs.FrailtyCox.from_formula(formula, clustered((4,) * 50, seed=1))._likelihood
    searching, start = plain.for_search(), plain.start()
    for move in 0.0, 0.3, 0.3001, 5.0:
        found, expected = searching.evaluate(start + move), plain.evaluate(start + move)
        for ours, theirs in zip(found, expected, strict=True):
            assert_allclose(ours, theirs, rtol=1e-7, atol=1e-7)
    assert plain._last is None
