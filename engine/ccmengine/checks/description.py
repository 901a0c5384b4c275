"""A model in words, all ASCII but for the user's own names."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ccmengine.core.problem import Problem, Site
from ccmengine.core.text import printable
from ccmengine.model.expressions import Expression
from ccmengine.model.hamiltonian.unit_levels import spin_values_text
from ccmengine.model.lattice.bonds import bond_pairs, entry_pairs, locale_graph, marks_locale
from ccmengine.model.lattice.geometry import Pair, separations
from ccmengine.model.model import Bond, Job, Matrix, Model, flattened

_LISTED_BONDS = 12

CONVENTIONS = (
    "Spin (not Pauli) operators in the laboratory frame; each bond counts once; j > 0 is antiferromagnetic. "
    "Energies are per site. Magnetisations are along the model state and over s, so 1 is classical."
)

Signed = tuple[bool, str]  # whether a term is subtracted, and its text


def hamiltonian_text(model: Model) -> str:
    """H with one line per distinct term, and parameters by name."""
    places: dict[Signed, list[str]] = {}
    for bond in model.bonds:
        for term in _bond_terms(bond):
            places.setdefault(term, []).append(bond_place(bond))
    sums = [(minus, f"{text}  on {', '.join(where)}") for (minus, text), where in places.items()]
    groups: dict[Signed, list[str]] = {}
    for each in (each for each in model.terms if each.coupling):
        groups.setdefault(_scaled(each.coupling, f"({each.operator})"), []).append(
            group_place(model, each.sites) + " and their images" * each.images
        )
    sums += [(minus, f"{text}  on {'; '.join(where)}") for (minus, text), where in groups.items()]
    numbers: dict[Signed, list[str]] = {}
    for number, site in enumerate(model.sites, 1):
        fields = [_scaled(component, f"s{axis}") for component, axis in zip(site.field, "xyz", strict=True)]
        quadratic = _scaled(site.d, "sz^2"), *_matrix_terms(site.anisotropy)
        fields += [
            _scaled(b, f"mu_B ({'g' if isinstance(site.g, tuple) else _g_text(site.g)} s){axis}")
            for b, axis in zip(site.tesla, "xyz", strict=True)
        ]
        for minus, text in (*quadratic, *((not minus, text) for minus, text in fields)):
            if text:
                numbers.setdefault((minus, text), []).append(str(number))
    for (minus, text), chosen in numbers.items():
        listed = f"site{'s' * (len(chosen) > 1)} {', '.join(chosen)}"
        sums.append((minus, f"{text}  on {'every site' if len(chosen) == len(model.sites) else listed}"))
    return "H = " + _joined(((minus, f"sum {text}") for minus, text in sums), "\n  ")


def _g_text(g: Expression | None) -> str:
    return f"({g})" if isinstance(g, str) else f"{2 if g is None else g:.12g}"


def symmetry_text(problem: Problem) -> str:
    """One line on the symmetry group and what is conserved."""
    rotations = len({operation.rotation for operation in problem.symmetry})
    count = len(problem.symmetry)
    group = f"{count} symmetry operations per cell" if count > 1 else "no symmetry beyond cell translations"
    if count > rotations and not problem.owners:
        group += f" ({rotations} lattice rotations and reflections x {count // rotations} within the cell)"
    if problem.phased:
        group += f", and {count * len(problem.phased)} more that also turn the spins"
    conserved = {
        "sz": "Sz is conserved" if problem.owners else "total spin along the model state (Sz) is conserved",
        "parity": "the parity of the number of flips is conserved",
        "none": "neither Sz nor its parity is conserved",
    }
    return f"{group}; {conserved[problem.conserved]}" + "; amplitudes are complex" * problem.is_complex


def lattice_text(job: Job) -> str:
    """The lattice as it was understood: a line for each bond entry, then the graph that clusters grow along."""
    model = job.model
    entries = list(enumerate(zip(model.bonds, bond_pairs(model), strict=True), 1))
    lines = [f"Bond {n}, {bond_place(bond)}: {_pairs_text(model, pairs)}" for n, (bond, pairs) in entries]
    if len(lines) > _LISTED_BONDS:  # listed pairs come by the dozen, and are told by their distance
        alike: dict[str, list[int]] = {}
        for n, (_, pairs) in entries:
            alike.setdefault(_distance_text(model, pairs), []).append(n)
        lines = [
            f"Bond{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers))}: "
            + _pairs_text(model, [pair for n in numbers for pair in entries[n - 1][1][1]])
            for numbers in alike.values()
        ]
    for place, pairs in list(enumerate(entry_pairs(model)))[len(model.bonds) :][:_LISTED_BONDS]:
        if pairs:
            lines.append(f"{model.entry_name(place).capitalize()}: distance {_distance_text(model, pairs)}")
    if marks_locale(model):
        chosen = "the bonds marked locale = true"
    else:
        named = [model.entry_name(place) for place in model.locale.entries]
        chosen = " and ".join(["the nearest shell"] * model.locale.nearest + [", ".join(named)] * bool(named))
    lines += [
        f"Clusters grow along {chosen}: {_pairs_text(model, locale_graph(model))}",
        _state_text(model) * (not job.candidates),
    ]
    return "\n".join(filter(None, lines))


def _state_text(model: Model) -> str:
    """One line on a spiral, on units and on what is optimised, or nothing."""
    if not model.has_state:
        return "Model state: to be found"
    parts = [printable(model.state_name)] * bool(model.state_name)
    if model.spiral:
        axis, turn = (
            ", ".join(x if isinstance(x, str) else f"{x:.10g}" for x in flattened(entries))
            for entries in (model.spiral.axis, model.spiral.turn)
        )
        parts.append(f"a spiral about [{axis}] that turns by [{turn}] from cell to cell")
    for unit in model.units:
        amplitudes = (_scaled(x, f"|{spin_values_text(key)}>") for key, x in unit.state or ())
        parts.append(
            f"{group_place(model, unit.sites)} in {_joined(amplitudes) or 'the lowest state of the unit'}"
        )
    if model.optimise:
        parts.append(f"{', '.join(model.optimise)} optimised")
    note = f". {printable(model.state_note)}" * bool(model.state_note)
    return f"Model state: {'; '.join(parts)}{note}" if parts else ""


def _pairs_text(model: Model, pairs: Sequence[Pair]) -> str:
    counts = np.bincount([site.basis for pair in set(pairs) for site in pair], minlength=len(model.sites))
    least, most = counts.min(), counts.max()
    count = f"{most}" if least == most else f"{least} to {most}"
    return f"distance {_distance_text(model, pairs)}, {count} neighbour{'s' * (count != '1')} per site"


def _distance_text(model: Model, pairs: Sequence[Pair]) -> str:
    lengths = np.linalg.norm(separations(model, pairs), axis=1)
    return " to ".join(dict.fromkeys(f"{length:.5g}" for length in (lengths.min(), lengths.max())))


def _scaled(coupling: Expression, operator: str) -> Signed:
    """The text is empty if the coupling is zero."""
    if isinstance(coupling, str):
        name = coupling.removeprefix("-")
        return (
            (name != coupling, f"{name} {operator}")
            if name.isidentifier()
            else (False, f"({coupling}) {operator}")
        )
    size = "" if abs(coupling) == 1 else f"{abs(coupling):.12g} "
    return coupling < 0, f"{size}{operator}" if coupling else ""


def _matrix_terms(matrix: Matrix | None) -> Iterator[Signed]:
    for row, left in zip(matrix or (), "xyz", strict=False):
        yield from (_scaled(entry, f"s{left} s{right}") for entry, right in zip(row, "xyz", strict=True))


def _joined(terms: Iterable[Signed], gap: str = " ") -> str:
    text = "".join(f"{gap}{'-' if minus else '+'} {body}" for minus, body in terms if body)
    return text.removeprefix(f"{gap}+ ").removeprefix(gap)


def _bond_terms(bond: Bond) -> Iterator[Signed]:
    xxz = _joined([(False, "sx sx + sy sy"), _scaled(bond.delta, "sz sz")])
    terms = (
        _scaled(bond.j, f"({xxz})"),
        _scaled(bond.jx, "sx sx"),
        _scaled(bond.jy, "sy sy"),
        _scaled(bond.jz, "sz sz"),
        *_matrix_terms(bond.exchange),
        *(_scaled(entry, f"(s x s)_{axis}") for entry, axis in zip(bond.dm or (), "xyz", strict=False)),
        _scaled(bond.biquadratic, "(s.s)^2"),
    )
    return (term for term in terms if term[1])


def group_place(model: Model, sites: Sequence[Site]) -> str:
    """Like "sites 1, 2, 1[1, 0]", with the cell of each that is not at home."""
    listed = (f"{basis + 1}{list(cell[: model.dimension]) if any(cell) else ''}" for basis, cell in sites)
    return f"site{'s' * (len(sites) > 1)} {', '.join(listed)}"


def bond_place(bond: Bond) -> str:
    ends = "-".join(str(basis + 1) for basis in bond.sites or ())
    if bond.cell is None:
        place = f"shell {bond.shell}" if bond.shell else f"distance {bond.distance:.10g}"
        return place + (f" (sites {ends})" if ends else "")
    return (
        f"pair {ends}"
        + (f" in cell {list(bond.cell)}" if bond.cell and any(bond.cell) else "")
        + " and its images" * bond.images
    )
