"""Importing a CIF or a magnetic CIF: the model file for its magnetic sites and their nearest classes of bonds."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import count, product
from pathlib import Path
from textwrap import wrap
from typing import Any

import numpy as np
import tomli_w

from ccmengine.core.errors import InputError
from ccmengine.core.problem import Site
from ccmengine.core.text import printable
from ccmengine.model.expressions import fraction_text
from ccmengine.model.files.reader import cell_vectors, read_model
from ccmengine.model.files.text import decode, parse, read_file
from ccmengine.model.files.validation import check_lattice, check_model
from ccmengine.model.lattice.bonds import connected_pieces
from ccmengine.model.lattice.geometry import (
    HOME,
    Floats,
    Pair,
    as_pair,
    neighbour_shells,
    separations,
    unit_vector,
)
from ccmengine.model.lattice.space_group import (
    allowed_part,
    check_operations,
    exchange_form,
    images_of,
    matrix_form,
    operation_text,
    parse_operation,
)
from ccmengine.model.materials import split_ion, tabulated_charges
from ccmengine.model.model import FORMAT, MAX_ENTRIES, Ion, Model, ModelSite
from ccmengine.model.values import MAX_MAGNITUDE, invalid, read_count, read_two_s, shown, too_large

_FEWEST_CLASSES, _MOST_CLASSES = 4, 12
_WIDTH = 108
_CELL_LENGTHS = ("cell_length_a", "cell_length_b", "cell_length_c")
_CELL_ANGLES = ("cell_angle_alpha", "cell_angle_beta", "cell_angle_gamma")
_MAGNETIC_OPERATIONS = ("space_group_symop_magn_operation_xyz", "magnetic_space_group_symop_operation_xyz")
_OPERATIONS = (*_MAGNETIC_OPERATIONS, "space_group_symop_operation_xyz", "symmetry_equiv_pos_as_xyz")
_GROUP_NAMES = ("space_group_name_h-m_alt", "symmetry_space_group_name_h-m")
_CENTRINGS = ("space_group_symop_magn_centering_xyz", "space_group_symop_centering_xyz")
_MODULATED = re.compile("cell_wave_vector|.*_ssg_operation|space_group_symop_ssg|atom_site_\\w+_fourier")
_SAME_PLACE = 0.05  # Angstrom
_FULL = 0.995  # an occupancy that is 1 but for rounding
_IRON_GROUP = ("Sc", "Ti", "V", "Cr", "Mn", "Fe", "Co", "Ni", "Cu")

_Block = Mapping[str, list[str]]  # the values of each tag, in one spelling; "" where unknown
_BondClass = tuple[Pair, ...]  # a pair, and then its images
Spins = Mapping[str, object] | Iterable[str]


@dataclass(frozen=True, eq=False)
class _Atom:
    """An atom as the file lists it. `moment` is Cartesian."""

    label: str
    element: str
    charge: int | None
    position: Floats
    occupancy: float
    moment: Floats | None


@dataclass(frozen=True, eq=False)
class _Structure:
    """A crystal as one block of the file has it. `reversals` are -1 for the operations that reverse time."""

    name: str
    group: str
    cell: list[float]
    vectors: Floats
    matrices: Floats
    shifts: Floats
    reversals: Floats
    atoms: list[_Atom]


@dataclass(frozen=True, eq=False)
class _MagneticSite:
    """An atom of the cell that carries a spin. `ion` is None if no form factor is known. `moment` is Cartesian."""

    label: str
    position: Floats
    two_s: int
    ion: Ion | None
    is_guessed: bool  # the ion's charge
    moment: Floats | None


def crystal_model(
    path: str | os.PathLike[str], spins: Spins, bonds: object = None, block: str | None = None
) -> str:
    """The text of a model file for a crystal file, with `spins` by element, ion or label.

    By default there are enough classes of `bonds` to join the crystal up.
    """
    given, wanted = os.fspath(path), _read_spins(spins)
    classes = None if bonds is None else read_count(bonds, "bonds", limit=3 * _MOST_CLASSES)
    data = read_file(Path(os.path.expanduser(given)), given)  # noqa: PTH111
    try:
        structure, remark = _chosen(data, printable(Path(given).stem), list(wanted), block)
        text = "\n".join(_lines(structure, wanted, classes, f"From {Path(given).name}{remark}")) + "\n"
        check_model(read_model(parse(text), structure.name))
    except InputError as error:
        key = error.key if error.key in ("ion", "block") else None
        raise type(error)(f"{printable(given, None)}: {error}", key=key) from None
    return text


def _chosen(data: bytes, stem: str, names: Sequence[str], wanted: str | None) -> tuple[_Structure, str]:
    """The `wanted` block, or else the first that has the ions; and a remark if there was a choice."""
    blocks = _crystal_blocks(data)
    if wanted is not None and wanted not in blocks:
        choices = printable(", ".join(blocks))
        raise invalid("block", f"there is none named {shown(wanted)}; choose from {choices}")
    tried = list(blocks) if wanted is None else [wanted]
    for name in tried:
        with suppress(InputError):
            structure = _read_structure(blocks[name], stem)
            if all(_atoms_named(structure, each) for each in names):
                remark = f", block {name}, one of {len(blocks)} that --block chooses from"
                return structure, remark if len(blocks) > 1 else ""
    return _read_structure(blocks[tried[0]], stem), ""  # whose fault is then told


def _lines(structure: _Structure, spins: dict[str, int], wanted: int | None, source: str) -> Iterator[str]:
    vectors, sites = cell_vectors(structure.cell), _magnetic_sites(structure, spins)
    if len(sites) > MAX_ENTRIES["site"]:
        raise too_large("site", f"its cell has {len(sites)} spins, and the limit is {MAX_ENTRIES['site']}")
    placed = tuple(ModelSite(tuple(site.position.tolist()), site.two_s, (0.0, 0.0, 1.0)) for site in sites)
    model = Model(structure.name, "", {}, vectors, placed, (), operations=_operation_texts(structure))
    check_lattice(model)
    check_operations(model)
    classes, has_state = _bond_classes(model, wanted), all(site.moment is not None for site in sites)

    if structure.group:
        source += f", space group {structure.group}"
    yield from _comment(f"{source}. Lengths are in Angstrom, with x along a and y in the plane of a and b.")
    if has_state:
        yield "# The directions are those of its moments."
    else:
        yield "# It has no moments for all these sites, so the model state will be found from the couplings."
    yield tomli_w.dumps({"format": FORMAT, "name": printable(structure.name), "energy_unit": "meV"})
    yield "[parameters]  # placeholders: put in your own values; j > 0 is antiferromagnetic"
    yield from (f"j{n} = {x}" for n, x in enumerate(_placeholders(classes, sites, has_state), 1))
    operations = wrap(" ".join(f'"{text}",' for text in model.operations), _WIDTH - 4, break_on_hyphens=False)
    yield from ("", "[lattice]", f"cell = [{', '.join(f'{x:.10g}' for x in structure.cell)}]")
    yield from ("operations = [", *(f"    {line}" for line in operations), "]")
    described: set[int] = set()
    for basis, site in enumerate(sites):
        yield from ("", *_site_lines(model, basis, site, has_state, described))
    for number, each in enumerate(classes, 1):
        yield from ("", *_bond_lines(model, number, each, sites))
    yield from ("", "[solve]")
    # Beyond spin 1/2, clusters with all their flips are too many, and those with over m flips matter little.
    if max(model.two_s) > 1:
        yield 'scheme = "sub"'
    yield from ("orders = [2, 4]", "", "[spectrum]", 'units = "rlu"', 'frame = "laboratory"')


def _comment(text: str) -> list[str]:
    return [f"# {line}" for line in wrap(printable(text, None), _WIDTH, break_on_hyphens=False)]


def _operation_texts(structure: _Structure) -> tuple[str, ...]:
    """The operations to list: one for each rotation, and the translations within the cell. The rest follow."""
    kept: dict[object, str] = {}
    for matrix, shift in zip(structure.matrices, structure.shifts, strict=True):
        text = operation_text(matrix, (shift + 1e-9) % 1 - 1e-9)
        kept.setdefault(text if np.allclose(matrix, np.eye(3)) else tuple(matrix.ravel().round(4)), text)
    return tuple(kept.values())


def _bond_classes(model: Model, wanted: int | None) -> list[_BondClass]:
    classes: list[_BondClass] = []
    for shell in count(1):
        left, found = list(neighbour_shells(model, shell)[-1].pairs), []
        while left:
            found.append(tuple(dict.fromkeys(as_pair(*image.sites) for image in images_of(model, left[0]))))
            left = [pair for pair in left if pair not in found[-1]]
        classes += sorted(found, key=lambda pairs: round(_distance(model, pairs), 6))
        if wanted and len(classes) >= wanted:
            return classes[:wanted]
        is_enough = len(classes) >= _FEWEST_CLASSES and _joins_all(classes, len(model.sites))
        if not wanted and (is_enough or len(classes) >= _MOST_CLASSES):
            return classes
    raise AssertionError


def _distance(model: Model, pairs: _BondClass) -> float:
    return float(np.linalg.norm(separations(model, pairs[:1])))


def _joins_all(classes: Sequence[_BondClass], sites: int) -> bool:
    pieces = connected_pieces(pair for each in classes for pair in each)
    return len(pieces) == 1 and len(pieces[0].sites) == sites and pieces[0].span == 3


def _placeholders(
    classes: Sequence[_BondClass], sites: Sequence[_MagneticSite], has_state: bool
) -> list[float]:
    """A coupling for each class. With moments: signs that favour them, on enough classes to join the crystal up."""
    if not has_state:
        return [1.0] + [0.0] * (len(classes) - 1)
    spins, values = unit_vector([site.moment for site in sites]), []
    for number, each in enumerate(classes):
        overlap = np.mean([spins[first.basis] @ spins[second.basis] for first, second in each])
        is_needed = abs(overlap) > 0.05 and not (number and _joins_all(classes[:number], len(sites)))
        values.append(float(-np.sign(overlap)) if is_needed else 0.0)
    return values if any(values) else [1.0, *values[1:]]


def _site_lines(
    model: Model, basis: int, site: _MagneticSite, has_state: bool, described: set[int]
) -> Iterator[str]:
    is_first, home = basis not in described, (Site(basis, HOME),)
    if is_first:
        described.update(image.sites[0].basis for image in images_of(model, home))
        form = matrix_form(allowed_part(model, home), is_symmetric=True)
        yield from _comment("With images = true, g and anisotropy given here spread to the equivalent sites.")
        yield f"# Symmetry allows {form}."
    yield f"[[site]]  # {basis + 1}: {printable(site.label)}"
    texts = (fraction_text(x) for x in site.position.tolist())
    yield "position = [" + ", ".join(f'"{text}"' if "/" in text else text for text in texts) + "]"
    yield f'spin = "{model.sites[basis].spin}"' if site.two_s % 2 else f"spin = {site.two_s // 2}"
    if site.ion:
        remark = "  # the charge is a guess" if site.is_guessed and is_first else ""
        yield f'ion = "{site.ion}"{remark}'
    elif is_first:
        yield "# No form factor is known for this ion, so intensities leave it out."
    if has_state:
        direction = unit_vector(site.moment).round(12) + 0.0
        yield f"direction = [{', '.join(f'{x:.12g}' for x in direction)}]"
    if is_first:
        yield "images = true"


def _bond_lines(model: Model, number: int, each: _BondClass, sites: Sequence[_MagneticSite]) -> Iterator[str]:
    first, second = each[0]
    ends = np.bincount([site.basis for pair in each for site in pair])
    one, other = ends[first.basis], ends[second.basis]
    labels = [printable(sites[site.basis].label) for site in (first, second)]
    neighbours = f"{one}" if one == other else f"{one} of {labels[0]} and {other} of {labels[1]}"
    yield f"# {'-'.join(labels)} at {_distance(model, each):.4f} Angstrom; neighbours per site: {neighbours}."
    yield f"# Symmetry allows {exchange_form(allowed_part(model, each[0]))}."
    yield from ("[[bond]]", f"sites = [{first.basis + 1}, {second.basis + 1}]", f"cell = {list(second.cell)}")
    yield from (f'j = "j{number}"', "images = true")


def _crystal_blocks(data: bytes) -> dict[str, _Block]:
    """The blocks of a file that list atoms, by name."""
    from gemmi import cif  # here, because only an import needs it

    text = re.sub(r"[^\t\n -~]", "?", decode(data).replace("−", "-"))
    # Magnetic files write a vector as [0 0 1/2], which the first CIF syntax reads as three values.
    text = re.sub(r"(?m)^(\s*\S+\s+)(\[[-+\d./, ]*\])[ \t]*$", r"\1'\2'", text)
    try:
        document = cif.read_string(text, check_level=0)
    except (ValueError, RuntimeError) as error:
        found = re.match(r"\w+:(\d+)\S*(?: in \S+)? *(.*)", str(error))
        cause = f"line {found[1]}: {found[2]}" if found else str(error)
        raise InputError(f"it is damaged, or no CIF: {printable(cause)}") from None
    blocks: dict[str, _Block] = {}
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
        problem = "it lists no atoms with fractional coordinates (_atom_site_fract_x)"
        raise InputError(f"{problem}, so it may be cut short")
    return blocks


def _read_structure(block: _Block, default_name: str) -> _Structure:
    if _first(block, "cell_modulation_dimension") not in ("", "0") or any(map(_MODULATED.match, block)):
        raise InputError(
            "its structure is incommensurate, and no cell holds such a state; import the CIF of the parent "
            "crystal, and the spiral is then found, or can be given with axis and turn"
        )
    cell = [_number(_first(block, tag), tag) for tag in _CELL_LENGTHS]
    cell += [_number(_first(block, tag) or "90", tag) for tag in _CELL_ANGLES]
    matrices, shifts, reversals = map(np.array, zip(*_operations(block, cell), strict=True))
    name = _first(block, "chemical_formula_structural", "chemical_formula_sum", "chemical_name_common")
    group = " ".join(_first(block, "space_group_magn_name_bns", *_GROUP_NAMES).split())
    name = name.replace(" ", "") if re.fullmatch(r"([A-Z][a-z]?[\d.]* ?)+", name) else " ".join(name.split())
    vectors = np.array(cell_vectors(cell))
    atoms = list(_atoms(block, vectors))
    return _Structure(name or default_name, group, cell, vectors, matrices, shifts, reversals, atoms)


def _column(block: _Block, *tags: str) -> list[str]:
    """The values of the first of these tags that has any."""
    return next((block[tag] for tag in tags if any(block.get(tag, ()))), [])


def _first(block: _Block, *tags: str) -> str:
    return next(iter(_column(block, *tags)), "")


def _number(text: str, tag: str) -> float:
    """A value less its uncertainty in brackets, which magnetic files may give with decimals."""
    from gemmi import cif

    if not abs(number := cif.as_number(re.sub(r"(\([\d.]*\))?\.?$", "", text))) < MAX_MAGNITUDE:
        raise InputError(f"_{tag} is {f'{shown(text)}, which is not a number' if text else 'missing'}")
    return number


def _operations(block: _Block, cell: list[float]) -> Iterator[tuple[Floats, Floats, float]]:
    listed = map(_operation, _column(block, *_OPERATIONS) or _of_named_group(block, cell))
    centrings = map(_operation, _column(block, *_CENTRINGS) or ["x,y,z"])
    for (centre, step, outer), (matrix, shift, inner) in product(centrings, listed):
        yield centre @ matrix, centre @ shift + step, outer * inner


def _operation(text: str) -> tuple[Floats, Floats, float]:
    fields = text.replace(" ", "").split(",")
    found = parse_operation(",".join(fields[:3])) if len(fields) >= 3 else None
    if found is None or fields[3:] not in ([], ["1"], ["+1"], ["-1"]):
        raise InputError(f"its symmetry operation {shown(text)} cannot be read")
    return *found, -1.0 if fields[3:] == ["-1"] else 1.0


def _of_named_group(block: _Block, cell: list[float]) -> list[str]:
    import gemmi

    hall = _first(block, "space_group_name_hall", "symmetry_space_group_name_hall")
    name = _first(block, *_GROUP_NAMES, "space_group_it_number", "symmetry_int_tables_number")
    group = gemmi.find_spacegroup_by_name(name, cell[3], cell[5]) if name and not hall else None
    if group and group.ext in ("1", "2") and not re.search(r":\s*[12]$", name):
        problem = f"it lists no operations, and the group {shown(name)} has two origins"
        raise InputError(f"{problem}; add :1 or :2 to it")
    try:
        operations = gemmi.symops_from_hall(hall) if hall else group.operations() if group else None
    except RuntimeError:
        operations = None
    if operations is None:
        given = hall or name
        named = f"the space group {shown(given)} is unknown" if given else "names no space group"
        raise InputError(f"it lists no symmetry operations, and {named}")
    return [operation.triplet() for operation in operations]


def _atoms(block: _Block, vectors: Floats) -> Iterator[_Atom]:
    import gemmi

    count = len(block["atom_site_fract_x"])
    tags = ("label", "type_symbol", "occupancy", "fract_x", "fract_y", "fract_z")
    columns = [block.get(f"atom_site_{tag}", [""] * count) for tag in tags]
    if any(len(column) != count for column in columns):
        raise InputError("the columns of its atoms differ in length")
    kinds, charges = block.get("atom_type_symbol", ()), block.get("atom_type_oxidation_number", ())
    oxidation = dict(zip(kinds, charges, strict=False))
    moments = _moments(block, vectors)
    for label, kind, occupancy, *place in zip(*columns, strict=True):
        letters = re.match("[A-Za-z]{0,2}", kind or label)[0].capitalize()  # type: ignore[index]
        element = next((x for x in (letters, letters[:1]) if gemmi.Element(x).atomic_number), "")
        stated = re.search(r"(\d)\+|\+(\d)", kind)
        stated = stated or re.fullmatch(r"\+?([1-9])(\.0*)?", oxidation.get(kind, ""))
        place_tags = [f"atom_site_fract_{axis} of {label}" for axis in "xyz"]
        yield _Atom(
            label=label or kind,
            element=element,
            charge=int(stated[1] or stated[2]) if stated else None,
            position=np.array(list(map(_number, place, place_tags))),
            occupancy=_number(occupancy or "1", f"atom_site_occupancy of {label}"),
            moment=moments.get(label),
        )


def _moments(block: _Block, vectors: Floats) -> dict[str, Floats]:
    """The Cartesian moment of each label. A file gives its components along the cell's axes, or along x, y and z."""
    is_cartesian = "atom_site_moment_crystalaxis_x" not in block
    name, axes = ("cartn", np.eye(3)) if is_cartesian else ("crystalaxis", unit_vector(vectors))
    tags = [f"atom_site_moment_{name}_{axis}" for axis in "xyz"]
    rows = zip(block.get("atom_site_moment_label", ()), *(block.get(tag, ()) for tag in tags), strict=False)
    return {
        label: [_number(x or "0", f"{tag} of {label}") for x, tag in zip(values, tags, strict=True)] @ axes
        for label, *values in rows
    }


