"""Tapes spread over the workers of a Dask scheduler. Imported only when a scheduler is given.

The scheduler says which workers exist. The driver, the process that solves, opens its own connection to each,
and a worker keeps a run's blocks for as long as that connection lasts. Blocks are not Dask tasks, which
would be moved or pickled to disk behind the solver's back. Passes go through a tree of further connections.
"""

from functools import partial
from typing import TYPE_CHECKING

from ccmengine.core.errors import InputError
from ccmengine.core.events import Report
from ccmengine.core.settings import Resources

if TYPE_CHECKING:
    from ccmengine.jobs.side_by_side import Helpers, OpenTapes


def connect_to_scheduler(address: str, resources: Resources, report: Report) -> tuple["OpenTapes", "Helpers"]:
    """The tapes and the helpers of a cluster. Each connects when it is first needed."""
    try:
        import distributed  # noqa: F401
    except ImportError as error:
        message = f"a scheduler needs Dask: install ccmtui with its cluster extra, ccmtui[cluster] ({error})"
        raise InputError(message, key="scheduler") from error
    from ccmengine.distributed.remote import RemoteTapes
    from ccmengine.distributed.workers import RemoteHelpers

    return partial(RemoteTapes, address, resources), RemoteHelpers(address, report)
