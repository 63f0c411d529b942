"""The planner. Most tests ask its program directly, on one shape of network, which simulates nothing."""

import itertools
from dataclasses import replace

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import yaml
from cases import CLASSES, script
from commandline import flowing

from qkdjax import InputError, Study, estimate, plan
from qkdjax.cli import show, sweep_result
from qkdjax.core import config
from qkdjax.core.precision import in_float64
from qkdjax.core.result import Monitor
from qkdjax.economics import costs
from qkdjax.model.params import ARCHITECTURES
from qkdjax.report import folder
from qkdjax.report.pages import sweep as sweep_page
from qkdjax.studies.optimize import planning, rollout
from qkdjax.studies.optimize.experiment import _only_pqc_misses
from qkdjax.studies.optimize.search import Search
from qkdjax.studies.optimize.structure import Rules, best_structure
from qkdjax.studies.plan import Options

SITES, LINKS = "ABCDEF", ("AB", "BC", "CD", "DA", "BE", "EC", "EF")  # A is the centre; EF is a bridge
KEPT = ("pmu", "m1")
BASE = {f"traffic.classes.{name}": None for name in CLASSES if name not in KEPT} | {
    "traffic.classes.pmu": {"rate_hz": 100, "mac_bits": 100, "refresh_hz": 0},
    "traffic.classes.m1": {"rate_hz": 50, "mac_bits": 100, "refresh_hz": 0},
    "traffic.arrivals": "mean",
    "qkd": {"name": "exponential", "r0_bps": 2e5, "eta": 0.1},
    "fiber": {"alpha": 0.2, "fixed_loss_db": 0},
    "network.centre": "A",
    "keys": "pairwise",
    "sla.scope": "worst",
    "finance": {"years": 10, "life_years": 10},
    "prices.energy_kwh": 0,
    "disturbances": "none",
    "solver": "event",
    "run": {"days": 1, "warmup_hours": 0, "seeds": 2},
}
NEEDED = {"pqc.unavailability": 0.01}  # PQC misses every target


def fibre(seed=0, **marks):
    """Random lengths and traffic. Only C and F have m1."""
    rng, graph = np.random.default_rng(seed), nx.Graph()
    for site in SITES:
        graph.add_node(site, traffic=rng.uniform(0.4, 2), traffic_m1=rng.uniform(0.5, 2) * (site in "CF"))
    for link in LINKS:
        graph.add_edge(*link, **{"length_km": rng.uniform(15, 85)} | marks.get(link, {}))
    return graph


def searching(graph, changes=None, **options):
    options = config.update(Options(), {"max_pairs": 2, "max_trusted": 1} | options, "plan")
    return Search(Study(BASE | (changes or {}), graph=graph), options, Monitor())


def solved(graph, changes=None, **options):
    candidates = searching(graph, changes, **options).candidates
    return candidates, best_structure(candidates, Rules(options.get("budget")), 60)


def chains_on(candidates, structure):
    """The trusted nodes of each chain, by link."""
    chains = {link: [] for link in LINKS}
    for kind in np.repeat(np.arange(len(structure.pairs)), structure.pairs):
        ends = set(candidates.routes[candidates.route[kind]].ends)
        chains[next(link for link in LINKS if set(link) == ends)].append(int(candidates.trusted[kind]))
    return chains


