"""What must hold between the parts of a model before any work starts."""

import re

import numpy as np

from ccmengine.model.couplings import couplings_by_parameters
from ccmengine.model.frames import local_frames
from ccmengine.model.geometry import (
    MAX_CELL,
    Pair,
    bond_pairs,
    lattice_vectors,
    locale_graph,
    neighbour_shells,
    shortest_period,
)
from ccmengine.model.model import Model, split_coupling
from ccmengine.model.values import invalid, shown, unknown_parameter

# Parameters sit beside these keys in the rows and tables of an export.
_RESULT_KEYS = re.compile(
    "model|scheme|order|n_f|status|energy_per_site|m[0-9]*|lieb_mattis|gap|gap_minus|gap_plus|(szsz|ss)_[0-9]+"
    "|residual|newton_steps|seconds|note|quantity|form|orders|parameter|value|uncertainty|reason"
    "|exponent|convergence",
    re.IGNORECASE,
)


def check_parameter_name(name: str) -> None:
    if not name.isidentifier():
        problem = "is not a valid name; use letters, digits and _, starting with a letter"
        raise invalid("parameters", f"{shown(name)} {problem}")
    if _RESULT_KEYS.fullmatch(name):
        raise invalid(f"parameters.{name}", f"{shown(name)} is the name of a result column; choose another")


def check_model(model: Model) -> None:
    _check_parameters(model)
    _check_lattice(model)
    _check_bonds(model)
    couplings = couplings_by_parameters(model)
    if not couplings:
        raise invalid("bond", "the Hamiltonian is empty; add a [[bond]] with a coupling j that is not zero")
    local_frames(model, couplings)


def _check_parameters(model: Model) -> None:
    used = set()
    for key, coupling in model.keyed_couplings():
        for name in split_coupling(coupling)[1]:
            if name not in model.parameters:
                raise unknown_parameter(key, name, model.parameters)
            used.add(name)
    for name in model.parameters:
        if name not in used:
            raise invalid(f"parameters.{name}", f'nothing uses it; set a coupling to "{name}" or remove it')


def _check_lattice(model: Model) -> None:
    vectors = lattice_vectors(model)
    lengths = np.linalg.norm(vectors, axis=1)
    if lengths.min() < 1e-30:
        raise invalid("lattice.vectors", "a vector has zero length")
    if lengths.min() < 1e-6 * lengths.max():
        raise invalid("lattice.vectors", "the lengths of the vectors differ by a factor of over a million")
    if np.linalg.svd(vectors / lengths[:, None], compute_uv=False).min() < 1e-3:
        raise invalid("lattice.vectors", "the vectors are not independent, so the cell has no volume")
    for number, site in enumerate(model.sites, 1):
        if np.linalg.norm(site.offset) > MAX_CELL * lengths.min():
            raise invalid(f"site.{number}.offset", f"it is over {MAX_CELL} times the shortest lattice vector")
    nearest = neighbour_shells(model, 1)[0]
    if nearest.distance < 3e-4 * shortest_period(model):
        first, second = (site.basis + 1 for site in nearest.pairs[0])
        raise invalid(
            f"site.{second}.position",
            f"it coincides with site {first} or a copy of it in another cell; "
            "list each site of the cell once, and use offset for the legs of a ladder or for layers",
        )


def _check_bonds(model: Model) -> None:
    listed: dict[tuple[Pair, str], int] = {}
    for number, (bond, pairs) in enumerate(zip(model.bonds, bond_pairs(model), strict=True), 1):
        key = f"bond.{number}"
        if not pairs:
            between = " and ".join(str(basis + 1) for basis in bond.sites or ())
            raise invalid(key, f"it matches no pair: shell {bond.shell} does not join sites {between}")
        if bond.shell is None:
            first, second = pairs[0]
            if first == second:
                raise invalid(
                    key, f"it joins site {first.basis + 1} to itself; give the cell of the other end"
                )
            earlier = listed.setdefault((pairs[0], repr(bond.couplings)), number)
            if earlier != number:
                raise invalid(key, f"it repeats bond {earlier}; list each pair once, in either direction")
    farthest = max(abs(offset) for _, site in locale_graph(model) for offset in site.cell)
    if farthest > 3 * MAX_CELL:
        raise invalid("lattice.vectors", f"neighbours lie {farthest} cells apart; choose a less skewed cell")
