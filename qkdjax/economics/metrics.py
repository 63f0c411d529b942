"""Every figure of merit, declared once in `METRICS`.

`compute_metrics` turns the buffers' shares into service levels, and those into an `Outcome`. Each row of
`METRICS` reads its figure from the outcome. The figures go into one array, `Metrics.values`, which has a
column for each pair of a metric and a traffic class.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qkdjax.core import wording
from qkdjax.core.errors import InputError, suggest
from qkdjax.core.traced import is_traced
from qkdjax.core.view import View, Viewed
from qkdjax.economics import risk, value
from qkdjax.economics.cashflow import cash_flows, secure_output
from qkdjax.model.params import ARCHITECTURES, Params
from qkdjax.model.service import Service, Shares, exposure_of, service_levels, site_unavailability
from qkdjax.model.topology import Topology
from qkdjax.model.traffic import sla_ratio

Columns = tuple[tuple[str, str], ...]  # (metric, class), where the class "all" is the overall figure


class Outcome:
    """What the metrics are computed from. Every array has a first axis of architectures.

    `judged` is the unavailability that each class's SLA is judged by. Costs always follow the mean.
    """

    def __init__(self, params: Params, topology: Topology, service: Service, judged: Array) -> None:
        self.params = params
        self.service = service
        self.judged = judged
        finance = params.finance
        flows = cash_flows(params, topology, service)
        output = secure_output(params, topology)

        # All money and secure output below are present values.
        self.capex = value.present_value(finance, flows.capex)
        self.opex = value.present_value(finance, flows.opex)
        self.risk_sla = value.present_value(finance, flows.risk_sla)
        self.risk_sndl = value.present_value(finance, flows.risk_sndl)
        self.salvage = value.present_value(finance, flows.salvage)
        total_risk = risk.total_risk(self.risk_sla, self.risk_sndl)
        self.npv = value.npv(self.capex, self.opex, total_risk, self.salvage)

        self.class_secval = value.secval_pv(finance, value.secval(output, service.unavailability))
        self.secval = self.class_secval.sum(axis=1)
        self.lcosec = value.lcosec(self.npv, self.secval)
        self.delta_npv = value.delta_npv(self.npv)
        self.delta_secval = value.delta_secval_pv(finance, output, service.unavailability)

        # −1 is below any unavailability, so only a critical class can be the worst.
        is_critical = jnp.array([params.traffic.critical])
        self.worst_critical = jnp.max(jnp.where(is_critical, judged, -1), axis=1)
        self.sla_ratio = jnp.max(sla_ratio(judged, params.traffic.targets[None]), axis=1)


class Metric(NamedTuple):
    """A figure that has an `overall` value, a value `by_class`, or both."""

    label: str  # for figures and tables
    unit: str  # a "share" lies in [0, 1]
    meaning: str  # for the reference
    overall: Callable[[Outcome], Float[Array, " architecture"]] | None = None
    by_class: Callable[[Outcome], Float[Array, "architecture class"]] | None = None
    more_is_better: bool = False
    is_difference: bool = False  # against PQC-only, so that 0 is the break-even
    complement: str | None = None  # an availability names the metric that is 1 − A, without its rounding
    in_gradients: bool = False  # has rows in `gradients.csv`

    @property
    def is_share(self) -> bool:
        return self.unit == "share"


# In each row, `o` is the `Outcome`.
# fmt: off
METRICS = {
    "availability": Metric(
        "Availability", "share",
        "The mean over the sites that have the class or, with `sla.scope=worst`, the lowest; by class",
        by_class=lambda o: 1 - o.judged,
        more_is_better=True, complement="unavailability", in_gradients=True),
    "unavailability": Metric(
        "Unavailability", "share", "1 − availability, without its rounding; by class",
        by_class=lambda o: o.judged),
    "late": Metric(
        "P(delay > bound)", "share", "P(delay > bound); by class", by_class=lambda o: o.service.late),
    "late_fallback": Metric(
        "P(delay > bound) in fallback", "share", "P(delay > bound) in fallback; by class",
        by_class=lambda o: o.service.late_fallback),
    "late_bound": Metric(
        "Bound on P(delay > bound)", "share", "The split bound on `late_fallback`; by class",
        by_class=lambda o: o.service.late_bound),
    "qkd_share": Metric(
        "QKD share ρ", "share", "Share ρ of traffic that is not on PQC; by class",
        by_class=lambda o: o.service.qkd_share, more_is_better=True),
    "min_availability": Metric(
        "Lowest critical availability", "share", "The lowest availability of the critical classes",
        lambda o: 1 - o.worst_critical,
        more_is_better=True, complement="max_unavailability", in_gradients=True),
    "max_unavailability": Metric(
        "Highest critical unavailability", "share", "1 − min_availability, without its rounding",
        lambda o: o.worst_critical),
    "fallback": Metric(
        "Share of time below b_min", "share",
        "Time below b_min, mean over sites; for PQC-only, its key service's downtime",
        lambda o: o.service.fallback, in_gradients=True),
    "unserved": Metric(
        "Share of demand unserved", "share",
        "Demand left without key, mean over sites; for PQC-only, its key service's downtime",
        lambda o: o.service.unserved, in_gradients=True),
    "npv": Metric(
        "NPV of costs", "$", "Present value of all costs, less salvage", lambda o: o.npv, in_gradients=True),
    "eac": Metric(
        "Equivalent annual cost", "$/year", "Equivalent annual cost",
        lambda o: value.eac(o.params.finance, o.npv), in_gradients=True),
    "secval_pv": Metric(
        "PV of secure output", "SecVal", "Present value of secure output",
        lambda o: o.secval, more_is_better=True, in_gradients=True),
    "lcosec": Metric(
        "LCoSec", "$/SecVal", "Levelized cost of security; also by class",
        lambda o: o.lcosec, by_class=lambda o: value.lcosec(o.npv[:, None], o.class_secval),
        in_gradients=True),
    "capex_pv": Metric("PV of capital", "$", "Present value of capital spending", lambda o: o.capex),
    "opex_pv": Metric("PV of operation", "$", "Present value of operating costs", lambda o: o.opex),
    "risk_sla_pv": Metric("PV of SLA penalties", "$", "Present value of SLA penalties", lambda o: o.risk_sla),
    "risk_sndl_pv": Metric(
        "PV of SNDL losses", "$", "Present value of store-now-decrypt-later losses", lambda o: o.risk_sndl),
    "salvage_pv": Metric(
        "PV of salvage", "$", "Present value of salvage", lambda o: o.salvage, more_is_better=True),
    "delta_npv": Metric(
        "ΔNPV against PQC-only", "$", "NPV less that of PQC-only", lambda o: o.delta_npv, is_difference=True),
    "delta_secval_pv": Metric(
        "ΔPV(SecVal) against PQC-only", "SecVal", "PV(SecVal) less that of PQC-only",
        lambda o: o.delta_secval, more_is_better=True, is_difference=True),
    "delta_lcosec": Metric(
        "ΔLCoSec against PQC-only", "$/SecVal", "LCoSec less that of PQC-only",
        lambda o: value.delta_lcosec(o.lcosec), is_difference=True),
    "cis": Metric(
        "CIS", "$/SecVal", "ΔNPV / ΔPV(SecVal); undefined, and infinite in Python, unless ΔPV(SecVal) > 0",
        lambda o: value.cis(o.delta_npv, o.delta_secval), in_gradients=True),
    "net_benefit": Metric(
        "Net benefit", "$", "π·ΔPV(SecVal) − ΔNPV at the shadow price π",
        lambda o: value.net_benefit(o.params.prices.shadow, o.delta_npv, o.delta_secval),
        more_is_better=True, is_difference=True, in_gradients=True),
    "sla_ratio": Metric(
        "Downtime over what the SLA allows", "",
        "The largest unavailability / (1 − target) of any class; up to 1, every SLA is met",
        lambda o: o.sla_ratio),
}
# fmt: on


def metric_columns(params: Params) -> Columns:
    """Return the columns of `Metrics.values`: all overall figures, and then the figures by class."""
    columns = [(name, "all") for name, metric in METRICS.items() if metric.overall]
    for name, metric in METRICS.items():
        if metric.by_class:
            columns += [(name, traffic_class) for traffic_class in params.traffic.classes]
    return tuple(columns)


def position(columns: Columns, metric: str, architecture: str, traffic_class: str) -> tuple[int, int]:
    """Return the row and the column of a figure in `Metrics.values`, and refuse an unknown name."""
    if metric not in METRICS:
        raise InputError(f"metric: unknown metric {metric!r}. {suggest(metric, METRICS)}")
    if architecture not in ARCHITECTURES:
        raise InputError(f"architecture: unknown {architecture!r}. {suggest(architecture, ARCHITECTURES)}")
    if (metric, traffic_class) not in columns:
        classes = [of_class for name, of_class in columns if name == metric]
        raise InputError(f"class: {metric} has no class {traffic_class!r}. {suggest(traffic_class, classes)}")
    return ARCHITECTURES.index(architecture), columns.index((metric, traffic_class))


def headline_rows(cell: Callable[[str, str], str]) -> list[tuple[str, ...]]:
    """Return the table of a short view, in which `cell(metric, architecture)` writes each figure."""
    rows: list[tuple[str, ...]] = [("metric", "unit", *ARCHITECTURES)]
    for metric in ("max_unavailability", "sla_ratio", "npv", "lcosec"):
        cells = [cell(metric, architecture) for architecture in ARCHITECTURES]
        rows.append((metric, METRICS[metric].unit, *cells))
    return rows


class Metrics(Viewed, eqx.Module):
    """Figures by architecture and by (metric, class). Any leading axes come from batching."""

    values: Float[Array, "*batch architecture column"]
    columns: Columns = eqx.field(static=True)

    def get(
        self, metric: str, architecture: str = "hybrid", traffic_class: str = "all"
    ) -> Float[Array, "*batch"]:
        """Return one figure, with any axes that batching added."""
        row, column = position(self.columns, metric, architecture, traffic_class)
        return self.values[..., row, column]

    def _view(self) -> View:
        more = "In full: .get(metric, architecture, traffic_class)."
        if is_traced(self.values) or np.ndim(self.values) < 2:
            return View(f"Metrics of {self.values!r:.60}", more=more)
        known = Metrics(np.asarray(self.values), self.columns)  # type: ignore[arg-type]
        batch = known.values.shape[:-2]
        title = "Metrics"
        if batch:
            title = f"Metrics, from the least to the most in a batch of {batch}"
        rows = headline_rows(lambda metric, architecture: span(known.get(metric, architecture)))
        return View(title, rows, more=more)


def span(values: Any) -> str:
    """Write one figure as text, or the least and the most of several."""
    return wording.interval(values.min(), values.max()) or wording.number(values.min())


def compute_metrics(
    params: Params,
    topology: Topology,
    shares: Shares,
    unseen: Float[Array, "site reach"] | None = None,
    worst: Float[Array, "architecture class"] | None = None,
) -> Metrics:
    """Return every metric, given the `shares` that a solver found for the buffers.

    An estimator may pass `unseen`, the outages that no seed had, for `exposure_of`. It may also pass its
    own figure for the `worst` site's unavailability, by which the SLAs are then judged.
    """
    exposure = exposure_of(params, topology, shares, unseen)
    service = service_levels(params, topology, exposure)
    if worst is not None:
        judged = worst
    elif params.sla.scope == "worst":
        judged = site_unavailability(params, topology, exposure).max(axis=1)
    else:
        judged = service.unavailability
    outcome = Outcome(params, topology, service, judged)
    # The order is that of `metric_columns`.
    overall = jnp.stack([metric.overall(outcome) for metric in METRICS.values() if metric.overall], axis=1)
    by_class = [metric.by_class(outcome) for metric in METRICS.values() if metric.by_class]
    return Metrics(jnp.concatenate([overall, *by_class], axis=1), metric_columns(params))
