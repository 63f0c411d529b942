"""From arguments to a job. Later layers win: declarations, Hydra's groups, a design, the command line.

Hydra only picks and joins the YAML files of the groups, and sets its own keys under `hydra.`. The keys of the
study and of the experiment are laid over those files by `Layers`.
"""

import dataclasses
import functools
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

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
from qkdjax.cli.layers import VARIANTS, Layers, options_of
from qkdjax.cli.yamlfile import read_yaml, verbatim
from qkdjax.core import shell
from qkdjax.core.errors import InputError, suggest
from qkdjax.core.merge import Change, deep_union
from qkdjax.inputs.text import read_bytes
from qkdjax.studies.registry import EXPERIMENTS, Experiment

# The extra of this package that installs each of Hydra's launchers.
_EXTRAS = {"joblib": "joblib", "submitit_slurm": "slurm", "submitit_local": "slurm"}
_PLAN_HEADER = b"# A design from the plan experiment"
_HEADER_BYTES = 200
_UNSET = "???"  # OmegaConf's mark for a key without a value


@dataclasses.dataclass
class Composed:
    """One job, with Hydra's own settings for it. Those settings may still hold `${...}` references."""

    job: Job
    layers: Layers
    hydra: dict[str, Any]
    kept: dict[str, Any]  # what `settings.applied` needs

    def folder(self, key: str) -> str:
        """Return one of Hydra's output folders: `run.dir`, `sweep.dir` or `sweep.subdir`."""
        group, name = key.split(".")
        given = self.hydra[group][name]
        if given in (None, "", _UNSET):
            raise InputError(f"hydra.{key}: the path is empty. Name a folder.")
        return str(self.resolved(given, f"hydra.{key}"))

    def resolved(self, value: Any, key: str) -> Any:
        """Resolve the references in `value`, which stands at one of Hydra's keys."""
        job = self.hydra["job"]
        if job["num"] == _UNSET:  # a single run counts as job 0
            job = job | {"num": 0, "id": 0}
        if value == "${hydra.job.num}":  # the usual subfolder, which OmegaConf would be slow to find
            return job["num"]
        beside_study = {"hydra": self.hydra | {"job": job}, "experiment": self.job.experiment}
        return resolve(value, lambda: self.layers.with_defaults() | beside_study, key)

    def dated(self, kind: str) -> bool:
        """Return whether the clock names the `run` or `sweep` folder, which is then never reused."""
        return "${now:" in str(self.hydra[kind]["dir"])


class _Arguments(NamedTuple):
    """The changes that concern the study or the experiment, by what they do."""

    design: Any  # the path of the design, or None
    choices: list[Change]  # of a group's option, as `qkd=cv`
    keys: list[Change]  # as `fiber.alpha=0.25`


