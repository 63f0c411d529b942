"""Run, sweep, print the config, resume, repeat and redraw. Each command returns whether it succeeded."""

import functools
from argparse import Namespace
from pathlib import Path
from typing import Any

import yaml

from qkdjax.cli import inputs, lock, machine, runner, show, sweep
from qkdjax.cli.hydra import launch, overrides, settings
from qkdjax.cli.hydra.compose import Composed, Composer
from qkdjax.cli.job import Job
from qkdjax.cli.layers import Change
from qkdjax.cli.sweep import SweepPlan
from qkdjax.core.errors import InputError, suggest
from qkdjax.core.result import Result
from qkdjax.report import folder
from qkdjax.studies.registry import EXPERIMENTS


def run(arguments: Namespace) -> bool:
    if arguments.redraw is not None:
        return _redraw(arguments)
    composer = Composer(arguments.config_dir, arguments.config_name)
    parsed = overrides.parse(arguments.overrides, composer.loader, sweep=True)
    if arguments.resume is not None or arguments.repeat is not None:
        return _again(composer, arguments)
    # A YAML file may turn the sweep on and list its values, as anywhere in Hydra.
    hydra = composer.hydra(overrides.fixed(parsed))
    _check(composer, hydra, arguments)
    if arguments.cfg and any(argument.swept for argument in parsed):
        raise InputError("--cfg: this prints the config of one job. Give each key one value.")
    if not arguments.cfg and (arguments.multirun or str(hydra["mode"]).endswith("MULTIRUN")):
        return _sweep(composer, hydra, parsed, arguments)
    return _single(composer.compose(_changes(composer, arguments)), composer.notes, arguments)


def _check(composer: Composer, hydra: dict[str, Any], arguments: Namespace) -> None:
    for warning in settings.check(hydra, composer.usual):
        if not arguments.cfg:  # whose output is a YAML file
            show.warn(warning)


def _changes(composer: Composer, arguments: Namespace) -> list[Change]:
    return overrides.fixed(overrides.parse(arguments.overrides, composer.loader, sweep=False))


def _single(composed: Composed, notes: list[str], arguments: Namespace) -> bool:
    if arguments.cfg:
        print(yaml.safe_dump(_shown(composed, arguments), sort_keys=False, allow_unicode=True), end="")
        return True
    named = any(line.lstrip("+").startswith("hydra/launcher") for line in arguments.overrides)
    if named and launch.kind(composed.hydra["launcher"]) != "serial":
        raise InputError("hydra/launcher: a launcher only runs sweeps. Add -m, even for one job.")
    composed.job.resolved()  # a bad value need not wait for the experiment's imports
    machine.configure()
    directory, fresh = Path(composed.folder("run.dir")).expanduser(), composed.dated("run")
    within = functools.partial(settings.applied, composed.kept)
    result, directory = runner.run(
        composed.job, directory, arguments.argv, notes=notes, fresh=fresh, within=within
    )
    return _report(result, directory, arguments)


def _shown(composed: Composed, arguments: Namespace) -> Any:
    """What `--cfg` prints."""
    shown: Any = {}
    if arguments.cfg != "hydra":
        shown |= {"experiment": composed.job.experiment} | composed.job.resolved().keys()
    if arguments.cfg != "job":
        hydra = {name: composed.hydra.get(name) for name in settings.WORKING}
        hydra["mode"] = getattr(hydra["mode"], "name", hydra["mode"])
        shown["hydra"] = composed.resolved(hydra, "hydra") if arguments.resolve else hydra
    for name in arguments.package.split(".") if arguments.package not in (None, "_global_") else ():
        known = shown if isinstance(shown, dict) else {}
        if name not in known:
            raise InputError(f"--package: the config has no {arguments.package}. {suggest(name, known)}")
        shown = known[name]
    return shown


def _sweep(composer: Composer, hydra: dict, parsed: list[overrides.Argument], arguments: Namespace) -> bool:
    if not str(hydra["sweeper"].get("_target_")).endswith(".BasicSweeper"):
        raise InputError(
            "hydra/sweeper: only the basic sweeper is supported. To search, use +experiment=optimize."
        )
    launch.kind(hydra["launcher"])
    lines = [f"{key}={values}" for key, values in (hydra["sweeper"].get("params") or {}).items()]
    given = {argument.key for argument in parsed}
    listed = overrides.parse(lines, composer.loader, sweep=True)
    plan, first = sweep.planned(composer, [entry for entry in listed if entry.key not in given] + parsed)
    return _run_sweep(plan, _sweep_folder(first), hydra["launcher"], first.kept, arguments)


