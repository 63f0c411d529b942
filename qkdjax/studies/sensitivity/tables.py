"""The main job's own tables."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

from qkdjax.core import config
from qkdjax.core.precision import in_float64
from qkdjax.economics.cashflow import HOURS_A_YEAR, CashFlows, cash_flows
from qkdjax.estimation.figures import Interval
from qkdjax.estimation.levers import is_always_shown, is_design_choice
from qkdjax.estimation.tables import Estimate, within_unit
from qkdjax.model.demand import by_class
from qkdjax.model.params import ARCHITECTURES, Params, source_of
from qkdjax.model.service import FALLBACK, UNSERVED, exposure_of, pqc_outage, served, service_levels
from qkdjax.model.topology import Topology
from qkdjax.model.traffic import sla_ratio
from qkdjax.study import Study

_served, _pqc_outage = in_float64(served), in_float64(pqc_outage)


def _downtime(study: Study, figures: Estimate) -> tuple[str, str]:
    """The metric and class whose levers are ranked.

    In a partial deployment the lowest availability is often that of traffic on PQC, which no lever of QKD
    moves. So take the class that is nearest to its SLA, of those that QKD protects everywhere.
    """
    classes = study.params.traffic.classes
    on_pqc = study.topology.classes_on_pqc
    if on_pqc.all() or not on_pqc.any():
        return "min_availability", "all"
    nearness = {
        name: sla_ratio(
            1 - figures.get("availability", "hybrid", name).value, classes[name].availability_target
        )
        for name in itertools.compress(classes, np.logical_not(on_pqc).tolist())
    }
    return "availability", max(nearness, key=nearness.__getitem__)


def levers(study: Study, figures: Estimate) -> pd.DataFrame:
    """The rows of `levers.csv`: for each figure the largest elasticity first, and those at a kink last."""
    metric, of_class = _downtime(study, figures)
    table = figures.with_elasticities([metric, "lcosec"])
    table = table.drop(columns=["correction", "gradient_below", "gradient_above"])
    ranked = table["class"] == np.where(table["metric"] == metric, of_class, "all")
    moves = (table["elasticity_below"] != 0) | (table["elasticity_above"] != 0)
    table = table[ranked & (moves | table["parameter"].map(is_always_shown))]
    declared = {key: declaration for key, _, declaration in config.entries(study.params)}
    keys = table["parameter"]
    table = table.assign(
        value=[float(figures.parameters[key]) for key in keys],
        unit=[declared[key].unit for key in keys],
        meaning=[declared[key].meaning for key in keys],
        source=[source_of(key, declared[key]) for key in keys],
        design=np.array([is_design_choice(key) for key in keys], bool),
    )
    # Scripts may rely on the order of the released columns, so later ones go to the end.
    for column in ("class", "elasticity_of", "kink", "elasticity_below", "elasticity_above"):
        table[column] = table.pop(column)
    group = table.groupby(["architecture", "metric"], sort=False).ngroup()
    order = np.lexsort((-table["elasticity"].abs().round(9), table["kink"], group))
    return table.iloc[order].reset_index(drop=True)


def by_architecture(study: Study, rows: pd.DataFrame, shares: Interval) -> pd.DataFrame:
    """`rows`, of sites or of pools, for each architecture and with their fallback and unserved shares."""
    pqc, frames = study.params.pqc, []
    down = float(_pqc_outage(pqc, pqc.key_lifetime_hours))
    for a, architecture in enumerate(ARCHITECTURES):
        columns = {
            f"{name}{suffix}": end[:, share, a - 1] if a else down
            for suffix, end in zip(("", "_low", "_high"), shares, strict=False)
            for share, name in ((FALLBACK, "fallback"), (UNSERVED, "unserved"))
        }
        frame = pd.concat([rows.iloc[:, :3].assign(**columns), rows.iloc[:, 3:]], axis=1)
        frame.insert(0, "architecture", architecture)
        frames.append(frame)
    return pd.concat(frames, ignore_index=True)


def service(study: Study, figures: Estimate) -> pd.DataFrame:
    """Each class at each site, end to end. In `best_case` a route loses only what its worst pool does."""
    traffic, down = study.params.traffic, within_unit(figures.sites.unavailability.interval())
    least = down.value
    if study.topology.spending.legs and figures.simulation is not None:
        least = figures.simulation.by_site(cautious=False).unavailability.estimate[0]
    labels = {"architecture": ARCHITECTURES, "node": study.sites, "class": list(traffic.classes)}
    table = pd.MultiIndex.from_product(list(labels.values()), names=list(labels)).to_frame(index=False)
    columns = {
        "target": np.array([kind.availability_target for kind in traffic.classes.values()]),
        "availability": 1 - down.value,
        "ci_low": 1 - down.high,
        "ci_high": 1 - down.low,
        "best_case": 1 - np.minimum(least, down.value),
        "hours_down_a_year": HOURS_A_YEAR * down.value,
        "relays": by_class(traffic, np.asarray(study.topology.relays)),
    }
    table = table.assign(
        **{name: np.broadcast_to(values, least.shape).ravel() for name, values in columns.items()}
    )
    has = np.broadcast_to(_served(study.params, study.topology) > 0, least.shape)
    return table[has.ravel()].reset_index(drop=True)


@in_float64
def _flows(params: Params, topology: Topology, shares: Any) -> CashFlows:
    return cash_flows(
        params, topology, service_levels(params, topology, exposure_of(params, topology, shares))
    )


def cashflow(study: Study, shares: np.ndarray) -> pd.DataFrame:
    flows = _flows(study.params, study.topology, shares)
    years = flows.capex.shape[1]
    columns = flows._asdict()
    columns |= {f"opex_{name}": part for name, part in columns.pop("opex_parts")._asdict().items()}
    index = {"architecture": np.repeat(ARCHITECTURES, years), "year": np.tile(np.arange(years), 3)}
    return pd.DataFrame(index | {name: values.ravel() for name, values in columns.items()})
