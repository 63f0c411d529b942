"""Run, sweep, print the config, resume, repeat and redraw. Each command returns whether it succeeded."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml

from qkdjax.cli import claim, inputs, machine, runner, show, sweep
from qkdjax.cli.hydra import launch, overrides
from qkdjax.cli.hydra.compose import Composed, Composer
from qkdjax.cli.job import Job
from qkdjax.cli.layers import Change
from qkdjax.core.errors import InputError
from qkdjax.core.result import Result
from qkdjax.report import folder
from qkdjax.studies.registry import EXPERIMENTS


def run(arguments: Namespace, argv: Sequence[str]) -> bool:
    if arguments.redraw is not None:
        return _redraw(arguments)
    composer = Composer(arguments.config_dir, arguments.config_name)
    parsed = overrides.parse(arguments.overrides, composer.loader, sweep=True)
    if arguments.resume is not None or arguments.repeat is not None:
        return _again(composer, arguments, argv)
    # A YAML file may turn the sweep on and list its values, as anywhere in Hydra.
    hydra = composer.hydra([changes[0] for changes, swept in parsed if not swept])
    for name, used in (("job.env_set", hydra["job"]["env_set"]), ("callbacks", hydra["callbacks"])):
        if used:
            raise InputError(
                f"hydra.{name}: this is not supported. Do it in the shell, or in a launcher's setup."
            )
    if arguments.cfg and any(swept for _, swept in parsed):
        raise InputError("--cfg: this prints the config of one job. Give each key one value.")
    if not arguments.cfg and (arguments.multirun or str(hydra["mode"]).endswith("MULTIRUN")):
        return _sweep(composer, hydra, parsed, arguments, argv)
    return _single(composer.compose(_changes(composer, arguments)), composer, arguments, argv)


def _changes(composer: Composer, arguments: Namespace) -> list[Change]:
    return [changes[0] for changes, _ in overrides.parse(arguments.overrides, composer.loader, sweep=False)]


def _single(composed: Composed, composer: Composer, arguments: Namespace, argv: Sequence[str]) -> bool:
    if arguments.cfg:
        keys = {"experiment": composed.job.experiment} | composed.job.resolved().keys()
        own = {name: composed.hydra[name] for name in ("run", "sweep", "launcher")}
        shown = {"job": keys, "hydra": {"hydra": own}, "all": keys | {"hydra": own}}[arguments.cfg]
        print(yaml.safe_dump(shown, sort_keys=False, allow_unicode=True), end="")
        return True
    named = any(line.lstrip("+").startswith("hydra/launcher") for line in arguments.overrides)
    if named and launch.kind(composed.hydra["launcher"]) != "serial":
        raise InputError("hydra/launcher: a launcher only runs sweeps. Add -m, even for one job.")
    machine.configure()
    directory, fresh = Path(composed.folder("run.dir")).expanduser(), _is_dated(composed.hydra["run"]["dir"])
    return _report(
        *runner.run(composed.job, directory, command=argv, notes=composer.notes, fresh=fresh), arguments
    )


def _sweep(
    composer: Composer,
    hydra: dict[str, Any],
    parsed: list[tuple[list[Change], bool]],
    arguments: Namespace,
    argv: Sequence[str],
) -> bool:
    if not str(hydra["sweeper"].get("_target_")).endswith(".BasicSweeper"):
        raise InputError(
            "hydra/sweeper: only the basic sweeper is supported. To search, use +experiment=optimize."
        )
    launch.kind(hydra["launcher"])
    lines = [f"{key}={values}" for key, values in (hydra["sweeper"].get("params") or {}).items()]
    given = {changes[0].key for changes, _ in parsed}
    listed = [
        each for each in overrides.parse(lines, composer.loader, sweep=True) if each[0][0].key not in given
    ]
    planned, first = sweep.plan(composer, listed + parsed)
    return _run_sweep(planned, _sweep_folder(first), hydra["launcher"], arguments, argv)


def _sweep_folder(composed: Composed) -> Path:
    directory = Path(composed.folder("sweep.dir")).expanduser()
    return claim.fresh(directory) if _is_dated(composed.hydra["sweep"]["dir"]) else directory


def _run_sweep(
    planned: dict[str, Any],
    directory: Path,
    launcher: dict[str, Any],
    arguments: Namespace,
    argv: Sequence[str],
) -> bool:
    result = sweep.run(planned, directory, launcher, command=argv, draw=arguments.draw)
    _report(result, directory, arguments)
    failed = int((result.tables["jobs"]["status"] != "finished").sum())
    if failed > sum("reason" in entry for entry in planned["jobs"]):  # a job with a bad key stays bad
        show.say(f"To try the failed jobs again: {claim.command('--resume', directory)}", whole=True)
    return not failed


def _again(composer: Composer, arguments: Namespace, argv: Sequence[str]) -> bool:
    """Resume a folder in place, or repeat it in a new one."""
    resuming = arguments.resume is not None
    flag, directory = ("--resume", arguments.resume) if resuming else ("--repeat", arguments.repeat)
    record = folder.read_record(directory := Path(directory).expanduser())
    changes, is_sweep = _changes(composer, arguments), record["experiment"] == "sweep"
    if "inputs" not in record or not (is_sweep or record["experiment"] in EXPERIMENTS):
        raise InputError(
            f"{flag}: {directory} was not made by the command line. Run Study(result.config) instead."
        )
    for change in changes if resuming or is_sweep else ():
        if not change.key.startswith(
            ("hydra/launcher", "hydra.launcher.", *["hydra.sweep.dir"] * (not resuming))
        ):
            raise InputError(
                f"{change.key}: {flag} keeps this folder's keys. To change them, start a new run."
            )
    if arguments.cfg and (resuming or is_sweep):
        raise InputError(f"--cfg: the config of {directory} is in its run.json. Leave the flag out.")
    if resuming and record["status"] == "finished":
        show.say(f"{directory} is already finished.", whole=True)
        return True
    if is_sweep:
        composed, planned = composer.compose(changes), {name: record[name] for name in sweep.PLAN}
        chosen = any(change.key == "hydra/launcher" for change in changes)
        launcher = record["launcher"] if resuming and not chosen else composed.hydra["launcher"]
        if not resuming:
            planned, directory = sweep.relocated(record, directory), _sweep_folder(composed)
        return _run_sweep(planned, directory, launcher, arguments, argv)
    job = Job(record["experiment"], record["config"], record["options"])
    job, notes = inputs.restored(job, record["inputs"], directory, originals=resuming)
    if not resuming:
        changes.insert(0, Change("experiment", job.experiment))
        return _single(composer.compose(changes, base=job.keys()), composer, arguments, argv)
    machine.configure()
    return _report(*runner.run(job, directory, command=record.get("command", argv), notes=notes), arguments)


def _redraw(arguments: Namespace) -> bool:
    if arguments.overrides:
        raise InputError(f"{arguments.overrides[0]}: --redraw takes no keys. Use --repeat to change them.")
    from qkdjax.report import page  # Matplotlib is slow to import

    result = folder.load(directory := Path(arguments.redraw).expanduser())
    with folder.writable(directory):
        show.files(directory, [], page.draw(result, directory))
    return True


def _report(result: Result, directory: Path, arguments: Namespace) -> bool:
    show.result(result)
    try:
        drawn, trouble = runner.draw(result, directory) if arguments.draw else ([], None)
    except KeyboardInterrupt:
        raise KeyboardInterrupt(
            f"The tables are saved. To draw: {claim.command('--redraw', directory)}"
        ) from None
    show.files(directory, [*(f"{name}.csv" for name in result.tables), *result.files, folder.RECORD], drawn)
    if trouble:
        show.say(trouble, label="Warning: ", style="yellow")
    return True


def _is_dated(directory: Any) -> bool:
    """Whether the clock names the folder, so that one that exists is another run's."""
    return "${now:" in str(directory)
