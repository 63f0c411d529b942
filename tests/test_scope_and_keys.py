"""`sla.scope=worst`, pairwise keys and session keys in the experiments that vary parameters."""

import numpy as np
import pytest
from cases import kite
from test_report_pages import laid_out

from qkdjax import estimate
from qkdjax.report.pages import grid as grid_page
from qkdjax.studies.global_sensitivity.experiment import global_sensitivity
from qkdjax.studies.grid import grid
from qkdjax.studies.scenarios import scenarios
from qkdjax.studies.tipping import tipping

ALPHAS = [0.2, 0.3]
PAIRWISE = {"keys": "pairwise", "traffic": "session_keys", "sla.scope": "worst"}


def held_to(target, changes=None):
    """The kite, with one target for all classes."""
    study = kite(changes)
    return study.replace(
        {f"traffic.classes.{k}.availability_target": target for k in study.params.traffic.classes}
    )


def by_site(study):
    """Hybrid's unavailability by site and class, from a run of its own."""
    return estimate(study).sites.unavailability.estimate[2]


def said(result):
    return " ".join(result.findings)


@pytest.mark.parametrize("changes", [{"sla.scope": "worst"}, PAIRWISE], ids=["pooled", "pairwise"])
def test_a_fresh_run_at_the_root_has_its_worst_site_on_the_sla(changes):
    study = held_to(0.9, changes)
    result = tipping(study, target="sla", bounds=[0.15, 0.6], sensitivities=False, confirm=False)
    down = by_site(study.replace({"fiber.alpha": result.tables["tipping"]["value"][0]}))
    assert down.max() == pytest.approx(0.1, rel=0.02)
    assert f"at site {study.sites[down.max(axis=1).argmax()]}" in said(result)
    assert "that of the worst site" in said(result)


def test_a_grid_counts_its_points_against_the_studys_slas():
    studies = {scope: held_to(0.9, {"sla.scope": scope}) for scope in ("mean", "worst")}
    for scope, study in studies.items():
        result = grid(study, axes={"fiber.alpha": ALPHAS})
        rows = result.tables["grid"].query("architecture == 'hybrid' and metric == 'availability'")
        worst = rows.groupby("fiber.alpha")[["value", "ci_low", "ci_high"]].min()
        met, missed = (worst["ci_low"] >= 0.9).sum(), (worst["ci_high"] < 0.9).sum()
        assert f"every SLA is met at {met} point" in said(result) and f"missed at {missed} " in said(result)
        assert {"mean": "mean over sites", "worst": "that of the worst site"}[scope] in said(result)
    alone = [1 - by_site(study.replace({"fiber.alpha": alpha})).max() for alpha in ALPHAS]
    assert list(worst["value"]) == pytest.approx(alone, rel=1e-5)

    def lines(result):
        (legend,) = laid_out(grid_page, result)[0]["grid"].legends
        return legend.get_texts()[-1].get_text()

    assert lines(result) == "SLA 0.9"
    given = grid(study, axes={"fiber.alpha": ALPHAS}, contours=[0.8])
    assert lines(given) == "SLA 0.8" and "A target of 0.8 is met" in said(given)


def test_a_pairwise_grid_judges_the_worst_site():
    study = kite(PAIRWISE)
    result = grid(study, axes={"fiber.alpha": [study.params.fiber.alpha]}, metric="sla_ratio")
    value = result.tables["grid"].query("architecture == 'hybrid' and metric == 'sla_ratio'")["value"].item()
    assert value == pytest.approx((by_site(study) / study.params.traffic.allowed).max(), rel=1e-4)


@pytest.mark.parametrize("changes", [{"sla.scope": "worst"}, PAIRWISE], ids=["pooled", "pairwise"])
def test_scenarios_judge_the_worst_site_and_check_their_own_key_networks(changes):
    study = kite(changes)
    result = scenarios(study, paper=False, cases={"now": {"set": {}}, "aged": {"set": {"fiber.alpha": 0.9}}})
    rows = result.tables["scenario_sla"].query("scenario == 'now' and architecture == 'hybrid'")
    assert list(1 - rows["availability"]) == pytest.approx(by_site(study).max(axis=0), rel=1e-4)
    assert "that of the worst site" in said(result) and "faults of its own in aged:" in said(result)
    assert any(each.startswith("In aged: No key can reach the control centre") for each in result.warnings)


@pytest.mark.parametrize("changes", [{"sla.scope": "worst"}, PAIRWISE], ids=["pooled", "pairwise"])
def test_global_sensitivity_samples_the_worst_site(changes):
    study, key = kite(changes), "pqc.unavailability"
    options = {"parameters": {key: {"uniform": [0.01, 0.1]}}, "metrics": ["sla_ratio"], "samples": 4}
    result = global_sensitivity(study, **options)
    first = result.tables["samples"].iloc[0]
    down = by_site(study.replace({key: first[key]}))
    assert first["sla_ratio"] == pytest.approx(np.max(down / study.params.traffic.allowed), rel=1e-4)
    assert "that of the worst site" in said(result)
