"""The private parts of Hydra that are used. Check these first when its version bound rises."""

import traceback
from typing import Any

from hydra._internal.callbacks import Callbacks
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.core_plugins.file_config_source import FileConfigSource
from hydra._internal.utils import create_config_search_path

__all__ = ["Callbacks", "ConfigLoaderImpl", "FileConfigSource", "create_config_search_path", "submitted_jobs"]


def submitted_jobs(error: BaseException) -> list[Any]:
    """Submitit's jobs. Its launcher raises at the first dead one, and gives no other way to the rest."""
    for frame, _ in traceback.walk_tb(error.__traceback__):
        if frame.f_globals["__name__"].endswith(".submitit_launcher") and "jobs" in frame.f_locals:
            return frame.f_locals["jobs"]
    return []
