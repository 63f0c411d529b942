"""Whole plans on one shape of network: their tables, their findings, and how they fail."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from cases import script
from commandline import flowing
from plan_cases import BASE, LINKS, NEEDED, candidates_of, designed, fibre

from qkdjax import InputError, Study, estimate, plan
from qkdjax.cli import show, sweep_result
from qkdjax.core.precision import in_float64
from qkdjax.core.result import Monitor
from qkdjax.design.siting.planner import find_plan
from qkdjax.economics import costs
from qkdjax.report import folder
from qkdjax.report.pages import sweep as sweep_page
from qkdjax.studies.optimize import Options, plan_tables
from qkdjax.studies.optimize.links import only_pqc_misses


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": -1}, "plan.budget"),
        ({"budget": 1e6, "protect": "all"}, "plan.protect: with a budget"),
        ({"built": ["A", "B"]}, r"plan.built: expected a list of \[from, to\]"),
        ({"built": [["A", "F"]]}, "plan.built: no link that may carry QKD joins A and F. A is linked to B"),
        ({"barred": [["Z", "A"]]}, "plan.barred: .* No such link ends at Z"),
        ({"built": [["A", "B"]], "barred": [["B", "A"]]}, "plan.barred: A–B is in plan.built too"),
        ({"variables": ["b_max"], "survive_cut": True}, "plan.variables: budget, built"),
        ({"max_pairs": 0}, "plan.max_pairs"),
        ({"built": [["A", "B"]], "budget": 0}, r"plan.budget: \$0 does not cover .* already built"),
    ],
)
def test_bad_options_name_their_key(options, message):
    with pytest.raises(InputError, match=message):
        plan(Study(BASE, graph=fibre()), **options)


def test_a_network_that_allows_no_qkd_is_refused():
    with pytest.raises(InputError, match="network: every link has qkd=false"):
        plan(Study(BASE, graph=fibre(**{link: {"qkd": False} for link in LINKS})))


class Checkpoints(Monitor):
    def __init__(self):
        self.kept, self.computed = {}, 0

    def checkpoint(self, name, compute):
        if name not in self.kept:
            self.kept[name], self.computed = compute(), self.computed + 1
        return self.kept[name]


def assert_sound(result, path):
    assert not [name for name, table in result.tables.items() if table.isna().any(axis=None)]
    folder.save(result, path)
    loaded = folder.load(path)
    assert loaded.findings == result.findings and loaded.files == result.files
    assert {name: len(table) for name, table in loaded.tables.items()} == {
        name: len(table) for name, table in result.tables.items()
    }


CUT_S, BUDGET = 3_600, 1.5e6
WHOLE = {
    "architecture": "qkd",
    "budget": BUDGET,
    "barred": [["E", "F"]],
    "stages": 3,
    "sketches": 100,
}


@pytest.fixture(scope="module")
def planned(tmp_path_factory):
    """QKD-only, where any time below b_min is an outage, and every link is cut once. F is out of reach."""
    cuts = [f"cut,{a},{b},{10_000 * i + 1_000},{CUT_S}," for i, (a, b) in enumerate(LINKS)]
    changes = {"outage": "threshold", "disturbances.file": script(tmp_path_factory.mktemp("cuts"), *cuts)}
    study, monitor = Study(BASE | NEEDED | changes, graph=fibre(1)), Checkpoints()
    result = plan(study, monitor=monitor, **WHOLE)
    return study, result, designed(result, study, fibre(1)), monitor


def test_a_plan_rides_out_replayed_cuts_and_names_the_site_that_it_cannot_reach(planned, tmp_path):
    _, result, design, _ = planned
    assert_sound(result, tmp_path / "run")
    protection, blame = result.tables["protection"], result.tables["blame"]
    assert result.facts["status"] == "partial"
    assert (protection["protected_by"] == "pqc").tolist() == (protection["node"] == "F").tolist()
    assert (protection["verdict"] == "met").tolist() == (protection["node"] != "F").tolist()
    assert blame[["node", "cause"]].drop_duplicates().to_numpy().tolist() == [["F", "no_path"]]
    assert any("(F)" in sentence and "no usable fibre" in sentence for sentence in result.findings)
    npv = result.tables["designs"].set_index(["design", "metric"])["value"]["optimized", "npv"]
    assert estimate(design).get("npv", "qkd").value == pytest.approx(npv, rel=1e-9)


@pytest.mark.parametrize("scope", ["mean", "worst"])
def test_pqc_is_not_blamed_for_what_the_protected_sites_miss(scope):
    sla = pd.DataFrame({"design": "optimized", "class": ["pmu", "m1"], "verdict": ["missed", "met"]})

    def blamed(*rows):
        protection = pd.DataFrame(rows, columns=["class", "protected_by", "ci_high"]).assign(target=0.999)
        return only_pqc_misses(protection, sla, scope)

    assert blamed(("pmu", "qkd", 0.9999), ("pmu", "pqc", 0.99))
    assert not blamed(("pmu", "qkd", 0.99), ("pmu", "pqc", 0.99))
    assert not blamed(("pmu", "qkd", 0.99), ("m1", "pqc", 0.9999))


def test_a_sweep_of_plans_says_which_miss_their_slas(planned, tmp_path, capsys):
    result, jobs = planned[1], []
    for number, status in enumerate(("met", "partial")):
        folder.save(replace(result, facts=result.facts | {"status": status}), tmp_path / str(number))
        jobs.append({"swept": {"plan.budget": 2 - number}, "folder": str(number), "experiment": "plan"})
    combined = sweep_result.combined(jobs, tmp_path, {})
    assert combined.tables["jobs"]["slas"].tolist() == ["met", "partial"]
    show.summary(combined)
    printed = flowing(capsys.readouterr().out)
    assert "Not every SLA is met in job 1 (partial)" in printed and " 1 1 partial " in printed
    shown = next(sweep_page.sections(combined)).tables[0].frame
    assert len(shown) == 2 * result.tables["designs"]["design"].eq("optimized").sum()


def test_a_plan_that_few_seeds_leave_undecided_is_judged_on_more():
    random = {"disturbances.outages_per_month": 1e-3, "disturbances.outage_minutes": 600}
    result = plan(Study(BASE | NEEDED | random, graph=fibre(1)), **WHOLE | {"barred": []})
    assert (result.facts["status"], result.facts["seeds"]) == ("undecided", 8)
    assert any(line.startswith("8 seeds could all miss") for line in result.warnings)
    assert (result.tables["gains"]["against"] == "study").any()


def test_the_bill_of_materials_adds_up_and_keeps_to_the_budget(planned):
    _, result, design, _ = planned
    materials = result.tables["materials"]
    spent = in_float64(costs.capital)(design.params, design.topology).spent
    assert materials["capital"].sum() == pytest.approx(spent[1, 0])
    for_qkd = materials["capital"][materials["item"] != "PQC equipment"].sum()
    assert result.facts["capital"] == pytest.approx(for_qkd) and for_qkd <= BUDGET


def test_a_resumed_plan_repeats_itself_without_new_work(planned):
    study, result, _, monitor = planned
    before = monitor.computed
    resumed = plan(study, monitor=monitor, **WHOLE)
    assert monitor.computed == before and resumed.findings == result.findings
    for name, table in result.tables.items():
        pd.testing.assert_frame_equal(resumed.tables[name], table)


def test_the_same_input_gives_the_same_plan(planned):
    study, result, _, _ = planned
    again = plan(study, **WHOLE)
    assert again.files == result.files and again.findings == result.findings


def test_a_search_that_the_clock_cuts_short_says_so_and_blames_no_budget(planned):
    result = plan(planned[0], **WHOLE | {"budget": 1e9, "built": [["A", "B"]], "time_limit_s": 1e-9})
    assert "cut short the program for a tree" in result.warnings[0]
    assert "stage 1" in result.warnings[0] and result.warnings[0].endswith("Raise plan.time_limit_s.")
    assert set(result.facts["programs"].values()) == {"clock"}
    assert set(result.tables["blame"]["cause"]) == {"no_path"}


def test_a_search_that_the_clock_cuts_short_never_says_to_build_nothing():
    study = Study(BASE | {"pqc.unavailability": 1e-5}, graph=fibre())
    with pytest.raises(InputError, match=r"plan.time_limit_s: the limit of 1e-09 s struck"):
        plan(study, time_limit_s=1e-9)


@pytest.mark.parametrize(
    ("km", "options", "cause", "limit"),
    [
        (150, {"max_pairs": 1, "max_trusted": 0, "budget": 1e9}, "capacity", "capacity"),
        (20, {"budget": 8e5}, "budget", "budget"),
        (4000, {"max_pairs": 1, "max_trusted": 0, "budget": 1e9}, "out_of_reach", None),
    ],
)
def test_a_limit_is_blamed_only_if_lifting_it_helps(km, options, cause, limit):
    """F hangs on one link, which makes 200 bit/s over 150 km, and next to none over 4,000 km."""
    study = Study(BASE | NEEDED, graph=fibre(1, EF={"length_km": km}))
    result = plan(study, stages=0, sketches=50, **options)
    assert set(result.tables["blame"].query("node == 'F'")["cause"]) == {cause}
    assert [remedy["limit"] for remedy in result.facts["remedies"]] == ([limit] if limit else [])
    for remedy in result.facts["remedies"]:
        candidates = candidates_of(study, sketches=50, **options | remedy["needs"] | {"budget": 1e9})
        lifted = find_plan(candidates, Monitor(), candidates.options.clock(study)).best
        assert lifted.standing.shortfall == 0
        assert any("a simulated network meets every SLA at" in sentence for sentence in result.findings)


def test_a_remedy_names_every_bound_that_it_needs(planned):
    """The cuts outlast any buffer within these bounds, and no way round is allowed."""
    study = planned[0].replace({"outage": "exhaustion", "keys.detours": 0})
    options = {"b_min": [1e5, 1e6], "b_max": [1e6, 2e6], "max_pairs": 2, "sketches": 10}
    candidates = candidates_of(study, **options)
    found = find_plan(candidates, Monitor(), candidates.options.clock(study))
    (remedy,) = (remedy for remedy in found.remedies if remedy.limit == "storage")
    assert set(remedy.needs) == {"b_min", "b_max"}
    raised = {name: [options[name][0], value] for name, value in remedy.needs.items()}
    candidates = candidates_of(study, **options | raised)
    again = find_plan(candidates, Monitor(), candidates.options.clock(study)).best
    assert not again.missed[remedy.mended].any() and again.structure.protected[remedy.mended].all()


def test_a_plan_is_never_dearer_than_a_network_as_given_that_meets_the_slas():
    """The bounds force large buffers on any network that the search could choose."""
    study = Study(BASE | NEEDED | {"fiber.alpha": 0.05}, graph=fibre(1))
    result = plan(study, b_max=[1e11, 1e12], max_key_age_hours=None, stages=0, sketches=20)
    npv = result.tables["designs"].query("metric == 'npv'").set_index("design")["value"]
    assert result.facts["status"] == "met" and result.facts["as_given"]
    assert npv["optimized"] == pytest.approx(estimate(study).get("npv").value, rel=1e-9)
    assert npv["optimized"] == npv["study"]
    assert estimate(designed(result, study, fibre(1))).get("npv").value == pytest.approx(npv["study"])


def test_options_that_a_ladder_cannot_choose_go_to_a_descent(planned):
    result = plan(planned[0], **WHOLE | {"uniform": ["b_max"], "steps": 8, "stages": 0, "budget": None})
    protection = result.tables["protection"]
    assert result.tables["sites"]["b_max"].nunique() == 1
    assert (protection["verdict"] == "met").tolist() == (protection["node"] != "F").tolist()


def test_planning_again_from_a_design_keeps_what_is_built_and_frees_the_rest(planned):
    _, result, design, _ = planned
    links = result.tables["plan_links"].query("chains > 0")
    candidates = candidates_of(design, built=links[["from", "to"]].to_numpy().tolist(), sketches=20)
    found = find_plan(candidates, Monitor(), candidates.options.clock(design)).best.structure
    assert candidates.least @ candidates.hops == links["device_pairs"].sum()
    assert (found.chains >= candidates.least).all()
    assert design.replace(candidates.changes(found)).topology.protected[-1].all()


def test_upgrades_match_a_finite_difference(planned):
    """Cuts outlast the buffers here, and a faster link ends the outage sooner."""
    design = planned[2].replace({"buffer.b_max": 2e7, "buffer.b_min": 1.5e7, "keys.detours": 0})
    table = plan_tables.upgrades(design, plan_tables.slopes(design, Options(architecture="qkd")).in_loss_db)
    npv = estimate(design).get("npv", "qkd").value
    for link in LINKS:
        dimmer = Study(design.config, graph=fibre(1, **{link: {"fixed_loss_db": 0.005}}))
        row = table[[set(link) <= set(name) for name in table["link"]]]
        slope = (estimate(dimmer).get("npv", "qkd").value - npv) / 0.005
        assert len(row) <= 1 and row["saving_per_db"].sum() == pytest.approx(slope, rel=0.02)
    assert table["saving_per_db"].is_monotonic_decreasing and table["saving_per_db"].min() > 0
    kbps_per_db = table["rate_bps"] * np.log(10) / 1e4
    np.testing.assert_allclose(table["saving_per_kbps"], table["saving_per_db"] / kbps_per_db, rtol=0.01)


@pytest.mark.parametrize(
    ("marks", "changes", "options", "status", "words"),
    [
        ({}, {"pqc.unavailability": 1e-5}, {}, "met", "no QKD link pays for itself"),
        ({}, NEEDED, {"budget": 0}, "partial", "$0 buys no link"),
        ({}, {"risk.threat": 15, "prices.secret_year": 1e6}, {"budget": 0}, "met", "$0 buys no link"),
        ({link: {"loss_db": 200} for link in LINKS}, NEEDED, {}, "infeasible", "No plan meets every SLA"),
    ],
)
def test_a_plan_that_builds_nothing_says_why_and_costs_what_pqc_does(
    marks, changes, options, status, words, tmp_path
):
    result = plan(Study(BASE | changes, graph=fibre(**marks)), stages=2, sketches=50, **options)
    assert_sound(result, tmp_path / "run")
    assert result.facts["status"] == status and words in result.findings[0]
    assert not any("would lose to the plan" in sentence for sentence in result.findings)
    npv = result.tables["designs"].set_index(["design", "metric"])["value"]["optimized", "npv"]
    assert result.facts["capital"] == 0 and npv == pytest.approx(result.facts["pqc_npv"])
    assert bool(result.facts["break_even"]) == (status == "met" and not options)
