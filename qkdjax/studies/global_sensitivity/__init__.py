"""Which uncertain parameters the answer owes its spread to."""

from qkdjax.studies.global_sensitivity.experiment import Options, global_sensitivity

__all__ = ["Options", "global_sensitivity"]
