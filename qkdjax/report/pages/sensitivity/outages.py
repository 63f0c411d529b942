"""The sections on where key runs short: the weak spots, the key network and the worst event."""

import numpy as np
import pandas as pd

from qkdjax.core import wording
from qkdjax.core.result import Result
from qkdjax.core.wording import NAMES
from qkdjax.estimation import keycheck
from qkdjax.report import cells, keykinds, keynetwork, labels
from qkdjax.report.pages.sensitivity.comparison import by_architecture
from qkdjax.report.plots import network, trace
from qkdjax.report.section import PageSection, PageTable, Plot
from qkdjax.report.tables.comparison import worst_first

_KEYED = ("qkd", "hybrid")  # the architectures that have key buffers
_MOST_SITES = 10
_LONGEST_POOL_NAME = 60


def weak_spots(result: Result) -> PageSection:
    """Return the section that maps and lists the sites with the most outage."""
    keys = keykinds.of(result)
    # With `outage=threshold`, a site counts as out whenever its buffer is below b_min.
    share = "fallback" if result.config.get("outage") == "threshold" else "unserved"
    nodes = result.tables["nodes"]
    sites = {name: nodes[nodes["architecture"] == name].set_index("node") for name in _KEYED}

    panels = [keynetwork.panel(result, NAMES[name], sites[name][share]) for name in _KEYED]
    caption = f"{keys.site_outage}: darker is worse, and white is none. The worst sites are named."
    caption += network.map_caption(panels[0].sites)
    plot = Plot("map", caption, network.network_map(panels, labels.metric(share)))

    weakest = _weakest_first(sites, share)
    shown = weakest[["node", *_KEYED, *keys.site_rates, "weakness"]].copy()
    for name in _KEYED:
        shown[name] = [cells.number(wording.percent(outage)) for outage in weakest[name]]
    title = f"The weakest sites, by {labels.metric(share).lower()}"
    headers = {"supply": "Supply (kbit/s)", "demand": "Demand (kbit/s)", "weakness": "Why"}
    tables = [PageTable(title, shown, "nodes", rows=_MOST_SITES, headers=headers)]
    if keys.follows_routes:
        tables.append(_end_to_end(result.tables["service"]))
    return PageSection("Weak spots", _concentration(weakest["qkd"]), [plot], tables)


def _weakest_first(sites: dict[str, pd.DataFrame], share: str) -> pd.DataFrame:
    """Return each site's outage under each keyed architecture, with its rates in kbit/s.

    The sites are sorted by their outage under QKD-only, and those that tie by their key to spare.
    """
    qkd = sites["qkd"]
    frame = pd.DataFrame({name: sites[name][share] for name in _KEYED})
    frame = frame.assign(
        supply=qkd["supply_bps"] / 1e3, demand=qkd["demand_bps"] / 1e3, weakness=qkd["weakness"]
    )
    cover = (frame["supply"] / frame["demand"]).to_numpy()
    frame = frame.iloc[np.argsort(cover, kind="stable")]
    frame = frame.sort_values("qkd", ascending=False, kind="stable")
    return frame.rename(index=str).reset_index()


def _end_to_end(service: pd.DataFrame) -> PageTable:
    """List each site's class with the most downtime against what its SLA allows, under Hybrid."""
    hybrid = service[service["architecture"] == "hybrid"]
    worst = worst_first(hybrid, "availability").drop_duplicates("node")
    columns = [
        "node",
        "class",
        "target",
        "availability",
        "ci_low",
        "ci_high",
        "best_case",
        "hours_down_a_year",
        "relays",
    ]
    title = "End-to-end service under Hybrid: each site's worst class"
    return PageTable(title, worst[columns], "service", rows=_MOST_SITES)


def _concentration(outage: pd.Series) -> str:
    """Say how few sites have half or more of all outage. `outage` is sorted from the worst site."""
    if not outage.sum() > 0:
        return "No site had an outage in this run. The table lists the sites with the least key to spare."
    share_so_far = outage.cumsum() / outage.sum()
    count = int((share_so_far < 0.5).sum()) + 1
    verb = "has" if count == 1 else "have"
    return (
        f"Under QKD-only, {count:,} of the {len(outage):,} sites {verb} {share_so_far.iloc[count - 1]:.0%} "
        "of all outage. PQC-only has no key buffers, so its sites are alike."
    )


def key_network(result: Result) -> PageSection:
    """Return the section on the key network, with a map of its own if it has faults or loads to mark."""
    plots = []
    if keycheck.failed(result) or keykinds.of(result).follows_routes:
        plots.append(_key_network_map(result))
    return keynetwork.section(result, "nodes", plots)


def _key_network_map(result: Result) -> Plot:
    """Draw the key network, naming the centres and the sites at which a binding link ends."""
    panel = keynetwork.panel(result)
    nodes = panel.sites["node"]
    roles = panel.sites["role"]
    binding = panel.links[panel.links["binds"].eq(True)]  # a link without QKD has a missing value here
    notable = {*nodes[roles == "centre"], *binding["from"], *binding["to"]}
    named = notable & set(nodes[roles != "trusted"])
    figure = network.network_map([panel], named=sorted(named))

    caption = "Where key gets through, and where it does not."
    if result.facts["key_network"]["cut_off_in_replay"]:
        caption += " Lines show normal service, and rings also the sites that replayed events cut off."
    return Plot("key_network", caption + network.map_caption(panel.sites), figure)


def worst_event(result: Result) -> PageSection:
    """Return the section that follows one pool through the worst event that the run found."""
    keys = keykinds.of(result)
    levels = result.tables["trace"]
    event = result.facts["trace"]
    fates = {name: _fate(levels[f"{name}_bits"].min()) for name in _KEYED}
    pool = labels.shortened(str(event["node"]), _LONGEST_POOL_NAME)
    text = (
        f"The worst event in {wording.counted(event['searched_seeds'], 'simulated run')} struck {keys.noun} "
        f"{pool}. Its key buffer {by_architecture(fates, 'under')}."
    )
    caption = f"That {keys.noun}'s key supply and demand (top), and what they leave in its buffer (bottom)."
    plot = Plot("trace", caption + keys.supply_remark, trace.buffer_trace(levels, event))
    return PageSection("The worst event", text, [plot])


def _fate(lowest_bits: float) -> str:
    if lowest_bits <= 0:
        return "runs dry"
    return f"falls to {wording.number(lowest_bits / 1e6)} Mbit"
