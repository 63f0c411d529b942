"""A result's answer, as tables that fit a terminal. Each experiment gives its own; a sweep's is made here."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from qkdjax.core import wording
from qkdjax.core.result import Result
from qkdjax.studies.registry import EXPERIMENTS

if TYPE_CHECKING:
    import pandas as pd

    from qkdjax.studies.answers import Answer, Headlines

_MOST_JOBS = 60


def answers(result: Result) -> Iterator[Answer]:
    """Yield the tables that answer `result`. There are none if its findings say it all."""
    if result.experiment == "sweep":
        yield from _sweep_answers(result)
    elif result.experiment in EXPERIMENTS:
        yield from EXPERIMENTS[result.experiment].answers(result)


def _sweep_answers(result: Result) -> Iterator[Answer]:
    """Yield a table for each title among the jobs' headlines, with a line for each job."""
    from qkdjax.studies.answers import Answer, partial_title  # bad input should not wait for pandas

    jobs = result.tables["jobs"]
    swept = result.facts["swept"]
    shown = jobs.head(_MOST_JOBS)
    by_job = _headlines_by_job(result, shown)
    for title, columns in _columns_by_title(by_job).items():
        lines = []
        for job in shown.to_dict("records"):
            cells = by_job.get(job["job"], {}).get(title, {"status": job["status"]})
            absent = "failed" if job["status"] == "failed" else wording.MISSING
            line = [str(job["job"])]
            line += [_swept_cell(job[key]) for key in swept]
            line += [cells.get(column, absent) for column in columns]
            lines.append(line)
        heading = partial_title(title, len(shown), len(jobs), "jobs", "sweep")
        yield Answer(heading, ["job", *swept, *columns], lines, left=range(1 + len(swept)))


def _headlines_by_job(result: Result, jobs: pd.DataFrame) -> dict[Any, Headlines]:
    """Return the headlines of those of `jobs` that have finished, by job number."""
    experiment = EXPERIMENTS.get(result.facts["experiment"])
    if experiment is None:
        return {}
    table = result.tables["sweep"]
    by_job = {}
    for number, rows in table[table["job"].isin(jobs["job"])].groupby("job"):
        headlines = experiment.headlines(rows)
        if "slas" in jobs:  # a design's figures mislead without its verdict
            verdict = {"SLAs": jobs["slas"][number]}
            headlines = {title: verdict | cells for title, cells in headlines.items()}
        by_job[number] = headlines
    return by_job


def _columns_by_title(by_job: dict[Any, Headlines]) -> dict[str, list[str]]:
    """Return the columns that any job has in each table. Without headlines, one table lists the status."""
    tables: Headlines = {}
    for headlines in by_job.values():
        for title, cells in headlines.items():
            tables.setdefault(title, {}).update(cells)
    if not tables:
        return {"The jobs": ["status"]}
    return {title: list(cells) for title, cells in tables.items()}


def _swept_cell(value: Any) -> str:
    return wording.tick(value) if isinstance(value, float) else str(value)
