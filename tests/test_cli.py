"""Single runs: what is shown and saved, and how a folder is repeated, resumed and redrawn."""

# ruff: noqa: F811  (pytest finds the imported fixture by its name)

import os
import re
import shutil
import subprocess
from pathlib import Path

import jax
import pandas as pd
import pytest
from commandline import CHECK, GRID, NETWORK, TINY, cli, flowing, record, write  # noqa: F401

from qkdjax import Study
from qkdjax.cli import lock, machine
from qkdjax.cli.answers import answers
from qkdjax.cli.monitor import RunMonitor
from qkdjax.core import compiled, digits, shell
from qkdjax.core.result import Findings, Result
from qkdjax.report import folder, page
from qkdjax.studies import check as check_study
from qkdjax.studies.answers import Answer
from qkdjax.studies.registry import EXPERIMENTS


def test_the_main_job(cli):
    shown = cli(f"{TINY} hydra.run.dir=out --no-draw")
    result, saved = folder.load("out"), record("out")
    lowest = result.tables["metrics"].query("metric == 'min_availability'")
    written = [digits.availability(*row).value for row in lowest[["value", "ci_low", "ci_high"]].to_numpy()]
    assert f"Mean site availability {' '.join(written)}" in flowing(shown)
    answer = Findings.of(result).summary
    more = f"have {len(result.findings) - len(answer)} more findings"
    assert all(
        text in flowing(shown) for text in ("α fiber.alpha 0.22 dB/km ", *answer, more, "Saved in out")
    )
    assert max(map(len, shown.splitlines())) <= 80
    assert [saved[key] for key in ("status", "experiment", "seed", "seeds")] == [
        "finished",
        "sensitivity",
        0,
        8,
    ]
    assert saved["device"]["count"] == jax.local_device_count()
    assert saved["started"] < saved["ended"]
    assert Study(saved["config"]).config == saved["config"]


def test_the_remedy_and_the_worst_site_come_before_any_lever(cli):
    write("net.csv", NETWORK.replace(",35", ",400").replace(",60", ",400"))
    shown = flowing(cli(f"{TINY} hydra.run.dir=out --no-draw"))
    first, remedy = folder.load("out").findings[:2]
    assert "fails its check" in first and "network.insert_trusted=true" in remedy
    assert shown.index(first) < shown.index(remedy) < min(map(shown.index, ("To cut Hybrid's", "% change")))
    assert re.search(r"Worst site \S+ Zürich Zürich .* hours down a year 4.4 8,760 ", shown)


def test_check_shows_what_was_read_and_never_as_markup(cli):
    write("net.csv", NETWORK.replace("NA", "[/bold]:smile:"))
    write("my/experiment/mine.yaml", "# für Zürich\nexperiment: check\n".encode("cp1252"))
    shown = flowing(cli(f"--config-dir my +experiment=mine {TINY} --no-draw"))
    assert "001 [/bold]:smile: 20.0" in shown
    assert "3 sites, 3 QKD links over 115.0 km" in shown
    assert "Read as Windows-1252" in shown


def test_no_result_is_overwritten(cli):
    for _ in range(2):
        cli(CHECK + " hydra.run.dir=r${now:%%}-${fiber.name}")
    assert record("r%-medium")["started"] < record("r%-medium-2")["started"]
    assert "holds a finished run" in cli(f"{CHECK} hydra.run.dir=r%-medium", 2)
    assert "cannot be written" in cli(f"{CHECK} hydra.run.dir=net.csv/out", 2)


@pytest.mark.parametrize("as_on_windows", [False, True])
def test_a_folder_in_use_is_refused(cli, monkeypatch, as_on_windows):
    if as_on_windows:
        monkeypatch.setattr(lock, "_CAN_LOCK_FOLDERS", False)
        monkeypatch.setattr(lock, "_lock_folder", None)
    assert not lock.in_use(Path("out")) and not Path("out").exists()
    with lock.held(Path("out")):
        assert lock.in_use(Path("out"))
        assert "in use by another run" in cli(f"{CHECK} hydra.run.dir=out", 2)
    cli(f"{CHECK} hydra.run.dir=out")


