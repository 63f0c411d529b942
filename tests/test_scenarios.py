"""Scenarios against separate runs, and their statistics against definitions."""

import numpy as np
import pytest
from cases import kite, pair

from qkdjax import InputError, estimate
from qkdjax.report import folder
from qkdjax.report.page import draw
from qkdjax.report.pages.scenarios import sections
from qkdjax.solvers import batch
from qkdjax.studies.scenarios import PAPER_SCENARIOS, Scenario, discrete, scenario_changes, scenarios

RANDOM = {"run.seeds": 64}
MIXED = {
    "ageing": {"set": {"fiber.alpha": 0.3}, "probability": 0.04},
    "ageing_and_dear": {"set": {"fiber": {"alpha": 0.3}}, "scale": {"prices": {"qkd_link": 2}}},
    "long": {"set": {"finance.years": 25}, "label": "<b>25</b> $years$"},
}


@pytest.fixture
def solves(monkeypatch):
    seen, solve = [], batch.solve
    monkeypatch.setattr(batch, "solve", lambda *given, **named: seen.append(1) or solve(*given, **named))
    return seen


@pytest.fixture(scope="module")
def mixed():
    return scenarios(kite(RANDOM), cases=MIXED, level=0.9)


def test_statistics_of_a_small_distribution():
    losses, chances = np.array([30.0, 10, 100, 20, 1e9]), np.array([0.15, 0.5, 0.05, 0.3, 0])
    assert discrete.expectation(losses, chances) == pytest.approx(20.5)
    levels = (0, 0.5, 0.51, 0.8, 0.95, 0.96, 1)
    assert [discrete.quantile(losses, chances, level) for level in levels] == [10, 10, 20, 20, 30, 100, 100]
    assert discrete.cvar(losses, chances, 0.9) == pytest.approx(65)
    assert discrete.quantile(np.arange(10.0), np.full(10, 0.1), 0.8) == 7


@pytest.mark.parametrize("level", [0.1, 0.5, 0.9, 0.999])
def test_cvar_is_the_minimum_of_its_variational_form(level):
    random = np.random.default_rng(0)
    losses, chances = random.normal(size=12), random.dirichlet(np.ones(12))
    least = min(edge + chances @ np.maximum(losses - edge, 0) / (1 - level) for edge in losses)
    assert discrete.cvar(losses, chances, level) == pytest.approx(least)


def test_scenarios_that_change_only_money_share_a_simulation(solves):
    result = scenarios(kite(RANDOM))
    assert len(solves) == result.facts["simulations"] == 1
    assert list(result.tables["scenario_set"]["scenario"]) == list(PAPER_SCENARIOS)
    assert list(result.tables["scenario_set"]["probability"]) == pytest.approx([1 / 6] * 6)
    assert "are assumptions" in result.findings[-1]

    solves.clear()
    result = scenarios(kite(RANDOM), cases=MIXED)
    assert len(solves) == 3  # a longer horizon moves the buffers' start
    assert list(result.tables["scenario_set"]["simulation"]) == [1] * 6 + [2, 2, 3]


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("threat_escalation", {"risk.threat": 3}),
        ("ageing_and_dear", {"fiber.alpha": 0.3, "prices.qkd_link": 300e3}),
        ("long", {"finance.years": 25}),
    ],
)
def test_each_scenario_equals_a_run_of_its_own(mixed, name, changes):
    alone = estimate(kite(RANDOM | changes))
    for row in mixed.tables["scenarios"].query("scenario == @name").itertuples():
        assert (row.value, row.ci_low, row.ci_high) == pytest.approx(
            alone.get(row.metric, row.architecture)[:3]
        )


def test_the_summary_follows_from_the_scenarios(mixed):
    summary = mixed.tables["summary"].query("architecture == 'qkd'").set_index(["metric", "statistic"])
    for metric, worst_first in (("lcosec", False), ("secval_pv", True)):
        own = mixed.tables["scenarios"].query("architecture == 'qkd' and metric == @metric")
        own = own.sort_values("value", ascending=worst_first)
        draws = np.repeat(own["value"].to_numpy(), np.rint(100 * own["probability"]).astype(int))
        assert len(draws) == 100
        assert summary["value"][metric, "mean"] == pytest.approx(draws.mean())
        assert summary["value"][metric, "var_0.9"] == draws[10]
        assert summary["value"][metric, "cvar_0.9"] == pytest.approx(draws[:10].mean())
        assert summary["value"][metric, "quantile_0.5"] == np.sort(draws)[49]
    assert ((summary["ci_low"] < summary["value"]) & (summary["value"] < summary["ci_high"])).all()


def test_a_capital_cut_lowers_the_present_value_of_capital_by_15_percent():
    study = pair()
    cut = study.replace(scenario_changes(study, PAPER_SCENARIOS["low_capital"]))
    for architecture in ("pqc", "qkd", "hybrid"):
        before, after = (estimate(each).get("capex_pv", architecture).value for each in (study, cut))
        assert after == pytest.approx(0.85 * before)


def test_scaling_starts_from_the_studys_own_values():
    study = pair({"buffer.b_min": {"A": 1e6, "B": 2e6}, "bursts.minutes": 10})
    changes = scenario_changes(study, Scenario("", scale={"buffer.b_min": 2, "bursts.minutes": 3}))
    assert (list(changes["buffer.b_min"]), changes["bursts.minutes"]) == ([2e6, 4e6], 30)


