"""The natural size of each quantity and parameter of a job, so that no result depends on the file's units."""

from math import hypot, log

from ccmengine.analysis.columns import INVERSE, family, varied_parameter
from ccmengine.model import Job, character

_ENERGY_POWERS = {
    "energy_per_site": 1,
    "imaginary_energy": 1,
    "gap": 1,
    "spectrum": 1,
    "stiffness": 1,
    "susceptibility": -1,
}
_DERIVATIVES = {"de": 1, "d2e": 2}


class Scales:
    def __init__(self, job: Job) -> None:
        model, sweep = job.model, job.settings.sweep
        ends = [{sweep.parameter: x} for x in (sweep.start, sweep.stop)] if sweep else [{}]
        self._values = [{**model.parameters, **end} for end in ends]
        self._energy = max(character(model, values).energy_scale for values in self._values)
        self._length = min(hypot(*vector) for vector in model.vectors)
        self._optimised = model.optimise

    def quantity(self, name: str) -> float:
        if name in self._optimised:
            return 1.0
        if name.startswith(INVERSE):
            return 1 / self.quantity(name.removeprefix(INVERSE))
        kind = family(name)
        if kind in _DERIVATIVES:
            return float(self._energy / self.parameter(varied_parameter(name)) ** _DERIVATIVES[kind])
        return float(
            self._energy ** _ENERGY_POWERS.get(kind, 0) * self._length ** (2 * (kind == "stiffness"))
        )

    def parameter(self, name: str) -> float:
        """A parameter is an energy or a pure number, whichever is nearer its size. One at zero is a field."""
        size = max(abs(values.get(name, 1.0)) for values in self._values) or self._energy
        return min(1.0, self._energy, key=lambda unit: abs(log(size) - log(unit)))
