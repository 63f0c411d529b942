"""The words on figures and tables: users' names, parameters, metrics, units and column headings."""

import functools
import unicodedata

from matplotlib import font_manager

from qkdjax.core import config, names
from qkdjax.core.wording import NAMES
from qkdjax.economics.metrics import METRICS
from qkdjax.estimation import phrases
from qkdjax.report import style
from qkdjax.study import Config

# The unit that the last word of a column's name stands for.
_UNITS = {"bps": "bit/s", "km": "km", "db": "dB", "bits": "bit", "ms": "ms", "hz": "1/s", "s": "s", "h": "h"}

# The headings of the columns whose names would not make a good one.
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
    """Return a user's name for a figure, as one line of at most `most` characters that the fonts can draw.

    A letter that no font has becomes its code point, so that names stay distinct.
    """
    composed = unicodedata.normalize("NFC", str(name))  # joins each accent to its letter
    one_line = " ".join(composed.split())
    drawable = "".join(letter if _is_drawable(letter) else f"‹{ord(letter):X}›" for letter in one_line)
    return shortened(drawable, most)


def shortened(text: str, most: int) -> str:
    """Cut `text` to `most` characters. It loses its middle, because both ends tend to tell names apart."""
    if len(text) <= most:
        return text
    kept = most - 1  # the ellipsis takes one
    tail_length = kept // 3
    head = text[: kept - tail_length]
    tail = text[len(text) - tail_length :]
    return f"{head}…{tail}"


@functools.cache
def _is_drawable(character: str) -> bool:
    """Return whether the character is printable, and one of the figures' fonts has a glyph for it."""
    if not character.isprintable():
        return False
    for family in style.fonts():
        file = font_manager.findfont(font_manager.FontProperties(family=[family]))
        if font_manager.get_font(file).get_char_index(ord(character)) != 0:
            return True
    return False


def with_unit(name: str, unit: object) -> str:
    """Return `Name (unit)`. A unit that is empty, missing (NaN after CSV) or `share` is left out."""
    if isinstance(unit, str) and unit not in ("", "share"):
        return f"{name} ({unit})"
    return name


def traffic_class(name: object) -> str:
    """Return a traffic class's label for an axis, such as `M1 metering` for `m1`."""
    purpose = names.CLASSES.get(str(name), "")
    return literal(f"{names.traffic_class(name)} {purpose}", most=24)


def parameter(key: str, unit: object = "") -> str:
    """Return a parameter's label, such as `Fibre attenuation α (dB/km)` for `fiber.alpha`.

    A key without a name of its own stays as it is.
    """
    return with_unit(literal(phrases.parameter(key), most=36), unit)


def metric(name: str, of_class: object = "all", *, unit: bool = True) -> str:
    """Return a metric's label, such as `LCoSec ($/SecVal)` for `lcosec`. An unknown name is its own label."""
    declared = METRICS.get(name)
    label = literal(name.replace("_", " "), most=36) if declared is None else declared.label
    if of_class != "all":
        label += f", {literal(names.traffic_class(of_class), most=14)}"
    if unit and declared is not None:
        return with_unit(label, declared.unit)
    return label


def is_availability(name: object) -> bool:
    """Return whether `name` is a metric that belongs on the scale of nines."""
    return name in METRICS and METRICS[str(name)].complement is not None


def column(name: str) -> str:
    """Return the heading of a table's column, such as `Rate (bit/s)` for `rate_bps`."""
    if name in NAMES:
        return NAMES[name]
    if name in _HEADINGS:
        return _HEADINGS[name]
    if name in METRICS:
        return metric(name)
    if "." in name:  # a config key
        return phrases.parameter(name)
    stem, _, last_word = name.rpartition("_")
    if stem and last_word in _UNITS:
        return with_unit(_as_words(stem), _UNITS[last_word])
    return _as_words(name)


def _as_words(name: str) -> str:
    """Turn `device_pairs` into `Device pairs`. Unlike `str.capitalize`, this keeps later capitals."""
    return name[:1].upper() + name[1:].replace("_", " ")


def unit_of(key: str) -> str:
    """Return the unit of a key of the default study, or an empty string for any other key."""
    for name, _, declared in config.entries(Config()):
        if name == key:
            return declared.unit
    return ""
