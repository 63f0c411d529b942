"""The page of a sweep: its jobs' main tables compared, and the jobs that failed.

The table `jobs` has a row for each job. The table `sweep` stacks the finished jobs' main tables, whose
columns depend on the experiment, so this page looks at them to decide what it can draw.
"""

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
from qkdjax.report.cells import ESTIMATE_COLUMNS, estimates
from qkdjax.report.plots.curves import architecture_curves
from qkdjax.report.plots.targets import sla_lines
from qkdjax.report.section import PageSection, PageTable, Plot

_HEADLINES = ("min_availability", "lcosec")
_MOST_JOBS = 40  # in the figure
_MOST_PANELS = 3
_MOST_NAMED_KEYS = 3  # beside the figure's rows
_MOST_UNFOLDED_JOBS = 12
_FEWEST_ON_CURVE = 3  # jobs
_OFFSETS = {"pqc": -0.24, "qkd": 0.0, "hybrid": 0.24}  # of each architecture's point, in rows


class _Panel(NamedTuple):
    """One quantity to compare between the jobs."""

    name: str  # of a metric, a parameter or a column
    label: str
    rows: pd.DataFrame  # with the quantity in `value`, `ci_low` and `ci_high`
    slas: Sequence[float] = ()


def sections(result: Result) -> Iterator[PageSection]:
    """Yield the comparison, the failed jobs if there are any, and the list of all jobs."""
    table = result.tables.get("sweep", pd.DataFrame())
    jobs = result.tables["jobs"]
    swept = [key for key in result.facts["swept"] if key in jobs]
    if table.empty:
        yield PageSection("Comparison", "No job finished with a table, so there is nothing to compare.")
    else:
        yield _comparison(table, jobs, swept, result.facts)

    headers = _headers(swept)
    has_rows = jobs["job"].isin(table.get("job", ()))
    failed = jobs[~has_rows & _has_reason(jobs)]
    if len(failed):
        text = f"{len(failed):,} of {len(jobs):,} jobs did not finish. The comparison leaves them out."
        reasons = failed[["job", *swept, "reason"]]
        listed = PageTable("Why they failed", reasons, "jobs", rows=50, headers=headers)
        yield PageSection("Failed jobs", text, tables=[listed])

    folded = len(jobs) > _MOST_UNFOLDED_JOBS
    listed = PageTable("All jobs", jobs.drop(columns="reason"), "jobs", 100, headers, folded=folded)
    yield PageSection("Jobs", "A finished job's folder holds its own tables and report.", tables=[listed])


def _headers(swept: list[str]) -> dict[str, str]:
    return {key: phrases.parameter(key) for key in swept}


def _has_reason(jobs: pd.DataFrame) -> pd.Series:
    return jobs["reason"].map(lambda reason: isinstance(reason, str) and reason != "").astype(bool)


def _comparison(
    table: pd.DataFrame, jobs: pd.DataFrame, swept: list[str], facts: dict[str, Any]
) -> PageSection:
    """Return the section that draws and lists the finished jobs' results."""
    has_designs = "slas" in jobs  # only jobs that optimize a design report on its SLAs there
    if has_designs and "design" in table and "design" not in swept:
        table = table[table["design"] == "optimized"].drop(columns="design")

    panels = _panels(table, swept, facts.get("sla_levels", []))
    plots = []
    if panels:
        plots.append(_plot(panels, table, swept))
        if _has_one_row_each(panels) and all(panel.name in _HEADLINES for panel in panels):
            table = _side_by_side(panels, swept)

    text = f"Each job ran {facts['experiment']}."
    if swept:
        varied = wording.listing([phrases.keyed(key) for key in swept])
        text = f"Each job ran {facts['experiment']} with its own value of {varied}."
    faulty = _jobs_that_fail_key_check(jobs)
    if faulty:
        noun = "job" if len(faulty) == 1 else "jobs"
        text += f" The key network fails its check in {noun} {some(faulty)}."
        table = table.join(jobs.set_index("job")["key_check"], on="job")
    if has_designs:
        text += " The figures are those of each job's optimized design."
        table = table.join(jobs.set_index("job")["slas"], on="job")
    listed = PageTable("The results", table, "sweep", rows=60, headers=_headers(swept))
    return PageSection("Comparison", text, plots, [listed])


def _jobs_that_fail_key_check(jobs: pd.DataFrame) -> list[int]:
    if "key_check" not in jobs:
        return []
    return jobs["job"][jobs["key_check"] == "failed"].tolist()


def _panels(table: pd.DataFrame, swept: list[str], slas: Sequence[float]) -> list[_Panel]:
    """Choose what to draw: the column `value` if it is numeric, and otherwise the numeric columns."""
    if "value" in table and _is_numeric(table["value"]):
        candidates = _value_panels(table)
    else:
        candidates = _column_panels(table, swept)
    panels = []
    for panel in candidates:
        if panel.name == "min_availability":
            panel = panel._replace(slas=slas)
        if np.isfinite(panel.rows["value"]).any():
            panels.append(panel)
    return panels[:_MOST_PANELS]


def _value_panels(table: pd.DataFrame) -> list[_Panel]:
    """Return panels of the column `value`: one for each metric or each parameter, or else a single one."""
    # A value without an interval is its own two ends.
    figures = {column: table.get(column, table["value"]).astype(float) for column in ESTIMATE_COLUMNS}
    table = table.assign(**figures)
    if "metric" in table:
        return _metric_panels(table)
    if "parameter" in table:
        groups = table.groupby("parameter", sort=False)
        return [_Panel(str(key), labels.parameter(str(key)), rows) for key, rows in groups]
    return [_Panel("value", "Value", table)]


