"""Tipping points against closed forms on one link, and against dense scans on a random network."""

import dataclasses
import math

import numpy as np
import pandas as pd
import pytest
from cases import critical, full_pair, kite, pair
from scipy import stats

from qkdjax import InputError, Study, estimate
from qkdjax.core.result import Monitor
from qkdjax.estimation.batch_means import BatchMeans
from qkdjax.estimation.estimate import with_fixed_seeds
from qkdjax.model.events import switched_off
from qkdjax.report import cells, folder
from qkdjax.report.page import draw
from qkdjax.report.pages.tipping import sections
from qkdjax.studies.tipping import SEARCHES, tipping
from qkdjax.studies.tipping.question import read_question

DAY, DEMAND, SUPPLY, LOST = 86_400, 10_000, 15_000, 0.01
ON_LINK = {"metric": "unserved", "architecture": "qkd", "target": LOST, "sensitivities": False}
RANDOM = {"run.seeds": 64}


def answer(result):
    return result.tables["tipping"].iloc[0]


def least_supply(b_max=50e6):
    """A site lacks (D − a)·T − b_max bits in a day."""
    return DEMAND * (1 - LOST) - b_max / DAY


def highest_alpha(b_max=50e6):
    """Over 10 km at η = 0.1, supply falls as 10^−α."""
    return math.log10(SUPPLY / least_supply(b_max))


@pytest.fixture
def simulated(monkeypatch):
    """The seed family of every simulation."""
    seen, extend = [], BatchMeans.extend

    def counted(self, *arguments):
        seen.append(self._study.settings.run.seed)
        return extend(self, *arguments)

    monkeypatch.setattr(BatchMeans, "extend", counted)
    return seen


@pytest.fixture(scope="module")
def random_result():
    return tipping(kite(RANDOM), target=0.99, sensitivities=["buffer.b_min", "buffer.phi", "prices.qkd_link"])


def test_the_root_and_its_derivatives_match_a_closed_form(simulated):
    result = tipping(full_pair(), **ON_LINK | {"sensitivities": True})
    row, alpha = answer(result), highest_alpha()
    assert list(row.index[:6]) == ["parameter", "value", "ci_low", "ci_high", "status", "evaluations"]
    assert (next(iter(result.tables)), row["status"], row["favourable"]) == ("tipping", "found", "lower")
    assert row["value"] == pytest.approx(alpha, rel=1e-4)
    assert row["evaluations"] == len(simulated) <= 10

    moved = result.tables["root_sensitivity"].set_index("parameter")["derivative"]
    assert set(moved.index) == set(full_pair().params.leaves()) - {
        "fiber.alpha",
        *switched_off(full_pair().params),
    }
    assert moved["buffer.b_max"] == pytest.approx(1 / (DAY * least_supply() * math.log(10)), rel=2e-3)
    assert moved["qkd.r0_bps"] == pytest.approx(1 / (2 * SUPPLY * math.log(10)), rel=2e-3)
    assert moved["qkd.eta"] == pytest.approx(-alpha / 0.1, rel=2e-3)
    assert moved["prices.qkd_link"] == 0


def test_a_key_without_a_gradient_is_searched_by_secants():
    options = ON_LINK | {"sensitivities": ["fiber.alpha"]}
    result = tipping(
        full_pair({"fiber.alpha": 0.1}), parameter="network.length_scale", bounds=[1, 4], **options
    )
    scale = highest_alpha() / 0.1
    assert answer(result)["value"] == pytest.approx(scale, rel=2e-4)
    assert result.tables["effort"].set_index("stage")["evaluations"]["interval"] == 2


def test_a_root_moves_with_a_key_without_a_gradient():
    result = tipping(full_pair(), **ON_LINK | {"target": 0.2, "sensitivities": ["network.length_scale"]})
    assert result.tables["root_sensitivity"]["elasticity"][0] == pytest.approx(-1, rel=0.01)


