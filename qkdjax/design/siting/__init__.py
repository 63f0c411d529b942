"""Choose the links to equip, their devices, and the traffic to protect.

Start with `search`. The `program` proposes structures from the `candidates`, an `appraisal` sizes and prices
each, `moves` improve them link by link, and the simulation chooses. `placement` is the smaller search of
`optimize`, which only moves trusted nodes.
"""
