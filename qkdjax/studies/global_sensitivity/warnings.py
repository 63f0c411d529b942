"""The warnings of a global sensitivity analysis: about its inputs, its outputs, its seeds and its samples."""

import math

import numpy as np
import pandas as pd

from qkdjax.core.units import doubts
from qkdjax.estimation.caveats import levelled_pools, pqc_floor
from qkdjax.estimation.screen import Screen
from qkdjax.studies.global_sensitivity.distributions import Marginal
from qkdjax.studies.global_sensitivity.evaluation import Response
from qkdjax.studies.global_sensitivity.options import KEY, Options
from qkdjax.study import Study

_USUALLY_KEPT = 0.99  # of a distribution's probability; truncation that leaves less is worth a warning
_FEWEST_SAMPLES = 128  # with fewer, the bootstrap itself cannot be trusted
_WIDEST_HALF_WIDTH = 0.15  # of an index's interval


def input_warnings(study: Study, marginals: dict[str, Marginal]) -> list[str]:
    """Warn of doubtful distributions, of ignored settings, and of buffers that do not settle."""
    warnings = []
    for key, marginal in marginals.items():
        declaration = study.params.declaration(key)
        warnings += doubts(f"The median of {key}", marginal.quantile(np.array(0.5)), declaration)
        if marginal.kept < _USUALLY_KEPT and not marginal.has_own_truncation:
            warnings.append(
                f"{1 - marginal.kept:.0%} of the distribution of {key} lies outside {declaration.range}, "
                "and was cut off."
            )
    warnings += levelled_pools(study, marginals, "A sample")
    run = study.settings.run
    if run.precision is not None or run.budget_s is not None:
        warnings.append(
            "All points share one fixed set of seeds, so run.precision and run.budget_s add none. Set "
            f"{KEY}.seeds."
        )
    return warnings + Screen(study).settling.warnings()


def output_warnings(study: Study, responses: list[Response], options: Options) -> list[str]:
    """Warn of each output that is undefined somewhere, has no logarithm, or may only show PQC traffic."""
    warnings = []
    for response in responses:
        if not response.is_defined:
            warnings.append(undefined_warning(response))
        elif response.wants_logarithm and not response.is_constant and response.scale == "linear":
            warnings.append(
                f"{response.output.metric} is not above 0 at every point, so it is analysed without the "
                "logarithm."
            )
    for metric in options.metrics:
        warnings += pqc_floor(study, metric, f"{KEY}.metrics=[sla_ratio]")
    return warnings


def undefined_warning(response: Response) -> str:
    """Say at how many points an output is undefined."""
    share = 1 - np.isfinite(response.values).mean()
    return f"{response.output.metric} is undefined at {share:.1%} of the points, so it has no indices."


def seed_warnings(study: Study, seeds: int) -> list[str]:
    """Warn if the worst site is picked on `seeds` that are fewer than the study's own."""
    if study.params.sla.scope == "worst" and study.is_random and seeds < study.seeds:
        return [
            f"Each sample takes the worst site on only {seeds:,} seeds, which overstates its downtime and so "
            f"the chance of missing an SLA. Raise {KEY}.seeds until the answer holds."
        ]
    return []


def sample_warnings(indices: pd.DataFrame, samples: int) -> list[str]:
    """Warn if there are too few samples for the `indices` of `sobol.csv`, and say how many would do."""
    first_order_width = (indices["first_order_high"] - indices["first_order_low"]).max()
    total_width = (indices["total_high"] - indices["total_low"]).max()
    half_width = max(first_order_width, total_width) / 2
    if samples >= _FEWEST_SAMPLES and half_width <= _WIDEST_HALF_WIDTH:
        return []

    # An interval narrows with the square root of the number of samples, which must be a power of 2.
    needed = samples * max(half_width / _WIDEST_HALF_WIDTH, 1) ** 2
    enough = max(_FEWEST_SAMPLES, 2 ** math.ceil(math.log2(needed)))
    doubt = "the intervals cannot be trusted"
    if half_width > _WIDEST_HALF_WIDTH:
        doubt = f"an index is uncertain by ±{half_width:.2g}"
    return [f"{samples:,} samples are too few: {doubt}. Raise {KEY}.samples to {enough:,} or more."]
