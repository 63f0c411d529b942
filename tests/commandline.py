"""What the tests of the command line share: one tiny study, so that little is compiled."""

import json
import shlex
from pathlib import Path

import pytest

from qkdjax.cli import machine
from qkdjax.cli.main import main

NETWORK = "from,to,length_km\n001,NA,20\nNA,Zürich,35\nZürich,001,60\n"
TINY = "network.file=net.csv solver=event run.seeds=8 run.days=2 run.warmup_hours=1"
CHECK = f"+experiment=check {TINY} --no-draw"
# Two checkpoints, since a key that shapes the network is solved one value at a time.
GRID = f"+experiment=grid {TINY} --no-draw 'grid.axes={{fiber.alpha:[0.2,0.25],network.detour:[1,2]}}'"


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs a command in a folder that holds net.csv, checks its exit status, and gives what it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.setenv("JAX_NUM_CPU_DEVICES", "1")  # for the workers of launchers
    monkeypatch.delenv("HYDRA_FULL_ERROR", raising=False)
    monkeypatch.setattr(machine, "configure", lambda jobs=1: None)  # other tests share this JAX
    monkeypatch.setattr(machine, "spare_cores", lambda: 0)  # and the cores
    Path("net.csv").write_text(NETWORK, encoding="utf-8")

    def run(line, status=0):
        returned, printed = main(shlex.split(line)), capsys.readouterr()
        assert returned == status, printed.err + printed.out
        if status == 2:
            assert printed.err.startswith("Error: ")
            assert printed.err.count("\n") == 1
        return printed.err if status in (2, 130) else printed.out or printed.err

    return run


def record(directory):
    return json.loads(Path(directory, "run.json").read_text(encoding="utf-8"))


def write(path, content):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_bytes(content if isinstance(content, bytes) else content.encode())


def flowing(text):
    return " ".join(text.split())
