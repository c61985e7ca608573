"""Writing NetCDF-4 so that a full disk is an ordinary error.

HDF5 cannot recover from a write that fails while a file closes: it leaves freed objects in use, and the
interpreter crashes. So it writes through a file object that holds such errors back.
"""

from __future__ import annotations

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5netcdf

_MOST_PENDING_BYTES = 2**24


class _DeferringFile(io.RawIOBase):
    """After a failure, keeps what is written in memory, since HDF5 may read it back before it closes."""

    def __init__(self, file: io.FileIO) -> None:
        self._file, self._position, self._size = file, 0, 0
        self._pending: list[tuple[int, bytes]] = []
        self._pending_bytes = 0
        self.failure: BaseException | None = None
        self.closing = False

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        start, count = self._position, len(buffer)
        self._file.seek(start)
        content = bytearray(self._file.read(count).ljust(count, b"\0"))
        for offset, written in self._pending:
            first, last = max(start, offset), min(start + count, offset + len(written))
            if first < last:
                content[first - start : last - start] = written[first - offset : last - offset]
        memoryview(buffer).cast("B")[:] = content
        self._position += count
        return count

    def write(self, buffer: memoryview) -> int:  # type: ignore[override]
        content = remaining = memoryview(buffer).cast("B")
        try:
            self._file.seek(self._position)
            while self.failure is None and remaining:
                remaining = remaining[self._file.write(remaining) :]
        except (OSError, KeyboardInterrupt) as error:
            self.failure = error
        if self.failure is not None:
            # Before the file closes HDF5 survives an error, so a long write need not fill the memory.
            if self._pending_bytes > _MOST_PENDING_BYTES and not self.closing:
                self.closing = True
                raise self.failure
            self._pending.append((self._position, bytes(content)))
            self._pending_bytes += len(content)
        self._position += len(content)
        self._size = max(self._size, self._position)
        return len(content)

    def truncate(self, size: int | None = None) -> int:
        self._size = self._position if size is None else size
        try:
            self._file.truncate(self._size)
        except OSError as error:
            self.failure = self.failure or error
        return self._size


@contextmanager
def create_netcdf(path: Path) -> Iterator[h5netcdf.File]:
    """A new file, open for writing. A write that fails raises its OSError by the end of the block."""
    with io.FileIO(path, "w+") as raw:
        stream = _DeferringFile(raw)
        # With no chunk cache, an array is not written as its handle is freed, where errors are ignored.
        with h5netcdf.File(stream, "w", rdcc_nbytes=0) as file:
            try:
                yield file
            finally:
                stream.closing = True
        if stream.failure is not None:
            raise stream.failure
