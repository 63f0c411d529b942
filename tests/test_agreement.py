"""Every answer that takes a shortcut round the simulation, against separate runs.

A separate run is a new `Study`, built from the config alone. The test crosses `ANSWERS` with `MODELS`:
a new kind of answer gets a function in the first, and a new key of the model a row in the second.
"""

import functools
import math

import jax
import networkx as nx
import numpy as np
import pytest
from cases import CLASSES, EVENTFUL, fresh_verdict

import qkdjax
from qkdjax import Study, estimate, evaluate
from qkdjax.model.params import enters_simulation
from qkdjax.studies.optimize import Options, plan_tables

TRUSTED = {"network.insert_trusted": True, "network.min_rate_bps": 6e4}
WORST = {"sla.scope": "worst"}
PAIRWISE = {"keys": "pairwise"}
FIELD = {"traffic.peers": "linked", "disturbances": "field", "keys.manager_unavailability": 1e-3}
FIELD |= {"disturbances.events.device.per_year": 50, "disturbances.events.device.hours": 3}
# Each model has a random network of its own, from the seed beside it.
MODELS = {
    "pooled": (1, {}),
    "pooled-worst-trusted": (2, WORST | TRUSTED),
    "pairwise": (3, PAIRWISE),
    "pairwise-worst-trusted": (6, PAIRWISE | WORST | TRUSTED),
    "linked-field": (3, PAIRWISE | FIELD),
}

ALPHA, RESERVE, PHI = "fiber.alpha", "buffer.b_min", "buffer.phi"
MESSAGES, REFRESH = "traffic.classes.pmu.rate_hz", "traffic.classes.pmu.refresh_hz"
LEVERS = [ALPHA, "fiber.fixed_loss_db", MESSAGES, REFRESH, RESERVE, PHI]
FIGURES = ("lcosec", "max_unavailability")
NARROW = {"pqc.unavailability": 0.6, "pqc.repair_hours": 1, ALPHA: 0.18}  # PQC-only is far behind
FAR_ALPHAS = [0.15, 0.3]
SAME = 1e-3  # for values: the two runs see the same events, and differ by rounding in float32
SLOPE = 0.1  # for slopes
STEP = 2e-3  # relative, for the secants of separate runs
NO_EFFECT = 2e-3  # a smaller elasticity is lost in the rounding of such a secant


def random_mesh(seed, sites=5, links=7):
    """A random tree with further links, long enough for some of them to be short of key."""
    random = np.random.default_rng(seed)
    graph = nx.Graph((f"S{site}", f"S{random.integers(site)}") for site in range(1, sites))
    missing = sorted(map(sorted, nx.non_edges(graph)))
    graph.add_edges_from(missing[i] for i in random.permutation(len(missing))[: links - sites + 1])
    for link in graph.edges.values():
        link["length_km"] = round(random.uniform(25, 65), 1)
    return graph


class Case:
    """One model on its network."""

    def __init__(self, seed, changes):
        self.graph = random_mesh(seed)
        if changes.get("traffic.peers") == "linked":
            # Two neighbours get their key by relay, and two links share a duct.
            bare, *others = (link for link in self.graph.edges if link not in nx.bridges(self.graph))
            self.graph.edges[bare]["qkd"] = False
            nx.set_edge_attributes(self.graph, dict.fromkeys(others[:2], "duct"), "risk_group")
        self.study = Study(EVENTFUL | {"run.seeds": 32, "network.centre": "S0"} | changes, graph=self.graph)
        # Hybrid meets these targets narrowly at NARROW. Other targets would compile every program again.
        figures = self.separate(NARROW)
        allowed = 1.1 * (1 - min(figures.get("availability", "hybrid", name).low for name in CLASSES))
        targets = {f"traffic.classes.{name}.availability_target": 1 - allowed for name in CLASSES}
        self.study = Study(self.study.config | targets, graph=self.graph)
        self.leaves = self.study.params.leaves()

    def separate(self, changes, graph=None):
        return estimate(Study(self.study.config | changes, graph=graph or self.graph))

    def assert_values(self, found, changes):
        """`found` maps some metrics to Hybrid's figures at `changes`."""
        run = self.separate(changes)
        for metric, value in found.items():
            assert value == pytest.approx(run.get(metric).value, rel=SAME), (metric, changes)

    @functools.cache  # noqa: B019
    def sides(self, key):
        return [self.separate({key: self.leaves[key] * (1 + step)}) for step in (-STEP, 0, STEP)]

    def assert_slope(self, found, key, metric):
        values = [run.get(metric).value for run in self.sides(key)]
        assert_elasticity(found * self.leaves[key] / values[1], values, (key, metric))


