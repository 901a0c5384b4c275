"""The user's choice of fit: a form for all quantities or for each, and the orders."""

import re
from dataclasses import dataclass
from functools import cached_property

from ccmengine.analysis.extrapolation.forms import FORMS
from ccmengine.core.errors import InputError
from ccmengine.measurements import all_quantities, is_magnetisation, quantity_of

_ALIASES = {"e": "energy_per_site", "e/n": "energy_per_site", "energy": "energy_per_site"}


@dataclass(frozen=True)
class Fit:
    """`form` is a form's name, or a list such as "standard,m=inverse-root". With `orders` None they are chosen."""

    form: str = "auto"
    orders: tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        items = re.sub(r"\s*=\s*", "=", str(self.form).lower()).replace(",", " ").split()
        object.__setattr__(self, "form", ",".join(items))
        if self.orders is not None:
            object.__setattr__(self, "orders", tuple(sorted(set(self.orders))))
        for form in self.forms.values():
            if form not in FORMS:
                raise InputError(f"unknown fit form {form!r}; choose from {', '.join(FORMS)}", key="fit")

    @cached_property
    def forms(self) -> dict[str, str]:
        """By quantity or family of quantities, in lower case. The form of all others is under ''."""
        forms: dict[str, str] = {}
        for item in self.form.split(","):
            name, _, form = item.rpartition("=")
            name = _ALIASES.get(name, name)
            if name in forms:
                raise InputError(f"the fit gives two forms for {name or 'all quantities'}", key="fit")
            forms[name] = form
        return {"": "auto"} | forms

    def form_of(self, quantity: str) -> str:
        return next(
            self.forms[key] for key in (quantity.lower(), quantity_of(quantity).name, "") if key in self.forms
        )

    def check(self, quantities: tuple[str, ...], orders: tuple[int, ...]) -> None:
        """Refuse a name or an order that a run with these quantities and orders cannot have."""
        for name in self.forms.keys() - {
            "",
            *(kind.name for kind in all_quantities()),
            *map(str.lower, quantities),
        }:
            known = ", ".join(quantities)
            raise InputError(f"the fit names {name!r}, but this run's quantities are {known}", key="fit")
        for order in sorted(set(self.orders or ()) - set(orders)):
            known = ", ".join(map(str, orders))
            raise InputError(
                f"fit order {order} is not in this run, whose orders are {known}", key="fit-orders"
            )


DEFAULT_FIT = Fit()


def standard_form(quantity: str, strongly_frustrated: bool) -> str:
    """The form that the CCM literature uses."""
    is_slow = strongly_frustrated and is_magnetisation(quantity)
    return "inverse-root" if is_slow else quantity_of(quantity).standard_form
