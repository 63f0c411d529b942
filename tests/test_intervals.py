"""The 95% intervals: their coverage, their floor, and adding seeds."""

import networkx as nx
import numpy as np
import pytest
from cases import FALSE_ALARM, pair
from scipy import stats

from qkdjax import InputError, Study, estimate
from qkdjax.estimation.batch_means import group_count
from qkdjax.estimation.figures import Figures, verdict
from qkdjax.estimation.simulation import simulate
from qkdjax.estimation.tables import sla_table
from qkdjax.studies.sensitivity.experiment import sensitivity

pytestmark = pytest.mark.usefixtures("optimised")

# One link with exponential outages and so much supply that the buffer refills at once.
OUTAGES = {
    "disturbances.outages_per_month": 30,
    "disturbances.outage_minutes": 60,
    "buffer.b_max": 1.8e7,
    "buffer.b_min": 9e6,
    "run.days": 5,
    "run.warmup_hours": 12,
    "run.seeds": 64,
}


@pytest.mark.parametrize(("solver", "repeats", "supply"), [("event", 300, 1e9), ("multilevel", 150, 4e6)])
def test_intervals_cover_a_known_answer_95_times_in_100(solver, repeats, supply):
    """The link is down 1/25 of the time, and Hybrid is dry once it has been down for 900 s + 1800 s."""
    unserved = 0.5 * np.exp(-2700 / 3600) / 25
    slope = -unserved / 3600 * (1 / 5000 - 1 / 10_000)
    study, covered = pair(OUTAGES | {"solver": solver}, supply=supply), np.zeros(2)
    for seed in range(repeats):
        found = estimate(study.replace({"run.seed": seed}), gradients=["buffer.b_min"])
        pairs = (found.get("unserved"), unserved), (found.gradient("buffer.b_min", "unserved"), slope)
        covered += [interval.low <= truth <= interval.high for interval, truth in pairs]
    fewest, most = stats.binom.interval(1 - FALSE_ALARM / 2, repeats, 0.95)
    assert ((fewest <= covered) & (covered <= most)).all(), covered / repeats


def test_a_run_that_saw_no_outage_gives_a_bound_and_no_verdict():
    changes = OUTAGES | {
        "disturbances.outages_per_month": 1e-6,
        "traffic.classes.pmu.availability_target": 0.99999,
    }
    result = sensitivity(pair(changes))
    row = result.tables["metrics"].query("architecture == 'qkd' and metric == 'unserved'").iloc[0]
    assert (row["value"], row["ci_low"]) == (0, 0)
    assert row["ci_high"] == pytest.approx(3 / 64 / 108)
    assert result.tables["sla"]["verdict"].tolist() == ["missed", "undecided", "undecided"]
    assert "No seed saw" in result.warnings[-1]
    coarser = pair(changes | {"traffic.classes.pmu.availability_target": 0.999})
    assert set(sla_table(coarser, estimate(coarser))["verdict"]) == {"met"}


def test_verdicts():
    assert [verdict(0.9, 0.95, target) for target in (0.9, 0.92, 0.96)] == ["met", "undecided", "missed"]


def test_one_seed_rules_nothing_out():
    found = estimate(pair(OUTAGES | {"run.seeds": 1}), gradients=["buffer.b_min"])
    assert found.get("unserved")[1:3] == (0, 1)
    assert found.gradient("buffer.b_min", "unserved")[1:3] == (-np.inf, np.inf)
    assert "One seed" in found.warnings[0]


@pytest.mark.parametrize("solver", ["event", "multilevel"])
def test_seeds_are_added_until_the_precision_is_reached(solver):
    study = pair(OUTAGES | {"solver": solver}, supply=4e6)
    found = estimate(study.replace({"run.precision": 0.08}))
    value, low, high, _ = found.get("max_unavailability")
    assert found.seeds > 64
    assert max(high - value, value - low) <= 0.08 * value
    assert found.warnings == ()
    if solver == "event":
        at_once = estimate(study.replace({"run.seeds": found.seeds})).get("max_unavailability")
        assert at_once == pytest.approx((value, low, high, 0), rel=1e-6)


