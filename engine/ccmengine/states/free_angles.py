"""A classical state as a model: turned to simple axes, with a parameter for each angle that symmetry leaves free."""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from itertools import count

import numpy as np

from ccmengine.core.arrays import Vector
from ccmengine.model.expressions import Expression
from ccmengine.model.hamiltonian.couplings import AXES
from ccmengine.model.hamiltonian.state import rotation, unit_vector
from ccmengine.model.lattice.linear_forms import exact_number, reduced_rows, sum_text
from ccmengine.model.lattice.supercells import in_supercell
from ccmengine.model.model import Model, Spiral
from ccmengine.spinwaves import ClassicalEnergy
from ccmengine.states.minima import Minimum

MOST_ANGLES = 4  # beyond this the directions stay fixed, and one-flip clusters adjust them
_SMALL = 1e-6
_TRIALS = 12


def oriented(state: Minimum, samples: Sequence[ClassicalEnergy], prefers_xy: bool) -> Minimum:
    """Turned, as far as H allows it in all its `samples`, so that the first spins lie along the axes."""
    free, spins = samples[0].free_axes, np.vstack([state.spins, state.ends[1]])
    if len(free) == 3:
        first = state.axis if state.is_spiral else spins[0]
        source = _frame(first, spins)
        target = np.array([AXES[1], -AXES[2]] if state.is_spiral else [-AXES[2], AXES[0]])
        if prefers_xy and state.rank == 2:
            target = AXES[[2, 0]] if state.is_spiral else AXES[:2]
    elif len(free) == 1:
        source, target = _frame(free[0], spins), _frame(free[0], AXES)
    else:
        return state
    turn = np.vstack([source, np.cross(*source)]).T @ np.vstack([target, np.cross(*target)])
    return replace(state, spins=state.spins @ turn, axis=state.axis @ turn if state.is_spiral else state.axis)


def _frame(first: Vector, others: Vector) -> Vector:
    """`first`, and the part across it of the first of the `others` that has one."""
    across = np.vstack([others, AXES])
    across = across - np.outer(across @ first, first)
    return np.array([first, unit_vector(across[np.argmax(np.linalg.norm(across, axis=1) > 1e-4)])])


def symmetric_pulls(state: Minimum, samples: Sequence[ClassicalEnergy]) -> tuple[Vector, Vector]:
    """The torques on the spins and on the turn, from many energies that have the symmetry of both H and the state.

    Each weights a term by a random function of numbers that symmetry keeps, so no group has to be found.
    """
    own, (u, v), spins = state.landscape, state.ends, state.spins
    larger, random, pulls = [each.enlarged(state.cell) for each in samples], np.random.default_rng(0), []
    on_bonds, on_sites = [(u * v).sum(axis=1)], []
    for each in larger:
        scale = each.scale or 1.0
        on_bonds += [np.einsum("bi,bij,bj->b", u, each.exchange, v) / scale, each.strengths / scale]
        quadratic = np.einsum("si,sij,sj->s", spins, each.anisotropy, spins)
        on_sites += [(spins * each.fields).sum(axis=1) / scale, quadratic / scale]

    def mixed(features: Sequence[Vector]) -> Vector:
        return np.sin(random.normal(size=len(features)) @ np.array(features) * 3 + random.normal())

    for trial in range(_TRIALS):
        bonds, each = mixed(on_bonds) * (own.strengths > 0), larger[trial % len(larger)]
        sites = mixed([*on_sites, np.bincount(np.r_[own.first, own.second], np.tile(bonds, 2), own.size)])
        features = [bonds, sites[own.first] + sites[own.second]]
        isotropic = (mixed(features) * each.strengths)[:, None, None] * AXES
        weighted = replace(
            each,
            exchange=mixed(features)[:, None, None] * each.exchange + isotropic,
            anisotropy=mixed([sites])[:, None, None] * each.anisotropy,
            fields=mixed([sites])[:, None] * each.fields,
        )
        _, (pull,), (turn,) = weighted.evaluate(spins[None], state.axis, state.turn[None])
        pull = pull - (pull * spins).sum(axis=1, keepdims=True) * spins
        pulls.append((pull / (each.scale or 1.0), turn * state.is_spiral / (each.scale or 1.0)))
    return np.array([pull for pull, _ in pulls]), np.array([turn for _, turn in pulls])