def test_the_effort_counts_gradients_that_had_to_be_simulated_again(simulated):
    """Four secant points push the root's gradients out of memory before its kinks are looked for."""
    study = full_pair({"network.min_rate_bps": 1.0, "network.detour": 1.2})
    result = tipping(study, **ON_LINK | {"sensitivities": ["network.min_rate_bps", "network.detour"]})
    assert result.tables["effort"]["simulations"].sum() == len(simulated)


def test_a_logarithmic_search_spans_decades():
    result = tipping(full_pair(), parameter="traffic.classes.pmu.refresh_hz", **ON_LINK)
    demand = (SUPPLY + 50e6 / DAY) / (1 - LOST)
    assert result.facts["options"]["scale"] == "log"
    assert answer(result)["value"] == pytest.approx((demand - DEMAND) / 256, rel=1e-4)


def test_the_boundary_matches_a_closed_form_and_costs_less_than_new_searches():
    result = tipping(full_pair(), along="buffer.b_max", along_bounds=[20e6, 200e6], **ON_LINK)
    boundary = result.tables["boundary"]
    assert list(boundary["value"]) == pytest.approx(
        [highest_alpha(b) for b in boundary["along_value"]], rel=2e-4
    )
    slopes = [1 / (DAY * least_supply(b) * math.log(10)) for b in boundary["along_value"]]
    assert list(boundary["slope"]) == pytest.approx(slopes, rel=5e-3)
    assert boundary["evaluations"].max() <= 3


def test_a_boundary_that_leaves_the_bounds_says_so():
    result = tipping(
        full_pair(), bounds=[0.15, 0.25], along="buffer.b_max", along_bounds=[20e6, 200e6], **ON_LINK
    )
    boundary = result.tables["boundary"]
    inside = np.array([highest_alpha(b) < 0.25 for b in boundary["along_value"]])
    never_short = boundary["along_value"] > (DEMAND - SUPPLY * 10**-0.25) * DAY
    assert list(boundary["status"]) == list(
        np.select([inside, never_short], ["found", "flat"], "no_crossing")
    )
    assert boundary["value"][~inside].isna().all()
    assert set(boundary["favourable"][~inside]) == {"everywhere"}
    assert next(sections(result)).figures[0].name == "boundary"


def test_the_root_agrees_with_a_dense_scan_in_ten_evaluations(random_result):
    row, study = answer(random_result), kite(RANDOM)

    def unavailability(alpha):
        return estimate(study.replace({"fiber.alpha": alpha})).get("max_unavailability")

    root = 0.325
    for reach in (0.175, 0.01):  # the whole range, then around the crossing
        alphas = np.linspace(root - reach, root + reach, 50)
        scan = np.log([unavailability(alpha).value for alpha in alphas])
        root = np.interp(np.log(0.01), scan, alphas)
    assert row["value"] == pytest.approx(root, abs=1e-4)
    assert row["evaluations"] <= 10
    # The interval is the metric's at the root, carried along the slope there.
    at_root, slope = unavailability(root), np.interp(root, alphas, np.gradient(scan, alphas))
    width = np.log(at_root.high / at_root.low) / slope
    assert row["ci_high"] - row["ci_low"] == pytest.approx(width, rel=0.1)


def test_the_implicit_derivative_agrees_with_two_more_searches(random_result):
    low, high = (
        answer(tipping(kite(RANDOM | {"buffer.phi": phi}), target=0.99, sensitivities=False, confirm=False))[
            "value"
        ]
        for phi in (0.49, 0.51)
    )
    moved = random_result.tables["root_sensitivity"].set_index("parameter")["derivative"]
    assert moved["buffer.phi"] == pytest.approx((high - low) / 0.02, rel=0.03)


