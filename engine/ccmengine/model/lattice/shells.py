"""Which pairs of sites lie at one distance."""

from dataclasses import dataclass
from fractions import Fraction
from itertools import product

import numpy as np
from numpy.typing import NDArray

from ccmengine.core.problem import Site
from ccmengine.model.lattice.geometry import (
    HOME,
    Floats,
    Pair,
    as_cell,
    as_pair,
    home_positions,
    lattice_vectors,
    separations,
    short_basis,
    shortest_period,
)
from ccmengine.model.model import Model, once_per_model
from ccmengine.model.values import invalid, too_large

MAX_SHELL = 100
_FOUR_DIGITS = 2e-4  # how far two equal lengths can differ, relative to their size, when typed to four digits
_TOLERANCE_LIMITS = (8e-4, 5e-3)  # of the nearest-neighbour distance
_LARGEST_DENOMINATOR = 256  # a position that is such a fraction was not rounded
_ROUGHEST_DISTANCE = 0.015  # a stated distance may be off by its last digit, but by no greater share
_MAX_SEARCH = 4_000_000  # pairs examined at once


@dataclass(frozen=True)
class Shell:
    """The pairs at one distance, each once per cell."""

    distance: float
    pairs: tuple[Pair, ...]


@once_per_model
def neighbour_shells(model: Model, count: int) -> tuple[Shell, ...]:
    """The `count` nearest shells, counted over all pairs of the lattice."""
    radius = 1.1 * shortest_period(model) / len(model.sites) ** (1 / model.dimension)
    while True:
        distances, rows = _pairs_within(model, radius)
        edges = [0]
        while len(edges) <= count and edges[-1] < len(distances):
            farthest = _shell_end(model, distances[edges[-1]], distances[0])
            if farthest > radius:
                break
            edges.append(int(np.searchsorted(distances, farthest, side="right")))
        if len(edges) > count:
            spans = (slice(edges[r], edges[r + 1]) for r in range(count))
            return tuple(Shell(float(distances[span].mean()), _as_pairs(rows[span])) for span in spans)
        radius *= 1.5


def pairs_at(model: Model, distance: float, key: str) -> tuple[Pair, ...]:
    """The pairs at a distance that is given to some digits."""
    count = 4
    while (shells := neighbour_shells(model, count))[-1].distance < 1.05 * distance:
        if count == MAX_SHELL:
            raise too_large(key, f"{distance:g} lies beyond shell {MAX_SHELL}")
        count = min(2 * count, MAX_SHELL)
    parts = [(number, part) for number, shell in enumerate(shells) for part in resolved(model, shell)]
    parts.sort(key=lambda entry: abs(entry[1].distance - distance))
    (number, best), (other_number, other) = parts[:2]
    miss, allowed = abs(best.distance - distance), min(_last_digit(distance), _ROUGHEST_DISTANCE * distance)
    allowed = max(allowed, length_tolerance(model, shells[0].distance))
    near = " and ".join(f"{x:.6g}" for x in sorted((best.distance, other.distance)))
    if miss > allowed:
        raise invalid(key, f"no pair lies at {distance:g}; the nearest distances are {near}")
    if abs(other.distance - distance) > min(3 * miss, allowed):
        return best.pairs
    if number != other_number:
        raise invalid(key, f"{distance:g} could mean both {near}; give more digits")
    return shells[number].pairs


def resolved(model: Model, shell: Shell) -> list[Shell]:
    """A shell split wherever its distances differ by more than the file's digits can explain."""
    lengths = np.linalg.norm(separations(model, shell.pairs), axis=1)
    ascending = np.argsort(lengths)
    explained = _FOUR_DIGITS / 2 * shell.distance + _position_error(model)
    groups = np.split(ascending, np.flatnonzero(np.diff(lengths[ascending]) > explained) + 1)
    return [Shell(float(lengths[g].mean()), tuple(sorted(shell.pairs[i] for i in g))) for g in groups]


def length_tolerance(model: Model, spacing: float) -> float:
    """How far apart two distances may be and still count as one, given the nearest-neighbour `spacing`."""
    return _within_limits(_position_error(model), spacing)


def released_tolerance(model: Model) -> float:
    """That of version 0.1, which took every position with over three decimals for a rounded one."""
    fractions = np.array([site.position for site in model.sites])
    maybe_rounded = (np.abs(fractions - fractions.round(3)) > 1e-9).any(axis=0)
    room = _FOUR_DIGITS * np.linalg.norm(lattice_vectors(model), axis=1) @ maybe_rounded
    return _within_limits(room, neighbour_shells(model, 1)[0].distance)


def _within_limits(room: float, spacing: float) -> float:
    least, most = _TOLERANCE_LIMITS
    return float(np.clip(room, least * spacing, most * spacing))


def _shell_end(model: Model, start: float, spacing: float) -> float:
    if model.tolerance is None:
        return start * (1 + _FOUR_DIGITS) + length_tolerance(model, spacing)
    # The allowance that grows with the distance shrinks with a strict tolerance.
    return start * (1 + min(_FOUR_DIGITS, model.tolerance / spacing + 1e-12)) + model.tolerance


@once_per_model
def _position_error(model: Model) -> float:
    """How much two equal distances can differ because positions were rounded, which is a share of the cell."""
    steps = [
        max(map(_rounding_step, axis)) for axis in zip(*(site.position for site in model.sites), strict=True)
    ]
    return float(4 * np.linalg.norm(lattice_vectors(model), axis=1) @ steps)


def _rounding_step(position: float) -> float:
    exact = abs(Fraction(position).limit_denominator(_LARGEST_DENOMINATOR) - position) < 1e-12
    return 0.0 if exact or _last_digit(position) > 1e-4 else _last_digit(position)


def _last_digit(number: float) -> float:
    """Half a unit in the last decimal that was typed."""
    return next((0.5 * 10.0**-places for places in range(13) if round(number, places) == number), 0.0)


def _pairs_within(model: Model, radius: float) -> tuple[Floats, NDArray[np.int64]]:
    """Ascending distances up to `radius`, with a row (first site, second site, its cell) for each pair."""
    change = short_basis(lattice_vectors(model))
    vectors = change @ lattice_vectors(model)
    to_fractions = np.linalg.pinv(vectors)
    reach = np.floor(radius * np.linalg.norm(to_fractions, axis=0) + 0.501).astype(int)
    positions = home_positions(model)
    if np.prod(2.0 * reach + 1) * len(positions) > _MAX_SEARCH:
        raise too_large("lattice.vectors", "too many pairs lie within the shells asked for")
    cells = np.array(list(product(*(range(-n, n + 1) for n in reach))))
    distances, rows = [], []
    for first, origin in enumerate(positions):
        gaps = positions[first:] - origin
        near = cells - np.rint(gaps @ to_fractions).astype(np.int64)[:, None]
        lengths = np.linalg.norm(gaps[:, None] + near @ vectors, axis=2)
        inside = lengths <= radius
        inside[0, : len(cells) // 2 + 1] = False  # the site itself, and one of each two opposite images
        seconds = first + np.nonzero(inside)[0]
        distances.append(lengths[inside])
        rows.append(np.column_stack([np.full_like(seconds, first), seconds, near[inside] @ change]))
    ascending = np.argsort(np.concatenate(distances), kind="stable")
    return np.concatenate(distances)[ascending], np.concatenate(rows)[ascending]


def _as_pairs(rows: NDArray[np.int64]) -> tuple[Pair, ...]:
    return tuple(sorted(as_pair(Site(a, HOME), Site(b, as_cell(cell))) for a, b, *cell in rows.tolist()))
