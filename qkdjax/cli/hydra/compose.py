"""From arguments to a job. Later layers win: declarations, Hydra's groups, a design, the command line."""

import dataclasses
import functools
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from qkdjax.cli import inputs
from qkdjax.cli.hydra import settings
from qkdjax.cli.hydra.interpolate import resolve
from qkdjax.cli.hydra.overrides import written
from qkdjax.cli.hydra.source import config_loader, sources
from qkdjax.cli.job import Job
from qkdjax.cli.layers import VARIANTS, Change, Layers
from qkdjax.cli.yamlfile import read_yaml, verbatim
from qkdjax.core.errors import InputError, suggest
from qkdjax.studies.registry import EXPERIMENTS

_EXTRAS = {"joblib": "joblib", "submitit_slurm": "slurm", "submitit_local": "slurm"}


@dataclasses.dataclass
class Composed:
    job: Job
    layers: Layers
    hydra: dict[str, Any]
    kept: dict[str, Any]  # what `settings.applied` needs

    def folder(self, key: str) -> str:
        """One of Hydra's output folders: `run.dir`, `sweep.dir` or `sweep.subdir`."""
        group, name = key.split(".")
        given = self.hydra[group][name]
        if given in (None, "", "???"):
            raise InputError(f"hydra.{key}: the path is empty. Name a folder.")
        return str(self.resolved(given, f"hydra.{key}"))

    def resolved(self, value: Any, key: str) -> Any:
        """`value`, which stands at one of Hydra's keys. A single run counts as job 0."""
        job = self.hydra["job"]
        job = job | {"num": 0, "id": 0} if job["num"] == "???" else job
        if value == "${hydra.job.num}":  # the usual subfolder, which OmegaConf would be slow to find
            return job["num"]
        hydra = {"hydra": self.hydra | {"job": job}, "experiment": self.job.experiment}
        return resolve(value, lambda: self.layers.with_defaults() | hydra, key)

    def dated(self, kind: str) -> bool:
        """Whether the clock names the `run` or `sweep` folder, so that one that exists is another run's."""
        return "${now:" in str(self.hydra[kind]["dir"])


