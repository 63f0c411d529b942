"""What a planner calls the parameters and the traffic classes, in findings and reports."""

import re
from collections.abc import Iterable

from qkdjax.core.wording import listing

CLASSES = {
    "goose": "protection trips",
    "sv": "sampled values",
    "pmu": "phasors",
    "scada": "control",
    "m1": "metering",
    "m2": "market bids",
    "m3": "dispatch",
    "m4": "settlement",
    "m5": "audit",
}
# What follows an availability or a downtime, for each `sla.scope`.
SCOPES = {"mean": "(mean over sites)", "worst": "(at the worst site)"}
_PARAMETERS = {
    "fiber.alpha": "Fibre attenuation α",
    "fiber.fixed_loss_db": "Fixed loss of a link",
    "buffer.b_min": "Buffer reserve b_min",
    "buffer.b_max": "Buffer capacity b_max",
    "buffer.phi": "Fallback share φ",
    "qkd.r0_bps": "Key rate at 0 dB",
    "qkd.eta": "Key-rate slope η",
    "qkd.cutoff_db": "Key-rate cut-off",
    "qkd.knee_db": "Key-rate knee width",
    "supply.margin": "Supply margin δ",
    "traffic.session_bits": "Session key size",
    "delay.propagation_ms_km": "Propagation delay",
    "delay.crypto_ms": "Cryptographic delay",
    "delay.fallback_ms": "Fallback delay",
    "pqc.unavailability": "PQC unavailability",
    "pqc.extra_ms": "PQC delay",
    "pqc.key_lifetime_hours": "Lifetime of cached keys",
    "pqc.repair_hours": "PQC service repair time",
    "pqc.credential_hours": "Lifetime of PQC credentials",
    "prices.qkd_link": "QKD device pair price",
    "prices.trusted_node": "Trusted node price",
    "prices.kms_site": "Key manager price",
    "prices.storage_mbit": "Key storage price",
    "prices.pqc_site": "PQC site price",
    "prices.energy_kwh": "Energy price",
    "prices.lease_km_year": "Dark fibre lease",
    "prices.channel_km_year": "Classical channel lease",
    "prices.staff_link_year": "Staffing for a link",
    "prices.staff_site_year": "Staffing for a site",
    "prices.compliance_site_year": "Compliance cost",
    "prices.sla_hour": "SLA penalty",
    "prices.secret_year": "Value of secrets",
    "prices.shadow": "Shadow price π",
    "finance.discount_rate": "Discount rate",
    "finance.maintenance": "Maintenance rate",
    "finance.replacement": "Replacement cost",
    "finance.salvage": "Salvage share",
    "finance.spares": "Spares rate",
    "finance.link_kw": "Power for a link",
    "finance.site_kw": "Power for a site",
    "finance.energy_growth": "Energy price growth",
    "finance.lease_growth": "Lease price growth",
    "risk.threat": "Threat level",
    "risk.quantum_median_years": "Wait for a quantum computer",
    "risk.quantum_shape": "Threat timeline shape",
    "risk.pqc_share": "Relative hazard to PQC",
    "risk.qkd_hazard": "Residual hazard to QKD",
    "risk.relay_hazard": "Hazard of each relay",
    "finance.years": "Planning horizon",
    "finance.life_years": "Life of the equipment",
    "qkd.clock_hz": "Pulse rate",
    "qkd.eta_bob": "Receiver efficiency",
    "qkd.y0": "Background count rate",
    "qkd.e_mis": "Misalignment error rate",
    "qkd.mu": "Signal pulse intensity",
    "qkd.nu": "Decoy pulse intensity",
    "qkd.q_sift": "Share kept by sifting",
    "qkd.f_ec": "Error correction's overhead",
    "qkd.va_snu": "Modulation variance",
    "qkd.xi_input_snu": "Excess noise",
    "qkd.v_el_snu": "Electronic noise",
    "qkd.beta": "Reconciliation efficiency",
    "qkd.scale": "Factor on the key rate",
    "network.length_scale": "Factor on link lengths",
    "network.detour": "Fibre detour factor",
    "network.intertie_km": "Length of the intertie",
    "network.trusted_nodes": "Trusted node count",
    "network.min_rate_bps": "Least key rate of a hop",
    "disturbances.outages_per_month": "Rate of key outages",
    "disturbances.outage_minutes": "Length of a key outage",
    "disturbances.maintenance_per_year": "Rate of maintenance stops",
    "disturbances.maintenance_hours": "Length of a maintenance stop",
    "disturbances.loss_steps_per_month": "Rate of loss steps",
    "disturbances.loss_step_hours": "Length of a loss step",
    "disturbances.loss_step_db": "Size of a loss step",
    "disturbances.cuts_per_km_year": "Rate of fibre cuts",
    "disturbances.repair_hours": "Time to repair a cut",
    "bursts.per_month": "Rate of traffic bursts",
    "bursts.minutes": "Length of a traffic burst",
}
_CLASS_FIELDS = {
    "rate_hz": "message rate λ",
    "refresh_hz": "key refresh rate f",
    "burst_factor": "burst factor β",
    "size_bits": "message size",
    "mac_bits": "MAC key budget",
    "delay_bound_ms": "delay bound",
    "queue_ms": "queueing delay",
    "availability_target": "SLA target",
    "confidential_years": "secrecy period",
    "weight": "importance",
    "penalty": "SLA penalty",
    "exposure": "value at risk",
}
_SYMBOL = re.compile(r" ([α-ωf]|b_min|b_max)$")


def traffic_class(name: object) -> str:
    """GOOSE or M1. A user's own class keeps its name."""
    return str(name).upper() if name in CLASSES else str(name)


def traffic_classes(classes: Iterable[object]) -> str:
    """GOOSE, SV and M1 (metering), for a sentence. A planner knows the other abbreviations."""
    return listing(
        [
            traffic_class(name) + (f" ({CLASSES[name]})" if re.fullmatch("m[1-5]", name) else "")
            for name in map(str, classes)
        ]
    )


def parameter(key: str) -> str:
    """`fiber.alpha` as `Fibre attenuation α`. A key without a name of its own stays as it is."""
    parts = key.split(".")
    if parts[:2] == ["traffic", "classes"] and len(parts) == 4:
        return f"{traffic_class(parts[2])} {_CLASS_FIELDS.get(parts[3], parts[3].replace('_', ' '))}"
    return _PARAMETERS.get(key, key)


def keyed(key: str) -> str:
    """`fiber.alpha` as `the fibre attenuation (fiber.alpha)`, for a sentence."""
    name = _SYMBOL.sub("", parameter(key))
    return key if name == key else f"the {lowered(name) if key in _PARAMETERS else name} ({key})"


def lowered(label: str) -> str:
    """A heading inside a sentence. An abbreviation keeps its capitals."""
    return label[0].lower() + label[1:] if label[1:2].islower() else label
