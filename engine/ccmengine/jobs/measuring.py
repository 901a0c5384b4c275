"""The row of results that a solved ket and bra give."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from ccmengine.arrays import Vector
from ccmengine.events import Event, Phase
from ccmengine.jobs.plan import HAMILTONIAN, Plan
from ccmengine.observables import Excitations, expectation, lieb_mattis, magnetisations, softer_momentum
from ccmengine.solver import Equations, Root


@dataclass(frozen=True)
class Measured:
    values: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


class Measurements:
    def __init__(
        self, plan: Plan, equations: Mapping[str, Equations], report: Callable[[Event], None]
    ) -> None:
        self.equations, self._report, self._columns = equations[HAMILTONIAN], report, plan.columns
        ground = self.equations.family
        self._order = ground.truncation.order
        self._correlations = {
            name: equations[name] for name in plan.sectors[0].operators if name != HAMILTONIAN
        }
        self._branches = {
            name: Excitations(equations[name], ground)
            for sector in plan.sectors[1:]
            for name in sector.operators
        }
        _ = self.equations.linear_terms  # the last thing that is looked up
        for each in equations.values():
            each.family.forget_catalogue()

    def measure(self, root: Root, bra: Vector) -> Measured:
        family, ket, measured = self.equations.family, root.at.ket, Measured()
        values = measured.values
        # With the bra, what is left of the residual enters the energy only at second order.
        values["energy_per_site"] = float(bra @ root.at.rows) / len(family.problem.two_s)
        sites = magnetisations(family, ket, bra)
        values |= sites
        if max(map(abs, sites.values())) > 1 + 1e-9:
            measured.notes.append("the magnetisation is outside its physical range, as happens near a fold")
        if "lieb_mattis" in self._columns:
            values["lieb_mattis"] = lieb_mattis(family, sites)
        if self._branches:
            self._measure_gap(root, measured)
        for name, operator in self._correlations.items():
            self._report(Phase("measure", self._order, None, name))
            values[name] = expectation(operator, ket, bra)
        return measured

    def _measure_gap(self, root: Root, measured: Measured) -> None:
        gaps = {}
        for name, branch in self._branches.items():

            def progress(passes: int, name: str = name) -> None:
                self._report(Phase("measure", self._order, None, f"{name}, pass {passes}"))

            lowest = branch.lowest(root.point, root.at.weights, progress)
            if lowest is None:
                measured.notes.append(f"no eigenvalue was found for the {name}")
                continue
            gaps[name] = lowest.real
            if abs(lowest.imag) > 1e-7 * abs(root.at.contacts).max():
                measured.notes.append(
                    f"the {name} is the real part of a complex eigenvalue, {lowest:.6g}".replace("j", "i")
                )
        if len(gaps) == len(self._branches):
            gaps["gap"] = min(gaps.values())
            if gaps["gap"] < -1e-7 * abs(root.at.contacts).max():
                measured.notes.append("the gap is negative: at this order another state lies lower")
            if momentum := softer_momentum(self.equations.family.problem, root.at.weights):
                measured.notes.append(
                    "the gap is the lowest at zero momentum, but spin-wave theory finds a lower mode at "
                    f"k = ({', '.join(map(str, momentum))}): enlarge the cell to reach it"
                )
        if list(self._branches) == ["gap"] and gaps:
            gaps["gap_minus"] = gaps["gap_plus"] = gaps["gap"]
        measured.values.update({name: gaps[name] for name in self._columns if name in gaps})
