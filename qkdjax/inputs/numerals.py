"""Numbers as people write them: either decimal mark, grouped digits, a unit after them."""

import math
import re
from collections.abc import Iterable

BLANKS = frozenset({"", "-", "–", "—", "na", "n/a", "#n/a", "nan", "null", "none"})
# The full-width forms of East Asian keyboards, and the typographic minus.
ASCII = {code + 0xFEE0: code for code in range(0x21, 0x7F)} | {ord("−"): ord("-")}

_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)  # 1.234 and 1,234
_WITH_UNIT = re.compile(r"(?P<numeral>.*[\d.])\s*(?P<unit>[^\W\d_][^\d]*)")
_GROUPED = {
    mark: re.compile(
        rf"[+-]?([1-9]\d{{0,2}}([{group} '’]\d{{3}})+|\d*)([{mark}]\d*)?([eE][+-]?\d+)?", re.ASCII
    )
    for mark, group in (".,", ",.")
}


class Exact(str):
    """A number that a workbook stored as one, so that its point is a decimal point."""


def any_bare(cells: Iterable[str]) -> bool:
    """Whether some cell is a number with no unit after it."""
    return any(cell[-1:].isdigit() for cell in cells)


def split_unit(cell: str) -> tuple[str, str]:
    """`12 km` as `12` and `km`."""
    if cell[-1].isdigit() or len(cell) > 100 or not (parts := _WITH_UNIT.fullmatch(cell)):
        return cell, ""
    return type(cell)(parts["numeral"]), parts["unit"]


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that the cells prove to be in use."""
    marks = set()
    for cell in cells:
        unproven = ("," in cell and "," not in marks) or ("." in cell and "." not in marks)
        if unproven and not isinstance(cell, Exact):
            numeral = split_unit(cell)[0]
            readings = [mark for mark in ".," if _read(numeral, mark) is not None]
            if len(readings) == 1:
                marks.add(readings[0])
    return marks


def parse_simple(cells: list[str], mark: str | None) -> list[float] | None:
    """The values of a column of nothing but digits and the decimal `mark`: the common case, made fast."""
    text = "\n".join(cells)
    other_characters = text.translate(dict.fromkeys(map(ord, f"0123456789-\n{mark or ''}")))
    if not cells or other_characters or max(map(len, cells)) > 100:
        return None
    try:
        return list(map(float, text.replace(",", ".").split("\n")))
    except ValueError:
        return None


def parse(numeral: str, mark: str | None) -> float:
    """The value of `numeral`, where the decimal `mark` settles 1.234 and 1,234.

    Raises `ValueError` with the rest of a sentence that begins with the numeral.
    """
    value: float | None
    if len(numeral) > 100:
        value = None
    elif mark != "." and _EITHER.fullmatch(numeral) and not isinstance(numeral, Exact):
        if mark is None:
            whole, small = re.sub("[.,]", "", numeral), numeral.replace(",", ".")
            raise ValueError(f"may mean {whole} or {small}. Write {whole} or {numeral}0")
        value = _read(numeral, mark)
    elif _PLAIN.fullmatch(numeral):
        value = float(numeral)
    elif (value := _read(numeral, ".")) is None:
        value = _read(numeral, ",")
    if value is None or not math.isfinite(value):
        raise ValueError("is not a finite number. Write one such as 12.5")
    return value


def _read(numeral: str, mark: str) -> float | None:
    if not _GROUPED[mark].fullmatch(numeral):
        return None
    try:
        return float(re.sub(f"[^-+0-9eE{mark}]", "", numeral).replace(",", "."))
    except ValueError:
        return None
