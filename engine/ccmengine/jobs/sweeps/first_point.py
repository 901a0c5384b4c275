"""The first point of an order: the one requested point that is reached from the Ising limit.

On a long tape, a much cheaper order is tracked in its place, and the order itself starts from those amplitudes. That
is kept where the branch is plain at both orders, or where a bridge of knots joins it to the Ising limit. Near a fold
or a bifurcation, or if in any doubt, the order itself is tracked after all.
"""

from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass, replace

import numpy as np

from ccmengine.clusters.family import Family, positions_in
from ccmengine.clusters.series import Series
from ccmengine.core.arrays import Vector
from ccmengine.core.doubts import least_order
from ccmengine.core.errors import ResourceError
from ccmengine.jobs.plan import HAMILTONIAN, Plan
from ccmengine.jobs.points import PendingPoints, why_ended
from ccmengine.kernels.threads import ThreadPool
from ccmengine.solver.anderson import Guess, Iterate, KetAndBra
from ccmengine.solver.bridge import is_joined
from ccmengine.solver.checkpoint import Checkpoint
from ccmengine.solver.equations import Equations, make_equations
from ccmengine.solver.jacobian import Gmres, LinearSolution
from ccmengine.solver.ket_and_bra import TOLERANCE, Newton, Root, least_magnetisation, solve_bra
from ccmengine.solver.routes import (
    IsingRoute,
    ParameterRoute,
    Parameters,
    ising_direction,
    ising_route,
    weights_at,
)
from ccmengine.solver.subspace import move_length, packed, retained, unpacked
from ccmengine.solver.tracker import Ending, Track, Tracker
from ccmengine.spinwaves.magnons import spin_waves
from ccmengine.tape.maker import TapeMaker

_SMALLER = 12  # the lower order has this many times fewer clusters, and so a few percent of the cost
_LOWEST_ORDER = 4
# Of the two orders. A soft mode magnifies the last error of the ket, which Newton would make far smaller.
_LOWER_TOLERANCE, _OWN_TOLERANCE = 1e-4, TOLERANCE / 4
_REFUSED = np.zeros(0)  # in place of its amplitudes

# Eigenvalues of the preconditioned Jacobian are 1 in the Ising limit, and one is 0 at a fold or a bifurcation.
_SOFTEST = 0.04  # about the error of Anderson's Ritz values
_SPARE_ORDER = 0.02  # of every site, above the M at which order counts as lost
# A plain branch, which needs no bridge, has more of both, and hardly differs between the orders.
_PLAIN_EIGENVALUE, _PLAIN_SPARE_ORDER = 0.23, 0.2
_FURTHEST = 0.1  # from the lower order's amplitudes, in the tracker's metric


@dataclass(frozen=True)
class FirstPoint:
    """The root that a sweep begins with, as the checkpoint keeps it."""

    values: Vector  # of all parameters
    point: Vector
    near_fold: bool
    doubt: str = ""
    bra: Vector | None = None  # packed, if it was solved on the way


@dataclass(frozen=True)
class _Destination:
    values: Vector  # of all parameters, at the end of the saved track from the Ising limit


@dataclass(frozen=True)
class _Start:
    """The lower order's ket and bra on the order's own clusters, and how far the iteration from them has come."""

    values: Vector  # of all parameters
    point: Vector  # at the end of the route, unless it is _REFUSED
    multipliers: Vector | None = None  # the latest bra, for the linked equations
    reached: Vector | None = None  # the latest ket
    softest: float = np.inf  # the least Ritz value so far; the last steps alone would not show it
    is_plain: bool = True  # the branch of the lower order


def find_first_point(points: PendingPoints, newton: Newton, lower: "LowerOrder | None") -> FirstPoint | None:
    """Try the pending points, the most classical first, and record those that cannot be reached."""
    equations, checkpoint, swept = newton.equations, newton.checkpoint, points.swept
    saved = checkpoint.get("firstpoint", FirstPoint)
    if saved and np.array_equal(saved.values, points.values(points.position_in(saved.values))):
        return saved
    direction = ising_direction(equations, points.parameters(points.pending()[0]), swept) if swept else 0
    candidates = _most_classical_first(points, equations, direction)
    for tried, position in enumerate(candidates, 1):
        parameters = points.parameters(position)
        is_fresh = tried == 1 and checkpoint.get("isingtrack", Track) is None
        guess, is_sure = lower.solve(points, newton, position) if lower and is_fresh else (None, False)
        if guess and is_sure:
            return _kept(guess, checkpoint)
        route = ising_route(equations, parameters, swept)
        track, first = track_from_ising_limit(points, newton, route, parameters, guess)
        if first and first.doubt and tried < len(candidates) and not (direction or points.is_found_state):
            # Every point would share this doubt, which the way to the far end may not raise.
            far = points.parameters(max(candidates[tried:], key=lambda other: abs(other - position)))
            _, other = track_from_ising_limit(points, newton, ising_route(equations, far, swept), far)
            first = other if other and not other.doubt else first
        if first:
            return _kept(first, checkpoint)
        if track.ending == Ending.FOLD and route.name and swept in (None, route.name):
            points.record_fold(route.name, route.parameter_value(track.fold))
        # On the swept parameter's own route, the other points lie further still.
        is_dead_end = track.ending == Ending.FOLD or (track.ending != Ending.OPEN and tried > 2)
        is_hopeless = direction != 0 and is_dead_end
        points.give_up(candidates if is_hopeless else [position], why_ended(route, track), newton.steps)
        checkpoint.put(tally=None)
        if is_hopeless:
            break
    return None