def _metric_panels(table: pd.DataFrame) -> list[_Panel]:
    """Return a panel for each metric, keeping to the class `all` and to the headlines where there are any."""
    if "class" in table and (table["class"] == "all").any():
        table = table[table["class"] == "all"]
    metrics = [name for name in _HEADLINES if (table["metric"] == name).any()]
    if not metrics:
        metrics = list(table["metric"].dropna().unique())
    return [_Panel(name, labels.metric(name), table[table["metric"] == name]) for name in metrics]


def _column_panels(table: pd.DataFrame, swept: list[str]) -> list[_Panel]:
    """Return a panel, without intervals, for each numeric column that holds a job's own figures."""
    panels = []
    for name in table.columns.difference(["job", *swept], sort=False):
        if _is_numeric(table[name]) and not name.endswith(("_low", "_high")):
            values = table[name].astype(float)
            rows = table.assign(value=values, ci_low=values, ci_high=values)
            panels.append(_Panel(name, labels.column(name), rows))
    return panels


def _is_numeric(column: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column)


def _has_one_row_each(panels: list[_Panel]) -> bool:
    """Tell whether every panel has at most one row for each job and architecture."""
    return all(
        "architecture" in panel.rows and not panel.rows.duplicated(["job", "architecture"]).any()
        for panel in panels
    )


def _plot(panels: list[_Panel], table: pd.DataFrame, swept: list[str]) -> Plot:
    """Draw curves if the sweep runs along one numeric key, and otherwise a row for each job."""
    job_count = table["job"].nunique()
    one_row_each = _has_one_row_each(panels)
    is_along_a_number = len(swept) == 1 and _is_numeric(table[swept[0]])
    if is_along_a_number and one_row_each and job_count >= _FEWEST_ON_CURVE:
        return Plot("sweep", "The jobs compared, with 95% bands.", _curves(panels, swept[0]))

    caption = "The jobs compared, with 95% intervals where there are any."
    if not one_row_each and len(panels[0].rows) > job_count:
        caption += " A job has one mark for each row of its table."
    if job_count > _MOST_JOBS:
        caption += f" The first {_MOST_JOBS} of {job_count:,} jobs."
    drawn_jobs = table.drop_duplicates("job").head(_MOST_JOBS)
    return Plot("sweep", caption, _by_job(panels, drawn_jobs, swept))


def _curves(panels: list[_Panel], key: str) -> Figure:
    """Draw each panel as a curve for each architecture along the swept key."""
    figure, grid = style.figure(1, len(panels), squeeze=False)
    targets = []
    for axes, panel in zip(grid.flat, panels, strict=True):
        architecture_curves(axes, panel.rows, key, scales.suited(panel.rows[key]))
        targets += sla_lines(axes.yaxis, panel.slas)
        scales.metric_axis(axes.yaxis, panel.name, panel.rows[ESTIMATE_COLUMNS], panel.slas)
        axes.set(xlabel=labels.parameter(key, labels.unit_of(key)), ylabel=panel.label)
    style.architecture_legend(figure, extra=targets)
    return figure


def _by_job(panels: list[_Panel], jobs: pd.DataFrame, swept: list[str]) -> Figure:
    """Draw each panel with a row for each of `jobs`, named by its values of the swept keys."""
    height = 0.2 + charts.rows_height(len(jobs), 0.26)
    figure, grid = style.figure(1, len(panels), height=height, squeeze=False, sharey=True)
    job_numbers = pd.Index(jobs["job"])
    job_names = [_job_name(job, swept) for job in jobs.to_dict("records")]
    most_ticks = 6 - len(panels)  # more panels are narrower
    present: set[str] = set()
    targets = []
    for axes, panel in zip(grid.flat, panels, strict=True):
        rows = panel.rows[panel.rows["job"].isin(job_numbers)]
        # The rows of a table without architectures form one series, with an empty name.
        architectures = rows.get("architecture", pd.Series("", rows.index)).map(str)
        for architecture, points in rows.groupby(architectures):
            heights = job_numbers.get_indexer(points["job"]) + _OFFSETS.get(architecture, 0)
            charts.interval_points(axes, heights, points, architecture)
        present |= set(architectures)
        charts.stripe_rows(axes, len(jobs))
        targets += sla_lines(axes.xaxis, panel.slas)
        scales.metric_axis(axes.xaxis, panel.name, rows[ESTIMATE_COLUMNS], panel.slas, most=most_ticks)
        axes.set_xlabel(panel.label)
        charts.name_rows(axes, job_names)
    grid[0, 0].set_ylabel(_swept_label(swept))
    style.architecture_legend(figure, [name for name in NAMES if name in present], targets)
    return figure


def _swept_label(swept: list[str]) -> str:
    label = "\n".join(labels.literal(phrases.parameter(key), 24) for key in swept[:_MOST_NAMED_KEYS])
    if len(swept) > _MOST_NAMED_KEYS:
        label += ", …"
    return label


def _job_name(job: dict[str, object], swept: list[str]) -> str:
    """Name a job by its values of the swept keys, or else by its number."""
    words = []
    for key in swept:
        value = job.get(key, "")
        if isinstance(value, Real) and not isinstance(value, bool):
            words.append(wording.tick(float(value)))
        else:
            words.append(str(value))
    return labels.literal(", ".join(words) or f"job {job['job']}", 34)


def _side_by_side(panels: list[_Panel], swept: list[str]) -> pd.DataFrame:
    """Return a row for each job and architecture, with a column for each panel's metric."""
    frame = panels[0].rows[["job", *swept, "architecture"]]
    for panel in panels:
        column = panel.rows[["job", "architecture"]].copy()
        column[panel.name] = estimates(panel.rows, panel.name)
        frame = frame.merge(column, how="left", on=["job", "architecture"])
    return frame
