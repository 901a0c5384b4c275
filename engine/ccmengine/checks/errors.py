"""What must hold between the parts of a model before any work starts."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ccmengine.checks.unit_errors import check_unit_states, check_units
from ccmengine.measurements import EXCITED, RESERVED_NAMES, asked_for, measured_columns
from ccmengine.model.expressions import CONSTANTS, Values, exact_value, names_in, value_of
from ccmengine.model.hamiltonian.couplings import ANGLE_TOLERANCE, Interaction, bond_addends, interactions
from ccmengine.model.hamiltonian.general_values import SAMPLE_COUNT, general_values
from ccmengine.model.hamiltonian.multipoles import each_axis_turned
from ccmengine.model.hamiltonian.rotation import parts_hold_at
from ccmengine.model.hamiltonian.state import evaluated, rotation, turns, unit_vector
from ccmengine.model.lattice.bonds import bond_pairs, locale_graph
from ccmengine.model.lattice.geometry import MAX_CELL, Pair, lattice_vectors, shortest_period
from ccmengine.model.lattice.shells import neighbour_shells
from ccmengine.model.model import Bond, Job, Model
from ccmengine.model.values import MAX_MAGNITUDE, invalid, shown, too_large, unknown_parameter

MAX_SWEEP_POINTS = 100_000
_EXACTLY = 1e-9


def check_parameter_name(name: str) -> None:
    if not name.isidentifier():
        problem = "is not a valid name; use letters, digits and _, starting with a letter"
        raise invalid("parameters", f"{shown(name)} {problem}")
    if RESERVED_NAMES.fullmatch(name):
        raise invalid(f"parameters.{name}", f"{shown(name)} is the name of a result column; choose another")


def check_model(model: Model) -> None:
    """All that holds for any values of the parameters. The lattice has been checked."""
    check_parameters(model)
    check_units(model)
    _check_finite(model, model.parameters)
    _check_bonds(model)
    if not any(each.sites for each in interactions(model)):
        raise invalid("bond", "the Hamiltonian is empty; add a [[bond]] with a coupling j that is not zero")
    for number, site in enumerate(model.sites, 1):
        if site.anisotropy and not _is_symmetric(evaluated(sum(site.anisotropy, ()), general_values(model))):
            raise invalid(f"site.{number}.anisotropy", "the matrix must be symmetric")
    if model.spiral:
        _check_spiral(model)


def check_poles(job: Job) -> None:
    """Refuse a point that only rounding keeps off a pole. A stored run is not asked, so that it still opens."""
    _check_finite(job.model, _all_values(job), exact_value)


def check_job(job: Job) -> None:
    """All that depends on the points and the measurements."""
    # Other spins than the file's may not suit its units and its operators.
    check_units(job.model)
    interactions(job.model)
    _check_spans(job)
    check_unit_states(job)
    for measurement, _ in asked_for(job.settings.measure) if job.model.has_state else ():
        measurement.check(job)
    columns = [*measured_columns(job), *[EXCITED.name] * bool(job.model.units)]
    if taken := [name for name in columns if name in job.model.parameters]:
        raise invalid(
            "measure", f"the column {taken[0]} would hide the parameter of that name; rename the parameter"
        )


def _check_spans(job: Job) -> None:
    model, sweep, scan = job.model, job.settings.sweep, job.settings.scan
    if scan and (not sweep or sweep.parameter == scan.parameter):
        raise invalid(
            "scan", f"a scan of {scan.parameter} repeats a sweep of another parameter; give such a sweep too"
        )
    if job.settings.points_per_order > MAX_SWEEP_POINTS:
        raise too_large(
            "scan", f"{job.settings.points_per_order} points are too many; the limit is {MAX_SWEEP_POINTS}"
        )
    spans = {kind: span for kind, span in (("sweep", sweep), ("scan", scan)) if span}
    _check_finite(model, _all_values(job))
    is_linear = all(text.removeprefix("-").isidentifier() for text in model.texts)
    for kind, span in spans.items():
        name = span.parameter
        if name in model.optimise:
            raise invalid(kind, f"{name} is optimised; to vary it, take it out of optimise in [state]")
        along = Job(model, replace(job.settings, sweep=span, scan=None))
        if not is_linear and not parts_hold_at(model, along.points(SAMPLE_COUNT)):
            raise invalid(
                kind,
                f"H has another form on this {kind} than near {name} = {model.parameters[name]:g}; "
                f"give {name} a value from the {kind} in [parameters]",
            )


def _all_values(job: Job) -> Values:
    """The parameters, with an array over all points for each that varies."""
    spans = job.varied
    grid = np.meshgrid(*(span.values() for span in spans))
    return {
        **job.model.parameters,
        **{span.parameter: x.ravel() for span, x in zip(spans, grid, strict=True)},
    }


def check_parameters(model: Model) -> None:
    in_h, in_state = (
        {name: key for key, entry in keyed for name in names_in(entry)}
        for keyed in (model.keyed_couplings(), model.keyed_state())
    )
    for name, key in (in_h | in_state).items():
        if name not in model.parameters and name not in CONSTANTS:
            raise unknown_parameter(key, name, model.parameters)
    for name in model.parameters:
        if name not in in_h | in_state:
            raise invalid(f"parameters.{name}", f'nothing uses it; set a coupling to "{name}" or remove it')
    for name in model.optimise:
        if name not in model.parameters:
            raise unknown_parameter("state.optimise", name, model.parameters)
        if name in in_h:
            problem = (
                f"{name} is part of the Hamiltonian; only parameters of the model state can be optimised"
            )
            raise invalid("state.optimise", problem)


def _check_finite(model: Model, values: Values, evaluate: Callable[[str, Values], Any] = value_of) -> None:
    def where(names: tuple[str, ...], bad: np.ndarray) -> str:
        first = {
            n: values[n][np.argmax(bad)] if np.ndim(values[n]) else values[n] for n in names if n in values
        }
        return " at " + ", ".join(f"{name} = {value:.10g}" for name, value in first.items()) if first else ""

    for text, key in model.texts.items():
        if (bad := ~(np.abs(evaluate(text, values)) <= MAX_MAGNITUDE)).any():
            raise invalid(key, f"{shown(text)} is not a finite real number{where(names_in(text), bad)}")
    for number, site in enumerate(model.sites, 1):
        if (bad := ~evaluated(site.direction, values).any(axis=-1)).any():
            names = tuple(name for entry in site.direction for name in names_in(entry))
            raise invalid(f"site.{number}.direction", f"[0, 0, 0] points nowhere{where(names, bad)}")


def _is_symmetric(entries: np.ndarray) -> bool:
    matrices = np.reshape(entries, (-1, 3, 3))
    return not _differ(matrices, matrices.swapaxes(1, 2), _EXACTLY)


def _differ(before: np.ndarray, after: np.ndarray, tolerance: float) -> bool:
    """In any sample, by more than this share."""
    return bool(
        (np.abs(after - before).max(axis=(-2, -1)) > tolerance * np.abs(before).max(axis=(-2, -1))).any()
    )


def _check_spiral(model: Model) -> None:
    assert model.spiral
    values = general_values(model)
    turned = rotation(unit_vector(model.spiral.axis), np.atleast_2d(turns(model, values)).T)
    for each in interactions(model):
        tensor = each.tensor(values)
        if each.kind == "field":
            changed = _differ(tensor[..., None], turned @ tensor[..., None], ANGLE_TOLERANCE)
        elif each.kind == "multipole":
            flat = np.reshape(tensor, (-1, 3 ** len(each.sites)))
            changed = _differ(
                flat[..., None], each_axis_turned(flat, [turned] * len(each.sites))[..., None], _EXACTLY
            )
        else:
            changed = each.kind != "biquadratic" and _differ(
                tensor, turned @ tensor @ turned.swapaxes(-1, -2), _EXACTLY
            )
        if changed:
            numbers = [str(site.basis + 1) for site in dict.fromkeys(each.sites)]
            place = f"between sites {' and '.join(numbers)}" if numbers[1:] else f"on site {numbers[0]}"
            term = f"the {'term' if each.kind == 'multipole' else each.kind} {place}"
            general = (
                " for general values of the parameters"
                if model.depends_on_parameters([f for _, f in each.addends])
                else ""
            )
            raise invalid(
                "state.turn",
                f"H is not invariant under the spiral's rotation, which changes {term}{general}; "
                "choose an axis that H is symmetric about, or list a whole magnetic cell without turn. "
                "If the term was rounded, give it more digits",
            )


def check_lattice(model: Model) -> None:
    vectors = lattice_vectors(model)
    lengths = np.linalg.norm(vectors, axis=1)
    if lengths.min() < 1e-30:
        raise invalid("lattice.vectors", "a vector has zero length")
    if lengths.min() < 1e-6 * lengths.max():
        raise invalid("lattice.vectors", "the lengths of the vectors differ by a factor of over a million")
    if np.linalg.svd(vectors / lengths[:, None], compute_uv=False).min() < 1e-3:
        raise invalid("lattice.vectors", "the vectors are not independent, so the cell has no volume")
    for number, site in enumerate(model.sites, 1):
        if np.linalg.norm(site.offset) > MAX_CELL * lengths.min():
            raise invalid(f"site.{number}.offset", f"it is over {MAX_CELL} times the shortest lattice vector")
    if model.tolerance and model.tolerance > 0.1 * lengths.min() / len(model.sites) ** (1 / model.dimension):
        raise invalid(
            "lattice.tolerance", f"{model.tolerance:g} is too large beside the distances between sites"
        )
    nearest = neighbour_shells(model, 1)[0]
    if nearest.distance < 3e-4 * shortest_period(model):
        first, second = (site.basis + 1 for site in nearest.pairs[0])
        raise invalid(
            f"site.{second}.position",
            f"it coincides with site {first} or a copy of it in another cell; "
            "list each site of the cell once, and use offset for the legs of a ladder or for layers",
        )


def _check_bonds(model: Model) -> None:
    listed: dict[tuple[Pair, str], int] = {}
    for number, (bond, pairs) in enumerate(zip(model.bonds, bond_pairs(model), strict=True), 1):
        key = f"bond.{number}"
        if not pairs:
            between = " and ".join(str(basis + 1) for basis in bond.sites or ())
            place = f"shell {bond.shell}" if bond.shell else f"the distance {bond.distance:g}"
            raise invalid(key, f"it matches no pair: {place} does not join sites {between}")
        if bond.cell is None:
            _check_undirected(model, bond, key, pairs[0])
        else:
            first, second = pairs[0]
            if first == second:
                raise invalid(
                    key, f"it joins site {first.basis + 1} to itself; give the cell of the other end"
                )
            earlier = min(listed.setdefault((pair, repr(bond.couplings)), number) for pair in pairs)
            if earlier != number:
                what = " or one of its images" * (bond.images or model.bonds[earlier - 1].images)
                raise invalid(
                    key, f"it repeats bond {earlier}{what}; list each pair once, in either direction"
                )
    farthest = max(abs(offset) for _, site in locale_graph(model) for offset in site.cell)
    if farthest > 3 * MAX_CELL:
        raise invalid("lattice.vectors", f"neighbours lie {farthest} cells apart; choose a less skewed cell")


def _check_undirected(model: Model, bond: Bond, key: str, example: Pair) -> None:
    """A shell or a distance says which end of a pair comes first only if it names two different sites."""
    if not (bond.dm or bond.exchange) or (bond.sites and bond.sites[0] != bond.sites[1]):
        return
    terms = Interaction("exchange", example, tuple(bond_addends(bond))).terms(general_values(model))
    if not _is_symmetric(sum(terms, np.zeros((3, 3)))):
        first, second = example
        listed = f"sites = [{first.basis + 1}, {second.basis + 1}] and cell = {list(second.cell[: model.dimension])}"
        raise invalid(
            f"{key}.{'dm' if bond.dm else 'exchange'}",
            "this term changes sign with a bond's direction, which a shell or a distance does not fix; "
            f"give each pair a [[bond]] of its own, as with {listed}, or give one pair and images = true",
        )
