"""A model in words, all ASCII but for the user's own names."""

from collections.abc import Iterable, Iterator

from ccmengine.model.model import Bond, Coupling, Model, split_coupling
from ccmengine.problem import Problem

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
            places.setdefault(term, []).append(_bond_place(bond))
    sums = [(minus, f"{text}  on {', '.join(where)}") for (minus, text), where in places.items()]
    numbers: dict[Signed, list[str]] = {}
    for number, site in enumerate(model.sites, 1):
        fields = [_scaled(component, f"s{axis}") for component, axis in zip(site.field, "xyz", strict=True)]
        for minus, text in (_scaled(site.d, "sz^2"), *((not minus, text) for minus, text in fields)):
            if text:
                numbers.setdefault((minus, text), []).append(str(number))
    for (minus, text), chosen in numbers.items():
        listed = f"site{'s' * (len(chosen) > 1)} {', '.join(chosen)}"
        sums.append((minus, f"{text}  on {'every site' if len(chosen) == len(model.sites) else listed}"))
    return "H = " + _joined(((minus, f"sum {text}") for minus, text in sums), "\n  ")


def symmetry_text(problem: Problem) -> str:
    """One line on the symmetry group and what is conserved."""
    rotations = len({operation.rotation for operation in problem.symmetry})
    count = len(problem.symmetry)
    group = f"{count} symmetry operations per cell" if count > 1 else "no symmetry beyond cell translations"
    if count > rotations:
        group += f" ({rotations} lattice rotations and reflections x {count // rotations} within the cell)"
    conserved = {
        "sz": "total spin along the model state (Sz) is conserved",
        "parity": "the parity of the number of flips is conserved",
        "none": "neither Sz nor its parity is conserved",
    }
    return f"{group}; {conserved[problem.conserved]}"


def _scaled(coupling: Coupling, operator: str) -> Signed:
    """The text is empty if the coupling is zero."""
    factor, names = split_coupling(coupling)
    size = [] if abs(factor) == 1 else [f"{abs(factor):.12g}"]
    return factor < 0, " ".join([*size, *names, operator]) if factor else ""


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
        _scaled(bond.biquadratic, "(s.s)^2"),
    )
    return (term for term in terms if term[1])


def _bond_place(bond: Bond) -> str:
    ends = "-".join(str(basis + 1) for basis in bond.sites or ())
    if bond.shell is not None:
        return f"shell {bond.shell}" + (f" (sites {ends})" if ends else "")
    return f"pair {ends}" + (f" in cell {list(bond.cell)}" if bond.cell and any(bond.cell) else "")
