"""One row for each run, under both outage definitions. Prices and definitions reuse a simulation."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from qkdjax.core.result import Monitor
from qkdjax.economics.metrics import position
from qkdjax.estimation.reuse import checkpointed
from qkdjax.estimation.simulation import Simulation
from qkdjax.model.params import ARCHITECTURES
from qkdjax.model.service import FALLBACK, HYBRID, QKD_ONLY, UNSERVED
from qkdjax.studies.paper.design import labelled
from qkdjax.studies.paper.plan import OUTAGES, SHOWN_CLASSES, Plan
from qkdjax.study import Study

STRESSED_SITES = 20
_MONEY = ("lcosec", "eac", "secval_pv", "delta_npv", "delta_secval_pv")
_SHARE = {"threshold": FALLBACK, "exhaustion": UNSERVED}


def simulate(study: Study, monitor: Monitor) -> Simulation:
    return checkpointed(study, monitor, groups="seed")


def _by_run(
    study: Study,
    simulation: Simulation,
    columns: Sequence[tuple[str, str]],
    architectures: Sequence[str] = ARCHITECTURES,
    **labels: object,
) -> pd.DataFrame:
    frames = []
    for outage in OUTAGES:
        by_seed = simulation.priced_as(study.replace({"outage": outage})).metrics().groups[:, 0]
        for name in architectures:
            values = {
                metric if of == "all" else f"{metric}_{of}": by_seed[
                    :, *position(simulation.columns, metric, name, of)
                ]
                for metric, of in columns
            }
            frame = pd.DataFrame({"run": np.arange(len(by_seed))} | values)
            frames.append(labelled(frame, outage=outage, **labels, architecture=name))
    return pd.concat(frames, ignore_index=True)


def network_runs(plan: Plan, simulations: Mapping[str, Simulation]) -> pd.DataFrame:
    columns = [
        *(("availability", name) for name in plan.reference["metro"].params.traffic.classes),
        *(("late", name) for name in SHOWN_CLASSES),
        *((metric, "all") for metric in _MONEY),
    ]
    frames = [
        _by_run(study, simulations[name], columns, network=name) for name, study in plan.reference.items()
    ]
    return pd.concat(frames, ignore_index=True)


def policy_runs(plan: Plan, monitor: Monitor) -> pd.DataFrame:
    """Hybrid's PMU availability on metro, by the PMU's burst factor and refresh rate."""
    columns = [("availability", "pmu")]
    frames = [
        _by_run(study, simulate(study, monitor), columns, ["hybrid"], burst_factor=beta, refresh_hz=f)
        for (beta, f), study in plan.policies.items()
    ]
    return pd.concat(frames, ignore_index=True)


def priced_runs(studies: Mapping[str, Study], simulation: Simulation, metrics: Sequence[str]) -> pd.DataFrame:
    """The same runs under other prices, discount rates or threats."""
    columns = [(metric, "all") for metric in metrics]
    frames = [_by_run(study, simulation, columns, scenario=name) for name, study in studies.items()]
    return pd.concat(frames, ignore_index=True)


def stressed_runs(plan: Plan, simulations: Mapping[str, Simulation]) -> pd.DataFrame:
    """Out-of-key probability by architecture, at the sites of all networks where QKD-only's is highest.

    The paper ranks sites by PQC-only, which here is the same everywhere.
    """
    sites = [(name, site) for name, study in plan.reference.items() for site in study.sites]
    by_site = [simulations[name].by_site().shares.groups[:, 0] for name in plan.reference]
    joined = np.concatenate(by_site, axis=1)
    pqc = float(plan.reference["metro"].params.pqc.unavailability)
    frames = []
    for outage in OUTAGES:
        out = joined[:, :, _SHARE[outage]]
        for rank, i in enumerate(
            np.argsort(-out[..., QKD_ONLY].mean(axis=0), kind="stable")[:STRESSED_SITES], 1
        ):
            frame = pd.DataFrame(
                {
                    "run": np.arange(len(out)),
                    "pqc": pqc,
                    "qkd": out[:, i, QKD_ONLY],
                    "hybrid": out[:, i, HYBRID],
                }
            )
            frames.append(labelled(frame, outage=outage, rank=rank, network=sites[i][0], node=sites[i][1]))
    return pd.concat(frames, ignore_index=True)
