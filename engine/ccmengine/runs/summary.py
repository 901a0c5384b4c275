"""A run at a glance, as plain values: what `status --json` and `list --json` print."""

from typing import Any

from ccmengine.errors import InputError
from ccmengine.runs.directory import RESULTS, Run, timestamp
from ccmengine.runs.result_log import points_left, points_per_order, read_results


def summarise(run: Run) -> dict[str, Any]:
    """Never raises: a run whose input cannot be read still has a state."""
    status = run.status()
    summary = {
        "id": run.id,
        "path": str(run.path),
        **vars(status),
        "created": timestamp(run.created),
        "started": status.started and timestamp(status.started),
        "ended": status.ended and timestamp(status.ended),
        "model": None,
        "orders": [],
        "schemes": [],
        "points_done": 0,
        "points_total": None,
    }
    try:
        job, log = run.job(), read_results(run.path / RESULTS)
    except InputError as error:
        return summary | {"cause": str(error)}
    settings = job.settings
    total = len(settings.orders) * points_per_order(settings)
    return summary | {
        "model": job.model.name,
        "orders": list(settings.orders),
        "schemes": [settings.truncation(order).label for order in settings.orders],
        "points_done": total - sum(points_left(settings, log).values()),
        "points_total": total,
    }
