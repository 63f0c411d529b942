"""One experiment on one study, as plain values that a run folder or another process can hold."""

import dataclasses
from typing import Any

from qkdjax.core import config
from qkdjax.studies.registry import experiment
from qkdjax.study import Config


@dataclasses.dataclass(frozen=True)
class Job:
    experiment: str
    config: dict[str, Any]
    options: dict[str, Any]

    def resolved(self) -> "Job":
        """With every key checked and every default filled in. The network is not read yet."""
        settings, declared = config.update(Config(), self.config), experiment(self.experiment)[1]
        options = (
            config.to_mapping(config.update(declared(), self.options, self.experiment)) if declared else {}
        )
        return Job(self.experiment, config.to_mapping(settings), options)

    def keys(self) -> dict[str, Any]:
        """As the command line names them."""
        return self.config | ({self.experiment: self.options} if self.options else {})
