"""Finding and loading a preset, a model file or a TOML export."""

import os
import shlex
from pathlib import Path

from ccmengine.core.errors import InputError
from ccmengine.core.text import printable
from ccmengine.inputs.reader import job_from_table
from ccmengine.model.files.toml_text import decode, line_of, parse
from ccmengine.model.model import Job
from ccmengine.model.values import nearest, shown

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

MAX_BYTES = 256 * 2**20  # an export of a long sweep is a valid model, and can be large


def preset_groups() -> dict[str, tuple[str, ...]]:
    return {title: tuple(names.split()) for title, names in _GROUPS.items()}


def preset_names() -> tuple[str, ...]:
    return tuple(name for names in preset_groups().values() for name in names)


def preset_path(name: str) -> Path:
    package = Path(__file__).resolve().parents[1]
    installed = package / "_presets"
    return (installed if installed.is_dir() else package.parents[1] / "presets") / f"{name}.toml"


def load_job(source: str | os.PathLike[str], *, of_run: bool = False) -> Job:
    """Load a file, or a preset by name in any letter case. A file named like a preset needs a "./"."""
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"{shown(source)} is neither a preset's name nor a path", key="model")
    given = os.fspath(source)
    preset = given.strip().lower() if isinstance(source, str) else None
    path = preset_path(preset) if preset in preset_names() else Path(os.path.expanduser(given))  # noqa: PTH111
    data = read_file(path, given)
    if is_crystal_file(path):
        advice = f"make a model of it with: ccmtui import {shlex.quote(given)} --ion ELEMENT=SPIN"
        raise InputError(printable(f"{given} is a crystal file; {advice}", None), key="model")
    text = ""
    try:
        text = decode(data)
        return job_from_table(parse(text), default_name=printable(path.stem, None), of_run=of_run)
    except InputError as error:
        line = line_of(text, error.key) if error.key else None
        place = f"{printable(given, None)}: " + (f"line {line}: " if line else "")
        raise type(error)(f"{place}{error}", key=error.key) from None


def is_crystal_file(path: Path) -> bool:
    return path.suffix.lower() in (".cif", ".mcif")


def read_file(path: Path, given: str) -> bytes:
    try:
        with path.open("rb") as file:
            data = b"".join(file.read(2**20) for _ in range(MAX_BYTES // 2**20))
            too_long = bool(file.read(1))
    except (FileNotFoundError, ValueError):
        raise _not_found(path, given) from None
    except OSError as error:
        if not given.strip():
            raise _not_found(path, given) from None
        raise InputError(
            f"cannot read the model {printable(given, None)}: {error.strerror}", key="model"
        ) from None
    if too_long:
        raise InputError(
            f"{printable(given, None)} is over {MAX_BYTES // 2**20} MB: not a model file", key="model"
        )
    return data


def _not_found(path: Path, given: str) -> InputError:
    try:
        beside = [str(other) for other in path.parent.glob("*.toml")]
    except (OSError, ValueError):
        beside = []
    names = {Path(other).name: other for other in beside} | {name: name for name in preset_names()}
    close = nearest(path.name, names)
    hint = (
        f"did you mean '{printable(names[close], None)}'?" if close else "`ccmtui presets` lists the presets"
    )
    return InputError(f"no preset or file is named '{printable(given, None)}'; {hint}", key="model")
