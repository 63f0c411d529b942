"""The cheapest design that meets every class's availability target, judged on fresh seeds."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from qkdjax.core import config
from qkdjax.core.errors import InputError, some
from qkdjax.core.result import Monitor, Result
from qkdjax.estimation.reuse import checkpointed
from qkdjax.estimation.screen import Screen
from qkdjax.estimation.unseen import unseen_share
from qkdjax.studies.optimize import export, tables
from qkdjax.studies.optimize.attribution import attribution
from qkdjax.studies.optimize.findings import findings
from qkdjax.studies.optimize.objective import Objective
from qkdjax.studies.optimize.options import Options
from qkdjax.studies.optimize.search import Search
from qkdjax.studies.optimize.space import Vector
from qkdjax.studies.optimize.tables import Judged
from qkdjax.study import Study


def optimize(study: Study, *, monitor: Monitor | None = None, **options: Any) -> Result:
    """Search for the cheapest design; `options` are the `optimize.*` keys.

    The search runs on other seeds than the study's. The study's own solver and seeds then judge the
    result, the best uniform design and the study's own design. `files["design.yaml"]` holds the result.
    """
    chosen, monitor = config.update(Options(), options, "optimize"), monitor or Monitor()
    if study.seeds < 2 and study.is_random:
        raise InputError("run.seeds: one seed cannot show that a target is met. Give at least 2.")
    search = Search(study, chosen, monitor)
    optimum, space = search.run(), search.space

    placed = study.replace(optimum.network)
    objective, design = Objective(placed, chosen), export.rounded(space, optimum.best.design)
    designed = placed.replace(export.design_keys(study, space, design))
    judged = {"optimized": _judge("optimized", Objective(designed, chosen), design, monitor)}
    if optimum.uniform is optimum.best:
        judged["uniform"] = judged["optimized"]
    elif optimum.uniform is not None:
        judged["uniform"] = _judge(
            "uniform", objective, export.rounded(space, optimum.uniform.design), monitor
        )
    judged["study"] = _judge("study", Objective(study, chosen), space.given, monitor)
    quick = Objective(placed.replace({"solver": "event", "run.seeds": study.seeds}), chosen)
    front = [_judge(f"pareto-{i + 1}", quick, point.design, monitor) for i, point in enumerate(optimum.front)]

    screen, best, sla = Screen(designed), judged["optimized"], tables.sla(judged)
    verdicts = sla[sla["design"] == "optimized"].set_index("class")["verdict"]
    status = _status(set(verdicts), optimum.best.feasible)
    frames = {
        "designs": tables.designs(judged),
        "gains": tables.gains(judged),
        "sla": sla,
        "sites": tables.sites(space, best, screen.pools),
        "variables": tables.variables(space, best, optimum.best),
        "trusted": tables.trusted(search.relays, optimum.counts),
        "trusted_trials": pd.DataFrame(search.trials, columns=tables.TRIALS),
        "pareto": tables.pareto(space, front, chosen.objective),
        "blame": attribution(
            designed, objective.architecture, best.shares, set(verdicts.index[verdicts == "missed"])
        ),
    }
    facts = {
        "status": status,
        "options": config.to_mapping(chosen),
        "seeds": study.seeds,
        "search_seeds": search.seeds,
        "targets_bind": bool(optimum.best.multiplier > 0),
        "notes": list(designed.notes),
    }
    result = Result(
        "optimize",
        frames,
        findings(frames, chosen, status, study, search.by_site),
        [*search.warnings, *screen.warnings(), *_warnings(study, chosen, status, frames["sites"])],
        facts,
        {"design.yaml": export.design_file(designed)},
        study.config,
    )
    return screen.keys.applied(result)


def _judge(name: str, objective: Objective, design: Vector, monitor: Monitor) -> Judged:
    progress = partial(monitor.progress, f"Judging on fresh seeds: {name}", total=1)
    simulation = checkpointed(objective.study, monitor, objective.point(design), progress=progress)
    return Judged(objective, design, simulation, objective.metrics(simulation))


def _status(verdicts: set[str], feasible: bool) -> str:
    if "missed" in verdicts:
        return "missed" if feasible else "infeasible"
    return "undecided" if "undecided" in verdicts else "met"


def _warnings(study: Study, options: Options, status: str, sites: pd.DataFrame) -> Iterator[str]:
    limit, worst = study.params.traffic.allowed.min(), study.params.sla.scope == "worst"
    unseen = float(unseen_share(study, study.seeds, 1 if worst else len(study.sites)))
    if status == "undecided" and unseen > limit / 2 > 0:
        yield (
            f"{study.seeds:,} seeds could all miss outages worth an unavailability of "
            f"{unseen:.2g}, against a "
            f"limit of {limit:.2g}. Raise run.seeds to "
            f"{np.ceil(2 * study.seeds * unseen / limit):,.0f} or more."
        )
    elif status in ("missed", "undecided"):
        yield (
            "The fresh seeds do not confirm every target. Raise optimize.margin, optimize.seeds "
            "or run.seeds; "
            "if buffers hold only seconds of key, raise the lower bounds optimize.b_min and optimize.b_max."
        )
    if (old := sites["key_age_h"] > 1.001 * (options.max_key_age_hours or np.inf)).any():
        yield (
            "A b_max that was not optimized exceeds optimize.max_key_age_hours at "
            f"{some(sites['node'][old])}."
        )
    if study.settings.run.precision is not None or study.settings.run.budget_s is not None:
        yield (
            "optimize compares designs on one fixed set of seeds, so it ignores run.precision and "
            "run.budget_s."
        )
