"""Declared events, risk groups and key managers, against closed forms and the coupled simulator."""

import networkx as nx
import numpy as np
import pytest
from cases import ONLY_PMU, critical, kite, seed_shares
from commandline import cli, flowing, write  # noqa: F401
from coupled import KeyNetwork
from scipy import stats
from test_events import exact, exact_slopes, one_link
from test_pairwise import CALM, _assert_same_rates, bounds, mesh

import qkdjax
from qkdjax import InputError, Study, estimate
from qkdjax.estimation.screen import Screen
from qkdjax.estimation.simulation import rates_at
from qkdjax.model.rates import SUPPLY
from qkdjax.model.settings import MONTH, YEAR

FAULT = "disturbances.events.fault"
MONTHS = YEAR / MONTH  # in a year
NO_OUTAGES = {"disturbances.outages_per_month": 0}


def error_of(interval):
    return (interval.value - interval.low) / stats.t.isf(0.025, 31)


def supply_by_second(study, seed=0):
    lanes = study.sampler.lane_rates(rates_at(study).table[..., 0], seed)
    return np.array([np.repeat(rates[SUPPLY], np.diff(ends, prepend=0)) for ends, rates in lanes])


def links(*rows, changes=None):
    """A pairwise study of links (from, to, km, group), with no events but those in `changes`."""
    graph = nx.MultiGraph()
    for source, target, km, group in rows:
        graph.add_edge(source, target, length_km=km, risk_group=group)
    base = ONLY_PMU | {
        "keys": "pairwise",
        "network.centre": "C",
        "disturbances": "none",
        "traffic.arrivals": "mean",
        "solver": "event",
        "run": {"days": 2, "warmup_hours": 0, "seeds": 4},
    }
    return Study(base | (changes or {}), graph=graph)


# The link is 10 km long.
@pytest.mark.parametrize(("strikes", "sources"), [("hop", 1), ("km", 10)])
@pytest.mark.parametrize("rare_events", [False, True])
def test_a_declared_event_has_the_closed_form_and_its_gradients(strikes, sources, rare_events):
    event = {"strikes": strikes, "per_year": 2 * MONTHS / sources, "hours": 0.75}
    study = one_link(5e7, NO_OUTAGES | {FAULT: event, "run.seeds": 32_768, "run.rare_events": rare_events})
    keys = [f"{FAULT}.per_year", f"{FAULT}.hours"]
    found = estimate(study, gradients=keys)
    figures = [found.get("unserved", "qkd"), *(found.gradient(key, "unserved", "qkd") for key in keys)]
    truths = [exact(5e7), *exact_slopes(5e7) * [sources / MONTHS, 60]]
    for figure, truth in zip(figures, truths, strict=True):
        assert error_of(figure) < 0.05 * truth
        assert abs(figure.value - truth) < critical(12, 32) * error_of(figure)


def test_copies_of_the_built_in_kinds_agree_with_them():
    built_in = kite({"run.seeds": 2048, "disturbances.maintenance_per_year": 0})
    copies = {
        "outage": {"strikes": "hop", "per_year": 30 * MONTHS, "hours": 0.75},
        "step": {"strikes": "hop", "per_year": 15 * MONTHS, "hours": 6, "loss_db": 3},
        "cut": {"strikes": "km", "per_year": 1, "hours": 2},
    }
    off = NO_OUTAGES | {"disturbances.loss_steps_per_month": 0, "disturbances.cuts_per_km_year": 0}
    declared = built_in.replace(off | {"disturbances.events": copies})
    np.testing.assert_allclose(rates_at(declared).mean.supply, rates_at(built_in).mean.supply, rtol=1e-9)

    same = {
        "disturbances.loss_step_db": "disturbances.events.step.loss_db",
        "disturbances.repair_hours": "disturbances.events.cut.hours",
        "network.length_scale": "network.length_scale",
    }
    first = estimate(built_in, gradients=list(same))
    second = estimate(declared, gradients=list(same.values()))
    pairs = [(first.get("unserved"), second.get("unserved"))]
    pairs += [(first.gradient(a, "unserved"), second.gradient(b, "unserved")) for a, b in same.items()]
    for one, other in pairs:
        error = np.hypot(error_of(one), error_of(other))
        assert abs(one.value - other.value) < critical(4, 32) * error
    assert error_of(pairs[0][0]) < 0.05 * pairs[0][0].value


