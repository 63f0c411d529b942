"""The nine distributions that are assumed when the user gives none. docs/global_sensitivity.md lists them."""

from typing import Any

import numpy as np

from qkdjax.model.traffic import Traffic
from qkdjax.study import Study

_LOG_NORMAL_FACTOR = 1.3  # 68% of a log-normal lies within this factor of its median


def usual_parameters(study: Study) -> dict[str, Any]:
    """Return the default `global_sensitivity.parameters`: spreads around the study's own values.

    A value of 0, or one that is set by site, stays fixed.
    """
    # Each key's kind of distribution, with its arguments as multiples of the study's value.
    spreads = {
        "fiber.alpha": ("triangular", (0.8, 1, 1.3)),
        "fiber.fixed_loss_db": ("uniform", (2 / 3, 4 / 3)),
        _main_demand_key(study.params.traffic): ("log_uniform", (0.8, 1.25)),
        "buffer.b_min": ("uniform", (0.5, 1.5)),
        "pqc.unavailability": ("log_uniform", (1 / 3, 3)),
        "prices.qkd_link": ("log_normal", (1,)),
        "prices.lease_km_year": ("log_uniform", (0.5, 2)),
        "finance.discount_rate": ("triangular", (0.5, 1, 1.5)),
        "risk.threat": ("log_uniform", (1 / 3, 3)),
    }
    leaves = study.params.leaves()
    specs = {}
    for key, (kind, multiples) in spreads.items():
        own = leaves[key]
        if np.ndim(own) > 0 or own <= 0:
            continue
        arguments = [float(f"{own * multiple:.4g}") for multiple in multiples]
        if kind == "log_normal":  # its second argument is no multiple of the value
            arguments.append(_LOG_NORMAL_FACTOR)
        if key == "buffer.b_min":
            arguments[-1] = min(arguments[-1], study.highest_b_min)
        specs[key] = {kind: arguments}
    return specs


def _main_demand_key(traffic: Traffic) -> str:
    """Return the key for the rate of the class that spends most on MACs, or refreshes its keys most often."""
    classes = traffic.classes
    if traffic.name == "session_keys":  # messages spend no key
        hungriest = max(classes, key=lambda name: float(classes[name].refresh_hz))
        return f"traffic.classes.{hungriest}.refresh_hz"
    hungriest = max(classes, key=lambda name: float(classes[name].rate_hz * classes[name].mac_bits))
    return f"traffic.classes.{hungriest}.rate_hz"
