"""The sensitivity and grid experiments, and what the defaults should show."""

import re

import numpy as np
import pytest
from cases import CLASSES, kite, pair, script

from qkdjax import InputError, Study, estimate
from qkdjax.cli import show
from qkdjax.core.result import Findings, Monitor
from qkdjax.report.plots.tornado import tornado
from qkdjax.solvers import batch
from qkdjax.studies.grid.experiment import grid
from qkdjax.studies.sensitivity.experiment import sensitivity

FIXED_COLUMNS = {
    "metrics": "architecture,metric,class,value,ci_low,ci_high,unit",
    "gradients": "architecture,metric,class,parameter,gradient,ci_low,ci_high,elasticity",
    "nodes": "architecture,node,supply_bps,demand_bps,fallback,unserved",
    "links": "from,to,length_km,loss_db,rate_bps",
    "cashflow": "architecture,year,capex,opex,risk_sla,risk_sndl,salvage,secval",
}


@pytest.fixture(scope="module")
def metro():
    return Study({"solver": "event", "run.seeds": 4})


@pytest.fixture(scope="module")
def result(metro):
    return sensitivity(metro)


def test_tables_keep_their_fixed_columns(result):
    for name, columns in FIXED_COLUMNS.items():
        assert ",".join(result.tables[name].columns).startswith(columns)
    for name, table in result.tables.items():
        assert table.notna().all(axis=None), name
        assert np.isfinite(table.select_dtypes("number")).all(axis=None), name
    metrics = result.tables["metrics"]
    assert ((metrics["ci_low"] <= metrics["value"]) & (metrics["value"] <= metrics["ci_high"])).all()
    by_site = result.tables["nodes"].groupby("architecture")["unserved"].mean()
    overall = metrics.query("metric == 'unserved'").set_index("architecture")["value"]
    np.testing.assert_allclose(by_site, overall[by_site.index])


def test_no_headline_gradient_is_zero(result, metro):
    table = (
        result.tables["gradients"]
        .query("architecture == 'hybrid'")
        .set_index(["metric", "class", "parameter"])
    )
    physical = ["fiber.alpha", "buffer.b_min", *(f"traffic.classes.{name}.refresh_hz" for name in CLASSES)]
    prices = [key for key in metro.params.leaves() if key.startswith("prices.")]
    for key in physical:
        for name in CLASSES:
            assert table["gradient"]["availability", name, key] * (1 if "b_min" in key else -1) > 0
    # The metro network has no trusted node and no second key server, and the shadow price is not a cost.
    zero = [key for key in physical + prices if table["gradient"]["lcosec", "all", key] == 0]
    assert zero == ["prices.trusted_node", "prices.pqc_server", "prices.shadow"]


def test_elasticities_and_their_ranking(result):
    gradients = result.tables["gradients"].set_index(["architecture", "metric", "class", "parameter"])
    value = result.tables["metrics"].set_index(["architecture", "metric", "class"])["value"]
    row = gradients.loc["hybrid", "availability", "pmu", "fiber.alpha"]
    assert row["elasticity"] == pytest.approx(
        -0.22 * row["gradient"] / (1 - value["hybrid", "availability", "pmu"])
    )
    costs = result.tables["gradients"].query("architecture == 'qkd' and metric == 'npv'")
    assert costs["elasticity"][costs["parameter"].str.startswith("prices.")].sum() == pytest.approx(
        1
    )  # Euler
    for _, levers in result.tables["levers"].groupby(["architecture", "metric"]):
        assert levers["kink"].is_monotonic_increasing
        assert levers["elasticity"][~levers["kink"]].abs().round(9).is_monotonic_decreasing


def test_each_elasticity_is_that_of_the_figure_that_its_row_names(result):
    rows = result.tables["levers"].merge(
        result.tables["metrics"], on=["architecture", "metric", "class"], suffixes=("", "_of_metric")
    )
    assert set(rows["elasticity_of"]) == {"1 - min_availability", "lcosec"}
    is_downtime = rows["elasticity_of"].str.startswith("1 - ")
    figure = np.where(is_downtime, 1 - rows["value_of_metric"], rows["value_of_metric"])
    slope = np.where(is_downtime, -rows["gradient"], rows["gradient"])
    np.testing.assert_allclose(rows["elasticity"], rows["value"] * slope / figure, rtol=1e-6)


def test_the_summary_sets_the_worst_sites_side_by_side_and_gives_the_net_benefit(result):
    summary = " ".join(Findings.of(result).summary)
    hours = result.tables["service"].query("`class` == 'goose'").groupby("architecture")["hours_down_a_year"]
    ratio = float(re.search(r"It is down (\S+) times as long as PQC-only's worst site", summary)[1])
    assert ratio == pytest.approx(hours.max()["hybrid"] / hours.max()["pqc"], rel=0.05)
    benefit = result.tables["metrics"].query("architecture == 'hybrid' and metric == 'net_benefit'")["value"]
    millions = float(re.search(r"net benefit over 15 years is −\$(\S+) million", summary)[1])
    assert -1e6 * millions == pytest.approx(benefit.item(), rel=0.01)
    assert "worst unavailability" not in " ".join(result.findings)


def test_the_papers_levers_are_shown_however_little_they_matter(result, capsys):
    show.summary(result)
    _, *in_terminal = capsys.readouterr().out.split("levers on Hybrid's")
    assert len(in_terminal) == 2
    for table in in_terminal:
        assert all(key in table for key in ("fiber.alpha", "buffer.b_min", ".refresh_hz", "prices.qkd_link"))
    for axes in tornado(result.tables["levers"], "mean").axes:
        bars = " ".join(label.get_text() for label in axes.get_yticklabels())
        assert all(name in bars for name in ("α", "b_min", "refresh rate f", "device pair price"))


