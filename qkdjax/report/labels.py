"""Words for figures and tables: users' names, parameters, metrics and units."""

import functools
import unicodedata

from matplotlib import font_manager

from qkdjax.core import config
from qkdjax.core.wording import NAMES
from qkdjax.economics.metrics import METRICS
from qkdjax.report import style
from qkdjax.study import Config

_CLASSES = {name: name.upper() for name in ("goose", "sv", "pmu", "scada", "m1", "m2", "m3", "m4", "m5")}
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
    "risk.quantum_median_years": "Years to a quantum computer",
    "risk.quantum_shape": "Threat timeline shape",
    "risk.pqc_share": "Relative hazard to PQC",
    "risk.qkd_hazard": "Residual hazard to QKD",
    "risk.relay_hazard": "Hazard of each relay",
}
_CLASS_FIELDS = {
    "rate_hz": "message rate λ",
    "refresh_hz": "key refresh rate f",
    "burst_factor": "burst factor β",
    "size_bits": "message size",
    "mac_bits": "MAC key budget",
    "delay_bound_ms": "delay bound",
    "queue_ms": "queueing delay",
}
_UNITS = {"bps": "bit/s", "km": "km", "db": "dB", "bits": "bit", "ms": "ms", "hz": "1/s", "s": "s", "h": "h"}
_HEADINGS = {
    "ci_low": "95% interval",
    "node": "Site",
    "fallback": "Time below b_min",
    "unserved": "Unserved",
    "pool": "Link",
    "worst_node": "Worst site",
    "worst_availability": "Worst site's availability",
    "nodes_missing": "Sites that miss",
    "hours_down_a_year": "Downtime (h a year)",
    "hours_cut_off": "Cut off in replay (h)",
    "dependent_sites": "Sites its loss cuts off",
    "key_check": "Key network check",
}


def literal(name: object, most: int = 28) -> str:
    """A user's name for a figure: one line of at most `most` characters that the fonts can draw.

    A letter that no font has becomes its code point, so that names stay distinct. Long names lose
    their middle, because both ends tend to tell them apart.
    """
    text = " ".join(unicodedata.normalize("NFC", str(name)).split())
    text = "".join(letter if _drawable(letter) else f"‹{ord(letter):X}›" for letter in text)
    return shortened(text, most)


def shortened(text: str, most: int) -> str:
    tail = (most - 1) // 3
    return text if len(text) <= most else f"{text[: most - 1 - tail]}…{text[len(text) - tail :]}"


@functools.cache
def _drawable(character: str) -> bool:
    files = (font_manager.findfont(font_manager.FontProperties(family=[name])) for name in style.fonts())
    return character.isprintable() and any(
        font_manager.get_font(file).get_char_index(ord(character)) for file in files
    )


def with_unit(name: str, unit: object) -> str:
    """`Name (unit)`. A unit that is empty, missing (NaN after CSV) or `share` is left out."""
    return f"{name} ({unit})" if isinstance(unit, str) and unit not in ("", "share") else name


def traffic_class(name: object) -> str:
    return _CLASSES.get(str(name), str(name))


def parameter(key: str, unit: object = "") -> str:
    """`fiber.alpha` as `Fibre attenuation α (dB/km)`. A key without a name of its own stays as it is."""
    parts = key.split(".")
    if parts[:2] == ["traffic", "classes"] and len(parts) == 4:
        field = _CLASS_FIELDS.get(parts[3], parts[3].replace("_", " "))
        return with_unit(f"{literal(traffic_class(parts[2]), 14)} {field}", unit)
    return with_unit(_PARAMETERS.get(key) or literal(key, 36), unit)


def metric(name: str, of_class: object = "all", *, unit: bool = True) -> str:
    """`lcosec` as `LCoSec ($/SecVal)`."""
    words = METRICS[name].label if name in METRICS else literal(name.replace("_", " "), 36)
    if of_class != "all":
        words += f", {literal(traffic_class(of_class), 14)}"
    return with_unit(words, METRICS[name].unit if unit and name in METRICS else "")


def is_availability(name: object) -> bool:
    return name in METRICS and METRICS[str(name)].complement is not None


def column(name: str) -> str:
    """A table's column as a heading: `rate_bps` as `Rate (bit/s)`."""
    if name in _HEADINGS or name in NAMES:
        return (_HEADINGS | NAMES)[name]
    if name in METRICS:
        return metric(name)
    if "." in name or name in ("b_min", "b_max"):
        return name
    stem, _, suffix = name.rpartition("_")
    words, unit = (stem, _UNITS[suffix]) if stem and suffix in _UNITS else (name, "")
    return with_unit(words[:1].upper() + words[1:].replace("_", " "), unit)


def unit_of(key: str) -> str:
    """The unit of a key of the default study, or else none."""
    return next((declared.unit for name, _, declared in config.entries(Config()) if name == key), "")
