"""The communication network as plain data: sites, and the fibre links between them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

Role = Literal["centre", "hub", "site", "trusted"]  # highest first


@dataclass(frozen=True)
class Site:
    """A place with a key buffer or, with the role `trusted`, a relay between exactly two QKD links.

    `traffic` scales every class's message rate, and `class_traffic` replaces it for named classes.
    `b_min`, `b_max` and `phi` replace the `buffer.*` keys at this site. `x` and `y` are for drawing.
    """

    name: str
    role: Role = "site"
    traffic: float = 1.0
    class_traffic: tuple[tuple[str, float], ...] = ()
    b_min: float | None = None
    b_max: float | None = None
    phi: float | None = None
    x: float | None = None
    y: float | None = None


@dataclass(frozen=True)
class AddedFixedLoss:
    """The part of a hop's `loss_db` that is not measured: `share` of `fiber.fixed_loss_db`, taken as `db`.

    Splitting a measured link adds it, since each new hop has connectors and filters of its own.
    """

    share: float
    db: float


@dataclass(frozen=True)
class Link:
    """One fibre span with one QKD device pair.

    Its loss is α·length_km + fixed loss + `extra_loss_db`, where `fixed_loss_db` replaces
    `fiber.fixed_loss_db`. A measured `loss_db` replaces that sum, and a measured `rate_bps` replaces
    the curve. With `qkd=False` the link carries traffic, but has no devices and makes no key.
    `lease_km_year` and `cuts_per_km_year` replace the keys of those names in `prices` and `disturbances`.
    A plan keeps a link that is `built`. Links of one `risk_group` share a duct or a line of towers.

    A link with an `origin` is a device pair that `network.build` laid on the given network's link of that
    number. It carries no traffic, is cut with all others of its origin, and is planned for `load_bps`.
    If it is on `standby`, the others of its origin may relay key to it while it is down.
    """

    source: str
    target: str
    length_km: float
    fixed_loss_db: float | None = None
    extra_loss_db: float = 0.0
    loss_db: float | None = None
    rate_bps: float | None = None
    qkd: bool = True
    lease_km_year: float | None = None
    cuts_per_km_year: float | None = None
    built: bool = False
    origin: int | None = None
    load_bps: float | None = None
    standby: bool = False
    added_fixed: AddedFixedLoss | None = None
    risk_group: str | None = None

    @property
    def ends(self) -> tuple[str, str]:
        return self.source, self.target

    @property
    def label(self) -> str:
        """The link's name in messages and tables, such as `A–B`."""
        return f"{self.source}–{self.target}"


@dataclass(frozen=True)
class Network:
    """Sites with distinct names, and links between different sites. Links may be parallel.

    Every connected component has at least one `centre`. `notes` say what was done to the input.
    `transformers` has the pairs of sites that a transformer joins, and `merged` the site that took in
    each bus that is no longer one. `warnings` say where the input contradicts itself.
    """

    name: str
    sites: tuple[Site, ...]
    links: tuple[Link, ...]
    notes: tuple[str, ...] = ()
    transformers: frozenset[frozenset[str]] = frozenset()
    merged: Mapping[str, str] = field(default_factory=dict, hash=False)
    warnings: tuple[str, ...] = ()

    def is_transformer(self, link: Link) -> bool:
        """Return whether `link` stands for a transformer, and not for fibre between the same two sites."""
        return link.length_km == 0 and frozenset(link.ends) in self.transformers

    def site_of(self, name: str) -> str:
        """Return the site that a bus was merged into. Any other name stays as it is."""
        return self.merged.get(name, name)
