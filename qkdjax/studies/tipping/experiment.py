"""Run a tipping search: find the value at which a metric crosses its target, or two architectures break even.

The search comes first. The sensitivities, the boundary and the confirmation then start from its root.
"""

from typing import Any

import pandas as pd

from qkdjax.core import config
from qkdjax.core.result import Monitor, Result
from qkdjax.estimation.batch_means import group_count
from qkdjax.estimation.caveats import sla_levels
from qkdjax.estimation.estimate import with_fixed_seeds
from qkdjax.estimation.keycheck import KeyCheck
from qkdjax.estimation.reuse import Simulations
from qkdjax.model.params import enters_simulation
from qkdjax.studies.tipping.boundary import boundary_table
from qkdjax.studies.tipping.findings import findings
from qkdjax.studies.tipping.locate import Root, locate
from qkdjax.studies.tipping.question import Question, read_question
from qkdjax.studies.tipping.ranges import Range
from qkdjax.studies.tipping.residual import Residual
from qkdjax.studies.tipping.slas import root_sla_table
from qkdjax.studies.tipping.surprises import explain_surprise
from qkdjax.studies.tipping.tables import (
    answer_table,
    brackets_table,
    confirmation_table,
    effort_table,
    evaluations_table,
    sensitivity_table,
)
from qkdjax.studies.tipping.warnings import search_warnings
from qkdjax.study import Study

_USUAL_NEWTON_STEPS = 3  # to close in on one root; it only paces the progress bar


def tipping(study: Study, *, monitor: Monitor | None = None, **options: Any) -> Result:
    """Find a tipping point, or say why there is none; `options` are the `tipping.*` keys.

    With none, it finds the highest attenuation at which Hybrid keeps an availability of 0.999.
    `target="sla"` finds where the first of the study's own SLAs fails instead.
    `search` names a ready-made search, and `along` a second key along which to trace a boundary.
    """
    monitor = monitor or Monitor()
    question = read_question(study, options)
    study, seed_warnings = with_fixed_seeds(question.study, monitor)
    simulations = Simulations(monitor, _expected_simulations(question), _group_count(study, question))
    residual = Residual(study, question, simulations)

    root = locate(residual, study)
    tables = _follow_up(residual, root)
    simulations.finish()

    warnings = [*question.warnings, *seed_warnings, *search_warnings(residual, root)]
    result = Result("tipping", tables, [], warnings, _facts(study, question), config=question.study.config)
    surprises = explain_surprise(study, question, root, tables, monitor)
    return KeyCheck(study).applied(findings(question, root, tables, surprises).put_in(result))


def _follow_up(residual: Residual, root: Root) -> dict[str, pd.DataFrame]:
    """Run the stages that follow the search, and return every table."""
    question = residual.question
    reading = root.reading
    tables = {"tipping": answer_table(question, root)}
    if root.brackets:
        tables["brackets"] = brackets_table(root)
    if reading is not None:
        tables["root_sla"] = root_sla_table(residual, reading)
    if reading is not None and question.other_keys:
        residual.stage = "sensitivities"
        tables["root_sensitivity"] = sensitivity_table(residual, root)
    if question.along:
        residual.stage = "boundary"
        tables["boundary"] = boundary_table(residual, question.along, root)
    if reading is not None and question.options.confirm and reading.study.is_random:
        residual.stage = "confirmation"
        tables["confirmation"] = confirmation_table(residual, root)
    tables["evaluations"] = evaluations_table(residual)
    tables["effort"] = effort_table(residual)
    return tables


def _group_count(study: Study, question: Question) -> int:
    """Return the number of groups of seeds for every simulation of the search.

    Gradients may leave room for fewer groups, and all readings must have the same to be paired.
    """
    leaves = study.params.leaves()
    needs_gradients = any(key in leaves and enters_simulation(key) for key in question.slope_keys)
    return group_count(study, gradients=needs_gradients)


def _expected_simulations(question: Question) -> int:
    """Estimate how many simulations the whole experiment takes, for the progress bar."""
    options = question.options
    searches_by_simulating = _needs_simulating(question.parameter)
    count = 1
    if searches_by_simulating:
        count = options.scan + _USUAL_NEWTON_STEPS
    if options.confirm:
        count += 1
    if question.along and searches_by_simulating:
        count += _USUAL_NEWTON_STEPS * options.along_points
    elif question.along and _needs_simulating(question.along):
        count += options.along_points
    return count


def _needs_simulating(varied: Range) -> bool:
    """Return whether each value of the key is expected to need a simulation of its own."""
    return not varied.declaration.leaf or enters_simulation(varied.key)


def _facts(study: Study, question: Question) -> dict[str, Any]:
    """Return what the report needs to know beside the tables."""
    return {
        "options": config.to_mapping(question.options),
        "parameter": _range_facts(question.parameter),
        "along": _range_facts(question.along) if question.along else None,
        "sla_levels": sla_levels(study.params, question.metric, question.options.traffic_class),
        "seeds": study.seeds,
        "notes": list(study.notes),
    }


def _range_facts(varied: Range) -> dict[str, Any]:
    return {
        "key": varied.key,
        "unit": varied.declaration.unit,
        "own": varied.own,
        "bounds": [varied.low, varied.high],
        "log": varied.log,
    }
