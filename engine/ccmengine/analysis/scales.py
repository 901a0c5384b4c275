"""The natural size of each quantity and parameter of a job, so that no result depends on the file's units."""

from math import hypot, log

from ccmengine.checks import character
from ccmengine.measurements import SPECTRUM, quantity_of
from ccmengine.model import Job

MODE_ENERGY = SPECTRUM.quantities[0].name  # stands for the energy of any mode
INVERSE = "1/"  # before the name of a second derivative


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
        kind = quantity_of(name)
        size = float(self._energy**kind.energy_power * self._length**kind.length_power)
        return (
            size / self.parameter(kind.index_in(name) or "") ** kind.derivative if kind.derivative else size
        )

    def parameter(self, name: str) -> float:
        """A parameter is an energy or a pure number, whichever is nearer its size. One at zero is a field."""
        size = max(abs(values.get(name, 1.0)) for values in self._values) or self._energy
        return min(1.0, self._energy, key=lambda scale: abs(log(size) - log(scale)))
