"""The lanes' results summed by group of seeds, and the means and derivatives that the sums give.

It is written for NumPy and JAX alike. A derivative in the rate or the duration of a kind of event is
the covariance of a pool's shares with its score (the likelihood-ratio method; Glynn 1990).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from qkdjax.model.events import Events
from qkdjax.sampling.arrays import Rows
from qkdjax.solvers.adjoint import Jacobian
from qkdjax.solvers.base import Term


class Sums(NamedTuple):
    """The first factor is a lane's weight, and any others are its weighted scores."""

    seeds: Float[Rows, " group"]
    factors: Float[Rows, "group pool factor"]
    shares: Float[Rows, "group pool factor share keyed point"]  # times each factor
    jacobian: Jacobian | None

    def plus(self, other: "Sums | None") -> "Sums":
        return self if other is None else jax.tree.map(lambda a, b: a + b, self, other)


class Means(NamedTuple):
    """The first row is the mean. Each later one is what a group adds to it, beyond its fair part."""

    shares: Float[Rows, "row pool share keyed point"]
    jacobian: Jacobian | None


def summed(
    shares: Float[Rows, "seed pool share keyed point"],
    factors: Float[Rows, "seed pool factor"],
    present: Rows,
    jacobian: Jacobian | None,
    *,
    first: Any,
    groups: int,
) -> Sums:
    """For seeds that follow each other from `first`. Those not `present` have shares and factors of 0."""
    xp, (_, pools, *rest) = _library(shares), shares.shape
    dtype = float if xp is np else shares.dtype

    def dealt(by_seed: Rows) -> Rows:
        """With the axes (round, group), where the first group is that of the first seed."""
        if missing := -len(by_seed) % groups:
            by_seed = xp.concatenate([by_seed, xp.zeros((missing, *by_seed.shape[1:]), by_seed.dtype)])
        return by_seed.reshape(len(by_seed) // groups, groups, *by_seed.shape[1:])

    seeds, shares = dealt(present).sum(axis=0, dtype=dtype), dealt(shares)
    if factors.shape[-1]:
        factors, flat = dealt(factors), shares.reshape(-1, groups, pools, int(np.prod(rest)))
        options = {} if xp is np else {"precision": "highest"}
        products = xp.matmul(factors.transpose(1, 2, 3, 0), flat.transpose(1, 2, 0, 3), **options)
        factors, shares = (
            factors.sum(axis=0, dtype=dtype),
            products.astype(dtype).reshape(groups, pools, -1, *rest),
        )
    else:
        factors = xp.broadcast_to(seeds[:, None, None], (groups, pools, 1))
        shares = shares.sum(axis=0, dtype=dtype)[:, :, None]
    seeds, factors, shares = (xp.roll(field, first % groups, axis=0) for field in (seeds, factors, shares))
    return Sums(seeds, factors, shares, jacobian)


def means(terms: tuple[Term, ...], sums: list[Sums], events: Events) -> list[Means]:
    """Without the solver's correction, and with it."""
    parts = [_means(term, each) for term, each in zip(terms, sums, strict=True)]
    differences = [part for part, term in zip(parts, terms, strict=True) if term.nudge is not None]
    return [_per_unit(_total(chosen), events) for chosen in ([parts[0], *differences], parts)]


def _means(term: Term, sums: Sums) -> Means:
    """The derivatives in the events are in their logarithms."""
    weight = sums.factors[:, :, :1, None, None, None]
    shares = term.sign * _averaged(sums.shares[:, :, :1], weight)
    if term.nudge is not None:
        return Means(None, Jacobian(None, None, shares * term.nudge.slope()))  # type: ignore[arg-type]
    if sums.jacobian is None:
        return Means(shares[:, :, 0], None)
    seeds = sums.seeds[:, None, None, None, None, None]
    table, buffers = (term.sign * _averaged(field, seeds) for field in sums.jacobian[:2])
    events = term.sign * _averaged(_covariances(sums), weight) if sums.factors.shape[2] > 1 else None
    return Means(shares[:, :, 0], Jacobian(table, buffers, events))


def _covariances(sums: Sums) -> Float[Rows, "group pool lever share keyed point"]:
    """Each group's Σ w·(share − its mean)·(score − its mean)."""
    factors, seeds = sums.factors[..., None, None, None], sums.seeds.sum()
    weight, scores, shares, products = (
        factors[:, :, :1],
        factors[:, :, 1:],
        sums.shares[:, :, :1],
        sums.shares[:, :, 1:],
    )
    share, score = (
        field.sum(axis=0, keepdims=True) / weight.sum(axis=0, keepdims=True) for field in (shares, scores)
    )
    centred = products - share * scores - score * (shares - share * weight)
    return centred * seeds / _library(shares).maximum(seeds - 1, 1)


def _averaged(by_group: Rows, weights: Rows) -> Rows:
    total = weights.sum(axis=0, keepdims=True)
    mean = by_group.sum(axis=0, keepdims=True) / total
    return _library(mean).concatenate([mean, (by_group - weights * mean) / total])


def _total(parts: list[Means]) -> Means:
    def added(*fields: Rows | None) -> Rows:
        given = [field for field in fields if field is not None]
        return sum(given[1:], given[0]) if given else None

    return jax.tree.map(added, *parts, is_leaf=lambda field: field is None)


def _per_unit(found: Means, events: Events) -> Means:
    if found.jacobian is None or found.jacobian.events is None:
        return found
    values = _library(events).where(events > 0, events, np.inf).reshape(1, 1, -1, 1, 1, 1)
    return found._replace(jacobian=found.jacobian._replace(events=found.jacobian.events / values))


def _library(array: Rows) -> Any:
    return jnp if isinstance(array, jax.Array) else np
