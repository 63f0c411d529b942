"""Combine the folders of a sweep's jobs into one result: the tables `sweep` and `jobs`, and the findings."""

from __future__ import annotations

import dataclasses
import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qkdjax.cli.sweep_plan import JobEntry, job_record
from qkdjax.cli.usage import reason
from qkdjax.core.errors import InputError, some
from qkdjax.core.result import Result
from qkdjax.estimation import keycheck
from qkdjax.report import folder
from qkdjax.report.settings import critical_targets

if TYPE_CHECKING:  # the functions import it themselves, since a mistyped key should not wait for it
    import pandas as pd

_NO_RESULT = "It left no result: another process has its folder, or the folder cannot be written."


@dataclasses.dataclass
class _Outcome:
    """What the sweep keeps of one job. All the results together might not fit in memory."""

    failure: str = ""  # why it failed; empty if it finished
    table: pd.DataFrame | None = None  # its first table
    key_check: str = ""  # `passed` or `failed`; empty if it made no check of the key network
    slas: str = ""  # the status of a design or a plan
    sla_levels: list[float] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)


def combined(jobs: list[JobEntry], directory: Path, died: dict[int, str]) -> Result:
    """Return the result of the sweep in `directory`. `died` says why the processes of some jobs ended."""
    outcomes = [_outcome(entry, directory, died.get(number, _NO_RESULT)) for number, entry in enumerate(jobs)]
    swept_keys = list(jobs[0]["swept"])
    experiment = next(entry["experiment"] for entry in jobs if "experiment" in entry)
    listed = _jobs_table(jobs, outcomes, swept_keys)
    tables = {"sweep": _sweep_table(listed[[*swept_keys, "job"]], outcomes), "jobs": listed}
    findings = [*_findings(outcomes, experiment), *_unmet_slas(outcomes)]
    facts: dict[str, Any] = {"swept": swept_keys, "experiment": experiment}
    sla_levels: set[float] = set()
    for outcome in outcomes:
        sla_levels.update(outcome.sla_levels)
    if sla_levels:
        facts["sla_levels"] = sorted(sla_levels)
    return Result("sweep", tables, findings, _warnings(jobs, outcomes), facts)


def job_label(number: int, entry: JobEntry) -> str:
    """Return a job's number with its swept values, as in `3 (fiber=high)`."""
    values = ", ".join(f"{key}={_cell(value)}" for key, value in entry["swept"].items())
    return f"{number} ({values})" if values else str(number)


def _outcome(entry: JobEntry, directory: Path, unexplained: str) -> _Outcome:
    """Read a job's folder. `unexplained` is the failure of a job that neither finished nor says why."""
    if "reason" in entry:
        return _Outcome(failure=entry["reason"])
    record = job_record(directory, entry)
    if record.get("status") != "finished":
        return _Outcome(failure=record.get("reason") or unexplained)
    try:
        result = folder.load(directory / entry["folder"])
    except InputError as error:
        return _Outcome(failure=reason(error))
    table = next(iter(result.tables.values()))
    outcome = _Outcome(table=table, warnings=list(result.warnings))
    if "metric" in table:
        outcome.sla_levels = critical_targets(result.config)
    if "key_network" in result.facts:
        outcome.key_check = "failed" if keycheck.failed(result) else "passed"
    if "designs" in result.tables:
        outcome.slas = result.facts["status"]
    return outcome


def _cell(value: Any) -> Any:
    """Return a swept value as a table holds it: a text or a number as it is, and anything else as JSON."""
    is_nan = isinstance(value, float) and math.isnan(value)
    if isinstance(value, str | int | float) and not is_nan:
        return value
    return json.dumps(value, ensure_ascii=False, separators=(",", ":"))


def _jobs_table(jobs: list[JobEntry], outcomes: list[_Outcome], swept_keys: list[str]) -> pd.DataFrame:
    import pandas as pd

    rows = []
    for number, (entry, outcome) in enumerate(zip(jobs, outcomes, strict=True)):
        swept = [_cell(value) for value in entry["swept"].values()]
        status = "failed" if outcome.failure else "finished"
        rows.append((number, *swept, status, outcome.failure, entry["folder"], outcome.key_check))
    table = pd.DataFrame(rows, columns=["job", *swept_keys, "status", "reason", "folder", "key_check"])
    if any(outcome.slas for outcome in outcomes):
        table["slas"] = [outcome.slas for outcome in outcomes]
    return table


def _sweep_table(labels: pd.DataFrame, outcomes: list[_Outcome]) -> pd.DataFrame:
    """Stack the first tables of the finished jobs, and put the job's row of `labels` before each row."""
    import pandas as pd

    tables = []
    job_of_row: list[int] = []
    for number, outcome in enumerate(outcomes):
        if outcome.table is not None:
            tables.append(outcome.table)
            job_of_row += [number] * len(outcome.table)
    row_labels = labels.loc[job_of_row]
    if not tables:
        return row_labels
    stacked = pd.concat(tables, ignore_index=True)
    # A grid may have a swept key as an axis, too.
    stacked = stacked.rename(columns={key: f"{key} (in job)" for key in labels})
    return pd.concat([row_labels.reset_index(drop=True), stacked], axis=1)


def _findings(outcomes: list[_Outcome], experiment: str) -> list[str]:
    """Say how many jobs finished, and which of them fail the check of the key network."""
    count = sum(not outcome.failure for outcome in outcomes)
    finished = f"{count:,} of {len(outcomes):,} {experiment} jobs finished"
    faulty = [number for number, outcome in enumerate(outcomes) if outcome.key_check == "failed"]
    if not faulty:
        return [f"{finished}."]
    return [
        f"{finished}; but the key network fails its check in {_named_jobs(faulty)}.",
        "Mend the key network first: the findings of each such job give the remedy.",
    ]


def _unmet_slas(outcomes: list[_Outcome]) -> list[str]:
    """Name the jobs whose design does not meet every SLA, since the cheapest may well be among them."""
    unmet = []
    for number, outcome in enumerate(outcomes):
        if outcome.slas and outcome.slas != "met":
            unmet.append(f"{number} ({outcome.slas})")
    if not unmet:
        return []
    return [f"Not every SLA is met in {_named_jobs(unmet)}, so do not choose by cost alone."]


def _warnings(jobs: list[JobEntry], outcomes: list[_Outcome]) -> list[str]:
    """State each failure and each warning once, with the jobs that had it."""
    failed: dict[str, list[int]] = {}
    warned: dict[str, list[int]] = {}
    for number, outcome in enumerate(outcomes):
        if outcome.failure:
            failed.setdefault(outcome.failure, []).append(number)
        for warning in outcome.warnings:
            warned.setdefault(warning, []).append(number)
    warnings = []
    for failure, numbers in failed.items():
        if len(numbers) > 1:
            warnings.append(f"Jobs {some(numbers)} failed: {failure}")
        else:
            warnings.append(f"Job {job_label(numbers[0], jobs[numbers[0]])} failed: {failure}")
    for warning, numbers in warned.items():
        warnings.append(f"In {_named_jobs(numbers)}: {warning}")
    return warnings


def _named_jobs(names: list[Any]) -> str:
    noun = "jobs" if len(names) > 1 else "job"
    return f"{noun} {some(names)}"
