"""Which traffic stays on PQC in the architectures that use QKD."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool

from qkdjax.core.declare import Section, setting
from qkdjax.core.errors import InputError, suggest
from qkdjax.network.names import site_name

_KEY, _EXAMPLE = "deployment.on_pqc", "{pmu: all, m1: [A, B], all: [C]}"


class Deployment(Section):
    on_pqc: Any = setting(
        None, "", f"Traffic that QKD does not protect: the sites for each class, as {_EXAMPLE}"
    )

    def protected(
        self, sites: Sequence[str], classes: Sequence[str]
    ) -> Bool[np.ndarray, "site class"] | None:
        """None if there is no such list, and QKD is everywhere."""
        if self.on_pqc is None:
            return None
        if not isinstance(self.on_pqc, Mapping):
            raise InputError(f"{_KEY}: give the sites for each class, as {_EXAMPLE}.")
        protected, index = (
            np.ones((len(sites), len(classes)), bool),
            {name: i for i, name in enumerate(sites)},
        )
        for name, listed in self.on_pqc.items():
            if name != "all" and name not in classes:
                raise InputError(f"{_KEY}: there is no class {name}. {suggest(str(name), [*classes, 'all'])}")
            if listed != "all" and not isinstance(listed, list):
                raise InputError(f"{_KEY}.{name}: give a list of sites, or all.")
            names = sites if listed == "all" else [site_name(site, f"{_KEY}.{name}") for site in listed]
            if unknown := [site for site in names if site not in index]:
                raise InputError(
                    f"{_KEY}.{name}: there is no site {unknown[0]}. {suggest(unknown[0], sites)}"
                )
            protected[
                [index[site] for site in names], slice(None) if name == "all" else classes.index(name)
            ] = False
        return protected


def on_pqc(
    protected: Bool[np.ndarray, "site class"], sites: Sequence[str], classes: Sequence[str]
) -> dict[str, Any]:
    """The shortest value of `deployment.on_pqc` that leaves just `protected` to QKD."""
    whole = ~protected.any(axis=1)
    listed = {"all": whole} | {
        name: ~column & ~whole for name, column in zip(classes, protected.T, strict=True)
    }
    return {
        name: "all"
        if (chosen | whole).all() and (name != "all" or whole.all())
        else np.array(sites)[chosen].tolist()
        for name, chosen in listed.items()
        if chosen.any()
    }
