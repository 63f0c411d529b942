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


def pins() -> list[str]:
    """`name==version` for each `name>=version`, the extras' included."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    groups = [project["dependencies"], *project["optional-dependencies"].values()]
    bounds = (re.match(r"([\w.-]+)(?:\[.*\])?>=([\w.]+)", line) for group in groups for line in group)
    return sorted({f"{bound[1]}=={bound[2]}" for bound in bounds if bound})


def run_tests(directory: Path, arguments: list[str]) -> int:
    """The exit status of pip, if it fails, or else of pytest."""
    venv.create(directory, with_pip=True)
    python = directory / ("Scripts" if os.name == "nt" else "bin") / "python"
    constraints = directory / "lowest.txt"
    constraints.write_text("\n".join(pins()), encoding="utf-8")
    install = [
        "install",
        "--quiet",
        "--no-compile",
        "--constraint",
        str(constraints),
        "--editable",
        ".[test]",
    ]
    failed = subprocess.call([python, "-m", "pip", *install], cwd=ROOT)
    return failed or subprocess.call([python, "-m", "pytest", *arguments], cwd=ROOT)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0], allow_abbrev=False)
    parser.add_argument("--venv", type=Path, help="keep the environment here, for the next run")
    options, arguments = parser.parse_known_args()
    with tempfile.TemporaryDirectory() as temporary:
        return run_tests((options.venv or Path(temporary)).resolve(), arguments)


if __name__ == "__main__":
    sys.exit(main())
