"""The way down to minima of the classical energy."""

import numpy as np

from ccmengine.core.arrays import Vector
from ccmengine.spinwaves.classical import ClassicalEnergy

_STARTS, _STEPS, _MOMENTUM = 6, 150, 0.85
_AT_REST = 1e-5  # radians in a step
_NEWTON_STEPS, _LONGEST_STEP = 40, 0.3  # the latter in radians
_DIFFERENCE = 1e-5  # radians
_FLAT = 1e-7  # a curvature below this share of the greatest is none


def wave_starts(energy: ClassicalEnergy, phases: Vector, axis: Vector) -> Vector:
    """Random states. The first two are near the best wave at these phases, which weak bonds would be slow to find."""
    starts = np.random.default_rng(0).normal(size=(_STARTS, energy.size, 3))
    wave = np.linalg.eigh(energy.fourier(phases[None])[0])[1][:, 0]
    across = np.linalg.svd(axis[None])[2][1:]
    wave = wave.reshape(-1, 3) if len(wave) > energy.size else np.outer(wave, across[0] - 1j * across[1])
    starts[:2] = np.array([wave.real, wave.imag]) / np.abs(wave).max() + 1e-3 * starts[:2]
    return starts


def descend(
    energy: ClassicalEnergy, spins: Vector, axis: Vector, phases: Vector | None
) -> tuple[Vector, Vector, Vector]:
    """Gradient descent with momentum from every start at once. With `phases`, the spiral's angles move too.

    Returns the energies, spins and angles, with the lowest first.
    """
    strengths = energy.strengths + np.abs(energy.quartic)
    on_ends = sum(np.bincount(ends, strengths, energy.size) for ends in (energy.first, energy.second))
    curvatures = strengths @ energy.cells**2
    for each in energy.multipoles:
        on_ends = on_ends + each.norm * each.tensor.ndim * np.bincount(
            each.sites.ravel(), minlength=energy.size
        )
        curvatures = curvatures + each.norm * (np.abs(each.cells - each.cells[:, :1]).sum(axis=1) ** 2).sum(
            axis=0
        )
    spin_step = 0.5 / np.maximum(on_ends + 2 * energy.site_strengths, 1e-300)[:, None]
    angle_step = 0.0 if phases is None else 0.5 / np.maximum(curvatures, 1e-300) / energy.cells.shape[1]
    angles = np.zeros((len(spins), energy.cells.shape[1]))
    if phases is not None:
        angles += phases * np.resize([1, -1], len(spins))[:, None]  # either hand
    spin_speed, angle_speed = np.zeros_like(spins), np.zeros_like(angles)
    for _ in range(_STEPS):
        spins, angles = spins + spin_speed, angles + angle_speed
        spins /= np.linalg.norm(spins, axis=-1, keepdims=True)
        values, along_spins, along_angles = energy.evaluate(spins, axis, angles)
        spin_speed = _MOMENTUM * spin_speed - spin_step * along_spins
        spin_speed -= (spin_speed * spins).sum(axis=-1, keepdims=True) * spins
        angle_speed = _MOMENTUM * angle_speed - angle_step * along_angles
        if max(np.abs(spin_speed).max(), np.abs(angle_speed).max()) < _AT_REST:
            break
    lowest_first = np.argsort(values, kind="stable")
    return values[lowest_first], spins[lowest_first], angles[lowest_first]


def polished(
    energy: ClassicalEnergy, spins: Vector, axis: Vector, angles: Vector, *, is_spiral: bool
) -> tuple[Vector, Vector]:
    """The stationary state nearby, to the last digits. No step is taken along a direction that costs no energy."""
    count = 2 * len(spins) + len(angles) * is_spiral
    probes = _DIFFERENCE * np.vstack([np.zeros(count), np.eye(count), -np.eye(count)])
    for _ in range(_NEWTON_STEPS):
        across = np.linalg.svd(spins[:, None])[2][:, 1:]
        tried, turns = _moved(spins, angles, across, probes)
        _, along_spins, along_angles = energy.evaluate(tried, axis, turns)
        along_spins -= (along_spins * tried).sum(axis=-1, keepdims=True) * tried
        slopes = np.einsum("psi,sai->psa", along_spins, across).reshape(len(probes), -1)
        slopes = np.hstack([slopes, along_angles])[:, :count]
        if np.abs(slopes[0]).max() <= 1e-14 * energy.scale:
            break
        hessian = (slopes[1 : count + 1] - slopes[count + 1 :]) / (2 * _DIFFERENCE)
        curvatures, modes = np.linalg.eigh(hessian + hessian.T)
        sizes = np.abs(curvatures) / 2
        # Away from a stationary state, a free rotation has a curvature as large as the slope.
        damped = np.where(sizes > _FLAT * sizes.max(), sizes + np.abs(slopes[0]).max(), np.inf)
        step = -modes @ (slopes[0] @ modes / damped)
        longest = np.abs(step).max()
        (spins,), (angles,) = _moved(spins, angles, across, step[None] / max(1, longest / _LONGEST_STEP))
        if longest < 1e-13:
            break
    return spins, angles


def _moved(spins: Vector, angles: Vector, across: Vector, steps: Vector) -> tuple[Vector, Vector]:
    tilts, turns = steps[:, : 2 * len(spins)].reshape(len(steps), -1, 2), steps[:, 2 * len(spins) :]
    tilted = spins + np.einsum("psa,sai->psi", tilts, across)
    turns = turns if turns.size else np.zeros((len(steps), 1))
    return tilted / np.linalg.norm(tilted, axis=-1, keepdims=True), angles + turns
