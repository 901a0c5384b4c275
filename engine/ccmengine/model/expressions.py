"""Arithmetic in a model file. Python's parser builds the tree, which is only ever walked and never executed."""

import ast
import operator
import re
import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

MAX_LENGTH = 500
MAX_DEPTH = 50
CONSTANTS = dict.fromkeys(("pi", "Pi", "PI", "π"), np.float64(np.pi))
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
_CANCELLED = 4e-15  # a difference below this share of its terms is only their rounding
_TOKEN = re.compile(r"((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)|([^\W\d]\w*)|(\*\*|[-+*/()])|(\S)")
_CURES = {"^": "write ** for a power", ",": "decimals take a point, and a function takes one argument"}
_ALLOWED = f"use numbers, parameters, + - * / **, round brackets, pi, {', '.join(FUNCTIONS)}"


class ExpressionError(ValueError):
    """Its message is the rest of a sentence about the text."""


@dataclass(frozen=True)
class _Arithmetic:
    binary: Mapping[type, Callable[[Any, Any], Any]]
    functions: Mapping[str, Callable[[Any], Any]]


def _cleaned(value: Any, size: Any) -> Any:
    return np.where(np.abs(value) <= _CANCELLED * np.abs(size), 0.0, value)


_PLAIN = _Arithmetic(_BINARY, FUNCTIONS)
# What cancels to within rounding is zero, so that a pole is not taken for a large number.
_EXACT = _Arithmetic(
    _BINARY | {ast.Add: lambda a, b: _cleaned(a + b, a), ast.Sub: lambda a, b: _cleaned(a - b, a)},
    {
        "sqrt": np.sqrt,
        "sin": lambda x: _cleaned(np.sin(x), x),
        "cos": lambda x: _cleaned(np.cos(x), x),
        "tan": lambda x: _cleaned(np.sin(x), x) / _cleaned(np.cos(x), x),
    },
)


@dataclass(frozen=True)
class Parsed:
    names: tuple[str, ...]  # of parameters, and of constants, which a parameter of that name hides
    evaluate: _Evaluate
    powers: tuple["_Power", ...] = ()


@dataclass(frozen=True)
class _Power:
    """A power within an expression. It has no derivative where its base is zero, unless the exponent is whole."""

    base: Parsed
    exponent: _Evaluate


@lru_cache(maxsize=4096)
def parse_expression(text: str, *, is_exact: bool = False) -> Parsed:
    # A name stands alone however long or odd it is, as it did before there were expressions.
    if (name := text.removeprefix("-")).isidentifier():
        lookup = _lookup(name)
        return Parsed((name,), lookup if name == text else lambda values: -lookup(values))
    return _compiled(*syntax_tree(text, MAX_LENGTH, _ALLOWED), _EXACT if is_exact else _PLAIN, MAX_DEPTH)


def syntax_tree(text: str, longest: int, allowed: str, signs: str = "") -> tuple[ast.expr, dict[str, str]]:
    """A tree of placeholders, and the number or the name that each stands for. `signs` are allowed as well."""
    if len(text) > longest:
        raise ExpressionError(f"is over {longest} characters long")
    # Python sees only placeholders, since a parameter may be called lambda.
    atoms: dict[str, str] = {}
    source = []
    for number, word, sign, other in _TOKEN.findall(text):
        if other not in signs:
            raise ExpressionError(f"holds {other!r}; {_CURES.get(other, allowed)}")
        source.append(sign or other or atoms.setdefault(number or word, f"x{len(atoms)}"))
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(" ".join(source), mode="eval")
    except (SyntaxError, RecursionError, MemoryError):
        raise ExpressionError(
            "is not a valid expression; check its brackets, and write each product with *"
        ) from None
    return tree.body, {key: atom for atom, key in atoms.items()}


def names_in(expression: Expression) -> tuple[str, ...]:
    return parse_expression(expression).names if isinstance(expression, str) else ()


def value_of(expression: Expression, values: Values) -> Any:
    """Not finite where the expression has no real value. Complex values give its analytic continuation."""
    if not isinstance(expression, str):
        return expression
    with np.errstate(all="ignore"):
        return parse_expression(expression).evaluate(values)


def exact_value(text: str, values: Values) -> Any:
    """Like `value_of` for real values, and also not finite at a pole that rounding would miss."""
    with np.errstate(all="ignore"):
        return parse_expression(text, is_exact=True).evaluate(values)


def is_at_edge(text: str, name: str, values: Values) -> Any:
    """Whether a root of something that depends on the parameter `name` is taken at zero, so has no derivative."""
    found = np.False_
    with np.errstate(all="ignore"):
        for power in parse_expression(text, is_exact=True).powers:
            if name in power.base.names:
                found = found | ((power.base.evaluate(values) == 0) & (power.exponent(values) % 1 != 0))
    return found


def with_numbers(expression: Expression, values: Mapping[str, float], free: Collection[str]) -> Expression:
    """The expression as a number, unless it holds one of the `free` parameters."""
    is_known = not any(name in free for name in names_in(expression))
    return float(value_of(expression, values)) if is_known else expression


def _lookup(name: str) -> _Evaluate:
    return lambda values: values[name] if name in values else CONSTANTS[name]


def _compiled(node: ast.expr, atoms: Mapping[str, str], arithmetic: _Arithmetic, depth: int) -> Parsed:
    if not depth:
        raise ExpressionError(f"is nested more than {MAX_DEPTH} deep")

    def applied(function: Callable[..., Any], *children: ast.expr) -> Parsed:
        parts = [_compiled(child, atoms, arithmetic, depth - 1) for child in children]
        powers = [power for part in parts for power in part.powers]
        if function in (np.sqrt, np.power):
            powers.append(_Power(parts[0], parts[1].evaluate if parts[1:] else lambda values: 0.5))
        names = dict.fromkeys(name for part in parts for name in part.names)
        terms = [part.evaluate for part in parts]
        return Parsed(tuple(names), lambda values: function(*[term(values) for term in terms]), tuple(powers))

    match node:
        case ast.Name(key) if atoms[key][0] in "0123456789.":
            number = np.float64(atoms[key])
            return Parsed((), lambda values: number)
        case ast.Name(key):
            return Parsed((atoms[key],), _lookup(atoms[key]))
        case ast.UnaryOp(sign, operand):
            return applied(operator.pos if isinstance(sign, ast.UAdd) else operator.neg, operand)
        case ast.BinOp(left, sign, right):
            return applied(arithmetic.binary[type(sign)], left, right)
        case ast.Call(ast.Name(key), [argument], []) if atoms[key] in FUNCTIONS:
            return applied(arithmetic.functions[atoms[key]], argument)
        case ast.Call(ast.Name(key)) if atoms[key].isidentifier() and atoms[key] not in FUNCTIONS:
            raise ExpressionError(f"calls {atoms[key]!r}, which is no function here; {_ALLOWED}")
    raise ExpressionError(
        "is not a valid expression; write each product with *, and each function with one argument"
    )
