"""The row of results that a solved ket and bra give."""

from collections.abc import Mapping
from math import hypot
from statistics import fmean

import numpy as np

from ccmengine.checks.model_character import has_free_angle
from ccmengine.checks.warnings import branch_remarks, row_doubts
from ccmengine.core.doubts import Doubt, Remark
from ccmengine.core.problem import Site
from ccmengine.jobs.excitations import Spectra
from ccmengine.jobs.gaps import Gaps
from ccmengine.jobs.plan import HAMILTONIAN, Plan
from ccmengine.jobs.points import Measured, PendingPoints, SolvedKet
from ccmengine.measurements import order
from ccmengine.measurements.measurements import (
    DERIVATIVES,
    EXCITED,
    ORDERED_MOMENT,
    derivative_columns,
    site_spin_column,
)
from ccmengine.model.hamiltonian.frames import g_tensors, spin_directions
from ccmengine.model.hamiltonian.rotation import local_frames
from ccmengine.model.hamiltonian.units import cell_entries
from ccmengine.model.lattice.geometry import HOME
from ccmengine.observables.ground_state import ResponseSolver, one_flip_amplitudes
from ccmengine.solver.derivatives import EnergyDerivatives, relaxed_curvature
from ccmengine.solver.equations import Equations
from ccmengine.solver.ket_and_bra import Newton, mean_flips
from ccmengine.spinwaves.magnons import is_eigenstate

_IMAGINARY = 1e-9  # of the size of the energy


