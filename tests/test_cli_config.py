"""From arguments and YAML to a config, without running anything."""

# ruff: noqa: F811  (pytest finds the imported fixture by its name)

import dataclasses
import os
import subprocess
import sys

import pytest
import yaml
from commandline import cli, write  # noqa: F401

from qkdjax.cli.layers import VARIANTS
from qkdjax.cli.usage import CONF
from qkdjax.core import config, shell
from qkdjax.studies.registry import EXPERIMENTS
from qkdjax.study import Config

MINE = "# @package _global_\nfiber:\n  alpha: 0.25\nnetwork:\n  centre: Zürich\n"


@pytest.fixture
def keys(cli):
    return lambda line: yaml.safe_load(cli(f"--cfg job {line}"))


def test_the_defaults_are_the_declared_ones(keys):
    assert keys("") == {"experiment": "sensitivity", "sensitivity": {"flips": 4}} | config.to_mapping(
        Config()
    )


def test_every_option_has_a_file_and_is_in_the_help(cli):
    for group, field in VARIANTS.items():
        for name in field.metadata["options"]:
            assert yaml.safe_load((CONF / group / f"{name}.yaml").read_text(encoding="utf-8")) == {
                "name": name
            }
    shown = cli("--help")
    assert all(name in shown for name in (*EXPERIMENTS, "longhaul", "multilevel*", "slurm_gpu"))
    assert all(text in shown for text in ("pairwise, pooled*", "default*, session_keys", "sla.scope=worst"))
    assert max(map(len, shown.splitlines())) <= 80


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_an_experiment_needs_no_file_to_be_named(keys, name):
    expected = keys(f"+experiment={name}")
    assert expected["experiment"] == name
    write("my/experiment/mine.yaml", f"defaults: [{name}]\n")
    write("my/listed.yaml", f"defaults: [config, {{experiment: {name}}}]\n")
    write("my/rooted.yaml", f"defaults: [config, /experiment/{name}.yaml]\n")
    for line in ("+experiment=mine", "--config-name listed", "--config-name rooted"):
        assert keys(f"--config-dir my {line}") == expected


@pytest.mark.parametrize(
    ("argument", "said", "slow"),
    [
        ("-h", "Usage:", "numpy hydra"),
        ("fiber.alpah=1", "Did you mean fiber.alpha?", "matplotlib optax"),
        ("fiber.alpha=-1", "out of range", "pandas matplotlib optax"),
    ],
)
def test_help_and_refusals_import_only_what_they_need(argument, said, slow):
    program = "import sys, qkdjax.cli.main as cli; cli.main(sys.argv[1:]); print(*sys.modules)"
    command = [sys.executable, "-c", program, "--no-draw", argument]
    printed = subprocess.check_output(command, text=True, stderr=subprocess.STDOUT)
    assert said in printed
    assert not set(slow.split()) & set(printed.splitlines()[-1].split())


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (("buffer.b_min", "5e6"), ("buffer.b_min", "{A: 1e6}")),
        (("buffer.b_min", "5e6"), ("buffer.b_min.A", "1e6")),
        (("buffer.b_min", "{default: 5e6, A: 2e6}"), ("buffer.b_min", "{B: 1e6}")),
        (("buffer.b_min", "{A: 2e6}"), ("buffer.b_min.B", "1e6")),
        (("fiber.fixed_loss_db", "4"), ("fiber", "high")),
        (("fiber.fixed_loss_db", "4"), ("fiber", "{name: high}")),
        (("traffic.classes.pmu.rate_hz", "7"), ("traffic", "{name: session_keys, classes: {sv: null}}")),
        (("traffic.classes", "{pmu: {rate_hz: 7}}"), ("traffic.classes.pmu", "{refresh_hz: 2}")),
        (("traffic.classes.new", "{rate_hz: 1, refresh_hz: 1}"), ("traffic.classes.new", "null")),
    ],
)
def test_python_and_the_command_line_merge_alike(keys, first, second):
    shown = keys(" ".join(f"'{key}={value}'" for key, value in (first, second)))
    del shown["experiment"], shown["sensitivity"]
    earlier, later = ({key: yaml.safe_load(value)} for key, value in (first, second))
    assert config.to_mapping(config.update(config.update(Config(), earlier), later)) == shown
    if earlier.keys() != later.keys():
        assert config.to_mapping(config.update(Config(), earlier | later)) == shown