class ByHand:
    """The planning problem written out, with the documented default prices."""

    YEARS = np.arange(1, 11)
    DISCOUNT = 1.06**-YEARS
    CHOICES = ((), (0,), (1,), (0, 0), (0, 1), (1, 1))

    def __init__(self, graph, keys="pairwise", pair=150e3, secret=40e3, threat=1.0):
        self.graph, self.pairwise, self.pair, self.demand, self.value = (
            graph,
            keys == "pairwise",
            pair,
            {},
            {},
        )
        for site, node in graph.nodes.items():
            for name, scale, bps, years, exposure, penalty in (
                ("pmu", node["traffic"], 10_000, 5, 0.5, 3),
                ("m1", node["traffic_m1"], 5_000, 10, 1, 0.5),
            ):
                if scale:
                    hazard = threat * 0.05 * (1 - 0.5 ** (((self.YEARS + years) / 12.6) ** 1.6))
                    yearly = secret * exposure * scale * (hazard - 0.001) + 50 * 8760 * penalty * 5e-4
                    self.demand[site, name], self.value[site, name] = scale * bps, yearly @ self.DISCOUNT

    def rate(self, link, trusted):
        return 2e5 * 10 ** (-0.02 * self.graph.edges[tuple(link)]["length_km"] / (trusted + 1))

    def money(self, chains):
        """The capital, and the present value of all costs. Each buffer holds the least allowed, 5 Mbit."""
        sites = len({site for link in chains if chains[link] for site in link})
        capital, yearly = (20e3 + 500 * (not self.pairwise)) * sites, 1000 * sites
        for link in chains:
            for trusted in chains[link]:
                capital += self.pair * (trusted + 1) + 60e3 * trusted + 1000 * self.pairwise
                yearly += 2000 * (trusted + 1) + 300 * self.graph.edges[tuple(link)]["length_km"]
        return capital, capital + (0.12 * capital + yearly) * self.DISCOUNT.sum()

    def keyable(self, chains, protected, margin=1.2):
        network, wanted = nx.Graph([link for link in chains if chains[link]]), dict.fromkeys(SITES, 0.0)
        for site, name in protected:
            wanted[site] += margin * self.demand[site, name]
        joined = nx.node_connected_component(network, "A") if "A" in network else set()
        if any(site not in joined for site, _ in protected):
            return False
        if not self.pairwise:
            return all(self.supply(chains, site) >= wanted[site] * (1 - 1e-9) for site, _ in protected)
        if {site for site, _ in protected} == {"A"}:  # its traffic would cross no link
            return False
        for link in LINKS:
            if chains[link]:
                network.edges[tuple(link)]["capacity"] = sum(self.rate(link, n) for n in chains[link])
        network.add_nodes_from(["A", "source"])
        network.add_edges_from(("source", site, {"capacity": wanted[site]}) for site in SITES[1:])
        flow = nx.maximum_flow_value(network, "source", "A", flow_func=nx.flow.edmonds_karp)
        return flow >= sum(wanted[site] for site in SITES[1:]) * (1 - 1e-9)

    def supply(self, chains, site):
        """With pooled keys: its max-min share of each of its chains."""
        total = 0
        for link in (link for link in LINKS if site in link):
            own, other = (
                1.2 * sum(self.demand.get((end, name), 0) for name in KEPT)
                for end in (site, link.replace(site, ""))
            )
            for rate in (self.rate(link, trusted) for trusted in chains[link]):
                spare = rate - own - other
                total += own + spare / 2 if spare > 0 else min(own, max(rate / 2, rate - other))
        return total

    def cheapest(self, protected, measure, limit, chains=()):
        """The least that keys `protected`, if below `limit`. A branch ends if even the most cannot."""
        chosen = dict(zip(LINKS, chains, strict=False))
        spent, rest = self.money(chosen)[measure], LINKS[len(chains) :]
        unjoined = {site for site, _ in protected} - {"A"}
        if spent + self.pair * max(len(unjoined) - sum(map(bool, chains)), 0) >= limit:
            return limit
        if not self.keyable(chosen | dict.fromkeys(rest, (1, 1)), protected):
            return limit
        for choice in self.CHOICES if rest else ():
            limit = self.cheapest(protected, measure, limit, (*chains, choice))
        return limit if rest else spent

    def by_value(self):
        sets = (itertools.combinations(self.value, count) for count in range(len(self.value) + 1))
        return sorted(((sum(map(self.value.get, own)), own) for own in itertools.chain(*sets)), reverse=True)

    def best_gain(self):
        gain = 0.0
        for value, protected in self.by_value():
            gain = value - self.cheapest(protected, 1, value - gain)
        return gain

    def most_value(self, budget):
        return next(value for value, own in self.by_value() if self.cheapest(own, 0, budget) < budget)


def protected_in(candidates, structure):
    return [(candidates.bare.sites[i], KEPT[k]) for i, k in np.argwhere(structure.protected)]


@pytest.mark.parametrize("keys", ["pairwise", "pooled"])
@pytest.mark.parametrize("seed", [1, 3])
def test_the_program_matches_brute_force(seed, keys):
    pair, secret, budget = np.random.default_rng(seed).uniform([8e4, 2.5e5, 4e5], [1.6e5, 5e5, 9e5]).tolist()
    graph = fibre(seed)
    changes = {"keys": keys, "prices.qkd_link": pair, "prices.secret_year": secret, "risk.threat": 15}
    hand = ByHand(graph, keys, pair, secret, 15)
    for options in ({"protect": "all"}, {}, {"budget": budget}):
        candidates, found = solved(graph, changes, **options)
        chains, protected = chains_on(candidates, found), protected_in(candidates, found)
        assert hand.keyable(chains, protected) and found.gap < 1
        assert (found.capital, found.cost) == pytest.approx(hand.money(chains))
        if "protect" in options:
            assert found.cost == pytest.approx(hand.cheapest(tuple(hand.value), 1, 1e9))
        elif "budget" in options:
            assert found.capital <= budget and found.value == pytest.approx(hand.most_value(budget))
        else:
            assert found.value - found.cost == pytest.approx(hand.best_gain(), abs=1)


