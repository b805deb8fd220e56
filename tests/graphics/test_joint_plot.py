import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import clustersurv as cs

ROWS = {
    "t": [1, 4, 3, 2, 1, 2],
    "s": [1, 0, 0, 1, 0, 0],
    "m": ["$a^$", "b"] * 3,
    "id": list("xxyyzz"),
}


@pytest.mark.slow
def test_map_shows_the_estimate_and_leaves_the_unknown_blank():
    figure = cs.joint_survival("t + s ~ 1 | id", ROWS, member="m").plot(levels=[0.75])
    figure.canvas.draw()  # would fail on the first label, read as mathematics
    ax, _ = figure.axes
    mesh, contour = ax.collections
    assert_allclose(mesh.get_array().filled(np.nan).ravel(), [1, 2 / 3, 2 / 3, np.nan])
    assert_allclose(contour.get_segments(), [[[1, 0], [1, 2]], [[0, 2], [1, 2]]])
    assert (ax.get_xlabel(), ax.get_ylabel()) == (r"t, \$a^\$", "t, b")
    assert (ax.get_xlim(), ax.get_ylim()) == ((0, 3), (0, 4))


def test_given_axes_and_refusals():
    joint = cs.joint_survival("t + s ~ 1 | id", ROWS, member="m")
    figure, ax = plt.subplots()
    assert joint.plot(ax, levels=0.1, colorbar=False) is figure and figure.axes == [ax]
    with pytest.raises(ValueError, match="between 0 and 1"):
        joint.plot(levels=5)
    with pytest.raises(TypeError, match="result of joint_survival"):
        cs.graphics.plot_joint_survival(ROWS)
