"""Dense matrices of a ring of cells, written without the model layer's algebra."""

from functools import reduce

import numpy as np
from numpy.linalg import matrix_power


def ladder_operators(two_s):
    """s+ and sz, with the lowest state first."""
    s = two_s / 2
    m = np.arange(-s, s + 1)
    return np.diag(np.sqrt(s * (s + 1) - m[:-1] * (m[:-1] + 1)), -1), np.diag(m)


def spin_vector(two_s):
    plus, z = ladder_operators(two_s)
    return np.array([(plus + plus.T) / 2, (plus - plus.T) / 2j, z])


class Ring:
    """`cells` copies of a chain's table, with periodic ends. Sites must be in order along the chain."""

    def __init__(self, table, cells):
        self.table, self.cells, self.per_cell = table, cells, len(table["site"])
        self.sites = table["site"] * cells
        self.two_s = [round(2 * site["spin"]) for site in self.sites]
        self.spins = [
            [self.embedded({n: component}) for component in spin_vector(two_s)]
            for n, two_s in enumerate(self.two_s)
        ]

    def embedded(self, matrices):
        return reduce(np.kron, (matrices.get(n, np.eye(two_s + 1)) for n, two_s in enumerate(self.two_s)))

    def value(self, coupling):
        if not isinstance(coupling, str):
            return coupling
        return self.table["parameters"][coupling.lstrip("-")] * (-1 if coupling[0] == "-" else 1)

    def pairs(self, bond):
        count = len(self.sites)
        if "shell" in bond:
            return [(n, (n + bond["shell"]) % count) for n in range(count)]
        first, second = (number - 1 for number in bond["sites"])
        second += self.per_cell * bond.get("cell", [0])[0]
        return [(first + n, (second + n) % count) for n in range(0, count, self.per_cell)]

    def products(self, a, b):
        return [left @ right for left, right in zip(self.spins[a], self.spins[b], strict=True)]

    def bilinear(self, matrix, a, b):
        return sum(matrix[i][j] * a[i] @ b[j] for i in range(3) for j in range(3) if matrix[i][j])

    def laboratory_hamiltonian(self):
        total = 0
        for bond in self.table["bond"]:
            j, jx, jy, jz, k = (
                self.value(bond.get(key, 0)) for key in ("j", "jx", "jy", "jz", "biquadratic")
            )
            delta = self.value(bond.get("delta", 1))
            for pair in self.pairs(bond):
                xx, yy, zz = self.products(*pair)
                total += (
                    (j + jx) * xx + (j + jy) * yy + (j * delta + jz) * zz + k * matrix_power(xx + yy + zz, 2)
                )
                a, b = (self.spins[n] for n in pair)
                total += self.bilinear(bond.get("exchange", np.zeros((3, 3))), a, b)
                crossed = [a[i - 2] @ b[i - 1] - a[i - 1] @ b[i - 2] for i in range(3)]
                total += np.tensordot(bond.get("dm", [0, 0, 0]), crossed, 1)
        for site, spin in zip(self.sites, self.spins, strict=True):
            total += self.bilinear(site.get("anisotropy", np.zeros((3, 3))), spin, spin)
            total += self.value(site.get("d", 0)) * spin[2] @ spin[2]
            total -= sum(self.value(h) * s for h, s in zip(site.get("field", [0, 0, 0]), spin, strict=True))
        return total

    def along_model_state(self, n):
        direction = np.array(self.sites[n]["direction"], dtype=float)
        return np.tensordot(direction / np.linalg.norm(direction), self.spins[n], 1)

    def model_state(self):
        return np.linalg.eigh(sum(map(self.along_model_state, range(len(self.sites)))))[1][:, -1]

    def rotated(self, terms):
        """The matrix of an Operator; the model state is its first basis vector."""
        total = 0 * self.embedded({})
        for coefficient, factors in terms:
            for cell in range(self.cells):
                matrices = {}
                for site, shift, z_power in factors:
                    n = site.basis + self.per_cell * ((site.cell[0] + cell) % self.cells)
                    assert n not in matrices
                    assert 1 <= abs(shift) + z_power <= self.two_s[n]
                    plus, z = ladder_operators(self.two_s[n])
                    raising = matrix_power(plus, abs(shift)) @ matrix_power(z, z_power)
                    matrices[n] = raising if shift >= 0 else raising.T
                total += coefficient * self.embedded(matrices)
        return total

    def rotated_hamiltonian(self, problem):
        return sum(
            weight * self.rotated(part.terms)
            for part, weight in zip(problem.parts, problem.weights.at(self.table["parameters"]), strict=True)
        )
