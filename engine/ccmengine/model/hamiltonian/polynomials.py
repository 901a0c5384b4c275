"""The operator of a [[term]], from its text to a polynomial in the spins. The text is walked and never executed."""

import ast
import re
from collections import defaultdict
from collections.abc import Mapping
from itertools import product
from math import isfinite, prod

from ccmengine.model.expressions import CONSTANTS, FUNCTIONS, ExpressionError, syntax_tree, value_of
from ccmengine.model.hamiltonian.algebra import LADDER, SHIFTS, Monomial, normal_form, word_of
from ccmengine.model.values import MAX_MAGNITUDE

MAX_DEGREE = 8  # spin operators in one product, once those that the spin makes redundant are gone
MAX_PRODUCTS = 200_000  # in multiplying the operator out
_MAX_LENGTH, _MAX_EXPONENT = 2000, 64
_CANCELLED, _HERMITIAN = 1e-13, 1e-10
_ALLOWED = (
    "use sx1, sy2, sz3, the vectors s1 to s4 in dot(a, b) and cross(a, b), numbers, + - * / ** and brackets"
)

Polynomial = dict[tuple[Monomial, ...], complex]  # a monomial for each site
Value = tuple[Polynomial, ...]  # one, or the three of a vector


class OperatorTooLargeError(ExpressionError):
    pass


def parse_operator(text: str, spins: tuple[int, ...]) -> Polynomial:
    """For sites with these values of 2s. Raises an ExpressionError unless it is a Hermitian scalar."""
    tree, atoms = syntax_tree(text.replace("−", "-"), _MAX_LENGTH, _ALLOWED, ",")
    try:
        value = _Walk(atoms, spins).value(tree)
    except RecursionError:
        raise ExpressionError("is nested too deep") from None
    if len(value) > 1:
        raise ExpressionError("is a vector; take a component, or use dot(a, b)")
    (polynomial,) = value
    sizes = {
        key: prod((two_s / 2) ** _degree([x]) for x, two_s in zip(key, spins, strict=True))
        for key in polynomial
    }
    largest = max((abs(x) * sizes[key] for key, x in polynomial.items()), default=0.0)
    for key, coefficient in polynomial.items():
        adjoint = polynomial.get(tuple((-shift, power) for shift, power in key), 0j).conjugate()
        if abs(coefficient - adjoint) * sizes[key] > _HERMITIAN * largest:
            raise ExpressionError(
                "is not Hermitian. Components of one spin do not commute, so add each product in reverse order too"
            )
    return polynomial


def _degree(monomials: tuple[Monomial, ...] | list[Monomial]) -> int:
    return sum(abs(shift) + power for shift, power in monomials)


