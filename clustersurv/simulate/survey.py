"""Synthetic data like those of the survey that Bennett analysed."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

_MEMBERS = ("breastfeeding", "amenorrhoea")
# A row per member: intercept, education and parity.
_COEFFICIENTS = np.array([[3.02, -0.020, 0.010], [2.41, 0.010, 0.043]])
_SCALES = np.array([0.34, 0.64])
_CORRELATION = 0.5
# The chance of 0, 1, ..., 14 years at school: four bands, each spread evenly over its years.
_EDUCATION = np.repeat([0.55, 0.10 / 3, 0.19 / 5, 0.16 / 6], [1, 3, 5, 6])


def synthetic_survey(n: int = 100, *, seed: Any = None) -> pd.DataFrame:
    """Draw synthetic months of breastfeeding and of amenorrhoea after a birth.

    **These are not real data.** Bennett, *Covariate Analysis of Bivariate Survival Data*, studied
    100 women of the Ghana Demographic and Health Survey, but did not print their records. This
    generator imitates her summaries and her separate Weibull fits::

        log T1 = 3.02 - 0.020 education + 0.010 parity + 0.34 W1    (breastfeeding)
        log T2 = 2.41 + 0.010 education + 0.043 parity + 0.64 W2    (amenorrhoea)

    Here W = log(-log Phi(N)) is an extreme-value error, and the two standard normal N have
    correlation 0.5. Recalled times heap: half of those from 3 months on go to the nearest multiple
    of 6, and all others are rounded up. One interview censors both, after 1 to 45 months with
    equal chances but 36 at most. An event in the month of the interview is observed.

    Parameters
    ----------
    n : int
        The number of women.
    seed : int or Generator, optional

    Returns
    -------
    DataFrame
        Two rows per woman: ``id``, ``member`` (``breastfeeding`` or ``amenorrhoea``), ``time``
        (months), ``status`` (1 if the spell has ended), ``education`` (0 to 14 years) and
        ``parity`` (2 to 12 births).

    Notes
    -----
    Both spells have ended for about 58% of the women, amenorrhoea alone for 15%, breastfeeding
    alone for 3% and neither for 24%. Members are taken in sorted order, so ``amenorrhoea`` is the
    first in a fit.

    References
    ----------
    - Bennett, L. E. (undated). Covariate Analysis of Bivariate Survival Data. Thesis.

    Examples
    --------
    >>> import clustersurv as cs
    >>> survey = cs.simulate.synthetic_survey(200, seed=1)
    >>> cs.joint_survival("time + status ~ 1 | id", survey, member="member").members
    ('amenorrhoea', 'breastfeeding')
    """
    if not isinstance(n, int | np.integer) or n < 1:
        raise ValueError(f"`n` must be a whole number of women, 1 or more, not {n!r}.")
    generator = np.random.default_rng(seed)
    education = generator.choice(len(_EDUCATION), n, p=_EDUCATION)
    parity = np.minimum(1 + generator.geometric(0.25, n), 12)
    normal = generator.standard_normal((n, 2))
    normal[:, 1] = _CORRELATION * normal[:, 0] + np.sqrt(1 - _CORRELATION**2) * normal[:, 1]
    linear = np.column_stack([np.ones(n), education, parity]) @ _COEFFICIENTS.T
    exact = np.exp(linear) * (-special.log_ndtr(normal)) ** _SCALES
    heaped = (exact >= 3) & (generator.random((n, 2)) < 0.5)
    recalled = np.where(heaped, 6 * np.floor(exact / 6 + 0.5), np.ceil(exact))
    interview = np.minimum(generator.integers(1, 46, (n, 1)), 36)
    return pd.DataFrame(
        {
            "id": np.repeat(np.arange(1, n + 1), 2),
            "member": np.tile(_MEMBERS, n),
            "time": np.minimum(recalled, interview).astype(int).ravel(),
            "status": (recalled <= interview).astype(int).ravel(),
            "education": np.repeat(education, 2),
            "parity": np.repeat(parity, 2),
        }
    )
