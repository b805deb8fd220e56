"""The results of a mixed model."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special, stats

from ...base.hypothesis_test import HypothesisTest, likelihood_ratio_test
from ...base.postestimation.null_models import lr_at_zero
from ...base.postestimation.ratios import main_ratio
from ...base.record import FitRecord, record_of
from ...base.requirements import check_alpha
from ...base.saving.names import CacheKey
from ...core.arrays import Array
from ...core.frailty.distributions import Lognormal
from ...core.mixed.effects import MixedEffects
from ...exceptions import DataError, collect_warnings
from ..common.dependence import RandomEffectResults
from ..frailty.effects import NormalIntercept
from .base import MixedModel


class MixedResults(RandomEffectResults):
    """Results with random effects: their test, their values, and their spread in a new cluster."""

    model: MixedModel
    _boundary_remedy = " For a variance, use test_dependence() or compare_lr_test."
    # Two fits may have other nodes or bins, and Cox coefficients do not quite maximise `llf`.
    _lr_slack = 0.5

    def test_dependence(self) -> HypothesisTest:
        """Test that there are no random effects at all, by the likelihood ratio.

        With one variance the statistic is referred to an even mixture of zero and chi-square(1).
        With several it is referred to the plain chi-square, which is conservative. To test one
        term, fit the model without it and call ``compare_lr_test``.

        Returns
        -------
        HypothesisTest

        References
        ----------
        - Stram, D. O. and Lee, J. W. (1994). Variance components testing in the longitudinal mixed
          effects model. Biometrics, 50, 1171-1177.

        Examples
        --------
        >>> import clustersurv as cs
        >>> eortc = cs.datasets.load("eortc")
        >>> res = cs.MixedCox.from_formula("time + status ~ trt + (1 | centre)", eortc).fit()
        >>> round(res.test_dependence().statistic, 2)
        130.45
        """
        if not self._can_test_dependence:
            raise ValueError("An `sd` is fixed in this fit. Use compare_lr_test.")
        self._record.warn_if_pseudo_likelihood("The likelihood-ratio test", of_effects=False)
        return self._dependence()

    @property
    def _deviations(self) -> Array:
        """Mask of the random effects' SDs."""
        return self._estimate.positive & (np.arange(len(self.params)) >= self.model._n_fixed)

    @property
    def _can_test_dependence(self) -> bool:
        fixed = self._estimate.fixed[self._deviations]
        return not (fixed.all() or self.params[self._deviations][fixed].any())

    def _dependence(self) -> HypothesisTest:
        fit, is_free = self._record, ~self._estimate.fixed
        rows = np.eye(len(is_free))[self._deviations & self.params[self._deviations].any()]
        statistic = lr_at_zero(fit, rows, "no effects", CacheKey.LLF_INDEPENDENT)
        df, count = is_free[self.model._n_fixed :].sum(), is_free[self._deviations].sum()
        name = "Likelihood-ratio test of no random effects"
        return likelihood_ratio_test(statistic, int(df), int(count), name)

    def _comparable(self, restricted: FitRecord) -> FitRecord:
        other = restricted.model
        if not (self.model._is_laplace and isinstance(other, MixedModel) and not other._is_laplace):
            return restricted
        laplace = other._with_sample(other._require_data(), nodes=1)
        with collect_warnings():
            return record_of(laplace._fit(restricted.estimate.constraints, restricted.params))

    def _tau_parameters(self) -> tuple[list[int], int | None]:
        model, positions = self.model, np.arange(len(self.params))
        scales = [] if model._cluster_effect().is_frailty else model._family_params(positions)
        return positions[self._deviations].tolist(), int(scales[0]) if len(scales) else None

    def _tau(self, params: Array) -> float:
        model = self.model
        if any(own.names != ["Intercept"] or own.matrix for own in model._structure.components):
            raise ValueError(
                "Kendall's tau differs from pair to pair under random slopes or relatedness. See "
                "the `sd` parameters."
            )
        sd = float(np.linalg.norm(params[self._deviations]))
        if model._cluster_effect().is_frailty:
            return Lognormal().kendall_tau(sd**2)
        scales = model._family_params(params)
        if len(scales) > 1:
            raise ValueError("Kendall's tau differs from stratum to stratum, as `sigma` does.")
        dist = model._options["dist"]
        effect = NormalIntercept(False, dist if dist.startswith("log") else "weibull")
        return effect.kendall_tau(np.array([sd, scales[0] if len(scales) else 1.0]))

    def get_random_effects(self, alpha: float = 0.05) -> pd.DataFrame:
        """Describe each level's effects given the data, taking the variances as known.

        An effect is a departure from the fixed coefficient, on its scale: log hazard or log time.

        Parameters
        ----------
        alpha : float
            The posterior probability outside the limits.

        Returns
        -------
        DataFrame
            Indexed by ``grouping``, ``term`` and ``level``, with ``estimate``, ``sd``, ``lower``
            and ``upper``. Under quadrature these are the posterior mean and SD. Under Laplace's
            approximation they are the mode, and an SD that allows for the coefficients' errors.

        Examples
        --------
        >>> import clustersurv as cs
        >>> eortc = cs.datasets.load("eortc")
        >>> res = cs.MixedCox.from_formula("time + status ~ trt + (1 + trt | centre)", eortc).fit()
        >>> res.random_effects.query("term == 'trt'").shape
        (37, 4)
        """
        check_alpha(alpha)
        effects, groupings = self._record.posterior(), self.model._sample.groupings
        assert isinstance(effects, MixedEffects)
        estimate, variance = effects.shift_moments() if effects.at_mode is None else effects.at_mode
        tails = np.array([alpha / 2, 1 - alpha / 2])
        limits = estimate + np.outer(special.ndtri(tails), np.sqrt(variance))
        if effects.grid is not None:
            limits = np.array([effects.grid.shift_quantile(tail) for tail in tails])
        table = np.column_stack([estimate, np.sqrt(variance), *limits])
        keys, parts, levels = [], [], list[object]()
        for own in self.model._structure.components:
            labels = groupings[own.grouping].tolist()
            part, table = np.split(table, [len(labels) * len(own.names)])
            parts += list(part.reshape(len(labels), -1, 4).swapaxes(0, 1))
            keys += [(own.grouping, name) for name in own.names]
            levels += labels * len(own.names)
        outer = np.repeat(np.array(keys, dtype=object), list(map(len, parts)), axis=0).T
        codes, distinct = zip(
            *(pd.factorize(pd.Index(list(v), tupleize_cols=False)) for v in (*outer, levels)),
            strict=True,
        )
        index = pd.MultiIndex(distinct, codes, names=["grouping", "term", "level"])
        return pd.DataFrame(np.vstack(parts), index, ["estimate", "sd", "lower", "upper"])

    def prediction_interval(self, alpha: float = 0.05) -> pd.DataFrame:
        r"""Return the range of a new cluster's own ratio, for each term with a random slope.

        Parameters
        ----------
        alpha : float
            One minus the coverage.

        Returns
        -------
        DataFrame
            By term: the typical cluster's ``estimate``, the limits ``lower`` and ``upper``, and
            their ``df``. They are hazard ratios, or in ``MixedAFT`` time ratios; under
            ``dist="gumbel"``, differences in time.

        Notes
        -----
        .. math:: \exp\left(\beta \pm t_{G-2} \sqrt{\text{sd}^2 + \text{se}(\beta)^2}\right),

        for G clusters. A slope that varies at several levels has the sum of their variances. The
        interval takes ``sd`` as known, so it covers less than it claims: about 88% for a nominal
        95%, in simulations with 10 and 40 centres.

        References
        ----------
        - Higgins, J. P. T., Thompson, S. G. and Spiegelhalter, D. J. (2009). A re-evaluation of
          random-effects meta-analysis. Journal of the Royal Statistical Society A, 172, 137-159.

        Examples
        --------
        >>> import clustersurv as cs
        >>> eortc = cs.datasets.load("eortc")
        >>> res = cs.MixedCox.from_formula("time + status ~ trt + (1 + trt | centre)", eortc).fit()
        >>> res.prediction_interval().round(2)
             estimate  lower  upper  df
        trt      2.07   1.31   3.29  35
        """
        check_alpha(alpha)
        model, slopes = self.model, dict[str, list[tuple[float, int]]]()
        parts = (
            model._structure.components,
            model._covariances(self.params),
            model._self_relatedness,
        )
        for own, covariance, size in zip(*parts, strict=True):
            count = min(
                len(model._sample.groupings[own.grouping]),
                self.n_clusters if own.matrix else np.inf,
            )
            for name, variance in zip(own.names, np.diag(covariance) * size, strict=True):
                if name in self._names and self._names.index(name) in self._record.slopes:
                    slopes.setdefault(name, []).append((variance, int(count)))
        if not slopes:
            raise ValueError(
                "A prediction interval needs a term with both a coefficient and a random slope, as "
                "in `trt + (1 + trt | centre)`."
            )
        rows, scale = [], np.array if main_ratio(self._record) is None else np.exp
        for name, levels in slopes.items():
            j, df = self._names.index(name), min(count for _, count in levels) - 2
            if df < 1:
                raise DataError("A prediction interval needs at least three clusters.")
            spread = np.sqrt(sum(variance for variance, _ in levels) + self.bse[j] ** 2)
            margin = stats.t.isf(alpha / 2, df) * spread
            rows.append([*scale(self._record.shown_params[j] + np.array([0, -margin, margin])), df])
        return pd.DataFrame(rows, list(slopes), ["estimate", "lower", "upper", "df"])

    def _facts(self, yname: str | None) -> list[tuple[str, str]]:
        structure, described = self.model._structure, []
        for name, levels in self.model._sample.groupings.items():
            described.append(
                f"{len(levels)} by {name}" + " (related)" * (name in structure.matrices)
            )
        own = "Clusters", ", and ".join(described) + ": each has random effects"
        return [own if fact[0] == "Clusters" else fact for fact in super()._facts(yname)]

    def _findings(self) -> list[tuple[str, str]]:
        return [("Integration", self._estimate.details["integration"])]

    def _tests(self) -> list[tuple[str, str]]:
        fit, tests = self._record, super()._tests()
        if self._can_test_dependence and not (fit.failed or fit.is_pseudo_likelihood):
            test = self._dependence()
            note = "; conservative" * (test.symbol == "chi2")
            tests.append(("No random effects", f"likelihood ratio {test.line()}{note}"))
        return tests
