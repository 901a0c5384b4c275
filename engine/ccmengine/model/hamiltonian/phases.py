"""Angles that satisfy linear conditions with whole coefficients, modulo a full turn."""

from cmath import phase
from collections.abc import Iterable, Mapping

import numpy as np

from ccmengine.model.lattice.geometry import Floats

# The product over sites of exp(i angle[site]) ** powers[site] must equal a number of modulus 1.
Condition = tuple[Mapping[int, int], complex]
_TOLERANCE = 1e-9


def solve_phases(conditions: Iterable[Condition], count: int) -> Floats | None:
    """One solution, with the angles that are left free at zero, or None."""
    leading: dict[int, Condition] = {}
    for powers, target in conditions:
        row = {site: power for site, power in powers.items() if power}
        # Euclid's algorithm on rows, which loses no solution and adds none.
        while row and (site := min(row)) in leading:
            other, other_target = leading[site]
            times = row[site] // other[site]
            row = {s: power for s in {*row, *other} if (power := row.get(s, 0) - times * other.get(s, 0))}
            target /= other_target**times
            if site in row:
                leading[site], row, target = (row, target), dict(other), other_target
        if row:
            leading[min(row)] = row, target
        elif abs(target - 1) > _TOLERANCE:
            return None
    angles = np.zeros(count)
    for site, (powers, target) in sorted(leading.items(), reverse=True):
        rest = sum(power * angles[other] for other, power in powers.items())
        angles[site] = phase(target * np.exp(-1j * rest)) / powers[site]
    return angles
