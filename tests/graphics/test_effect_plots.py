import numpy as np
import pytest
from numpy.testing import assert_allclose

import clustersurv as cs
from clustersurv.graphics import (
    plot_forest,
    plot_pairs,
    plot_random_effects,
    plot_relative_likelihood,
)
from support import ignoring

RATS = cs.datasets.load("rats").query("sex == 'f'")
LEUKEMIA = cs.datasets.load("leukemia").assign(cured=lambda d: (d.status == 0) * (d.pair % 2))


@pytest.fixture(scope="module")
def frailty():
    return cs.FrailtyPH.from_formula("time + status ~ rx | litter", RATS).fit()


@pytest.fixture(scope="module")
def separated():
    with ignoring(cs.SeparationWarning):
        return cs.CoxPH.from_formula("time + status ~ treat + cured", LEUKEMIA).fit()


def marks(ax, kind):
    return np.array([line.get_xydata() for line in ax.lines if line.get_gid() == kind])


def texts(artists):
    return [artist.get_text() for artist in artists]


@pytest.mark.slow
def test_forest_keeps_scales_apart(frailty):
    model = cs.ParametricAFT.from_formula("time + status ~ rx | litter", RATS)
    aft = model.fit(cov_type="small_sample")
    both = cs.compare({"$a^$": frailty, "b": aft}, alpha=0.1)
    ax = plot_forest(both).axes[0]
    ax.figure.canvas.draw()
    headings = "rx: hazard ratio within clusters", "rx: time ratio overall"
    assert texts(ax.get_yticklabels()) == [headings[0], r"\$a^\$", headings[1], "b"]
    assert_allclose(marks(ax, "estimate")[:, 0].T, [both.table.estimate, [1, 3]])
    assert_allclose(marks(ax, "interval")[..., 0], both.table[["lower", "upper"]])
    assert texts(ax.texts)[:2] == ["Estimate (90% CI)", "2.48 (1.46, 4.21)"]
    linear = cs.CoxPH.from_formula("time + status ~ rx", RATS, link="linear").fit()
    assert plot_forest(linear, "rx").axes[0].get_xscale() == "linear"
    with pytest.raises(ValueError, match="separate axes"):
        plot_forest([linear, aft])


def test_forest_draws_no_estimate_that_does_not_exist(separated):
    ax = plot_forest(separated, ["cured", "treat"]).axes[0]
    assert texts(ax.get_yticklabels()) == ["cured*", "treat*"]
    assert marks(ax, "estimate")[:, 0, 1].tolist() == [1]
    assert_allclose(marks(ax, "arrow"), [[[ax.get_xlim()[0], 0]]])
    assert texts(ax.texts)[1] == "0 (0, 0.426)"
    with pytest.warns(UserWarning, match="did not converge"):
        stopped = cs.ParametricPH.from_formula("time + status ~ rx", RATS).fit(maxiter=1)
    ax = plot_forest(stopped).axes[0]
    assert texts(ax.texts)[1] == "did not converge" and not len(marks(ax, "estimate"))


def test_caterpillar(frailty, separated):
    ax = plot_random_effects(frailty, alpha=0.2).axes[0]
    named = frailty.get_random_effects(0.2).loc[list(map(int, texts(ax.get_xticklabels())))]
    assert_allclose(ax.lines[0].get_ydata(), np.sort(frailty.random_effects.estimate))
    assert_allclose(ax.lines[0].get_ydata(), named.estimate)
    assert_allclose(np.array(ax.collections[0].get_segments())[..., 1], named[["lower", "upper"]])
    with pytest.raises(TypeError, match="no cluster effects"):
        plot_random_effects(separated)


@pytest.mark.slow
@pytest.mark.parametrize("profile", [True, False])
def test_likelihood_curve(frailty, profile):
    ax = plot_relative_likelihood(frailty, "theta", profile=profile, cutoffs=0.05).axes[0]
    x, y = marks(ax, "curve")[0, ::10].T
    assert x[0] == 0
    assert_allclose(y, frailty.relative_likelihood("theta", x, profile), 1e-6)
    interval = frailty.plausibility_interval("theta", 0.05, profile)
    assert_allclose(marks(ax, "cutoff")[0].T, [interval, [0.05, 0.05]])