def assert_elasticity(found, values, subject):
    """`values` are those of separate runs a `STEP` apart. At a kink, the slope lies between its two sides."""
    low, high = sorted(np.diff(values) / values[1] / STEP)
    allowed = SLOPE * abs(found) + NO_EFFECT
    assert low - allowed <= found <= high + allowed, (subject, found, low, high)


def gradients_of_estimate(case):
    figures = estimate(case.study, gradients=LEVERS)
    for key in LEVERS:
        for metric in FIGURES:
            case.assert_slope(figures.gradient(key, metric).value, key, metric)


def gradients_of_evaluate(case):
    def figures(values):
        metrics = evaluate(case.study, case.study.params.replace(values))
        return {metric: metrics.get(metric) for metric in FIGURES}

    slopes = jax.jacfwd(figures)({key: case.leaves[key] for key in LEVERS})
    for key in LEVERS:
        for metric in FIGURES:
            case.assert_slope(float(slopes[metric][key]), key, metric)


def evaluate_at_plain_values(case):
    changes = {ALPHA: FAR_ALPHAS[1], MESSAGES: 45.0}
    metrics = evaluate(case.study, case.study.params.replace(changes))
    case.assert_values({metric: float(metrics.get(metric)) for metric in FIGURES}, changes)


def points_of_estimate(case):
    points = {ALPHA: [0.3, 0.15, 0.3], MESSAGES: [30, 70, 30], "network.length_scale": [1.1, 1, 1.1]}
    points |= {RESERVE: [1e7, 2e7, 3e7], "disturbances.repair_hours": [1, 2, 3]}
    figures = estimate(case.study, points)
    for point in range(3):
        changes = {key: values[point] for key, values in points.items()}
        case.assert_values({metric: figures.get(metric).value[point] for metric in FIGURES}, changes)


def grid(case):
    axes = {ALPHA: FAR_ALPHAS, RESERVE: [1e7, 3e7]}
    result = qkdjax.grid(case.study, axes=axes, metrics=FIGURES)
    table = result.tables["grid"].query("architecture == 'hybrid' and `class` == 'all'")
    for place, rows in table[table["metric"].isin(FIGURES)].groupby(list(axes)):
        case.assert_values(rows.set_index("metric")["value"], dict(zip(axes, place, strict=True)))
    assert not any("adds trusted nodes" in warning for warning in result.warnings)


def scenarios(case):
    futures = {"aged": {ALPHA: FAR_ALPHAS[1]}, "busy": {MESSAGES: 70.0}}
    cases = {name: {"set": changes} for name, changes in futures.items()}
    table = qkdjax.scenarios(case.study, paper=False, cases=cases).tables["scenarios"]
    for name, changes in futures.items():
        rows = table[(table["scenario"] == name) & (table["architecture"] == "hybrid")]
        case.assert_values({"lcosec": rows.set_index("metric")["value"]["lcosec"]}, changes)


def sobol_samples(case):
    laws = {ALPHA: {"uniform": FAR_ALPHAS}, RESERVE: {"uniform": [1e7, 3e7]}}
    options = {"parameters": laws, "metrics": FIGURES, "samples": 4, "seeds": case.study.seeds}
    for _, sample in qkdjax.global_sensitivity(case.study, **options).tables["samples"].head(3).iterrows():
        case.assert_values({metric: sample[metric] for metric in FIGURES}, {key: sample[key] for key in laws})


