"""The planner's program, against the same problem written out by hand. Nothing here is simulated."""

import itertools

import networkx as nx
import numpy as np
import pytest
from plan_cases import BASE, KEPT, LINKS, NEEDED, SITES, candidates_of, fibre, ring

from qkdjax import Study, estimate
from qkdjax.core.linear_program import LinearProgram, Stop
from qkdjax.core.result import Monitor
from qkdjax.design.clock import Clock
from qkdjax.design.siting import covers
from qkdjax.design.siting.program import Rules
from qkdjax.design.siting.rollout import Rollout
from qkdjax.design.siting.solver import Solver
from qkdjax.studies.optimize import plan_tables


def solver(seconds=1e4):
    return Solver(Monitor(), Clock(seconds, "plan.time_limit_s"))


def on_fibre(graph, changes=None, **options):
    study = Study(BASE | (changes or {}), graph=graph)
    return candidates_of(study, **{"max_pairs": 2, "max_trusted": 1, "nodes": 10**6} | options)


def best(candidates, rules, rings=False):
    ask = solver().solve if rules.budget is None else solver().most_value
    answer = ask("a test", candidates, covers.for_slas(candidates, rings=rings), rules)
    assert answer.stop == Stop.SOLVED
    assert answer.gap < 1
    return answer.estimate


def solved(graph, changes=None, **options):
    candidates = on_fibre(graph, changes, **options)
    return candidates, best(
        candidates, Rules(options.get("budget"), survives=options.get("survive_cut", False))
    )


def chains_of(candidates, found):
    return chains_on(candidates, found.structure)


def chains_on(candidates, structure):
    """The trusted nodes of each chain, by link."""
    chains = {link: [] for link in LINKS}
    for kind in np.repeat(np.arange(len(structure.chains)), structure.chains):
        ends = set(candidates.runs[candidates.run[kind]].ends)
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
        chains, protected = chains_on(candidates, found.structure), protected_in(candidates, found.structure)
        assert hand.keyable(chains, protected)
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
    assert 0 < found.structure.protected.sum() < candidates.has.sum()
    design = candidates.changes(found.structure) | {"buffer.b_max": 5e6}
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
    assert not found.structure.chains.any() and not found.structure.protected.any() and found.capital == 0


def test_marked_links_are_kept_or_avoided():
    candidates, free = solved(fibre(), NEEDED)
    chains = chains_on(candidates, free.structure)
    idle, used = (next(link for link in LINKS if bool(chains[link]) == wanted) for wanted in (False, True))
    by_key, by_column = (
        solved(fibre(), NEEDED, built=[list(idle)]),
        solved(fibre(**{idle: {"built": True}}), NEEDED),
    )
    assert chains_of(*by_key) == chains_of(*by_column) and 0 in chains_of(*by_key)[idle]
    hand = ByHand(fibre())
    paid = hand.money({idle: [0]})[0] - 1000  # its key store is still to be bought
    assert by_key[1].capital == pytest.approx(hand.money(chains_of(*by_key))[0] - paid)

    by_key = solved(fibre(), NEEDED, barred=[list(used[::-1])])
    by_column = solved(fibre(**{used: {"qkd": False}}), NEEDED)
    assert chains_of(*by_key) == chains_of(*by_column) and not chains_of(*by_key)[used]
    assert (
        by_key[1].cost > free.cost and by_key[1].structure.protected.sum() == free.structure.protected.sum()
    )


@pytest.mark.parametrize("keys", ["pairwise", "pooled"])
@pytest.mark.parametrize("seed", [1, 2])
def test_a_plan_survives_the_cut_of_any_link_but_a_bridge(seed, keys):
    candidates, found = solved(fibre(seed), NEEDED | {"keys": keys}, survive_cut=True, max_pairs=4)
    chains, hand = chains_on(candidates, found.structure), ByHand(fibre(seed), keys)
    assert found.structure.protected.sum() == len(hand.value) and chains["EF"]
    for cut in set(LINKS) - {"EF"}:
        left = chains | {cut: []}
        assert set(nx.node_connected_component(nx.Graph(filter(left.get, LINKS)), "A")) == set(SITES)
        assert keys == "pooled" or hand.keyable(left, hand.value, margin=1)


