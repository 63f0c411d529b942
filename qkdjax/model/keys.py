"""Where key is kept: in one pool a site, as in the paper, or in one pool a link."""

import dataclasses
from collections import Counter
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from qkdjax.core import config
from qkdjax.core.declare import Section, setting
from qkdjax.core.errors import InputError, suggest
from qkdjax.model.params import Buffer
from qkdjax.network.routing import Chain


def _name(default: str) -> str:
    return setting(default, "", "Where key is kept; choose it with `keys=`", source="")


class Keys(Section):
    """A site keeps the key of all its links in one buffer, and spends it on traffic to anywhere."""

    name: str = _name("pooled")
    noun: ClassVar[str] = "site"  # what has a pool

    def pools(self, sites: Sequence[str], chains: Sequence[Chain]) -> tuple[str, ...]:
        return tuple(sites)

    def known_as(self, sites: Sequence[str], chains: Sequence[Chain]) -> list[list[Sequence[str]]]:
        """For each pool, the names that can give it a value. The first group that is given counts."""
        return [[(site,)] for site in sites]

    def by_pool(self, buffer: Buffer, sites: Sequence[str], chains: Sequence[Chain]) -> Buffer:
        """`buffer`, with each mapping from names turned into an array."""
        resolved = {}
        for key, value, declared in config.entries(buffer):
            if isinstance(value, dict):
                value = self._mapped(f"buffer.{key}", value, declared.default, self.known_as(sites, chains))
            if np.ndim(value) and len(value) != (count := len(self.pools(sites, chains))):
                raise InputError(
                    f"buffer.{key}: give one value, or one for each of the {count} {self.noun}s, "
                    f"not {len(value)}."
                )
            resolved[key] = value
        return dataclasses.replace(buffer, **resolved)

    def _mapped(
        self, key: str, given: dict[str, float], default: float, pools: list[list[Sequence[str]]]
    ) -> np.ndarray:
        known = dict.fromkeys(name for groups in pools for group in groups for name in group)
        if unknown := [name for name in given if name != "default" and name not in known]:
            by_link = self.noun == "site" and "–" in unknown[0]
            fix = "Values by link need keys=pairwise." if by_link else suggest(unknown[0], known)
            raise InputError(f"{key}: there is no {self.noun} {unknown[0]}. {fix}")
        values = np.full(len(pools), given.get("default", default))
        for pool, groups in enumerate(pools):
            stated = ([given[name] for name in group if name in given] for group in groups)
            values[pool] = min(next(filter(None, stated), [values[pool]]))
        return values


class Pairwise(Keys):
    """Each link has a pool that only its two ends know, and key is relayed hop by hop."""

    name: str = _name("pairwise")
    detours: int = setting(
        2, "", "The most ways round a link that relay key to it while it is down", low=0, high=8, source=""
    )
    noun: ClassVar[str] = "link"

    def pools(self, sites: Sequence[str], chains: Sequence[Chain]) -> tuple[str, ...]:
        return chain_names(chains) or ("none",)

    def known_as(self, sites: Sequence[str], chains: Sequence[Chain]) -> list[list[Sequence[str]]]:
        """A link's name, also with a plain hyphen, or else those of its sites."""
        names = zip(chain_names(chains), chains, strict=True)
        return [[(name, name.replace("–", "-")), chain.ends] for name, chain in names] or [[("none",)]]


KEYS: dict[str, type[Keys]] = {"pooled": Keys, "pairwise": Pairwise}


def chain_names(chains: Sequence[Chain]) -> tuple[str, ...]:
    """A–B, and then A–B#2 for a second chain between the same sites."""
    seen: Counter[str] = Counter()
    names = []
    for chain in chains:
        name = "–".join(chain.ends)
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name}#{seen[name]}")
    return tuple(names)
