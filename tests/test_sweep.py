"""Sweeps: the combined table, failed jobs, launchers, and resuming after a kill."""

# ruff: noqa: F811  (pytest finds the imported fixture by its name)

import os
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import jax
import pandas as pd
import pytest
from commandline import CHECK, GRID, NETWORK, cli, flowing, record, write  # noqa: F401

from qkdjax.cli import sweep
from qkdjax.report import folder, page

SWEEP = f"-m {GRID} buffer.phi=0.3,0.9"
posix = pytest.mark.skipif(os.name != "posix", reason="sends SIGKILL")


def serial(cli):
    cli(f"{SWEEP} hydra.sweep.dir=serial")
    return folder.load("serial").tables["sweep"]


def assert_same(table, expected):
    # Another process may have another count of devices, which changes the order of sums.
    pd.testing.assert_frame_equal(table, expected.reset_index(drop=True), rtol=1e-9, atol=1e-15)


def test_one_table_with_a_column_for_each_swept_key_and_the_failures(cli, monkeypatch):
    drawn = []
    monkeypatch.setattr(page, "draw", lambda result, directory: drawn.append(result) or [])
    line = f"-m {CHECK} fiber=low,high buffer.b_min=1e6,-1,9e9 hydra.sweep.dir=out".replace("--no-draw", "")
    shown = flowing(cli(line, 1))
    result = folder.load("out")
    table, jobs = result.tables["sweep"], result.tables["jobs"]
    assert list(table.columns[:4]) == ["fiber", "buffer.b_min", "job", "node"]
    assert table[["fiber", "job", "b_min"]].drop_duplicates().values.tolist() == [
        ["low", 0, 1e6],
        ["high", 3, 1e6],
    ]
    assert set(table["node"]) == {"001", "NA", "Zürich"}
    assert jobs["status"].tolist() == ["finished", "failed", "failed"] * 2
    assert "out of range" in jobs["reason"][1]
    assert "exceeds buffer.b_max" in jobs["reason"][2] == record("out/2")["reason"]
    assert all(reason in shown for reason in jobs["reason"])
    assert record("out")["status"] == "failed"
    assert drawn[-1].facts == result.facts == {"swept": ["fiber", "buffer.b_min"], "experiment": "check"}


def test_a_sweep_says_which_jobs_fail_the_check_of_the_key_network(cli):
    line = f"-m {CHECK} fiber.alpha=0.5 sla.scope=worst keys=pooled,pairwise traffic=default,session_keys"
    shown = flowing(cli(f"{line} hydra.sweep.dir=out"))
    assert folder.load("out").tables["jobs"]["key_check"].tolist() == ["failed", "passed"] * 2
    assert "4 of 4 check jobs finished; but the key network fails its check in jobs 0, 2." in shown
    assert [record("out/3")["config"][key]["name"] for key in ("keys", "traffic")] == [
        "pairwise",
        "session_keys",
    ]


def test_a_sweep_from_yaml_is_kept_and_repeats_from_its_folder(cli):
    write("other.csv", NETWORK.replace("60", "50"))
    params = "hydra:\n  mode: MULTIRUN\n  sweeper:\n    params:\n      fiber.alpha: 0.2,0.3\n"
    write("my/site/two.yaml", f"# @package _global_\n{params}")
    line = f"{CHECK} -cd my +site=two network.file=net.csv,other.csv".replace("network.file=net.csv ", "")
    cli(f"{line} hydra.sweep.dir=out")
    assert "this sweep, finished" in cli(f"{line} hydra.sweep.dir=out", 2)
    write("other.csv", NETWORK)
    assert "other keys or input files" in cli(f"{line} hydra.sweep.dir=out", 2)
    os.rename("out", "moved")
    cli("--repeat moved hydra.sweep.dir=again --no-draw")
    assert folder.load("again").tables["sweep"]["supply_bps"].nunique() > 9
    assert Path("again/sweep.csv").read_bytes() == Path("moved/sweep.csv").read_bytes()


def test_jobs_of_one_shape_compile_nothing_new(cli, caplog):
    cli(f"{GRID} buffer.phi=0.1")
    with jax.log_compiles():
        table = serial(cli)
    assert not [entry for entry in caplog.messages if entry.startswith("Compiling")]
    hybrid = (
        table.query("architecture == 'hybrid' and metric == 'unserved'").groupby("buffer.phi")["value"].sum()
    )
    assert hybrid[0.3] > hybrid[0.9]


@posix
@pytest.mark.parametrize(("launcher", "plugin"), [("parallel", "joblib"), ("submitit_local", "submitit")])
def test_launchers_give_the_serial_numbers_and_outlive_a_killed_job(cli, monkeypatch, launcher, plugin):
    pytest.importorskip(f"hydra_plugins.hydra_{plugin}_launcher")
    expected = serial(cli)

    def work(directory, draw, number):
        from qkdjax.cli import sweep

        if number == 0:
            os.kill(os.getpid(), signal.SIGKILL)
        sweep.work(directory, draw, number)

    with monkeypatch.context() as patched:
        patched.setattr(sweep, "work", work)
        cli(f"{SWEEP} hydra/launcher={launcher} hydra.sweep.dir=out", 1)
    result = folder.load("out")
    assert result.tables["jobs"]["status"].tolist() == ["failed", "finished"]
    assert result.tables["jobs"]["reason"][0].startswith("Its process")
    assert_same(result.tables["sweep"], expected.query("job > 0"))

    assert "Running 1 of 2 jobs" in cli("--resume out hydra/launcher=basic --no-draw")
    assert_same(folder.load("out").tables["sweep"], expected)


def test_the_slurm_presets_and_a_machine_without_slurm(cli, monkeypatch):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    shown = cli("--cfg hydra hydra/launcher=slurm_gpu hydra.launcher.partition=short")
    assert all(
        text in shown for text in ("SlurmLauncher", "gres: gpu:1", "cpus_per_task: 4", "partition: short")
    )
    monkeypatch.setenv("PATH", "")
    assert "login node" in cli(f"-m {CHECK} hydra/launcher=slurm", 2)


KILLER = """
import os, signal, sys
from qkdjax.cli.main import main
from qkdjax.cli.monitor import RunMonitor

checkpoint, names = RunMonitor.checkpoint, []
def killed_at_the_fourth(self, name, compute):
    names.append(name)
    if len(names) == 4:
        os.kill(os.getpid(), signal.SIGKILL)
    return checkpoint(self, name, compute)
RunMonitor.checkpoint = killed_at_the_fourth
main(sys.argv[1:])
"""


@posix
def test_a_killed_sweep_resumes_within_the_grid_it_was_at(cli):
    expected = serial(cli)
    arguments = shlex.split(f"{SWEEP} hydra.sweep.dir=out")
    assert subprocess.run([sys.executable, "-c", KILLER, *arguments], capture_output=True).returncode == -9
    first = record("out/0")
    assert [record(path)["status"] for path in ("out", "out/0", "out/1")] == [
        "running",
        "finished",
        "running",
    ]

    assert "Running 1 of 2 jobs" in cli("--resume out --no-draw")
    assert record("out/0") == first
    assert record("out/1")["pieces_reused"] == 1
    assert record("out")["status"] == "finished"
    assert_same(folder.load("out").tables["sweep"], expected)
