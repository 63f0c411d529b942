"""Run, sweep, print the config, resume, repeat and redraw. Each command returns whether it succeeded.

`arguments` are always those that `main` has parsed, and `hydra` holds Hydra's own settings as plain values.
"""

import functools
from argparse import Namespace
from pathlib import Path
from typing import Any

import yaml

from qkdjax.cli import inputs, lock, machine, runner, show, sweep, sweep_plan
from qkdjax.cli.hydra import launch, overrides, settings
from qkdjax.cli.hydra.compose import Composed, Composer
from qkdjax.cli.job import Job
from qkdjax.cli.sweep_plan import SweepPlan
from qkdjax.core import shell
from qkdjax.core.errors import InputError, suggest
from qkdjax.core.merge import Change
from qkdjax.core.result import Result
from qkdjax.report import folder
from qkdjax.studies.registry import EXPERIMENTS

# The beginnings of the keys that say how a sweep's jobs are started, and change no result.
_LAUNCH_KEYS = ("hydra/launcher", "hydra.launcher.", "hydra.sweeper.max_batch_size")


def run(arguments: Namespace) -> bool:
    """Carry out the command that the arguments ask for."""
    if arguments.redraw is not None:
        return _redraw(arguments)
    composer = Composer(arguments.config_dir, arguments.config_name)
    parsed = overrides.parse(arguments.overrides, composer.loader, sweep=True)
    if arguments.resume is not None:
        return _resume(composer, arguments)
    if arguments.repeat is not None:
        return _repeat(composer, arguments)
    hydra = composer.hydra(overrides.fixed(parsed))
    _check_hydra(composer, hydra, arguments)
    if arguments.cfg and any(argument.swept for argument in parsed):
        raise InputError("--cfg: this prints the config of one job. Give each key one value.")
    # A YAML file may turn the sweep on and list its values, as anywhere in Hydra.
    is_sweep = arguments.multirun or str(hydra["mode"]).endswith("MULTIRUN")
    if is_sweep and not arguments.cfg:
        return _new_sweep(composer, hydra, parsed, arguments)
    composed = composer.compose(_changes(composer, arguments))
    return _single(composed, composer.notes, arguments)


def _check_hydra(composer: Composer, hydra: dict[str, Any], arguments: Namespace) -> None:
    """Refuse those of Hydra's keys that are not supported, and warn of those without effect."""
    warnings = settings.check(hydra, composer.usual)
    if arguments.cfg:  # its output is a YAML file, which a warning would spoil
        return
    for warning in warnings:
        show.warn(warning)


def _changes(composer: Composer, arguments: Namespace) -> list[Change]:
    """Return the changes that the arguments make, and refuse one that lists several values."""
    return overrides.fixed(overrides.parse(arguments.overrides, composer.loader, sweep=False))


def _single(composed: Composed, notes: list[str], arguments: Namespace) -> bool:
    """Run one job or, with `--cfg`, print its config."""
    if arguments.cfg:
        shown = _part(_shown_config(composed, arguments), arguments.package)
        print(yaml.safe_dump(shown, sort_keys=False, allow_unicode=True), end="")
        return True
    names_launcher = any(line.lstrip("+").startswith("hydra/launcher") for line in arguments.overrides)
    if names_launcher and launch.kind(composed.hydra["launcher"]) != "serial":
        raise InputError("hydra/launcher: a launcher only runs sweeps. Add -m, even for one job.")
    composed.job.resolved()  # a bad value need not wait for the experiment's imports
    machine.configure()
    printer = show.Printer()
    result, directory = runner.run(
        composed.job,
        Path(composed.folder("run.dir")).expanduser(),
        arguments.argv,
        notes=notes,
        fresh=composed.dated("run"),
        within=functools.partial(settings.applied, composed.kept),
        printer=printer,
    )
    printer.summary(result)
    _draw(result, directory, arguments)
    return True


