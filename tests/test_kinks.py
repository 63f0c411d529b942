"""Gradients at kinks are marked, their two sides are those of separate runs, and no advice rests on them."""

import numpy as np
import pytest
from cases import kite, pair, script

from qkdjax import estimate
from qkdjax.cli import show
from qkdjax.core.result import Findings
from qkdjax.estimation.levers import ranked
from qkdjax.report.pages import sensitivity as page
from qkdjax.studies.sensitivity import sensitivity
from qkdjax.studies.tipping import tipping

GOOSE_BOUND = "traffic.classes.goose.delay_bound_ms"
SLOW_FALLBACK = {"delay.fallback_ms": 5}
PMU_BOUND = "traffic.classes.pmu.delay_bound_ms"


def row_of(study, key, metric, architecture="hybrid", traffic_class="all"):
    table = estimate(study, gradients=[key]).gradient_table([metric])
    return table.set_index(["architecture", "class"]).loc[architecture, traffic_class]


def one_sided_slopes(study, key, *figure):
    """From separate runs just below and just above the study's value, on the same seeds."""
    value = float(study.params.leaves()[key])
    step = 2e-4 * value
    runs = [study.replace({key: at}) for at in (value - step, value, value + step)]
    return np.diff([estimate(run).get(*figure).value for run in runs]) / step


def assert_kink(study, key, *figure):
    row = row_of(study, key, *figure)
    expected = one_sided_slopes(study, key, *figure)
    assert row["kink"]
    sides = [row["gradient_below"], row["gradient_above"]]
    np.testing.assert_allclose(sides, expected, atol=0.01 * np.abs(expected).max())


@pytest.mark.parametrize("metric", ["min_availability", "sla_ratio"])
@pytest.mark.parametrize("keys", ["pooled", "pairwise"])
def test_classes_that_tie(keys, metric):
    assert_kink(kite(SLOW_FALLBACK | {"keys": keys}), GOOSE_BOUND, metric)


def test_a_delay_that_equals_its_bound():
    study = pair({"delay.propagation_ms_km": 0, "delay.crypto_ms": 50})
    assert_kink(study, PMU_BOUND, "availability", "qkd", "pmu")


def test_a_hazard_of_exactly_one():
    study = pair({"risk.threat": 20, "traffic.classes.pmu.confidential_years": 1000})
    assert_kink(study, "risk.threat", "npv", "pqc")


def test_sites_that_tie_for_the_worst(tmp_path):
    """Hybrid's two sites bridge a cut equally long, one by its capacity and the other by its reserve."""
    study = pair(
        {
            "sla.scope": "worst",
            "disturbances.file": script(tmp_path, "cut,A,B,3600,14400,"),
            "buffer": {"b_max": [5e7, 4e7], "b_min": [1e7, 2e7]},
            "pqc.unavailability": 0,
            "delay.fallback_ms": 0.01,
            "supply.sharing": "sla_weighted",
        },
        supply=1e6,
    )
    assert_kink(study, "buffer.phi", "min_availability")
    assert not row_of(study.replace({"sla.scope": "mean"}), "buffer.phi", "min_availability")["kink"]


def test_only_the_figures_that_tie_and_the_parameters_that_part_them_are_marked():
    """Many of these parameters are at an end of their range, and a smooth slope there is no kink."""
    table = estimate(kite(SLOW_FALLBACK), gradients=True).gradient_table()
    marked = table[table["kink"] & (table["architecture"] == "hybrid")]
    assert set(marked["metric"]) == {"min_availability"}
    assert set(marked["parameter"]) == {
        f"traffic.classes.{name}.{field}"
        for name in ("goose", "sv")
        for field in ("delay_bound_ms", "queue_ms")
    }
    smooth = table[~table["kink"]]
    assert smooth["gradient_below"].equals(smooth["gradient"])
    assert smooth["gradient_above"].equals(smooth["gradient"])


def test_each_point_has_its_own_marks():
    found = estimate(kite(SLOW_FALLBACK), {GOOSE_BOUND: [9, 10, 11]}, gradients=[GOOSE_BOUND])
    rows = found.gradient_table(["min_availability"]).query("architecture == 'hybrid'")
    assert rows["kink"].tolist() == [False, True, False]


def test_no_advice_comes_from_a_kink(capsys):
    result = sensitivity(kite(SLOW_FALLBACK), flips=0)
    levers = result.tables["levers"]
    assert GOOSE_BOUND in set(levers["parameter"][levers["kink"]])
    assert GOOSE_BOUND not in set(ranked(levers, "hybrid", "min_availability")["parameter"])
    section = page.levers.section(result, failed=False)
    bars = [label.get_text() for label in section.figures[0].figure.axes[0].get_yticklabels()]
    assert "GOOSE delay bound" not in bars
    assert GOOSE_BOUND in set(section.tables[-1].frame["parameter"])
    assert any("kink" in sentence and GOOSE_BOUND in sentence for sentence in Findings.of(result).method)
    show.summary(result)
    assert GOOSE_BOUND in capsys.readouterr().out.split("At a kink")[1]


def test_a_tipping_point_marks_its_sensitivities_and_leaves_them_out_of_its_findings():
    study = kite(SLOW_FALLBACK)
    target = float(estimate(study).get("min_availability").value)
    result = tipping(
        study,
        parameter="fiber.alpha",
        bounds=[0.2, 0.25],
        target=target,
        sensitivities=[GOOSE_BOUND, "buffer.phi"],
        confirm=False,
    )
    marks = result.tables["root_sensitivity"].set_index("parameter")["kink"]
    assert marks.to_dict() == {GOOSE_BOUND: True, "buffer.phi": False}
    (advice,) = [sentence for sentence in result.findings if "moves the tipping point most" in sentence]
    assert "buffer.phi" in advice and GOOSE_BOUND not in advice
