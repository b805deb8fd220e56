"""A small, seeded version of the simulations in docs/validation.md."""

import re
from dataclasses import replace

import pytest
from scipy import stats

import clustersurv as cs
from validation import (
    absolute_effects,
    cluster_counts,
    designs,
    error_rates,
    few_clusters,
    page,
    run,
)
from validation.harness import Runner, Section


@pytest.mark.slow
@pytest.mark.parametrize("name", run.SECTIONS)
def test_section_makes_the_table_of_the_manual(name, monkeypatch, tmp_path):
    section = run.SECTIONS[name]
    monkeypatch.setitem(run.SECTIONS, name, replace(section, cases=section.cases[:1]))
    monkeypatch.setattr(error_rates, "SECOND_RUN", 1)
    monkeypatch.setattr(cluster_counts, "SIZES", {6: 20})
    manual, copy = run.PAGE.read_text("utf-8"), tmp_path / "page.md"
    copy.write_text(manual, "utf-8")
    run.main([name, "--replicates", "2", "--page", str(copy)])
    written = copy.read_text("utf-8")

    assert page.fill(written, name, "") == page.fill(manual, name, "")
    between = re.compile(f"begin {name} -->(.*)<!-- end {name} ", re.S)
    ours, published = (between.search(text)[1].strip().splitlines() for text in (written, manual))
    assert published[0].startswith(ours[0])
    assert "nan" not in ours[2].split()
    assert (ours[-1], published[-1]) == ("2 replicates.", f"{section.replicates:,} replicates.")


def test_every_model_has_a_design():
    models = {name for name in cs.__all__ if hasattr(getattr(cs, name), "from_formula")}
    assert {design.model for design in designs.DEFAULTS} == models


def test_a_stray_rate_with_many_clusters_is_measured_again_and_both_are_shown():
    sizes = []

    def rates(design, clusters, censored, runner, run=1):
        sizes.append(runner.replicates)
        return {"Coverage": {(0.2, 1): 93.0, (0.7, 1): 92.9, (0.7, 2): 94.5}[censored, run]}, run

    (row,) = error_rates.measure((designs.FRAILTY_COX, error_rates.MANY), Runner(10), rates)
    assert sizes == [10, 10, 30]
    assert list(row.values())[2:] == ["93.0", "92.9 (94.5)", "1, 1 (2)"]


def test_a_missing_marker_stops_the_script_before_it_simulates(monkeypatch, tmp_path):
    monkeypatch.setitem(run.SECTIONS, "peng", Section([None], lambda *_: pytest.fail("It ran.")))
    (tmp_path / "page.md").write_text("# No markers\n")
    with pytest.raises(ValueError, match="begin peng"):
        run.main(["peng", "--page", str(tmp_path / "page.md")])


@pytest.mark.slow
@pytest.mark.parametrize("design", designs.DEFAULTS, ids=lambda design: design.model)
def test_intervals_cover(design):
    is_costly = design in [*designs.BOOTSTRAPPED, *designs.MIXED] or design.model == "JointFrailty"
    replicates = 40 if is_costly else 150
    censored = 0.0 if design.biased_by_censoring else 0.2
    rates, failed = error_rates.coefficient_rates(
        design, error_rates.MANY, censored, Runner(replicates)
    )
    assert failed == 0
    misses = [
        round(replicates * (rate if name == "Size" else 100 - rate) / 100)
        for name, rate in rates.items()
    ]
    # A sound model breaks each bound with a chance under 1 in 2,000. The two coefficients' misses
    # are nearly independent, and only their sum can show that intervals are too wide.
    assert max(misses) <= stats.binom.isf(0.0005, replicates, 0.05)
    least, most = stats.binom.interval(0.999, 2 * replicates, 0.05)
    assert least <= misses[0] + misses[1] <= most


@pytest.mark.slow
def test_small_sample_tests_hold_their_size_with_ten_unequal_clusters():
    replicates = 300
    rates, failed = few_clusters.sizes(few_clusters.Case(), Runner(replicates))
    least, most = (100 * n / replicates for n in stats.binom.interval(0.999, replicates, 0.05))
    assert failed == 0
    assert list(rates) == list(few_clusters.WALD)
    for robust, corrected in rates.values():
        assert least <= corrected <= most < robust


@pytest.mark.slow
@pytest.mark.parametrize("model", [None, "CoxPH"])
def test_limits_and_bands_of_differences_cover(model):
    replicates = 200
    case = absolute_effects.Case("survival", model, treat="between")
    rates, failed = absolute_effects.coverage(case, Runner(replicates))
    least, most = (100 * n / replicates for n in stats.binom.interval(0.999, replicates, 0.95))
    assert failed == 0
    assert set(rates) == {"Difference", "Ratio", "Treated" if model else "Band"}
    assert least <= min(rates.values()) <= max(rates.values()) <= most


def test_the_table_by_clusters_has_the_models_for_several_events_levels_and_visits():
    listed = {case.model for case in [*cluster_counts.QUICK.cases, *cluster_counts.SLOW.cases]}
    later = [designs.INTERVAL_COX, *designs.COMPETING, *designs.MIXED, *designs.RECURRENT]
    assert {design.model for design in later} <= listed


@pytest.mark.parametrize(("rate", "cell"), [(92.9, "**92.9**"), (93.0, "93.0"), (97.1, "**97.1**")])
def test_coverage_outside_the_range_is_bold(rate, cell):
    found = {"default treat": rate, "default noise": 95.0}
    assert cluster_counts._cell(found, "default") == f"{cell} / 95.0"
