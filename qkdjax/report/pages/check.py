"""The page of `check`: the network as it was read, its check, and the key margins."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from qkdjax.core.result import Result
from qkdjax.report import charts, keynetwork, labels, style
from qkdjax.report.plots import network
from qkdjax.report.section import PageSection, PageTable, Plot

_SITES = 20
_HEADERS = {
    "supply": "Supply (kbit/s)",
    "demand": "Demand (kbit/s)",
    "margin": "Margin (kbit/s)",
    "weakness": "What drains it",
}


def sections(result: Result) -> Iterator[PageSection]:
    margins, pairwise = result.tables["margins"], keynetwork.is_pairwise(result)
    load = np.where(margins["key_path"], _load(margins), np.inf) if pairwise else _load(margins)
    panel = keynetwork.panel(result, values=pd.Series(load, margins["node"]))
    whose = "the tightest link on each site's routes" if pairwise else "each site"
    caption = f"How much of its key supply {whose} uses: darker is tighter, and above 1 it cannot keep up."
    figure = network.network_map([panel], "Mean demand / supply")
    plot = Plot("map", caption + network.map_caption(panel.sites), figure)
    if "key_network" in result.facts:
        yield keynetwork.section(result, "margins", [plot])
    else:
        yield PageSection("The network", figures=[plot])
    yield _key_margins(result, *(("pools", "link") if pairwise else ("margins", "site")))


def _load(pools: pd.DataFrame) -> np.ndarray:
    supply, demand = (pools[column].to_numpy(float) for column in ("supply_bps", "demand_bps"))
    return np.divide(demand, supply, out=np.where(demand > 0, np.inf, 0), where=supply > 0)


def _key_margins(result: Result, source: str, noun: str) -> PageSection:
    """Of whatever has a key buffer: the sites or, with pairwise keys, the links."""
    pools = result.tables[source]
    if noun == "link":  # no route uses a link without key, so its margin alone would look sound
        pools = pools.copy()
        pools.loc[pools["supply_bps"] <= 0, ["meets_margin", "weakness"]] = [False, "it makes no key"]
    tightest = pools.iloc[np.argsort(-_load(pools), kind="stable")]
    frame = tightest[["node", "links"] if noun == "site" else ["node"]].assign(node=tightest["node"].map(str))
    for name in ("supply", "demand", "margin"):
        frame[name] = tightest[f"{name}_bps"] / 1e3
    frame = frame.assign(meets_margin=tightest["meets_margin"], weakness=tightest["weakness"])
    caption = f"Key supply against demand at the {noun}s with the least to spare."
    links = result.tables["links"][["from", "to", "length_km", "loss_db", "rate_bps"]]
    return PageSection(
        "Key margins",
        f"A {noun} meets the margin condition if its undisturbed supply exceeds its mean demand by δ = "
        f"{result.config['supply']['margin']:.0%}. Its buffer must bridge bursts and the loss of a link.",
        [Plot("margins", caption, _margins(tightest.head(_SITES), noun))],
        [
            PageTable(f"The tightest {noun}s", frame, source, _SITES, _HEADERS | {"node": noun.capitalize()}),
            PageTable(
                "The links with the least key", links.sort_values("rate_bps", kind="stable"), "links", 10
            ),
        ],
    )


def _margins(sites: pd.DataFrame, noun: str) -> Figure:
    figure, axes = style.figure(height=charts.rows_height(len(sites), 0.18))
    short = "#F0B48A"
    names = [labels.literal(name) for name in sites["node"]]
    rows = np.arange(len(sites))
    axes.barh(rows, sites["supply_bps"] / 1e3, 0.68, color=np.where(sites["meets_margin"], style.BAR, short))
    keys: list[Patch | Line2D] = [Patch(color=style.BAR, label="Supply")]
    if not sites["meets_margin"].all():
        keys.append(Patch(color=short, label="Supply, short of the margin"))
    keys += axes.plot(sites["demand_bps"] / 1e3, rows, "o", color=style.INK, label="Mean demand")
    keys += axes.plot(sites["burst_demand_bps"] / 1e3, rows, "x", color=style.INK, label="Demand in a burst")
    charts.name_rows(axes, names)
    axes.set(xlabel="Key rate (kbit/s)", ylabel=noun.capitalize())
    style.architecture_legend(figure, (), keys)
    return figure
