"""The main job: every metric, its gradient in every parameter, and the levers ranked.

- `experiment` runs the job. Start there.
- `tables` and `trace` make its own tables.
- `verdict` says which architecture to choose. `flips` searches for the changes that would overturn that,
  along one `ray` for each parameter and direction, and `nearby` evaluates the points that the rays propose.
- `findings` puts the answer into sentences, which the three `*_findings` modules write.
"""

from qkdjax.studies.sensitivity.experiment import Options, sensitivity

__all__ = ["Options", "sensitivity"]
