"""A plan: where to build, in which order, what to buy, and what stays on PQC."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from qkdjax.core.errors import some
from qkdjax.core.result import Result
from qkdjax.core.wording import counted, money, rough_money
from qkdjax.report import design, stages
from qkdjax.report.cells import Cell
from qkdjax.report.plots.frontier import frontier
from qkdjax.report.plots.network import MapPanel, map_caption
from qkdjax.report.plots.plan_map import plan_map
from qkdjax.report.section import PageSection, PageTable, Plot

_NAMES = 2000  # over the number of sites: how many names a large map has room for
_VALUE = (
    "Protected value is the present value of the losses that QKD avoids, from secrets read later and from "
    "downtime. Lifetime cost is that of QKD's capital and operation."
)


def sections(result: Result) -> Iterator[PageSection]:
    yield from design.out_of_reach(result)
    yield _network(result)
    if not result.tables["plan_links"]["chains"].any():
        yield from _not_built(result)
        yield _on_pqc(result)
        return
    yield _order(result)
    yield _materials(result)
    if (result.tables["protection"]["protected_by"] == "pqc").any():
        yield _on_pqc(result)
    yield design.trade_off(result)
    yield from _upgrades(result.tables["upgrades"])
    yield design.buffers(result)


def _network(result: Result) -> PageSection:
    links, sites = result.tables["plan_links"], result.tables["map_sites"].query("role != 'trusted'")
    shares = (result.tables["protection"]["protected_by"] == "qkd").groupby(
        result.tables["protection"]["node"]
    )
    cover = shares.mean().map(lambda share: {0: "none", 1: "all"}.get(share, "some"))
    before = links.assign(chains=links["chains_before"], trusted_nodes=links["trusted_nodes_before"], stage=0)
    after = links.assign(stage=links["stage"].where(links["already_built"] == 0, 0))
    panels = [
        _panel(result, "As given", before, sites.assign(cover="")),
        _panel(result, "The plan", after, sites.assign(cover=sites["node"].map(cover).fillna(""))),
    ]
    # The centres, and then the sites at which most chains end.
    ends = links.melt("chains", ["from", "to"], value_name="node").groupby("node")["chains"].sum()
    ranked = sites.assign(centre=sites["role"] == "centre", chains=sites["node"].map(ends))
    ranked = ranked.sort_values(["centre", "chains"], ascending=False, kind="stable")
    named = list(ranked["node"][: max(_NAMES // len(sites), ranked["centre"].sum(), 8)])
    built = links[links["chains"] > 0].sort_values("stage", kind="stable")
    columns = ["stage", "from", "to", "length_km", "device_pairs", "trusted_nodes"]
    listed = built[columns].assign(rate=built["rate_bps"] / 1e3)
    if "load_bps" in built:
        listed["load"] = built["load_bps"] / 1e3
    if built["already_built"].any():
        listed["already_built"] = built["already_built"] > 0
    headers = {"rate": "Key rate (kbit/s)", "load": "Load (kbit/s)"}
    caption = "The network as given, and as planned. Links are drawn straight."
    return PageSection(
        "The network",
        "A link with QKD has a device pair on each hop. Trusted nodes divide a long link into hops.",
        [Plot("map", caption + map_caption(sites), plan_map(panels, named))],
        PageTable("Links with QKD", listed, "plan_links", 12, headers).if_any(),
    )


def _panel(result: Result, title: str, routes: pd.DataFrame, sites: pd.DataFrame) -> MapPanel:
    """Parallel routes are drawn as one, in the stage of the first to get QKD."""
    title += f": QKD on {(routes['chains'] > 0).sum():,} of {counted(len(routes), 'link')}"
    classical = result.tables["map_links"].query("not qkd").assign(chains=0, trusted_nodes=0, stage=0)
    links = pd.concat([routes, classical], ignore_index=True)
    links = links[links["from"].isin(sites["node"]) & links["to"].isin(sites["node"])]
    links[["from", "to"]] = np.sort(links[["from", "to"]].to_numpy(), axis=1)
    links["stage"] = links["stage"].where(links["chains"] > 0)
    how = {"length_km": "min", "chains": "sum", "trusted_nodes": "sum", "stage": "min"}
    joined = links.groupby(["from", "to"], as_index=False, sort=False).agg(how)
    return MapPanel(sites, joined.fillna({"stage": 0}).astype({"stage": int}), title)


def _frontier(result: Result) -> list[Plot]:
    points, staged = result.tables["frontier"], result.tables["stages"]
    if not (points["capital"] > 0).any():
        return []
    figure = frontier(points, staged, stages.shortfall(result), result.facts["options"]["budget"])
    caption = "Protected value against capital, as estimated without simulation. Lines only join the points."
    if len(staged):
        caption += (
            " A stage must be part of the plan and hold the stage before it; the other points need not."
        )
    return [Plot("frontier", caption, figure)]


def _order(result: Result) -> PageSection:
    table, whole = stages.order_of_building(result, 8), result.tables["stages"].iloc[-1]
    for column in table.columns[2:]:
        table[column] = [Cell(text, "number") for text in table[column]]
    estimated, sized = rough_money(whole["capital"]), rough_money(result.facts["capital"])
    resized = f" With its buffers sized, its capital is {sized} and not {estimated}."
    return PageSection(
        "The order of building",
        [
            "Each stage extends the last, and its figures are totals so far. A stage may also add devices or "
            f"storage to earlier links. {_VALUE}",
            stages.ESTIMATES + (resized if sized != estimated else ""),
        ],
        _frontier(result),
        [PageTable("Stages", table, "stages")],
    )


def _not_built(result: Result) -> Iterator[PageSection]:
    if figures := _frontier(result):
        points = result.tables["frontier"].query("capital > 0").drop_duplicates("capital")
        headers = {"capital": "Capital", "cost_pv": "Lifetime cost", "value_pv": "Protected value"}
        table = points[["links", "device_pairs"]].join(points[list(headers)].map(_dollars))
        yield PageSection(
            "What QKD would buy",
            f"QKD pays where its protected value exceeds its lifetime cost. {_VALUE}",
            figures,
            [PageTable("The most value for each amount of capital", table, "frontier", headers=headers)],
        )


def _dollars(amount: float) -> Cell:
    return Cell(money(amount), "number")


def _materials(result: Result) -> PageSection:
    bill = result.tables["materials"]
    summed = bill.groupby(["already_built", "item", "unit", "unit_price"], as_index=False)[
        ["quantity", "capital"]
    ].sum()
    summed = summed.sort_values(["already_built", "capital"], ascending=[True, False], kind="stable")
    rows = [
        (
            f"{line['item']} (already built)" if line["already_built"] else line["item"],
            Cell(f"{line['quantity']:,.0f}", "number"),
            line["unit"],
            Cell(f"${line['unit_price']:,.2f}".removesuffix(".00"), "number"),
            Cell("–" if line["already_built"] else f"${line['capital']:,.0f}", "number"),
        )
        for _, line in summed.iterrows()
    ]
    total = bill["capital"][~bill["already_built"]].sum()
    table = pd.DataFrame(
        [*rows, ("Total", "", "", "", Cell(f"${total:,.0f}", "number"))],
        columns=["item", "quantity", "unit", "unit_price", "capital"],
    )
    text = "What to buy in year 0; materials.csv lists it place by place."
    if pqc := bill["capital"][bill["item"] == "PQC equipment"].sum():
        text += f" The total includes {money(pqc)} of PQC equipment, which is no part of the capital for QKD."
    return PageSection("The bill of materials", text, tables=[PageTable("By item", table)])


def _on_pqc(result: Result) -> PageSection:
    protection, rows = result.tables["protection"], []
    for name, having in protection.groupby("class", sort=False):
        if len(left := having[having["protected_by"] == "pqc"]):
            where = "all" if len(left) == len(having) else some(left["node"], 8)
            verdict = next(word for word in ("missed", "undecided", "met") if word in set(left["verdict"]))
            lowest, value = left["availability"].min(), _dollars(left["value"].sum())
            rows.append((name, len(left), where, left["target"].max(), lowest, verdict, value))
    headers = {"which": "Which", "availability": "Lowest availability", "value": "Value left unprotected"}
    columns = ["class", "sites", "which", "target", "availability", "verdict", "value"]
    return PageSection(
        "What stays on PQC",
        "This traffic spends no QKD key. It has PQC's availability, and stays exposed to being recorded now "
        "and read later. protection.csv lists each class at each site.",
        tables=[PageTable("By class", pd.DataFrame(rows, columns=columns), headers=headers, rows=len(rows))],
    )


def _upgrades(upgrades: pd.DataFrame) -> Iterator[PageSection]:
    if len(worth := upgrades[upgrades["saving_per_db"] >= 1]):
        headers = {
            "saving_per_db": "Saving for 1 dB less loss ($)",
            "saving_per_kbps": "Saving for 1 kbit/s more key ($)",
        }
        yield PageSection(
            "The links most worth upgrading",
            "The present value of a small improvement, such as better splices on every hop of a link. The "
            "devices and buffers stay as planned, so this does not show whether a larger one would spare a "
            "device pair.",
            tables=[PageTable("Links", worth, "upgrades", 8, headers)],
        )
