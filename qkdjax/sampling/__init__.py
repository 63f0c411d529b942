"""From seeds to timelines of disturbances and bursts, and the likelihood of those timelines.

Start with `timeline`, whose `Sampler` takes a seed through these steps:

1. `sources` draws the intervals in which each source of the `catalogue` is on.
2. `chains`, `detouring` and `bursts` turn the intervals into changes, each of which adds one of the
   `entries` of the rate table to a pool or takes it away.
3. `timeline` sorts the changes into each pool's segments, and `likelihood` weighs them.

`packing` says how a change is held in one integer. `arrays` lets all of this run in NumPy or in JAX.
"""
