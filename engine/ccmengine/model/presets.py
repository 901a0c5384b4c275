"""The model files that ship with the program."""

from pathlib import Path

_DISPLAY_ORDER = (
    "spin-half",
    "spin-one",
    "ferrimagnet",
    "square",
    "honeycomb",
    "triangular",
    "cubic",
    "kagome",
    "kagome-sqrt3",
    "j1j2-chain",
    "j1j2-square",
    "j1j2-square-stripe",
    "ladder",
    "square-ferrimagnet",
    "xy-square",
    "transverse-ising",
)


def preset_names() -> tuple[str, ...]:
    return _DISPLAY_ORDER


def preset_path(name: str) -> Path:
    package = Path(__file__).resolve().parents[1]
    installed = package / "_presets"
    return (installed if installed.is_dir() else package.parents[1] / "presets") / f"{name}.toml"
