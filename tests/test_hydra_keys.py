"""Hydra's own keys and flags: each works, is refused, or is said to have no effect."""

# ruff: noqa: F811  (pytest finds the imported fixture by its name)

import logging
import os
from pathlib import Path

import pytest
import yaml
from commandline import CHECK, cli, record  # noqa: F401

from qkdjax.cli import runner


def test_a_job_knows_its_number_and_its_folder_follows_override_dirname(cli):
    style = "hydra.job.config.override_dirname"
    left_out = "experiment,network.file,solver,run.seeds,run.days,run.warmup_hours,run.seed"
    cli(
        f"-m {CHECK} fiber=low,high qkd=dv run.seed=${{hydra:job.num}} hydra.sweep.dir=out "
        f"hydra.sweep.subdir=${{hydra:job.override_dirname}} {style}.kv_sep=- {style}.item_sep=_ "
        f"{style}.exclude_keys=[{left_out}]"
    )
    assert [record(f"out/fiber-{name}_qkd-dv")["seed"] for name in ("low", "high")] == [0, 1]
    assert sorted(path.name for path in Path("out").rglob("*") if path.suffix in (".yaml", ".log")) == []


@pytest.mark.parametrize(
    ("line", "place"),
    [("fiber=high hydra.run.dir=out", "out"), ("-m fiber=low,high hydra.sweep.dir=out", "out/1")],
)
def test_chdir_output_subdir_and_logging(cli, monkeypatch, line, place):
    start, shown = Path.cwd(), runner.RunMonitor.shown

    def logged(monitor):
        logging.getLogger("mine").debug("in %s", os.getcwd())
        return shown(monitor)

    monkeypatch.setattr(runner.RunMonitor, "shown", logged)
    cli(f"{CHECK} {line} hydra.job.chdir=true hydra.output_subdir=.hydra hydra.verbose=mine")
    assert Path.cwd() == start
    assert Path(place, "qkdjax.log").read_text().endswith(f"in {start / place}\n")
    assert "fiber='high'" in yaml.safe_load(Path(place, ".hydra/overrides.yaml").read_text())
    assert (
        yaml.safe_load(cli(f"--cfg job +experiment=check design={place}/.hydra/config.yaml -p fiber.name"))
        == "high"
    )


def test_flags_and_keys_without_effect(cli):
    assert "alpha: 0.3" in cli(
        """--cfg job 'fiber.alpha=${oc.decode:"0.3"}' "qkd.name=${oc.select:no,'dv'}" """
    )
    assert cli("--run --cfg hydra --resolve -p hydra.run hydra.run.dir=${fiber.name}") == "dir: medium\n"
    assert "launcher" in yaml.safe_load(cli("--cfg all --resolve hydra/launcher=basic"))["hydra"]
    assert "hydra.help has no effect" in cli(f"{CHECK} hydra.help.header=x")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("-cp my", "Use --config-dir"),
        ("--info", "Use --cfg all"),
        ("-p fiber", "Add --cfg"),
        ("--cfg job -p fibre", "Did you mean fiber?"),
        ("hydra.job.env_copy=[PATH]", "hydra.job.env_copy: this is not supported"),
        ("hydra.job.env_copy=[NOT_SET_ANYWHERE]", "hydra.job.env_copy: this is not supported"),
    ],
)
def test_what_is_refused(cli, line, message):
    assert message in cli(line, 2)
