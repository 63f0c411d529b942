"""Run a global sensitivity analysis: Sobol indices and derivative-based measures of some metrics."""

from typing import Any

import numpy as np

from qkdjax.core import config
from qkdjax.core.errors import InputError
from qkdjax.core.result import Monitor, Result
from qkdjax.estimation import surprises
from qkdjax.estimation.caveats import scope_sentence, sla_levels
from qkdjax.estimation.keycheck import KeyCheck
from qkdjax.studies.global_sensitivity.assumptions import usual_parameters
from qkdjax.studies.global_sensitivity.distributions import read_distributions
from qkdjax.studies.global_sensitivity.evaluation import (
    Evaluation,
    draw_design,
    evaluate_design,
    study_for_samples,
)
from qkdjax.studies.global_sensitivity.findings import findings
from qkdjax.studies.global_sensitivity.options import KEY, Options, read_outputs
from qkdjax.studies.global_sensitivity.tables import sensitivity_tables
from qkdjax.studies.global_sensitivity.warnings import (
    input_warnings,
    output_warnings,
    sample_warnings,
    seed_warnings,
    undefined_warning,
)
from qkdjax.study import Study


def global_sensitivity(study: Study, *, monitor: Monitor | None = None, **options: Any) -> Result:
    """Split each output's variance among its inputs; `options` are the `global_sensitivity.*` keys.

    Every point replays the same scripts, so an output is a plain function of the parameters. `run.seed`
    picks the scripts, the samples and the bootstrap.
    """
    chosen = config.update(Options(), options, KEY)
    specs = usual_parameters(study) if chosen.parameters is None else chosen.parameters
    marginals = read_distributions(specs, study.params, f"{KEY}.parameters")
    outputs = read_outputs(study.params, chosen)
    design = draw_design(study, marginals, chosen.samples)

    sampled_study = study_for_samples(study, chosen)
    evaluation = evaluate_design(sampled_study, design, outputs, chosen, monitor or Monitor())
    defined = [response for response in evaluation.responses if response.is_defined]
    if not defined:
        reason = undefined_warning(evaluation.responses[-1])
        raise InputError(f"{KEY}.metrics: {reason} Choose another, or narrow the distributions.")

    tables = sensitivity_tables(study.params, design, defined, chosen.architecture)
    warnings = [
        *input_warnings(study, marginals),
        *output_warnings(study, evaluation.responses, chosen),
        *seed_warnings(study, sampled_study.seeds),
        *sample_warnings(tables["sobol"], chosen.samples),
    ]
    facts = _facts(study, sampled_study, chosen, evaluation)
    subjects = [surprises.Subject(chosen.architecture, *output) for output in outputs]
    explanations = surprises.in_samples(
        sampled_study, tables["samples"], list(marginals), evaluation.gradients, subjects, monitor
    )
    sentences = findings(tables, facts, chosen.architecture, [scope_sentence(study.params), *explanations])
    result = Result(KEY, tables, [], warnings, facts, config=study.config)
    return KeyCheck(study).applied(sentences.put_in(result))


def _facts(study: Study, sampled_study: Study, options: Options, evaluation: Evaluation) -> dict[str, Any]:
    """Return what the findings and the report need to know beside the tables."""
    traffic = study.params.traffic
    unavailability = np.stack([evaluation.drawn("unavailability", name) for name in traffic.classes], axis=1)
    meets_targets = (unavailability <= traffic.allowed[None]).all(axis=1)
    has_net_benefit = evaluation.drawn("net_benefit") > 0
    levels = {}
    for response in evaluation.responses:
        metric, traffic_class = response.output
        levels[metric] = sla_levels(study.params, metric, traffic_class)
    blocks, samples, _ = evaluation.values.shape
    return {
        "options": config.to_mapping(options),
        "seeds": sampled_study.seeds,
        "solver": sampled_study.settings.solver.name,
        "points": blocks * samples,
        "sla_levels": levels,
        "share_meeting_targets": float(meets_targets.mean()),
        "share_with_net_benefit": float(has_net_benefit.mean()),
        "notes": list(study.notes),
    }
