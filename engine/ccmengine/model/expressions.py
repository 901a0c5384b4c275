"""Arithmetic in a model file. Python's parser builds the tree, which is only ever walked and never executed."""

import ast
import operator
import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

MAX_LENGTH = 500
MAX_DEPTH = 50
CONSTANTS = {"pi": np.float64(np.pi)}
FUNCTIONS: dict[str, Callable[[Any], Any]] = {"sqrt": np.sqrt, "sin": np.sin, "cos": np.cos, "tan": np.tan}

Expression = float | str
Values = Mapping[str, Any]  # of the parameters: numbers, or arrays of one shape
_Evaluate = Callable[[Values], Any]

_BINARY: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: np.divide,
    ast.Pow: np.power,
}
_TOKEN = re.compile(r"((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)|([^\W\d]\w*)|(\*\*|[-+*/()])|(\S)")
_CURES = {"^": "write ** for a power", ",": "decimals take a point, and a function takes one argument"}
_ALLOWED = f"use numbers, parameters, + - * / **, round brackets, pi, {', '.join(FUNCTIONS)}"


class ExpressionError(ValueError):
    """Its message is the rest of a sentence about the text."""


@dataclass(frozen=True)
class Parsed:
    names: tuple[str, ...]  # of parameters, and of constants, which a parameter of that name hides
    evaluate: _Evaluate


@lru_cache(maxsize=4096)
def parse_expression(text: str) -> Parsed:
    # A name stands alone however long or odd it is, as it did before there were expressions.
    if (name := text.removeprefix("-")).isidentifier():
        lookup = _lookup(name)
        return Parsed((name,), lookup if name == text else lambda values: -lookup(values))
    if len(text) > MAX_LENGTH:
        raise ExpressionError(f"is over {MAX_LENGTH} characters long")
    # Python sees only placeholders, since a parameter may be called lambda.
    atoms: dict[str, str] = {}
    source = []
    for number, word, sign, other in _TOKEN.findall(text):
        if other:
            raise ExpressionError(f"holds {other!r}; {_CURES.get(other, _ALLOWED)}")
        source.append(sign or atoms.setdefault(number or word, f"x{len(atoms)}"))
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(" ".join(source), mode="eval")
    except (SyntaxError, RecursionError, MemoryError):
        raise ExpressionError(
            "is not a valid expression; check its brackets, and write each product with *"
        ) from None
    names: list[str] = []
    evaluate = _compiled(tree.body, {key: atom for atom, key in atoms.items()}, names, MAX_DEPTH)
    return Parsed(tuple(dict.fromkeys(names)), evaluate)


def names_in(expression: Expression) -> tuple[str, ...]:
    return parse_expression(expression).names if isinstance(expression, str) else ()


def value_of(expression: Expression, values: Values) -> Any:
    """Not finite where the expression has no real value. Complex values give its analytic continuation."""
    if not isinstance(expression, str):
        return expression
    with np.errstate(all="ignore"):
        return parse_expression(expression).evaluate(values)


def _lookup(name: str) -> _Evaluate:
    return lambda values: values[name] if name in values else CONSTANTS[name]


def _compiled(node: ast.expr, atoms: Mapping[str, str], names: list[str], depth: int) -> _Evaluate:
    if not depth:
        raise ExpressionError(f"is nested more than {MAX_DEPTH} deep")

    def inner(child: ast.expr) -> _Evaluate:
        return _compiled(child, atoms, names, depth - 1)

    match node:
        case ast.Name(key) if atoms[key][0] in "0123456789.":
            number = np.float64(atoms[key])
            return lambda values: number
        case ast.Name(key):
            names.append(atoms[key])
            return _lookup(atoms[key])
        case ast.UnaryOp(sign, operand):
            term = inner(operand)
            return term if isinstance(sign, ast.UAdd) else lambda values: -term(values)
        case ast.BinOp(left, sign, right):
            apply, first, second = _BINARY[type(sign)], inner(left), inner(right)
            return lambda values: apply(first(values), second(values))
        case ast.Call(ast.Name(key), [argument], []) if atoms[key] in FUNCTIONS:
            function, term = FUNCTIONS[atoms[key]], inner(argument)
            return lambda values: function(term(values))
        case ast.Call(ast.Name(key)) if atoms[key].isidentifier() and atoms[key] not in FUNCTIONS:
            raise ExpressionError(f"calls {atoms[key]!r}, which is no function here; {_ALLOWED}")
    raise ExpressionError(
        "is not a valid expression; write each product with *, and each function with one argument"
    )
