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
from qkdjax.cli.layers import Change
from qkdjax.core import limits, units
from qkdjax.core.errors import InputError

MOST_JOBS = 10_000


class Argument(NamedTuple):
    """The changes that one argument stands for: one, unless it is swept."""

    key: str
    changes: list[Change]
    swept: bool


def written(change: Change) -> str:
    """`change` as an argument for Hydra."""
    return f"~{change.key}" if change.sign == "~" else f"{change.sign}{change.key}={_literal(change.value)}"


def parse(lines: Sequence[str], loader: ConfigLoader, *, sweep: bool) -> list[Argument]:
    parser, parsed = OverridesParser.create(loader), []
    for line in lines:
        depths = itertools.accumulate((char in "[{(") - (char in "]})") for char in line)
        if max(depths, default=0) > limits.NESTING // 4:  # Hydra's parser slows steeply with depth
            raise InputError(f"{line:.60}: the brackets nest deeper than {limits.NESTING // 4}. Use fewer.")
        bare, unit = _without_unit(line)
        override = _parsed(parser, bare)
        key = _restored(override.get_key_element().lstrip("+~"))
        sign = {OverrideType.CHANGE: "", OverrideType.DEL: "~"}.get(override.type, "+")
        if not override.is_sweep_override():
            parsed.append(Argument(key, [Change(key, _restored(override.value()), sign)], swept=False))
            continue
        if not sweep:
            raise InputError(
                f"{line:.200}: this is several values. Add -m to sweep them, write a list as [a,b], "
                "or write decimals with a point."
            )
        if not override.is_discrete_sweep() or key.startswith("hydra"):
            raise InputError(f"{line:.200}: this cannot be swept. List a study key's values, or use range().")
        try:
            values = list(itertools.islice(override.sweep_iterator(), MOST_JOBS + 1))
        except (HydraException, ValueError, ArithmeticError) as error:
            raise InputError(f"{line:.200}: {error}") from None
        if unit:
            values = [f"{value:.14g}{unit}" for value in values]
        if not values:
            raise InputError(f"{line:.200}: this gives no values. Widen it.")
        parsed.append(Argument(key, [Change(key, _restored(value), sign) for value in values], swept=True))
    return parsed


def fixed(parsed: list[Argument]) -> list[Change]:
    """The changes that are not swept."""
    return [argument.changes[0] for argument in parsed if not argument.swept]


def combinations(parsed: list[Argument]) -> list[tuple[Change, ...]]:
    """The changes of every job, with the last swept key varying fastest."""
    keys = [argument.key for argument in parsed]
    for argument in parsed:
        if argument.swept and keys.count(argument.key) > 1:
            raise InputError(f"{argument.key}: this key is swept and also set again. Give it once.")
    if math.prod(len(argument.changes) for argument in parsed) > MOST_JOBS:
        raise InputError(
            f"The sweep has more than {MOST_JOBS:,} jobs. Use fewer values, or +experiment=grid for numbers."
        )
    return list(itertools.product(*(argument.changes for argument in parsed)))


def _without_unit(line: str) -> tuple[str, str]:
    """`key=range(5M,35M,10M)` as Hydra can read it, and the unit to give back to its values."""
    key, _, value = line.partition("=")
    call = re.fullmatch(r"range\(([^()=]*)\)", value)
    if not call or not any(units.is_stated(end) for end in call[1].split(",")):
        return line, ""
    ends = [
        re.sub(r"^[-+\d.]*([eE][-+]?\d+)?", r"\g<0>,", end.strip()).split(",") for end in call[1].split(",")
    ]
    if len(stated := {unit for _, unit in ends}) > 1:
        raise InputError(f"{line:.200}: give each number of a range the same unit, as range(5M,35M,10M).")
    return f"{key}=range({','.join(number for number, _ in ends)})", stated.pop()


def _parsed(parser: OverridesParser, line: str) -> Override:
    # Hydra's grammar is ASCII only, and sites and folders are not.
    plain = re.sub(r"[^\x00-\x7f]", lambda match: f"_Ux{ord(match[0]):x}xU_", line)
    key, equals, value = plain.partition("=")
    try:
        return parser.parse_overrides([plain])[0]
    except HydraException as error:
        said = _restored(str(error).strip().splitlines()[0])
    if not equals:
        raise InputError(f"{line:.200}: expected key=value, with no space around =. {usage.hint([line])}")
    if re.fullmatch(r"[+\w.]*(file|log|dir|design)", key) and not re.search(r"[,'\"\\]", value):
        return _parsed(parser, f"{key}='{value}'")  # a path such as `links (1).csv`
    raise InputError(
        f"{line:.200}: cannot be read ({said:.160}). Close brackets, and quote text, as \"key='a (b)'\"."
    )


def _restored(value: Any) -> Any:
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
    if isinstance(value, dict):
        return "{" + ",".join(f"{name}:{_literal(member)}" for name, member in value.items()) + "}"
    if isinstance(value, list):
        return f"[{','.join(map(_literal, value))}]"
    if isinstance(value, str):
        # Hydra reads backslashes as escapes only before a quote, the closing one included.
        return "'" + re.sub(r"(\\*)(?='|\Z)", r"\1\1", value).replace("'", "\\'") + "'"
    return "null" if value is None else str(value)
