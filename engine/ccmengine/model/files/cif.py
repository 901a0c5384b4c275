"""What a CIF or a magnetic CIF says of a crystal: its cell, operations, atoms and moments."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from ccmengine.core.errors import InputError
from ccmengine.core.text import printable
from ccmengine.model.lattice.geometry import Floats
from ccmengine.model.lattice.operation_text import parse_operation
from ccmengine.model.values import shown

_CELL = [
    f"cell_{kind}"
    for kind in ["length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma"]
]
_MAGNETIC_OPERATIONS = ("space_group_symop_magn_operation_xyz", "magnetic_space_group_symop_operation_xyz")
_OPERATIONS = (*_MAGNETIC_OPERATIONS, "space_group_symop_operation_xyz", "symmetry_equiv_pos_as_xyz")
_CENTRINGS = ("space_group_symop_magn_centering_xyz", "space_group_symop_centering_xyz")
_MODULATED = re.compile("cell_wave_vector|.*_ssg_operation|space_group_symop_ssg|atom_site_\\w+_fourier")

Block = Mapping[str, list[str]]  # the values of each tag, in one spelling; "" where unknown


@dataclass(frozen=True, eq=False)
class Atom:
    """`moment` has components along the cell's axes, unless it `is_cartesian`."""

    label: str
    element: str
    charge: int | None
    position: Floats
    occupancy: float
    moment: Floats | None
    is_cartesian: bool


@dataclass(frozen=True, eq=False)
class Structure:
    """`reversals` are -1 for the operations that reverse time."""

    name: str
    group: str
    cell: list[float]
    matrices: Floats
    shifts: Floats
    reversals: Floats
    atoms: list[Atom]


def crystal_blocks(data: bytes) -> dict[str, Block]:
    """Those that list atoms, by name."""
    from gemmi import cif  # here, because only an import needs it

    text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace")
    text = re.sub(r"[^\t\n -~]", "?", re.sub("\r\n?", "\n", text.replace("−", "-")))
    # Magnetic files write a vector as [0 0 1/2], which the first CIF syntax reads as three values.
    text = re.sub(r"(?m)^(\s*\S+\s+)(\[[-+\d./, ]*\])[ \t]*$", r"\1'\2'", text)
    try:
        document = cif.read_string(text, check_level=0)
    except (ValueError, RuntimeError) as error:
        found = re.match(r"\w+:(\d+)\S*(?: in \S+)? *(.*)", str(error))
        cause = f"line {found[1]}: {found[2]}" if found else str(error)
        raise InputError(f"it is damaged, or no CIF: {printable(cause)}") from None
    blocks: dict[str, Block] = {}
    for block in document:
        tags: dict[str, list[str]] = {}
        for item in block:
            pair: Any = item.pair or ()
            names, values = (item.loop.tags, item.loop.values) if item.loop else (pair[:1], pair[1:])
            for column, name in enumerate(names):
                own = (cif.as_string(value).strip() for value in values[column :: len(names)])
                tags[name.lower().replace(".", "_").lstrip("_")] = list(own)
        if "atom_site_fract_x" in tags:
            blocks[block.name] = tags
    if not blocks:
        raise InputError(
            "it lists no atoms with fractional coordinates (_atom_site_fract_x), so it may be cut short"
        )
    return blocks


def read_structure(block: Block, default_name: str) -> Structure:
    if _first(block, "cell_modulation_dimension") not in ("", "0") or any(map(_MODULATED.match, block)):
        raise InputError(
            "its structure is incommensurate, and no cell holds such a state; import the CIF of the parent "
            "crystal, and the spiral is then found, or can be given with axis and turn"
        )
    cell = [_number(_first(block, tag) or "90" * ("angle" in tag), tag) for tag in _CELL]
    matrices, shifts, reversals = map(np.array, zip(*_operations(block, cell), strict=True))
    name = _first(block, "chemical_formula_structural", "chemical_formula_sum", "chemical_name_common")
    group = _first(
        block, "space_group_magn_name_bns", "space_group_name_h-m_alt", "symmetry_space_group_name_h-m"
    )
    name = name.replace(" ", "") if re.fullmatch(r"([A-Z][a-z]?[\d.]* ?)+", name) else " ".join(name.split())
    return Structure(
        name or default_name, " ".join(group.split()), cell, matrices, shifts, reversals, list(_atoms(block))
    )


def _first(block: Block, *tags: str) -> str:
    return next((value for tag in tags for value in block.get(tag, [])[:1] if value), "")


