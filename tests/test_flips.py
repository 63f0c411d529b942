"""What would change the verdict, against closed forms and fresh runs."""

import math

import numpy as np
import pytest
from cases import fresh_verdict, kite, pair, script

from qkdjax import Study, estimate
from qkdjax.core.errors import InputError
from qkdjax.core.result import Monitor
from qkdjax.model.params import enters_simulation
from qkdjax.report.pages import sensitivity as page
from qkdjax.studies.sensitivity import sensitivity
from qkdjax.studies.sensitivity.nearby import Nearby
from qkdjax.studies.sensitivity.verdict import standing_of


@pytest.fixture
def cut(tmp_path):
    """An hour without key in a day. QKD-only bridges 1,000 s of it, and misses 0.98; Hybrid meets it."""
    return {
        "disturbances.file": script(tmp_path, "outage,A,B,3600,3600,"),
        "buffer": {"b_min": 1e7, "b_max": 1e7},
        "pqc.unavailability": 0.05,
        "prices.sla_hour": 0,  # so QKD-only is cheaper than Hybrid
        "traffic.classes.pmu.availability_target": 0.98,
    }


def test_flips_match_closed_forms(cut):
    result = sensitivity(pair(cut), flips=20)
    flips = result.tables["flips"]
    assert list(flips) == ["parameter", "value", "flips_at", "verdict_before", "verdict_after"]
    assert (flips["flips_at"] / flips["value"] - 1).abs().is_monotonic_increasing
    for key, after, expected in (
        ("pqc.unavailability", "pqc", 0.02),
        ("pqc.key_lifetime_hours", "pqc", 4 * math.log(0.05 / 0.02)),
        ("buffer.b_max", "qkd", 1e4 * (3600 - 0.02 * 86_400)),
    ):
        (found,) = flips["flips_at"][(flips["parameter"] == key) & (flips["verdict_after"] == after)]
        assert found == pytest.approx(expected, rel=1e-3)
    assert "cached keys (pqc.key_lifetime_hours) rises from 0 to 3.67 h" in " ".join(result.findings)
    assert "buffer.b_min" not in set(flips.query("flips_at > value")["parameter"])  # it may not pass b_max


def test_the_findings_own_up_to_what_was_not_searched(cut):
    result = sensitivity(pair(cut | {"buffer.phi": [0.5, 0.6]}), flips=0)
    assert not any(map(enters_simulation, result.tables["flips"]["parameter"]))
    said = " ".join(result.findings)
    assert f"predict {len(result.facts['flips']['predicted'])} unconfirmed" in said
    assert "a value for each pool: buffer.phi" in said
    with pytest.raises(InputError, match=r"sensitivity\.flips"):
        sensitivity(pair(cut), flips=-1)


def test_no_value_is_shown_for_a_flip_that_is_only_predicted(cut):
    result = sensitivity(pair(cut), flips=0)
    assert "buffer.b_max" in {flip["parameter"] for flip in result.facts["flips"]["predicted"]}
    section = page.flips.section(result)
    bars = [label.get_text() for label in section.figures[0].figure.axes[0].get_yticklabels()]
    assert "PQC unavailability" in bars and "Buffer capacity b_max" not in bars
    (said,) = [sentence for sentence in result.findings if "unconfirmed" in sentence]
    assert " from " not in said
    assert "did not confirm" in section.text[1]


def test_the_attenuation_at_which_qkd_alone_suffices_is_confirmed_on_metro():
    """This flip is so far away that the gradient alone misplaces it."""
    study = Study({"solver": "event", "run.seeds": 64, "fiber.alpha": 0.21})
    flips = sensitivity(study).tables["flips"]
    (alpha,) = flips.query("parameter == 'fiber.alpha' and verdict_after == 'qkd'")["flips_at"]
    assert fresh_verdict(study.replace({"fiber.alpha": 1.01 * alpha})) == "hybrid"
    assert fresh_verdict(study.replace({"fiber.alpha": 0.99 * alpha})) == "qkd"


@pytest.mark.parametrize("changes", [{"solver": "multilevel"}, {"run.precision": 0.15}, {"run.seeds": 1}])
def test_an_unmoved_point_repeats_the_estimate(changes):
    study = kite(changes)
    figures = estimate(study)
    nearby, unmoved = Nearby(study, figures, Monitor()), [("buffer.phi", 0.5)]
    for standings in (nearby.simulated, nearby.rerun):
        np.testing.assert_allclose(standings(unmoved)[0], standing_of(study, figures.metrics), atol=1e-5)
