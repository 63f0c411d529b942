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


def main(study: qkdjax.Study) -> pd.Series:
    today, count = study.params.buffer, len(study.sites)

    def buffers(free: dict[str, jax.Array]) -> dict[str, jax.Array]:
        wanted = study.params.from_unbounded(free).buffer.b_max
        factor = KEPT + (1 - KEPT) * wanted / jnp.mean(wanted)
        return {"buffer.b_max": factor * today.b_max, "buffer.b_min": factor * today.b_min}

    def loss(free: dict[str, jax.Array]) -> jax.Array:
        metrics = qkdjax.evaluate(study, study.params.replace(buffers(free)))
        return jnp.log(metrics.get("max_unavailability", "hybrid"))

    gradient = jax.jit(jax.grad(loss))
    optimizer = optax.adam(optax.cosine_decay_schedule(0.3, STEPS), b1=0.5)
    by_site = study.params.replace({"buffer.b_max": jnp.full(count, today.b_max)})
    free = by_site.unbounded(["buffer.b_max"])
    state = optimizer.init(free)
    for _ in range(STEPS):
        updates, state = optimizer.update(gradient(free), state)
        free = optax.apply_updates(free, updates)

    design = {key: bits.tolist() for key, bits in buffers(free).items()}
    capacity = pd.Series(design["buffer.b_max"], index=study.sites)
    print(f"Of {capacity.sum() / 1e6:,.0f} Mbit, the most should go to:")
    for site, bits in capacity.nlargest(5).items():
        print(f"  site {site}: {bits / 1e6:,.0f} Mbit, against {today.b_max / 1e6:,.0f} today")

    print("Hybrid's critical unavailability on fresh seeds, with its 95% interval:")
    fresh = study.replace({"run.seed": study.config["run"]["seed"] + 1})
    for name, changes in (("equal buffers", {}), ("moved buffers", design)):
        worst = qkdjax.estimate(fresh.replace(changes)).get("max_unavailability", "hybrid")
        print(f"  {name}: {worst.value:.1e} ({worst.low:.1e} to {worst.high:.1e})")
    return capacity


if __name__ == "__main__":
    main(qkdjax.Study({"network": "metro", "solver": "event", "run.seeds": 128}))
