"""Slurm sweeps against stand-ins for its commands, and the processes of launchers on this machine."""

# ruff: noqa: F811  (pytest finds the imported fixture by its name)

import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest
from commandline import CHECK, cli, flowing, record, write  # noqa: F401

from qkdjax.cli import cluster, lock, slurm, sweep
from qkdjax.report import folder

submitit = pytest.importorskip("submitit")
pytestmark = pytest.mark.skipif(os.name != "posix", reason="uses shell scripts and signals")

SLURM = f"-m {CHECK} hydra/launcher=slurm hydra.sweep.dir=out"
COMMANDS = {
    "srun": "",
    "sbatch": 'cat "$1" >> submitted; echo "Submitted batch job 7"',
    "scontrol": "echo 'MaxArraySize            = 5'",
    "scancel": 'echo "$@" >> cancelled',
    "squeue": "cat queue; if [ -e later ]; then mv later queue; fi",
}


@pytest.fixture
def commands(cli, monkeypatch):
    """A Slurm that runs nothing, and whose queue is the file `queue`, then the file `later`."""
    for name, script in COMMANDS.items():
        write(f"bin/{name}", f"#!/bin/sh\n{script}\n")
        Path("bin", name).chmod(0o755)
    write("queue", "")
    monkeypatch.setenv("PATH", f"{Path('bin').absolute()}{os.pathsep}{os.environ['PATH']}")
    sleep = time.sleep
    monkeypatch.setattr(slurm.time, "sleep", lambda seconds: sleep(0.001))


def submitted(option):
    lines = Path("submitted").read_text().splitlines()
    return [line.partition("=")[2] for line in lines if line.startswith(f"#SBATCH --{option}=")]


def test_each_way_to_end_names_its_cause_and_its_key(cli, commands):
    write("queue", "".join(f"7_{task}|PENDING|short|Priority\n" for task in range(5)))
    ends = [
        "TIMEOUT|short|TimeLimit",
        "OUT_OF_MEMORY|short|None",
        "PENDING|short|PartitionConfig",
        "NODE_FAIL||",
    ]
    write("later", "".join(f"7_{task}|{end}\n" for task, end in enumerate(ends)))
    assert "5 waiting (Priority)" in cli(f"{SLURM} run.seed=range(5)", 1)
    expected = ["timeout_min=120", "mem_gb=8", "cpus_per_task", "NODE_FAIL", "cancelled"]
    for words, reason in zip(expected, folder.load("out").tables["jobs"]["reason"], strict=True):
        assert words in reason
    assert Path("cancelled").read_text() == "7_2\n"
    assert slurm.Entry("PENDING", "short,long", "PartitionTimeLimit").remedy() is None


def test_arrays_fit_the_cluster_and_a_resume_changes_the_saved_launcher(cli, commands):
    keys = "hydra.launcher.partition=short hydra.job.name=mine +hydra.launcher.additional_parameters.nice=1"
    assert "Jobs 0, 1," in cli(f"{SLURM} run.seed=range(7) {keys}", 1)
    assert submitted("array") == ["0-4%5", "0-1%2"]
    for sign, minutes in (("", "120"), ("+", "180")):
        os.remove("submitted")
        keys = f"{sign}hydra.launcher.timeout_min={minutes} hydra.launcher.additional_parameters.nice=2"
        cli(f"--resume out --no-draw {keys} hydra.sweeper.max_batch_size=4", 1)
        assert submitted("array") == ["0-3%4", "0-2%3"]
        given = [
            submitted(option)[0] for option in ("time", "partition", "job-name", "nice", "cpus-per-task")
        ]
        assert given == [minutes, "short", "mine", "2", "4"]
    assert "Did you mean timeout_min?" in cli("--resume out hydra.launcher.timeout_mn=5", 2)
    assert "Integer" in cli("--resume out hydra.launcher.timeout_min=long", 2)
    cli("--resume out --no-draw ~hydra.launcher.partition", 1)
    assert "partition" not in record("out")["launcher"]


def test_a_resume_waits_for_the_jobs_of_a_killed_command(cli, commands):
    cli(f"{SLURM} run.seed=0,1", 1)
    write("out/.slurm-job", "7")
    write("queue", "7_0|RUNNING|short|None\n")
    write("later", "")
    shown = cli("--resume out --no-draw hydra/launcher=basic")
    assert shown.index("scancel 7") < shown.index("Running 2 of 2 jobs")


def test_a_time_out_is_no_fault_of_the_job(cli, monkeypatch):
    def out_of_time(*_):
        raise submitit.core.utils.UncompletedJobError("Job not requeued because: timed-out too many times.")

    def work(number):
        with lock.recorded(Path("job"), {"experiment": "check", "config": {}}):
            signal.raise_signal(signal.SIGUSR2)

    earlier = signal.signal(signal.SIGUSR2, out_of_time)
    try:
        assert cluster._Task(work)(0) == "TIMEOUT"
    finally:
        signal.signal(signal.SIGUSR2, earlier)
    assert record("job")["status"] == "interrupted"


def test_a_job_that_another_process_still_runs_is_waited_for(cli, monkeypatch):
    cli(f"-m {CHECK} run.seed=0 hydra.sweep.dir=out")
    finished, waiting = record("out/0"), threading.Event()
    monkeypatch.setattr(sweep.show, "say", lambda *_, **__: waiting.set())
    worker = threading.Thread(target=sweep.work, args=(Path("out"), False, 0))
    with lock.held(Path("out/0")):
        worker.start()
        assert waiting.wait(60)
        assert worker.is_alive()
    worker.join()
    assert record("out/0") == finished


def test_a_worker_ends_with_its_sweep():
    program = (
        "import sys, time; from qkdjax.cli import machine; machine.end_with(int(sys.argv[1])); time.sleep(99)"
    )
    with subprocess.Popen(["sleep", "99"]) as owner:
        owner.kill()
    ended = subprocess.run([sys.executable, "-c", program, str(owner.pid)], capture_output=True)
    assert (ended.returncode, ended.stderr) == (1, b"")