def _kept(first: FirstPoint, checkpoint: Checkpoint) -> FirstPoint:
    checkpoint.clear(but="tally")
    checkpoint.put(firstpoint=first)
    return first


def track_from_ising_limit(
    points: PendingPoints,
    newton: Newton,
    route: IsingRoute,
    parameters: Parameters,
    guess: FirstPoint | None = None,
) -> tuple[Track, FirstPoint | None]:
    """The track along a route to these parameters, and the root at its end if it gets there. It may be the `guess`."""
    family, checkpoint = newton.equations.family, newton.checkpoint
    values = np.array(list(parameters.values()), float)
    tracker = Tracker(newton, route, 1)
    destination, track = checkpoint.get("destination", _Destination), checkpoint.get("isingtrack", Track)
    points.announce("newton", "tracking from the Ising limit")
    if not (destination and track and np.array_equal(destination.values, values)):
        track = tracker.start(packed(family, np.zeros(family.size)))
        checkpoint.put(destination=_Destination(values), isingtrack=track)

    def keep(state: Track) -> None:
        checkpoint.put(isingtrack=state, newton=None)

    track, root = tracker.reach(track, 1.0, 1.0, keep, guess.point if guess else None)
    if root is None:
        return track, None
    doubt = " ".join(tracker.doubts(track, 1.0))
    bra = guess.bra if guess and np.array_equal(guess.point, root.point) else None
    return track, FirstPoint(values, root.point, tracker.is_near_fold(track, 1.0), doubt, bra)


def _most_classical_first(points: PendingPoints, equations: Equations, direction: int) -> list[float]:
    """The pending positions, in the order to try them. `direction` is where the sweep has an Ising limit, or 0."""
    positions = points.pending()
    if direction or len(positions) == 1:
        return sorted(positions, key=lambda position: -direction * position)
    positions.sort(key=_quantumness(points, equations))
    if points.is_found_state:
        # Its sweep reaches into other phases, where a solution may look classical and yet be on a wrong branch.
        positions.sort(key=lambda position: _instability(equations, points.parameters(position)))
    return positions


def _instability(equations: Equations, parameters: Parameters) -> float:
    """How far the softest spin wave lies below zero, as a share of their scale."""
    waves = spin_waves(equations.family.problem, parameters)
    return round(max(-waves.softest()[0], 0.0) / (float(waves.sizes.max()) or 1.0), 4)


def _quantumness(points: PendingPoints, equations: Equations) -> Callable[[float], float]:
    """The size of the first-order amplitudes at a position, plus a penalty if a cluster costs no energy."""
    problem, norms = equations.family.problem, equations.family.norms[1:]
    identity = np.eye(len(problem.parts) + 2, dtype=complex if problem.is_complex else float)[:-2]
    sources = np.array([retained(equations.family, equations.sources(row))[1:] for row in identity])

    def quantumness(position: float) -> float:
        weights = weights_at(problem, points.parameters(position))
        energies, pull = equations.ising_energies(weights), np.abs(weights[:-2] @ sources)
        floor = 1e-3 * np.abs(energies).max(initial=0) or 1e-300
        penalty = float(np.maximum(floor - energies, 0).max(initial=0) / floor)
        return float(np.linalg.norm(pull * norms / np.maximum(energies, floor))) + penalty

    return quantumness


