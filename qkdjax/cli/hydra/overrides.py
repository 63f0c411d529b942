"""Arguments in Hydra's override grammar, and the jobs that a sweep over them makes."""

import itertools
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from hydra.core.config_loader import ConfigLoader
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, OverrideType, QuotedString
from hydra.errors import HydraException

from qkdjax.cli import usage
from qkdjax.core import limits, units
from qkdjax.core.errors import InputError
from qkdjax.core.merge import Change

MOST_JOBS = 10_000
_DEEPEST_BRACKETS = limits.NESTING // 4  # Hydra's parser slows steeply with depth
_SIGNS = {OverrideType.CHANGE: "", OverrideType.DEL: "~"}  # the other types are `+` and `++`
_NUMBER_AND_UNIT = re.compile(r"([-+\d.]*(?:[eE][-+]?\d+)?)(.*)", re.DOTALL)


class Argument(NamedTuple):
    """The changes that one argument stands for: one, unless it is swept."""

    key: str
    changes: list[Change]
    swept: bool


def written(change: Change) -> str:
    """Write `change` as an argument for Hydra."""
    if change.removes:
        return f"~{change.key}"
    return f"{change.sign}{change.key}={_literal(change.value)}"


def parse(lines: Sequence[str], loader: ConfigLoader, *, sweep: bool) -> list[Argument]:
    """Read the arguments. Unless `sweep` is true, one that lists several values is refused."""
    parser = OverridesParser.create(loader)
    return [_argument(parser, line, sweep) for line in lines]


def fixed(parsed: list[Argument]) -> list[Change]:
    """Return the changes that are not swept."""
    return [argument.changes[0] for argument in parsed if not argument.swept]


def combinations(parsed: list[Argument]) -> list[tuple[Change, ...]]:
    """Return the changes of every job, with the last swept key varying fastest."""
    keys = [argument.key for argument in parsed]
    for argument in parsed:
        if argument.swept and keys.count(argument.key) > 1:
            raise InputError(f"{argument.key}: this key is swept and also set again. Give it once.")
    if math.prod(len(argument.changes) for argument in parsed) > MOST_JOBS:
        raise InputError(
            f"The sweep has more than {MOST_JOBS:,} jobs. Use fewer values, or +experiment=grid for numbers."
        )
    return list(itertools.product(*(argument.changes for argument in parsed)))


def _argument(parser: OverridesParser, line: str, may_sweep: bool) -> Argument:
    _check_depth(line)
    bare, unit = _without_unit(line)
    override = _parsed(parser, bare)
    key = _restored(override.get_key_element().lstrip("+~"))
    sign = _SIGNS.get(override.type, "+")
    if not override.is_sweep_override():
        return Argument(key, [Change(key, _restored(override.value()), sign)], swept=False)
    if not may_sweep:
        raise InputError(
            f"{line:.200}: this is several values. Add -m to sweep them, write a list as [a,b], "
            "or write decimals with a point."
        )
    if not override.is_discrete_sweep() or key.startswith("hydra"):
        raise InputError(f"{line:.200}: this cannot be swept. List a study key's values, or use range().")
    values = _swept_values(override, line)
    if unit:
        values = [f"{value:.14g}{unit}" for value in values]
    return Argument(key, [Change(key, _restored(value), sign) for value in values], swept=True)


def _check_depth(line: str) -> None:
    depth = 0
    for character in line:
        if character in "[{(":
            depth += 1
        elif character in "]})":
            depth -= 1
        if depth > _DEEPEST_BRACKETS:
            raise InputError(f"{line:.60}: the brackets nest deeper than {_DEEPEST_BRACKETS}. Use fewer.")


def _swept_values(override: Override, line: str) -> list[Any]:
    """List an argument's values, but only as many as `combinations` needs to refuse an endless range."""
    try:
        values = list(itertools.islice(override.sweep_iterator(), MOST_JOBS + 1))
    except (HydraException, ValueError, ArithmeticError) as error:
        raise InputError(f"{line:.200}: {error}") from None
    if not values:
        raise InputError(f"{line:.200}: this gives no values. Widen it.")
    return values


def _without_unit(line: str) -> tuple[str, str]:
    """Return `key=range(5M,35M,10M)` as Hydra can read it, and the unit to give back to its values."""
    key, _, value = line.partition("=")
    call = re.fullmatch(r"range\(([^()=]*)\)", value)
    terms = call[1].split(",") if call else []
    if not any(units.is_stated(term) for term in terms):
        return line, ""
    numbers = []
    stated_units = set()
    for term in terms:
        number, unit = _NUMBER_AND_UNIT.findall(term.strip())[0]
        numbers.append(number)
        stated_units.add(unit)
    if len(stated_units) > 1:
        raise InputError(f"{line:.200}: give each number of a range the same unit, as range(5M,35M,10M).")
    return f"{key}=range({','.join(numbers)})", stated_units.pop()


def _parsed(parser: OverridesParser, line: str) -> Override:
    """Let Hydra parse one argument. A path that it reads only in quotes gets them."""
    encoded = _as_ascii(line)
    try:
        return parser.parse_overrides([encoded])[0]
    except HydraException as error:
        said = _restored(str(error).strip().splitlines()[0])
    key, equals, value = encoded.partition("=")
    if not equals:
        raise InputError(f"{line:.200}: expected key=value, with no space around =. {usage.hint([line])}")
    is_path = re.fullmatch(r"[+\w.]*(file|log|dir|design)", key)
    if is_path and not re.search(r"[,'\"\\]", value):
        return _parsed(parser, f"{key}='{value}'")  # as for `links (1).csv`
    raise InputError(
        f"{line:.200}: cannot be read ({said:.160}). Close brackets, and quote text, as \"key='a (b)'\"."
    )


def _as_ascii(text: str) -> str:
    """Write `ü` as `_UxfcxU_`, since Hydra's grammar is ASCII only, and sites and folders are not."""
    return re.sub(r"[^\x00-\x7f]", lambda match: f"_Ux{ord(match[0]):x}xU_", text)


def _restored(value: Any) -> Any:
    """Return what Hydra has parsed as plain values, with `_as_ascii` undone."""
    if isinstance(value, QuotedString):
        return _restored(value.text)
    if isinstance(value, dict):
        return {_restored(str(name)): _restored(member) for name, member in value.items()}
    if isinstance(value, list):
        return [_restored(member) for member in value]
    if isinstance(value, str):
        return re.sub(r"_Ux([0-9a-f]{2,5})xU_", lambda match: chr(int(match[1], 16)), value)
    return value


def _literal(value: Any) -> str:
    """Write a plain value in Hydra's grammar."""
    if isinstance(value, dict):
        return "{" + ",".join(f"{name}:{_literal(member)}" for name, member in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ",".join(_literal(member) for member in value) + "]"
    if isinstance(value, str):
        # Hydra reads backslashes as escapes only before a quote, the closing one included.
        escaped = re.sub(r"(\\*)(?='|\Z)", r"\1\1", value).replace("'", "\\'")
        return f"'{escaped}'"
    if value is None:
        return "null"
    return str(value)
