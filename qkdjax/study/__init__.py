"""A study: a checked config, with its network and its source of timelines. Start with `study.Study`.

`settings` holds the config, `layout` what follows from the network alone, and `checks` the rules that join
several keys.
"""

from qkdjax.study.settings import Config
from qkdjax.study.study import Study

__all__ = ["Config", "Study"]
