"""Words for figures and tables: users' names, parameters, metrics and units."""

import functools
import unicodedata

from matplotlib import font_manager

from qkdjax.core import config, names
from qkdjax.core.wording import NAMES
from qkdjax.economics.metrics import METRICS
from qkdjax.estimation import phrases
from qkdjax.report import style
from qkdjax.study import Config

_UNITS = {"bps": "bit/s", "km": "km", "db": "dB", "bits": "bit", "ms": "ms", "hz": "1/s", "s": "s", "h": "h"}
_HEADINGS = {
    "ci_low": "95% interval",
    "node": "Site",
    "fallback": "Time below b_min",
    "unserved": "Unserved",
    "pool": "Link",
    "worst_node": "Worst site",
    "worst_availability": "Worst site's availability",
    "nodes_missing": "Sites that miss",
    "hours_down_a_year": "Downtime (h a year)",
    "hours_cut_off": "Cut off in replay (h)",
    "dependent_sites": "Sites its loss cuts off",
    "key_check": "Key network check",
    "slas": "SLAs",
    "metric": "Figure",
    "b_min": "Reserve b_min (bit)",
    "b_max": "Capacity b_max (bit)",
    "phi": "Fallback share φ",
}


def literal(name: object, most: int = 28) -> str:
    """A user's name for a figure: one line of at most `most` characters that the fonts can draw.

    A letter that no font has becomes its code point, so that names stay distinct. Long names lose
    their middle, because both ends tend to tell them apart.
    """
    text = " ".join(unicodedata.normalize("NFC", str(name)).split())
    text = "".join(letter if _drawable(letter) else f"‹{ord(letter):X}›" for letter in text)
    return shortened(text, most)


def shortened(text: str, most: int) -> str:
    tail = (most - 1) // 3
    return text if len(text) <= most else f"{text[: most - 1 - tail]}…{text[len(text) - tail :]}"


@functools.cache
def _drawable(character: str) -> bool:
    files = (font_manager.findfont(font_manager.FontProperties(family=[name])) for name in style.fonts())
    return character.isprintable() and any(
        font_manager.get_font(file).get_char_index(ord(character)) for file in files
    )


def with_unit(name: str, unit: object) -> str:
    """`Name (unit)`. A unit that is empty, missing (NaN after CSV) or `share` is left out."""
    return f"{name} ({unit})" if isinstance(unit, str) and unit not in ("", "share") else name


def traffic_class(name: object) -> str:
    """`m1` as `M1 metering`, for an axis."""
    return literal(f"{names.traffic_class(name)} {names.CLASSES.get(str(name), '')}", 24)


def parameter(key: str, unit: object = "") -> str:
    """`fiber.alpha` as `Fibre attenuation α (dB/km)`. A key without a name of its own stays as it is."""
    return with_unit(literal(phrases.parameter(key), 36), unit)


def metric(name: str, of_class: object = "all", *, unit: bool = True) -> str:
    """`lcosec` as `LCoSec ($/SecVal)`."""
    words = METRICS[name].label if name in METRICS else literal(name.replace("_", " "), 36)
    if of_class != "all":
        words += f", {literal(names.traffic_class(of_class), 14)}"
    return with_unit(words, METRICS[name].unit if unit and name in METRICS else "")


def is_availability(name: object) -> bool:
    return name in METRICS and METRICS[str(name)].complement is not None


def column(name: str) -> str:
    """A table's column as a heading: `rate_bps` as `Rate (bit/s)`."""
    if name in _HEADINGS or name in NAMES:
        return (_HEADINGS | NAMES)[name]
    if name in METRICS:
        return metric(name)
    if "." in name:
        return phrases.parameter(name)
    stem, _, suffix = name.rpartition("_")
    words, unit = (stem, _UNITS[suffix]) if stem and suffix in _UNITS else (name, "")
    return with_unit(words[:1].upper() + words[1:].replace("_", " "), unit)


def unit_of(key: str) -> str:
    """The unit of a key of the default study, or else none."""
    return next((declared.unit for name, _, declared in config.entries(Config()) if name == key), "")
