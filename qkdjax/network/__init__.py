"""The communication network as plain data, and the graph algorithms that run on it before any simulation.

Start with `graph.py`, which has sites and links.

- `ieee.py` makes the built-in networks. `trusted.py` and `build.py` add trusted nodes and devices.
- `routing.py` finds the chains and each site's centre path, and `keygraph.py` makes a graph of the chains.
- On that graph, `keyflow.py` chooses the routes of pairwise key, `detours.py` the ways round a chain that
  is down, and `capacity.py` finds how much of the traffic can be keyed at all.
"""
