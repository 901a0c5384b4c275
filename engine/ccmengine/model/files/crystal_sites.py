"""The magnetic sites of a crystal, from the atoms that the user gives a spin."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ccmengine.core.errors import InputError
from ccmengine.model.files.cif import Atom, Structure
from ccmengine.model.lattice.geometry import Floats
from ccmengine.model.materials import split_ion, tabulated_charges
from ccmengine.model.model import Ion
from ccmengine.model.values import invalid, read_two_s, shown

_SAME_PLACE = 0.05  # Angstrom
_FULL = 0.995  # an occupancy that is 1 but for rounding
_IRON_GROUP = ("Sc", "Ti", "V", "Cr", "Mn", "Fe", "Co", "Ni", "Cu")

Spins = Mapping[str, object] | Iterable[str]


@dataclass(frozen=True, eq=False)
class MagneticSite:
    """`ion` is None if no form factor is known. `moment` is Cartesian."""

    label: str
    position: Floats
    two_s: int
    ion: Ion | None
    is_guessed: bool  # the ion's charge
    moment: Floats | None


def read_spins(given: Spins) -> dict[str, int]:
    """Twice the spin, by element, ion or label, from a mapping or from texts such as "Fe=5/2"."""
    texts = given.replace(",", " ").split() if isinstance(given, str) else given
    pairs = given.items() if isinstance(given, Mapping) else (text.partition("=")[::2] for text in texts)
    spins = {}
    for name, spin in pairs:
        if spin == "":
            raise invalid("ion", f"{shown(name)} needs its spin, as in Fe=5/2")
        spins[name.strip()] = read_two_s(spin, "ion")
    return spins


def atoms_named(structure: Structure, name: str) -> list[Atom]:
    """Those of an element, or else the one with that label."""
    element = (split_ion(name) or ("",))[0]
    return [atom for atom in structure.atoms if element and atom.element == element] or [
        atom for atom in structure.atoms if atom.label.casefold() == name.casefold()
    ]


def magnetic_sites(structure: Structure, vectors: Floats, spins: Mapping[str, int]) -> list[MagneticSite]:
    if not spins:
        likely = [
            atom.element for atom in structure.atoms if max(tabulated_charges(atom.element), default=0) > 1
        ]
        example = f"{(likely or ['Fe'])[0]}=1/2"
        raise invalid("ion", f"say which atoms carry a spin, as in --ion {example}; {_contents(structure)}")
    names: dict[Atom, str] = {}
    # A label comes last, so that it overrides its element.
    for name in sorted(spins, key=lambda name: split_ion(name) is None):
        if not (atoms := atoms_named(structure, name)):
            raise invalid("ion", f"unknown ion {shown(name)}; {_contents(structure)}")
        names |= dict.fromkeys(atoms, name)
    sites: list[MagneticSite] = []
    for atom in (atom for atom in structure.atoms if atom in names):
        typed = split_ion(names[atom])
        ion, is_guessed = _ion(atom, typed[1] if typed else None, spins[names[atom]])
        places = list(_orbit(structure, vectors, atom))
        _check_occupancy(structure, vectors, atom, np.array([position for position, _ in places]))
        sites += [
            MagneticSite(atom.label, x, spins[names[atom]], ion, is_guessed, moment) for x, moment in places
        ]
    # Some files list atoms that their operations generate as well.
    positions = np.array([site.position for site in sites])
    is_repeat = np.tril(_coincide(positions[:, None], positions, vectors), -1).any(axis=1)
    return [site for site, repeats in zip(sites, is_repeat, strict=True) if not repeats]


def _contents(structure: Structure) -> str:
    names = dict.fromkeys(name for atom in structure.atoms for name in (atom.element, atom.label) if name)
    return f"the file has {', '.join(shown(name)[1:-1] for name in list(names)[:24])}" + ", ..." * (
        len(names) > 24
    )


def _coincide(first: Floats, second: Floats, vectors: Floats) -> Any:
    gaps = first - second
    return np.linalg.norm((gaps - np.rint(gaps)) @ vectors, axis=-1) < _SAME_PLACE


def _check_occupancy(structure: Structure, vectors: Floats, atom: Atom, places: Floats) -> None:
    others = [x for x in structure.atoms if x.element != atom.element and x.occupancy > 1 - _FULL]
    sharing = [x.label for x in others if _coincide(x.position, places, vectors).any()]
    if atom.occupancy < _FULL or sharing:
        shared = f", and shares its place with {shown(sharing[0])}" if sharing else ""
        raise InputError(
            f"the site {shown(atom.label)} has the occupancy {atom.occupancy:g}{shared}; partial occupancy is "
            "disorder, which a periodic model cannot hold. If the site is nearly full, edit the file to say 1"
        )


def _orbit(structure: Structure, vectors: Floats, atom: Atom) -> Iterator[tuple[Floats, Floats | None]]:
    """Images that coincide are averaged, which puts a rounded position or moment exactly on its symmetry element."""
    images, axes = structure.matrices @ atom.position + structure.shifts, vectors.T
    moments = None
    if atom.moment is not None and atom.moment.any():
        own = atom.moment if atom.is_cartesian else axes @ (atom.moment / np.linalg.norm(vectors, axis=1))
        signs = structure.reversals * np.sign(np.linalg.det(structure.matrices))
        moments = signs[:, None] * (axes @ structure.matrices @ np.linalg.solve(axes, own))
    left = np.ones(len(images), bool)
    while left.any():
        first = images[left.argmax()]
        alike = _coincide(images, first, vectors)
        gaps, left = images[alike] - first, left & ~alike
        moment = None if moments is None else moments[alike].mean(axis=0)
        if moments is not None and np.linalg.norm(moments[alike].mean(axis=0)) < 0.99 * np.linalg.norm(
            moments[0]
        ):
            raise InputError(f"the moment of {shown(atom.label)} contradicts the file's own operations")
        yield (first + (gaps - np.rint(gaps)).mean(axis=0) + 1e-9) % 1 - 1e-9, moment


def _ion(atom: Atom, typed: int | None, two_s: int) -> tuple[Ion | None, bool]:
    """Without a stated charge: the one that has this spin by Hund's rule, or else the commonest."""
    known = tabulated_charges(atom.element)
    if (charge := typed or atom.charge) is not None:
        return Ion(atom.element, charge) if charge in known else None, False
    likely = [3]
    if atom.element in _IRON_GROUP:
        electrons = {charge: _IRON_GROUP.index(atom.element) + 3 - charge for charge in (2, 3, 4)}
        likely = [*(charge for charge, count in electrons.items() if min(count, 10 - count) == two_s), 2]
    elif atom.element == "Eu":
        likely = [2]
    return next((Ion(atom.element, charge) for charge in likely if charge in known), None), True
