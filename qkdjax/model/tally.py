"""The ways in which `model.service` gathers a figure from the sites.

Each formula there is a sum of terms, and a term is a factor for each site and class, perhaps times a share
from an `Exposure`. A `Tally` evaluates one term. `MeanOverSites` averages it at once, which spares a large
network an array over all architectures, sites and classes. `EachSite` keeps the sites apart.
"""

import abc
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qkdjax.model.topology import Topology


class Tally(abc.ABC):
    """Evaluates terms. The first axis of a result is of architectures, with length 1 if they are alike."""

    @abc.abstractmethod
    def of(self, factor: Float[Array, "... site class"]) -> Array:
        """Gather `factor`, which may have a first axis of architectures."""

    @abc.abstractmethod
    def times(self, factor: Float[Array, "site class"], share: Float[Array, "site reach keyed"]) -> Array:
        """Gather the product of `factor` and a `share` from an `Exposure`."""


@dataclass(frozen=True)
class MeanOverSites(Tally):
    """Gives the weighted mean over the sites, as an array of architectures by classes."""

    weight: Float[Array, "site class"]  # adds up to 1 for each class
    reach_rows: Float[np.ndarray, "reach class"]

    def of(self, factor: Array) -> Array:
        return jnp.sum(self.weight[None] * factor.reshape(-1, *self.weight.shape), axis=1)

    def times(self, factor: Array, share: Array) -> Array:
        by_reach = (self.weight * factor)[:, None] * self.reach_rows[None]
        # The axes are site, reach, architecture and class.
        return jnp.einsum("sra,src->ac", share, by_reach, precision="highest")


@dataclass(frozen=True)
class EachSite(Tally):
    """Gives every site's own value, as an array of architectures by sites by classes."""

    sites_by_classes: tuple[int, ...]
    reach_rows: Float[np.ndarray, "reach class"]

    def of(self, factor: Array) -> Array:
        return factor.reshape(-1, *self.sites_by_classes)

    def times(self, factor: Array, share: Array) -> Array:
        factor = self.of(factor)
        return share_by_class(share, self.reach_rows) * factor


@dataclass(frozen=True)
class _Part(Tally):
    """Counts only some of the traffic towards the `whole` tally."""

    whole: Tally
    counts: Float[Array, "site class"]  # 1 or 0

    def of(self, factor: Array) -> Array:
        return self.whole.of(self._masked(factor))

    def times(self, factor: Array, share: Array) -> Array:
        return self.whole.times(self._masked(factor), share)

    def _masked(self, factor: Array) -> Array:
        return factor * jnp.broadcast_to(self.counts, factor.shape)


class _Nothing(Tally):
    """Counts no traffic at all."""

    def of(self, factor: Array) -> Array:
        return jnp.zeros(())

    def times(self, factor: Array, share: Array) -> Array:
        return jnp.zeros(())


def split_by_deployment(whole: Tally, topology: Topology) -> tuple[Tally, Tally]:
    """Return the parts of a tally that come from the traffic on QKD, and from that which stays on PQC."""
    if topology.protected is None:
        return whole, _Nothing()
    protected = jnp.asarray(topology.protected, float)
    return _Part(whole, protected), _Part(whole, 1 - protected)


def share_by_class(
    share: Float[Array, "site reach keyed"], reach_rows: Float[np.ndarray, "reach class"]
) -> Float[Array, "keyed site class"]:
    """Give each class the row of an `Exposure`'s share that belongs to it."""
    class_row = reach_rows.argmax(axis=0)
    return jnp.moveaxis(share, -1, 0)[..., class_row]
