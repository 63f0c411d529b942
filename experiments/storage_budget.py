"""With no more key storage than today, which sites should hold it?

    python experiments/storage_budget.py

Adam moves capacity between sites along the gradient of Hybrid's critical downtime. It works on unbounded
values, so no step can make a capacity negative. The capacities are then scaled to today's total, which
`+experiment=optimize` cannot hold fixed. Seeds that the descent never saw judge the result.
"""

import jax
import jax.numpy as jnp
import optax
import pandas as pd

import qkdjax

STEPS = 40
KEPT = 0.2  # every site keeps this share of today's capacity, against events that the seeds do not hold
FIRST_LEARNING_RATE = 0.3  # it falls to 0 over the steps
MBIT = 1e6


def buffers(study: qkdjax.Study, free: dict[str, jax.Array]) -> dict[str, jax.Array]:
    """Turn the unbounded values `free` into each site's buffer, with today's capacity in all.

    A site's reserve is scaled by the same factor as its capacity, so b_min stays below b_max.
    """
    today = study.params.buffer
    wanted = study.params.from_unbounded(free).buffer.b_max
    factor = KEPT + (1 - KEPT) * wanted / jnp.mean(wanted)  # its mean over the sites is 1
    return {"buffer.b_max": factor * today.b_max, "buffer.b_min": factor * today.b_min}


def best_buffers(study: qkdjax.Study) -> dict[str, list[float]]:
    """Descend from equal buffers, and return each site's b_max and b_min as keys for a study."""

    def loss(free: dict[str, jax.Array]) -> jax.Array:
        metrics = qkdjax.evaluate(study, study.params.replace(buffers(study, free)))
        return jnp.log(metrics.get("max_unavailability", "hybrid"))

    gradient = jax.jit(jax.grad(loss))
    optimizer = optax.adam(optax.cosine_decay_schedule(FIRST_LEARNING_RATE, STEPS), b1=0.5)
    equal = jnp.full(len(study.sites), study.params.buffer.b_max)
    free = study.params.replace({"buffer.b_max": equal}).unbounded(["buffer.b_max"])
    state = optimizer.init(free)
    for _ in range(STEPS):
        updates, state = optimizer.update(gradient(free), state)
        free = optax.apply_updates(free, updates)
    return {key: bits.tolist() for key, bits in buffers(study, free).items()}


def main(study: qkdjax.Study) -> pd.Series:
    """Print where the storage should go and what that gains, and return each site's capacity in bits."""
    design = best_buffers(study)
    capacity = pd.Series(design["buffer.b_max"], index=study.sites)
    today_mbit = study.params.buffer.b_max / MBIT
    print(f"Of {capacity.sum() / MBIT:,.0f} Mbit, the most should go to:")
    for site, bits in capacity.nlargest(5).items():
        print(f"  site {site}: {bits / MBIT:,.0f} Mbit, against {today_mbit:,.0f} today")

    print("Hybrid's critical unavailability on fresh seeds, with its 95% interval:")
    fresh = study.replace({"run.seed": study.config["run"]["seed"] + 1})
    for name, changes in (("equal buffers", {}), ("moved buffers", design)):
        worst = qkdjax.estimate(fresh.replace(changes)).get("max_unavailability", "hybrid")
        print(f"  {name}: {worst.value:.1e} ({worst.low:.1e} to {worst.high:.1e})")
    return capacity


if __name__ == "__main__":
    main(qkdjax.Study({"network": "metro", "solver": "event", "run.seeds": 128}))
