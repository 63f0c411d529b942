"""Hand a sweep's jobs to one of Hydra's launchers, and outlive a job that takes its process down."""

import functools
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from hydra.core.plugins import Plugins
from hydra.types import HydraContext
from omegaconf import DictConfig, OmegaConf, flag_override
from omegaconf.errors import OmegaConfBaseException

from qkdjax.cli import cluster, machine
from qkdjax.cli.hydra import internals, overrides
from qkdjax.cli.hydra.compose import Composer
from qkdjax.cli.hydra.interpolate import resolve
from qkdjax.cli.layers import Change
from qkdjax.cli.slurm import Slurm
from qkdjax.core.errors import InputError, suggest

_KINDS = {
    "BasicLauncher": "serial",
    "JoblibLauncher": "joblib",
    "LocalLauncher": "local",
    "SlurmLauncher": "slurm",
}
_OPTIONS = {"serial": "basic", "joblib": "joblib", "local": "submitit_local", "slurm": "submitit_slurm"}


def kind(launcher: dict[str, Any]) -> str:
    name = str(launcher.get("_target_")).rpartition(".")[2]
    if name not in _KINDS:
        raise InputError(f"hydra/launcher: {name} is not supported. Use parallel, slurm or slurm_gpu.")
    return _KINDS[name]


def changed(launcher: dict[str, Any], changes: Sequence[Change]) -> dict[str, Any]:
    """A saved launcher with `hydra.launcher.` keys laid over it, checked against their declared types."""
    declared = Composer().load([f"hydra/launcher={_OPTIONS[kind(launcher)]}"], None).hydra.launcher
    for change in changes:
        name, *inner = change.key.split(".")[2:]
        if kind(launcher) == "serial":
            raise InputError(
                f"{change.key}: this sweep ran serially. Add a hydra/launcher= that has this key."
            )
        if name not in launcher and name not in declared.keys() and change.sign != "+":  # noqa: SIM118
            raise InputError(f"{change.key}: the sweep's launcher has no such key. {suggest(name, launcher)}")
        node, path = OmegaConf.create(launcher), ".".join([name, *inner])
        try:
            if change.sign == "~":
                parent, _, last = path.rpartition(".")
                del OmegaConf.select(node, parent)[last]
            else:
                OmegaConf.update(declared, path, change.value, force_add=True)
                OmegaConf.update(node, path, change.value, force_add=True)
        except (OmegaConfBaseException, TypeError) as error:
            raise InputError(f"{change.key}: {str(error).splitlines()[0]:.200}. Correct it.") from None
        launcher = OmegaConf.to_container(node)  # type: ignore[assignment]
    return launcher


def launch(
    launcher: dict[str, Any],
    hydra: dict[str, Any],
    numbers: list[int],
    directory: Path,
    work: Callable[[int], object],
    status: Callable[[int], str],
) -> Iterator[tuple[int, str]]:
    """Call `work`, which must not raise, for each job. Yields the jobs whose process died, with the cause."""
    where, master = kind(launcher), _master(launcher, hydra, directory)
    context: Any = OmegaConf.to_container(master)
    launcher = resolve(launcher, lambda: context, "hydra.launcher")
    size = hydra.get("sweeper", {}).get("max_batch_size") or len(numbers)
    if size < 0:  # Hydra's other way to say "no limit"
        size = len(numbers)
    if where == "slurm":
        size = min(size, Slurm(launcher).array_size())
    for start in range(0, len(numbers), size):
        batch = numbers[start : start + size]
        try:
            if where == "joblib":
                yield from _with_joblib(launcher, master, batch, work, status)
            else:
                owner, neighbours = (os.getpid(), len(batch)) if where == "local" else (None, 1)
                task = functools.partial(_in_worker, work, neighbours, owner)
                yield from cluster.run(where, launcher, batch, directory, task)
        except Exception as error:
            raise InputError(f"hydra/launcher: the jobs could not be started. {_gist(error)}") from None


def _master(launcher: dict[str, Any], hydra: dict[str, Any], directory: Path) -> DictConfig:
    """The config that a launcher sees."""
    quiet = ["hydra/hydra_logging=none", "hydra/job_logging=none", "hydra.output_subdir=null"]
    place = Change("hydra.sweep.dir", str(directory.absolute()).replace("${", "\\${"))
    master = Composer().load([*quiet, overrides.written(place), "hydra.sweep.subdir=."], None)
    with flag_override(master, "struct", False):
        master.hydra.launcher = launcher
    if "job" in hydra:
        master.hydra.job.name = hydra["job"]["name"]
    return master


def _with_joblib(
    launcher: dict[str, Any],
    master: DictConfig,
    numbers: list[int],
    work: Callable[[int], object],
    status: Callable[[int], str],
) -> Iterator[tuple[int, str]]:
    context, batches = HydraContext(Composer().loader, internals.Callbacks()), [numbers]
    asked = (
        launcher["n_jobs"]
        if launcher["n_jobs"] >= 0
        else max(1, machine.usable_cores() + 1 + launcher["n_jobs"])
    )
    while batches:
        batch = batches.pop()
        # No idle workers, which would not notice the sweep's death. With one, joblib uses this process.
        master.hydra.launcher.n_jobs = min(asked, max(2, len(batch)))
        task = functools.partial(_in_worker, work, min(asked, len(batch)), os.getpid())
        plugin = Plugins.instance().instantiate_launcher(
            hydra_context=context, task_function=functools.partial(_by_number, task), config=master
        )
        try:
            for outcome in plugin.launch([[f"+job={number}"] for number in batch], initial_job_idx=0):
                _ = outcome.return_value
        except Exception as error:
            if type(error).__name__ not in ("TerminatedWorkerError", "TimeoutError"):
                raise
            if len(batch) > 1:
                # Joblib stops all workers when one dies. Each job that was under way gets a turn alone.
                left = [number for number in batch if status(number) not in ("finished", "failed")]
                suspects = [number for number in left if status(number) == "running"] or left[:1]
                batches += [[number] for number in suspects]
                if rest := [number for number in left if number not in suspects]:
                    batches.append(rest)
            elif type(error).__name__ == "TimeoutError":
                limit = f"hydra.launcher.timeout={launcher['timeout']} s"
                yield batch[0], f"It ran out of time ({limit}). Resume with a higher one."
            else:
                yield batch[0], "Its process was killed, perhaps for lack of memory."


def _by_number(task: Callable[[int], object], composed: DictConfig) -> None:
    task(composed.job)  # only a number: the job itself is in the sweep's folder


def _in_worker(work: Callable[[int], object], neighbours: int, owner: int | None, number: int) -> None:
    """`neighbours` jobs share this machine's cores. `owner` is the sweep's process, if it runs here too."""
    if owner and owner != os.getpid() and os.name == "posix":
        machine.end_with(owner)
    machine.configure(neighbours)
    work(number)


def _gist(error: BaseException) -> str:
    said = " ".join(str(error).strip().splitlines()[:2]).rstrip(".:")
    if 'detect "srun"' in said:
        return "Slurm's commands were not found. Start the sweep on the cluster's login node."
    if "MaxSubmit" in said:
        return "Slurm limits how many jobs you may queue. Resume with a lower hydra.sweeper.max_batch_size."
    advice = " Check the hydra.launcher keys against `sinfo`." if "sbatch" in said else ""
    return f"{said or type(error).__name__:.300}.{advice}"