class Composer:
    def __init__(self, config_dir: str | None = None, config_name: str = "config") -> None:
        self.loader, self._primary = config_loader(config_dir), config_name
        self._composed: dict[tuple[str, ...], dict[str, Any]] = {}
        self._notes: list[str] = []

    @property
    def notes(self) -> list[str]:
        """What was assumed about the YAML files."""
        notes = [note for source in sources(self.loader) for note in source.notes]
        return list(dict.fromkeys(notes + self._notes))

    def hydra(self, changes: Sequence[Change]) -> dict[str, Any]:
        """Hydra's own settings."""
        return self._from_files(changes)["hydra"]

    @functools.cached_property
    def usual(self) -> dict[str, Any]:
        """Hydra's own settings, as no file or argument has changed them."""
        return OmegaConf.to_container(self.load([], None).hydra)  # type: ignore[return-value]

    def compose(
        self, changes: Sequence[Change], base: Mapping[str, Any] | None = None, number: int | None = None
    ) -> Composed:
        """`base` holds the keys of an earlier run, which stand in for a design. `number` is a sweep's."""
        files = dict(self._from_files(changes))
        ours = [change for change in changes if not _is_hydras(change)]
        hydra = settings.for_job(files.pop("hydra"), ours, number)
        chosen = hydra["runtime"]["choices"].get("experiment")
        name = files.pop("experiment", chosen if chosen in EXPERIMENTS else "sensitivity")
        if not isinstance(name, str) or name not in EXPERIMENTS:
            raise InputError(
                f"experiment: unknown experiment {name!r:.60}. {suggest(str(name), EXPERIMENTS)}"
            )
        layers = Layers(experiment := EXPERIMENTS[name])
        design = files.pop("design", None)
        layers.lay(files)
        if base:
            layers.lay({key: verbatim(base[key]) for key in base if key == name or key not in EXPERIMENTS})
        picked, assigned = [], []
        for change in changes:
            if change.key == "design":
                design = None if change.sign == "~" else change.value
            elif not self._is_group(change) and not _is_hydras(change):
                assigned.append(change)
            elif change.key in VARIANTS and change.sign != "~" and not _is_own_traffic(change):
                picked.append(change)
        if design is not None:
            designed = Layers(experiment)
            designed.lay(self._design(design, name))
            for change in picked:
                designed.yield_to(change.key, change.value)
            layers.lay(designed.tree)
        for change in picked:  # again, since Hydra lets an experiment's file name another option
            layers.lay(self._group(change))
        for change in assigned:
            layers.apply(change)
        for other in layers.tree.keys() & EXPERIMENTS.keys():
            if other == name and experiment.sections():
                continue
            raise InputError(
                f"{other}: this experiment has no keys of its own. Remove them."
                if other == name
                else f"{other}: these keys belong to another experiment than {name}. Add +experiment={other}."
            )
        tree = dict(resolve(layers.tree, lambda: layers.with_defaults() | {"hydra": hydra}))
        given = tree.pop(name, {})
        job = inputs.absolute(Job(name, tree, given))
        return Composed(job, layers, hydra, settings.kept(hydra, self.usual, ours))

    def load(self, lines: Sequence[str], primary: str | None) -> DictConfig:
        """Hydra's composition, with its errors in one line."""
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # advice about `_self_`, which changes nothing
                return self.loader.load_configuration(primary, list(lines), RunMode.RUN)
        except InputError:
            raise
        except MissingConfigException as error:
            raise InputError(self._missing(error)) from None
        except KeyError as error:
            if isinstance(error, OmegaConfBaseException):
                raise InputError(
                    f"The config cannot be composed: {str(error).splitlines()[0]:.400}"
                ) from None
            raise settings.unsupported("job.env_copy") from None  # of a variable that is not set
        except RecursionError:
            raise InputError("--config-dir: the configs include one another, or nest too deeply.") from None
        except (HydraException, OmegaConfBaseException, ValueError, AssertionError, OSError) as error:
            if absent := re.search(r"To append to your default list use \+([^=]+)=", str(error)):
                added = [f"+{line}" if line.startswith(f"{absent[1]}=") else line for line in lines]
                if added != list(lines):
                    return self.load(added, primary)
            said = " ".join((str(error) or str(error.__cause__)).split("\n    full_key")[0].split())
            raise InputError(f"The config cannot be composed: {said:.400}") from None

    def _is_group(self, change: Change) -> bool:
        group = change.key.partition("@")[0]
        if (change.key, change.sign) == ("traffic", "~"):  # drops the traffic's keys, wherever they were set
            return False
        # With `--config-dir .`, any folder would look like a group.
        has_options = bool(self.loader.get_group_options(group))
        return has_options and not isinstance(change.value, dict) and group != "design"

    def _from_files(self, changes: Sequence[Change]) -> dict[str, Any]:
        groups = {}
        for change in sorted(filter(self._is_group, changes), key=lambda group: group.key != "experiment"):
            if change.sign != "~" and not (isinstance(change.value, str) and change.value):
                options = self.loader.get_group_options(change.key)
                raise InputError(f"{change.key}: name one option. {suggest('', options)}")
            sign = "+" if change.key == "experiment" and self._primary == "config" else ""
            groups[change.key] = change if change.sign == "~" else Change(change.key, change.value, sign)
        keys = [change for change in changes if _is_hydras(change) and not self._is_group(change)]
        lines = tuple(written(change) for change in (*groups.values(), *keys))
        if lines not in self._composed:
            composed = self.load(lines, self._primary)
            self._composed[lines] = OmegaConf.to_container(composed)  # type: ignore[assignment]
        return self._composed[lines]

    def _group(self, change: Change) -> dict[str, Any]:
        """What one option of a group sets by itself."""
        if change.value in VARIANTS[change.key].metadata["options"]:
            return {change.key: change.value}
        alone: Any = OmegaConf.to_container(self.load([written(Change(change.key, change.value, "+"))], None))
        return {key: value for key, value in alone.items() if key != "hydra"}

    def _design(self, path: Any, name: str) -> dict[str, Any]:
        if not isinstance(path, str) or not path:
            raise InputError("design: name a YAML file of study keys, such as the optimiser's design.yaml.")
        content, _ = read_yaml(path, "design", self._notes)
        if not content:
            raise InputError(f"design: {path} sets no keys. Check that it was saved.")
        if content.get("experiment") == name:  # as `--cfg job` prints it
            del content["experiment"]
        for key in content.keys() & {"defaults", "experiment", "hydra", "design"}:
            raise InputError(
                f"design: {path} sets {key}, which is no study key. Remove it, or use --config-dir."
            )
        return content

    def _missing(self, error: MissingConfigException) -> str:
        group, _, option = str(error.missing_cfg_file).rpartition("/")
        if group == "hydra/launcher" and option in _EXTRAS:
            return f"hydra/launcher: {option} is not installed. Run: pip install 'qkdjax[{_EXTRAS[option]}]'"
        options = self.loader.get_group_options(group)
        if not group or not options:
            name = error.missing_cfg_file
            return f"--config-dir: there is no config {name}.yaml. Check its name and folder."
        return f"{group}: unknown option {option!r}. {suggest(option, options)}"


def _is_own_traffic(change: Change) -> bool:
    """A user's file in `traffic/` is plain YAML, which a design overrides."""
    return change.key == "traffic" and change.value not in VARIANTS["traffic"].metadata["options"]


def _is_hydras(change: Change) -> bool:
    return re.match(r"hydra($|[./])", change.key) is not None
