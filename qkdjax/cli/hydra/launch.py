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
from qkdjax.cli.slurm import Slurm
from qkdjax.core.cores import usable_cores
from qkdjax.core.errors import InputError, suggest
from qkdjax.core.merge import Change

# The kind of each supported launcher, by the name of its class.
_KINDS = {
    "BasicLauncher": "serial",
    "JoblibLauncher": "joblib",
    "LocalLauncher": "local",
    "SlurmLauncher": "slurm",
}
# The option of `hydra/launcher` that declares the keys of each kind.
_OPTIONS = {"serial": "basic", "joblib": "joblib", "local": "submitit_local", "slurm": "submitit_slurm"}


def kind(launcher: dict[str, Any]) -> str:
    """Return `serial`, `joblib`, `local` or `slurm` for a launcher's settings, or refuse them."""
    _, _, name = str(launcher.get("_target_")).rpartition(".")
    if name not in _KINDS:
        raise InputError(f"hydra/launcher: {name} is not supported. Use parallel, slurm or slurm_gpu.")
    return _KINDS[name]


def changed(launcher: dict[str, Any], changes: Sequence[Change]) -> dict[str, Any]:
    """Return a saved launcher with `hydra.launcher.` keys laid over it, checked against their types."""
    declared = Composer().load([f"hydra/launcher={_OPTIONS[kind(launcher)]}"], None).hydra.launcher
    for change in changes:
        if kind(launcher) == "serial":
            raise InputError(
                f"{change.key}: this sweep ran serially. Add a hydra/launcher= that has this key."
            )
        launcher = _with_change(launcher, declared, change)
    return launcher


def _with_change(launcher: dict[str, Any], declared: DictConfig, change: Change) -> dict[str, Any]:
    path = change.key.removeprefix("hydra.launcher.")
    name, _, _ = path.partition(".")
    if name not in {*launcher, *declared.keys()} and change.sign != "+":
        raise InputError(f"{change.key}: the sweep's launcher has no such key. {suggest(name, launcher)}")
    node = OmegaConf.create(launcher)
    try:
        if change.removes:
            parent, _, last = path.rpartition(".")
            del OmegaConf.select(node, parent)[last]
        else:
            OmegaConf.update(declared, path, change.value, force_add=True)  # refuses a wrong type
            OmegaConf.update(node, path, change.value, force_add=True)
    except (OmegaConfBaseException, TypeError) as error:
        raise InputError(f"{change.key}: {str(error).splitlines()[0]:.200}. Correct it.") from None
    return OmegaConf.to_container(node)  # type: ignore[return-value]


def launch(
    launcher: dict[str, Any],
    hydra: dict[str, Any],
    numbers: list[int],
    directory: Path,
    work: Callable[[int], object],
    status: Callable[[int], str],
) -> Iterator[tuple[int, str]]:
    """Call `work`, which must not raise, for each job. Yield the jobs whose process died, with the cause.

    `directory` is the sweep's folder, and `status` reads a job's status from its `run.json`.
    """
    where = kind(launcher)
    master = _master(launcher, hydra, directory)
    context: Any = OmegaConf.to_container(master)
    launcher = resolve(launcher, lambda: context, "hydra.launcher")
    size = _batch_size(launcher, hydra, len(numbers))
    for start in range(0, len(numbers), size):
        batch = numbers[start : start + size]
        try:
            if where == "joblib":
                yield from _with_joblib(launcher, master, batch, work, status)
            else:
                yield from cluster.run(where, launcher, batch, directory, _submitit_task(where, work, batch))
        except Exception as error:
            raise InputError(f"hydra/launcher: the jobs could not be started. {_gist(error)}") from None


def _batch_size(launcher: dict[str, Any], hydra: dict[str, Any], jobs: int) -> int:
    """Return how many jobs to hand to the launcher at a time."""
    size = hydra.get("sweeper", {}).get("max_batch_size")
    if not size or size < 0:  # both mean "no limit" to Hydra
        size = jobs
    if kind(launcher) == "slurm":
        size = min(size, Slurm(launcher).array_size())
    return size