@pytest.mark.parametrize("keys", ["pairwise", "pooled"])
def test_the_program_prices_a_structure_as_the_model_does(keys):
    changes = {"keys": keys, "risk.threat": 15, "prices.energy_kwh": 0.12, "buffer.b_min": 1e6}
    graph = fibre(1, AB={"lease_km_year": 900})
    candidates, found = solved(graph, changes, budget=8e5)
    assert 0 < found.protected.sum() < candidates.has.sum()
    design = candidates.changes(found.pairs, found.protected) | {"buffer.b_max": 5e6}
    built = estimate(Study(BASE | changes, graph=graph).replace(design))
    added = {
        name: built.get(name).value - built.get(name, "pqc").value
        for name in ("npv", "risk_sla_pv", "risk_sndl_pv")
    }
    assert found.value == pytest.approx(-added["risk_sla_pv"] - added["risk_sndl_pv"])
    assert found.cost - found.value == pytest.approx(added["npv"])


def test_a_centre_without_a_link_is_not_protected():
    """Its own traffic crosses no link, so key management alone would seem to buy QKD's protection."""
    _, found = solved(fibre(), {"risk.threat": 15}, budget=1e5)
    assert not found.pairs.any() and not found.protected.any() and found.capital == 0


def test_marked_links_are_kept_or_avoided():
    candidates, free = solved(fibre(), NEEDED)
    chains = chains_on(candidates, free)
    idle, used = (next(link for link in LINKS if bool(chains[link]) == wanted) for wanted in (False, True))
    by_key, by_column = (
        solved(fibre(), NEEDED, built=[list(idle)]),
        solved(fibre(**{idle: {"built": True}}), NEEDED),
    )
    assert chains_on(*by_key) == chains_on(*by_column) and 0 in chains_on(*by_key)[idle]
    hand = ByHand(fibre())
    paid = hand.money({idle: [0]})[0] - 1000  # its key store is still to be bought
    assert by_key[1].capital == pytest.approx(hand.money(chains_on(*by_key))[0] - paid)

    by_key = solved(fibre(), NEEDED, barred=[list(used[::-1])])
    by_column = solved(fibre(**{used: {"qkd": False}}), NEEDED)
    assert chains_on(*by_key) == chains_on(*by_column) and not chains_on(*by_key)[used]
    assert by_key[1].cost > free.cost and by_key[1].protected.sum() == free.protected.sum()


@pytest.mark.parametrize("keys", ["pairwise", "pooled"])
@pytest.mark.parametrize("seed", [1, 2])
def test_a_plan_survives_the_cut_of_any_link_but_a_bridge(seed, keys):
    candidates, found = solved(fibre(seed), NEEDED | {"keys": keys}, survive_cut=True, max_pairs=4)
    chains, hand = chains_on(candidates, found), ByHand(fibre(seed), keys)
    assert found.protected.sum() == len(hand.value) and chains["EF"]
    for cut in set(LINKS) - {"EF"}:
        left = chains | {cut: []}
        assert set(nx.node_connected_component(nx.Graph(filter(left.get, LINKS)), "A")) == set(SITES)
        assert keys == "pooled" or hand.keyable(left, hand.value, margin=1)


def test_stages_extend_each_other_and_the_frontier_rises():
    search = searching(fibre(1), NEEDED | {"risk.threat": 15}, time_limit_s=1e4)
    candidates, hand = search.candidates, ByHand(fibre(1))
    whole = best_structure(candidates, Rules(), 60)
    stages = rollout.stages(search, whole, 4)
    assert len(stages) == 4 and stages[-1] is whole
    for number, (stage, following) in enumerate(itertools.pairwise(stages), 1):
        assert (stage.pairs <= following.pairs).all() and (stage.protected <= following.protected).all()
        assert 0 < stage.value < following.value and stage.capital <= whole.capital * number / 4
        assert hand.keyable(chains_on(candidates, stage), protected_in(candidates, stage))
    frontier = planning.rollout(candidates, rollout.frontier(search, candidates, 12), "point")
    assert (frontier[["capital", "value_pv"]].diff().iloc[1:] > 0).all(axis=None)
    assert frontier[["value_share", "sites_short"]].iloc[-1].tolist() == pytest.approx([1, 0])


