"""Run a grid: metrics over every combination of some parameters' values, on common random numbers."""

from collections import Counter
from typing import Any

from qkdjax.core import config
from qkdjax.core.result import Monitor, Result
from qkdjax.economics.metrics import metric_columns, position
from qkdjax.estimation import surprises
from qkdjax.estimation.caveats import scope_sentence, sla_levels
from qkdjax.estimation.keycheck import KeyCheck
from qkdjax.estimation.unseen import too_few_seeds
from qkdjax.studies.grid.axes import Axis, paper_axes, read_axes
from qkdjax.studies.grid.evaluation import solve_slices, split_axes
from qkdjax.studies.grid.findings import findings
from qkdjax.studies.grid.options import Options, read_gradient_keys
from qkdjax.studies.grid.tables import joined_tables, sla_verdicts, slice_tables
from qkdjax.studies.grid.warnings import input_warnings, slice_warnings
from qkdjax.study import Study


def grid(study: Study, *, monitor: Monitor | None = None, **options: Any) -> Result:
    """Evaluate a grid; `options` are the `grid.*` keys.

    Points are solved together. A numeric key that shapes the network or the
    timeline, such as `network.intertie_km`, gets one such solve for each of its values.
    """
    chosen = config.update(Options(), options, "grid")
    declared = {key: declaration for key, _, declaration in config.entries(study.settings)}
    given_axes = paper_axes(study) if chosen.axes is None else chosen.axes
    axes = read_axes(given_axes, "grid.axes", declared)
    # This refuses a class that the metric does not have.
    position(metric_columns(study.params), chosen.metric, chosen.architecture, chosen.traffic_class)
    split = split_axes(study, axes)
    gradient_keys = read_gradient_keys(chosen.gradients, axes, study.params)

    warnings = input_warnings(study, axes, declared, chosen.metric)
    tables_by_slice = []
    seeds_by_slice = []  # they may differ with `run.precision` or `run.budget_s`
    verdicts: Counter[str] = Counter()
    for part in solve_slices(study, split, gradient_keys, monitor):
        tables_by_slice.append(slice_tables(part, chosen, with_gradients=bool(gradient_keys)))
        warnings += slice_warnings(part, split.inner)
        seeds_by_slice.append(part.estimate.seeds)
        verdicts.update(sla_verdicts(part, chosen))
    tables = joined_tables(tables_by_slice, list(axes))
    fewest_seeds = min(seeds_by_slice)

    if verdicts["undecided"]:
        advice = too_few_seeds(study, fewest_seeds)
        if advice:
            warnings.append(advice)
    distinct_warnings = list(dict.fromkeys(warnings))

    units = {key: declared[key].unit for key in axes}
    subject = surprises.Subject(chosen.architecture, chosen.metric, chosen.traffic_class)
    sentences = [
        *findings(tables["grid"], units, verdicts, chosen),
        scope_sentence(study.params),
        *surprises.in_grid(study, tables["grid"], list(axes), subject, monitor),
    ]
    facts = _facts(study, chosen, axes, units, fewest_seeds)
    result = Result("grid", tables, sentences, distinct_warnings, facts, config=study.config)
    return KeyCheck(study).applied(result)


def _facts(
    study: Study, options: Options, axes: dict[str, Axis], units: dict[str, str], seeds: int
) -> dict[str, Any]:
    """Return what the report needs to know beside the tables."""
    return {
        "axes": [{"key": key, "unit": units[key], "scale": axis.scale} for key, axis in axes.items()],
        "options": config.to_mapping(options),
        "sla_levels": {
            "min_availability": sla_levels(study.params, "min_availability"),
            options.metric: sla_levels(study.params, options.metric, options.traffic_class),
        },
        "seeds": seeds,
        "notes": list(study.notes),
    }
