"""Where segments of the tape are kept: in memory while the process is under its cap, and in a file beyond that."""

import os
import tempfile
import threading
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from ccmengine.core.arrays import Records
from ccmengine.core.errors import ResourceError
from ccmengine.core.text import size_text
from ccmengine.node.disks import is_in_memory, lack_of_disk
from ccmengine.tape.format import Segment, count_bytes

# NumPy asks for huge pages for large arrays, and those are quicker to fill and to stream.
_SLAB_BYTES = 2**28
_READ_AHEAD_BYTES = 2**25  # for each thread
_ADVICE_BYTES = 2**17  # Linux cuts longer advice down to the disk's read-ahead, which may be this short


@dataclass(frozen=True)
class Spilled:
    offset: int
    size: int
    layout: tuple[tuple[np.dtype, int], ...]


class TapeStore:
    """Keeps up to `allowance` bytes in memory. The file has no name, so it cannot outlive the process."""

    def __init__(self, allowance: float, directory: Path | None = None) -> None:
        self.allowance = allowance
        self._directory = directory
        self._file: IO[bytes] | None = None
        self._file_size = 0
        self._free = np.empty(0, np.uint8)
        self._lock, self._reading = threading.Lock(), threading.local()

    def keep(self, segment: Segment) -> Segment | Spilled:
        """A lasting copy of the segment."""
        with self._lock:
            fits = count_bytes(segment) <= self.allowance
            if fits:
                self.allowance -= count_bytes(segment)
                kept = Segment(*(self._room_for(array) for array in segment))
        if not fits:
            return self._write(segment)
        for target, array in zip(kept, segment, strict=True):
            target.view(np.uint8)[:] = array.view(np.uint8)
        return kept

    def expect(self, size: float) -> None:
        """Stop now if about this many more bytes are coming and the disk cannot take them."""
        if size > self.allowance and (lack := lack_of_disk(size - self.allowance, self._directory)):
            raise ResourceError(
                f"the tape will need about {size_text(size - self.allowance)} more of disk, but {lack}"
            )

    def fetch(self, kept: Iterable[Segment | Spilled]) -> Iterator[Segment]:
        """Each segment in turn. A spilled one is valid only until the next is asked for."""
        kept = list(kept)
        coming, ahead = (segment for segment in kept if isinstance(segment, Spilled)), 0
        for segment in kept:
            while ahead < _READ_AHEAD_BYTES and (later := next(coming, None)):
                self._start_reading(later)
                ahead += later.size
            if isinstance(segment, Spilled):
                ahead -= segment.size
            yield self._read(segment) if isinstance(segment, Spilled) else segment

    def release(self, kept: Iterable[Segment | Spilled]) -> None:
        with self._lock:
            self.allowance += sum(count_bytes(segment) for segment in kept if isinstance(segment, Segment))

    def close(self) -> None:
        self._free = np.empty(0, np.uint8)
        if self._file is not None:
            self._file.close()

    def _room_for(self, array: Records) -> Records:
        if array.nbytes > len(self._free):
            # A limit on address space counts the whole slab, used or not.
            self._free = np.empty(max(array.nbytes, int(min(_SLAB_BYTES, self.allowance))), np.uint8)
        room, self._free = self._free[: array.nbytes], self._free[array.nbytes + -array.nbytes % 16 :]
        return room.view(array.dtype)

    def _write(self, segment: Segment) -> Spilled:
        try:
            with self._lock:
                if self._file is None:
                    if is_in_memory(self._directory or Path(tempfile.gettempdir())):
                        raise self._failure("write", "it is itself in memory; name a disk with --scratch")
                    self._file = tempfile.TemporaryFile(dir=self._directory, buffering=0)  # noqa: SIM115
                spilled = Spilled(
                    self._file_size, count_bytes(segment), tuple((a.dtype, a.nbytes) for a in segment)
                )
                self._file_size += count_bytes(segment)
            offset = spilled.offset
            for array in segment:
                left = array.view(np.uint8).data
                while left:
                    written = os.pwrite(self._file.fileno(), left, offset)
                    left, offset = left[written:], offset + written
        except OSError as error:
            raise self._failure("write", error.strerror) from error
        return spilled

    def _start_reading(self, spilled: Spilled) -> None:
        """Have the operating system bring it into its cache while the kernels work."""
        assert self._file is not None
        with suppress(AttributeError, OSError):  # it is only advice, which not every system takes
            for offset in range(spilled.offset, spilled.offset + spilled.size, _ADVICE_BYTES):
                os.posix_fadvise(self._file.fileno(), offset, _ADVICE_BYTES, os.POSIX_FADV_WILLNEED)

    def _read(self, spilled: Spilled) -> Segment:
        assert self._file is not None
        if len(getattr(self._reading, "buffer", ())) < spilled.size + 128:
            self._reading.buffer = np.empty(2 * spilled.size + 128, np.uint8)
        arrays, at, offset = [], 0, spilled.offset
        try:
            for dtype, size in spilled.layout:
                arrays.append(self._reading.buffer[at : at + size].view(dtype))
                left, at = self._reading.buffer[at : at + size].data, at + size + -size % 16
                while left:
                    count = os.preadv(self._file.fileno(), [left], offset)
                    if not count:
                        raise self._failure("read", "the file was cut short")
                    left, offset = left[count:], offset + count
        except OSError as error:
            raise self._failure("read", error.strerror) from error
        return Segment(*arrays)

    def _failure(self, verb: str, cause: str | None) -> ResourceError:
        place = self._directory or tempfile.gettempdir()
        return ResourceError(
            f"cannot {verb} the part of the tape that exceeds the memory limit in {place}: {cause}"
        )
