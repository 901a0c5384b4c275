"""Importing a crystal: the model file for its magnetic sites and their nearest classes of bonds."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from textwrap import wrap

import numpy as np
import tomli_w

from ccmengine.core.errors import InputError
from ccmengine.core.problem import Site
from ccmengine.core.text import printable
from ccmengine.model.expressions import fraction_text
from ccmengine.model.files.cif import (
    MagneticSite,
    Spins,
    Structure,
    atoms_named,
    crystal_blocks,
    magnetic_sites,
    read_spins,
    read_structure,
)
from ccmengine.model.files.reader import cell_vectors, read_model
from ccmengine.model.files.text import parse, read_file
from ccmengine.model.files.validation import check_lattice, check_model
from ccmengine.model.lattice.bonds import connected_pieces
from ccmengine.model.lattice.geometry import HOME, Pair, as_pair, neighbour_shells, separations, unit_vector
from ccmengine.model.lattice.space_group import (
    allowed_part,
    check_operations,
    exchange_form,
    images_of,
    matrix_form,
    operation_text,
)
from ccmengine.model.model import FORMAT, MAX_ENTRIES, Model, ModelSite
from ccmengine.model.values import invalid, read_count, shown, too_large

_FEWEST_CLASSES, _MOST_CLASSES = 4, 12
_WIDTH = 108


@dataclass(frozen=True)
class _BondClass:
    distance: float
    pairs: tuple[Pair, ...]


def crystal_model(
    path: str | os.PathLike[str], spins: Spins, bonds: object = None, block: str | None = None
) -> str:
    """The text of a model file for a crystal file, with `spins` by element, ion or label.

    By default there are enough classes of `bonds` to join the crystal up.
    """
    given, wanted = os.fspath(path), read_spins(spins)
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


def _chosen(data: bytes, stem: str, names: Sequence[str], wanted: str | None) -> tuple[Structure, str]:
    """The `wanted` block, or else the first that has the ions; and a remark if there was a choice."""
    blocks = crystal_blocks(data)
    if wanted is not None and wanted not in blocks:
        choices = printable(", ".join(blocks))
        raise invalid("block", f"there is none named {shown(wanted)}; choose from {choices}")
    outcomes: list[Structure | InputError] = []
    for name in blocks if wanted is None else [wanted]:
        try:
            outcomes.append(structure := read_structure(blocks[name], stem))
        except InputError as error:
            outcomes.append(error)
            continue
        if all(atoms_named(structure, each) for each in names):
            remark = f", block {name}, one of {len(blocks)} that --block chooses from"
            return structure, remark if len(blocks) > 1 else ""
    if isinstance(outcomes[0], InputError):
        raise outcomes[0]
    return outcomes[0], ""


def _lines(structure: Structure, spins: dict[str, int], wanted: int | None, source: str) -> Iterator[str]:
    vectors = cell_vectors(structure.cell)
    sites = magnetic_sites(structure, np.array(vectors), spins)
    if len(sites) > MAX_ENTRIES["site"]:
        raise too_large("site", f"its cell has {len(sites)} spins, and the limit is {MAX_ENTRIES['site']}")
    placed = tuple(ModelSite(tuple(site.position.tolist()), site.two_s, (0.0, 0.0, 1.0)) for site in sites)
    model = Model(structure.name, "", {}, vectors, placed, (), operations=_operations(structure))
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
    yield from ("orders = [2, 3, 4]", "", "[spectrum]", 'units = "rlu"', 'frame = "laboratory"')


def _comment(text: str) -> list[str]:
    return [f"# {line}" for line in wrap(printable(text, None), _WIDTH, break_on_hyphens=False)]


def _operations(structure: Structure) -> tuple[str, ...]:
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
            pairs = tuple(dict.fromkeys(as_pair(*image.sites) for image in images_of(model, left[0])))
            found.append(_BondClass(float(np.linalg.norm(separations(model, pairs[:1]))), pairs))
            left = [pair for pair in left if pair not in set(pairs)]
        classes += sorted(found, key=lambda each: round(each.distance, 6))
        if wanted and len(classes) >= wanted:
            return classes[:wanted]
        is_enough = len(classes) >= _FEWEST_CLASSES and _joins_all(classes, len(model.sites))
        if not wanted and (is_enough or len(classes) >= _MOST_CLASSES):
            return classes
    raise AssertionError


def _joins_all(classes: Sequence[_BondClass], sites: int) -> bool:
    pieces = connected_pieces(pair for each in classes for pair in each.pairs)
    return len(pieces) == 1 and len(pieces[0].sites) == sites and pieces[0].span == 3


def _placeholders(
    classes: Sequence[_BondClass], sites: Sequence[MagneticSite], has_state: bool
) -> list[float]:
    """A coupling for each class. With moments: signs that favour them, on enough classes to join the crystal up."""
    if not has_state:
        return [1.0] + [0.0] * (len(classes) - 1)
    spins, values = unit_vector([site.moment for site in sites]), []
    for number, each in enumerate(classes):
        overlap = np.mean([spins[first.basis] @ spins[second.basis] for first, second in each.pairs])
        is_needed = abs(overlap) > 0.05 and not (number and _joins_all(classes[:number], len(sites)))
        values.append(float(-np.sign(overlap)) if is_needed else 0.0)
    return values if any(values) else [1.0, *values[1:]]


def _site_lines(
    model: Model, basis: int, site: MagneticSite, has_state: bool, described: set[int]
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


def _bond_lines(model: Model, number: int, each: _BondClass, sites: Sequence[MagneticSite]) -> Iterator[str]:
    first, second = each.pairs[0]
    ends = np.bincount([site.basis for pair in each.pairs for site in pair])
    one, other = ends[first.basis], ends[second.basis]
    labels = [printable(sites[site.basis].label) for site in (first, second)]
    neighbours = f"{one}" if one == other else f"{one} of {labels[0]} and {other} of {labels[1]}"
    yield f"# {'-'.join(labels)} at {each.distance:.4f} Angstrom; neighbours per site: {neighbours}."
    yield f"# Symmetry allows {exchange_form(allowed_part(model, each.pairs[0]))}."
    yield from ("[[bond]]", f"sites = [{first.basis + 1}, {second.basis + 1}]", f"cell = {list(second.cell)}")
    yield from (f'j = "j{number}"', "images = true")
