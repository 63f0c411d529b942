"""The readers of recorded disturbances. Each returns events to replay, and notes on what it assumed."""

from qkdjax.inputs.event_log import read_disturbances
from qkdjax.inputs.rate_log import read_rate_log

__all__ = ["read_disturbances", "read_rate_log"]
