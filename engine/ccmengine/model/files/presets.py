"""The models that come with the program: the presets, and files for the common lattices written from a few choices."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ccmengine.model.values import read_constant

_TRIANGULAR = [[1, 0], ["1/2", "sqrt(3)/2"]]
_HALF = "1/2"
# The vectors of the primitive cell, and its sites.
COMMON_LATTICES: dict[str, tuple[list[Any], list[dict[str, Any]]]] = {
    "square": ([[1, 0], [0, 1]], [{"position": [0, 0]}]),
    "triangular": (_TRIANGULAR, [{"position": [0, 0]}]),
    "honeycomb": (
        [["sqrt(3)", 0], ["sqrt(3)/2", "3/2"]],
        [{"position": [0, 0]}, {"position": ["1/3", "1/3"]}],
    ),
    "kagome": ([[2, 0], [1, "sqrt(3)"]], [{"position": x} for x in ([0, 0], [_HALF, 0], [0, _HALF])]),
    "chain": ([[1]], [{"position": [0]}]),
    "ladder": ([[1]], [{"position": [0]}, {"position": [0], "offset": [0, 1]}]),
    "cubic": ([[1, 0, 0], [0, 1, 0], [0, 0, 1]], [{"position": [0, 0, 0]}]),
    "bcc": ([[-0.5, 0.5, 0.5], [0.5, -0.5, 0.5], [0.5, 0.5, -0.5]], [{"position": [0, 0, 0]}]),
    "fcc": ([[0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]], [{"position": [0, 0, 0]}]),
}
# The value of each that leaves it out of H.
COMMON_PARAMETERS = {"j1": 0.0, "j2": 0.0, "j3": 0.0, "delta": 1.0, "d": 0.0, "h": 0.0}
_GROUPS = {
    "The paper's chains": "spin-half spin-one ferrimagnet",
    "Unfrustrated": "square honeycomb cubic ladder bilayer square-ferrimagnet xy-square transverse-ising",
    "Triangular and kagome": "triangular triangular-spiral kagome kagome-sqrt3",
    "Competing exchange": (
        "j1j2-chain j1j2-chain-spiral j1j2-square j1j2-square-stripe j1j2-square-dimer j1j2j3-honeycomb "
        "shastry-sutherland union-jack"
    ),
    "In a field": "square-field triangular-field-y triangular-field-plateau triangular-field-v triangular-umbrella",
    "Spin-orbit coupling": "kitaev-heisenberg kitaev-gamma kagome-dm",
    "Four-spin terms": "square-ring square-jq",
    "Dimers, plaquettes and single ions": (
        "ladder-rungs bilayer-dimers alternating-chain shastry-dimers j1j2-plaquettes large-d-square"
    ),
    "More Archimedean lattices": "cavo shd srcubo trellis bounce maple-leaf star",
}


def preset_groups() -> dict[str, tuple[str, ...]]:
    return {title: tuple(names.split()) for title, names in _GROUPS.items()}


def preset_names() -> tuple[str, ...]:
    return tuple(name for names in preset_groups().values() for name in names)


def preset_path(name: str) -> Path:
    package = Path(__file__).resolve().parents[2]
    installed = package / "_presets"
    return (installed if installed.is_dir() else package.parents[1] / "presets") / f"{name}.toml"


def common_table(lattice: str, spin: str, values: Mapping[str, object], varied: set[str]) -> dict[str, Any]:
    """A model without a state on a common lattice, from `values` of the COMMON_PARAMETERS.

    One that is left out of H becomes a parameter only if it is `varied`.
    """
    numbers = {name: read_constant(values[name], name) for name in COMMON_PARAMETERS}
    kept = {name: x for name, x in numbers.items() if x != COMMON_PARAMETERS[name] or name in varied}
    on_sites = {key: x for name, key, x in (("d", "d", "d"), ("h", "field", [0, 0, "h"])) if name in kept}
    anisotropy = {"delta": "delta"} if "delta" in kept else {}
    vectors, sites = COMMON_LATTICES[lattice]
    return {
        "name": lattice,
        "parameters": kept,
        "lattice": {"vectors": vectors},
        "site": [{**site, "spin": spin, **on_sites} for site in sites],
        "bond": [{"shell": n, "j": f"j{n}", **anisotropy} for n in (1, 2, 3) if f"j{n}" in kept],
    }
