"""Work out the value of a cell such as `132/sqrt(3)` in a MATLAB table. Nothing but arithmetic is done."""

import ast
import math
import operator
import re
from collections.abc import Callable, Mapping

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|Inf|inf|NaN|nan)", re.ASCII)
_EXPRESSION = re.compile(r"([-+*/^().\deE]|sqrt|pi){1,100}", re.ASCII)
_OPERATORS: Mapping[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}


def value(cell: str) -> float:
    """Return the value of a cell, or NaN if it has anything but numbers, pi, sqrt and + - * / ^."""
    if _NUMBER.fullmatch(cell):
        return float(cell)
    if not _EXPRESSION.fullmatch(cell) or cell.count("^") > 1:  # MATLAB and Python group a^b^c differently
        return math.nan
    try:
        return _evaluate(ast.parse(cell.replace("^", "**"), mode="eval").body)
    except (SyntaxError, ValueError, ArithmeticError):
        return math.nan


def _evaluate(node: ast.expr) -> float:
    """Return the value of a parsed expression. Raise `ValueError` for anything that is not arithmetic."""
    match node:
        case ast.Constant(value=int(number) | float(number)):
            return float(number)
        case ast.Name(id="pi"):
            return math.pi
        case ast.Call(func=ast.Name(id="sqrt"), args=[argument]):
            return math.sqrt(_evaluate(argument))
        case ast.UnaryOp(op=sign, operand=operand):
            return _OPERATORS[type(sign)](_evaluate(operand))
        case ast.BinOp(left=left, op=sign, right=right) if type(sign) in _OPERATORS:
            return _OPERATORS[type(sign)](_evaluate(left), _evaluate(right))
    raise ValueError