def test_stages_extend_each_other_and_the_frontier_rises():
    changes = NEEDED | {"risk.threat": 15}
    candidates, whole = solved(fibre(1), changes, stages=4)
    hand = ByHand(fibre(1))
    stages = Rollout(candidates, solver()).stages(whole.structure, np.full(whole.structure.chains.sum(), 5e6))
    assert len(stages) == 4 and stages[-1].structure is whole.structure
    assert stages[-1].capital == pytest.approx(whole.capital)
    for number, (stage, following) in enumerate(itertools.pairwise(stages), 1):
        assert (stage.structure.chains <= following.structure.chains).all() and (
            stage.structure.protected <= following.structure.protected
        ).all()
        assert 0 < stage.value < following.value and stage.capital <= whole.capital * number / 4
        assert hand.keyable(chains_on(candidates, stage.structure), protected_in(candidates, stage.structure))
    points = Rollout(on_fibre(fibre(1), changes, stages=12), solver()).frontier()
    frontier = plan_tables.rollout(candidates, points, "point")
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
    candidates, nothing = solved(graph, changes)
    assert not nothing.structure.chains.any()
    threat, price = Rollout(candidates, solver()).break_evens()
    for found, paying, losing in ((threat, 1.002, 0.998), (price, 0.998, 1.002)):
        assert solved(graph, changes | {found.key: found.pays_at * paying})[1].structure.chains.any()
        assert not solved(graph, changes | {found.key: found.pays_at * losing})[1].structure.chains.any()


def test_a_budget_meets_the_slas_that_can_be_met_before_it_buys_value():
    """F is out of reach, C's m1 needs QKD, and D's traffic is worth far more."""
    graph = fibre(EF={"qkd": False}, **{link: {"length_km": 20} for link in LINKS[:-1]})
    graph.nodes["B"]["traffic"] = graph.nodes["E"]["traffic"] = graph.nodes["D"]["traffic"] = 4
    graph.nodes["C"].update(traffic=0.01, traffic_m1=0.01)
    changes = {"traffic.classes.m1.availability_target": 0.9999, "risk.threat": 15}
    candidates = on_fibre(graph, changes, budget=4e5)
    assert ("C", "m1") in protected_in(candidates, best(candidates, Rules(4e5, meets_slas=True)).structure)
    assert ("C", "m1") not in protected_in(candidates, best(candidates, Rules(4e5)).structure)


@pytest.mark.parametrize(("script", "chains"), [("default", 1), ("field", 2)])
def test_a_tree_stores_key_for_cuts_but_needs_twins_for_failing_devices(script, chains):
    """No buffer within the key-age limit outlasts 72 h. The ring needs neither."""
    candidates = candidates_of(ring(changes={"disturbances": script}))
    tree = best(candidates, Rules())
    assert sorted(candidates.by_run(tree.structure.chains)) == [0, 0, *[chains] * 5]
    ringed = best(candidates, Rules(), rings=True)
    assert candidates.by_run(ringed.structure.chains).tolist().count(1) == 6
    assert ringed.cost < tree.cost


def test_linked_peers_need_a_key_path_and_load_it():
    """B is worth protecting, and its peer D is not. Only linked peers need a link that reaches D."""
    graph = nx.Graph()
    graph.add_edges_from(["AB", "BD"], length_km=20.0)
    nx.set_node_attributes(graph, {"A": 0.0, "B": 1.0, "D": 0.0}, "traffic")
    changes = NEEDED | {"traffic.classes.pmu.reach": "neighbour", "traffic.classes.m1": None}
    loads = {}
    for peers in ("any", "linked"):
        _, found = solved(graph, changes | {"traffic.peers": peers})
        loads[peers] = found.load_bps.sum(axis=1).tolist()
    assert loads == {"any": pytest.approx([10_000, 0]), "linked": pytest.approx([5_000, 5_000])}


def knapsack(items=60):
    """A program that HiGHS cannot settle at its root."""
    rng = np.random.default_rng(0)
    linear = LinearProgram()
    weights = rng.integers(1000, 2000, (5, items))
    x = linear.variables(items, -weights.sum(axis=0) - rng.integers(0, 50, items), high=1, integer=True)
    linear.add(linear.rows(weights.sum(axis=1) / 2)[:, None], x, weights)
    return linear, x


def test_a_search_says_why_it_stopped():
    linear, x = knapsack()
    first, again = (linear.solve_integer(nodes=1, seconds=1e4, tick=lambda: None) for _ in range(2))
    assert first.stop == Stop.NODES
    assert first.bound < linear.cost @ first.x
    np.testing.assert_array_equal(first.x, again.x)
    assert linear.solve_integer(nodes=10**9, seconds=1e-3, tick=lambda: None).stop == Stop.CLOCK
    linear.add(linear.rows(-len(x)), x, -1.0)  # all items must go in
    assert linear.solve_integer(nodes=1, seconds=1e4, tick=lambda: None).stop == Stop.INFEASIBLE


def test_the_clock_names_the_stages_and_break_evens_that_it_costs():
    candidates, whole = solved(fibre(1), NEEDED, stages=3)
    late = solver(seconds=1e-9)
    rollout = Rollout(candidates, late)
    assert len(rollout.stages(whole.structure, np.full(whole.structure.chains.sum(), 5e6))) == 1
    assert rollout.break_evens() == []
    (warning,) = late.clock.warnings()
    assert all(words in warning for words in ("stage 1", "stage 2", "risk.threat", "Raise plan.time_limit_s"))