@pytest.mark.parametrize(("epsilon", "verdict"), [(0.05, "missed"), (0.1, "met"), (0.3, "met")])
def test_the_chance_constraint(epsilon, verdict):
    cases = {"usual": {"set": {}}, "starved": {"scale": {"qkd.r0_bps": 0.1}, "probability": 0.1}}
    chance = scenarios(pair(), paper=False, cases=cases, epsilon=epsilon).tables["chance"]
    row = chance[(chance["architecture"] == "hybrid") & (chance["class"] == "all")].iloc[0]
    assert list(row[["probability", "probability_low", "probability_high", "verdict"]]) == [
        0.9,
        0.9,
        0.9,
        verdict,
    ]


def test_a_target_inside_the_interval_leaves_the_chance_undecided():
    study = kite(RANDOM)
    edge = float(estimate(study).get("availability", "hybrid", "pmu").value)
    key = "traffic.classes.pmu.availability_target"
    cases = {"easy": {"set": {key: 0.1}, "probability": 0.7}, "edge": {"set": {key: edge}}}
    chance = scenarios(study, paper=False, cases=cases).tables["chance"].set_index(["architecture", "class"])
    assert list(chance.loc["hybrid", "pmu"][["probability_low", "probability_high", "verdict"]]) == [
        0.7,
        1,
        "undecided",
    ]


def test_the_six_can_be_reweighted_changed_and_removed():
    cases = {
        "baseline": {"probability": 0.6},
        "high_lease": None,
        "high_energy": {"scale": {"prices.energy_kwh": 5}},
    }
    result = scenarios(pair(), cases=cases)
    table = result.tables["scenario_set"]
    assert list(table["probability"]) == pytest.approx([0.6, 0.1, 0.1, 0.1, 0.1])
    assert table["changes"][1] == "prices.energy_kwh × 5"
    assert result.facts["assumed"] == ["low_discount", "threat_escalation"]


def test_an_undefined_lcosec_is_said_and_has_no_row():
    dark = {"dark": {"set": {"pqc.unavailability": 1}}}
    result = scenarios(pair(), paper=False, cases=dark)
    assert any("PQC-only serves nothing in dark" in each for each in result.warnings)
    assert result.tables["summary"].query("architecture == 'pqc' and metric == 'lcosec'").empty
    assert not any(table.isna().any(axis=None) for table in result.tables.values())
    assert len(list(sections(result))) == 3


def test_the_cost_panels_share_a_scale_and_a_probability_is_called_one(mixed):
    rows, panels = (plot.figure.axes for section in sections(mixed) for plot in section.figures)
    assert len({axes.get_xlim() for axes in panels}) == 1
    assert all("\nprobability " in label.get_text() for label in rows[0].get_yticklabels())


def test_the_page_is_drawn_from_a_saved_run(mixed, tmp_path):
    folder.save(mixed, tmp_path)
    page, *figures = draw(folder.load(tmp_path), tmp_path)
    assert {path.stem for path in figures} == {"scenarios", "cost_distribution"}
    assert "<b>25" not in page.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cases": ["a"]}, "scenarios.cases: give scenarios by name"),
        ({"paper": False}, "no scenario is left"),
        ({"cases": {"a": 3}}, "scenarios.cases.a: give set"),
        ({"cases": {"basline": None}}, "Did you mean baseline"),
        ({"cases": {"basline": {"probability": 0.5}}}, "Did you mean baseline"),
        ({"cases": {"a": {"fiber.alpha": 0.3}}}, "keys go under set or scale"),
        ({"cases": {"a": {"set": 3}}}, "scenarios.cases.a.set: give keys"),
        ({"cases": {"a": {"set": {"fiber.alfa": 0.3}}}}, "scenarios.cases.a: .*fiber.alpha"),
        ({"cases": {"a": {"scale": {"fiber.alfa": 2}}}}, "scenarios.cases.a: .*fiber.alpha"),
        ({"cases": {"a": {"scale": {"outage": 2}}}}, "only a number can be scaled"),
        ({"cases": {"a": {"scale": {"risk.threat": "x"}}}}, "scenarios.cases.a.scale.risk.threat"),
        (
            {"cases": {"a": {"scale": {"buffer.phi": 3}}}},
            "scenarios.cases.a: buffer.phi: 1.5 is out of range",
        ),
        ({"cases": {"a": {"set": {"run.seeds": 3}}}}, "share one run"),
        ({"cases": {"a": {"set": {}, "probability": 30}}}, "scenarios.cases.a.probability"),
        ({"cases": {"a": {"set": {}, "probability": 1}}}, "leave nothing for baseline"),
        ({"paper": False, "cases": {"a": {"set": {}, "probability": 0.9}}}, "add up to 0.9"),
        ({"level": 1}, "scenarios.level"),
        ({"quantiles": [50]}, "scenarios.quantiles"),
    ],
)
def test_bad_options_are_refused_before_simulating(options, message, solves):
    with pytest.raises(InputError, match=message):
        scenarios(pair(), **options)
    assert not solves
