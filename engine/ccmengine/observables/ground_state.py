"""What is read off a solved ket and bra: their own coefficients, and their response to a perturbation."""

import numpy as np

from ccmengine.clusters.family import Family
from ccmengine.core.arrays import Indices, Vector
from ccmengine.core.records import ClusterTable
from ccmengine.measurements.measurements import Response
from ccmengine.model.hamiltonian.frames import Frames
from ccmengine.model.hamiltonian.rotation import local_frames
from ccmengine.solver.derivatives import EnergyDerivatives, relaxed_curvature
from ccmengine.solver.equations import Equations, Ket
from ccmengine.solver.ket_and_bra import TOLERANCE, Newton, solve_bra
from ccmengine.solver.minimiser import Minimiser, Solution
from ccmengine.solver.routes import ParameterRoute, Parameters
from ccmengine.solver.subspace import flip_phases, independent, packed, retained

_STATIONARY = 1e-9  # a slope in the canting angles, relative to the size of H


def cluster_table(equations: Equations, ket: Ket, bra: Vector, parameters: Parameters) -> ClusterTable:
    """The coefficients in the paper's normalisation, in which they multiply products of s+ and of s-."""
    family = equations.family
    rescaling = np.exp(family.total(family.clusters.flips * np.log(family.rules.two_s[family.bases])) / 2)
    linked = equations.series.times_transposed(bra, ket.c)
    listed, lengths = independent(family), np.diff(family.clusters.start)
    sites = family.placed_flips().astype(np.int16)
    return ClusterTable(
        order=family.truncation.order,
        parameters=dict(parameters),
        start=np.concatenate([[0], np.cumsum(lengths[listed])]).astype(np.int64),
        sites=sites.compress(np.repeat(listed, lengths), axis=0),
        ket=(ket.t / rescaling)[listed],
        bra=(linked / (family.copies * family.norms**2 * rescaling))[listed],
    )


def one_flip_amplitudes(family: Family, ket: Ket) -> Vector:
    """The coefficient of s+ in S, for each site of the cell."""
    problem, singles = family.problem, np.flatnonzero(family.flip_counts == 1)
    amplitudes = np.zeros(len(problem.two_s), complex)
    for single, basis in zip(singles, family.bases[family.clusters.start[singles]], strict=True):
        images = [operation.images[basis].basis for operation in problem.symmetry]
        amplitudes[images] = ket.t[single] / problem.two_s[basis] ** 0.5
    return amplitudes


class ResponseSolver:
    """Finds one stiffness or susceptibility at each point: a second derivative of the energy in a perturbation.

    That lowers the symmetry, and so has its own clusters.
    `family` belongs to the perturbed model, and has flips on these `sites` of the file's cell. `ground` and `frames`
    belong to the unperturbed one, and `in_ground` has each cluster's number there.
    """

    def __init__(
        self,
        response: Response,
        family: Family,
        sites: Indices,
        ground: Family,
        in_ground: Indices,
        frames: Frames,
    ) -> None:
        self.response, self._family, self._frames, self._ground = response, family, frames, in_ground
        self._sites, self._shares = sites, family.copies / ground.copies[self._ground]

    def value(self, newton: Newton, amplitudes: Vector, bra: Vector, values: Parameters) -> float | str:
        """The response per site, or why there is none. `amplitudes` and `bra` are the unperturbed model's."""
        response = self.response
        values = {**response.model.parameters, **values}
        route = ParameterRoute(self._family.problem, values, {})
        phases = self._phases(values)
        guess = retained(self._family, np.where(self._ground, amplitudes[self._ground], 0.0) * phases)
        root = newton.solve(route, packed(self._family, self._typed(guess)), TOLERANCE)
        bra_guess = self._typed(bra[self._ground] * (self._ground > 0) * self._shares * phases.conj())
        own_bra = solve_bra(root, bra_guess, newton.gmres) if root else None
        if root is None or own_bra is None:
            return "its equations did not converge"
        slopes = EnergyDerivatives(newton, root, own_bra, values)
        if np.abs(slopes.gradient(response.angles)).max(initial=0) > _STATIONARY * route.size(0.0):
            best = Minimiser(newton, response.angles, values).minimise(Solution(values, root, own_bra))
            if best.fault or best.bra is None:
                return best.fault
            slopes = EnergyDerivatives(newton, best.root, best.bra, best.values)
        hessian = slopes.hessian([response.parameter, *response.angles])
        if hessian is None:
            return "the response of the ket did not converge"
        curvatures = np.linalg.eigvalsh(hessian[1:, 1:])
        if curvatures.min(initial=0) < -1e-6 * np.abs(curvatures).max(initial=0):
            return "the state is unstable against canting"
        return response.factor * relaxed_curvature(hessian) / len(self._family.problem.two_s)

    def _phases(self, values: Parameters) -> Vector:
        """What an amplitude gains where the two models' frames differ by turns about the spins."""
        own, theirs = local_frames(self.response.model).axes(values), self._frames.axes(values)
        phases = (own[:, 0] * (theirs[:, 0] + 1j * theirs[:, 1])).sum(axis=1)
        return flip_phases(self._family, phases[self._sites])

    def _typed(self, vector: Vector) -> Vector:
        return vector if self._family.problem.is_complex else vector.real.copy()