def _master(launcher: dict[str, Any], hydra: dict[str, Any], directory: Path) -> DictConfig:
    """Return the config that a launcher sees. With it, Hydra writes no logs or folders of its own."""
    quiet = ["hydra/hydra_logging=none", "hydra/job_logging=none", "hydra.output_subdir=null"]
    place = Change("hydra.sweep.dir", str(directory.absolute()).replace("${", "\\${"))
    master = Composer().load([*quiet, overrides.written(place), "hydra.sweep.subdir=."], None)
    with flag_override(master, "struct", False):
        master.hydra.launcher = launcher
    if "job" in hydra:
        master.hydra.job.name = hydra["job"]["name"]
    return master


def _submitit_task(where: str, work: Callable[[int], object], batch: list[int]) -> Callable[[int], object]:
    """Return what a worker calls. On this machine the whole batch runs at once, and ends with the sweep."""
    if where == "local":
        return functools.partial(_in_worker, work, neighbours=len(batch), owner=os.getpid())
    return functools.partial(_in_worker, work, neighbours=1, owner=None)


def _with_joblib(
    launcher: dict[str, Any],
    master: DictConfig,
    numbers: list[int],
    work: Callable[[int], object],
    status: Callable[[int], str],
) -> Iterator[tuple[int, str]]:
    """Run the jobs in joblib's processes. A job is blamed for a dead worker only if it ran alone."""
    context = HydraContext(Composer().loader, internals.Callbacks())
    workers = launcher["n_jobs"]
    if workers < 0:  # -1 means all cores, -2 all but one, and so on
        workers = max(1, usable_cores() + 1 + workers)
    batches = [numbers]
    while batches:
        batch = batches.pop()
        # No idle workers, which would not notice the sweep's death. With one, joblib uses this process.
        master.hydra.launcher.n_jobs = min(workers, max(2, len(batch)))
        task = functools.partial(_in_worker, work, neighbours=min(workers, len(batch)), owner=os.getpid())
        plugin = Plugins.instance().instantiate_launcher(
            hydra_context=context, task_function=functools.partial(_by_number, task), config=master
        )
        try:
            for outcome in plugin.launch([[f"+job={number}"] for number in batch], initial_job_idx=0):
                _ = outcome.return_value  # raises what the job raised
        except Exception as error:
            trouble = type(error).__name__  # by name, since joblib is optional
            if trouble not in ("TerminatedWorkerError", "TimeoutError"):
                raise
            if len(batch) > 1:
                batches += _batches_to_retry(batch, status)
            elif trouble == "TimeoutError":
                limit = f"hydra.launcher.timeout={launcher['timeout']} s"
                yield batch[0], f"It ran out of time ({limit}). Resume with a higher one."
            else:
                yield batch[0], "Its process was killed, perhaps for lack of memory."


def _batches_to_retry(batch: list[int], status: Callable[[int], str]) -> list[list[int]]:
    """Split what is left of a batch after joblib has stopped all its workers because one died.

    Each job that was under way gets a turn alone. If none was, the first does, so that the batches shrink.
    """
    left = [number for number in batch if status(number) not in ("finished", "failed")]
    suspects = [number for number in left if status(number) == "running"] or left[:1]
    batches = [[number] for number in suspects]
    rest = [number for number in left if number not in suspects]
    if rest:
        batches.append(rest)
    return batches


def _by_number(task: Callable[[int], object], composed: DictConfig) -> None:
    task(composed.job)  # only a number: the job itself is in the sweep's folder


def _in_worker(work: Callable[[int], object], number: int, *, neighbours: int, owner: int | None) -> None:
    """Set a worker's process up, and run one job in it.

    `neighbours` jobs share this machine's cores. `owner` is the sweep's process, if that runs here too.
    """
    if owner and owner != os.getpid() and os.name == "posix":
        machine.end_with(owner)
    machine.configure(neighbours)
    work(number)


def _gist(error: BaseException) -> str:
    """Word briefly why a launcher could not start its jobs."""
    first_lines = str(error).strip().splitlines()[:2]
    said = " ".join(first_lines).rstrip(".:")
    if 'detect "srun"' in said:
        return "Slurm's commands were not found. Start the sweep on the cluster's login node."
    if "MaxSubmit" in said:
        return "Slurm limits how many jobs you may queue. Resume with a lower hydra.sweeper.max_batch_size."
    advice = " Check the hydra.launcher keys against `sinfo`." if "sbatch" in said else ""
    return f"{said or type(error).__name__:.300}.{advice}"
