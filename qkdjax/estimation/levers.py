"""Which rows of `levers.csv` the findings, the terminal and the page give as advice."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool

from qkdjax.core import names

if TYPE_CHECKING:
    import pandas as pd

ROUNDING = 1e-6  # an elasticity below this is no lever
_CHOSEN = (
    *("refresh_hz", "mac_bits", "session_bits", "key_lifetime_hours", "credential_hours"),
    *("repair_hours", "maintenance_per_year", "maintenance_hours"),
)
# The last part of the keys that the paper studies: α, b_min, each class's f_k, and the device price.
_ALWAYS_SHOWN = ("alpha", "b_min", "refresh_hz", "qkd_link")


def is_design_choice(key: str) -> bool:
    """Whether a planner can choose or negotiate the parameter, as opposed to having to assume it."""
    group = key.partition(".")[0]
    bought = group == "prices" and _field(key) not in ("sla_hour", "secret_year", "shadow")
    return bought or group in ("fiber", "buffer") or _field(key) in _CHOSEN


def is_always_shown(key: str) -> bool:
    """Whether a reader looks for this lever even if it hardly matters, since that is an answer too."""
    return _field(key) in _ALWAYS_SHOWN


def ranked_figures(levers: pd.DataFrame, scope: str) -> dict[str, str]:
    """The two metrics of `levers.csv`, with their names under this `sla.scope`."""
    by_class = levers[levers["metric"] == "availability"]
    if by_class.empty:
        return {"min_availability": f"critical downtime {names.SCOPES[scope]}", "lcosec": "LCoSec"}
    traffic_class = names.traffic_class(by_class["class"].iloc[0])
    return {"availability": f"{traffic_class} downtime {names.SCOPES[scope]}", "lcosec": "LCoSec"}


def ranked(levers: pd.DataFrame, architecture: str, metric: str) -> pd.DataFrame:
    """The levers on one figure, largest elasticity first. Those at a kink have no rank, and are left out."""
    rows = levers[(levers["architecture"] == architecture) & (levers["metric"] == metric) & ~at_kink(levers)]
    if metric == "lcosec":  # these define the unit of SecVal, and would crowd out the real levers
        rows = rows.loc[[not key.endswith((".weight", ".quantity")) for key in rows["parameter"]]]
    return rows.iloc[np.argsort(-np.abs(rows["elasticity"].to_numpy(float)).round(9), kind="stable")]


def leading(ranking: pd.DataFrame, most: int, least: float) -> pd.DataFrame:
    """The first `most` levers whose elasticity reaches `least`, and those that are always shown.

    Of the classes' refresh rates, the one that matters most stands for all.
    """
    is_first = (np.arange(len(ranking)) < most) & (ranking["elasticity"].abs() >= least)
    fields = ranking["parameter"].map(_field)
    return ranking[is_first | (fields.isin(_ALWAYS_SHOWN) & ~fields.duplicated())]


def kinked(levers: pd.DataFrame, architecture: str) -> pd.DataFrame:
    """The levers that `ranked` leaves out for being at a kink."""
    return levers[(levers["architecture"] == architecture) & at_kink(levers)]


def at_kink(gradients: pd.DataFrame) -> Bool[np.ndarray, " row"]:
    """The column `kink` of a table of gradients. A folder that the first release wrote has none."""
    if "kink" not in gradients:
        return np.zeros(len(gradients), bool)
    return gradients["kink"].to_numpy(bool)


def _field(key: str) -> str:
    return key.rpartition(".")[2]