class Measurements:
    """Measures all that the plan asks for, at each point of one order."""

    def __init__(self, plan: Plan, equations: Mapping[str, Equations], spectra: Spectra | None) -> None:
        self._plan, self._equations, self._spectra = plan, equations, spectra
        self._gaps = Gaps(plan, equations, spectra.sharing if spectra else 1)
        self._has_free_angle = has_free_angle(plan.job)
        ground, frames = equations[HAMILTONIAN].family, local_frames(plan.job.model)
        self._sites = len(plan.job.model.sites) / plan.cell.copies  # of the primitive cell
        self._responses: dict[str, ResponseSolver] = {}
        for name, response in plan.responses.items():
            family, cell = equations[name].family, plan.cell_of(name)
            sites = cell.file_sites(family.grid.place)[family.clusters.sites, 0]
            in_ground = plan.cell.positions_in(ground, family, cell, equations[name].series.pool)
            self._responses[name] = ResponseSolver(response, family, sites, ground, in_ground, frames)
        for name in (HAMILTONIAN, *self._gaps.equations, *plan.responses):
            _ = equations[name].linear_terms  # the last thing that is looked up

    def measure(self, ket: SolvedKet, newton: Newton, points: PendingPoints) -> Measured:
        """The row of one point. `points` is the sweep that the ket belongs to, whose journal keeps the checkpoints."""
        self._points = points
        measured, expectations = Measured(notes=list(ket.notes)), self._expectations(ket)
        self._energy_and_order(ket, measured, expectations)
        ground = self._equations[HAMILTONIAN]
        waves = self._spectra.linearised(ground, ket.root.at) if self._spectra else {}
        self._gaps.measure(ket, waves, measured, points)
        measured.values.update({name: x for name, x in expectations.items() if name in self._plan.columns})
        if ORDERED_MOMENT.name in self._plan.columns and self._plan.job.model.is_material:
            measured.values.update(self._magnetons(ket, expectations, measured.values))
        if order.COLUMN in self._plan.columns and order.COLUMN not in expectations:
            measured.values[order.COLUMN] = self._order_parameter(ket, expectations, measured.values)
        self._derivatives(ket, EnergyDerivatives(newton, ket.root, ket.bra, ket.values), measured)
        for name, solver in self._responses.items():
            points.announce("measure", name)
            own = self._equations[name]
            perturbed = Newton(own, points.checkpoint(own.family, name), points.journal.report)
            found = solver.value(perturbed, ket.root.at.ket.t, ket.bra, ket.values)
            if isinstance(found, str):
                measured.notes.append(Remark(f"no {name}: {found}"))
            else:
                measured.values.update(dict.fromkeys(solver.response.columns, found))
        if self._spectra:
            self._spectra.measure(ground, ket, waves, measured, points)
        return measured

    def _expectations(self, ket: SolvedKet) -> dict[str, float]:
        """The expectation per cell of every column of the plan's operators. One that has no terms is zero."""
        found = {column: 0.0 for operator in self._plan.operators.values() for column in operator.tensors}
        for name, operator in self._plan.operators.items():
            self._points.announce("measure", name)
            for column in operator.tensors if operator.parts else ():
                weights = operator.weights(column, ket.values)
                weights = weights if self._plan.problem.is_complex else weights.real
                rows = self._equations[name].evaluate(ket.root.at.ket, weights).rows
                found[column] = float((ket.bra @ rows).real)  # ket and bra are not exactly conjugate
        return found

    def _order(self, ket: SolvedKet, expectations: Mapping[str, float]) -> dict[str, float]:
        """m1, m2, ..., their mean m, and the share of excited units."""
        model, originals = self._plan.job.model, self._plan.cell.places[:, 0]
        flips, entries = mean_flips(ket.root, ket.bra)[originals].tolist(), cell_entries(model)
        sites = {}
        for basis, (entry, _) in enumerate(entries.holders):
            spin = model.two_s[basis] / 2
            if basis in model.lone_sites:
                sites[f"m{basis + 1}"] = 1 - flips[entry] / spin
            else:
                sites[f"m{basis + 1}"] = hypot(*_mean_spin(expectations, basis)) / spin
        excited = {EXCITED.name: fmean(flips[entry] for entry in entries.of_units)} if model.units else {}
        return {"m": sum(sites.values()) / len(sites), **sites, **excited}

    def _order_parameter(
        self, ket: SolvedKet, expectations: Mapping[str, float], values: Mapping[str, float]
    ) -> float:
        """The order parameter of a state that has no dimerisation."""
        model, bases = self._plan.job.model, range(len(self._plan.job.model.sites))
        if not (kind := order.order_of(model)):
            return 0.0
        if kind == order.Order.QUADRUPOLE:
            return order.quadrupole(model, values[EXCITED.name])
        if all(site_spin_column(basis, 0) in expectations for basis in bases):
            return order.ordered_moment(model, np.array([_mean_spin(expectations, basis) for basis in bases]))
        along = spin_directions(model, ket.values, [Site(basis, HOME) for basis in bases])
        lengths = [[values[f"m{basis + 1}"] * model.two_s[basis] / 2] for basis in bases]
        return order.ordered_moment(model, along * lengths)

    def _magnetons(
        self, ket: SolvedKet, expectations: Mapping[str, float], values: Mapping[str, float]
    ) -> dict[str, float]:
        """A material's mean moment and its ordered moment, in Bohr magnetons."""
        model = self._plan.job.model
        count, g = len(model.sites), g_tensors(model, ket.values)
        spins = np.array([_mean_spin(expectations, basis) for basis in range(count)])
        moments = np.einsum("sab,sb->sa", g, spins)
        lengths = np.linalg.norm(moments, axis=1)
        if model.spiral:  # whose mean over the cells cancels, so each spin is taken along its own direction
            along = spin_directions(model, ket.values, [Site(basis, HOME) for basis in range(count)])
            sizes = [abs(values[f"m{basis + 1}"]) * two_s / 2 for basis, two_s in enumerate(model.two_s)]
            lengths = np.linalg.norm(np.einsum("sab,sb->sa", g, along), axis=1) * sizes
        means = {f"mu_{axis}": x for axis, x in zip("xyz", moments.mean(axis=0).tolist(), strict=True)}
        return means | {ORDERED_MOMENT.name: float(lengths.mean())}

    def _energy_and_order(
        self, ket: SolvedKet, measured: Measured, expectations: Mapping[str, float]
    ) -> None:
        model, root, values = self._plan.job.model, ket.root, measured.values
        family = self._equations[HAMILTONIAN].family
        # With the bra, what is left of the residual enters the energy only at second order.
        energy = complex(ket.bra @ root.at.rows) / self._sites
        sites = self._order(ket, expectations)
        values |= {"energy_per_site": energy.real, **sites}
        values |= {name: ket.values[name] for name in model.optimise}
        if "lieb_mattis" in self._plan.columns:
            first, second = model.two_s
            values["lieb_mattis"] = abs(first * sites["m1"] - second * sites["m2"]) / 2
        is_complex = abs(energy.imag) > _IMAGINARY * root.jacobian.energy_scale / self._sites
        if "imaginary_energy" in self._plan.columns:
            values["imaginary_energy"] = energy.imag if is_complex else 0.0
        if is_complex:
            text = f"E/N has the imaginary part {energy.imag:.3g}"
            measured.notes.append(Remark(text, Doubt.COMPLEX_ENERGY))
        if not root.at.ket.t[1:].any() and not is_eigenstate(model, ket.values):
            measured.notes.append(Remark(doubt=Doubt.NO_CLUSTERS))
        measured.notes.extend(row_doubts(model, ket.values, values, self._points.order))
        if self._has_free_angle and not self._points.swept:
            amplitudes = one_flip_amplitudes(family, root.at.ket)[self._plan.cell.places[:, 0]]
            measured.notes.extend(branch_remarks(model, ket.values, amplitudes))

    def _derivatives(self, ket: SolvedKet, slopes: EnergyDerivatives, measured: Measured) -> None:
        model = self._plan.job.model
        for name in self._plan.job.settings.measure.names(DERIVATIVES.word):
            first, second = derivative_columns(name)
            self._points.announce("measure", second)
            if text := model.edge_in(name, ket.values):
                measured.notes.append(Remark(f"no {first} or {second}: {text} has no derivative here"))
                continue
            measured.values[first] = float(slopes.gradient([name])[0]) / self._sites
            if ket.is_at_transition:
                measured.notes.append(Remark(f"no {second}: it jumps here, where the minimum splits"))
            elif (hessian := slopes.hessian([name, *model.optimise])) is None:
                measured.notes.append(Remark(f"no {second}: the response of the ket did not converge"))
            elif not np.isfinite(hessian).all():
                text = f"no {second}: an expression in {name} ends too near this point"
                measured.notes.append(Remark(text))
            else:
                measured.values[second] = relaxed_curvature(hessian) / self._sites


def _mean_spin(expectations: Mapping[str, float], basis: int) -> list[float]:
    return [expectations[site_spin_column(basis, axis)] for axis in range(3)]
