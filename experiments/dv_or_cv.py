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
# The lengths between which to search.
SHORTEST_KM = 1.0
LONGEST_KM = 200.0
# A site with one link needs hours of key: with the default buffer, outages alone miss the target.
KEYS = {"buffer.b_max": 5e8, "buffer.b_min": 2.5e8, "solver": "event", "run.seeds": 512}


def one_link(length_km: float, keys: dict[str, Any]) -> qkdjax.Study:
    """Return the study of two sites with one link between them."""
    graph = nx.Graph([("A", "B", {"length_km": length_km})])
    return qkdjax.Study(keys, graph=graph)


def above_target(length_km: float, keys: dict[str, Any]) -> float:
    """Return by how much Hybrid's lowest critical availability exceeds the target on a link this long."""
    estimate = qkdjax.estimate(one_link(length_km, keys))
    return float(estimate.get("min_availability", "hybrid").value) - TARGET


def describe(curve: str, length_km: float, keys: dict[str, Any]) -> str:
    """Say what the longest link that holds the target is like."""
    study = one_link(length_km, keys)
    link = qkdjax.check(study).tables["links"].iloc[0]
    on_qkd = qkdjax.estimate(study).get("qkd_share", "hybrid", "pmu").value
    return (
        f"{curve.upper()} holds {TARGET} up to {length_km:.0f} km. There the link loses "
        f"{link.loss_db:.1f} dB, makes {link.rate_bps / 1e3:.0f} kbit/s of key, and leaves "
        f"{1 - on_qkd:.0%} of traffic to PQC."
    )


def main(changes: dict[str, Any] | None = None) -> dict[str, float]:
    """Print and return the longest link in km for each curve. `changes` are further keys of the studies."""
    reach_km = {}
    for curve in ("dv", "cv"):
        keys = KEYS | {"qkd": curve} | (changes or {})
        crosses = above_target(SHORTEST_KM, keys) > 0 and above_target(LONGEST_KM, keys) < 0
        if not crosses:
            print(f"{curve.upper()} does not cross {TARGET} between {SHORTEST_KM:g} and {LONGEST_KM:g} km.")
            continue
        reach_km[curve] = brentq(above_target, SHORTEST_KM, LONGEST_KM, args=(keys,), xtol=0.05)
        print(describe(curve, reach_km[curve], keys))
    return reach_km


if __name__ == "__main__":
    main()
