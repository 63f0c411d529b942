"""Metrics over every combination of some parameters' values, on common random numbers."""

import itertools
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from qkdjax.core import config
from qkdjax.core.declare import Section, setting
from qkdjax.core.errors import InputError, some
from qkdjax.core.names import traffic_classes
from qkdjax.core.result import Monitor, Result
from qkdjax.core.units import doubts
from qkdjax.core.wording import NAMES, counted, listing, short_quantity
from qkdjax.economics.metrics import METRICS, metric_columns, position
from qkdjax.estimation import phrases, surprises
from qkdjax.estimation.batching import expected_seconds_at
from qkdjax.estimation.caveats import levelled_pools, pqc_floor, scope_sentence, sla_levels
from qkdjax.estimation.estimate import estimate
from qkdjax.estimation.figures import verdict
from qkdjax.estimation.keycheck import KeyCheck
from qkdjax.estimation.phrases import keyed
from qkdjax.estimation.points import Points
from qkdjax.estimation.screen import Screen
from qkdjax.estimation.tables import Estimate
from qkdjax.estimation.unseen import too_few_seeds
from qkdjax.model.events import RATE_KEYS
from qkdjax.model.params import ARCHITECTURES, TIMELINE_GROUPS, enters_simulation
from qkdjax.studies.grid.axes import read_axes
from qkdjax.study import Study

PAPER_MAP = {"fiber.alpha": {"linear": [0.18, 0.30, 21]}, "buffer.b_min": {"linear": [5e6, 35e6, 21]}}
_SCREENED_CORNERS = 16


class Options(Section):
    axes: Any = setting(
        None,
        "",
        "Keys with a list, {linear:[low,high,count]} or {log:[low,high,count]}; if null, α × b_min",
        source="",
    )
    metric: str = setting("min_availability", "", "The metric to draw", choices=tuple(METRICS), source="")
    architecture: str = setting(
        "hybrid", "", "Its architecture, in a heatmap", choices=ARCHITECTURES, source=""
    )
    traffic_class: str = setting("all", "", "Its class, if it has one", source="")
    contours: tuple[float, ...] | None = setting(
        None, "", "Levels to mark on an availability; if null, the study's SLAs", above=0, below=1, source=""
    )
    metrics: tuple[str, ...] = setting(
        ("min_availability", "availability", "fallback", "unserved", "npv", "eac", "lcosec", "net_benefit"),
        "",
        "Further metrics to write",
        choices=tuple(METRICS),
        source="",
    )
    gradients: Any = setting(
        False, "", "true for gradients along the axes, or a list of parameters", source=""
    )


def grid(study: Study, *, monitor: Monitor | None = None, **options: Any) -> Result:
    """Evaluate a grid; `options` are the `grid.*` keys.

    Points are solved together. A numeric key that shapes the network or the
    timeline, such as `network.intertie_km`, gets one such solve for each of its values.
    """
    chosen = config.update(Options(), options, "grid")
    declared = {key: declaration for key, _, declaration in config.entries(study.settings)}
    axes = read_axes(_paper_map(study) if chosen.axes is None else chosen.axes, "grid.axes", declared)
    position(metric_columns(study.params), chosen.metric, chosen.architecture, chosen.traffic_class)
    leaves = study.params.leaves()
    together = [key for key in leaves if key.partition(".")[0] not in TIMELINE_GROUPS]
    inner = {key: values for key, (values, _) in axes.items() if key in together}
    outer = {key: values.tolist() for key, (values, _) in axes.items() if key not in together}
    for key, values in outer.items():
        for value in (values[0], values[-1]):
            study.replace({key: value})
    smooth = [
        key for key, (values, _) in axes.items() if key in leaves and (key not in RATE_KEYS or values.all())
    ]
    keys = _gradient_keys(chosen.gradients, smooth)
    points = {
        key: mesh.ravel()
        for key, mesh in zip(inner, np.meshgrid(*inner.values(), indexing="ij"), strict=True)
    }
    metrics = {chosen.metric, *chosen.metrics}

    parts: dict[str, list[pd.DataFrame]] = {"grid": [], "grid_gradients": []}
    warnings: list[str] = []
    seeds = []
    for key, (ends, _) in axes.items():
        warnings += doubts(f"The top of the axis {key}", ends[-1], declared[key])
    warnings += pqc_floor(study, chosen.metric, "grid.metric=sla_ratio")
    warnings += levelled_pools(study, axes, "The grid")
    verdicts: Counter[str] = Counter()
    combinations = list(itertools.product(*outer.values()))
    if outer and monitor is not None:
        study.check_work(points=len(Points(study.params, points).simulated))
        monitor.expect(len(combinations) * expected_seconds_at(study, points, gradients=bool(keys)))
    for done, values in enumerate(combinations):
        fixed = dict(zip(outer, values, strict=True))
        shaped = study.replace(fixed)
        solved = estimate(shaped, points, gradients=keys, monitor=monitor)
        parts["grid"].append(solved.table(metrics).assign(**fixed))
        if keys:
            parts["grid_gradients"].append(solved.gradient_table(metrics).assign(**fixed))
        warnings += [*solved.warnings, *(_corner_warnings(shaped, inner, fixed) if inner else ())]
        seeds.append(solved.seeds)
        verdicts.update(_verdicts(shaped, solved, chosen))
        if outer and monitor is not None:
            monitor.progress(f"Values of {some(outer)}", done + 1, len(combinations))
    tables = {name: pd.concat(frames, ignore_index=True) for name, frames in parts.items() if frames}
    tables = {name: table[[*axes, *table.columns.drop(list(axes))]] for name, table in tables.items()}

    units = {key: declared[key].unit for key in axes}
    facts = {
        "axes": [{"key": key, "unit": units[key], "scale": scale} for key, (_, scale) in axes.items()],
        "options": config.to_mapping(chosen),
        "sla_levels": {
            "min_availability": sla_levels(study.params, "min_availability"),
            chosen.metric: sla_levels(study.params, chosen.metric, chosen.traffic_class),
        },
        "seeds": min(seeds),
        "notes": list(study.notes),
    }
    sentences = _findings(tables["grid"], units, chosen)
    slas = (
        "every SLA"
        if chosen.traffic_class == "all"
        else f"the SLA of {traffic_classes([chosen.traffic_class])}"
    )
    sentences += [
        f"For {NAMES[chosen.architecture]}, {slas} is {_tally(verdicts)}.",
        scope_sentence(study.params),
    ]
    subject = surprises.Subject(chosen.architecture, chosen.metric, chosen.traffic_class)
    sentences += surprises.in_grid(study, tables["grid"], list(axes), subject, monitor)
    if verdicts["undecided"] and (too_few := too_few_seeds(study, min(seeds))):
        warnings.append(too_few)
    result = Result("grid", tables, sentences, list(dict.fromkeys(warnings)), facts, config=study.config)
    return KeyCheck(study).applied(result)


