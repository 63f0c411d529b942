"""The optimizer's answer in plain sentences."""

from collections.abc import Iterator, Mapping

import pandas as pd

from qkdjax.core.errors import some
from qkdjax.core.wording import NAMES, availability, counted, duration, listing, minus, money
from qkdjax.economics.cashflow import HOURS_A_YEAR
from qkdjax.studies.optimize.options import Options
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
    "capacity": "their links cannot make enough key within max_pairs and max_trusted, so they stay on PQC",
    "budget": "the budget leaves them on PQC",
}


def findings(tables: Tables, options: Options, status: str, study: Study, by_site: bool) -> list[str]:
    return [
        _headline(tables, options, status, study.seeds),
        scope(tables["sla"], study),
        *blame(tables),
        *_gains(tables, options, by_site),
        *_buffers(tables, options, study.pool_noun),
        *_phi(tables["variables"], options, status, study.pool_noun),
        *_refresh(tables, options),
        *_trusted(tables, options),
        *_front(tables["pareto"], options),
    ]


def _amount(value: float, objective: str, digits: int = 5) -> str:
    return money(value) if objective == "npv" else f"{minus(value)}${abs(value):.{digits}g}/SecVal"


def _classes(tables: Tables, design: str, verdict: str) -> list[str]:
    sla = tables["sla"]
    return list(sla["class"][(sla["design"] == design) & (sla["verdict"] == verdict)])


def _headline(tables: Tables, options: Options, status: str, seeds: int) -> str:
    designs, name = tables["designs"], NAMES[options.architecture]
    values = designs[designs["design"] == "optimized"].set_index("metric")["value"]
    objective, cost = options.objective, "no secure output"
    if objective in values:
        cost = f"an {_OBJECTIVES[objective]} of {_amount(values[objective], objective)}"
    figures = f"{cost} and a lowest critical availability of {availability(values['min_availability'])}"
    fresh, missed = counted(seeds, "fresh seed"), some(_classes(tables, "optimized", "missed"), 12)
    if status == "met":
        return f"The cheapest {name} design found meets every target on {fresh}, with {figures}."
    if status == "infeasible":
        return (
            f"No {name} design found within the bounds meets the targets of {missed}. The closest "
            f"has {figures}."
        )
    if status == "missed":
        return f"The {name} design found misses the targets of {missed} on {fresh}. It has {figures}."
    unsure = some(_classes(tables, "optimized", "undecided"), 12)
    return f"The {name} design found has {figures}, but {fresh} leave the targets of {unsure} undecided."


def scope(sla: pd.DataFrame, study: Study) -> str:
    rows = sla[sla["design"] == "optimized"]
    worst = rows.loc[((1 - rows["worst_availability"]) / (1 - rows["target"]).clip(lower=1e-18)).idxmax()]
    down = duration(HOURS_A_YEAR * (1 - worst["worst_availability"]))
    where = f"The worst is {worst['worst_node']}, where {worst['class']} is down {down} a year."
    if study.params.sla.scope == "worst":
        return f"Every site is held to each target. {where}"
    missing = counted(int(rows["nodes_missing"].max()), "site")
    return f"Each target is on the mean over sites, and missed at up to {missing}; see sla.scope. {where}"


def blame(tables: Tables) -> Iterator[str]:
    """Classes with the same worst sites and cause share a sentence."""
    blamed: dict[tuple[str, str], list[str]] = {}
    for name, rows in tables["blame"].groupby("class", sort=False):
        cause = str(rows.groupby("cause")["share"].sum().idxmax())
        where = f"{counted(len(rows), 'site')} ({some(rows['node'], 5)}) for {rows['share'].sum():.0%}"
        blamed.setdefault((where, cause), []).append(str(name))
    for (where, cause), names in blamed.items():
        yield f"For {listing(names)}, blame {where} of the unavailability: mostly, {CAUSES[cause]}."