def test_fresh_seeds_confirm_the_root(random_result):
    fresh, row = random_result.tables["confirmation"].iloc[0], answer(random_result)
    other = tipping(kite(RANDOM | {"run.seed": 1}), target=0.99, sensitivities=False, confirm=False)
    assert fresh["seed"] == 1
    assert fresh["value"] != row["value"]
    assert fresh["value"] == pytest.approx(answer(other)["value"], abs=0.1 * (row["ci_high"] - row["ci_low"]))
    half_widths = [(root["ci_high"] - root["ci_low"]) / 2 for root in (row, fresh)]
    gap = abs(fresh["value"] - row["value"]) / math.hypot(*half_widths)
    assert gap < critical(1, 32) / stats.t.isf(0.025, 31)
    # One run in 20 differs by chance. The verdict is taken on the metric, so its edge is only near 1.
    if not 0.8 < gap < 1.25:
        assert fresh["verdict"] == ("confirmed" if gap < 1 else "differs")


def test_a_break_even_in_money_takes_one_simulation(simulated):
    study = kite(RANDOM | {"prices.sla_hour": 0, "prices.shadow": 0.1})
    result = tipping(study, search="price_threat", bounds=[0, 1000], architecture="qkd", sensitivities=False)
    assert simulated == [0, 1]
    assert list(result.tables["effort"]["simulations"]) == [1, 0, 0, 0, 1]
    for row in result.tables["boundary"].iloc[[0, -1]].itertuples():
        found = estimate(study.replace({"prices.qkd_link": row.along_value, "risk.threat": row.value}))
        assert abs(found.get("net_benefit", "qkd").value) < 1e-4 * found.get("npv", "qkd").value


def test_the_break_even_shadow_price_is_the_cis():
    study = pair()
    row = answer(tipping(study, search="shadow_price", bounds=[0, 1e6], sensitivities=False))
    assert row["value"] == pytest.approx(estimate(study).get("cis").value, rel=1e-6)


def test_any_two_architectures_can_break_even():
    study = pair(supply=9_000)
    result = tipping(
        study,
        parameter="prices.pqc_site",
        bounds=[0, 1e8],
        metric="lcosec",
        versus="qkd",
        sensitivities=False,
    )
    found = estimate(study.replace({"prices.pqc_site": answer(result)["value"]}))
    assert found.get("lcosec", "hybrid").value == pytest.approx(found.get("lcosec", "qkd").value, rel=1e-6)
    assert "Hybrid beats QKD-only" in result.findings[0]


def test_two_crossings_of_a_cost_curve_are_both_bracketed():
    study = full_pair(supply=9_000)
    # Storage pays until it covers the day's shortfall of 86.4 Mbit.
    target = float(estimate(study.replace({"buffer.b_max": 80e6})).get("npv", "qkd").value)
    options = {"parameter": "buffer.b_max", "metric": "npv", "architecture": "qkd", "target": target}
    result = tipping(study, bounds=[20e6, 1.9e9], **options)
    assert answer(result)["status"] == "several_crossings"
    first, second = result.tables["brackets"].itertuples()
    assert first.low < 80e6 < first.high <= second.low


@pytest.mark.parametrize(
    ("options", "status", "words"),
    [
        ({"bounds": [0.3, 0.4]}, "no_crossing", "stays above 0.01"),
        ({"parameter": "buffer.phi", "bounds": [0, 1]}, "flat", "stays at"),
        ({"parameter": "buffer.b_max", "bounds": [2e7, 4e8], "target": 0}, "flat", "A flat stretch"),
        (
            {"parameter": "buffer.b_min", "bounds": [0, 2e7], "metric": "fallback", "target": 0.2},
            "jump",
            "A jump",
        ),
        ({"metric": "cis", "target": 5}, "undefined", "undefined at every point"),
    ],
)
def test_without_a_single_crossing_no_root_is_given(options, status, words, tmp_path):
    result = tipping(full_pair(supply=9_000), **ON_LINK | options)
    assert answer(result)["status"] == status
    assert words in result.findings[0]
    folder.save(result, tmp_path)
    saved = pd.read_csv(tmp_path / "tipping.csv", keep_default_na=False).iloc[0]
    assert list(saved[["value", "ci_low", "ci_high"]]) == ["", "", ""]
    assert any(section.figures for section in sections(folder.load(tmp_path)))


