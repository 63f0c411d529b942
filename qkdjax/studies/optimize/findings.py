"""The optimizer's answer in plain sentences."""

from collections.abc import Iterator, Mapping

import pandas as pd

from qkdjax.core import digits
from qkdjax.core.errors import some
from qkdjax.core.names import traffic_class, traffic_classes
from qkdjax.core.result import Findings
from qkdjax.core.wording import NAMES, counted, duration, minus, money, percent
from qkdjax.design.options import Options
from qkdjax.economics.cashflow import HOURS_A_YEAR
from qkdjax.economics.metrics import METRICS
from qkdjax.estimation import phrases
from qkdjax.model.traffic import sla_ratio
from qkdjax.study import Study

Tables = Mapping[str, pd.DataFrame]
_OBJECTIVES = {"lcosec": "LCoSec", "npv": "NPV"}
_OTHERS = {"uniform": "the best uniform design", "study": "the study's own design"}
CAUSES = {
    "delay": "messages miss the delay bound even with key, which no buffer mends",
    "fallback": "time in fallback counts against it",
    "unserved": "buffers run dry",
    "no_path": (
        "no usable fibre joins them to the control centre, even with trusted nodes, so they stay on PQC"
    ),
    "managers": "key managers on their routes are down, which no buffer mends",
    "capacity": "max_pairs and max_trusted allow their links too few devices",
    "budget": "the budget is too small for them",
    "out_of_reach": "no network was found for them, even with more devices or storage, so they stay on PQC",
}


def findings(tables: Tables, options: Options, status: str, study: Study, by_site: bool) -> Findings:
    """Return the findings of `optimize`. `by_site` says whether the buffers could differ between pools."""
    gains = dict(_gains(tables, options, by_site))
    summary = [
        _headline(tables, options, status),
        *blame(tables),
        *([gains.pop("study")] if "study" in gains else []),
        *_buffers(tables, options, study.pool_noun),
        scope(tables["sla"], study),
    ]
    further = [
        *gains.values(),
        *_phi(tables["variables"], options, status, study.pool_noun),
        *_refresh(tables, options),
        *_trusted(tables, options),
        *_front(tables["pareto"], options),
    ]
    return Findings(summary, further, [f"The design was judged on {counted(study.seeds, 'fresh seed')}."])


def figure(tables: Tables, design: str, metric: str) -> str | None:
    """Return a design's figure as its table shows it, if it is defined."""
    designs = tables["designs"]
    rows = designs[(designs["design"] == design) & (designs["metric"] == metric)]
    return phrases.written(metric, *rows.iloc[0][["value", "ci_low", "ci_high"]]).value if len(rows) else None


def _amount(value: float, objective: str, most: int) -> str:
    return money(value) if objective == "npv" else f"{minus(value)}${abs(value):.{most}g}/SecVal"


def _classes(tables: Tables, design: str, verdict: str) -> str:
    sla = tables["sla"]
    return traffic_classes(sla["class"][(sla["design"] == design) & (sla["verdict"] == verdict)])


def _headline(tables: Tables, options: Options, status: str) -> str:
    name = NAMES[options.architecture]
    amount = figure(tables, "optimized", options.objective)
    cost = f"a cost ({_OBJECTIVES[options.objective]}) of {amount}" if amount else "no secure output"
    figures = (
        f"{cost} and a lowest critical availability of {figure(tables, 'optimized', 'min_availability')}"
    )
    missed = _classes(tables, "optimized", "missed")
    if status == "met":
        return f"The cheapest {name} design found meets every target, with {figures}."
    if status == "infeasible":
        return (
            f"No {name} design found within the bounds meets the targets of {missed}. The closest "
            f"has {figures}."
        )
    if status == "missed":
        return f"The {name} design found misses the targets of {missed}. It has {figures}."
    unsure = _classes(tables, "optimized", "undecided")
    return f"The {name} design found has {figures}, but this run leaves the targets of {unsure} undecided."


def scope(sla: pd.DataFrame, study: Study) -> str:
    """Say whether the targets hold for each site or for their mean, and name the worst site."""
    rows = sla[sla["design"] == "optimized"]
    worst = rows.loc[sla_ratio(1 - rows["worst_availability"], rows["target"]).idxmax()]
    down = duration(HOURS_A_YEAR * (1 - worst["worst_availability"]))
    traffic = traffic_classes([worst["class"]])
    where = f"The worst is site {worst['worst_node']}, where {traffic} traffic is down {down} a year."
    if study.params.sla.scope == "worst":
        return f"Every site is held to each target. {where}"
    missing = counted(int(rows["nodes_missing"].max()), "site")
    return f"Each target is on the mean over sites, and missed at up to {missing}; see sla.scope. {where}"


def blame(tables: Tables) -> Iterator[str]:
    """Say which sites keep each class from its target. Classes with the same answer share a sentence."""
    blamed: dict[tuple[str, str], list[str]] = {}
    for name, rows in tables["blame"].groupby("class", sort=False):
        cause = str(rows.groupby("cause")["share"].sum().idxmax())
        where = f"{counted(len(rows), 'site')} ({some(rows['node'], 5)}) for {rows['share'].sum():.0%}"
        blamed.setdefault((where, cause), []).append(str(name))
    for (where, cause), names in blamed.items():
        yield f"For {traffic_classes(names)}, blame {where} of the downtime: mostly, {CAUSES[cause]}."


