"""What kind of quantity a column holds, and its symbol."""

import re

from ccmengine.model import Model

_SYMBOLS = {
    "energy_per_site": ("E/N", "E_g/N"),
    "lieb_mattis": ("|s1M1-s2M2|", "|s_1 M_1 - s_2 M_2|"),
    "gap": ("gap", r"\mathrm{gap}"),
    "gap_minus": ("gap-", r"\mathrm{gap}_-"),
    "gap_plus": ("gap+", r"\mathrm{gap}_+"),
}
_GREEK = ("alpha", "beta", "gamma", "eta", "theta", "kappa", "lambda", "mu", "phi")


def lieb_mattis_moment(model: Model) -> float:
    """abs(s1 - s2), which the lieb_mattis column should equal."""
    return (max(model.two_s) - min(model.two_s)) / 2


def is_magnetisation(quantity: str) -> bool:
    return quantity == "m" or (quantity[:1] == "m" and quantity[1:].isdigit())


def is_correlation(quantity: str) -> bool:
    return quantity.startswith(("szsz_", "ss_"))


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
