"""Every figure of merit: service levels, present values, LCoSec and the comparison with PQC-only."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from qkdjax.economics.cashflow import cash_flows, secure_output
from qkdjax.errors import InputError, suggest
from qkdjax.model.params import ARCHITECTURES, Params
from qkdjax.model.plant import Plant
from qkdjax.model.service import service_levels

# Each metric's unit and meaning.
METRICS = {
    "availability": ("share", "Mean over the sites that have the class; by class"),
    "unavailability": ("share", "1 − availability, without its rounding; by class"),
    "late": ("share", "P(delay > bound); by class"),
    "late_fallback": ("share", "P(delay > bound) in fallback; by class"),
    "late_bound": ("share", "The split bound on `late_fallback`; by class"),
    "qkd_share": ("share", "Share ρ of traffic that is not on PQC; by class"),
    "min_availability": ("share", "The lowest availability of the critical classes"),
    "max_unavailability": ("share", "1 − min_availability, without its rounding"),
    "fallback": ("share", "Time below b_min, mean over sites; for PQC-only, `pqc.unavailability`"),
    "unserved": ("share", "Demand left without key, mean over sites; for PQC-only, `pqc.unavailability`"),
    "npv": ("$", "Present value of all costs, less salvage"),
    "eac": ("$/year", "Equivalent annual cost"),
    "secval_pv": ("SecVal", "Present value of secure output"),
    "lcosec": ("$/SecVal", "Levelized cost of security; also by class"),
    "capex_pv": ("$", "Present value of capital spending"),
    "opex_pv": ("$", "Present value of operating costs"),
    "risk_sla_pv": ("$", "Present value of SLA penalties"),
    "risk_sndl_pv": ("$", "Present value of store-now-decrypt-later losses"),
    "salvage_pv": ("$", "Present value of salvage"),
    "delta_npv": ("$", "NPV less that of PQC-only"),
    "delta_secval_pv": ("SecVal", "PV(SecVal) less that of PQC-only"),
    "delta_lcosec": ("$/SecVal", "LCoSec less that of PQC-only"),
    "cis": ("$/SecVal", "ΔNPV / ΔPV(SecVal); undefined, and infinite in Python, unless ΔPV(SecVal) > 0"),
    "net_benefit": ("$", "π·ΔPV(SecVal) − ΔNPV at the shadow price π"),
}
_BY_CLASS = ("availability", "unavailability", "late", "late_fallback", "late_bound", "qkd_share", "lcosec")
_OVERALL = tuple(metric for metric in METRICS if metric not in _BY_CLASS or metric == "lcosec")


def metric_columns(params: Params) -> tuple[tuple[str, str], ...]:
    by_class = ((metric, name) for metric in _BY_CLASS for name in params.traffic.classes)
    return *((metric, "all") for metric in _OVERALL), *by_class


def position(
    columns: tuple[tuple[str, str], ...], metric: str, architecture: str, traffic_class: str
) -> tuple[int, int]:
    """Where a figure is in `Metrics.values`."""
    if metric not in METRICS:
        raise InputError(f"metric: unknown metric {metric!r}. {suggest(metric, METRICS)}")
    if architecture not in ARCHITECTURES:
        raise InputError(f"architecture: unknown {architecture!r}. {suggest(architecture, ARCHITECTURES)}")
    if (metric, traffic_class) not in columns:
        classes = [name for each, name in columns if each == metric]
        raise InputError(f"class: {metric} has no class {traffic_class!r}. {suggest(traffic_class, classes)}")
    return ARCHITECTURES.index(architecture), columns.index((metric, traffic_class))


class Metrics(eqx.Module):
    """Figures by architecture and by (metric, class). Any leading axes come from batching."""

    values: Float[Array, "*batch 3 column"]
    columns: tuple[tuple[str, str], ...] = eqx.field(static=True)

    def get(
        self, metric: str, architecture: str = "hybrid", traffic_class: str = "all"
    ) -> Float[Array, "*batch"]:
        return self.values[..., *position(self.columns, metric, architecture, traffic_class)]


def _ratio(cost: Array, output: Array) -> Array:
    """Infinite, with no derivative, where nothing is gained."""
    return jnp.where(output > 0, cost / jnp.where(output > 0, output, 1), jnp.inf)


def compute_metrics(params: Params, plant: Plant, shares: Float[Array, "site 2 2"]) -> Metrics:
    service = service_levels(params, plant, shares)
    flows = cash_flows(params, plant, service)
    discount = (1 + params.finance.discount_rate) ** -jnp.arange(params.finance.years + 1, dtype=float)
    annuity = discount[1:].sum()  # 1/annuity is r(1 + r)^T / ((1 + r)^T − 1), and 1/T at r = 0

    capex, opex, sla, sndl, salvage = (
        jnp.sum(flow * discount[None], axis=1)
        for flow in (flows.capex, flows.opex, flows.risk_sla, flows.risk_sndl, flows.salvage)
    )
    npv = capex + opex + sla + sndl - salvage
    down = service.unavailability
    output = annuity * secure_output(params, plant)[None]
    secval = output * (1 - down)
    lcosec = _ratio(npv, secval.sum(axis=1))
    gained, spent = jnp.sum(output * (down[:1] - down), axis=1), npv - npv[0]
    worst = jnp.max(jnp.where(jnp.array([params.traffic.critical]), down, -1), axis=1)

    by_class = {
        "availability": 1 - down,
        "unavailability": down,
        "late": service.late,
        "late_fallback": service.late_fallback,
        "late_bound": service.late_bound,
        "qkd_share": service.qkd_share,
        "lcosec": _ratio(npv[:, None], secval),
    }
    overall = {
        "min_availability": 1 - worst,
        "max_unavailability": worst,
        "fallback": service.fallback,
        "unserved": service.unserved,
        "npv": npv,
        "eac": npv / annuity,
        "secval_pv": secval.sum(axis=1),
        "lcosec": lcosec,
        "capex_pv": capex,
        "opex_pv": opex,
        "risk_sla_pv": sla,
        "risk_sndl_pv": sndl,
        "salvage_pv": salvage,
        "delta_npv": spent,
        "delta_secval_pv": gained,
        "delta_lcosec": jnp.where(
            jnp.isinf(lcosec), jnp.inf, lcosec - jnp.where(jnp.isinf(lcosec), 0, lcosec[0])
        ),
        "cis": _ratio(spent, gained),
        "net_benefit": params.prices.shadow * gained - spent,
    }
    values = [
        jnp.stack([overall[metric] for metric in _OVERALL], axis=1),
        *(by_class[metric] for metric in _BY_CLASS),
    ]
    return Metrics(jnp.concatenate(values, axis=1), metric_columns(params))