def _gains(tables: Tables, options: Options, by_site: bool) -> Iterator[tuple[str, str]]:
    """Yield each design that the optimized one is compared with, and a sentence on it."""
    for against, rows in tables["gains"].groupby("against", sort=False):
        gains = rows.set_index("metric")
        if options.objective not in gains.index or (against == "uniform" and not by_site):
            continue
        changes = []
        for metric in dict.fromkeys((options.objective, "npv")):
            row = gains.loc[metric]
            sign = 1 if row["gain"] >= 0 else -1
            low, high = sorted(sign * row[["ci_low", "ci_high"]])
            gain = digits.estimate(sign * row["gain"], low, high, METRICS[metric].unit).value
            changes.append(f"its {_OBJECTIVES[metric]} is {gain} {'lower' if sign > 0 else 'higher'}")
        changes[0] += f" ({percent(abs(gains['share'][options.objective]))})"
        sentence = f"Against {_OTHERS[str(against)]}, {', and '.join(changes)}."
        missed = _classes(tables, str(against), "missed")
        if missed:
            sentence += f" That design misses the targets of {missed}."
        yield str(against), sentence


def _buffers(tables: Tables, options: Options, noun: str) -> Iterator[str]:
    variables = tables["variables"].set_index("parameter")
    spans = []
    for name, words in (("b_max", "capacity"), ("b_min", "reserve")):
        if f"buffer.{name}" in variables.index:
            row = variables.loc[f"buffer.{name}"]
            low, middle, high = (f"{float(f'{row[stat] / 1e6:.3g}'):g}" for stat in ("min", "median", "max"))
            span = f"runs from {low} to {high} Mbit, with a median of {middle}"
            spans.append(f"{words} ({name}) {span if low != high else f'is {low} Mbit'}")
    if spans:
        held = _aged(tables, options)
        if held:
            age = f"The key-age limit of {options.max_key_age_hours:g} h is reached at {counted(held, noun)}"
        else:
            age = f"The slowest buffer turns over in {tables['sites']['key_age_h'].max():.2g} h"
        yield f"The key buffers' {'; their '.join(spans)}. {age}."


def _phi(variables: pd.DataFrame, options: Options, status: str, noun: str) -> Iterator[str]:
    for _, row in variables[variables["parameter"] == "buffer.phi"].iterrows():
        if row["lower"] == row["upper"]:
            yield f"The fallback share φ is held at {row['upper']:g} by its bounds; optimize.phi widens them."
            return
        parts = []
        inside = row["count"] - row["at_lower"] - row["at_upper"]
        if row["at_upper"]:
            why = "fallback to PQC costs less there than more storage or an outage"
            if status == "infeasible":
                why = "fallback keeps those buffers from draining"
            parts.append(f"at its cap of {row['upper']:g} at {counted(row['at_upper'], noun)}, since {why}")
        if row["at_lower"]:
            sites = counted(row["at_lower"], noun)
            parts.append(f"at its floor of {row['lower']:g} at {sites}, where a higher φ gains nothing")
        if inside:
            parts.append(
                f"between its bounds at {counted(inside, noun)}, where a higher φ would not save more than "
                "its exposure to PQC costs"
            )
        sentence = f"The fallback share φ is {'; '.join(parts)}."
        if row["slope_at_upper"] < 0 and row["upper"] < 1 and status == "met":
            saving = _amount(-0.01 * row["slope_at_upper"], options.objective, 2)
            sentence += f" Raising the cap by 0.01 would save about {saving}."
        yield sentence


def _aged(tables: Tables, options: Options) -> int:
    """Count the pools that are at the key-age limit."""
    limit = options.max_key_age_hours
    return 0 if limit is None else int((tables["sites"]["key_age_h"] >= 0.99 * limit).sum())


def _refresh(tables: Tables, options: Options) -> Iterator[str]:
    variables = tables["variables"]
    rates = variables[variables["parameter"].str.endswith(".refresh_hz")]
    raised = rates[rates["at_lower"] == 0]
    if len(raised):
        names = [
            f"{traffic_class(row.parameter.split('.')[2])} ({row.max:.3g}/s)" for row in raised.itertuples()
        ]
        why = "Lowering it saved nothing in the search"
        if _aged(tables, options):
            why = "More demand turns buffers over faster, which lets them be larger under the key-age limit"
        yield f"The refresh rate is above its policy floor for {some(names, 12)}. {why}."
    elif len(rates):
        yield "Every refresh rate is at its policy floor, since refreshing faster only spends key."


def _trusted(tables: Tables, options: Options) -> Iterator[str]:
    if "trusted" not in options.moving or not options.trusted_trials:
        return
    links = tables["trusted"]
    trials = tables["trusted_trials"]["trial"].nunique()
    moved = links[links["nodes"] != links["nodes_before"]]
    if len(moved):
        where = [
            f"{a}–{b} from {before} to {now}"
            for a, b, before, now in moved[["from", "to", "nodes_before", "nodes"]].to_numpy()
        ]
        total = (links["nodes"] * links["links"]).sum()
        yield f"Trusted nodes change on {some(where)}, for {total:,} in all."
    elif trials:
        tried = counted(trials, "other network")
        yield f"The trusted nodes stay as they are: of {tried} tried, none did better."
    else:
        yield "The trusted nodes stay as they are: no cheaper placement was found that keeps the margin."


def _front(pareto: pd.DataFrame, options: Options) -> Iterator[str]:
    if len(pareto) > 1:
        cheapest = pareto.iloc[0]
        surest = pareto.iloc[-1]
        extra = _amount(surest["objective"] - cheapest["objective"], options.objective, 3)
        before, after = (duration(HOURS_A_YEAR * row["max_unavailability"]) for row in (cheapest, surest))
        yield (
            f"Cutting the critical downtime from {before} to {after} a year adds {extra} to "
            f"{_OBJECTIVES[options.objective]}."
        )