def _shown_config(composed: Composed, arguments: Namespace) -> dict[str, Any]:
    """Return the keys that `--cfg job`, `--cfg hydra` or `--cfg all` prints."""
    shown: dict[str, Any] = {}
    if arguments.cfg in ("job", "all"):
        shown["experiment"] = composed.job.experiment
        shown.update(composed.job.resolved().keys())
    if arguments.cfg in ("hydra", "all"):
        hydra = {name: composed.hydra.get(name) for name in settings.WORKING}
        hydra["mode"] = getattr(hydra["mode"], "name", hydra["mode"])  # YAML cannot write an enum
        shown["hydra"] = composed.resolved(hydra, "hydra") if arguments.resolve else hydra
    return shown


def _part(shown: Any, package: str | None) -> Any:
    """Return the part of a config that `--package` names by its dotted key."""
    if package is None or package == "_global_":
        return shown
    for name in package.split("."):
        known = shown if isinstance(shown, dict) else {}
        if name not in known:
            raise InputError(f"--package: the config has no {package}. {suggest(name, known)}")
        shown = known[name]
    return shown


def _new_sweep(
    composer: Composer, hydra: dict[str, Any], parsed: list[overrides.Argument], arguments: Namespace
) -> bool:
    """Plan and run a sweep over the arguments, and over the keys in `hydra.sweeper.params` that they omit."""
    if not str(hydra["sweeper"].get("_target_")).endswith(".BasicSweeper"):
        raise InputError(
            "hydra/sweeper: only the basic sweeper is supported. To search, use +experiment=optimize."
        )
    launch.kind(hydra["launcher"])  # refuses an unknown launcher before a folder is made
    params = hydra["sweeper"].get("params") or {}
    lines = [f"{key}={values}" for key, values in params.items()]
    given = {argument.key for argument in parsed}
    listed = overrides.parse(lines, composer.loader, sweep=True)
    from_files = [argument for argument in listed if argument.key not in given]
    plan, first = sweep_plan.planned(composer, from_files + parsed)
    return _run_sweep(plan, _sweep_folder(first), hydra["launcher"], first.kept, arguments)


def _sweep_folder(composed: Composed) -> Path:
    directory = Path(composed.folder("sweep.dir")).expanduser()
    return lock.fresh(directory) if composed.dated("sweep") else directory


def _run_sweep(
    plan: SweepPlan, directory: Path, launcher: dict[str, Any], hydra: dict[str, Any], arguments: Namespace
) -> bool:
    result = sweep.run(plan, directory, launcher, hydra=hydra, command=arguments.argv, draw=arguments.draw)
    show.summary(result)
    _draw(result, directory, arguments)
    failed = sweep.failures(result)
    refused = sum("reason" in entry for entry in plan.jobs)  # a job with a bad key stays bad
    if failed > refused:
        show.say(f"To try the failed jobs again: {shell.command('--resume', directory)}", whole=True)
    return not failed


def _resume(composer: Composer, arguments: Namespace) -> bool:
    """Finish a run or a sweep in its own folder."""
    directory = Path(arguments.resume).expanduser()
    record = folder.read_record(directory)
    changes = _changes(composer, arguments)
    _refuse_foreign_folder("--resume", directory, record)
    _refuse_other_keys("--resume", directory, changes, _LAUNCH_KEYS, arguments)
    if record["status"] == "finished":
        show.say(f"{directory} is already finished.", whole=True)
        return True
    if record["experiment"] == "sweep":
        return _sweep_again(composer, record, directory, changes, arguments)
    job, notes = inputs.restored(Job.stored_in(record), record["inputs"], directory, originals=True)
    for change in changes:
        show.warn(f"{change.key} has no effect, since {directory} is no sweep. Leave it out.")
    machine.configure()
    printer = show.Printer()
    result, _ = runner.run(
        job, directory, record.get("command", arguments.argv), notes=notes, printer=printer
    )
    printer.summary(result)
    _draw(result, directory, arguments)
    return True


