"""What other methods give for a model, where it is one that they have solved. Only ever for comparison."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from ccmengine.analysis.numbers import fixed
from ccmengine.analysis.references import exact
from ccmengine.model import IsingChain, Model, XxzModel, textbook_models


@dataclass(frozen=True)
class Reference:
    """`values` is keyed by column. `printed` holds published ones to as many digits as their source."""

    method: str
    source: str
    values: Mapping[str, float]
    exact: bool = False
    printed: Mapping[str, str] = field(default_factory=dict)

    def text(self, quantity: str) -> str:
        return self.printed.get(quantity, fixed(self.values[quantity])) if quantity in self.values else ""


@dataclass(frozen=True)
class _Published:
    """An XXZ antiferromagnet with j = 1. `spins` and `magnetisations` are by sublattice, with spins as 2s."""

    lattice: str
    spins: tuple[int, int]
    delta: float
    energy: str
    magnetisations: tuple[str, ...]
    method: str
    source: str


_QUOTED = "as quoted by Farnell, Bishop and Gernoth"
_TENPY = "computed with TeNPy at bond dimension"
# For each model, the most precise comes first.
_PUBLISHED = (
    _Published("chain", (2, 2), 1, "-1.401484038971", ("0", "0"), "DMRG", _QUOTED),
    _Published("chain", (2, 2), 2, "-2.172309331", ("0.933592",) * 2, "iDMRG", f"{_TENPY} 96"),
    _Published("chain", (1, 2), 1, "-0.7270469474", ("0.58497432", "0.79248716"), "iDMRG", f"{_TENPY} 128"),
    _Published("chain", (1, 2), 1, "-0.72704", ("0.58496", "0.79248"), "DMRG", _QUOTED),
    _Published("square", (1, 1), 1, "-0.66944186", ("0.614894",) * 2, "QMC", "arXiv:2601.20189, second-hand"),
    _Published("honeycomb", (1, 1), 1, "-0.5445", ("0.536",) * 2, "QMC", "Low 2009; errors 2e-4 and 2e-3"),
    _Published("cubic", (1, 1), 1, "-0.90233", (), "QMC", "arXiv:2102.06715, second-hand; error 1e-5"),
)


def references_at(model: Model, parameters: Mapping[str, float]) -> tuple[Reference, ...]:
    return references_along(model, [parameters])[0]


def references_along(model: Model, points: Iterable[Mapping[str, float]]) -> list[tuple[Reference, ...]]:
    """The references at each set of parameter values, the most precise first."""
    return [
        _xxz(model, known) if isinstance(known, XxzModel) else _ising(model, known) if known else ()
        for known in textbook_models(model, points)
    ]


def _xxz(model: Model, xxz: XxzModel) -> tuple[Reference, ...]:
    j, delta, neel = xxz.j, xxz.delta, xxz.is_neel
    if (xxz.lattice, xxz.spins) == ("chain", (1, 1)) and delta < 1e100:
        values = {"energy_per_site": j * exact.xxz_energy(delta), "gap": j * exact.xxz_gap(delta)}
        values |= _magnetisations(model, {1: exact.xxz_magnetisation(delta)}) if neel else {}
        return (Reference("Exact", "the Bethe ansatz, and Baxter's magnetisation", values, exact=True),)
    return tuple(
        _from_published(model, entry, j, neel)
        for entry in _PUBLISHED
        if (entry.lattice, entry.spins) == (xxz.lattice, xxz.spins) and abs(entry.delta - delta) < 1e-12
    )


def _from_published(model: Model, entry: _Published, j: float, neel: bool) -> Reference:
    values = {"energy_per_site": j * float(entry.energy)}
    printed = {"energy_per_site": fixed(values["energy_per_site"], len(entry.energy.partition(".")[2]))}
    if neel and entry.magnetisations:
        by_spin = dict(zip(entry.spins, entry.magnetisations, strict=True))
        sites = _magnetisations(model, {spin: float(text) for spin, text in by_spin.items()})
        decimals = len(entry.magnetisations[0].partition(".")[2]) or 1
        values |= sites
        printed |= {name: fixed(value, decimals) for name, value in sites.items()}
    return Reference(entry.method, entry.source, values, printed=printed)


def _ising(model: Model, chain: IsingChain) -> tuple[Reference, ...]:
    j, strength = chain.j, chain.field
    excess = strength - abs(j) / 2
    # Below the transition a local flip makes two domain walls.
    values = {"energy_per_site": exact.ising_energy(j, strength), "gap": max(excess, -2 * excess)}
    if chain.state:
        order, tilt = chain.state
        m = order * exact.ising_order(j, strength) + tilt * exact.ising_polarisation(j, strength)
        values |= _magnetisations(model, {1: m})
    return (Reference("Exact", "the transverse Ising chain as free fermions", values, exact=True),)


def _magnetisations(model: Model, by_spin: Mapping[int, float]) -> dict[str, float]:
    sites = {f"m{number}": by_spin[spin] for number, spin in enumerate(model.two_s, 1)}
    return {"m": sum(sites.values()) / len(sites), **sites}
