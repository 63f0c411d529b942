"""A design as study keys, and as a YAML file that any experiment can run."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import yaml

from qkdjax.core import config
from qkdjax.design.options import BUFFER
from qkdjax.design.sizing.space import Space, Vector, given_design
from qkdjax.study import Config, Study

_HEADER = "# @package _global_\n# A design from the {} experiment, with the assumptions it was made for.\n"


def rounded(space: Space, design: Vector) -> Vector:
    """Round to six digits, which are finer than a search, and turn 4999999.99… back into its bound."""
    return np.where(space.free, [float(f"{value:.6g}") for value in design], design)


def design_keys(study: Study, space: Space, design: Vector) -> dict[str, Any]:
    """Return the keys that give the study this design."""
    parts = space.split(design)
    keys: dict[str, Any] = {}
    for name in BUFFER:
        values = getattr(parts, name)
        is_open = ~getattr(study.topology, name).known  # a site table overrides the key
        is_as_given = np.array_equal(values, getattr(space.split(given_design(study)), name))
        if not is_open.any() or (is_as_given and not getattr(space.split(space.free), name).any()):
            continue
        if np.ptp(values[is_open]) == 0:
            keys[f"buffer.{name}"] = float(values[is_open][0])
        else:
            keys[f"buffer.{name}"] = dict(zip(study.pools, values.tolist(), strict=True))
    for name, value in zip(study.params.traffic.classes, parts.refresh_hz.tolist(), strict=True):
        keys[f"traffic.classes.{name}.refresh_hz"] = value
    return keys


def design_file(designed: Study, experiment: str, *, names_model: bool = False) -> str:
    """Return the design, and every other key that is not at its default. The solver and the run stay open.

    With `names_model` it also states the script and the peers, for which `+experiment=plan` has other
    defaults than the study.
    """
    resolved = designed.config
    defaults = config.to_mapping(Config())
    for field in dataclasses.fields(Config):
        if "options" in field.metadata:
            name = resolved[field.name]["name"]
            chosen = config.to_mapping(field.metadata["options"][name]())
            defaults[field.name] = chosen | {"name": defaults[field.name]["name"]}
    system = {name: value for name, value in resolved.items() if name not in ("run", "solver")}
    keys = _changed(system, defaults)
    network = {name: resolved["network"][name] for name in ("name", "trusted")} | keys.get("network", {})
    classes = keys.setdefault("traffic", {}).setdefault("classes", {})
    for name, traffic_class in designed.params.traffic.classes.items():
        classes.setdefault(name, {})["refresh_hz"] = float(traffic_class.refresh_hz)
    if names_model:
        keys["traffic"]["peers"] = resolved["traffic"]["peers"]
        keys["disturbances"] = {"name": resolved["disturbances"]["name"]} | keys.get("disturbances", {})
    keys = {"network": None} | keys | {"network": network, "buffer": resolved["buffer"]}
    return _HEADER.format(experiment) + yaml.dump(keys, Dumper=_Dumper, sort_keys=False, allow_unicode=True)


def _changed(resolved: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    changed = {}
    for name, value in resolved.items():
        if name not in defaults or value != defaults[name]:
            nested = isinstance(value, Mapping) and isinstance(defaults.get(name), Mapping)
            changed[name] = _changed(value, defaults[name]) if nested else value
    return changed


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True

    def resolve(self, kind: Any, value: Any, implicit: Any) -> Any:
        """Text with `${` gets the tag `!!str`, or the command line would take it for a reference to a key."""
        return None if kind is yaml.ScalarNode and "${" in value else super().resolve(kind, value, implicit)


def _text(dumper: yaml.SafeDumper, text: str) -> yaml.Node:
    """YAML readers disagree on whether a name such as 1e3 is a number, so quote all but plain words."""
    return dumper.represent_scalar("tag:yaml.org,2002:str", text, style=None if text.isidentifier() else '"')


def _items(dumper: yaml.SafeDumper, items: list[Any]) -> yaml.Node:
    nested = any(isinstance(item, list | dict) for item in items)
    return dumper.represent_sequence("tag:yaml.org,2002:seq", items, flow_style=not nested)


def _fields(dumper: yaml.SafeDumper, fields: dict[str, Any]) -> yaml.Node:
    """An entry of `network.build` stands on one line."""
    return dumper.represent_mapping(
        "tag:yaml.org,2002:map", fields, flow_style={"from", "to"} <= fields.keys()
    )


_Dumper.add_representer(str, _text)
_Dumper.add_representer(list, _items)
_Dumper.add_representer(dict, _fields)