class Composer:
    """Composes jobs from the built-in configs and those in `config_dir`, starting at `config_name`."""

    def __init__(self, config_dir: str | None = None, config_name: str = "config") -> None:
        self.loader = config_loader(config_dir)
        self._primary = config_name
        # Hydra is slow, and the jobs of a sweep mostly ask it for the same files.
        self._composed: dict[tuple[str, ...], dict[str, Any]] = {}
        self._design_notes: list[str] = []

    @property
    def notes(self) -> list[str]:
        """What was assumed about the YAML files, each note once."""
        notes = []
        for source in sources(self.loader):
            notes += source.notes
        return list(dict.fromkeys(notes + self._design_notes))

    def hydra(self, changes: Sequence[Change]) -> dict[str, Any]:
        """Return Hydra's own settings."""
        return self._from_files(changes)["hydra"]

    @functools.cached_property
    def usual(self) -> dict[str, Any]:
        """Hydra's own settings, as no file or argument has changed them."""
        return OmegaConf.to_container(self.load([], None).hydra)  # type: ignore[return-value]

    def compose(
        self, changes: Sequence[Change], base: Mapping[str, Any] | None = None, number: int | None = None
    ) -> Composed:
        """Compose the job that `changes` describe. Its values are not checked yet.

        `base` holds the keys of an earlier run, which lie between the groups' files and the design. `number`
        is the job's number in a sweep.
        """
        files = dict(self._from_files(changes))
        ours = [change for change in changes if not _is_hydras(change)]
        hydra = settings.for_job(files.pop("hydra"), ours, number)
        experiment = _experiment(files.pop("experiment", _default_experiment(hydra)))
        arguments = self._sorted(ours, design=files.pop("design", None))

        layers = Layers(experiment)
        layers.lay_file(files)
        if base:
            layers.lay_file(_reusable(base, experiment))
        if arguments.design is not None:
            layers.lay_file(self._design_keys(arguments, experiment))
        for choice in arguments.choices:  # again, since Hydra lets an experiment's file name another option
            layers.lay_file(self._option_keys(choice))
        layers.lay(arguments.keys)
        _refuse_other_experiments(layers, experiment)

        study_keys = dict(resolve(layers.tree, lambda: layers.with_defaults() | {"hydra": hydra}))
        options = study_keys.pop(experiment.name, {})
        job = inputs.absolute(Job(experiment.name, study_keys, options))
        return Composed(job, layers, hydra, settings.kept(hydra, self.usual, ours))

    def load(self, lines: Sequence[str], primary: str | None) -> DictConfig:
        """Let Hydra compose the config `primary` with these arguments, and word its errors in one line."""
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # advice about `_self_`, which changes nothing
                return self.loader.load_configuration(primary, list(lines), RunMode.RUN)
        except InputError:
            raise
        except MissingConfigException as error:
            raise InputError(self._missing(error)) from None
        except KeyError as error:
            if not isinstance(error, OmegaConfBaseException):
                raise settings.unsupported("job.env_copy") from None  # of a variable that is not set
            raise InputError(f"The config cannot be composed: {str(error).splitlines()[0]:.400}") from None
        except RecursionError:
            raise InputError("--config-dir: the configs include one another, or nest too deeply.") from None
        except (HydraException, OmegaConfBaseException, ValueError, AssertionError, OSError) as error:
            mended = _with_plus_as_advised(lines, str(error))
            if mended != list(lines):
                return self.load(mended, primary)
            said, _, _ = (str(error) or str(error.__cause__)).partition("\n    full_key")
            raise InputError(f"The config cannot be composed: {' '.join(said.split()):.400}") from None

    def _sorted(self, changes: Sequence[Change], design: Any) -> _Arguments:
        """Sort the changes by what they do. `design` is the one that the files name, if any."""
        choices = []
        keys = []
        for change in changes:
            if change.key == "design":
                design = None if change.removes else change.value
            elif not self._is_group(change):
                keys.append(change)
            elif change.key in VARIANTS and not change.removes and not _is_own_traffic(change):
                choices.append(change)
        return _Arguments(design, choices, keys)

    def _is_group(self, change: Change) -> bool:
        """Return whether `change` picks or drops a file of a group, which is Hydra's work."""
        if change.key == "traffic" and change.removes:  # drops the traffic's keys, wherever they were set
            return False
        group, _, _ = change.key.partition("@")
        # With `--config-dir .`, any folder would look like a group.
        has_options = bool(self.loader.get_group_options(group))
        return has_options and not isinstance(change.value, dict) and group != "design"

    def _from_files(self, changes: Sequence[Change]) -> dict[str, Any]:
        """Return what Hydra composes from the changes to groups and to its own keys."""
        groups = self._group_changes(changes)
        hydra_keys = [change for change in changes if _is_hydras(change) and not self._is_group(change)]
        lines = tuple(written(change) for change in (*groups, *hydra_keys))
        if lines not in self._composed:
            composed = self.load(lines, self._primary)
            self._composed[lines] = OmegaConf.to_container(composed)  # type: ignore[assignment]
        return self._composed[lines]

    def _group_changes(self, changes: Sequence[Change]) -> list[Change]:
        """Return the last change to each group, the experiment's first, with the sign that Hydra expects."""
        of_groups = [change for change in changes if self._is_group(change)]
        of_groups.sort(key=lambda change: change.key != "experiment")
        last = {}
        for change in of_groups:
            if change.removes:
                last[change.key] = change
                continue
            if not isinstance(change.value, str) or not change.value:
                options = self.loader.get_group_options(change.key)
                raise InputError(f"{change.key}: name one option. {suggest('', options)}")
            # The built-in config lists no experiment. For any other group that needs a `+`, `load` adds it.
            needs_plus = change.key == "experiment" and self._primary == "config"
            last[change.key] = Change(change.key, change.value, "+" if needs_plus else "")
        return list(last.values())

    def _option_keys(self, choice: Change) -> dict[str, Any]:
        """Return the keys that one option of a group sets by itself."""
        if choice.value in options_of(choice.key):
            return {choice.key: choice.value}
        line = written(Change(choice.key, choice.value, "+"))
        alone: Any = OmegaConf.to_container(self.load([line], None))
        return {key: value for key, value in alone.items() if key != "hydra"}

    def _design_keys(self, arguments: _Arguments, experiment: Experiment) -> dict[str, Any]:
        """Return the design's keys, without those that give way to an option on the command line."""
        design = Layers(experiment)
        design.lay_file(self._read_design(arguments.design, experiment))
        for choice in arguments.choices:
            design.give_way_to_option(choice.key, choice.value)
        return design.tree

    def _read_design(self, path: Any, experiment: Experiment) -> dict[str, Any]:
        if not isinstance(path, str) or not path:
            raise InputError("design: name a YAML file of study keys, such as the optimiser's design.yaml.")
        content, _ = read_yaml(path, "design", self._design_notes)
        if not content:
            raise InputError(f"design: {path} sets no keys. Check that it was saved.")
        if content.get("experiment") == experiment.name:  # as `--cfg job` prints it
            del content["experiment"]
        for key in ("defaults", "experiment", "hydra", "design"):
            if key in content:
                raise InputError(
                    f"design: {path} sets {key}, which is no study key. Remove it, or use --config-dir."
                )
        if experiment.name == "plan" and _PLAN_HEADER in read_bytes(path, "design")[:_HEADER_BYTES]:
            # An older plan does not name these two, and was made before `+experiment=plan` had others.
            return deep_union({"disturbances": {"name": "default"}, "traffic": {"peers": "any"}}, content)
        return content

    def _missing(self, error: MissingConfigException) -> str:
        """Word the error about a config file that Hydra did not find."""
        name = str(error.missing_cfg_file)
        group, _, option = name.rpartition("/")
        if group == "hydra/launcher" and option in _EXTRAS:
            package = shell.quoted(f"qkdjax[{_EXTRAS[option]}]")
            return f"hydra/launcher: {option} is not installed. Run: pip install {package}"
        options = self.loader.get_group_options(group)
        if not group or not options:
            return f"--config-dir: there is no config {name}.yaml. Check its name and folder."
        return f"{group}: unknown option {option!r}. {suggest(option, options)}"


