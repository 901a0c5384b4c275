"""A model in its local frames, where every spin of the model state points down: the solver's input."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, Protocol

from ccmengine.core.arrays import Vector

Cell = tuple[int, int, int]  # in units of the file's vectors; unused directions are 0


class Site(NamedTuple):
    basis: int  # position in the file's list of sites, from 0
    cell: Cell


class Factor(NamedTuple):
    """One spin operator in the normal form: (s+)^shift (sz)^z_power if shift >= 0, else (sz)^z_power (s-)^-shift.

    abs(shift) + z_power is between 1 and 2s, which makes the expansion of an operator unique.
    On level a of a unit, the shifts 1 and -1 are |a><0| and |0><a|, and z_power 1 is |a><a|. To raise one level
    and lower another of the same unit is |a><b|.
    """

    site: Site
    shift: int
    z_power: int


class Term(NamedTuple):
    """A product of factors on up to four spins or units, summed over all cell translations."""

    coefficient: float
    factors: tuple[Factor, ...]


Operator = tuple[Term, ...]


@dataclass(frozen=True)
class Part:
    """Terms of H whose coefficients keep their ratios, whatever the parameters."""

    terms: Operator


class Weights(Protocol):
    """What multiplies each part, as a function of the parameters."""

    def at(self, values: Mapping[str, float]) -> Vector: ...

    def slope(self, values: Mapping[str, float], name: str) -> Vector:
        """The derivative in one parameter."""


@dataclass(frozen=True)
class SymmetryOperation:
    """A symmetry with no change of sign: Site(b, n) goes to Site(images[b].basis, rotation @ n + images[b].cell)."""

    rotation: tuple[Cell, Cell, Cell]
    images: tuple[Site, ...]


@dataclass(frozen=True)
class PhasedOperation:
    """A lattice operation joined to turns of the spins about the model state.

    The amplitude of a cluster's image is its own, times phases[b] for each of its flips on a site b.
    """

    operation: SymmetryOperation
    phases: tuple[complex, ...]


@dataclass(frozen=True)
class Problem:
    """Everything that the solver knows of a model.

    `locale` lists each edge of the graph that locales grow over once, its first site in cell 0.
    `symmetry` is a whole group modulo cell translations, the identity first. Each operation leaves
    H, the spins and the locale graph unchanged, and keeps or negates all of `charges`.
    With `conserved == "sz"`, H keeps the sum of charges[basis] * flips, where a charge is the change
    (+1 or -1) of total spin along the axis of the model state per flip; the axis points along the net
    moment, if there is one. With "parity" it keeps the number of flips modulo 2, and charges are all 1,
    as they are with "none".
    `phased` holds further symmetries, one for each coset of `symmetry`. Only weights are ever complex.

    A unit takes several entries of the cell. The first stands for the unit itself, and has `two_s` 0. Its excited
    levels follow, each like a spin 1/2, and a cluster flips at most one of them. Their charges are any whole
    numbers. The locale graph joins spins and units.
    """

    dimension: int
    two_s: tuple[int, ...]
    parts: tuple[Part, ...]
    locale: tuple[tuple[Site, Site], ...]
    symmetry: tuple[SymmetryOperation, ...]
    conserved: Literal["sz", "parity", "none"]
    charges: tuple[int, ...]
    weights: Weights = field(compare=False)
    is_complex: bool = False
    phased: tuple[PhasedOperation, ...] = ()
    singles: bool = True  # whether one-flip clusters have amplitudes
    owners: tuple[int, ...] = ()  # with units: for a level, the entry of its unit, and else the entry itself
    excited_charge: int = 1  # of the clusters that an excitation adds, where Sz or its parity is conserved

    def owner(self, basis: int) -> int:
        return self.owners[basis] if self.owners else basis

    def is_level(self, basis: int) -> bool:
        return self.owner(basis) != basis

    def resting_z(self, basis: int) -> float:
        """What a factor's sz is in the model state. Each flip adds 1."""
        return 0.0 if self.is_level(basis) else -self.two_s[basis] / 2

    def site_orbits(self) -> list[int]:
        """For each site of the cell, the first that is equivalent to it."""
        operations = (*self.symmetry, *(each.operation for each in self.phased))
        plain = [min(op.images[basis].basis for op in self.symmetry) for basis in range(len(self.two_s))]
        return [min(plain[op.images[basis].basis] for op in operations) for basis in range(len(self.two_s))]
