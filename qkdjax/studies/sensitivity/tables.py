"""The main job's own tables: `levers`, `nodes` and `pools`, `service` and `cashflow`."""

from typing import Any

import numpy as np
import pandas as pd

from qkdjax.core import config
from qkdjax.core.precision import in_float64
from qkdjax.economics.cashflow import HOURS_A_YEAR, CashFlows, cash_flows
from qkdjax.estimation.figures import Interval
from qkdjax.estimation.levers import RANKED_DECIMALS, is_always_shown, is_design_choice
from qkdjax.estimation.tables import Estimate, within_unit
from qkdjax.model.demand import by_class
from qkdjax.model.params import ARCHITECTURES, Params, source_of
from qkdjax.model.service import (
    FALLBACK,
    HYBRID,
    QKD_ONLY,
    UNSERVED,
    exposure_of,
    pqc_outage,
    served,
    service_levels,
)
from qkdjax.model.topology import Topology
from qkdjax.model.traffic import sla_ratio
from qkdjax.study import Study

# Scripts may rely on the order of the columns that `levers.csv` was first released with, so these go last.
_LATER_LEVER_COLUMNS = ("class", "elasticity_of", "kink", "elasticity_below", "elasticity_above")
# The shares of a site or pool stand after this many of its columns: its name, its supply and its demand.
_COLUMNS_BEFORE_SHARES = 3
_KEYED = {"qkd": QKD_ONLY, "hybrid": HYBRID}  # the place of each along the shares' last axis

_served = in_float64(served)
_pqc_outage = in_float64(pqc_outage)


def levers(study: Study, figures: Estimate) -> pd.DataFrame:
    """Return the rows of `levers.csv`, with each parameter's elasticity on downtime and on LCoSec.

    Within an architecture and a metric, the largest in size comes first. Kinks, at which a rise and a fall of
    the parameter have different slopes, come last.
    """
    metric, traffic_class = _ranked_downtime(study, figures)
    table = figures.with_elasticities([metric, "lcosec"])
    table = table.drop(columns=["correction", "gradient_below", "gradient_above"])

    # Downtime is ranked for the chosen class, and LCoSec belongs to no class.
    is_ranked_figure = table["class"] == np.where(table["metric"] == metric, traffic_class, "all")
    has_effect = (table["elasticity_below"] != 0) | (table["elasticity_above"] != 0)
    table = table[is_ranked_figure & (has_effect | table["parameter"].map(is_always_shown))]

    declared = {key: declaration for key, _, declaration in config.entries(study.params)}
    keys = table["parameter"]
    table = table.assign(
        value=[float(figures.parameters[key]) for key in keys],
        unit=[declared[key].unit for key in keys],
        meaning=[declared[key].meaning for key in keys],
        source=[source_of(key, declared[key]) for key in keys],
        design=np.array([is_design_choice(key) for key in keys], bool),
    )
    for column in _LATER_LEVER_COLUMNS:
        table[column] = table.pop(column)

    group_number = table.groupby(["architecture", "metric"], sort=False).ngroup()
    size = table["elasticity"].abs().round(RANKED_DECIMALS)
    order = np.lexsort((-size, table["kink"], group_number))  # the last key counts first
    return table.iloc[order].reset_index(drop=True)


def _ranked_downtime(study: Study, figures: Estimate) -> tuple[str, str]:
    """Return the metric and the class of the downtime whose levers are ranked.

    The metric is an availability A, whose elasticities are those of the downtime 1 − A.
    In a partial deployment the lowest availability is often that of traffic on PQC, which no lever of QKD
    moves. So take the class that is nearest to its SLA, of those that QKD protects everywhere.
    """
    on_pqc = study.topology.classes_on_pqc
    if on_pqc.all() or not on_pqc.any():
        return "min_availability", "all"
    ratios = {}
    for (name, kind), is_on_pqc in zip(study.params.traffic.classes.items(), on_pqc, strict=True):
        if not is_on_pqc:
            downtime = 1 - figures.get("availability", "hybrid", name).value
            ratios[name] = sla_ratio(downtime, kind.availability_target)
    return "availability", max(ratios, key=lambda name: ratios[name])


