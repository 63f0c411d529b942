"""The report's building blocks: numbers, names, scales, charts and the network layout."""

import matplotlib as mpl
import networkx as nx
import numpy as np
import pandas as pd
import pytest

from qkdjax.core import config, digits, wording
from qkdjax.estimation import phrases
from qkdjax.report import cells, charts, labels, scales, settings, style
from qkdjax.report.plots.layout import lay_out
from qkdjax.report.section import PageTable
from qkdjax.study import Config


@pytest.fixture(autouse=True)
def styled():
    with style.applied():
        yield


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (0.0, "0"),
        (-0.0, "0"),
        (1.0, "1"),
        (0.9999693, "0.9999693"),
        (0.998984, "0.99898"),
        (0.99990989, "0.9999098"),
        (0.70089, "0.701"),
        (3.0735e-5, "3.07×10⁻⁵"),
        (1065.15, "1,065"),
        (999_999.9, "1 million"),
        (-9.033e7, "−90.3 million"),
        (np.inf, "∞"),
        (np.nan, "–"),
    ],
)
def test_numbers_are_written_for_reading(value, text):
    assert wording.number(value) == text


@pytest.mark.parametrize(
    ("figures", "unit", "text"),
    [
        ((0.7042, 0.681, 0.729), "", "0.70 (95% interval 0.68 to 0.73)"),
        ((0.70091, 0.70061, 0.70121), "", "0.7009 (95% interval 0.7006 to 0.7012)"),
        ((127.19e6, 127.18e6, 127.2e6), "$", "$127.2 million"),
        ((-90.84e6, -91.2e6, -90.5e6), "$", "−$90.8 million (95% interval −$91.2 to −$90.5 million)"),
        ((1186.0, 905.0, 1712.0), "$/SecVal", "$1,200/SecVal (95% interval $900 to $1,700/SecVal)"),
        ((7.7e-5, 6.98e-5, 1.48e-4), "", "7.7×10⁻⁵ (95% interval 7.0×10⁻⁵ to 14.8×10⁻⁵)"),
        ((0.0469, 0.0419, 0.0555), "%", "4.7% (95% interval 4.2 to 5.5%)"),
        ((15.2e6, 14e6, 17e6), "bit", "15 Mbit (95% interval 14 to 17 Mbit)"),
        ((0.20149, 0.20149, 0.20149), "", "0.201"),
        ((0.0, 0.0, 0.0431), "", "0 (95% interval 0 to 0.043)"),
        ((2.0, -np.inf, np.inf), "", "2 (95% interval unbounded)"),
    ],
)
def test_digits_follow_the_interval(figures, unit, text):
    assert str(digits.estimate(*figures, unit)) == text


def test_a_range_has_the_digits_that_tell_its_ends_apart():
    assert wording.interval(0.70081, 0.70101) == "0.7008 to 0.701"
    assert wording.interval(-np.inf, np.inf) == "unbounded"


def test_an_availability_is_never_rounded_up_to_its_target():
    assert digits.availability(0.9998999, 0.99987, 0.99993) == ("0.99989", "0.99987 to 0.99993")
    assert digits.availability(1, 0.999937, 1) == ("1", "0.999937 to 1")


@pytest.mark.parametrize("curve", ["dv", "cv", "exponential", "bb84", "gg02"])
def test_every_differentiable_parameter_has_a_name(curve):
    entries = config.entries(config.update(Config(), {"qkd": curve}))
    assert not [key for key, _, declared in entries if declared.leaf and phrases.parameter(key) == key]


def test_a_table_pairs_its_interval_and_hides_missing_values():
    frame = pd.DataFrame(
        {
            "architecture": ["qkd", "pqc", "hybrid"],
            "rate_bps": [np.nan, 1500.0, 1.0],
            "elasticity": [0.99999995, 2.0, 1.0],
            "ci_low": [1.0, 2.0, 1.0],
            "ci_high": [np.inf, 2.0, 1.0],
        }
    )
    headings, rows = cells.formatted(PageTable("", frame, rows=2))
    assert [cell.text for cell in headings] == ["Architecture", "Rate (bit/s)", "Elasticity", "95% interval"]
    assert [[cell.text for cell in row] for row in rows] == [
        ["QKD-only", "–", "1", "1 to ∞"],
        ["PQC-only", "1,500", "2", "exact"],
    ]