def test_the_sla_is_the_studys_own_target():
    study = full_pair({"traffic.classes.pmu.availability_target": 1 - LOST})
    options = {"target": "sla", "architecture": "qkd", "sensitivities": ["qkd.eta"]}
    for of_class, metric in (("pmu", "availability"), ("all", "sla_ratio")):
        result = tipping(study, traffic_class=of_class, **options)
        assert answer(result)["metric"] == metric
        assert answer(result)["value"] == pytest.approx(highest_alpha(), rel=1e-3)
        assert result.tables["root_sensitivity"]["elasticity"][0] == pytest.approx(-1, rel=1e-3)
        assert list(result.tables["root_sla"]["verdict"]) == ["undecided"]
        assert not any("already misses" in sentence for sentence in result.findings)
    assert result.findings[0].startswith(
        "QKD-only meets every SLA with the fibre attenuation (fiber.alpha) up"
    )
    assert result.findings[1] == "The first SLA to fail is that of PMU (0.99)."


def test_another_target_says_which_slas_are_missed_at_its_root():
    result = tipping(pair(), **ON_LINK)
    assert result.findings[1].startswith("There, QKD-only already misses the SLA of PMU")
    assert "mean over sites" in result.findings[2]
    lax = tipping(pair({"traffic.classes.pmu.availability_target": 0.9}), **ON_LINK)
    assert lax.findings[1] == "There, QKD-only meets every SLA."
    rootless = tipping(pair(), bounds=[0.15, 0.16], **ON_LINK)
    assert "root_sla" not in rootless.tables and "SLA" not in " ".join(rootless.findings)


def test_a_precision_is_settled_before_the_search():
    fixed, _ = with_fixed_seeds(kite(RANDOM | {"run.precision": 0.12}), Monitor())
    assert fixed.seeds > 64
    assert (fixed.settings.run.precision, fixed.settings.run.budget_s) == (None, None)


def test_a_resumed_search_simulates_nothing(simulated):
    class Keeper(Monitor):
        def __init__(self):
            self.pieces = {}

        def checkpoint(self, name, compute):
            return self.pieces.get(name) or self.pieces.setdefault(name, compute())

    keeper = Keeper()
    first = tipping(pair(), monitor=keeper, **ON_LINK)
    simulated.clear()
    assert tipping(pair(), monitor=keeper, **ON_LINK).findings == first.findings
    assert not simulated


def test_a_confirmation_that_differs_by_too_little_to_matter_says_so(random_result):
    root = answer(random_result)["value"]
    fresh = random_result.tables["confirmation"].assign(
        verdict="differs", value=1.0003 * root, ci_low=1.0002 * root, ci_high=1.0004 * root
    )
    result = dataclasses.replace(random_result, tables=random_result.tables | {"confirmation": fresh})
    *_, checks = sections(result)
    assert cells.formatted(checks.tables[0])[1][0][-1].text == "within 0.03%"


def test_the_page_is_drawn_from_a_saved_run(random_result, tmp_path):
    folder.save(random_result, tmp_path)
    page, *figures = draw(folder.load(tmp_path), tmp_path)
    assert {path.stem for path in figures} == {"tipping", "root_sensitivity"}
    words = {"confirmed": "Fresh seeds confirm it", "differs": "Fresh seeds put it at"}
    assert words[random_result.tables["confirmation"]["verdict"][0]] in page.read_text(encoding="utf-8")
    assert not any(table.isna().any(axis=None) for table in random_result.tables.values())


