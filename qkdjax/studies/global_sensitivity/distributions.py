"""Stated distributions of uncertain parameters, truncated to each parameter's declared range."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from qkdjax.core import config
from qkdjax.core.declare import Declaration
from qkdjax.core.errors import InputError
from qkdjax.model.params import Params

# Each kind's arguments, and the rule that they must keep.
KINDS = {
    "uniform": (("low", "high"), "low < high"),
    "log_uniform": (("low", "high"), "0 < low < high"),
    "triangular": (("low", "mode", "high"), "low ≤ mode ≤ high and low < high"),
    "normal": (("mean", "sd"), "sd > 0"),
    "log_normal": (("median", "factor"), "median > 0 and factor > 1"),
}
_FORMS = ", ".join(f"{{{kind}:[{','.join(names)}]}}" for kind, (names, _) in KINDS.items())
_NUMBER = Declaration(0, "", "")
_LEAST_KEPT = 0.01  # of a distribution's probability; with less, its unit is probably wrong


@dataclass(frozen=True)
class Distribution:
    """`law` is that of the parameter or, for the log kinds, of its logarithm, before truncation."""

    kind: str
    arguments: tuple[float, ...]
    law: Any
    low: float
    high: float

    @property
    def logarithmic(self) -> bool:
        return self.kind.startswith("log_")

    @property
    def _ends(self) -> np.ndarray:
        """The truncation, on the scale of `law`."""
        ends = np.array([self.low, self.high])
        return np.log(np.maximum(ends, 1e-300)) if self.logarithmic else ends

    @property
    def kept(self) -> float:
        """The probability that truncation leaves."""
        return float(np.diff(self.law.cdf(self._ends))[0])

    def quantile(self, share: np.ndarray) -> np.ndarray:
        values = self.law.ppf(self.law.cdf(self._ends[0]) + self.kept * np.clip(share, 1e-12, 1 - 1e-12))
        return np.clip(np.exp(values) if self.logarithmic else values, self.low, self.high)

    @property
    def poincare(self) -> float:
        """C in Var g ≤ C·E[g′²], on the scale of `law`.

        All five laws are log-concave there. So width²/π² holds on any interval (Payne and Weinberger 1960),
        and a normal law keeps its σ² when truncated.
        """
        low, high = np.clip(self.law.support(), *self._ends)
        return min((high - low) ** 2 / math.pi**2, self.law.var() if "normal" in self.kind else math.inf)


def distribution(spec: Any, declaration: Declaration, key: str) -> Distribution:
    """Read `{kind: [arguments]}`. A normal or log-normal may add `low, high` to truncate it further."""
    if not isinstance(spec, Mapping) or len(spec) != 1 or next(iter(spec)) not in KINDS:
        raise InputError(f"{key}: give one of {_FORMS}.")
    ((kind, given),) = spec.items()
    names, rule = KINDS[kind]
    sizes = (2, 4) if "normal" in kind else (len(names),)
    if not isinstance(given, list | tuple) or len(given) not in sizes:
        raise InputError(f"{key}: give {{{kind}:[{','.join(names)}]}}{', or add low,high' * (4 in sizes)}.")
    values = tuple(config.number(each, _NUMBER, key) for each in given)
    if (law := _law(kind, *values[: len(names)])) is None:
        raise InputError(f"{key}: {kind} needs {rule}, as {{{kind}:[{','.join(names)}]}}.")
    low, high = np.clip(declaration.bounds, -config.LARGEST, config.LARGEST).tolist()
    low = low if declaration.above is None else math.nextafter(low, high)
    high = high if declaration.below is None else math.nextafter(high, low)
    if len(values) == 4:
        if values[2] >= values[3]:
            raise InputError(f"{key}: the truncation needs low < high.")
        low, high = max(low, values[2]), min(high, values[3])
    found = Distribution(kind, values, law, low, high)
    if not found.kept >= _LEAST_KEPT:
        allowed = f"{declaration.range} {declaration.unit}".strip() + " and its own low and high" * (
            len(values) == 4
        )
        raise InputError(
            f"{key}: under {_LEAST_KEPT:.0%} of this distribution lies within {allowed}. Check its unit."
        )
    return found


def _law(kind: str, first: float, second: float, third: float = 0.0) -> Any:
    if kind == "uniform" and first < second:
        return stats.uniform(first, second - first)
    if kind == "log_uniform" and 0 < first < second:
        return stats.uniform(math.log(first), math.log(second / first))
    if kind == "triangular" and first <= second <= third and first < third:
        return stats.triang((second - first) / (third - first), first, third - first)
    if kind == "normal" and second > 0:
        return stats.norm(first, second)
    if kind == "log_normal" and first > 0 and second > 1:
        return stats.norm(math.log(first), math.log(second))
    return None


def read_distributions(specs: Any, params: Params, key: str) -> dict[str, Distribution]:
    """Each parameter's distribution, from a mapping whose keys may be dotted or nested."""
    if not isinstance(specs, Mapping) or not specs:
        raise InputError(
            f"{key}: give parameters and distributions, as {key}={{fiber.alpha:{{uniform:[0.18,0.28]}}}}."
        )
    found, leaves = {}, params.leaves()

    def flattened(group: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
        for name, spec in group.items():
            whole = f"{prefix}{name}"
            if whole not in leaves and isinstance(spec, Mapping) and spec and not KINDS.keys() & spec.keys():
                yield from flattened(spec, f"{whole}.")
            else:
                yield whole, spec

    for name, spec in flattened(specs, ""):
        try:
            declaration = params.declaration(name)
        except InputError as error:
            raise InputError(f"{key}.{str(error).partition(' Study.replace')[0]}") from None
        if name in found:
            raise InputError(f"{key}.{name}: this parameter is given twice. Keep one.")
        found[name] = distribution(spec, declaration, f"{key}.{name}")
    return found
