"""Folders that the first release wrote still load, redraw, repeat and resume, wherever they are moved."""

# ruff: noqa: F811  (pytest finds the imported fixture by its name)

import hashlib
import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from commandline import cli, record, write  # noqa: F401

import qkdjax
from qkdjax.cli.monitor import RunMonitor
from qkdjax.report import folder

STORED = Path(__file__).parent / "data" / "format-1"
# The columns that name a row, in the tables that have gained rows or whose order rounding decides.
KEYS = {
    "metrics": ["architecture", "metric", "class"],
    "gradients": ["architecture", "metric", "class", "parameter"],
    "levers": ["architecture", "metric", "parameter"],
}


def assert_repeats(repeated, stored):
    """Every stored row and column comes again. Further ones may join them."""
    for name, expected in stored.tables.items():
        table = repeated.tables[name].iloc[:, : len(expected.columns)]
        if name in KEYS:
            table = expected[KEYS[name]].merge(table, how="left", validate="one_to_one")[table.columns]
        expected = expected.replace("Capacity; buffers start full", "Capacity")  # no longer so by default
        if "elasticity" in expected:
            # A slope that is 0 in theory, as QKD-only's in b_min, is left with rounding of either sign.
            rounding = expected["elasticity"].abs().between(0, 1e-8, inclusive="neither")
            assert not (table["elasticity"][rounding].abs() > 1e-8).any()
            table, expected = table[~rounding], expected[~rounding]
        # The solver sums in float32, in an order that depends on the machine.
        pd.testing.assert_frame_equal(table, expected, rtol=1e-4, atol=1e-12, obj=name)


@pytest.mark.parametrize("name", ["run", "sweep", "sweep/0"])
def test_a_stored_folder_loads_whole(name):
    result, saved = qkdjax.load(STORED / name), record(STORED / name)
    assert set(result.tables) == {path.stem for path in (STORED / name).glob("*.csv")}
    for table, frame in result.tables.items():
        text = (STORED / name / f"{table}.csv").read_text(encoding="utf-8")
        assert frame.to_csv(index=False, lineterminator="\n") == text
    for field in ("experiment", "findings", "warnings", "config"):
        assert getattr(result, field) == saved[field]
    assert result.facts.keys() == saved["facts"].keys()


@pytest.mark.parametrize(("name", "title"), [("run", "Which architecture"), ("sweep", "Runs compared")])
def test_a_stored_folder_redraws(cli, name, title):
    shutil.copytree(STORED / name, "moved")
    cli("--redraw moved")
    assert title in Path("moved/report.html").read_text(encoding="utf-8")
    assert list(Path("moved/figures").glob("*.png"))


@pytest.mark.parametrize("name", ["run", "sweep"])
def test_a_stored_folder_repeats(cli, name):
    shutil.copytree(STORED / name, "moved")
    cli(f"--repeat moved hydra.{name}.dir=again --no-draw")
    assert_repeats(qkdjax.load("again"), qkdjax.load("moved"))


def test_an_unfinished_folder_resumes_without_reading_its_older_checkpoint(cli, monkeypatch):
    # As on the machine that began the run: the input is in place, and no package has another version.
    shutil.copytree(STORED / "unfinished", "cut")
    text = Path("cut/run.json").read_text(encoding="utf-8")
    write("cut/run.json", text.replace('"/study/net.csv"', json.dumps(str(Path("net.csv").absolute()))))
    saved = record("cut")
    job = {key: saved[key] for key in ("experiment", "config", "options")}
    released = json.dumps([job, saved["inputs"], folder.versions(), False])
    (stored,) = Path("cut/pieces").iterdir()
    older = stored.rename(stored.with_name(hashlib.sha256(released.encode()).hexdigest()[:32]))
    (archive,), checkpoint = older.iterdir(), RunMonitor.checkpoint

    def offer_the_older_one(self, name, compute):  # its name held the input's path too
        write(older / f"{name}.npz", archive.read_bytes())
        return checkpoint(self, name, compute)

    monkeypatch.setattr(RunMonitor, "checkpoint", offer_the_older_one)
    assert "own copy" not in cli("--resume cut --no-draw")
    assert record("cut")["pieces_reused"] == 0
    assert not Path("cut/pieces").exists()
    assert_repeats(qkdjax.load("cut"), qkdjax.load(STORED / "sweep" / "0"))