@dataclass(frozen=True)
class LowerOrder:
    """Finds a first point by way of a lower order, which gets tapes of its own."""

    plan: Plan
    open_tapes: Callable[[], TapeMaker]

    def solve(self, points: PendingPoints, newton: Newton, position: float) -> tuple[FirstPoint | None, bool]:
        """The ket and bra at a position if this way pays and finds them, and whether they need no track."""
        if not newton.equations.has_long_tape:
            return None, False
        checkpoint, family, values = newton.checkpoint, newton.equations.family, points.values(position)
        start = checkpoint.get("lower", _Start)
        if not (start and np.array_equal(start.values, values)):
            start = _Start(values, _REFUSED)
            with suppress(ResourceError, MemoryError), closing(self.open_tapes()) as tapes:
                start = self._start(points, newton.equations, position, tapes) or start
            checkpoint.put(lower=start)
        if not len(start.point):
            return None, False
        points.announce("newton", "starting from a lower order")
        iteration, end = _iterated(start, points.parameters(position), newton)
        found, first = iteration.now, None
        if iteration.has_ket_and_bra and end.softest > _SOFTEST:
            first = FirstPoint(values, found.root.point, near_fold=False, bra=packed(family, found.bra))
            if _is_on_branch(found, end, points, newton, position):
                return first, True
        checkpoint.put(lower=_Start(values, _REFUSED), bridge=None)
        return first, False

    def _start(
        self, points: PendingPoints, own: Equations, position: float, tapes: TapeMaker
    ) -> _Start | None:
        """The lower order's ket and bra, on the order's own clusters. None if its track raises a doubt."""
        family = own.family
        if (lower := self._family(family, tapes.pool)) is None:
            return None
        points.announce("newton", f"tracking {lower.truncation.label} from the Ising limit")
        series, parts = Series(lower, tapes.pool), self.plan.sectors[0].operators[HAMILTONIAN]
        tapes.reserve([lower])
        equations = make_equations(lower, series, parts, tapes, lambda _: None)
        newton = Newton(
            equations, Checkpoint(None, lower), lambda x: points.report(replace(x, order=points.order))
        )
        route = ising_route(own, points.parameters(position), points.swept, equations)
        if (found := _root_along(route, newton)) is None:
            return None
        (root, bra, is_plain), positions = found, positions_in(lower, family, tapes.pool)
        amplitudes = np.where(positions, unpacked(lower, root.point)[positions], 0.0)
        point = packed(family, retained(family, amplitudes))
        point[0] = 1.0
        multipliers = series.times_transposed(bra, root.at.ket.c)[positions]
        multipliers = retained(family, multipliers, transposed=True)
        return _Start(points.values(position), point, multipliers, is_plain=is_plain)

    def _family(self, family: Family, pool: ThreadPool) -> Family | None:
        """The first that is small enough, of the orders 2, 4, 8, ... below this family's."""
        drop = 2
        while (order := family.truncation.order - drop) >= _LOWEST_ORDER:
            lower = self.plan.family(self.plan.sectors[0], order, pool=pool)
            if _SMALLER * lower.size <= family.size:
                return lower if lower.n_f else None
            drop *= 2
        return None


def _root_along(route: IsingRoute, newton: Newton) -> tuple[Root, Vector, bool] | None:
    """The lower order's root and bra, and whether its branch is plain. None if it has a doubt or a soft mode."""
    family, tracker = newton.equations.family, Tracker(newton, route, 1)
    refusals, ritz_values = list[int](), list[float]()

    def watch(iteration: int, residual: float, so_far: Callable[[], LinearSolution]) -> None:
        newton.watch(iteration, residual)
        ritz_values.append(so_far().softest)

    start = tracker.start(packed(family, np.zeros(family.size)))
    track, root = tracker.reach(
        start, 1.0, 1.0, lambda x: refusals.append(x.refusals), None, _LOWER_TOLERANCE
    )
    if root is None or tracker.doubts(track, 1.0):
        return None
    # The space of the bra's GMRES holds every mode that E/N depends on.
    bra = solve_bra(root, None, Gmres(newton.checkpoint, watch), _LOWER_TOLERANCE)
    softest = min(ritz_values, default=np.inf)
    if bra is None or not (softest > _SOFTEST and (spare := _spare_order(root, bra)) > _SPARE_ORDER):
        return None
    return root, bra, _is_plain(softest, spare) and not any(refusals)


def _iterated(start: _Start, parameters: Parameters, newton: Newton) -> tuple[KetAndBra, _Start]:
    """Solve ket and bra from where a start has come to, and say how far it has come then."""
    family, point = newton.equations.family, start.point if start.reached is None else start.reached
    multipliers = 0 * unpacked(family, point) if start.multipliers is None else start.multipliers
    iteration = KetAndBra(newton, Guess(parameters, point, multipliers), _OWN_TOLERANCE)
    route = ParameterRoute(family.problem, parameters, {})

    def so_far() -> _Start:
        guess, softest = iteration.now.guess, min(start.softest, iteration.softest)
        return replace(start, reached=guess.point, multipliers=guess.multipliers, softest=softest)

    def keep() -> None:
        if iteration.has_improved:
            newton.checkpoint.put(lower=so_far())

    newton.report_step(route, iteration.now.root, 0)
    iteration.solve(keep)
    if iteration.has_ket:
        newton.accept(route, iteration.now.root, lower=so_far())
    return iteration, so_far()


def _is_on_branch(
    found: Iterate, end: _Start, points: PendingPoints, newton: Newton, position: float
) -> bool:
    """Whether a root that was found from the lower order's surely lies on the branch, and has no doubt."""
    root, family = found.root, newton.equations.family
    if not (spare := _spare_order(root, found.bra)) > _SPARE_ORDER:
        return False
    is_near = move_length(family, root.point, root.point - end.point) < _FURTHEST
    if end.is_plain and is_near and _is_plain(end.softest, spare):
        return True
    points.announce("newton", "joining it to the Ising limit")
    route = ising_route(newton.equations, points.parameters(position), points.swept)
    return is_joined(newton, route, root.point, _SOFTEST)


def _is_plain(softest: float, spare: float) -> bool:
    return softest > _PLAIN_EIGENVALUE and spare > _PLAIN_SPARE_ORDER


def _spare_order(root: Root, bra: Vector) -> float:
    return least_magnetisation(root, bra) - least_order(root.jacobian.family.problem.dimension)
