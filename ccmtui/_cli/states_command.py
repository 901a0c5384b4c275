"""`states`."""

from typing import Any

import click

from ccmtui._cli import options as shared
from ccmtui._cli.output import columns, one_line, show, show_json

_HEADER = ("", "State", "Sites", "Optimised", "Product E/N", "Spin waves", "Low order", "")
_KEY = (
    "Product E/N is the energy of the model state itself. Spin waves add their zero-point energy, where they are "
    "stable. Units that break the symmetry of H are ranked by their product alone. "
    "To solve one of these, add --state N to `ccmtui run`."
)


@click.command()
@shared.job_options
@click.option("--print", "chosen", metavar="N", help="Print this candidate as a model file.")
@shared.json_option
@shared.resource_options
def states(chosen: str | None, as_json: bool, **options: Any) -> None:
    """List the candidate model states of a Hamiltonian, best first.

    MODEL is a preset's name, a model file or a TOML export. Any model state in it is ignored.
    """
    from textwrap import fill

    from ccmengine.analysis import fixed
    from ccmengine.inputs import job_to_toml
    from ccmengine.runs import with_state
    from ccmengine.states import search_point, without_state
    from ccmengine.writers import parameters_text
    from ccmtui._api import states_of

    resources = shared.take_resources(options)
    job = without_state(shared.job_from(**options))
    if chosen is not None:
        show(job_to_toml(with_state(job, resources, chosen)))
        return
    found = states_of(job, resources)
    if as_json:
        show_json([vars(state) for state in found])
        return
    scale, rows = abs(found[0].classical_energy) or 1.0, []
    for number, x in enumerate(found, 1):
        energies = (
            "-" if y is None else fixed(y, 6, scale)
            for y in (x.classical_energy, x.spin_wave_energy, x.energy)
        )
        angles = ", ".join(x.model.get("state", {}).get("optimise", ())) or "-"
        rows.append(
            (str(number), x.name, str(len(x.model["site"])), angles, *energies, f"{x.scheme} {x.doubt}")
        )
    title = ", ".join(filter(None, (one_line(job.model.name), parameters_text(search_point(job)))))
    note = found[0].note and fill(f"{found[0].name}: {found[0].note}", 79)
    show(
        "\n\n".join(
            filter(None, (title, columns([_HEADER, *rows], right=(0, 2, 4, 5, 6)), note, fill(_KEY, 79)))
        )
    )