def as_model(model: Model, state: Minimum, samples: Sequence[ClassicalEnergy]) -> tuple[Model, int]:
    """The model in this state, and how many angles are free in it."""
    pulls, turns = symmetric_pulls(state, samples)
    frame, spins = _polar_frame(state, pulls, samples[0].free_axes), state.spins
    if frame is None:
        start, moves, polar = spins.ravel(), reduced_rows(pulls.reshape(len(pulls), -1)), 0
    else:
        start, moves = _polar_moves(state, frame, pulls, turns)
        polar = len(state.turn)
    free, moves = len(moves), moves[: 0 if len(moves) > MOST_ANGLES else None]
    pivots, parameters = np.argmax(moves != 0, axis=1), dict(model.parameters)
    for pivot in pivots:
        stem = "q" if pivot < polar else "theta" if polar else "tilt"
        name = next(word for n in count(1) if (word := stem + str(n) * (n > 1)) not in parameters)
        parameters[name] = float(start[pivot])
    names, offsets = tuple(parameters)[len(model.parameters) :], start - start[pivots] @ moves
    forms = [
        _linear(own, names, offset, is_angle=bool(polar))
        for own, offset in zip(moves.T, offsets, strict=True)
    ]
    if frame is None:
        directions = [forms[3 * n : 3 * n + 3] for n in range(len(spins))]
    else:
        angles = zip(forms[polar : polar + len(spins)], forms[polar + len(spins) :], strict=True)
        directions = [_direction(frame, theta, phi) for theta, phi in angles]
    larger, (x, y, z) = in_supercell(model, state.cell), map(exact_number, state.axis)
    sites = (
        replace(site, direction=(a, b, c)) for site, (a, b, c) in zip(larger.sites, directions, strict=True)
    )
    spiral = Spiral((x, y, z), tuple(forms[:polar])) if state.is_spiral else None
    return replace(
        larger, sites=tuple(sites), spiral=spiral, parameters=parameters, optimise=names, has_state=True
    ), free


def _polar_frame(state: Minimum, pulls: Vector, free: Vector) -> Vector | None:
    """The axes in which polar angles are the state's natural coordinates, if there are any."""
    moving = np.vstack([state.spins, pulls.reshape(-1, 3)])
    if state.is_spiral or len(free) == 1:
        pole = state.axis if state.is_spiral else free[0] * np.sign(free[0][np.abs(free[0]).argmax()])
    elif np.linalg.matrix_rank(moving, _SMALL) == 2:
        pole = np.linalg.svd(moving)[2][2]
    else:
        return None
    pole, first = _frame(pole, AXES[[2, 0, 1]])
    return np.array([first, np.cross(pole, first), pole])


def _polar_moves(state: Minimum, frame: Vector, pulls: Vector, turns: Vector) -> tuple[Vector, Vector]:
    """The turn, the polar angles and the azimuths in a row, and such a row for each way that they can move."""
    own, local = state.landscape, state.spins @ frame.T
    radius = np.hypot(local[:, 0], local[:, 1])
    theta, phi = (
        np.arctan2(radius, local[:, 2]),
        np.where(radius > _SMALL, np.arctan2(local[:, 1], local[:, 0]), 0),
    )
    outwards = (rotation(AXES[2], phi) @ rotation(AXES[1], theta))[..., 0] @ frame
    tilts = np.einsum("psi,si->ps", pulls, outwards)
    twists = np.einsum("psi,si->ps", pulls, np.cross(frame[2], state.spins))
    if state.is_spiral:
        # A torque becomes a symmetric move only in a measure that has the symmetry, such as the angles across bonds.
        ends = np.eye(own.size)
        across = np.hstack([own.cells, ends[own.second] - ends[own.first]])[own.strengths > 0]
        turns, twists = np.hsplit(
            np.hstack([turns, twists]) @ np.linalg.pinv(across.T @ across), [len(state.turn)]
        )
        twists = twists - twists[:, :1]
    return np.concatenate([state.turn, theta, phi]), reduced_rows(np.hstack([turns, tilts, twists]))


def _linear(factors: Vector, names: Sequence[str], offset: float, *, is_angle: bool) -> Expression:
    share = Fraction(offset / np.pi).limit_denominator(12)
    is_round = is_angle and abs(share * np.pi - offset) < 1e-7
    if not factors.any():
        return share * np.pi if is_round else exact_number(offset)
    last = (float(share), "pi") if is_round else (exact_number(offset), "")
    return sum_text([*zip(factors.tolist(), names, strict=True), last])


def _direction(frame: Vector, theta: Expression, phi: Expression) -> list[Expression]:
    def factor(name: str, angle: Expression) -> tuple[float, str]:
        return (1.0, f"{name}({angle})") if isinstance(angle, str) else (getattr(np, name)(angle), "")

    parts = [(factor("sin", theta), factor(name, phi)) for name in ("cos", "sin")]
    parts.append((factor("cos", theta), (1.0, "")))
    local = [(a * b, "*".join(filter(None, (first, second)))) for (a, first), (b, second) in parts]
    return [
        sum_text([(size * x, text) for (size, text), x in zip(local, axis, strict=True)]) for axis in frame.T
    ]