def _repeat(composer: Composer, arguments: Namespace) -> bool:
    """Run a folder's config again in a new folder, on its copies of the inputs."""
    directory = Path(arguments.repeat).expanduser()
    record = folder.read_record(directory)
    changes = _changes(composer, arguments)
    _refuse_foreign_folder("--repeat", directory, record)
    if record["experiment"] == "sweep":
        _refuse_other_keys("--repeat", directory, changes, (*_LAUNCH_KEYS, "hydra.sweep.dir"), arguments)
        return _sweep_again(composer, record, directory, changes, arguments)
    job, _ = inputs.restored(Job.stored_in(record), record["inputs"], directory, originals=False)
    changes = [Change("experiment", job.experiment), *changes]
    _check_hydra(composer, composer.hydra(changes), arguments)
    composed = composer.compose(changes, base=job.keys())
    return _single(composed, composer.notes, arguments)


def _refuse_foreign_folder(flag: str, directory: Path, record: dict[str, Any]) -> None:
    is_known = record["experiment"] == "sweep" or record["experiment"] in EXPERIMENTS
    if "inputs" not in record or not is_known:
        raise InputError(
            f"{flag}: {directory} was not made by the command line. Run Study(result.config) instead."
        )


def _refuse_other_keys(
    flag: str, directory: Path, changes: list[Change], allowed: tuple[str, ...], arguments: Namespace
) -> None:
    """Refuse `--cfg` and all but the `allowed` keys, for a command that keeps the folder's config."""
    for change in changes:
        if not change.key.startswith(allowed):
            raise InputError(
                f"{change.key}: {flag} keeps this folder's keys. To change them, start a new run."
            )
    if arguments.cfg:
        raise InputError(f"--cfg: the config of {directory} is in its run.json. Leave the flag out.")


def _sweep_again(
    composer: Composer, record: dict[str, Any], directory: Path, changes: list[Change], arguments: Namespace
) -> bool:
    """Resume or repeat the sweep in `directory`, whose `run.json` holds `record`."""
    resuming = arguments.resume is not None
    plan = SweepPlan(record["jobs"], record["inputs"], record["notes"])
    names_launcher = any(change.key == "hydra/launcher" for change in changes)
    # Unless a launcher is named, its keys are meant for the saved one, of which Hydra knows nothing.
    for_saved = []
    if not names_launcher:
        for_saved = [change for change in changes if change.key.startswith("hydra.launcher.")]
    composed = composer.compose([change for change in changes if change not in for_saved])
    if for_saved:
        launcher = launch.changed(record["launcher"], for_saved)
    elif resuming and not names_launcher:
        launcher = record["launcher"]
    else:
        launcher = composed.hydra["launcher"]
    hydra = record.get("hydra") or composed.kept
    if any(change.key.startswith("hydra.sweeper.") for change in changes):
        hydra = hydra | {"sweeper": composed.kept["sweeper"]}
    if not resuming:
        plan = sweep_plan.relocated(plan, directory)
        directory = _sweep_folder(composed)
    return _run_sweep(plan, directory, launcher, hydra, arguments)


def _redraw(arguments: Namespace) -> bool:
    """Draw the figures and the page of a finished folder again."""
    if arguments.overrides:
        raise InputError(f"{arguments.overrides[0]}: --redraw takes no keys. Use --repeat to change them.")
    from qkdjax.report import page  # Matplotlib is slow to import

    directory = Path(arguments.redraw).expanduser()
    result = folder.load(directory)
    show.files(directory, [], page.draw(result, directory))
    return True


def _draw(result: Result, directory: Path, arguments: Namespace) -> None:
    """Draw the report of a saved result, and list its files."""
    drawn: list[Path] = []
    trouble = None
    if arguments.draw:
        try:
            drawn, trouble = runner.draw(result, directory)
        except KeyboardInterrupt:
            redraw = shell.command("--redraw", directory)
            raise KeyboardInterrupt(f"The tables are saved. To draw: {redraw}") from None
    show.files(directory, [*folder.file_names(result.tables, result.files), folder.RECORD], drawn)
    if trouble:
        show.warn(trouble)
