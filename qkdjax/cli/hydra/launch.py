"""Hand a sweep's jobs to one of Hydra's launchers, and outlive a job that takes its process down."""

import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from hydra.core.plugins import Plugins
from hydra.types import HydraContext
from omegaconf import DictConfig, flag_override

from qkdjax.cli import machine
from qkdjax.cli.hydra import internals, overrides
from qkdjax.cli.hydra.compose import Composer
from qkdjax.cli.layers import Change
from qkdjax.core.errors import InputError

_KINDS = {
    "BasicLauncher": "serial",
    "JoblibLauncher": "joblib",
    "LocalLauncher": "local",
    "SlurmLauncher": "slurm",
}


def kind(launcher: dict[str, Any]) -> str:
    name = str(launcher.get("_target_")).rpartition(".")[2]
    if name not in _KINDS:
        raise InputError(f"hydra/launcher: {name} is not supported. Use parallel, slurm or slurm_gpu.")
    return _KINDS[name]


def launch(
    launcher: dict[str, Any],
    numbers: list[int],
    directory: Path,
    work: Callable[[int], object],
    status: Callable[[int], str],
) -> Iterator[tuple[int, str]]:
    """Call `work`, which must not raise, for each job. Yields the jobs whose process died, with the cause."""
    batches = [numbers]
    while batches:
        batch = batches.pop()
        try:
            _launch_once(launcher, batch, directory, work)
        except KeyboardInterrupt as interrupt:
            for job in internals.submitted_jobs(interrupt):
                job.cancel(check=False)
            raise
        except Exception as error:
            if submitted := internals.submitted_jobs(error):
                for number, job in zip(batch, submitted, strict=True):
                    if failure := job.exception():  # which waits for the job
                        logs = job.paths.folder
                        yield number, f"Its process ended early. {_gist(failure)} Logs are in {logs}."
            elif type(error).__name__ not in ("TerminatedWorkerError", "TimeoutError"):
                raise InputError(f"hydra/launcher: the jobs could not be started. {_gist(error)}") from None
            elif len(batch) == 1:
                yield batch[0], "Its process was killed, perhaps for lack of memory or time."
            else:
                # Joblib stops all workers when one dies. Each job that was under way gets a turn alone.
                left = [number for number in batch if status(number) not in ("finished", "failed")]
                suspects = [number for number in left if status(number) == "running"] or left[:1]
                batches += [[number] for number in suspects]
                if rest := [number for number in left if number not in suspects]:
                    batches.append(rest)


def _launch_once(
    launcher: dict[str, Any], numbers: list[int], directory: Path, work: Callable[[int], object]
) -> None:
    composer = Composer()
    quiet = ["hydra/hydra_logging=none", "hydra/job_logging=none", "hydra.output_subdir=null"]
    place = Change("hydra.sweep.dir", str(directory.absolute()).replace("${", "\\${"))
    master = composer.load([*quiet, overrides.written(place), "hydra.sweep.subdir=."], None)
    with flag_override(master, "struct", False):
        master.hydra.launcher = launcher
    context = HydraContext(composer.loader, internals.Callbacks())
    task = functools.partial(_in_worker, work, _neighbours(launcher, len(numbers)))
    plugin = Plugins.instance().instantiate_launcher(hydra_context=context, task_function=task, config=master)
    for outcome in plugin.launch([[f"+job={number}"] for number in numbers], initial_job_idx=0):
        _ = outcome.return_value


def _in_worker(work: Callable[[int], object], neighbours: int, composed: DictConfig) -> None:
    machine.configure(neighbours)
    work(composed.job)  # only a number: the job itself is in the sweep's folder


def _neighbours(launcher: dict[str, Any], jobs: int) -> int:
    """How many jobs share one machine's cores. Slurm gives each job its own."""
    if kind(launcher) == "joblib":
        asked = launcher["n_jobs"]
        return max(1, min(jobs, asked if asked > 0 else machine.usable_cores() + 1 + asked))
    return jobs if kind(launcher) == "local" else 1


def _gist(error: BaseException) -> str:
    said = " ".join(str(error).strip().splitlines()[:2]).rstrip(".:")
    if "srun" in said:
        return "Slurm's commands were not found. Start the sweep on the cluster's login node."
    return f"{said or type(error).__name__:.300}."
