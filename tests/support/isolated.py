"""Exact diagonalisation of a cell that nothing couples to the next, written without the engine's algebra."""

import ast
import operator
from functools import reduce

import numpy as np

from tests.model.dense import spin_vector

_BINARY = {ast.Add: operator.add, ast.Sub: operator.sub}


def isolated(spins, directions=(), **entries):
    """A table for sites at 0, 1, 2, ... in a long cell. Those beyond the `directions` belong to units."""
    sites = [{"position": [n / 20], "spin": spin} for n, spin in enumerate(spins)]
    for site, direction in zip(sites, directions, strict=False):
        site["direction"] = direction
    return {"lattice": {"vectors": [[20.0]]}, "site": sites, **entries}


class Cell:
    """It knows fields, bonds with `j`, `delta` and `dm`, and terms."""

    def __init__(self, table):
        sizes = [round(2 * site["spin"]) + 1 for site in table["site"]]
        self.table, self.one = table, np.eye(np.prod(sizes))
        self.spins = [
            np.array(
                [
                    reduce(np.kron, [x if m == n else np.eye(d) for m, d in enumerate(sizes)])
                    for x in spin_vector(size - 1)
                ]
            )
            for n, size in enumerate(sizes)
        ]
        self.energies, self.states = np.linalg.eigh(sum(self._terms()))

    def mean(self, matrix):
        return (self.states[:, 0].conj() @ matrix @ self.states[:, 0]).real

    def weights(self, k):
        """Of each state, in the trace of the structure factor."""
        wave = sum(np.exp(1j * k * n) * spin for n, spin in enumerate(self.spins))
        return (np.abs(self.states.conj().T @ wave @ self.states[:, :1]) ** 2).sum(axis=(0, 2)) / len(
            self.spins
        )

    def _number(self, entry):
        return self.table["parameters"][entry] if isinstance(entry, str) else entry

    def _terms(self):
        for site, spin in zip(self.table["site"], self.spins, strict=True):
            yield -np.tensordot([self._number(x) for x in site.get("field", [0, 0, 0])], spin, 1)
        for bond in self.table.get("bond", []):
            a, b = (self.spins[n - 1] for n in bond["sites"])
            yield self._number(bond["j"]) * np.tensordot([1, 1, self._number(bond.get("delta", 1))], a @ b, 1)
            yield np.tensordot([self._number(x) for x in bond.get("dm", [0, 0, 0])], _cross(a, b), 1)
        for term in self.table.get("term", []):
            tree = ast.parse(term["operator"], mode="eval").body
            yield self._number(term.get("coupling", 1)) * self._value(
                tree, [self.spins[n - 1] for n in term["sites"]]
            )

    def _value(self, node, spins):
        match node:
            case ast.Constant(number):
                return number * self.one
            case ast.Name(name):
                return spins[int(name[-1]) - 1]["xyz".index(name[1]) if name[2:] else slice(None)]
            case ast.BinOp(left, ast.Pow(), ast.Constant(power)):
                return np.linalg.matrix_power(self._value(left, spins), power)
            case ast.BinOp(left, ast.Div(), ast.Constant(divisor)):
                return self._value(left, spins) / divisor
            case ast.BinOp(left, sign, right):
                return _BINARY.get(type(sign), operator.matmul)(
                    self._value(left, spins), self._value(right, spins)
                )
            case ast.Call(ast.Name(name), arguments):
                a, b = (self._value(argument, spins) for argument in arguments)
                return (a @ b).sum(axis=0) if name == "dot" else _cross(a, b)


def _cross(a, b):
    return np.array([a[n - 2] @ b[n - 1] - a[n - 1] @ b[n - 2] for n in range(3)])


def assert_modes_are_exact(modes, cell, k):
    gaps, weights = cell.energies - cell.energies[0], cell.weights(k)
    for mode in modes:
        exact = np.abs(gaps - mode.energy) < 1e-6
        found = sum(other.weight for other in modes if abs(other.energy - mode.energy) < 1e-6)
        assert exact.any() and abs(found - weights[exact].sum()) < 1e-6
        assert abs(mode.structure_factor - weights[1:].sum()) < 1e-6
