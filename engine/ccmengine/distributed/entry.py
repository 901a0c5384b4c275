"""The way in, for an installation that may lack Dask."""

from functools import partial
from typing import TYPE_CHECKING

from ccmengine.core.errors import InputError
from ccmengine.core.events import Report
from ccmengine.core.settings import Resources

if TYPE_CHECKING:
    from ccmengine.jobs import Helpers, OpenTapes


def connect_to_scheduler(address: str, resources: Resources, report: Report) -> tuple["OpenTapes", "Helpers"]:
    """Each connects when it is first needed."""
    try:
        import distributed  # noqa: F401
    except ImportError as error:
        message = f"a scheduler needs Dask: install ccmtui with its cluster extra, ccmtui[cluster] ({error})"
        raise InputError(message, key="scheduler") from error
    from ccmengine.distributed.helpers import RemoteHelpers
    from ccmengine.distributed.remote import RemoteTapes

    return partial(RemoteTapes, address, resources), RemoteHelpers(address, resources, report)