def test_a_declared_event_leaves_the_other_streams_alone():
    never = kite({FAULT: {"strikes": "site", "per_year": 1e-9, "hours": 1}})
    np.testing.assert_array_equal(supply_by_second(never), supply_by_second(kite()))


def test_the_devices_sampler_draws_declared_events_too():
    events = {
        "power": {"strikes": "site", "per_year": 200, "hours": 2},
        "heat": {"strikes": "hop", "per_year": 300, "hours": 5, "loss_db": 2},
    }
    study = kite({"disturbances.events": events, "run.seeds": 16})
    on_device = estimate(study.replace({"run.sampler": "device"})).get("unserved").value
    assert on_device == pytest.approx(estimate(study).get("unserved").value, rel=1e-4)


def test_kinds_of_loss_add_up_and_give_the_long_run_supply():
    often = {"strikes": "hop", "per_year": 8760, "hours": 1}  # on for half of the time
    events = {"one": often | {"loss_db": 1}, "two": often | {"loss_db": 2}}
    curve = {"name": "exponential", "r0_bps": 1e6, "eta": 0.1}
    study = links(("C", "A", 10, None), changes={"disturbances.events": events, "qkd": curve})
    (supply,) = supply_by_second(study)
    factors = 10 ** (-0.1 * np.array([3, 2, 1, 0]))
    np.testing.assert_allclose(np.unique(supply.round(3)) / supply.max(), factors, rtol=1e-6)
    assert rates_at(study).mean.supply.item() == pytest.approx(supply.max() * factors.mean())


def test_an_event_at_a_site_stops_all_its_links_at_once():
    changes = {FAULT: {"strikes": "site", "per_year": 2000, "hours": 1}, "keys.detours": 0}
    study = links(("C", "A", 10, None), ("A", "B", 10, None), ("B", "C", 10, None), changes=changes)
    stopped = (supply_by_second(study) == 0).sum(axis=0)
    assert set(stopped) == {0, 2, 3}

    # No detour gets round a site that is down.
    detoured = study.replace({"keys.detours": 2})
    assert detoured.topology.detours is not None
    np.testing.assert_allclose(rates_at(detoured).mean.supply, rates_at(study).mean.supply, rtol=1e-9)


CUTS = {"disturbances.cuts_per_km_year": 250, "disturbances.repair_hours": 0.2}
STORM = {FAULT: {"strikes": "group", "per_year": 5000, "hours": 0.2}}


@pytest.mark.parametrize("events", [CUTS, STORM], ids=["cuts", "storm"])
def test_parallel_links_fail_as_one_only_in_one_group(events):
    together = links(("C", "A", 20, "Duct 1"), ("C", "A", 20, "duct  1"), changes=events)
    first, second = supply_by_second(together) == 0
    assert first.any() and np.array_equal(first, second)
    assert together.topology.detours is None
    assert Screen(together).keys.dependants.tolist() == [1, 1]

    apart = links(("C", "A", 20, "north"), ("C", "A", 20, "south"), changes=events)
    first, second = supply_by_second(apart.replace({"keys.detours": 0})) == 0
    assert (first & ~second).any() and (second & ~first).any()
    assert apart.topology.detours is not None
    assert Screen(apart).keys.dependants.tolist() == [0, 0]

    alone = links(("C", "A", 20, "duct 1"), changes=events)
    small = {"buffer.b_min": 0, "buffer.b_max": 1}
    down = [estimate(study.replace(small)).get("unserved", "qkd").value for study in (alone, together, apart)]
    assert down[1] == pytest.approx(down[0], rel=1e-3)
    assert down[2] < down[0] / 3


def test_a_group_leaves_each_links_own_rate_of_cuts_as_it_is():
    rows = [("C", "A", 20), ("C", "B", 30), ("A", "B", 0)]
    changes = CUTS | {"keys.detours": 0, "network.trusted": [["C", "B", 2]]}
    for group in (None, "line"):
        history = links(*((*row, group) for row in rows), changes=changes).topology.history
        np.testing.assert_allclose(sorted((history.sources * history.source_size)[:, 3]), [0, 20, 30])