@pytest.mark.slow
def test_likelihood_of_an_infinite_estimate(separated):
    ax = plot_relative_likelihood(separated, "cured").axes[0]
    heights = marks(ax, "curve")[0, :, 1]
    assert heights[0] > 0.99 and heights[-1] < 0.01
    assert r"$-\infty$ to" in texts(ax.get_legend().get_texts())[1]
    with pytest.raises(ValueError, match="no finite estimate"):
        plot_relative_likelihood(separated, ["treat", "cured"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("names", "profile"), [(["rx", "theta"], True), (["Intercept", "shape"], False)]
)
def test_contours_lie_at_their_levels(frailty, names, profile):
    ax = plot_relative_likelihood(frailty, names, profile=profile).axes[0]
    for level, path in zip([0.75, 0.25, 0.01], ax.collections[0].get_paths(), strict=True):
        for point in path.vertices[::15]:
            held = dict(zip(names, point, strict=True))
            if profile:
                height = frailty.model.fit_constrained(held).llf
            else:
                height = frailty.model.loglike(frailty.params.to_dict() | held)
            # Contours are interpolated; 2% of the fall is about the width of the line.
            assert height - frailty.llf == pytest.approx(np.log(level), rel=0.02)


@pytest.mark.slow
def test_pairs():
    data = {
        "t": [1, 2, 2, 1, 3, 4, 6, 5, 7, 8, 9],
        "s": [1, 1, 1, 1, 0, 1, 0, 1, 0, 0, 1],
        "eye": ["$l^$", "r", "r", "$l^$", "$l^$", "r", "r", "$l^$", "$l^$", "r", "r"],
        "id": [1, 1, 2, 2, 3, 3, 4, 4, 5, 5, 6],
    }
    with pytest.warns(cs.DataWarning, match="`id` 6 has one member"):
        ax = plot_pairs("t + s ~ eye | id", data, log=True).axes[0]
    ax.figure.canvas.draw()
    places = [dots.get_offsets().tolist() for dots in ax.collections]
    assert places == [[[1, 2]], [[3, 4]], [[5, 6]], [[7, 8]]]
    assert ax.collections[0].get_sizes() == 2 * ax.collections[1].get_sizes()
    assert [line.get_marker() for line in ax.lines[:3]] == ["o", ">", "^"]
    assert texts(ax.get_legend().get_texts())[2] == "Censored: eye = r (1)"
    assert (ax.get_xlabel(), ax.get_ylabel()) == (r"t, eye = \$l^\$", "t, eye = r")
    for formula, text in [
        ("time + status ~ rx | litter", "several rows"),
        ("time + status ~ sex | litter", "two values"),
        ("time + status ~ rx", "after the bar"),
    ]:
        with pytest.raises(ValueError, match=text):
            plot_pairs(formula, RATS)


def test_forest_gives_a_spline_no_ratios():
    kidney = cs.datasets.load("kidney")
    res = cs.CoxPH.from_formula("time + status ~ female + bs(age, df=3)", kidney).fit()
    ax = plot_forest(res).axes[0]
    assert texts(ax.get_yticklabels()) == ["female"] and "Splines are not" in ax.get_xlabel()
    alone = cs.CoxPH.from_formula("time + status ~ bs(age, df=3)", kidney).fit()
    for arguments in [(res, "bs(age, df=3)[0]"), (alone,)]:
        with pytest.raises(ValueError, match="plot_effect"):
            plot_forest(*arguments)


def test_a_forest_plot_marks_a_warning_of_the_pooling_itself():
    eyes = cs.datasets.load("retinopathy")
    fits = [cs.CoxPH.from_formula("time + status ~ trt", d).fit() for d in (eyes, eyes[2:])]
    with pytest.warns(cs.DataWarning, match="not imputations of one data set"):
        pooled = cs.pool_imputations(fits)
    ax = cs.graphics.plot_forest(pooled).axes[0]
    assert [label.get_text() for label in ax.get_yticklabels()] == ["trt*"]
