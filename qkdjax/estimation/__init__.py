"""From parameters to metrics, in two ways.

- `evaluate.evaluate` is one JAX function, for `jax.grad`, `jax.vmap` and `jax.jit`. It gives no intervals.
- `simulation.simulate` runs on the host and keeps groups of seeds apart, which gives intervals. Every
  experiment uses it, and so does the public `estimate.estimate`. Start reading there.
"""
