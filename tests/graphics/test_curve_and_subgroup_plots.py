"""`plot_effect` and the forest plot of subgroups draw the numbers of their tables."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import clustersurv as cs
from cases import parametrize
from support import clustered, ignoring

DATA = clustered((4,) * 60, seed=2).assign(grade=lambda d: d.index % 3)
SPLINE = "cr(z, df=3, constraints='center')"


def fit(terms, data=DATA):
    return cs.CoxPH.from_formula(f"time + status ~ {terms} | g", data).fit()


def drawn(figure, gid):
    return [artist for artist in figure.axes[0].get_children() if artist.get_gid() == gid]


def test_curve_band_rug_and_test():
    res = fit(f"x * {SPLINE}")
    with pytest.raises(cs.DataError, match=r"at=\{'x': \.\.\.\}"):
        cs.graphics.plot_effect(res, "z")
    figure = cs.graphics.plot_effect(res, "z", 0.5, at={"x": 1}, alpha=0.1)
    z, y = drawn(figure, "curve")[0].get_data()
    expected = res.contrast({"z": z, "x": 1}, {"z": 0.5, "x": 1}, alpha=0.1)
    assert_allclose(y, expected.estimate)
    band = drawn(figure, "band")[0].get_paths()[0].vertices[:, 1]
    assert set(band) == {*expected.lower, *expected.upper}
    assert_allclose(drawn(figure, "rug")[0].get_xdata(), np.sort(DATA.z))
    assert res.test_linearity("z").line() in figure.axes[0].get_legend().get_texts()[0].get_text()


@pytest.mark.slow
def test_a_factor_is_drawn_as_points_and_pooled_fits_as_one_curve():
    res = fit("C(grade)")
    grades, y = drawn(cs.graphics.plot_effect(res, "grade"), "curve")[0].get_data()
    assert_allclose([grades, y], [[0, 1, 2], [1, *np.exp(res.params)]])
    pooled = cs.pool_imputations([fit("z"), fit("z", DATA.assign(z=DATA.z.round()))])
    z, y = drawn(cs.graphics.plot_effect(pooled, "z"), "curve")[0].get_data()
    assert_allclose(np.log(y), pooled.params.z * (z - DATA.z.median()), atol=1e-12)


@pytest.mark.slow
@parametrize(lambda case: case.name == case.model.__name__)
def test_every_model_with_a_spline(case):
    formula = case.formula.replace("+ z", "+ bs(z, df=2, degree=2)")
    with ignoring(cs.BiasWarning, cs.BoundaryWarning):
        res, other = (
            case.model.from_formula(own, case.data(), **case.options).fit(**case.fit_options)
            for own in (formula, case.formula.replace("+ z", "+ z + I(z**2)"))
        )
    squares = np.eye(len(other.params))[other.params.index.str.contains("I(z", regex=False)]
    assert_allclose(res.test_linearity("z").pvalue, other.wald_test(squares).pvalue, atol=0.01)
    figure = cs.graphics.plot_effect(res, "z", kind="linear")
    assert len(drawn(figure, "curve")) == len(squares)


@pytest.mark.slow
def test_forest_shows_the_table_and_keeps_labels_as_text():
    name, levels = "a $\\b$ <c>", np.array(["$\\low", "$\\mid$", "_top&"])
    found = fit("x", DATA.assign(**{name: levels[DATA.grade]})).subgroups("x", [name, "grade"])
    figure = found.plot(labels={"grade": "Grade"})
    figure.canvas.draw()
    points = [line.get_xdata()[0] for line in drawn(figure, "estimate")]
    assert_allclose(points, [*found.table.estimate, *found.overall.estimate])
    limits = [line.get_xdata() for line in drawn(figure, "interval")]
    assert_allclose(limits[:-1], found.table[["lower", "upper"]])
    texts = {text.get_text() for text in figure.axes[0].texts}
    assert {"Grade", "_top&", "\\$\\mid\\$", f"{found.table.p_interaction[0]:.4f}"} <= texts
    assert "&lt;c&gt;" in found.summary().as_html()


@pytest.mark.slow
def test_a_table_s_labels_serve_subgroups():
    names = {"grade": "Grade", ("grade", 0.0): "Low", "x": "Arm", ("x", 1): "New", "age": "Age"}
    (ax,) = fit("x").subgroups("x", "grade").plot(labels=names).axes
    assert {"Grade", "Low", "1", "2"} <= {text.get_text() for text in ax.texts}
    assert ax.get_xlabel().endswith("Arm, New against 0")


def test_the_effect_on_one_cause_names_it():
    data = DATA.assign(cause=DATA.status * (1.0 + DATA.index % 2))
    res = cs.CauseSpecificCox.from_formula("time + cause ~ z", data).fit()
    (curve,) = drawn(cs.graphics.plot_effect(res, "z", cause=2), "curve")
    assert curve.get_label() == "cause 2"
