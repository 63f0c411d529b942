"""One experiment on one study, as plain values that a run folder or another process can hold."""

import dataclasses
from collections.abc import Iterator
from typing import Any

from qkdjax.core import config, units
from qkdjax.studies.registry import EXPERIMENTS
from qkdjax.study import Config


@dataclasses.dataclass(frozen=True)
class Job:
    """An experiment's name, the study's keys in `config`, and the experiment's own in `options`."""

    experiment: str
    config: dict[str, Any]
    options: dict[str, Any]

    @classmethod
    def stored_in(cls, record: dict[str, Any]) -> "Job":
        """Return the job of a folder, under the model that it was run with.

        One that names no `run.start` was written when buffers began full, and one that names no
        `traffic.peers` when traffic to a neighbour could take any link.
        """
        traffic = {"peers": "any"} | (record["config"].get("traffic") or {})
        keys = record["config"] | {"traffic": traffic}
        return cls(record["experiment"], keys, record["options"]).with_start("full")

    def with_start(self, start: str) -> "Job":
        """Return the job with this `run.start`, unless it names one."""
        run = {"start": start} | self.config.get("run", {})
        return dataclasses.replace(self, config=self.config | {"run": run})

    def resolved(self) -> "Job":
        """Return the job with every key checked and every default filled in. The network is not read yet."""
        settings = config.update(Config(), self.config, beside=self._option_keys())
        options = {}
        defaults = EXPERIMENTS[self.experiment].sections().get(self.experiment)
        if defaults is not None:
            options = config.to_mapping(config.update(defaults, self.options, self.experiment))
        return Job(self.experiment, config.to_mapping(settings), options)

    def numbers(self, given: dict[str, Any]) -> dict[str, float]:
        """Return this resolved job's number for each of the keys whose `given` value carries a unit."""
        values = dict(config.dotted(self.keys()))
        with_unit = [key for key, value in given.items() if units.is_stated(value)]
        return {key: values[key] for key in with_unit if isinstance(values.get(key), int | float)}

    def keys(self) -> dict[str, Any]:
        """Return all its keys, nested as the command line names them."""
        keys = dict(self.config)
        if self.options:
            keys[self.experiment] = self.options
        return keys

    def _option_keys(self) -> Iterator[str]:
        """Yield the experiment's own keys. It is slow to import, so this waits until a key is unknown."""
        for name, defaults in EXPERIMENTS[self.experiment].sections().items():
            for key, _, _ in config.entries(defaults, name):
                yield key
