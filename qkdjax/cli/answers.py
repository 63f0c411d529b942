"""Each experiment's answer, as tables that fit a terminal."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from qkdjax.core import wording
from qkdjax.core.digits import Written
from qkdjax.core.result import Result
from qkdjax.core.wording import MISSING, NAMES, short_quantity
from qkdjax.economics.metrics import METRICS
from qkdjax.estimation import phrases

if TYPE_CHECKING:
    import pandas as pd

_MOST_ROWS, _MOST_JOBS, _MOST_COLUMNS = 25, 60, 5
_HEADLINES = ("min_availability", "lcosec")
_DESIGNS = {"study": "As given", "uniform": "Best uniform", "optimized": "Optimized"}
_OPTIMUM = "The optimized design"
Headlines = dict[str, dict[str, str]]  # a job's cells, by the title of their table and by their column


class Answer(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Iterable[Sequence[str]]
    left: Sequence[int] = (0,)  # the columns of text


def answers(result: Result) -> Iterator[Answer]:
    """Nothing for an experiment whose findings say it all."""
    if result.experiment in _ANSWERS:
        yield from _ANSWERS[result.experiment](result)


def _label(metric: str) -> str:
    label, unit = METRICS[metric].label, METRICS[metric].unit
    return f"{label}, {unit}" if "SecVal" in unit else label


def _where(table: pd.DataFrame, **wanted: Any) -> pd.DataFrame:
    for column, value in wanted.items():
        table = table[table[column] == value]
    return table


def _overall(table: pd.DataFrame, metric: str, **wanted: Any) -> pd.DataFrame:
    return _where(table, metric=metric, **wanted, **({"class": "all"} if "class" in table else {}))


def _value(rows: pd.DataFrame) -> str:
    """Of the one row; an undefined figure has none."""
    return _written(rows).value if len(rows) else MISSING


def _written(rows: pd.DataFrame) -> Written:
    """With the digits that the findings and the report give it."""
    row = rows.iloc[0]
    ends = (row.get(end, row["value"]) for end in ("ci_low", "ci_high"))
    return phrases.written(
        row["metric"], row["value"], *ends, unit=METRICS[row["metric"]].unit in ("$", "$/year")
    )


def _interval(rows: pd.DataFrame) -> str:
    if rows.empty:
        return MISSING
    return _written(rows).interval or "exact"


def _by_architecture(rows: pd.DataFrame, write: Callable[[pd.DataFrame], str] = _value) -> dict[str, str]:
    return {label: write(_where(rows, architecture=name)) for name, label in NAMES.items()}


def _spread(table: pd.DataFrame, most: int) -> pd.DataFrame:
    """Evenly spaced rows, with the first and the last."""
    stride = math.ceil((len(table) - 1) / (most - 1)) or 1
    return table.iloc[np.unique([*range(0, len(table), stride), len(table) - 1])] if len(table) else table


def _part(title: str, shown: int, count: int, noun: str, name: str) -> str:
    return f"{title} ({shown} of {count:,} {noun}; all are in {name}.csv)" if shown < count else title


def _settings(values: Iterable[float], unit: str) -> list[str]:
    """With as many digits as tell them apart."""
    values = list(values)
    written = [
        wording.quantity(value, unit) if unit == "bit" else short_quantity(value, unit) for value in values
    ]
    return written if len(set(written)) == len(set(values)) else [f"{value:.12g}" for value in values]


def _grid(result: Result) -> Iterator[Answer]:
    table, options = result.tables["grid"], result.facts["options"]
    units = {axis["key"]: axis["unit"] for axis in result.facts["axes"]}
    metric, of_class, chosen = options["metric"], options["traffic_class"], options["architecture"]
    rows = _where(table, metric=metric, **{"class": of_class})
    title = _label(metric) + ("" if of_class == "all" else f" of {of_class}")
    keys = [key for key in units if table[key].nunique() > 1] or list(units)
    points = table[keys].drop_duplicates().sort_values(keys)
    if len(keys) == 2 and len(points) > _MOST_ROWS:
        down, across = (
            _spread(points[[key]].drop_duplicates(), most)[key]
            for key, most in zip(keys, (_MOST_ROWS, _MOST_COLUMNS), strict=True)
        )
        own = _where(rows, architecture=chosen)
        cells = [
            [label, *(_value(own[(own[keys] == [first, second]).all(axis=1)]) for second in across)]
            for first, label in zip(down, _settings(down, units[keys[0]]), strict=True)
        ]
        title = f"{title} for {NAMES[chosen]}, with {keys[1]} across"
        header = [keys[0], *_settings(across, units[keys[1]])]
        yield Answer(_part(title, len(down) * len(across), len(points), "points", "grid"), header, cells)
        return
    shown = _spread(points, _MOST_ROWS)
    labels = zip(*(_settings(shown[key], units[key]) for key in keys), strict=True)
    cells = []
    for place, point in zip(labels, shown.to_numpy(), strict=True):
        here = rows[(rows[keys] == point).all(axis=1)]
        cells.append([*place, *_by_architecture(here).values()])
        if len(keys) == 1:
            cells[-1].append(_interval(_where(here, architecture=chosen)))
    header = [*keys, *NAMES.values(), *([f"{NAMES[chosen]}, 95%"] if len(keys) == 1 else [])]
    yield Answer(_part(title, len(shown), len(points), "points", "grid"), header, cells, range(len(keys)))


def _root(row: Any, unit: object) -> dict[str, str]:
    found = math.isfinite(row["value"])
    return {
        "flips at": short_quantity(row["value"], unit) if found else MISSING,
        "95% interval": (wording.interval(row["ci_low"], row["ci_high"]) or "exact") if found else "",
        "status": row["status"].replace("_", " "),
    }


def _tipping(result: Result) -> Iterator[Answer]:
    root = result.tables["tipping"].iloc[0]
    cells = _root(root, root["unit"])
    yield Answer("The tipping point", ["parameter", *cells], [[root["parameter"], *cells.values()]])
    if "boundary" in result.tables:
        boundary, along = result.tables["boundary"], result.facts["along"]
        shown = _spread(boundary, _MOST_ROWS)
        places = zip(_settings(shown["along_value"], along["unit"]), shown.to_dict("records"), strict=True)
        title = _part(f"The boundary of {root['parameter']}", len(shown), len(boundary), "points", "boundary")
        rows = [[place, *_root(row, root["unit"]).values()] for place, row in places]
        yield Answer(title, [along["key"], *cells], rows)


def _optimize(result: Result) -> Iterator[Answer]:
    designs, sla, variables = (result.tables[name] for name in ("designs", "sla", "variables"))
    names = [name for name in _DESIGNS if name in set(designs["design"])]
    rows = [
        [_label(metric), *(_value(_where(designs, design=name, metric=metric)) for name in names)]
        for metric in (*_HEADLINES, "eac", "npv")
    ]
    for verdict in ("met", "undecided", "missed"):
        rows.append(
            [f"SLAs {verdict}", *(str(len(_where(sla, design=name, verdict=verdict))) for name in names)]
        )
    yield Answer("The designs, judged on fresh seeds", ["", *map(_DESIGNS.__getitem__, names)], rows)
    rows = []
    for key, *values in variables[["parameter", "min", "median", "max"]].to_numpy():
        unit = "Hz" if key.endswith("_hz") else "" if key.endswith("phi") else "bit"
        rows.append([key, *(wording.quantity(value, unit) for value in values)])
    if rows:
        yield Answer("The optimized values (design.yaml has each)", ["", "least", "median", "most"], rows)


def _scenarios(result: Result) -> Iterator[Answer]:
    tables, level = result.tables, result.facts["level"]
    costs = _where(tables["summary"], metric="lcosec")
    rows = [
        [label, wording.percent(probability), *_by_architecture(cases).values()]
        for name, label, probability in tables["scenario_set"][
            ["scenario", "label", "probability"]
        ].to_numpy()
        for cases in [_where(tables["scenarios"], scenario=name, metric="lcosec")]
    ]
    title = _part(_label("lcosec"), _MOST_ROWS, len(rows), "scenarios", "scenarios")
    del rows[_MOST_ROWS:]
    tail = f"Mean of the worst {wording.percent(1 - level)}"
    for label, statistic in (("Expected", "mean"), (tail, f"cvar_{level:.12g}")):
        rows.append([label, "", *_by_architecture(_where(costs, statistic=statistic)).values()])
    chances = _where(tables["chance"], **{"class": "all"}).set_index("architecture")["probability"]
    rows.append(["Chance of meeting every SLA", "", *(wording.percent(chances[name]) for name in NAMES)])
    yield Answer(title, ["scenario", "probability", *NAMES.values()], rows)


def _global_sensitivity(result: Result) -> Iterator[Answer]:
    for metric, indices in result.tables["sobol"].groupby("metric", sort=False):
        if not indices["total"].any():
            continue
        rows = [
            [
                row.parameter,
                f"{row.first_order:z.2f}",
                f"{row.total:.2f}",
                f"{row.total_low:.2f} to {row.total_high:.2f}",
            ]
            for row in indices.head(_MOST_ROWS).itertuples()
        ]
        title = f"{METRICS[str(metric)].label}: each parameter's share of the variance"
        header = ["parameter", "alone", "in total", "95% interval"]
        yield Answer(_part(title, len(rows), len(indices), "parameters", "sobol"), header, rows)


def _sweep(result: Result) -> Iterator[Answer]:
    jobs, table, swept = result.tables["jobs"], result.tables["sweep"], result.facts["swept"]
    shown, headline = jobs.head(_MOST_JOBS), _JOB_HEADLINES.get(result.facts["experiment"], lambda rows: {})
    by_job = {job: headline(rows) for job, rows in table[table["job"].isin(shown["job"])].groupby("job")}
    if "slas" in jobs:
        for job, headlines in by_job.items():
            headlines[_OPTIMUM] = {"SLAs": jobs["slas"][job]} | headlines[_OPTIMUM]
    columns: dict[str, dict[str, str]] = {}
    for headlines in by_job.values():
        for title, cells in headlines.items():
            columns.setdefault(title, {}).update(cells)
    for title, names in (columns or {"The jobs": {"status": ""}}).items():
        rows = []
        for job in shown.to_dict("records"):
            cells = by_job.get(job["job"], {}).get(title, {"status": job["status"]})
            absent = "failed" if job["status"] == "failed" else MISSING
            values = (_swept(job[key]) for key in swept)
            rows.append([str(job["job"]), *values, *(cells.get(name, absent) for name in names)])
        title = _part(title, len(shown), len(jobs), "jobs", "sweep")
        yield Answer(title, ["job", *swept, *names], rows, range(1 + len(swept)))


def _swept(value: Any) -> str:
    return wording.tick(value) if isinstance(value, float) else str(value)


def _compared(rows: pd.DataFrame) -> Headlines:
    return {_label(metric): _by_architecture(_overall(rows, metric)) for metric in _HEADLINES}


def _ranges(rows: pd.DataFrame) -> Headlines:
    def span(points: pd.DataFrame) -> str:
        if points.empty:
            return MISSING
        ends = (_value(points.iloc[[end]]) for end in (points["value"].argmin(), points["value"].argmax()))
        return " to ".join(dict.fromkeys(ends))

    metrics = [name for name in _HEADLINES if name in set(rows["metric"])] or rows["metric"].unique()[:2]
    return {
        f"{_label(metric)}, over the grid": _by_architecture(_where(rows, metric=metric), span)
        for metric in metrics
    }


def _flip(rows: pd.DataFrame) -> Headlines:
    root = rows.iloc[0]
    return {f"The tipping point of {root['parameter']}": _root(root, root["unit"])}


def _optimum(rows: pd.DataFrame) -> Headlines:
    best = _where(rows, design="optimized")
    cells = {_label(metric): _value(_where(best, metric=metric)) for metric in (*_HEADLINES, "npv")}
    return {_OPTIMUM: cells}


def _expected(rows: pd.DataFrame) -> Headlines:
    costs = _where(rows, metric="lcosec", statistic="mean")
    return {f"Expected {_label('lcosec')}": _by_architecture(costs)}


def _leaders(rows: pd.DataFrame) -> Headlines:
    return {
        f"{METRICS[top['metric']].label}: the parameter that matters most": {
            "parameter": top["parameter"] if top["total"] > 0 else "none",
            "share of the variance": f"{top['total']:.2f}",
        }
        for top in rows.drop_duplicates("metric").to_dict("records")
    }


def _verdicts(rows: pd.DataFrame) -> Headlines:
    words = ("agrees", "differs", "undecided")
    return {"The paper's claims": {word: str(len(_where(rows, verdict=word))) for word in words}}


def _margins(rows: pd.DataFrame) -> Headlines:
    tightest = rows.loc[rows["margin_bps"].idxmin()]
    cells = {
        "sites with enough": f"{int(rows['meets_margin'].sum()):,} of {len(rows):,}",
        "tightest": str(tightest["node"]),
        "its margin, bit/s": f"{tightest['margin_bps']:,.0f}",
    }
    return {"Key margins": cells}


_ANSWERS: dict[str, Callable[[Result], Iterator[Answer]]] = {
    "grid": _grid,
    "tipping": _tipping,
    "optimize": _optimize,
    "scenarios": _scenarios,
    "global_sensitivity": _global_sensitivity,
    "sweep": _sweep,
}
# From a job's rows of the sweep's table, which are its own main table.
_JOB_HEADLINES: dict[str, Callable[[pd.DataFrame], Headlines]] = {
    "sensitivity": _compared,
    "grid": _ranges,
    "tipping": _flip,
    "optimize": _optimum,
    "plan": _optimum,
    "scenarios": _expected,
    "global_sensitivity": _leaders,
    "paper": _verdicts,
    "check": _margins,
}
