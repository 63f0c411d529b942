"""The paper's study at its quick setting: the plan, the verdict rule, the tables and the page."""

import math

import networkx as nx
import numpy as np
import pytest
from cases import critical
from scipy import stats
from test_report_pages import laid_out

from qkdjax import InputError, Study, estimate
from qkdjax.core import config
from qkdjax.core.result import Monitor
from qkdjax.report import folder, style
from qkdjax.report.pages import paper as page
from qkdjax.report.pages.paper import costs, reliability
from qkdjax.studies.paper import Options, checks, paper, printed, rule
from qkdjax.studies.paper.claims import claims_table, under
from qkdjax.studies.paper.plan import OUTAGES, Plan
from qkdjax.studies.paper.rule import Bootstrap, Claim, Evidence, Span

CHANGES = {"fiber.fixed_loss_db": 6.5, "prices.qkd_link": 120e3, "pqc.unavailability": 4e-4}
QUICK = {"solver": "event", "run.seeds": 32}


class Keeper(Monitor):
    def __init__(self):
        self.pieces, self.tasks = {}, {}

    def progress(self, task, done, total):
        self.tasks[task] = done / total

    def checkpoint(self, name, compute):
        assert name not in self.pieces or name.startswith("simulation-"), "two cells share a name"
        self.pieces[name] = compute()
        return self.pieces[name]


@pytest.fixture(scope="module")
def keeper():
    return Keeper()


@pytest.fixture(scope="module")
def result(keeper):
    return paper(Study(CHANGES), monitor=keeper, quick=True)


def plan(changes=None, **options):
    return Plan(Study(changes), config.update(Options(), options, "paper"))


def rows(result, table, **labels):
    return Evidence(result.tables, "exhaustion", 2).rows(table, **labels)


@pytest.mark.parametrize(
    ("changes", "options", "key"),
    [
        ({}, {"runs": 1}, "paper.runs"),
        ({}, {"tolerance": 1}, "paper.tolerance"),
        ({}, {"quik": True}, "paper.quik"),
        ({"run.seeds": 1}, {}, "run.seeds"),
        ({"buffer.b_max": 20e6}, {}, "buffer.b_max"),
        ({"buffer.phi": {"87": 0.9}}, {}, "buffer.phi"),
        ({"traffic.classes.pmu": None}, {}, "traffic.classes.pmu"),
    ],
)
def test_bad_input_is_refused_before_any_simulation(changes, options, key):
    keeper = Keeper()
    with pytest.raises(InputError, match=f"^{key}: [^\n]+$"):
        paper(Study(changes), monitor=keeper, **options)
    assert not keeper.pieces and not keeper.tasks


def test_a_users_network_or_log_is_refused(tmp_path):
    (links := tmp_path / "links.csv").write_text("from,to,length_km\nA,B,10\n")
    (log := tmp_path / "log.csv").write_text("kind,from,to,start_s,duration_s,loss_db\ncut,1,2,90000,60,\n")
    for study, key in (
        (Study({"network.file": str(links)}), "network.file"),
        (Study(graph=nx.Graph([("A", "B", {"length_km": 10})])), "network"),
        (Study({"disturbances.file": str(log)}), "disturbances.file"),
    ):
        with pytest.raises(InputError, match=f"^{key}: "):
            paper(study)


def test_network_and_curve_keys_carry_through():
    made = plan(
        {"network": "longhaul", "network.intertie_km": 150, "network.length_scale": 0.5, "qkd": "bb84"}
    )
    assert [each.settings.network.length_scale for each in made.design.values()] == [0.5] * 3
    assert made.reference["longhaul"].settings.network.intertie_km == 150
    assert made.reference["metro"].params.qkd.name == "bb84"
    assert {labels["curve"] for labels, _ in made.cells} == {"dv", "cv", "bb84"}


def test_the_studys_solver_checks_the_event_solver_or_runs_the_design():
    usual, own = plan(), plan({"solver": "step"}, solver="study")
    assert usual.design["metro"].settings.solver.name == "event"
    assert (usual.stepped.settings.solver.name, usual.seeds, usual.runs) == ("multilevel", 2048, 512)
    assert (own.design["metro"].settings.solver.name, own.stepped, own.runs) == ("step", None, 32)


