"""The wheel, built from the sdist without a network, runs outside the checkout."""

import os
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

import pytest

RUN = """
import runpy, qkdjax.cli.usage
print(qkdjax.cli.usage.CONF)
qkdjax.Study({"network": "longhaul"})
runpy.run_module("qkdjax", run_name="__main__")
"""


def test_the_wheel_holds_its_configs_and_data(tmp_path, monkeypatch):
    build = pytest.importorskip("hatchling.build")
    monkeypatch.chdir(Path(__file__).parents[1])
    sdist = tmp_path / build.build_sdist(str(tmp_path))
    with tarfile.open(sdist) as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path / sdist.name.removesuffix(".tar.gz"))
    with zipfile.ZipFile(tmp_path / build.build_wheel(str(tmp_path))) as wheel:
        wheel.extractall(site := tmp_path / "site")
    assert "qkdjax = qkdjax.cli.main:main" in next(site.glob("*.dist-info/entry_points.txt")).read_text()

    command = [sys.executable, "-c", RUN, "--cfg", "job", "+experiment=grid", "network=longhaul"]
    environment = os.environ | {"PYTHONPATH": str(site)}
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.startswith(f"{site.resolve() / 'qkdjax' / 'conf'}\nexperiment: grid\n")
    assert "name: longhaul" in done.stdout
