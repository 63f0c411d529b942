"""The options, and every study that the paper's design calls for. Nothing is simulated here."""

import dataclasses
import itertools
from typing import Any, NamedTuple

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
OUTAGES = ("exhaustion", "threshold")  # the two definitions of an outage
SHOWN_CLASSES = ("goose", "pmu", "scada", "m1")  # the paper shows the delay of these
CONTOURS = (0.999, 0.9995)  # the availabilities that figure 7 marks
REFRESH_HZ = (0.1, 0.5, 1.0, 2.0, 5.0)  # the PMU's f in figure 8
BURST_FACTORS = (1.0, 1.5, 2.0, 3.0)  # the PMU's β in figure 8
SHADOW_PRICES = (0.8, 1.2)  # π of the two break-even lines in figure 6
# The prices that are doubled one at a time, each with what it puts a value on.
VALUATIONS = {"prices.sla_hour": "SLA risk", "prices.secret_year": "confidentiality"}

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


class Cell(NamedTuple):
    """One combination of network, fibre band, curve and sharing rule in the design table."""

    labels: dict[str, Any]  # the columns that name it in `design.csv`
    changes: dict[str, Any]  # the keys that turn its network's study into it


class Plan:
    """The studies behind every table of the paper's study.

    Making the plan checks every study in it, so bad input stops a run before its first simulation.

    Attributes:
        seeds: The number of seeds behind the design table.
        runs: The number of seeds behind the figures and the claims.
        reference: The user's config on each network, with the event solver and `runs` seeds.
        design: The user's config on each network, with the solver and the seeds of the design table.
        cells: The combinations that the design table covers.
        stepped: Metro with the user's 1 s solver, if the event solver is to be checked against it.
        alphas: The attenuations of figure 7's map, in dB/km.
        reserves: The values of b_min in that map, in bit.
        policies: Metro at each burst factor and refresh rate of the PMU, for figure 8.
        scenarios: Metro in each scenario of figure 9.
        valuations: Metro as it is, and with each price of `VALUATIONS` doubled.
    """

    def __init__(self, study: Study, options: Options) -> None:
        _check(study)
        design_uses_own_solver = options.solver == "study" and not options.quick
        if design_uses_own_solver:
            self.seeds = study.seeds
            design_changes = {}
        else:
            self.seeds = study.settings.run.seeds or Event().usual_seeds
            if options.quick:
                self.seeds = min(self.seeds, _QUICK_SEEDS)
            design_changes = {"solver": "event", "run.seeds": self.seeds}
        self.runs = min(options.runs, self.seeds)

        studies = {name: study.replace(_network_changes(study, name)) for name in NETWORKS}
        self.reference = {name: _reference(each, self.runs) for name, each in studies.items()}
        self.design = {name: each.replace(design_changes) for name, each in studies.items()}

        self.cells = _cells(study.params.qkd.name)
        for cell in self.cells:
            self.study_of(cell)  # only to raise here if the user's keys do not fit this cell

        self.stepped: Study | None = None
        if options.solver == "event" and not options.quick and any(term.steps for term in study.terms):
            self.stepped = studies["metro"]

        metro = self.reference["metro"]
        self.alphas = _map_alphas(options.quick)
        self.reserves = _map_reserves(options.quick, float(metro.params.buffer.b_max))
        self.policies = {
            (beta, f): metro.replace({"traffic.classes.pmu": {"burst_factor": beta, "refresh_hz": f}})
            for beta, f in itertools.product(BURST_FACTORS, REFRESH_HZ)
        }
        self.scenarios = {
            name: metro.replace(scenario_changes(metro, scenario))
            for name, scenario in PAPER_SCENARIOS.items()
        }
        self.valuations = {"baseline": metro}
        leaves = metro.params.leaves()
        for key in VALUATIONS:
            self.valuations[key] = metro.replace({key: 2 * leaves[key]})

    def study_of(self, cell: Cell) -> Study:
        """Return the study that gives this cell's rows of the design table."""
        return self.design[cell.labels["network"]].replace(cell.changes)


def _network_changes(study: Study, name: str) -> dict[str, Any]:
    """Return the changes that move `study` to the built-in network `name`.

    Keys that every network has carry over. Those that name sites stay with their own network.
    """
    options = study.settings.network
    if name == options.name:
        return {}
    shared_keys = {field.name for field in dataclasses.fields(NetworkOptions)} - {"name", "centre", "trusted"}
    carried_over = {key: getattr(options, key) for key in shared_keys}
    return {"network": {"name": name, **carried_over}}


def _reference(study: Study, runs: int) -> Study:
    """Return `study` as the figures and the claims need it, with exactly `runs` seeds of the event solver."""
    return study.replace(
        {
            "solver": "event",
            "run.seeds": runs,
            "run.precision": None,
            "run.budget_s": None,
            "sla.scope": "mean",  # the paper's figures and claims are about means
        }
    )


def _cells(own_curve: str) -> list[Cell]:
    """Return the cells of the design table. The user's curve joins the paper's two if it is a third."""
    curves = list(CURVES)
    if own_curve not in curves:
        curves.append(own_curve)
    cells = []
    for network, curve, sharing, band in itertools.product(NETWORKS, curves, SHARING, BANDS):
        # Only the band's α is set, because `fiber=` would reset the fixed loss and compile again.
        alpha = float(BANDS[band]().alpha)
        labels = {"network": network, "band": band, "alpha": alpha, "curve": curve, "sharing": sharing}
        changes = {"fiber.alpha": alpha, "qkd": curve, "supply.sharing": sharing}
        cells.append(Cell(labels, changes))
    return cells


def _map_alphas(quick: bool) -> np.ndarray:
    """Return the attenuations of figure 7's map, in dB/km."""
    # Dividing whole numbers gives exactly the floats 0.21 and 0.28, by which the claims look cells up.
    if quick:
        return np.array([18, 21, 24, 28, 30]) / 100
    return np.arange(18, 31) / 100


def _map_reserves(quick: bool, b_max: float) -> np.ndarray:
    """Return the values of b_min in figure 7's map: from 5 to 45 Mbit, as far as the buffer holds them."""
    step = 10e6 if quick else 5e6
    reserves = np.arange(5e6, 46e6, step)
    return reserves[reserves <= b_max]


def _check(study: Study) -> None:
    """Refuse keys that fit only one network, and those that would leave a figure without its data."""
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
        if np.ndim(getattr(study.params.buffer, name)) > 0:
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