@pytest.fixture(scope="module")
def metro():
    return Study({"solver": "event", "run.seeds": 2})


@pytest.mark.parametrize("search", SEARCHES)
def test_each_ready_made_search_is_one_key(metro, search):
    question = read_question(metro, {"search": search})
    assert question.parameter.key == SEARCHES[search]["parameter"]
    assert question.study.network.name == ("longhaul" if search == "intertie" else "metro")


def test_explicit_keys_amend_a_search_and_drop_what_no_longer_fits(metro):
    def asked(**options):
        chosen = read_question(metro, options).options
        return chosen.parameter, chosen.metric, chosen.target, chosen.bounds

    assert asked() == ("fiber.alpha", "min_availability", 0.999, (0.15, 0.5))
    assert asked(search="b_min", bounds=[1, 2])[2:] == (0.9999, (1, 2))
    assert asked(search="b_min", target=0.99)[2] == 0.99
    assert asked(search="b_min", metric="delta_lcosec")[2] == 0
    assert asked(search="alpha", parameter="risk.threat") == ("risk.threat", "net_benefit", 0, (0, 20))
    assert asked(metric="availability", traffic_class="m1")[2] == 0.995
    assert asked(search="b_min", target="sla")[1:3] == ("sla_ratio", 1)
    assert asked(target="sla", traffic_class="m1")[1:3] == ("availability", 0.995)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"search": "alfa"}, "tipping.search: .*alpha"),
        ({"search": "intertie"}, "tipping.search: only network=longhaul"),
        ({"parameter": "fiber.alfa"}, "tipping.parameter: .*fiber.alpha"),
        ({"parameter": "finance.years"}, "tipping.parameter: .*not a continuous"),
        ({"parameter": "run.days"}, "tipping.parameter: .*simulation"),
        ({"parameter": "buffer.phi"}, "tipping.bounds: give the range"),
        ({"bounds": [0.4, 0.2]}, "tipping.bounds: .*low below high"),
        ({"bounds": [0.2]}, "tipping.bounds: give two"),
        ({"bounds": [0.2, math.nan]}, r"tipping.bounds\[1\]"),
        ({"bounds": [-1, 1]}, "tipping.bounds: fiber.alpha"),
        ({"bounds": [0, 1], "scale": "log"}, "tipping.bounds: .*above 0"),
        ({"search": "b_min", "bounds": [0, 9e7]}, "tipping.bounds: .*b_max"),
        ({"target": 99.9}, "tipping.target: .*share"),
        ({"metric": "npv"}, "tipping.target: give"),
        ({"target": "slas"}, "tipping.target: .*or sla"),
        ({"target": "sla", "metric": "npv"}, "tipping.target: .*Remove tipping.metric"),
        ({"target": "sla", "versus": "qkd"}, "tipping.target: .*Remove tipping.versus"),
        ({"target": "sla", "traffic_class": "pmv"}, "tipping.traffic_class: .*pmu"),
        ({"metric": "availability"}, "tipping.traffic_class: .*pmu"),
        ({"versus": "hybrid"}, "tipping.versus"),
        ({"versus": "qkd", "metric": "cis"}, "tipping.versus"),
        ({"search": "threat", "architecture": "pqc"}, "tipping.architecture"),
        ({"along": "fiber.alpha"}, "tipping.along: "),
        ({"along_bounds": [0, 1]}, "tipping.along_bounds"),
        (
            {"search": "b_min", "along": "buffer.b_max", "along_bounds": [2e7, 9e7]},
            "tipping.along_bounds: .*b_max",
        ),
        ({"sensitivities": "all"}, "tipping.sensitivities"),
        ({"sensitivities": ["buffer.bmin"]}, "tipping.sensitivities: .*b_min"),
    ],
)
def test_bad_options_are_refused_before_simulating(options, message, simulated):
    with pytest.raises(InputError, match=message):
        tipping(full_pair(), **options)
    assert not simulated
