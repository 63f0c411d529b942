"""Hydra's access to the built-in configs and to those under `--config-dir`."""

import posixpath
import re
from pathlib import Path
from typing import Any

from hydra.conf import HydraConf
from hydra.core.config_loader import ConfigLoader
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.config_store import ConfigStore
from hydra.core.object_type import ObjectType
from hydra.core.plugins import Plugins
from hydra.core.utils import JobRuntime, setup_globals
from hydra.plugins.config_source import ConfigResult
from hydra.version import setbase
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from qkdjax.cli.hydra import internals
from qkdjax.cli.usage import CONF
from qkdjax.cli.yamlfile import read_yaml
from qkdjax.core.errors import InputError
from qkdjax.studies.registry import EXPERIMENTS

KEY = "--config-dir"
_SUFFIX = re.compile(r"\.ya?ml$")


class CheckedSource(internals.FileConfigSource):
    """A folder of YAML files, each read by `read_yaml`. The built-in one also offers every experiment."""

    def __init__(self, provider: str, path: str) -> None:
        super().__init__(provider, path)
        self.notes: list[str] = []
        self.rival: CheckedSource | None = None  # a later source, whose files this one would hide

    def __deepcopy__(self, memo: dict[int, Any]) -> "CheckedSource":
        return self  # Hydra copies its sources for each composition, which would lose the notes

    @staticmethod
    def scheme() -> str:
        return "qkdjax"

    def find(self, config_path: str) -> Path | None:
        """Return the file of a config, with either suffix, or None if this folder has none."""
        for suffix in (".yaml", ".yml"):
            path = Path(self.path, _SUFFIX.sub("", config_path) + suffix)
            if path.is_file():
                return path
        return None

    def _experiment(self, config_path: str) -> dict[str, str]:
        """Return the key that a built-in experiment's config sets, whether or not it has a file."""
        group, name = posixpath.split(_config_name(config_path))
        if Path(self.path) == CONF and group == "experiment" and name in EXPERIMENTS:
            return {"experiment": name}
        return {}

    def is_config(self, config_path: str) -> bool:
        return self.find(config_path) is not None or bool(self._experiment(config_path))

    def load_config(self, config_path: str) -> ConfigResult:
        """Read one config for Hydra, and refuse a user's file that a built-in one would hide."""
        if self.rival is not None and self.rival.find(config_path):
            if _config_name(config_path) == "traffic/default":
                return self.rival.load_config(config_path)  # the built-in one changes nothing
            hidden = self.rival.find(config_path)
            raise InputError(f"{KEY}: {hidden} has the name of a built-in config. Rename it.")
        path = self.find(config_path)
        experiment = self._experiment(config_path)
        content: dict[str, Any] = {}
        package = None
        if path:
            content, package = read_yaml(path, KEY, self.notes)
        if package is None and (experiment or config_path.startswith("experiment/")):
            package = "_global_"  # the only package that makes sense, and easily forgotten
        try:
            node: Any = OmegaConf.create(experiment | content)
        except OmegaConfBaseException as error:
            said = str(error).splitlines()[0]
            raise InputError(f"{KEY}: {path}: {error.full_key}: {said:.200}. Correct that value.") from None
        return ConfigResult(self.provider, self.full_path(), node, {"package": package})

    def list(self, config_path: str, results_filter: ObjectType | None) -> list[str]:
        """List a group's options, with the built-in experiments that have no file."""
        options = set(super().list(config_path, results_filter))
        if results_filter != ObjectType.GROUP:
            options.update(name for name in EXPERIMENTS if self._experiment(f"{config_path}/{name}"))
        return sorted(options)


def config_loader(config_dir: str | None) -> ConfigLoader:
    """Set Hydra up as `hydra.main` would, and return a loader of the built-in and the user's configs."""
    setbase("1.3")
    setup_globals()
    JobRuntime.instance().set("name", "qkdjax")
    Plugins.instance().register(CheckedSource)
    # `run.json` holds what Hydra keeps in `.hydra`, so that folder is written only on request.
    ConfigStore.instance().store("config", HydraConf(output_subdir=None), group="hydra", provider="hydra")
    search = internals.create_config_search_path(f"qkdjax://{CONF}")
    if config_dir is not None:
        folder = Path(config_dir).expanduser().resolve()
        if not folder.is_dir():
            raise InputError(f"{KEY}: {config_dir} is not a folder. Check the path.")
        if folder != CONF:
            search.prepend("command-line", f"qkdjax://{folder}", SearchPathQuery(provider="schema"))
    loader = internals.ConfigLoaderImpl(search)
    built_in, *users = sources(loader)
    if users:
        built_in.rival = users[0]
    return loader


def sources(loader: ConfigLoader) -> list[CheckedSource]:
    """Return the loader's folders of configs, with the built-in one first."""
    return [source for source in loader.get_sources() if isinstance(source, CheckedSource)]


def _config_name(config_path: str) -> str:
    """Return a config's path in its plain form, without a suffix, as `experiment/grid`."""
    return posixpath.normpath(_SUFFIX.sub("", config_path))