@pytest.mark.parametrize(
    ("ours", "verdict"),
    [((1.5, 1.1, 1.9), "agrees"), ((1.9, 1.7, 2.1), "undecided"), ((0.3, 0.2, 0.4), "differs")],
)
def test_a_number_is_judged_by_its_whole_interval(ours, verdict):
    found = Evidence({}, "exhaustion", 2)
    assert found.number("", 1, Span(*ours)).verdict == verdict
    value, high, low = (1 - 1e-3 * each for each in ours)
    assert found.availability("", 0.999, Span(value, low, high)).verdict == verdict


def test_an_ordering_needs_every_step_and_a_tie_is_no_step():
    noise = np.random.default_rng(1).normal(size=200)
    base, above = Bootstrap(noise).mean(), Bootstrap(noise + 1e-3).mean()
    unrelated = Bootstrap(noise[::-1] + 1e-3).mean()

    def verdict(*means):
        return Claim("", "", "", rule.rising(means)).verdict

    assert verdict(base, above) == "agrees"  # far inside either interval, but paired
    assert verdict(base, unrelated) == "undecided"
    assert verdict(base, base) == verdict(base, unrelated, base - 1) == "differs"


def test_the_bootstrap_interval_of_a_mean_is_the_textbook_one():
    values = np.random.default_rng(2).normal(size=500)
    found = rule.span(Bootstrap(values).mean())
    assert found.value == pytest.approx(values.mean())
    # Each end is a quantile q of the resamples, with a variance of q(1 − q)/(n·density²).
    error = math.sqrt(2 * 0.025 * 0.975 / rule.RESAMPLES) / stats.norm.pdf(1.96)
    width = (found.high - found.low) / stats.sem(values)
    assert width == pytest.approx(2 * 1.96, abs=critical() * error)


def test_the_needed_gain_breaks_even():
    gain = checks.needed_gain(0.093, 0.035, 0.8)
    assert 0.8 * gain == pytest.approx(0.093 * (1 + gain) - 0.035)


def test_the_design_is_complete_and_reports_its_progress(result, keeper):
    design = rows(result, "design", metric="npv")
    assert len(design) == len(design.groupby(["network", "band", "curve", "sharing", "architecture"])) == 108
    assert set(keeper.tasks.values()) == {1}
    for name, table in result.tables.items():
        assert not table.isna().any().any(), name


def test_a_cell_is_the_study_run_alone_with_the_users_keys(result):
    cell = {"network": "longhaul", "fiber.alpha": 0.28, "qkd": "cv", "supply.sharing": "sla_weighted"}
    alone = estimate(Study(CHANGES | QUICK | cell)).table()
    ours = rows(result, "design", network="longhaul", band="high", curve="cv", sharing="sla_weighted")
    figures = ["value", "ci_low", "ci_high"]
    np.testing.assert_allclose(ours[figures], alone[figures], rtol=1e-9)


def test_the_runs_the_map_and_the_sweeps_meet_the_design_where_they_overlap(result):
    def design(metric, of_class="all", band="medium"):
        cell = {"network": "metro", "band": band, "curve": "dv", "sharing": "max_min", "class": of_class}
        return rows(result, "design", architecture="hybrid", metric=metric, **cell)["value"].item()

    runs = rows(result, "runs", network="metro", architecture="hybrid")
    assert runs["eac"].mean() == pytest.approx(design("eac"), rel=1e-9)
    policy = rows(result, "policy", burst_factor=1.5, refresh_hz=1)
    assert 1 - policy["availability_pmu"].mean() == pytest.approx(design("unavailability", "pmu"), rel=1e-6)
    cell = rows(result, "map", alpha=0.28, b_min=15e6)["min_availability"].item()
    assert 1 - cell == pytest.approx(design("max_unavailability", band="high"), rel=1e-4)
    baseline = rows(result, "scenarios", scenario="baseline", architecture="hybrid")
    np.testing.assert_array_equal(baseline["lcosec"], runs["lcosec"])
    delays = rows(result, "delays", architecture="hybrid", **{"class": "goose"})
    at_bound = np.exp(np.interp(10, delays["delay_ms"], np.log(delays["late"].clip(1e-300))))
    assert at_bound == pytest.approx(design("late", "goose"), rel=1e-3)


