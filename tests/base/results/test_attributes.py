"""What results and models hand out, and what they lack."""

import copy
import inspect
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.iolib.summary2 import summary_col
from statsmodels.stats.mediation import Mediation

import clustersurv as cs
from cases import CASES, parametrize
from support import clustered, ignoring

METHODS = ("cov_params", "conf_int", "hazard_ratios", "predict", "residuals", "baseline")
MAIN = {case.name: case for case in CASES}


def arrays(res):
    found = {}
    with ignoring(cs.BiasWarning):
        for owner in res, res.model:
            for name in dir(owner):
                with suppress(ValueError):
                    value = getattr(owner, name)
                    if owner is res and name in METHODS:
                        value = value()
                    if name[0] != "_" and isinstance(value, np.ndarray | pd.Series | pd.DataFrame):
                        found[name] = value
    return found


@parametrize(costly=True)
def test_editing_what_was_handed_out_changes_nothing(case):
    res = case.fit()
    handed = arrays(res)
    before, text = copy.deepcopy(handed), res.summary().as_text()
    for value in handed.values():
        if not isinstance(value, np.ndarray) or value.flags.writeable:
            value *= 10
    params = res.params
    params *= 10
    for name, value in arrays(res).items():
        assert pd.DataFrame(value).equals(pd.DataFrame(before[name])), name
    assert res.summary().as_text() == text


def test_unlabelled_results_hand_out_copies():
    data = clustered((2,) * 30)
    model = cs.CoxPH(data.time.to_numpy(), data[["x"]].to_numpy(), data.status.to_numpy())
    res = model.fit(cov_type="bootstrap", cov_kwds={"n_boot": 5})
    before = res.hazard_ratios(), res.conf_int(method="percentile")
    for value in res.params, res.cov_params(), res.cov_params_default, res.bootstrap_params:
        value *= 10
    assert res.hazard_ratios().equals(before[0])
    assert (res.conf_int(method="percentile") == before[1]).all()


@pytest.mark.slow
@parametrize(lambda case: case.name == case.model.__name__)
def test_members_can_be_listed(case):
    res = copy.copy(case.fitted())
    with ignoring(cs.BiasWarning):
        for _ in "with the data", "without":
            assert "params" in dict(inspect.getmembers(res))
            assert "fit" in dict(inspect.getmembers(res.model))
            assert hasattr(res, "aic") == case.likelihood
            assert not hasattr(res, "bootstrap_params")
            res.remove_data()
    with pytest.raises(ValueError, match="remove_data"):
        _ = res.fittedvalues


def test_summary_col_leaves_a_lacking_property_blank():
    fits = [MAIN[name].fitted() for name in ("FrailtyPH", "SurvivalGEE")]
    (table,) = summary_col(fits, info_dict={"AIC": lambda fit: f"{fit.aic:.1f}"}).tables
    assert list(table.loc["AIC"]) == [f"{fits[0].aic:.1f}", ""]


@pytest.mark.parametrize("method", ["parametric", "bootstrap"])
def test_mediation_is_refused_by_name(method):
    data = clustered((2,) * 30)
    outcome = cs.ParametricAFT.from_formula("time + status ~ x + z", data)
    with pytest.raises(NotImplementedError, match="Mediation"):
        Mediation(outcome, smf.ols("z ~ x", data), "x", "z").fit(method, n_rep=2)


@pytest.mark.parametrize(
    "option", [{"which": "cumhaz"}, {"times": [1]}, {"q": 0.5}, {"color": "r"}]
)
def test_plot_survival_names_an_option_that_it_lacks(option):
    with pytest.raises(TypeError, match=rf"plot_survival .*{next(iter(option))}"):
        cs.graphics.plot_survival(MAIN["CoxPH-marginal"].fitted(), {"x": [0], "z": [0]}, **option)
