"""Words and number formats that the findings of all experiments share."""

import math

NAMES = {"pqc": "PQC-only", "qkd": "QKD-only", "hybrid": "Hybrid"}


def availability(value: float) -> str:
    """With three digits of 1 − A, rounded down so that it never seems to meet a target it misses."""
    if value >= 1:
        return "1"
    places = min(max(2 - math.floor(math.log10(1 - value)), 3), 12)
    return f"{math.floor(value * 10**places + 1e-3) / 10**places:.{places}f}".rstrip("0").rstrip(".")


def quantity(value: float, unit: str) -> str:
    """$150,000, 15 Mbit, 0.22 dB/km."""
    if unit == "bit" and abs(value) >= 1e6:
        value, unit = value / 1e6, "Mbit"
    digits = f"{value:,.0f}" if 1e4 <= abs(value) < 1e15 else f"{value:.4g}"
    return f"${digits}{unit[1:]}" if unit.startswith("$") else f"{digits} {unit}".strip()


def money(value: float) -> str:
    sign = "−" if value < 0 else ""
    for size, word in ((1e9, " billion"), (1e6, " million")):
        if abs(value) >= size:
            return f"{sign}${abs(value) / size:,.1f}{word}"
    return f"{sign}${abs(value):,.0f}"


def listing(words: list[str]) -> str:
    return f"{', '.join(words[:-1])} and {words[-1]}" if len(words) > 1 else "".join(words)