def _number(text: str, tag: str) -> float:
    """Less its uncertainty in brackets."""
    found = re.fullmatch(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,2})?)(?:\([\d.]*\))?\.?", text)
    if not found:
        raise InputError(f"_{tag} is {f'{shown(text)}, which is not a number' if text else 'missing'}")
    return float(found[1])


def _operations(block: Block, cell: list[float]) -> Iterator[tuple[Floats, Floats, float]]:
    listed = next((block[tag] for tag in _OPERATIONS if any(block.get(tag, ()))), None) or _of_named_group(
        block, cell
    )
    centrings = next((block[tag] for tag in _CENTRINGS if any(block.get(tag, ()))), ["x,y,z"])
    for (centre, step, outer), (matrix, shift, inner) in product(
        map(_operation, centrings), map(_operation, listed)
    ):
        yield centre @ matrix, centre @ shift + step, outer * inner


def _operation(text: str) -> tuple[Floats, Floats, float]:
    parts = text.replace(" ", "").split(",")
    found = parse_operation(",".join(parts[:3])) if len(parts) >= 3 else None
    if found is None or parts[3:] not in ([], ["1"], ["+1"], ["-1"]):
        raise InputError(f"its symmetry operation {shown(text)} cannot be read")
    return *found, -1.0 if parts[3:] == ["-1"] else 1.0


def _of_named_group(block: Block, cell: list[float]) -> list[str]:
    import gemmi

    hall = _first(block, "space_group_name_hall", "symmetry_space_group_name_hall")
    name = _first(block, "space_group_name_h-m_alt", "symmetry_space_group_name_h-m")
    name = name or _first(block, "space_group_it_number", "symmetry_int_tables_number")
    group = gemmi.find_spacegroup_by_name(name, cell[3], cell[5]) if name and not hall else None
    if group and group.ext in ("1", "2") and not re.search(r":\s*[12]$", name):
        raise InputError(
            f"it lists no operations, and the group {shown(name)} has two origins; add :1 or :2 to it"
        )
    try:
        operations = gemmi.symops_from_hall(hall) if hall else group.operations() if group else None
    except RuntimeError:
        operations = None
    if operations is None:
        named = (
            f"the space group {shown(hall or name)} is unknown" if hall or name else "names no space group"
        )
        raise InputError(f"it lists no symmetry operations, and {named}")
    return [operation.triplet() for operation in operations]


def _atoms(block: Block) -> Iterator[Atom]:
    import gemmi

    count = len(block["atom_site_fract_x"])
    tags = ("label", "type_symbol", "occupancy", "fract_x", "fract_y", "fract_z")
    columns = [block.get(f"atom_site_{tag}", [""] * count) for tag in tags]
    if any(len(column) != count for column in columns):
        raise InputError("the columns of its atoms differ in length")
    oxidation = dict(
        zip(block.get("atom_type_symbol", ()), block.get("atom_type_oxidation_number", ()), strict=False)
    )
    is_cartesian = "atom_site_moment_crystalaxis_x" not in block
    moments = _moments(block, "cartn" if is_cartesian else "crystalaxis")
    for label, kind, occupancy, *place in zip(*columns, strict=True):
        letters = re.match("[A-Za-z]{0,2}", kind or label)[0].capitalize()  # type: ignore[index]
        element = next((x for x in (letters, letters[:1]) if gemmi.Element(x).atomic_number), "")
        stated = re.search(r"(\d)\+|\+(\d)", kind) or re.fullmatch(
            r"\+?([1-9])(\.0*)?", oxidation.get(kind, "")
        )
        yield Atom(
            label=label or kind,
            element=element,
            charge=int(stated[1] or stated[2]) if stated else None,
            position=np.array(
                [
                    _number(x, f"atom_site_fract_{axis} of {label}")
                    for x, axis in zip(place, "xyz", strict=True)
                ]
            ),
            occupancy=_number(occupancy or "1", f"atom_site_occupancy of {label}"),
            moment=moments.get(label),
            is_cartesian=is_cartesian,
        )


def _moments(block: Block, axes: str) -> dict[str, Floats]:
    tags = [f"atom_site_moment_{axes}_{axis}" for axis in "xyz"]
    rows = zip(block.get("atom_site_moment_label", ()), *(block.get(tag, ()) for tag in tags), strict=False)
    return {
        label: np.array([_number(x or "0", f"{tag} of {label}") for x, tag in zip(values, tags, strict=True)])
        for label, *values in rows
    }
