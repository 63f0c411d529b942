"""How a result was run: its keys, and which of them differ from the defaults."""

import json
from collections.abc import Mapping
from typing import Any

from qkdjax.core import config
from qkdjax.core.errors import InputError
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
