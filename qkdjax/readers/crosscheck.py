"""Hold the lengths of links against the distances that the coordinates give.

`lengths.fill` calls `check_unit` for the stated lengths as a whole and, if they fit, `check_links` for each.
"""

from collections.abc import Callable, Sequence
from statistics import median

from qkdjax.core.errors import InputError, some
from qkdjax.core.wording import counted
from qkdjax.inputs.columns import KM
from qkdjax.readers.raw import RawNetwork, Record

BARE_KM = 1_000.0  # a longer link whose length has no unit may well be in metres
MISMATCH = 100.0  # stated lengths this far from the distances between their ends have the wrong unit
# The usual length of a fibre, in distances between its ends.
SHORTEST = 0.9
LONGEST = 3.0
ROUGH_KM = 1.0  # how far off a site's coordinates may be

Measured = Sequence[tuple[Record, float]]  # links, each with the distance in km that it has to cover


def check_unit(raw: RawNetwork, measured: Measured) -> bool:
    """Return whether the stated lengths as a whole fit the distances.

    If they do not, this adds a warning. Lengths without a unit are refused instead, if they look like
    miles or metres or are a hundredfold off.
    """
    if raw.bare_length:
        _check_bare_lengths(raw)
    ratios = []
    reliable_ratios = []  # of the links whose ends are further apart than coordinates may be off
    for link, km in measured:
        length = link.values.get("length")
        if length and km:
            ratios.append(length / km)
            if km > ROUGH_KM:
                reliable_ratios.append(length / km)
    if not ratios:
        return True
    ratio = median(reliable_ratios or ratios)
    far_off = not 1 / MISMATCH < ratio < MISMATCH
    unusual = bool(reliable_ratios) and not SHORTEST <= ratio <= LONGEST
    if not far_off and not unusual:
        return True

    finding = f"the stated lengths are about {ratio:.3g} times the distances between their sites"
    if raw.bare_length:
        for unit, word in (("mi", "miles"), ("m", "metres")):
            # Generous below, as the distances may be rough too.
            if 0.8 * SHORTEST <= ratio * KM[unit] <= LONGEST:
                raise InputError(
                    f"{raw.where}: {finding}, so they seem to be in {word}. "
                    f"Set network.length_unit={unit}, or km to keep them."
                )
        if far_off:
            raise InputError(f"{raw.where}: {finding}. Set network.length_unit to km, m or mi.")
    raw.warnings.append(
        f"Check the units of the lengths and coordinates, and that latitude and longitude are not swapped: "
        f"{finding}."
    )
    return False


def _check_bare_lengths(raw: RawNetwork) -> None:
    """Note that lengths without a unit are read as km, or refuse them if one would then be very long."""
    stated = [link for link in raw.links if link.values.get("length")]
    if not stated:
        return
    longest = max(stated, key=lambda link: link.values["length"])
    if longest.values["length"] > BARE_KM:
        raise longest.error(
            f"the length {longest.values['length']:g} has no unit, and is long for km. "
            "Set network.length_unit to km, m or mi."
        )
    raw.notes.append("The lengths state no unit and are read as km; network.length_unit changes that.")


def check_links(raw: RawNetwork, measured: Measured, label: Callable[[Record], str]) -> None:
    """Warn of the links that are too short to join their sites, or so long that a digit may have slipped."""
    too_short = []
    too_long = []
    for link, km in measured:
        length = link.values["length"]
        # A negative length is left to the check of ranges, which refuses it.
        if 0 <= length < SHORTEST * km - ROUGH_KM:
            too_short.append(f"{label(link)} ({length:.3g} km for {km:.3g} km)")
        elif length > 10 * (km + ROUGH_KM):
            too_long.append(f"{label(link)} ({length:.3g} km for {km:.3g} km)")
    for links, fault in ((too_short, "shorter than"), (too_long, "over ten times")):
        if links:
            raw.warnings.append(
                f"The length of {counted(len(links), 'link')} is {fault} the distance that the "
                f"coordinates give: {some(links, 5)}. Correct the lengths or the coordinates."
            )