def _paper_map(study: Study) -> dict[str, Any]:
    """With b_min scaled down, if some buffer is too small for the paper's range."""
    low, high, count = PAPER_MAP["buffer.b_min"]["linear"]
    top = float(np.floor(min(high, study.highest_b_min)))
    return PAPER_MAP | {"buffer.b_min": {"linear": [low * top / high, top, count]}}


def _gradient_keys(wanted: Any, axes: list[str]) -> list[str]:
    if wanted is True and not axes:
        raise InputError("grid.gradients: no axis is differentiable. List the parameters, as [fiber.alpha].")
    if isinstance(wanted, bool):
        return axes if wanted else []
    if not isinstance(wanted, list) or not all(isinstance(key, str) for key in wanted):
        raise InputError("grid.gradients: give true, false or a list of parameters, such as [fiber.alpha].")
    return wanted


def _corner_warnings(study: Study, axes: dict[str, np.ndarray], fixed: dict[str, float]) -> list[str]:
    """Each kind of warning once, from the first corner of the grid that has it."""
    ends = {key: np.unique(values[[0, -1]]) for key, values in axes.items() if enters_simulation(key)}
    by_kind: dict[str, str] = {}
    for corner in itertools.islice(itertools.product(*ends.values()), _SCREENED_CORNERS):
        changes = dict(zip(ends, corner, strict=True))
        place = some(f"{key}={value:g}" for key, value in (fixed | changes).items())
        for warning in Screen(study.at(changes), study.params.replace(changes)).warnings():
            by_kind.setdefault(warning[:12], f"At {place}: {warning}" if place else warning)
    return list(by_kind.values())


def _verdicts(study: Study, solved: Estimate, chosen: Options) -> list[str]:
    """At each point, the worst verdict on the chosen class's SLA, or on all of them."""
    lows, highs = [], []
    for name, kind in study.params.traffic.classes.items():
        if chosen.traffic_class in ("all", name):
            figure = solved.get("availability", chosen.architecture, name)
            lows.append(np.atleast_1d(figure.low - kind.availability_target))
            highs.append(np.atleast_1d(figure.high - kind.availability_target))
    margins = zip(np.min(lows, axis=0), np.min(highs, axis=0), strict=True)
    return [verdict(low, high, 0) for low, high in margins]


def _tally(verdicts: Counter[str]) -> str:
    return (
        f"met at {counted(verdicts['met'], 'point')}, missed at {verdicts['missed']:,} "
        f"and undecided at {verdicts['undecided']:,}"
    )


def _findings(table: pd.DataFrame, axes: dict[str, str], chosen: Options) -> list[str]:
    shown = table[
        (table["architecture"] == chosen.architecture)
        & (table["metric"] == chosen.metric)
        & (table["class"] == chosen.traffic_class)
    ]
    name = phrases.subject(chosen.architecture, chosen.metric, chosen.traffic_class)
    if shown.empty:
        return [f"{name} is undefined everywhere on this grid."]
    is_availability = METRICS[chosen.metric].complement is not None

    def at(row: pd.Series) -> str:
        figure = phrases.written(chosen.metric, *row[["value", "ci_low", "ci_high"]])
        return (
            f"{figure.value} (at {', '.join(short_quantity(row[key], unit) for key, unit in axes.items())})"
        )

    lowest, highest = (shown.loc[index] for index in (shown["value"].idxmin(), shown["value"].idxmax()))
    sentences = [
        f"Over {counted(len(shown), 'setting')} of {listing([keyed(key) for key in axes])}, {name} runs "
        f"from {at(lowest)} to {at(highest)}."
    ]
    for level in (chosen.contours or ()) if is_availability else ():
        verdicts = Counter(map(verdict, shown["ci_low"], shown["ci_high"], itertools.repeat(level)))
        sentences.append(f"A target of {level:.12g} is {_tally(verdicts)}.")
    return sentences
