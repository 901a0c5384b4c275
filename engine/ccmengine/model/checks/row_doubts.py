"""The doubts that a row's own numbers raise."""

from collections.abc import Mapping

from ccmengine.core import doubts
from ccmengine.model.model import Model, once_per_model
from ccmengine.model.semiclassical.lower_states import LowerStates

_OVER_ONE = 1e-9


def row_doubts(model: Model, parameters: Mapping[str, float], values: Mapping[str, float]) -> list[str]:
    sites = [values[f"m{number}"] for number in range(1, len(model.sites) + 1)]
    raised = {
        doubts.ABOVE_CLASSICAL: lower_states(model).below(values["energy_per_site"], parameters),
        doubts.ORDER_LOST: min(sites) < doubts.least_order(model.dimension),
        doubts.UNPHYSICAL_M: max(map(abs, sites)) > 1 + _OVER_ONE,
    }
    return [word for word, applies in raised.items() if applies]


@once_per_model
def lower_states(model: Model) -> LowerStates:
    return LowerStates(model)
