"""Stated distributions of uncertain parameters, truncated to each parameter's declared range."""

import math
from collections.abc import Mapping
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
_FACTOR = Declaration(0, "", "")
_LEAST_KEPT = 0.01  # of a distribution's probability; with less, its unit is probably wrong


@dataclass(frozen=True)
class Marginal:
    """One input's distribution. `law` is that before truncation, and of the logarithm for the log kinds."""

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


def distribution(spec: Any, declaration: Declaration, key: str) -> Marginal:
    """Read `{kind: [arguments]}`. A normal or log-normal may add `low, high` to truncate it further."""
    if not isinstance(spec, Mapping) or len(spec) != 1 or next(iter(spec)) not in KINDS:
        raise InputError(f"{key}: give one of {_FORMS}.")
    ((kind, given),) = spec.items()
    names, rule = KINDS[kind]
    form = f"{{{kind}:[{','.join(names)}]}}"
    sizes = (2, 4) if "normal" in kind else (len(names),)
    if not isinstance(given, list | tuple) or len(given) not in sizes:
        raise InputError(f"{key}: give {form}{', or add low,high' if 4 in sizes else ''}.")
    declared = [Declaration(0, declaration.unit, "")] * len(given)
    if kind == "log_normal":
        declared[1] = _FACTOR
    values = tuple(config.number(*argument, key) for argument in zip(given, declared, strict=True))
    if (law := _law(kind, *values[: len(names)])) is None:
        raise InputError(f"{key}: {kind} needs {rule}, as {form}.")
    low, high = np.clip(declaration.bounds, -config.LARGEST, config.LARGEST).tolist()
    low = low if declaration.above is None else math.nextafter(low, high)
    high = high if declaration.below is None else math.nextafter(high, low)
    allowed = f"{declaration.range} {declaration.unit}".strip()
    if truncation := values[len(names) :]:
        least, most = truncation
        if least >= most:
            raise InputError(f"{key}: the truncation needs low < high.")
        low, high = max(low, least), min(high, most)
        allowed += " and its own low and high"
    truncated = Marginal(kind, values, law, low, high)
    if not truncated.kept >= _LEAST_KEPT:
        raise InputError(
            f"{key}: under {_LEAST_KEPT:.0%} of this distribution lies within {allowed}. Check its unit."
        )
    return truncated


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


def _names_kind(spec: Mapping[str, Any]) -> bool:
    return any(kind in spec for kind in KINDS)


def read_distributions(specs: Any, params: Params, key: str) -> dict[str, Marginal]:
    """Each parameter's distribution, from a mapping whose keys may be dotted or nested."""
    if not isinstance(specs, Mapping) or not specs:
        raise InputError(
            f"{key}: give parameters and distributions, as {key}={{fiber.alpha:{{uniform:[0.18,0.28]}}}}."
        )
    laws, leaves = {}, params.leaves()
    for name, spec in config.dotted(specs, is_value=lambda name, spec: name in leaves or _names_kind(spec)):
        try:
            declaration = params.declaration(name)
        except InputError as error:
            raise InputError(f"{key}.{str(error).partition(' Study.replace')[0]}") from None
        if name in laws:
            raise InputError(f"{key}.{name}: this parameter is given twice. Keep one.")
        laws[name] = distribution(spec, declaration, f"{key}.{name}")
    return laws
