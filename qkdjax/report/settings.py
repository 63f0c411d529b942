"""What the report says about how a result was run: its keys, and the commands that go on from it.

`resolved` is always a result's config: nested mappings, with a value for every key of the study.
"""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from qkdjax.core import config, shell
from qkdjax.core.errors import InputError
from qkdjax.core.result import Result
from qkdjax.estimation import phrases
from qkdjax.report import folder
from qkdjax.study import Config


class ChangedKey(NamedTuple):
    """A key that differs from its default, with both values as on the command line."""

    key: str
    value: str
    default: str  # empty if the default study has no such key


class Command(NamedTuple):
    """A command line to suggest, and the sentence that introduces it."""

    purpose: str
    line: str


def changed(resolved: Mapping[str, Any]) -> list[ChangedKey]:
    """Return the keys that differ from their defaults. `qkd=cv` counts once, not for each of its keys."""
    defaults = _defaults(resolved)
    changes = []
    for key, value in config.dotted(resolved):
        typed_key = key.removesuffix(".name")  # users type `qkd=cv` for `qkd.name`
        if key not in defaults:
            changes.append(ChangedKey(typed_key, written(value), ""))
        elif value != defaults[key]:
            changes.append(ChangedKey(typed_key, written(value), written(defaults[key])))
    return changes


def _defaults(resolved: Mapping[str, Any]) -> dict[str, Any]:
    """Return each dotted key's default, given the options, such as `qkd=cv`, that the run chose."""
    base = Config()
    defaults = dict(config.dotted(config.to_mapping(base)))
    for group, keys in resolved.items():
        if not isinstance(keys, Mapping) or "name" not in keys:
            continue
        try:
            chosen = config.update(base, {group: keys["name"]})
        except InputError:
            continue  # an option that needs a file has no defaults of its own
        option = config.to_mapping(getattr(chosen, group))
        for key, value in config.dotted(option, f"{group}."):
            if key != f"{group}.name":  # the choice itself is still a change
                defaults[key] = value
        if group == "solver":
            defaults["run.seeds"] = chosen.solver.usual_seeds
    return defaults


def written(value: Any) -> str:
    """Return a key's value as a user would type it on the command line."""
    if isinstance(value, float):
        return f"{value:.12g}"
    if isinstance(value, str):
        return value
    return json.dumps(value, ensure_ascii=False, default=str)


def meanings() -> dict[str, str]:
    """Return a few words on each key of the default study: its name, or else its declared meaning."""
    words = {}
    for key, _, declared in config.entries(Config()):
        name = phrases.parameter(key)
        if name == key:
            words[key] = declared.meaning.replace("`", "")
        else:
            words[key] = name
    return words


def sla_scope(resolved: Mapping[str, Any]) -> str:
    """Return `sla.scope`. A folder from a release without that key was judged by the mean over sites."""
    return str(resolved.get("sla", {}).get("scope", "mean"))


def judges_worst_site(resolved: Mapping[str, Any]) -> bool:
    """Tell whether an SLA had to hold at every site, as opposed to in the mean over sites."""
    return sla_scope(resolved) == "worst"


def critical_targets(resolved: Mapping[str, Any]) -> list[float]:
    """Return the SLAs that apply to `min_availability`, lowest first.

    They are the targets of the critical classes, or of all classes if none is critical.
    """
    classes = [keys for keys in resolved["traffic"]["classes"].values() if keys]
    critical = [keys for keys in classes if keys["critical"]]
    return sorted({keys["availability_target"] for keys in critical or classes})


def commands(result: Result, directory: Path) -> list[Command]:
    """Return what to run next. Paths are absolute, so that the commands work from any folder."""
    directory = directory.resolve()
    suggested = []
    design = directory / "design.yaml"
    if "design.yaml" in result.files and design.is_file():
        purpose = "Any experiment runs on this design. To compare it with PQC-only:"
        suggested.append(_command(purpose, ["+experiment=sensitivity", f"design={_hydra_path(design)}"]))
    if _has_input_copies(directory) and result.experiment != "sweep":
        purpose = "To try a key that this page names, add it as KEY=VALUE to:"
        suggested.append(_command(purpose, ["--repeat", str(directory)]))
    return suggested


def _command(purpose: str, arguments: list[str]) -> Command:
    return Command(purpose, shell.command(*arguments))


def _hydra_path(path: Path) -> str:
    """Return a path as the value of an override. Hydra reads any but the plainest only in quotes."""
    text = path.as_posix()
    if re.fullmatch(r"[\w/.:-]+", text, re.ASCII):
        return text
    escaped = text.replace('"', '\\"')
    return f'"{escaped}"'


def _has_input_copies(directory: Path) -> bool:
    """Tell whether the folder's record lists copies of the inputs, which `--repeat` needs."""
    try:
        return "inputs" in folder.read_record(directory)
    except InputError:  # a result may be drawn in a folder that holds no run
        return False
