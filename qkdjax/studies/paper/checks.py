"""Four results of the paper that its printed equations do not lead to, each checked by computation."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from qkdjax.studies.paper import printed
from qkdjax.studies.paper.delays import at_exceedance
from qkdjax.studies.paper.plan import OUTAGES, SHADOW_PRICES

_ROUNDING = 1e-9  # of the solver's float32 shares, in an availability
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
    parts = _exceedance(tables["delays"]), _refresh(tables["policy"]), _reserve(tables["map"]), _break_even()
    rows = [(check, *row) for check, part in enumerate(parts, 1) for row in part.items()]
    return pd.DataFrame(rows, columns=["check", "quantity", "value"])


def _exceedance(delays: pd.DataFrame) -> dict[str, float]:
    """Tighten each delay bound until we are as often late as the paper, and read off the availability."""
    quantities: dict[str, float] = {}
    for outage in OUTAGES:
        values = [
            at_exceedance(delays, name, architecture, late, f"availability_{outage}")
            for architecture, figures in printed.EXCEEDANCE.items()
            for name, late in figures.items()
        ]
        quantities[f"lowest_availability_{outage}"] = min(values)
        quantities[f"highest_availability_{outage}"] = max(values)
    return quantities


def _rises(surface: pd.DataFrame) -> tuple[int, int]:
    """How many steps from one column to the next raise the availability, and how many there are."""
    steps = np.diff(surface.to_numpy(), axis=1)
    return int((steps > _ROUNDING).sum()), steps.size


def _refresh(policy: pd.DataFrame) -> dict[str, float]:
    means = policy.pivot_table("availability_pmu", ["outage", "burst_factor"], "refresh_hz")
    return dict(zip(("steps_in_f_that_raise_availability", "steps_in_f"), _rises(means), strict=True))


def _reserve(table: pd.DataFrame) -> dict[str, float]:
    quantities: dict[str, float] = {}
    for outage in OUTAGES:
        rows = table[table["outage"] == outage]
        surface = rows.pivot(index="alpha", columns="b_min", values="min_availability")
        quantities[f"steps_in_b_min_that_raise_availability_{outage}"], steps = _rises(surface)
    return quantities | {"steps_in_b_min": steps}


def needed_gain(lcosec: float, baseline: float, price: float) -> float:
    """The relative gain g in secure output V at which π·g·V = LCoSec·(1 + g)·V − LCoSec₀·V."""
    return (lcosec - baseline) / (price - lcosec)


def _break_even() -> dict[str, float]:
    """From the paper's own metro figures alone."""
    pqc, qkd, hybrid = printed.LCOSEC["metro"]
    gain = 1 / min(min(figures) for figures in printed.AVAILABILITY.values()) - 1
    return {
        "shadow_price": SHADOW_PRICES[0],
        "gain_needed_qkd": needed_gain(qkd, pqc, SHADOW_PRICES[0]),
        "gain_needed_hybrid": needed_gain(hybrid, pqc, SHADOW_PRICES[0]),
        "largest_gain_from_availability": gain,
        "least_cis_qkd": (qkd * (1 + gain) - pqc) / gain,
        "least_cis_hybrid": (hybrid * (1 + gain) - pqc) / gain,
    }


def check_sentences(checks: pd.DataFrame) -> list[str]:
    values = dict(zip(checks["quantity"], checks["value"], strict=True))
    return [sentence.format(**values) for sentence in _SENTENCES]
