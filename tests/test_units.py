"""Values that carry their unit or have lost it, and what is suggested for a wrong word."""

import pytest
import yaml
from cases import pair
from commandline import CHECK, cli, flowing, write  # noqa: F401

from qkdjax import InputError
from qkdjax.core import config, units
from qkdjax.estimation.estimate import _checked_points
from qkdjax.report import folder
from qkdjax.studies.global_sensitivity.distributions import read_distributions
from qkdjax.studies.grid.axes import read_axes
from qkdjax.studies.optimize import Options
from qkdjax.studies.registry import EXPERIMENTS
from qkdjax.studies.tipping.question import read_question
from qkdjax.study import Config

DECLARED = {key: declared for key, _, declared in config.entries(Config())}


@pytest.mark.parametrize(
    ("key", "text", "expected"),
    [
        ("buffer.b_min", "15Mbit", 15e6),
        ("buffer.b_min", "1.5e1 M", 15e6),
        ("buffer.b_min", "2MB", 16e6),
        ("prices.qkd_link", "150k", 150e3),
        ("prices.qkd_link", "$1.2 million", 1.2e6),
        ("prices.energy_kwh", "120USD/MWh", 0.12),
        ("prices.secret_year", "40k", 40e3),
        ("prices.secret_year", "1k/month", 1000 * 365 / 30),
        ("disturbances.repair_hours", "90min", 1.5),
        ("disturbances.outage_minutes", "8h", 480),
        ("disturbances.outages_per_month", "1/d", 30),
        ("traffic.classes.pmu.refresh_hz", "6/min", 0.1),
        ("traffic.classes.sv.rate_hz", "4.8kHz", 4800),
        ("traffic.classes.pmu.availability_target", "99.9%", 0.999),
        ("qkd.r0_bps", "2Mb/s", 2e6),
        ("qkd.r0_bps", "2k", 2e3),
        ("fiber.alpha", "1.609344dB/mi", 1),
        ("finance.energy_growth", "-2%/year", -0.02),
        ("finance.link_kw", "600W", 0.6),
        ("network.snap_m", "0.1km", 100),
        ("run.days", "1year", 365),
        ("run.seeds", "2k", 2000),
        ("run.memory_mb", "2GB", 2000),
    ],
)
def test_a_value_is_converted_exactly(key, text, expected):
    assert config.number(text, DECLARED[key], key) == expected


def test_every_key_takes_its_own_unit():
    sections = [Config(), *(each for kind in EXPERIMENTS.values() for each in kind.sections().values())]
    sections += [config.update(Config(), {"qkd": name}) for name in ("bb84", "gg02")]
    for unit in {declared.unit for section in sections for _, _, declared in config.entries(section)} - {""}:
        assert units.converted(f"3{unit.removeprefix('1')}", unit, unit) == 3


@pytest.mark.parametrize(
    "change",
    [
        *("buffer.b_min=8h", "buffer.b_min=15Mb", "buffer.b_min=15mbit", "buffer.b_min=15Mbit/s"),
        *("buffer.b_min=50%", "buffer.b_min=$5", "buffer.phi=3dB", "fiber.alpha=0.2dB", "qkd.r0_bps=2Mbit"),
        *("disturbances.outage_minutes=30m", "run.days=3M", "run.memory_mb=2G", "prices.qkd_link=$2B"),
        *("prices.qkd_link=5EUR", "prices.qkd_link=5k/year", "finance.discount_rate=1%/month"),
    ],
)
def test_a_wrong_or_ambiguous_unit_is_refused(change):
    key, value = change.split("=")
    with pytest.raises(InputError, match=f"{key}: .*unit.*Give a"):
        config.update(Config(), {key: value})


