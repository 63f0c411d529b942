"""The cheapest design that meets every class's availability target, judged on fresh seeds."""

from typing import Any

from qkdjax.core import config
from qkdjax.core.errors import InputError
from qkdjax.core.result import Monitor, Result
from qkdjax.design.options import Options
from qkdjax.studies.optimize.buffers import best_buffers
from qkdjax.studies.optimize.links import best_links
from qkdjax.study import Study


def optimize(study: Study, *, monitor: Monitor | None = None, **options: Any) -> Result:
    """Search for the cheapest design; `options` are the `optimize.*` keys.

    The search runs on other seeds than the study's. The study's own solver and seeds then judge the
    result, the best uniform design and the study's own design. `files["design.yaml"]` holds the result.
    """
    return optimized(study, config.update(Options(), options, "optimize"), monitor or Monitor())


def optimized(study: Study, options: Options, monitor: Monitor) -> Result:
    """Run the experiment that the `variables` of the options call for."""
    if study.seeds < 2 and study.is_random:
        raise InputError("run.seeds: one seed cannot show that a target is met. Give at least 2.")
    if options.plans:
        return best_links(study, options, monitor)
    return best_buffers(study, options, monitor)
