"""The main job's page: service, weak spots, cost, levers and assumptions."""

from collections.abc import Iterator

import pandas as pd

from qkdjax.core import wording
from qkdjax.core.result import Result
from qkdjax.core.wording import NAMES
from qkdjax.economics.metrics import METRICS
from qkdjax.report import labels, settings
from qkdjax.report.cells import Cell, estimates, verdict
from qkdjax.report.plots import availability, costs, network, tornado, trace
from qkdjax.report.section import PageSection, PageTable, Plot

_COMPARED = ("min_availability", "unserved", "fallback", "eac", "npv", "lcosec", "cis", "net_benefit")
_ASSUMPTIONS_EACH = 4  # for each architecture and headline figure
_NEGLIGIBLE = 0.01  # an elasticity


def sections(result: Result) -> Iterator[PageSection]:
    yield _comparison(result)
    yield _service(result.tables["sla"])
    yield _weak_spots(result)
    if "trace" in result.tables:
        yield _worst_event(result)
    yield _costs(result)
    yield _levers(result.tables["levers"])
    yield _assumptions(result)


def _comparison(result: Result) -> PageSection:
    metrics, sla = result.tables["metrics"], result.tables["sla"]
    verdicts = sla.groupby("architecture")["verdict"]
    rows = [["SLAs met", *(_tally(verdicts.get_group(name)) for name in NAMES)]]
    for metric in _COMPARED:
        overall = metrics[(metrics["metric"] == metric) & (metrics["class"] == "all")]
        as_percent = METRICS[metric].is_share and not labels.is_availability(metric)
        write = wording.percent if as_percent else wording.number
        known = dict(zip(overall["architecture"], estimates(overall, write), strict=True))
        if metric in ("cis", "net_benefit"):
            known["pqc"] = Cell("baseline", "number")
        cells = [known.get(name, Cell("undefined", "number")) for name in NAMES]
        rows.append([labels.metric(metric), *cells])
    text = (
        "PQC-only protects traffic with post-quantum algorithms. QKD-only uses quantum keys alone. Hybrid "
        "uses quantum keys, and moves part of its traffic to PQC while a site's key buffer is below its "
        "reserve, b_min. LCoSec is the lifetime cost of one unit of secure output (SecVal), and CIS the "
        "cost of each unit gained over PQC-only."
    )
    table = PageTable("Side by side, with 95% intervals", pd.DataFrame(rows, columns=["", *NAMES]), "metrics")
    return PageSection("The architectures", text, tables=[table])


def _tally(verdicts: pd.Series) -> Cell:
    counts = verdicts.value_counts()
    rest = ", ".join(f"{counts[word]} {word}" for word in ("missed", "undecided") if word in counts)
    worst = next(word for word in ("missed", "undecided", "met") if word in counts)
    return Cell(f"{counts.get('met', 0)} of {len(verdicts)}", f"number {verdict(worst)}", rest)


def _service(sla: pd.DataFrame) -> PageSection:
    marked = [
        Cell(wording.number(row.availability), f"number {verdict(row.verdict)}", row.verdict)
        for row in sla.itertuples()
    ]
    cells = sla.assign(cell=marked).pivot(index="class", columns="architecture", values="cell")
    classes = sla.drop_duplicates("class")[["class", "critical", "target"]]
    targets = [Cell(wording.nines(target), "number") for target in classes["target"]]
    frame = classes.join(cells[list(NAMES)], on="class").assign(target=targets)
    caption = "Availability of each traffic class, with 95% intervals. Further right is better."
    if len(classes) > availability.MOST_CLASSES:
        caption += f" The first {availability.MOST_CLASSES} classes."
    return PageSection(
        "Service levels",
        "An SLA is met if the whole 95% interval reaches its target, and missed if all of it falls short. "
        "Otherwise it is undecided, and more seeds may settle it.",
        [Plot("availability", caption, availability.availability_by_class(sla))],
        [PageTable("Availability and verdict by class", frame, "sla", availability.MOST_CLASSES)],
    )


def _weak_spots(result: Result) -> PageSection:
    share = "fallback" if result.config.get("outage") == "threshold" else "unserved"
    nodes, sites = result.tables["nodes"], result.tables["map_sites"]
    keyed = {name: nodes[nodes["architecture"] == name].set_index("node") for name in ("qkd", "hybrid")}
    panels = {NAMES[name]: rows[share] for name, rows in keyed.items()}
    figure = network.network_map(sites, result.tables["map_links"], panels, labels.metric(share))
    caption = "Outage at each site: darker is worse, and white is none. The worst sites are named."

    site = keyed["qkd"]
    frame = pd.DataFrame({name: rows[share] for name, rows in keyed.items()}).assign(
        supply=site["supply_bps"] / 1e3, demand=site["demand_bps"] / 1e3, weakness=site["weakness"]
    )
    frame = frame.iloc[(frame["supply"] / frame["demand"]).argsort(kind="stable")]
    frame = frame.sort_values("qkd", ascending=False, kind="stable").rename(index=str).reset_index()
    percents = frame[list(keyed)].map(lambda outage: Cell(wording.percent(outage), "number"))
    headers = {"supply": "Supply (kbit/s)", "demand": "Demand (kbit/s)", "weakness": "Why"}
    title = f"The weakest sites, by {labels.metric(share).lower()}"
    return PageSection(
        "Weak spots",
        _concentration(frame["qkd"]),
        [Plot("map", caption + network.map_caption(sites), figure)],
        [PageTable(title, frame.assign(**percents), "nodes", 10, headers)],
    )


