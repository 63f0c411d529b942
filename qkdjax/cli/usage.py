"""The help text and the wording of errors, which need neither Hydra nor a study."""

import difflib
import os
import re
import textwrap
from pathlib import Path

from qkdjax.core.errors import InputError
from qkdjax.studies.registry import EXPERIMENTS

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries the configs inside the package, and a checkout beside it.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f]")  # which a terminal would obey
_DEFAULTS = re.compile(r"- (\w+): (\w+)")

_TEXT = """\
Usage: python -m qkdjax [+experiment=NAME] [GROUP=OPTION ...] [KEY=VALUE ...]

Experiments:
{experiments}

Groups (* is the default):
{groups}

Examples:
  python -m qkdjax +experiment=check network.file=links.csv
  python -m qkdjax qkd=cv fiber.alpha=0.25 buffer.b_min=20Mbit run.seeds=512
  python -m qkdjax keys=pairwise traffic=session_keys sla.scope=worst
  python -m qkdjax +experiment=grid 'grid.axes={{fiber.alpha:[0.2,0.25]}}'
  python -m qkdjax -m network=metro,longhaul fiber.alpha=0.18,0.22,0.26

Options:
  design=FILE         Start from the keys in a YAML file, such as design.yaml
  hydra.run.dir=DIR   Where the results go (hydra.sweep.dir for a sweep)
  -m, --multirun      Sweep: run every combination of the listed values
  --cfg job           Print every key with its value, and run nothing
  --config-dir DIR    Also look for experiments and group options in DIR
  --no-draw           Write the tables only, without figures and report.html
  --resume DIR        Finish an interrupted run or sweep
  --repeat DIR        Run again from a folder's own config and input files
  --redraw DIR        Draw a finished folder again, without simulating
  --version"""


def text() -> str:
    chosen = set(_DEFAULTS.findall((CONF / "config.yaml").read_text(encoding="utf-8")))
    groups: dict[str, list[str]] = {}
    for path in sorted(CONF.rglob("*.yaml")):
        if (group := path.parent.relative_to(CONF).as_posix()) not in (".", "experiment"):
            mark = "*" if (group, path.stem) in chosen or path.stem == "default" else ""
            groups.setdefault(group, []).append(path.stem + mark)
    return _TEXT.format(
        experiments="\n".join(_row(name, experiment.question) for name, experiment in EXPERIMENTS.items()),
        groups="\n".join(_row(f"{group}=", ", ".join(options)) for group, options in groups.items()),
    )


def hint(words: list[str]) -> str:
    """The closing sentence of an error about arguments that are neither flags nor `key=value`."""
    first, following = [*words, "", ""][:2]
    name, equals, value = first.lstrip("-").partition("=")
    meant = {flag: f"--{flag}" for flag in re.findall(r"--([\w-]+)", _TEXT + " --help")}
    groups = {path.parent.name for path in CONF.glob("*/*.yaml")}
    for path in sorted(CONF.glob("*/*.yaml")):
        if path.stem not in ("default", "none"):
            meant[path.stem] = f"{path.parent.name}={path.stem}"
    meant |= {experiment: f"+experiment={experiment}" for experiment in EXPERIMENTS} | {"sweep": "-m"}
    if first.startswith("--") and name not in meant and (name in groups or {".", "_"} & set(name)):
        return f"Did you mean {'+' if name == 'experiment' else ''}{name}={value or following or 'VALUE'}?"
    if not equals and name.endswith((".yaml", ".yml")):
        return f"Did you mean design={first}?"
    if not equals and (name.endswith((".csv", ".xlsx")) or (Path(name).suffix and os.path.isfile(name))):
        return f"Did you mean network.file={first}?"
    close = difflib.get_close_matches(name.lower(), meant, n=1, cutoff=0.75)
    return f"Did you mean {meant[close[0]]}?" if close else "See --help."


def reason(error: BaseException) -> str:
    """Why a run failed, in one line."""
    said = " ".join(str(error).split())
    if isinstance(error, InputError):
        return CONTROLS.sub("?", said if len(said) < 1200 else f"{said[:600]} … {said[-400:]}")
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in said:
        return "Out of memory. Lower run.memory_mb, or run fewer jobs at once."
    return f"Unexpected {type(error).__name__}: {said:.300} (HYDRA_FULL_ERROR=1 shows where)."


def _row(name: str, about: str) -> str:
    return textwrap.fill(about, 80, initial_indent=f"  {name:<19} ", subsequent_indent=" " * 22)