def levers_and_flips(case):
    levers = qkdjax.sensitivity(case.study, flips=0).tables["levers"]
    cost = levers.query("architecture == 'hybrid' and metric == 'lcosec'").set_index("parameter")
    for key in (ALPHA, MESSAGES, RESERVE):
        assert_elasticity(cost["elasticity"][key], [run.get("lcosec").value for run in case.sides(key)], key)

    study = case.study.replace(NARROW)
    flips = qkdjax.sensitivity(study).tables["flips"]
    assert any(map(enters_simulation, flips["parameter"]))
    assert {"pqc.unavailability", "traffic.classes.goose.delay_bound_ms"} <= set(flips["parameter"])
    assert set(flips["verdict_before"]) == {fresh_verdict(study)}
    field = flips["parameter"].str.rpartition(".")[2]  # one class stands for the others
    for flip in flips.groupby([field, "verdict_after"]).head(1).itertuples():
        # Twice the tolerance of the search. A further flip may lie close behind.
        reach = 0.01 if enters_simulation(flip.parameter) else 0.002
        step = math.copysign(reach * flip.flips_at, flip.flips_at - flip.value)
        sides = [study.config | {flip.parameter: flip.flips_at + side * step} for side in (-1, 1)]
        verdicts = [fresh_verdict(Study(config, graph=case.graph)) for config in sides]
        assert verdicts == [flip.verdict_before, flip.verdict_after], flip


def root_and_its_sensitivities(case):
    """The target is the study's own figure, so the root is the study's own α."""
    target = float(case.separate({}).get("max_unavailability").value)
    question = {"parameter": ALPHA, "metric": "max_unavailability", "target": target, "tolerance": 1e-5}
    question |= {"bounds": [0.217, 0.225], "scan": 2, "confirm": False}
    tables = qkdjax.tipping(case.study, **question).tables
    if case.separate({ALPHA: 0.217}).get("max_unavailability").value > target:
        # The figure also jumps across the target where a trusted node is added.
        assert tables["tipping"]["status"].item() == "several_crossings"
        question["bounds"] = tables["brackets"][["low", "high"]].iloc[-1].tolist()
        tables = qkdjax.tipping(case.study, **question).tables
    assert tables["tipping"]["value"].item() == pytest.approx(case.leaves[ALPHA], rel=SAME)
    elasticities = tables["root_sensitivity"].set_index("parameter")["elasticity"]
    for key in (MESSAGES, PHI):
        # Where the root moves by its elasticity, the figure keeps to its target.
        slopes = []
        for step in np.array([-STEP, STEP]) / max(1, abs(elasticities[key])):  # nor does α move by more
            moved = {key: case.leaves[key] * (1 + step)}
            alone = case.separate(moved).get("max_unavailability").value - target
            moved[ALPHA] = case.leaves[ALPHA] * (1 + elasticities[key] * step)
            together = case.separate(moved).get("max_unavailability").value - target
            slopes.append(abs(together / alone))
        assert min(slopes) <= SLOPE, (key, slopes)


def savings_of_upgrades(case):
    table = plan_tables.upgrades(case.study, plan_tables.slopes(case.study, Options()).in_loss_db)
    npv = case.separate({}).get("npv").value
    fixed_db = case.leaves["fiber.fixed_loss_db"]
    for link in table.head(2).itertuples():
        values = []
        for step in (-STEP, 0, STEP):
            graph = case.graph.copy()
            graph.edges[link.link.split("–")]["fixed_loss_db"] = fixed_db * (1 + step)
            values.append(case.separate({}, graph).get("npv").value)
        assert_elasticity(link.saving_per_db * fixed_db / npv, values, link.link)


ANSWERS = (
    gradients_of_estimate,
    gradients_of_evaluate,
    evaluate_at_plain_values,
    points_of_estimate,
    grid,
    scenarios,
    sobol_samples,
    levers_and_flips,
    root_and_its_sensitivities,
    savings_of_upgrades,
)


@pytest.fixture(scope="module", params=MODELS)
def case(request):
    return Case(*MODELS[request.param])


@pytest.mark.parametrize("answer", ANSWERS)
def test_an_answer_agrees_with_separate_runs(answer, case):
    answer(case)


def test_the_cases_are_those_in_which_a_shortcut_would_show(case):
    """Routing has filled some link to a limit, and the far points need other trusted nodes."""
    study = case.study
    if study.is_pairwise:
        assert len(study.topology.relaying.rerouting.pinned_chain)
    nodes = {float(study.replace({ALPHA: alpha}).topology.trusted_nodes) for alpha in [0.22, *FAR_ALPHAS]}
    assert len(nodes) == (3 if study.settings.network.insert_trusted else 1)
