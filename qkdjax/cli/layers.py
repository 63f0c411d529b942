"""Collect the keys that YAML files, a design and the command line set for one job.

They are merged by the rules of `core.merge`, as in Python, and not by Hydra, whose merge knows no
declarations: it wants `+` before some keys, and merges a new `grid.axes` into the old one. This module only
decides which keys of a *file* are left out, because a later layer chooses another option than the file's.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from qkdjax.core import config, merge
from qkdjax.core.declare import Section
from qkdjax.core.merge import Change
from qkdjax.studies.registry import Experiment
from qkdjax.study import Config

# The groups of keys that have options, such as `qkd`, by name.
VARIANTS = {field.name: field for field in dataclasses.fields(Config) if "options" in field.metadata}


def options_of(group: str) -> Mapping[str, Any]:
    """Return the functions that make the built-in options of a group, by name."""
    return VARIANTS[group].metadata["options"]


class Layers:
    """The keys of one job so far. `tree` holds, nested, those that were set; their values are not checked."""

    def __init__(self, experiment: Experiment) -> None:
        self.tree: merge.Tree = {}
        self._experiment = experiment
        self._defaults = Config()

    def lay_file(self, content: Mapping[str, Any]) -> None:
        """Lay the keys of a file over those so far."""
        changes = []
        for key, value in merge.in_order(content).items():
            # A heading whose keys are all commented out reads as null.
            if value is not None or not self._is_section(key):
                changes.append(Change(key, value))
        self.lay(changes)

    def lay(self, changes: Sequence[Change]) -> None:
        """Lay one layer of changes, such as the command line's, over the keys so far."""
        for change in changes:
            self._drop_keys_of_other_option(change)
        for change in changes:
            merge.apply(self.tree, self._parent(change.key), change)

    def give_way_to_option(self, group: str, option: str) -> None:
        """Drop the keys of a design file that would hide `group=option` on the command line.

        These are the keys in which that option differs from the default, as `fiber.alpha` for `fiber=high`.
        Nothing is dropped if the design names an option itself, or if `option` is not built in.
        """
        given = self.tree.get(group, {})
        if option not in options_of(group) or "name" in given:
            return
        usual = config.to_mapping(getattr(self._defaults, group))
        chosen = config.to_mapping(options_of(group)[option]())
        for key in usual.keys() & chosen.keys():
            if usual[key] != chosen[key]:
                given.pop(key, None)

    def with_defaults(self) -> dict[str, Any]:
        """Return every key with its value, for interpolations to refer to."""
        chosen = {}
        for group in VARIANTS:
            # A missing or malformed name matches no option, which leaves the group at its default.
            option = str(self.tree.get(group, {}).get("name"))
            if option in options_of(group):
                chosen[group] = options_of(group)[option]()
        defaults = config.to_mapping(Config(**chosen))
        for name, section in self._experiment.sections().items():
            defaults[name] = config.to_mapping(section)
        return merge.deep_union(defaults, self.tree)

    def _drop_keys_of_other_option(self, change: Change) -> None:
        """Drop a group's keys so far if they were set for another option than `change` names."""
        # The options of the traffic share every key and default, so its keys fit any of them.
        if change.key not in VARIANTS or change.key == "traffic" or change.removes:
            return
        earlier = self.tree.get(change.key, {}).get("name")
        chosen = change.value.get("name", earlier) if isinstance(change.value, Mapping) else change.value
        if earlier is not None and chosen != earlier:
            del self.tree[change.key]

    def _parent(self, key: str) -> merge.Parent:
        """Return what declares `key`. Only its own keys wait for the experiment, which is slow to import."""
        if key.partition(".")[0] == self._experiment.name:
            return self._experiment.sections()
        return self._defaults

    def _is_section(self, key: str) -> bool:
        if key == self._experiment.name:
            return bool(self._experiment.sections())
        return isinstance(getattr(self._defaults, key, None), Section)