def by_architecture(study: Study, rows: pd.DataFrame, shares: Interval) -> pd.DataFrame:
    """Repeat `rows`, of sites or of pools, for each architecture, with their fallback and unserved shares."""
    before = rows.iloc[:, :_COLUMNS_BEFORE_SHARES]
    after = rows.iloc[:, _COLUMNS_BEFORE_SHARES:]
    frames = []
    for architecture in ARCHITECTURES:
        with_shares = before.assign(**_share_columns(study, shares, architecture))
        frame = pd.concat([with_shares, after], axis=1)
        frame.insert(0, "architecture", architecture)
        frames.append(frame)
    return pd.concat(frames, ignore_index=True)


def _share_columns(study: Study, shares: Interval, architecture: str) -> dict[str, Any]:
    """Return the two shares under one architecture, and the ends of their intervals, by column."""
    by_column = {
        "fallback": shares.value[:, FALLBACK],
        "unserved": shares.value[:, UNSERVED],
        "fallback_low": shares.low[:, FALLBACK],
        "unserved_low": shares.low[:, UNSERVED],
        "fallback_high": shares.high[:, FALLBACK],
        "unserved_high": shares.high[:, UNSERVED],
    }
    if architecture in _KEYED:
        return {column: values[:, _KEYED[architecture]] for column, values in by_column.items()}
    # PQC-only has no buffers. Every column gives the share of time for which PQC itself is out.
    pqc = study.params.pqc
    return dict.fromkeys(by_column, float(_pqc_outage(pqc, pqc.key_lifetime_hours)))


def service(study: Study, figures: Estimate) -> pd.DataFrame:
    """Return the rows of `service.csv`: the availability, end to end, of each class that each site has.

    In the column `best_case`, a route loses only what its worst pool does.
    """
    traffic = study.params.traffic
    down = within_unit(figures.sites.unavailability.interval())
    least_down = down.value
    has_routes = study.topology.spending.legs
    if has_routes and figures.simulation is not None:
        least_down = figures.simulation.by_site(cautious=False).unavailability.estimate[0]

    columns = {
        "target": np.array([kind.availability_target for kind in traffic.classes.values()]),
        "availability": 1 - down.value,
        "ci_low": 1 - down.high,
        "ci_high": 1 - down.low,
        "best_case": 1 - np.minimum(least_down, down.value),
        "hours_down_a_year": HOURS_A_YEAR * down.value,
        "relays": by_class(traffic, np.asarray(study.topology.relays)),
    }
    index = pd.MultiIndex.from_product(
        [ARCHITECTURES, study.sites, list(traffic.classes)], names=["architecture", "node", "class"]
    )
    table = index.to_frame(index=False)
    for name, values in columns.items():
        table[name] = np.broadcast_to(values, least_down.shape).ravel()
    has_class = np.broadcast_to(_served(study.params, study.topology) > 0, least_down.shape)
    return table[has_class.ravel()].reset_index(drop=True)


def cashflow(study: Study, shares: np.ndarray) -> pd.DataFrame:
    """Return the rows of `cashflow.csv`, one for each architecture and year, if the pools have `shares`."""
    flows = _flows(study.params, study.topology, shares)
    amounts = flows._asdict()
    opex_parts = amounts.pop("opex_parts")
    for name, part in opex_parts._asdict().items():
        amounts[f"opex_{name}"] = part

    architectures, years = flows.capex.shape
    columns = {
        "architecture": np.repeat(ARCHITECTURES, years),
        "year": np.tile(np.arange(years), architectures),
    }
    for name, values in amounts.items():
        columns[name] = values.ravel()
    return pd.DataFrame(columns)


@in_float64
def _flows(params: Params, topology: Topology, shares: Any) -> CashFlows:
    exposure = exposure_of(params, topology, shares)
    return cash_flows(params, topology, service_levels(params, topology, exposure))
