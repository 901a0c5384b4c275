"""What kind of quantity a column holds, and its symbol."""

import re
from functools import cache

from ccmengine.model import Model

_SYMBOLS = {
    "energy_per_site": ("E/N", "E_g/N"),
    "lieb_mattis": ("|s1M1-s2M2|", "|s_1 M_1 - s_2 M_2|"),
    "gap": ("gap", r"\mathrm{gap}"),
    "gap_minus": ("gap-", r"\mathrm{gap}_-"),
    "gap_plus": ("gap+", r"\mathrm{gap}_+"),
    "imaginary_energy": ("Im E/N", r"\mathrm{Im}\,E_g/N"),
    "spectrum": ("energy", r"\omega"),
    "susceptibility": ("chi", r"\chi"),
    **{f"stiffness_{axis}": (f"rho_{axis}", rf"\rho_{axis}") for axis in "xyz"},
    **{f"moment_{axis}": (f"<s{axis}>", rf"\langle s^{axis} \rangle") for axis in "xyz"},
}
SPECTRUM = "spectrum"  # stands for the energy of any mode
INVERSE = "1/"  # before the name of a second derivative
_PATTERNS = {
    "m": r"m[0-9]*",
    "gap": r"gap(_minus|_plus)?",
    "szsz": r"szsz_[0-9]+",
    "ss": r"ss_[0-9]+",
    "moment": r"moment_[xyz]",
    "stiffness": r"stiffness_[xyz]",
    "de": r"de_d(.+)",
    "d2e": r"d2e_d(.+)2",
}
FAMILIES = (*_PATTERNS, "energy_per_site", "susceptibility", SPECTRUM)
_GREEK = ("alpha", "beta", "gamma", "eta", "theta", "kappa", "lambda", "mu", "phi", "psi")


def lieb_mattis_moment(model: Model) -> float:
    """abs(s1 - s2), which the lieb_mattis column should equal."""
    return (max(model.two_s) - min(model.two_s)) / 2


@cache
def family(quantity: str) -> str:
    """The name that a column shares with its like, such as "m" for m2, or else its own."""
    return next((name for name, pattern in _PATTERNS.items() if re.fullmatch(pattern, quantity)), quantity)


def varied_parameter(derivative: str) -> str:
    return re.sub(_PATTERNS[family(derivative)], r"\1", derivative)


def is_magnetisation(quantity: str) -> bool:
    return family(quantity) == "m"


def is_correlation(quantity: str) -> bool:
    return family(quantity) in ("szsz", "ss")


def symbol(quantity: str) -> str:
    """A short ASCII heading."""
    if quantity in _SYMBOLS:
        return _SYMBOLS[quantity][0]
    return quantity.upper() if is_magnetisation(quantity) else quantity


def math_symbol(quantity: str) -> str:
    """The symbol in TeX's math mode."""
    if quantity in _SYMBOLS:
        return _SYMBOLS[quantity][1]
    if is_magnetisation(quantity):
        return f"M_{{{quantity[1:]}}}" if quantity[1:] else "M"
    if is_correlation(quantity):
        kind, shell = quantity.split("_")
        product = "s^z s^z" if kind == "szsz" else r"\mathbf{s} \cdot \mathbf{s}"
        return rf"\langle {product} \rangle_{{{shell}}}"
    if family(quantity) in ("de", "d2e") and (name := parameter_math(varied_parameter(quantity))):
        power = "^2" if family(quantity) == "d2e" else ""
        return rf"\partial{power} (E_g/N) / \partial {{{name}}}{power}"
    return parameter_math(quantity)


def parameter_math(name: str) -> str:
    """A parameter in TeX's math mode, or '' if its name is not ASCII."""
    if name == "delta":
        return r"\Delta"
    if name in _GREEK:
        return "\\" + name
    if match := re.fullmatch(r"([A-Za-z])_?([0-9]*)", name):
        return f"{match[1]}_{{{match[2]}}}" if match[2] else match[1]
    return r"\mathrm{" + name.replace("_", r"\_") + "}" if re.fullmatch(r"\w+", name, re.ASCII) else ""
