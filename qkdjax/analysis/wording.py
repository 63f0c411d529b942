"""Words and number formats that the findings of all experiments share."""

import math

NAMES = {"pqc": "PQC-only", "qkd": "QKD-only", "hybrid": "Hybrid"}


def availability(value: float) -> str:
    """With two significant digits of 1 − A: 0.999952, not 1.000."""
    if value >= 1:
        return "1"
    return f"{value:.{min(max(1 - math.floor(math.log10(1 - value)), 3), 12)}f}"


def money(value: float) -> str:
    for size, word in ((1e9, " billion"), (1e6, " million")):
        if abs(value) >= size:
            return f"{'−' * (value < 0)}${abs(value) / size:,.1f}{word}"
    return f"{'−' * (value < 0)}${abs(value):,.0f}"


def listing(words: list[str]) -> str:
    return f"{', '.join(words[:-1])} and {words[-1]}" if len(words) > 1 else "".join(words)
