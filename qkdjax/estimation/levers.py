"""Which rows of `levers.csv` the findings, the terminal and the page give as advice.

A *lever* is a parameter with the elasticity of one figure in it. The table has levers on two figures of each
architecture: a downtime and the LCoSec.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool

from qkdjax.core import names

if TYPE_CHECKING:  # pandas is slow to import
    import pandas as pd

ROUNDING = 1e-6  # an elasticity below this is no lever
# Elasticities are ranked to this many decimals, so that rounding does not reorder those that are equal.
RANKED_DECIMALS = 9

# A planner chooses every key of these groups.
_CHOSEN_GROUPS = ("fiber", "buffer")
# In any other group, a planner chooses the keys that end in one of these fields.
_CHOSEN_FIELDS = (
    "refresh_hz",
    "mac_bits",
    "session_bits",
    "key_lifetime_hours",
    "credential_hours",
    "repair_hours",
    "manager_unavailability",
    "maintenance_per_year",
    "maintenance_hours",
)
_SWAP_TIME = "disturbances.events.device.hours"  # spares shorten it, unlike the length of most events
# These prices put a value on an outcome. The others are of things that are bought, and can be negotiated.
_VALUATIONS = ("sla_hour", "secret_year", "shadow")
# The fields of the keys that the paper studies: α, b_min, each class's f_k, and the device price.
_ALWAYS_SHOWN = ("alpha", "b_min", "refresh_hz", "qkd_link")
# These define the unit of SecVal, and would crowd out the real levers on the LCoSec.
_SECVAL_FIELDS = (".weight", ".quantity")


def is_design_choice(key: str) -> bool:
    """Return whether a planner can choose or negotiate the parameter, as opposed to having to assume it."""
    group = key.partition(".")[0]
    if group == "prices":
        return _field(key) not in _VALUATIONS
    return group in _CHOSEN_GROUPS or _field(key) in _CHOSEN_FIELDS or key == _SWAP_TIME


def is_always_shown(key: str) -> bool:
    """Return whether a reader looks for this lever even if it hardly matters, since that is an answer too."""
    return _field(key) in _ALWAYS_SHOWN


def ranked_figures(levers: pd.DataFrame, scope: str) -> dict[str, str]:
    """Return the two metrics of `levers.csv`, each with its name under this `sla.scope`."""
    of_one_class = levers[levers["metric"] == "availability"]
    if of_one_class.empty:
        return {"min_availability": f"critical downtime {names.SCOPES[scope]}", "lcosec": "LCoSec"}
    traffic_class = names.traffic_class(of_one_class["class"].iloc[0])
    return {"availability": f"{traffic_class} downtime {names.SCOPES[scope]}", "lcosec": "LCoSec"}


def ranked(levers: pd.DataFrame, architecture: str, metric: str) -> pd.DataFrame:
    """Return the levers on one figure, the largest elasticity first.

    Those at a kink have no rank, and are left out.
    """
    is_on_figure = (levers["architecture"] == architecture) & (levers["metric"] == metric)
    rows = levers[is_on_figure & ~at_kink(levers)]
    if metric == "lcosec":
        rows = rows.loc[[not key.endswith(_SECVAL_FIELDS) for key in rows["parameter"]]]
    size = np.abs(rows["elasticity"].to_numpy(float)).round(RANKED_DECIMALS)
    return rows.iloc[np.argsort(-size, kind="stable")]


def leading(ranking: pd.DataFrame, most: int, least: float) -> pd.DataFrame:
    """Return the first `most` levers whose elasticity reaches `least`, and those that are always shown.

    Of the classes' refresh rates, the one that matters most stands for all.
    """
    is_among_first = np.arange(len(ranking)) < most
    is_large = ranking["elasticity"].abs() >= least
    fields = ranking["parameter"].map(_field)
    is_shown_anyway = fields.isin(_ALWAYS_SHOWN) & ~fields.duplicated()
    return ranking[(is_among_first & is_large) | is_shown_anyway]


def kinked(levers: pd.DataFrame, architecture: str) -> pd.DataFrame:
    """Return the levers of one architecture that `ranked` leaves out for being at a kink."""
    return levers[(levers["architecture"] == architecture) & at_kink(levers)]


def at_kink(gradients: pd.DataFrame) -> Bool[np.ndarray, " row"]:
    """Return which rows of a table of gradients are at a kink.

    A run folder that the first release wrote has no column `kink`, so none of its rows is.
    """
    if "kink" not in gradients:
        return np.zeros(len(gradients), bool)
    return gradients["kink"].to_numpy(bool)


def _field(key: str) -> str:
    """Return the last part of a key, such as `alpha` of `fiber.alpha`."""
    return key.rpartition(".")[2]