def test_names_stay_short_distinct_and_on_one_line():
    names = ["東京", "大阪", "a\x00b", "a\nb", "\ud800", "x" * 500 + "1", "x" * 500 + "2", "Zürich $x^$"]
    shown = [labels.literal(name) for name in names]
    assert len(set(shown)) == len(names)
    assert all(len(text) <= 28 and text.isprintable() for text in shown)
    assert shown[-1] == "Zürich $x^$"


def test_the_style_leaves_matplotlib_as_it_was():
    with mpl.rc_context({"font.size": 31, "text.usetex": True}):
        before = dict(mpl.rcParams.copy())
        with style.applied():
            assert not mpl.rcParams["text.usetex"]
        assert dict(mpl.rcParams.copy()) == before


def test_nines_are_evenly_spaced():
    scale = scales.Nines([0.9, 0.99999])
    np.testing.assert_allclose(np.diff(scale.forward([0.9, 0.99, 0.999, 0.9999])), 1, atol=1e-3)


@pytest.mark.parametrize(
    "values",
    [[0, 1], [1, 1], [0, 0], [0.9995], [0.99951, 0.99952], [0.2, 0.3], [0, 1 - 1e-8], [0.999, 1, np.nan]],
)
def test_the_scale_of_nines_shows_any_availabilities(values):
    _, axes = style.figure()
    scales.nines(axes.yaxis, values)
    low, high = axes.get_ylim()
    assert low < np.nanmin(values) and np.nanmax(values) < high
    ticks = axes.get_yticks()
    assert 1 + (min(values) > 0) <= len(ticks) <= 9
    assert all(max(low, 0) <= tick <= min(high, 1) for tick in ticks)
    assert (1 in ticks) == (1 in values)


def test_an_infinite_interval_does_not_dwarf_the_bars():
    _, axes = style.figure()
    charts.interval_bars(axes, ["a", "b"], [3, -2], [-np.inf, -2.5], [1e9, -1.5])
    assert -4 < axes.get_xlim()[0] < -2.5 and 3 < axes.get_xlim()[1] < 4
    assert {"<", ">"} <= {line.get_marker() for line in axes.lines}


def test_a_contour_lies_where_the_level_is_crossed():
    _, axes = style.figure()
    x = np.array([2.0, 4.0, 6.0])
    charts.heatmap(axes, x, [0, 1], np.tile(1 - 10**-x, (2, 1)), label="", nines=True, contours=[0.5, 0.999])
    assert [text.get_text() for text in axes.texts] == ["0.999"]
    assert axes.texts[0].get_position()[0] == pytest.approx(3, abs=0.01)


@pytest.mark.parametrize(
    "graph",
    [
        nx.cycle_graph(12),
        nx.balanced_tree(3, 3),
        nx.disjoint_union(nx.path_graph(4), nx.cycle_graph(5)),
        nx.convert_node_labels_to_integers(nx.grid_2d_graph(50, 100)),
    ],
    ids=["ring", "tree", "islands", "5000 sites"],
)
def test_a_layout_keeps_neighbours_close_and_sites_apart(graph):
    ends = np.array(graph.edges)
    places = lay_out(len(graph), ends, np.ones(len(ends)))
    spans = np.linalg.norm(places[ends[:, 0]] - places[ends[:, 1]], axis=1)
    assert 0.5 < np.median(spans) < 2 and spans.max() < 4
    assert len(np.unique(places.round(2), axis=0)) == len(graph)


def test_only_changed_keys_are_listed():
    resolved = config.to_mapping(config.update(Config(), {"qkd": "cv", "buffer.phi": 0.123}))
    resolved["run"]["seeds"] = Config().solver.usual_seeds
    assert settings.changed(resolved) == [
        ("qkd", "cv", "dv"),
        ("buffer.phi", "0.123", f"{Config().buffer.phi:g}"),
    ]
