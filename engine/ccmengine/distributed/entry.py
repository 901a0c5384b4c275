"""The way in, for an installation that may lack Dask."""

from typing import TYPE_CHECKING

from ccmengine.core.errors import InputError
from ccmengine.core.events import Report
from ccmengine.core.settings import Resources

if TYPE_CHECKING:
    from ccmengine.tape import TapeMaker


def connect_to_scheduler(address: str, resources: Resources, report: Report) -> "TapeMaker":
    try:
        import distributed  # noqa: F401
    except ImportError as error:
        message = f"a scheduler needs Dask: install ccmtui with its cluster extra, ccmtui[cluster] ({error})"
        raise InputError(message, key="scheduler") from error
    from ccmengine.distributed.remote import RemoteTapes

    return RemoteTapes(address, resources, report)