def test_a_pooled_site_has_no_backup_in_a_link_of_the_same_group():
    for group, share_left in (("duct", 0), ("other", 0.5)):
        pools = Screen(links(("C", "A", 20, "duct"), ("C", "A", 20, group), changes={"keys": "pooled"})).pools
        np.testing.assert_allclose(pools["backup_supply_bps"], share_left * pools["supply_bps"], atol=1e-6)


def test_a_group_states_a_cut_rate_for_all_its_links_or_for_none():
    graph = nx.Graph([("C", "A", {"cuts_per_km_year": 0}), ("A", "B", {})])
    nx.set_edge_attributes(graph, 10, "length_km")
    nx.set_edge_attributes(graph, "duct", "risk_group")
    with pytest.raises(InputError, match="A–B states no cut rate"):
        Study(graph=graph)


def test_an_event_may_name_its_groups():
    changes = STORM | {f"{FAULT}.groups": ["Ridge"], "keys.detours": 0}
    study = links(("C", "A", 20, "ridge"), ("C", "B", 20, "duct"), changes=changes)
    assert (supply_by_second(study) == 0).any(axis=1).tolist() == [True, False]


def test_the_coupled_simulator_confirms_groups():
    """The two links that D needs for a way round C–D share its line."""
    graph = {"CA": 8, "CB": 6, "CD": 7, "AB": 12, "BD": 10, "DE": 9}
    storm = {FAULT: {"strikes": "group", "per_year": 9000, "hours": 0.06}}
    study = mesh(CALM | storm, graph, groups={"CA": "west", "CB": "west", "BD": "east"})
    west = [study.pools.index(name) for name in ("C–A", "C–B")]
    detours = study.topology.detours
    assert not np.isin(detours.leg_pool[np.isin(detours.pool[detours.leg_detour], west)], west).any()

    network = KeyNetwork(study)
    _assert_same_rates(study, network, 4)
    both_down = network.down[..., west].all(axis=-1).mean()
    assert both_down > 3 * network.down[..., west].mean(axis=(0, 1)).prod()
    coupled, (_, cautious) = network.run(), bounds(study)
    excess = (coupled.unserved - cautious.unserved).mean(axis=(1, 2))
    assert np.all(excess.mean(axis=0) <= critical(2, study.seeds) * stats.sem(excess))
    assert cautious.unserved.mean() < 1.5 * coupled.unserved.mean()


@pytest.mark.parametrize(("keys", "managers"), [("pairwise", [1, 2, 3]), ("pooled", [1, 1, 1])])
def test_a_flow_needs_every_key_manager_on_its_route(keys, managers):
    changes = {
        "keys": keys,
        "keys.manager_unavailability": 0.01,
        "buffer.phi": 0.6,
        "pqc.unavailability": 0.1,
    }
    changes |= {"traffic.classes.pmu.delay_bound_ms": 1e5}
    study = links(("C", "A", 10, None), ("A", "B", 10, None), changes=changes)
    assert not seed_shares(study).any()
    found = estimate(study, gradients=["keys.manager_unavailability"])
    down = np.mean(1 - 0.99 ** np.array(managers))
    slope = np.mean(managers * 0.99 ** (np.array(managers) - 1))
    for architecture, lost in (("qkd", 1), ("hybrid", 0.4 + 0.6 * 0.1)):
        assert found.get("max_unavailability", architecture).value == pytest.approx(lost * down)
        gradient = found.gradient("keys.manager_unavailability", "max_unavailability", architecture)
        assert gradient.value == pytest.approx(lost * slope)


def test_the_field_has_failing_devices_that_a_config_can_change_or_remove():
    field = kite({"disturbances": "field"})
    assert field.params.leaves()["disturbances.events.device.hours"] == 72
    assert not field.replace({"disturbances": "default"}).params.disturbances.events
    removed = field.replace({"disturbances.events.device": None})
    assert not kite(removed.config).params.disturbances.events
    assert not removed.replace({"disturbances": "default"}).params.disturbances.events
    stormy = kite({FAULT: {"strikes": "site", "per_year": 1, "hours": 2}}).replace({"disturbances": "field"})
    assert list(kite(stormy.config).params.disturbances.events) == ["device", "fault"]
    with pytest.raises(InputError, match="not this study's"):
        qkdjax.evaluate(field, kite().params)


