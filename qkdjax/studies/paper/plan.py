"""The options, and every study that the paper's design calls for. Nothing is simulated here."""

import dataclasses
import itertools
from typing import Any

import numpy as np

from qkdjax.core.declare import Section, setting
from qkdjax.core.errors import InputError
from qkdjax.model.params import BANDS
from qkdjax.readers.options import NetworkOptions
from qkdjax.solvers.event import Event
from qkdjax.studies.scenarios import PAPER_SCENARIOS, scenario_changes
from qkdjax.study import Study

NETWORKS = {"metro": "Metro", "distribution": "Distribution", "longhaul": "Long-haul"}
CURVES = ("dv", "cv")
SHARING = ("max_min", "sla_weighted")
OUTAGES = ("exhaustion", "threshold")
SHOWN_CLASSES = ("goose", "pmu", "scada", "m1")
REFRESH_HZ = (0.1, 0.5, 1.0, 2.0, 5.0)
BURST_FACTORS = (1.0, 1.5, 2.0, 3.0)
CONTOURS = (0.999, 0.9995)
SHADOW_PRICES = (0.8, 1.2)
VALUATIONS = ("prices.sla_hour", "prices.secret_year")
_QUICK_SEEDS = 32
_HIGHEST_RESERVE = 35e6  # bit; the largest b_min that the paper quotes


class Options(Section):
    quick: bool = setting(False, "", "At most 32 seeds, a coarse map and no 1 s solver, for tests", source="")
    runs: int = setting(
        512, "", "Seeds behind the figures and the claims, at most `run.seeds`", low=2, high=20_000, source=""
    )
    tolerance: float = setting(
        2.0, "", "A number agrees with the paper's within this factor", above=1, high=1000, source=""
    )
    solver: str = setting(
        "event",
        "",
        "The event solver, checked once against `solver=`; or `solver=` for the whole design table",
        choices=("event", "study"),
        source="",
    )


class Plan:
    """Making the plan checks every study in it, so bad input stops a run before its first simulation.

    `reference` holds the user's config on each network, with the event solver and `paper.runs` seeds.
    """

    def __init__(self, study: Study, options: Options) -> None:
        _check(study)
        stepped = options.solver == "study" and not options.quick
        self.seeds = study.seeds if stepped else study.settings.run.seeds or Event().usual_seeds
        if options.quick:
            self.seeds = min(self.seeds, _QUICK_SEEDS)
        self.runs = min(options.runs, self.seeds)

        on = {name: study.replace(_network_changes(study, name)) for name in NETWORKS}
        exact = {"solver": "event", "run.seeds": self.runs, "run.precision": None, "run.budget_s": None}
        exact["sla.scope"] = "mean"  # the paper's figures and claims are about means
        self.reference = {name: network.replace(exact) for name, network in on.items()}
        metro = self.reference["metro"]

        size = {} if stepped else {"solver": "event", "run.seeds": self.seeds}
        self.design = {name: network.replace(size) for name, network in on.items()}
        self.cells: list[tuple[dict[str, Any], dict[str, Any]]] = []  # (labels, changes)
        curves = dict.fromkeys([*CURVES, study.params.qkd.name])
        for name, curve, sharing, band in itertools.product(NETWORKS, curves, SHARING, BANDS):
            # The band's α rather than `fiber=`, which would reset the fixed loss and compile again.
            alpha = float(BANDS[band]().alpha)
            labels = {"network": name, "band": band, "alpha": alpha, "curve": curve, "sharing": sharing}
            changes = {"fiber.alpha": alpha, "qkd": curve, "supply.sharing": sharing}
            self.design[name].replace(changes)
            self.cells.append((labels, changes))

        checked = not (options.quick or stepped) and any(term.steps for term in study.terms)
        self.stepped = on["metro"] if checked else None

        self.alphas = np.array([18, 21, 24, 28, 30] if options.quick else range(18, 31)) / 100
        reserves = np.arange(5e6, 46e6, 10e6 if options.quick else 5e6)
        self.reserves = reserves[reserves <= float(metro.params.buffer.b_max)]
        self.policies = {
            (beta, f): metro.replace({"traffic.classes.pmu": {"burst_factor": beta, "refresh_hz": f}})
            for beta, f in itertools.product(BURST_FACTORS, REFRESH_HZ)
        }
        self.scenarios = {
            name: metro.replace(scenario_changes(metro, case)) for name, case in PAPER_SCENARIOS.items()
        }
        leaves = metro.params.leaves()
        self.valuations = {"baseline": metro} | {
            key: metro.replace({key: 2 * leaves[key]}) for key in VALUATIONS
        }


def _network_changes(study: Study, name: str) -> dict[str, Any]:
    """Keys that every network has carry over. Those that name sites stay with their own network."""
    options = study.settings.network
    if name == options.name:
        return {}
    shared = {field.name for field in dataclasses.fields(NetworkOptions)} - {"name", "centre", "trusted"}
    return {"network": {"name": name} | {key: getattr(options, key) for key in shared}}


def _check(study: Study) -> None:
    settings = study.settings
    if settings.network.file is not None or study.network.name != settings.network.name:
        key = "network" if settings.network.file is None else "network.file"
        raise InputError(
            f"{key}: the paper's study runs on its three built-in networks. "
            "For your own, use the sensitivity, grid or scenarios experiment."
        )
    for name in ("file", "rate_log"):
        if getattr(settings.disturbances, name) is not None:
            raise InputError(
                f"disturbances.{name}: a log belongs to one network, and this study runs on three. Remove it."
            )
    for name in ("b_min", "b_max", "phi"):
        if np.ndim(getattr(study.params.buffer, name)):
            raise InputError(f"buffer.{name}: the paper's study runs on three networks. Give one number.")
    if float(study.params.buffer.b_max) < _HIGHEST_RESERVE:
        raise InputError(
            f"buffer.b_max: the paper's map raises b_min to {_HIGHEST_RESERVE:g} bit. Give at least that."
        )
    for name in SHOWN_CLASSES:
        if name not in study.params.traffic.classes:
            raise InputError(f"traffic.classes.{name}: the paper reports on this class. Do not remove it.")
    if study.seeds < 2:
        raise InputError("run.seeds: the paper's figures show the spread between runs. Give at least 2.")
