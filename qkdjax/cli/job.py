"""One experiment on one study, as plain values that a run folder or another process can hold."""

import dataclasses
from collections.abc import Iterator
from typing import Any

from qkdjax.core import config, units
from qkdjax.studies.registry import EXPERIMENTS
from qkdjax.study import Config


@dataclasses.dataclass(frozen=True)
class Job:
    experiment: str
    config: dict[str, Any]
    options: dict[str, Any]

    @classmethod
    def stored_in(cls, record: dict[str, Any]) -> "Job":
        """The job of a folder. One that names no `run.start` was written when all buffers began full."""
        return cls(record["experiment"], record["config"], record["options"]).with_start("full")

    def with_start(self, start: str) -> "Job":
        """With this `run.start`, unless it has one."""
        run = {"start": start} | self.config.get("run", {})
        return dataclasses.replace(self, config=self.config | {"run": run})

    def resolved(self) -> "Job":
        """With every key checked and every default filled in. The network is not read yet."""
        settings, options = config.update(Config(), self.config, beside=self._own_keys()), {}
        for name, defaults in EXPERIMENTS[self.experiment].sections().items():
            options = config.to_mapping(config.update(defaults, self.options, name))
        return Job(self.experiment, config.to_mapping(settings), options)

    def _own_keys(self) -> Iterator[str]:
        """The experiment is slow to import, so only an unknown key asks for these."""
        for name, defaults in EXPERIMENTS[self.experiment].sections().items():
            yield from (key for key, _, _ in config.entries(defaults, name))

    def numbers(self, given: dict[str, Any]) -> dict[str, float]:
        """Of a resolved job: the number for each of the values `given` that carries a unit."""
        values = dict(config.dotted(self.keys()))
        stated = (key for key, value in given.items() if units.is_stated(value))
        return {key: values[key] for key in stated if isinstance(values.get(key), int | float)}

    def keys(self) -> dict[str, Any]:
        """As the command line names them."""
        return self.config | ({self.experiment: self.options} if self.options else {})
