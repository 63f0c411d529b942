"""Hold the lengths of links against the distances that the coordinates give."""

from collections.abc import Callable, Sequence
from statistics import median

from qkdjax.core.errors import InputError, some
from qkdjax.core.wording import counted
from qkdjax.inputs.columns import KM
from qkdjax.readers.raw import RawNetwork, Record

BARE_KM = 1_000.0  # a longer link whose length has no unit may well be in metres
MISMATCH = 100.0  # stated lengths this far from the distances between their ends have the wrong unit
SHORTEST, LONGEST = 0.9, 3.0  # the usual length of a fibre, in distances between its ends
ROUGH_KM = 1.0  # how far off a site's coordinates may be

Measured = Sequence[tuple[Record, float]]  # links, each with the distance in km that it has to cover


def check_unit(raw: RawNetwork, measured: Measured) -> bool:
    """Whether the stated lengths as a whole fit. Raises if they do not, and state no unit."""
    stated = [link for link in raw.links if link.values.get("length")]
    if raw.bare_length and stated:
        longest = max(stated, key=lambda link: link.values["length"])
        if longest.values["length"] > BARE_KM:
            raise longest.error(
                f"the length {longest.values['length']:g} has no unit, and is long for km. "
                "Set network.length_unit to km, m or mi."
            )
        raw.notes.append("The lengths state no unit and are read as km; network.length_unit changes that.")
    pairs = [(link.values["length"], km) for link, km in measured if link.values.get("length") and km]
    distant = [(length, km) for length, km in pairs if km > ROUGH_KM]
    if not pairs:
        return True
    ratio = median(length / km for length, km in distant or pairs)
    far_off = not 1 / MISMATCH < ratio < MISMATCH
    if not far_off and (not distant or SHORTEST <= ratio <= LONGEST):
        return True
    finding = f"the stated lengths are about {ratio:.3g} times the distances between their sites"
    # Generous below, as the distances may be rough too.
    fitting = [unit for unit in ("mi", "m") if 0.8 * SHORTEST <= ratio * KM[unit] <= LONGEST]
    if raw.bare_length and fitting:
        raise InputError(
            f"{raw.where}: {finding}, so they seem to be in {'miles' if fitting == ['mi'] else 'metres'}. "
            f"Set network.length_unit={fitting[0]}, or km to keep them."
        )
    if raw.bare_length and far_off:
        raise InputError(f"{raw.where}: {finding}. Set network.length_unit to km, m or mi.")
    raw.warnings.append(
        f"Check the units of the lengths and coordinates, and that latitude and longitude are not swapped: "
        f"{finding}."
    )
    return False


def check_links(raw: RawNetwork, measured: Measured, label: Callable[[Record], str]) -> None:
    """Name the links that are too short to join their sites, or so long that a digit may have slipped."""
    short, long = [], []
    for link, km in measured:
        length = link.values["length"]
        if 0 <= length < SHORTEST * km - ROUGH_KM:
            short.append(f"{label(link)} ({length:.3g} km for {km:.3g} km)")
        elif length > 10 * (km + ROUGH_KM):
            long.append(f"{label(link)} ({length:.3g} km for {km:.3g} km)")
    for links, fault in ((short, "shorter than"), (long, "over ten times")):
        if links:
            raw.warnings.append(
                f"The length of {counted(len(links), 'link')} is {fault} the distance that the "
                f"coordinates give: {some(links, 5)}. Correct the lengths or the coordinates."
            )
