"""The model files that ship with the program."""

from pathlib import Path

_GROUPS = {
    "The paper's chains": "spin-half spin-one ferrimagnet",
    "Unfrustrated": "square honeycomb cubic ladder square-ferrimagnet xy-square transverse-ising",
    "Triangular and kagome": "triangular triangular-spiral kagome kagome-sqrt3",
    "Competing exchange": (
        "j1j2-chain j1j2-chain-spiral j1j2-square j1j2-square-stripe j1j2-square-dimer j1j2j3-honeycomb "
        "shastry-sutherland union-jack"
    ),
    "In a field": "square-field triangular-field-y triangular-field-plateau triangular-field-v triangular-umbrella",
    "Spin-orbit coupling": "kitaev-heisenberg kitaev-gamma kagome-dm",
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
