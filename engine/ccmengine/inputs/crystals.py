"""The text of a model file for a crystal file."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from textwrap import wrap

import numpy as np
import tomli_w

from ccmengine.checks import check_lattice
from ccmengine.core.errors import InputError
from ccmengine.core.problem import Site
from ccmengine.core.text import printable
from ccmengine.inputs.reader import cell_vectors, job_from_table
from ccmengine.inputs.sources import read_file
from ccmengine.model.files.cif import Structure, crystal_blocks, read_structure
from ccmengine.model.files.crystal_sites import MagneticSite, Spins, atoms_named, magnetic_sites, read_spins
from ccmengine.model.files.keys import MAX_ENTRIES
from ccmengine.model.files.toml_text import parse
from ccmengine.model.lattice.allowed_forms import allowed_part, exchange_form, matrix_form
from ccmengine.model.lattice.bonds import connected_pieces
from ccmengine.model.lattice.crystal import check_operations, images_of
from ccmengine.model.lattice.geometry import HOME, Pair, as_pair, separations
from ccmengine.model.lattice.linear_forms import fraction_text
from ccmengine.model.lattice.operation_text import operation_text
from ccmengine.model.lattice.shells import neighbour_shells
from ccmengine.model.model import Model, ModelSite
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
    """`spins` are by element, ion or label. By default there are enough classes of `bonds` to join the crystal up."""
    given, wanted = os.fspath(path), read_spins(spins)
    classes = None if bonds is None else read_count(bonds, "bonds", limit=3 * _MOST_CLASSES)
    data = read_file(Path(os.path.expanduser(given)), given)  # noqa: PTH111
    try:
        structure, remark = _chosen(data, printable(Path(given).stem), list(wanted), block)
        text = "\n\n".join(_paragraphs(structure, wanted, classes, f"From {Path(given).name}{remark}")) + "\n"
        job_from_table(parse(text))
    except InputError as error:
        key = error.key if error.key in ("ion", "block") else None
        raise type(error)(f"{printable(given, None)}: {error}", key=key) from None
    return text


def _chosen(data: bytes, stem: str, names: Sequence[str], wanted: str | None) -> tuple[Structure, str]:
    """The first block that has the ions, unless one is named."""
    blocks = crystal_blocks(data)
    if wanted is not None and wanted not in blocks:
        raise invalid(
            "block", f"there is none named {shown(wanted)}; choose from {printable(', '.join(blocks))}"
        )
    outcomes: list[Structure | InputError] = []
    for name in blocks if wanted is None else [wanted]:
        try:
            outcomes.append(structure := read_structure(blocks[name], stem))
        except InputError as error:
            outcomes.append(error)
            continue
        if all(atoms_named(structure, each) for each in names):
            return structure, f", block {name}, one of {len(blocks)} that --block chooses from" * (
                len(blocks) > 1
            )
    if isinstance(outcomes[0], InputError):
        raise outcomes[0]
    return outcomes[0], ""


def _paragraphs(
    structure: Structure, spins: dict[str, int], wanted: int | None, source: str
) -> Iterator[str]:
    vectors = cell_vectors(structure.cell)
    sites = magnetic_sites(structure, np.array(vectors), spins)
    if len(sites) > MAX_ENTRIES["site"]:
        raise too_large("site", f"its cell has {len(sites)} spins, and the limit is {MAX_ENTRIES['site']}")
    placed = tuple(ModelSite(tuple(site.position.tolist()), site.two_s, (0.0, 0.0, 1.0)) for site in sites)
    model = Model(structure.name, "", {}, vectors, placed, (), operations=_operations(structure))
    check_lattice(model)
    check_operations(model)
    classes, has_state = _bond_classes(model, wanted), all(site.moment is not None for site in sites)

    group = f", space group {structure.group}" * bool(structure.group)
    state = "It has no moments for all these sites, so the model state will be found from the couplings."
    yield "\n".join(
        [
            *_comment(
                f"{source}{group}. Lengths are in Angstrom, with x along a and y in the plane of a and b."
            ),
            *_comment("The directions are those of its moments." if has_state else state),
            tomli_w.dumps({"format": 1, "name": printable(structure.name), "energy_unit": "meV"}).strip(),
        ]
    )
    values = (f"j{n} = {x}" for n, x in enumerate(_placeholders(classes, sites, has_state), 1))
    yield "\n".join(
        ["[parameters]  # placeholders: put in your own values; j > 0 is antiferromagnetic", *values]
    )
    operations = wrap(" ".join(f'"{text}",' for text in model.operations), _WIDTH - 4, break_on_hyphens=False)
    cell = ", ".join(f"{x:.10g}" for x in structure.cell)
    yield "\n".join(
        ["[lattice]", f"cell = [{cell}]", "operations = [", *(f"    {x}" for x in operations), "]"]
    )
    described: set[int] = set()
    for basis, site in enumerate(sites):
        yield "\n".join(_site_lines(model, basis, site, has_state, described))
    for number, each in enumerate(classes, 1):
        yield "\n".join(_bond_lines(model, number, each, sites))
    # Beyond spin 1/2, clusters with all their flips are too many, and those with over m flips matter little.
    scheme = ['scheme = "sub"'] * (max(model.two_s) > 1)
    yield "\n".join(["[solve]", *scheme, "orders = [2, 3, 4]"])
    yield '[spectrum]\nunits = "rlu"\nframe = "laboratory"'


def _comment(text: str) -> list[str]:
    return [f"# {line}" for line in wrap(printable(text, None), _WIDTH, break_on_hyphens=False)]


def _operations(structure: Structure) -> tuple[str, ...]:
    """One for each rotation, and the translations within the cell. The rest follow from those."""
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
    """With moments: signs that favour them, on as many classes as it takes to join the crystal up."""
    if not has_state:
        return [1.0] + [0.0] * (len(classes) - 1)
    spins, values = (
        np.array([site.moment / np.linalg.norm(site.moment) for site in sites if site.moment is not None]),
        [],
    )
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
        yield f'ion = "{site.ion}"' + "  # the charge is a guess" * (site.is_guessed and is_first)
    elif is_first:
        yield "# No form factor is known for this ion, so intensities leave it out."
    if has_state and site.moment is not None:
        direction = (site.moment / np.linalg.norm(site.moment)).round(12) + 0.0
        yield f"direction = [{', '.join(f'{x:.12g}' for x in direction)}]"
    if is_first:
        yield "images = true"


def _bond_lines(model: Model, number: int, each: _BondClass, sites: Sequence[MagneticSite]) -> Iterator[str]:
    first, second = each.pairs[0]
    ends = np.bincount([site.basis for pair in each.pairs for site in pair])
    counts = dict.fromkeys(
        f"{ends[site.basis]} of {printable(sites[site.basis].label)}" for site in (first, second)
    )
    neighbours = f"{ends[first.basis]}" if ends[first.basis] == ends[second.basis] else " and ".join(counts)
    labels = "-".join(printable(sites[site.basis].label) for site in (first, second))
    yield f"# {labels} at {each.distance:.4f} Angstrom; neighbours per site: {neighbours}."
    yield f"# Symmetry allows {exchange_form(allowed_part(model, each.pairs[0]))}."
    yield from ("[[bond]]", f"sites = [{first.basis + 1}, {second.basis + 1}]", f"cell = {list(second.cell)}")
    yield from (f'j = "j{number}"', "images = true")
