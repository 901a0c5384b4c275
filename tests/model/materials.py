"""Models as they are typed from a paper on a material: real lengths, real energies, and no locale."""

from tests.model.builders import DOWN, UP, in_xz_plane


def crystal(vectors, positions, directions, bonds, spin=0.5, parameters=None, **on_sites):
    sites = [
        {"position": position, "spin": spin, "direction": direction, **on_sites}
        for position, direction in zip(positions, directions, strict=True)
    ]
    return {"parameters": parameters or {}, "lattice": {"vectors": vectors}, "site": sites, "bond": bonds}


def shells(*couplings):
    return [{"shell": number, "j": j} for number, j in enumerate(couplings, 1) if j]


def neel_square(*couplings, a=1.0, **more):
    return crystal([[a, a], [a, -a]], [[0, 0], [0.5, 0.5]], [UP, DOWN], shells(*couplings), **more)


def cuprate(interlayer=10.8):
    """The layers are closer than the spins within them, which are coupled far more strongly."""
    vectors = [[3.8556, 3.8556, 0], [3.8556, -3.8556, 0], [3.8556, 0, 3.1805]]
    return crystal(vectors, [[0, 0, 0], [0.5, 0.5, 0]], [UP, DOWN], shells(interlayer, 189.4))


def rutile():
    vectors = [[4.6966, 0, 0], [0, 4.6966, 0], [0, 0, 3.3091]]
    return crystal(vectors, [[0, 0, 0], [0.5] * 3], [UP, DOWN], shells(-0.006, 0.451, -0.024), spin=2, d=-0.8)


def zigzag_chains(zigzag=0.02):
    """The weak zigzag bond is the shortest, and it connects the lattice."""
    return crystal([[14.96, 0], [3.74, 6.13]], [[0, 0], [0.5, 0]], [UP, DOWN], shells(zigzag, 0.374))


def orthorhombic(columns):
    """a = 3.900 and b = 3.906, in a cell of any even number of columns."""
    places = [(x, y) for x in range(columns) for y in range(2)]
    positions = [[f"{x}/{columns}", f"{y}/2"] for x, y in places]
    directions = [(UP, DOWN)[(x + y) % 2] for x, y in places]
    return crystal([[3.9 * columns, 0], [0, 7.812]], positions, directions, shells(1, 0.5))


def distorted_honeycomb(bonds):
    positions = [[0.33323] * 2, [-0.33323] * 2]
    return crystal([[3.0381, 5.2573], [-3.0381, 5.2573]], positions, [UP, DOWN], bonds, spin=2.5)


def with_solve(table, **solve):
    return {**table, "solve": solve}


def union_jack():
    """With a fixed canting, and one-flip clusters."""
    directions = [*in_xz_plane(17.19), DOWN, *in_xz_plane(-17.19), DOWN]
    bonds = [{"shell": 1, "j": 1, "locale": True}, {"shell": 2, "sites": [1, 3], "j": "j2", "locale": True}]
    positions = [[0, 0], [0.5, 0], [0.5, 0.5], [0, 0.5]]
    return crystal([[2, 0], [0, 2]], positions, directions, bonds, parameters={"j2": 0.7})
