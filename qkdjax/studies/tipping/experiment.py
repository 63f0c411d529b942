"""The value of a parameter at which a metric crosses its target, or two architectures break even."""

import math
from typing import Any

import numpy as np
import pandas as pd

from qkdjax.core import config
from qkdjax.core.result import Monitor, Result
from qkdjax.estimation import rare
from qkdjax.estimation.batch_means import group_count
from qkdjax.estimation.caveats import pqc_floor, sla_levels
from qkdjax.estimation.estimate import with_fixed_seeds
from qkdjax.estimation.keycheck import KeyCheck
from qkdjax.estimation.reuse import Simulations
from qkdjax.estimation.screen import Screen
from qkdjax.model.params import enters_simulation
from qkdjax.studies.tipping.boundary import trace
from qkdjax.studies.tipping.findings import findings
from qkdjax.studies.tipping.question import Question, Range, read_question
from qkdjax.studies.tipping.residual import Residual, Root, movement
from qkdjax.studies.tipping.slas import root_sla
from qkdjax.studies.tipping.surprises import explained
from qkdjax.study import Study

_STAGES = ("search", "interval", "sensitivities", "boundary", "confirmation")


def tipping(study: Study, *, monitor: Monitor | None = None, **options: Any) -> Result:
    """Find a tipping point, or say why there is none; `options` are the `tipping.*` keys.

    With none, it finds the highest attenuation at which Hybrid keeps an availability of 0.999.
    `target="sla"` finds where the first of the study's own SLAs fails instead.
    `search` names a ready-made search, and `along` a second key along which to trace a boundary.
    """
    monitor = monitor or Monitor()
    question = read_question(study, options)
    study, warnings = with_fixed_seeds(question.study, monitor)
    # Gradients may leave room for fewer groups of seeds, and all readings must have the same to be paired.
    keys = filter(None, (question.parameter.key, question.options.along, *question.others))
    groups = group_count(study, gradients=any(map(enters_simulation, set(keys) & set(study.params.leaves()))))
    simulations = Simulations(monitor, _expected_simulations(question), groups)
    residual = Residual(study, question, simulations)

    root = residual.locate(study)
    tables = {"tipping": _answer(question, root)}
    if root.places:
        tables["brackets"] = pd.DataFrame(root.places, columns=["low", "high"]).assign(status=root.status)
    if root.reading:
        log_gap = float(residual.gap(root.reading.value)) if residual.is_logarithmic else 0.0
        tables["root_sla"] = root_sla(question, residual.simulation(root.reading), log_gap)
    if root.reading and question.others:
        residual.stage = "sensitivities"
        tables["root_sensitivity"] = _sensitivities(residual, root)
    if question.along:
        residual.stage = "boundary"
        tables["boundary"] = trace(residual, question.along, root)
    if root.reading and question.options.confirm and root.reading.study.is_random:
        residual.stage = "confirmation"
        tables["confirmation"] = _confirmation(residual, root)
    simulations.finish()

    log = pd.DataFrame(residual.log)
    tables["evaluations"] = log[np.isfinite(log["value"])].reset_index(drop=True)
    effort = [(stage, int((log["stage"] == stage).sum()), residual.simulations[stage]) for stage in _STAGES]
    tables["effort"] = pd.DataFrame(effort, columns=["stage", "evaluations", "simulations"])
    facts = {
        "options": config.to_mapping(question.options),
        "parameter": _described(question.parameter),
        "along": _described(question.along) if question.along else None,
        "sla_levels": sla_levels(study.params, question.metric, question.options.traffic_class),
        "seeds": study.seeds,
        "notes": list(study.notes),
    }
    warnings = [*question.warnings, *warnings, *_warnings(question, root, log)]
    warnings += pqc_floor(study, question.metric, "tipping.target=sla")
    if root.reading:
        warnings += [
            f"At the tipping point: {doubt}" for doubt in rare.doubts(residual.simulation(root.reading))
        ]
    result = Result("tipping", tables, [], warnings, facts, config=question.study.config)
    sentences = findings(question, root, tables, explained(study, question, root, tables, monitor))
    return KeyCheck(study).applied(sentences.put_in(result))


