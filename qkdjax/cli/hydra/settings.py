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
from qkdjax.cli.yamlfile import verbatim
from qkdjax.core.errors import InputError
from qkdjax.core.merge import Change
from qkdjax.report import folder

# The keys that work, which `--cfg hydra` prints.
WORKING = ("mode", "searchpath", "run", "sweep", "sweeper", "launcher", "job", "output_subdir", "verbose")
_FOLDER_KEYS = {"run": {"dir"}, "sweep": {"dir", "subdir"}}


def check(hydra: dict[str, Any], usual: dict[str, Any]) -> list[str]:
    """Refuse what is not supported, and return warnings of what has no effect. `usual` holds the defaults."""
    for name in ("env_copy", "env_set"):
        if hydra["job"].get(name):
            raise unsupported(f"job.{name}")
    if hydra.get("callbacks"):
        raise unsupported("callbacks")
    idle = [name for name in ("hydra_logging", "help", "hydra_help") if hydra.get(name) != usual[name]]
    for group, known in _FOLDER_KEYS.items():
        idle += [f"{group}.{name}" for name in hydra[group] if name not in known]
    launcher = hydra.get("launcher")
    if isinstance(launcher, dict) and launcher.get("_target_") == usual["launcher"]["_target_"]:
        idle += [f"launcher.{name}" for name in launcher if name not in usual["launcher"]]
    return [f"hydra.{name} has no effect in qkdjax. Leave it out." for name in sorted(idle)]


def unsupported(name: str) -> InputError:
    return InputError(f"hydra.{name}: this is not supported. Do it in the shell, or in a launcher's setup.")


def for_job(hydra: dict[str, Any], changes: Sequence[Change], number: int | None) -> dict[str, Any]:
    """Return the settings with what Hydra's own runner would fill in for one job.

    `changes` are those of the study and the experiment. Only a job of a sweep has a `number`.
    """
    job = hydra["job"] | {"override_dirname": _override_dirname(hydra, changes)}
    output_dir = "${hydra.run.dir}"
    if number is not None:
        job |= {"num": number, "id": number}
        output_dir = "${hydra.sweep.dir}/${hydra.sweep.subdir}"
    return hydra | {
        "job": job,
        "runtime": hydra["runtime"] | {"output_dir": output_dir},
        "overrides": hydra["overrides"] | {"task": [verbatim(written(change)) for change in changes]},
    }


def kept(hydra: dict[str, Any], usual: dict[str, Any], changes: Sequence[Change]) -> dict[str, Any]:
    """Return what `applied` needs of the settings, as plain values that a sweep's `run.json` can hold."""
    stored = {name: hydra.get(name) for name in WORKING if name not in ("mode", "launcher")}
    stored["overrides"] = hydra.get("overrides")
    wants_logging = hydra.get("verbose") or hydra.get("job_logging") != usual["job_logging"]
    stored["job_logging"] = hydra.get("job_logging") if wants_logging else None
    stored["runtime"] = {name: hydra["runtime"][name] for name in ("cwd", "choices")}
    stored["changes"] = [[change.key, change.value, change.sign] for change in changes]
    return stored


@contextlib.contextmanager
def applied(
    stored: dict[str, Any] | None,
    job: Job,
    directory: Path,
    *,
    swept: dict[str, Any] | None = None,
    number: int | None = None,
) -> Iterator[None]:
    """Follow `output_subdir`, the logging keys and `job.chdir` of what `kept` gave, while a job runs.

    A sweep stores the changes of its first job only, so each job passes its own `swept` values.
    """
    if not stored:
        yield
        return
    swept = swept or {}
    changes = [Change(key, swept.get(key, value), sign) for key, value, sign in stored["changes"]]
    hydra = for_job({name: value for name, value in stored.items() if name != "changes"}, changes, number)
    hydra["runtime"]["output_dir"] = str(directory.absolute()).replace("${", "\\${")
    keys = {"experiment": job.experiment} | job.keys()

    def setting(name: str) -> Any:
        return resolve(hydra[name], lambda: keys | {"hydra": hydra}, f"hydra.{name}")

    subdir = setting("output_subdir")
    if subdir is not None:
        lines = [written(change) for change in changes]
        _write_yaml_files(directory / subdir, {"config": keys, "hydra": {"hydra": hydra}, "overrides": lines})
    with contextlib.ExitStack() as stack:
        if hydra["job"].get("chdir"):
            stack.enter_context(contextlib.chdir(directory))
        stack.enter_context(_logging(setting("job_logging"), setting("verbose")))
        yield


def _override_dirname(hydra: dict[str, Any], changes: Sequence[Change]) -> str:
    """Return the folder name that Hydra makes of a job's arguments, as `fiber=high,qkd=cv`."""
    style = hydra["job"]["config"]["override_dirname"]
    items = []
    for change in changes:
        if change.key in style["exclude_keys"]:
            continue
        if change.removes:
            items.append(f"~{change.key}")
        else:
            items.append(f"{change.sign}{change.key}={change.value}")
    return style["item_sep"].join(sorted(items)).replace("=", style["kv_sep"])


def _write_yaml_files(directory: Path, contents: dict[str, Any]) -> None:
    with folder.writable(directory):
        for name, content in contents.items():
            text = yaml.safe_dump(content, sort_keys=False, allow_unicode=True)
            (directory / f"{name}.yaml").write_text(text, encoding="utf-8")


@contextlib.contextmanager
def _logging(setup: dict[str, Any] | None, verbose: Any) -> Iterator[None]:
    """Log as `hydra.job_logging` and `hydra.verbose` say, and undo that afterwards for the next job."""
    root = logging.getLogger()
    names = _verbose_loggers(verbose)
    earlier_handlers = list(root.handlers)
    earlier_levels = {name: logging.getLogger(name).level for name in ("", *names)}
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
        for handler in set(root.handlers) - set(earlier_handlers):
            handler.close()
        root.handlers = earlier_handlers
        for name, level in earlier_levels.items():
            logging.getLogger(name).setLevel(level)


def _verbose_loggers(verbose: Any) -> list[str]:
    """Return the names of the loggers that `hydra.verbose` turns on. The root logger's name is empty."""
    if verbose is True:
        return [""]
    if isinstance(verbose, str):
        return [verbose]
    return verbose or []
