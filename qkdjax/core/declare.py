"""Declare a parameter once, with its unit, range and meaning.

The config schema, the range checks and the reference table all come from these declarations.
A `param` is a pytree leaf: it can be differentiated and batched, and changing it compiles nothing.
A `setting` is static: a choice, a count, a file, or a number that shapes the random timeline.
"""

import dataclasses
import math
import textwrap
from collections.abc import Callable, Mapping
from typing import Any, Self, TypeAlias

import equinox as eqx
import numpy as np
from jaxtyping import Array

from qkdjax.core.traced import is_traced
from qkdjax.core.view import View, Viewed

Real: TypeAlias = Array | float  # the type of a leaf
ASSUMPTION = "assumption"  # the source of a default for which none is cited
_BRIEF_WIDTH = 56  # characters of a value in a section's view


class _Required:
    """The type of `REQUIRED`."""

    def __repr__(self) -> str:
        return "required"


REQUIRED: Any = _Required()  # the default of a key that the user has to give


@dataclasses.dataclass(frozen=True)
class Declaration:
    """All that is known about one key of the config.

    Its range starts at `low` or `above`, and ends at `high` or `below`. A value may equal `low` or `high`,
    but not `above` or `below`.
    """

    default: Any
    unit: str
    meaning: str
    label: str = ""  # a short name for findings and figures, which otherwise show the key
    low: float | None = None
    high: float | None = None
    above: float | None = None
    below: float | None = None
    choices: tuple[str, ...] = ()  # the words that a setting allows
    source: str = ASSUMPTION  # where the default comes from
    leaf: bool = False  # can be differentiated
    per_site: bool = False  # may differ between sites
    path: bool = False  # names an input file or folder, which a run folder keeps a copy of
    typical: float | None = None  # the size to expect of a key that has no default

    @property
    def bounds(self) -> tuple[float, float]:
        """The two ends of the range, whether open or closed. An end that is not declared is infinite."""
        low = _declared_end(self.low, self.above, -math.inf)
        high = _declared_end(self.high, self.below, math.inf)
        return low, high

    def admits(self, value: float) -> bool:
        """Return whether `value` is finite and within the range."""
        low, high = self.bounds
        is_on_open_end = value in (self.above, self.below)
        return math.isfinite(value) and low <= value <= high and not is_on_open_end

    @property
    def range(self) -> str:
        """The allowed values as text: the choices, an interval such as `(0, 1]`, or "" for any value."""
        if self.choices:
            return ", ".join(self.choices)
        low, high = self.bounds
        if low == -math.inf and high == math.inf:
            return ""
        opening = "(" if self.low is None else "["
        closing = ")" if self.high is None else "]"
        return f"{opening}{low:g}, {high:g}{closing}"


def _declared_end(closed_end: float | None, open_end: float | None, infinity: float) -> float:
    """Return one end of a range: the closed one if it is declared, else the open one, else `infinity`."""
    if closed_end is not None:
        return closed_end
    if open_end is not None:
        return open_end
    return infinity


class Section(Viewed, eqx.Module):
    """A group of declared keys. A field annotated with another `Section` nests it."""

    def checked(self, key: str) -> Self:
        """Check the rules that span several fields, on the host, and load what the fields refer to.

        `key` is where the section stands in the config. Raises `InputError`.
        """
        return self

    def _view(self) -> View:
        """Show a row for each key and each nested section.

        The unit follows the meaning and not the value, because the values may be gradients.
        """
        rows = [("key", "value", "meaning")]
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            declared = field.metadata.get("declaration")
            is_collection = "item" in field.metadata
            if declared:
                unit = f" ({declared.unit})" if declared.unit else ""
                rows.append((field.name, _brief(value), declared.meaning + unit))
            elif isinstance(value, Section) or is_collection:
                rows.append((field.name, _brief(value), ""))
        return View(type(self).__name__, rows)


def _brief(value: Any) -> str:
    """Describe a value in part of a line: a number, an array's size and range, or a section's first keys."""
    if isinstance(value, Section):
        _header, *rows = value._view().rows
        text = ", ".join(f"{key}={shown}" for key, shown, _meaning in rows)
    elif isinstance(value, Mapping):
        text = ", ".join(map(str, value))
    elif isinstance(value, float | np.ndarray | Array) and not is_traced(value):
        text = _brief_numbers(np.asarray(value, float))
    else:
        text = str(value)
    return textwrap.shorten(text, _BRIEF_WIDTH, placeholder=" …")


def _brief_numbers(numbers: np.ndarray) -> str:
    """Write a scalar's value, or an array's size and range."""
    low = numbers.min(initial=np.inf)
    high = numbers.max(initial=-np.inf)
    if numbers.ndim == 0:
        return f"{low:g}"
    return f"{numbers.size:,} values, {low:g} to {high:g}"


def param(default: Any, unit: str, meaning: str, **details: Any) -> Any:
    """Declare a leaf: a number that can be differentiated. `details` are fields of `Declaration`."""
    declaration = Declaration(default, unit, meaning, leaf=True, **details)
    return eqx.field(default=default, metadata={"declaration": declaration})


def setting(default: Any, unit: str, meaning: str, **details: Any) -> Any:
    """Declare a setting: a static value of the field's annotated type.

    That is `bool`, `int`, `float`, `str`, `tuple[X, ...]`, one of those `| None`, or `Any` for a
    structure that the section's `checked` validates.
    """
    declaration = Declaration(default, unit, meaning, **details)
    return eqx.field(default_factory=lambda: default, static=True, metadata={"declaration": declaration})


def variant(options: Mapping[str, Callable[[], Section]], default: str) -> Any:
    """Declare a section that the user picks by name, as in `qkd=cv`.

    Each of the `options` makes a section that has a `name` setting. `default` names one of them.
    """
    return eqx.field(default_factory=options[default], metadata={"options": options})


def collection(defaults: Callable[[], Mapping[str, Section]], item: type[Section]) -> Any:
    """Declare sections of the type `item`, under names that users may add and remove."""
    return eqx.field(default_factory=defaults, metadata={"item": item, "defaults": defaults})


def with_default(section: type[Section], name: str, default: Any) -> Any:
    """Declare the setting `name` of `section` again, for a subclass that gives it another default."""
    fields = {field.name: field for field in dataclasses.fields(section)}
    details = dataclasses.asdict(fields[name].metadata["declaration"])
    details["default"] = default
    return setting(**details)