def _read_spins(given: Spins) -> dict[str, int]:
    """Twice the spin, by element, ion or label, from a mapping or from texts such as "Fe=5/2"."""
    texts = given.replace(",", " ").split() if isinstance(given, str) else given
    pairs = given.items() if isinstance(given, Mapping) else (text.partition("=")[::2] for text in texts)
    spins = {}
    for name, spin in pairs:
        if spin == "":
            raise invalid("ion", f"{shown(name)} needs its spin, as in Fe=5/2")
        spins[name.strip()] = read_two_s(spin, "ion")
    return spins


def _atoms_named(structure: _Structure, name: str) -> list[_Atom]:
    """The atoms of an element, or else the one with that label."""
    ion = split_ion(name)
    of_element = [atom for atom in structure.atoms if ion and atom.element == ion[0]]
    return of_element or [atom for atom in structure.atoms if atom.label.casefold() == name.casefold()]


def _magnetic_sites(structure: _Structure, spins: Mapping[str, int]) -> list[_MagneticSite]:
    """Every site of the cell whose atom has one of the `spins`."""
    if not spins:
        likely = [x.element for x in structure.atoms if max(tabulated_charges(x.element), default=0) > 1]
        example = f"{(likely or ['Fe'])[0]}=1/2"
        raise invalid("ion", f"say which atoms carry a spin, as in --ion {example}; {_contents(structure)}")
    names: dict[_Atom, str] = {}
    # A label comes last, so that it overrides its element.
    for name in sorted(spins, key=lambda name: split_ion(name) is None):
        if not (atoms := _atoms_named(structure, name)):
            raise invalid("ion", f"unknown ion {shown(name)}; {_contents(structure)}")
        names |= dict.fromkeys(atoms, name)
    sites: list[_MagneticSite] = []
    for atom in (atom for atom in structure.atoms if atom in names):
        typed, two_s = split_ion(names[atom]), spins[names[atom]]
        ion, is_guessed = _ion(atom, typed[1] if typed else None, two_s)
        places = list(_orbit(structure, atom))
        _check_occupancy(structure, atom, np.array([position for position, _ in places]))
        sites += [_MagneticSite(atom.label, x, two_s, ion, is_guessed, moment) for x, moment in places]
    # Some files list atoms that their operations generate as well.
    positions = np.array([site.position for site in sites])
    is_repeat = np.tril(_coincide(positions[:, None], positions, structure.vectors), -1).any(axis=1)
    return [site for site, repeats in zip(sites, is_repeat, strict=True) if not repeats]


