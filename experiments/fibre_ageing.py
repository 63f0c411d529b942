"""As the fibre ages, how much more key reserve keeps Hybrid as available as it was?

    python experiments/fibre_ageing.py

`jax.grad` gives the slopes of the critical unavailability U in α and b_min, and `jax.vmap` gives them for all
fibres at once. U stays level if b_min rises by −(∂U/∂α) / (∂U/∂b_min) for each dB/km of ageing.
"""

import jax
import jax.numpy as jnp
import pandas as pd

import qkdjax

ALPHAS = (0.18, 0.20, 0.22, 0.24, 0.26, 0.28)  # dB/km
AGEING = 0.001  # dB/km; small, because slopes hold only nearby
MBIT = 1e6


def reserve_against_ageing(study: qkdjax.Study) -> pd.DataFrame:
    """Return for each of `ALPHAS` the unavailability, and the further reserve that undoes `AGEING`."""

    def unavailability(alpha: jax.Array, b_min: jax.Array) -> jax.Array:
        params = study.params.replace({"fiber.alpha": alpha, "buffer.b_min": b_min})
        return qkdjax.evaluate(study, params).get("max_unavailability", "hybrid")

    with_slopes = jax.value_and_grad(unavailability, argnums=(0, 1))
    at_each_alpha = jax.jit(jax.vmap(with_slopes, in_axes=(0, None)))
    b_min = jnp.asarray(study.params.buffer.b_min, float)
    values, (per_alpha, per_bit) = at_each_alpha(jnp.array(ALPHAS), b_min)

    # Where more reserve does not lower the unavailability, no amount is enough.
    extra_bits = jnp.where(per_bit < 0, -AGEING * per_alpha / per_bit, jnp.inf)
    return pd.DataFrame({"unavailability": values, "extra_mbit": extra_bits / MBIT}, index=ALPHAS)


def main(study: qkdjax.Study) -> pd.DataFrame:
    """Print the reserve to add for each fibre, and return it as a table."""
    table = reserve_against_ageing(study)
    buffer = study.params.buffer
    room_bits = buffer.b_max - buffer.b_min

    print(
        f"Reserve to add at every site, on top of {buffer.b_min / MBIT:g} Mbit, for {AGEING} dB/km of ageing:"
    )
    for alpha, row in table.iterrows():
        if row.extra_mbit * MBIT <= room_bits:
            remedy = f"add {row.extra_mbit:.2g} Mbit"
        else:
            remedy = "no reserve that fits the buffer is enough"
        print(
            f"  at {alpha:.2f} dB/km, where the critical unavailability is {row.unavailability:.1e}: {remedy}"
        )
    return table


if __name__ == "__main__":
    main(qkdjax.Study({"network": "metro", "solver": "event", "run.seeds": 128}))