def test_within_one_mapping_the_more_exact_key_wins(keys):
    write("design.yaml", "fiber.alpha: 0.3\nfiber: {alpha: 0.2}\n")
    assert keys("design=design.yaml")["fiber"]["alpha"] == 0.3
    assert config.update(Config(), {"fiber.alpha": 0.3, "fiber": {"alpha": 0.2}}).fiber.alpha == 0.3


def test_groups_and_their_keys(keys):
    shown = keys(
        "qkd.r0_bps=5e5 qkd=cv network=longhaul network.trusted_nodes=2 fiber=high fiber.fixed_loss_db=4 "
        "+disturbances=none outage=threshold run.seeds=1e3 buffer.b_min=[1e6,2e6] +buffer.phi=0.7"
    )
    assert (shown["qkd"]["name"], shown["qkd"]["r0_bps"], shown["network"]["trusted_nodes"]) == ("cv", 5e5, 2)
    assert shown["fiber"] == dataclasses.asdict(VARIANTS["fiber"].metadata["options"]["high"]()) | {
        "fixed_loss_db": 4
    }
    assert (shown["disturbances"]["outages_per_month"], shown["outage"]) == (0, "threshold")
    assert (shown["run"]["seeds"], shown["buffer"]["b_min"], shown["buffer"]["phi"]) == (
        1000,
        [1e6, 2e6],
        0.7,
    )


def test_values_by_site_and_paths(keys):
    shown = keys(
        "buffer.b_min={001:1e6,Zürich:2e6,7:3e6} buffer.b_max=4e7 buffer.b_max.NA=6e7 "
        "'network.file=nét (1).csv'"
    )
    assert shown["buffer"]["b_min"] == {"001": 1e6, "Zürich": 2e6, "7": 3e6}
    assert shown["buffer"]["b_max"] == {"default": 4e7, "NA": 6e7}
    assert shown["network"]["file"] == os.path.abspath("nét (1).csv")


def test_classes_are_added_and_removed(keys):
    classes = keys(
        "+traffic.classes.new.rate_hz=3 +traffic.classes.new.refresh_hz=0.5 "
        "~traffic.classes.sv traffic.classes.m1=null"
    )["traffic"]["classes"]
    assert (classes["new"]["rate_hz"], classes["new"]["refresh_hz"]) == (3, 0.5)
    assert [name for name, traffic in classes.items() if traffic is None] == ["sv", "m1"]


def test_the_keys_of_a_real_key_network(keys):
    shown = keys("keys.detours=1 keys=pairwise traffic=session_keys sla.scope=worst")
    assert shown["keys"] == {"name": "pairwise", "detours": 1, "manager_unavailability": 0}
    assert shown["sla"] == {"scope": "worst"}
    assert shown["traffic"] == keys("")["traffic"] | {"name": "session_keys"}


@pytest.mark.parametrize(
    "line",
    [
        "traffic={classes:{pmu:{rate_hz:7}}}",
        "+traffic={classes:{pmu:{rate_hz:7}}}",
        "traffic.classes={pmu:{rate_hz:7}}",
        "++traffic.classes.pmu.rate_hz=7",
        "traffic.session_bits=1 ~traffic traffic.classes.pmu.rate_hz=7",
        "design=design.yaml",
        "+experiment=inline",
        "+experiment=listing",
        "--config-name primary",
        "+traffic=slow",
        "+traffic=slower design=design.yaml",
    ],
)
def test_traffic_is_set_in_every_way_that_a_plain_section_is(keys, line):
    write("design.yaml", "traffic: {classes: {pmu: {rate_hz: 7}}}\n")
    write("my/experiment/inline.yaml", "traffic: {classes: {pmu: {rate_hz: 7}}}\n")
    write("my/traffic/slow.yaml", "classes: {pmu: {rate_hz: 7}}\n")
    write("my/traffic/slower.yaml", "classes: {pmu: {rate_hz: 1}}\n")
    write("my/experiment/listing.yaml", "defaults: [{/traffic: slow}]\n")
    write("my/primary.yaml", "defaults: [config, {traffic: slow}]\n")
    assert keys(f"--config-dir my {line}") == keys("traffic.classes.pmu.rate_hz=7")


def test_an_own_default_traffic_is_read(keys):
    write("my/traffic/default.yaml", "session_bits: 128\n")
    assert keys("--config-dir my") == keys("")
    assert keys("--config-dir my +traffic=default") == keys("traffic.session_bits=128")