def test_the_defaults_cross_three_nines_within_the_papers_range(metro):
    points = {"fiber.alpha": [0.18, 0.30, 0.26, 0.26], "buffer.b_min": [15e6, 15e6, 5e6, 35e6]}
    low_loss, high_loss, small, large = estimate(metro, points).get("min_availability").value
    assert low_loss > 0.999 > high_loss
    assert 1 - large < 0.8 * (1 - small)


def test_the_trace_follows_the_worst_cut(tmp_path):
    result = sensitivity(
        pair({"disturbances.file": script(tmp_path, "cut,A,B,2000,4000,", "cut,A,B,36000,10800,")})
    )
    trace = result.tables["trace"].set_index("time_h")
    assert trace.index[0] < 10 < 13 < trace.index[-1]
    levels = [np.interp(10 + 4000 / 3600, trace.index, trace[name]) for name in ("qkd_bits", "hybrid_bits")]
    np.testing.assert_allclose(levels, [1e7, 15e6 - 500 * 5000], rtol=1e-6)
    assert trace["qkd_bits"][13.0] == 0


@pytest.fixture
def solved_points(monkeypatch):
    """The number of parameter points in each call to the solver."""
    calls, solve = [], batch.solve

    def counting(term, rates, *rest, **options):
        calls.append(rates.table.shape[-1])
        return solve(term, rates, *rest, **options)

    monkeypatch.setattr(batch, "solve", counting)
    return calls


def test_a_grid_equals_single_runs(solved_points):
    axes = {
        "fiber": {"alpha": {"linear": [0.2, 0.3, 3]}},
        "prices.qkd_link": {"log": [1e4, 1e6, 3]},
        "buffer.phi": [0.9, 0.1],
    }
    result = grid(kite(), axes=axes, gradients=True)
    assert solved_points == [6]
    table = result.tables["grid"].query(
        "architecture == 'hybrid' and metric == 'lcosec' and `class` == 'all'"
    )
    assert list(table.columns[:4]) == ["fiber.alpha", "prices.qkd_link", "buffer.phi", "architecture"]
    assert len(table) == 18
    point = {"fiber.alpha": 0.25, "prices.qkd_link": 1e5, "buffer.phi": 0.9}
    single = estimate(kite(point), gradients=["buffer.phi"])
    row = table.set_index(list(point)).loc[tuple(point.values())]
    assert tuple(row[["value", "ci_low", "ci_high"]]) == pytest.approx(single.get("lcosec")[:3], rel=1e-5)
    slopes = result.tables["grid_gradients"].set_index(
        [*point, "architecture", "metric", "class", "parameter"]
    )
    slope = slopes["gradient"][*point.values(), "hybrid", "lcosec", "all", "buffer.phi"]
    assert slope == pytest.approx(single.gradient("buffer.phi", "lcosec").value, rel=1e-4)


def test_a_grid_over_prices_simulates_once(solved_points):
    axes = {"prices.qkd_link": {"linear": [0, 3e5, 15]}, "finance.discount_rate": {"linear": [0, 0.1, 11]}}
    table = grid(kite(), axes=axes).tables["grid"].query("architecture == 'qkd' and metric == 'npv'")
    assert solved_points == [1]
    assert table["value"].nunique() == 165


def test_a_grid_in_several_batches_keeps_its_order(solved_points):
    alpha = np.random.default_rng(0).permutation(np.linspace(0.15, 0.3, 130))
    unserved = estimate(kite(), {"fiber.alpha": alpha}).get("unserved", "qkd").value
    assert solved_points == [48] * 3
    assert (np.diff(unserved[np.argsort(alpha)]) > 0).all()


def test_a_grid_over_a_key_that_shapes_the_timeline():
    table = grid(kite(), axes={"disturbances.loss_step_db": [0, 10]}, metric="unserved").tables["grid"]
    mild, harsh = table.query("architecture == 'qkd' and metric == 'unserved'")["value"]
    assert (
        mild
        < harsh
        == pytest.approx(estimate(kite({"disturbances.loss_step_db": 10})).get("unserved", "qkd").value)
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"axes": {"fiber.alfa": [0.2]}}, "Did you mean fiber.alpha"),
        ({"axes": {"fiber.alpha": 0.2}}, "Give a list"),
        ({"axes": {"fiber.alpha": {"linear": [0.2, [1], 3]}}}, "expected a number"),
        ({"axes": {"fiber.alpha": {"linear": [0.2, 0.3]}}}, "Give a list"),
        ({"axes": {"fiber.alpha": {"log": [0, 1, 3]}}}, "above 0"),
        ({"axes": {"fiber.alpha": [-1, 1]}}, "out of range"),
        ({"axes": {"buffer.b_min": [1e6, 1e9]}}, "exceeds buffer.b_max"),
        ({"axes": {key: {"linear": [0, 1, 5000]} for key in ("fiber.alpha", "buffer.phi")}}, "the limit is"),
        ({"metric": "availability"}, "has no class"),
        ({"gradients": "yes"}, "grid.gradients"),
    ],
)
def test_bad_grids_are_refused_before_simulating(options, words, solved_points):
    with pytest.raises(InputError, match=words):
        grid(kite(), **options)
    assert solved_points == []


def test_each_value_of_such_a_key_is_a_piece_of_its_own():
    names = []

    class Recording(Monitor):
        def checkpoint(self, name, compute):
            names.append(name)
            return compute()

    grid(kite(), axes={"disturbances.loss_step_db": [0, 5, 10]}, monitor=Recording())
    assert len(set(names)) == 3
