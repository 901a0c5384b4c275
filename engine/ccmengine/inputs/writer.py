"""A Job written back as a model file that loads to an equal Job."""

from dataclasses import asdict
from typing import Any

import tomli_w

from ccmengine.core.problem import Site
from ccmengine.measurements import measure_words
from ccmengine.model.hamiltonian.unit_levels import spin_values_text
from ccmengine.model.lattice.bonds import marks_locale
from ccmengine.model.lattice.path_options import LABORATORY, RLU, typed_corners
from ccmengine.model.model import FORMAT, Bond, Job, Model, ModelSite


def job_to_table(job: Job) -> dict[str, Any]:
    """Plain dicts, lists, text and numbers, fit for TOML or JSON."""
    model, settings = job.model, job.settings
    table = {
        "format": FORMAT,
        "name": model.name,
        "description": model.description or None,
        "energy_unit": model.energy_unit or None,
        "parameters": dict(model.parameters) or None,
        "lattice": _present(
            vectors=_listed(model.vectors),
            tolerance=model.tolerance,
            operations=list(model.operations) or None,
        ),
        "state": _present(
            axis=_listed(model.spiral and model.spiral.axis),
            turn=_listed(model.spiral and model.spiral.turn),
            optimise=list(model.optimise) or None,
            name=model.state_name or None,
            note=model.state_note or None,
        )
        or None,
        "site": [
            _site_table(site, model.has_state and n in model.lone_sites) for n, site in enumerate(model.sites)
        ],
        "unit": [
            _present(
                **_group_table(model, x.sites),
                state=x.state and {spin_values_text(key): y for key, y in x.state},
            )
            for x in model.units
        ]
        or None,
        "bond": [_bond_table(bond) for bond in model.bonds] or None,
        "term": [
            _present(
                **_group_table(model, x.sites),
                operator=x.operator,
                coupling=x.coupling,
                locale=x.locale,
                images=x.images or None,
            )
            for x in model.terms
        ]
        or None,
        "solve": _present(
            scheme=settings.scheme,
            orders=list(settings.orders),
            flips=settings.flips,
            measure=measure_words(settings.measure) or None,
            symmetry=None if settings.symmetry is True else settings.symmetry,
            singles=settings.singles,
            locale=_locale_entry(model),
        ),
        "sweep": asdict(settings.sweep) if settings.sweep else None,
        "scan": asdict(settings.scan) if settings.scan else None,
        "spectrum": _spectrum_table(job) or None,
        "candidate": [job_to_table(each) for each in job.candidates] or None,
    }
    return _present(**table)


def job_to_toml(job: Job) -> str:
    """The text of a model file, laid out for editing: a heading per site and bond, a line per key."""
    return _text(job_to_table(job), "")


def _text(table: dict[str, Any], prefix: str) -> str:
    blocks = [_lines({key: value for key, value in table.items() if not isinstance(value, dict | list)})]
    for key, value in table.items():
        if isinstance(value, dict):
            blocks.append(f"[{prefix}{key}]\n{_lines(value)}")
        elif key == "candidate":
            blocks += [f"[[{key}]]\n{_text(entry, f'{key}.')}" for entry in value]
        elif isinstance(value, list):
            blocks += [f"[[{prefix}{key}]]\n{_lines(entry)}" for entry in value]
    return "\n".join(blocks)


def _lines(table: dict[str, Any]) -> str:
    return "".join(
        f"{key} = {_inline(value)}\n" if isinstance(value, list | dict) else tomli_w.dumps({key: value})
        for key, value in table.items()
    )


def _inline(value: Any) -> str:
    # tomli-w would give each entry of a vector a line of its own.
    if isinstance(value, list):
        return f"[{', '.join(map(_inline, value))}]"
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{_inline(key)} = {_inline(x)}' for key, x in value.items())} }}"
    return tomli_w.dumps({"x": value}).removeprefix("x = ").removesuffix("\n")


def _present(**entries: Any) -> dict[str, Any]:
    return {key: value for key, value in entries.items() if value is not None}


def _listed(value: Any) -> Any:
    return [_listed(entry) for entry in value] if isinstance(value, tuple) else value


def _spectrum_table(job: Job) -> dict[str, Any]:
    spectrum = job.settings.spectrum
    return _present(
        path=_listed(typed_corners(spectrum)) or None,
        points=spectrum.points,
        units=RLU if spectrum.cell else None,
        cell=_listed(spectrum.cell) if spectrum.cell and spectrum.cell != job.model.vectors else None,
        frame=LABORATORY if spectrum.in_laboratory else None,
        powder=spectrum.powder,
    )


def _locale_entry(model: Model) -> Any:
    if marks_locale(model):
        return "auto"
    named = [n + 1 if n < len(model.bonds) else model.entry_name(n) for n in model.locale.entries]
    return ["nearest"] * model.locale.nearest + named


def _group_table(model: Model, sites: tuple[Site, ...]) -> dict[str, Any]:
    cells = [list(site.cell[: model.dimension]) for site in sites]
    return _present(sites=[site.basis + 1 for site in sites], cells=cells if any(map(any, cells)) else None)


def _site_table(site: ModelSite, is_lone: bool) -> dict[str, Any]:
    return _present(
        position=list(site.position),
        offset=list(site.offset) if any(site.offset) else None,
        spin=str(site.spin) if site.two_s % 2 else site.two_s // 2,
        direction=list(site.direction) if is_lone else None,
        d=site.d or None,
        anisotropy=_listed(site.anisotropy),
        field=list(site.field) if any(site.field) else None,
        g=_listed(site.g),
        tesla=list(site.tesla) if any(site.tesla) else None,
        ion=site.ion and str(site.ion),
    )


def _bond_table(bond: Bond) -> dict[str, Any]:
    couplings = bond.couplings
    if "delta" in couplings or not couplings:
        couplings = {"j": bond.j} | couplings
    return _present(
        shell=bond.shell,
        distance=bond.distance,
        sites=[basis + 1 for basis in bond.sites] if bond.sites else None,
        cell=list(bond.cell) if bond.cell else None,
        **{name: _listed(value) for name, value in couplings.items()},
        locale=bond.locale,
        images=bond.images or None,
    )
