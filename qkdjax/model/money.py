"""Prices, financial terms and the quantum threat. None of them enters the buffer simulation.

These are only the declarations. `qkdjax.economics` has the equations that use them.
"""

from typing import Self

from qkdjax.core.declare import Real, Section, param, setting
from qkdjax.core.errors import InputError
from qkdjax.model.settings import MONTH_DAYS


def _price(default: float, unit: str, meaning: str, *, label: str) -> Real:
    """Declare a price. All prices have the same range."""
    return param(default, unit, meaning, label=label, low=0, high=1e12)


class Prices(Section):
    """All prices are in one currency, which is shown as $."""

    qkd_link: Real = _price(150e3, "$", "A QKD device pair, one for each hop", label="QKD device pair price")
    trusted_node: Real = _price(60e3, "$", "Housing and securing a trusted node", label="Trusted node price")
    kms_site: Real = _price(
        20e3, "$", "Key management at a site (QKD-only and Hybrid)", label="Key manager price"
    )
    storage_mbit: Real = _price(
        100.0, "$/Mbit", "Protected key storage, paid on b_max", label="Key storage price"
    )
    pqc_site: Real = _price(
        15e3, "$", "PQC equipment and migration at a site (PQC-only and Hybrid)", label="PQC site price"
    )
    pqc_server: Real = _price(
        100e3, "$", "Each PQC key server beyond the first", label="PQC key server price"
    )
    energy_kwh: Real = _price(0.12, "$/kWh", "Mean electricity tariff", label="Energy price")
    lease_km_year: Real = _price(
        300.0, "$/km/year", "Dark fibre for the quantum channel", label="Dark fibre lease"
    )
    channel_km_year: Real = _price(
        100.0, "$/km/year", "The classical channel, in every architecture", label="Classical channel lease"
    )
    staff_link_year: Real = _price(
        2000.0, "$/year", "Staffing and training for a QKD device pair", label="Staffing for a link"
    )
    staff_site_year: Real = _price(
        2000.0, "$/year", "Staffing and training for a site", label="Staffing for a site"
    )
    compliance_site_year: Real = _price(
        1000.0, "$/year", "Compliance for each technology at a site", label="Compliance cost"
    )
    sla_hour: Real = _price(
        50.0, "$/h", "Penalty for an hour without one class at one site", label="SLA penalty"
    )
    secret_year: Real = _price(
        40e3, "$/year", "Value of a year of one class's data at a site of traffic 1", label="Value of secrets"
    )
    shadow: Real = _price(
        0.8, "$/SecVal", "Shadow price π of a unit of secure output", label="Shadow price π"
    )


class Finance(Section):
    """These terms turn prices into a cash flow for each year, and discount it."""

    discount_rate: Real = param(0.06, "1/year", "Discount rate r", label="Discount rate", low=0, high=1)
    years: int = setting(15, "year", "Horizon T", label="Planning horizon", low=1, high=100)
    life_years: int = setting(
        10, "year", "Equipment is replaced at this age", label="Life of the equipment", low=1, high=100
    )
    replacement: Real = param(
        1.0, "", "Cost of a replacement, against the first purchase", label="Replacement cost", low=0, high=10
    )
    salvage: Real = param(
        0.5, "", "Share of the straight-line book value recovered at T", label="Salvage share", low=0, high=1
    )
    maintenance: Real = param(
        0.10, "1/year", "Maintenance μ, on the capital in service", label="Maintenance rate", low=0, high=10
    )
    spares: Real = param(
        0.02, "1/year", "Spares, on the capital in service", label="Spares rate", low=0, high=10
    )
    link_kw: Real = param(0.6, "kW", "Power of a QKD device pair", label="Power for a link", low=0, high=1e3)
    site_kw: Real = param(
        0.1, "kW", "Power of each technology's equipment at a site", label="Power for a site", low=0, high=1e3
    )
    energy_growth: Real = param(
        0.0, "1/year", "Real growth of the tariff", label="Energy price growth", above=-1, high=1
    )
    lease_growth: Real = param(
        0.0, "1/year", "Real growth of the leases", label="Lease price growth", above=-1, high=1
    )
    tariff_months: tuple[float, ...] = setting(
        (1.15, 1.1, 1.0, 0.9, 0.85, 0.95, 1.1, 1.1, 0.95, 0.9, 0.95, 1.05),
        "",
        "The tariff from January to December, as multiples of `prices.energy_kwh`",
        low=0,
        high=1e3,
    )

    def checked(self, key: str) -> Self:
        if len(self.tariff_months) != len(MONTH_DAYS):
            raise InputError(f"{key}.tariff_months: give 12 factors, not {len(self.tariff_months)}.")
        return self


class Risk(Section):
    """These hazards give the chance that traffic is stored now and decrypted later."""

    threat: Real = param(
        1.0, "", "Threat level: multiplies the hazard to PQC", label="Threat level", low=0, high=1e6
    )
    quantum_median_years: Real = param(
        12.6,
        "year",
        "Median wait for a code-breaking quantum computer",
        label="Wait for a quantum computer",
        low=0.01,
        high=1000,
    )
    quantum_shape: Real = param(
        1.6, "", "Weibull shape of that wait", label="Threat timeline shape", low=0.1, high=10
    )
    pqc_share: Real = param(
        0.05,
        "",
        "Hazard to PQC, against that to classical ciphers",
        label="Relative hazard to PQC",
        low=0,
        high=1,
    )
    qkd_hazard: Real = param(
        1e-3,
        "",
        "Residual chance that a year of QKD traffic leaks",
        label="Residual hazard to QKD",
        low=0,
        high=1,
    )
    relay_hazard: Real = param(
        0.0,
        "",
        "What each relay on the key's route adds to that",
        label="Hazard of each relay",
        low=0,
        high=1,
    )
