"""The main job's page: the key network, service, weak spots, cost, levers and assumptions."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from qkdjax.core import digits, names, wording
from qkdjax.core.result import Result
from qkdjax.core.wording import NAMES
from qkdjax.economics.cashflow import HOURS_A_YEAR
from qkdjax.estimation import keycheck, phrases
from qkdjax.estimation.levers import ROUNDING, kinked, leading, ranked, ranked_figures
from qkdjax.model.traffic import sla_ratio
from qkdjax.report import keynetwork, labels, settings
from qkdjax.report.cells import Cell, estimates, verdict
from qkdjax.report.plots import availability, costs, flips, network, tornado, trace
from qkdjax.report.section import PageSection, PageTable, Plot

_COMPARED = ("min_availability", "unserved", "fallback", "eac", "npv", "lcosec", "cis", "net_benefit")
_ASSUMPTIONS_EACH = 4  # for each architecture and headline figure
_NAMED_PREDICTIONS = 4
_KINK_PLACES = 6  # decimals of an elasticity; the flat side of a kink keeps some rounding
_NEGLIGIBLE = 0.01  # an elasticity


def sections(result: Result) -> Iterator[PageSection]:
    failed = keycheck.failed(result)
    if failed:
        yield _key_network(result)
    yield _comparison(result)
    if len(result.tables.get("flips", ())) or result.facts.get("flips", {}).get("predicted"):
        yield _flips(result)
    yield _service(result)
    yield _weak_spots(result)
    if "key_network" in result.facts and not failed:
        yield _key_network(result)
    if "trace" in result.tables:
        yield _worst_event(result)
    yield _costs(result)
    yield _levers(result, failed)
    yield _assumptions(result)


def _key_network(result: Result) -> PageSection:
    """It has a map of its own if there is anything to mark."""
    plots = []
    if keycheck.failed(result) or keynetwork.is_pairwise(result):
        panel = keynetwork.panel(result)
        centres = panel.sites["node"][panel.sites["role"] == "centre"]
        binding = panel.links.loc[panel.links["binds"].eq(True), ["from", "to"]].to_numpy().ravel()
        sites = set(panel.sites["node"][panel.sites["role"] != "trusted"])
        figure = network.network_map([panel], named=sorted(sites & {*centres, *binding}))
        caption = "Where key gets through, and where it does not."
        if result.facts["key_network"]["cut_off_in_replay"]:
            caption += " Lines show normal service, and rings also the sites that replayed events cut off."
        plots.append(Plot("key_network", caption + network.map_caption(panel.sites), figure))
    return keynetwork.section(result, "nodes", plots)


def _scope(result: Result) -> str:
    return str(result.config.get("sla", {}).get("scope", "mean"))


def _holds_every_site(result: Result) -> bool:
    return _scope(result) == "worst"


def _comparison(result: Result) -> PageSection:
    metrics, sla = result.tables["metrics"], result.tables["sla"]
    verdicts = sla.groupby("architecture")["verdict"]
    judged = Cell(
        "SLAs met", detail="at every site" if _holds_every_site(result) else "by the mean over sites"
    )
    rows: list[list[Cell | str]] = [[judged, *(_tally(verdicts.get_group(name)) for name in NAMES)]]
    for metric in _COMPARED:
        overall = metrics[(metrics["metric"] == metric) & (metrics["class"] == "all")]
        known = dict(zip(overall["architecture"], estimates(overall, metric), strict=True))
        if metric == "fallback":
            known["pqc"] = Cell("no buffer", "number")
        if metric in ("cis", "net_benefit"):
            known["pqc"] = Cell("baseline", "number")
        cells = [known.get(name, Cell("undefined", "number")) for name in NAMES]
        heading = labels.metric(metric)
        if metric == "min_availability":
            heading += f" {names.SCOPES[_scope(result)]}"
        rows.append([heading, *cells])
    text = (
        "PQC-only protects traffic with post-quantum algorithms. QKD-only uses quantum keys alone. Hybrid "
        "uses quantum keys, and moves part of its traffic to PQC while a key buffer is below its "
        "reserve, b_min. Secure output is counted in SecVal: hours of service at a site, weighted by the "
        "traffic's importance. LCoSec is the lifetime cost of one SecVal, and CIS the cost of each one "
        "gained over PQC-only. PQC-only's demand goes unserved while its key service is down."
    )
    if keycheck.failed(result) and not keynetwork.is_pairwise(result):
        text += " The figures of QKD-only and Hybrid take no account of the key network's faults."
    table = PageTable("Side by side, with 95% intervals", pd.DataFrame(rows, columns=["", *NAMES]), "metrics")
    return PageSection("The architectures", text, tables=[table])


def _tally(verdicts: pd.Series) -> Cell:
    counts = verdicts.value_counts()
    rest = ", ".join(f"{counts[word]} {word}" for word in ("missed", "undecided") if word in counts)
    worst = next(word for word in ("missed", "undecided", "met") if word in counts)
    return Cell(f"{counts.get('met', 0)} of {len(verdicts)}", f"number {verdict(worst)}", rest)


def _flips(result: Result) -> PageSection:
    table = result.tables["flips"]
    units = result.facts["flips"]["units"]
    title = "What would change the verdict"
    verdict_is = "The verdict is the cheapest architecture that is shown to meet every SLA."
    unconfirmed = _unconfirmed(result.facts["flips"]["predicted"])
    if table.empty:
        return PageSection(title, [verdict_is, *unconfirmed])
    text = (
        f"{verdict_is} Each bar moves one parameter until the verdict changes. If a bar is shorter than your "
        "doubt about that parameter, settle it before you decide."
    )
    caption = (
        "The nearest confirmed changes of verdict, and the nearest that lead to each other architecture."
    )
    if unconfirmed:
        caption += " Parameters that were not confirmed are missing, and some of them may be nearer."
    plot = Plot("flips", caption, flips.flips(table, units))
    moves = [wording.flip_values(row.value, row.flips_at, units[row.parameter]) for row in table.itertuples()]
    frame = table[["parameter"]].assign(
        change=[Cell(" → ".join(move), "number") for move in moves],
        new_verdict=[NAMES.get(name, "none meets every SLA") for name in table["verdict_after"]],
    )
    listed = PageTable("Confirmed changes, nearest first", frame, "flips", folded=True)
    return PageSection(title, [text, *unconfirmed], [plot], [listed])


def _unconfirmed(predicted: list[dict[str, Any]]) -> list[str]:
    """Name the flips that only a gradient predicts. Their values can be far off, so they are not given."""
    if not predicted:
        return []
    moves = [
        f"{'lowering' if flip['flips_at'] < flip['value'] else 'raising'} {phrases.keyed(flip['parameter'])}"
        for flip in predicted[:_NAMED_PREDICTIONS]
    ]
    return [
        f"The gradients point to {wording.counted(len(predicted), 'change')} of verdict that this run did "
        f"not confirm, most readily by {wording.listing(moves, 'or')}. A gradient can misplace such a "
        "change, so no value is given. Raise sensitivity.flips to find them."
    ]


def _service(result: Result) -> PageSection:
    sla, every_site = result.tables["sla"], _holds_every_site(result)
    marked = [
        Cell(
            digits.availability(row.availability, row.ci_low, row.ci_high).value,
            f"number {verdict(row.verdict)}",
            row.verdict,
        )
        for row in sla.itertuples()
    ]
    cells = sla.assign(cell=marked).pivot(index="class", columns="architecture", values="cell")
    classes = sla.drop_duplicates("class")[["class", "critical", "target"]]
    frame = classes.join(cells[list(NAMES)], on="class")
    caption = "Availability of each traffic class, with 95% intervals. Further right is better."
    if len(classes) > availability.MOST_CLASSES:
        caption += f" The first {availability.MOST_CLASSES} classes."
    judged = "at the worst site" if every_site else "as a mean over sites"
    scope = "Each SLA is judged by the mean over sites, so single sites may miss one that is met. "
    if every_site:
        scope = (
            "Each SLA is judged by its worst site, and the interval allows for picking the worst of many. "
        )
    tables = [PageTable(f"Availability {judged}, and the verdict", frame, "sla", availability.MOST_CLASSES)]
    if "worst_node" in sla:
        tables.append(_worst_sites(sla))
    return PageSection(
        "Service levels",
        f"{scope}An SLA is met if the whole 95% interval reaches its target, and missed if all of it falls "
        "short. Otherwise it is undecided, and more seeds may settle it.",
        [Plot("availability", caption, availability.availability_by_class(sla, every_site=every_site))],
        tables,
    )


def _hours_down(available: float) -> str:
    return wording.number(HOURS_A_YEAR * (1 - available), 2, keep_nines=False)


def _worst_sites(sla: pd.DataFrame) -> PageTable:
    marked = []
    for row in sla.itertuples():
        missing = (
            f"{wording.counted(row.nodes_missing, 'site')} {'misses' if row.nodes_missing == 1 else 'miss'}"
        )
        where = f"site {labels.shortened(str(row.worst_node), 20)}; " if row.worst_availability < 1 else ""
        kind, count = ("number bad", missing) if row.nodes_missing else ("number", "no site misses")
        marked.append(Cell(_hours_down(row.worst_availability), kind, where + count))
    cells = sla.assign(cell=marked).pivot(index="class", columns="architecture", values="cell")
    classes = sla.drop_duplicates("class")
    frame = classes[["class"]].assign(
        allowed=[Cell(_hours_down(target), "number") for target in classes["target"]]
    )
    title = "The worst site's downtime in hours a year, as estimated from this run"
    return PageTable(title, frame.join(cells[list(NAMES)], on="class"), "sla", availability.MOST_CLASSES)


def _weak_spots(result: Result) -> PageSection:
    share = "fallback" if result.config.get("outage") == "threshold" else "unserved"
    nodes, pairwise = result.tables["nodes"], keynetwork.is_pairwise(result)
    keyed = {name: nodes[nodes["architecture"] == name].set_index("node") for name in ("qkd", "hybrid")}
    panels = [keynetwork.panel(result, NAMES[name], rows[share]) for name, rows in keyed.items()]
    figure = network.network_map(panels, labels.metric(share))
    outage = "Outage of each site's traffic, end to end" if pairwise else "Outage at each site"
    caption = f"{outage}: darker is worse, and white is none. The worst sites are named."

    site = keyed["qkd"]
    frame = pd.DataFrame({name: rows[share] for name, rows in keyed.items()}).assign(
        supply=site["supply_bps"] / 1e3, demand=site["demand_bps"] / 1e3, weakness=site["weakness"]
    )
    frame = frame.iloc[np.argsort((frame["supply"] / frame["demand"]).to_numpy(), kind="stable")]
    frame = frame.sort_values("qkd", ascending=False, kind="stable").rename(index=str).reset_index()
    percents = frame[list(keyed)].map(lambda outage: Cell(wording.percent(outage), "number"))
    headers = {"supply": "Supply (kbit/s)", "demand": "Demand (kbit/s)", "weakness": "Why"}
    shown = frame.assign(**percents).drop(columns=["supply", "demand"] if pairwise else [])
    tables = [PageTable(f"The weakest sites, by {labels.metric(share).lower()}", shown, "nodes", 10, headers)]
    if pairwise:
        tables.append(_end_to_end(result.tables["service"]))
    plot = Plot("map", caption + network.map_caption(panels[0].sites), figure)
    return PageSection("Weak spots", _concentration(frame["qkd"]), [plot], tables)


def _end_to_end(service: pd.DataFrame) -> PageTable:
    """For each site, the class with the most downtime against what its SLA allows, under Hybrid."""
    rows = service[service["architecture"] == "hybrid"]
    rows = rows.assign(excess=sla_ratio(1 - rows["availability"], rows["target"]))
    rows = rows.sort_values("excess", ascending=False, kind="stable").drop_duplicates("node")
    columns = [
        "node",
        "class",
        "target",
        "availability",
        "ci_low",
        "ci_high",
        "best_case",
        "hours_down_a_year",
    ]
    title = "End-to-end service under Hybrid: each site's worst class"
    return PageTable(title, rows[[*columns, "relays"]], "service", 10)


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
    noun = "link" if keynetwork.is_pairwise(result) else "site"
    text = (
        f"The worst event in {wording.counted(where['searched_seeds'], 'simulated run')} struck {noun} "
        f"{labels.shortened(str(where['node']), 60)}. Its key buffer {_by_architecture(fates, 'under')}."
    )
    caption = f"That {noun}'s key supply and demand (top), and what they leave in its buffer (bottom)."
    if noun == "link":
        caption += " Supply includes the key that detours bring to the link, or take from it."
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


def _levers(result: Result, failed: bool) -> PageSection:
    levers = result.tables["levers"]
    figures = ranked_figures(levers, _scope(result))
    tables = [
        PageTable(
            f"The levers of {NAMES[name]}", _lever_rows(levers, name, figures), "levers", 28, folded=True
        )
        for name in reversed(NAMES)
    ]
    text = [
        "An elasticity is the percentage by which a figure changes when a parameter rises by 1%. It holds "
        "for small changes. Lower a parameter whose bar points right, or raise one whose bar points left.",
        *_opposite_signs(levers, figures),
    ]
    at_kinks = pd.concat(kinked(levers, name) for name in reversed(NAMES))
    if len(at_kinks):
        text.append(
            "Some parameters are at a kink, and are listed apart and not ranked. If two classes tie for the "
            "most downtime, say, then helping one gains nothing, while harming one counts in full."
        )
        tables.append(_kinks(at_kinks, figures))
    caption = (
        "The parameters that move Hybrid's results most, with 95% intervals; an arrow marks one that runs "
        "off the scale. The panels show different figures, each on its own scale. "
        "Class weights are left out of LCoSec, because they define its unit. Attenuation, reserve, "
        "the key refresh rate that matters most and the device price are shown however little they matter."
    )
    plot = Plot("tornado", caption, tornado.tornado(levers, _scope(result)))
    if failed:
        first = "Mend the key network first, and run again: these levers are those of the network as it is."
        return PageSection("What to change next", [first, *text], [plot], tables)
    return PageSection("What to change first", text, [plot], tables)


def _opposite_signs(levers: pd.DataFrame, figures: dict[str, str]) -> Iterator[str]:
    """Explain, with the top lever, why an availability's gradient and elasticity differ in sign."""
    metric, _ = figures
    ranking = ranked(levers[levers["design"].astype(bool)], "hybrid", metric)
    if ranking.empty or abs(ranking["elasticity"].iloc[0]) < ROUNDING:
        return
    top = ranking.iloc[0]
    gradient = wording.number(top["gradient"], 2, keep_nines=False)
    elasticity = wording.number(top["elasticity"], 3, keep_nines=False)
    yield (
        "In levers.csv and gradients.csv, a gradient is the slope of the availability A, but its elasticity "
        "is that of the downtime, 1 − A, which moves the other way and is usually far smaller. That is why "
        f"{phrases.keyed(top['parameter'])} has a gradient of {gradient} and an elasticity of {elasticity}."
    )


