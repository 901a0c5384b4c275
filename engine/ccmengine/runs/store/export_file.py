"""Saving an export where the user asked, so that a failure never spoils the file that was there."""

import errno
import os
import shutil
from contextlib import suppress
from pathlib import Path

from ccmengine.core.errors import InputError, ResourceError
from ccmengine.runs.store.directory import EVENTS, INPUT, MARKER, RESULTS
from ccmengine.runs.store.files import replacing
from ccmengine.runs.store.run_list import user_path

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO)


def save_text(place: str | os.PathLike[str], text: str) -> None:
    given = user_path(place)
    path = Path(os.path.realpath(given))
    if path.name in (MARKER, INPUT, RESULTS, EVENTS) and os.path.lexists(path.with_name(MARKER)):
        raise InputError(f"{place} is part of a run; choose another name")
    content = text.encode(errors="replace")
    try:
        if given.exists() and (not given.is_file() or str(given).startswith(("/dev/stdout", "/dev/fd/"))):
            with given.open("ab") as stream:  # a pipe or a device, such as /dev/stdout
                stream.write(content)
            return
        with replacing(path) as file:
            file.write(content)
            with suppress(OSError):
                shutil.copymode(path, file.name)
    except OSError as error:
        kind = ResourceError if error.errno in _NO_ROOM else InputError
        raise kind(f"cannot write {place}: {error.strerror}") from error