def test_session_keys_keep_the_classes_of_a_design(cli, keys):
    own = "traffic.classes.pmu.rate_hz=7 ~traffic.classes.sv"
    write("all.yaml", cli(f"--cfg job {own}"))
    assert keys("design=all.yaml traffic=session_keys") == keys(f"traffic=session_keys {own}")
    assert keys("design=all.yaml traffic=session_keys")["traffic"]["classes"]["pmu"]["rate_hz"] == 7


def test_an_experiments_keys_and_presets(keys):
    shown = keys(
        "+experiment=grid grid.axes={fiber.alpha:[0.2,0.25]} +grid.axes.buffer.phi=[0,1] grid.metric=npv"
    )
    assert shown["grid"]["axes"] == {"fiber.alpha": [0.2, 0.25], "buffer.phi": [0, 1]}
    assert (shown["grid"]["metric"], shown["run"]["seeds"], shown["solver"]["name"]) == ("npv", 64, "event")
    shown = keys("solver=step experiment=grid run.seeds=4 solver.smoothing_steps=5")
    assert (shown["run"]["seeds"], shown["solver"]) == (4, {"name": "step", "smoothing_steps": 5})


def test_interpolations_see_the_defaults(keys):
    assert keys("buffer.b_min=${buffer.b_max}")["buffer"]["b_min"] == Config().buffer.b_max


def test_the_command_line_beats_a_design_which_beats_the_experiment(keys):
    design = "# @package _global_\nrun: {seeds: 5}\nbuffer:\n  b_min: {001: 1e6, NO: 2e6}\n  phi: 0.9\n"
    write("design.yaml", design + "qkd: {name: dv, knee_db: 2}\nnetwork.trusted: [[A, B, 1]]\n")
    shown = keys("+experiment=grid buffer.phi=0.1 design=design.yaml qkd=exponential network=longhaul")
    assert (shown["run"]["seeds"], shown["buffer"]["phi"]) == (5, 0.1)
    assert (shown["buffer"]["b_min"], shown["network"]["trusted"]) == (
        {"001": 1e6, "NO": 2e6},
        [["A", "B", 1]],
    )
    assert shown["qkd"]["name"] == "exponential"


def test_a_group_on_the_command_line_beats_the_keys_that_it_sets(keys):
    write("design.yaml", "fiber: {alpha: 0.2, fixed_loss_db: 4}\ndisturbances: {outages_per_month: 9}\n")
    chosen = "fiber=high disturbances=none"
    assert keys(f"design=design.yaml {chosen}") == keys(f"{chosen} fiber.fixed_loss_db=4")


def test_a_printed_config_is_a_design(cli, keys):
    write("all.yaml", cli("--cfg job +experiment=grid qkd=cv ~traffic.classes.sv"))
    assert keys("+experiment=grid design=all.yaml") == keys("+experiment=grid qkd=cv ~traffic.classes.sv")


def test_own_experiments_and_options(keys):
    write("my/experiment/map.yml", "defaults: [grid]\nsolver: step\ngrid:\n  axes:\n    buffer.phi: [0, 1]\n")
    write("my/qkd/vendor.yaml", "defaults: [exponential]\nr0_bps: 1e5\n")
    shown = keys("--config-dir my +experiment=map qkd=vendor solver=multilevel grid.axes={fiber.alpha:[0.2]}")
    assert (shown["experiment"], shown["run"]["seeds"], shown["solver"]["name"]) == ("grid", 64, "multilevel")
    assert (shown["qkd"]["name"], shown["qkd"]["r0_bps"]) == ("exponential", 1e5)
    assert shown["grid"]["axes"] == {"fiber.alpha": [0.2]}
    write("my/site.yaml", "defaults: [config, _self_]\nfiber.alpha: 0.3\n")
    assert keys("--config-dir my --config-name site +experiment=grid")["fiber"]["alpha"] == 0.3


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_yaml_in_any_encoding(keys, encoding):
    write("my/site/mine.yaml", f"# A title\r\n\r\n{MINE}".encode(encoding))
    shown = keys("--config-dir my +site=mine")
    assert (shown["fiber"]["alpha"], shown["network"]["centre"]) == (0.25, ["Zürich"])


def test_pasted_yaml(keys):
    write("design.yaml", "```yaml\nfiber:\n  alpha:\u00a0'0.25'\nbuffer:\n  # phi: 1\n```\n")
    assert keys("design=design.yaml") == keys("fiber.alpha=0.25")


