"""Four substations hang in a chain. Which one further QKD link helps most, and what does it cost?

    python experiments/second_link.py

The network is a NetworkX graph, so NetworkX can list the missing links, and each becomes a study.
"""

import math
from typing import Any

import networkx as nx
import pandas as pd

import qkdjax

POSITIONS_KM = {"Centre": (0, 0), "Mill": (22, 4), "Quarry": (30, 24), "Harbour": (8, 30)}


def with_link(graph: nx.Graph, source: str, target: str) -> nx.Graph:
    extended = graph.copy()
    extended.add_edge(source, target, length_km=math.dist(POSITIONS_KM[source], POSITIONS_KM[target]))
    return extended


def main(changes: dict[str, Any] | None = None) -> pd.DataFrame:
    keys = {"network.centre": "Centre", "solver": "event", "run.seeds": 1024} | (changes or {})
    chain = nx.Graph()
    for source, target in nx.utils.pairwise(POSITIONS_KM):
        chain = with_link(chain, source, target)
    networks = {"none": chain}
    for ends in sorted(map(sorted, nx.non_edges(chain))):
        networks["–".join(ends)] = with_link(chain, *ends)

    rows = {}
    for name, graph in networks.items():
        estimate = qkdjax.estimate(qkdjax.Study(keys, graph=graph))
        worst = estimate.get("max_unavailability", "hybrid")
        rows[name] = (worst.value, worst.low, worst.high, estimate.get("eac", "hybrid").value)
    table = pd.DataFrame(rows.values(), list(rows), ["unavailability", "low", "high", "eac"], dtype=float)

    print("Hybrid's critical unavailability (95% interval) and yearly cost, by added link, best first:")
    for name, row in table.sort_values("unavailability").iterrows():
        print(f"  {name:15} {row.unavailability:.1e} ({row.low:.1e} to {row.high:.1e})  ${row.eac:,.0f}")
    return table


if __name__ == "__main__":
    main()
