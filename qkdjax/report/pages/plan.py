"""The page of a plan: where to build, in which order, what to buy, and what stays on PQC."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
import pandas as pd

from qkdjax.core.errors import some
from qkdjax.core.result import Result
from qkdjax.core.wording import counted, money, rough_money
from qkdjax.report import cells, design
from qkdjax.report.cells import Cell
from qkdjax.report.plots.frontier import frontier
from qkdjax.report.plots.network import MapPanel, map_caption
from qkdjax.report.plots.plan_map import plan_map
from qkdjax.report.section import PageSection, PageTable, Plot
from qkdjax.report.tables import alternatives, stages
from qkdjax.report.tables.comparison import worst_verdict

_NO_STAGE = 0  # on the map, the stage of a link that the plan does not build
_ROOM_FOR_NAMES = 2000  # divided by the number of sites, this is how many names a map has room for
_FEWEST_NAMES = 8  # on a map
_MOST_NAMES_IN_CELL = 8
_LEAST_SAVING = 1  # dollars for 1 dB; a link that saves less is not listed as worth upgrading
_VALUE = (
    "Protected value is the present value of the losses that QKD avoids, from secrets read later and from "
    "downtime. Lifetime cost is that of QKD's capital and operation."
)


def sections(result: Result) -> Iterator[PageSection]:
    """Yield the page's sections. A plan that builds nothing shows what QKD would buy instead."""
    yield from design.out_of_reach(result)
    yield from _alternatives(result)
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
    yield from _networks_tried(result)


def _alternatives(result: Result) -> Iterator[PageSection]:
    """Yield the section that sets the plan beside PQC and its cures. Older folders have no such table."""
    if "alternatives" not in result.tables:
        return
    by_figure = alternatives.side_by_side(result).set_index("Alternative").T.map(cells.number)
    frame = by_figure.rename_axis(index="figure", columns=None).reset_index()
    text = (
        "PQC misses an SLA when its key service is down for too long, which cached keys or further key "
        "servers also mend. Their prices are assumptions, and they do not protect secrets against a quantum "
        "computer as QKD does; the expected losses count that. Capital includes the PQC equipment, and cash "
        "is all capital and operation over the years."
    )
    yield PageSection(
        "The plan beside cheaper cures", text, tables=[PageTable("Alternatives", frame, "alternatives")]
    )


def _networks_tried(result: Result) -> Iterator[PageSection]:
    """Yield the section on the networks that the search simulated, if the folder lists them."""
    if "networks" not in result.tables:
        return
    frame = result.tables["networks"].copy()
    frame[["capital", "npv"]] = frame[["capital", "npv"]].map(_dollars)
    headers = {"origin": "Improved from", "npv": "NPV", "sites_short": "Sites short", "kept": "Best so far"}
    yield PageSection(
        "The networks that were simulated",
        "Each was improved from a proposal by formula, and then simulated on the search's own seeds. A site "
        "is short if it is not safely within every SLA.",
        tables=[PageTable("Networks", frame, "networks", headers=headers, folded=True)],
    )


def _network(result: Result) -> PageSection:
    """Return the section that maps the network as given beside the planned one."""
    links = result.tables["plan_links"]
    sites = result.tables["map_sites"].query("role != 'trusted'")
    before = links.assign(
        chains=links["chains_before"], trusted_nodes=links["trusted_nodes_before"], stage=_NO_STAGE
    )
    after = links.assign(stage=links["stage"].where(links["already_built"] == 0, _NO_STAGE))
    cover = sites["node"].map(_cover(result.tables["protection"])).fillna("")
    panels = [
        _panel(result, "As given", before, sites.assign(cover="")),
        _panel(result, "The plan", after, sites.assign(cover=cover)),
    ]
    caption = "The network as given, and as planned. Links are drawn straight." + map_caption(sites)
    return PageSection(
        "The network",
        "A link with QKD has a device pair on each hop. Trusted nodes divide a long link into hops.",
        [Plot("map", caption, plan_map(panels, _sites_to_name(sites, links)))],
        _links_with_qkd(links).if_any(),
    )


