"""A shortcut to the first point of a long tape: track a much cheaper order, and start from its amplitudes.

It is taken only where the branch is plain at both orders. Near a fold or a bifurcation, or if in any doubt, the
order itself is tracked from the Ising limit.
"""

from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass, replace

import numpy as np

from ccmengine.clusters import Family, Series, positions_in
from ccmengine.core.arrays import Vector
from ccmengine.core.doubts import (
    least_order,
)
from ccmengine.core.errors import ResourceError
from ccmengine.core.events import Event, InnerStep, NewtonStep
from ccmengine.core.shortcuts import Shortcut
from ccmengine.jobs.plan import HAMILTONIAN, Plan
from ccmengine.jobs.points import PendingPoints
from ccmengine.kernels import ThreadPool
from ccmengine.observables import OrderProbe, least_magnetisation
from ccmengine.solver import (
    TOLERANCE,
    Checkpoint,
    Equations,
    IsingRoute,
    KetAndBra,
    LinearSolution,
    Newton,
    ParameterRoute,
    Root,
    Track,
    Tracker,
    amplitude_metric,
    ising_route,
    make_equations,
    packed,
    retained,
    solve_bra,
    solve_together,
    unpacked,
)
from ccmengine.tape import TapeMaker

_SMALLER = 12  # the lower order has this many times fewer clusters, and so a few percent of the cost
_LOWEST_ORDER = 4
_RITZ_MARGIN = 0.04  # Anderson's Ritz values are rough. Within this of the limit, those of GMRES decide.
# They have settled once its residual is this small, and they come this close to Anderson's.
_RITZ_RESIDUAL, _RITZ_AGREEMENT = 1e-4, 0.01
_FURTHEST = 0.1  # from the lower order's amplitudes, in the tracker's metric


@dataclass(frozen=True)
class _Demands:
    tolerance: float
    # Eigenvalues of the preconditioned Jacobian are 1 in the Ising limit, and one is 0 at a fold or a bifurcation.
    least_eigenvalue: float
    spare_order: float  # of every site, above the M at which order counts as lost


# The lower order must pass with room to spare, since it is costly to find out later.
_OF_LOWER, _OF_OWN = _Demands(1e-4, 0.23, 0.3), _Demands(TOLERANCE, 0.18, 0.15)


@dataclass(frozen=True)
class _Start:
    values: Vector  # of all parameters
    point: Vector  # empty if the shortcut is refused
    multipliers: Vector | None = None  # the lower order's bra, for the linked equations


class _NotPlainError(Exception):
    pass


class _SettledError(Exception):
    """Ends a solve that was wanted only for its Ritz values."""


