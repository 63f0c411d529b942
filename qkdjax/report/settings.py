"""How a result was run: its keys, which of them differ from the defaults, and how to run on from it."""

import contextlib
import json
import re
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from qkdjax.core import config
from qkdjax.core.errors import InputError
from qkdjax.core.result import Result
from qkdjax.estimation import phrases
from qkdjax.report import folder
from qkdjax.study import Config


def changed(resolved: Mapping[str, Any]) -> list[tuple[str, str, str]]:
    """(key, value, default) of each changed key. `qkd=cv` counts once, not for each of its keys."""
    base = Config()
    defaults = dict(config.dotted(config.to_mapping(base)))
    for group, keys in resolved.items():
        if isinstance(keys, Mapping) and "name" in keys:
            try:
                chosen = config.update(base, {group: keys["name"]})
            except InputError:
                continue  # an option that needs a file has no defaults of its own
            usual = dict(config.dotted(config.to_mapping(getattr(chosen, group)), f"{group}."))
            defaults |= {key: value for key, value in usual.items() if key != f"{group}.name"}
            if group == "solver":
                defaults["run.seeds"] = chosen.solver.usual_seeds
    return [
        (key.removesuffix(".name"), written(value), written(defaults[key]) if key in defaults else "")
        for key, value in config.dotted(resolved)
        if key not in defaults or value != defaults[key]
    ]


def written(value: Any) -> str:
    """As on the command line."""
    if isinstance(value, float):
        return f"{value:.12g}"
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str)


def meanings() -> dict[str, str]:
    """What the keys of the default study mean."""
    return {
        key: declared.meaning.replace("`", "") if phrases.parameter(key) == key else phrases.parameter(key)
        for key, _, declared in config.entries(Config())
    }


def critical_targets(resolved: Mapping[str, Any]) -> list[float]:
    """The SLAs that `min_availability` answers to, lowest first."""
    classes = [keys for keys in resolved["traffic"]["classes"].values() if keys]
    critical = [keys for keys in classes if keys["critical"]]
    return sorted({keys["availability_target"] for keys in critical or classes})


def commands(result: Result, directory: Path) -> list[tuple[str, str]]:
    """What to run next, and why. Paths are absolute, so that the commands work from any folder."""
    directory, suggested = directory.resolve(), []
    if "design.yaml" in result.files and (design := directory / "design.yaml").is_file():
        path = design.as_posix()
        if not re.fullmatch(r"[\w/.:-]+", path, re.ASCII):  # Hydra reads any other only in quotes
            path = '"' + path.replace('"', '\\"') + '"'
        purpose = "Any experiment runs on this design. To compare it with PQC-only:"
        suggested.append((purpose, ["+experiment=sensitivity", f"design={path}"]))
    with contextlib.suppress(InputError):  # a result may be drawn in a folder that holds no run
        if "inputs" in folder.read_record(directory) and result.experiment != "sweep":
            purpose = "To try a key that this page names, add it as KEY=VALUE to:"
            suggested.append((purpose, ["--repeat", str(directory)]))
    return [(purpose, f"python -m qkdjax {shlex.join(words)}") for purpose, words in suggested]
