"""A message advises only what the model at hand can do."""

import numpy as np
import pandas as pd
import pytest

import clustersurv as cs
from support import clustered

DATA = clustered((3,) * 40).assign(cause=lambda d: d.status * (1 + d.index % 2), one=1)
SEPARATED = DATA.assign(status=DATA.status * DATA.x, cause=DATA.cause * DATA.x)


def message(category, call, *args, **kwargs):
    with pytest.warns(Warning) as caught:
        result = call(*args, **kwargs)
    return next(str(w.message) for w in caught if w.category is category), result


def test_separation_in_estimating_equations():
    model = cs.SurvivalGEE.from_formula("time + status ~ x | g", SEPARATED)
    text, res = message(cs.SeparationWarning, model.fit)
    assert "profile" not in text and "where the search stopped. Merg" in text
    assert message(cs.SeparationWarning, res.wald_test, "x = 0")[0].endswith("remove the term.")
    model = cs.FineGray.from_formula("time + cause ~ x", SEPARATED, cause=1)
    res = message(cs.SeparationWarning, model.fit)[1]
    assert message(cs.SeparationWarning, res.wald_test, "x = 0")[0].endswith("Use score_test.")
    assert res.score_test().pvalue < 0.01


@pytest.mark.parametrize("ties", ["efron", "exact"])
def test_firth_is_advised_only_where_it_is_allowed(ties):
    model = cs.CoxPH.from_formula("time + status ~ x", SEPARATED, ties=ties)
    assert ("firth" in message(cs.SeparationWarning, model.fit)[0]) == (ties == "efron")


def test_score_tests_are_not_advised_without_scores():
    model = cs.MixedCox.from_formula("time + status ~ x + (1 | g)", clustered((10,) * 4))
    res = model.fit(cov_type="jackknife")
    assert "Use Wald tests and" in message(cs.BiasWarning, getattr, res, "llr")[0]


@pytest.mark.parametrize(
    ("model", "response", "options", "advice"),
    [
        (cs.CoxPH, "status", {}, "Drop the bar, or use cov_type='nonrobust'.$"),
        (cs.FineGray, "cause", {"cause": 1}, "Drop the bar.$"),
        (cs.SurvivalGEE, "status", {"corr": "independence"}, "other clusters.$"),
    ],
)
def test_one_cluster(model, response, options, advice):
    with pytest.raises(cs.DataError, match=advice):
        model.from_formula(f"time + {response} ~ x | one", DATA, **options).fit()


def test_fine_gray_names_the_concordance_that_it_has():
    res = cs.FineGray.from_formula("time + cause ~ x", DATA, cause=1).fit()
    with pytest.raises(ValueError, match=r"cs\.validate\(res\)"):
        res.concordance()
    assert 0.5 < cs.validate(res).table.set_index("measure").estimate["concordance"] < 1


def test_proportional_odds_from_intervals():
    breast = cs.datasets.load("breast_cosmesis")
    res = cs.IntervalCox.from_formula("Interval(lower, upper) ~ chemo", breast, model="po").fit()
    with pytest.raises(ValueError, match=r"^A Schoenfeld residual needs"):
        res.residuals("schoenfeld")
    new = pd.DataFrame({"chemo": [0, 1] * 20, "lower": np.arange(1.0, 41)}).eval("upper = lower")
    text, found = message(cs.DataWarning, cs.validate, res, new, times=4.5)
    assert "loglogistic" in text and "apparent" not in found.summary().as_text()


def test_a_test_of_linearity_says_that_it_covers_every_cause():
    res = cs.CauseSpecificCox.from_formula("time + cause ~ z + I(z**2)", DATA).fit()
    assert res.test_linearity("z").name.endswith("for all causes together")
    assert res.test_linearity("z", cause=1).name.endswith("is linear")


def test_subgroups_of_few_clusters_can_follow_the_advice():
    data = clustered((10,) * 12).assign(half=lambda d: d.g % 2)
    res = cs.FrailtyCox.from_formula("time + status ~ x | g", data).fit()
    assert "cov_type='small_sample'" in message(cs.BiasWarning, res.subgroups, "x", "half")[0]
    found = res.get_robustcov_results("small_sample").subgroups("x", "half")
    assert found.fits["half"].cov_type == "small_sample"