def test_suggested_commands_are_quoted_for_the_system(cli, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(check_study, "check", interrupt)
    for windows, quote in ((False, "'"), (True, '"')):
        monkeypatch.setattr(shell, "WINDOWS", windows)
        assert f"--resume {quote}my run{quote}" in cli(f"{CHECK} 'hydra.run.dir=my run'", 130)
        assert f" {quote}grid.axes=" in cli("--help")
    assert shell.command("--redraw", r"C:\runs\1") == r"python -m qkdjax --redraw C:\runs\1"
    assert shell.quoted("R&D") == '"R&D"'
    for word in ("C:\\my runs\\", 'design="a b"', 'a \\"b', ""):
        assert shell.quoted(word) == subprocess.list2cmdline([word])


def test_an_experiment_gives_its_own_answers(cli, monkeypatch):
    monkeypatch.setitem(EXPERIMENTS, "check", EXPERIMENTS["check"]._replace(answers_in=""))
    assert "The jobs" in cli(f"-m {CHECK} run.seed=0")
    monkeypatch.setattr(
        check_study, "headlines", lambda rows: {"Mine": {"sites": str(len(rows))}}, raising=False
    )
    assert re.search(r"Mine .*sites.* 0 3 ", flowing(cli(f"-m {CHECK} run.seed=0")))
    table = Answer("Mine", ["a"], [["1"]])
    monkeypatch.setattr(check_study, "answers", lambda result: [table], raising=False)
    assert list(answers(Result("check", {}))) == [table]


def test_a_moved_folder_repeats_without_its_inputs(cli):
    write("grid/buses.csv", "name\nA\nB\nC\n")
    write("grid/lines.csv", "name,bus0,bus1,length\n1,A,B,20\n2,B,C,35\n3,C,A,60\n")
    write("rates.csv", "loss_db,rate_bps\n0,1000000\n10,300000\n25,9000\n")
    cli(f"{CHECK} network.file=grid qkd=table qkd.file=rates.csv ~traffic.classes.m5 hydra.run.dir=out")
    shutil.rmtree("grid")
    os.remove("rates.csv")
    os.rename("out", "moved")
    cli("--repeat moved hydra.run.dir=again --no-draw")
    assert Path("again/margins.csv").read_bytes() == Path("moved/margins.csv").read_bytes()
    assert folder.load("again").findings == folder.load("moved").findings
    write(next(Path("moved").rglob("rates.csv")), "loss_db,rate_bps\n0,1\n10,0.1\n")
    assert "was changed" in cli("--repeat moved", 2)


def test_a_drawing_failure_loses_no_table_and_redraw_does_not_simulate(cli, monkeypatch):
    with monkeypatch.context() as broken:
        broken.setattr(page, "draw", lambda *_: 1 / 0)
        assert "--redraw out" in flowing(cli(f"+experiment=check {TINY} hydra.run.dir=out"))
    assert record("out")["status"] == "finished"
    monkeypatch.setattr(check_study, "check", None)
    assert "report.html" in cli("--redraw out")
    assert "Zürich" in Path("out/report.html").read_text(encoding="utf-8")


def test_a_crash_is_recorded_and_worded(cli, monkeypatch):
    monkeypatch.setattr(check_study, "check", lambda *_, **__: 1 / 0)
    assert cli(f"{CHECK} hydra.run.dir=out", 1).startswith("Error: Unexpected ZeroDivisionError")
    assert record("out")["status"] == "failed"
    assert "Traceback" in Path("out/error.log").read_text(encoding="utf-8")


def test_ctrl_c_and_resume_and_stale_checkpoints(cli, monkeypatch):
    checkpoint = RunMonitor.checkpoint

    def stop_after_one(self, name, compute):
        checkpoint(self, name, compute)
        raise KeyboardInterrupt

    cli(f"{GRID} hydra.run.dir=whole")
    with monkeypatch.context() as patched:
        patched.setattr(RunMonitor, "checkpoint", stop_after_one)
        assert "--resume cut" in cli(f"{GRID} hydra.run.dir=cut", 130)
    assert record("cut")["status"] == "interrupted"
    for name in ("keys", "file", "copy"):
        shutil.copytree("cut", name)

    assert "keeps this folder's keys" in cli("--resume cut run.seed=1", 2)
    cli("--resume cut --no-draw")
    assert record("cut")["pieces_reused"] == 1
    assert Path("cut/grid.csv").read_bytes() == Path("whole/grid.csv").read_bytes()
    assert not Path("cut/pieces").exists()

    cli(f"{GRID} hydra.run.dir=keys buffer.phi=0.9")
    write("net.csv", NETWORK.replace("60", "61"))
    cli(f"{GRID} hydra.run.dir=file")
    for name in ("keys", "file"):
        assert record(name)["pieces_reused"] == 0
        assert not pd.read_csv(f"{name}/grid.csv").equals(pd.read_csv("whole/grid.csv"))
    assert "the run's own copy was read" in flowing(cli("--resume copy --no-draw"))
    assert Path("copy/grid.csv").read_bytes() == Path("whole/grid.csv").read_bytes()


@pytest.mark.filterwarnings("default")
def test_devices_and_cache(tmp_path, monkeypatch):
    class Settings:
        def __init__(self, **values):
            unset = {"jax_num_cpu_devices": -1, "jax_compilation_cache_dir": None}
            self.values = unset | {"jax_enable_compilation_cache": True} | values

        def update(self, name, value):
            self.values[name] = value

    def configured(jobs=1, **values):
        with monkeypatch.context() as patched:
            patched.setattr(jax, "config", settings := Settings(**values))
            machine.configure(jobs)
        return settings.values

    monkeypatch.setattr(compiled, "keep_in", (kept := []).append)
    monkeypatch.setattr(machine, "usable_cores", lambda: 8)
    monkeypatch.delenv("XLA_FLAGS", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert [configured(jobs)["jax_num_cpu_devices"] for jobs in (1, 3, 20)] == [8, 2, 1]
    assert configured(jax_num_cpu_devices=3)["jax_num_cpu_devices"] == 3
    assert configured()["jax_compilation_cache_dir"] == str(tmp_path / "qkdjax" / "jax")
    assert configured(jax_compilation_cache_dir=str(tmp_path))["jax_compilation_cache_dir"] == str(tmp_path)
    assert kept.pop() == tmp_path / "qkdjax-programs"
    kept.clear()
    configured(jax_enable_compilation_cache=False)
    assert kept == []
    write(tmp_path / "file", "")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    assert configured()["jax_enable_compilation_cache"] is False
