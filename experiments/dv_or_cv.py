"""How long can one link be before Hybrid misses 99.9%, with DV and with CV equipment?

    python experiments/dv_or_cv.py

Each length is a study of two sites, so a longer link is also cut more often. SciPy finds the longest.
The curves are fits to one published system each (docs/curves.md), so they do not rank the technologies.
"""

from typing import Any

import networkx as nx
from scipy.optimize import brentq

import qkdjax

TARGET = 0.999
SHORTEST_KM, LONGEST_KM = 1.0, 200.0
# A site with one link needs hours of key: with the default buffer, outages alone miss the target.
KEYS = {"buffer.b_max": 5e8, "buffer.b_min": 2.5e8, "solver": "event", "run.seeds": 512}


def link(length_km: float, keys: dict[str, Any]) -> qkdjax.Study:
    return qkdjax.Study(keys, graph=nx.Graph([("A", "B", {"length_km": length_km})]))


def headroom(length_km: float, keys: dict[str, Any]) -> float:
    """Hybrid's lowest critical availability, less the target."""
    return float(qkdjax.estimate(link(length_km, keys)).get("min_availability", "hybrid").value) - TARGET


def main(changes: dict[str, Any] | None = None) -> dict[str, float]:
    reach_km = {}
    for curve in ("dv", "cv"):
        keys = KEYS | {"qkd": curve} | (changes or {})
        if not headroom(SHORTEST_KM, keys) > 0 > headroom(LONGEST_KM, keys):
            print(f"{curve.upper()} does not cross {TARGET} between {SHORTEST_KM:g} and {LONGEST_KM:g} km.")
            continue
        length_km = reach_km[curve] = brentq(headroom, SHORTEST_KM, LONGEST_KM, args=(keys,), xtol=0.05)
        longest = link(length_km, keys)
        hop = qkdjax.check(longest).tables["links"].iloc[0]
        on_qkd = qkdjax.estimate(longest).get("qkd_share", "hybrid", "pmu").value
        print(
            f"{curve.upper()} holds {TARGET} up to {length_km:.0f} km. There the link loses "
            f"{hop.loss_db:.1f} dB, makes {hop.rate_bps / 1e3:.0f} kbit/s of key, and leaves "
            f"{1 - on_qkd:.0%} of traffic to PQC."
        )
    return reach_km


if __name__ == "__main__":
    main()