def _concentration(outage: pd.Series) -> str:
    """How few of the sites, sorted from the worst, have most of the outage."""
    if not outage.sum() > 0:
        return "No site had an outage in this run. The table lists the sites with the least key to spare."
    running = outage.cumsum() / outage.sum()
    count = int((running < 0.5).sum()) + 1
    return (
        f"Under QKD-only, {count:,} of the {len(outage):,} sites {'has' if count == 1 else 'have'} "
        f"{running.iloc[count - 1]:.0%} of all outage. PQC-only has no key buffers, so its sites are alike."
    )


def _worst_event(result: Result) -> PageSection:
    table, where = result.tables["trace"], result.facts["trace"]
    lowest = {name: table[f"{name}_bits"].min() for name in ("qkd", "hybrid")}
    fates = {
        name: "runs dry" if bits <= 0 else f"falls to {wording.number(bits / 1e6)} Mbit"
        for name, bits in lowest.items()
    }
    text = (
        f"The worst event in {wording.counted(where['searched_seeds'], 'simulated run')} struck site "
        f"{labels.shortened(str(where['node']), 60)}. Its key buffer {_by_architecture(fates, 'under')}."
    )
    caption = "Key supply and demand at that site (top), and what they leave in its buffer (bottom)."
    return PageSection("The worst event", text, [Plot("trace", caption, trace.buffer_trace(table, where))])


def _by_architecture(phrases: dict[str, str], preposition: str) -> str:
    """Each phrase once, with all the architectures that it is true of."""
    groups: dict[str, list[str]] = {}
    for name, phrase in phrases.items():
        groups.setdefault(phrase, []).append(NAMES[name])
    return ", and ".join(
        f"{phrase} {preposition} {wording.listing(names)}" for phrase, names in groups.items()
    )


def _costs(result: Result) -> PageSection:
    finance = result.config["finance"]
    parts = costs.present_costs(result.tables["cashflow"], finance["discount_rate"])
    size, unit = costs.money_unit(parts)
    frame = pd.concat([parts, parts.sum().to_frame("Total (NPV)").T]) / size
    frame = frame.map(lambda value: Cell(costs.amount(value), "number")).rename_axis("part").reset_index()
    largest = {name: parts[name].idxmax().lower().replace("sla ", "SLA ") for name in NAMES}
    text = (
        f"Present values over {wording.counted(finance['years'], 'year')}, discounted at "
        f"{100 * finance['discount_rate']:.3g}% a year. The largest cost is "
        f"{_by_architecture(largest, 'for')}."
    )
    caption = "Lifetime cost by kind. Salvage is money recovered."
    return PageSection(
        "Cost",
        text,
        [Plot("costs", caption, costs.cost_breakdown(parts))],
        [PageTable(f"Present values ({unit})", frame, "cashflow", folded=True)],
    )


def _levers(levers: pd.DataFrame) -> PageSection:
    tables = [
        PageTable(f"The levers of {NAMES[name]}", _lever_rows(levers, name), "levers", folded=True)
        for name in reversed(NAMES)
    ]
    text = (
        "An elasticity is the percentage by which a figure changes when a parameter rises by 1%. It holds "
        "for small changes. Lower a parameter whose bar points right, or raise one whose bar points left."
    )
    caption = (
        "The parameters that move Hybrid's results most, with 95% intervals; an arrow marks one that runs "
        "off the scale. Class weights are left out of LCoSec, because they define its unit."
    )
    plot = Plot("tornado", caption, tornado.tornado(levers))
    return PageSection("What to change first", text, [plot], tables)


def _lever_rows(levers: pd.DataFrame, architecture: str) -> pd.DataFrame:
    top = pd.concat([tornado.ranked(levers, architecture, metric).head(10) for metric in tornado.HEADLINES])
    return _described(top).assign(
        moves=[tornado.HEADLINES[metric] for metric in top["metric"]],
        elasticity=top["elasticity"].to_numpy(),
        ci_low=top["elasticity_low"].to_numpy(),
        ci_high=top["elasticity_high"].to_numpy(),
    )


def _assumptions(result: Result) -> PageSection:
    levers = result.tables["levers"]
    assumed = levers[~levers["design"].astype(bool) & (levers["elasticity"].abs() >= _NEGLIGIBLE)]
    top = pd.concat(
        tornado.ranked(assumed, name, metric).head(_ASSUMPTIONS_EACH)
        for metric in tornado.HEADLINES
        for name in NAMES
    )
    top = top.sort_values("elasticity", key=abs, ascending=False, kind="stable").drop_duplicates("parameter")
    given = {key for key, _, _ in settings.changed(result.config)}
    rows = list(top.itertuples())
    frame = _described(top).assign(
        moves_most=[f"{NAMES[row.architecture]}'s {tornado.HEADLINES[row.metric]}" for row in rows],
        elasticity=top["elasticity"].to_numpy(),
        source=["set for this run" if row.parameter in given else row.source for row in rows],
    )
    text = (
        "A planner cannot choose these, and the intervals above take them as given. Check first those whose "
        "source is only an assumption. The rates of outages, cuts and bursts are assumed too, but have no "
        "gradient: vary them with the grid experiment."
    )
    table = PageTable("What the answer depends on most", frame, "levers", 14)
    return PageSection("Assumptions", text, tables=[table])


def _described(levers: pd.DataFrame) -> pd.DataFrame:
    """Each lever's name, above its key if that differs, and its value."""
    rows = []
    for lever in levers.itertuples():
        name = labels.parameter(lever.parameter)
        value = Cell(wording.short_quantity(lever.value, lever.unit), "number")
        rows.append((Cell(name, detail="" if name == lever.parameter else lever.parameter), value))
    return pd.DataFrame(rows, columns=["parameter", "value"])