def test_lists_axes_bounds_and_distributions_take_units():
    study = pair({"buffer.b_min": ["1Mbit", "500k"], "buffer.b_max": {"A": "1Gbit"}, "run.days": "12h"})
    assert (study.config["buffer"]["b_min"], study.config["run"]["days"]) == ([1e6, 5e5], 0.5)
    assert study.params.replace({"pqc.repair_hours": "1d"}).pqc.repair_hours == 24
    assert _checked_points(study, {"buffer.b_min": ["1M", 5]})["buffer.b_min"].tolist() == [1e6, 5]
    axes = read_axes({"buffer.b_min": {"linear": ["1Mbit", "3M", 3]}, "run.days": ["12h"]}, "axes", DECLARED)
    assert [values.tolist() for values, _ in axes.values()] == [[1e6, 2e6, 3e6], [0.5]]
    asked = read_question(study, {"search": "b_min", "bounds": ["1Mbit", "2MB"], "target": "99.9%"}).options
    assert (asked.bounds, asked.target) == ((1e6, 16e6), 0.999)
    laws = read_distributions({"pqc.repair_hours": {"log_normal": ["90min", 2]}}, study.params, "")
    assert laws["pqc.repair_hours"].arguments == (1.5, 2)
    with pytest.raises(InputError, match=r"tipping.bounds\[1\]: '2h'"):
        read_question(study, {"search": "b_min", "bounds": [0, "2h"]})


def test_yaml_and_sweeps_take_units(cli):  # noqa: F811
    write("mine.yaml", "prices: {qkd_link: $80k}\n")
    keys = yaml.safe_load(cli("--cfg job design=mine.yaml +experiment=plan plan.b_min=[2Mbit,1Gbit]"))
    assert (keys["prices"]["qkd_link"], keys["plan"]["b_min"]) == (80e3, [2e6, 1e9])
    shown = flowing(cli(f"-m {CHECK} buffer.b_min=range(5Mbit,20Mbit,10Mbit) hydra.sweep.dir=out"))
    table = folder.load("out").tables["sweep"]
    assert table["buffer.b_min"].tolist() == table["b_min"].tolist() == [5e6] * 3 + [15e6] * 3
    assert f"1 15M 3 of 3 {table['node'][3]} {table['margin_bps'][3]:,.0f}" in shown


def test_a_value_that_lost_its_prefix_runs_with_a_question(cli):  # noqa: F811
    cli(f"{CHECK} buffer.b_min=15 prices.qkd_link=150 hydra.run.dir=out")
    result = folder.load("out")
    assert result.config["buffer"]["b_min"] == 15
    assert result.warnings[-2:] == [
        "buffer.b_min is only 15 bit. Did you mean 15Mbit?",
        "prices.qkd_link is only $150. Did you mean 150k?",
    ]
    assert config.doubts(config.update(Options(), {"variables": ["links"], "budget": 1.5}), "plan") == [
        "plan.budget is only $1.5. Did you mean 1.5M?"
    ]
    assert config.doubts(config.update(Config(), {"buffer.b_min": 0, "traffic.session_bits": 1})) == []


@pytest.mark.parametrize(
    ("line", "meant"),
    [
        ("b_min=1e7", "Did you mean buffer.b_min?"),
        ("bmin=1e7", "Did you mean buffer.b_min?"),
        ("fiber.b_min=1e7", "Did you mean buffer.b_min?"),
        ("fibre=low", "Did you mean fiber?"),
        ("traffic.pmu.rate_hz=1", "Did you mean traffic.classes.pmu.rate_hz?"),
        ("repair_hours=8h", "pqc.repair_hours or disturbances.repair_hours?"),
        ("+experiment=plan budget=1M", "Did you mean plan.budget?"),
        ("network.intertie_km=100", "Add network=longhaul."),
        ("finance.discount_rate=6", "Did you mean 6%?"),
        ("buffer.b_max=50", "Did you mean 50Mbit?"),
        ("sensitivity", "Did you mean +experiment=sensitivity?"),
        ("longhaul", "Did you mean network=longhaul?"),
        ("net.csv", "Did you mean network.file=net.csv?"),
        ("--fiber.alpha=0.2", "Did you mean fiber.alpha=0.2?"),
        ("--nodraw", "Did you mean --no-draw?"),
        ("-m buffer.b_min=range(1Mbit,1Gbit)", "the same unit"),
    ],
)
def test_a_wrong_word_gets_the_right_one(cli, line, meant):  # noqa: F811
    assert meant in cli(line, 2)