@pytest.mark.parametrize("keys", ["pairwise", "pooled"])
def test_break_evens_hold_on_either_side(keys):
    """Only F, three links away, is worth much. Equipping A–B alone loses least now, but never pays."""
    graph = fibre(**{link: {"length_km": 8} for link in ("AB", "BE", "EF")})
    for site in SITES:
        graph.nodes[site].update(traffic=0.01, traffic_m1=0)
    graph.nodes["F"].update(traffic=1, traffic_m1=1)
    changes = {"keys": keys, "pqc.unavailability": 1e-5, "prices.secret_year": 1.5e6}
    search = searching(graph, changes, time_limit_s=1e4)
    assert not best_structure(search.candidates, Rules(), 60).pairs.any()
    threat, price = rollout.break_evens(search, search.candidates)
    for found, paying, losing in ((threat, 1.002, 0.998), (price, 0.998, 1.002)):
        assert solved(graph, changes | {found.key: found.pays_at * paying})[1].pairs.any()
        assert not solved(graph, changes | {found.key: found.pays_at * losing})[1].pairs.any()


def test_a_budget_meets_the_slas_that_can_be_met_before_it_buys_value():
    """F is out of reach, C's m1 needs QKD, and D's traffic is worth far more."""
    graph = fibre(EF={"qkd": False}, **{link: {"length_km": 20} for link in LINKS[:-1]})
    graph.nodes["B"]["traffic"] = graph.nodes["E"]["traffic"] = graph.nodes["D"]["traffic"] = 4
    graph.nodes["C"].update(traffic=0.01, traffic_m1=0.01)
    changes = {"traffic.classes.m1.availability_target": 0.9999, "risk.threat": 15}
    candidates = searching(graph, changes, budget=4e5).candidates
    found = best_structure(candidates, Rules(4e5, meets_slas=True), 60)
    assert ("C", "m1") in protected_in(candidates, found)
    assert ("C", "m1") not in protected_in(candidates, best_structure(candidates, Rules(4e5), 60))


def test_links_that_cannot_make_enough_key_are_named_as_the_cause():
    candidates, found = solved(fibre(EF={"length_km": 400}), NEEDED)
    causes = planning.why_on_pqc(candidates, found)[candidates.has]
    assert causes.tolist() == [""] * 6 + ["capacity"] * 2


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


def designed(result, study, graph):
    keys = yaml.safe_load(result.files["design.yaml"])
    return Study(keys | {name: study.config[name] for name in ("run", "solver")}, graph=graph)


CUT_S, BUDGET = 3_600, 1.5e6
WHOLE = {
    "architecture": "qkd",
    "budget": BUDGET,
    "barred": [["E", "F"]],
    "stages": 3,
    "steps": 6,
    "time_limit_s": 1e4,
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
        return _only_pqc_misses(protection, sla, scope)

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


def test_a_search_that_ran_out_of_time_resumes_where_it_stopped(planned):
    monitor, options = Checkpoints(), config.update(Options(), WHOLE, "plan")
    assert Search(planned[0], options, monitor)._too_late(2, np.inf)
    assert Search(planned[0], options, monitor)._too_late(2, 0)


def test_planning_again_from_a_design_keeps_what_is_built_and_frees_the_rest(planned):
    _, result, design, _ = planned
    links = result.tables["plan_links"].query("chains > 0")
    options = config.update(Options(), {"built": links[["from", "to"]].to_numpy().tolist()}, "plan")
    candidates = Search(design, options, Monitor()).candidates
    found = best_structure(candidates, Rules(), 60)
    assert candidates.least @ candidates.hops == links["device_pairs"].sum()
    assert (found.pairs >= candidates.least).all() and chains_on(candidates, found)["EF"]
    assert design.replace(candidates.changes(found.pairs, found.protected)).topology.protected[-1].all()


def test_upgrades_match_a_finite_difference(planned):
    """Cuts outlast the buffers here, and a faster link ends the outage sooner."""
    design = planned[2].replace({"buffer.b_max": 2e7, "buffer.b_min": 1.5e7})
    table, npv = (
        planning.upgrades(design, ARCHITECTURES.index("qkd")),
        estimate(design).get("npv", "qkd").value,
    )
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
    result = plan(Study(BASE | changes, graph=fibre(**marks)), steps=4, stages=2, time_limit_s=1e4, **options)
    assert_sound(result, tmp_path / "run")
    assert result.facts["status"] == status and words in result.findings[0]
    npv = result.tables["designs"].set_index(["design", "metric"])["value"]["optimized", "npv"]
    assert result.facts["capital"] == 0 and npv == pytest.approx(result.facts["pqc_npv"])
    assert bool(result.facts["break_even"]) == (status == "met" and not options)
