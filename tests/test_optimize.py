import networkx as nx
import numpy as np
import pytest
import yaml
from cases import ONLY_PMU, script

from qkdjax import InputError, Study, estimate, optimize
from qkdjax.report import folder, page

DAY, CUT_S, TARGET = 86_400, 3_600, 0.99
DEMAND = {"1e3": 10_000.0, "B: $x$": 5_000.0}  # names that YAML or Matplotlib could misread
A, B = DEMAND
PMU = "traffic.classes.pmu"
BUFFERS = {"variables": ["b_max"], "pareto_points": 0}
GRAPH = nx.Graph()
GRAPH.add_edge(A, B, length_km=100.0, fixed_loss_db=0.0)
GRAPH.nodes[B]["traffic"] = 0.5


def link(changes=None):
    """Two sites with constant demand, and no penalty for outages: only the target asks for storage."""
    base = {
        "qkd": {"name": "exponential", "r0_bps": 1e5, "eta": 0.1},
        "fiber.alpha": 0.0,
        PMU: {"rate_hz": 100, "mac_bits": 100, "refresh_hz": 0, "availability_target": TARGET},
        "buffer.b_min": 1e6,
        "prices.sla_hour": 0,
        "traffic.arrivals": "mean",
        "disturbances": "none",
        "solver": "event",
        "run": {"days": 1, "warmup_hours": 0, "seeds": 2},
    }
    return Study(base | ONLY_PMU | (changes or {}), graph=GRAPH)


@pytest.fixture
def cut(tmp_path):
    return link({"disturbances.file": script(tmp_path, f"cut,{A},{B},7200,{CUT_S},")})


def value(result, metric, design="optimized"):
    return result.tables["designs"].set_index(["design", "metric"])["value"][design, metric]


def test_buffers_and_gain_match_the_closed_form(cut):
    """A site is dry for CUT_S − b_max / demand seconds, and the mean of the two is held to the limit."""
    result = optimize(cut, architecture="qkd", objective="npv", variables=["b_max"], pareto_points=4)
    covered = 2 * (CUT_S - (1 - TARGET) * DAY)
    uniform = DEMAND[A] * (covered - CUT_S)  # B's buffer then outlasts the cut
    best = [uniform, DEMAND[B] * CUT_S]  # a bit buys most time where demand is lowest
    assert result.facts["status"] == "met" and result.facts["targets_bind"]
    np.testing.assert_allclose(result.tables["sites"]["b_max"], best, rtol=0.01)
    per_bit = estimate(cut, gradients=["prices.storage_mbit"]).gradient("prices.storage_mbit", "npv", "qkd")
    per_bit = per_bit.value * cut.params.prices.storage_mbit / (2 * cut.params.buffer.b_max)
    gain = result.tables["gains"].set_index(["against", "metric"])["gain"]["uniform", "npv"]
    assert gain == pytest.approx(per_bit * (2 * uniform - sum(best)), abs=per_bit * 0.005 * sum(best))

    front = result.tables["pareto"]
    assert len(front) == 4 and front["objective"].is_monotonic_increasing
    seconds = 2 * (CUT_S - front["max_unavailability"].to_numpy()[1:] * DAY)
    least = DEMAND[B] * CUT_S + DEMAND[A] * (seconds - CUT_S)
    np.testing.assert_allclose(front["storage_bits"][1:], least, rtol=0.03)


def test_every_site_gets_the_buffer_that_its_own_target_needs(cut):
    result = optimize(cut.replace({"sla.scope": "worst"}), architecture="qkd", objective="npv", **BUFFERS)
    assert result.facts["status"] == "met"
    least = np.array(list(DEMAND.values())) * (CUT_S - (1 - TARGET) * DAY)
    b_max = result.tables["sites"]["b_max"]
    assert (b_max >= least).all()
    assert b_max.sum() == pytest.approx(least.sum(), rel=0.03)
    assert (result.tables["sla"].query("design == 'optimized'")["nodes_missing"] == 0).all()


def test_a_pairwise_pool_is_sized_for_the_flow_that_crosses_it(cut):
    """A is the centre, so only B's traffic needs the link."""
    study = cut.replace({"keys": "pairwise", "sla.scope": "worst"})
    result = optimize(study, architecture="qkd", objective="npv", **BUFFERS)
    (pool,) = result.tables["sites"].itertuples()
    assert (result.facts["status"], pool.node) == ("met", f"{A}–{B}")
    assert pool.b_max == pytest.approx(DEMAND[B] * (CUT_S - (1 - TARGET) * DAY), rel=0.01)


