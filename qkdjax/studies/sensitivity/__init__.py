"""The main job: every metric, its gradient in every parameter, and the levers ranked."""

from qkdjax.studies.sensitivity.experiment import Options, sensitivity

__all__ = ["Options", "sensitivity"]
