"""Choose the buffers of a network that is given.

There are two ways. `sizer` follows the simulation's gradient, and can move every variable. `ladder` only
picks each pool's capacity from a list, but needs no gradient, so it is quick enough to compare networks.
`episodes` and `repairs` say in closed form what a buffer of some size loses.
"""
