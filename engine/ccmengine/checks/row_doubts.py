"""What a row's own numbers say against it."""

from collections.abc import Mapping

import numpy as np

from ccmengine.core.arrays import Vector
from ccmengine.core.doubts import (
    Doubt,
    Remark,
    least_order,
)
from ccmengine.model.hamiltonian.rotation import local_frames
from ccmengine.model.lattice.momenta import momentum_at
from ccmengine.model.model import Model, once_per_model
from ccmengine.spinwaves import GroupProducts, LowerStates, is_eigenstate, pair_below

_OVER_ONE = 1e-9
_TURNED = 2e-3  # radians


def row_doubts(
    model: Model, parameters: Mapping[str, float], values: Mapping[str, float], order: int
) -> list[Remark]:
    """The doubts that a row's energy and magnetisations raise, naming any state that lies lower."""
    sites, energy = (
        [values[f"m{number}"] for number in range(1, len(model.sites) + 1)],
        values["energy_per_site"],
    )
    raised = {
        Doubt.ABOVE_CLASSICAL: lower_states(model).below(energy, parameters),
        Doubt.ORDER_LOST: min(sites) < least_order(model.dimension),
        Doubt.UNPHYSICAL_M: max(*map(abs, sites), abs(1 - 2 * values.get("excited", 0.0) * bool(model.units)))
        > 1 + _OVER_ONE,
    }
    if remarks := [Remark(doubt=doubt) for doubt, applies in raised.items() if applies]:
        return remarks
    # A low order is not expected to match groups that are larger than its own clusters.
    if lower := group_products(model).below(energy, parameters, order):
        text = f"{lower.description} has E/N = {lower.energy:.8g} (`ccmtui states` lists it)"
        remarks.append(Remark(text, Doubt.ABOVE_PRODUCT))
    if min(sites) > 1 - _OVER_ONE and not model.units and (text := pair_fault(model, parameters)):
        remarks.append(Remark(text, Doubt.NEGATIVE_GAP))
    return remarks


def pair_fault(model: Model, values: Mapping[str, float]) -> str:
    """Says so if the model state is an eigenstate that a pair of flips undercuts."""
    if not (is_eigenstate(model, values) and (found := pair_below(model, values))):
        return ""
    return f"a pair of flips lies {-found[0]:.4g} below the model state, at {momentum_at(model, found[1])}"


def branch_remarks(model: Model, values: Mapping[str, float], amplitudes: Vector) -> list[Remark]:
    """For a point that was solved alone with a free angle. `amplitudes` multiply each site's s+ in S."""
    # exp(t s+) turns a spin by 2 atan |t|, so these are the directions that the ket has chosen.
    local = np.transpose([2 * amplitudes.real, -2 * amplitudes.imag, np.abs(amplitudes) ** 2 - 1])
    local /= np.linalg.norm(local, axis=1, keepdims=True)
    spins = np.einsum("ba,bai->bi", local, local_frames(model).axes({**model.parameters, **values}))
    angle = 2 * np.arctan(np.abs(amplitudes).max())
    if angle < _TURNED or (not model.spiral and np.abs(np.cross(spins[0], spins)).max() < _TURNED):
        return []
    return [
        Remark(
            f"one-flip clusters have turned the spins by up to {np.degrees(angle):.3g} degrees, onto a canted branch. "
            "A sweep from a collinear state passes the bifurcation to it, and gives other numbers"
        )
    ]


@once_per_model
def lower_states(model: Model) -> LowerStates:
    return LowerStates(model)


@once_per_model
def group_products(model: Model) -> GroupProducts:
    return GroupProducts(model)