def _contents(structure: _Structure) -> str:
    names = dict.fromkeys(name for atom in structure.atoms for name in (atom.element, atom.label) if name)
    listed = ", ".join(shown(name)[1:-1] for name in list(names)[:24])
    return f"the file has {listed}, ..." if len(names) > 24 else f"the file has {listed}"


def _coincide(first: Floats, second: Floats, vectors: Floats) -> Any:
    gaps = first - second
    return np.linalg.norm((gaps - np.rint(gaps)) @ vectors, axis=-1) < _SAME_PLACE


def _check_occupancy(structure: _Structure, atom: _Atom, places: Floats) -> None:
    others = [x for x in structure.atoms if x.element != atom.element and x.occupancy > 1 - _FULL]
    sharing = [x.label for x in others if _coincide(x.position, places, structure.vectors).any()]
    if atom.occupancy < _FULL or sharing:
        shared = f", and shares its place with {shown(sharing[0])}" if sharing else ""
        raise InputError(
            f"the site {shown(atom.label)} has the occupancy {atom.occupancy:g}{shared}; partial occupancy is "
            "disorder, which a periodic model cannot hold. If the site is nearly full, edit the file to say 1"
        )


def _orbit(structure: _Structure, atom: _Atom) -> Iterator[tuple[Floats, Floats | None]]:
    """The places and moments of an atom's images.

    Images that coincide are averaged, which puts a rounded position or moment exactly on its symmetry element.
    """
    images, axes = structure.matrices @ atom.position + structure.shifts, structure.vectors.T
    moments = None
    if atom.moment is not None and atom.moment.any():
        signs = structure.reversals * np.sign(np.linalg.det(structure.matrices))
        moments = signs[:, None] * (axes @ structure.matrices @ np.linalg.solve(axes, atom.moment))
    left = np.ones(len(images), bool)
    while left.any():
        first = images[left.argmax()]
        alike = _coincide(images, first, structure.vectors)
        gaps, left = images[alike] - first, left & ~alike
        moment = None
        if moments is not None:
            moment = moments[alike].mean(axis=0)
            if np.linalg.norm(moment) < 0.99 * np.linalg.norm(moments[0]):
                raise InputError(f"the moment of {shown(atom.label)} contradicts the file's own operations")
        yield (first + (gaps - np.rint(gaps)).mean(axis=0) + 1e-9) % 1 - 1e-9, moment


def _ion(atom: _Atom, typed: int | None, two_s: int) -> tuple[Ion | None, bool]:
    """An atom's ion, and whether its charge is a guess: that with this spin by Hund's rule, or else the commonest."""
    known = tabulated_charges(atom.element)
    if (charge := typed or atom.charge) is not None:
        return Ion(atom.element, charge) if charge in known else None, False
    likely = [3]
    if atom.element in _IRON_GROUP:
        electrons = {charge: _IRON_GROUP.index(atom.element) + 3 - charge for charge in (2, 3, 4)}
        likely = [*(charge for charge, count in electrons.items() if min(count, 10 - count) == two_s), 2]
    elif atom.element == "Eu":
        likely = [2]
    return next((Ion(atom.element, charge) for charge in likely if charge in known), None), True
