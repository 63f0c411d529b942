"""Run the tests with every dependency at the lowest version that pyproject.toml allows.

    python scripts/lowest_bounds.py [--venv DIRECTORY] [pytest's arguments]

Use the oldest supported Python: the oldest releases have no wheels for newer ones.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
LOWER_BOUND = re.compile(r"(?P<name>[\w.-]+)(?:\[.*\])?>=(?P<version>[\w.]+)")  # as in jax[cuda12]>=0.10


def pins() -> list[str]:
    """Return `name==version` for each requirement `name>=version`, including those of the extras."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    requirements = list(project["dependencies"])
    for extra in project["optional-dependencies"].values():
        requirements += extra
    pinned = set()
    for requirement in requirements:
        bound = LOWER_BOUND.match(requirement)
        if bound:
            pinned.add(f"{bound['name']}=={bound['version']}")
    return sorted(pinned)


def run_tests(directory: Path, arguments: list[str]) -> int:
    """Install into `directory` and run pytest. Return pip's exit status if it fails, and else pytest's."""
    venv.create(directory, with_pip=True)
    python = directory / ("Scripts" if os.name == "nt" else "bin") / "python"
    constraints = directory / "lowest.txt"
    constraints.write_text("\n".join(pins()), encoding="utf-8")
    install = [str(python), "-m", "pip", "install", "--quiet", "--no-compile"]
    status = subprocess.call([*install, "--constraint", str(constraints), "--editable", ".[test]"], cwd=ROOT)
    if status != 0:
        return status
    return subprocess.call([python, "-m", "pytest", *arguments], cwd=ROOT)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0], allow_abbrev=False)
    parser.add_argument("--venv", type=Path, help="keep the environment here, for the next run")
    options, arguments = parser.parse_known_args()
    with tempfile.TemporaryDirectory() as temporary:
        return run_tests((options.venv or Path(temporary)).resolve(), arguments)


if __name__ == "__main__":
    sys.exit(main())
