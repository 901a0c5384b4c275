"""`estimate`."""

from typing import TYPE_CHECKING, Any

import click

from ccmtui._cli import options as shared
from ccmtui._cli.output import aligned, finite_or_none, one_line, show, show_json, tell

if TYPE_CHECKING:
    from ccmengine.core.records import Estimate

_HEADER = ("Scheme", "N_F", "Memory", "Disk", "Time", "")
_WIDTHS = (10, 12, 9, 9, 10, 0)
_RIGHT = (1, 2, 3, 4)


@click.command()
@shared.job_options
@shared.state_option
@shared.resource_options
@shared.json_option
def estimate(as_json: bool, state: str | None, **options: Any) -> None:
    """Show N_F, memory and time per order, without solving.

    MODEL is a preset's name, a model file or a TOML export.
    """
    from ccmengine.checks import model_warnings, symmetry_text
    from ccmengine.model import rotate
    from ccmengine.node.allocation import memory_text
    from ccmengine.runs import estimate as estimate_orders
    from ccmengine.runs import on_disk_of, runs_root, with_state
    from ccmtui._cli.progress import Progress

    resources = on_disk_of(runs_root(), shared.take_resources(options))
    job = with_state(shared.job_from(**options), resources, state)
    problem = rotate(job.model, symmetry=job.settings.symmetry)
    for warning in model_warnings(job, shared.command_of(options)):
        tell(f"warning: {warning}")
    progress = Progress(job.settings)
    costs = estimate_orders(job, resources, progress.report)
    if as_json:
        with progress:
            orders = [finite_or_none(vars(cost)) for cost in costs]
        show_json(
            {
                "model": job.model.name,
                "symmetry_operations": len(problem.symmetry),
                "conserved": problem.conserved,
                "threads": resources.threads,
                "max_memory": resources.max_memory,
                "orders": orders,
            }
        )
        return
    title = ", ".join(filter(None, (job.model.name, job.model.state_name)))
    show(f"{one_line(title)}\n{symmetry_text(problem)}")
    show(f"Limits: threads {resources.threads}, memory {memory_text(resources)}\n\n{_line(_HEADER)}")
    projected = False
    for cost in costs:
        progress.clear()
        show(_line(_cells(cost)))
        projected |= not cost.exact
    if projected:
        show("\n~ marks an N_F that is projected from lower orders.")


def _line(cells: tuple[str, ...]) -> str:
    return aligned(cells, _WIDTHS, _RIGHT)


def _cells(cost: "Estimate") -> tuple[str, ...]:
    from ccmengine.core.text import count_text, duration_text, size_text

    return (
        cost.scheme,
        count_text(cost.n_f) if cost.exact else "~" + count_text(float(f"{cost.n_f:.2g}")),
        size_text(cost.memory),
        size_text(cost.disk) if cost.disk else "-",
        duration_text(cost.seconds),
        "" if cost.fits else f"too large: {cost.reason}",
    )
