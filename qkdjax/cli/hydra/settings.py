"""Hydra's own keys, under `hydra.`: each one works, is refused, or gets a warning that it has no effect."""

import contextlib
import logging.config
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import yaml

from qkdjax.cli.hydra.interpolate import resolve
from qkdjax.cli.hydra.overrides import written
from qkdjax.cli.job import Job
from qkdjax.cli.layers import Change
from qkdjax.cli.yamlfile import verbatim
from qkdjax.core.errors import InputError
from qkdjax.report import folder

WORKING = ("mode", "searchpath", "run", "sweep", "sweeper", "launcher", "job", "output_subdir", "verbose")
_FOLDER_KEYS = {"run": {"dir"}, "sweep": {"dir", "subdir"}}


def check(hydra: dict[str, Any], usual: dict[str, Any]) -> list[str]:
    """Refuse what is not supported, and warn of what has no effect. `usual` holds Hydra's defaults."""
    refused = {"job.env_copy": hydra["job"].get("env_copy"), "job.env_set": hydra["job"].get("env_set")}
    for name, used in (refused | {"callbacks": hydra.get("callbacks")}).items():
        if used:
            raise unsupported(name)
    idle = [name for name in ("hydra_logging", "help", "hydra_help") if hydra.get(name) != usual[name]]
    idle += [f"{group}.{name}" for group, keys in _FOLDER_KEYS.items() for name in hydra[group].keys() - keys]
    launcher = hydra.get("launcher")
    if isinstance(launcher, dict) and launcher.get("_target_") == usual["launcher"]["_target_"]:
        idle += [f"launcher.{name}" for name in launcher.keys() - usual["launcher"].keys()]
    return [f"hydra.{name} has no effect in qkdjax. Leave it out." for name in sorted(idle)]


def unsupported(name: str) -> InputError:
    return InputError(f"hydra.{name}: this is not supported. Do it in the shell, or in a launcher's setup.")


def for_job(hydra: dict[str, Any], changes: Sequence[Change], number: int | None) -> dict[str, Any]:
    """With what Hydra fills in for each job. `changes` are the study's, and only a sweep has a `number`."""
    style = hydra["job"]["config"]["override_dirname"]
    named = sorted(
        f"~{change.key}" if change.sign == "~" else f"{change.sign}{change.key}={change.value}"
        for change in changes
        if change.key not in style["exclude_keys"]
    )
    job = hydra["job"] | {"override_dirname": style["item_sep"].join(named).replace("=", style["kv_sep"])}
    place = "${hydra.run.dir}"
    if number is not None:
        job, place = job | {"num": number, "id": number}, "${hydra.sweep.dir}/${hydra.sweep.subdir}"
    return hydra | {
        "job": job,
        "runtime": hydra["runtime"] | {"output_dir": place},
        "overrides": hydra["overrides"] | {"task": [verbatim(written(change)) for change in changes]},
    }


def kept(hydra: dict[str, Any], usual: dict[str, Any], changes: Sequence[Change]) -> dict[str, Any]:
    """What jobs need of the settings, as plain values for a sweep's `run.json`."""
    logged = hydra.get("verbose") or hydra.get("job_logging") != usual["job_logging"]
    return {name: hydra.get(name) for name in (*WORKING, "overrides") if name not in ("mode", "launcher")} | {
        "job_logging": hydra.get("job_logging") if logged else None,
        "runtime": {name: hydra["runtime"][name] for name in ("cwd", "choices")},
        "changes": [[change.key, change.value, change.sign] for change in changes],
    }


@contextlib.contextmanager
def applied(
    stored: dict[str, Any] | None,
    job: Job,
    directory: Path,
    *,
    swept: dict[str, Any] | None = None,
    number: int | None = None,
) -> Iterator[None]:
    """Follow `output_subdir`, the logging keys and `job.chdir` of what `kept` gave, while a job runs."""
    if not stored:
        yield
        return
    changes = [Change(key, (swept or {}).get(key, value), sign) for key, value, sign in stored["changes"]]
    hydra = for_job({name: stored[name] for name in stored if name != "changes"}, changes, number)
    hydra["runtime"]["output_dir"] = str(directory.absolute()).replace("${", "\\${")
    keys = {"experiment": job.experiment} | job.keys()

    def setting(name: str) -> Any:
        return resolve(hydra[name], lambda: keys | {"hydra": hydra}, f"hydra.{name}")

    if (subdir := setting("output_subdir")) is not None:
        files = {"config": keys, "hydra": {"hydra": hydra}, "overrides": list(map(written, changes))}
        with folder.writable(place := directory / subdir):
            for name, content in files.items():
                text = yaml.safe_dump(content, sort_keys=False, allow_unicode=True)
                (place / f"{name}.yaml").write_text(text, encoding="utf-8")
    with contextlib.ExitStack() as stack:
        if hydra["job"].get("chdir"):
            stack.enter_context(contextlib.chdir(directory))
        stack.enter_context(_logging(setting("job_logging"), setting("verbose")))
        yield


@contextlib.contextmanager
def _logging(setup: dict[str, Any] | None, verbose: Any) -> Iterator[None]:
    root = logging.getLogger()
    names = [""] if verbose is True else [verbose] if isinstance(verbose, str) else verbose or []
    handlers, levels = list(root.handlers), {name: logging.getLogger(name).level for name in ("", *names)}
    try:
        if setup and setup.get("root") is not None:
            try:
                logging.config.dictConfig(setup)
            except (ValueError, TypeError, AttributeError, ImportError) as error:
                raise InputError(f"hydra.job_logging: {error}. Correct that entry.") from None
        for name in names:
            logging.getLogger(name).setLevel(logging.DEBUG)
        yield
    finally:
        for handler in set(root.handlers) - set(handlers):
            handler.close()
        root.handlers = handlers
        for name, level in levels.items():
            logging.getLogger(name).setLevel(level)
