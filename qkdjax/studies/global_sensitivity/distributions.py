"""Read the stated distributions of uncertain parameters, and truncate each to its key's declared range."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from qkdjax.core import config
from qkdjax.core.declare import Declaration
from qkdjax.core.errors import InputError
from qkdjax.model.params import Params

_LEAST_KEPT = 0.01  # of a distribution's probability; with less, its unit is probably wrong
_EDGE = 1e-12  # a quantile's share stays this far from 0 and 1, where a normal law is infinite
_NEAR_ZERO = 1e-300  # stands in for a bound of 0 or less, which has no logarithm


class _Kind(NamedTuple):
    """One family of distributions, as the user writes it."""

    argument_names: tuple[str, ...]
    rule: str  # which the arguments must keep
    is_normal: bool = False  # on its own scale; the user may then add `low, high` to truncate it


_KINDS = {
    "uniform": _Kind(("low", "high"), "low < high"),
    "log_uniform": _Kind(("low", "high"), "0 < low < high"),
    "triangular": _Kind(("low", "mode", "high"), "low ≤ mode ≤ high and low < high"),
    "normal": _Kind(("mean", "sd"), "sd > 0", is_normal=True),
    "log_normal": _Kind(("median", "factor"), "median > 0 and factor > 1", is_normal=True),
}


@dataclass(frozen=True)
class Marginal:
    """One parameter's distribution, truncated to lie between `low` and `high`."""

    kind: str
    arguments: tuple[float, ...]  # as the user gave them, in the key's unit
    law: Any  # SciPy's distribution before truncation; for the log kinds, that of the logarithm
    low: float
    high: float

    @property
    def logarithmic(self) -> bool:
        return self.kind.startswith("log_")

    @property
    def has_own_truncation(self) -> bool:
        """Whether the user added `low, high` to the arguments."""
        return len(self.arguments) > len(_KINDS[self.kind].argument_names)

    @property
    def kept(self) -> float:
        """The probability that truncation leaves."""
        below_low, below_high = self.law.cdf(self._ends)
        return float(below_high - below_low)

    def quantile(self, share: np.ndarray) -> np.ndarray:
        """Return the values below which `share` of the truncated distribution lies."""
        cut_off_below = self.law.cdf(self._ends[0])
        values = self.law.ppf(cut_off_below + self.kept * np.clip(share, _EDGE, 1 - _EDGE))
        if self.logarithmic:
            values = np.exp(values)
        return np.clip(values, self.low, self.high)

    @property
    def poincare(self) -> float:
        """The Poincaré constant C in Var g ≤ C·E[g′²], on the scale of `law`.

        All five laws are log-concave there. So width²/π² holds on any interval (Payne and Weinberger 1960),
        and a normal law keeps its σ² when truncated.
        """
        low, high = np.clip(self.law.support(), *self._ends)
        by_width = (high - low) ** 2 / math.pi**2
        if _KINDS[self.kind].is_normal:
            return min(by_width, self.law.var())
        return by_width

    @property
    def _ends(self) -> np.ndarray:
        """The two ends of the truncation, on the scale of `law`."""
        ends = np.array([self.low, self.high])
        if self.logarithmic:
            return np.log(np.maximum(ends, _NEAR_ZERO))
        return ends


def read_distributions(specs: Any, params: Params, key: str) -> dict[str, Marginal]:
    """Return each parameter's distribution, from a mapping whose keys may be dotted or nested.

    Errors name `key`, the option that gave the mapping.
    """
    if not isinstance(specs, Mapping) or not specs:
        raise InputError(
            f"{key}: give parameters and distributions, as {key}={{fiber.alpha:{{uniform:[0.18,0.28]}}}}."
        )
    leaves = params.leaves()

    def is_distribution(name: str, inner: Mapping[str, Any]) -> bool:
        """Tell a distribution from a further level of nested keys, even if its kind or key is mistyped."""
        return name in leaves or any(kind in inner for kind in _KINDS)

    marginals = {}
    for name, spec in config.dotted(specs, is_value=is_distribution):
        try:
            declaration = params.declaration(name)
        except InputError as error:
            # The advice to use `Study.replace` does not apply to a distribution.
            reason = str(error).partition(" Study.replace")[0]
            raise InputError(f"{key}.{reason}") from None
        if name in marginals:
            raise InputError(f"{key}.{name}: this parameter is given twice. Keep one.")
        marginals[name] = distribution(spec, declaration, f"{key}.{name}")
    return marginals