def _sweep_folder(composed: Composed) -> Path:
    directory = Path(composed.folder("sweep.dir")).expanduser()
    return lock.fresh(directory) if composed.dated("sweep") else directory


def _run_sweep(
    plan: SweepPlan, directory: Path, launcher: dict[str, Any], hydra: dict[str, Any], arguments: Namespace
) -> bool:
    result = sweep.run(plan, directory, launcher, hydra=hydra, command=arguments.argv, draw=arguments.draw)
    _report(result, directory, arguments)
    failed = sweep.failures(result)
    if failed > sum("reason" in entry for entry in plan.jobs):  # a job with a bad key stays bad
        show.say(f"To try the failed jobs again: {lock.command('--resume', directory)}", whole=True)
    return not failed


def _again(composer: Composer, arguments: Namespace) -> bool:
    """Resume a folder in place, or repeat it in a new one."""
    resuming = arguments.resume is not None
    flag, directory = ("--resume", arguments.resume) if resuming else ("--repeat", arguments.repeat)
    record = folder.read_record(directory := Path(directory).expanduser())
    changes, is_sweep = _changes(composer, arguments), record["experiment"] == "sweep"
    if "inputs" not in record or not (is_sweep or record["experiment"] in EXPERIMENTS):
        raise InputError(
            f"{flag}: {directory} was not made by the command line. Run Study(result.config) instead."
        )
    changeable = ["hydra/launcher", "hydra.launcher.", "hydra.sweeper.max_batch_size"]
    if not resuming:
        changeable.append("hydra.sweep.dir")
    for change in changes:
        if (resuming or is_sweep) and not change.key.startswith(tuple(changeable)):
            raise InputError(
                f"{change.key}: {flag} keeps this folder's keys. To change them, start a new run."
            )
    if arguments.cfg and (resuming or is_sweep):
        raise InputError(f"--cfg: the config of {directory} is in its run.json. Leave the flag out.")
    if resuming and record["status"] == "finished":
        show.say(f"{directory} is already finished.", whole=True)
        return True
    if is_sweep:
        return _sweep_again(composer, record, directory, changes, arguments)
    job, notes = inputs.restored(Job.stored_in(record), record["inputs"], directory, originals=resuming)
    if not resuming:
        changes.insert(0, Change("experiment", job.experiment))
        _check(composer, composer.hydra(changes), arguments)
        return _single(composer.compose(changes, base=job.keys()), composer.notes, arguments)
    for change in changes:
        show.warn(f"{change.key} has no effect, since {directory} is no sweep. Leave it out.")
    machine.configure()
    result, _ = runner.run(job, directory, record.get("command", arguments.argv), notes=notes)
    return _report(result, directory, arguments)


def _sweep_again(
    composer: Composer, record: dict[str, Any], directory: Path, changes: list[Change], arguments: Namespace
) -> bool:
    plan = SweepPlan(record["jobs"], record["inputs"], record["notes"])
    chosen = any(change.key == "hydra/launcher" for change in changes)
    tuned = [] if chosen else [change for change in changes if change.key.startswith("hydra.launcher.")]
    composed = composer.compose([change for change in changes if change not in tuned])
    launcher, hydra = composed.hydra["launcher"], record.get("hydra") or composed.kept
    if tuned:
        launcher = launch.changed(record["launcher"], tuned)
    elif arguments.resume is not None and not chosen:
        launcher = record["launcher"]
    if any(change.key.startswith("hydra.sweeper.") for change in changes):
        hydra = hydra | {"sweeper": composed.kept["sweeper"]}
    if arguments.resume is None:
        plan, directory = sweep.relocated(plan, directory), _sweep_folder(composed)
    return _run_sweep(plan, directory, launcher, hydra, arguments)


def _redraw(arguments: Namespace) -> bool:
    if arguments.overrides:
        raise InputError(f"{arguments.overrides[0]}: --redraw takes no keys. Use --repeat to change them.")
    from qkdjax.report import page  # Matplotlib is slow to import

    result = folder.load(directory := Path(arguments.redraw).expanduser())
    show.files(directory, [], page.draw(result, directory))
    return True


def _report(result: Result, directory: Path, arguments: Namespace) -> bool:
    show.summary(result)
    try:
        drawn, trouble = runner.draw(result, directory) if arguments.draw else ([], None)
    except KeyboardInterrupt:
        redraw = lock.command("--redraw", directory)
        raise KeyboardInterrupt(f"The tables are saved. To draw: {redraw}") from None
    show.files(directory, [*folder.file_names(result.tables, result.files), folder.RECORD], drawn)
    if trouble:
        show.warn(trouble)
    return True
