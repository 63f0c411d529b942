"""The section on the key network and its map, which the pages of `sensitivity` and `check` share.

The section reports `estimation.keycheck`'s check of whether key can reach the control centres. Folders
from before that check have none of its facts and columns. Their maps still mark links without key.
"""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from qkdjax.core import wording
from qkdjax.core.result import Result
from qkdjax.estimation import keycheck
from qkdjax.report import cells, keykinds
from qkdjax.report.cells import Cell
from qkdjax.report.plots.network import FULL, MapPanel
from qkdjax.report.section import PageSection, PageTable, Plot

_MOST_ROWS = 10
_HEADERS = {
    "rate": "Key rate (kbit/s)",
    "load": "Load (kbit/s)",
    "used": "Load / rate",
    "detour": "Detours can bring (kbit/s)",
}


def panel(result: Result, title: str = "", values: pd.Series | None = None) -> MapPanel:
    """Return the result's network for the map, marked with what the check found.

    `values` colours the sites, by their names.
    """
    facts = result.facts.get("key_network", {})
    cut_off = [*facts.get("cut_off", ()), *facts.get("cut_off_in_replay", ()), *facts.get("without_peer", ())]
    sites = result.tables["map_sites"]
    sites = sites.assign(cut_off=sites["node"].isin(cut_off))

    # The table `links` has a row for each QKD connection of `map_links`, in the same order.
    connections = result.tables["map_links"]
    qkd_rows = connections.index[connections["qkd"].astype(bool)]
    hops = result.tables["links"].set_axis(qkd_rows)
    connections = connections.join(hops.filter(["rate_bps", "binds", "load_bps"]))
    return MapPanel(sites, connections, title, values)


def section(result: Result, site_table: str, figures: Sequence[Plot]) -> PageSection:
    """Return the section on the check. `site_table` names the result's table that has the sites."""
    facts = result.facts["key_network"]
    failed = keycheck.failed(result)
    paragraphs = [_outcome(facts, failed), _tied_links(facts), _relaying(result, failed)]
    tables = [
        *_stranded_sites(result.tables[site_table], site_table, facts).if_any(),
        *_link_tables(result.tables["links"]),
    ]
    return PageSection("The key network", paragraphs, figures, tables)


def _outcome(facts: dict[str, Any], failed: bool) -> str:
    """Say whether the check passed, which sites have no key path, and how much traffic can be keyed."""
    always = len(facts["cut_off"])
    if always:
        paths = f"No key path leads to the control centre from {wording.counted(always, 'site')}."
    else:
        paths = "Every site has a key path to its control centre in normal service."
    without_peer = len(facts.get("without_peer", ()))  # older run folders have no such entry
    if without_peer:
        paths += f" From {wording.counted(without_peer, 'site')}, none leads to one of the neighbours."
    in_replay = len(facts["cut_off_in_replay"])
    if in_replay:
        paths += f" Replayed events cut {wording.counted(in_replay, 'site')} off."

    centre = keycheck.keyed_share(facts["centre_share"])
    overall = keycheck.keyed_share(facts["overall_share"])
    return (
        f"The key network {'fails' if failed else 'passes'} its check. {paths} With all links up and demand "
        f"at its mean, the best routing could key {centre} of the traffic bound for the control centre, and "
        f"{overall} of all traffic."
    )


def _tied_links(facts: dict[str, Any]) -> str:
    """Name the groups of links that help only if all get more key, or say nothing if there are none."""
    tied = [group for group in facts.get("remedies", ()) if len(group) > 1]
    if not tied:
        return ""
    groups = "; ".join(wording.listing(group) for group in tied)
    return f"Tied links must be raised together, as more key on only some does not help: {groups}."


def _relaying(result: Result, failed: bool) -> str:
    """Say that key is relayed link by link, and whether the run's other figures allow for that."""
    keys = keykinds.of(result)
    treatment = keys.treatment_if_failed if failed else keys.treatment
    return (
        f"Only a link's two ends share its key, so traffic spends key on every link of its route. {treatment}"
    )


def _stranded_sites(sites: pd.DataFrame, source: str, facts: dict[str, Any]) -> PageTable:
    """List the sites that never have a key path, and then those that lose theirs for longest."""
    sites = sites.drop_duplicates("node")  # `nodes` repeats each site for each architecture
    sites = sites[~sites["key_path"] | (sites["hours_cut_off"] > 0)]
    sites = sites.sort_values(["key_path", "hours_cut_off"], ascending=[True, False], kind="stable")
    when = []
    for site in sites.itertuples():
        if site.key_path:
            when.append(f"for {wording.duration(site.hours_cut_off)} of replayed events")
        elif site.node in facts["cut_off"]:
            when.append("always")
        else:
            when.append("always, from a neighbour")
    frame = pd.DataFrame({"node": sites["node"].map(str), "cut_off": when})
    return PageTable("Sites without a key path", frame, source, rows=_MOST_ROWS)


def _link_tables(links: pd.DataFrame) -> list[PageTable]:
    """Return a table for each way in which links can be a weakness, if any link is one in that way."""
    links = links.assign(rate=links["rate_bps"] / 1e3)
    keyless = links[links["rate"] <= 0].sort_values("length_km", ascending=False, kind="stable")
    binding = links[links["binds"]]
    bridges = links[links["dependent_sites"] > 0]
    bridges = bridges.sort_values("dependent_sites", ascending=False, kind="stable")

    tables = [
        _hop_table("Links that make no key", keyless, "loss_db"),
        _hop_table("Links that bind: more key on all of these would key more traffic", binding, "rate"),
    ]
    if "load_bps" in links:
        tables.append(_loads(links))
    tables.append(_hop_table("Links whose loss would cut sites off", bridges, "dependent_sites"))
    return [table for table in tables if len(table.frame)]


def _hop_table(title: str, hops: pd.DataFrame, column: str) -> PageTable:
    """List hops by their ends and length, with one further column."""
    frame = hops[["from", "to", "length_km", column]]
    return PageTable(title, frame, "links", rows=_MOST_ROWS, headers=_HEADERS)


def _loads(links: pd.DataFrame) -> PageTable:
    """List the chains that make key, by the share of it that the traffic spends."""
    # Between trusted nodes, the slowest hop stands for its chain.
    chains = links.sort_values("rate", kind="stable").drop_duplicates("pool").query("rate > 0")
    chains = chains.assign(used=chains["load_bps"] / chains["rate_bps"])
    chains = chains.sort_values("used", ascending=False, kind="stable")
    frame = chains[["pool", "rate"]].assign(
        load=chains["load_bps"] / 1e3,
        used=[_load_cell(used) for used in chains["used"]],
        detour=chains["detour_bps"] / 1e3,
    )
    return PageTable("The most loaded links", frame, "links", rows=_MOST_ROWS, headers=_HEADERS)


def _load_cell(used: float) -> Cell:
    if used > FULL:
        return cells.judged(wording.percent(used), "failed")
    return cells.number(wording.percent(used))
