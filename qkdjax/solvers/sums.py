"""The lanes' results summed by group of seeds, and the means and derivatives that the sums give.

`batch` and `device` call `summed` for each chunk, and `estimation` calls `means` on the totals. Both are
written for NumPy and JAX alike.

A derivative in the rate or the duration of a kind of event is the covariance of a pool's shares with its
score (the likelihood-ratio method; Glynn 1990).
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from qkdjax.model.events import Events
from qkdjax.sampling.arrays import Rows
from qkdjax.solvers.adjoint import Jacobian
from qkdjax.solvers.base import Term

# The parts of an axis of factors.
_WEIGHT = slice(None, 1)
_SCORES = slice(1, None)


class Sums(NamedTuple):
    """Sums over each group's seeds.

    The first factor is a lane's weight, and any others are its weighted scores.
    """

    seeds: Float[Rows, " group"]  # how many were summed
    factors: Float[Rows, "group pool factor"]
    shares: Float[Rows, "group pool factor share keyed point"]  # times each factor
    jacobian: Jacobian | None

    def plus(self, other: "Sums | None") -> "Sums":
        if other is None:
            return self
        return jax.tree.map(lambda own, more: own + more, self, other)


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
    """Sum the results of consecutive seeds from `first` by group. The kernel has done so for `jacobian`.

    Seeds that are not `present` must have shares and factors of 0. With no factors, every weight is 1.
    """
    xp = _library(shares)
    dtype = float if xp is np else shares.dtype
    pools = shares.shape[1]
    seeds = _dealt(present, groups, xp).sum(axis=0, dtype=dtype)
    shares = _dealt(shares, groups, xp)
    if factors.shape[-1]:
        factors = _dealt(factors, groups, xp)
        products = _summed_products(factors, shares)
        factors = factors.sum(axis=0, dtype=dtype)
        shares = products.astype(dtype).reshape(groups, pools, -1, *shares.shape[3:])
    else:
        factors = xp.broadcast_to(seeds[:, None, None], (groups, pools, 1))
        shares = shares.sum(axis=0, dtype=dtype)[:, :, None]

    def in_group_order(sums: Rows) -> Rows:
        return xp.roll(sums, first % groups, axis=0)

    return Sums(in_group_order(seeds), in_group_order(factors), in_group_order(shares), jacobian)


def _dealt(by_seed: Rows, groups: int, xp: Any) -> Rows:
    """Split the axis of seeds into (round, group), where the first group is that of the first seed."""
    rest = by_seed.shape[1:]
    missing = -len(by_seed) % groups
    if missing:
        by_seed = xp.concatenate([by_seed, xp.zeros((missing, *rest), by_seed.dtype)])
    return by_seed.reshape(len(by_seed) // groups, groups, *rest)


def _summed_products(
    factors: Float[Rows, "round group pool factor"], shares: Float[Rows, "round group pool share keyed point"]
) -> Float[Rows, "group pool factor result"]:
    """Sum each factor times each result over the rounds, as a matrix product, which stores no single one."""
    _, groups, pools, *results = shares.shape
    flat = shares.reshape(-1, groups, pools, math.prod(results))
    left = factors.transpose(1, 2, 3, 0)
    right = flat.transpose(1, 2, 0, 3)
    if _library(shares) is np:
        return np.matmul(left, right)
    return jnp.matmul(left, right, precision="highest")


def means(terms: tuple[Term, ...], sums: list[Sums], events: Events) -> list[Means]:
    """Return two estimates from each term's sums: without the solver's correction, and with it."""
    parts = [_term_means(term, own) for term, own in zip(terms, sums, strict=True)]
    differences = [part for part, term in zip(parts, terms, strict=True) if term.nudge is not None]
    uncorrected = [parts[0], *differences]
    return [_per_unit(_total(uncorrected), events), _per_unit(_total(parts), events)]


def _term_means(term: Term, sums: Sums) -> Means:
    """Return what one term adds to the estimate. Its derivatives in the events are in their logarithms."""
    weight = sums.factors[:, :, _WEIGHT, None, None, None]
    shares = term.sign * _averaged(sums.shares[:, :, _WEIGHT], weight)
    if term.nudge is not None:
        return Means(None, Jacobian(None, None, shares * term.nudge.slope()))  # type: ignore[arg-type]
    if sums.jacobian is None:
        return Means(shares[:, :, 0], None)
    seeds = sums.seeds[:, None, None, None, None, None]
    table = term.sign * _averaged(sums.jacobian.table, seeds)
    buffers = term.sign * _averaged(sums.jacobian.buffers, seeds)
    events = None
    has_scores = sums.factors.shape[2] > 1
    if has_scores:
        events = term.sign * _averaged(_covariances(sums), weight)
    return Means(shares[:, :, 0], Jacobian(table, buffers, events))


def _covariances(sums: Sums) -> Float[Rows, "group pool lever share keyed point"]:
    """Return each group's Σ w·(share − its mean)·(score − its mean), where the means are over all groups."""
    factors = sums.factors[..., None, None, None]
    seeds = sums.seeds.sum()
    weight = factors[:, :, _WEIGHT]  # Σ w
    scores = factors[:, :, _SCORES]  # Σ w·score
    shares = sums.shares[:, :, _WEIGHT]  # Σ w·share
    products = sums.shares[:, :, _SCORES]  # Σ w·share·score
    mean_share = shares.sum(axis=0, keepdims=True) / weight.sum(axis=0, keepdims=True)
    mean_score = scores.sum(axis=0, keepdims=True) / weight.sum(axis=0, keepdims=True)
    centred = products - mean_share * scores - mean_score * (shares - mean_share * weight)
    # Bessel's correction, because the means come from the same seeds.
    return centred * seeds / _library(shares).maximum(seeds - 1, 1)


def _averaged(by_group: Rows, weights: Rows) -> Rows:
    """Turn the groups' weighted sums into the rows of `Means`."""
    total = weights.sum(axis=0, keepdims=True)
    mean = by_group.sum(axis=0, keepdims=True) / total
    beyond_fair_part = (by_group - weights * mean) / total
    return _library(mean).concatenate([mean, beyond_fair_part])


def _total(parts: list[Means]) -> Means:
    """Add up the terms' means. A term has None in the fields to which it adds nothing."""

    def added(*fields: Rows | None) -> Rows:
        given = [field for field in fields if field is not None]
        if not given:
            return None
        return sum(given[1:], start=given[0])

    return jax.tree.map(added, *parts, is_leaf=lambda field: field is None)


def _per_unit(found: Means, events: Events) -> Means:
    """Turn the derivatives in the logarithms of the events into derivatives in the events themselves."""
    if found.jacobian is None or found.jacobian.events is None:
        return found
    # Dividing by infinity gives a rate of 0 a derivative of 0.
    levers = _library(events).where(events > 0, events, np.inf).reshape(1, 1, -1, 1, 1, 1)
    return found._replace(jacobian=found.jacobian._replace(events=found.jacobian.events / levers))


def _library(array: Rows) -> Any:
    return jnp if isinstance(array, jax.Array) else np