def _gains(tables: Tables, options: Options, by_site: bool) -> Iterator[str]:
    gains, objective = tables["gains"], options.objective
    npv = gains[gains["metric"] == "npv"].set_index("against")["gain"]
    for _, row in gains[gains["metric"] == objective].iterrows():
        if row["against"] == "uniform" and not by_site:
            continue
        sign = 1 if row["gain"] >= 0 else -1
        gain, low, high = (_amount(sign * row[name], objective, 3) for name in ("gain", "ci_low", "ci_high"))
        if sign < 0:
            low, high = high, low
        spread = f"95% interval {low} to {high}" if low != high else "to the digits shown"
        change = f"{100 * abs(row['share']):.3g}% {'lower' if sign > 0 else 'higher'}, by {gain} ({spread})"
        if objective != "npv":
            saved = float(npv[row["against"]])
            change += f", and its NPV {money(abs(saved))} {'lower' if saved >= 0 else 'higher'}"
        sentence = f"Against {_OTHERS[row['against']]}, its {_OBJECTIVES[objective]} is {change}."
        if missed := _classes(tables, row["against"], "missed"):
            sentence += f" That design misses the targets of {some(missed, 12)}."
        yield sentence


def _buffers(tables: Tables, options: Options, noun: str) -> Iterator[str]:
    variables, spans = tables["variables"].set_index("parameter"), []
    for name in ("b_max", "b_min"):
        if f"buffer.{name}" in variables.index:
            row = variables.loc[f"buffer.{name}"]
            low, middle, high = (f"{float(f'{row[stat] / 1e6:.3g}'):g}" for stat in ("min", "median", "max"))
            span = f"runs from {low} to {high} Mbit, with a median of {middle}"
            spans.append(f"{name} {span}" if low != high else f"{name} is {low} Mbit")
    if spans:
        ages, limit = tables["sites"]["key_age_h"], options.max_key_age_hours
        if held := _aged(tables, options):
            age = f"The key-age limit of {limit:g} h is reached at {counted(held, noun)}"
        else:
            age = f"The slowest buffer turns over in {ages.max():.2g} h"
        yield f"{'; '.join(spans)}. {age}."


def _phi(variables: pd.DataFrame, options: Options, status: str, noun: str) -> Iterator[str]:
    for _, row in variables[variables["parameter"] == "buffer.phi"].iterrows():
        if row["lower"] == row["upper"]:
            yield f"φ is held at {row['upper']:g} by its bounds; optimize.phi widens them."
            return
        parts, inside = [], row["count"] - row["at_lower"] - row["at_upper"]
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
        sentence = f"φ is {'; '.join(parts)}."
        if row["slope_at_upper"] < 0 and row["upper"] < 1 and status == "met":
            saving = _amount(-0.01 * row["slope_at_upper"], options.objective, 2)
            sentence += f" Raising the cap by 0.01 would save about {saving}."
        yield sentence


def _aged(tables: Tables, options: Options) -> int:
    """How many sites are at the key-age limit."""
    limit = options.max_key_age_hours
    return 0 if limit is None else int((tables["sites"]["key_age_h"] >= 0.99 * limit).sum())


def _refresh(tables: Tables, options: Options) -> Iterator[str]:
    variables = tables["variables"]
    rates = variables[variables["parameter"].str.endswith(".refresh_hz")]
    raised = rates[rates["at_lower"] == 0]
    if len(raised):
        names = [f"{row.parameter.split('.')[2]} ({row.max:.3g}/s)" for row in raised.itertuples()]
        why = "Lowering it saved nothing in the search"
        if _aged(tables, options):
            why = "More demand turns buffers over faster, which lets them be larger under the key-age limit"
        yield f"The refresh rate is above its policy floor for {some(names, 12)}. {why}."
    elif len(rates):
        yield "Every refresh rate is at its policy floor, since refreshing faster only spends key."


def _trusted(tables: Tables, options: Options) -> Iterator[str]:
    if "trusted" not in options.moving or not options.trusted_trials:
        return
    links, trials = tables["trusted"], tables["trusted_trials"]["trial"].nunique()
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
        yield "The trusted nodes stay as they are: no other placement is cheaper and keeps the margin."


def _front(pareto: pd.DataFrame, options: Options) -> Iterator[str]:
    if len(pareto) > 1:
        cheapest, surest = pareto.iloc[0], pareto.iloc[-1]
        extra = _amount(surest["objective"] - cheapest["objective"], options.objective, 3)
        yield (
            f"Along the Pareto front, lowering the worst critical unavailability from "
            f"{cheapest['max_unavailability']:.3g} to {surest['max_unavailability']:.3g} adds {extra} to "
            f"{_OBJECTIVES[options.objective]}."
        )
