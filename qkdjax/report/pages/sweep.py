"""The page of a sweep: its jobs' main tables compared, and the jobs that failed."""

from collections.abc import Iterator, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from qkdjax.core import wording
from qkdjax.core.errors import some
from qkdjax.core.result import Result
from qkdjax.core.wording import NAMES
from qkdjax.estimation import phrases
from qkdjax.report import charts, labels, scales, style
from qkdjax.report.cells import estimates
from qkdjax.report.plots.curves import architecture_curves
from qkdjax.report.plots.targets import sla_lines
from qkdjax.report.section import PageSection, PageTable, Plot

_HEADLINES = ("min_availability", "lcosec")
_FIGURES = ["value", "ci_low", "ci_high"]
_JOBS, _PANELS = 40, 3  # at most, in the figure


class _Panel(NamedTuple):
    name: str  # of a metric, a parameter or a column
    label: str
    rows: pd.DataFrame
    slas: Sequence[float] = ()


def sections(result: Result) -> Iterator[PageSection]:
    table, jobs = result.tables.get("sweep", pd.DataFrame()), result.tables["jobs"]
    swept = [key for key in result.facts["swept"] if key in jobs]
    failed = jobs[~jobs["job"].isin(table.get("job", ())) & _has_reason(jobs)]
    if table.empty:
        yield PageSection("Comparison", "No job finished with a table, so there is nothing to compare.")
    else:
        yield _comparison(table, jobs, swept, result.facts)
    headers = {key: phrases.parameter(key) for key in swept}
    if len(failed):
        text = f"{len(failed):,} of {len(jobs):,} jobs did not finish. The comparison leaves them out."
        listed = PageTable("Why they failed", failed[["job", *swept, "reason"]], "jobs", 50, headers)
        yield PageSection("Failed jobs", text, tables=[listed])
    listed = PageTable("All jobs", jobs.drop(columns="reason"), "jobs", 100, headers, folded=len(jobs) > 12)
    yield PageSection("Jobs", "A finished job's folder holds its own tables and report.", tables=[listed])


def _has_reason(jobs: pd.DataFrame) -> pd.Series:
    return jobs["reason"].map(lambda reason: isinstance(reason, str) and reason != "").astype(bool)


def _comparison(
    table: pd.DataFrame, jobs: pd.DataFrame, swept: list[str], facts: dict[str, Any]
) -> PageSection:
    if "design" in table and "design" not in swept and "slas" in jobs:
        table = table[table["design"] == "optimized"].drop(columns="design")
    slas, plots = facts.get("sla_levels", []), []
    panels = [
        panel._replace(slas=slas) if panel.name == "min_availability" else panel
        for panel in _panels(table, swept)
    ]
    count = table["job"].nunique()
    single = all(
        "architecture" in panel.rows and not panel.rows.duplicated(["job", "architecture"]).any()
        for panel in panels
    )
    if panels and single and count > 2 and len(swept) == 1 and _is_numeric(table[swept[0]]):
        plots.append(Plot("sweep", "The jobs compared, with 95% bands.", _curves(panels, swept[0])))
    elif panels:
        caption = "The jobs compared, with 95% intervals where there are any."
        if not single and len(panels[0].rows) > count:
            caption += " A job has one mark for each row of its table."
        if count > _JOBS:
            caption += f" The first {_JOBS} of {count:,} jobs."
        plots.append(Plot("sweep", caption, _by_job(panels, table.drop_duplicates("job").head(_JOBS), swept)))

    headers = {key: phrases.parameter(key) for key in swept}
    if panels and single and all(panel.name in _HEADLINES for panel in panels):
        table = _side_by_side(panels, swept)
    varied = wording.listing([phrases.keyed(key) for key in swept])
    text = f"Each job ran {facts['experiment']}" + (f" with its own value of {varied}." if swept else ".")
    if "key_check" in jobs and (faulty := jobs["job"][jobs["key_check"] == "failed"].tolist()):
        text += f" The key network fails its check in {'jobs' if faulty[1:] else 'job'} {some(faulty)}."
        table = table.join(jobs.set_index("job")["key_check"], on="job")
    if "slas" in jobs:
        text += " The figures are those of each job's optimized design."
        table = table.join(jobs.set_index("job")["slas"], on="job")
    return PageSection("Comparison", text, plots, [PageTable("The results", table, "sweep", 60, headers)])


