"""Everything that the report and the terminal say differently of pooled and of pairwise keys.

With pooled keys each site has a pool. With pairwise keys each link has one, and the run follows each
site's traffic along its routes. A page calls `of(result)` and asks the `KeyKind` that it gets.
"""

from dataclasses import dataclass

from qkdjax.core.result import Result
from qkdjax.model.keys import KEYS


@dataclass(frozen=True)
class KeyKind:
    """How to present a run with one kind of keys."""

    noun: str  # what has a pool: "site" or "link"
    follows_routes: bool  # if so, links have loads, and the figures allow for the key network's faults
    pool_table: str  # the table of `check` that has a row for each pool
    pool_columns: tuple[str, ...]  # the columns of that table that introduce a pool
    site_rates: tuple[str, ...]  # the rates that explain a site's outage
    site_pool: str  # whose key supply the map of `check` shows at a site
    site_outage: str  # what the map of `sensitivity` shows at a site
    supply_remark: str  # follows the caption of a pool's supply over time
    treatment: str  # how the run treats key that must be relayed
    treatment_if_failed: str  # the same, if the key network fails its check


_POOLS = "This run pools the key of each site's links instead, as the paper does"
_TRY_PAIRWISE = "keys=pairwise follows the traffic end to end."
_FOLLOWS = "This run keeps a pool for each link, and follows each site's traffic end to end."

_POOLED = KeyKind(
    noun=KEYS["pooled"].noun,
    follows_routes=False,
    pool_table="margins",
    pool_columns=("node", "links"),
    site_rates=("supply", "demand"),
    site_pool="each site",
    site_outage="Outage at each site",
    supply_remark="",
    treatment=f"{_POOLS}. {_TRY_PAIRWISE}",
    treatment_if_failed=(
        f"{_POOLS}, so its other figures can look far better than the service would be. {_TRY_PAIRWISE}"
    ),
)
_PAIRWISE = KeyKind(
    noun=KEYS["pairwise"].noun,
    follows_routes=True,
    pool_table="pools",
    pool_columns=("node",),
    site_rates=(),  # a site has no supply of its own
    site_pool="the tightest link on each site's routes",
    site_outage="Outage of each site's traffic, end to end",
    supply_remark=" Supply includes the key that detours bring to the link, or take from it.",
    treatment=_FOLLOWS,
    treatment_if_failed=_FOLLOWS,
)
_KINDS = {"pooled": _POOLED, "pairwise": _PAIRWISE}


def of(result: Result) -> KeyKind:
    """Return the kind of keys that the run used. A folder from a release without `keys` pooled them."""
    name = result.config.get("keys", {}).get("name")
    return _KINDS.get(name, _POOLED)
