"""The `deployment` section: which traffic stays on PQC in the architectures that use QKD.

`Deployment.protected` reads a user's list into an array, and `on_pqc` writes such a list for a design.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool

from qkdjax.core.declare import Section, setting
from qkdjax.core.errors import InputError, suggest
from qkdjax.network.names import site_name

_KEY = "deployment.on_pqc"
_EXAMPLE = "{pmu: all, m1: [A, B], all: [C]}"
_ALL = "all"  # stands for every class, or for every site


class Deployment(Section):
    """QKD-only and Hybrid protect all traffic by QKD, except what is listed here."""

    on_pqc: Any = setting(
        None, "", f"Traffic that QKD does not protect: the sites for each class, as {_EXAMPLE}"
    )

    def protected(
        self, sites: Sequence[str], classes: Sequence[str]
    ) -> Bool[np.ndarray, "site class"] | None:
        """Return whether each site's traffic of each class uses QKD, or None if no list is given."""
        if self.on_pqc is None:
            return None
        if not isinstance(self.on_pqc, Mapping):
            raise InputError(f"{_KEY}: give the sites for each class, as {_EXAMPLE}.")
        protected = np.ones((len(sites), len(classes)), bool)
        for name, listed in self.on_pqc.items():
            if name != _ALL and name not in classes:
                raise InputError(f"{_KEY}: there is no class {name}. {suggest(str(name), [*classes, _ALL])}")
            rows = _site_numbers(listed, sites, f"{_KEY}.{name}")
            if name == _ALL:
                protected[rows, :] = False
            else:
                protected[rows, classes.index(name)] = False
        return protected


def _site_numbers(listed: Any, sites: Sequence[str], key: str) -> list[int]:
    """Return the numbers of the sites that a user `listed` under `key`."""
    if listed == _ALL:
        return list(range(len(sites)))
    if not isinstance(listed, list):
        raise InputError(f"{key}: give a list of sites, or all.")
    site_number = {name: number for number, name in enumerate(sites)}
    names = [site_name(site, key) for site in listed]
    for name in names:
        if name not in site_number:
            raise InputError(f"{key}: there is no site {name}. {suggest(name, sites)}")
    return [site_number[name] for name in names]


def on_pqc(
    protected: Bool[np.ndarray, "site class"], sites: Sequence[str], classes: Sequence[str]
) -> dict[str, Any]:
    """Return the shortest value of `deployment.on_pqc` that leaves just `protected` to QKD."""
    names = np.array(sites)
    listed: dict[str, Any] = {}
    # Sites with no QKD at all are listed once, and not again under each class.
    wholly_on_pqc = ~protected.any(axis=1)
    if wholly_on_pqc.all():
        listed[_ALL] = _ALL
    elif wholly_on_pqc.any():
        listed[_ALL] = names[wholly_on_pqc].tolist()

    for name, uses_qkd in zip(classes, protected.T, strict=True):
        further = ~uses_qkd & ~wholly_on_pqc
        if further.any():
            listed[name] = names[further].tolist() if uses_qkd.any() else _ALL
    return listed
