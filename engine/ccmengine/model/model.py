"""A spin model as its file states it: in the laboratory frame, with bonds not yet expanded."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction

from ccmengine.settings import Settings

FORMAT = 1

Coupling = float | str  # a number, a parameter's name, or a name after a minus sign
Vector = tuple[float, float, float]

BOND_COUPLINGS = ("j", "delta", "jx", "jy", "jz", "biquadratic")


def split_coupling(coupling: Coupling) -> tuple[float, tuple[str, ...]]:
    """The numerical factor of a coupling, and the parameters that multiply it."""
    if not isinstance(coupling, str):
        return coupling, ()
    return (-1.0, (coupling[1:],)) if coupling.startswith("-") else (1.0, (coupling,))


@dataclass(frozen=True)
class ModelSite:
    """One spin of the magnetic cell, which adds `d sz^2 - field . s` to H."""

    position: tuple[float, ...]  # in units of the lattice vectors
    two_s: int
    direction: Vector  # of the spin in the model state; any length
    d: Coupling = 0.0
    field: tuple[Coupling, Coupling, Coupling] = (0.0, 0.0, 0.0)
    offset: Vector = (0.0, 0.0, 0.0)  # Cartesian, added to the position: for ladders and bilayers

    @property
    def spin(self) -> Fraction:
        return Fraction(self.two_s, 2)


@dataclass(frozen=True)
class Bond:
    """Couplings on the pairs of a shell, on those of them that join `sites`, or on one listed pair.

    Each pair adds `j (sx sx + sy sy + delta sz sz) + jx sx sx + jy sy sy + jz sz sz + biquadratic (s . s)^2`.
    """

    shell: int | None = None
    sites: tuple[int, int] | None = None  # from 0
    cell: tuple[int, ...] | None = None  # of the second site of a listed pair
    j: Coupling = 0.0
    delta: Coupling = 1.0
    jx: Coupling = 0.0
    jy: Coupling = 0.0
    jz: Coupling = 0.0
    biquadratic: Coupling = 0.0
    locale: bool | None = None  # whether locales grow along these pairs; None leaves it to the default

    @property
    def couplings(self) -> dict[str, Coupling]:
        """The couplings that differ from their defaults."""
        return {key: getattr(self, key) for key in BOND_COUPLINGS if getattr(self, key) != getattr(Bond, key)}


@dataclass(frozen=True)
class Model:
    """A lattice, its Hamiltonian and a model state. `vectors` are Cartesian, with 1 to 3 components."""

    name: str
    description: str
    parameters: Mapping[str, float]
    vectors: tuple[tuple[float, ...], ...]
    sites: tuple[ModelSite, ...]
    bonds: tuple[Bond, ...]

    @property
    def dimension(self) -> int:
        return len(self.vectors)

    @property
    def two_s(self) -> tuple[int, ...]:
        return tuple(site.two_s for site in self.sites)

    def keyed_couplings(self) -> Iterator[tuple[str, Coupling]]:
        """Every coupling, with its place in the file."""
        for number, site in enumerate(self.sites, 1):
            yield f"site.{number}.d", site.d
            yield from ((f"site.{number}.field", component) for component in site.field)
        for number, bond in enumerate(self.bonds, 1):
            yield from ((f"bond.{number}.{key}", value) for key, value in bond.couplings.items())


@dataclass(frozen=True)
class Job:
    """A model and what to compute for it."""

    model: Model
    settings: Settings
