"""The names that saved files use, mapped to those in the code.

The text on the file's side must never change. To rename a field or a cache key in the code, edit
the code's side here: the format then stays as it is. A new field needs a default, and an entry.
"""

from __future__ import annotations

from ...core.cox.baseline import StepBaseline
from ...core.effects import GammaEffects, GridEffects
from ...core.frailty.distributions import FRAILTIES
from ...core.frailty.distributions.transform import TransformEffects
from ...core.interval.curves import CellBaseline
from ...core.joint.integral import JointEffects
from ...core.mixed.effects import MixedEffects
from ...core.optimise.likelihood import Bounds
from ...core.rows import Rows
from ...core.small_sample import Satterthwaite
from ...formula.design import Design, Factor, RandomColumns, Subterm, Term
from ...formula.expressions import Expression
from ...formula.sample import Sample
from ..estimate import Caveat, Covariance, Estimate
from ..relatedness import Relatedness
from .codec import Record

#: By tag. A field is written ``saved=attribute`` where the two names differ.
RECORDS = {
    "rows": Record(
        Rows,
        "time status exog upper entry offset weights groups strata extras constant cause random "
        "levels",
    ),
    "sample": Record(
        Sample,
        "rows names index response labels input_names formula design labelled in_days dropped "
        "absorbed doubts=caveats has_stratum_intercepts by_member extra_columns "
        "settled=model_constants source positions prepared by_cause parts weight_type",
    ),
    "design": Record(Design, "factors terms offsets strata cluster random groupings"),
    "random columns": Record(RandomColumns, "terms grouping correlated"),
    "factor": Record(Factor, "expression levels width"),
    "term": Record(Term, "factors subterms columns"),
    "subterm": Record(Subterm, "factors contrasts"),
    "expression": Record(
        Expression, "code columns variables memory pools_rows is_quantity types compared"
    ),
    "estimate": Record(
        Estimate,
        "params model_covariance llf converged iterations positive boundary diverging constraints "
        "fixed n_free doubts=caveats settings details bounds correlations",
    ),
    "covariance": Record(
        Covariance,
        "matrix kind description units groups doubts=caveats replicates n_failed effective_units "
        "dfbeta df untestable",
    ),
    "satterthwaite": Record(Satterthwaite, "whitening level_whitening total own cross squares"),
    "doubt": Record(Caveat, "kind message"),
    "bounds": Record(Bounds, "index lower upper upper_attained"),
    "step baseline": Record(
        StepBaseline,
        "times strata cumhaz variance slope cross log_centres centres follow_up log_cumhaz",
    ),
    "cell baseline": Record(CellBaseline, "strata left right levels"),
    "gamma effects": Record(GammaEffects, "mean dispersion"),
    "grid effects": Record(GridEffects, "lowest highest sizes masses"),
    "mixed effects": Record(
        MixedEffects, "mean variance resolution entries pairs covariances at_mode grid"
    ),
    "joint effects": Record(JointEffects, "lowest highest sizes masses alpha"),
    "relatedness": Record(Relatedness, "ids values=_values indices=_indices pointers=_pointers"),
    "transform effects": Record(
        TransformEffects, "law=frailty events total theta", {"law": FRAILTIES}
    ),
}


class CacheKey:
    """What a result computes from the rows and keeps, for use after ``remove_data``."""

    COUNTS = "counts"
    CLUSTERS_USED = "clusters_used"
    EVENTS_TEXT = "events_text"
    FACTS = "facts"
    TOTAL_WEIGHT = "total_weight"
    WEIGHTED_EVENTS = "weighted_events"
    SAMPLING_WEIGHTS = "sampling_weights"
    FINGERPRINT = "fingerprint"
    IGNORES_DESIGN = "ignores_design"
    LLF_NULL = "llnull"
    LLF_INDEPENDENT = "llf_independent"
    LLF_UNRELATED = "llf_unrelated"
    POSTERIOR = "posterior"
    PROFILE_LIMITS = "profile {index} {alpha!r}"
    PROFILE_UNRELIABLE = "doubtful profile {index} {alpha!r}"
    AT_PROFILE_LIMIT = "params at {index} = {value!r}"
    PROFILE_FAILED = "a profile failed"
    COX_BASELINE = "baseline with errors"
    FRAILTY_BASELINE = "baseline"
    CELL_BASELINE = "cells"
    RESIDUAL_CURVES = "residual steps"

    #: Those that another ``cov_type`` makes stale.
    DEPEND_ON_COVARIANCE = (COX_BASELINE,)
