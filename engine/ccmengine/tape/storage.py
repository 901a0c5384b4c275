"""Where segments of the tape are kept: in memory while the process is under its cap, and in a file beyond that."""

import threading
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from ccmengine.core.arrays import Records
from ccmengine.core.errors import ResourceError
from ccmengine.core.text import size_text
from ccmengine.node.disks import lack_of_disk
from ccmengine.tape.format import Segment, count_bytes
from ccmengine.tape.spill_file import Spilled, SpillFile

# NumPy asks for huge pages for large arrays, and those are quicker to fill and to stream.
_SLAB_BYTES = 2**28


class TapeStore:
    """Keeps up to `allowance` bytes in memory."""

    def __init__(self, allowance: float, directory: Path | None = None) -> None:
        self.allowance = allowance
        self._directory = directory
        self._file: SpillFile | None = None
        self._free = np.empty(0, np.uint8)
        self._lock = threading.Lock()

    def keep(self, segment: Segment) -> Segment | Spilled:
        """A lasting copy of the segment."""
        with self._lock:
            fits = count_bytes(segment) <= self.allowance
            if fits:
                self.allowance -= count_bytes(segment)
                kept = Segment(*(self._room_for(array) for array in segment))
            else:
                file = self._file = self._file or SpillFile(self._directory)
        if not fits:
            return file.write(segment)
        for target, array in zip(kept, segment, strict=True):
            target.view(np.uint8)[:] = array.view(np.uint8)
        return kept

    def expect(self, size: float) -> None:
        """Stop now if about this many more bytes are coming and the disk cannot take them."""
        if size > self.allowance and (lack := lack_of_disk(size - self.allowance, self._directory)):
            raise ResourceError(
                f"the equations will need about {size_text(size - self.allowance)} more of disk, but {lack}"
            )

    def fetch(self, kept: Iterable[Segment | Spilled]) -> Iterator[Segment]:
        """Each segment in turn. A spilled one is valid only until the next is asked for."""
        kept = list(kept)
        spilled = [segment for segment in kept if isinstance(segment, Spilled)]
        from_file = self._file.read(spilled) if self._file and spilled else iter(())
        for segment in kept:
            yield next(from_file) if isinstance(segment, Spilled) else segment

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
