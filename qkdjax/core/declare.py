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

Real: TypeAlias = Array | float
ASSUMPTION = "assumption"
REQUIRED: Any = type("Required", (), {"__repr__": lambda _: "required"})()


@dataclasses.dataclass(frozen=True)
class Declaration:
    """What is known about one key. The range is closed unless it is given by `above` or `below`."""

    default: Any
    unit: str
    meaning: str
    label: str = ""  # a short name for findings and figures, which otherwise show the key
    low: float | None = None
    high: float | None = None
    above: float | None = None
    below: float | None = None
    choices: tuple[str, ...] = ()
    source: str = ASSUMPTION
    leaf: bool = False
    per_site: bool = False
    path: bool = False  # names an input file or folder, which a run folder keeps a copy of
    typical: float | None = None  # the size to expect of a key that has no default

    @property
    def bounds(self) -> tuple[float, float]:
        low = self.above if self.low is None else self.low
        high = self.below if self.high is None else self.high
        return -math.inf if low is None else low, math.inf if high is None else high

    def admits(self, value: float) -> bool:
        low, high = self.bounds
        return math.isfinite(value) and low <= value <= high and value not in (self.above, self.below)

    @property
    def range(self) -> str:
        low, high = self.bounds
        if self.choices or (low, high) == (-math.inf, math.inf):
            return ", ".join(self.choices)
        opening, closing = "(" if self.low is None else "[", ")" if self.high is None else "]"
        return f"{opening}{low:g}, {high:g}{closing}"


class Section(Viewed, eqx.Module):
    """A group of declared keys. A field annotated with another `Section` nests it."""

    def checked(self, key: str) -> Self:
        """Check the rules that span several fields, on the host, and load what the fields refer to.

        `key` is where the section stands in the config. Raises `InputError`.
        """
        return self

    def _view(self) -> View:
        """A row for each field. The pytree may hold gradients, so the units stand apart from the values."""
        rows = [("key", "value", "meaning")]
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if declared := field.metadata.get("declaration"):
                unit = f" ({declared.unit})" if declared.unit else ""
                rows.append((field.name, _brief(value), declared.meaning + unit))
            elif isinstance(value, Section) or "item" in field.metadata:
                rows.append((field.name, _brief(value), ""))
        return View(type(self).__name__, rows)


def _brief(value: Any) -> str:
    """Part of a line: a number, an array's size and range, or a section's first keys."""
    if isinstance(value, Section):
        text = ", ".join(f"{key}={shown}" for key, shown, _ in value._view().rows[1:])
    elif isinstance(value, Mapping):
        text = ", ".join(map(str, value))
    elif isinstance(value, float | np.ndarray | Array) and not is_traced(value):
        numbers = np.asarray(value, float)
        low, high = numbers.min(initial=np.inf), numbers.max(initial=-np.inf)
        text = f"{numbers.size:,} values, {low:g} to {high:g}" if numbers.ndim else f"{low:g}"
    else:
        text = str(value)
    return textwrap.shorten(text, 56, placeholder=" …")


def param(default: Any, unit: str, meaning: str, **details: Any) -> Any:
    """A differentiable number."""
    declaration = Declaration(default, unit, meaning, leaf=True, **details)
    return eqx.field(default=default, metadata={"declaration": declaration})


def setting(default: Any, unit: str, meaning: str, **details: Any) -> Any:
    """A static value of the field's annotated type.

    That is `bool`, `int`, `float`, `str`, `tuple[X, ...]`, one of those `| None`, or `Any` for a
    structure that the section's `checked` validates.
    """
    declaration = Declaration(default, unit, meaning, **details)
    return eqx.field(default_factory=lambda: default, static=True, metadata={"declaration": declaration})


def variant(options: Mapping[str, Callable[[], Section]], default: str) -> Any:
    """A section picked by name, as in `qkd=cv`. Each option makes a section with a `name` setting."""
    return eqx.field(default_factory=options[default], metadata={"options": options})


def collection(defaults: Callable[[], Mapping[str, Section]], item: type[Section]) -> Any:
    """Sections under names that users may add and remove."""
    return eqx.field(default_factory=defaults, metadata={"item": item, "defaults": defaults})


def with_default(section: type[Section], name: str, default: Any) -> Any:
    """The setting `name` of `section`, for a subclass that gives it another default."""
    declared = next(field for field in dataclasses.fields(section) if field.name == name).metadata[
        "declaration"
    ]
    details = dataclasses.asdict(declared) | {"default": default}
    return setting(**details)
