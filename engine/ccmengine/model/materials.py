"""What a real material adds to a model: a unit of energy, and ions with their form factors."""

import re
from functools import cache
from typing import Any

import numpy as np

from ccmengine.model.model import Ion
from ccmengine.model.values import invalid, read_text, shown

_JOULES_PER_TESLA = 9.2740100657e-24  # CODATA 2022; the other constants are exact
_ELECTRONVOLT, _BOLTZMANN, _PLANCK, _LIGHT = 1.602176634e-19, 1.380649e-23, 6.62607015e-34, 299792458.0
_JOULES = {
    "meV": 1e-3 * _ELECTRONVOLT,
    "K": _BOLTZMANN,
    "eV": _ELECTRONVOLT,
    "ueV": 1e-6 * _ELECTRONVOLT,
    "cm-1": 100 * _PLANCK * _LIGHT,
    "THz": 1e12 * _PLANCK,
    "GHz": 1e9 * _PLANCK,
}
_SPELLINGS = {"kelvin": "K", "μev": "ueV", "cm^-1": "cm-1", "1/cm": "cm-1"}


def bohr_magneton(unit: str) -> float:
    """The Bohr magneton in this unit of energy, per tesla."""
    return _JOULES_PER_TESLA / _JOULES[unit]


def read_energy_unit(value: object, key: str) -> str:
    typed = read_text(value, key).strip().casefold()
    if (unit := ({name.casefold(): name for name in ("", *_JOULES)} | _SPELLINGS).get(typed)) is None:
        choices = ", ".join(_JOULES)
        raise invalid(
            key, f"unknown unit {shown(value)}; choose from {choices}, or leave it out for units of J"
        )
    return unit


def split_ion(text: str) -> tuple[str, int | None] | None:
    """The element and the charge, if there is one, of text such as "Cu2+", "Cu+2" or "Cu"."""
    if not (found := re.fullmatch(r"([A-Za-z]{1,2})(?:(\d?)\+|\+(\d))?", text.strip())):
        return None
    return found[1].capitalize(), int(found[2] or found[3] or 1) if "+" in text else None


def read_ion(value: object, key: str) -> Ion:
    if not (parts := split_ion(read_text(value, key))):
        raise invalid(key, f'{shown(value)} is no ion; write one as "Cu2+"')
    element, charge = parts
    known = tabulated_charges(element)
    if charge is None and known != [0]:
        raise invalid(key, f'{shown(value)} lacks its charge; write an ion as "Cu2+"')
    if (charge or 0) not in known:
        others = ", ".join(str(Ion(element, each)) for each in known)
        advice = f"the tables have {others}" if known else "leave ion out, and it is taken as 1"
        raise invalid(key, f"no form factor is known for the ion {shown(value)}; {advice}")
    return Ion(element, charge or 0)


def tabulated_charges(element: str) -> list[int]:
    return sorted(_form_factors(element))


def form_factor(ion: Ion | None, momentum: Any) -> Any:
    """<j0> at a length of momentum in inverse Angstrom."""
    return np.ones_like(momentum) if ion is None else _form_factors(ion.element)[ion.charge].j0_Q(momentum)


@cache
def _form_factors(element: str) -> dict[int, Any]:
    import periodictable  # here, because most models name no ion

    try:
        listed = getattr(periodictable.elements.symbol(element), "magnetic_ff", {})
    except ValueError:
        return {}
    return {charge: factor for charge, factor in listed.items() if hasattr(factor, "j0")}
