"""The help text and the wording of errors, which need neither Hydra nor a study."""

import difflib
import os
import re
import textwrap
from pathlib import Path

from qkdjax.core import shell
from qkdjax.core.errors import InputError
from qkdjax.studies.registry import EXPERIMENTS

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries the configs inside the package, and a checkout beside it.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f]")  # characters that a terminal would obey
_DEFAULTS = re.compile(r"- (\w+): (\w+)")  # a group and its option, in config.yaml
_LONGEST_REASON = 1200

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
  python -m qkdjax +experiment=grid {axes}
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
    """Return what `--help` prints."""
    experiments = [_row(name, experiment.question) for name, experiment in EXPERIMENTS.items()]
    groups = [_row(f"{group}=", ", ".join(options)) for group, options in _options_by_group().items()]
    return _TEXT.format(
        experiments="\n".join(experiments),
        groups="\n".join(groups),
        axes=shell.quoted("grid.axes={fiber.alpha:[0.2,0.25]}"),
    )


def hint(words: list[str]) -> str:
    """Return the closing sentence of an error about arguments that are neither flags nor `key=value`."""
    first = words[0] if words else ""
    following = words[1] if len(words) > 1 else ""
    name, equals, value = first.lstrip("-").partition("=")
    meant = _arguments_by_word()
    groups = {path.parent.name for path in CONF.glob("*/*.yaml")}
    looks_like_key = name in groups or "." in name or "_" in name
    if first.startswith("--") and name not in meant and looks_like_key:
        key = "+experiment" if name == "experiment" else name
        return f"Did you mean {key}={value or following or 'VALUE'}?"
    if not equals:
        if name.endswith((".yaml", ".yml")):
            return f"Did you mean design={first}?"
        if name.endswith((".csv", ".xlsx")) or (Path(name).suffix and os.path.isfile(name)):
            return f"Did you mean network.file={first}?"
    close = difflib.get_close_matches(name.lower(), meant, n=1, cutoff=0.75)
    if close:
        return f"Did you mean {meant[close[0]]}?"
    return "See --help."


def reason(error: BaseException) -> str:
    """Say in one line why a run failed."""
    said = " ".join(str(error).split())
    if isinstance(error, InputError):
        if len(said) >= _LONGEST_REASON:
            said = f"{said[:600]} … {said[-400:]}"  # the start names the key, and the end gives the fix
        return CONTROLS.sub("?", said)
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in said:
        return "Out of memory. Lower run.memory_mb, or run fewer jobs at once."
    return f"Unexpected {type(error).__name__}: {said:.300} (HYDRA_FULL_ERROR=1 shows where)."


def _options_by_group() -> dict[str, list[str]]:
    """Return the options that each group has files for, with a star after the default."""
    defaults = set(_DEFAULTS.findall((CONF / "config.yaml").read_text(encoding="utf-8")))
    groups: dict[str, list[str]] = {}
    for path in sorted(CONF.rglob("*.yaml")):
        group = path.parent.relative_to(CONF).as_posix()
        if group in (".", "experiment"):
            continue
        is_default = (group, path.stem) in defaults or path.stem == "default"
        groups.setdefault(group, []).append(f"{path.stem}*" if is_default else path.stem)
    return groups


def _arguments_by_word() -> dict[str, str]:
    """Return the argument that each bare word may stand for, such as `network=metro` for `metro`."""
    meant = {flag: f"--{flag}" for flag in re.findall(r"--([\w-]+)", _TEXT + " --help")}
    for path in sorted(CONF.glob("*/*.yaml")):
        if path.stem not in ("default", "none"):
            meant[path.stem] = f"{path.parent.name}={path.stem}"
    for experiment in EXPERIMENTS:
        meant[experiment] = f"+experiment={experiment}"
    meant["sweep"] = "-m"
    return meant


def _row(name: str, about: str) -> str:
    """Lay out one entry of the help in two columns."""
    return textwrap.fill(about, 80, initial_indent=f"  {name:<19} ", subsequent_indent=" " * 22)
