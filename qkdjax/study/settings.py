"""The config of a study, and the differentiable parameters that are taken from it."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from qkdjax.core import config
from qkdjax.core.declare import variant
from qkdjax.core.errors import InputError
from qkdjax.model.deployment import Deployment
from qkdjax.model.keys import KEYS, Keys
from qkdjax.model.params import TIMELINE_GROUPS, Buffer, KeyManagers, Origin, Params, as_leaf
from qkdjax.model.settings import SCRIPTS, DisturbanceRates, Disturbances, Lengths, Profile, Run
from qkdjax.readers.options import NETWORKS, NetworkOptions
from qkdjax.solvers import SOLVERS
from qkdjax.solvers.base import Solver


class Config(Params):
    """Every key of a study: the parameters, and the settings that say what to simulate and how."""

    network: NetworkOptions = variant(NETWORKS, "metro")
    keys: Keys = variant(KEYS, "pooled")
    deployment: Deployment = Deployment()
    disturbances: Disturbances = variant(SCRIPTS, "default")
    profile: Profile = Profile()
    run: Run = Run()
    solver: Solver = variant(SOLVERS, "multilevel")


def updated(settings: Config, changes: Mapping[str, Any]) -> Config:
    """Return `settings` with a user's `changes`, checked."""
    if not hasattr(changes, "items"):
        raise InputError(
            f"changes: expected keys with values, got a {type(changes).__name__}. Give {_meant(changes)}."
        )
    return config.update(settings, changes)


def _meant(mistaken: object) -> str:
    """Guess what a user should have given in place of `mistaken`, which is no mapping."""
    import networkx as nx

    if isinstance(mistaken, Params):
        return "params.leaves()"
    if isinstance(mistaken, nx.Graph):
        return "a graph as Study(graph=...)"
    return '{"fiber.alpha": 0.25}'


def params_of(settings: Config, buffer: Buffer) -> Params:
    """Return the pytree to differentiate: `settings` without the keys that name files or lay out the network.

    `buffer` is that of the settings, with arrays in place of its mappings from names.
    """
    params = dataclasses.replace(
        _as_base(Params, settings),
        buffer=buffer,
        keys=_as_base(KeyManagers, settings.keys),
        network=_as_base(Lengths, settings.network),
        disturbances=_as_base(DisturbanceRates, settings.disturbances),
    )
    params = jax.tree.map(_as_float_leaf, params)
    of_timeline = {key: value for key, value in params.leaves().items() if key.startswith(TIMELINE_GROUPS)}
    return dataclasses.replace(params, origin=Origin(of_timeline))


def _as_base(base: type[Any], section: Any) -> Any:
    """Return `section` as an instance of its `base` class, without the fields that its own class adds."""
    return base(**{field.name: getattr(section, field.name) for field in dataclasses.fields(base)})


def _as_float_leaf(leaf: Any) -> Any:
    if np.ndim(leaf):
        return leaf
    return as_leaf(float(leaf))
