"""Read numbers as people write them: with either decimal mark, grouped digits, and a unit after them.

A *numeral* is the text of a number without its unit, and a *mark* is "." or ",". Most numerals can be read
in only one way. Those such as 1.234 and 1,234 cannot, so `table.Table` asks `decimal_marks` which mark the
other cells use, and hands it to `parse`.
"""

import math
import re
from collections.abc import Iterable

BLANKS = frozenset({"", "-", "–", "—", "na", "n/a", "#n/a", "nan", "null", "none"})  # in lower case

# A table for `str.translate`. It replaces the full-width forms of East Asian keyboards, and the
# typographic minus.
_FULL_WIDTH_OFFSET = ord("！") - ord("!")
ASCII = {code + _FULL_WIDTH_OFFSET: code for code in range(ord("!"), ord("~") + 1)}
ASCII[ord("−")] = ord("-")

_LONGEST = 100  # characters of a number
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)  # 1.234 and 1,234
_WITH_UNIT = re.compile(r"(?P<numeral>.*[\d.])\s*(?P<unit>[^\W\d_][^\d]*)")


def _numeral_pattern(mark: str, separator: str) -> re.Pattern[str]:
    """Match numerals with this decimal mark. `separator`, a space or an apostrophe may group their digits."""
    grouped = rf"[1-9]\d{{0,2}}([{separator} '’]\d{{3}})+"
    return re.compile(rf"[+-]?({grouped}|\d*)([{mark}]\d*)?([eE][+-]?\d+)?", re.ASCII)


_PATTERN_BY_MARK = {".": _numeral_pattern(".", separator=","), ",": _numeral_pattern(",", separator=".")}


class Exact(str):
    """A number that a workbook stored as one, so that its point is a decimal point."""


def any_bare(cells: Iterable[str]) -> bool:
    """Return whether some cell ends with a digit, as a number with no unit after it does."""
    return any(cell[-1:].isdigit() for cell in cells)


def split_unit(cell: str) -> tuple[str, str]:
    """Split a cell such as `12 km` into its numeral and its unit, which may be "". It must not be empty."""
    if cell[-1].isdigit() or len(cell) > _LONGEST:
        return cell, ""
    parts = _WITH_UNIT.fullmatch(cell)
    if parts is None:
        return cell, ""
    numeral = type(cell)(parts["numeral"])  # an `Exact` stays one
    return numeral, parts["unit"]


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Return the decimal marks that the cells prove to be in use, by having no reading with the other."""
    marks: set[str] = set()
    for cell in cells:
        may_prove_more = ("," in cell and "," not in marks) or ("." in cell and "." not in marks)
        if may_prove_more and not isinstance(cell, Exact):
            numeral, _ = split_unit(cell)
            possible = [mark for mark in (".", ",") if _read(numeral, mark) is not None]
            if len(possible) == 1:
                marks.update(possible)
    return marks


def parse_simple(cells: list[str], mark: str | None) -> list[float] | None:
    """Return the values of a column that has only digits, minus signs and the decimal `mark`, else None.

    This is the common case, and reading it at once is much faster than calling `parse` on each cell.
    """
    text = "\n".join(cells)
    simple_characters = f"0123456789-\n{mark or ''}"
    other_characters = text.translate(str.maketrans("", "", simple_characters))
    if not cells or other_characters or max(map(len, cells)) > _LONGEST:
        return None
    try:
        return list(map(float, text.replace(",", ".").split("\n")))
    except ValueError:  # a cell is blank, for instance
        return None


def parse(numeral: str, mark: str | None) -> float:
    """Return the value of `numeral`. The decimal `mark` matters only for those such as 1.234 and 1,234.

    Raises `ValueError` with the rest of a sentence that begins with the numeral.
    """
    value: float | None
    if len(numeral) > _LONGEST:
        value = None
    elif mark != "." and _AMBIGUOUS.fullmatch(numeral) and not isinstance(numeral, Exact):
        if mark is None:
            as_thousands = re.sub("[.,]", "", numeral)
            as_decimals = numeral.replace(",", ".")
            raise ValueError(f"may mean {as_thousands} or {as_decimals}. Write {as_thousands} or {numeral}0")
        value = _read(numeral, mark)
    elif _PLAIN.fullmatch(numeral):
        value = float(numeral)
    else:
        value = _read(numeral, ".")
        if value is None:
            value = _read(numeral, ",")
    if value is None or not math.isfinite(value):
        raise ValueError("is not a finite number. Write one such as 12.5")
    return value


def _read(numeral: str, mark: str) -> float | None:
    """Return the value of `numeral` with this decimal mark, or None if it cannot be read so."""
    if not _PATTERN_BY_MARK[mark].fullmatch(numeral):
        return None
    ungrouped = re.sub(f"[^-+0-9eE{mark}]", "", numeral)
    try:
        return float(ungrouped.replace(",", "."))
    except ValueError:  # the pattern also allows a numeral without digits
        return None
