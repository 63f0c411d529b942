"""The page of `check`: the network as it was read, its check, and the key margins."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from qkdjax.core.result import Result
from qkdjax.report import charts, keykinds, keynetwork, labels, style
from qkdjax.report.keykinds import KeyKind
from qkdjax.report.plots import network
from qkdjax.report.section import PageSection, PageTable, Plot
from qkdjax.report.tables import margins

_MOST_POOLS = 20
_MOST_LINKS = 10
_SHORT_COLOUR = "#F0B48A"  # of a supply that misses the margin


def sections(result: Result) -> Iterator[PageSection]:
    """Yield the section on the network, and the one on its key margins."""
    keys = keykinds.of(result)
    plot = _map(result, keys)
    if "key_network" in result.facts:
        yield keynetwork.section(result, "margins", [plot])
    else:  # a folder from before that check
        yield PageSection("The network", figures=[plot])
    yield _key_margins(result, keys)


def _map(result: Result, keys: KeyKind) -> Plot:
    """Draw the network, with each site coloured by how much of its key supply is used."""
    sites = result.tables["margins"]
    load = _load(sites)
    if keys.follows_routes:  # then a site without a key path gets no key, however little the links carry
        load = np.where(sites["key_path"], load, np.inf)
    panel = keynetwork.panel(result, values=pd.Series(load, sites["node"]))
    caption = (
        f"How much of its key supply {keys.site_pool} uses: darker is tighter, and above 1 it cannot keep up."
    )
    figure = network.network_map([panel], "Mean demand / supply")
    return Plot("map", caption + network.map_caption(panel.sites), figure)


def _load(pools: pd.DataFrame) -> np.ndarray:
    """Return mean demand over supply. Without supply, that is infinite if there is demand, and else 0."""
    supply = pools["supply_bps"].to_numpy(float)
    demand = pools["demand_bps"].to_numpy(float)
    without_supply = np.where(demand > 0, np.inf, 0)
    return np.divide(demand, supply, out=without_supply, where=supply > 0)


def _key_margins(result: Result, keys: KeyKind) -> PageSection:
    """Return the section on the pools with the least key to spare."""
    pools = margins.pools(result)
    tightest = pools.iloc[np.argsort(-_load(pools), kind="stable")]
    text = (
        f"A {keys.noun} meets the margin condition if its undisturbed supply exceeds its mean demand by δ = "
        f"{result.config['supply']['margin']:.0%}. Its buffer must bridge bursts and the loss of a link."
    )
    caption = f"Key supply against demand at the {keys.noun}s with the least to spare."
    plot = Plot("margins", caption, _margin_bars(tightest.head(_MOST_POOLS), keys.noun))

    links = result.tables["links"][["from", "to", "length_km", "loss_db", "rate_bps"]]
    slowest = links.sort_values("rate_bps", kind="stable")
    tables = [
        _margin_table(tightest, keys),
        PageTable("The links with the least key", slowest, "links", rows=_MOST_LINKS),
    ]
    return PageSection("Key margins", text, [plot], tables)


def _margin_table(pools: pd.DataFrame, keys: KeyKind) -> PageTable:
    frame = pools[list(keys.pool_columns)].assign(node=pools["node"].map(str))
    headers = {"node": keys.noun.capitalize(), "weakness": "What drains it"}
    for rate in margins.RATES:
        frame[rate] = pools[f"{rate}_bps"] / 1e3
        headers[rate] = f"{rate.capitalize()} (kbit/s)"
    frame = frame.assign(meets_margin=pools["meets_margin"], weakness=pools["weakness"])
    return PageTable(f"The tightest {keys.noun}s", frame, keys.pool_table, rows=_MOST_POOLS, headers=headers)


def _margin_bars(pools: pd.DataFrame, noun: str) -> Figure:
    """Draw each pool's supply as a bar, with marks for its mean demand and its demand in a burst."""
    figure, axes = style.figure(height=charts.rows_height(len(pools), 0.18))
    rows = np.arange(len(pools))
    colours = np.where(pools["meets_margin"], style.BAR, _SHORT_COLOUR)
    axes.barh(rows, pools["supply_bps"] / 1e3, height=0.68, color=colours)

    legend: list[Patch | Line2D] = [Patch(color=style.BAR, label="Supply")]
    if not pools["meets_margin"].all():
        legend.append(Patch(color=_SHORT_COLOUR, label="Supply, short of the margin"))
    legend += axes.plot(pools["demand_bps"] / 1e3, rows, "o", color=style.INK, label="Mean demand")
    burst = pools["burst_demand_bps"] / 1e3
    legend += axes.plot(burst, rows, "x", color=style.INK, label="Demand in a burst")

    charts.name_rows(axes, [labels.literal(name) for name in pools["node"]])
    axes.set(xlabel="Key rate (kbit/s)", ylabel=noun.capitalize())
    style.architecture_legend(figure, (), legend)
    return figure