def test_the_stressed_sites_are_ranked_by_qkd_only(result):
    stressed = rows(result, "stressed")
    means = stressed.groupby("rank")["qkd"].mean()
    assert len(means) == 20 and means.is_monotonic_decreasing
    assert set(stressed["pqc"]) == {CHANGES["pqc.unavailability"]}


def test_every_printed_number_is_claimed_under_both_definitions(result):
    claims = result.tables["claims"]
    assert next(iter(result.tables)) == "claims"
    assert list(claims.columns[:5]) == ["claim", "paper", "ours", "verdict", "note"]
    assert claims["claim"].is_unique and set(claims["figure"]) == set(range(1, 10))
    assert set(claims["verdict"]) <= set(rule.VERDICTS)
    assert len(under(claims, "exhaustion")) == len(under(claims, "threshold")) < len(claims)
    numbers = [
        *(
            value
            for table in (printed.AVAILABILITY, printed.OUT_OF_KEY, printed.LCOSEC)
            for row in table.values()
            for value in row
        ),
        *(value for row in printed.EXCEEDANCE.values() for value in row.values()),
        *printed.LONGHAUL_EAC,
    ]
    for outage in OUTAGES:
        quoted = under(claims, outage)["paper"]
        assert set(numbers) <= set(map(float, quoted[quoted.str.fullmatch(r"[\d.e-]+")]))


def test_an_assumed_figure_is_marked_as_no_evidence(result):
    claims = result.tables["claims"]
    (row,) = claims[claims["paper"] == "0.0005"].itertuples()
    assert (row.ours, row.verdict, row.basis) == ("0.0004", "agrees", "calibrated")
    assert row.note.startswith("No evidence")
    assert set(claims["basis"][claims["figure"] == 7]) == {"calibrated"}


def test_verdicts_follow_the_runs(result):
    """Given the paper's own LCoSec, every claim about its level or order agrees."""
    runs = result.tables["runs"]
    order = {"pqc": 0, "qkd": 1, "hybrid": 2}
    lcosec = [printed.LCOSEC[row.network][order[row.architecture]] for row in runs.itertuples()]
    claims = claims_table(result.tables | {"runs": runs.assign(lcosec=lcosec)}, 1.01)
    medians = claims[(claims["figure"] == 4) & claims["claim"].str.contains("median LCoSec")]
    assert len(medians) == 21 and set(medians["verdict"]) == {"agrees"}


def test_the_four_checks(result):
    found = result.tables["checks"].set_index("quantity")["value"]
    assert found["lowest_availability_exhaustion"] == pytest.approx(1 - 0.33, abs=0.005)
    assert found["highest_availability_exhaustion"] == pytest.approx(1 - 0.13, abs=0.005)
    assert found["lowest_availability_threshold"] > 0.99
    assert found["steps_in_f_that_raise_availability"] == 0 < found["steps_in_f"]
    assert found["steps_in_b_min_that_raise_availability_threshold"] == 0
    assert found["steps_in_b_min_that_raise_availability_exhaustion"] > found["steps_in_b_min"] / 2
    assert found["gain_needed_qkd"] > 20 * found["largest_gain_from_availability"]


def test_the_first_finding_says_that_metro_fails_its_key_check(result):
    assert "but the metro key network fails its check" in result.findings[0]
    assert result.findings[1].startswith("Mend the metro key network first")


def test_a_saved_run_draws_nine_figures_without_colliding_labels(result, tmp_path):
    folder.save(result, tmp_path)
    figures, words = laid_out(page, folder.load(tmp_path))
    assert [name[0] for name in figures] == list("123456789")
    assert all(sentence in words for sentence in result.findings)
    assert "quick setting" in words


def test_equal_runs_are_a_marker_and_infinite_costs_are_left_out(result):
    runs = rows(result, "runs").assign(
        lcosec=lambda table: table["lcosec"].where(table["architecture"] == "pqc", np.inf)
    )
    stressed = rows(result, "stressed").assign(pqc=0.0, qkd=0.0, hybrid=0.0)
    with style.applied():
        level = costs.by_group(runs, "lcosec", "network", {"metro": "Metro"}, rain=True).axes[0]
        assert len(level.lines) == 1 and not any(each.get_alpha() for each in level.collections)
        reliability.out_of_key(stressed).draw_without_rendering()