class _Walk:
    def __init__(self, atoms: Mapping[str, str], spins: tuple[int, ...]) -> None:
        self._atoms, self._spins, self._products = atoms, spins, 0
        self._one = ((0, 0),) * len(spins)

    def value(self, node: ast.expr) -> Value:
        match node:
            case ast.Name(key):
                return self._atom(self._atoms[key])
            case ast.UnaryOp(sign, operand):
                return self._times(self._number(1 if isinstance(sign, ast.UAdd) else -1), self.value(operand))
            case ast.BinOp(_, ast.Add() | ast.Sub()):
                return self._sum(node)
            case ast.BinOp(left, ast.Mult(), right):
                return self._times(self.value(left), self.value(right))
            case ast.BinOp(left, ast.Div(), right):
                if not (divisor := self._as_number(right, "divides by")):
                    raise ExpressionError("divides by zero")
                return self._times(self.value(left), self._number(1 / divisor))
            case ast.BinOp(left, ast.Pow(), right):
                return self._power(self.value(left), self._as_number(right, "has as an exponent"))
            case ast.Call(ast.Name(key), arguments, []) if self._atoms[key].isidentifier():
                return self._call(self._atoms[key], arguments)
        raise ExpressionError(f"is not a valid operator; write each product with *, and {_ALLOWED}")

    def _atom(self, atom: str) -> Value:
        if atom[0] in "0123456789." or atom in CONSTANTS:
            return self._number(float(CONSTANTS.get(atom, atom)))
        if not (found := re.fullmatch("s([xyz]?)([0-9]{1,3})", atom.lower())):
            raise ExpressionError(f"holds {atom!r}; {_ALLOWED}. A parameter belongs in coupling")
        place, count = int(found[2]) - 1, len(self._spins)
        if not 0 <= place < count:
            raise ExpressionError(
                f"names {atom}, but sites lists {count}; the digit counts the places in that list from 1"
            )
        keys = [(*self._one[:place], (shift, int(not shift)), *self._one[place + 1 :]) for shift in SHIFTS]
        rows = LADDER[["xyz".index(axis) for axis in found[1] or "xyz"]].tolist()
        return tuple({key: x for key, x in zip(keys, row, strict=True) if x} for row in rows)

    def _number(self, number: float) -> Value:
        return (_collected([(self._one, complex(number))]),)

    def _as_number(self, node: ast.expr, use: str) -> float:
        value = self.value(node)
        if len(value) > 1 or value[0].keys() - {self._one} or value[0].get(self._one, 0j).imag:
            raise ExpressionError(f"{use} something that is not a number")
        return value[0].get(self._one, 0j).real

    def _sum(self, node: ast.expr) -> Value:
        summands = []
        while isinstance(node, ast.BinOp) and isinstance(
            node.op, ast.Add | ast.Sub
        ):  # a long sum is a deep tree
            summands.append((1 if isinstance(node.op, ast.Add) else -1, self.value(node.right)))
            node = node.left
        summands.append((1, self.value(node)))
        if len({len(value) for _, value in summands}) > 1:
            raise ExpressionError("adds a vector to a scalar")
        return tuple(
            _added([(sign, value[axis]) for sign, value in summands]) for axis in range(len(summands[0][1]))
        )

    def _times(self, left: Value, right: Value) -> Value:
        if len(left) > 1 < len(right):
            raise ExpressionError("multiplies two vectors; use dot(a, b) or cross(a, b)")
        return tuple(self._product(a, b) for a, b in product(left, right))

    def _power(self, base: Value, exponent: float) -> Value:
        if len(base) > 1:
            raise ExpressionError("takes a power of a vector; use dot(a, a)")
        if base[0].keys() <= {self._one}:
            return self._number(value_of("a**b", {"a": base[0].get(self._one, 0j).real, "b": exponent}))
        if exponent < 0 or not exponent.is_integer():
            raise ExpressionError(
                f"has the power {exponent:g} of an operator; it must be whole and not negative"
            )
        if exponent > _MAX_EXPONENT:
            raise OperatorTooLargeError(f"has the power {exponent:g}; the limit is {_MAX_EXPONENT}")
        result = self._number(1)
        for _ in range(int(exponent)):
            result = self._times(result, base)
        return result

    def _call(self, name: str, arguments: list[ast.expr]) -> Value:
        if name in FUNCTIONS and len(arguments) == 1:
            return self._number(
                value_of(f"{name}(a)", {"a": self._as_number(arguments[0], f"takes {name} of")})
            )
        if name not in ("dot", "cross"):
            raise ExpressionError(f"calls {name!r}, which is no function here; {_ALLOWED}")
        vectors = [self.value(argument) for argument in arguments]
        if [len(vector) for vector in vectors] != [3, 3]:
            raise ExpressionError(f"needs two vectors in {name}, as in {name}(s1, s2)")
        a, b = vectors
        if name == "dot":
            return (_added([(1, self._product(a[axis], b[axis])) for axis in range(3)]),)
        return tuple(
            _added(
                [(1, self._product(a[axis - 2], b[axis - 1])), (-1, self._product(a[axis - 1], b[axis - 2]))]
            )
            for axis in range(3)
        )

    def _product(self, left: Polynomial, right: Polynomial) -> Polynomial:
        self._products += len(left) * len(right)
        if self._products > MAX_PRODUCTS:
            raise OperatorTooLargeError(f"takes over {MAX_PRODUCTS:,} products to multiply out")
        summands = []
        for (first, a), (second, b) in product(left.items(), right.items()):
            forms = [
                normal_form(word_of(x) + word_of(y), two_s)
                for x, y, two_s in zip(first, second, self._spins, strict=True)
            ]
            for choice in product(*forms):
                shares, key = zip(*choice, strict=True)
                summands.append((key, a * b * prod(shares)))
        result = _collected(summands)
        if max(map(_degree, result), default=0) > MAX_DEGREE:
            raise OperatorTooLargeError(f"has a product of over {MAX_DEGREE} spin operators")
        return result


def _added(summands: list[tuple[int, Polynomial]]) -> Polynomial:
    return _collected([(key, sign * x) for sign, polynomial in summands for key, x in polynomial.items()])


def _collected(summands: list[tuple[tuple[Monomial, ...], complex]]) -> Polynomial:
    totals: Polynomial = defaultdict(complex)
    sizes: dict[tuple[Monomial, ...], float] = defaultdict(float)
    for key, coefficient in summands:
        totals[key] += coefficient
        sizes[key] += abs(coefficient)
    if not all(isfinite(size) and size < MAX_MAGNITUDE**2 for size in sizes.values()):
        raise ExpressionError("holds a number that is too large, or not real")
    return {key: total for key, total in totals.items() if abs(total) > _CANCELLED * sizes[key]}