def distribution(spec: Any, declaration: Declaration, key: str) -> Marginal:
    """Read `{kind: [arguments]}`. A normal or log-normal may add `low, high` to truncate it further."""
    if not isinstance(spec, Mapping) or len(spec) != 1 or next(iter(spec)) not in _KINDS:
        raise InputError(f"{key}: give one of {', '.join(map(_form, _KINDS))}.")
    kind, given = next(iter(spec.items()))
    arguments = _read_arguments(kind, given, declaration.unit, key)
    count = len(_KINDS[kind].argument_names)
    law = _law(kind, arguments[:count])
    if law is None:
        raise InputError(f"{key}: {kind} needs {_KINDS[kind].rule}, as {_form(kind)}.")

    low, high = _admitted_ends(declaration)
    allowed = f"{declaration.range} {declaration.unit}".strip()
    if len(arguments) > count:
        own_low, own_high = arguments[count:]
        if own_low >= own_high:
            raise InputError(f"{key}: the truncation needs low < high.")
        low = max(low, own_low)
        high = min(high, own_high)
        allowed += " and its own low and high"

    marginal = Marginal(kind, arguments, law, low, high)
    if not marginal.kept >= _LEAST_KEPT:  # so written that NaN is refused too
        raise InputError(
            f"{key}: under {_LEAST_KEPT:.0%} of this distribution lies within {allowed}. Check its unit."
        )
    return marginal


def _form(kind: str) -> str:
    """Return how a kind is written, as "{uniform:[low,high]}"."""
    names = ",".join(_KINDS[kind].argument_names)
    return f"{{{kind}:[{names}]}}"


def _read_arguments(kind: str, given: Any, unit: str, key: str) -> tuple[float, ...]:
    """Return a distribution's arguments as numbers in the key's unit."""
    names = _KINDS[kind].argument_names
    lengths = [len(names)]
    hint = ""
    if _KINDS[kind].is_normal:
        lengths.append(len(names) + 2)
        hint = ", or add low,high"
    if not isinstance(given, list | tuple) or len(given) not in lengths:
        raise InputError(f"{key}: give {_form(kind)}{hint}.")

    units = [unit] * len(given)
    if "factor" in names:  # a plain number, whatever the key's unit
        units[names.index("factor")] = ""
    return tuple(
        config.number(value, Declaration(0, its_unit, ""), key)
        for value, its_unit in zip(given, units, strict=True)
    )


def _law(kind: str, arguments: tuple[float, ...]) -> Any:
    """Return SciPy's distribution (of the logarithm, for a log kind), or None if the rule is broken."""
    match kind, arguments:
        case "uniform", (low, high) if low < high:
            return stats.uniform(low, high - low)
        case "log_uniform", (low, high) if 0 < low < high:
            return stats.uniform(math.log(low), math.log(high / low))
        case "triangular", (low, mode, high) if low <= mode <= high and low < high:
            return stats.triang((mode - low) / (high - low), low, high - low)
        case "normal", (mean, sd) if sd > 0:
            return stats.norm(mean, sd)
        case "log_normal", (median, factor) if median > 0 and factor > 1:
            return stats.norm(math.log(median), math.log(factor))
    return None


def _admitted_ends(declaration: Declaration) -> tuple[float, float]:
    """Return the smallest and the largest finite value that a key admits."""
    low, high = np.clip(declaration.bounds, -config.LARGEST, config.LARGEST).tolist()
    # An open end is itself out of range, so the next float inside takes its place.
    if declaration.above is not None:
        low = math.nextafter(low, high)
    if declaration.below is not None:
        high = math.nextafter(high, low)
    return low, high
