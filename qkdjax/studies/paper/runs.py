"""The tables with one row for each run, from which the spread between runs is drawn and judged.

Every table holds both definitions of an outage. Neither a definition nor a price changes what the buffers
do, so one simulation serves them all.
"""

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
_MONEY_METRICS = ("lcosec", "eac", "secval_pv", "delta_npv", "delta_secval_pv")
# Which of a buffer's shares is its out-of-key probability, by the definition of an outage.
_OUT_OF_KEY_SHARE = {"threshold": FALLBACK, "exhaustion": UNSERVED}
_ONLY_POINT = 0  # these simulations have one point, the study's own parameters


def simulate(study: Study, monitor: Monitor) -> Simulation:
    """Simulate the study with each seed as a group of its own, so that the runs stay apart."""
    return checkpointed(study, monitor, groups="seed")


def network_runs(plan: Plan, simulations: Mapping[str, Simulation]) -> pd.DataFrame:
    """Return each run's availability, lateness and costs. `simulations` holds one for each network."""
    columns = [("availability", name) for name in plan.reference["metro"].params.traffic.classes]
    columns += [("late", name) for name in SHOWN_CLASSES]
    columns += [(metric, "all") for metric in _MONEY_METRICS]
    frames = [
        _by_run(study, simulations[name], columns, network=name) for name, study in plan.reference.items()
    ]
    return pd.concat(frames, ignore_index=True)


def policy_runs(plan: Plan, monitor: Monitor) -> pd.DataFrame:
    """Simulate metro at each burst factor and refresh rate of the PMU; return Hybrid's PMU availability."""
    columns = [("availability", "pmu")]
    frames = []
    for (beta, f), study in plan.policies.items():
        simulation = simulate(study, monitor)
        frames.append(_by_run(study, simulation, columns, ["hybrid"], burst_factor=beta, refresh_hz=f))
    return pd.concat(frames, ignore_index=True)


def priced_runs(studies: Mapping[str, Study], simulation: Simulation, metrics: Sequence[str]) -> pd.DataFrame:
    """Return `metrics` of the same runs in each of `studies`, which differ in prices, rates or threats."""
    columns = [(metric, "all") for metric in metrics]
    frames = [_by_run(study, simulation, columns, scenario=name) for name, study in studies.items()]
    return pd.concat(frames, ignore_index=True)


def stressed_runs(plan: Plan, simulations: Mapping[str, Simulation]) -> pd.DataFrame:
    """Return each run's out-of-key probability at the sites of all networks where QKD-only's is highest.

    The paper ranks sites by PQC-only, which here is the same everywhere.
    """
    sites: list[tuple[str, str]] = []
    shares_by_network = []
    for network, study in plan.reference.items():
        sites += [(network, site) for site in study.sites]
        shares_by_network.append(simulations[network].by_site().shares.groups[:, _ONLY_POINT])
    shares = np.concatenate(shares_by_network, axis=1)  # (run, site, share, keyed)
    pqc_unavailability = float(plan.reference["metro"].params.pqc.unavailability)

    frames = []
    for outage in OUTAGES:
        out_of_key = shares[:, :, _OUT_OF_KEY_SHARE[outage]]
        worst_first = np.argsort(-out_of_key[..., QKD_ONLY].mean(axis=0), kind="stable")
        for rank, site in enumerate(worst_first[:STRESSED_SITES], start=1):
            values = {
                "run": np.arange(len(out_of_key)),
                "pqc": pqc_unavailability,
                "qkd": out_of_key[:, site, QKD_ONLY],
                "hybrid": out_of_key[:, site, HYBRID],
            }
            network, name = sites[site]
            frame = pd.DataFrame(values)
            frames.append(labelled(frame, outage=outage, rank=rank, network=network, node=name))
    return pd.concat(frames, ignore_index=True)


def _by_run(
    study: Study,
    simulation: Simulation,
    columns: Sequence[tuple[str, str]],
    architectures: Sequence[str] = ARCHITECTURES,
    **labels: object,
) -> pd.DataFrame:
    """Return a row for each definition of an outage, architecture and run, with the prices of `study`.

    Each of `columns` is a metric and a traffic class. `labels` become constant columns.
    """
    frames = []
    for outage in OUTAGES:
        priced = simulation.priced_as(study.replace({"outage": outage}))
        metrics = priced.metrics().groups[:, _ONLY_POINT]  # (run, architecture, column)
        for architecture in architectures:
            values = {"run": np.arange(len(metrics))}
            for metric, traffic_class in columns:
                heading = metric if traffic_class == "all" else f"{metric}_{traffic_class}"
                row, column = position(simulation.columns, metric, architecture, traffic_class)
                values[heading] = metrics[:, row, column]
            frames.append(labelled(pd.DataFrame(values), outage=outage, **labels, architecture=architecture))
    return pd.concat(frames, ignore_index=True)