@pytest.mark.parametrize(
    ("event", "group", "words"),
    [
        ({"strikes": "tower"}, "a", r"fault\.strikes: .*hop"),
        ({"per_year": -1}, "a", r"fault\.per_year: -1 is out of range"),
        ({"hours": 0}, "a", r"fault\.hours: 0 is out of range"),
        ({"hours": None}, "a", r"fault\.hours: expected a number"),
        ({}, None, r"fault\.strikes: no QKD link is in a group"),
        ({}, "n/a", r"fault\.strikes: no QKD link is in a group"),
        ({"groups": ["rigde"]}, "ridge", r"fault\.groups: no QKD link has the risk_group rigde.*ridge"),
        ({"strikes": "hop", "groups": ["a"]}, "a", r"fault\.groups: this needs"),
        ({}, "a; b", "looks like a list"),
    ],
)
def test_a_bad_event_or_group_is_refused(event, group, words):
    with pytest.raises(InputError, match=words):
        links(("C", "A", 10, group), changes={FAULT: STORM[FAULT] | event})


def test_the_manuals_storm_runs_from_the_command_line(cli):  # noqa: F811
    from test_docs import _blocks

    (storm,) = [block for block in _blocks("docs/model.md", "yaml") if "storm" in block]
    write("storm.yaml", storm)
    write("aerial.csv", "from,to,length_km,Risk group\nC,A,20,Ridge\nA,B,25,ridge\nB,C,30,\n")
    command = "network.file=aerial.csv solver=event run.seeds=8 run.days=2 run.warmup_hours=1 --no-draw"
    cli(f"+experiment=sensitivity design=storm.yaml {command} sensitivity.flips=0 hydra.run.dir=run")
    with_gradient = set(qkdjax.load("run").tables["gradients"]["parameter"])
    declared = ("device.hours", "storm.per_year", "wind.loss_db")
    assert {f"disturbances.events.{key}" for key in declared} <= with_gradient


def stopped(*rows, changes=None):
    study = links(*rows, changes={"disturbances": "default"} | (changes or {}))
    return dict(zip(study.sites, Screen(study).keys.stopped, strict=True))


def test_the_check_names_the_sites_whose_messages_cuts_stop(cli):  # noqa: F811
    write("spur.csv", "from,to,length_km\nC,A,50\n")
    printed = flowing(cli("+experiment=check network.file=spur.csv --no-draw"))
    assert "cuts alone stop the messages" in printed and "1.4e-4 of the time: C, A" in printed

    per_km = 0.003 * 8 / 8760
    strict = {"traffic.classes.pmu.availability_target": 0.9999}
    line = [("C", "A", 30, None), ("A", "B", 20, None)]
    assert stopped(*line, changes=strict) == pytest.approx({"C": 0, "A": 0, "B": 50 * per_km})
    built = strict | {"network.build": [{"from": "C", "to": "A"}, {"from": "A", "to": "B"}]}
    assert stopped(*line, changes=built)["B"] == pytest.approx(50 * per_km)
    assert stopped(("C", "A", 50, "one"), ("C", "A", 60, "two"), changes=strict)["A"] == 0
    assert stopped(("C", "A", 50, "one"), ("C", "A", 60, "one"), changes=strict)["A"] == pytest.approx(
        50 * per_km
    )
    to_neighbours = strict | {"traffic.classes.pmu.reach": "neighbour"}
    star = stopped(("C", "A", 100, None), ("C", "B", 10, None), changes=to_neighbours)
    assert star == pytest.approx({"C": 55 * per_km, "A": 100 * per_km, "B": 0})


def test_a_plan_that_survives_a_cut_counts_on_no_link_of_the_same_group():
    rows = [("C", "A", 10, "duct"), ("C", "A", 10, "duct"), ("C", "A", 30, None)]
    study = links(*rows, changes={"disturbances": "field", "run.seeds": 32})
    options = {"survive_cut": True, "protect": "all", "steps": 4, "stages": 0, "variables": ["links"]}
    table = qkdjax.plan(study, **options).tables["plan_links"]
    assert table.query("chains > 0")["length_km"].tolist() == [10, 30]
