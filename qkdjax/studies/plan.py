"""`+experiment=plan`: where to build.

This is the optimizer, free to choose the links and the traffic to protect.
"""

from typing import Any, ClassVar

from qkdjax.core import config
from qkdjax.core.declare import with_default
from qkdjax.core.result import Monitor, Result
from qkdjax.design import options as optimizer
from qkdjax.studies.optimize.experiment import optimized
from qkdjax.study import Study


class Options(optimizer.Options):
    """The keys `plan.*`, which are those of `optimize.*` with other defaults."""

    key: ClassVar[str] = "plan"
    variables: tuple[str, ...] = with_default(
        optimizer.Options, "variables", (*optimizer.BUFFER, "trusted", "links")
    )
    steps: int = with_default(optimizer.Options, "steps", 20)
    trusted_trials: int = with_default(optimizer.Options, "trusted_trials", 12)
    pareto_points: int = with_default(optimizer.Options, "pareto_points", 0)


def plan(study: Study, *, monitor: Monitor | None = None, **options: Any) -> Result:
    """Plan a QKD network on the study's fibre; `options` are the `plan.*` keys.

    The command line also sets `keys=pairwise`, `sla.scope=worst`, `disturbances=field` and
    `traffic.peers=linked`. In Python, give those to the study.
    """
    return optimized(study, config.update(Options(), options, "plan"), monitor or Monitor())
