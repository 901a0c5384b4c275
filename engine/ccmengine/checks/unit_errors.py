"""What must hold for the units of a model."""

from fractions import Fraction

from ccmengine.model.hamiltonian.rotation import unit_levels
from ccmengine.model.hamiltonian.unit_levels import spin_values_text
from ccmengine.model.lattice.cell_entries import MAX_LEVELS, level_count
from ccmengine.model.model import Job, Model
from ccmengine.model.values import invalid, too_large

_CHECKED_POINTS = 200  # of a sweep; a scan has the square of a tenth of that


def check_units(model: Model) -> None:
    """All that can be told without H."""
    if model.units and model.spiral:
        raise invalid("state.turn", "a state with units cannot be a spiral; list a whole magnetic cell")
    owners: dict[int, int] = {}
    for number, unit in enumerate(model.units, 1):
        for basis, _ in unit.sites:
            if basis in owners:
                other = "it, in two cells" if owners[basis] == number else f"unit {owners[basis]} too"
                problem = f"site {basis + 1} is in {other}; a site belongs to one unit"
                raise invalid(
                    f"unit.{number}.sites", f"{problem}, so make the cell large enough to hold whole units"
                )
            owners[basis] = number
        if (count := level_count(model, unit)) > MAX_LEVELS:
            levels = f"{count:,}" if count < 1e12 else "over 1e12"
            raise too_large(
                f"unit.{number}.sites", f"its spins have {levels} levels, and the limit is {MAX_LEVELS}"
            )
        for doubled, _ in unit.state or ():
            for x, (basis, _) in zip(doubled, unit.sites, strict=True):
                if abs(x) > model.two_s[basis] or (x + model.two_s[basis]) % 2:
                    problem = f"gives site {basis + 1} sz = {Fraction(x, 2)}, but its spin is {model.sites[basis].spin}"
                    raise invalid(f"unit.{number}.state", f'the key "{spin_values_text(doubled)}" {problem}')


def check_unit_states(job: Job) -> None:
    for levels in unit_levels(job.model) if job.model.units else ():
        for values in job.points(_CHECKED_POINTS // 10 if job.settings.scan else _CHECKED_POINTS):
            levels.check_at(values, job.place(values))