@dataclass(frozen=True)
class LowerOrder:
    plan: Plan
    open_tapes: Callable[[], TapeMaker]

    def solve(self, points: PendingPoints, newton: Newton, position: float) -> tuple[Root, Vector] | None:
        """The root at a position and its bra, or None if the shortcut does not pay or is not safe."""
        if not newton.equations.gains_from(Shortcut.LOWER_ORDER):
            return None
        checkpoint, family, values = newton.checkpoint, newton.equations.family, points.values(position)
        start = checkpoint.get("lower", _Start)
        if not (start and np.array_equal(start.values, values)):
            start = _Start(values, np.zeros(0))
            with suppress(ResourceError, MemoryError), closing(self.open_tapes()) as tapes:
                start = self._start(points, newton.equations, position, tapes) or start
            checkpoint.put(lower=start)
        if not len(start.point):
            return None
        points.announce("newton", "starting from a lower order")
        route = ParameterRoute.along(family.problem, points.parameters(position), points.swept)
        multipliers = 0 * unpacked(family, start.point) if start.multipliers is None else start.multipliers
        found = solve_together(newton, route, start.point, multipliers)
        if found and _distance(family, found.root.point, start.point) < _FURTHEST:
            root, bra = found.root, found.bra
            if bra is None or not found.softest > _OF_OWN.least_eigenvalue + _RITZ_MARGIN:
                points.announce("bra")
                bra = _bra_if_plain(newton, root, _OF_OWN, found)
            if bra is not None and _is_ordered(family, root, bra, _OF_OWN):
                return root, bra
        checkpoint.put(lower=_Start(values, np.zeros(0)), together=None)
        return None

    def _start(
        self, points: PendingPoints, own: Equations, position: float, tapes: TapeMaker
    ) -> _Start | None:
        """The lower order's ket and bra, on the order's own clusters. None unless its track is plain."""
        family = own.family
        if (lower := self._family(family, tapes.pool)) is None:
            return None
        points.announce("newton", f"tracking {lower.truncation.label} from the Ising limit")

        def report(event: Event) -> None:
            if isinstance(event, NewtonStep | InnerStep):
                points.report(replace(event, order=points.order))

        series, parts = Series(lower, tapes.pool), self.plan.sectors[0].operators[HAMILTONIAN]
        tapes.reserve([lower])
        equations = make_equations(lower, series, parts, tapes, lambda _: None)
        newton = Newton(equations, Checkpoint(None, lower), report)
        route = ising_route(own, points.parameters(position), points.swept, equations)
        if (plain := _plain_root(newton, route)) is None:
            return None
        (root, bra), positions = plain, positions_in(lower, family, tapes.pool)
        amplitudes = np.where(positions, unpacked(lower, root.point)[positions], 0.0)
        point = packed(family, retained(family, amplitudes))
        point[0] = position
        multipliers = series.times_transposed(bra, root.at.ket.c)[positions]
        return _Start(points.values(position), point, retained(family, multipliers, transposed=True))

    def _family(self, family: Family, pool: ThreadPool) -> Family | None:
        drop = 2
        while (order := family.truncation.order - drop) >= _LOWEST_ORDER:
            lower = self.plan.family(self.plan.sectors[0], order, pool=pool)
            if _SMALLER * lower.size <= family.size:
                return lower if lower.n_f else None
            drop *= 2
        return None


def _plain_root(newton: Newton, route: IsingRoute) -> tuple[Root, Vector] | None:
    """With its bra. None if a step is refused, if the track finds anything to doubt, or if it ends near a soft mode."""
    family = newton.equations.family
    tracker = Tracker(newton, route, 1, OrderProbe(newton, newton.checkpoint))

    def watch(track: Track) -> None:
        if track.refusals or tracker.doubts(track, track.position):
            raise _NotPlainError

    with suppress(_NotPlainError):
        start = tracker.start(packed(family, np.zeros(family.size)))
        _, root = tracker.reach(start, 1.0, 1.0, watch, tolerance=_OF_LOWER.tolerance)
        bra = _bra_if_plain(newton, root, _OF_LOWER) if root else None
        if root and bra is not None and _is_ordered(family, root, bra, _OF_LOWER):
            return root, bra
    return None


def _bra_if_plain(
    newton: Newton, root: Root, demands: _Demands, known: KetAndBra | None = None
) -> Vector | None:
    """The bra's Krylov space holds every mode that E/N depends on, so its Ritz values show a soft one.

    Where a bra is `known`, the solve only has to find the softest mode that was seen on the way to it.
    """
    bra = known.bra if known else None
    seen = known.softest if known and bra is not None else -np.inf

    def watch(iteration: int, residual: float, solution: Callable[[], LinearSolution]) -> None:
        newton.watch(iteration, residual, solution)
        if not (softest := solution().softest) > demands.least_eigenvalue:
            raise _NotPlainError
        if residual < _RITZ_RESIDUAL and softest < seen + _RITZ_AGREEMENT:
            raise _SettledError

    # A solve that went on from a checkpoint would have too little left to do to show the mode.
    unsaved = Checkpoint(None, newton.equations.family)
    try:
        return solve_bra(root, None, unsaved, watch, demands.tolerance)
    except _SettledError:
        return bra
    except _NotPlainError:
        return None


def _is_ordered(family: Family, root: Root, bra: Vector, demands: _Demands) -> bool:
    least = least_order(family.problem.dimension) + demands.spare_order
    return least_magnetisation(family, root.at.ket, bra) > least


def _distance(family: Family, point: Vector, other: Vector) -> float:
    return float(np.linalg.norm(amplitude_metric(family, point) * (point - other)))