def _default_experiment(hydra: dict[str, Any]) -> str:
    """Return the name of the experiment for files that set no `experiment` key."""
    chosen = hydra["runtime"]["choices"].get("experiment")
    return chosen if chosen in EXPERIMENTS else "sensitivity"


def _experiment(name: Any) -> Experiment:
    if not isinstance(name, str) or name not in EXPERIMENTS:
        raise InputError(f"experiment: unknown experiment {name!r:.60}. {suggest(str(name), EXPERIMENTS)}")
    return EXPERIMENTS[name]


def _reusable(earlier: Mapping[str, Any], experiment: Experiment) -> dict[str, Any]:
    """Return an earlier run's keys without another experiment's options, and with no text as a reference."""
    return {
        key: verbatim(value)
        for key, value in earlier.items()
        if key == experiment.name or key not in EXPERIMENTS
    }


def _refuse_other_experiments(layers: Layers, experiment: Experiment) -> None:
    """Refuse keys under the name of an experiment, unless they are options of the one that runs."""
    for key in layers.tree:
        owner, _, _ = key.partition(".")
        if owner not in EXPERIMENTS:
            continue
        if owner != experiment.name:
            raise InputError(
                f"{owner}: these keys belong to another experiment than {experiment.name}. "
                f"Add +experiment={owner}."
            )
        if not experiment.sections():
            raise InputError(f"{owner}: this experiment has no keys of its own. Remove them.")


def _with_plus_as_advised(lines: Sequence[str], message: str) -> list[str]:
    """Return the arguments with a `+` before the group for which Hydra's error `message` asks for one."""
    advice = re.search(r"To append to your default list use \+([^=]+)=", message)
    if not advice:
        return list(lines)
    group = advice[1]
    return [f"+{line}" if line.startswith(f"{group}=") else line for line in lines]


def _is_own_traffic(change: Change) -> bool:
    """Return whether `change` picks a user's file in `traffic/`. A design overrides the keys of that."""
    return change.key == "traffic" and change.value not in options_of("traffic")


def _is_hydras(change: Change) -> bool:
    return change.key == "hydra" or change.key.startswith(("hydra.", "hydra/"))
