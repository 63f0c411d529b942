"""One experiment on one study, as plain values that a run folder or another process can hold."""

import dataclasses
from typing import Any

from qkdjax.core import config
from qkdjax.studies.registry import EXPERIMENTS
from qkdjax.study import Config


@dataclasses.dataclass(frozen=True)
class Job:
    experiment: str
    config: dict[str, Any]
    options: dict[str, Any]

    @classmethod
    def stored_in(cls, record: dict[str, Any]) -> "Job":
        return cls(record["experiment"], record["config"], record["options"])

    def resolved(self) -> "Job":
        """With every key checked and every default filled in. The network is not read yet."""
        settings, options = config.update(Config(), self.config), {}
        for name, defaults in EXPERIMENTS[self.experiment].sections().items():
            options = config.to_mapping(config.update(defaults, self.options, name))
        return Job(self.experiment, config.to_mapping(settings), options)

    def keys(self) -> dict[str, Any]:
        """As the command line names them."""
        return self.config | ({self.experiment: self.options} if self.options else {})
