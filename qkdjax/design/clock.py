"""The guard on a search's time. Counts bound the work, so the clock changes a result only if it strikes."""

import time
from collections.abc import Iterator

from qkdjax.core.wording import listing


class Clock:
    """A time limit, which remembers the work that it has cut short. `key` is the one that sets it."""

    def __init__(self, seconds: float, key: str) -> None:
        self.seconds = seconds
        self.key = key
        self.cut_short: list[str] = []
        self.restart()

    def restart(self) -> None:
        """Allow the whole time again, for a further part of the work."""
        self._end = time.monotonic() + self.seconds

    @property
    def seconds_left(self) -> float:
        return self._end - time.monotonic()

    def strike(self, work: str) -> None:
        """Note that this `work` was cut short."""
        if work not in self.cut_short:
            self.cut_short.append(work)

    def stops(self, work: str) -> bool:
        """Return whether the time is up. If it is, the caller must cut its `work` short."""
        if self.seconds_left > 0:
            return False
        self.strike(work)
        return True

    def warnings(self) -> Iterator[str]:
        """Yield a warning if the clock has struck."""
        if self.cut_short:
            yield (
                f"The time limit of {self.seconds:g} s cut short {listing(self.cut_short)}. A better result "
                f"may exist, and another run may give another. Raise {self.key}."
            )
