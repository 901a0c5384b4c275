"""The row of results that a solved ket and bra give."""

from collections.abc import Mapping

from ccmengine.core import doubts
from ccmengine.core.flags import Remark
from ccmengine.jobs.excitations import Gaps, Spectra
from ccmengine.jobs.plan import HAMILTONIAN, Plan
from ccmengine.jobs.points import Measured, PendingPoints, SolvedKet
from ccmengine.model import (
    DERIVATIVES,
    derivative_columns,
    is_eigenstate,
    local_frames,
    row_doubts,
)
from ccmengine.observables import ResponseSolver, expectation, lieb_mattis, magnetisations
from ccmengine.solver import Checkpoint, EnergyDerivatives, Equations, Newton, relaxed_curvature

_IMAGINARY = 1e-9  # of the size of the energy


class Measurements:
    def __init__(
        self, plan: Plan, equations: Mapping[str, Equations], points: PendingPoints, spectra: Spectra | None
    ) -> None:
        self._plan, self._equations, self._points, self._spectra = plan, equations, points, spectra
        ground, journal = equations[HAMILTONIAN].family, points.journal
        self._gaps = Gaps(plan, equations, points)
        self._responses = []
        for name, response in plan.responses.items():
            checkpoint = Checkpoint(journal, equations[name].family, name)
            newton = Newton(equations[name], checkpoint, journal.report)
            self._responses.append(
                ResponseSolver(response, newton, checkpoint, ground, local_frames(plan.job.model))
            )
        for name in (HAMILTONIAN, *self._gaps.branches, *plan.responses):
            _ = equations[name].linear_terms  # the last thing that is looked up

    def measure(self, ket: SolvedKet, newton: Newton) -> Measured:
        measured = Measured(notes=list(ket.notes), doubts=list(ket.doubts))
        self._energy_and_order(ket, measured)
        if self._gaps.branches:
            self._gaps.measure(ket, measured)
        for name, operator in self._plan.operators.items():
            self._points.announce("measure", name)
            for column in operator.tensors:
                weights = operator.weights(column, ket.values)
                value = (
                    expectation(self._equations[name], weights, ket.root.at.ket, ket.bra)
                    if operator.parts
                    else 0.0
                )
                measured.values[column] = value
        self._derivatives(EnergyDerivatives(newton, ket.root, ket.bra, ket.values), measured)
        for solver in self._responses:
            self._points.announce("measure", name := solver.response.columns[0])
            found = solver.value(ket.root.at.ket.t, ket.bra, ket.values)
            if isinstance(found, str):
                measured.notes.append(Remark(f"no {name}: {found}"))
            else:
                measured.values.update(dict.fromkeys(solver.response.columns, found))
        if self._spectra:
            self._spectra.measure(self._equations[HAMILTONIAN], ket, measured)
        return measured

    def _energy_and_order(self, ket: SolvedKet, measured: Measured) -> None:
        model, root, values = self._plan.job.model, ket.root, measured.values
        family = self._equations[HAMILTONIAN].family
        # With the bra, what is left of the residual enters the energy only at second order.
        energy = complex(ket.bra @ root.at.rows) / len(model.sites)
        sites = magnetisations(family, root.at.ket, ket.bra)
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
            measured.notes.append(Remark(f"E/N has the imaginary part {energy.imag:.3g}"))
        if not root.at.ket.t[1:].any() and not is_eigenstate(model, ket.values):
            measured.doubts.append(doubts.NO_CLUSTERS)
        measured.doubts.extend(row_doubts(model, ket.values, values))

    def _derivatives(self, slopes: EnergyDerivatives, measured: Measured) -> None:
        model = self._plan.job.model
        for name in self._plan.job.settings.measure.names(DERIVATIVES.word):
            first, second = derivative_columns(name)
            self._points.announce("measure", second)
            measured.values[first] = float(slopes.gradient([name])[0]) / len(model.sites)
            if (hessian := slopes.hessian([name, *model.optimise])) is None:
                measured.notes.append(Remark(f"no {second}: the response of the ket did not converge"))
            else:
                measured.values[second] = relaxed_curvature(hessian) / len(model.sites)
