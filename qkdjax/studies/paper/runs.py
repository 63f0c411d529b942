"""One row for each run, under both outage definitions. Prices and definitions reuse a simulation."""

import hashlib
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from qkdjax.core.result import Monitor
from qkdjax.estimation.samples import seed_metrics, seed_shares
from qkdjax.model.params import ARCHITECTURES
from qkdjax.studies.paper.design import labelled
from qkdjax.studies.paper.plan import OUTAGES, SHOWN_CLASSES, Plan
from qkdjax.study import Study

STRESSED_SITES = 20
_MONEY = ("lcosec", "eac", "secval_pv", "delta_npv", "delta_secval_pv")
_SHARE = {"threshold": 0, "exhaustion": 1}  # fallback, unserved


def simulate(study: Study, monitor: Monitor) -> np.ndarray:
    digest = hashlib.sha256(repr(study.config).encode()).hexdigest()[:24]
    return monitor.checkpoint(f"runs-{digest}", lambda: {"shares": seed_shares(study)})["shares"]


def _by_run(
    study: Study,
    shares: np.ndarray,
    columns: Sequence[tuple[str, str]],
    architectures: Sequence[str] = ARCHITECTURES,
    **labels: object,
) -> pd.DataFrame:
    frames = []
    for outage in OUTAGES:
        found = seed_metrics(study.replace({"outage": outage}), shares)
        for name in architectures:
            values = {
                metric if of == "all" else f"{metric}_{of}": found.get(metric, name, of)
                for metric, of in columns
            }
            frame = pd.DataFrame({"run": np.arange(len(shares))} | values)
            frames.append(labelled(frame, outage=outage, **labels, architecture=name))
    return pd.concat(frames, ignore_index=True)


def network_runs(plan: Plan, shares: Mapping[str, np.ndarray]) -> pd.DataFrame:
    columns = [
        *(("availability", name) for name in plan.reference["metro"].params.traffic.classes),
        *(("late", name) for name in SHOWN_CLASSES),
        *((metric, "all") for metric in _MONEY),
    ]
    frames = [_by_run(study, shares[name], columns, network=name) for name, study in plan.reference.items()]
    return pd.concat(frames, ignore_index=True)


def policy_runs(plan: Plan, monitor: Monitor) -> pd.DataFrame:
    """Hybrid's PMU availability on metro, by the PMU's burst factor and refresh rate."""
    columns = [("availability", "pmu")]
    frames = [
        _by_run(study, simulate(study, monitor), columns, ["hybrid"], burst_factor=beta, refresh_hz=f)
        for (beta, f), study in plan.policies.items()
    ]
    return pd.concat(frames, ignore_index=True)


def priced_runs(studies: Mapping[str, Study], shares: np.ndarray, metrics: Sequence[str]) -> pd.DataFrame:
    """The same runs under other prices, discount rates or threats."""
    columns = [(metric, "all") for metric in metrics]
    frames = [_by_run(study, shares, columns, scenario=name) for name, study in studies.items()]
    return pd.concat(frames, ignore_index=True)


def stressed_runs(plan: Plan, shares: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """Out-of-key probability by architecture, at the sites of all networks where QKD-only's is highest.

    The paper ranks sites by PQC-only, which here is the same everywhere.
    """
    sites = [(name, site) for name, study in plan.reference.items() for site in study.sites]
    joined = np.concatenate([shares[name] for name in plan.reference], axis=1)
    pqc = float(plan.reference["metro"].params.pqc.unavailability)
    frames = []
    for outage in OUTAGES:
        out = joined[:, :, _SHARE[outage]]
        for rank, i in enumerate(np.argsort(-out[..., 0].mean(axis=0), kind="stable")[:STRESSED_SITES], 1):
            frame = pd.DataFrame(
                {"run": np.arange(len(out)), "pqc": pqc, "qkd": out[:, i, 0], "hybrid": out[:, i, 1]}
            )
            frames.append(labelled(frame, outage=outage, rank=rank, network=sites[i][0], node=sites[i][1]))
    return pd.concat(frames, ignore_index=True)
