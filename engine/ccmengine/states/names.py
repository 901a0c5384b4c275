"""The usual name of a classical state."""

from collections import Counter

import numpy as np

from ccmengine.core.arrays import Vector
from ccmengine.model.hamiltonian.state import unit_vector
from ccmengine.model.lattice.geometry import cartesian_momenta, home_positions, lattice_vectors, separations
from ccmengine.model.lattice.momenta import components_text, rlu_text
from ccmengine.model.lattice.shells import neighbour_shells
from ccmengine.model.model import Model
from ccmengine.states.minima import Minimum

_SMALL = 1e-5


def state_name(model: Model, state: Minimum) -> str:
    """`model` is in the file's own cell."""
    if state.is_spiral:
        return "spiral" if state.rank == 2 else "conical spiral"
    field, spins = state.landscape.fields.sum(axis=0), state.spins
    pairs = neighbour_shells(model, 1)[0].pairs
    ends = np.array([(a.basis, b.basis, *b.cell[: model.dimension]) for a, b in pairs])
    places, count = state.cell.places, len(model.sites)
    first = (count * np.arange(len(places))[:, None] + ends[:, 0]).ravel()
    second = (count * state.cell.split(places[:, None] + ends[:, 2:])[1] + ends[:, 1]).ravel()
    overlaps = (spins[first] * spins[second]).sum(axis=1)
    if state.rank == 1:
        opposed = np.bincount(np.r_[first, second], np.tile(overlaps < 0, 2))
        return _collinear_name(model, state, overlaps, opposed, bool(field.any()))
    if np.abs(overlaps + 0.5).max() < _SMALL and state.rank == 2 and not field.any():
        return "120 degrees"
    kinds = Counter(map(tuple, (spins.round(5) + 0.0).tolist()))
    axes = [unit_vector(field)] if field.any() else state.landscape.free_axes
    heights = np.array(list(kinds)) @ axes[0] if len(axes) == 1 else np.zeros(0)
    shares = sorted(3 * n / len(spins) for n in kinds.values())
    if len(kinds) == 2 and shares[0] == shares[1]:
        is_neel = np.ptp(overlaps) < _SMALL
        return "canted" if is_neel else f"canted {_wave_text(model, state)}"
    if len(heights) and state.rank == 3 and np.ptp(heights) < 10 * _SMALL:
        return "umbrella"
    if len(heights) and state.rank == 2:
        if shares == [1, 2]:
            return "V"
        if shares == [1, 1, 1] and np.abs(heights).max() > 1 - _SMALL:
            return "Y" if heights.min() < _SMALL - 1 or not field.any() else "fan"
    if len(kinds) == 2 and state.cell.count == 1:
        return "canted"
    return f"{'coplanar' if state.rank == 2 else 'non-coplanar'} {_wave_text(model, state)}"


def _collinear_name(model: Model, state: Minimum, overlaps: Vector, opposed: Vector, has_field: bool) -> str:
    signs = np.sign(state.spins @ state.spins[0])
    up, down = sorted(((signs > 0).sum(), (signs < 0).sum()), reverse=True)
    if not down:
        return "polarised" if has_field else "ferromagnet"
    has_moment = bool(signs @ np.tile(model.two_s, state.cell.count))
    if overlaps.max() < 0 or (has_moment and len(set(model.two_s)) > 1):
        return "ferrimagnet" if has_moment else "Neel"
    if has_moment:
        up, down = np.array([up, down]) // np.gcd(up, down)
        return "-".join(["up"] * up + ["down"] * down) if up + down < 6 else f"{up} up, {down} down"
    if model.dimension == 2 and 2 * len(overlaps) == 3 * len(signs) and not np.ptp(opposed):
        return "zigzag" if opposed[0] == 1 else "stripy"
    if model.dimension == 1 and len(overlaps) == len(signs) and (opposed == 1).all():
        return "up-up-down-down"
    return f"{'stripe' if model.dimension == 2 else 'collinear'} {_wave_text(model, state)}"


def _wave_text(model: Model, state: Minimum) -> str:
    """The momentum at which the state scatters most, leaving out its net moment."""
    rows, vectors = np.array(state.cell.rows), lattice_vectors(model)
    positions = ((state.cell.places @ vectors)[:, None] + home_positions(model)).reshape(-1, 3)
    whole = np.indices((7,) * model.dimension).reshape(model.dimension, -1).T - 3
    momenta = cartesian_momenta(model, 2 * np.pi * whole @ np.linalg.inv(rows).T)
    spacing = np.linalg.norm(separations(model, neighbour_shells(model, 1)[0].pairs[:1]))
    momenta = momenta[np.linalg.norm(momenta, axis=1) * spacing < 1.8 * np.pi]
    weights = (
        np.abs(np.exp(1j * momenta @ positions.T) @ (state.spins - state.spins.mean(axis=0))) ** 2
    ).sum(axis=1)
    keys = (*-momenta.T[::-1].round(6), np.linalg.norm(momenta, axis=1).round(6), -weights.round(6))
    strongest = momenta[np.lexsort(keys)[0]].round(12)
    if model.has_ions:  # a crystal's order is known by its (h, k, l)
        return rlu_text(model.vectors, strongest)
    return components_text(strongest, model)


def axis_text(state: Minimum) -> str:
    """Like "along z" or "in the plane across [1 1 1]". Empty for a state that is not even coplanar."""
    axis = np.linalg.svd(np.vstack([state.spins, state.ends[1]]))[2][0 if state.rank == 1 else 2]
    axis = (axis / axis[np.abs(axis).round(6).argmax()]).round(2) + 0.0
    name = "xyz"[axis.argmax()] if np.count_nonzero(axis) == 1 else f"[{' '.join(f'{x:g}' for x in axis)}]"
    return {1: f"along {name}", 2: f"across {name}", 3: ""}[state.rank]
