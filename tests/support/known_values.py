"""The cases of known_values.toml, for the tests and the benchmarks."""

import tomllib
from dataclasses import dataclass, field
from pathlib import Path

from tests.model.builders import preset_table
from tests.support.models import with_anisotropy, with_second_neighbours
from tests.support.solving import make_job

FOLD_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Case:
    preset: str
    scheme: str
    values: dict[str, float]
    spin: str | None = None
    parameters: dict[str, float] = field(default_factory=dict)
    cost: str = "quick"
    n_f: int | None = None
    critical_delta: float | None = None

    @property
    def name(self):
        settings = [f"{name}={value}" for name, value in self.parameters.items()]
        return " ".join([self.preset, *([f"s={self.spin}"] if self.spin else []), self.scheme, *settings])

    def job(self, **options):
        """The job that measures all of `values`."""
        table = preset_table(self.preset)
        if "j2" in self.parameters:
            table = with_second_neighbours(table)
        if "d" in self.parameters:
            table = with_anisotropy(table)
        measure = [
            wanted for column, wanted in (("gap", "gap"), ("szsz_3", "szsz:3")) if column in self.values
        ]
        own = {
            "spin": self.spin,
            "symmetry": "lattice" if self.n_f else None,  # as N_F is counted in print
            "set": [f"{name}={value}" for name, value in self.parameters.items()],
            "measure": ",".join(measure) or None,
        }
        return make_job(table, self.scheme, **own | options)

    def mismatches(self, point):
        """(found, known) by column, wherever a point differs from this case."""
        wrong = {"n_f": (point.n_f, self.n_f)} if self.n_f not in (None, point.n_f) else {}
        for column, known in self.values.items():
            found = point.values.get(column)
            if found is None or not abs(found - known) <= (1e-7 if column == "gap" else 1e-8):
                wrong[column] = found, known
        return wrong


CASES = tuple(Case(**case) for case in tomllib.loads(Path(__file__).with_suffix(".toml").read_text())["case"])
