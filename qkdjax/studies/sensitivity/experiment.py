"""The main job: every metric, its gradient in every parameter, and the levers ranked."""

from typing import Any

import numpy as np
import pandas as pd

from qkdjax.core import config
from qkdjax.core.precision import in_float64
from qkdjax.core.result import Monitor, Result
from qkdjax.economics.cashflow import CashFlows, cash_flows
from qkdjax.estimation.estimate import estimate
from qkdjax.estimation.screen import Screen
from qkdjax.estimation.tables import Estimate, sla_table
from qkdjax.model.params import ARCHITECTURES, Params, source_of
from qkdjax.model.service import service_levels
from qkdjax.model.topology import Topology
from qkdjax.studies.sensitivity.findings import findings
from qkdjax.studies.sensitivity.trace import worst_event
from qkdjax.study import Study


def sensitivity(study: Study, *, monitor: Monitor | None = None) -> Result:
    """Compare the three architectures, and rank the parameters by how much they move the answer."""
    screen = Screen(study)
    figures = estimate(study, gradients=True, monitor=monitor)
    assert figures.shares is not None
    gradients = figures.gradient_table()
    sla, levers = sla_table(study, figures), _levers(study, figures, gradients)
    tables = {
        "metrics": figures.table(),
        "gradients": gradients,
        "sla": sla,
        "levers": levers,
        "nodes": _nodes(study, screen, figures),
        "links": screen.links,
        "cashflow": _cashflow(study, figures.shares.value),
        **screen.layout(),
    }
    facts: dict[str, Any] = {"seeds": figures.seeds, "notes": list(study.notes)}
    if (worst := worst_event(study)) is not None:
        tables["trace"], facts["trace"] = worst
    warnings = list(figures.warnings)
    if not figures.shares.value.any() and figures.shares.high.any():
        warnings.append(
            "No seed saw a buffer fall below b_min. The intervals bound what could have been missed, "
            "but gradients through the buffers are 0 only for lack of events."
        )
    sentences = findings(figures, sla, levers, float(study.params.prices.shadow))
    return Result("sensitivity", tables, sentences, warnings, facts, config=study.config)


def _is_design_choice(key: str) -> bool:
    """What a planner can choose or negotiate, as opposed to what must be assumed."""
    group, field = key.partition(".")[0], key.rpartition(".")[2]
    bought = group == "prices" and field not in ("sla_hour", "secret_year", "shadow")
    return bought or group in ("fiber", "buffer") or field in ("refresh_hz", "mac_bits", "session_bits")


def _levers(study: Study, figures: Estimate, gradients: pd.DataFrame) -> pd.DataFrame:
    headline = gradients["metric"].isin(["min_availability", "lcosec"]) & (gradients["class"] == "all")
    levers = gradients[headline & (gradients["elasticity"] != 0)].drop(columns=["class", "correction"])
    declared = {key: declaration for key, _, declaration in config.entries(study.params)}
    keys = levers["parameter"]
    ends = (
        levers[["ci_low", "ci_high"]].to_numpy()
        * (levers["elasticity"] / levers["gradient"]).to_numpy()[:, None]
    )
    levers = levers.assign(
        elasticity_low=ends.min(axis=1),
        elasticity_high=ends.max(axis=1),
        value=[float(figures.parameters[key]) for key in keys],
        unit=[declared[key].unit for key in keys],
        meaning=[declared[key].meaning for key in keys],
        source=[source_of(key, declared[key]) for key in keys],
        design=np.array([_is_design_choice(key) for key in keys], bool),
    )
    group = levers.groupby(["architecture", "metric"], sort=False).ngroup()
    return levers.iloc[np.lexsort((-levers["elasticity"].abs().round(9), group))].reset_index(drop=True)


def _nodes(study: Study, screen: Screen, figures: Estimate) -> pd.DataFrame:
    assert figures.shares is not None
    frames = []
    for a, architecture in enumerate(ARCHITECTURES):
        shares = {
            f"{share}{suffix}": end[:, s, a - 1] if a else float(study.params.pqc.unavailability)
            for suffix, end in zip(("", "_low", "_high"), figures.shares, strict=False)
            for s, share in enumerate(("fallback", "unserved"))
        }
        first, rest = screen.sites.iloc[:, :3], screen.sites.iloc[:, 3:]
        frame = pd.concat([first.assign(**shares), rest], axis=1)
        frame.insert(0, "architecture", architecture)
        frames.append(frame)
    return pd.concat(frames, ignore_index=True)


@in_float64
def _flows(params: Params, topology: Topology, shares: Any) -> CashFlows:
    return cash_flows(params, topology, service_levels(params, topology, shares))


def _cashflow(study: Study, shares: np.ndarray) -> pd.DataFrame:
    flows = _flows(study.params, study.topology, shares)
    years = flows.capex.shape[1]
    columns = flows._asdict()
    columns |= {f"opex_{name}": part for name, part in columns.pop("opex_parts")._asdict().items()}
    index = {"architecture": np.repeat(ARCHITECTURES, years), "year": np.tile(np.arange(years), 3)}
    return pd.DataFrame(index | {name: values.ravel() for name, values in columns.items()})
