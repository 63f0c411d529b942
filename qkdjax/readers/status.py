"""Interpret a link's `status`, in the words of asset registers and of the Open Fibre Data Standard."""

import itertools
from collections import defaultdict
from collections.abc import Callable

from qkdjax.core.errors import some
from qkdjax.inputs.columns import squash
from qkdjax.readers.raw import RawNetwork, Record, itemised

# The words are as `squash` spells them, in lower case and without spaces.
_WORKING = "1 true yes ok on up active live lit inservice inuse operational operating existing built closed"
_GONE = "decommissioned retired abandoned removed dismantled cancelled canceled inactive outofservice"
WORKING = set(_WORKING.split())
GONE = set(_GONE.split())


def apply(raw: RawNetwork, label: Callable[[Record], str]) -> None:
    """Take links that are gone out of service, and name those that may not work. `in_service` overrules."""
    doubtful: dict[str, list[str]] = defaultdict(list)  # the links' labels, by their quoted status
    for link in raw.links:
        word = link.values.get("status")
        if word is None or "in_service" in link.values or squash(word) in WORKING:
            continue
        if squash(word) in GONE:
            link.values["in_service"] = "false"
        else:
            doubtful[f"{word!r:.40}"].append(label(link))
    if doubtful:
        links = list(itertools.chain.from_iterable(doubtful.values()))
        raw.notes.append(
            f"Kept {itemised(links, 'link')} with the status {some(doubtful, 5)} as working. "
            "A column in_service with false drops a link."
        )