def _kinks(at_kinks: pd.DataFrame, figures: dict[str, str]) -> PageTable:
    frame = _described(at_kinks).assign(
        moves=[f"{NAMES[row.architecture]}'s {figures[str(row.metric)]}" for row in at_kinks.itertuples()],
        below=at_kinks["elasticity_below"].round(_KINK_PLACES).to_numpy(),
        above=at_kinks["elasticity_above"].round(_KINK_PLACES).to_numpy(),
    )
    headers = {"below": "Elasticity if lowered", "above": "Elasticity if raised"}
    return PageTable("Levers at a kink", frame, "levers", headers=headers, folded=True)


def _lever_rows(levers: pd.DataFrame, architecture: str, figures: dict[str, str]) -> pd.DataFrame:
    top = pd.concat([leading(ranked(levers, architecture, metric), 10, _NEGLIGIBLE) for metric in figures])
    return _described(top).assign(
        moves=[figures[metric] for metric in top["metric"]],
        elasticity=top["elasticity"].to_numpy(),
        ci_low=top["elasticity_low"].to_numpy(),
        ci_high=top["elasticity_high"].to_numpy(),
    )


def _assumptions(result: Result) -> PageSection:
    levers = result.tables["levers"]
    figures = ranked_figures(levers, _scope(result))
    assumed = levers[~levers["design"].astype(bool) & (levers["elasticity"].abs() >= _NEGLIGIBLE)]
    top = pd.concat(
        ranked(assumed, name, metric).head(_ASSUMPTIONS_EACH) for metric in figures for name in NAMES
    )
    top = top.sort_values("elasticity", key=abs, ascending=False, kind="stable").drop_duplicates("parameter")
    given = {key for key, _, _ in settings.changed(result.config)}
    rows = list(top.itertuples())
    frame = _described(top).assign(
        moves_most=[f"{NAMES[row.architecture]}'s {figures[row.metric]}" for row in rows],
        elasticity=[
            Cell(digits.estimate(row.elasticity, row.elasticity_low, row.elasticity_high).value, "number")
            for row in rows
        ],
        source=["set for this run" if row.parameter in given else row.source for row in rows],
    )
    text = (
        "A planner cannot choose these, and the intervals above take them as given. Check first those whose "
        "source is only an assumption."
    )
    table = PageTable("What the answer depends on most", frame, "levers", 14)
    return PageSection("Assumptions", text, tables=[table])


def _described(levers: pd.DataFrame) -> pd.DataFrame:
    """Each lever's key and value."""
    rows = [
        (lever.parameter, Cell(wording.short_quantity(lever.value, lever.unit), "number"))
        for lever in levers.itertuples()
    ]
    return pd.DataFrame(rows, columns=["parameter", "value"])
