"""Model tables that the presets lack."""

from tests.model.builders import DOWN, UP, chain, in_xz_plane, preset_table
from tests.model.materials import with_solve


def xxz_chain(first, second, **on_sites):
    parameters = {"delta": 1.0, **on_sites.pop("parameters", {})}
    bonds = [{"shell": 1, "j": 1.0, "delta": "delta"}]
    return chain((first, second), bonds=bonds, parameters=parameters, **on_sites)


def with_second_neighbours(table, j2=0.0):
    bonds = [*table["bond"], {"shell": 2, "j": "j2"}]
    return {**table, "parameters": {**table.get("parameters", {}), "j2": j2}, "bond": bonds}


def with_anisotropy(table, d=0.0):
    sites = [{**site, "d": "d"} for site in table["site"]]
    return {**table, "parameters": {**table.get("parameters", {}), "d": d}, "site": sites}


def with_fixed_angles(name):
    table = preset_table(name)
    table["state"].pop("optimise")
    return with_solve(table, singles=False)


_XYZ = {"shell": 1, "jx": 0.9, "jy": 0.4, "jz": 1.3}
_BIQUADRATIC = {"shell": 1, "j": 1.0, "biquadratic": -0.3}

# Between them: every kind of term, every conservation law, and spins up to 2. The states need not be stable.
GENERAL = {
    "xxz 3/2": (xxz_chain(1.5, 1.5), "LSUB3"),
    "xxz 1/2 and 2": (xxz_chain(0.5, 2), "LSUB4"),
    "second neighbours": (with_second_neighbours(xxz_chain(0.5, 1), 0.3), "SUB6-6"),
    "bonds beyond the locale": (chain((1, 1), bonds=[_XYZ, {"shell": 4, "j": 0.4}]), "SUB4-3"),
    "xyz": (chain((1, 1.5), bonds=[_XYZ]), "SUB4-4"),
    "biquadratic": (chain((1, 1), bonds=[_BIQUADRATIC]), "LSUB4"),
    "biquadratic 2": (chain((2, 2), bonds=[_BIQUADRATIC], d=0.2), "SUB6-3"),
    "biquadratic spiral": (chain((1, 1.5, 2), in_xz_plane(10, 125, 260), [_BIQUADRATIC]), "SUB4-3"),
    "tilted single-ion": (chain((2, 1), in_xz_plane(35, 200), d=0.7), "LSUB2"),
    "transverse single-ion": (chain((1.5, 1.5), in_xz_plane(90, 270), d=0.7), "SUB4-4"),
    "canted in a field": (chain((0.5, 1.5), in_xz_plane(70, 290), [_XYZ], field=[0.3, 0, 0.8]), "LSUB3"),
    "up up down": (chain((0.5, 1, 1), (UP, UP, DOWN), [_BIQUADRATIC], field=[0, 0, 0.5]), "LSUB4"),
    "one-site cell": (chain((2,), in_xz_plane(50), [_XYZ], d=-0.4, field=[1.0, 0, 0.2]), "SUB5-2"),
    "order one": (chain((2,), in_xz_plane(50), [_BIQUADRATIC], d=-0.4), "LSUB1"),
    "transverse ising": (preset_table("transverse-ising"), "LSUB6"),
    "square": (preset_table("j1j2-square"), "LSUB4"),
    "square ferrimagnet": (preset_table("square-ferrimagnet"), "SUB4-4"),
    "triangular": (preset_table("triangular"), "LSUB4"),
    "kagome": (preset_table("kagome"), "LSUB4"),
    "cubic": (preset_table("cubic"), "LSUB4"),
}
