"""The private parts of Hydra that are used. Check these first when its version bound rises."""

from hydra._internal.callbacks import Callbacks
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.core_plugins.file_config_source import FileConfigSource
from hydra._internal.utils import create_config_search_path

__all__ = ["Callbacks", "ConfigLoaderImpl", "FileConfigSource", "create_config_search_path"]
