"""A Model written back as the tables of its file: plain dicts, lists, text and numbers, fit for TOML or JSON."""

from typing import Any

from ccmengine.core.problem import Site
from ccmengine.model.hamiltonian.units import spin_values_text
from ccmengine.model.lattice.bonds import marks_locale
from ccmengine.model.model import FORMAT, Bond, Model, ModelSite, ModelTerm, Unit


def model_table(model: Model) -> dict[str, Any]:
    """The tables of a file that is read as this model, but for its locale."""
    spiral, lone = model.spiral, model.lone_sites if model.has_state else ()
    return plain_table(
        format=FORMAT,
        name=model.name,
        description=model.description,
        energy_unit=model.energy_unit,
        parameters=dict(model.parameters),
        lattice=plain_table(vectors=model.vectors, tolerance=model.tolerance, operations=model.operations),
        state=plain_table(
            axis=spiral.axis if spiral else None,
            turn=spiral.turn if spiral else None,
            optimise=model.optimise,
            name=model.state_name,
            note=model.state_note,
        ),
        site=[_site_table(site, basis in lone) for basis, site in enumerate(model.sites)],
        unit=[_unit_table(model, unit) for unit in model.units],
        bond=[_bond_table(bond) for bond in model.bonds],
        term=[_term_table(model, term) for term in model.terms],
    )


def locale_entry(model: Model) -> Any:
    """The value of `locale` in [solve] that keeps the model's graph."""
    if marks_locale(model):
        return "auto"
    named = [n + 1 if n < len(model.bonds) else model.entry_name(n) for n in model.locale.entries]
    return ["nearest", *named] if model.locale.nearest else named


def plain_table(**entries: Any) -> dict[str, Any]:
    """The entries that are neither None nor empty, with lists for tuples."""
    return {key: _listed(value) for key, value in entries.items() if not _is_empty(value)}


def _is_empty(value: object) -> bool:
    return value is None or (isinstance(value, str | tuple | list | dict) and not value)


def _listed(value: Any) -> Any:
    return [_listed(entry) for entry in value] if isinstance(value, tuple) else value


def _site_table(site: ModelSite, has_direction: bool) -> dict[str, Any]:
    return plain_table(
        position=site.position,
        offset=site.offset if any(site.offset) else None,
        spin=str(site.spin) if site.two_s % 2 else site.two_s // 2,
        direction=site.direction if has_direction else None,
        d=site.d or None,
        anisotropy=site.anisotropy,
        field=site.field if any(site.field) else None,
        g=site.g,
        tesla=site.tesla if any(site.tesla) else None,
        ion=str(site.ion) if site.ion else None,
    )


def _bond_table(bond: Bond) -> dict[str, Any]:
    couplings = bond.couplings
    if "delta" in couplings or not couplings:
        couplings = {"j": bond.j} | couplings
    return plain_table(
        shell=bond.shell,
        distance=bond.distance,
        sites=[basis + 1 for basis in bond.sites or ()],
        cell=bond.cell,
        **couplings,
        locale=bond.locale,
        images=bond.images or None,
    )


def _term_table(model: Model, term: ModelTerm) -> dict[str, Any]:
    return _group_table(model, term.sites) | plain_table(
        operator=term.operator, coupling=term.coupling, locale=term.locale, images=term.images or None
    )


def _unit_table(model: Model, unit: Unit) -> dict[str, Any]:
    state = {spin_values_text(doubled): amplitude for doubled, amplitude in unit.state or ()}
    return _group_table(model, unit.sites) | plain_table(state=state)


def _group_table(model: Model, sites: tuple[Site, ...]) -> dict[str, Any]:
    numbers, cells = [site.basis + 1 for site in sites], [list(x.cell[: model.dimension]) for x in sites]
    return plain_table(sites=numbers, cells=cells if any(map(any, cells)) else None)
