"""Four results of the paper that its printed equations do not lead to, each checked by computation.

`checks_table` computes the quantities, and `check_sentences` puts them into words for the page.
docs/paper.md explains each check.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from qkdjax.studies.paper import printed
from qkdjax.studies.paper.delays import at_exceedance
from qkdjax.studies.paper.plan import OUTAGES, SHADOW_PRICES

_ROUNDING = 1e-9  # a smaller rise in an availability is the rounding of the solver's float32 shares

# The fields are quantities of `checks.csv`.
_SENTENCES = (
    "Check 1: with delay bounds tightened until messages are late as often as in the paper, availability is "
    "{lowest_availability_exhaustion:.2f} to {highest_availability_exhaustion:.2f}. The printed formula, "
    "which counts lateness only in fallback, gives {lowest_availability_threshold:.4f} to "
    "{highest_availability_threshold:.4f}.",
    "Check 2: {steps_in_f_that_raise_availability:.0f} of {steps_in_f:.0f} increases in the refresh rate "
    "raise Hybrid's mean PMU availability.",
    "Check 3: of {steps_in_b_min:.0f} increases in b_min, "
    "{steps_in_b_min_that_raise_availability_threshold:.0f} raise Hybrid's lowest availability when the "
    "outage is B < b_min, and {steps_in_b_min_that_raise_availability_exhaustion:.0f} when it is "
    "running dry.",
    "Check 4: at the paper's metro LCoSec, break-even at π = {shadow_price:g} needs {gain_needed_qkd:.1%} "
    "more secure output from QKD-only and {gain_needed_hybrid:.1%} from Hybrid. Its availabilities allow "
    "{largest_gain_from_availability:.1%}, which puts CIS at {least_cis_qkd:.1f} or more.",
)


def checks_table(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Return `checks.csv`, which has a row for each quantity of each check."""
    checks = {
        1: _availability_when_often_late(tables["delays"]),
        2: _rises_with_refresh_rate(tables["policy"]),
        3: _rises_with_reserve(tables["map"]),
        4: _break_even(),
    }
    rows = []
    for number, quantities in checks.items():
        rows += [(number, quantity, value) for quantity, value in quantities.items()]
    return pd.DataFrame(rows, columns=["check", "quantity", "value"])


def check_sentences(checks: pd.DataFrame) -> list[str]:
    """Return a short paragraph on each check, with its quantities from `checks.csv`."""
    values = dict(zip(checks["quantity"], checks["value"], strict=True))
    return [sentence.format(**values) for sentence in _SENTENCES]


def _availability_when_often_late(delays: pd.DataFrame) -> dict[str, float]:
    """Tighten each delay bound until we are as often late as the paper, and read off the availability."""
    quantities = {}
    for outage in OUTAGES:
        availabilities = []
        for architecture, late_by_class in printed.EXCEEDANCE.items():
            for name, late in late_by_class.items():
                availabilities.append(
                    at_exceedance(delays, name, architecture, late, f"availability_{outage}")
                )
        quantities[f"lowest_availability_{outage}"] = min(availabilities)
        quantities[f"highest_availability_{outage}"] = max(availabilities)
    return quantities


def _rises_with_refresh_rate(policy: pd.DataFrame) -> dict[str, float]:
    """Count the increases in f that raise the mean PMU availability, at any β and under either definition."""
    means = policy.pivot_table("availability_pmu", index=["outage", "burst_factor"], columns="refresh_hz")
    rises, steps = _count_rises(means)
    return {"steps_in_f_that_raise_availability": rises, "steps_in_f": steps}


def _rises_with_reserve(reserve_map: pd.DataFrame) -> dict[str, float]:
    """Count the increases in b_min that raise the lowest availability, under each definition of an outage."""
    quantities: dict[str, float] = {}
    for outage in OUTAGES:
        rows = reserve_map[reserve_map["outage"] == outage]
        rises, steps = _count_rises(rows.pivot(index="alpha", columns="b_min", values="min_availability"))
        quantities[f"steps_in_b_min_that_raise_availability_{outage}"] = rises
    quantities["steps_in_b_min"] = steps  # both definitions have the same grid
    return quantities


def _count_rises(availabilities: pd.DataFrame) -> tuple[int, int]:
    """Return how many steps from one column to the next raise the availability, and how many there are."""
    steps = np.diff(availabilities.to_numpy(), axis=1)
    return int((steps > _ROUNDING).sum()), steps.size


def needed_gain(lcosec: float, baseline: float, price: float) -> float:
    """Return the relative gain g in secure output V that pays for the added cost at the shadow price π.

    It solves π·g·V = LCoSec·(1 + g)·V − LCoSec₀·V, where LCoSec₀ is the `baseline`.
    """
    return (lcosec - baseline) / (price - lcosec)


def _cis(lcosec: float, baseline: float, gain: float) -> float:
    """Return the added cost for each unit of added secure output, if output grows by the share `gain`."""
    return (lcosec * (1 + gain) - baseline) / gain


def _break_even() -> dict[str, float]:
    """Set the gain that break-even needs on metro beside the largest possible, from printed figures alone."""
    lcosec = printed.LCOSEC["metro"]
    price = min(SHADOW_PRICES)
    # Output differs only through availability, so the most to gain is from the lowest availability up to 1.
    lowest_availability = min(min(figures) for figures in printed.AVAILABILITY.values())
    largest_gain = 1 / lowest_availability - 1
    return {
        "shadow_price": price,
        "gain_needed_qkd": needed_gain(lcosec.qkd, lcosec.pqc, price),
        "gain_needed_hybrid": needed_gain(lcosec.hybrid, lcosec.pqc, price),
        "largest_gain_from_availability": largest_gain,
        "least_cis_qkd": _cis(lcosec.qkd, lcosec.pqc, largest_gain),
        "least_cis_hybrid": _cis(lcosec.hybrid, lcosec.pqc, largest_gain),
    }