def _expected_simulations(question: Question) -> int:
    def simulated(axis: Range | None) -> bool:
        return axis is not None and (not axis.declaration.leaf or enters_simulation(axis.key))

    options, each_point = question.options, 3 if simulated(question.parameter) else simulated(question.along)
    search = options.scan + 3 if simulated(question.parameter) else 1
    return search + options.confirm + (each_point * options.along_points if question.along else 0)


def _described(axis: Range) -> dict[str, Any]:
    return {
        "key": axis.key,
        "unit": axis.declaration.unit,
        "own": axis.own,
        "bounds": [axis.low, axis.high],
        "log": axis.log,
    }


def _answer(question: Question, root: Root) -> pd.DataFrame:
    options = question.options
    row = {
        "parameter": question.parameter.key,
        "value": root.value,
        "ci_low": root.low,
        "ci_high": root.high,
        "status": root.status,
        "evaluations": root.evaluations,
        "unit": question.parameter.declaration.unit,
        "architecture": options.architecture,
        "versus": options.versus or "none",
        "metric": question.metric,
        "class": options.traffic_class,
        "target": question.target,
        "favourable": root.favourable,
    }
    return pd.DataFrame([row])


def _sensitivities(residual: Residual, root: Root) -> pd.DataFrame:
    assert root.reading is not None
    keys, study = list(residual.question.others), root.reading.study
    entries = {key: (value, declared) for key, value, declared in config.entries(study.settings)}
    leaves = study.params.leaves()
    values = np.array([np.mean(leaves.get(key, entries[key][0])) for key in keys])
    derivative, low, high = movement(root, residual.slopes(root.reading, keys))
    scaled = derivative
    if study.params.unequal(keys):
        scaled, _, _ = movement(root, residual.slopes(root.reading, keys, in_proportion=True))
    # Every derivative is divided by the slope in the searched parameter, so a kink in that spoils them all.
    searched = residual.question.parameter.key
    kinked = residual.kinked(root.reading, [searched, *keys])
    table = pd.DataFrame(
        {
            "parameter": keys,
            "derivative": derivative,
            "ci_low": low,
            "ci_high": high,
            "elasticity": scaled * values / (root.value or math.inf) + 0.0,
            "value": values,
            "unit": [entries[key][1].unit for key in keys],
            "kink": [key in kinked or searched in kinked for key in keys],
        }
    )
    return table.iloc[np.argsort(-table["elasticity"].abs().round(9), kind="stable")].reset_index(drop=True)


def _confirmation(residual: Residual, root: Root) -> pd.DataFrame:
    """Two independent estimates agree if they differ by no more than their two reaches in quadrature."""
    assert root.reading is not None
    first = root.reading
    seed = (first.study.settings.run.seed + 1) % 2**53
    fresh = residual.read(first.study, {"run.seed": seed})
    if not math.isfinite(fresh.value):
        return pd.DataFrame([{"seed": seed, "verdict": "undefined"}])
    lower, higher = sorted((first, fresh), key=lambda reading: reading.value)
    agrees = higher.value - lower.value <= math.hypot(lower.high - lower.value, higher.value - higher.low)
    value, low, high, _ = residual.crossing(fresh, root.slope)
    row = {
        "seed": seed,
        "verdict": "confirmed" if agrees else "differs",
        "value": value,
        "ci_low": low,
        "ci_high": high,
        "metric_value": fresh.value,
        "metric_low": fresh.low,
        "metric_high": fresh.high,
    }
    return pd.DataFrame([row])


def _warnings(question: Question, root: Root, log: pd.DataFrame) -> list[str]:
    if root.reading is None or root.slope_figure is None:
        return Screen(question.study).settling.warnings()
    key = question.parameter.key
    warnings = [f"At the tipping point: {warning}" for warning in Screen(root.reading.study).warnings()]
    slope = root.slope_figure.interval()
    if root.unbounded:
        warnings.append(
            "The seeds set no limit on one side of the tipping point, so its interval stops at the "
            "bound. Raise run.seeds."
        )
    elif slope.low <= 0 <= slope.high:
        warnings.append(
            "The slope at the tipping point could be 0, so its interval may be too narrow. Raise run.seeds."
        )
    if (undefined := log["parameter_value"][(log["stage"] == "search") & ~np.isfinite(log["value"])]).size:
        warnings.append(
            f"{question.metric} is undefined at {len(undefined)} of the points tried, from {key}="
            f"{undefined.min():.4g} to {undefined.max():.4g}. Elsewhere, one crossing was found."
        )
    return warnings
