"""Exact ground states of two spin-1/2 chains, per site and with magnetisations over s."""

from math import acosh, ceil, exp, log, pi, prod, sinh, sqrt, tanh


def xxz_energy(delta: float) -> float:
    """The Bethe-ansatz energy of H = sum of (sx sx + sy sy + delta sz sz), for delta = cosh(a) >= 1.

    E/N = delta / 4 - sinh(a) (1/2 + 2 sum over n >= 1 of 1 / (exp(2 n a) + 1))
    """
    a = acosh(delta)
    if a < 0.04:
        # The sum needs 20 / a terms; here its Euler-Maclaurin series is exact to rounding.
        return delta / 4 - (sinh(a) / a if a else 1.0) * (log(2) + a**2 / 12 + a**4 / 360 + a**6 / 1890)
    return delta / 4 - sinh(a) * (0.5 + sum(2 / (exp(2 * n * a) + 1) for n in range(1, ceil(20 / a))))


def xxz_magnetisation(delta: float) -> float:
    """Baxter's staggered magnetisation, the product of tanh(n a)^2, for delta = cosh(a) >= 1."""
    return _tanh_product(acosh(delta)) ** 2


def xxz_gap(delta: float) -> float:
    """The least energy of a spin flip, which is two spinons, for delta = cosh(a) >= 1."""
    a = acosh(delta)
    return sinh(a) * _tanh_product(a / 2) ** 2


def _tanh_product(a: float) -> float:
    """The product of tanh(n a) over n >= 1. It is a theta function, whose modular twin suits small a."""
    if a >= 1:
        return prod(tanh(n * a) for n in range(1, 21))
    return sqrt(2 * pi / a) * sum(exp(-((pi * (n + 0.5)) ** 2) / (2 * a)) for n in range(4)) if a else 0.0


def ising_energy(j: float, field: float) -> float:
    """The energy of H = sum of (j sz sz - field sx), from its free fermions."""
    bond, flip = abs(j) / 4, abs(field) / 2
    return -2 / pi * (bond + flip) * _elliptic(abs(bond - flip) / (bond + flip))[1]


def ising_order(j: float, field: float) -> float:
    """The spontaneous magnetisation along z, which vanishes at field = j / 2."""
    return max(0.0, 1 - (2 * field / j) ** 2) ** 0.125


def ising_polarisation(j: float, field: float) -> float:
    """The magnetisation along the field."""
    if not field:
        return 0.0
    ratio = abs(j / (2 * field))
    first, second = _elliptic(abs(1 - ratio) / (1 + ratio))
    return ((1 + ratio) * second + (1 - ratio) * first) / pi


def _elliptic(complement: float) -> tuple[float, float]:
    """The complete elliptic integrals K and E of modulus sqrt(1 - complement^2), by Gauss's means."""
    a, b = 1.0, max(complement, 1e-20)
    deficit = (1 - b * b) / 2
    for step in range(12):
        deficit += 2**step * ((a - b) / 2) ** 2
        a, b = (a + b) / 2, sqrt(a * b)
    return pi / (2 * a), pi / (2 * a) * (1 - deficit)