def test_a_spent_budget_is_reported():
    found = estimate(pair(OUTAGES | {"run.precision": 1e-6, "run.budget_s": 1e-9}))
    assert found.seeds == 64
    assert "run.budget_s" in found.warnings[0]


def test_the_bound_on_unseen_outages_follows_a_class_that_few_sites_have():
    graph = nx.path_graph("ABCD")
    nx.set_edge_attributes(graph, 10, "length_km")
    nx.set_node_attributes(graph, {name: float(name == "A") for name in graph}, "traffic_goose")
    found = estimate(
        Study({"solver": "event", "run.days": 2, "run.seeds": 64, "buffer.b_max": 1e12}, graph=graph)
    )
    assert found.get("unavailability", "qkd", "goose").high == pytest.approx(3 * (8 / 24) / 64, rel=1e-3)


def test_growing_from_one_seed_gives_a_real_interval():
    found = estimate(pair(OUTAGES | {"run.seeds": 1, "run.precision": 0.2}))
    value, low, high, _ = found.get("unserved")
    assert 0.8 * value < low < 0.99 * value < high


def test_a_long_rate_table_gets_fewer_groups_or_is_refused():
    study = pair(OUTAGES)
    assert group_count(study, gradients=True) == 32
    study.chunks.budgeted_entries = 100_000
    assert (group_count(study, gradients=True), group_count(study, gradients=False)) == (8, 32)
    study.chunks.budgeted_entries = 2_000_000
    with pytest.raises(InputError, match="round the rates"):
        group_count(study, gradients=True)


@pytest.mark.parametrize("lead", [0, 0.3, 5])
def test_the_interval_of_the_worst_site_allows_for_picking_it(lead):
    """One of 100 sites is worse than the rest by `lead`. Each estimate's standard error is 0.18."""
    repeats, truth = 1000, np.eye(100)[0] * lead
    groups = np.random.default_rng(0).normal(truth, 1, (32, repeats, 100))
    mean = groups.mean(axis=0)
    sites = Figures(np.concatenate([[mean, mean], mean + (groups - mean) / 32]), 32, 1 / 32)
    worst, naive = (
        sites.largest(axis=-1).interval(),
        sites[np.arange(repeats), mean.argmax(axis=1)].interval(),
    )
    covered, naively = (((each.low <= lead) & (lead <= each.high)).sum() for each in (worst, naive))
    fewest = stats.binom.ppf(FALSE_ALARM / 3, repeats, 0.95)
    assert covered >= fewest
    if lead == 0:
        assert naively < fewest
    assert np.mean(worst.high - worst.low) < 1.5 * np.mean(naive.high - naive.low)


def test_figures_with_other_groups_cannot_be_paired():
    study = pair(OUTAGES | {"solver": "event", "run.seeds": 32})
    usual = simulate(study).shares
    fewer = simulate(study, groups=30).shares
    # With its two extremes, this has as many rows as the usual one.
    as_many_rows = fewer.with_unseen(fewer.estimate, fewer.estimate)
    for other in (fewer, as_many_rows):
        with pytest.raises(ValueError, match="from 32 and from 30 groups"):
            usual - other
    with pytest.raises(ValueError, match="from 30 and from 32 groups"):
        fewer.map(lambda *rows: sum(rows), fewer, usual)
    with pytest.raises(ValueError, match="single seeds"):
        usual - simulate(study, groups="seed").shares


def test_a_difference_allows_for_unseen_outages_only_if_both_figures_do():
    sampled = Figures(np.array([2.0, 2.0, 1.5, 2.5]), group_count=2, group_step=0.5)
    bounded = sampled.with_unseen(np.array(0.0), np.array(9.0))
    assert len((bounded - bounded).unseen) == 2
    for difference in (bounded - sampled, sampled - bounded):
        assert len(difference.unseen) == 0
        assert difference.interval() == (0, 0, 0, 0)
