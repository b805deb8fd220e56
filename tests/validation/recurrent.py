"""Coverage after the models for recurrent events that death ends."""

from validation import designs
from validation.error_rates import MANY
from validation.harness import Section, failures

TRUTHS = {
    "ProportionalMeans": {"treat": designs.EFFECT, "noise": 0.0},
    "JointFrailty": {
        "event:treat": designs.EFFECT,
        "terminal:treat": -designs.EFFECT,
        "theta": 0.8,
        "alpha": 1.0,
    },
}


def measure(design, runner):
    truth = TRUTHS[design.model]
    study = runner.study(
        f"{design.label} histories", lambda rng: design.generate(rng, MANY, None), design.fit, truth
    )
    table = study.table.loc["model"]
    for name in truth:
        yield {
            "Model": design.label,
            "Parameter": f"`{name}`",
            "Coverage": f"{100 * table.coverage[name]:.1f}",
            "Failed": failures(study),
        }


SECTION = Section(designs.RECURRENT, measure)
