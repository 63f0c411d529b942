"""The page of `check`: the network as it was read, and each site's key margin."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from qkdjax.core.result import Result
from qkdjax.report import charts, labels, style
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
    margins, sites, links = (result.tables[name] for name in ("margins", "map_sites", "links"))
    supply, demand = (margins[column].to_numpy(float) for column in ("supply_bps", "demand_bps"))
    load = np.divide(demand, supply, out=np.where(demand > 0, np.inf, 0), where=supply > 0)
    by_site = pd.Series(load, margins["node"])
    figure = network.network_map(sites, result.tables["map_links"], {"": by_site}, "Mean demand / supply")
    caption = "How much of its key supply each site uses: darker is tighter, and above 1 it cannot keep up."
    plot = Plot("map", caption + network.map_caption(sites), figure)
    links = links.sort_values("rate_bps", kind="stable")
    weakest = PageTable("The links with the least key", links, "links", 10)
    yield PageSection("The network", figures=[plot], tables=[weakest])

    tightest = margins.iloc[np.argsort(-load, kind="stable")]
    frame = tightest[["node", "links"]].assign(node=tightest["node"].map(str))
    for name in ("supply", "demand", "margin"):
        frame[name] = tightest[f"{name}_bps"] / 1e3
    frame = frame.assign(meets_margin=tightest["meets_margin"], weakness=tightest["weakness"])
    caption = "Key supply against demand at the sites with the least to spare."
    yield PageSection(
        "Key margins",
        f"A site meets the margin condition if its undisturbed supply exceeds its mean demand by δ = "
        f"{result.config['supply']['margin']:.0%}. Its buffer must bridge bursts and the loss of a link.",
        [Plot("margins", caption, _margins(tightest.head(_SITES)))],
        [PageTable("The tightest sites", frame, "margins", _SITES, _HEADERS)],
    )


def _margins(sites: pd.DataFrame) -> Figure:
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
    axes.set(xlabel="Key rate (kbit/s)", ylabel="Site")
    style.architecture_legend(figure, (), keys)
    return figure