def doubling(form):
    lines = [f"k{i}: {form.format(i=i, last=i - 1)}\n" for i in range(1, 40)]
    return "k0: &k0 x\n" + "".join(reversed(lines) if "$" in form else lines)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("fiber:\n\talpha: 1\n", "mine.yaml, line 2"),
        ("fiber: {alpha: 1}\nfiber: {alpha: 2}\n", "line 2: fiber is set twice"),
        ("- 1\n", "not a mapping"),
        ("a: 1\n---\nb: 2\n", "second document"),
        ("a: !!python/name:len\n", "is not read"),
        ("a: " + "[" * 100 + "]" * 100, "deeper than the limit"),
        ("a: &a [*a]\n", "no finished anchor"),
        (doubling("&k{i} [*k{last}, *k{last}]"), "over 500,000 values"),
        (doubling("${{k{last}}}${{k{last}}}"), "grow too large"),
        ("network: {centre: Подстанция}".encode("cp1251"), "Save it as UTF-8"),
        ("fiber: {alpha: '${oops'}\n", "fiber.alpha"),
        ("fiber: {alpha: '0,25'}\n", "fiber.alpha: expected a number"),
        ("defaults: [mine]\n", "include one another"),
        ("defaults: 3\n", "cannot be composed"),
        ("experiment: gird\n", "Did you mean grid?"),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_bad_yaml(cli, content, message):
    write("my/experiment/mine.yaml", content)
    assert message in cli("--config-dir my +experiment=mine", 2)


def test_a_built_in_name_is_refused_not_ignored(cli):
    write("my/fiber/high.yaml", "alpha: 0.4\n")
    assert "high.yaml has the name of a built-in config" in cli("--config-dir my fiber=high", 2)
    write("my/experiment/check.yaml", "run.seeds: 4\n")
    assert "check.yaml has the name of a built-in config" in cli("--config-dir my +experiment=check", 2)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("+typo=1", "typo: unknown key"),
        ("fiber.alpah=1", "Did you mean fiber.alpha?"),
        ("fibre.alpah=1", "fibre.alpah: unknown key. Did you mean fiber.alpha?"),
        ("fiber.alpha.x=1", "fiber.alpha takes a value"),
        ("grid.metric=npv", "Add +experiment=grid"),
        ("+experiment=grid +grid.metrik=npv", "Did you mean grid.metric?"),
        ("+experiment=gird", "Did you mean grid?"),
        ("+experiment=chekc", "Did you mean check?"),
        ("network=metor", "Did you mean metro?"),
        ("solver=1", "solver: name one option"),
        ("fiber.alpha=nan", "fiber.alpha: expected a finite number"),
        ("fiber.alpha=0,25", "decimals with a point"),
        ("fiber.alpha=[1", "cannot be read"),
        ("fiber.alpha=${nope}", "fiber.alpha: Interpolation key 'nope' not found"),
        ("run=3", "group of keys"),
        ("~nope", "no such key"),
        ("hello", "expected key=value"),
        ("--bogus", "--bogus"),
        ("design=nope.yaml", "design: nope.yaml does not exist"),
        ("--config-dir nope", "is not a folder"),
        ("network.file=nope.csv", "nope.csv does not exist"),
        ("hydra/launcher=parallel", "Add -m"),
        ("--resume nope", "not a run folder"),
        ("-m +typo=1,2", "typo: unknown key"),
        ("-m run.seed=range(1000000000)", "more than 10,000 jobs"),
        ("-m +experiment=check,grid", "one experiment"),
        ("-m run.seed=1,2 hydra.sweep.subdir=same", "its own folder"),
    ],
)
def test_bad_arguments_get_one_line_and_make_no_folder(cli, line, message):
    assert message in cli(line, 2)
    assert os.listdir() == ["net.csv"]


def test_a_missing_launcher_names_the_extra(cli, monkeypatch):
    from hydra.core.config_store import ConfigStore

    cli("--cfg job")  # loads Hydra's plugins
    monkeypatch.delitem(
        ConfigStore.instance().repo["hydra"]["launcher"], "submitit_slurm.yaml", raising=False
    )
    assert "pip install 'qkdjax[slurm]'" in cli("-m hydra/launcher=slurm_gpu", 2)
    monkeypatch.setattr(shell, "WINDOWS", True)
    assert 'pip install "qkdjax[slurm]"' in cli("-m hydra/launcher=slurm_gpu", 2)
