"""The section on the key network, which the pages of `sensitivity` and `check` share.

Folders from before that check have none of its facts and columns. Their maps still mark links without key.
"""

from collections.abc import Iterator, Sequence

import pandas as pd

from qkdjax.core import wording
from qkdjax.core.result import Result
from qkdjax.estimation import keycheck
from qkdjax.report.cells import Cell
from qkdjax.report.plots.network import FULL, MapPanel
from qkdjax.report.section import PageSection, PageTable, Plot

_ROWS = 10
_HEADERS = {
    "rate": "Key rate (kbit/s)",
    "load": "Load (kbit/s)",
    "used": "Load / rate",
    "detour": "Detours can bring (kbit/s)",
}


def is_pairwise(result: Result) -> bool:
    return result.config.get("keys", {}).get("name") == "pairwise"


def panel(result: Result, title: str = "", values: pd.Series | None = None) -> MapPanel:
    """The result's network for the map, with what the check found."""
    sites, links = result.tables["map_sites"], result.tables["map_links"]
    facts = result.facts.get("key_network", {})
    cut_off = [*facts.get("cut_off", ()), *facts.get("cut_off_in_replay", ())]
    hops = result.tables["links"].set_axis(links.index[links["qkd"].astype(bool)])
    return MapPanel(
        sites.assign(cut_off=sites["node"].isin(cut_off)),
        links.join(hops.filter(["rate_bps", "binds", "load_bps"])),
        title,
        values,
    )


def section(result: Result, sites: str, figures: Sequence[Plot]) -> PageSection:
    """`sites` names the table with a row for each site."""
    tables = [*_stranded(result.tables[sites], sites), *_links(result.tables["links"])]
    return PageSection("The key network", list(_paragraphs(result)), figures, tables)


def _paragraphs(result: Result) -> Iterator[str]:
    facts, failed = result.facts["key_network"], keycheck.failed(result)
    centre, overall = (keycheck.keyed_share(facts[f"{name}_share"]) for name in ("centre", "overall"))
    always, replayed = (len(facts[name]) for name in ("cut_off", "cut_off_in_replay"))
    paths = "Every site has a key path to its control centre in normal service."
    if always:
        paths = f"No key path leads to the control centre from {wording.counted(always, 'site')}."
    if replayed:
        paths += f" Replayed events cut {wording.counted(replayed, 'site')} off."
    yield (
        f"The key network {'fails' if failed else 'passes'} its check. {paths} With all links up and demand "
        f"at its mean, the best routing could key {centre} of the traffic bound for the control centre, and "
        f"{overall} of all traffic."
    )
    tied = [group for group in facts.get("remedies", ()) if len(group) > 1]
    if tied:
        groups = "; ".join(wording.listing(group) for group in tied)
        yield f"Tied links must be raised together, as more key on only some does not help: {groups}."
    relayed = "Only a link's two ends share its key, so traffic spends key on every link of its route."
    if is_pairwise(result):
        yield f"{relayed} This run keeps a pool for each link, and follows each site's traffic end to end."
    else:
        yield (
            f"{relayed} This run pools the key of each site's links instead, as the paper does"
            + (", so its other figures can look far better than the service would be" if failed else "")
            + ". keys=pairwise follows the traffic end to end."
        )


def _stranded(sites: pd.DataFrame, source: str) -> list[PageTable]:
    sites = sites.drop_duplicates("node")
    sites = sites[~sites["key_path"] | (sites["hours_cut_off"] > 0)]
    sites = sites.sort_values(["key_path", "hours_cut_off"], ascending=[True, False], kind="stable")
    when = [
        f"for {wording.duration(site.hours_cut_off)} of replayed events" if site.key_path else "always"
        for site in sites.itertuples()
    ]
    frame = pd.DataFrame({"node": sites["node"].map(str), "cut_off": when})
    return PageTable("Sites without a key path", frame, source, _ROWS).if_any()


def _links(links: pd.DataFrame) -> Iterator[PageTable]:
    links = links.assign(rate=links["rate_bps"] / 1e3)

    def table(title: str, rows: pd.DataFrame, *columns: str) -> list[PageTable]:
        return PageTable(
            title, rows[["from", "to", "length_km", *columns]], "links", _ROWS, _HEADERS
        ).if_any()

    dark = links[links["rate"] <= 0].sort_values("length_km", ascending=False, kind="stable")
    yield from table("Links that make no key", dark, "loss_db")
    yield from table(
        "Links that bind: more key on all of these would key more traffic", links[links["binds"]], "rate"
    )
    if "load_bps" in links:
        # Between trusted nodes, the slowest hop stands for its chain.
        chains = links.sort_values("rate", kind="stable").drop_duplicates("pool").query("rate > 0")
        chains = chains.assign(used=chains["load_bps"] / chains["rate_bps"])
        chains = chains.sort_values("used", ascending=False, kind="stable")
        frame = chains[["pool", "rate"]].assign(
            load=chains["load_bps"] / 1e3,
            used=[
                Cell(wording.percent(used), "number bad" if used > FULL else "number")
                for used in chains["used"]
            ],
            detour=chains["detour_bps"] / 1e3,
        )
        yield from PageTable("The most loaded links", frame, "links", _ROWS, _HEADERS).if_any()
    bridges = links[links["dependent_sites"] > 0].sort_values(
        "dependent_sites", ascending=False, kind="stable"
    )
    yield from table("Links whose loss would cut sites off", bridges, "dependent_sites")