@pytest.mark.parametrize("target", [0.99, 0.998])
def test_two_parameters_match_a_grid_search(cut, target):
    study = cut.replace({"buffer.b_min": 8e6, "risk.threat": 20, f"{PMU}.availability_target": target})
    bounds = {"b_max": [9e6, 4e7], "phi": [0, 0.9]}
    result = optimize(study, variables=list(bounds), uniform=list(bounds), pareto_points=0, **bounds)
    b_max, phi = (each.ravel() for each in np.meshgrid(np.linspace(9e6, 4e7, 48), np.linspace(0, 0.9, 48)))
    grid = estimate(study, {"buffer.b_max": b_max, "buffer.phi": phi})
    cost = np.where(grid.get("min_availability").value >= target, grid.get("lcosec").value, np.inf)
    assert value(result, "min_availability") >= target
    assert value(result, "lcosec") <= cost.min() + 0.002 * np.ptp(cost[np.isfinite(cost)])
    found, at = result.tables["sites"].iloc[0], cost.argmin()
    assert found["b_max"] == pytest.approx(b_max[at], abs=2e6)
    assert found["phi"] == pytest.approx(phi[at], abs=0.06)


def test_the_key_age_limit_and_the_refresh_floor_hold(cut):
    options = BUFFERS | {"architecture": "qkd", "variables": ["b_max", "refresh_hz"], "objective": "npv"}
    result = optimize(cut, refresh_floor_hz={"pmu": 0.5}, max_key_age_hours=0.8, **options)
    assert result.facts["status"] == "met"
    assert result.tables["sites"]["key_age_h"].max() == pytest.approx(0.8, rel=1e-4)
    assert yaml.safe_load(result.files["design.yaml"])["traffic"]["classes"]["pmu"]["refresh_hz"] == 0.5


def test_an_infeasible_target_blames_the_site_and_the_cause(cut, tmp_path):
    result = optimize(cut, architecture="qkd", b_max=[5e6, 1.5e7], **BUFFERS)
    assert result.facts["status"] == "infeasible" and "PMU" in result.findings[0]
    blame = result.tables["blame"]
    assert blame[["class", "node", "cause"]].to_numpy().tolist() == [["pmu", A, "unserved"]]
    assert blame["unavailability"][0] == pytest.approx((CUT_S - 1.5e7 / DEMAND[A]) / DAY, rel=1e-3)
    folder.save(result, tmp_path / "run")
    drawn = page.draw(folder.load(tmp_path / "run"), tmp_path / "run")
    assert {path.stem for path in drawn} == {"report", "blame", "pareto", "design"}

    late = optimize(cut.replace({f"{PMU}.delay_bound_ms": 2}), steps=4, **BUFFERS)
    assert set(late.tables["blame"]["cause"]) == {"delay"}


@pytest.mark.parametrize("start", [0, 5])
def test_the_fewest_trusted_nodes_that_cover_demand_are_chosen(start):
    study = link({"fiber.alpha": 0.2, "network.trusted": [[A, B, start]]})
    needed = next(n for n in range(6) if 1e5 * 10 ** (-2 / (n + 1)) >= sum(DEMAND.values()))
    options = {"variables": ["b_max", "trusted"], "b_max": [5e6, 2e7], "steps": 12, "pareto_points": 0}
    result = optimize(study, architecture="qkd", trusted_trials=10, **options)
    assert result.facts["status"] == "met"
    assert yaml.safe_load(result.files["design.yaml"])["network"]["trusted"] == [[A, B, needed]]


def test_the_saved_design_repeats_the_figures_and_holds_on_other_seeds():
    study = link({"disturbances.outages_per_month": 60, "run.seeds": 512})
    result = optimize(study, objective="npv", pareto_points=0, max_trusted=1, steps=20)
    assert result.facts["status"] == "met" and result.facts["targets_bind"]
    assert not any(table.isna().any(axis=None) for table in result.tables.values())
    text = result.files["design.yaml"]
    assert text.startswith("# @package _global_\n")
    saved = Study(
        yaml.safe_load(text) | {name: study.config[name] for name in ("run", "solver")}, graph=GRAPH
    )
    assert estimate(saved).get("lcosec").value == pytest.approx(value(result, "lcosec"), rel=1e-9)
    for seed in (1, 2, 3):
        assert estimate(saved.replace({"run.seed": seed})).get("min_availability").value >= TARGET


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"b_max": [2e7, 1e7]}, "optimize.b_max: give two bounds"),
        ({"phi": [0, 2]}, r"optimize.phi\[1\]"),
        ({"variables": ["bmax"]}, "Did you mean b_max"),
        ({"variables": ["phi"], "architecture": "qkd"}, "optimize.variables: nothing"),
        ({"variables": ["phi"], "uniform": ["b_max"]}, "optimize.uniform"),
        ({"refresh_floor_hz": {"pmv": 1}}, "optimize.refresh_floor_hz: there is no class"),
        ({"max_key_age_hours": 0.01}, "optimize.max_key_age_hours: .* at site B"),
        ({"b_min": [2e7, 3e7], "b_max": [5e6, 1e7]}, "optimize.b_max: b_min needs"),
        ({"variables": ["b_min"], "b_min": [6e7, 7e7]}, "optimize.b_min: the buffers leave room"),
    ],
)
def test_bad_options_name_their_key(options, message):
    with pytest.raises(InputError, match=message):
        optimize(link(), **options)
