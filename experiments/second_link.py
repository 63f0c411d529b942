"""Four substations hang in a chain. Which one further QKD link helps most, and what does it cost?

    python experiments/second_link.py

The network is a NetworkX graph, so NetworkX can list the missing links, and each becomes a study.
"""

import math
from typing import Any

import networkx as nx
import pandas as pd

import qkdjax

# The chain joins the sites in this order.
POSITIONS_KM = {"Centre": (0, 0), "Mill": (22, 4), "Quarry": (30, 24), "Harbour": (8, 30)}
KEYS = {"network.centre": "Centre", "solver": "event", "run.seeds": 1024}


def with_link(graph: nx.Graph, source: str, target: str) -> nx.Graph:
    """Return a copy of `graph` with a straight link between two sites."""
    extended = graph.copy()
    extended.add_edge(source, target, length_km=math.dist(POSITIONS_KM[source], POSITIONS_KM[target]))
    return extended


def candidates() -> dict[str, nx.Graph]:
    """Return the chain as it is and with each missing link, by the name of the link that was added."""
    chain = nx.Graph()
    for source, target in nx.utils.pairwise(POSITIONS_KM):
        chain = with_link(chain, source, target)

    networks = {"none": chain}
    missing = [sorted(ends) for ends in nx.non_edges(chain)]  # NetworkX gives them in no fixed order
    for source, target in sorted(missing):
        networks[f"{source}–{target}"] = with_link(chain, source, target)
    return networks


def main(changes: dict[str, Any] | None = None) -> pd.DataFrame:
    """Print and return each network's unavailability and cost. `changes` are further keys of the studies."""
    keys = KEYS | (changes or {})
    rows = {}
    for name, graph in candidates().items():
        estimate = qkdjax.estimate(qkdjax.Study(keys, graph=graph))
        worst = estimate.get("max_unavailability", "hybrid")
        yearly_cost = estimate.get("eac", "hybrid").value
        rows[name] = {"unavailability": worst.value, "low": worst.low, "high": worst.high, "eac": yearly_cost}
    table = pd.DataFrame.from_dict(rows, orient="index", dtype=float)

    print("Hybrid's critical unavailability (95% interval) and yearly cost, by added link, best first:")
    for name, row in table.sort_values("unavailability").iterrows():
        print(f"  {name:15} {row.unavailability:.1e} ({row.low:.1e} to {row.high:.1e})  ${row.eac:,.0f}")
    return table


if __name__ == "__main__":
    main()
