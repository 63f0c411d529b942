"""Check one value against its key's declaration, and give it the declared type and unit."""

import dataclasses
import math
import numbers
import os
import types
import typing
from collections.abc import Mapping
from typing import Any

import numpy as np

from qkdjax.core import units
from qkdjax.core.declare import REQUIRED, Declaration
from qkdjax.core.errors import InputError, suggest

LARGEST = 1e18  # squares of larger numbers leave the range of float32


def field_value(value: Any, field: dataclasses.Field, key: str) -> Any:
    """Return `value` as the declared field at `key` stores it, or raise `InputError`."""
    if value is REQUIRED:
        raise InputError(f"{key}: this key is required. Add it to the config.")
    declaration = field.metadata["declaration"]
    if declaration.leaf:
        if value is None and declaration.default is None:  # an optional number
            return None
        return _leaf(value, declaration, key)
    return _setting(value, field.type, declaration, key)


def number(value: Any, declaration: Declaration, key: str) -> float:
    """Return `value`, which may carry a unit, as a float in the declared unit and range."""
    value = units.converted(value, declaration.unit, key)
    if getattr(value, "shape", None) == ():
        value = value.item()
    try:
        if isinstance(value, bool) or not isinstance(value, numbers.Real | str):
            raise ValueError
        result = float(value)
    except (ValueError, OverflowError):
        raise InputError(f"{key}: expected a number, got {value!r:.60}.") from None
    if not math.isfinite(result) or abs(result) > LARGEST:
        raise InputError(f"{key}: expected a finite number below {LARGEST:g}, got {result:g}.")
    if not declaration.admits(result):
        raise InputError(f"{key}: {result:g} is out of range. {_range_advice(result, declaration)}")
    return result


def plain(value: Any) -> Any:
    """Return a copy of `value` that is made of dicts, lists and Python's own scalars."""
    if isinstance(value, Mapping):
        return {name: plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "tolist"):
        return value.tolist()
    return value


def _range_advice(value: float, declaration: Declaration) -> str:
    unit = f" {declaration.unit}" if declaration.unit else ""
    advice = f"Give a value in {declaration.range}{unit}."
    _, highest = declaration.bounds
    is_share = declaration.unit in ("", "1/year") and highest <= 1
    if is_share and declaration.admits(value / 100):
        advice += f" Did you mean {value:.12g}%?"
    return advice


def _leaf(value: Any, declaration: Declaration, key: str) -> Any:
    """Return a number or, for a key with values by site, a dict or an array of numbers."""
    if declaration.per_site:
        if isinstance(value, Mapping):
            return {str(site): number(item, declaration, f"{key}[{site}]") for site, item in value.items()}
        if isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1:
            items = enumerate(plain(value))
            return np.array([number(item, declaration, f"{key}[{index}]") for index, item in items])
    return number(value, declaration, key)


def _setting(value: Any, kind: Any, declaration: Declaration, key: str) -> Any:
    """Return `value` as the annotated type `kind`, which is one of those that `declare.setting` lists."""
    if kind is Any:
        return plain(value)
    if isinstance(kind, types.UnionType):  # X | None
        if value is None:
            return None
        return _setting(value, typing.get_args(kind)[0], declaration, key)
    if typing.get_origin(kind) is tuple:
        return _tuple(value, typing.get_args(kind)[0], declaration, key)
    if kind is bool:
        if not isinstance(value, bool | np.bool_):
            raise InputError(f"{key}: expected true or false, got {value!r:.60}.")
        return bool(value)
    if kind is str:
        return _text(value, declaration, key)
    if kind is int:
        return _whole_number(value, declaration, key)
    return number(value, declaration, key)


def _tuple(value: Any, item_kind: Any, declaration: Declaration, key: str) -> tuple[Any, ...]:
    if not isinstance(value, list | tuple | np.ndarray):
        raise InputError(f"{key}: expected a list such as [a,b], got {value!r:.60}.")
    return tuple(
        _setting(item, item_kind, declaration, f"{key}[{index}]") for index, item in enumerate(value)
    )


def _text(value: Any, declaration: Declaration, key: str) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int | os.PathLike):
        raise InputError(f"{key}: expected text, got {value!r:.60}. Put it in quotes.")
    if declaration.choices and value not in declaration.choices:
        raise InputError(f"{key}: unknown option {value!r}. {suggest(str(value), declaration.choices)}")
    return str(value)


def _whole_number(value: Any, declaration: Declaration, key: str) -> int:
    result = number(value, declaration, key)
    if not result.is_integer():
        raise InputError(f"{key}: expected a whole number, got {result:g}.")
    if isinstance(value, int):
        return int(value)  # the float may have lost the last digits of a large one
    return int(result)