def _cover(protection: pd.DataFrame) -> pd.Series:
    """Return, by site, whether QKD protects `all`, `some` or `none` of its classes."""
    is_on_qkd = protection["protected_by"] == "qkd"
    shares = is_on_qkd.groupby(protection["node"]).mean()
    return shares.map(lambda share: {0: "none", 1: "all"}.get(share, "some"))


def _sites_to_name(sites: pd.DataFrame, links: pd.DataFrame) -> list[str]:
    """Return the centres and then, as far as the map has room, the sites at which most chains end."""
    ends = links.melt(id_vars="chains", value_vars=["from", "to"], value_name="node")
    chains_ending = ends.groupby("node")["chains"].sum()
    ranked = sites.assign(centre=sites["role"] == "centre", chains=sites["node"].map(chains_ending))
    ranked = ranked.sort_values(["centre", "chains"], ascending=False, kind="stable")
    count = max(_ROOM_FOR_NAMES // len(sites), ranked["centre"].sum(), _FEWEST_NAMES)
    return list(ranked["node"].head(count))


def _panel(result: Result, title: str, fibre_runs: pd.DataFrame, sites: pd.DataFrame) -> MapPanel:
    """Return one side of the map. Parallel fibre runs are one line, in the stage of the first to get QKD."""
    with_qkd = (fibre_runs["chains"] > 0).sum()
    title += f": QKD on {with_qkd:,} of {counted(len(fibre_runs), 'link')}"

    classical = result.tables["map_links"].query("not qkd")
    classical = classical.assign(chains=0, trusted_nodes=0, stage=_NO_STAGE)
    links = pd.concat([fibre_runs, classical], ignore_index=True)
    links = links[links["from"].isin(sites["node"]) & links["to"].isin(sites["node"])]

    # With their ends in order, A–B and B–A fall into one group.
    links[["from", "to"]] = np.sort(links[["from", "to"]].to_numpy(), axis=1)
    # A fibre run without QKD has no stage, and must not count as the earliest of its group.
    links["stage"] = links["stage"].where(links["chains"] > 0)
    parallel = links.groupby(["from", "to"], as_index=False, sort=False)
    joined = parallel.agg({"length_km": "min", "chains": "sum", "trusted_nodes": "sum", "stage": "min"})
    return MapPanel(sites, joined.fillna({"stage": _NO_STAGE}).astype({"stage": int}), title)


def _links_with_qkd(links: pd.DataFrame) -> PageTable:
    built = links[links["chains"] > 0].sort_values("stage", kind="stable")
    columns = ["stage", "from", "to", "length_km", "device_pairs", "trusted_nodes"]
    frame = built[columns].assign(rate=built["rate_bps"] / 1e3)
    if "load_bps" in built:
        frame["load"] = built["load_bps"] / 1e3
    if built["already_built"].any():
        frame["already_built"] = built["already_built"] > 0
    headers = {"rate": "Key rate (kbit/s)", "load": "Load (kbit/s)"}
    return PageTable("Links with QKD", frame, "plan_links", rows=12, headers=headers)


def _frontier(result: Result) -> list[Plot]:
    """Return the plot of protected value against capital, or none if no point spends any capital."""
    points = result.tables["frontier"]
    staged = result.tables["stages"]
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
    """Return the section on the stages in which to build."""
    frame = pd.DataFrame()
    for column in stages.order_of_building(result, _MOST_NAMES_IN_CELL):
        if column.is_total:
            frame[column.heading] = [cells.number(text) for text in column.texts]
        else:
            frame[column.heading] = column.texts

    explanation = (
        "Each stage extends the last, and its figures are totals so far. A stage may also add devices or "
        f"storage to earlier links. {_VALUE}"
    )
    caveat = stages.ESTIMATES
    estimated = rough_money(result.tables["stages"]["capital"].iloc[-1])
    sized = rough_money(result.facts["capital"])
    if sized != estimated:
        caveat += f" With its buffers sized, its capital is {sized} and not {estimated}."
    table = PageTable("Stages", frame, "stages")
    return PageSection("The order of building", [explanation, caveat], _frontier(result), [table])


def _not_built(result: Result) -> Iterator[PageSection]:
    """Yield the section on what capital would buy, if there is anything to spend it on."""
    plots = _frontier(result)
    if not plots:
        return
    points = result.tables["frontier"].query("capital > 0").drop_duplicates("capital")
    headers = {"capital": "Capital", "cost_pv": "Lifetime cost", "value_pv": "Protected value"}
    amounts = points[list(headers)].map(_dollars)
    frame = points[["links", "device_pairs"]].join(amounts)
    yield PageSection(
        "What QKD would buy",
        f"QKD pays where its protected value exceeds its lifetime cost. {_VALUE}",
        plots,
        [PageTable("The most value for each amount of capital", frame, "frontier", headers=headers)],
    )


def _dollars(amount: float) -> Cell:
    return cells.number(money(amount))


def _materials(result: Result) -> PageSection:
    """Return the bill of materials, summed over places. What is already built comes last, at no cost."""
    bill = result.tables["materials"]
    items = bill.groupby(["already_built", "item", "unit", "unit_price"], as_index=False)
    summed = items[["quantity", "capital"]].sum()
    summed = summed.sort_values(["already_built", "capital"], ascending=[True, False], kind="stable")
    rows = [_bill_row(line) for _, line in summed.iterrows()]
    total = bill["capital"][~bill["already_built"]].sum()
    rows.append(["Total", "", "", "", cells.number(f"${total:,.0f}")])
    frame = pd.DataFrame(rows, columns=["item", "quantity", "unit", "unit_price", "capital"])

    text = "What to buy in year 0; materials.csv lists it place by place."
    for_pqc = bill["capital"][bill["item"] == "PQC equipment"].sum()
    if for_pqc:
        text += (
            f" The total includes {money(for_pqc)} of PQC equipment, which is no part of the capital for QKD."
        )
    return PageSection("The bill of materials", text, tables=[PageTable("By item", frame)])


def _bill_row(line: pd.Series) -> list[Cell | str]:
    item = line["item"]
    capital = f"${line['capital']:,.0f}"
    if line["already_built"]:
        item += " (already built)"
        capital = "–"
    quantity = f"{line['quantity']:,.0f}"
    unit_price = f"${line['unit_price']:,.2f}".removesuffix(".00")
    return [item, cells.number(quantity), line["unit"], cells.number(unit_price), cells.number(capital)]


def _on_pqc(result: Result) -> PageSection:
    """Return the section with a row for each class that stays on PQC at any site."""
    rows = []
    for name, sites in result.tables["protection"].groupby("class", sort=False):
        on_pqc = sites[sites["protected_by"] == "pqc"]
        if on_pqc.empty:
            continue
        which = "all" if len(on_pqc) == len(sites) else some(on_pqc["node"], _MOST_NAMES_IN_CELL)
        target = on_pqc["target"].max()
        lowest = on_pqc["availability"].min()
        verdict = worst_verdict(Counter(on_pqc["verdict"]))
        rows.append((name, len(on_pqc), which, target, lowest, verdict, _dollars(on_pqc["value"].sum())))
    columns = ["class", "sites", "which", "target", "availability", "verdict", "value"]
    headers = {"which": "Which", "availability": "Lowest availability", "value": "Value left unprotected"}
    return PageSection(
        "What stays on PQC",
        "This traffic spends no QKD key. It has PQC's availability, and stays exposed to being recorded now "
        "and read later. protection.csv lists each class at each site.",
        tables=[PageTable("By class", pd.DataFrame(rows, columns=columns), headers=headers, rows=len(rows))],
    )


def _upgrades(upgrades: pd.DataFrame) -> Iterator[PageSection]:
    """Yield the section on the links where less loss would save money, if there are any."""
    worthwhile = upgrades[upgrades["saving_per_db"] >= _LEAST_SAVING]
    if worthwhile.empty:
        return
    headers = {
        "saving_per_db": "Saving for 1 dB less loss ($)",
        "saving_per_kbps": "Saving for 1 kbit/s more key ($)",
    }
    yield PageSection(
        "The links most worth upgrading",
        "The present value of a small improvement, such as better splices on every hop of a link. The "
        "devices and buffers stay as planned, so this does not show whether a larger one would spare a "
        "device pair.",
        tables=[PageTable("Links", worthwhile, "upgrades", rows=8, headers=headers)],
    )