def _panels(table: pd.DataFrame, swept: list[str]) -> list[_Panel]:
    """What to draw: the headline metrics, or else `value` by its kind, or else the numeric columns."""
    if "value" in table and _is_numeric(table["value"]):
        table = table.assign(**{end: table.get(end, table["value"]) for end in _FIGURES})
        table = table.astype(dict.fromkeys(_FIGURES, float))
        if "metric" in table:
            overall = table[table["class"] == "all"] if "class" in table else table
            overall = overall if len(overall) else table
            shown = [name for name in _HEADLINES if (overall["metric"] == name).any()]
            shown = shown or list(overall["metric"].dropna().unique())
            panels = [_Panel(name, labels.metric(name), overall[overall["metric"] == name]) for name in shown]
        elif "parameter" in table:
            groups = table.groupby("parameter", sort=False)
            panels = [_Panel(str(key), labels.parameter(str(key)), rows) for key, rows in groups]
        else:
            panels = [_Panel("value", "Value", table)]
    else:
        panels = []
        for name in table.columns.difference(["job", *swept], sort=False):
            if _is_numeric(table[name]) and not name.endswith(("_low", "_high")):
                exact = dict.fromkeys(_FIGURES, table[name].astype(float))
                panels.append(_Panel(name, labels.column(name), table.assign(**exact)))
    return [panel for panel in panels if np.isfinite(panel.rows["value"]).any()][:_PANELS]


def _is_numeric(column: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column)


def _curves(panels: list[_Panel], key: str) -> Figure:
    figure, grid = style.figure(1, len(panels), squeeze=False)
    targets = []
    for axes, panel in zip(grid.flat, panels, strict=True):
        architecture_curves(axes, panel.rows, key, scales.suited(panel.rows[key]))
        targets += sla_lines(axes.yaxis, panel.slas)
        scales.metric_axis(axes.yaxis, panel.name, panel.rows[_FIGURES], panel.slas)
        axes.set(xlabel=labels.parameter(key, labels.unit_of(key)), ylabel=panel.label)
    style.architecture_legend(figure, extra=targets)
    return figure


def _by_job(panels: list[_Panel], jobs: pd.DataFrame, swept: list[str]) -> Figure:
    height = 0.2 + charts.rows_height(len(jobs), 0.26)
    figure, grid = style.figure(1, len(panels), height=height, squeeze=False, sharey=True)
    shifts = dict(zip(NAMES, (-0.24, 0.0, 0.24), strict=True))
    present: set[str] = set()
    targets = []
    for axes, panel in zip(grid.flat, panels, strict=True):
        rows = panel.rows[panel.rows["job"].isin(jobs["job"])]
        kinds = rows.get("architecture", pd.Series("", rows.index)).map(str)
        for kind, points in rows.groupby(kinds):
            heights = pd.Index(jobs["job"]).get_indexer(points["job"]) + shifts.get(kind, 0)
            charts.interval_points(axes, heights, points, kind)
        charts.stripe_rows(axes, len(jobs))
        present |= set(kinds)
        targets += sla_lines(axes.xaxis, panel.slas)
        scales.metric_axis(axes.xaxis, panel.name, rows[_FIGURES], panel.slas, most=6 - len(panels))
        axes.set_xlabel(panel.label)
        charts.name_rows(axes, [_job_name(job, swept) for job in jobs.to_dict("records")])
    keys = "\n".join(labels.literal(phrases.parameter(key), 24) for key in swept[:3])
    grid[0, 0].set_ylabel(f"{keys}, …" if len(swept) > 3 else keys)
    style.architecture_legend(figure, [name for name in NAMES if name in present], targets)
    return figure


def _job_name(job: dict[str, object], swept: list[str]) -> str:
    values = (job.get(key, "") for key in swept)
    words = [
        wording.tick(float(value)) if isinstance(value, Real) and not isinstance(value, bool) else str(value)
        for value in values
    ]
    return labels.literal(", ".join(words) or f"job {job['job']}", 34)


def _side_by_side(panels: list[_Panel], swept: list[str]) -> pd.DataFrame:
    """One row for each job and architecture, and one column for each metric."""
    keys = ["job", *swept, "architecture"]
    frame = panels[0].rows[keys]
    for panel in panels:
        column = panel.rows[["job", "architecture"]].assign(**{panel.name: estimates(panel.rows, panel.name)})
        frame = frame.merge(column, how="left", on=["job", "architecture"])
    return frame
