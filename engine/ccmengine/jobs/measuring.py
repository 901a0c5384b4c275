"""The row of results that a solved ket and bra give."""

from collections.abc import Mapping

from ccmengine import doubts
from ccmengine.arrays import Vector
from ccmengine.events import Phase
from ccmengine.jobs.plan import HAMILTONIAN, Plan
from ccmengine.jobs.points import PendingPoints
from ccmengine.jobs.solution import Measured, SolvedKet
from ccmengine.jobs.spectra import Spectra
from ccmengine.model import derivative_columns, is_eigenstate, local_frames, row_doubts, softer_momentum
from ccmengine.observables import Excitations, ResponseSolver, expectation, lieb_mattis, magnetisations
from ccmengine.solver import Checkpoint, EnergyDerivatives, Equations, Newton, relaxed_curvature

_ROUNDING = 1e-7  # of the energy of a cluster, for the sign and the imaginary part of an eigenvalue
_IMAGINARY = 1e-9  # of the size of the energy


class Measurements:
    def __init__(
        self, plan: Plan, equations: Mapping[str, Equations], points: PendingPoints, spectra: Spectra | None
    ) -> None:
        self._plan, self._equations, self._points, self._spectra = plan, equations, points, spectra
        ground, journal = equations[HAMILTONIAN].family, points.journal
        self._branches = {
            name: Excitations(equations[name], ground, Checkpoint(journal, equations[name].family, name))
            for sector in plan.sectors
            if sector.excited
            for name in sector.operators
        }
        self._responses = []
        for name, response in plan.responses.items():
            checkpoint = Checkpoint(journal, equations[name].family, name)
            newton = Newton(equations[name], checkpoint, journal.report)
            self._responses.append(
                ResponseSolver(response, newton, checkpoint, ground, local_frames(plan.job.model))
            )
        for name in (HAMILTONIAN, *self._branches, *plan.responses):
            _ = equations[name].linear_terms  # the last thing that is looked up

    def measure(self, ket: SolvedKet, bra: Vector, newton: Newton) -> Measured:
        measured = Measured(notes=list(ket.notes), doubts=list(ket.doubts))
        self._energy_and_order(ket, bra, measured)
        if self._branches:
            self._gap(ket, measured)
        for name, operator in self._plan.operators.items():
            self._announce(name)
            for column in operator.tensors:
                weights = operator.weights(column, ket.values)
                value = (
                    expectation(self._equations[name], weights, ket.root.at.ket, bra)
                    if operator.parts
                    else 0.0
                )
                measured.values[column] = value
        self._derivatives(EnergyDerivatives(newton, ket.root, bra, ket.values), measured)
        for solver in self._responses:
            self._announce(name := solver.response.columns[0])
            found = solver.value(ket.root.at.ket.t, bra, ket.values)
            if isinstance(found, str):
                measured.notes.append(f"no {name}: {found}")
            else:
                measured.values.update(dict.fromkeys(solver.response.columns, found))
        if self._spectra:
            self._spectra.measure(self._equations[HAMILTONIAN], ket, bra, measured)
        return measured

    def _energy_and_order(self, ket: SolvedKet, bra: Vector, measured: Measured) -> None:
        model, root, values = self._plan.job.model, ket.root, measured.values
        family = self._equations[HAMILTONIAN].family
        # With the bra, what is left of the residual enters the energy only at second order.
        energy = complex(bra @ root.at.rows) / len(model.sites)
        sites = magnetisations(family, root.at.ket, bra)
        values |= {
            "energy_per_site": energy.real,
            **sites,
            **{name: ket.values[name] for name in model.optimise},
        }
        if "lieb_mattis" in self._plan.columns:
            values["lieb_mattis"] = lieb_mattis(family, sites)
        is_complex = abs(energy.imag) > _IMAGINARY * root.jacobian.energy_scale / len(model.sites)
        if "imaginary_energy" in self._plan.columns:
            values["imaginary_energy"] = energy.imag if is_complex else 0.0
        if is_complex:
            measured.doubts.append(doubts.COMPLEX_ENERGY)
            measured.notes.append(f"E/N has the imaginary part {energy.imag:.3g}")
        if not root.at.ket.t[1:].any() and not is_eigenstate(model, ket.values):
            measured.doubts.append(doubts.NO_CLUSTERS)
        measured.doubts.extend(row_doubts(model, ket.values, values))

    def _derivatives(self, slopes: EnergyDerivatives, measured: Measured) -> None:
        model = self._plan.job.model
        for name in self._plan.job.settings.measure.derivatives:
            first, second = derivative_columns(name)
            self._announce(second)
            measured.values[first] = float(slopes.gradient([name])[0]) / len(model.sites)
            if (hessian := slopes.hessian([name, *model.optimise])) is None:
                measured.notes.append(f"no {second}: the response of the ket did not converge")
            else:
                measured.values[second] = relaxed_curvature(hessian) / len(model.sites)

    def _gap(self, ket: SolvedKet, measured: Measured) -> None:
        gaps, at = {}, ket.root.at
        rounding = _ROUNDING * abs(at.contacts).max()
        for name, branch in self._branches.items():

            def progress(passes: int, name: str = name) -> None:
                self._announce(f"{name}, pass {passes}")

            lowest = branch.lowest(at.ket.t, at.weights, progress)
            if lowest is None:
                measured.notes.append(f"no eigenvalue was found for the {name}")
                continue
            gaps[name] = lowest.real
            if abs(lowest.imag) > rounding:
                measured.notes.append(
                    f"the {name} is the real part of a complex eigenvalue, {lowest:.6g}".replace("j", "i")
                )
        if len(gaps) == len(self._branches):
            gaps["gap"] = min(gaps.values())
            if gaps["gap"] < -rounding:
                measured.notes.append("the gap is negative: at this order another state lies lower")
                if self._plan.problem.conserved == "sz":  # else a Goldstone mode may only have been overshot
                    measured.doubts.append(doubts.NEGATIVE_GAP)
            if momentum := softer_momentum(self._plan.problem, ket.values):
                measured.notes.append(
                    "the gap is the lowest at zero momentum, but spin-wave theory finds a lower mode at "
                    f"k = ({', '.join(map(str, momentum))}): use --measure spectrum to reach it"
                )
        if list(self._branches) == ["gap"] and gaps:
            gaps["gap_minus"] = gaps["gap_plus"] = gaps["gap"]
        measured.values.update({name: gaps[name] for name in self._plan.columns if name in gaps})

    def _announce(self, detail: str) -> None:
        self._points.report(Phase("measure", self._points.order, None, detail))
