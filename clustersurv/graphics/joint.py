"""The contour map of a joint survival function."""

from __future__ import annotations

from typing import Any

from ..nonparametric.joint import JointSurvival


def plot_joint_survival(
    result: Any, *, ax: Any = None, levels: Any = None, colorbar: bool = True
) -> Any:
    """Draw S(s, t) = P(T1 > s, T2 > t) as bands of colour between its contours.

    The estimate is a step function, so its contours are staircases. The bottom and left edges show
    each member's own survival. Times to which no pair is followed are left blank.

    Parameters
    ----------
    result : result of ``joint_survival``
    ax : matplotlib Axes, optional
    levels : array_like, optional
        The probabilities at which the colour changes. By default 0.1, 0.2, ..., 0.9.
    colorbar : bool
        Whether to draw the key to the colours, which panels side by side can share.

    Returns
    -------
    matplotlib Figure

    Examples
    --------
    >>> import clustersurv as cs
    >>> eyes = cs.datasets.load("retinopathy")
    >>> joint = cs.joint_survival("time + status ~ 1 | id", eyes, member="member")
    >>> figure = cs.graphics.plot_joint_survival(joint, levels=[0.25, 0.5, 0.75])
    >>> import matplotlib.pyplot as plt
    >>> plt.close(figure)
    """
    if not isinstance(result, JointSurvival):
        raise TypeError(
            f"plot_joint_survival takes the result of joint_survival, not {type(result).__name__}."
        )
    return result.plot(ax, levels=levels, colorbar=colorbar)
